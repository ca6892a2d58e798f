"""An optimisation problem, as the checker sees it."""

from dataclasses import dataclass, field

from .functions import Function
from .intervals import Interval

# An absent bound is replaced by this one. A bound from ABSENT_BOUND on counts as absent, as it does for most solvers.
HORIZON = 1e30
ABSENT_BOUND = 1e20


@dataclass(frozen=True, eq=False)
class Constraint:
    """The function's value lies within the limits."""

    function: Function
    limits: Interval
    is_equality: bool = False  # Its limits may still differ by a point's rounding error.
    name: str = ""


Disjunction = list[list[Constraint]]  # all the constraints of at least one alternative hold


@dataclass(eq=False)
class Problem:
    """Minimise the cost subject to the bounds, the integrality, the constraints and the disjunctions."""

    cost: Function = field(default_factory=Function)
    bounds: list[tuple[float, float]] = field(default_factory=list)
    integers: set[int] = field(default_factory=set)
    constraints: list[Constraint] = field(default_factory=list)
    disjunctions: list[Disjunction] = field(default_factory=list)
    start: list[float] = field(default_factory=list)  # where the search begins

    def add_variable(self, low: float = -HORIZON, high: float = HORIZON, start: float = 0.0) -> int:
        self.bounds.append((max(low, -HORIZON), min(high, HORIZON)))
        self.start.append(start)
        return len(self.bounds) - 1
