"""Translates a compiled graph into CasADi, for the solvers' programs and for games that are small.

The result is an expression in the vector z of the model's variables followed by its *aggregates*, which are long linear
sums that are kept as single variables. A *column* is an index into z, and each CasADi symbol is named by its column.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial, reduce

import numpy as np

from pyomo_gnep.algebra.lazy_casadi import Numeric, Symbolic, ca
from pyomo_gnep.algebra.matrices import Array, Matrix, entries

from .graph import CONSTANT_POWER, KINDS, PRODUCT, QUOTIENT, SUM, VARIABLE_POWER, Graph


def casadi_matrix(matrix: Matrix) -> Numeric:
    """Convert a NumPy or SciPy matrix into a sparse CasADi matrix."""
    rows, columns, values = entries(matrix)
    return ca.DM.triplet(rows.tolist(), columns.tolist(), ca.DM(values), *matrix.shape)


def column(expressions: list[Symbolic]) -> Symbolic:
    """Stack the expressions into a dense column vector, which may be empty."""
    return ca.densify(ca.SX(ca.vcat(expressions))) if expressions else ca.SX(0, 1)


def total(terms: Iterable[Symbolic], constant: float = 0.0) -> Symbolic:
    """Return the constant plus the sum of the terms."""
    return reduce(partial(ca.SX.binary, ca.OP_ADD), terms, _constant(constant))


@lru_cache(maxsize=256)
def _constant(value: float) -> Symbolic:
    """Return a number as an expression. It is cached: models repeat their coefficients, and each costs an operation."""
    return ca.SX(value)


def times(weight: float, term: Symbolic) -> Symbolic:
    """Return weight·term. `SX.binary` is ten times as fast as CasADi's operators, which try every type of operand."""
    return term if weight == 1 else ca.SX.binary(ca.OP_MUL, _constant(weight), term)


def additive_terms(expression: Symbolic) -> list[Symbolic]:
    """Split a scalar expression into terms that sum to it, distributing constant factors over inner sums."""
    terms, pending = [], [(1.0, expression)]
    while pending:
        weight, node = pending.pop()
        code = node.op()
        operands = [node.dep(index) for index in range(node.n_dep())]
        if code in (ca.OP_ADD, ca.OP_SUB):
            pending += [(weight if code == ca.OP_ADD else -weight, operands[1]), (weight, operands[0])]
        elif code in (ca.OP_NEG, ca.OP_TWICE):
            pending.append((weight * (2.0 if code == ca.OP_TWICE else -1.0), operands[0]))
        elif code == ca.OP_MUL and (operands[0].is_constant() or operands[1].is_constant()):
            factor, other = operands if operands[0].is_constant() else operands[::-1]
            pending.append((weight * float(factor), other))
        else:
            terms.append(times(weight, node))
    return terms


def columns_in(expression: Symbolic) -> list[int]:
    """Return the columns of z that an expression depends on, which are read from the names of its symbols."""
    return [int(symbol.name()) for symbol in ca.symvar(expression)]


def symbols(count: int) -> list[Symbolic]:
    """Return symbols for the first `count` columns of z."""
    return [ca.SX.sym(str(index)) for index in range(count)]


class Translator:
    """Writes the nodes of a graph as CasADi expressions, each once. `given` returns the expression of an input.

    `known` holds the nodes that have been written, and the caller may put in expressions of its own. It may also mark
    the edges of sums in `is_skipped`, and give a sum one term in `added` that stands for those.
    """

    def __init__(self, graph: Graph, given: Callable[[int], Symbolic]) -> None:
        self._graph, self._given = graph, given
        self.known: dict[int, Symbolic] = {}
        self.added: dict[int, Symbolic] = {}
        self.is_skipped = np.zeros(len(graph.children), bool)

    def outputs(self) -> Symbolic:
        return column([self.expression(node) for node in range(self._graph.outputs.start, self._graph.size)])

    def terms(self, output: int, is_wanted: Array) -> list[Symbolic]:
        """Return the terms of an output whose edges are marked, with their weights."""
        _, _, starts, children, weights = self._graph.as_lists
        node = self._graph.outputs.start + output
        edges = starts[node] + is_wanted[starts[node] : starts[node + 1]].nonzero()[0]
        return [times(weights[edge], self.expression(children[edge])) for edge in edges.tolist()]

    def expression(self, root: int) -> Symbolic:
        _, _, starts, children, _ = self._graph.as_lists
        known, pending = self.known, [root]
        while pending:
            node = pending[-1]
            if node not in known:
                edges: Sequence[int] = range(starts[node], starts[node + 1])
                if node in self.added:
                    edges = [edge for edge in edges if not self.is_skipped[edge]]
                operands = [children[edge] for edge in edges]
                if missing := [operand for operand in operands if operand not in known]:
                    pending += missing
                    continue
                known[node] = self._operation(node, edges, [known[operand] for operand in operands])
            pending.pop()
        return known[root]

    def _operation(self, node: int, edges: Sequence[int], operands: list[Symbolic]) -> Symbolic:
        kinds, numbers, _, _, weights = self._graph.as_lists
        kind = kinds[node]
        if node < self._graph.input_count:
            return self._given(node)
        if kind == SUM:
            terms = [times(weights[edge], operand) for edge, operand in zip(edges, operands)]
            return total(terms + ([self.added[node]] if node in self.added else []), numbers[node])
        if kind == CONSTANT_POWER:
            return _power(operands[0], _constant(numbers[node]))
        if kind < CONSTANT_POWER:
            return {PRODUCT: _product, QUOTIENT: _quotient, VARIABLE_POWER: _power}[kind](*operands)
        name = KINDS[kind]
        if name == "hinge":
            return ca.fmax(operands[0], 0)
        if name == "log10":
            return ca.log10(operands[0])
        return ca.SX.unary(ca.OP_FABS if name == "abs" else getattr(ca, f"OP_{name.upper()}"), operands[0])


# CasADi simplifies as it builds: √x·√x and (x/y)·y become x, and x/x becomes 1. That would give a value to points at
# which the user's expression has none. Where it could happen, the next three functions scale the operands by powers of
# two and undo that in the result. This is exact, and it hides the pattern from CasADi.


def _product(left: Symbolic, right: Symbolic) -> Symbolic:
    value = ca.SX.binary(ca.OP_MUL, left, right)
    is_safe = value.op() == ca.OP_MUL or not _has_restricted_domain(left, right)
    return value if is_safe else (4 * left) * (4 * right) / 16


def _quotient(dividend: Symbolic, divisor: Symbolic) -> Symbolic:
    value = ca.SX.binary(ca.OP_DIV, dividend, divisor)
    is_safe = value.op() in (ca.OP_DIV, ca.OP_INV) and _is_same_node(value.dep(value.n_dep() - 1), divisor)
    return value if is_safe else (4 * dividend) / (16 * divisor) * 4


def _power(base: Symbolic, exponent: Symbolic) -> Symbolic:
    if _has_restricted_domain(base) and exponent.is_constant() and float(exponent).is_integer():
        return (4 * base) ** exponent / 4**exponent
    return ca.SX.binary(ca.OP_POW, base, exponent)


def _is_same_node(first: Symbolic, second: Symbolic) -> bool:
    return bool(first.element_hash() == second.element_hash())


def _has_restricted_domain(*operands: Symbolic) -> bool:
    """Test whether any operand is a square root or a quotient, whose domain a simplification could widen."""
    return any(operand.op() in (ca.OP_SQRT, ca.OP_DIV, ca.OP_INV) for operand in operands)
