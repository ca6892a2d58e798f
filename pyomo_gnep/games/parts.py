"""Splits a game into independent parts: sets of variables that no constraint and no term of a cost links to the others.

The parts are the connected components of a graph on the variables, with an auxiliary node for each constraint. One
player may have variables in several parts. The equilibria of the game are the combinations of those of its parts.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, connected_components

from .costs import Costs
from .game import Game

# Each part gets a search of its own, so any further components are shared out among this many parts.
MAX_INDEPENDENT_PARTS = 1000


def independent_parts(game: Game, upper_objective: Costs | None = None) -> list[Array]:
    """Return the indices of each part's variables, or an empty list if the game does not split.

    The terms of `upper_objective`, by which equilibria are ranked, link variables too. A game with market prices or
    with a leader's decisions is never split.
    """
    if len(game.markets) or game.has_leader:
        return []
    tails, heads = game.costs.sparsity_edges()
    constraints, variables = game.constraints.sparsity
    node_count = max(game.n, tails.max(initial=0) + 1, heads.max(initial=0) + 1)
    if upper_objective is not None:
        edges = np.array(upper_objective.sparsity_edges())
        edges[edges >= game.n] += node_count  # Its auxiliary nodes must differ from those of the costs.
        tails, heads = np.r_[tails, edges[0]], np.r_[heads, edges[1]]
        node_count = max(node_count, edges.max(initial=0) + 1)
    tails, heads = np.r_[tails, node_count + constraints], np.r_[heads, variables]
    component = connected_components(node_count + len(game.constraints), tails, heads)[: game.n]
    part = np.unique(component, return_inverse=True)[1] % MAX_INDEPENDENT_PARTS
    return [np.flatnonzero(part == index) for index in range(part.max() + 1)] if part.any() else []


def part_of(game: Game, columns: Array, x: Array) -> Game:
    """Return the game in the variables of one independent part, with the others as in x."""
    constraints, variables = game.constraints.sparsity
    return game.restrict(np.unique(constraints[np.isin(variables, columns)]), columns=columns, x=x)
