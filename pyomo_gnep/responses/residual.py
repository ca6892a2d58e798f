"""Route: a convex nonlinear player who already meets its first-order conditions needs no solve."""

import numpy as np

from .convexity import HIDDEN_SHARE
from .player import Player
from .problem import Problem, Response
from .route import Route
from .smooth_player import SmoothPlayer


class Residual(Route[SmoothPlayer]):
    """The judge does the same for all convex quadratic players at once."""

    proof = "KKT residual"

    @staticmethod
    def takes(player: Player) -> bool:
        return isinstance(player, SmoothPlayer) and not player.integer.any()

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player = self.player
        staying = player.deviation(problem, problem.y)
        if staying is None or staying.gain:
            return None
        gap = player.convex_gap(
            problem, staying, np.zeros(len(problem.lower)) if problem.prices is None else problem.prices
        )
        is_small = gap <= HIDDEN_SHARE * problem.accuracy.allowance
        return staying.proved(self.proof, gap) if is_small and player.is_convex_at(problem) else None
