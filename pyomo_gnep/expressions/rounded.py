"""Numbers that carry a bound on their rounding error, to first order. A term that is undefined is NaN."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.thresholds import MACHINE_EPSILON

Numbers: TypeAlias = Any  # a float, a NumPy scalar or an array, whichever the caller began with
Index = int | list[int] | Array
Function = Callable[[Array], Array]

# Each function with the size of its derivative.
FUNCTIONS: dict[str, tuple[Function, Function]] = {
    "exp": (np.exp, np.exp),
    "log": (lambda x: np.log(np.where(x > 0, x, np.nan)), lambda x: 1 / x),
    "log10": (lambda x: np.log10(np.where(x > 0, x, np.nan)), lambda x: 1 / x),
    "abs": (np.abs, np.ones_like),
    "hinge": (lambda x: np.maximum(x, 0), np.ones_like),
    "sign": (np.sign, np.zeros_like),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "sin": (np.sin, np.cos),
    "cos": (np.cos, np.sin),
    "tan": (np.tan, lambda x: np.cos(x) ** -2),
    "asin": (np.arcsin, lambda x: (1 - x * x) ** -0.5),
    "acos": (np.arccos, lambda x: (1 - x * x) ** -0.5),
    "atan": (np.arctan, lambda x: 1 / (1 + x * x)),
    "sinh": (np.sinh, np.cosh),
    "cosh": (np.cosh, np.sinh),
    "tanh": (np.tanh, lambda x: np.cosh(x) ** -2),
    "asinh": (np.arcsinh, lambda x: (1 + x * x) ** -0.5),
    "acosh": (np.arccosh, lambda x: (x * x - 1) ** -0.5),
    "atanh": (lambda x: np.arctanh(np.where(np.abs(x) < 1, x, np.nan)), lambda x: 1 / (1 - x * x)),
}


class Rounded:
    __array_ufunc__ = None
    __slots__ = ("error", "value")

    def __init__(self, value: Numbers, error: Numbers = 0.0) -> None:
        self.value, self.error = value, error

    @staticmethod
    def of(value: "Rounded | float") -> "Rounded":
        """A datum such as 0.1 is rounded already, and a whole number is not."""
        if isinstance(value, Rounded):
            return value
        return Rounded(np.float64(value), 0.0 if float(value).is_integer() else MACHINE_EPSILON * abs(value))

    def __getitem__(self, index: int | tuple[slice, Index]) -> "Rounded":
        return Rounded(self.value[index], self.error[index] if np.ndim(self.error) else self.error)

    def astype(self, kind: type) -> "Rounded":
        return Rounded(np.asarray(self.value, kind), self.error)

    def __add__(self, other: "Rounded | float") -> "Rounded":
        other = self.of(other)
        return _result(self.value + other.value, self.error + other.error)

    def __mul__(self, other: "Rounded | float") -> "Rounded":
        other = self.of(other)
        return _result(self.value * other.value, self.error * abs(other.value) + other.error * abs(self.value))

    def __truediv__(self, other: "Rounded | float") -> "Rounded":
        other = self.of(other)
        divisor = np.where(other.value == 0, np.nan, other.value)
        quotient = self.value / divisor
        return _result(quotient, (self.error + other.error * abs(quotient)) / abs(divisor))

    def __pow__(self, exponent: "Rounded | float") -> "Rounded":
        exponent = self.of(exponent)
        base = np.where((self.value == 0) & (exponent.value < 0), np.nan, self.value)
        power = base**exponent.value
        nonzero = np.where(base == 0, 1.0, abs(base))
        relative = abs(exponent.value) * self.error / nonzero + exponent.error * abs(np.log(nonzero))
        return _result(power, relative * abs(power))

    def apply(self, name: str) -> "Rounded":
        function, derivative = FUNCTIONS[name]
        error = self.error * abs(derivative(self.value))
        if name == "hinge":
            error = np.where(self.value + self.error < 0, 0.0, error)
        # At the edge of a domain the derivative is infinite, and says nothing of the error.
        return _result(function(self.value), np.where(np.isfinite(error), error, 0.0))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Rounded":
        return Rounded(-self.value, self.error)

    def __sub__(self, other: "Rounded | float") -> "Rounded":
        return self + -self.of(other)

    def __rsub__(self, other: "Rounded | float") -> "Rounded":
        return -self + other

    def __rtruediv__(self, other: "Rounded | float") -> "Rounded":
        return self.of(other) / self

    def __rpow__(self, base: "Rounded | float") -> "Rounded":
        return self.of(base) ** self


def _result(value: Numbers, inherited: Numbers) -> Rounded:
    return Rounded(value, inherited + MACHINE_EPSILON * abs(value))


def decrease(before: Rounded, after: Rounded) -> Rounded:
    """How far a sum of terms, along the first axis, falls. A term adds no more error than it changes by."""
    changes = before.value - after.value
    return Rounded(changes.sum(axis=0), np.fmin(abs(changes), before.error + after.error).sum(axis=0))


def stacked(terms: list[Rounded | float], shape: tuple[int, ...]) -> Rounded:
    """The terms along a new first axis, as doubles."""
    stack = Rounded(np.empty((len(terms), *shape)), np.empty((len(terms), *shape)))
    for index, term in enumerate(map(Rounded.of, terms)):
        stack.value[index], stack.error[index] = term.value, term.error
    stack.error[np.isnan(stack.error)] = 0.0  # inf/inf, behind a value that is exact, as in 1/(1 + exp(1e6))
    return stack
