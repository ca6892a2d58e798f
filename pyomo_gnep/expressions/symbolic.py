"""Turns forms into CasADi expressions, for exact derivatives."""

from collections.abc import Collection, Iterable
from functools import lru_cache, partial, reduce

from pyomo.core.expr import numeric_expr as nodes

from pyomo_gnep.algebra.lazy_casadi import Numeric, Symbolic, ca
from pyomo_gnep.algebra.matrices import Matrix, entries
from pyomo_gnep.errors import ModelError

from .forms import Form, FormReader, Hinge, Node

Term = tuple[Symbolic, Collection[int]]  # with the columns that it depends on


def casadi_matrix(matrix: Matrix) -> Numeric:
    rows, columns, values = entries(matrix)
    return ca.DM.triplet(rows.tolist(), columns.tolist(), ca.DM(values), *matrix.shape)


def column(expressions: list[Symbolic]) -> Symbolic:
    """A dense column of expressions, which may be empty."""
    return ca.densify(ca.SX(ca.vcat(expressions))) if expressions else ca.SX(0, 1)


def total(terms: Iterable[Symbolic], constant: float = 0.0) -> Symbolic:
    return reduce(partial(ca.SX.binary, ca.OP_ADD), terms, _constant(constant))


@lru_cache(maxsize=256)
def _constant(value: float) -> Symbolic:
    """A rule repeats its coefficients, and making one costs as much as an operation."""
    return ca.SX(value)


def times(weight: float, term: Symbolic) -> Symbolic:
    """CasADi's operators take ten times as long as `binary`, since they try every type of operand."""
    return term if weight == 1 else ca.SX.binary(ca.OP_MUL, _constant(weight), term)


def additive_terms(expression: Symbolic) -> list[Symbolic]:
    """The terms of a sum, through any constant factors."""
    terms, waiting = [], [(1.0, expression)]
    while waiting:
        weight, node = waiting.pop()
        code = node.op()
        operands = [node.dep(index) for index in range(node.n_dep())]
        if code in (ca.OP_ADD, ca.OP_SUB):
            waiting += [(weight if code == ca.OP_ADD else -weight, operands[1]), (weight, operands[0])]
        elif code in (ca.OP_NEG, ca.OP_TWICE):
            waiting.append((weight * (2.0 if code == ca.OP_TWICE else -1.0), operands[0]))
        elif code == ca.OP_MUL and (operands[0].is_constant() or operands[1].is_constant()):
            factor, other = operands if operands[0].is_constant() else operands[::-1]
            waiting.append((weight * float(factor), other))
        else:
            terms.append(times(weight, node))
    return terms


def columns_in(expression: Symbolic) -> list[int]:
    """The columns that an expression depends on; each symbol is named by its column."""
    return [int(symbol.name()) for symbol in ca.symvar(expression)]


def symbols(count: int) -> list[Symbolic]:
    return [ca.SX.sym(str(index)) for index in range(count)]


class Translator:
    """Gives each column of a reader a symbol, and writes forms in them."""

    def __init__(self, reader: FormReader) -> None:
        self._reader = reader
        self._symbols: list[Symbolic] = []
        self._nodes: dict[int, tuple[Node, Symbolic, set[int]]] = {}
        self._operands: dict[int, tuple[Node, Symbolic, set[int]]] = {}

    def symbol(self, index: int) -> Symbolic:
        while len(self._symbols) <= index:
            self._symbols.append(ca.SX.sym(str(len(self._symbols))))
        return self._symbols[index]

    def lifted(self) -> Symbolic:
        """The symbols of all variables and aggregates. Translating may add aggregates, so ask for this last."""
        return column([self.symbol(index) for index in range(self._reader.size + len(self._reader.aggregates))])

    def terms(self, form: Form) -> list[Term]:
        """Each term but the constant."""
        terms: list[Term] = [(times(value, self.symbol(i)), (i,)) for i, value in form.linear.items() if value]
        for (i, j), value in form.quadratic.items():
            if value:
                terms.append((times(value, ca.SX.binary(ca.OP_MUL, self.symbol(i), self.symbol(j))), (i, j)))
        for weight, node in form.nonlinear:
            if weight:
                _, expression, columns = self._curved(node)
                terms.append((times(weight, expression), columns))
        return terms

    def expression(self, form: Form, mentioned: set[int] | None = None) -> Symbolic:
        """The columns that it depends on are added to `mentioned`."""
        if not form.is_finite:
            raise ModelError("it has a NaN or infinite coefficient. Replace that with a finite number")
        terms = self.terms(form)
        if mentioned is not None:
            mentioned.update(*(columns for _, columns in terms))
        return terms[0][0] if len(terms) == 1 and not form.constant else total((t for t, _ in terms), form.constant)

    def _operand(self, node: Node, mentioned: set[int]) -> Symbolic:
        """One that many terms share, such as a price, is written once."""
        if id(node) not in self._operands:
            columns: set[int] = set()
            self._operands[id(node)] = node, self.expression(self._reader.read(node), columns), columns
        _, expression, columns = self._operands[id(node)]
        mentioned |= columns
        return expression

    def _curved(self, node: Node) -> tuple[Node, Symbolic, set[int]]:
        if id(node) not in self._nodes:
            columns: set[int] = set()
            operands = [self._operand(argument, columns) for argument in node.args]
            if isinstance(node, nodes.ProductExpression):
                value = _product(*operands)
            elif isinstance(node, nodes.DivisionExpression):
                value = _quotient(*operands)
            elif isinstance(node, nodes.PowExpression):
                value = _power(*operands)
            elif isinstance(node, Hinge):
                value = ca.fmax(node.sign * operands[0], 0)
            elif node.getname() == "log10":
                value = ca.log10(operands[0])
            else:
                name = "fabs" if node.getname() == "abs" else node.getname()
                value = ca.SX.unary(getattr(ca, f"OP_{name.upper()}"), operands[0])
            self._nodes[id(node)] = node, value, columns
        return self._nodes[id(node)]


# CasADi simplifies as it builds: √x·√x and (x/y)·y become x, and x/x becomes 1. That would widen the domain, so where
# it could happen an operand is scaled by a power of two, which is exact and hides the pattern.


def _product(left: Symbolic, right: Symbolic) -> Symbolic:
    value = ca.SX.binary(ca.OP_MUL, left, right)
    is_kept = value.op() == ca.OP_MUL or not _is_partial(left, right)
    return value if is_kept else (4 * left) * (4 * right) / 16


def _quotient(dividend: Symbolic, divisor: Symbolic) -> Symbolic:
    value = ca.SX.binary(ca.OP_DIV, dividend, divisor)
    is_kept = value.op() in (ca.OP_DIV, ca.OP_INV) and _is_same(value.dep(value.n_dep() - 1), divisor)
    return value if is_kept else (4 * dividend) / (16 * divisor) * 4


def _power(base: Symbolic, exponent: Symbolic) -> Symbolic:
    if _is_partial(base) and exponent.is_constant() and float(exponent).is_integer():
        return (4 * base) ** exponent / 4**exponent
    return ca.SX.binary(ca.OP_POW, base, exponent)


def _is_same(first: Symbolic, second: Symbolic) -> bool:
    return bool(first.element_hash() == second.element_hash())


def _is_partial(*operands: Symbolic) -> bool:
    return any(operand.op() in (ca.OP_SQRT, ca.OP_DIV, ca.OP_INV) for operand in operands)
