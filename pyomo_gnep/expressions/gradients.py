"""Differentiates many players' functions at once, each in that player's own variables, by reverse accumulation.

A node of the graph, such as a price, can appear in the functions of many players. So it has one *adjoint* for each
player whose variables it depends on: the derivative of that player's function in the node. For player k and node c,

    adjoint(k, c)  =  Σ_u adjoint(k, u) · ∂u/∂c,

where u runs over the nodes that have c as an operand. The adjoints of the inputs z = (x, Wx) give the pseudo-gradient,
F_i = adjoint(k, x_i) + Σ_a W_ai · adjoint(k, z_a) for the owner k of x_i. The adjoints are themselves nodes of a
graph, whose edges hold first and second derivatives, so chain_rule.py gives the Jacobian of F.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.matrices import Array, Jacobian, Matrix, assemble, concatenated_ranges, entries, stack

from .chain_rule import ChainRule
from .graph import Graph, Partials

# These stand in place of a player, for a node that depends on several players' variables, and on none.
SEVERAL_OWNERS, NO_OWNER = -2, -1


class _Level(NamedTuple):
    """The terms adjoint(k, u) · ∂u/∂c that add up to the adjoints of one level."""

    adjoints: slice
    targets: Array  # The index of adjoint(k, c).
    sources: Array  # The index of adjoint(k, u).
    edges: Array


def sole_owners(graph: Graph, aggregates: Matrix, owner: Array) -> Array:
    """Return, for each node, the only player on whose variables it depends, or SEVERAL_OWNERS or NO_OWNER."""
    n = len(owner)
    owners = np.r_[owner, np.full(graph.size - n, NO_OWNER)]

    def combine(nodes: Array, operand_owners: Array) -> None:
        """Give each node one of its operands' owners, and then mark those for which that is not the only one."""
        has_owner = operand_owners != NO_OWNER
        nodes, operand_owners = nodes[has_owner], operand_owners[has_owner]
        owners[nodes] = operand_owners
        owners[nodes[owners[nodes] != operand_owners]] = SEVERAL_OWNERS

    rows, columns, _ = entries(aggregates)
    combine(n + rows, owner[columns])
    ends = graph.starts[graph.level_starts].tolist()
    for edges in map(slice, ends[:-1], ends[1:]):
        combine(graph.parents[edges], owners[graph.children[edges]])
    return owners


class PlayerGradients:
    """The pseudo-gradient of weighted outputs: output `outputs[j]` is part of the function of player `players[j]`.

    `owner` gives each variable's player. With `equations`, the last entries of F are instead these outputs themselves.
    """

    def __init__(
        self, graph: Graph, aggregates: Matrix, owner: Array, players: Array, outputs: Array, equations: Array
    ) -> None:
        self._graph, self._aggregates, self._equations = graph, aggregates, graph.outputs.start + equations
        self._player_count = int(owner.max(initial=players.max(initial=0))) + 1
        self._seed_count = len(players)
        self._last = np.zeros(0), np.zeros(0), np.zeros(0)
        self.owners = sole_owners(graph, aggregates, owner)
        self.has_variables = self.owners != NO_OWNER
        keys, levels = self._reached_adjoints(self.owners, players, outputs)
        self._nodes = keys // self._player_count

        # The adjoints of the inputs come last, in the order of their keys.
        first_input = levels[-1].adjoints.start
        inputs, variables, weights = entries(stack([sparse.eye_array(len(owner), format="csr"), aggregates]))
        wanted = inputs * self._player_count + owner[variables]
        adjoints = first_input + np.searchsorted(keys[first_input:], wanted)
        is_found = np.r_[keys, -1][adjoints] == wanted
        self._to_variables = assemble(
            variables[is_found], adjoints[is_found], weights[is_found], (len(owner), len(keys)), as_dense=False
        )

        # An adjoint is dropped if it leads to none of its player's variables.
        is_needed = np.zeros(len(keys), bool)
        is_needed[adjoints[is_found]] = True
        self._levels: list[_Level] = []
        for level in reversed(levels):
            is_kept = is_needed[level.targets]
            is_needed[level.sources[is_kept]] = True
            self._levels.append(_Level(level.adjoints, *(part[is_kept] for part in level[1:])))
        self._levels.reverse()
        self._needed_keys = keys[is_needed]
        self._targets, self._sources, self._edges = (
            np.concatenate([level[j] for level in self._levels]) for j in (1, 2, 3)
        )

    def _reached_adjoints(self, owners: Array, players: Array, outputs: Array) -> tuple[Array, list[_Level]]:
        """Walk down from the outputs. Return each adjoint's key, node · player_count + player, and the levels.

        The edges are sorted by their operands' owners. A player then follows only those to its own nodes and to nodes
        of several owners, and so does not visit every term of a sum over all players.
        """
        graph, player_count = self._graph, self._player_count
        width = player_count - SEVERAL_OWNERS
        edge_keys = graph.parents * width + owners[graph.children] - SEVERAL_OWNERS
        by_owner = np.argsort(edge_keys, kind="stable")
        edge_keys = edge_keys[by_owner]

        keys = [(graph.outputs.start + outputs) * player_count + players]
        levels, count, pending = [], len(players), np.zeros((3, 0), int)
        for level_start in [*graph.level_starts[-3::-1].tolist(), 0]:
            nodes, players = np.divmod(keys[-1], player_count)
            wanted = np.r_[nodes * width, nodes * width + players - SEVERAL_OWNERS]
            first: Array = np.asarray(np.searchsorted(edge_keys, wanted))
            counts = np.searchsorted(edge_keys, wanted, side="right") - first
            edges = by_owner[concatenated_ranges(first, counts)]
            sources = np.repeat(np.tile(np.arange(len(nodes)), 2), counts)
            reached = [graph.children[edges] * player_count + players[sources], count - len(nodes) + sources, edges]
            pending = np.hstack([pending, reached])

            is_in_level = pending[0] >= level_start * player_count
            (child_keys, sources, edges), pending = pending[:, is_in_level], pending[:, ~is_in_level]
            level_keys, targets = np.unique(child_keys, return_inverse=True)
            levels.append(_Level(slice(count, count + len(level_keys)), count + targets, sources, edges))
            keys.append(level_keys)
            count += len(level_keys)
        return np.concatenate(keys), levels

    @cached_property
    def is_own_edge(self) -> Array:
        """A mask of the edges whose operands depend on the variables of a player whose function contains them."""
        return np.bincount(self._edges, minlength=len(self._graph.children)) > 0

    def nodes_of(self, player: int) -> Array:
        """Return the nodes of a player's function that depend on its variables."""
        players, nodes = self._nodes_by_player
        return nodes[slice(*np.searchsorted(players, [player, player + 1]))]

    @cached_property
    def _nodes_by_player(self) -> tuple[Array, Array]:
        nodes, players = np.divmod(self._needed_keys, self._player_count)
        order = np.argsort(players, kind="stable")
        return players[order], nodes[order]

    def _adjoints(self, values: Array, weights: Array, first: Array | None = None) -> Array:
        """Return all adjoints. The last result is kept, since the Jacobian is wanted where the gradient was."""
        last_values, last_weights, adjoints = self._last
        if last_values is values and np.array_equal(last_weights, weights):
            return adjoints
        first = self._graph.partials(values, wants_second=False).first if first is None else first
        adjoints = np.empty(len(self._nodes))
        adjoints[: self._seed_count] = weights
        for span, targets, sources, edges in self._levels:
            terms = adjoints.take(sources)
            terms *= first.take(edges)
            adjoints[span] = np.bincount(targets, terms, span.stop)[span]
        self._last = values, weights, adjoints
        return adjoints

    def gradient(self, values: Array, weights: Array) -> Array:
        """Return F, given the values of all nodes and the weight of each part of the players' functions."""
        F = np.zeros(self._to_variables.shape[0])
        if self._seed_count:
            F = self._to_variables @ self._adjoints(values, weights)
        F[len(F) - len(self._equations) :] = values[self._equations]
        return F

    def jacobian(self, values: Array, weights: Array, as_dense: bool) -> Jacobian:
        """Return the Jacobian of F in x."""
        partials: Partials = self._graph.partials(values, wants_second=bool(self._seed_count))
        chain_rule, second, mixed = self._plan
        adjoints = self._adjoints(values, weights, partials.first)
        by_edge = [
            partials.first,
            partials.first.take(self._edges),
            adjoints.take(second[0]) * partials.second.take(second[1]),
            adjoints.take(mixed[0]) * partials.mixed.take(mixed[1]),
            self._to_variables.data,
        ]
        return chain_rule.jacobian(np.concatenate(by_edge), as_dense)

    @cached_property
    def _plan(self) -> tuple[ChainRule, Array, Array]:
        """The chain rule on the nodes, the adjoints and F, and the terms with second and with mixed derivatives.

        Those are given as two rows, of the adjoints (k, u) and of the edges from u to c.

        The term adjoint(k, u) · ∂u/∂c has an edge to adjoint(k, u), one to c, and one to the other operand of u.
        """
        graph, edges, n = self._graph, self._edges, self._to_variables.shape[0]
        is_curved, other = graph.second_order_pattern
        has_second, has_mixed = np.flatnonzero(is_curved[edges]), np.flatnonzero(other[edges] >= 0)
        targets, first_entry = graph.size + self._targets, graph.size + len(self._nodes)
        variables, adjoints, _ = entries(self._to_variables)
        parents = [graph.parents, targets, targets[has_second], targets[has_mixed], first_entry + variables]
        children = [
            graph.children,
            graph.size + self._sources,
            graph.children[edges[has_second]],
            other[edges[has_mixed]],
            graph.size + adjoints,
        ]
        top = 2 * len(graph.level_starts)
        levels = np.r_[graph.levels, top - graph.levels[self._nodes], np.full(n, top + 1)]
        roots = np.r_[first_entry + np.arange(n - len(self._equations)), self._equations]
        chain_rule = ChainRule(np.concatenate(parents), np.concatenate(children), levels, roots, self._aggregates)
        terms = np.array([self._sources, edges])
        return chain_rule, terms[:, has_second].copy("C"), terms[:, has_mixed].copy("C")
