"""Translates a model's expressions into CasADi, which gives their exact derivatives.

The input is a `Form`: linear and quadratic coefficients, plus the Pyomo nodes of the other nonlinear terms. The output
is an expression in the vector z of the model's variables followed by its *aggregates*, which are long linear sums that
are kept as single variables. A *column* is an index into z, and each CasADi symbol is named by its column.
"""

from collections.abc import Collection, Iterable
from functools import lru_cache, partial, reduce

from pyomo.core.expr import numeric_expr as nodes

from pyomo_gnep.algebra.lazy_casadi import Numeric, Symbolic, ca
from pyomo_gnep.algebra.matrices import Matrix, entries
from pyomo_gnep.errors import ModelError

from .forms import Form, FormReader, Hinge, Node

Term = tuple[Symbolic, Collection[int]]  # An expression, and the indices of the entries of z that it depends on.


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
    """Gives each of a reader's columns a symbol, and writes that reader's forms as expressions in those symbols."""

    def __init__(self, reader: FormReader) -> None:
        self._reader = reader
        self._symbols: list[Symbolic] = []
        # These caches are keyed by a Pyomo node's id. Each entry keeps its node alive, so that the id is not reused.
        self._nodes: dict[int, tuple[Node, Symbolic, set[int]]] = {}
        self._operands: dict[int, tuple[Node, Symbolic, set[int]]] = {}

    def symbol(self, index: int) -> Symbolic:
        while len(self._symbols) <= index:
            self._symbols.append(ca.SX.sym(str(len(self._symbols))))
        return self._symbols[index]

    def lifted(self) -> Symbolic:
        """Return z, the symbols of all variables and aggregates. Call this last: translating may add aggregates."""
        return column([self.symbol(index) for index in range(self._reader.size + len(self._reader.aggregates))])

    def terms(self, form: Form) -> list[Term]:
        """Return the form's nonzero terms, other than its constant."""
        terms: list[Term] = [(times(value, self.symbol(i)), (i,)) for i, value in form.linear.items() if value]
        for (i, j), value in form.quadratic.items():
            if value:
                terms.append((times(value, ca.SX.binary(ca.OP_MUL, self.symbol(i), self.symbol(j))), (i, j)))
        for weight, node in form.nonlinear:
            if weight:
                _, expression, columns = self._nonlinear_term(node)
                terms.append((times(weight, expression), columns))
        return terms

    def expression(self, form: Form, dependencies: set[int] | None = None) -> Symbolic:
        """Return the form as one expression, and add the columns that it depends on to `dependencies`."""
        if not form.is_finite:
            raise ModelError("it has a NaN or infinite coefficient. Replace that with a finite number")
        terms = self.terms(form)
        if dependencies is not None:
            dependencies.update(*(columns for _, columns in terms))
        if len(terms) == 1 and not form.constant:
            return terms[0][0]
        return total((term for term, _ in terms), form.constant)

    def _operand(self, node: Node, dependencies: set[int]) -> Symbolic:
        """Translate an operand of a nonlinear term, only once however many terms share it, as they may a price."""
        if id(node) not in self._operands:
            columns: set[int] = set()
            self._operands[id(node)] = node, self.expression(self._reader.read(node), columns), columns
        _, expression, columns = self._operands[id(node)]
        dependencies |= columns
        return expression

    def _nonlinear_term(self, node: Node) -> tuple[Node, Symbolic, set[int]]:
        """Translate a nonlinear Pyomo node. Return the node, its expression and the columns that it depends on."""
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
