"""The user's expressions, recorded step by step as they are written, for a model that is evaluated many times."""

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
from pyomo_gnep.expressions.evaluator import Evaluator
from pyomo_gnep.expressions.forms import Node
from pyomo_gnep.expressions.symbolic import column, symbols
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.modeling.values.evaluation import Evaluation, Value, defined_side
from pyomo_gnep.thresholds import FEASIBILITY_TOL

PLAIN_USES = 2  # recording costs about ten evaluations, so it waits for a sign that more will come
ARITHMETIC = (
    nodes.SumExpression,
    nodes.ProductExpression,
    nodes.DivisionExpression,
    nodes.PowExpression,
    nodes.NegationExpression,
    RelationalExpression,
)


class Recording:
    def __init__(self, reading: Reading, variables: list[VarData]) -> None:
        self._reading, self._variables, self._uses = reading, variables + reading.defined.variables, 0

    def __call__(self, values: Array) -> Array | None:
        """From the free and the defined variables: the slack of each row and definition, and then the objectives.

        A definition's slack includes its room. None while, or if, nothing is recorded.
        """
        self._uses += 1
        if self._uses <= PLAIN_USES or self._recorded is None:
            return None
        data, evaluate = self._recorded
        return evaluate(values, np.array([leaf() for leaf in data], float))

    @cached_property
    def _recorded(self) -> tuple[list[Node], Evaluator] | None:
        reading, x = self._reading, symbols(len(self._variables))
        recorder = _Recorder(dict(zip(map(id, self._variables), x)))
        symbolic = recorder.symbolic
        try:
            outputs = [math.inf if row is None else symbolic(row.expr) for row in reading.constraints]
            for equality in reading.definitions:
                room = FEASIBILITY_TOL * ca.fabs(symbolic(defined_side(reading, equality)))
                outputs.append(symbolic(equality.expr) + room)
            outputs += [symbolic(objective.expr) for objective in reading.objectives]
        except (Unsupported, ArithmeticError):
            return None
        inputs = [column(x), column([symbolic(leaf) for leaf in recorder.data])]
        return recorder.data, Evaluator(inputs, ca.densify(column(list(map(ca.SX, outputs)))))


class _Recorder(Evaluation):
    """Every Param and fixed variable is an input too, so no value can go stale."""

    def __init__(self, variables: dict[int, Value]) -> None:
        super().__init__(variables)
        self.data: list[Node] = []

    def symbolic(self, expression: Node) -> Value:
        return self._evaluate(expression)

    def _handler_for(self, node: Node) -> Callable[[Node], Value]:
        if not node.is_expression_type():
            return self._input
        if not node.is_named_expression_type() and not isinstance(node, ARITHMETIC):
            raise Unsupported
        return super()._handler_for(node)

    def _input(self, leaf: Node) -> Value:
        self.data.append(leaf)
        return self._known.setdefault(id(leaf), ca.SX.sym("leaf"))

    def _least(self, first: Value, second: Value) -> Value:
        return ca.fmin(first, second)

    def _power(self, base: Value, exponent: Value) -> Value:
        return ca.SX(base) ** exponent
