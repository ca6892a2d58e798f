"""Reformulate a complementarity condition that is one player's own constraint, using binary indicator variables.

The condition is split into ordinary constraints and disjunctions:

    a ≥ 0  ⊥  b ≥ 0           gives  a ≥ 0,  b ≥ 0,  (a ≤ 0 or b ≤ 0)
    lower ≤ a ≤ upper  ⊥  b   gives  lower ≤ a ≤ upper,  (a − lower ≤ 0 or b ≤ 0),  (upper − a ≤ 0 or −b ≤ 0)
    a = 0  ⊥  b               gives  a = 0

For each disjunction (u ≤ 0 or v ≤ 0), the player gets a hidden binary s. It enforces u ≤ 0 where s = 1, and v ≤ 0
where s = 0.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_gnep.expressions.forms import Node

from .complementarity import Condition, limit_value
from .sos import ConstraintTriple


@dataclass(eq=False)
class Disjunctions:
    """The reformulation of one `Complementarity` for one player."""

    component: BlockData
    owner: int  # The index of the player.
    ordinary_constraints: list[ConstraintTriple]  # The constraints that hold whatever the indicators are.
    pairs: list[tuple[Node, Node]]  # The expressions (u, v) of each disjunction.
    indicators: list[VarData]  # The binary s of each disjunction.
    indicator_component: pyo.Var  # The Var of the indicators, which refer to it only weakly.

    @classmethod
    def of(cls, condition: Condition, owner: int) -> "Disjunctions":
        """Split the condition and create the indicators, which are not attached to the user's model."""
        component, first, second = condition.component, condition.first, condition.second
        constraints: list[ConstraintTriple]
        if first.is_equality:
            constraints = [(first.body - first.lower, 0.0, 0.0)]
            pairs = []
        elif first.limit_count == 2:
            lower, upper = limit_value(first.lower, -np.inf, component), limit_value(first.upper, np.inf, component)
            constraints = [(first.body, lower, upper)]
            pairs = [(first.body - lower, second.body), (upper - first.body, -second.body)]
        else:
            a, b = (side.slack[0] - side.slack[1] for side in (first, second))
            constraints = [(a, 0.0, np.inf), (b, 0.0, np.inf)]
            pairs = [(a, b)]
        indicators = pyo.Var(range(len(pairs)), within=pyo.Binary, name=f"{component.name}.side")
        indicators.construct()
        return cls(component, owner, constraints, pairs, list(indicators.values()), indicators)

    def indicator_constraints(self, upper_bound: Callable[[Node], float]) -> Iterator[ConstraintTriple]:
        """Yield the constraints that link the indicators to the disjunctions.

        With M = upper_bound(u), the constraint on u is the big-M form u ≤ M·(1 − s) if M is finite, and the product
        u·s ≤ 0 otherwise. None is needed if M ≤ 0. The same goes for v, with 1 − s in place of s.
        """
        for (u, v), indicator in zip(self.pairs, self.indicators):
            for expression, is_enforced in ((u, indicator), (v, 1 - indicator)):
                big_m = upper_bound(expression)
                if big_m > 0:
                    body = expression - big_m * (1 - is_enforced) if big_m < np.inf else expression * is_enforced
                    yield body, -np.inf, 0.0

    def indicator_values(self, value: Callable[[Node], float]) -> list[float]:
        """Return the values of the indicators that enforce the smaller of u and v, as `value` evaluates them."""
        return [float(value(u) <= value(v)) for u, v in self.pairs]
