"""Turns forms into CasADi expressions, for exact derivatives."""

from pyomo.core.expr import numeric_expr as nodes

from pyomo_gnep.algebra.matrices import Matrix, entries
from pyomo_gnep.errors import ModelError

from .forms import Form, FormReader, Hinge, Node
from .late_casadi import Numeric, Symbolic, ca


def casadi_matrix(matrix: Matrix) -> Numeric:
    rows, columns, values = entries(matrix)
    return ca.DM.triplet(rows.tolist(), columns.tolist(), ca.DM(values), *matrix.shape)


def column(expressions: list[Symbolic]) -> Symbolic:
    """A dense column of expressions, which may be empty."""
    return ca.densify(ca.SX(ca.vertcat(*expressions))) if expressions else ca.SX(0, 1)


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
        self._nodes: dict[int, tuple[Node, Symbolic]] = {}

    def symbol(self, index: int) -> Symbolic:
        while len(self._symbols) <= index:
            self._symbols.append(ca.SX.sym(str(len(self._symbols))))
        return self._symbols[index]

    def lifted(self) -> Symbolic:
        """The symbols of all variables and aggregates. Translating may add aggregates, so ask for this last."""
        return column([self.symbol(index) for index in range(self._reader.size + len(self._reader.aggregates))])

    def terms(self, form: Form) -> list[Symbolic]:
        """Each term but the constant."""
        return [
            *(value * self.symbol(i) for i, value in form.linear.items() if value),
            *(value * (self.symbol(i) * self.symbol(j)) for (i, j), value in form.quadratic.items() if value),
            *(weight * self._curved(node) for weight, node in form.curved if weight),
        ]

    def expression(self, form: Form) -> Symbolic:
        if not form.is_finite:
            raise ModelError("it has a NaN or infinite coefficient. Replace that with a finite number")
        return sum(self.terms(form), ca.SX(form.constant))

    def _curved(self, node: Node) -> Symbolic:
        if id(node) not in self._nodes:
            operands = [self.expression(self._reader.read(argument)) for argument in node.args]
            if isinstance(node, nodes.ProductExpression):
                value = _product(*operands)
            elif isinstance(node, nodes.DivisionExpression):
                value = _quotient(*operands)
            elif isinstance(node, nodes.PowExpression):
                value = _power(*operands)
            elif isinstance(node, Hinge):
                value = ca.fmax(node.sign * operands[0], 0)
            else:
                value = getattr(ca, "fabs" if node.getname() == "abs" else node.getname())(operands[0])
            self._nodes[id(node)] = node, value
        return self._nodes[id(node)][1]


# CasADi simplifies as it builds: √x·√x and (x/y)·y become x, and x/x becomes 1. That would widen the domain, so where
# it could happen an operand is scaled by a power of two, which is exact and hides the pattern.


def _product(left: Symbolic, right: Symbolic) -> Symbolic:
    value = left * right
    is_kept = value.op() == ca.OP_MUL or not _is_partial(left, right)
    return value if is_kept else (4 * left) * (4 * right) / 16


def _quotient(dividend: Symbolic, divisor: Symbolic) -> Symbolic:
    value = dividend / divisor
    is_kept = value.op() in (ca.OP_DIV, ca.OP_INV) and ca.is_equal(value.dep(value.n_dep() - 1), divisor)
    return value if is_kept else (4 * dividend) / (16 * divisor) * 4


def _power(base: Symbolic, exponent: Symbolic) -> Symbolic:
    is_whole = exponent.is_constant() and float(exponent).is_integer()
    return (4 * base) ** exponent / 4**exponent if is_whole and _is_partial(base) else base**exponent


def _is_partial(*operands: Symbolic) -> bool:
    return any(operand.op() in (ca.OP_SQRT, ca.OP_DIV, ca.OP_INV) for operand in operands)
