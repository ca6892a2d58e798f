"""A heuristic best response for a nonlinear player, by local solves from a few starting points.

Each solve keeps the integers fixed at their rounded starting values. Unless the caller gives the starts, they are the
optimum of the continuous relaxation (for a small player with integers), the best strategy so far, and random points
around the current strategy. The result is a good strategy, with no proof.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.responses.local.local_solve import local_solve
from pyomo_gnep.responses.local.sqp import MAX_SQP_VARIABLES, sqp_solve
from pyomo_gnep.responses.players.base import Player, better
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import Route

# This many starts are drawn around the current strategy, from a fixed seed.
MULTISTART_RANDOM_STARTS = 3
# At most this many of the starts that a caller gives are used.
MAX_GIVEN_STARTS = 6


class Multistart(Route[NonlinearPlayer]):
    """Multistart local optimisation, for a nonlinear player."""

    @staticmethod
    def takes(player: Player) -> bool:
        # Coordinate search does as well for one variable, unless a nonlinear constraint leaves only isolated points.
        free = int((player.lb < player.ub).sum())
        return isinstance(player, NonlinearPlayer) and (free > 1 or (free == 1 and player.has_nonlinear_constraints))

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player, found = self.player, None
        # With one variable and no equality, there is nothing to add to what coordinate search has found.
        if best is not None and (player.lb < player.ub).sum() == 1 and (problem.lower < problem.upper).all():
            return None
        for start in problem.starts[:MAX_GIVEN_STARTS] or self._default_starts(problem, best):
            found = better(found, self._descend(problem, start))
            # A clear decrease in cost refutes the point, and the costly routes can find its exact size.
            has_gain = found is not None and found.gain > problem.accuracy.bound_tol
            if player.clock.expired or (has_gain and not problem.starts):
                break
        return found

    def _default_starts(self, problem: Problem, best: Response | None) -> Iterator[Array]:
        """Yield the relaxation's optimum, the best strategy so far, and random shifts of the continuous variables."""
        player, origin = self.player, problem.y if best is None else best.y
        if player.integer.any() and len(player.lb) <= MAX_SQP_VARIABLES:
            relaxed = sqp_solve(self._relaxed_player, problem, player.clip(origin))
            if relaxed is not None:
                yield relaxed.x
        yield origin
        if not player.integer.all():
            shifts = np.random.default_rng(0).uniform(-2, 2, (MULTISTART_RANDOM_STARTS, len(origin))) * ~player.integer
            yield from problem.y + shifts * np.minimum(player.ub - player.lb, np.maximum(np.abs(problem.y), 1.0))

    def _descend(self, problem: Problem, start: Array) -> Response | None:
        """Solve locally from this start. With no free continuous variable, return the start if it lowers the cost."""
        player = self.player
        if not (player.integer | (player.lb == player.ub)).all():
            return local_solve(player, problem, start)[0]
        found = player.deviation(problem, start)
        return found if found is not None and found.gain > 0 else None

    @cached_property
    def _relaxed_player(self) -> NonlinearPlayer:
        """The continuous relaxation of the player."""
        player = self.player
        domain = player.lb, player.ub, np.zeros(len(player.lb), bool)
        return NonlinearPlayer(player.formulas, player.A, *domain, player.clock, player.player_count)
