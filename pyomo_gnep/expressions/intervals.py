"""Interval arithmetic on many boxes at once, rounded outwards. A function is enclosed where it is defined."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_gnep.algebra.activity import activity_range
from pyomo_gnep.algebra.matrices import LONG_DOUBLE, Array, Matrix, dense
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.thresholds import INTERVAL_INFINITY, MACHINE_EPSILON, OUTWARD_ROUNDING

HUGE = {np.dtype(kind): np.finfo(kind).max / 4 for kind in (float, LONG_DOUBLE)}  # a sum of a few stays finite
EVERYWHERE = (-np.inf, np.inf)
# Increasing functions, with their domains.
INCREASING: dict[str, tuple[Callable[[Array], Array], tuple[float, float]]] = {
    "exp": (np.exp, EVERYWHERE),
    "log": (np.log, (0.0, np.inf)),
    "sqrt": (np.sqrt, (0.0, np.inf)),
    "hinge": (lambda x: np.maximum(x, 0), EVERYWHERE),
    "sinh": (np.sinh, EVERYWHERE),
    "tanh": (np.tanh, EVERYWHERE),
    "atan": (np.arctan, EVERYWHERE),
    "asinh": (np.arcsinh, EVERYWHERE),
    "asin": (np.arcsin, (-1.0, 1.0)),
    "atanh": (np.arctanh, (-1.0, 1.0)),
    "acosh": (np.arccosh, (1.0, np.inf)),
}


class Intervals:
    __array_ufunc__ = None
    __slots__ = ("high", "low")

    def __init__(self, low: Array | float, high: Array | float) -> None:
        self.low: Array = np.asarray(low)
        self.high: Array = np.asarray(high)

    @staticmethod
    def of(value: "Intervals | Array | float") -> "Intervals":
        return value if isinstance(value, Intervals) else Intervals(value + 0.0, value + 0.0)

    @staticmethod
    def outward(low: Array, high: Array) -> "Intervals":
        # An overflow means "very large", so a lower end is never +inf and a sum never meets inf − inf.
        low, high = np.minimum(low, HUGE[low.dtype]), np.maximum(high, -HUGE[high.dtype])
        return Intervals(low - OUTWARD_ROUNDING * abs(low), high + OUTWARD_ROUNDING * abs(high))

    @staticmethod
    def image(matrix: Matrix, low: Array, high: Array) -> "Intervals":
        """The range of each row of `matrix @ x` over a box, or over a box for each column."""
        low, high = (
            np.maximum(low, -INTERVAL_INFINITY).astype(LONG_DOUBLE),
            np.minimum(high, INTERVAL_INFINITY).astype(LONG_DOUBLE),
        )
        least, most = activity_range(dense(matrix), low, high)
        return Intervals.outward(least.astype(float), most.astype(float))

    @property
    def magnitude(self) -> "Intervals":
        return Intervals(np.maximum(np.maximum(self.low, -self.high), 0.0), np.maximum(-self.low, self.high))

    def __getitem__(self, index: int | slice | list[int]) -> "Intervals":
        return Intervals(self.low[index], self.high[index])

    def __setitem__(self, index: int | slice | list[int], other: "Intervals") -> None:
        self.low[index], self.high[index] = other.low, other.high

    def __add__(self, other: "Intervals | Array | float") -> "Intervals":
        other = self.of(other)
        return self.outward(self.low + other.low, self.high + other.high)

    def __mul__(self, other: "Intervals | Array | float") -> "Intervals":
        if isinstance(other, float) and other:
            low, high = (self.low * other, self.high * other) if other > 0 else (self.high * other, self.low * other)
            # A power of two multiplies exactly, which keeps a bound that lies on the edge of a domain inside it.
            is_exact = abs(math.frexp(other)[0]) == 0.5 and np.isfinite(low.max() + high.min())
            return Intervals(low, high) if is_exact else self.outward(low, high)
        other = self.of(other)
        a, b, c, d = self.low * other.low, self.low * other.high, self.high * other.low, self.high * other.high
        low, high = np.minimum(np.minimum(a, b), np.minimum(c, d)), np.maximum(np.maximum(a, b), np.maximum(c, d))
        if np.isnan(low).any():
            corners = np.array([a, b, c, d])
            corners[np.isnan(corners)] = 0.0  # 0·inf
            low, high = corners.min(axis=0), corners.max(axis=0)
        return self.outward(low, high)

    def __pow__(self, exponent: "Intervals | float") -> "Intervals":
        if isinstance(exponent, Intervals):
            # A negative base has a power wherever the exponent is whole.
            size = (exponent * self.magnitude.apply("log")).apply("exp")
            return Intervals(np.where(self.low < 0, -size.high, size.low), size.high)
        if exponent < 0:
            return (self**-exponent).reciprocal()
        if exponent % 2 == 1:
            base = self
        elif exponent % 2 == 0:
            base = self.magnitude
        else:
            base = self.clipped(0.0, np.inf)
        return self.outward(base.low**exponent, base.high**exponent)

    def reciprocal(self) -> "Intervals":
        straddles = (self.low < 0) & (self.high > 0)
        # An end at zero may be an underflow, so the far side of [0, 0] is "very large" as well.
        low = np.where(straddles | ((self.high == 0) & (self.low <= 0)), -np.inf, 1 / self.high)
        return self.outward(low, np.where(straddles | (self.low == 0), np.inf, 1 / self.low))

    def apply(self, name: str) -> "Intervals":
        if name in INCREASING:
            function, domain = INCREASING[name]
            inside = self.clipped(*domain)
            return self.outward(function(inside.low), function(inside.high))
        if name == "abs":
            return self.magnitude
        if name == "cosh":
            return self.outward(np.cosh(self.magnitude.low), np.cosh(self.magnitude.high))
        if name == "acos":
            inside = self.clipped(-1.0, 1.0)
            return self.outward(np.arccos(inside.high), np.arccos(inside.low))
        if name == "tan":
            return self.apply("sin") / self.apply("cos")
        if name in ("sin", "cos"):
            ends, peak = getattr(np, name)([self.low, self.high]), np.pi / 2 if name == "sin" else 0.0
            low = np.where(self._reaches(peak - np.pi), -1.0, ends.min(axis=0))
            return self.outward(low, np.where(self._reaches(peak), 1.0, ends.max(axis=0)))
        raise Unsupported

    def clipped(self, low: Array | float, high: Array | float) -> "Intervals":
        return Intervals(*(np.minimum(np.maximum(end, low), high) for end in (self.low, self.high)))

    def _reaches(self, phase: float) -> Array:
        turns = (self - phase) * (1 / (2 * np.pi))
        return np.floor(turns.high + MACHINE_EPSILON * abs(turns.high)) >= turns.low - MACHINE_EPSILON * abs(turns.low)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Intervals":
        return Intervals(-self.high, -self.low)

    def __sub__(self, other: "Intervals | Array | float") -> "Intervals":
        return self + -other

    def __rsub__(self, other: "Intervals | Array | float") -> "Intervals":
        return -self + other

    def __truediv__(self, other: "Intervals | Array | float") -> "Intervals":
        return self * self.of(other).reciprocal()

    def __rtruediv__(self, other: "Intervals | Array | float") -> "Intervals":
        return self.reciprocal() * other

    def __rpow__(self, base: float) -> "Intervals":
        return self.of(base) ** self
