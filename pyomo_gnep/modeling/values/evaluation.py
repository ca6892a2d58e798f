"""Evaluates the user's own Pyomo expressions at a point, without rewriting them or changing the model."""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression, RangedExpression

from pyomo_gnep.algebra.matrices import LONG_DOUBLE, Array
from pyomo_gnep.expressions.forms import AGGREGATE_TERMS, FUNCTIONS, Node
from pyomo_gnep.expressions.rounded import Rounded, stacked
from pyomo_gnep.modeling.reading.reader import Reading

from .loading import defined_values

Value: TypeAlias = Any  # a float; in a RoundedEvaluation, a float or a Rounded


class Evaluation:
    """In plain floats. A sum or a named Expression that is used many times is evaluated once."""

    def __init__(self, values: dict[int, Value]) -> None:
        self._known = values
        self._handlers: dict[type, Callable[[Node], Value]] = {}

    @classmethod
    def at(cls, reading: Reading, x: Array) -> "Evaluation":
        variables = reading.variables + reading.defined.variables
        return cls(dict(zip(map(id, variables), x.tolist() + defined_values(reading, x))))

    def value(self, expression: Node) -> float:
        """Of a relation, its slack. NaN where Python would raise an error, an overflow included."""
        try:
            return float(self._evaluate(expression))
        except (ArithmeticError, ValueError):
            return math.nan

    def _evaluate(self, node: Node) -> Value:
        if node.__class__ in native_numeric_types:
            return float(node)
        known = self._known.get(id(node))
        if known is not None:
            return known
        handler = self._handlers.get(node.__class__)
        if handler is None:
            handler = self._handlers[node.__class__] = self._handler_for(node)
        return handler(node)

    def _handler_for(self, node: Node) -> Callable[[Node], Value]:
        evaluate = self._evaluate
        if not node.is_expression_type():
            return lambda leaf: float(leaf())
        if node.is_named_expression_type():
            return lambda named: self._known.setdefault(id(named), evaluate(named.expr))
        handlers: list[tuple[type, Callable[[Node], Value]]] = [
            (nodes.SumExpression, self._sum),
            (
                EqualityExpression,
                lambda node: self._least(gap := evaluate(node.args[0]) - evaluate(node.args[1]), -gap),
            ),
            (InequalityExpression, self._slack),
            (RangedExpression, self._slack),
            (nodes.ProductExpression, lambda node: evaluate(node.args[0]) * evaluate(node.args[1])),
            (nodes.DivisionExpression, lambda node: self._quotient(*map(evaluate, node.args))),
            (nodes.PowExpression, lambda node: self._power(*map(evaluate, node.args))),
            (nodes.NegationExpression, lambda node: -evaluate(node.args[0])),
            (nodes.Expr_ifExpression, lambda node: evaluate(node.args[1 if self.holds(node.args[0]) else 2])),
            (nodes.MaxExpression, lambda node: max(map(evaluate, node.args), key=_plain)),
            (nodes.MinExpression, lambda node: min(map(evaluate, node.args), key=_plain)),
        ]
        return next((handler for kind, handler in handlers if isinstance(node, kind)), self._function)

    def _sum(self, node: Node) -> Value:
        total = sum(map(self._evaluate, node.args))
        if node.nargs() >= AGGREGATE_TERMS:
            self._known[id(node)] = total
        return total

    def _slack(self, relation: Node) -> Value:
        sides = [self._evaluate(side) for side in relation.args if side is not None]
        return reduce(self._least, [larger - smaller for smaller, larger in pairwise(sides)] or [math.inf])

    def _least(self, first: Value, second: Value) -> Value:
        return min(first, second)

    def holds(self, condition: Node) -> bool:
        """The reader allows any condition on data, and an inequality on variables."""
        if not isinstance(condition, InequalityExpression):
            return bool(np.asarray(condition() if callable(condition) else condition))
        smaller, larger = (_plain(self._evaluate(side)) for side in condition.args)
        return smaller < larger if condition.strict else smaller <= larger

    def _function(self, node: Node) -> Value:
        if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in FUNCTIONS:
            return self._apply(node.getname(), self._evaluate(node.args[0]))
        return float(node())  # the reader allows any other function of data only

    def _apply(self, name: str, operand: Value) -> Value:
        return FUNCTIONS[name](operand)

    def _quotient(self, dividend: Value, divisor: Value) -> Value:
        return dividend / divisor

    def _power(self, base: Value, exponent: Value) -> Value:
        return math.pow(base, exponent)


class RoundedEvaluation(Evaluation):
    """Slower, with rounding errors, and unharmed by an overflow on the way."""

    @classmethod
    def around(cls, reading: Reading, x: Rounded, defined_share: float) -> "RoundedEvaluation":
        """The defined variables are taken to be known to this share of their values, and to their rounding error."""
        known = {id(variable): x.astype(LONG_DOUBLE)[i] for i, variable in enumerate(reading.variables)}
        values, errors = (
            defined_values(reading, x.value),
            reading.defined.errors(reading.with_parameters(x.value)).tolist(),
        )
        for variable, value, error in zip(reading.defined.variables, values, errors):
            known[id(variable)] = Rounded(LONG_DOUBLE(value), defined_share * abs(value) + error)
        return cls(known)

    def rounded(self, expression: Node) -> Rounded:
        return Rounded.of(self._evaluate(expression))

    def terms(self, expression: Node) -> Rounded:
        return stacked([self.rounded(term) * weight for weight, term in self._terms(1.0, expression)], ())

    def _terms(self, weight: float, node: Node) -> Iterator[tuple[float, Node]]:
        if isinstance(node, nodes.SumExpression):
            for term in node.args:
                yield from self._terms(weight, term)
        elif isinstance(node, nodes.NegationExpression):
            yield from self._terms(-weight, node.args[0])
        elif isinstance(node, nodes.ProductExpression) and node.args[0].__class__ in native_numeric_types:
            yield from self._terms(weight * node.args[0], node.args[1])
        elif node.__class__ not in native_numeric_types and node.is_named_expression_type():
            yield from self._terms(weight, node.expr)
        else:
            yield weight, node

    def _apply(self, name: str, operand: Value) -> Value:
        return Rounded.of(operand).apply(name)

    def _quotient(self, dividend: Value, divisor: Value) -> Value:
        return Rounded.of(dividend) / divisor

    def _power(self, base: Value, exponent: Value) -> Value:
        return Rounded.of(base) ** exponent


def defined_side(reading: Reading, equality: ConstraintData) -> Node:
    """Most definitions have the variable on one side, which is taken to be known to a share of its value. Else zero."""
    return next((side for side in equality.expr.args if id(side) in reading.reader.definitions), 0.0)


def with_auxiliary_values(reading: Reading, x: Array) -> Array:
    """The point, with the variables that we added put to suit the others."""
    columns, layout = reading.reader.columns, reading.layout
    x = np.where(reading.game.labels.is_declared, x, reading.game.clip(x))
    levels = [(market, after) for market, after in pairwise(layout.markets) if market.is_level]
    if not (levels or layout.sos_constraints or layout.disjunctions):
        return x
    value = Evaluation.at(reading, x).value
    for chosen in (chosen for chosen in layout.sos_constraints if chosen.switches):
        x[[columns[id(s)] for s in chosen.switches]] = chosen.switch_values(np.array([*map(value, chosen.members)]))
    for own in layout.disjunctions:
        x[[columns[id(switch)] for switch in own.switches]] = own.switch_values(value)
    for market, after in levels:
        x[columns[id(market.price)]] = np.clip(np.nan_to_num(value(after.imbalance[0])), *market.limits)
    return x


def _plain(value: Value) -> float:
    return float(Rounded.of(value).value)
