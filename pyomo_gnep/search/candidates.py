"""What a source, which is a generator of test points, yields to the driver of the search.

The driver passes each test point to the certifier, which decides whether it is an equilibrium. A point is usually
polished first: Newton's method on the players' KKT conditions brings it to full precision. An exact search is a source
that enumerates the equilibria, and so can prove that there are no others.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.certify.verdict import Multipliers


@dataclass(frozen=True, eq=False)
class Candidate:
    """A test point, with its multipliers if the source has them, and instructions on how to handle it."""

    x: Array
    multipliers: Multipliers | None = None
    # The point is already at full precision, so it is not polished.
    is_polished: bool = False
    # The point is polished only if a quick check does not refute it. Its source will polish it in any case.
    check_before_polish: bool = False
    # Checking stops at the first player who gains by deviating, since measuring every gain would take long.
    stop_at_first_gain: bool = False
    # An exact search claims that this is an equilibrium. Unless the certifier agrees, that search proves nothing.
    is_claimed: bool = False
    # An exact search could not rule the point out. Its proof holds if the certifier either accepts or refutes it.
    is_claimed_unless_refuted: bool = False
    # The Nikaido-Isoda gap at an iterate of the local search. Such a point is recorded in the history, and not checked.
    gap: float | None = None


@dataclass(frozen=True)
class Exhausted:
    """The signal that an exact search has ended."""

    # The search covered only the variational equilibria, at which the players share their multipliers.
    variational_only: bool
    # Every equilibrium that it covers has been yielded: no region was dropped without a proof.
    is_conclusive: bool
    # When the best equilibrium is sought, those with this objective value or a higher one may have been left out.
    objective_cutoff: float = math.inf


# The output of a source. It yields None to let the other sources run when it has no point to offer.
Points = Iterator[Candidate | Exhausted | None]
