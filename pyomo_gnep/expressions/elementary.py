"""The elementary functions that a model may apply to its variables, each described once.

The derivatives are written with Python's operators and `apply`, so that they serve arrays and intervals alike. A
*hinge* is the function max(x, 0), by which max, min and a continuous `Expr_if` are written.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_gnep.algebra.matrices import Array

REAL_LINE = (-np.inf, np.inf)


@dataclass(frozen=True)
class Elementary:
    """A function f of one argument.

    Attributes:
        value: f on arrays. It is not finite outside the domain.
        first: f′, given the argument.
        second: f″, given the argument, f and f′.
        domain: The ends of the interval on which f is defined.
        is_increasing: Whether f never falls, so that its range follows from the ends of an interval.
        odd_curvature: For an odd function on the real line, the sign of f″ at positive arguments. Otherwise zero.
        left_derivative: For a function with a kink at zero, its derivative below that. Above, it is 1.
    """

    value: Callable[[Array], Array]
    first: Callable[[Any], Any]
    second: Callable[[Any, Any, Any], Any]
    domain: tuple[float, float] = REAL_LINE
    is_increasing: bool = False
    odd_curvature: int = 0
    left_derivative: float | None = None


def apply(name: str, x: Any) -> Any:
    """Apply an elementary function to numbers, or to any of this package's types that has an `apply` method."""
    return x.apply(name) if hasattr(x, "apply") else ELEMENTARY_FUNCTIONS[name].value(x)


def _kinked(value: Callable[[Array], Array], left: float) -> Elementary:
    """Describe a piecewise linear function. At the kink, its derivative is the mean of those on the two sides."""
    return Elementary(
        value,
        first=lambda x: (1 + left) / 2 + (1 - left) / 2 * np.sign(x),
        second=lambda x, f, df: 0.0 * df,
        is_increasing=left >= 0,
        left_derivative=left,
    )


_NONNEGATIVE, _UNIT_RANGE = (0.0, np.inf), (-1.0, 1.0)

# The names are Pyomo's.
ELEMENTARY_FUNCTIONS = {
    "exp": Elementary(np.exp, lambda x: apply("exp", x), lambda x, f, df: f, is_increasing=True),
    "log": Elementary(np.log, lambda x: 1.0 / x, lambda x, f, df: -(df**2), _NONNEGATIVE, True),
    "log10": Elementary(np.log10, lambda x: 1 / math.log(10) / x, lambda x, f, df: -df / x, _NONNEGATIVE, True),
    "sqrt": Elementary(np.sqrt, lambda x: x**-0.5 * 0.5, lambda x, f, df: df**3 * -2.0, _NONNEGATIVE, True),
    "sin": Elementary(np.sin, lambda x: apply("cos", x), lambda x, f, df: -f),
    "cos": Elementary(np.cos, lambda x: -apply("sin", x), lambda x, f, df: -f),
    "tan": Elementary(np.tan, lambda x: apply("cos", x) ** -2, lambda x, f, df: f * df * 2.0),
    "asin": Elementary(np.arcsin, lambda x: (1.0 - x**2) ** -0.5, lambda x, f, df: x * df**3, _UNIT_RANGE, True),
    "acos": Elementary(np.arccos, lambda x: -((1.0 - x**2) ** -0.5), lambda x, f, df: x * df**3, _UNIT_RANGE),
    "atan": Elementary(np.arctan, lambda x: 1.0 / (1.0 + x**2), lambda x, f, df: x * df**2 * -2.0, REAL_LINE, True, -1),
    "sinh": Elementary(np.sinh, lambda x: apply("cosh", x), lambda x, f, df: f, REAL_LINE, True, 1),
    "cosh": Elementary(np.cosh, lambda x: apply("sinh", x), lambda x, f, df: f),
    "tanh": Elementary(np.tanh, lambda x: apply("cosh", x) ** -2, lambda x, f, df: f * df * -2.0, REAL_LINE, True, -1),
    "asinh": Elementary(np.arcsinh, lambda x: (1.0 + x**2) ** -0.5, lambda x, f, df: -(x * df**3), REAL_LINE, True, -1),
    "acosh": Elementary(np.arccosh, lambda x: (x**2 - 1.0) ** -0.5, lambda x, f, df: -(x * df**3), (1.0, np.inf), True),
    "atanh": Elementary(np.arctanh, lambda x: 1.0 / (1.0 - x**2), lambda x, f, df: x * df**2 * 2.0, _UNIT_RANGE, True),
    "abs": _kinked(np.abs, -1.0),
    "hinge": _kinked(lambda x: np.maximum(x, 0), 0.0),
}
# These are the functions that a model may name, on floats. Unlike NumPy's, they raise an error outside their domains.
SCALAR_FUNCTIONS: dict[str, Callable[[float], float]] = {
    name: getattr(math, name, abs) for name in ELEMENTARY_FUNCTIONS if name != "hinge"
}
# These can overflow at arguments of an ordinary size.
EXPONENTIAL_FUNCTIONS = {"exp", "sinh", "cosh"}


def defined_value(name: str, x: Array) -> Array:
    """Return f(x), with NaN outside the domain, even at an open end such as log(0)."""
    function = ELEMENTARY_FUNCTIONS[name]
    value = function.value(x)
    return value if function.domain == REAL_LINE else np.where(np.isinf(value) & np.isfinite(x), np.nan, value)
