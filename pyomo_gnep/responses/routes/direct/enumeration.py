"""The best response of a player with a small finite strategy set, by evaluating every strategy.

There is one method for any nonlinear functions, and a quicker one for a quadratic cost. Both compare the best
strategies a second time by differences of costs, since the costs themselves may be too large to show which is lower.
"""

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

# With more variables than this, even binaries have too many strategies.
MAX_ENUMERATION_VARIABLES = 20
# This limits the strategies times the operations in evaluating one, to some tens of milliseconds.
MAX_ENUMERATION_OPERATIONS = 2_000_000


class Enumeration(Route[NonlinearPlayer]):
    """Enumeration for a nonlinear player whose free variables are all integers."""

    proof = "enumeration"

    @staticmethod
    def takes(player: Player) -> bool:
        is_finite = bool((player.integer | (player.lb == player.ub)).all())
        return isinstance(player, NonlinearPlayer) and is_finite and len(player.lb) <= MAX_ENUMERATION_VARIABLES

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player, operations = self.player, self.player.formulas.tape.instruction_count
        Y = player.bounding_box(problem).lattice(MAX_ENUMERATION_OPERATIONS // operations)
        if Y is None:
            return None
        player.clock.work += operations * (10 + Y.shape[1] / 50)
        Y = Y[:, player.satisfies_constraints(problem, Y)]
        # A strategy whose cost is undefined is not available. But if a NaN may be an overflow, nothing is proved.
        terms, _, may_be_overflow = player.formulas.rounded(Rounded(Y), problem.rivals)
        costs = terms.value.sum(axis=0)
        defined = np.flatnonzero(costs < np.inf)
        if not len(defined):
            return None if may_be_overflow else problem.infeasible(self.proof)
        # A large term that the best strategies share would hide their differences in the sums. So each strategy is
        # compared term by term with the apparent best, and the one whose advantage is surely the largest wins.
        apparent_best = terms[:, [defined[costs[defined].argmin()]]]
        advantages = decrease(apparent_best, terms[:, defined])
        y = Y[:, defined[np.nan_to_num(advantages.value - advantages.error).argmax()]]
        response = Response(y, player.gain(problem, y))
        return response if may_be_overflow else response.proved(self.proof)


class QuadraticEnumeration(Route[QuadraticPlayer]):
    """Enumeration for an integer player with the cost ½y'Qy + c'y, in which only c depends on the rivals.

    The strategies are listed once, with their values of ½y'Qy, so that a response costs one matrix product.
    """

    proof = "enumeration"
    # The last limits of the constraints as a key, the strategies that meet them, and their values of ½y'Qy.
    _feasible: tuple[bytes, Array, Array] | None = None

    @staticmethod
    def takes(player: Player) -> bool:
        if not isinstance(player, QuadraticPlayer) or not player.integer.all() or (player.lb > player.ub).any():
            return False
        max_entries = min(MAX_TABLE_ENTRIES, MAX_TOTAL_TABLE_ENTRIES // player.player_count)
        return bool(np.prod(player.ub - player.lb + 1) * max(len(player.lb), player.linear_count / 4) <= max_entries)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """All strategies within the bounds, as columns, and their values of ½y'Qy."""
        player = self.player
        Y = Boxes.from_bounds(player.lb, player.ub, player.integer).lattice(MAX_TABLE_ENTRIES)
        assert Y is not None
        player.clock.work += Y.size / 20
        return Y, (Y * (player.Q @ Y)).sum(axis=0) / 2

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player, key = self.player, problem.lower.tobytes() + problem.upper.tobytes()
        if self._feasible is None or self._feasible[0] != key:
            Y, quadratic_terms = self._table
            player.clock.work += Y.shape[1] * player.linear_count / 40
            is_feasible = player.satisfies_constraints(problem, Y)
            self._feasible = key, Y.compress(is_feasible, axis=1), quadratic_terms[is_feasible]
        _, Y, quadratic_terms = self._feasible
        if not len(quadratic_terms):
            return problem.infeasible(self.proof)
        player.clock.work += 50 + Y.size / 1000
        costs = (problem.gradient - player.Q @ problem.y) @ Y + quadratic_terms
        # Those sums may cancel. So the strategies within rounding error of the least cost are compared again, by the
        # change in cost from the current strategy.
        magnitude = np.maximum(np.maximum(-player.lb, player.ub), np.abs(problem.y))
        error = len(magnitude) * ROUNDING_ERROR * magnitude @ (np.abs(problem.gradient) + 2 * abs(player.Q) @ magnitude)
        nearly_best = Y.compress(costs <= costs.min() + 2 * error, axis=1)
        y = nearly_best[:, player.costs(problem, nearly_best).argmin()].copy()
        return Response(y, player.gain(problem, y), 0.0, self.proof)
