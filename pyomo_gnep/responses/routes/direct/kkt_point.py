"""Route: a nonlinear player who already meets its first-order conditions may need no solve."""

import numpy as np

from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.proofs import lagrangian
from pyomo_gnep.responses.routes.base import Route
from pyomo_gnep.responses.routes.global_search.interval_branch_and_bound import IntervalBranchAndBound
from pyomo_gnep.thresholds import ZERO_RESIDUAL_SHARE


class KKTPoint(Route[NonlinearPlayer]):
    """The judge does the same for all convex quadratic players at once, and in a large game for the separable ones."""

    proof = "KKT residual"

    @staticmethod
    def takes(player: Player) -> bool:
        return isinstance(player, NonlinearPlayer) and not player.integer.any()

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player, most = self.player, ZERO_RESIDUAL_SHARE * problem.accuracy.allowance
        staying = player.deviation(problem, problem.y)
        if staying is None or staying.gain:
            return None
        prices = np.zeros(len(problem.lower)) if problem.multipliers is None else problem.multipliers
        gap = player.residual_bound(problem, staying, prices)
        if not gap <= most:
            return None
        if not (player.is_convex_at(problem) or lagrangian.is_convex(player, problem, prices)):
            is_small = IntervalBranchAndBound.takes(player)  # then a scan refutes most points sooner
            gap = np.inf if is_small else lagrangian.separable_bound(player, problem, staying, prices, gap)
        return staying.proved(self.proof, gap) if gap <= most else None
