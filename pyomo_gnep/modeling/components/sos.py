"""Reformulate special ordered sets (SOS), which Pyomo's `Piecewise` creates by default, as ordinary constraints.

In a set of type L, the nonzero members x_i must lie within one window of L consecutive members. If one player owns
all members, that player gets a hidden binary indicator s_w for each window. With y_i as the sum of the indicators of
the windows that contain member i, the constraints are

    Σ_w s_w = 1,    lb_i·y_i ≤ x_i ≤ ub_i·y_i  if x_i is bounded,    x_i·(1 − y_i) = 0  if it is not.

In any other set, no player could own the indicators. The constraints are then x_i·x_j = 0 for all j − i ≥ L.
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

# The triple (body, lower, upper) stands for the constraint lower ≤ body ≤ upper.
ConstraintTriple = tuple[Node, float, float]


@dataclass(eq=False)
class SpecialOrderedSet:
    """One `SOSConstraint`, with the indicator variables of its reformulation."""

    component: SOSConstraintData
    owner: int  # The player to whom its constraints apply, or SHARED.
    members: list[VarData]  # The set's variables, sorted by weight.
    indicators: list[VarData]  # One binary for each window, or none if no single player owns all members.
    indicator_component: pyo.Var  # The Var of the indicators, which refer to it only weakly.

    @classmethod
    def of(cls, component: SOSConstraintData, owner: int, has_indicators: bool) -> "SpecialOrderedSet":
        """Sort the members and create the indicators, which are not attached to the user's model."""
        try:
            members = [variable for variable, _ in sorted(component.get_items(), key=lambda item: pyo.value(item[1]))]
        except (TypeError, ValueError):
            raise ModelError(f"A weight of {component.name} has no usable value. Give it one.") from None
        window_count = max(len(members) - component.level + 1, 0) if has_indicators else 0
        indicators = pyo.Var(range(window_count), within=pyo.Binary, name=f"{component.name}.run")
        indicators.construct()
        return cls(component, owner, members, list(indicators.values()), indicators)

    def constraints(self, bounds: dict[int, tuple[float, float]]) -> Iterator[ConstraintTriple]:
        """Yield the constraints of the reformulation. `bounds` maps the id of each free variable to (lb, ub)."""
        window_size = self.component.level
        if not self.indicators:
            for (i, first), (j, second) in combinations(enumerate(self.members), 2):
                if j - i >= window_size:
                    yield first * second, 0.0, 0.0
            return
        yield sum(self.indicators), 1.0, 1.0
        for position, member in enumerate(self.members):
            is_in_window = sum(self.indicators[max(position - window_size + 1, 0) : position + 1])
            lb, ub = bounds.get(id(member), (-np.inf, np.inf))
            if np.isinf(ub - lb):
                yield member * (1 - is_in_window), 0.0, 0.0
                continue
            if ub > 0:
                yield member - ub * is_in_window, -np.inf, 0.0
            if lb < 0:
                yield member - lb * is_in_window, 0.0, np.inf

    def indicator_values(self, member_values: Array) -> Array:
        """Return the values of the indicators that select the window with the largest Σ|x_i|."""
        window_sums = np.convolve(np.abs(member_values), np.ones(self.component.level), mode="valid")
        return 1.0 * (np.arange(len(self.indicators)) == window_sums.argmax())
