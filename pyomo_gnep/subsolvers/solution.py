"""The types in which the subsolvers take their limits and return their answers."""

import math
from dataclasses import dataclass

from pyomo_gnep.algebra.matrices import Array

# These are the limits `lower` and `upper` of the constraints, and then the bounds `lb` and `ub` of the variables.
Limits = tuple[Array, Array, Array, Array]


@dataclass(frozen=True, eq=False)
class Solution:
    """A minimiser, and the multipliers λ of its constraints.

    They are signed so that gradient + A'λ = 0 for the variables that are not at a bound. So a multiplier is positive
    at an upper limit, and negative at a lower one.
    """

    x: Array
    multipliers: Array


@dataclass(frozen=True, eq=False)
class GlobalOutcome:
    """The result of a global solve: the best point found, and a lower bound on the minimum."""

    x: Array | None  # None means that no feasible point was found.
    bound: float  # This is -inf if nothing is proved, and +inf if the program is proved infeasible.
    value: float = math.inf  # The objective at x.
    reason_unproved: str = ""  # This tells the user why there is no bound.

    def scaled(self, unit: float, offset: float = 0.0) -> "GlobalOutcome":
        """Return the outcome for the objective `unit * f − offset`, where f was minimised and `unit` is positive."""
        return GlobalOutcome(self.x, self.bound * unit - offset, self.value * unit - offset, self.reason_unproved)
