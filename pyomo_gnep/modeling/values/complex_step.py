"""Exact directional derivatives of the user's own Pyomo expressions, by the complex-step method.

For a smooth f and a tiny h, f(z + i·h·d) = f(z) + i·h·f′(z)d up to rounding error. Nothing is subtracted, so h can be
so small that the terms in h² vanish. At a kink, the derivative is that of the piece which is active at z.
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np
from pyomo.core.expr import numeric_expr as nodes

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.expressions.elementary import ELEMENTARY_FUNCTIONS, SCALAR_FUNCTIONS
from pyomo_gnep.expressions.forms import Node

from .evaluation import Evaluation, Value

# This is h. It is a power of two, so that multiplying by it is exact.
COMPLEX_STEP = 2.0**-400


def slopes(expressions: Iterable[Node], values: Mapping[int, float], direction: Mapping[int, float]) -> Array:
    """Return each expression's derivative along the direction, or NaN where it has none.

    Both mappings are by the ids of variables and parameters. One that has no entry keeps the value in the model.
    """
    moved = {key: complex(value, COMPLEX_STEP * direction.get(key, 0.0)) for key, value in values.items()}
    return np.array([*map(_ComplexStep(moved).slope, expressions)], float)


class _ComplexStep(Evaluation):
    def slope(self, expression: Node) -> float:
        try:
            return float(self._evaluate_deep(expression).imag / COMPLEX_STEP)
        except (ArithmeticError, ValueError):
            return math.nan

    def _function(self, node: Node) -> Value:
        if isinstance(node, nodes.ExternalFunctionExpression):
            arguments = [self._evaluate(a) for a in node.args if getattr(a, "is_numeric_type", bool)()]
            if any(argument.imag for argument in arguments):
                raise ValueError("The derivative of an external function is not known.")
        return super()._function(node)

    def _apply(self, name: str, operand: Value) -> Value:
        value = SCALAR_FUNCTIONS[name](operand.real)
        return complex(value, operand.imag and operand.imag * ELEMENTARY_FUNCTIONS[name].first(operand.real))

    def _power(self, base: Value, exponent: Value) -> Value:
        value = math.pow(base.real, exponent.real)
        by_base = base.imag and exponent.real and base.imag * exponent.real * math.pow(base.real, exponent.real - 1)
        by_exponent = exponent.imag and value and exponent.imag * value * math.log(base.real)
        return complex(value, by_base + by_exponent)
