"""Route, which only finds: Ipopt from a few starts, with the integers held."""

import numpy as np

from .player import Player, better
from .problem import Problem, Response
from .route import Route
from .smooth_player import SmoothPlayer

EXTRA_STARTS = 3
MOST_STARTS = 6


class LocalSolves(Route[SmoothPlayer]):
    @staticmethod
    def takes(player: Player) -> bool:
        """A scan does as much for a single variable, unless a curved row leaves it only isolated points."""
        continuous = int(((player.lb < player.ub) & ~player.integer).sum())
        return isinstance(player, SmoothPlayer) and (continuous > 1 or (continuous == 1 and player.has_curved_rows))

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player, origin, found = self.player, problem.y if best is None else best.y, None
        shifts = np.random.default_rng(0).uniform(-2, 2, (EXTRA_STARTS, len(origin))) * ~player.integer
        reach = np.minimum(player.ub - player.lb, np.maximum(np.abs(problem.y), problem.accuracy.size))
        for start in problem.starts[:MOST_STARTS] or (origin, *(problem.y + reach * shifts)):
            if player.clock.expired:
                break
            found = better(found, player.descend(problem, start)[0])
        return found
