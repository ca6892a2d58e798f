"""Functions as sums of terms, with the terms of one pattern gathered so that they can be evaluated together.

A model that is built by rules has few patterns, however many players, periods or scenarios it has.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Matrix, assemble

from .forms import flatten

MOST_NUMBERS = 60  # in one term; a larger one is left out, since a shared part is repeated in each term that uses it

Pattern = tuple[Any, ...]  # an operation's name and its operands' patterns; see `Terms._of_operation`


class Node:
    """A value on a tape, which only records how it was made."""

    __array_ufunc__ = None
    __slots__ = ("_sum", "name", "operands")

    def __init__(self, name: str, *operands: Any) -> None:
        """An "input" has its index, and a "sum" its constant and then weights and nodes in turn."""
        self.name, self.operands = name, operands
        self._sum: Sum | None = None

    def __add__(self, other: "Node | float") -> "Node":
        return Node("sum", 0.0, 1.0, self, 1.0, other) if isinstance(other, Node) else Node("sum", other, 1.0, self)

    def __mul__(self, other: "Node | float") -> "Node":
        return Node("mul", self, other) if isinstance(other, Node) else Node("sum", 0.0, other, self)

    def __truediv__(self, other: "Node | float") -> "Node":
        return Node("div", self, other) if isinstance(other, Node) else self * (1 / other)

    def __pow__(self, exponent: "Node | float") -> "Node":
        return Node("pow", self, exponent)

    def apply(self, name: str) -> "Node":
        return Node(name, self)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Node":
        return self * -1.0

    def __sub__(self, other: "Node | float") -> "Node":
        return self + -other

    def __rsub__(self, other: float) -> "Node":
        return -self + other

    def __rtruediv__(self, other: float) -> "Node":
        return Node("div", Node("sum", other), self)

    def __rpow__(self, base: float) -> "Node":
        return Node("pow", Node("sum", base), self)

    def expanded(self) -> "Sum":
        if self._sum is None:
            constant, waiting = 0.0, [(1.0, self)]
            linear: dict[int, float] = {}
            curved: list[tuple[float, Node]] = []
            while waiting:
                weight, node = waiting.pop()
                parts = node.operands
                if node.name == "input":
                    linear[parts[0]] = linear.get(parts[0], 0.0) + weight
                elif node.name == "sum":
                    constant += weight * parts[0]
                    waiting += [(weight * parts[j], parts[j + 1]) for j in range(1, len(parts), 2)]
                elif weight:
                    curved.append((weight, node))
            self._sum = Sum(constant, linear, curved)
        return self._sum


class Sum(NamedTuple):
    constant: float
    linear: dict[int, float]
    nonlinear: list[tuple[float, Node]]


@dataclass(frozen=True, eq=False)
class Family:
    """Terms of one pattern, a row for each. The pattern takes its leaves and its numbers from left to right."""

    pattern: Pattern
    outputs: Array  # the function that each belongs to
    weights: Array
    leaves: Array  # positions among the affine functions
    numbers: Array  # weights in sums, and exponents that are not whole


_Piece = tuple[Hashable, tuple[int, ...], tuple[float, ...]]  # a pattern, its leaves and its numbers


class Terms:
    """The nonlinear terms of some functions of z. Each leaf of a term is a row of `affine @ z + constants`."""

    def __init__(self, functions: list["Node | float"], size: int) -> None:
        self._leaves: list[Sum] = []
        self._pieces: dict[Node, _Piece | None] = {}
        self._operands: dict[Node, _Piece | None] = {}
        self.is_left_out = np.zeros(len(functions), bool)  # whether a function has a term that is in no family
        members = defaultdict(list)
        for output, function in enumerate(functions):
            for weight, node in function.expanded().nonlinear if isinstance(function, Node) else ():
                if (piece := self._of_operation(node, depth=0)) is None:
                    self.is_left_out[output] = True
                    break
                members[piece[0]].append((output, weight, *piece[1:]))
        self.families = [Family(pattern, *map(np.array, zip(*rows))) for pattern, rows in members.items()]  # type: ignore[arg-type]
        shape = len(self._leaves), size
        self.affine: Matrix = assemble(*flatten([leaf.linear for leaf in self._leaves]), shape, as_dense=False)
        self.constants = np.array([leaf.constant for leaf in self._leaves])

    def _of_operation(self, node: Node, depth: int) -> _Piece | None:
        """A power's pattern ends with its exponent if that is whole, and with None if it is any other number."""
        if node in self._pieces or depth > MOST_NUMBERS:
            return self._pieces.get(node)
        pattern: Pattern = (node.name,)
        leaves: tuple[int, ...] = ()
        numbers: tuple[float, ...] = ()
        for operand in node.operands:
            if not isinstance(operand, Node):
                is_whole = float(operand).is_integer()
                pattern, numbers = (*pattern, operand if is_whole else None), numbers + (operand,) * (not is_whole)
            elif (piece := self._of_operand(operand, depth)) is None:
                self._pieces[node] = None
                return None
            else:
                pattern, leaves, numbers = (*pattern, piece[0]), leaves + piece[1], numbers + piece[2]
        self._pieces[node] = (pattern, leaves, numbers) if len(leaves) + len(numbers) <= MOST_NUMBERS else None
        return self._pieces[node]

    def _of_operand(self, node: Node, depth: int) -> _Piece | None:
        """Its pattern says whether it has a leaf, and goes on with the patterns of its weighted operations."""
        if node in self._operands:
            return self._operands[node]
        self._operands[node], whole = None, node.expanded()
        has_leaf = bool(whole.constant or whole.linear or not whole.nonlinear)
        pattern: Pattern = (has_leaf,)
        leaves: tuple[int, ...] = (len(self._leaves),) * has_leaf
        numbers: tuple[float, ...] = ()
        self._leaves += [whole] * has_leaf
        for weight, operation in whole.nonlinear:
            if len(numbers) > MOST_NUMBERS or (piece := self._of_operation(operation, depth + 1)) is None:
                return None
            pattern, leaves, numbers = (*pattern, piece[0]), leaves + piece[1], (*numbers, weight, *piece[2])
        self._operands[node] = pattern, leaves, numbers
        return self._operands[node]
