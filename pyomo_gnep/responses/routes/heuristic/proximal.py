"""A heuristic best response for a quadratic player, by the proximal point method with the integers fixed.

For the cost f(y) = ½y'Qy + c'y in the continuous variables, each iteration solves

    y⁺ = argmin f(z) + ½σ‖z − y‖²   over the feasible z,

where the shift σ makes Q + σI positive definite. That objective is a convex majorant of f which touches it at y, so f
never rises. If Q is convex already, σ = 0 and one solve is enough. The result is a good strategy, with no proof.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.definiteness import gershgorin_bounds, matrix_modulus
from pyomo_gnep.algebra.matrices import Array, Matrix, dense, is_dense, max_norm
from pyomo_gnep.responses.players.base import Player, better
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import Route
from pyomo_gnep.subsolvers.daqp import DenseProgram
from pyomo_gnep.subsolvers.highs import solve_linear
from pyomo_gnep.subsolvers.piqp import solve_sparse
from pyomo_gnep.subsolvers.solution import Solution
from pyomo_gnep.thresholds import FEASIBILITY_TOL

from .box_descent import MAX_DESCENT_VARIABLES, BoxDescent

# The iterations converge linearly, but a point that is nearly a minimum refutes a test point just as well.
MAX_PROXIMAL_ITERATIONS = 60
# This many starts are drawn around the current strategy, from a fixed seed.
PROXIMAL_RANDOM_STARTS = 4
# With more continuous variables than this, the sparse solver is quicker.
MAX_DENSE_PROXIMAL_VARIABLES = 150
# The iterations are taken to diverge once a variable is this large.
PROXIMAL_DIVERGENCE_LIMIT = 1e9
# The shift is this multiple of the size of the most negative eigenvalue, so that the majorant is well conditioned.
PROXIMAL_SHIFT_FACTOR = 1.1
# For the same reason, this share of the Hessian's largest entry is added to it.
MIN_PROXIMAL_SHIFT = 1e-3


class ProximalSteps(Route[QuadraticPlayer]):
    """The proximal point method, for a quadratic player with continuous variables that box descent does not serve."""

    @staticmethod
    def takes(player: Player) -> bool:
        return isinstance(player, QuadraticPlayer) and not player.integer.all() and not BoxDescent.takes(player)

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player, starts = self.player, problem.starts
        if not starts:
            # Other routes search for these players, and this one only polishes the points that it is given.
            if player.integer.any() or player.is_convex or len(player.lb) > MAX_DESCENT_VARIABLES:
                return None
            directions = np.random.default_rng(0).normal(size=(PROXIMAL_RANDOM_STARTS, len(player.lb)))
            radius = np.minimum(player.ub - player.lb, np.maximum(np.abs(problem.y), 1))
            starts = (problem.y, *(problem.y + radius * directions))
        found = None
        for start in starts:
            found = better(found, self._descend(problem, player.clip(start)))
            if player.clock.expired:
                break
        return found

    @cached_property
    def _majorant(self) -> tuple[Matrix, float]:
        """The convex Hessian Q + σI in the continuous variables, and the shift σ."""
        continuous = ~self.player.integer
        Q = self.player.Q[continuous][:, continuous]
        Q = dense(Q) if continuous.sum() <= MAX_DENSE_PROXIMAL_VARIABLES else sparse.csr_array(Q)
        if matrix_modulus(Q) is not None:
            return Q, 0.0
        if is_dense(Q):
            min_eigenvalue = np.linalg.eigvalsh(Q)[0]
            identity = np.eye(len(Q))
        else:
            min_eigenvalue = gershgorin_bounds(Q).min()  # A lower bound will do.
            identity = sparse.eye_array(Q.shape[0])
        shift = PROXIMAL_SHIFT_FACTOR * max(-min_eigenvalue, 0.0) + MIN_PROXIMAL_SHIFT * abs(Q).max()
        return Q + shift * identity, shift

    def _descend(self, problem: Problem, y: Array) -> Response | None:
        """Iterate from y, which is overwritten. Return None if the first solve fails or the result is infeasible."""
        player = self.player
        continuous = ~player.integer
        H, shift = self._majorant
        # The integers' terms move into the limits and into c, and constraints in integers alone are dropped.
        integer_part = np.where(continuous, 0.0, y)
        A, integer_terms = player.A[:, continuous], player.A @ integer_part
        rows = np.flatnonzero(abs(A).sum(axis=1))
        lower, upper = (problem.lower - integer_terms)[rows], (problem.upper - integer_terms)[rows]
        limits = lower, upper, player.lb[continuous], player.ub[continuous]
        scale = abs(H).max() or problem.accuracy.unit
        c = (problem.gradient + player.Q @ (integer_part - problem.y))[continuous]
        if not player.nonzeros:
            vertex = solve_linear(H, c / (max_norm(c) or 1.0), A[rows], limits, player.clock)
            if vertex is None:
                return None
            y[continuous] = vertex.x
            return player.deviation(problem, y)
        program = DenseProgram(H / scale, A[rows], limits, player.clock) if is_dense(H) else None

        def minimise(linear_term: Array) -> Solution | None:
            solution = None if program is None else program.minimise(linear_term)
            if solution is None:
                return solve_sparse(H / scale, linear_term, A[rows], limits, player.clock)
            return solution

        for iteration in range(MAX_PROXIMAL_ITERATIONS if shift else 1):
            solution = minimise((c - shift * y[continuous]) / scale)
            if solution is None or max_norm(solution.x) > PROXIMAL_DIVERGENCE_LIMIT:
                if not iteration:
                    return None
                break
            step_length = max_norm(solution.x - y[continuous])
            y[continuous] = solution.x
            if step_length < FEASIBILITY_TOL or player.clock.expired:
                break
        return player.deviation(problem, y)
