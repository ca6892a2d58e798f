"""Where the user's expressions have kinks and jumps, so that no difference is taken across one."""

import numpy as np
from pyomo.core.expr import numeric_expr as nodes

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.expressions.forms import Node, nodes_in
from pyomo_gnep.modeling.reading.reader import Reading, deep_recursion
from pyomo_gnep.modeling.values.evaluation import Evaluation

from .parametric import expressions_of

STAIRS = ("floor", "ceil")


class Kinks:
    def __init__(self, reading: Reading) -> None:
        limits = [row.expr for row, _ in reading.layout.constraints]
        limits += [end for v in reading.variables + reading.defined.variables for end in (v.lower, v.upper)]
        self._nodes = list(filter(_has_sides, nodes_in([*expressions_of(reading), *limits])))

    @deep_recursion()
    def sides(self, reading: Reading, x: Array) -> Array:
        """Which piece of each one the point and the present data lie on."""
        if not self._nodes:
            return np.zeros(0)
        evaluation = Evaluation.at(reading, x)
        return np.nan_to_num([_side(node, evaluation) for node in self._nodes], nan=np.inf)


def _has_sides(node: Node) -> bool:
    if isinstance(node, nodes.UnaryFunctionExpression):
        return node.getname() in ("abs", *STAIRS)
    return isinstance(node, nodes.Expr_ifExpression | nodes.MaxExpression | nodes.MinExpression)


def _side(node: Node, evaluation: Evaluation) -> float:
    value = evaluation.value
    if isinstance(node, nodes.Expr_ifExpression):
        return evaluation.holds(node.args[0])
    if isinstance(node, nodes.UnaryFunctionExpression):
        return value(node) if node.getname() in STAIRS else float(np.sign(value(node.args[0])))
    return float(np.argmin([abs(value(argument) - value(node)) for argument in node.args]))
