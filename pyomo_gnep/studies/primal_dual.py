"""An equilibrium with its multipliers, in the first-order conditions that they belong to."""

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.certify.multipliers import MultiplierEstimator
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.clock import Clock
from pyomo_gnep.games.game import Game
from pyomo_gnep.search.first_order.kkt import KKTSystem
from pyomo_gnep.search.first_order.newton import with_per_player_constraints


def kkt_system_of(game: Game, weights: Array | None, clock: Clock) -> KKTSystem:
    """With weights there is one multiplier for each row; without, one for each player and row."""
    if weights is None:
        return KKTSystem(with_per_player_constraints(game), np.ones(game.players), clock)
    return KKTSystem(game, weights, clock)


def multipliers_at(game: Game, verdict: Verdict, weights: Array | None, clock: Clock) -> Array | None:
    """For the rows of `conditions_of`. None if the conditions do not hold."""
    first_order = MultiplierEstimator(game, verdict, clock)
    if weights is not None:
        return first_order.common_multipliers(weights)
    multipliers, (players, rows) = first_order.player_multipliers(), game.player_constraint_pairs
    if multipliers is None:
        return None
    is_bound, prices = players < game.players, np.zeros(len(rows))
    prices[is_bound] = multipliers[players[is_bound], rows[is_bound]] if is_bound.any() else 0.0
    return prices


def limits_of(game: Game) -> tuple[Array, Array]:
    """Of the variables, and then the rows."""
    return np.r_[game.lb, game.constraints.lower], np.r_[game.ub, game.constraints.upper]
