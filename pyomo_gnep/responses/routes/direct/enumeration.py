"""Routes: try every strategy of a small finite set, whatever the functions."""

from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.expressions.boxes import Boxes
from pyomo_gnep.expressions.rounded import Rounded, decrease
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.players.quadratic import MAX_TABLE_ENTRIES, MAX_TOTAL_TABLE_ENTRIES, QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import Route
from pyomo_gnep.thresholds import ROUNDING_ERROR

MOST_VARIABLES = 20  # with more, even binaries have too many strategies
MOST_OPERATIONS = 2_000_000  # strategies times the steps of evaluating one; some tens of milliseconds


class Enumeration(Route[NonlinearPlayer]):
    proof = "enumeration"

    @staticmethod
    def takes(player: Player) -> bool:
        is_finite = bool((player.integer | (player.lb == player.ub)).all())
        return isinstance(player, NonlinearPlayer) and is_finite and len(player.lb) <= MOST_VARIABLES

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player, steps = self.player, self.player.formulas.tape.steps
        Y = player.bounding_box(problem).lattice(MOST_OPERATIONS // steps)
        if Y is None:
            return None
        player.clock.work += steps * (10 + Y.shape[1] / 50)
        Y = Y[:, player.satisfies_constraints(problem, Y)]
        terms, _, is_unsure = player.formulas.rounded(Rounded(Y), problem.rivals)
        costs = terms.value.sum(axis=0)
        defined = np.flatnonzero(costs < np.inf)
        if not len(defined):
            return None if is_unsure else problem.infeasible(self.proof)
        # A large term that the best strategies share would drown their differences in the sums.
        leader = terms[:, [defined[costs[defined].argmin()]]]
        advances = decrease(leader, terms[:, defined])
        y = Y[:, defined[np.nan_to_num(advances.value - advances.error).argmax()]]
        response = Response(y, player.gain(problem, y))
        return response if is_unsure else response.proved(self.proof)


class QuadraticEnumeration(Route[QuadraticPlayer]):
    """The strategies are listed once, with their quadratic terms, so that a response costs one product."""

    proof = "enumeration"
    _feasible: tuple[bytes, Array, Array] | None = None  # for the last limits on the rows

    @staticmethod
    def takes(player: Player) -> bool:
        if not isinstance(player, QuadraticPlayer) or not player.integer.all() or (player.lb > player.ub).any():
            return False
        most = min(MAX_TABLE_ENTRIES, MAX_TOTAL_TABLE_ENTRIES // player.player_count)
        return bool(np.prod(player.ub - player.lb + 1) * max(len(player.lb), player.linear_count / 4) <= most)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        player = self.player
        Y = Boxes.from_bounds(player.lb, player.ub, player.integer).lattice(MAX_TABLE_ENTRIES)
        assert Y is not None
        player.clock.work += Y.size / 20
        return Y, (Y * (player.Q @ Y)).sum(axis=0) / 2

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player, key = self.player, problem.lower.tobytes() + problem.upper.tobytes()
        if self._feasible is None or self._feasible[0] != key:
            Y, squares = self._table
            player.clock.work += Y.shape[1] * player.linear_count / 40
            is_feasible = player.satisfies_constraints(problem, Y)
            self._feasible = key, Y.compress(is_feasible, axis=1), squares[is_feasible]
        _, Y, squares = self._feasible
        if not len(squares):
            return problem.infeasible(self.proof)
        player.clock.work += 50 + Y.size / 1000
        costs = (problem.gradient - player.Q @ problem.y) @ Y + squares
        # Those sums may cancel, so the strategies that come near the least are compared again from where it stands.
        reach = np.maximum(np.maximum(-player.lb, player.ub), np.abs(problem.y))
        error = len(reach) * ROUNDING_ERROR * reach @ (np.abs(problem.gradient) + 2 * abs(player.Q) @ reach)
        near = Y.compress(costs <= costs.min() + 2 * error, axis=1)
        y = near[:, player.costs(problem, near).argmin()].copy()
        return Response(y, player.gain(problem, y), 0.0, self.proof)
