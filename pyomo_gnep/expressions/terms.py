"""Groups the nonlinear terms of a compiled graph by their structure, so that each group is bounded as one array.

A model that is built by rules has few structures, however many players, periods or scenarios it has. This form of an
expression serves the proofs for separable Lagrangians, which bound all the terms of a group at once with jets.py.

A term is a nonlinear *operation*. Each *operand* of it is an affine function, called a *leaf*, plus a weighted sum of
further operations. The term's *pattern* is its structure without the data, written as nested tuples:

    operation = (name, operand, ...)         for example ("log", operand) or ("mul", operand, operand)
    operand   = (has_leaf, operation, ...)

A constant exponent takes the place of a second operand: as itself if it is an integer, and otherwise as None. The data
are the leaves and the *numbers*, which are the weights and the fractional exponents. Thus log(1 + x) and log(2y − z)
both have the pattern ("log", (True,)), and differ only in their one leaf. The terms of one pattern form a *family*.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.matrices import Array, Matrix, assemble, stack

from .functions import Functions
from .graph import CONSTANT_POWER, KINDS, SUM, Graph

# A term with more leaves and numbers than this, or nested more deeply, joins no family. A subexpression is repeated in
# every term that uses it, so the size of the terms could otherwise grow exponentially.
MAX_TERM_SIZE = 60

Pattern = tuple[Any, ...]  # The structure of an operation or of an operand, as the module's docstring defines it.


@dataclass(frozen=True, eq=False)
class Family:
    """The terms that share one pattern. Each array has a row for each term, with its data from left to right."""

    pattern: Pattern
    outputs: Array  # The index of the function that each term belongs to.
    weights: Array  # The coefficient of each term in that function.
    leaves: Array  # The indices of each term's leaves, among the rows of `affine`.
    numbers: Array  # The weights and fractional exponents within each term.


class _Group(NamedTuple):
    """Some of the nodes that are being split into structure and data: those that have this pattern so far."""

    members: Array
    pattern: Pattern
    leaves: Array
    numbers: Array

    def extended(self, other: "_Group") -> "_Group":
        """Return the members that `other` selects, with its pattern and its data after their own."""
        rows = other.members
        leaves, numbers = np.hstack([self.leaves[rows], other.leaves]), np.hstack([self.numbers[rows], other.numbers])
        return _Group(self.members[rows], (*self.pattern, other.pattern), leaves, numbers)

    @property
    def size(self) -> int:
        return int(self.leaves.shape[1] + self.numbers.shape[1])


def _group(members: Array, pattern: Any, leaves: Array | None = None, numbers: Array | None = None) -> _Group:
    """Return a group with at most one leaf and one number for each member."""
    none = np.zeros((len(members), 0), int)
    return _Group(members, pattern, *(none if data is None else data[:, None] for data in (leaves, numbers)))


@dataclass(frozen=True, eq=False)
class TermFamilies:
    """The nonlinear terms of several functions of x, grouped into `families`.

    Leaf j is row j of `affine @ (lift @ x) + constants`. The affine parts of the functions themselves are not kept.
    """

    families: list[Family]
    affine: Matrix
    lift: Matrix
    constants: Array
    is_left_out: Array  # This marks the functions with a term that is too large.

    @classmethod
    def of(cls, functions: Functions, weights: Array | None = None, is_wanted: Array | None = None) -> "TermFamilies":
        """Group the terms whose edges are marked in `is_wanted`, with each function multiplied by its weight."""
        grouping = _Grouping(functions.graph)
        families, is_left_out = grouping.families(weights, is_wanted)
        constants = grouping.constants + grouping.affine @ np.r_[np.zeros(len(functions.unit)), functions.shifts]
        return cls(families, grouping.affine, functions.lift, constants, is_left_out)

    def followed_by(self, other: "TermFamilies") -> "TermFamilies":
        """Return the terms of these functions and then of the others."""
        count, leaf_count = len(self.is_left_out), len(self.constants)
        moved = [replace(f, outputs=f.outputs + count, leaves=f.leaves + leaf_count) for f in other.families]
        return TermFamilies(
            self.families + moved,
            sparse.csr_array(sparse.block_diag([self.affine, other.affine])),
            stack([self.lift, other.lift]),
            np.r_[self.constants, other.constants],
            np.r_[self.is_left_out, other.is_left_out],
        )


class _Grouping:
    """Splits a graph's terms into structure and data. Leaf j is the affine part of node j."""

    def __init__(self, graph: Graph) -> None:
        self._graph, inputs = graph, np.arange(graph.input_count)
        self._is_linear = is_linear = (graph.children < graph.input_count) & (graph.kinds[graph.parents] == SUM)
        rows, columns = np.r_[inputs, graph.parents[is_linear]], np.r_[inputs, graph.children[is_linear]]
        values, shape = np.r_[np.ones(len(inputs)), graph.weights[is_linear]], (graph.size, graph.input_count)
        self.affine: Matrix = assemble(rows, columns, values, shape, as_dense=False)
        self.constants = np.where(graph.kinds == SUM, graph.numbers, 0.0)
        self._linear_counts = np.bincount(graph.parents[is_linear], minlength=graph.size)

    def families(self, weights: Array | None, is_wanted: Array | None) -> tuple[list[Family], Array]:
        """Return the families, and a mask of the outputs that have a term which is too large to join one."""
        graph = self._graph
        edges = np.arange(graph.starts[graph.outputs.start], len(graph.children))
        edges = edges[~self._is_linear[edges] & (True if is_wanted is None else is_wanted[edges])]
        outputs, is_grouped = graph.parents[edges] - graph.outputs.start, np.zeros(len(edges), bool)
        coefficients = graph.weights[edges] * (1.0 if weights is None else weights[outputs])
        families = []
        for members, pattern, leaves, numbers in self._operations(graph.children[edges], MAX_TERM_SIZE):
            families.append(Family(pattern, outputs[members], coefficients[members], leaves, numbers))
            is_grouped[members] = True
        return families, np.bincount(outputs[~is_grouped], minlength=graph.size - graph.outputs.start) > 0

    def _operations(self, nodes: Array, max_size: int) -> Iterator[_Group]:
        """Split nodes that are no inputs by their patterns. Those with more data than `max_size` are left out."""
        graph = self._graph
        kinds, exponents = graph.kinds[nodes], graph.numbers[nodes]
        # An integer exponent belongs to the pattern, and any other is marked there by a fraction.
        exponents = np.where(kinds != CONSTANT_POWER, 0.0, np.where(exponents % 1 == 0, exponents, 0.5))
        for (kind, exponent), members in _partition(kinds, exponents) if max_size > 0 else ():
            chosen, name = nodes[members], "pow" if kind == CONSTANT_POWER else KINDS[int(kind)]
            first = graph.starts[chosen]
            operands = [chosen] if kind == SUM else [graph.children[first]]
            operands += [graph.children[first + 1]] if SUM < kind < CONSTANT_POWER else []
            groups = [_group(np.arange(len(chosen)), (name,))]
            for operand in operands:
                groups = [
                    group.extended(part)
                    for group in groups
                    for part in self._operands(operand[group.members], max_size - group.size)
                ]
            for group in groups:
                if kind == CONSTANT_POWER:
                    rows, fractions = np.arange(len(group.members)), graph.numbers[chosen[group.members]]
                    group = group.extended(
                        _group(rows, None, None, fractions) if exponent % 1 else _group(rows, exponent)
                    )
                yield group._replace(members=members[group.members])

    def _operands(self, nodes: Array, max_size: int) -> Iterator[_Group]:
        """Split any nodes by their patterns as operands. In a sum, the edges to the inputs come first."""
        graph = self._graph
        is_operation = graph.kinds[nodes] > SUM
        linear_counts = self._linear_counts[nodes]
        term_counts = np.where(is_operation, 1, graph.starts[nodes + 1] - graph.starts[nodes] - linear_counts)
        has_leaf = (linear_counts > 0) | (self.constants[nodes] != 0) | (term_counts == 0)
        for (count, leaf_count), members in _partition(term_counts, has_leaf):
            if 2 * count + leaf_count > max_size:
                continue
            chosen = nodes[members]
            groups = [_group(np.arange(len(chosen)), (bool(leaf_count),), chosen if leaf_count else None)]
            for j in range(int(count)):
                edges = graph.starts[chosen] + linear_counts[members] + j
                terms = np.where(is_operation[members], chosen, graph.children[edges])
                weights = np.where(is_operation[members], 1.0, graph.weights[edges])
                groups = [
                    group._replace(numbers=np.c_[group.numbers, weights[group.members]]).extended(part)
                    for group in groups
                    for part in self._operations(terms[group.members], max_size - group.size - 1)
                ]
            yield from (group._replace(members=members[group.members]) for group in groups)


def _partition(first: Array, second: Array) -> Iterator[tuple[tuple[float, float], Array]]:
    """Yield each pair of values that occurs in two arrays, with the positions at which it does."""
    remaining = np.arange(len(first))
    while len(remaining):
        pair = first[remaining[0]].item(), second[remaining[0]].item()
        is_match = (first[remaining] == pair[0]) & (second[remaining] == pair[1])
        yield pair, remaining[is_match]
        remaining = remaining[~is_match]
