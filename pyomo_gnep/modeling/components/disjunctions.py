"""A complementarity condition as a player's constraint. A hidden binary says which side is at its limit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_gnep.expressions.forms import Node

from .complementarity import Condition, number
from .sos import Bounded


@dataclass(eq=False)
class Disjunctions:
    component: BlockData
    owner: int
    plain_rows: list[Bounded]
    pairs: list[tuple[Node, Node]]  # the first is not positive where its switch is 1, and the second where it is 0
    switches: list[VarData]
    holder: pyo.Var  # keeps the switches alive

    @classmethod
    def of(cls, condition: Condition, owner: int) -> "Disjunctions":
        component, first, second = condition.component, condition.first, condition.second
        rows: list[Bounded]
        if first.is_equality:
            rows, pairs = [(first.body - first.lower, 0.0, 0.0)], []
        elif first.limits == 2:
            low, high = number(first.lower, -np.inf, component), number(first.upper, np.inf, component)
            rows, pairs = (
                [(first.body, low, high)],
                [(first.body - low, second.body), (high - first.body, -second.body)],
            )
        else:
            one, other = (side.slack[0] - side.slack[1] for side in (first, second))
            rows, pairs = [(one, 0.0, np.inf), (other, 0.0, np.inf)], [(one, other)]
        switches = pyo.Var(range(len(pairs)), within=pyo.Binary, name=f"{component.name}.side")
        switches.construct()
        return cls(component, owner, rows, pairs, list(switches.values()), switches)

    def switched_rows(self, largest: Callable[[Node], float]) -> Iterator[Bounded]:
        """Linear where a quantity has a largest value, and otherwise a product with the switch."""
        for (one, other), switch in zip(self.pairs, self.switches):
            for quantity, is_held in ((one, switch), (other, 1 - switch)):
                most = largest(quantity)
                if most > 0:
                    yield quantity - most * (1 - is_held) if most < np.inf else quantity * is_held, -np.inf, 0.0

    def switch_values(self, value: Callable[[Node], float]) -> list[float]:
        return [float(value(one) <= value(other)) for one, other in self.pairs]
