"""Route, which only finds: local solves from a few starts, with the integers held or rounded from a relaxation."""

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

EXTRA_STARTS = 3  # seeded, around the point
MOST_STARTS = 6  # of those that a challenge offers


class Multistart(Route[NonlinearPlayer]):
    @staticmethod
    def takes(player: Player) -> bool:
        """A scan does as much for a single variable, unless a curved row leaves it only isolated points."""
        movable = int((player.lb < player.ub).sum())
        return isinstance(player, NonlinearPlayer) and (
            movable > 1 or (movable == 1 and player.has_nonlinear_constraints)
        )

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player, found = self.player, None
        if best is not None and (player.lb < player.ub).sum() == 1 and (problem.lower < problem.upper).all():
            return None
        for start in problem.starts[:MOST_STARTS] or self._starts(problem, best):
            found = better(found, self._descend(problem, start))
            # Once a clear gain is known the point is refuted, and the costly routes can sharpen the figure.
            has_gain = found is not None and found.gain > problem.accuracy.bound_tol
            if player.clock.expired or (has_gain and not problem.starts):
                break
        return found

    def _starts(self, problem: Problem, best: Response | None) -> Iterator[Array]:
        player, origin = self.player, problem.y if best is None else best.y
        if player.integer.any() and len(player.lb) <= MAX_SQP_VARIABLES:
            relaxed = sqp_solve(self._relaxed, problem, player.clip(origin))
            if relaxed is not None:
                yield relaxed.x
        yield origin
        if not player.integer.all():
            shifts = np.random.default_rng(0).uniform(-2, 2, (EXTRA_STARTS, len(origin))) * ~player.integer
            yield from problem.y + shifts * np.minimum(player.ub - player.lb, np.maximum(np.abs(problem.y), 1.0))

    def _descend(self, problem: Problem, start: Array) -> Response | None:
        player = self.player
        if not (player.integer | (player.lb == player.ub)).all():
            return local_solve(player, problem, start)[0]
        found = player.deviation(problem, start)
        return found if found is not None and found.gain > 0 else None

    @cached_property
    def _relaxed(self) -> NonlinearPlayer:
        player = self.player
        domain = player.lb, player.ub, np.zeros(len(player.lb), bool)
        return NonlinearPlayer(player.formulas, player.A, *domain, player.clock, player.player_count)
