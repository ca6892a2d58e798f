"""The upper-level objective, which `optimize_equilibrium` minimises over the equilibria of a game.

It is stored as the cost of a single player who owns every variable, so that it has the same derivatives, rescaling and
restriction as the players' costs. This module adds the gap within which two of its values count as equal.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_gnep.algebra.matrices import Array, entries
from pyomo_gnep.thresholds import FEASIBILITY_TOL, UPPER_OBJECTIVE_POINT_ERROR, UPPER_OBJECTIVE_ROUNDING

from .costs import Costs


@dataclass(frozen=True, eq=False)
class UpperObjective:
    """A function of all the variables. Its values are in the user's units, less the constant that the user added."""

    costs: Costs
    integer: Array  # A mask of the integer variables.
    tol: float  # The relative optimality gap that the user allows.

    def value(self, x: Array) -> float:
        """Return the value at x, or +inf where it is undefined, so that such a point ranks last."""
        value = float(self.costs.own_and_varying(x, self.costs.gradient(x))[1][0])
        return np.inf if np.isnan(value) else value

    @property
    def offset(self) -> float:
        """The constant that the user added, which `value` leaves out."""
        return float(np.sum(self.costs.offsets))

    def constant(self, x: Array) -> float:
        """Return the part of `value` that depends on no variable. x is any point at which the objective is defined."""
        variable_terms, value = self.costs.own_and_varying(x, self.costs.gradient(x))
        return float(value[0] - variable_terms[0])

    def gradient(self, x: Array) -> Array:
        """Return the gradient at x, with zero for each entry that is not finite."""
        return np.nan_to_num(self.costs.gradient(x), posinf=0.0, neginf=0.0)

    def optimality_gap(self, x: Array) -> float:
        """Return by how much another point may improve on x without counting as better.

        This is `tol` times the value, with or without the offset, whichever is smaller, plus three errors:

        - the error in the continuous variables, times the gradient;
        - the feasibility tolerance times the least effect of moving one variable by 1. This keeps the gap positive
          where the value vanishes. The least effect is taken so that a large inactive penalty cannot widen the gap;
        - the rounding error in the sum of the objective's terms.
        """
        value, abs_gradient, abs_x = self.value(x), np.abs(self.gradient(x)), np.abs(x)
        if not np.isfinite(value):
            return 0.0
        term_size = abs_gradient @ abs_x
        if self.costs.is_quadratic:
            abs_hessian = abs(self.costs.jacobian(x))
            exceeds_rounding = abs_gradient > UPPER_OBJECTIVE_ROUNDING * (abs_hessian @ abs_x)
            effects = np.r_[abs_gradient * exceeds_rounding, abs_hessian.row_max(np.ones(len(x)))]
            term_size = term_size + abs_x @ (abs_hessian @ abs_x)
            effect_cap = np.inf
        else:
            # Higher derivatives may hide a smaller effect than the gradient shows, so the estimate is capped.
            effects, effect_cap = abs_gradient, 1.0
        least_effect = min(effects[effects > 0].min(), effect_cap) if effects.any() else 0.0
        error = (
            UPPER_OBJECTIVE_POINT_ERROR * (abs_gradient @ (abs_x * ~self.integer))
            + FEASIBILITY_TOL * least_effect
            + UPPER_OBJECTIVE_ROUNDING * term_size
        )
        return float(self.tol * min(abs(value), abs(value + self.offset)) + error)

    @property
    def is_linear(self) -> bool:
        if not self.costs.is_quadratic:
            return False
        hessian = self.costs.jacobian(np.zeros(len(self.integer)))
        return not len(entries(hessian.direct)[0]) and (hessian.left is None or not len(entries(hessian.left)[0]))

    def rescaled(self, unit: Array) -> "UpperObjective":
        """Return the objective as a function of x / unit. Its values stay in the user's units."""
        return replace(self, costs=self.costs.rescaled(unit, np.ones(1)))

    def restricted(self, columns: Array, x: Array, as_dense: bool, tol_share: float) -> "UpperObjective":
        """Return the terms in these variables, which no term may link to the others, with a share of the tolerance."""
        return UpperObjective(self.costs.restricted(columns, x, as_dense), self.integer[columns], tol_share * self.tol)
