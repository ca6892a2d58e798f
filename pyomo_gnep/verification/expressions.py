"""Reads Pyomo's expressions as they are written. Each number in them counts as exact."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from flint import arb
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import is_fixed, native_types, value
from pyomo.core.expr.relational_expr import InequalityExpression

from .functions import ELEMENTARY, RECIPROCAL, Evaluation, Function, combination, composition, power, product
from .intervals import HALF, INFINITY, ONE, ZERO, Interval
from .problem import Constraint, Problem

Node = Any  # a number, or a node of a Pyomo expression
NONNEGATIVE, NONPOSITIVE = Interval(0, INFINITY), Interval(-INFINITY, 0)


class Unsupported(Exception):
    """The model holds something that the checker cannot read."""


def difference(first: Function, second: Function) -> Function:
    return combination([(ONE, first), (-ONE, second)])


class Reader:
    """Turns expressions into functions of a problem's variables. `known` gives each free Var's function, by its id."""

    def __init__(self, known: dict[int, Function], problem: Problem) -> None:
        self.known, self.problem = known, problem
        self._read: dict[int, tuple[Node, Function]] = {}  # Holding the node keeps its id from being reused.

    def __call__(self, node: Node) -> Function:
        if node.__class__ in native_types or not node.is_expression_type():
            if id(node) in self.known:
                return self.known[id(node)]
            if not is_fixed(node) or value(node, exception=False) is None:
                raise Unsupported(f"{node} has no value")
            return Function(Interval(float(value(node))))
        if id(node) not in self._read:
            self._read[id(node)] = node, self._operation(node)
        return self._read[id(node)][1]

    def _operation(self, node: Node) -> Function:
        if isinstance(node, nodes.Expr_ifExpression) and is_fixed(node.arg(0)):
            return self(node.arg(1 if value(node.arg(0)) else 2))  # A condition on data means what Pyomo makes of it.
        if isinstance(node, nodes.Expr_ifExpression) and isinstance(node.arg(0), InequalityExpression):
            smaller, larger = map(self, node.arg(0).args)
            margin = difference(larger, smaller)
            if margin.terms:
                return self._branches(margin, self(node.arg(1)), self(node.arg(2)))
            if not margin.constant.has_zero():
                return self(node.arg(1 if margin.constant.low > 0 else 2))
            first, second = self(node.arg(1)), self(node.arg(2))
            if first.terms or second.terms or not (first.constant - second.constant).has_zero():
                raise Unsupported("an Expr_if jumps at the point")
            return Function(Interval(first.constant.ball().union(second.constant.ball())))
        if node.is_named_expression_type():
            return self(node.expr)
        if isinstance(node, nodes.SumExpression):
            return combination((ONE, self(argument)) for argument in node.args)
        if isinstance(node, nodes.NegationExpression):
            return combination([(-ONE, self(node.arg(0)))])
        if isinstance(node, nodes.ProductExpression):
            return product(self(node.arg(0)), self(node.arg(1)))
        if isinstance(node, nodes.DivisionExpression):
            return product(self(node.arg(0)), composition(RECIPROCAL, self(node.arg(1))))
        if isinstance(node, nodes.PowExpression):
            # Whether an exponent such as 6/3 is an integer decides the domain, so data mean what Pyomo makes of them.
            base, exponent = self(node.arg(0)), self(value(node.arg(1)) if is_fixed(node.arg(1)) else node.arg(1))
            if not exponent.terms and exponent.constant.low == exponent.constant.high:
                return self._power(base, exponent.constant)
            if Evaluation([Interval(*ends) for ends in self.problem.bounds]).value(base).low < 0:
                raise Unsupported("a power with a variable exponent may have a negative base")
            if exponent.terms:
                return self._apply("exp", product(exponent, self._apply("log", base)))
            return self._power(base, exponent.constant)
        if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in FUNCTIONS:
            return self._apply(node.getname(), self(node.arg(0)))
        if node.is_fixed():
            return self(value(node))
        raise Unsupported(f"it cannot read {node.getname()}")

    def _apply(self, name: str, x: Function) -> Function:
        if name in ELEMENTARY:
            return composition(ELEMENTARY[name], self._single(x))
        if name == "sqrt":
            return self._power(x, HALF)
        if name == "log10":
            return combination([(Interval(1 / arb(10).log()), self._apply("log", x))])
        if name == "tan":
            return product(self._apply("sin", x), composition(RECIPROCAL, self._apply("cos", x)))
        negative = combination([(-ONE, x)])
        if name == "abs":
            return self._branches(x, x, negative) if x.terms else Function(Interval(abs(x.constant.ball())))
        if name == "tanh":  # 1 − 2/(1 + exp(2x))
            denominator = combination([(ONE, Function(ONE)), (ONE, self._apply("exp", difference(x, negative)))])
            return combination([(ONE, Function(ONE)), (Interval(-2), composition(RECIPROCAL, denominator))])
        sign = HALF if name == "cosh" else -HALF
        return combination([(HALF, self._apply("exp", x)), (sign, self._apply("exp", negative))])

    def _power(self, base: Function, p: Interval) -> Function:
        if (p - ONE).is_zero():
            return base
        return composition(power(p), base if (p - Interval(2)).is_zero() else self._single(base))

    def _single(self, x: Function) -> Function:
        """Give a linear function of several variables a variable of its own, so that its Hessians stay diagonal."""
        if len(x.terms) < 2 or x.nonlinear_variables:
            return x
        variable = self._new_variable(x)
        self.problem.constraints.append(Constraint(difference(variable, x), ZERO, is_equality=True))
        return variable

    def _branches(self, margin: Function, first: Function, second: Function) -> Function:
        """A new variable, which equals `first` where the margin is positive, and `second` where it is negative."""
        variable = self._new_variable(first if self._at_start(margin) >= 0 else second)
        excesses = difference(variable, first), difference(variable, second)
        cases = zip((NONNEGATIVE, NONPOSITIVE), excesses)
        self.problem.disjunctions.append([[Constraint(margin, sign), Constraint(e, ZERO, True)] for sign, e in cases])
        # A maximum is at least each of its arguments, and a minimum is at most each of them.
        for factor, sign in ((1, NONNEGATIVE), (2, NONNEGATIVE), (-1, NONPOSITIVE)):
            rest = combination([(ONE, first), (-ONE, second), (Interval(-factor), margin)])
            if not rest.terms and rest.constant.is_zero():
                self.problem.constraints += [Constraint(excess, sign) for excess in excesses]
        return variable

    def _new_variable(self, like: Function) -> Function:
        return Function(ZERO, {self.problem.add_variable(start=self._at_start(like)): ONE})

    def _at_start(self, function: Function) -> float:
        return float(Evaluation([Interval(x) for x in self.problem.start]).value(function))

    def terms(self, node: Node, weight: Interval = ONE) -> Iterator[tuple[Interval, Node]]:
        """Split an expression into weighted terms, through its sums and its constant factors."""
        if node.__class__ in native_types or not node.is_expression_type():
            yield weight, node
        elif node.is_named_expression_type() or isinstance(node, nodes.SumExpression):
            for argument in node.args:
                yield from self.terms(argument, weight)
        elif isinstance(node, nodes.NegationExpression):
            yield from self.terms(node.arg(0), -weight)
        elif isinstance(node, nodes.DivisionExpression) and is_fixed(node.arg(1)):
            yield from self.terms(node.arg(0), weight / self(node.arg(1)).constant)
        elif isinstance(node, nodes.ProductExpression) and any(map(is_fixed, node.args)):
            factor, rest = node.args if is_fixed(node.arg(0)) else node.args[::-1]
            yield from self.terms(rest, weight * self(factor).constant)
        else:
            yield weight, node

    def size(self, node: Node, sizes: Mapping[int, float], known: dict[int, float] | None = None) -> float:
        """The size that an expression would have if nothing in it cancelled. `sizes` are those of the Vars, by id."""
        known = {} if known is None else known
        if node.__class__ in native_types or not node.is_expression_type():
            return sizes[id(node)] if id(node) in sizes else abs(float(self(node).constant))
        if id(node) in known:
            return known[id(node)]
        parts = (self.size(argument, sizes, known) for argument in node.args)
        if node.is_named_expression_type() or isinstance(node, nodes.SumExpression | nodes.NegationExpression):
            size = sum(parts)
        elif isinstance(node, nodes.ProductExpression | nodes.AbsExpression):
            size = math.prod(parts)
        elif isinstance(node, nodes.DivisionExpression):
            size = next(parts) / abs(float(self(node.arg(1)).constant))
        elif isinstance(node, nodes.PowExpression) and self(node.arg(1)).constant.low >= 1:
            size = float(arb(next(parts)) ** self(node.arg(1)).constant.low)
        else:
            size = abs(float(self(node).constant))
        known[id(node)] = size
        return size


FUNCTIONS = {*ELEMENTARY, "sqrt", "log10", "tan", "abs", "sinh", "cosh", "tanh"}
