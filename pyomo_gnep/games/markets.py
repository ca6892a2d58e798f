"""Markets: each pairs a price p with a condition F, and clears where F = 0, or F pushes p against one of its limits.

A game holds each market as a last player, who owns the price and whose slope is F. So the first-order conditions of
the game include the clearing of its markets. No row binds such a player, and it has no cost and no best response.
"""

from dataclasses import dataclass, field

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.compatibility import LoadsOldPickles


def _none() -> Array:
    return np.zeros(0, bool)


@dataclass(frozen=True, eq=False)
class Markets(LoadsOldPickles):
    """A bound of a price that its condition does not name is a plain constraint, at which F must still be zero."""

    complements_lower: Array = field(default_factory=_none)  # F may be positive where the price is at its lower bound
    complements_upper: Array = field(default_factory=_none)  # and negative at its upper bound

    def __len__(self) -> int:
        return len(self.complements_lower)

    def residuals(self, conditions: Array, prices: Array, lb: Array, ub: Array) -> Array:
        """The part of each condition that its price does not excuse."""
        least = np.where(self.complements_upper & (prices >= ub), -np.inf, 0.0)
        most = np.where(self.complements_lower & (prices <= lb), np.inf, 0.0)
        return np.where(np.isfinite(conditions), conditions - np.clip(conditions, least, most), np.nan)
