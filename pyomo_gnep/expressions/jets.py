"""The ranges of a function of one variable and of its first two derivatives, over many intervals at once.

A *jet* is the triple (u, u′, u″). It is propagated by second-order forward differentiation in interval arithmetic:

    f(u)′ = f′(u)·u′,        f(u)″ = f″(u)·u′² + f′(u)·u″.

This form of an expression serves to prove that a separable Lagrangian stays above its tangent, one variable at a time,
by showing where each of its functions is monotone or convex. The terms come from terms.py, in families of one structure
that are evaluated together. A *hinge* is the function max(u, 0).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.thresholds import UNDERFLOW_FLOOR

from .elementary import ELEMENTARY_FUNCTIONS, REAL_LINE
from .intervals import Intervals
from .terms import Pattern


def _kink_curvature(x: Intervals) -> Intervals:
    """Enclose the second derivative of |x| or max(x, 0), which is zero except at the kink, where it is +inf."""
    return Intervals(np.zeros(x.low.shape), np.where((x.low <= 0) & (x.high >= 0), np.inf, 0.0))


@dataclass(frozen=True, eq=False)
class Jet:
    """The ranges of a function and of its derivatives, over the part of each interval on which it is defined."""

    value: Intervals
    first: Intervals | None = None  # The first derivative, which is None for a constant.
    second: Intervals | None = None  # The second derivative, which is None for a constant or an affine function.
    may_be_discontinuous: Array | bool = False  # A pole or a gap in the domain may lie within the interval.
    may_reach_domain_edge: Array | bool = False  # The interval may reach the boundary of the domain.

    def __add__(self, other: "Jet") -> "Jet":
        first, second = _sum(self.first, other.first), _sum(self.second, other.second)
        return self._combined(other, self.value + other.value, first, second)

    def __mul__(self, other: "Jet") -> "Jet":
        # (uv)′ = u′v + uv′, and (uv)″ = u″v + uv″ + 2u′v′.
        first = _sum(_product(self.first, other.value), _product(other.first, self.value))
        cross_term = _product(_product(self.first, other.first), Intervals.of(2.0))
        second = _sum(_sum(_product(self.second, other.value), _product(other.second, self.value)), cross_term)
        return self._combined(other, self.value * other.value, first, second)

    def _combined(self, other: "Jet", value: Intervals, first: Intervals | None, second: Intervals | None) -> "Jet":
        """Return the jet of a binary operation, which inherits the flags of both operands."""
        return Jet(
            value,
            first,
            second,
            self.may_be_discontinuous | other.may_be_discontinuous,
            self.may_reach_domain_edge | other.may_reach_domain_edge,
        )

    def integer_power(self, exponent: int) -> "Jet":
        x = self.value
        powers = [_guard_underflow(x ** (exponent - order), x, exponent - order) for order in range(3)]
        df, d2f = powers[1] * float(exponent), powers[2] * float(exponent * (exponent - 1))
        if exponent >= 0:
            return self._chain_rule(powers[0], df, d2f, False, False)
        # A negative power has a pole at zero.
        straddles_zero, touches_zero = (x.low < 0) & (x.high > 0), (x.low <= 0) & (x.high >= 0)
        return self._chain_rule(powers[0], df, d2f, straddles_zero, touches_zero)

    def power(self, exponent: Array) -> "Jet":
        """Raise to a fractional exponent, given for each interval. This is defined where the base is nonnegative."""
        x, powers = self.value.clipped(0.0, np.inf), []
        for order in range(3 if self.first is not None else 1):
            ends = x.low ** (exponent - order), x.high ** (exponent - order)
            # A power of a positive number is positive, even if it underflows.
            high = np.maximum(np.maximum(*ends), UNDERFLOW_FLOOR * (x.high > 0))
            powers.append(Intervals.outward(np.minimum(*ends), high))
        if self.first is None:
            return Jet(powers[0], may_be_discontinuous=self.may_be_discontinuous)
        df, d2f = powers[1] * exponent, powers[2] * (exponent * (exponent - 1))
        return self._chain_rule_on_domain(powers[0], df, d2f, 0.0, np.inf)

    def apply(self, name: str) -> "Jet":
        """Return the jet of f(self), where f is the elementary function with this name."""
        if name == "tan":
            return self.apply("sin") * self.apply("cos").integer_power(-1)
        x = self.value
        value = x.apply(name)
        # A positive quantity must not underflow to zero, because its product with infinity would then be taken as zero.
        if name == "exp":
            value = Intervals(value.low, np.maximum(value.high, UNDERFLOW_FLOOR))
        if self.first is None:
            return Jet(value, may_be_discontinuous=self.may_be_discontinuous)
        function, df = ELEMENTARY_FUNCTIONS[name], value if name == "exp" else x.derivative(name)
        if function.left_derivative is not None:
            return self._chain_rule(value, df, _kink_curvature(x), False, False)
        if function.is_increasing:
            df = Intervals(df.low, np.maximum(df.high, UNDERFLOW_FLOOR))
        return self._chain_rule_on_domain(value, df, function.second(x, value, df), *function.domain)

    def _chain_rule_on_domain(self, value: Intervals, df: Intervals, d2f: Intervals, low: float, high: float) -> "Jet":
        """Apply the chain rule for an outer function that is defined only from `low` to `high`."""
        if (low, high) == REAL_LINE:
            return self._chain_rule(value, df, d2f, False, False)
        x = self.value
        # An affine argument lies in the domain on a single interval, so only a nonlinear one can cause a gap.
        may_have_gap = ((x.low < low) | (x.high > high)) & (self.second is not None)
        may_reach_edge = (x.low <= low) | ((x.high >= high) & (high < np.inf))
        return self._chain_rule(value, df, d2f, may_have_gap, may_reach_edge)

    def _chain_rule(
        self,
        value: Intervals,
        df: Intervals,
        d2f: Intervals,
        may_be_discontinuous: Array | bool,
        may_reach_domain_edge: Array | bool,
    ) -> "Jet":
        """Return the jet of f(self), given the ranges of f, f′ and f″ over the range of self, and f's own flags."""
        if self.first is None:
            return Jet(value, may_be_discontinuous=self.may_be_discontinuous)
        second = _sum(d2f * self.first**2, _product(self.second, df))
        return Jet(
            value,
            df * self.first,
            second,
            self.may_be_discontinuous | may_be_discontinuous,
            self.may_reach_domain_edge | may_reach_domain_edge,
        )


def evaluate_pattern(pattern: Pattern, leaves: Iterator[Jet], numbers: Iterator[Array]) -> Jet:
    """Return the jet of an operation, for all terms that share its pattern.

    A pattern is an operation's name followed by its operands' patterns. It omits the *leaves*, which are the affine
    parts of the operands, and the *numbers*, which are weights and fractional exponents. The two iterators supply
    those, left to right.
    """
    name, first_pattern, *other_patterns = pattern
    operand = _evaluate_operand(first_pattern, leaves, numbers)
    if not other_patterns:
        return operand if name == "sum" else operand.apply(name)
    if not isinstance(exponent := other_patterns[0], tuple):
        # This is a constant power. The pattern holds an integer exponent itself, and None for any other.
        return operand.power(next(numbers)) if exponent is None else operand.integer_power(int(exponent))
    other = _evaluate_operand(other_patterns[0], leaves, numbers)
    if name == "pow":
        # u^v = exp(v·log u) needs u > 0. A negative base has a power too, wherever v is an integer, so nothing is
        # claimed about an interval on which u may not be positive.
        power = (other * operand.apply("log")).apply("exp")
        is_unknown = ~(operand.value.low > 0)
        low, high = np.where(is_unknown, -np.inf, power.value.low), np.where(is_unknown, np.inf, power.value.high)
        may_be_discontinuous = power.may_be_discontinuous | is_unknown
        return Jet(Intervals(low, high), power.first, power.second, may_be_discontinuous, power.may_reach_domain_edge)
    return operand * (other.integer_power(-1) if name == "div" else other)


def _evaluate_operand(pattern: Pattern, leaves: Iterator[Jet], numbers: Iterator[Array]) -> Jet:
    """Return the jet of an operand, which is an optional leaf plus a weighted sum of operations."""
    has_leaf, *operations = pattern
    addends = [next(leaves)] if has_leaf else []
    for operation in operations:
        weight = next(numbers)
        term = evaluate_pattern(operation, leaves, numbers)
        addends.append(term if (weight == 1).all() else term * Jet(Intervals.of(weight)))
    return sum(addends[1:], addends[0])


def _guard_underflow(power: Intervals, base: Intervals, exponent: int) -> Intervals:
    """Move the ends of a negative power away from zero, to which they underflow when the base is very large."""
    if exponent >= 0:
        return power
    is_odd = exponent % 2 == 1
    low = np.where(is_odd & (base.low < 0), np.minimum(power.low, -UNDERFLOW_FLOOR), power.low)
    high = np.where((base.high > 0) | (not is_odd), np.maximum(power.high, UNDERFLOW_FLOOR), power.high)
    return Intervals(low, high)


def _sum(first: Intervals | None, second: Intervals | None) -> Intervals | None:
    """Add two derivatives, where None means zero."""
    return second if first is None else first if second is None else first + second


def _product(first: Intervals | None, second: Intervals | None) -> Intervals | None:
    """Multiply two derivatives, where None means zero."""
    return None if first is None or second is None else first * second
