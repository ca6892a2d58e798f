"""Route: try every strategy of a small finite set, whatever the functions."""

import numpy as np

from pyomo_gnep.expressions.rounded import Rounded, fall

from .player import Player
from .problem import Problem, Response
from .route import Route
from .smooth_player import SmoothPlayer

MOST_VARIABLES = 20  # with more, even binaries have too many strategies
MOST_OPERATIONS = 2_000_000  # strategies times the steps of evaluating one; some tens of milliseconds


class Enumeration(Route[SmoothPlayer]):
    """A quadratic player's strategies are listed by its table of faces instead."""

    proof = "enumeration"

    @staticmethod
    def takes(player: Player) -> bool:
        is_finite = bool((player.integer | (player.lb == player.ub)).all())
        return isinstance(player, SmoothPlayer) and is_finite and len(player.lb) <= MOST_VARIABLES

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player, steps = self.player, self.player.formulas.tape.steps
        Y = player.hull(problem).lattice(MOST_OPERATIONS // steps)
        if Y is None:
            return None
        player.clock.work += steps * (10 + Y.shape[1] / 50)
        Y = Y[:, player.meets_rows(problem, Y)]
        terms, _, is_unsure = player.formulas.rounded(Rounded(Y), problem.rivals)
        costs = terms.value.sum(axis=0)
        defined = np.flatnonzero(costs < np.inf)
        if not len(defined):
            return None if is_unsure else problem.no_strategy(self.proof)
        # A large term that the best strategies share would drown their differences in the sums.
        leader = terms[:, [defined[costs[defined].argmin()]]]
        advances = fall(leader, terms[:, defined])
        y = Y[:, defined[np.nan_to_num(advances.value - advances.error).argmax()]]
        response = Response(y, player.gain(problem, y))
        return response if is_unsure else response.proved(self.proof)
