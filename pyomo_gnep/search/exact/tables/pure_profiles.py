"""Source: the pure equilibria of a game that is given by payoff tables, from one pass over each table."""

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.games.structure import cost_tables
from pyomo_gnep.search.candidates import Candidate, Exhausted, Points
from pyomo_gnep.search.state import Search
from pyomo_gnep.thresholds import ROUNDING_ERROR, TABLE_GAIN_MARGIN

MOST_LISTED = 200  # where mixed equilibria are wanted too; ties can make every profile an equilibrium


def pure_profiles(search: Search) -> Points:
    game, vertices = search.game, search.traits.simplex_vertices
    regrets, is_kept = np.zeros(game.sizes), np.ones(game.sizes, bool)
    for table in cost_tables(game, vertices):
        least = table.costs.min(axis=0)
        back = np.argsort([table.player, *table.rivals])
        regret, error = table.costs - least, TABLE_GAIN_MARGIN * ROUNDING_ERROR * (np.abs(table.costs) + np.abs(least))
        is_kept &= (regret <= error).transpose(back)
        regrets = np.maximum(regrets, regret.transpose(back) * game.units.costs[table.player])
    search.clock.work += game.players * regrets.size / 100

    def point(profile: Array) -> Array:
        x = np.zeros(game.n)
        x[[own.start + strategy for own, strategy in zip(game.slices, profile)]] = 1.0
        return x if vertices is None else x * vertices

    for profile in np.argwhere(is_kept)[: None if search.traits.is_integer else MOST_LISTED]:
        yield Candidate(point(profile), is_polished=True, is_claimed_unless_refuted=search.traits.is_integer)
    if search.traits.is_integer:
        yield Candidate(point(np.array(np.unravel_index(regrets.argmin(), game.sizes))), is_polished=True)
        yield Exhausted(variational_only=False, decided=True)
