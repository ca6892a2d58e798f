"""Writes a comparison of integers as a continuous expression, so that an `Expr_if` on it is an ordinary term.

For an integer k, the expression (1 + |k + 1| − |k|) / 2 is 1 if k ≥ 0, and otherwise 0. With I as such an indicator of
its condition, Expr_if(condition, a, b) equals b + (a − b)·I at every integral point.
"""

import math

from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression


def indicator(condition: InequalityExpression | EqualityExpression, constant: float) -> NumericValue:
    """Return the indicator of a comparison whose right side, less its left side, is an integer plus this constant."""

    def at_least(threshold: int) -> NumericValue:
        k = condition.args[1] - condition.args[0] - (constant + threshold)
        return (1 + abs(k + 1) - abs(k)) / 2

    # These are the least integers that make the difference of the sides nonnegative, and positive.
    weak, strict = math.ceil(-constant), math.floor(-constant) + 1
    if isinstance(condition, EqualityExpression):
        return at_least(weak) - at_least(strict)
    return at_least(strict if condition.strict else weak)


def is_defined_everywhere(node: NumericValue) -> bool:
    """Test whether a node's own operation is a sum, a product, a choice, an absolute value or a polynomial."""
    if isinstance(node, nodes.DivisionExpression | nodes.PowExpression | nodes.UnaryFunctionExpression):
        return isinstance(node, nodes.AbsExpression) or node.polynomial_degree() is not None
    return True
