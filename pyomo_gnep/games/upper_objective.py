"""What the best equilibrium minimises."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_gnep.algebra.matrices import Array, entries
from pyomo_gnep.thresholds import FEASIBILITY_TOL, UPPER_OBJECTIVE_POINT_ERROR, UPPER_OBJECTIVE_ROUNDING

from .costs import Costs


@dataclass(frozen=True, eq=False)
class UpperObjective:
    """The costs of one player who owns every variable. Values are in the user's units, less the added constant."""

    costs: Costs
    integer: Array
    tol: float

    def value(self, x: Array) -> float:
        """Where it is undefined, the worst of all."""
        value = float(self.costs.own_and_varying(x, self.costs.gradient(x))[1][0])
        return np.inf if np.isnan(value) else value

    @property
    def offset(self) -> float:
        return float(np.sum(self.costs.offsets))

    def constant(self, x: Array) -> float:
        """What the value has beyond the terms that the variables move. The goal must be defined at x."""
        moved, varying = self.costs.own_and_varying(x, self.costs.gradient(x))
        return float(varying[0] - moved[0])

    def gradient(self, x: Array) -> Array:
        return np.nan_to_num(self.costs.gradient(x), posinf=0.0, neginf=0.0)

    def optimality_gap(self, x: Array) -> float:
        """By how much another point may be better without counting as better: `tol` of the value, and its error.

        Where the value vanishes, the least effect of a variable stands in, so that an idle penalty is never the one.
        """
        value, slopes, size = self.value(x), np.abs(self.gradient(x)), np.abs(x)
        if not np.isfinite(value):
            return 0.0
        effects, terms, most = slopes, slopes @ size, 1.0  # higher derivatives may hide a smaller effect
        if self.costs.is_quadratic:
            bends = abs(self.costs.jacobian(x))
            effects, terms, most = (
                np.r_[slopes * (slopes > UPPER_OBJECTIVE_ROUNDING * (bends @ size)), bends.row_max(np.ones(len(x)))],
                terms + size @ (bends @ size),
                np.inf,
            )
        least = min(effects[effects > 0].min(), most) if effects.any() else 0.0
        error = (
            UPPER_OBJECTIVE_POINT_ERROR * (slopes @ (size * ~self.integer))
            + FEASIBILITY_TOL * least
            + UPPER_OBJECTIVE_ROUNDING * terms
        )
        return float(self.tol * min(abs(value), abs(value + self.offset)) + error)

    @property
    def is_linear(self) -> bool:
        if not self.costs.is_quadratic:
            return False
        M = self.costs.jacobian(np.zeros(len(self.integer)))
        return not len(entries(M.direct)[0]) and (M.left is None or not len(entries(M.left)[0]))

    def rescaled(self, unit: Array) -> "UpperObjective":
        return replace(self, costs=self.costs.rescaled(unit, np.ones(1)))

    def restricted(self, columns: Array, x: Array, as_dense: bool, share: float) -> "UpperObjective":
        """To variables that no term links to the others, with a share of the tolerance."""
        return UpperObjective(self.costs.restricted(columns, x, as_dense), self.integer[columns], share * self.tol)
