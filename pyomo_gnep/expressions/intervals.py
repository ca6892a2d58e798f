"""Interval arithmetic on many boxes at once, rounded outwards. NaNs mark a box where the term is undefined."""

from typing import Any

import numpy as np

from ..errors import Unsupported
from ..matrices import Array, Matrix

OUTWARD = 1e-15
FARTHEST = 1e30  # stands for an absent bound
_EVERYWHERE = (-np.inf, np.inf)
# Increasing functions, with their domains.
_INCREASING = {
    "exp": (np.exp, _EVERYWHERE),
    "log": (np.log, (0.0, np.inf)),
    "sqrt": (np.sqrt, (0.0, np.inf)),
    "sign": (np.sign, _EVERYWHERE),
    "sinh": (np.sinh, _EVERYWHERE),
    "tanh": (np.tanh, _EVERYWHERE),
    "atan": (np.arctan, _EVERYWHERE),
    "asinh": (np.arcsinh, _EVERYWHERE),
    "asin": (np.arcsin, (-1.0, 1.0)),
    "atanh": (np.arctanh, (-1.0, 1.0)),
    "acosh": (np.arccosh, (1.0, np.inf)),
}


class Intervals:
    __array_ufunc__ = None

    def __init__(self, low: Any, high: Any, outward: float = OUTWARD) -> None:
        # An overflow means "very large", so a lower end is never +inf and the sums below never meet inf − inf.
        low, high = np.minimum(low, 1e300), np.maximum(high, -1e300)
        self.low: Array = low * (1 - outward * np.sign(low))
        self.high: Array = high * (1 + outward * np.sign(high))

    @staticmethod
    def of(value: Any) -> "Intervals":
        return value if isinstance(value, Intervals) else Intervals(value, value, 0.0)

    @staticmethod
    def images(matrix: Matrix, low: Array, high: Array) -> list["Intervals"]:
        """The range of each row of `matrix @ x` over a box."""
        low, high = np.maximum(low, -FARTHEST), np.minimum(high, FARTHEST)
        rising, falling = (matrix + abs(matrix)) / 2, (matrix - abs(matrix)) / 2
        return list(map(Intervals, rising @ low + falling @ high, rising @ high + falling @ low))

    def __add__(self, other: Any) -> "Intervals":
        other = self.of(other)
        return Intervals(self.low + other.low, self.high + other.high)

    def __mul__(self, other: Any) -> "Intervals":
        other = self.of(other)
        corners = np.array([a * b for a in (self.low, self.high) for b in (other.low, other.high)], float)
        corners[np.isnan(corners)] = 0.0  # 0·inf
        empty = np.where(np.isnan(self.low) | np.isnan(other.low), np.nan, 0.0)
        return Intervals(corners.min(axis=0) + empty, corners.max(axis=0) + empty)

    def __pow__(self, exponent: float) -> "Intervals":
        if exponent < 0:
            return (self**-exponent).reciprocal()
        base = self if exponent % 2 == 1 else self._magnitude() if exponent % 2 == 0 else self._within(0.0, np.inf)
        return Intervals(base.low ** float(exponent), base.high ** float(exponent))

    def reciprocal(self) -> "Intervals":
        straddles = (self.low < 0) & (self.high > 0)
        low = np.where(straddles | (self.high == 0), -np.inf, 1 / self.high)
        return Intervals(low, np.where(straddles | (self.low == 0), np.inf, 1 / self.low))

    def apply(self, name: str) -> "Intervals":
        if name in _INCREASING:
            function, domain = _INCREASING[name]
            inside = self._within(*domain)
            return Intervals(function(inside.low), function(inside.high))
        if name in ("abs", "cosh"):
            size = self._magnitude()
            return size if name == "abs" else Intervals(np.cosh(size.low), np.cosh(size.high))
        if name == "cos":
            return (self + np.pi / 2).apply("sin")
        if name == "sin":
            ends = np.sin([self.low, self.high])
            low = np.where(self._reaches(-np.pi / 2), -1.0, ends.min(axis=0))
            return Intervals(low, np.where(self._reaches(np.pi / 2), 1.0, ends.max(axis=0)))
        raise Unsupported

    def _reaches(self, phase: float) -> Array:
        first, last = (self.low - phase) / (2 * np.pi), (self.high - phase) / (2 * np.pi)
        return np.floor(last + OUTWARD * np.abs(last)) >= first - OUTWARD * np.abs(first)

    def _magnitude(self) -> "Intervals":
        return Intervals(np.maximum(np.maximum(self.low, -self.high), 0.0), np.maximum(-self.low, self.high), 0.0)

    def _within(self, low: float, high: float) -> "Intervals":
        empty = np.where((self.high < low) | (self.low > high), np.nan, 0.0)
        return Intervals(np.maximum(self.low, low) + empty, np.minimum(self.high, high) + empty, 0.0)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Intervals":
        return Intervals(-self.high, -self.low, 0.0)

    def __sub__(self, other: Any) -> "Intervals":
        return self + -other

    def __rsub__(self, other: Any) -> "Intervals":
        return -self + other

    def __truediv__(self, other: Any) -> "Intervals":
        return self * self.of(other).reciprocal()

    def __rtruediv__(self, other: Any) -> "Intervals":
        return self.reciprocal() * other
