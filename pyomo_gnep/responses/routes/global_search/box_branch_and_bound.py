"""Routes for a nonconvex quadratic over a box that has too many faces to list: descent, and branch and bound."""

import heapq
from collections.abc import Iterator
from itertools import count

import numpy as np

from pyomo_gnep.algebra.definiteness import spectrum
from pyomo_gnep.algebra.duality import dual_bound
from pyomo_gnep.algebra.matrices import MAX_DENSE_VARIABLES, Array, dense
from pyomo_gnep.clock import Clock
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import Route
from pyomo_gnep.subsolvers.daqp import solve_dense
from pyomo_gnep.thresholds import BOX_MIN_EIGENVALUE, FEASIBILITY_TOL, ROUTE_GAP_SHARE

DESCENT_LIMIT = MAX_DENSE_VARIABLES // 2  # variables; each sweep of a descent multiplies by a dense Hessian
STARTS = 32  # descend as one array, at little more than the cost of one
SWEEPS = 50  # the corners are found in a few, and the rest only adds digits
SETTLED = FEASIBILITY_TOL  # a sweep that moves no further is as precise as a subsolver
BRANCHING_LIMIT = 40  # variables; past it SCIP's cuts beat the eigenvalue relaxation
SHIFT_FACTOR, LEAST_SHIFT = 1.001, 1e-9  # of the eigenvalue and the largest entry; they keep the relaxation definite
LOOSENESS = 1.001  # less y², ranks the open variables; above 1, so that curvature ranks those at a bound
CONVEX_PRIORITY = 0.3  # such a variable may have three branches, not two
OPEN, FREE = 0, 2  # the states of a variable besides -1 and +1, where it is held


class BoxDescent(Route[QuadraticPlayer]):
    @staticmethod
    def takes(player: Player) -> bool:
        is_box = not player.linear_count and not player.integer.any() and bool(np.isfinite(player.ub - player.lb).all())
        return isinstance(player, QuadraticPlayer) and is_box and len(player.lb) <= DESCENT_LIMIT

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        cube = _Cube(self.player, problem)
        start = cube.inward(problem.starts[0] if problem.starts else problem.y)
        return cube.response(local_minimum(cube.Q, cube.c, start, self.player.clock))


class BoxBranchAndBound(Route[QuadraticPlayer]):
    proof = "branch and bound"
    is_costly = True

    @staticmethod
    def takes(player: Player) -> bool:
        return BoxDescent.takes(player) and len(player.lb) <= BRANCHING_LIMIT

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        cube = _Cube(self.player, problem)
        clock = self.player.clock
        start = cube.inward(problem.y if best is None else best.y)
        with clock.at_most(problem.seconds / 2):
            z, bound = branch_and_bound(cube.Q, cube.c, start, ROUTE_GAP_SHARE * problem.accuracy.tol, clock)
        value = z @ (cube.Q @ z / 2 + cube.c)
        return cube.response(z).proved(self.proof, (value - bound) * problem.accuracy.unit)


class _Cube:
    """The problem on [-1, 1]^n, as the functions below take it."""

    def __init__(self, player: QuadraticPlayer, problem: Problem) -> None:
        self._player, self._problem = player, problem
        self._centre, self._radius = (player.lb + player.ub) / 2, (player.ub - player.lb) / 2
        factor = self._radius / problem.accuracy.unit
        self.Q = dense(player.Q) * self._radius * factor[:, None]
        self.c = (problem.gradient + player.Q @ (self._centre - problem.y)) * factor

    def inward(self, y: Array) -> Array:
        return np.clip((y - self._centre) / np.where(self._radius > 0, self._radius, 1.0), -1, 1)

    def response(self, z: Array) -> Response:
        player = self._player
        y = np.select([z <= -1, z >= 1], [player.lb, player.ub], player.clip(self._centre + self._radius * z))
        return Response(y, player.gain(self._problem, y))


def local_minimum(Q: Array, c: Array, start: Array, clock: Clock) -> Array:
    """The best result of exact coordinate descent, from the start and from seeded corners."""
    points = np.random.default_rng(0).choice([-1.0, 1.0], (len(c), STARTS))
    points[:, 0] = start
    for _ in range(SWEEPS):
        before = points.copy()
        for i, (row, curvature) in enumerate(zip(Q, Q.diagonal())):
            pull = c[i] + row @ points - curvature * points[i]
            points[i] = np.clip(-pull / curvature, -1, 1) if curvature > 0 else np.where(pull > 0, -1.0, 1.0)
        clock.work += 10 * len(c)
        if np.abs(points - before).max() < SETTLED or clock.expired:
            break
    return points[:, ((Q @ points / 2 + c[:, None]) * points).sum(axis=0).argmin()]


def branch_and_bound(Q: Array, c: Array, best: Array, gap: float, clock: Clock) -> tuple[Array, float]:
    """A minimiser to within `gap` and a lower bound, or the best of each when the clock expires.

    Each variable is held at a bound or declared free, and the free ones must keep a positive definite Hessian (see
    face_table.py). Adding α(y² − 1) ≤ 0 for each variable that is still open gives a convex relaxation.
    """
    least = float(best @ (Q @ best / 2 + c))
    order = count()
    heap = [(-np.inf, next(order), np.zeros(len(c), np.int8))]
    closed = np.inf
    while heap and heap[0][0] < least - gap and not clock.expired:
        inherited, _, state = heapq.heappop(heap)
        y, bound = _relax(Q, c, state, clock)
        bound = max(bound, inherited)
        value = float(y @ (Q @ y / 2 + c))
        if value < least:
            best, least = y, value
        if bound >= least - gap or (state != OPEN).all():
            closed = min(closed, bound)
            continue
        for child in _children(Q, state, y):
            heapq.heappush(heap, (bound, next(order), child))
    return best, min(least, closed, heap[0][0] if heap else np.inf)


def _children(Q: Array, state: Array, y: Array) -> Iterator[Array]:
    """Branch on an open variable at which the relaxation is loose."""
    priority = (LOOSENESS - y**2) * np.where(Q.diagonal() > 0, CONVEX_PRIORITY, 1.0)
    i = int(np.where(state == OPEN, priority, -1).argmax())
    free = np.r_[np.flatnonzero(state == FREE), i]
    can_be_free = spectrum(Q[np.ix_(free, free)], data_error=BOX_MIN_EIGENVALUE * np.abs(Q).max()).is_definite
    for choice in (-1, 1, FREE) if can_be_free else (-1, 1):
        child = state.copy()
        child[i] = choice
        yield child


def _relax(Q: Array, c: Array, state: Array, clock: Clock) -> tuple[Array, float]:
    y = np.where(np.abs(state) == 1, state, 0.0)
    free, opened = np.flatnonzero(state == FREE), np.flatnonzero(state == OPEN)
    moving = np.concatenate([free, opened])
    constant = float(y @ (Q @ y / 2 + c))
    clock.work += 150
    if not len(moving):
        return y, constant
    H, slope = Q[moving][:, moving], (Q @ y + c)[moving]
    k = len(free)
    shift = 0.0
    if len(opened):
        schur = H[k:, k:] - H[k:, :k] @ np.linalg.solve(H[:k, :k], H[:k, k:])
        shift = SHIFT_FACTOR * max(-np.linalg.eigvalsh(schur)[0], 0.0) + LEAST_SHIFT * np.abs(H).max()
        H[k:, k:] += shift * np.eye(len(opened))
    ones, none = np.ones(len(moving)), np.zeros(0)
    solution = solve_dense(H, slope, np.zeros((0, len(moving))), (none, none, -ones, ones), clock)
    z = np.zeros(len(moving)) if solution is None else np.clip(solution.x, -1, 1)
    y[moving] = z
    # The tangent plane at z bounds the relaxation, however well it was solved.
    gradient = H @ z + slope
    value = constant + z @ (gradient + slope) / 2 - shift * len(opened) / 2
    decrease = dual_bound(gradient, np.zeros((0, len(z))), none, (-1 - z, 1 - z), (none, none))
    return y, float(value - decrease.total)
