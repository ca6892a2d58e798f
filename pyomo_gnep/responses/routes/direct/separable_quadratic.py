"""The best response for a quadratic cost with a diagonal Hessian over a box, in closed form.

A step δ from the current strategy y changes the cost by Σ_i (g_i δ_i + ½ q_i δ_i²), so each variable is minimised
alone. Its minimiser is a bound or, if q_i > 0, the stationary point y_i − g_i / q_i, which is rounded down or up for an
integer. The cost is unbounded below if a variable has no bound in a direction in which its term falls for ever.
"""

import numpy as np

from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import Route
from pyomo_gnep.thresholds import FEASIBILITY_TOL


class SeparableQuadratic(Route[QuadraticPlayer]):
    """The closed form, for a player with a diagonal Hessian whose constraints each bound a single variable."""

    proof = "closed form"  # The result names this as the proof of the best response.

    @staticmethod
    def takes(player: Player) -> bool:
        is_diagonal = isinstance(player, QuadraticPlayer) and player.nonzeros == np.count_nonzero(player.Q.diagonal())
        return is_diagonal and player.is_on_box

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        """Return the best response, or None to leave the problem to the next method. No earlier `best` is needed."""
        player = self.player
        lb, ub = player.box(problem)  # These are the declared bounds, tightened by the constraints.
        if (lb > ub + FEASIBILITY_TOL * (1 + np.abs(ub)) * ~player.integer).any():
            return problem.infeasible(self.proof)
        curvature, current = player.Q.diagonal(), np.clip(problem.y, lb, ub)
        for sign, bound in ((1.0, ub), (-1.0, lb)):
            falls_linearly = (curvature == 0) & (sign * problem.gradient < -problem.accuracy.gradient_error)
            is_unbounded = np.isinf(bound) & ((curvature < 0) | falls_linearly)
            if is_unbounded.any():
                return player.unbounded_response(problem, current, sign * (np.arange(len(lb)) == is_unbounded.argmax()))
        stationary = np.where(curvature > 0, problem.y - problem.gradient / curvature, current)
        rounded = [np.where(player.integer, rounding(stationary), stationary) for rounding in (np.floor, np.ceil)]
        finite_bounds = [np.where(np.isinf(bound), current, bound) for bound in (lb, ub)]
        # The current value comes first, so that a variable keeps it unless another is strictly better.
        candidates = np.clip([current, *rounded, *finite_bounds], lb, ub)
        steps = candidates - problem.y
        chosen = (steps * (problem.gradient + curvature * steps / 2)).argmin(axis=0)
        y = np.clip(candidates[chosen, np.arange(len(lb))], player.lb, player.ub)
        # A constraint in fixed variables alone is no part of the box, and may be violated.
        if (player.lb == player.ub).any() and not player.satisfies_constraints(problem, y[:, None])[0]:
            return None
        return Response(y, player.gain(problem, y), gap=0.0, proof=self.proof)
