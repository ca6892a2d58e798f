"""Reads Pyomo expressions into coefficients.

Pyomo's own visitors expand a named Expression at each use, which turns a market total into N² terms. This reader
gives a long linear sum that is reused a column of its own, an *aggregate*, so the result is as small as the model.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import TypeAlias, TypeVar

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.compare import compare_expressions
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.relational_expr import InequalityExpression

from pyomo_gnep.algebra.matrices import Array, Matrix, assemble
from pyomo_gnep.errors import ModelError
from pyomo_gnep.thresholds import SOLVE_ERROR

Node: TypeAlias = NumericValue  # of a Pyomo expression, where a leaf may also be a plain number
Key = TypeVar("Key")

AGGREGATE_TERMS = 6  # a reused sum with this many variables becomes an aggregate; a shorter one is cheap to repeat
FUNCTIONS: dict[str, Callable[[float], float]] = {
    name: getattr(math, name)
    for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan")
    + ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
} | {"abs": abs}


@dataclass(frozen=True, eq=False)
class Hinge:
    """max(sign·argument, 0), which modellers write with abs. It stands among the Pyomo nodes of a form."""

    sign: float
    args: tuple[Node]


class Form:
    """constant + Σ linear[i]·z_i + Σ quadratic[i, j]·z_i·z_j + Σ weight·node over the `curved` Pyomo nodes."""

    __slots__ = ("constant", "product_constant", "fixed_term_size", "linear", "quadratic", "nonlinear")

    def __init__(self) -> None:
        self.constant = 0.0
        self.product_constant = (
            0.0  # the part of the constant that comes of multiplying out, and was not written as one
        )
        self.fixed_term_size = 0.0  # the size of the terms in the constant that are fixed continuous variables
        self.linear: dict[int, float] = {}
        self.quadratic: dict[tuple[int, int], float] = {}
        self.nonlinear: list[tuple[float, Node]] = []

    @property
    def is_affine(self) -> bool:
        return not self.quadratic and not self.nonlinear

    @property
    def is_constant(self) -> bool:
        return not self.linear and self.is_affine

    @property
    def is_finite(self) -> bool:
        weights = sum(weight for weight, _ in self.nonlinear)
        return math.isfinite(self.constant + sum(self.linear.values()) + sum(self.quadratic.values()) + weights)

    def columns(self) -> set[int]:
        """The columns of the linear and quadratic terms."""
        return set(self.linear).union(*self.quadratic)

    def add(self, other: "Form", weight: float) -> None:
        self.constant += weight * other.constant
        self.product_constant += weight * other.product_constant
        self.fixed_term_size += abs(weight) * other.fixed_term_size
        linear, quadratic = self.linear, self.quadratic
        for column, value in other.linear.items():
            linear[column] = linear.get(column, 0.0) + weight * value
        for pair, value in other.quadratic.items():
            quadratic[pair] = quadratic.get(pair, 0.0) + weight * value
        if other.nonlinear:
            self.nonlinear += [(weight * value, node) for value, node in other.nonlinear]

    def add_constant(self, value: float, *operands: "Form") -> None:
        """Add the value of a function of constants."""
        self.constant += value
        self.fixed_term_size += abs(value) if any(operand.fixed_term_size for operand in operands) else 0.0

    def add_product(self, left: "Form", right: "Form", weight: float) -> None:
        """Add the product of two affine forms."""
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


class FormReader:
    """Reads expressions over the components in `columns`, by id. Fixed variables and other Params are data.

    Columns from `size` on are aggregates. Negative columns are unknowns that are about to get a definition.
    """

    def __init__(self, columns: dict[int, int], unowned_error: Callable[[VarData], Exception] | None = None) -> None:
        self.columns = columns
        self.size = len(columns)
        self.aggregates: list[dict[int, float]] = []
        self.definitions: dict[int, Form] = {}
        self.parameters: set[int] = set()  # the ids of the Params and fixed variables that have columns
        self._matrix: Matrix | None = None
        self._multiplies_out = True
        self._stranger = unowned_error or (lambda variable: ModelError(f"{variable.name} is not part of the model"))
        # Each entry keeps its node alive, so that the id is not reused.
        self._reused: dict[int, tuple[Node, Form]] = {}
        self._seen_sums: dict[int, Node] = {}
        self._handlers: dict[type, Callable[[Form, Node, float], None]] = {}

    def read(self, expression: Node) -> Form:
        form = Form()
        self._add(form, expression, 1.0)
        return form

    def keep_products(self) -> None:
        """From now on, read a product of sums as it is written: multiplied out, (x − y)² loses its precision."""
        self._multiplies_out = False
        self._reused = {key: entry for key, entry in self._reused.items() if entry[1].is_affine}

    def aggregate_matrix(self) -> Matrix:
        if self._matrix is None or self._matrix.shape[0] < len(self.aggregates):
            self._matrix = assemble(*flatten(self.aggregates), (len(self.aggregates), self.size), as_dense=False)
        return self._matrix

    def expanded(self, linear: dict[int, float]) -> dict[int, float]:
        """Linear coefficients with the aggregates written out."""
        if not self.aggregates or max(linear, default=0) < self.size:
            return linear
        plain: dict[int, float] = {}
        for column, weight in linear.items():
            terms = self.aggregates[column - self.size] if column >= self.size else {column: 1.0}
            for variable, value in terms.items():
                plain[variable] = plain.get(variable, 0.0) + weight * value
        return plain

    def compressed(self, form: Form) -> Form:
        """The form, with its linear terms as one new aggregate if they are many."""
        if len(form.linear) >= AGGREGATE_TERMS and min(form.linear) >= 0:
            self.aggregates.append(self.expanded(form.linear))
            form.linear = {self.size + len(self.aggregates) - 1: 1.0}
        return form

    def _add(self, form: Form, node: Node, weight: float) -> None:
        kind = node.__class__
        if kind in native_numeric_types:
            form.constant += weight * float(node)
            return
        handler = self._handlers.get(kind)
        if handler is None:
            handler = self._handlers[kind] = self._handler_for(node)
        handler(form, node, weight)

    def _handler_for(self, node: Node) -> Callable[[Form, Node, float], None]:
        if not hasattr(node, "is_expression_type"):
            raise ModelError(f"it holds {node!r}, which is not a number. Give that Param or Expression a value")
        if not node.is_expression_type():
            return self._add_leaf
        if node.is_named_expression_type():
            return self._add_named
        for kind, handler in (
            (nodes.SumExpression, self._add_sum),
            (nodes.ProductExpression, self._add_product),
            (nodes.DivisionExpression, self._add_quotient),
            (nodes.PowExpression, self._add_power),
            (nodes.NegationExpression, lambda form, node, weight: self._add(form, node.args[0], -weight)),
        ):
            if isinstance(node, kind):
                return handler
        return self._add_function

    def _add_leaf(self, form: Form, leaf: Node, weight: float) -> None:
        column = self.columns.get(id(leaf))
        if column is not None:
            form.linear[column] = form.linear.get(column, 0.0) + weight
        elif id(leaf) in self.definitions:
            form.add(self.definitions[id(leaf)], weight)
        elif leaf.is_variable_type() and not leaf.fixed:
            raise self._stranger(leaf)
        else:
            value = leaf(exception=False)
            if value.__class__ not in native_numeric_types:
                raise ModelError(f"{leaf.name} has no numeric value. Give it one")
            if not math.isfinite(value):
                raise ModelError(f"{leaf.name} is {value}. Give it a finite value")
            form.constant += weight * float(value)
            if leaf.is_variable_type() and leaf.is_continuous():
                form.fixed_term_size += abs(weight * float(value))

    def _add_named(self, form: Form, node: Node, weight: float) -> None:
        if node.expr is None:
            raise ModelError(f"the Expression {node.name} is empty. Give it a value")
        self._add_reused(form, node, [node.expr], weight)

    def _add_reused(self, form: Form, node: Node, terms: Sequence[Node], weight: float) -> None:
        if id(node) in self._reused:
            form.add(self._reused[id(node)][1], weight)
            return
        part = Form()
        for term in terms:
            self._add(part, term, 1.0)
        if min(part.columns(), default=0) >= 0:
            self._reused[id(node)] = node, self.compressed(part)
        form.add(part, weight)

    def _add_sum(self, form: Form, node: Node, weight: float) -> None:
        terms = node.args
        suspects = terms if len(terms) < AGGREGATE_TERMS else (terms[0], terms[-1])  # a long sum is not searched
        if any(map(_is_absolute, suspects)):
            form.add(self._with_hinges(terms), weight)
            return
        if len(terms) >= AGGREGATE_TERMS:
            if id(node) in self._seen_sums:
                self._add_reused(form, node, terms, weight)
                return
            self._seen_sums[id(node)] = node
        columns, linear = self.columns, form.linear
        for term in terms:
            # Most terms of most models are a variable, or a number times one.
            factor, variable = term.args if term.__class__ is nodes.MonomialTermExpression else (1, term)
            if factor.__class__ in (float, int) and (column := columns.get(id(variable))) is not None:
                linear[column] = linear.get(column, 0.0) + weight * factor
            else:
                self._add(form, term, weight)

    def _with_hinges(self, terms: Sequence[Node]) -> Form:
        """The sum, with z ± |z| as a hinge. The two then cancel exactly, however large the penalty on them."""
        form = Form()
        for term in terms:
            self._add(form, term, 1.0)
        _drop_cancelled(form)  # a term that is zero already must not pass for one that a hinge cancels
        for weight, node in [term for term in form.nonlinear if isinstance(term[1], nodes.AbsExpression)]:
            argument = self.read(node.args[0])
            for sign in (1.0, -1.0):
                # |z| = 2·max(sign·z, 0) − sign·z
                trial = Form()
                trial.add(form, 1.0)
                trial.add(argument, -sign * weight)
                trial.nonlinear += [(-weight, node), (2 * weight, Hinge(sign, node.args))]
                if _drop_cancelled(trial) > 1:  # |z| always goes, so a term of z went too
                    form = trial
                    break
        return form

    def _add_product(self, form: Form, node: Node, weight: float) -> None:
        first, second = node.args
        if first.__class__ in native_numeric_types:
            self._add(form, second, weight * float(first))
        else:
            self._multiply(form, node, self.read(first), self.read(second), weight)

    def _multiply(self, form: Form, node: Node, left: Form, right: Form, weight: float) -> None:
        if left.is_constant or right.is_constant:
            factor, other = (left, right) if left.is_constant else (right, left)
            form.add(other, weight * factor.constant)
            form.fixed_term_size += abs(weight * other.constant) * factor.fixed_term_size
        elif left.is_affine and right.is_affine and (self._multiplies_out or _is_monomial(left, right)):
            if min(len(left.linear), len(right.linear)) >= AGGREGATE_TERMS:
                left, right = self.compressed(left), self.compressed(right)
            form.add_product(left, right, weight)
        else:
            form.nonlinear.append((weight, node))

    def _add_quotient(self, form: Form, node: Node, weight: float) -> None:
        divisor = self.read(node.args[1])
        if not divisor.is_constant:
            self.read(node.args[0])  # for its errors
            form.nonlinear.append((weight, node))
        elif divisor.constant == 0:
            raise ModelError(f"it divides by {node.args[1]}, which is zero. Change that value")
        else:
            self._add(form, node.args[0], weight / divisor.constant)

    def _add_power(self, form: Form, node: Node, weight: float) -> None:
        base, exponent = self.read(node.args[0]), self.read(node.args[1])
        power = exponent.constant if exponent.is_constant else None
        if power is not None and (base.is_constant or power == 0):
            form.add_constant(weight * _evaluate(node, math.pow, base.constant, power), base, exponent)
        elif power == 1:
            form.add(base, weight)
        elif power == 2:
            self._multiply(form, node, base, base, weight)
        else:
            form.nonlinear.append((weight, node))

    def _add_function(self, form: Form, node: Node, weight: float) -> None:
        name = node.getname()
        if isinstance(node, nodes.UnaryFunctionExpression) and name in FUNCTIONS:
            argument = self.read(node.args[0])
            if argument.is_constant:
                form.add_constant(weight * _evaluate(node, FUNCTIONS[name], argument.constant), argument)
            else:
                form.nonlinear.append((weight, node))
        elif isinstance(node, nodes.Expr_ifExpression) and self._is_data(node.args[0]):
            self._add(form, node.args[1] if _evaluate(node, node.args[0]) else node.args[2], weight)
        elif self._is_data(node):
            form.constant += weight * _evaluate(node, node)
        elif isinstance(node, nodes.Expr_ifExpression):
            self._add_choice(form, node, weight)
        elif isinstance(node, nodes.MaxExpression | nodes.MinExpression):
            first, *others = node.args
            second = (
                others[0] if len(others) == 1 else node.create_node_with_local_data(tuple(others)) if others else first
            )
            sign = 1.0 if isinstance(node, nodes.MaxExpression) else -1.0
            self._add_kink(form, first, sign * (second - first), sign, weight)
        else:
            raise ModelError(
                f"it applies {name} to a variable, which is not supported. "
                f"Write it with binary variables, or with {', '.join(FUNCTIONS)}"
            )

    def _is_data(self, node: Node) -> bool:
        is_fixed = not hasattr(node, "is_fixed") or node.is_fixed()
        return is_fixed and (not self.parameters or self.parameters.isdisjoint(map(id, nodes_in([node]))))

    def _add_choice(self, form: Form, node: Node, weight: float) -> None:
        """Where the branches differ by a multiple of the condition's margin, they meet at a kink, as in max and min."""
        (condition, then, otherwise), factor = node.args, None
        if isinstance(condition, InequalityExpression):
            smaller, larger = condition.args
            if _are_alike(then, larger) and _are_alike(otherwise, smaller):
                factor = 1.0
            elif _are_alike(then, smaller) and _are_alike(otherwise, larger):
                factor = -1.0
            else:
                factor = self._ratio(self.read(then - otherwise), self.read(larger - smaller))
        if factor is None:
            raise ModelError(
                "it has an Expr_if on a variable that is not a maximum or a minimum, and so may jump. "
                "Write it with binary variables, or as a Piecewise"
            )
        self._add_kink(form, otherwise, larger - smaller, factor, weight)

    def _add_kink(self, form: Form, base: Node, margin: Node, factor: float, weight: float) -> None:
        """base + factor·max(margin, 0)."""
        self._add(form, base, weight)
        if (read := self.read(margin)).is_constant:
            form.constant += weight * factor * max(read.constant, 0.0)
        else:
            form.nonlinear.append((weight * factor, Hinge(1.0, (margin,))))

    def _ratio(self, first: Form, second: Form) -> float | None:
        """Of two affine forms, if they are proportional."""
        if not first.is_affine or not second.is_affine:
            return None
        terms = [self.expanded(form.linear) | {self.size: form.constant} for form in (first, second)]
        above, below = (np.array([side.get(key, 0.0) for key in terms[0] | terms[1]]) for side in terms)
        ratio = float(above @ below / (below @ below)) if below.any() else 0.0
        return ratio if np.allclose(above, ratio * below, rtol=SOLVE_ERROR, atol=0.0) else None


def _are_alike(first: Node, second: Node) -> bool:
    return first is second or bool(compare_expressions(first, second))


def _is_monomial(*factors: Form) -> bool:
    return all(len(factor.linear) == 1 and not factor.constant for factor in factors)


def _is_absolute(term: Node) -> bool:
    """Whether this is |z|, with any sign or factor."""
    if term.__class__ in (nodes.NegationExpression, nodes.ProductExpression):
        term = term.args[-1]
    return term.__class__ is nodes.AbsExpression


def _drop_cancelled(form: Form) -> int:
    """Merge the curved terms of one node, and remove the terms that are zero. Returns how many were removed."""
    weights: dict[int, tuple[float, Node]] = {}
    for weight, node in form.nonlinear:
        earlier = weights[id(node)][0] if id(node) in weights else 0.0
        weights[id(node)] = earlier + weight, node
    count = len(weights) + len(form.linear) + len(form.quadratic)
    form.nonlinear = [term for term in weights.values() if term[0]]
    form.linear = {column: value for column, value in form.linear.items() if value}
    form.quadratic = {pair: value for pair, value in form.quadratic.items() if value}
    return count - len(form.nonlinear) - len(form.linear) - len(form.quadratic)


def flatten(dictionaries: list[dict[Key, float]]) -> tuple[Array, list[Key], Array]:
    """For each item: the position of its dictionary, its key and its value."""
    positions = np.repeat(np.arange(len(dictionaries)), np.array([len(terms) for terms in dictionaries], int))
    values = np.fromiter(chain.from_iterable(terms.values() for terms in dictionaries), float)
    return positions, list(chain.from_iterable(dictionaries)), values


def nodes_in(expressions: Iterable[Node]) -> Iterator[Node]:
    """Each once, however often it is used, and without the plain numbers."""
    seen: set[int] = set()
    waiting = list(expressions)
    kept = list(waiting)  # so that no id is reused
    while waiting:
        node = waiting.pop()
        if id(node) not in seen and hasattr(node, "is_expression_type"):
            seen.add(id(node))
            kept.append(node)
            waiting += node.args if node.is_expression_type() else ()
            yield node


def _evaluate(node: Node, function: Callable[..., float] | float, *arguments: float) -> float:
    try:
        return float(function(*arguments) if callable(function) else function)
    except (ValueError, ArithmeticError, TypeError):
        raise ModelError(f"{node} has no value with the present data. Change the data") from None
