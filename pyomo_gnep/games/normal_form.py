"""Games in which each player mixes over a finite list of strategies."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Jacobian, assemble, dense
from pyomo_gnep.errors import ModelError
from pyomo_gnep.thresholds import PAYOFF_CONSTANT_RATIO

from .arrays import BIMATRIX_LIMIT, QuadraticGame, StandaloneGame
from .constraints import SHARED, Constraints
from .costs import Costs
from .game import Game, Labels
from .quadratic_costs import QuadraticCosts
from .structure import simplex_vertices
from .table_costs import DENSE_STRATEGIES, Table, TableCosts

PLAYER_LIMIT = 16  # a table has an axis for each player, and grows exponentially with them
PAYOFF_LIMIT = 100_000  # for three players or more; the homotopy is known to cope with so many


def size_problem(counts: list[int]) -> str | None:
    """Why a game with these numbers of strategies cannot be held, if it cannot."""
    if min(counts) < 1:
        return "a player has no strategy"
    if len(counts) > PLAYER_LIMIT:
        return f"the game has {len(counts)} players; the limit is {PLAYER_LIMIT}"
    if sum(counts) > BIMATRIX_LIMIT:
        return f"the game has {sum(counts):,} strategies in all; the limit is {BIMATRIX_LIMIT:,}"
    if len(counts) > 2 and (payoffs := len(counts) * math.prod(counts)) > PAYOFF_LIMIT:
        return f"the game has {payoffs:,} payoffs; the limit for three players or more is {PAYOFF_LIMIT:,}"
    return None


def normal_form_game(payoffs: list[Array], players: list[str], strategies: list[list[str]]) -> StandaloneGame:
    """`payoffs[k]` has one axis for each player. Names may be empty or repeated."""
    players = _distinct(players, "player ")
    variables = [f"{player}.{name}" for player, names in zip(players, strategies) for name in _distinct(names, "")]
    rows = [f"{player}.total" for player in players]
    labels = Labels(players, variables, rows, -np.ones(len(players)), np.arange(len(variables)))
    game = QuadraticGame.from_bimatrix(*payoffs) if len(players) == 2 else _multilinear(payoffs, labels)
    game.labels = labels
    return game


def _distinct(names: list[str], prefix: str) -> list[str]:
    names = [name.strip() or f"{prefix}{position}" for position, name in enumerate(names, 1)]
    while max((counts := Counter(names)).values()) > 1:
        names = [f"{name} ({position})" if counts[name] > 1 else name for position, name in enumerate(names, 1)]
    return names


def _multilinear(payoffs: list[Array], labels: Labels) -> StandaloneGame:
    tables, floors = [], []
    for k, table in enumerate(payoffs):
        rivals, table = tuple(j for j in range(len(payoffs)) if j != k), np.moveaxis(table, k, 0)
        # What a player gets whatever it does is set apart, so that a large constant cannot hide a regret.
        floor = table.min(axis=0, keepdims=True)
        tables.append(Table(k, rivals, floor - table))
        floors.append(Table(k, rivals, -floor))
    return on_simplices(TableCosts(tables, list(payoffs[0].shape), floors), labels)


def on_simplices(costs: Costs, labels: Labels) -> StandaloneGame:
    """The game in which each player's variables are probabilities."""
    n, count = len(costs.owner), len(costs.sizes)
    totals = assemble(costs.owner, np.arange(n), np.ones(n), (count, n), as_dense=n <= DENSE_STRATEGIES)
    rows = Constraints(totals, np.ones(count), np.ones(count), np.full(count, SHARED))
    lb, ub, integer, start = np.zeros(n), np.ones(n), np.zeros(n, bool), np.full(n, np.nan)
    return StandaloneGame(costs.sizes, costs, lb, ub, integer, rows, labels, start)


def with_constants_separated(game: Game) -> Game:
    """A bimatrix game, with a large constant taken out of each column, so that it cannot hide a regret."""
    vertices = simplex_vertices(game)
    if vertices is None or (vertices != 1).any():
        return game
    M, d = game.quadratic.M.dense(), game.quadratic.d
    least, most = (np.array([np.r_[end(M[own], 0), end(d[own])] for own in game.slices]) for end in (np.min, np.max))
    if (np.abs(least).max(axis=1) <= PAYOFF_CONSTANT_RATIO * (most - least).max(axis=1)).all():
        return game
    rest = least[game.owner]
    costs = QuadraticCosts(Jacobian(M - rest[:, :-1]), d - rest[:, -1], game.sizes, game.quadratic.terms, least)
    rows = replace(game.constraints, A=dense(game.constraints.A))
    return Game(game.sizes, costs, game.lb, game.ub, game.integer, rows, game.labels, game.start)


def in_pure_strategies(game: Game) -> Game:
    """The game from payoff tables, with every probability 0 or 1."""
    vertices = simplex_vertices(game)
    if not isinstance(game.costs, TableCosts) and (vertices is None or (vertices != 1).any()):
        raise ModelError(
            "pure=True is for a game from payoff tables, and this is not one. Leave it out: any other game is solved "
            "in pure strategies already. If its variables are probabilities, make them Binary."
        )
    return Game(
        game.sizes,
        game.costs,
        game.lb,
        np.ones(game.n),
        np.ones(game.n, bool),
        game.constraints,
        game.labels,
        game.start,
    )
