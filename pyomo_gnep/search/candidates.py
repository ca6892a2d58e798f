"""What a source of test points hands to the driver."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.certify.verdict import Multipliers


@dataclass(frozen=True, eq=False)
class Candidate:
    """A test point."""

    x: Array
    multipliers: Multipliers | None = None
    is_polished: bool = False  # already at full precision, so the Newton finish is skipped
    check_before_polish: bool = False  # finished only if it passes: the local search has its own Newton finish
    stop_at_first_gain: bool = False  # the first gain that refutes it will do, since measuring them all would take long
    is_claimed: bool = False  # an exact search took it for an equilibrium; if the driver does not, the proof is void
    is_claimed_unless_refuted: bool = False  # the same, but the driver may also refute it
    gap: float | None = None  # marks an iterate of the local search, which is recorded and not judged


@dataclass(frozen=True)
class Exhausted:
    """The last word of an exact search: every equilibrium of its kind has been offered, unless it left a doubt."""

    variational_only: bool
    decided: bool
    objective_cutoff: float = (
        math.inf
    )  # where the best one is sought, those whose values reach this may have been left out


Points = Iterator[Candidate | Exhausted | None]  # None hands control back to the driver
