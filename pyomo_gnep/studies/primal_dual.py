"""The KKT system that describes an equilibrium, and the equilibrium's multipliers in it.

At a variational equilibrium, the players' multipliers of a shared constraint are fixed multiples (`weights`) of one
number, so the system has one multiplier for each constraint. At any other equilibrium they are unrelated, so each
player gets its own copy of each shared constraint. `weights=None` selects that second form.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.certify.multipliers import MultiplierEstimator
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.clock import Clock
from pyomo_gnep.games.game import Game
from pyomo_gnep.search.first_order.kkt import KKTSystem
from pyomo_gnep.search.first_order.newton import with_per_player_constraints


def kkt_system_of(game: Game, weights: Array | None, clock: Clock) -> KKTSystem:
    """Return the KKT system with one multiplier for each constraint or, without weights, for each player's copy."""
    if weights is None:
        return KKTSystem(with_per_player_constraints(game), np.ones(game.players), clock)
    return KKTSystem(game, weights, clock)


def multipliers_at(game: Game, verdict: Verdict, weights: Array | None, clock: Clock) -> Array | None:
    """Return the multipliers of `kkt_system_of` at the verdict's point, or None if it is not a KKT point."""
    estimator = MultiplierEstimator(game, verdict, clock)
    if weights is not None:
        return estimator.common_multipliers(weights)
    by_player, (players, constraints) = estimator.player_multipliers(), game.player_constraint_pairs
    if by_player is None:
        return None
    # A constraint that applies to nobody is paired with the index `game.players`, and keeps a zero multiplier.
    has_player, multipliers = players < game.players, np.zeros(len(constraints))
    multipliers[has_player] = by_player[players[has_player], constraints[has_player]] if has_player.any() else 0.0
    return multipliers


def bounds_and_limits(game: Game) -> tuple[Array, Array]:
    """Return the lower and the upper ends, each with the variables' bounds followed by the constraints' limits."""
    return np.r_[game.lb, game.constraints.lower], np.r_[game.ub, game.constraints.upper]
