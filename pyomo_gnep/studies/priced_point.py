"""An equilibrium with its multipliers, in the first-order conditions that they belong to."""

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.certify.prices import FirstOrder
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.clock import Clock
from pyomo_gnep.games.game import Game
from pyomo_gnep.search.first_order.kkt import Conditions
from pyomo_gnep.search.first_order.newton import with_separate_prices


def conditions_of(game: Game, weights: Array | None, clock: Clock) -> Conditions:
    """With weights there is one multiplier for each row; without, one for each player and row."""
    if weights is None:
        return Conditions(with_separate_prices(game), np.ones(game.players), clock)
    return Conditions(game, weights, clock)


def prices_at(game: Game, verdict: Verdict, weights: Array | None, clock: Clock) -> Array | None:
    """For the rows of `conditions_of`. None if the conditions do not hold."""
    first_order = FirstOrder(game, verdict, clock)
    if weights is not None:
        return first_order.common_prices(weights)
    multipliers, (players, rows) = first_order.own_multipliers(), game.priced_pairs
    if multipliers is None:
        return None
    is_bound, prices = players < game.players, np.zeros(len(rows))
    prices[is_bound] = multipliers[players[is_bound], rows[is_bound]] if is_bound.any() else 0.0
    return prices


def limits_of(game: Game) -> tuple[Array, Array]:
    """Of the variables, and then the rows."""
    return np.r_[game.lb, game.rows.lower], np.r_[game.ub, game.rows.upper]
