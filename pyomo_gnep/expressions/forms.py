"""The form in which an expression is read: linear and quadratic coefficients, and weights on nonlinear nodes.

A linear-quadratic game's matrices are assembled directly from forms. The nonlinear nodes belong to the graph of
graph.py, into which any other game is compiled.

A long linear sum that is reused, such as a market's total, is an *aggregate*, which counts as one extra variable. The
vector z holds the variables followed by the aggregates, and a *column* is an index into z.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import TypeAlias, TypeVar

import numpy as np
from pyomo.core.expr.numvalue import NumericValue

from pyomo_gnep.algebra.matrices import Array

Node: TypeAlias = NumericValue  # A node of a Pyomo expression. A leaf may also be a plain number.
Key = TypeVar("Key")

# An expression that is too deep for Python's stack is walked in pieces of this depth.
MAX_PIECE_DEPTH = 40


class Form:
    """The function constant + Σ linear[i]·z_i + Σ quadratic[i, j]·z_i·z_j + Σ nonlinear[k]·(node k)."""

    __slots__ = ("constant", "product_constant", "fixed_term_size", "linear", "quadratic", "nonlinear")

    def __init__(self) -> None:
        self.constant = 0.0
        # This part of the constant arises from multiplying out, as the 9 in (x − 3)² does, and was not written as one.
        self.product_constant = 0.0
        # This is the total size of the terms in the constant that come from fixed continuous variables. Their values
        # may carry another solver's error, for which a constraint's feasibility tolerance allows.
        self.fixed_term_size = 0.0
        self.linear: dict[int, float] = {}
        self.quadratic: dict[tuple[int, int], float] = {}
        self.nonlinear: dict[int, float] = {}

    @property
    def is_affine(self) -> bool:
        return not self.quadratic and not self.nonlinear

    @property
    def is_constant(self) -> bool:
        return not (self.linear or self.nonlinear or self.quadratic)

    @property
    def is_finite(self) -> bool:
        sums = sum(self.linear.values()) + sum(self.quadratic.values()) + sum(self.nonlinear.values())
        return math.isfinite(self.constant + sums)

    def columns(self) -> set[int]:
        """Return the columns that occur in the linear and quadratic terms."""
        return set(self.linear).union(*self.quadratic)

    def add(self, other: "Form", weight: float) -> None:
        """Add weight·other to this form, in place."""
        self.constant += weight * other.constant
        self.product_constant += weight * other.product_constant
        self.fixed_term_size += abs(weight) * other.fixed_term_size
        linear, quadratic, nonlinear = self.linear, self.quadratic, self.nonlinear
        for column, value in other.linear.items():
            linear[column] = linear.get(column, 0.0) + weight * value
        for pair, value in other.quadratic.items():
            quadratic[pair] = quadratic.get(pair, 0.0) + weight * value
        for node, value in other.nonlinear.items():
            nonlinear[node] = nonlinear.get(node, 0.0) + weight * value

    def add_node(self, node: int, weight: float) -> None:
        self.nonlinear[node] = self.nonlinear.get(node, 0.0) + weight

    def drop_zeros(self) -> int:
        """Remove the terms that are zero, and return their number."""
        count = len(self.linear) + len(self.quadratic) + len(self.nonlinear)
        self.linear = {column: value for column, value in self.linear.items() if value}
        self.quadratic = {pair: value for pair, value in self.quadratic.items() if value}
        self.nonlinear = {node: value for node, value in self.nonlinear.items() if value}
        return count - len(self.linear) - len(self.quadratic) - len(self.nonlinear)

    def add_constant(self, value: float, *operands: "Form") -> None:
        """Add the value of a function of constant operands. It counts as a fixed term if any operand contains one."""
        self.constant += value
        self.fixed_term_size += abs(value) if any(operand.fixed_term_size for operand in operands) else 0.0

    def add_product(self, left: "Form", right: "Form", weight: float) -> None:
        """Add weight·left·right to this form, where both factors are affine."""
        if right.constant:
            self.add(left, weight * right.constant)
            self.product_constant += weight * left.constant * right.constant
        linear, quadratic = self.linear, self.quadratic
        for j, b in right.linear.items():
            b *= weight
            if left.constant:
                linear[j] = linear.get(j, 0.0) + left.constant * b
            for i, a in left.linear.items():
                quadratic[i, j] = quadratic.get((i, j), 0.0) + a * b


def flatten(dictionaries: list[dict[Key, float]]) -> tuple[Array, list[Key], Array]:
    """Return the dictionaries as the entries of a sparse matrix: each item's dictionary index, key and value."""
    positions = np.repeat(np.arange(len(dictionaries)), np.array([len(terms) for terms in dictionaries], int))
    values = np.fromiter(chain.from_iterable(terms.values() for terms in dictionaries), float)
    return positions, list(chain.from_iterable(dictionaries)), values


def nodes_in(expressions: Iterable[Node]) -> Iterator[Node]:
    """Yield every node of the expressions once, however often it is used, and skip the plain numbers."""
    seen: set[int] = set()
    pending = list(expressions)
    kept = list(pending)  # This keeps every node alive, so that no id is reused.
    while pending:
        node = pending.pop()
        if id(node) not in seen and hasattr(node, "is_expression_type"):
            seen.add(id(node))
            kept.append(node)
            pending += node.args if node.is_expression_type() else ()
            yield node


def pieces_of(expression: Node) -> list[Node]:
    """Return subexpressions, innermost first, that cut an expression into pieces of at most MAX_PIECE_DEPTH levels.

    A state that is carried through many periods is nested deeply. A recursive walk that has cached its result for each
    of these in turn needs only a short stack for the next.
    """
    depths: dict[int, int] = {}
    pieces, kept, pending = [], [], [(expression, False)]
    while pending:
        node, has_depths_below = pending.pop()
        if has_depths_below:
            depth = 1 + max((depths.get(id(argument), 0) for argument in node.args), default=0)
            is_cut = depth >= MAX_PIECE_DEPTH and node.is_numeric_type()
            depths[id(node)] = 0 if is_cut else depth
            pieces += [node] if is_cut else []
        elif id(node) not in depths and hasattr(node, "is_expression_type") and node.is_expression_type():
            depths[id(node)] = 0
            kept.append(node)  # This keeps the node alive, so that its id is not reused.
            pending += [(node, True), *((argument, False) for argument in node.args)]
    return pieces
