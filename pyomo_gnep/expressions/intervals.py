"""Interval arithmetic on arrays of intervals, which bounds a function's values over many boxes at once.

Each operation returns intervals that contain its result for all operands in the given intervals. NumPy has no directed
rounding, so the ends are moved outwards by a few units in the last place instead. Where a function is defined on only
part of an interval, the result covers that part. This is the simplest form of a bound: enclosures.py adds the gradient
and the domain, and jets.py the second derivative. A *hinge* is the function max(x, 0).
"""

import math

import numpy as np

from pyomo_gnep.algebra.activity import activity_range
from pyomo_gnep.algebra.matrices import LONG_DOUBLE, Array, Matrix, dense
from pyomo_gnep.thresholds import INTERVAL_INFINITY, MACHINE_EPSILON, OUTWARD_ROUNDING

from .elementary import ELEMENTARY_FUNCTIONS, REAL_LINE

# For each floating-point type, a lower end is at most this and an upper end at least its negative. A sum of a few such
# numbers is still finite.
OVERFLOW_CAP = {np.dtype(kind): np.finfo(kind).max / 4 for kind in (float, LONG_DOUBLE)}


class Intervals:
    """An array of closed intervals [low, high], with elementwise arithmetic. An end may be infinite."""

    __array_ufunc__ = None  # This makes NumPy operands defer to the reflected operators of this class.
    __slots__ = ("high", "low")

    def __init__(self, low: Array | float, high: Array | float) -> None:
        self.low: Array = np.asarray(low)
        self.high: Array = np.asarray(high)

    @staticmethod
    def of(value: "Intervals | Array | float") -> "Intervals":
        """Return numbers as intervals of zero width, and intervals as they are."""
        return value if isinstance(value, Intervals) else Intervals(value + 0.0, value + 0.0)

    @staticmethod
    def outward(low: Array, high: Array) -> "Intervals":
        """Return the intervals with these ends, widened to cover the rounding error of one operation."""
        # An overflow means only "very large". A lower end is thus never +inf, and no sum has to compute inf − inf.
        low, high = np.minimum(low, OVERFLOW_CAP[low.dtype]), np.maximum(high, -OVERFLOW_CAP[high.dtype])
        return Intervals(low - OUTWARD_ROUNDING * abs(low), high + OUTWARD_ROUNDING * abs(high))

    @staticmethod
    def image(matrix: Matrix, low: Array, high: Array) -> "Intervals":
        """Return the range of each row of `matrix @ x` over the box `low <= x <= high`.

        If `low` and `high` are matrices, each column is a box. The sums are taken in long double precision, and only
        their results are rounded outwards.
        """
        low = np.maximum(low, -INTERVAL_INFINITY).astype(LONG_DOUBLE)
        high = np.minimum(high, INTERVAL_INFINITY).astype(LONG_DOUBLE)
        least, largest = activity_range(dense(matrix), low, high)
        return Intervals.outward(least.astype(float), largest.astype(float))

    @property
    def magnitude(self) -> "Intervals":
        """The range of the absolute value."""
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
            corners[np.isnan(corners)] = 0.0  # The product of zero and infinity is taken as zero.
            low, high = corners.min(axis=0), corners.max(axis=0)
        return self.outward(low, high)

    def __pow__(self, exponent: "Intervals | float") -> "Intervals":
        if isinstance(exponent, Intervals):
            # x^y = ±exp(y·log |x|). A negative base has a power, of either sign, wherever the exponent is an integer.
            size = (exponent * self.magnitude.apply("log")).apply("exp")
            return Intervals(np.where(self.low < 0, -size.high, size.low), size.high)
        if exponent < 0:
            return (self**-exponent).reciprocal()
        # An odd power increases with x, an even one with |x|, and a fractional one is defined only for x ≥ 0.
        if exponent % 2 == 1:
            base = self
        elif exponent % 2 == 0:
            base = self.magnitude
        else:
            base = self.clipped(0.0, np.inf)
        return self.outward(base.low**exponent, base.high**exponent)

    def reciprocal(self) -> "Intervals":
        straddles_zero = (self.low < 0) & (self.high > 0)
        # An end at zero may be a tiny number that has underflowed, so even [0, 0] has a reciprocal: the real line.
        low = np.where(straddles_zero | ((self.high == 0) & (self.low <= 0)), -np.inf, 1 / self.high)
        return self.outward(low, np.where(straddles_zero | (self.low == 0), np.inf, 1 / self.low))

    def apply(self, name: str) -> "Intervals":
        """Return the range of the elementary function with this name."""
        function = ELEMENTARY_FUNCTIONS[name]
        if function.is_increasing:
            inside = self.clipped(*function.domain)
            return self.outward(function.value(inside.low), function.value(inside.high))
        if name == "abs":
            return self.magnitude
        if name == "cosh":
            return self.outward(np.cosh(self.magnitude.low), np.cosh(self.magnitude.high))
        if name == "acos":
            inside = self.clipped(-1.0, 1.0)
            return self.outward(np.arccos(inside.high), np.arccos(inside.low))
        if name == "tan":
            return self.apply("sin") / self.apply("cos")
        # The sine and the cosine remain.
        ends = function.value(np.array([self.low, self.high]))
        peak = np.pi / 2 if name == "sin" else 0.0
        low = np.where(self._contains_phase(peak - np.pi), -1.0, ends.min(axis=0))
        return self.outward(low, np.where(self._contains_phase(peak), 1.0, ends.max(axis=0)))

    def derivative(self, name: str) -> "Intervals":
        """Return the range of the elementary function's derivative. At a kink, that has all the subgradients."""
        function = ELEMENTARY_FUNCTIONS[name]
        if (left := function.left_derivative) is not None:
            return Intervals(np.where(self.low > 0, 1.0, left), np.where(self.high < 0, left, 1.0))
        return Intervals.of(function.first(self if function.domain == REAL_LINE else self.clipped(*function.domain)))

    def clipped(self, low: Array | float, high: Array | float) -> "Intervals":
        """Return the intervals with both ends projected onto [low, high]."""
        return Intervals(*(np.minimum(np.maximum(end, low), high) for end in (self.low, self.high)))

    def _contains_phase(self, phase: float) -> Array:
        """Test whether each interval may contain phase + 2πk for some integer k."""
        periods = (self - phase) * (1 / (2 * np.pi))
        return np.floor(periods.high + MACHINE_EPSILON * abs(periods.high)) >= periods.low - MACHINE_EPSILON * abs(
            periods.low
        )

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
