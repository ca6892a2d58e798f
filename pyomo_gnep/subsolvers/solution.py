"""What every solver of arrays takes and gives."""

import math
from dataclasses import dataclass

from pyomo_gnep.algebra.matrices import Array

Limits = tuple[Array, Array, Array, Array]  # lower and upper for the rows, then lb and ub


@dataclass(frozen=True, eq=False)
class Solution:
    """A point and its row prices λ, signed so that gradient + A'λ = 0: positive at an upper limit."""

    x: Array
    multipliers: Array


@dataclass(frozen=True, eq=False)
class GlobalOutcome:
    """The best point found, and a lower bound on the minimum: -inf if nothing is proved, +inf if there is no point."""

    x: Array | None
    bound: float
    value: float = math.inf  # of the objective at x
    reason_unproved: str = ""  # why there is no bound

    def scaled(self, unit: float, less: float = 0.0) -> "GlobalOutcome":
        return GlobalOutcome(self.x, self.bound * unit - less, self.value * unit - less, self.reason_unproved)
