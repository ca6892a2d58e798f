"""Evaluate the user's own Pyomo expressions at a point, without rewriting them or changing the model.

The solver works on a rewritten copy of the model, with products expanded and variables substituted. Evaluating the
original expressions lets an answer be checked independently of that rewriting.

A point x gives the game's variables, in the user's units. The *defined variables*, which no player owns and which
equalities determine, are computed from it.
"""

import math
from collections import ChainMap
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import suppress
from functools import reduce
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression, RangedExpression

from pyomo_gnep.algebra.matrices import LONG_DOUBLE, Array
from pyomo_gnep.expressions.elementary import SCALAR_FUNCTIONS
from pyomo_gnep.expressions.forms import Node, pieces_of
from pyomo_gnep.expressions.rounded import Rounded, stacked
from pyomo_gnep.modeling.reading.definitions import residual_of
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.thresholds import SOLVE_ERROR

from .loading import defined_values

# The value of an expression is a float. In a subclass it may also be a `Rounded` or a CasADi expression.
Value: TypeAlias = Any


class Evaluation:
    """An evaluator of Pyomo expressions at one point, in ordinary floating-point arithmetic.

    It starts from the values of the variables, by id. The values of sums and named Expressions are cached with
    them, so that each is computed once. A subclass changes the arithmetic by overriding the elementary operations.
    """

    def __init__(self, values: MutableMapping[int, Value]) -> None:
        self._values = values
        self._kept: list[Node] = []  # This keeps the cached nodes alive, so that their ids are not reused.
        self._handlers: dict[type, Callable[[Node], Value]] = {}

    @classmethod
    def at(cls, reading: Reading, x: Array) -> "Evaluation":
        """Return an evaluator of the model that was read, at the point x."""
        variables = reading.variables + reading.defined.variables
        return cls(dict(zip(map(id, variables), x.tolist() + defined_values(reading, x))))

    def value(self, expression: Node) -> float:
        """Return the value of an expression, or NaN if it is undefined or overflows.

        The value of an equality or an inequality is its slack, which is negative if it is violated.
        """
        try:
            return float(self._evaluate_deep(expression))
        except (ArithmeticError, ValueError):
            return math.nan

    def _evaluate_deep(self, expression: Node) -> Value:
        """Evaluate an expression, in pieces if it is nested too deeply for Python's stack."""
        try:
            return self._evaluate(expression)
        except RecursionError:
            for piece in pieces_of(expression):
                # A piece in a branch that is not taken may be undefined.
                with suppress(ArithmeticError, ValueError):
                    self._values[id(piece)] = self._evaluate(piece)
            return self._evaluate(expression)

    def _evaluate(self, node: Node) -> Value:
        """Return a node's stored value if it has one, and otherwise evaluate it by the handler for its class."""
        cached = self._values.get(id(node))
        if cached is not None:
            return cached
        if node.__class__ in native_numeric_types:
            return float(node)
        handler = self._handlers.get(node.__class__)
        if handler is None:
            handler = self._handlers[node.__class__] = self._handler_for(node)
        return handler(node)

    def _handler_for(self, node: Node) -> Callable[[Node], Value]:
        """Return the function that evaluates nodes of this node's class."""
        evaluate = self._evaluate
        if not node.is_expression_type():
            return lambda leaf: float(leaf())
        if node.is_named_expression_type():
            return lambda named: self._values.setdefault(id(named), evaluate(named.expr))
        handlers: list[tuple[type, Callable[[Node], Value]]] = [
            (nodes.LinearExpression, self._linear_sum),
            (nodes.SumExpression, self._sum),
            (EqualityExpression, self._equality_slack),
            (InequalityExpression, self._inequality_slack),
            (RangedExpression, self._inequality_slack),
            (nodes.ProductExpression, self._product),
            (nodes.DivisionExpression, lambda node: self._quotient(evaluate(node.args[0]), evaluate(node.args[1]))),
            (nodes.PowExpression, lambda node: self._power(evaluate(node.args[0]), evaluate(node.args[1]))),
            (nodes.NegationExpression, lambda node: -evaluate(node.args[0])),
            (nodes.Expr_ifExpression, lambda node: evaluate(node.args[1 if self.holds(node.args[0]) else 2])),
            (nodes.MaxExpression, lambda node: max(map(evaluate, node.args), key=_as_float)),
            (nodes.MinExpression, lambda node: min(map(evaluate, node.args), key=_as_float)),
        ]
        return next((handler for kind, handler in handlers if isinstance(node, kind)), self._function)

    def _product(self, node: Node) -> Value:
        # Most factors are numbers or variables, so those are looked up here without a call.
        first, second = node.args
        known = self._values.get
        if (left := first if first.__class__ is float else known(id(first))) is None:
            left = self._evaluate(first)
        return left * (self._evaluate(second) if (right := known(id(second))) is None else right)

    def _linear_sum(self, node: Node) -> Value:
        known, total = self._values.get, 0.0
        for term in node.args:
            factor, variable = term.args if term.__class__ is nodes.MonomialTermExpression else (1.0, term)
            value = known(id(variable))
            total += factor * value if value is not None and factor.__class__ is float else self._evaluate(term)
        self._values[id(node)] = total
        self._kept.append(node)
        return total

    def _sum(self, node: Node) -> Value:
        self._values[id(node)] = total = sum(map(self._evaluate, node.args))
        self._kept.append(node)
        return total

    def _equality_slack(self, equality: Node) -> Value:
        """Return −|a − b| for the equality a = b."""
        residual = self._evaluate(equality.args[0]) - self._evaluate(equality.args[1])
        return self._minimum(residual, -residual)

    def _inequality_slack(self, relation: Node) -> Value:
        """Return b − a for the inequality a ≤ b, and the smaller of the two slacks for a ≤ b ≤ c."""
        sides = [self._evaluate(side) for side in relation.args if side is not None]
        return reduce(self._minimum, [larger - smaller for smaller, larger in pairwise(sides)] or [math.inf])

    def _minimum(self, first: Value, second: Value) -> Value:
        return min(first, second)

    def holds(self, condition: Node) -> bool:
        """Evaluate the condition of an `Expr_if`. Only a comparison of two sides can contain free variables."""
        if isinstance(condition, EqualityExpression):
            return _as_float(self._evaluate(condition.args[0])) == _as_float(self._evaluate(condition.args[1]))
        if not isinstance(condition, InequalityExpression):
            return bool(np.asarray(condition() if callable(condition) else condition))
        smaller, larger = (_as_float(self._evaluate(side)) for side in condition.args)
        return smaller < larger if condition.strict else smaller <= larger

    def _function(self, node: Node) -> Value:
        if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in SCALAR_FUNCTIONS:
            return self._apply(node.getname(), self._evaluate(node.args[0]))
        if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in ("floor", "ceil"):
            return float(getattr(math, node.getname())(_as_float(self._evaluate(node.args[0]))))
        # A model is accepted only if every other function has constant arguments, so Pyomo can evaluate it.
        return float(node())

    def _apply(self, name: str, operand: Value) -> Value:
        return SCALAR_FUNCTIONS[name](operand)

    def _quotient(self, dividend: Value, divisor: Value) -> Value:
        return dividend / divisor

    def _power(self, base: Value, exponent: Value) -> Value:
        return math.pow(base, exponent)


class RoundedEvaluation(Evaluation):
    """A slower evaluator, whose results are `Rounded`: values with bounds on their rounding errors.

    It works in extended precision, so an intermediate result that would overflow a float does no harm.
    """

    @classmethod
    def around(cls, reading: Reading, x: Rounded, defined_relative_error: float) -> "RoundedEvaluation":
        """Return an evaluator at a point that is known only to within `x.error`.

        The error of a defined variable is the given share of its value, plus the rounding error of its definition.
        """
        values_by_id = {id(variable): x.astype(LONG_DOUBLE)[i] for i, variable in enumerate(reading.variables)}
        values = defined_values(reading, x.value)
        errors = reading.defined.rounding_errors(reading.with_parameters(x.value)).tolist()
        for variable, value, error in zip(reading.defined.variables, values, errors):
            values_by_id[id(variable)] = Rounded(LONG_DOUBLE(value), defined_relative_error * abs(value) + error)
        return cls(values_by_id)

    def rounded(self, expression: Node) -> Rounded:
        """Return the value of an expression with its rounding error."""
        return Rounded.of(self._evaluate_deep(expression))

    def terms(self, expression: Node) -> Rounded:
        """Return the vector of the terms that add up to an expression, with their rounding errors."""
        return stacked([self.rounded(term) * weight for weight, term in self._additive_terms(1.0, expression)], ())

    def _additive_terms(self, weight: float, node: Node) -> Iterator[tuple[float, Node]]:
        """Yield each term of weight·node as (factor, term), expanding nested sums and constant factors."""
        pending, expanded = [(weight, node)], set()
        while pending:
            weight, node = pending.pop()
            # A sum that is met again stays one term, or a state that is defined by recursion would give too many.
            if isinstance(node, nodes.SumExpression) and id(node) not in expanded:
                expanded.add(id(node))
                pending += [(weight, term) for term in reversed(node.args)]
            elif isinstance(node, nodes.NegationExpression):
                pending.append((-weight, node.args[0]))
            elif isinstance(node, nodes.ProductExpression) and node.args[0].__class__ in native_numeric_types:
                pending.append((weight * node.args[0], node.args[1]))
            elif node.__class__ not in native_numeric_types and node.is_named_expression_type():
                pending.append((weight, node.expr))
            else:
                yield weight, node

    def _apply(self, name: str, operand: Value) -> Value:
        return Rounded.of(operand).apply(name)

    def _quotient(self, dividend: Value, divisor: Value) -> Value:
        return Rounded.of(dividend) / divisor

    def _power(self, base: Value, exponent: Value) -> Value:
        return Rounded.of(base) ** exponent


def defined_side(reading: Reading, equality: ConstraintData) -> Node:
    """Return the defined variable that is alone on one side of an equality, or 0 if there is none.

    The tolerance with which a defining equality is checked is relative to this value.
    """
    return next((side for side in equality.expr.args if id(side) in reading.reader.definitions), 0.0)


def with_auxiliary_values(reading: Reading, x: Array) -> Array:
    """Return a copy of x in which the hidden variables, which the user cannot give, agree with the user's variables.

    Those are the binary indicators of special ordered sets and complementarity conditions, the copies of states, and
    the auxiliary variable v that replaces g in a market `lower ≤ g ≤ upper ⊥ price`.
    """
    columns, layout = reading.reader.columns, reading.layout
    x = np.where(reading.game.labels.is_declared, x, reading.game.clip(x))
    if reading.states is not None:
        _set_states(reading, x)
    # Such a market is stored as two: one whose price is v, and then one with the imbalance g − v.
    market_pairs = [(market, following) for market, following in pairwise(layout.markets) if market.is_auxiliary]
    if not (market_pairs or layout.sos_constraints or layout.disjunctions):
        return x
    value = Evaluation.at(reading, x).value
    for sos in layout.sos_constraints:
        if sos.indicators:
            x[[columns[id(s)] for s in sos.indicators]] = sos.indicator_values(np.array([*map(value, sos.members)]))
    for disjunctions in layout.disjunctions:
        x[[columns[id(s)] for s in disjunctions.indicators]] = disjunctions.indicator_values(value)
    for market, following in market_pairs:
        x[columns[id(market.price)]] = np.clip(np.nan_to_num(value(following.imbalance[0])), *market.limits)
    return x


def _set_states(reading: Reading, x: Array) -> None:
    """Run the recursion of the states from x, and store the result in their copies there.

    A state keeps the value that the model holds if that meets its equality. An unstable recursion would otherwise
    magnify the last digits of x without limit.
    """
    assert reading.states is not None
    known = dict(zip(map(id, reading.variables), x.tolist()))
    for (equality, state, coefficient), copies in zip(reading.states.steps, zip(*reading.states.copies)):
        known[id(state)] = 0.0
        # The sums that the evaluation caches depend on this state, so they are dropped with the first mapping.
        terms = RoundedEvaluation(ChainMap({}, known)).terms(residual_of(equality)).value
        value, error = -terms.sum() / coefficient, SOLVE_ERROR * np.abs(terms).sum() / abs(coefficient)
        known[id(state)] = (
            state.value if state.value is not None and abs(state.value - value) <= error else float(value)
        )
        x[[reading.reader.columns[id(copy)] for copy in copies]] = known[id(state)]


def _as_float(value: Value) -> float:
    """Return a value without its rounding error or its imaginary part, for use in comparisons."""
    return value.real if isinstance(value, complex) else float(Rounded.of(value).value)
