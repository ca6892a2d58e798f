"""Floating-point numbers that carry a first-order bound on their rounding error, as in running error analysis.

Evaluating a cost or a constraint on this type tells a real gain or violation from one that rounding could explain. An
operation r = f(a, b), on operands with the errors e_a and e_b, gives its result the error

    e_r  =  |∂f/∂a|·e_a  +  |∂f/∂b|·e_b  +  ε·|r|,

where ε is the machine epsilon. An undefined result, such as a division by zero, is NaN.
"""

from typing import Any, TypeAlias

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.thresholds import MACHINE_EPSILON

from .elementary import ELEMENTARY_FUNCTIONS, defined_value

Numbers: TypeAlias = Any  # A float, a NumPy scalar or an array, whichever the caller began with.
Index = int | list[int] | Array


class Rounded:
    """A value, or an array of them, with a bound on its absolute error."""

    __array_ufunc__ = None  # This makes NumPy operands defer to the reflected operators of this class.
    __slots__ = ("error", "value")

    def __init__(self, value: Numbers, error: Numbers = 0.0) -> None:
        self.value, self.error = value, error

    @staticmethod
    def of(value: "Rounded | float") -> "Rounded":
        """Convert a plain number. An integer is exact, whereas a datum such as 0.1 has been rounded once already."""
        if isinstance(value, Rounded):
            return value
        return Rounded(np.float64(value), 0.0 if float(value).is_integer() else MACHINE_EPSILON * abs(value))

    def __getitem__(self, index: int | tuple[slice, Index]) -> "Rounded":
        return Rounded(self.value[index], self.error[index] if np.ndim(self.error) else self.error)

    def astype(self, dtype: type) -> "Rounded":
        return Rounded(np.asarray(self.value, dtype), self.error)

    def __add__(self, other: "Rounded | float") -> "Rounded":
        other = self.of(other)
        return _with_rounding(self.value + other.value, self.error + other.error)

    def __mul__(self, other: "Rounded | float") -> "Rounded":
        other = self.of(other)
        return _with_rounding(self.value * other.value, self.error * abs(other.value) + other.error * abs(self.value))

    def __truediv__(self, other: "Rounded | float") -> "Rounded":
        other = self.of(other)
        divisor = np.where(other.value == 0, np.nan, other.value)
        quotient = self.value / divisor
        return _with_rounding(quotient, (self.error + other.error * abs(quotient)) / abs(divisor))

    def __pow__(self, exponent: "Rounded | float") -> "Rounded":
        exponent = self.of(exponent)
        base = np.where((self.value == 0) & (exponent.value < 0), np.nan, self.value)
        power = base**exponent.value
        base_size = np.where(base == 0, 1.0, abs(base))
        relative_error = abs(exponent.value) * self.error / base_size + exponent.error * abs(np.log(base_size))
        return _with_rounding(power, relative_error * abs(power))

    def apply(self, name: str) -> "Rounded":
        """Return the elementary function with this name, applied to the value."""
        function = ELEMENTARY_FUNCTIONS[name]
        # Near a kink, the steeper side counts.
        error = self.error * (abs(function.first(self.value)) if function.left_derivative is None else 1.0)
        if name == "hinge":
            # An argument that is certainly negative gives exactly zero.
            error = np.where(self.value + self.error < 0, 0.0, error)
        # At the edge of a domain the derivative is infinite, and says nothing of the error.
        return _with_rounding(defined_value(name, self.value), np.where(np.isfinite(error), error, 0.0))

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


def _with_rounding(value: Numbers, propagated_error: Numbers) -> Rounded:
    """Return an operation's result, with its own rounding error added to the error from its operands."""
    return Rounded(value, propagated_error + MACHINE_EPSILON * abs(value))


def decrease(before: Rounded, after: Rounded) -> Rounded:
    """Return the sum of `before − after` over the first axis, which runs over the terms of a cost.

    A term contributes no more error than it changes by, so a large term that stays the same cannot hide a gain.
    """
    changes = before.value - after.value
    return Rounded(changes.sum(axis=0), np.fmin(abs(changes), before.error + after.error).sum(axis=0))


def stacked(terms: list[Rounded | float], shape: tuple[int, ...]) -> Rounded:
    """Stack the terms along a new first axis, each broadcast to `shape` and converted to double precision."""
    stack = Rounded(np.empty((len(terms), *shape)), np.empty((len(terms), *shape)))
    for index, term in enumerate(map(Rounded.of, terms)):
        stack.value[index], stack.error[index] = term.value, term.error
    # An error of NaN comes from inf/inf, where the value itself is exact, as in 1/(1 + exp(1e6)).
    stack.error[np.isnan(stack.error)] = 0.0
    return stack
