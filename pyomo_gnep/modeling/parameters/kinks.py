"""Detect a kink or a jump in the user's expressions, across which there is no derivative.

Each abs, floor, ceil, max, min and Expr_if is smooth on each of its pieces. So a short step is smooth if all of them
are on the same piece at both of its ends.
"""

from collections.abc import Iterable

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
    """The piecewise functions in some expressions."""

    def __init__(self, expressions: Iterable[Node]) -> None:
        self._nodes = list(filter(_is_piecewise, nodes_in(expressions)))

    @classmethod
    def of_model(cls, reading: Reading) -> "Kinks":
        """Return those in a model's objectives, constraints, complementarity conditions and bounds."""
        with_limits = [constraint.expr for constraint, _ in reading.layout.constraints]
        bounds = [bound for v in reading.variables + reading.defined.variables for bound in (v.lower, v.upper)]
        return cls([*parsed_expressions(reading), *with_limits, *bounds])

    def active_pieces(self, evaluation: Evaluation) -> Array:
        """Return a number for each function that identifies its active piece.

        An undefined piece gets infinity, which unlike NaN compares equal to itself.
        """
        return np.nan_to_num([_active_piece(node, evaluation) for node in self._nodes], nan=np.inf)

    def lie_between(self, first: Evaluation, second: Evaluation) -> bool:
        return not np.array_equal(self.active_pieces(first), self.active_pieces(second))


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
