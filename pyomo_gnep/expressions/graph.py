"""The compiled form of nonlinear functions: a graph of elementary operations, stored and evaluated as arrays.

Each *node* is a weighted sum, a product, a quotient, a power or an elementary function of its *operands*, which are
inputs or other nodes. Equal subexpressions are one node, however many terms share them. The nodes are sorted into
*levels*, so that each depends on lower levels only. A model that is built by rules has few levels and few kinds of node
in each, so one array operation evaluates or differentiates all the terms of a pattern.

An *edge* joins a node to one of its operands. chain_rule.py multiplies the partial derivatives along the edges.
"""

from collections.abc import Iterable
from functools import cached_property
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from pyomo_gnep.algebra.matrices import Array, concatenated_ranges

from .elementary import ELEMENTARY_FUNCTIONS, EXPONENTIAL_FUNCTIONS

# The kinds of node. In a "power", the exponent is the node's number. In a "pow", it is the second operand.
KINDS = ("sum", "mul", "div", "pow", "power", *ELEMENTARY_FUNCTIONS)
SUM, PRODUCT, QUOTIENT, VARIABLE_POWER, CONSTANT_POWER = range(5)
KIND_OF = {name: kind for kind, name in enumerate(KINDS)}

# A node is its kind, its number, its operands and their weights. The number of a sum is its constant, and only a sum
# has weights other than 1. An operand is the index of an earlier node, or ~i (that is, −1 − i) for input i.
GraphEntry = tuple[int, float, tuple[int, ...], tuple[float, ...]]
_UNIT_WEIGHTS = ((), (1.0,), (1.0, 1.0))


class GraphBuilder:
    """Collects nodes one at a time, each only once."""

    def __init__(self) -> None:
        self.nodes: list[GraphEntry] = []
        self._indices: dict[GraphEntry, int] = {}

    def add(self, entry: GraphEntry) -> int:
        """Return the index of this node, which is added unless it is there already."""
        index = self._indices.setdefault(entry, len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(entry)
        return index

    def operation(self, kind: int, operands: tuple[int, ...], exponent: float = 0.0) -> int:
        return self.add((kind, exponent, operands, _UNIT_WEIGHTS[len(operands)]))

    def compile(self, outputs: list[GraphEntry], input_count: int) -> "Graph":
        """Return the graph of these sums, without the nodes that they do not need."""
        entries = self.nodes + outputs
        kinds, numbers, operands, weights = zip(*entries) if entries else ((), (), (), ())
        children = np.fromiter(chain.from_iterable(operands), int)
        unsorted = Graph(
            input_count,
            np.r_[np.full(input_count, -1), np.array(kinds, int)],
            np.r_[np.zeros(input_count), numbers],
            np.r_[np.zeros(input_count + 1, int), np.cumsum(np.fromiter(map(len, operands), int))],
            np.where(children < 0, ~children, children + input_count),
            np.fromiter(chain.from_iterable(weights), float),
            np.array([input_count, input_count + len(self.nodes), input_count + len(entries)]),
        )
        return unsorted.selected(np.arange(len(outputs)))


class Partials(NamedTuple):
    """For each edge from u to its operand a: ∂u/∂a, ∂²u/∂a², and ∂²u/∂a∂b, where b is the other operand of u."""

    first: Array
    second: Array
    mixed: Array


class _Step(NamedTuple):
    """The nodes of one kind in one level, with their edges."""

    kind: int
    nodes: slice
    edges: slice


class Graph:
    """A vector of functions. The first nodes are the inputs, and the last level holds one sum for each output.

    Attributes:
        kinds, numbers: Each node's kind, which is −1 for an input, and its constant or exponent.
        starts: The edges of node j are `starts[j]:starts[j + 1]`.
        children, weights: Each edge's operand, and its weight in a sum.
        level_starts: The first node of each level above the inputs, and then the number of nodes.
    """

    def __init__(
        self,
        input_count: int,
        kinds: Array,
        numbers: Array,
        starts: Array,
        children: Array,
        weights: Array,
        level_starts: Array,
    ) -> None:
        self.input_count, self.kinds, self.numbers = input_count, kinds, numbers
        self.starts, self.children, self.weights, self.level_starts = starts, children, weights, level_starts
        self.size = len(kinds)
        self.outputs = slice(int(level_starts[-2]), self.size)

    def edges_of(self, nodes: Array) -> tuple[Array, Array]:
        """Return the edges of these nodes, in order, and how many each node has."""
        counts = self.starts[nodes + 1] - self.starts[nodes]
        return concatenated_ranges(self.starts[nodes], counts), counts

    def selected(self, outputs: Array) -> "Graph":
        """Return the graph of these outputs, which may repeat. A node's level is set by its longest path from them."""
        roots = self.outputs.start + outputs
        depth, frontier, level_count = np.zeros(self.size, int), roots, 0
        while len(frontier):
            children = self.children[self.edges_of(frontier)[0]]
            frontier = np.unique(children[children >= self.input_count])
            level_count += 1
            depth[frontier] = level_count
        inner = np.flatnonzero(depth)
        inner = inner[np.argsort(self.kinds[inner] - len(KINDS) * depth[inner], kind="stable")]
        order = np.r_[np.arange(self.input_count), inner, roots]
        position = np.zeros(self.size, int)
        position[order] = np.arange(len(order))
        edges, counts = self.edges_of(order)
        level_sizes = np.r_[np.bincount(depth[inner])[:0:-1], len(roots)]
        return Graph(
            self.input_count,
            self.kinds[order],
            self.numbers[order],
            np.r_[0, np.cumsum(counts)],
            position[self.children[edges]],
            self.weights[edges],
            self.input_count + np.r_[0, np.cumsum(level_sizes)],
        )

    def with_inputs_moved(self, position: Array) -> "Graph":
        """Return the same functions, with input i at `position[i]`."""
        children = np.r_[position, np.arange(self.input_count, self.size)][self.children]
        return Graph(self.input_count, self.kinds, self.numbers, self.starts, children, self.weights, self.level_starts)

    @cached_property
    def parents(self) -> Array:
        """The node to which each edge belongs."""
        return np.repeat(np.arange(self.size), np.diff(self.starts))

    @cached_property
    def as_lists(self) -> tuple[list[int], list[float], list[int], list[int], list[float]]:
        """The kinds, numbers, starts, children and weights as lists, which are faster to read one entry at a time."""
        kinds, starts, children = (array.tolist() for array in (self.kinds, self.starts, self.children))
        return kinds, self.numbers.tolist(), starts, children, self.weights.tolist()

    @cached_property
    def levels(self) -> Array:
        """The level of each node, which is zero for the inputs."""
        return np.repeat(np.arange(len(self.level_starts)), np.diff(self.level_starts, prepend=0))

    @cached_property
    def _steps(self) -> list[_Step]:
        changes = np.flatnonzero(np.diff(self.kinds[self.input_count :])) + 1 + self.input_count
        ends, starts = np.union1d(changes, self.level_starts).tolist(), self.starts
        return [_Step(int(self.kinds[a]), slice(a, b), slice(starts[a], starts[b])) for a, b in pairwise(ends)]

    @cached_property
    def exponents(self) -> Array:
        """The nodes that are arguments of exp, sinh or cosh."""
        return self.children[np.isin(self.kinds[self.parents], [KIND_OF[name] for name in EXPONENTIAL_FUNCTIONS])]

    def values(self, inputs: Array) -> Array:
        """Return the value of every node. An undefined one is not finite."""
        values = np.empty(self.size)
        values[: self.input_count] = inputs
        for kind, nodes, edges in self._steps:
            operands, numbers = values[self.children[edges]], self.numbers[nodes]
            if kind == SUM:
                rows = self.parents[edges] - nodes.start
                values[nodes] = numbers + np.bincount(rows, self.weights[edges] * operands, len(numbers))
            elif kind == CONSTANT_POWER:
                values[nodes] = operands**numbers
            elif kind < CONSTANT_POWER:
                values[nodes] = _BINARY_OPERATIONS[kind](operands[::2], operands[1::2])
            else:
                values[nodes] = ELEMENTARY_FUNCTIONS[KINDS[kind]].value(operands)
        return values

    def partials(self, values: Array, wants_second: bool) -> Partials:
        """Return each node's derivatives in its operands, given all values. The second ones are zero unless wanted."""
        first, (second, mixed) = self.weights.copy(), np.zeros((2, len(self.weights)))
        for kind, nodes, edges in self._steps:
            if kind == SUM:
                continue
            a, u = values[self.children[edges]], values[nodes]
            if kind == CONSTANT_POWER:
                exponent = self.numbers[nodes]
                first[edges] = exponent * a ** (exponent - 1)
                if wants_second:
                    second[edges] = exponent * (exponent - 1) * a ** (exponent - 2)
            elif kind < CONSTANT_POWER:
                for target, pair in zip((first, second, mixed), _binary_partials(kind, a[::2], a[1::2], u)):
                    target[edges][::2], target[edges][1::2] = pair
                    if not wants_second:
                        break
            else:
                function = ELEMENTARY_FUNCTIONS[KINDS[kind]]
                first[edges] = function.first(a)
                if wants_second:
                    second[edges] = function.second(a, u, first[edges])
        return Partials(first, second, mixed)

    @cached_property
    def second_order_pattern(self) -> tuple[Array, Array]:
        """A mask of the edges whose `second` may be nonzero, and each edge's other operand, or −1 if it has none."""
        kinds, edges = self.kinds[self.parents], np.arange(len(self.children))
        is_first = edges == self.starts[self.parents]
        is_binary = (kinds > SUM) & (kinds < CONSTANT_POWER)
        other = self.children[np.where(is_binary, edges + np.where(is_first, 1, -1), edges)]
        return (kinds > QUOTIENT) | ((kinds == QUOTIENT) & ~is_first), np.where(is_binary, other, -1)


_BINARY_OPERATIONS = {PRODUCT: np.multiply, QUOTIENT: np.divide, VARIABLE_POWER: np.power}


def _binary_partials(kind: int, a: Array, b: Array, u: Array) -> Iterable[tuple[Array | float, Array | float]]:
    """Yield the first, the second and the mixed derivatives of u = a·b, a/b or a^b. Each is a pair, in a and in b."""
    if kind == PRODUCT:
        yield from ((b, a), (0.0, 0.0), (1.0, 1.0))
    elif kind == QUOTIENT:
        inverse = 1 / b
        yield inverse, -u * inverse
        square = inverse**2
        yield from ((0.0, 2 * u * square), (-square, -square))
    else:
        # The limit of a^b·log(a) at a = 0 is zero for b > 0.
        logarithm, reduced = np.log(np.where((a == 0) & (b > 0), 1.0, a)), a ** (b - 1)
        yield b * reduced, u * logarithm
        yield b * (b - 1) * a ** (b - 2), u * logarithm**2
        mixed = reduced * (1 + b * logarithm)
        yield mixed, mixed
