"""Route: a convex quadratic program, by any solver whose answer our own residual bound confirms."""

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

DENSE_SOLVER_LIMIT = 300  # variables


class ConvexQuadratic(Route[QuadraticPlayer]):
    proof = "convex duality"

    @staticmethod
    def takes(player: Player) -> bool:
        return isinstance(player, QuadraticPlayer) and player.is_convex

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player, accuracy = self.player, problem.accuracy
        assert player.convexified is not None
        (Q, modulus), A = player.convexified, player.A
        origin = problem.y if Q is player.Q else self._on_equalities(problem)
        now, slope = A @ origin, problem.gradient + player.Q @ (origin - problem.y)
        limits = (problem.lower - now, problem.upper - now, player.lb - origin, player.ub - origin)
        solvers = [solve_dense, solve_sparse] if is_dense(Q) and len(Q) <= DENSE_SOLVER_LIMIT else [solve_sparse]
        if not player.nonzeros:
            solvers.insert(0, solve_linear)
        unit, unproved = max(accuracy.unit, accuracy.tol * max_norm(accuracy.curvature * accuracy.size)), None
        for solver in solvers:
            solution = solver(Q / unit, slope / unit, A, limits, player.clock)
            found = None if solution is None else player.deviation(problem, origin + solution.x)
            if solution is None or found is None:
                if solver is solvers[0] and player.is_proved_infeasible(problem):
                    return problem.infeasible(self.proof)
                continue
            rows, box = (A, A @ found.y, solution.multipliers * unit), (player.lb, player.ub)
            gap = residual_bound(problem, found, slope + Q @ (found.y - origin), *rows, box, modulus)
            if problem.is_settled_by(proved := found.proved(self.proof, gap)):
                return proved
            unproved = better(unproved, found)
        ray = descent_ray(Q, slope / (max_norm(slope) or 1.0), A, limits, player.clock)
        is_endless = (
            ray is not None and slope @ ray < -accuracy.gradient_error @ np.abs(ray) and player.is_flat_along(ray)
        )
        start = player.deviation(problem, problem.y) or unproved
        return (
            player.unbounded_response(problem, start.y, ray) if is_endless and ray is not None and start else unproved
        )

    def _on_equalities(self, problem: Problem) -> Array:
        """The convex matrix agrees with the true one only between points that meet the equalities."""
        player, y = self.player, self.player.clip(problem.y)
        equal, free = problem.lower == problem.upper, player.lb < player.ub
        A = dense(player.A[equal])
        y[free] += np.linalg.lstsq(A[:, free], problem.upper[equal] - A @ y, rcond=None)[0]
        return y
