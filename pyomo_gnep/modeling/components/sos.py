"""Special ordered sets, as in the default Piecewise: at most one member is not zero or, in type 2, two neighbours.

A player's set gets binary variables that the user never sees, one for each run of members that may be nonzero.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.sos import SOSConstraintData
from pyomo.core.base.var import VarData

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import ModelError
from pyomo_gnep.expressions.forms import Node

Bounded = tuple[Node, float, float]


@dataclass(eq=False)
class SpecialOrderedSet:
    component: SOSConstraintData
    owner: int  # whom its rows bind
    members: list[VarData]  # in the order of their weights
    switches: list[VarData]  # none where several players own members
    holder: pyo.Var  # keeps the switches alive

    @classmethod
    def of(cls, component: SOSConstraintData, owner: int, has_switches: bool) -> "SpecialOrderedSet":
        try:
            members = [variable for variable, _ in sorted(component.get_items(), key=lambda item: pyo.value(item[1]))]
        except (TypeError, ValueError):
            raise ModelError(f"A weight of {component.name} has no usable value. Give it one.") from None
        runs = max(len(members) - component.level + 1, 0) if has_switches else 0
        switches = pyo.Var(range(runs), within=pyo.Binary, name=f"{component.name}.run")
        switches.construct()
        return cls(component, owner, members, list(switches.values()), switches)

    def rows(self, bounds: dict[int, tuple[float, float]]) -> Iterator[Bounded]:
        """`bounds` are by id, for the members that are free variables."""
        level = self.component.level
        if not self.switches:
            apart = (pair for pair in combinations(enumerate(self.members), 2) if pair[1][0] - pair[0][0] >= level)
            yield from ((first * second, 0.0, 0.0) for (_, first), (_, second) in apart)
            return
        yield sum(self.switches), 1.0, 1.0
        for position, member in enumerate(self.members):
            is_on = sum(self.switches[max(position - level + 1, 0) : position + 1])
            low, high = bounds.get(id(member), (-np.inf, np.inf))
            if np.isinf(high - low):
                yield member * (1 - is_on), 0.0, 0.0
                continue
            if high > 0:
                yield member - high * is_on, -np.inf, 0.0
            if low < 0:
                yield member - low * is_on, 0.0, np.inf

    def switch_values(self, values: Array) -> Array:
        """Those that suit these values of the members best."""
        totals = np.convolve(np.abs(values), np.ones(self.component.level), mode="valid")
        return 1.0 * (np.arange(len(self.switches)) == totals.argmax())
