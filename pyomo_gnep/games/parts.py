"""The independent parts of a game: sets of variables that no row and no term links to the others."""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, connected_components

from .costs import Costs
from .game import Game

MOST_PARTS = 1000  # each gets a search of its own; the smallest are put together


def independent_parts(game: Game, goal: Costs | None = None) -> list[Array]:
    """The variables of each, if there are several. A game with markets or a leader is kept whole."""
    if len(game.markets) or game.has_leader:
        return []
    (first, second), (rows, columns) = game.costs.sparsity_edges(), game.constraints.sparsity
    nodes = max(game.n, first.max(initial=0) + 1, second.max(initial=0) + 1)
    if goal is not None:
        ends = np.array(goal.sparsity_edges())
        ends[ends >= game.n] += nodes  # its own further nodes
        first, second, nodes = np.r_[first, ends[0]], np.r_[second, ends[1]], max(nodes, ends.max(initial=0) + 1)
    label = connected_components(nodes + len(game.constraints), np.r_[first, nodes + rows], np.r_[second, columns])[
        : game.n
    ]
    label = np.unique(label, return_inverse=True)[1] % MOST_PARTS
    return [np.flatnonzero(label == one) for one in range(label.max() + 1)] if label.any() else []


def part_of(game: Game, columns: Array, x: Array) -> Game:
    """Return the game in the variables of one independent part, with the others as in x."""
    constraints, variables = game.constraints.sparsity
    return game.restrict(np.unique(constraints[np.isin(variables, columns)]), columns=columns, x=x)
