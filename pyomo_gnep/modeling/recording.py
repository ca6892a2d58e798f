"""The user's expressions, recorded step by step as they are written, for a model that is evaluated many times."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_gnep.algebra.late_casadi import ca
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.evaluator import Evaluator
from pyomo_gnep.expressions.forms import Node
from pyomo_gnep.expressions.symbolic import column

from .evaluation import Evaluation, Value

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
    def __init__(self, expressions: list[Node]) -> None:
        self._expressions, self._uses = [e for e in expressions if hasattr(e, "is_expression_type")], 0

    def __call__(self, known: dict[int, float]) -> dict[int, float]:
        """The finite values of the expressions, by id, given those of the free variables."""
        self._uses += 1
        if self._uses <= PLAIN_USES or self._recorded is None:
            return {}
        leaves, evaluate = self._recorded
        values = evaluate(np.array([known[id(leaf)] if id(leaf) in known else leaf() for leaf in leaves], float))
        found = zip(map(id, self._expressions), values.tolist(), np.isfinite(values).tolist())
        return {key: value for key, value, is_finite in found if is_finite}

    @cached_property
    def _recorded(self) -> tuple[list[Node], Evaluator] | None:
        recorder = _Recorder()
        try:
            outputs = ca.densify(column([ca.SX(recorder.symbolic(e)) for e in self._expressions]))
        except (Unsupported, ArithmeticError):
            return None
        return recorder.leaves, Evaluator([column([recorder.symbolic(leaf) for leaf in recorder.leaves])], outputs)


class _Recorder(Evaluation):
    """Every variable and Param is an input, so no value can go stale."""

    def __init__(self) -> None:
        super().__init__({})
        self.leaves: list[Node] = []

    def symbolic(self, expression: Node) -> Value:
        return self._evaluate(expression)

    def _handler_for(self, node: Node) -> Callable[[Node], Value]:
        if not node.is_expression_type():
            return self._input
        if not node.is_named_expression_type() and not isinstance(node, ARITHMETIC):
            raise Unsupported
        return super()._handler_for(node)

    def _input(self, leaf: Node) -> Value:
        self.leaves.append(leaf)
        return self._known.setdefault(id(leaf), ca.SX.sym("leaf"))

    def _least(self, first: Value, second: Value) -> Value:
        return ca.fmin(first, second)

    def _power(self, base: Value, exponent: Value) -> Value:
        return ca.SX(base) ** exponent
