"""Expression graphs whose nonlinear terms are grouped by structure, so that each group is evaluated as one array.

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

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Matrix, assemble

from .forms import flatten

# A term with more leaves and numbers than this, or nested more deeply, joins no family. A subexpression is repeated in
# every term that uses it, so the size of the terms could otherwise grow exponentially.
MAX_TERM_SIZE = 60

Pattern = tuple[Any, ...]  # The structure of an operation or of an operand, as the module's docstring defines it.


class GraphNode:
    """A node of an expression graph. Arithmetic on nodes computes nothing, and only records the operation.

    An "input" has the index of a variable as its operand. A "sum" has a constant, followed by weights and nodes in
    turn. The other names are "mul", "div", "pow" and those of the elementary functions.
    """

    __array_ufunc__ = None  # This makes NumPy operands defer to the reflected operators of this class.
    __slots__ = ("_sum", "name", "operands")

    def __init__(self, name: str, *operands: Any) -> None:
        self.name, self.operands = name, operands
        self._sum: Sum | None = None

    def __add__(self, other: "GraphNode | float") -> "GraphNode":
        return (
            GraphNode("sum", 0.0, 1.0, self, 1.0, other)
            if isinstance(other, GraphNode)
            else GraphNode("sum", other, 1.0, self)
        )

    def __mul__(self, other: "GraphNode | float") -> "GraphNode":
        return GraphNode("mul", self, other) if isinstance(other, GraphNode) else GraphNode("sum", 0.0, other, self)

    def __truediv__(self, other: "GraphNode | float") -> "GraphNode":
        return GraphNode("div", self, other) if isinstance(other, GraphNode) else self * (1 / other)

    def __pow__(self, exponent: "GraphNode | float") -> "GraphNode":
        return GraphNode("pow", self, exponent)

    def apply(self, name: str) -> "GraphNode":
        return GraphNode(name, self)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "GraphNode":
        return self * -1.0

    def __sub__(self, other: "GraphNode | float") -> "GraphNode":
        return self + -other

    def __rsub__(self, other: float) -> "GraphNode":
        return -self + other

    def __rtruediv__(self, other: float) -> "GraphNode":
        return GraphNode("div", GraphNode("sum", other), self)

    def __rpow__(self, base: float) -> "GraphNode":
        return GraphNode("pow", GraphNode("sum", base), self)

    def expanded(self) -> "Sum":
        """Return this node as one flat sum, with nested sums and constant factors multiplied out."""
        if self._sum is None:
            constant, pending = 0.0, [(1.0, self)]
            linear: dict[int, float] = {}
            nonlinear: list[tuple[float, GraphNode]] = []
            while pending:
                weight, node = pending.pop()
                operands = node.operands
                if node.name == "input":
                    linear[operands[0]] = linear.get(operands[0], 0.0) + weight
                elif node.name == "sum":
                    constant += weight * operands[0]
                    pending += [(weight * operands[j], operands[j + 1]) for j in range(1, len(operands), 2)]
                elif weight:
                    nonlinear.append((weight, node))
            self._sum = Sum(constant, linear, nonlinear)
        return self._sum


class Sum(NamedTuple):
    """The function constant + Σ linear[i]·z_i + Σ weight·node, whose last sum runs over the pairs in `nonlinear`."""

    constant: float
    linear: dict[int, float]
    nonlinear: list[tuple[float, GraphNode]]


@dataclass(frozen=True, eq=False)
class Family:
    """The terms that share one pattern. Each array has a row for each term, with its data from left to right."""

    pattern: Pattern
    outputs: Array  # The index of the function that each term belongs to.
    weights: Array  # The coefficient of each term in that function.
    leaves: Array  # The indices of each term's leaves, among the rows of `affine`.
    numbers: Array  # The weights and fractional exponents within each term.


class _Decomposition(NamedTuple):
    """An operation or an operand, split into its structure and its data."""

    pattern: Pattern
    leaves: tuple[int, ...]
    numbers: tuple[float, ...]


class TermFamilies:
    """The nonlinear terms of several functions of a vector z with `size` entries, grouped into `families`.

    Leaf k is row k of `affine @ z + constants`. The affine parts of the functions themselves are not kept.
    """

    def __init__(self, functions: list["GraphNode | float"], size: int) -> None:
        self._leaves: list[Sum] = []
        self._operations: dict[GraphNode, _Decomposition | None] = {}
        self._operands: dict[GraphNode, _Decomposition | None] = {}
        self.is_left_out = np.zeros(len(functions), bool)  # This marks the functions with a term that is too large.
        members = defaultdict(list)
        for output, function in enumerate(functions):
            for weight, node in function.expanded().nonlinear if isinstance(function, GraphNode) else ():
                if (part := self._decompose_operation(node, depth=0)) is None:
                    self.is_left_out[output] = True
                    break
                members[part.pattern].append((output, weight, part.leaves, part.numbers))
        self.families = [Family(pattern, *map(np.array, zip(*rows))) for pattern, rows in members.items()]
        shape = len(self._leaves), size
        self.affine: Matrix = assemble(*flatten([leaf.linear for leaf in self._leaves]), shape, as_dense=False)
        self.constants = np.array([leaf.constant for leaf in self._leaves])

    def _decompose_operation(self, node: GraphNode, depth: int) -> _Decomposition | None:
        """Split an operation into its pattern, leaves and numbers, or return None if it is too large."""
        if node in self._operations or depth > MAX_TERM_SIZE:
            return self._operations.get(node)
        pattern: Pattern = (node.name,)
        leaves: tuple[int, ...] = ()
        numbers: tuple[float, ...] = ()
        for operand in node.operands:
            if not isinstance(operand, GraphNode):
                is_integer = float(operand).is_integer()
                pattern += (operand if is_integer else None,)
                numbers += () if is_integer else (operand,)
            elif (part := self._decompose_operand(operand, depth)) is None:
                self._operations[node] = None
                return None
            else:
                pattern += (part.pattern,)
                leaves += part.leaves
                numbers += part.numbers
        is_small = len(leaves) + len(numbers) <= MAX_TERM_SIZE
        self._operations[node] = _Decomposition(pattern, leaves, numbers) if is_small else None
        return self._operations[node]

    def _decompose_operand(self, node: GraphNode, depth: int) -> _Decomposition | None:
        """Split an operand into its pattern, leaves and numbers, or return None if it is too large."""
        if node in self._operands:
            return self._operands[node]
        self._operands[node] = None  # This stays if the operand turns out to be too large.
        expansion = node.expanded()
        has_leaf = bool(expansion.constant or expansion.linear or not expansion.nonlinear)
        pattern: Pattern = (has_leaf,)
        leaves: tuple[int, ...] = ()
        numbers: tuple[float, ...] = ()
        if has_leaf:
            leaves = (len(self._leaves),)
            self._leaves.append(expansion)
        for weight, operation in expansion.nonlinear:
            if len(numbers) > MAX_TERM_SIZE or (part := self._decompose_operation(operation, depth + 1)) is None:
                return None
            pattern += (part.pattern,)
            leaves += part.leaves
            numbers += (weight, *part.numbers)
        self._operands[node] = _Decomposition(pattern, leaves, numbers)
        return self._operands[node]
