"""Interval arithmetic. Each end is computed as an Arb ball, and then rounded outwards."""

import math

from flint import arb

INFINITY = arb(math.inf)


class Undefined(Exception):
    """A function has no value anywhere in its argument's interval."""


class Interval:
    """The real numbers from `low` to `high`. Both ends are exact, and either may be infinite."""

    __slots__ = ("low", "high")

    def __init__(self, low: arb | float, high: arb | float | None = None) -> None:
        first = low if isinstance(low, arb) else arb(low)
        last = first if high is None else high if isinstance(high, arb) else arb(high)
        self.low: arb = first.lower() if first.is_finite() else -INFINITY
        self.high: arb = last.upper() if last.is_finite() else INFINITY

    def __add__(self, other: "Interval") -> "Interval":
        return Interval(self.low + other.low, self.high + other.high)

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __sub__(self, other: "Interval") -> "Interval":
        return Interval(self.low - other.high, self.high - other.low)

    def __mul__(self, other: "Interval") -> "Interval":
        if self.low == self.high and other.low == other.high:
            return Interval(self.low * other.low)
        # An infinite end is not a member of the interval, so its product with zero is zero.
        ends = (self.low, self.high)
        return _hull([arb(0) if a == 0 or b == 0 else a * b for a in ends for b in (other.low, other.high)])

    def __truediv__(self, other: "Interval") -> "Interval":
        return self * other.power(Interval(-1))

    def __float__(self) -> float:
        return float(self.low / 2 + self.high / 2) if self.is_finite() else math.nan

    def is_finite(self) -> bool:
        return bool(self.low.is_finite() and self.high.is_finite())

    def is_zero(self) -> bool:
        return bool(self.low == 0 and self.high == 0)

    def is_integer(self) -> bool:
        return bool(self.low == self.high and self.low.is_integer())

    def has_zero(self) -> bool:
        return bool(self.low <= 0 <= self.high)

    def magnitude(self) -> arb:
        return max(-self.low, self.high)

    def floats(self) -> tuple[float, float]:
        """The ends as doubles, rounded outwards."""
        low, high = float(self.low), float(self.high)
        return (
            low if low <= self.low else math.nextafter(low, -math.inf),
            high if high >= self.high else math.nextafter(high, math.inf),
        )

    def ball(self) -> arb:
        return self.low.union(self.high)

    def exp(self) -> "Interval":
        return Interval(self.low.exp() if self.low.is_finite() else 0, self.high.exp())

    def log(self) -> "Interval":
        if self.high < 0:
            raise Undefined
        return Interval(self.low.log(), self.high.log())

    def power(self, exponent: "Interval") -> "Interval":
        """The values of x^p where they are defined. A negative x needs an integer p."""
        if exponent.is_zero():
            return Interval(1)
        if self.high < 0 and not exponent.is_integer():
            raise Undefined
        values = []
        if self.high > 0 or self.low == 0 or not exponent.is_integer():
            values += [_power(max(self.low, arb(0)), exponent), _power(self.high, exponent)]
        if self.low < 0 and exponent.is_integer():
            sign = 1 if (exponent.low / 2).is_integer() else -1
            values += [sign * _power(max(-self.high, arb(0)), exponent), sign * _power(-self.low, exponent)]
        return _hull(values)


def _power(base: arb, exponent: Interval) -> arb:
    """base^p for a base from 0 to ∞, with the limits at those two ends."""
    if base > 0 and base.is_finite():
        return base ** (exponent.low if exponent.low == exponent.high else exponent.ball())
    if exponent.has_zero():
        return arb.nan()
    return arb(0) if (base == 0) == (exponent.low > 0) else INFINITY


def _hull(balls: list[arb]) -> Interval:
    if any(ball.is_nan() for ball in balls):
        return Interval(-INFINITY, INFINITY)
    return Interval(min(ball.lower() for ball in balls), max(ball.upper() for ball in balls))


ZERO, ONE, HALF = Interval(0), Interval(1), Interval(0.5)
