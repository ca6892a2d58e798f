"""What a market rules out of a box: where its condition keeps one sign, the price must be at a limit."""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.expressions.boxes import Boxes, domain_of, lower_bound_of_sum
from pyomo_gnep.expressions.enclosures import Domain
from pyomo_gnep.expressions.formulas import Formulas
from pyomo_gnep.search.state import Search
from pyomo_gnep.thresholds import INTERVAL_SEARCH_MARGIN


class IntervalMarket:
    def __init__(self, search: Search, market: int) -> None:
        game = self._game = search.game
        self._price, self._clock = game.prices.start + market, search.clock
        self._formulas, others = Formulas.from_player_functions(game.costs.gradient_entry_function(self._price), None)
        self._others, self._rests = (
            dense(others),
            (game.markets.complements_lower[market], game.markets.complements_upper[market]),
        )

    def narrow(self, boxes: Boxes) -> tuple[Boxes, Array, Array]:
        """The boxes less where the market cannot clear, a guess at its imbalance in each, and which are left at all."""
        game, i = self._game, self._price
        self._clock.work += self._formulas.tape.steps * (60 + len(boxes) * game.n / 30)
        terms, _ = self._formulas.enclosures([boxes.variables()[i]], boxes.images(self._others))
        margin = sum(
            (INTERVAL_SEARCH_MARGIN * term.range.magnitude.low for term in terms), np.array(np.finfo(float).tiny)
        )
        is_positive, is_negative = (
            lower_bound_of_sum(side, [], boxes) > margin for side in (terms, [-term for term in terms])
        )
        is_low = self._rests[0] & (boxes.low[i] <= game.lb[i])
        is_high = self._rests[1] & (boxes.high[i] >= game.ub[i])
        kept = (domain_of(terms, boxes) < Domain.NOWHERE) & (~is_positive | is_low) & (~is_negative | is_high)
        low, high = boxes.low.copy(), boxes.high.copy()
        low[i], high[i] = np.where(is_negative, boxes.high[i], low[i]), np.where(is_positive, boxes.low[i], high[i])
        central = np.abs(sum((term.centre.low for term in terms), np.zeros(len(boxes))))
        return Boxes(low, high, game.integer), np.where(is_positive | is_negative, 0.0, central), kept
