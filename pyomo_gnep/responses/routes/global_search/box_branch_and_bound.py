"""The global best response for a nonconvex quadratic cost over a box with too many faces to list, by branch and bound.

The box is mapped to the cube, so that the problem is min ½z'Qz + c'z over [−1, 1]^n. Some minimiser has each variable
either at a bound or free, with a Hessian that is positive definite in the free ones (see players/face_table.py). So
the search branches on an undecided variable by fixing it at −1, fixing it at +1, or declaring it free if that keeps the
Hessian of the free variables definite. Nodes are taken lowest bound first.

A node's lower bound comes from a convex relaxation. It adds ½α(z_i² − 1) ≤ 0 to the cost for each undecided variable,
with α just large enough to make the sum convex. The tangent plane at the relaxation's computed minimiser is then
minimised over the cube, so the bound holds however well the relaxation was solved.
"""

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

# With more variables than this, SCIP's cuts beat the eigenvalue relaxation.
MAX_BOX_BRANCHING_VARIABLES = 40
# The shift α is this multiple of the size of the most negative eigenvalue, so that the relaxation is definite.
BOX_SHIFT_FACTOR = 1.001
# For the same reason, this share of the Hessian's largest entry is added to it.
MIN_BOX_SHIFT = 1e-9
# A variable's branching priority is this less z². It exceeds 1, so that curvature still ranks the variables at a bound.
BOX_PRIORITY_OFFSET = 1.001
# The priority of a variable with positive curvature is multiplied by this, since it may have three branches, not two.
BOX_CONVEX_PRIORITY = 0.3
# A node gives each variable a state. This one means that it has not been branched on, and ±1 that it is fixed there.
_UNDECIDED = 0
# This state means that the variable is declared free.
_DECLARED_FREE = 2


class BoxBranchAndBound(Route[QuadraticPlayer]):
    """Branch and bound, for a continuous quadratic player with finite bounds and no constraints."""

    proof = "branch and bound"
    is_costly = True

    @staticmethod
    def takes(player: Player) -> bool:
        return BoxDescent.takes(player) and len(player.lb) <= MAX_BOX_BRANCHING_VARIABLES

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        cube = CubeProblem(self.player, problem)
        clock = self.player.clock
        start = cube.to_cube(problem.y if best is None else best.y)
        # Half of the time is left for the routes that follow.
        with clock.at_most(problem.seconds / 2):
            z, bound = _branch_and_bound(cube.Q, cube.c, start, ROUTE_GAP_SHARE * problem.accuracy.tol, clock)
        value = z @ (cube.Q @ z / 2 + cube.c)
        return cube.response(z).proved(self.proof, (value - bound) * problem.accuracy.unit)


def _branch_and_bound(Q: Array, c: Array, incumbent: Array, gap: float, clock: Clock) -> tuple[Array, float]:
    """Return the best point found on the cube, and a lower bound on the minimum.

    The point's cost is within `gap` of the bound, unless the clock expires first.
    """
    upper_bound = float(incumbent @ (Q @ incumbent / 2 + c))
    order = count()
    heap = [(-np.inf, next(order), np.zeros(len(c), np.int8))]
    closed_bound = np.inf  # The least bound of any node that was closed.
    while heap and heap[0][0] < upper_bound - gap and not clock.expired:
        parent_bound, _, state = heapq.heappop(heap)
        z, bound = _solve_relaxation(Q, c, state, clock)
        bound = max(bound, parent_bound)
        value = float(z @ (Q @ z / 2 + c))
        if value < upper_bound:
            incumbent, upper_bound = z, value
        if bound >= upper_bound - gap or (state != _UNDECIDED).all():
            closed_bound = min(closed_bound, bound)
            continue
        for child in _children(Q, state, z):
            heapq.heappush(heap, (bound, next(order), child))
    return incumbent, min(upper_bound, closed_bound, heap[0][0] if heap else np.inf)


def _children(Q: Array, state: Array, z: Array) -> Iterator[Array]:
    """Yield a node's children. The branching variable is an undecided one for which the relaxation is loose at z."""
    priority = (BOX_PRIORITY_OFFSET - z**2) * np.where(Q.diagonal() > 0, BOX_CONVEX_PRIORITY, 1.0)
    i = int(np.where(state == _UNDECIDED, priority, -1).argmax())
    free = np.r_[np.flatnonzero(state == _DECLARED_FREE), i]
    can_be_free = spectrum(Q[np.ix_(free, free)], data_error=BOX_MIN_EIGENVALUE * np.abs(Q).max()).is_definite
    for choice in (-1, 1, _DECLARED_FREE) if can_be_free else (-1, 1):
        child = state.copy()
        child[i] = choice
        yield child


def _solve_relaxation(Q: Array, c: Array, state: Array, clock: Clock) -> tuple[Array, float]:
    """Return the minimiser of a node's convex relaxation, and a lower bound on the cost in that node."""
    point = np.where(np.abs(state) == 1, state, 0.0)
    free, undecided = np.flatnonzero(state == _DECLARED_FREE), np.flatnonzero(state == _UNDECIDED)
    unfixed = np.concatenate([free, undecided])
    constant = float(point @ (Q @ point / 2 + c))
    clock.work += 150
    if not len(unfixed):
        return point, constant
    H, linear_term = Q[unfixed][:, unfixed], (Q @ point + c)[unfixed]
    k = len(free)
    shift = 0.0
    if len(undecided):
        # The block of the free variables is definite, so H is definite if that block's Schur complement is.
        schur = H[k:, k:] - H[k:, :k] @ np.linalg.solve(H[:k, :k], H[:k, k:])
        shift = BOX_SHIFT_FACTOR * max(-np.linalg.eigvalsh(schur)[0], 0.0) + MIN_BOX_SHIFT * np.abs(H).max()
        H[k:, k:] += shift * np.eye(len(undecided))
    ones, empty = np.ones(len(unfixed)), np.zeros(0)
    solution = solve_dense(H, linear_term, np.zeros((0, len(unfixed))), (empty, empty, -ones, ones), clock)
    z = np.zeros(len(unfixed)) if solution is None else np.clip(solution.x, -1, 1)
    point[unfixed] = z
    # The relaxation lies above its tangent plane at z, however well it was solved.
    gradient = H @ z + linear_term
    value = constant + z @ (gradient + linear_term) / 2 - shift * len(undecided) / 2
    decrease = dual_bound(gradient, np.zeros((0, len(z))), empty, (-1 - z, 1 - z), (empty, empty))
    return point, float(value - decrease.total)
