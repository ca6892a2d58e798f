"""Detect when a finite difference would cross a kink or a jump in the user's expressions.

Sensitivity analysis takes finite differences in a parameter, which are meaningless across a point of nonsmoothness.
Each abs, floor, ceil, max, min and Expr_if in the model is smooth on each of its pieces. So a difference is accepted
only if all of them are on the same piece at both of its ends.
"""

import numpy as np
from pyomo.core.expr import numeric_expr as nodes

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.expressions.forms import Node, nodes_in
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.modeling.values.evaluation import Evaluation

from .parametric import parsed_expressions

# These functions are piecewise constant, so their value identifies the piece.
_STEP_FUNCTIONS = ("floor", "ceil")


class Kinks:
    """The piecewise functions in a model's objectives, constraints, complementarity conditions and bounds."""

    def __init__(self, reading: Reading) -> None:
        with_limits = [constraint.expr for constraint, _ in reading.layout.constraints]
        bounds = [bound for v in reading.variables + reading.defined.variables for bound in (v.lower, v.upper)]
        self._nodes = list(filter(_is_piecewise, nodes_in([*parsed_expressions(reading), *with_limits, *bounds])))

    def active_pieces(self, reading: Reading, x: Array) -> Array:
        """Return a number for each function that identifies its active piece, at x and the current parameter values.

        An undefined piece gets infinity, which unlike NaN compares equal to itself.
        """
        if not self._nodes:
            return np.zeros(0)
        evaluation = Evaluation.at(reading, x)
        return np.nan_to_num([_active_piece(node, evaluation) for node in self._nodes], nan=np.inf)


def _is_piecewise(node: Node) -> bool:
    if isinstance(node, nodes.UnaryFunctionExpression):
        return node.getname() in ("abs", *_STEP_FUNCTIONS)
    return isinstance(node, nodes.Expr_ifExpression | nodes.MaxExpression | nodes.MinExpression)


def _active_piece(node: Node, evaluation: Evaluation) -> float:
    """Identify the active piece of one function.

    That is the truth value of an Expr_if's condition, the value of floor or ceil, the sign of the argument of abs, or
    the index of the argument that attains a max or a min.
    """
    value = evaluation.value
    if isinstance(node, nodes.Expr_ifExpression):
        return evaluation.holds(node.args[0])
    if isinstance(node, nodes.UnaryFunctionExpression):
        return value(node) if node.getname() in _STEP_FUNCTIONS else float(np.sign(value(node.args[0])))
    return float(np.argmin([abs(value(argument) - value(node)) for argument in node.args]))
