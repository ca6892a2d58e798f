"""The range of a function of one variable, and of its first two derivatives, over many intervals at once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.thresholds import UNDERFLOW_FLOOR

from .enclosures import DERIVATIVES
from .intervals import EVERYWHERE, INCREASING, Intervals
from .terms import Pattern


def _kink(x: Intervals) -> Intervals:
    return Intervals(np.zeros(x.low.shape), np.where((x.low <= 0) & (x.high >= 0), np.inf, 0.0))


# From the operand, the function's value and its derivative.
_SECOND_DERIVATIVES: dict[str, Callable[[Intervals, Intervals, Intervals], Intervals]] = {
    "exp": lambda x, f, slope: f,
    "log": lambda x, f, slope: -(slope**2),
    "sqrt": lambda x, f, slope: slope**3 * -2.0,
    "abs": lambda x, f, slope: _kink(x),
    "hinge": lambda x, f, slope: _kink(x),
    "sin": lambda x, f, slope: -f,
    "cos": lambda x, f, slope: -f,
    "asin": lambda x, f, slope: x * slope**3,
    "acos": lambda x, f, slope: x * slope**3,
    "atan": lambda x, f, slope: x * slope**2 * -2.0,
    "sinh": lambda x, f, slope: f,
    "cosh": lambda x, f, slope: f,
    "tanh": lambda x, f, slope: f * slope * -2.0,
    "asinh": lambda x, f, slope: -(x * slope**3),
    "acosh": lambda x, f, slope: -(x * slope**3),
    "atanh": lambda x, f, slope: x * slope**2 * 2.0,
}


@dataclass(frozen=True, eq=False)
class Jet:
    """Where the function is defined. The slope and the bend of a constant are None."""

    value: Intervals
    first: Intervals | None = None
    second: Intervals | None = None  # None for an affine function too
    may_be_discontinuous: Array | bool = False  # a pole or a gap in the domain may lie within the interval
    may_reach_domain_edge: Array | bool = False  # the interval may reach the end of a domain

    def __add__(self, other: "Jet") -> "Jet":
        slope, bend = _sum(self.first, other.first), _sum(self.second, other.second)
        return self._with(other, self.value + other.value, slope, bend)

    def __mul__(self, other: "Jet") -> "Jet":
        slope = _sum(_product(self.first, other.value), _product(other.first, self.value))
        cross = _product(_product(self.first, other.first), Intervals.of(2.0))
        bend = _sum(_sum(_product(self.second, other.value), _product(other.second, self.value)), cross)
        return self._with(other, self.value * other.value, slope, bend)

    def _with(self, other: "Jet", value: Intervals, slope: Intervals | None, bend: Intervals | None) -> "Jet":
        return Jet(
            value,
            slope,
            bend,
            self.may_be_discontinuous | other.may_be_discontinuous,
            self.may_reach_domain_edge | other.may_reach_domain_edge,
        )

    def whole_power(self, exponent: int) -> "Jet":
        x = self.value
        powers = [_not_underflowed(x ** (exponent - order), x, exponent - order) for order in range(3)]
        slope, bend = powers[1] * float(exponent), powers[2] * float(exponent * (exponent - 1))
        if exponent >= 0:
            return self._chained(powers[0], slope, bend, False, False)
        return self._chained(powers[0], slope, bend, (x.low < 0) & (x.high > 0), (x.low <= 0) & (x.high >= 0))

    def power(self, exponent: Array) -> "Jet":
        """Of a base that is not negative."""
        x, powers = self.value.clipped(0.0, np.inf), []
        for order in range(3 if self.first is not None else 1):
            ends = x.low ** (exponent - order), x.high ** (exponent - order)
            powers.append(
                Intervals.outward(np.minimum(*ends), np.maximum(np.maximum(*ends), UNDERFLOW_FLOOR * (x.high > 0)))
            )
        if self.first is None:
            return Jet(powers[0], may_be_discontinuous=self.may_be_discontinuous)
        return self._within(powers[0], powers[1] * exponent, powers[2] * (exponent * (exponent - 1)), 0.0, np.inf)

    def apply(self, name: str) -> "Jet":
        if name == "tan":
            return self.apply("sin") * self.apply("cos").whole_power(-1)
        x = self.value
        value = x.apply(name)
        if name == "exp":
            value = Intervals(value.low, np.maximum(value.high, UNDERFLOW_FLOOR))
        if self.first is None:
            return Jet(value, may_be_discontinuous=self.may_be_discontinuous)
        slope = value if name == "exp" else DERIVATIVES[name](x)
        if name in INCREASING and name != "hinge":
            slope = Intervals(slope.low, np.maximum(slope.high, UNDERFLOW_FLOOR))
        domain = INCREASING.get("asin" if name == "acos" else name, (None, EVERYWHERE))[1]
        return self._within(value, slope, _SECOND_DERIVATIVES[name](x, value, slope), *domain)

    def _within(self, value: Intervals, slope: Intervals, bend: Intervals, low: float, high: float) -> "Jet":
        """For a function that is defined from low to high. An affine operand leaves that range once, for good."""
        if (low, high) == EVERYWHERE:
            return self._chained(value, slope, bend, False, False)
        x = self.value
        leaves = ((x.low < low) | (x.high > high)) & (self.second is not None)
        return self._chained(value, slope, bend, leaves, (x.low <= low) | ((x.high >= high) & (high < np.inf)))

    def _chained(
        self, value: Intervals, slope: Intervals, bend: Intervals, is_broken: Array | bool, is_at_edge: Array | bool
    ) -> "Jet":
        if self.first is None:
            return Jet(value, may_be_discontinuous=self.may_be_discontinuous)
        second = _sum(bend * self.first**2, _product(self.second, slope))
        return Jet(
            value,
            slope * self.first,
            second,
            self.may_be_discontinuous | is_broken,
            self.may_reach_domain_edge | is_at_edge,
        )


def evaluate(pattern: Pattern, leaves: Iterator[Jet], numbers: Iterator[Array]) -> Jet:
    """The terms of a family, given its leaves and its numbers."""
    name, first, *others = pattern
    operand = _operand(first, leaves, numbers)
    if not others:
        return operand.apply(name)
    if not isinstance(others[0], tuple):
        return operand.power(next(numbers)) if others[0] is None else operand.whole_power(int(others[0]))
    second = _operand(others[0], leaves, numbers)
    if name == "pow":
        # A negative base has a power wherever the exponent is whole, which the logarithm loses.
        power, is_unsure = (second * operand.apply("log")).apply("exp"), ~(operand.value.low > 0)
        value = Intervals(np.where(is_unsure, -np.inf, power.value.low), np.where(is_unsure, np.inf, power.value.high))
        return Jet(
            value, power.first, power.second, power.may_be_discontinuous | is_unsure, power.may_reach_domain_edge
        )
    return operand * (second.whole_power(-1) if name == "div" else second)


def _operand(pattern: Pattern, leaves: Iterator[Jet], numbers: Iterator[Array]) -> Jet:
    has_leaf, *operations = pattern
    parts = [next(leaves)] if has_leaf else []
    for operation in operations:
        weight = next(numbers)
        term = evaluate(operation, leaves, numbers)
        parts.append(term if (weight == 1).all() else term * Jet(Intervals.of(weight)))
    return sum(parts[1:], parts[0])


def _not_underflowed(power: Intervals, base: Intervals, exponent: int) -> Intervals:
    """A negative power is not zero, however large its base."""
    if exponent >= 0:
        return power
    is_odd = exponent % 2 == 1
    low = np.where(is_odd & (base.low < 0), np.minimum(power.low, -UNDERFLOW_FLOOR), power.low)
    return Intervals(low, np.where((base.high > 0) | (not is_odd), np.maximum(power.high, UNDERFLOW_FLOOR), power.high))


def _sum(first: Intervals | None, second: Intervals | None) -> Intervals | None:
    return second if first is None else first if second is None else first + second


def _product(first: Intervals | None, second: Intervals | None) -> Intervals | None:
    return None if first is None or second is None else first * second
