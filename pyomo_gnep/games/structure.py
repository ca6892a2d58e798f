"""Recognises the games that have a form of their own: bimatrix games, and small finite ones."""

from math import prod

import numpy as np

from pyomo_gnep.algebra.matrices import MAX_DENSE_VARIABLES, Array, dense
from pyomo_gnep.expressions.boxes import Boxes
from pyomo_gnep.thresholds import STRATEGY_SET_TOL

from .game import Game
from .table_costs import Table, TableCosts

MOST_VARIABLES = 40  # with more, even binary ones, the profiles are far too many to list
MOST_STRATEGIES = 200_000  # of one player, before its rows have ruled any out; they are all held at once
MOST_PROFILES = 50_000_000  # bounds the time of a scan of them all


def simplex_vertices(game: Game) -> Array | None:
    """If this is a bimatrix game, the value that each variable takes when it is played alone."""
    rows = game.constraints
    if game.optimising_players != 2 or game.players != 2 or game.has_leader or len(rows) != 2:
        return None
    if not game.is_linear_quadratic or game.lb.any():
        return None
    A = dense(rows.A)
    if (rows.lower != rows.upper).any() or not min(game.sizes) or not (game.is_dense or game.n <= MAX_DENSE_VARIABLES):
        return None
    owns = game.owner == [[0], [1]]
    for row_of_player in ([0, 1], [1, 0]):
        if ((A[row_of_player] != 0) == owns).all():
            vertices = rows.upper[row_of_player][game.owner] / A.sum(axis=0)
            linear = not any(dense(game.quadratic.M.block(own)).any() for own in game.slices)
            is_playable = (vertices > 0) & (vertices <= game.ub) & (~game.integer | (vertices == 1))
            is_of_one_kind = game.integer.all() or not game.integer.any()
            return vertices if linear and is_playable.all() and is_of_one_kind else None
    return None


def cost_tables(game: Game, vertices: Array | None) -> list[Table]:
    """Of a game from tables, or of a bimatrix game with these vertices. Those of the second kind are copies."""
    if isinstance(game.costs, TableCosts):
        return game.costs.tables
    assert vertices is not None
    M, d, tables = game.quadratic.M.dense(), game.quadratic.d, []
    for k, (own, rival) in enumerate((game.slices, game.slices[::-1])):
        costs = M[own, rival] * vertices[rival]
        costs += d[own, None]
        costs *= vertices[own, None]
        tables.append(Table(k, (1 - k,), costs))
    return tables


def strategy_sets(game: Game) -> list[Array] | None:
    """Each player's strategies as columns, if the game is finite and small enough."""
    if game.n > MOST_VARIABLES or len(game.markets) or not (game.integer | (game.lb == game.ub)).all():
        return None
    A, lower, upper = dense(game.constraints.A), game.constraints.lower, game.constraints.upper
    sets = []
    for k, own in enumerate(game.slices):
        rows = game.constraints_of(k)[game.constraints_of(k) < len(A)]
        hull = Boxes.from_bounds(game.lb, game.ub, game.integer).within(A[rows], lower[rows], upper[rows])
        Y = Boxes(hull.low[own], hull.high[own], game.integer[own]).lattice(MOST_STRATEGIES)
        if Y is None:
            return None
        private = rows[~(game.is_shared | game.depends_on_rivals)[rows]]
        values, room = A[private, own] @ Y, STRATEGY_SET_TOL * np.abs(A[private, own]) @ np.abs(Y)
        meets = (values >= lower[private, None] - room) & (values <= upper[private, None] + room)
        sets.append(Y[:, meets.all(axis=0)])
    return sets if 0 < prod(Y.shape[1] for Y in sets) <= MOST_PROFILES else None
