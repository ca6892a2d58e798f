"""The best response of a player whose problem is a convex quadratic program.

The program is written in the step δ from the current strategy: minimise g'δ + ½δ'Qδ subject to the linear constraints
and the bounds. Solvers are tried in turn, and none is trusted. An answer is accepted once the KKT residual at its point
and multipliers bounds the remaining decrease within the tolerance (responses/kkt_residual.py). If none is, the route
looks for an unbounded ray: a feasible direction d with Qd = 0 and g'd < 0.

Q need be convex only on the null space of the equalities. It is then replaced by a semidefinite matrix that agrees
with it there.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense, is_dense, max_norm
from pyomo_gnep.responses.kkt_residual import residual_bound
from pyomo_gnep.responses.players.base import Player, better
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import Route
from pyomo_gnep.subsolvers.daqp import solve_dense
from pyomo_gnep.subsolvers.highs import descent_ray, solve_linear
from pyomo_gnep.subsolvers.piqp import solve_sparse

# A player with more variables than this goes to the sparse solver only.
MAX_DENSE_RESPONSE_VARIABLES = 300


class ConvexQuadratic(Route[QuadraticPlayer]):
    """A linear or quadratic programming solve with a duality bound, for a continuous convex quadratic player."""

    proof = "convex duality"

    @staticmethod
    def takes(player: Player) -> bool:
        return isinstance(player, QuadraticPlayer) and player.is_convex

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player, accuracy, A = self.player, problem.accuracy, self.player.A
        assert player.convexified is not None
        Q, modulus = player.convexified
        # A replaced Hessian agrees with the true one only between points that meet the equalities.
        origin = problem.y if Q is player.Q else self._projected_on_equalities(problem)
        values = A @ origin
        gradient = problem.gradient + player.Q @ (origin - problem.y)
        limits = (problem.lower - values, problem.upper - values, player.lb - origin, player.ub - origin)
        is_small = is_dense(Q) and len(Q) <= MAX_DENSE_RESPONSE_VARIABLES
        solvers = [solve_dense, solve_sparse] if is_small else [solve_sparse]
        if not player.nonzeros:
            solvers.insert(0, solve_linear)
        # The solvers get the cost divided by this. The second term keeps Q in range where the payoff is near zero.
        scale = max(accuracy.unit, accuracy.tol * max_norm(accuracy.curvature * accuracy.size))
        unproved = None
        for solver in solvers:
            solution = solver(Q / scale, gradient / scale, A, limits, player.clock)
            found = None if solution is None else player.deviation(problem, origin + solution.x)
            if solution is None or found is None:
                if solver is solvers[0] and player.is_proved_infeasible(problem):
                    return problem.infeasible(self.proof)
                continue
            new_gradient, multipliers = gradient + Q @ (found.y - origin), solution.multipliers * scale
            bounds = player.lb, player.ub
            gap = residual_bound(problem, found, new_gradient, A, A @ found.y, multipliers, bounds, modulus)
            if problem.is_settled_by(proved := found.proved(self.proof, gap)):
                return proved
            unproved = better(unproved, found)
        ray = descent_ray(Q, gradient / (max_norm(gradient) or 1.0), A, limits, player.clock)
        # The descent along the ray must exceed what the error in the gradient could explain.
        is_unbounded = (
            ray is not None and gradient @ ray < -accuracy.gradient_error @ np.abs(ray) and player.is_flat_along(ray)
        )
        start = player.deviation(problem, problem.y) or unproved
        if is_unbounded and ray is not None and start:
            return player.unbounded_response(problem, start.y, ray) or unproved
        return unproved

    def _projected_on_equalities(self, problem: Problem) -> Array:
        """Return the current strategy after the shortest step in its free variables that meets the equalities."""
        player, y = self.player, self.player.clip(problem.y)
        is_equality, is_free = problem.lower == problem.upper, player.lb < player.ub
        A = dense(player.A[is_equality])
        y[is_free] += np.linalg.lstsq(A[:, is_free], problem.upper[is_equality] - A @ y, rcond=None)[0]
        return y
