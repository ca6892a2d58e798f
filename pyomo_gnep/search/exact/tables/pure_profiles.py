"""Finds the pure equilibria of a game that is given by payoff tables, in one pass over each table.

A profile is one pure strategy for each player. A player's regret there is its cost, less the least cost that it could
get by changing its own strategy. A profile is kept if every player's regret is within a margin for rounding error.
`pure_profiles` is a source: a generator of test points, each of which the driver certifies.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.games.structure import cost_tables
from pyomo_gnep.search.candidates import Candidate, Exhausted, Points
from pyomo_gnep.search.state import Search
from pyomo_gnep.thresholds import ROUNDING_ERROR, TABLE_GAIN_MARGIN

# Where mixed equilibria count too, only this many pure ones are offered. Ties can make every profile an equilibrium.
MAX_OFFERED_PURE_EQUILIBRIA = 200


def pure_profiles(search: Search) -> Points:
    """Offer the pure equilibria. If the game allows only pure strategies, that proves the list complete."""
    game, vertices = search.game, search.traits.simplex_vertices
    is_pure_only = search.traits.is_integer
    regrets, is_kept = np.zeros(game.sizes), np.ones(game.sizes, bool)
    for table in cost_tables(game, vertices):
        # A table has its own player's strategies along the first axis, and the rivals' along the others.
        best_costs = table.costs.min(axis=0)
        player_order = np.argsort([table.player, *table.rivals])
        regret = table.costs - best_costs
        error = TABLE_GAIN_MARGIN * ROUNDING_ERROR * (np.abs(table.costs) + np.abs(best_costs))
        is_kept &= (regret <= error).transpose(player_order)
        regrets = np.maximum(regrets, regret.transpose(player_order) * game.units.costs[table.player])
    search.clock.work += game.players * regrets.size / 100

    def point(profile: Array) -> Array:
        """Return the point at which each player puts all its weight on one strategy."""
        x = np.zeros(game.n)
        x[[own.start + strategy for own, strategy in zip(game.slices, profile)]] = 1.0
        return x if vertices is None else x * vertices

    for profile in np.argwhere(is_kept)[: None if is_pure_only else MAX_OFFERED_PURE_EQUILIBRIA]:
        yield Candidate(point(profile), is_polished=True, is_claimed_unless_refuted=is_pure_only)
    if is_pure_only:
        # The profile of least regret is the one to report, should there be no equilibrium.
        yield Candidate(point(np.array(np.unravel_index(regrets.argmin(), game.sizes))), is_polished=True)
        yield Exhausted(variational_only=False, is_conclusive=True)
