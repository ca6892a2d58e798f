"""Converts the multipliers of the rescaled game, in which every player minimises, to the duals that the user sees."""

from collections import Counter

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Matrix, rescale
from pyomo_gnep.games.game import Game


def in_user_units(game: Game, multipliers: Matrix) -> Matrix:
    """Return, by player and constraint, the change in the player's payoff for a unit rise of the constraint's limit."""
    return rescale(multipliers, -game.labels.signs * game.units.costs, 1 / game.units.constraints)


def multiplier_scale(game: Game, weights: Array | float = 1.0) -> Array:
    """Return the factors that convert each constraint's multiplier from the user's units to the rescaled game's.

    A factor is the constraint's unit over the mean weighted cost unit of the players to whom it applies.
    """
    cost_unit = (game.units.costs * weights) @ game.incidence / np.maximum(game.incidence.sum(axis=0), 1)
    return np.asarray(game.units.constraints / np.where(cost_unit > 0, cost_unit, 1.0))


def constraint_duals(game: Game, multipliers: Matrix, weights: Array, variational: bool) -> dict[str, float]:
    """Return one multiplier for each constraint that has a single one, by name.

    `multipliers` are as `in_user_units` returns them, and `weights` are Rosen's.
    A shared constraint has one at a variational equilibrium, or where all its multipliers are zero. Its sign is that
    for a player who minimises, unless all of its players maximise.
    """
    n_players = game.incidence.sum(axis=0)
    signs = np.where(-game.labels.signs @ game.incidence == n_players, -1.0, 1.0)
    common = signs * ((game.labels.signs * weights) @ multipliers) / np.maximum(n_players, 1)
    values = np.where(game.is_shared, common, multipliers.sum(axis=0)) + 0.0
    # A constraint that is given to several players separately appears once for each, with unrelated multipliers.
    name_counts = Counter(game.labels.constraints)
    has_single_value = ~game.is_shared | variational | (abs(multipliers).sum(axis=0) == 0)
    return {
        name: value
        for name, value, kept in zip(game.labels.constraints, values.tolist(), has_single_value)
        if kept and name_counts[name] == 1
    }
