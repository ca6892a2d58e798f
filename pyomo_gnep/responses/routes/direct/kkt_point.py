"""A proof, with no solve, that a nonlinear player who meets its KKT conditions is already at a best response.

If the player's Lagrangian stays above its tangent at the current strategy, then by weak duality the KKT residual bounds
how far its cost can fall (responses/kkt_residual.py). That holds if the problem is convex, if the Lagrangian is, or if
the Lagrangian is separable and interval arithmetic confirms it for each term (proofs/lagrangian.py).

The certifier makes the same proof for all convex quadratic players at once, and in a large game for the separable ones.
"""

import numpy as np

from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.proofs import lagrangian
from pyomo_gnep.responses.routes.base import Route
from pyomo_gnep.responses.routes.global_search.interval_branch_and_bound import IntervalBranchAndBound
from pyomo_gnep.thresholds import ZERO_RESIDUAL_SHARE


class KKTPoint(Route[NonlinearPlayer]):
    """The KKT residual at the current strategy and the given multipliers, for a continuous nonlinear player."""

    proof = "KKT residual"

    @staticmethod
    def takes(player: Player) -> bool:
        return isinstance(player, NonlinearPlayer) and not player.integer.any()

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player, max_gap = self.player, ZERO_RESIDUAL_SHARE * problem.accuracy.allowance
        current = player.deviation(problem, problem.y)
        # A nonzero gain means that the strategy had to be moved to make it feasible, or that its cost is undefined.
        if current is None or current.gain:
            return None
        multipliers = np.zeros(len(problem.lower)) if problem.multipliers is None else problem.multipliers
        gap = player.residual_bound(problem, current, multipliers)
        if not gap <= max_gap:
            return None
        if not (player.is_convex_at(problem) or lagrangian.is_convex(player, problem, multipliers)):
            # For a player with few variables, a grid search refutes most points sooner than the separable proof fails.
            is_small = IntervalBranchAndBound.takes(player)
            gap = np.inf if is_small else lagrangian.separable_bound(player, problem, current, multipliers, gap)
        return current.proved(self.proof, gap) if gap <= max_gap else None
