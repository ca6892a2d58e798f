"""Global best responses of a player with a quadratic cost and linear rows, by the cheapest route that is exact."""

from collections import defaultdict
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..clock import Clock
from ..errors import Unsupported
from ..matrices import DENSE_LIMIT, Array, Matrix, dense, entries, is_dense, norm, null_space
from ..subsolvers.linear import LinearProgram, descent_ray, recession_limits
from ..subsolvers.quadratic import DenseProgram, solve_dense, solve_linear, solve_sparse
from ..subsolvers.scip import GlobalProgram
from . import box
from .convex import matrix_modulus
from .faces import FaceTable, TooManyFaces
from .problem import GAP, Problem, Response, convex_bound, meets_rows, tightened_box

BOX_LIMIT = 40  # variables; past it SCIP's cuts beat the eigenvalue relaxation
TABLE_VARIABLES = 40
TABLE_ENTRIES = 2_000_000  # numbers in one player's table of faces
ALL_TABLE_ENTRIES = 30_000_000
SCIP_RANGE = 1e9  # larger values come too near to what SCIP takes for infinity


class QuadraticPlayer:
    """Minimises slope'δ + ½δ'Qδ, δ = y − problem.y, over the bounds and `problem.lower <= Ay <= problem.upper`."""

    def __init__(
        self,
        Q: Matrix,
        A: Matrix,
        lower: Array,
        upper: Array,
        lb: Array,
        ub: Array,
        integer: Array,
        clock: Clock,
        players: int,
    ) -> None:
        self.Q, self.A, self.lb, self.ub, self.integer = Q, A, lb, ub, integer
        self._lower, self._upper, self._clock = lower, upper, clock
        self._table_entries = min(TABLE_ENTRIES, ALL_TABLE_ENTRIES // players)
        self._nonzeros = np.count_nonzero(Q) if is_dense(Q) else Q.count_nonzero()
        diagonal = self._nonzeros == np.count_nonzero(Q.diagonal())
        self._separable = diagonal and is_dense(A) and bool(((A != 0).sum(axis=1) <= 1).all())

    def respond(self, problem: Problem) -> Response | None:
        """None if no feasible strategy was found."""
        self._clock.work += 50
        if self._separable:
            return self._by_coordinates(problem)
        response = self._on_simplex(problem)
        if response is None and not self.integer.any() and self._convexified is not None:
            response = self._by_convex_solver(problem)
        if response is None and self.is_unbounded_always:
            assert self._recession is not None
            response = self._along(problem, problem.y, self._recession[0])
        if response is None and self.table is not None and self._recession is not None:
            response = self._by_faces(problem, self.table, self._recession[1])
        return response or self._by_search(problem)

    def gain(self, problem: Problem, y: Array) -> float:
        step = y - problem.y
        return float(-step @ (problem.slope + self.Q @ step / 2))

    def _exact(self, problem: Problem, y: Array, proof: str) -> Response:
        gain = self.gain(problem, y)
        return Response(y, gain, max(gain, 0.0), proof)

    def _along(self, problem: Problem, y: Array, ray: Array) -> Response:
        """A strategy far enough along a ray of unbounded gain to show a clear gain."""
        length = 1.0
        while self.gain(problem, y + length * ray) < problem.unit and length < 1e12:
            length *= 2
        return Response(y + length * ray, np.inf, np.inf, "unbounded direction", ray)

    def _by_coordinates(self, problem: Problem) -> Response | None:
        lb, ub = tightened_box(self.A, problem.lower, problem.upper, self.lb, self.ub)
        lb, ub = np.where(self.integer, np.ceil(lb - 1e-9), lb), np.where(self.integer, np.floor(ub + 1e-9), ub)
        if (lb > ub + 1e-9 * (1 + np.abs(ub))).any():
            return None
        curvature, here = self.Q.diagonal(), np.clip(problem.y, lb, ub)
        for sign, bound in ((1.0, ub), (-1.0, lb)):
            falls = np.isinf(bound) & ((curvature < 0) | ((curvature == 0) & (sign * problem.slope < -problem.flat)))
            if falls.any():
                return self._along(problem, here, sign * (np.arange(len(lb)) == falls.argmax()))
        stationary = np.where(curvature > 0, problem.y - problem.slope / curvature, here)
        around = [np.where(self.integer, nearest(stationary), stationary) for nearest in (np.floor, np.ceil)]
        points = np.clip([here, *around, np.where(np.isinf(lb), here, lb), np.where(np.isinf(ub), here, ub)], lb, ub)
        steps = points - problem.y
        best = (steps * (problem.slope + curvature * steps / 2)).argmin(axis=0)
        return self._exact(problem, np.clip(points[best, np.arange(len(lb))], self.lb, self.ub), "closed form")

    def _on_simplex(self, problem: Problem) -> Response | None:
        if self._nonzeros or self.A.shape[0] != 1 or self.integer.any() or self.lb.any():
            return None
        vertices = problem.upper[0] / dense(self.A)[0]
        if problem.lower[0] != problem.upper[0] or not ((vertices > 0) & (vertices * (1 - 1e-12) <= self.ub)).all():
            return None
        if np.isinf(vertices).any():
            return None
        best = np.arange(len(vertices)) == (problem.slope * vertices).argmin()
        return self._exact(problem, np.minimum(vertices * best, self.ub), "closed form")

    @cached_property
    def _convexified(self) -> tuple[Matrix, Array] | None:
        """A semidefinite matrix that agrees with Q along the equalities, and its modulus."""
        if (modulus := matrix_modulus(self.Q)) is not None:
            return self.Q, modulus
        equal = self._lower == self._upper
        fixed = self.lb == self.ub
        if not (equal.any() or fixed.any()) or len(fixed) > DENSE_LIMIT // 2:
            return None
        within = null_space(np.vstack([dense(self.A[equal]), np.eye(len(fixed))[fixed]]))
        curvatures, axes = np.linalg.eigh(within.T @ dense(self.Q) @ within)
        if curvatures.min(initial=0.0) < -1e-13 * abs(self.Q).max():
            return None
        factor = within @ axes * np.sqrt(np.maximum(curvatures, 0.0))
        return factor @ factor.T, np.zeros(len(fixed))

    @property
    def is_convex(self) -> bool:
        return not self.integer.any() and self._convexified is not None

    def _by_convex_solver(self, problem: Problem) -> Response | None:
        assert self._convexified is not None
        Q, modulus = self._convexified
        now = self.A @ problem.y
        limits = (problem.lower - now, problem.upper - now, self.lb - problem.y, self.ub - problem.y)
        solvers = [solve_dense, solve_sparse] if is_dense(Q) and len(Q) <= 300 else [solve_sparse]
        if not self._nonzeros:
            solvers.insert(0, solve_linear)
        unproved = None
        for solver in solvers:
            solution = solver(Q / problem.unit, problem.slope / problem.unit, self.A, limits, self._clock)
            if solution is None:
                continue
            y = np.clip(problem.y + solution.x, self.lb, self.ub)
            if not meets_rows(problem, self.A @ y, 1e-9):
                continue
            slope, prices = problem.slope + Q @ (y - problem.y), solution.prices * problem.unit
            rest = convex_bound(problem, y, slope, self.A, self.A @ y, prices, (self.lb, self.ub), modulus)
            gain = self.gain(problem, y)
            if rest <= GAP * problem.tol * max(problem.scale, gain):
                return Response(y, gain, max(gain + rest, 0.0), "convex duality")
            unproved = Response(y, gain)
        if (
            ray := descent_ray(Q, problem.slope * norm(problem.move) / problem.unit, self.A, limits, self._clock)
        ) is not None:
            return self._along(problem, problem.y, ray)
        return unproved if not problem.seconds and self.table is None else None

    @cached_property
    def table(self) -> FaceTable | None:
        return self._table(self._lower, self._upper, self.lb, self.ub, self.integer)

    def _table(self, lower: Array, upper: Array, lb: Array, ub: Array, integer: Array) -> FaceTable | None:
        if len(lb) > TABLE_VARIABLES:
            return None
        try:
            table = FaceTable(dense(self.Q), dense(self.A), lower, upper, lb, ub, integer, self._table_entries)
        except (TooManyFaces, np.linalg.LinAlgError):
            return None
        self._clock.work += 50 * table.examined
        return table

    @cached_property
    def _recession(self) -> tuple[Array, Array] | None:
        """The endless direction of least curvature, and as columns those with none. None if they cannot be listed."""
        n = len(self.lb)
        lb, ub = recession_limits(self.lb, self.ub, 1.0)
        if (lb == ub).all():
            return np.zeros(n), np.zeros((n, 0))
        lower, upper = recession_limits(self._lower, self._upper, np.inf)
        table = self._table(lower, upper, lb, ub, np.zeros(n, bool))
        if table is None:
            return None
        rays = table.points(np.zeros(n), lower, upper)
        rays = rays[:, np.abs(rays).max(axis=0) > 0.5]
        rays[np.abs(rays) < 1e-13] = 0.0
        curvatures = (rays * (self.Q @ rays)).sum(axis=0)
        rounding = 1e-12 * (np.abs(rays) * (abs(self.Q) @ np.abs(rays))).sum(axis=0)
        falling = rays[:, curvatures.argmin()] if (curvatures < -rounding).any() else np.zeros(n)
        return falling, rays[:, np.abs(curvatures) <= rounding]

    @property
    def is_unbounded_always(self) -> bool:
        return self._recession is not None and bool(self._recession[0].any())

    def _by_faces(self, problem: Problem, table: FaceTable, flat_rays: Array) -> Response | None:
        # By Eaves's theorem the minimum is attained unless the cost falls along a flat ray from some feasible point.
        for ray in flat_rays.T:
            program = LinearProgram(self.A, problem.lower, problem.upper, self.lb, self.ub, self._clock)
            solution = program.minimise(self.Q @ ray / (norm(self.Q @ ray) or 1.0))
            if solution is None:
                return self._diagonal_escape(problem, ray) if program.is_unbounded else None
            if (problem.slope + self.Q @ (solution.x - problem.y)) @ ray < -problem.flat[ray != 0] @ np.abs(
                ray[ray != 0]
            ):
                whole = (solution.x == np.round(solution.x))[self.integer].all()
                return self._along(problem, solution.x, ray) if whole else None
        self._clock.work += table.size / 200
        points = table.points(problem.slope - self.Q @ problem.y, problem.lower, problem.upper)
        if not points.size:
            return None
        steps = points - problem.y[:, None]
        best = np.einsum("ip,ip->p", steps, self.Q @ steps / 2 + problem.slope[:, None]).argmin()
        response = self._exact(problem, points[:, best].copy(), "face enumeration")
        # Staying put gains nothing, so a list whose best is worse than that has lost a face to rounding.
        lost = response.gain < -1e-7 * problem.unit and self._is_feasible(problem, problem.y, 0.0)
        return None if lost else response

    def _diagonal_escape(self, problem: Problem, ray: Array) -> Response | None:
        """The slope along a flat ray falls without bound as the strategy moves in another endless direction."""
        limits = (problem.lower, problem.upper, self.lb, self.ub)
        other = descent_ray(0 * self.Q, self.Q @ ray / norm(self.Q @ ray), self.A, limits, self._clock)
        if other is None:
            return None
        share = min(1.0, -(other @ self.Q @ ray) / max(other @ self.Q @ other, 1e-300))
        return self._along(problem, problem.y, ray + share * other)

    def _is_feasible(self, problem: Problem, y: Array, tolerance: float) -> bool:
        return bool(((self.lb <= y) & (y <= self.ub)).all()) and meets_rows(problem, self.A @ y, tolerance)

    def _by_search(self, problem: Problem) -> Response | None:
        small = len(self.lb) <= DENSE_LIMIT // 2
        is_box = small and not self.A.shape[0] and np.isfinite(self.ub - self.lb).all()
        if is_box and not self.integer.any():
            response = self._in_box(problem)
            if response.is_proved or not problem.seconds:
                return response
        elif small and not problem.seconds and not self.integer.any():
            return self._by_proximal_steps(problem)
        try:
            return self._by_scip(problem)
        except Unsupported:
            return None

    def _in_box(self, problem: Problem) -> Response:
        centre, radius = (self.lb + self.ub) / 2, (self.ub - self.lb) / 2
        Q = dense(self.Q) * radius * radius[:, None] / problem.unit
        c = (problem.slope + self.Q @ (centre - problem.y)) * radius / problem.unit
        here = (problem.y - centre) / np.where(radius > 0, radius, 1.0)
        best, bound = box.local_minimum(Q, c, here, self._clock), -np.inf
        if problem.seconds and len(c) <= BOX_LIMIT:
            with self._clock.at_most(problem.seconds / 2):
                best, bound = box.branch_and_bound(Q, c, best, GAP * problem.tol, self._clock)
        y = np.where(
            np.abs(best) < 1, np.clip(centre + radius * best, self.lb, self.ub), np.where(best > 0, self.ub, self.lb)
        )
        gain, rest = self.gain(problem, y), (best @ (Q @ best / 2 + c) - bound) * problem.unit
        proved = rest <= 2 * GAP * problem.tol * problem.unit
        return Response(y, gain, max(gain + rest, 0.0), "branch and bound") if proved else Response(y, gain)

    def _by_proximal_steps(self, problem: Problem) -> Response | None:
        """A local minimum: each step minimises a convex majorant."""
        Q = dense(self.Q)
        shift = 1.1 * max(-np.linalg.eigvalsh(Q)[0], 0.0) + 1e-3 * (np.abs(Q).max() or 1.0)
        limits = (problem.lower, problem.upper, self.lb, self.ub)
        program = DenseProgram(Q + shift * np.eye(len(Q)), self.A, limits, self._clock)
        found = []
        for y in (problem.y, *(problem.y + problem.move * np.random.default_rng(0).normal(size=(4, len(Q))))):
            for _ in range(60):
                solution = program.minimise(problem.slope - Q @ problem.y - shift * y)
                if solution is None or norm(solution.x) > 1e9:
                    break
                step, y = norm(solution.x - y), np.clip(solution.x, self.lb, self.ub)
                if step < 1e-9:
                    break
            if self._is_feasible(problem, y, 1e-9):
                found.append(Response(y, self.gain(problem, y)))
        return max(found, key=lambda response: response.gain, default=None)

    def _by_scip(self, problem: Problem) -> Response | None:
        program = GlobalProgram(self.lb, self.ub, self.integer, feasibility=1e-7)
        y = program.x
        program.require(program.products(self.A, y), problem.lower, problem.upper)
        c = (problem.slope - self.Q @ problem.y) / problem.unit
        cost = program.products(c[None], y)[0] - float(problem.y @ (c + self.Q @ problem.y / 2 / problem.unit))
        # A bound for each independent part of the Hessian gives far tighter cuts than one for their sum.
        part_of = csgraph.connected_components(sparse.csr_array(self.Q), directed=False)[1].tolist()
        parts = defaultdict(list)
        for i, j, value in zip(*(part.tolist() for part in entries(self.Q / (2 * problem.unit)))):
            parts[part_of[i]].append(value * y[i] * y[j])
        # Each bound may be off by SCIP's tolerance, so each is magnified until the errors add up to one.
        count = float(len(parts))
        cost += sum(program.bounding(count * program.scip.quicksum(terms)) / count for terms in parts.values())
        outcome = program.best_response(cost, problem.tol * GAP, problem.seconds, self._clock)
        found = None
        if outcome.x is not None:
            found = np.clip(np.where(self.integer, np.round(outcome.x), outcome.x), self.lb, self.ub)
        if found is None or not self._is_feasible(problem, found, 1e-8):
            found = problem.y if self._is_feasible(problem, problem.y, 1e-8) else None
        return (
            None
            if found is None
            else bounded_by_scip(problem, Response(found, self.gain(problem, found)), outcome.bound)
        )


def bounded_by_scip(problem: Problem, best: Response, dual_bound: float) -> Response:
    """Attach SCIP's bound on the scaled change of cost, unless it is missing, cut short, or refuted by a known gain."""
    bound = -dual_bound * problem.unit
    if norm(problem.y) > SCIP_RANGE:
        return best
    if not np.isfinite(bound) or bound < best.gain - problem.tol * max(problem.unit, best.gain):
        return best
    settled = bound <= max(best.gain, 0.0) + problem.tol * max(problem.unit, best.gain)
    return Response(best.y, best.gain, max(bound, best.gain, 0.0), "SCIP's dual bound" if settled else "")
