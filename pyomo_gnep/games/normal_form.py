"""Builds the mixed extension of a game in normal form, that is, of one payoff table for each player.

Each variable is the probability of one pure strategy, and each player's probabilities sum to 1. The expected costs are
quadratic for two players (a bimatrix game), and multilinear for more.

The tolerance on a player's regret, which is what it could gain by deviating alone, is relative to its payoff. So the
part of a payoff that the player receives whatever it does is kept apart, lest a large constant hide a regret.
"""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Jacobian, assemble, dense
from pyomo_gnep.errors import ModelError
from pyomo_gnep.thresholds import PAYOFF_CONSTANT_RATIO

from .arrays import MAX_TOTAL_STRATEGIES, QuadraticGame, StandaloneGame
from .constraints import SHARED, Constraints
from .costs import Costs
from .game import Game, Labels
from .quadratic_costs import QuadraticCosts
from .structure import simplex_vertices
from .table_costs import MAX_DENSE_STRATEGIES, Table, TableCosts

# A table has an axis for each player, so its size grows exponentially with their number.
MAX_TABLE_PLAYERS = 16
# The tables of three players or more may hold this many payoffs in all. The homotopy method is known to cope with that.
MAX_TABLE_PAYOFFS = 100_000


def size_refusal_reason(counts: list[int]) -> str | None:
    """Return the reason why a game with these numbers of strategies is refused, or None if it is accepted."""
    if min(counts) < 1:
        return "a player has no strategy"
    if len(counts) > MAX_TABLE_PLAYERS:
        return f"the game has {len(counts)} players; the limit is {MAX_TABLE_PLAYERS}"
    if sum(counts) > MAX_TOTAL_STRATEGIES:
        return f"the game has {sum(counts):,} strategies in all; the limit is {MAX_TOTAL_STRATEGIES:,}"
    if len(counts) > 2 and (payoffs := len(counts) * math.prod(counts)) > MAX_TABLE_PAYOFFS:
        return f"the game has {payoffs:,} payoffs; the limit for three players or more is {MAX_TABLE_PAYOFFS:,}"
    return None


def normal_form_game(payoffs: list[Array], players: list[str], strategies: list[list[str]]) -> StandaloneGame:
    """Return the game in which player k maximises the expectation of `payoffs[k]`, which has an axis for each player.

    The names of the players and of their strategies may be empty or repeated.
    """
    players = _unique_names(players, "player ")
    variables = [f"{player}.{name}" for player, names in zip(players, strategies) for name in _unique_names(names, "")]
    constraints = [f"{player}.total" for player in players]
    labels = Labels(players, variables, constraints, -np.ones(len(players)), np.arange(len(variables)))
    game = QuadraticGame.from_bimatrix(*payoffs) if len(players) == 2 else _multilinear_game(payoffs, labels)
    game.labels = labels
    return game


def _unique_names(names: list[str], prefix: str) -> list[str]:
    """Replace each empty name by the prefix and its position, and add its position to each repeated one."""
    names = [name.strip() or f"{prefix}{position}" for position, name in enumerate(names, 1)]
    while max((counts := Counter(names)).values()) > 1:
        names = [f"{name} ({position})" if counts[name] > 1 else name for position, name in enumerate(names, 1)]
    return names


def _multilinear_game(payoffs: list[Array], labels: Labels) -> StandaloneGame:
    """Return the mixed extension of tables for any number of players. Each cost is minus the payoff."""
    tables, rival_terms = [], []
    for k, table in enumerate(payoffs):
        rivals = tuple(j for j in range(len(payoffs)) if j != k)
        table = np.moveaxis(table, k, 0)
        # The player receives its least payoff against each profile of its rivals whatever it does.
        least_payoff = table.min(axis=0, keepdims=True)
        tables.append(Table(k, rivals, least_payoff - table))
        rival_terms.append(Table(k, rivals, -least_payoff))
    return on_simplices(TableCosts(tables, list(payoffs[0].shape), rival_terms), labels)


def on_simplices(costs: Costs, labels: Labels) -> StandaloneGame:
    """Return the game with these costs in which each player's variables are probabilities that sum to 1."""
    n, players = len(costs.owner), len(costs.sizes)
    sums = assemble(costs.owner, np.arange(n), np.ones(n), (players, n), as_dense=n <= MAX_DENSE_STRATEGIES)
    constraints = Constraints(sums, np.ones(players), np.ones(players), np.full(players, SHARED))
    lb, ub, integer, start = np.zeros(n), np.ones(n), np.zeros(n, bool), np.full(n, np.nan)
    return StandaloneGame(costs.sizes, costs, lb, ub, integer, constraints, labels, start)


def with_constants_separated(game: Game) -> Game:
    """Return a bimatrix game with large constants taken out of its gradient. Any other game is returned as it is.

    A player's probabilities sum to 1. So the least entry of each column of its rows of [M, d] can be subtracted from
    that column, and kept as a term of its cost that depends on the rival alone. This is done only if, for some
    player, those entries are large beside the differences within the columns.
    """
    vertices = simplex_vertices(game)
    if vertices is None or (vertices != 1).any():
        return game
    M, d = game.quadratic.M.dense(), game.quadratic.d
    minima = np.array([np.r_[np.min(M[own], 0), np.min(d[own])] for own in game.slices])
    maxima = np.array([np.r_[np.max(M[own], 0), np.max(d[own])] for own in game.slices])
    if (np.abs(minima).max(axis=1) <= PAYOFF_CONSTANT_RATIO * (maxima - minima).max(axis=1)).all():
        return game
    shifts = minima[game.owner]
    costs = QuadraticCosts(Jacobian(M - shifts[:, :-1]), d - shifts[:, -1], game.sizes, game.quadratic.terms, minima)
    constraints = replace(game.constraints, A=dense(game.constraints.A))
    return Game(game.sizes, costs, game.lb, game.ub, game.integer, constraints, game.labels, game.start)


def in_pure_strategies(game: Game) -> Game:
    """Return a game from payoff tables with every probability made binary. Any other game raises a `ModelError`."""
    vertices = simplex_vertices(game)
    if not isinstance(game.costs, TableCosts) and (vertices is None or (vertices != 1).any()):
        raise ModelError(
            "pure=True is for a game from payoff tables, and this is not one. Leave it out: any other game is solved "
            "in pure strategies already. If its variables are probabilities, make them Binary."
        )
    ub, integer = np.ones(game.n), np.ones(game.n, bool)
    return Game(game.sizes, game.costs, game.lb, ub, integer, game.constraints, game.labels, game.start)
