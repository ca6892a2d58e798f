"""Compile the user's constraints, objectives and markets into one CasADi function, for a model that is solved often.

Every answer is checked against the original Pyomo expressions, and walking those in Python is slow. Here they are
walked once with symbolic values, which records each operation just as it was written. Later checks call the recorded
function. A model with a piecewise function other than abs is always evaluated in Python.

A *defined variable* is one that no player owns, and that a *defining equality* determines.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_gnep.algebra.lazy_casadi import ca
from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.elementary import SCALAR_FUNCTIONS
from pyomo_gnep.expressions.evaluator import Evaluator
from pyomo_gnep.expressions.forms import Node
from pyomo_gnep.expressions.symbolic import column, symbols
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.modeling.values.evaluation import Evaluation, Value, defined_side
from pyomo_gnep.thresholds import FEASIBILITY_TOL

# Recording costs about ten evaluations in Python, so it waits until this many calls suggest that more will follow.
CALLS_BEFORE_RECORDING = 2
# These kinds of Pyomo expression can be recorded.
_RECORDABLE_NODE_TYPES = (
    nodes.SumExpression,
    nodes.ProductExpression,
    nodes.DivisionExpression,
    nodes.PowExpression,
    nodes.NegationExpression,
    nodes.UnaryFunctionExpression,
    RelationalExpression,
)


class Recording:
    """A function for the slacks and objectives of a model, which is compiled once it has been called often enough."""

    def __init__(self, reading: Reading, variables: list[VarData]) -> None:
        self._reading = reading
        self._variables = variables + reading.defined.variables
        self._call_count = 0

    def __call__(self, values: Array) -> Array | None:
        """Evaluate the model at these values of the game's variables, followed by those of the defined variables.

        Return one vector: the slacks of the constraints, the slacks of the defining equalities with their tolerances
        added, the objectives, and the markets' imbalances. A constraint that the user did not write has an infinite
        slack. Return None if the model has not been recorded yet, or cannot be.
        """
        self._call_count += 1
        if self._call_count <= CALLS_BEFORE_RECORDING or self._recorded is None:
            return None
        parameters, evaluate = self._recorded
        return evaluate(values, np.array([leaf() for leaf in parameters], float))

    @cached_property
    def _recorded(self) -> tuple[list[Node], Evaluator] | None:
        """The parameters, and a function of the variables and of those. It is None if recording fails."""
        reading, x = self._reading, symbols(len(self._variables))
        recorder = _Recorder(dict(zip(map(id, self._variables), x)))
        symbolic = recorder.symbolic
        try:
            outputs = [math.inf if c is None else symbolic(c.expr) for c in reading.constraints]
            for equality in reading.definitions:
                tolerance = FEASIBILITY_TOL * ca.fabs(symbolic(defined_side(reading, equality)))
                outputs.append(symbolic(equality.expr) + tolerance)
            outputs += [symbolic(objective.expr) for objective in reading.objectives]
            outputs += [
                symbolic(market.imbalance[0]) - symbolic(market.imbalance[1]) for market in reading.layout.markets
            ]
        except (Unsupported, ArithmeticError):
            return None
        inputs = [column(x), column([symbolic(leaf) for leaf in recorder.parameters])]
        return recorder.parameters, Evaluator(inputs, ca.densify(column(list(map(ca.SX, outputs)))))


class _Recorder(Evaluation):
    """An evaluator whose values are CasADi expressions.

    Each Param and fixed Var that it meets becomes an input, listed in `parameters`, so no value becomes stale.
    """

    def __init__(self, variables: dict[int, Value]) -> None:
        super().__init__(variables)
        self.parameters: list[Node] = []

    def symbolic(self, expression: Node) -> Value:
        return self._evaluate_deep(expression)

    def _handler_for(self, node: Node) -> Callable[[Node], Value]:
        if not node.is_expression_type():
            return self._new_input
        if not node.is_named_expression_type() and not isinstance(node, _RECORDABLE_NODE_TYPES):
            raise Unsupported
        return super()._handler_for(node)

    def _function(self, node: Node) -> Value:
        if node.getname() not in SCALAR_FUNCTIONS:
            raise Unsupported
        return getattr(ca, node.getname().replace("abs", "fabs"))(ca.SX(self._evaluate(node.args[0])))

    def _new_input(self, leaf: Node) -> Value:
        self.parameters.append(leaf)
        return self._values.setdefault(id(leaf), ca.SX.sym("leaf"))

    def _minimum(self, first: Value, second: Value) -> Value:
        return ca.fmin(first, second)

    def _power(self, base: Value, exponent: Value) -> Value:
        return ca.SX(base) ** exponent
