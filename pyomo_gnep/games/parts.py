"""The independent parts of a game: sets of variables that no row and no term links to the others."""

import numpy as np

from pyomo_gnep.algebra.matrices import ALWAYS_DENSE_VARIABLES, Array, connected_components, dense

from .constraints import SHARED, Constraints
from .costs import Costs
from .game import Game, Labels, Units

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


def part_of(game: Game, columns: Array, x: Array) -> tuple[Game, Array]:
    """The game in these variables, with the others as in x; and which players take part in it."""
    players, sizes = np.unique(game.owner[columns], return_counts=True)
    mentioned, by = game.constraints.sparsity
    rows, linear = np.unique(mentioned[np.isin(by, columns)]), game.constraints.A.shape[0]
    as_dense = game.is_dense or len(columns) <= ALWAYS_DENSE_VARIABLES
    A, owner = game.constraints.A[rows[rows < linear]][:, columns], game.constraints.owner[rows]
    is_someones = np.isin(owner, players)
    curved = game.constraints.nonlinear if (rows >= linear).any() else None
    kept = Constraints(
        dense(A) if as_dense else A,
        game.constraints.lower[rows],
        game.constraints.upper[rows],
        # A row of a player who has no variable here binds nobody, though it must hold.
        np.where(is_someones, np.searchsorted(players, owner), np.where(owner == SHARED, SHARED, len(players))),
        curved and curved.selected(rows[rows >= linear] - linear, columns),
        np.broadcast_to(game.constraints.fixed_term_size, len(game.constraints))[rows],
    )
    labels, units = game.labels, game.units
    part = Game(
        sizes.tolist(),
        game.costs.restricted(columns, x, as_dense),
        game.lb[columns],
        game.ub[columns],
        game.integer[columns],
        kept,
        Labels(
            [labels.players[k] for k in players],
            [labels.variables[i] for i in columns],
            [labels.constraints[r] for r in rows],
            labels.signs[players],
            np.arange(len(columns)),
        ),
        game.start[columns],
        Units(units.variables[columns], units.costs[players], units.constraints[rows]),
    )
    return part, players
