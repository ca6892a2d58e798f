"""Recognises two kinds of game for which the search has methods of its own.

In a bimatrix game, each of two players minimises a cost that is linear in its own variables, over a simplex. In a
small finite game, every variable is integer or fixed, and the strategy profiles are few enough to be listed.
"""

from math import prod

import numpy as np

from pyomo_gnep.algebra.matrices import MAX_DENSE_VARIABLES, Array, dense
from pyomo_gnep.expressions.boxes import Boxes
from pyomo_gnep.thresholds import STRATEGY_SET_TOL

from .game import Game
from .table_costs import Table, TableCosts

# With more variables, even binary ones, the strategy profiles are far too many to list.
MAX_FINITE_GAME_VARIABLES = 40
# One player's box may hold this many integer points. They are all in memory before its constraints rule any out.
MAX_LISTED_STRATEGIES = 200_000
# This limit on the number of strategy profiles bounds the time that a scan of them all takes.
MAX_LISTED_PROFILES = 50_000_000


def simplex_vertices(game: Game) -> Array | None:
    """Return the value of each variable at its vertex of the simplex, or None if this is not a bimatrix game.

    Each player's feasible set must be {x_k >= 0 : a'x_k = b}, whose vertices have one nonzero entry, b / a_i. So the
    result is all ones if the variables are probabilities.
    """
    constraints = game.constraints
    if game.optimising_players != 2 or game.players != 2 or game.has_leader or len(constraints) != 2:
        return None
    if not game.is_linear_quadratic or game.lb.any():
        return None
    A = dense(constraints.A)
    if (constraints.lower != constraints.upper).any() or not min(game.sizes):
        return None
    if not (game.is_dense or game.n <= MAX_DENSE_VARIABLES):
        return None
    # Each equality must hold exactly one player's variables, but the two may come in either order.
    owns = game.owner == [[0], [1]]
    for constraint_of_player in ([0, 1], [1, 0]):
        if ((A[constraint_of_player] != 0) == owns).all():
            vertices = constraints.upper[constraint_of_player][game.owner] / A.sum(axis=0)
            is_bilinear = not any(dense(game.quadratic.M.block(own)).any() for own in game.slices)
            is_feasible = (vertices > 0) & (vertices <= game.ub) & (~game.integer | (vertices == 1))
            has_one_variable_type = game.integer.all() or not game.integer.any()
            return vertices if is_bilinear and is_feasible.all() and has_one_variable_type else None
    return None


def cost_tables(game: Game, vertices: Array | None) -> list[Table]:
    """Return the tables of the players' costs at the pure strategy profiles.

    A game with `TableCosts` gives its own tables, which are not copied. For a bimatrix game with these `vertices`,
    new ones are built: a player's cost at its vertex i and its rival's vertex j is v_i·(M_ij·v_j + d_i).
    """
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
    """Return a matrix for each player, whose columns are its strategies, if the game is finite and small enough.

    Every strategy satisfies the linear constraints in that player's variables alone. The caller must test the other
    constraints. None is also returned if some player has no strategy.
    """
    if game.n > MAX_FINITE_GAME_VARIABLES or len(game.markets) or not (game.integer | (game.lb == game.ub)).all():
        return None
    A, lower, upper = dense(game.constraints.A), game.constraints.lower, game.constraints.upper
    sets = []
    for k, own in enumerate(game.slices):
        # The linear constraints that apply to the player first tighten its box, whose integer points are then listed.
        linear = game.constraints_of(k)[game.constraints_of(k) < len(A)]
        box = Boxes.from_bounds(game.lb, game.ub, game.integer).feasible_parts(A[linear], lower[linear], upper[linear])
        points = Boxes(box.low[own], box.high[own], game.integer[own]).lattice(MAX_LISTED_STRATEGIES)
        if points is None:
            return None
        private = linear[~(game.is_shared | game.depends_on_rivals)[linear]]
        values = A[private, own] @ points
        tolerance = STRATEGY_SET_TOL * np.abs(A[private, own]) @ np.abs(points)
        is_satisfied = (values >= lower[private, None] - tolerance) & (values <= upper[private, None] + tolerance)
        sets.append(points[:, is_satisfied.all(axis=0)])
    return sets if 0 < prod(points.shape[1] for points in sets) <= MAX_LISTED_PROFILES else None
