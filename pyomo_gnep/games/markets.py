"""Markets, each of which pairs a price p in [lb, ub] with a condition F, such as supply less demand.

A market clears where the complementarity condition holds:

    F = 0,   or   F > 0 and p = lb,   or   F < 0 and p = ub.

A game holds each market as one of its last players, who owns the price and whose gradient is F. So the first-order
conditions of the game include the clearing of its markets. No constraint applies to such a player, and it has no cost
and no best response.
"""

from dataclasses import dataclass, field

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.compatibility import LoadsOldPickles


def _empty_mask() -> Array:
    return np.zeros(0, bool)


@dataclass(frozen=True, eq=False)
class Markets(LoadsOldPickles):
    """The bounds of each price that are part of its complementarity condition.

    Any other bound is a plain constraint on the price, at which F must still be zero.
    """

    complements_lower: Array = field(default_factory=_empty_mask)  # F may be positive at the price's lower bound.
    complements_upper: Array = field(default_factory=_empty_mask)  # F may be negative at the price's upper bound.
    # This many of the last markets are not the user's, and only determine a shared state that is kept as variables.
    state_count: int = 0

    def __len__(self) -> int:
        return len(self.complements_lower)

    def residuals(self, conditions: Array, prices: Array, lb: Array, ub: Array) -> Array:
        """Return each F less the nearest value that would clear the market at its price, or NaN if F is not finite."""
        lowest = np.where(self.complements_upper & (prices >= ub), -np.inf, 0.0)
        highest = np.where(self.complements_lower & (prices <= lb), np.inf, 0.0)
        return np.where(np.isfinite(conditions), conditions - np.clip(conditions, lowest, highest), np.nan)
