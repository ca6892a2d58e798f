"""Reads Pyomo expressions into linear and quadratic coefficients, with any other terms left as Pyomo nodes.

The resulting `Form` is the first representation of every expression in a model. A linear-quadratic game's matrices are
assembled directly from it, and symbolic.py translates the nonlinear ones into CasADi.

Pyomo's own visitors expand a named Expression at each use, so a market total that N players use becomes N² terms. This
reader instead makes a long linear sum that is reused into an *aggregate*, which is one extra variable, so the result is
as small as the model. The vector z holds the variables followed by the aggregates, and a *column* is an index into z.

Every max, min and continuous `Expr_if` is written with a *hinge*, the function max(·, 0). An error message here is a
clause, such as "it divides by p", before which the caller puts the name of the component.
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
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression

from pyomo_gnep.algebra.matrices import Array, Matrix, assemble
from pyomo_gnep.errors import ModelError
from pyomo_gnep.thresholds import SOLVE_ERROR

from . import comparisons

Node: TypeAlias = NumericValue  # A node of a Pyomo expression. A leaf may also be a plain number.
Key = TypeVar("Key")

# A reused sum with at least this many variables becomes an aggregate. A shorter one is cheap to repeat.
MIN_AGGREGATE_TERMS = 6
# These are the functions that a model may apply to its variables, by Pyomo's names for them.
SUPPORTED_FUNCTIONS: dict[str, Callable[[float], float]] = {
    name: getattr(math, name)
    for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan")
    + ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
} | {"abs": abs}


@dataclass(frozen=True, eq=False)
class Hinge:
    """The function max(sign·z, 0). Pyomo has no such node, so this one serves among a form's nonlinear terms."""

    sign: float
    args: tuple[Node]  # It holds z, under the name that Pyomo's nodes use for their operands.


class Form:
    """The function constant + Σ linear[i]·z_i + Σ quadratic[i, j]·z_i·z_j + Σ weight·node.

    The last sum runs over the pairs in `nonlinear`, whose nodes are Pyomo expressions or hinges.
    """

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
        """Return the columns that occur in the linear and quadratic terms."""
        return set(self.linear).union(*self.quadratic)

    def add(self, other: "Form", weight: float) -> None:
        """Add weight·other to this form, in place."""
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


class FormReader:
    """Reads Pyomo expressions into forms, and collects the aggregates that they share.

    `columns` maps the id of each component that is read as a variable to its column. Columns from `size` on are
    aggregates. A negative column is a temporary one, for a variable whose defining equality is being solved for it.
    Other Params and fixed variables are read as their values. For any other variable without a definition,
    `unowned_error` makes the exception.

    Each method `_add_*(form, node, weight)` adds weight·node to the form, for one kind of node.
    """

    def __init__(self, columns: dict[int, int], unowned_error: Callable[[VarData], Exception] | None = None) -> None:
        self.columns = columns
        self.size = len(columns)
        self.aggregates: list[dict[int, float]] = []  # The coefficients of each, by the columns of its variables.
        self.definitions: dict[int, Form] = {}  # The form that replaces each defined variable, by the variable's id.
        self.parameters: set[int] = set()  # The ids of the Params and fixed variables that have columns.
        self._aggregate_matrix: Matrix | None = None
        self._multiplies_out = True
        self._unowned_error = unowned_error or _not_in_model
        # These two caches are keyed by a node's id. Each entry keeps its node alive, so that the id is not reused.
        self._reused: dict[int, tuple[Node, Form]] = {}
        self._seen_sums: dict[int, Node] = {}
        self._handlers: dict[type, Callable[[Form, Node, float], None]] = {}

    def read(self, expression: Node) -> Form:
        form = Form()
        self._add(form, expression, 1.0)
        return form

    def keep_products(self) -> None:
        """From now on, keep a product of sums as a nonlinear term. Multiplied out, (x − y)² loses its precision."""
        self._multiplies_out = False
        self._reused = {key: entry for key, entry in self._reused.items() if entry[1].is_affine}

    def aggregate_matrix(self) -> Matrix:
        """Return the sparse matrix W for which the aggregates are W @ x."""
        if self._aggregate_matrix is None or self._aggregate_matrix.shape[0] < len(self.aggregates):
            shape = len(self.aggregates), self.size
            self._aggregate_matrix = assemble(*flatten(self.aggregates), shape, as_dense=False)
        return self._aggregate_matrix

    def expanded(self, linear: dict[int, float]) -> dict[int, float]:
        """Return the linear coefficients with each aggregate replaced by its variables."""
        if not self.aggregates or max(linear, default=0) < self.size:
            return linear
        coefficients: dict[int, float] = {}
        for column, weight in linear.items():
            terms = self.aggregates[column - self.size] if column >= self.size else {column: 1.0}
            for variable, value in terms.items():
                coefficients[variable] = coefficients.get(variable, 0.0) + weight * value
        return coefficients

    def compressed(self, form: Form) -> Form:
        """Replace the form's linear terms by one new aggregate if there are many, in place, and return the form."""
        if len(form.linear) >= MIN_AGGREGATE_TERMS and min(form.linear) >= 0:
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
        """Return the method that adds nodes of this one's class to a form."""
        if not hasattr(node, "is_expression_type"):
            raise ModelError(f"it contains {node!r}, which is not a number. Give that Param or Expression a value")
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
        """Add a variable's column, a defined variable's definition, or the value of a Param or fixed variable."""
        column = self.columns.get(id(leaf))
        if column is not None:
            form.linear[column] = form.linear.get(column, 0.0) + weight
        elif id(leaf) in self.definitions:
            form.add(self.definitions[id(leaf)], weight)
        elif leaf.is_variable_type() and not leaf.fixed:
            raise self._unowned_error(leaf)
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
        """Add a node that is the sum of `terms`, and cache its form, with a long linear part as an aggregate."""
        if id(node) in self._reused:
            form.add(self._reused[id(node)][1], weight)
            return
        part = Form()
        for term in terms:
            self._add(part, term, 1.0)
        # A form with a negative column is not cached, because that variable is about to be replaced by its definition.
        if min(part.columns(), default=0) >= 0:
            self._reused[id(node)] = node, self.compressed(part)
        form.add(part, weight)

    def _add_sum(self, form: Form, node: Node, weight: float) -> None:
        """Add a sum, looking out for a long one that is reused and for a hinge that is written with abs."""
        terms = node.args
        # In a long sum, only the two ends are searched for an absolute value.
        candidates = terms if len(terms) < MIN_AGGREGATE_TERMS else (terms[0], terms[-1])
        if any(map(_is_absolute_value, candidates)):
            form.add(self._read_with_hinges(terms), weight)
            return
        if len(terms) >= MIN_AGGREGATE_TERMS:
            # A long sum is written out the first time that it is met, and becomes an aggregate the second time.
            if id(node) in self._seen_sums:
                self._add_reused(form, node, terms, weight)
                return
            self._seen_sums[id(node)] = node
        columns, linear = self.columns, form.linear
        for term in terms:
            # Most terms are a variable or a number times a variable, so those are handled here without a call.
            factor, variable = term.args if term.__class__ is nodes.MonomialTermExpression else (1, term)
            if factor.__class__ in (float, int) and (column := columns.get(id(variable))) is not None:
                linear[column] = linear.get(column, 0.0) + weight * factor
            else:
                self._add(form, term, weight)

    def _read_with_hinges(self, terms: Sequence[Node]) -> Form:
        """Read a sum, and rewrite each z ± |z| in it as a hinge.

        Modellers write max(z, 0) as (z + |z|)/2. As a hinge it is exactly zero for z ≤ 0, however large a penalty
        multiplies it.
        """
        form = Form()
        for term in terms:
            self._add(form, term, 1.0)
        merge_terms(form)  # A term that is zero already must not be mistaken for one that a hinge cancels.
        for weight, node in [term for term in form.nonlinear if isinstance(term[1], nodes.AbsExpression)]:
            argument = self.read(node.args[0])
            for sign in (1.0, -1.0):
                # The trial substitutes |z| = 2·max(sign·z, 0) − sign·z.
                trial = Form()
                trial.add(form, 1.0)
                trial.add(argument, -sign * weight)
                trial.nonlinear += [(-weight, node), (2 * weight, Hinge(sign, node.args))]
                # The term |z| always cancels. A second cancellation shows that the sum contained a term of z.
                if merge_terms(trial) > 1:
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
        """Add the product `node`, whose factors have the given forms. It is multiplied out if at most quadratic."""
        if left.is_constant or right.is_constant:
            factor, other = (left, right) if left.is_constant else (right, left)
            form.add(other, weight * factor.constant)
            form.fixed_term_size += abs(weight * other.constant) * factor.fixed_term_size
        elif left.is_affine and right.is_affine and (self._multiplies_out or _are_monomials(left, right)):
            # Two long sums become aggregates first, so that their product is a single term.
            if min(len(left.linear), len(right.linear)) >= MIN_AGGREGATE_TERMS:
                left, right = self.compressed(left), self.compressed(right)
            form.add_product(left, right, weight)
        else:
            form.nonlinear.append((weight, node))

    def _add_quotient(self, form: Form, node: Node, weight: float) -> None:
        """Add a quotient, which is a nonlinear term unless its divisor is constant."""
        divisor = self.read(node.args[1])
        if not divisor.is_constant:
            self.read(node.args[0])  # The numerator is read only to raise any error in it now.
            form.nonlinear.append((weight, node))
        elif divisor.constant == 0:
            raise ModelError(f"it divides by {node.args[1]}, which is zero. Change that value")
        else:
            self._add(form, node.args[0], weight / divisor.constant)

    def _add_power(self, form: Form, node: Node, weight: float) -> None:
        """Add a power, which is a nonlinear term unless it is constant or its exponent is 1 or 2."""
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
        """Add any other node: an elementary function, an Expr_if, a max or min, or any function of constants."""
        name = node.getname()
        if isinstance(node, nodes.UnaryFunctionExpression) and name in SUPPORTED_FUNCTIONS:
            argument = self.read(node.args[0])
            if argument.is_constant:
                form.add_constant(weight * _evaluate(node, SUPPORTED_FUNCTIONS[name], argument.constant), argument)
            else:
                form.nonlinear.append((weight, node))
        elif isinstance(node, nodes.Expr_ifExpression) and self._is_constant_node(node.args[0]):
            self._add(form, node.args[1] if _evaluate(node, node.args[0]) else node.args[2], weight)
        elif self._is_constant_node(node):
            form.constant += weight * _evaluate(node, node)
        elif isinstance(node, nodes.Expr_ifExpression):
            self._add_conditional(form, node, weight)
        elif isinstance(node, nodes.MaxExpression | nodes.MinExpression):
            self._add_max_or_min(form, node, weight)
        else:
            raise ModelError(
                f"it applies {name} to a variable, which is not supported. "
                f"Write it with binary variables, or with {', '.join(SUPPORTED_FUNCTIONS)}"
            )

    def _add_max_or_min(self, form: Form, node: Node, weight: float) -> None:
        """Add max(a, b) as a + max(b − a, 0), or min(a, b) as a − max(a − b, 0). Further arguments are nested in b."""
        first, *others = node.args
        second = others[0] if others else first
        if len(others) > 1:
            second = node.create_node_with_local_data(tuple(others))
        sign = 1.0 if isinstance(node, nodes.MaxExpression) else -1.0
        self._add_kink(form, first, sign * (second - first), sign, weight)

    def _is_constant_node(self, node: Node) -> bool:
        """Test whether a node depends on no free variable, and on no parameter that has a column."""
        is_fixed = not hasattr(node, "is_fixed") or node.is_fixed()
        return is_fixed and (not self.parameters or self.parameters.isdisjoint(map(id, nodes_in([node]))))

    def _add_conditional(self, form: Form, node: Node, weight: float) -> None:
        """Add `Expr_if(a <= b, then, otherwise)`, or raise `ModelError` if it may jump in a continuous variable.

        If then − otherwise = factor·(b − a), the branches meet at a kink, and the node equals otherwise + factor·max(b
        − a, 0).
        """
        condition, then, otherwise = node.args
        factor = None
        if isinstance(condition, InequalityExpression):
            smaller, larger = condition.args
            if _are_identical(then, larger) and _are_identical(otherwise, smaller):
                factor = 1.0
            elif _are_identical(then, smaller) and _are_identical(otherwise, larger):
                factor = -1.0
            else:
                factor = self._ratio(self.read(then - otherwise), self.read(larger - smaller))
        if factor is not None:
            self._add_kink(form, otherwise, larger - smaller, factor, weight)
            return
        indicator = self._integer_indicator(condition)
        # Both branches are evaluated everywhere, so neither may have a restricted domain.
        if indicator is None or not all(map(comparisons.is_defined_everywhere, nodes_in([then, otherwise]))):
            raise ModelError(
                "it has an Expr_if on a variable that is neither a maximum nor a minimum, nor a comparison of integers "
                "between polynomials, and so may jump. Write it with binary variables, or as a Piecewise"
            )
        self._add(form, otherwise + (then - otherwise) * indicator, weight)

    def _integer_indicator(self, condition: Node) -> Node | None:
        """Return an expression that is 1 where the condition holds and 0 elsewhere, if it compares integers."""
        if not isinstance(condition, InequalityExpression | EqualityExpression):
            return None
        margin = condition.args[1] - condition.args[0]
        form, leaves = self.read(margin), [leaf for leaf in nodes_in([margin]) if not leaf.is_expression_type()]
        variables = [leaf for leaf in leaves if id(leaf) in self.columns or not leaf.is_fixed()]
        if not form.is_affine or not all(v.is_variable_type() and v.is_integer() for v in variables):
            return None
        if not all(float(value).is_integer() for value in self.expanded(form.linear).values()):
            return None
        return comparisons.indicator(condition, form.constant)

    def _add_kink(self, form: Form, base: Node, argument: Node, factor: float, weight: float) -> None:
        """Add weight·(base + factor·max(argument, 0))."""
        self._add(form, base, weight)
        if (argument_form := self.read(argument)).is_constant:
            form.constant += weight * factor * max(argument_form.constant, 0.0)
        else:
            form.nonlinear.append((weight * factor, Hinge(1.0, (argument,))))

    def _ratio(self, first: Form, second: Form) -> float | None:
        """Return r with first = r·second, or None if the forms are not affine and proportional."""
        if not first.is_affine or not second.is_affine:
            return None
        # The constant is treated as the coefficient of one more column. The ratio is fitted by least squares.
        terms = [self.expanded(form.linear) | {self.size: form.constant} for form in (first, second)]
        numerator, denominator = (np.array([side.get(key, 0.0) for key in terms[0] | terms[1]]) for side in terms)
        ratio = float(numerator @ denominator / (denominator @ denominator)) if denominator.any() else 0.0
        return ratio if np.allclose(numerator, ratio * denominator, rtol=SOLVE_ERROR, atol=0.0) else None


def _not_in_model(variable: VarData) -> Exception:
    return ModelError(f"{variable.name} is not part of the model")


def _are_identical(first: Node, second: Node) -> bool:
    return first is second or bool(compare_expressions(first, second))


def _are_monomials(*factors: Form) -> bool:
    """Test whether each affine factor is a multiple of one column, so that multiplying out cancels nothing."""
    return all(len(factor.linear) == 1 and not factor.constant for factor in factors)


def _is_absolute_value(term: Node) -> bool:
    """Test whether a term is |z|, possibly negated or multiplied by a factor."""
    if term.__class__ in (nodes.NegationExpression, nodes.ProductExpression):
        term = term.args[-1]
    return term.__class__ is nodes.AbsExpression


def merge_terms(form: Form) -> int:
    """Merge the nonlinear terms that share a node, remove all terms that are zero, and return how many were zero."""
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


def _evaluate(node: Node, function: Callable[..., float] | float, *arguments: float) -> float:
    """Return the value of a constant node as `function(*arguments)`, or raise `ModelError` if it has none.

    `function` may also be a Pyomo expression, which is evaluated by calling it, or a plain number.
    """
    try:
        return float(function(*arguments) if callable(function) else function)
    except (ValueError, ArithmeticError, TypeError):
        raise ModelError(f"{node} has no value with the present data. Change the data") from None
