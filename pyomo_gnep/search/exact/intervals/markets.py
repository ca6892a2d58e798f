"""The test by which one market rules boxes out of the interval search.

A market pairs a price p with a condition F. It clears where F = 0, where F > 0 with p at its lower bound, or where F <
0 with p at its upper bound. The last two count only for a bound that its complementarity condition names. So if
interval arithmetic shows that F keeps one sign on a box, only the face at the matching bound of p can remain.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.expressions.boxes import Boxes, combined_domain, lower_bound_of_sum
from pyomo_gnep.expressions.enclosures import Domain
from pyomo_gnep.expressions.formulas import Formulas
from pyomo_gnep.search.state import Search
from pyomo_gnep.thresholds import INTERVAL_SEARCH_MARGIN


class MarketTest:
    """Narrows boxes to the points at which one market may clear."""

    def __init__(self, search: Search, market: int) -> None:
        game = self._game = search.game
        self._price_index, self._clock = game.prices.start + market, search.clock
        # The game holds F as the gradient entry of the price. Its parameters are linear in the other variables.
        condition = game.costs.gradient_entry_function(self._price_index)
        self._formulas, parameter_matrix = Formulas.from_player_functions(condition, None)
        self._parameter_matrix = dense(parameter_matrix)
        self._complements_lower = game.markets.complements_lower[market]
        self._complements_upper = game.markets.complements_upper[market]

    def narrow(self, boxes: Boxes) -> tuple[Boxes, Array, Array]:
        """Return the narrowed boxes, an estimate of the imbalance in each, and a mask of those that survive."""
        game, i = self._game, self._price_index
        self._clock.work += self._formulas.tape.instruction_count * (60 + len(boxes) * game.n / 30)
        terms, _ = self._formulas.enclosures([boxes.variables()[i]], boxes.linear_enclosures(self._parameter_matrix))
        smallest_double = np.array(np.finfo(float).tiny)
        margin = sum((INTERVAL_SEARCH_MARGIN * term.range.magnitude.low for term in terms), smallest_double)
        is_positive = lower_bound_of_sum(terms, [], boxes) > margin
        is_negative = lower_bound_of_sum([-term for term in terms], [], boxes) > margin
        may_be_positive = self._complements_lower & (boxes.low[i] <= game.lb[i])
        may_be_negative = self._complements_upper & (boxes.high[i] >= game.ub[i])
        may_be_defined = combined_domain(terms, boxes) < Domain.NOWHERE
        kept = may_be_defined & (~is_positive | may_be_positive) & (~is_negative | may_be_negative)
        low, high = boxes.low.copy(), boxes.high.copy()
        low[i] = np.where(is_negative, boxes.high[i], low[i])
        high[i] = np.where(is_positive, boxes.low[i], high[i])
        # A surviving box on which F keeps one sign now has its price at the bound, where the market clears.
        at_centre = np.abs(sum((term.centre.low for term in terms), np.zeros(len(boxes))))
        return Boxes(low, high, game.integer), np.where(is_positive | is_negative, 0.0, at_centre), kept
