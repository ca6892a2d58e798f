"""Route: branch and bound, for a nonconvex quadratic over a box that has too many faces to list."""

import heapq
from collections.abc import Iterator
from itertools import count

import numpy as np

from pyomo_gnep.algebra.definiteness import spectrum
from pyomo_gnep.algebra.duality import dual_bound
from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.clock import Clock
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import Route
from pyomo_gnep.responses.routes.heuristic.box_descent import BoxDescent, CubeProblem
from pyomo_gnep.subsolvers.daqp import solve_dense
from pyomo_gnep.thresholds import BOX_MIN_EIGENVALUE, ROUTE_GAP_SHARE

BRANCHING_LIMIT = 40  # variables; past it SCIP's cuts beat the eigenvalue relaxation
SHIFT_FACTOR, LEAST_SHIFT = 1.001, 1e-9  # of the eigenvalue and the largest entry; they keep the relaxation definite
LOOSENESS = 1.001  # less y², ranks the open variables; above 1, so that curvature ranks those at a bound
CONVEX_PRIORITY = 0.3  # such a variable may have three branches, not two
OPEN, FREE = 0, 2  # the states of a variable besides -1 and +1, where it is held


class BoxBranchAndBound(Route[QuadraticPlayer]):
    proof = "branch and bound"
    is_costly = True

    @staticmethod
    def takes(player: Player) -> bool:
        return BoxDescent.takes(player) and len(player.lb) <= BRANCHING_LIMIT

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        cube = CubeProblem(self.player, problem)
        clock = self.player.clock
        start = cube.to_cube(problem.y if best is None else best.y)
        with clock.at_most(problem.seconds / 2):
            z, bound = branch_and_bound(cube.Q, cube.c, start, ROUTE_GAP_SHARE * problem.accuracy.tol, clock)
        value = z @ (cube.Q @ z / 2 + cube.c)
        return cube.response(z).proved(self.proof, (value - bound) * problem.accuracy.unit)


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
