"""Route: a nonlinear player who already meets its first-order conditions may need no solve."""

import numpy as np

from pyomo_gnep.thresholds import ZERO_RESIDUAL_SHARE

from . import lagrangian
from .intervals import IntervalBranching
from .player import Player
from .problem import Problem, Response
from .route import Route
from .smooth_player import SmoothPlayer


class Residual(Route[SmoothPlayer]):
    """The judge does the same for all convex quadratic players at once, and in a large game for the separable ones."""

    proof = "KKT residual"

    @staticmethod
    def takes(player: Player) -> bool:
        return isinstance(player, SmoothPlayer) and not player.integer.any()

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player, most = self.player, ZERO_RESIDUAL_SHARE * problem.accuracy.allowance
        staying = player.deviation(problem, problem.y)
        if staying is None or staying.gain:
            return None
        prices = np.zeros(len(problem.lower)) if problem.prices is None else problem.prices
        gap = player.convex_gap(problem, staying, prices)
        if not gap <= most:
            return None
        if not (player.is_convex_at(problem) or lagrangian.is_convex(player, problem, prices)):
            is_small = IntervalBranching.takes(player)  # then a scan refutes most points sooner
            gap = np.inf if is_small else lagrangian.separable_gap(player, problem, staying, prices, gap)
        return staying.proved(self.proof, gap) if gap <= most else None
