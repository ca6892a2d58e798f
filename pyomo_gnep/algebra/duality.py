"""Bounds by weak duality, which hold for any multipliers, however well a solver chose them.

Let f have the gradient g at a point and a Hessian of at least diag(μ). A step δ from that point must stay within
bounds, and so must the change Aδ of the constraints. For any multipliers λ, with the residual r = g + A'λ,

    f(x) − f(x + δ)  ≤  −g'δ − ½ Σ_i μ_i δ_i²  =  Σ_i (−r_i δ_i − ½ μ_i δ_i²)  +  Σ_j λ_j (Aδ)_j.

Each term on the right depends on one bounded quantity, so its maximum has a closed form. The sum of those maxima
bounds the decrease of f. With f = 0, a negative bound shows that no step is feasible: λ is then a Farkas certificate.
"""

from typing import NamedTuple

import numpy as np

from pyomo_gnep.thresholds import CONSTRAINT_ROUNDING, FARKAS_ZERO_COEFFICIENT, FEASIBILITY_TOL, ROUNDING_ERROR

from .matrices import Array, Matrix

Range = tuple[Array, Array]  # The lower ends and the upper ends, which may be infinite.

# A Farkas multiplier below this share of the largest is a solver's rounding error. Any multipliers may be checked.
MIN_FARKAS_MULTIPLIER = FEASIBILITY_TOL / 1000


class DualBound(NamedTuple):
    """A bound on the decrease of f, with its evidence. Leading axes are those of a batch."""

    multipliers: Array  # λ as it was used.
    residual: Array  # g + A'λ.
    variable_terms: Array  # The maximum of each term of the first sum.
    constraint_terms: Array  # The maximum of each term of the second sum.

    @property
    def total(self) -> Array:
        return self.variable_terms.sum(axis=-1) + self.constraint_terms.sum(axis=-1)

    @property
    def magnitude(self) -> Array:
        """The sum of the terms' absolute values, to which the rounding error of `total` is proportional."""
        return np.abs(self.variable_terms).sum(axis=-1) + np.abs(self.constraint_terms).sum(axis=-1)


def dual_bound(
    gradient: Array | float,
    A: Matrix,
    multipliers: Array,
    steps: Range,
    changes: Range,
    modulus: Array | float = 0.0,
    zero_tol: Array | float = 0.0,
    unbounded_zero_tol: Array | float = 0.0,
) -> DualBound:
    """Bound the decrease of f over the steps δ within `steps` for which Aδ lies within `changes`.

    A residual within `zero_tol` counts as zero. One within `unbounded_zero_tol` does so only where its term would
    otherwise be infinite. A NaN in `zero_tol` marks a residual that is lost in rounding error, and gives no bound.
    """
    multipliers = sign_feasible(multipliers, *changes)
    residual = gradient + multipliers @ A
    size = np.abs(residual)
    downhill_end = np.where(residual > 0, steps[0], steps[1])
    step = np.where(modulus > 0, np.clip(-residual / modulus, *steps), downhill_end)
    step = np.where((size <= zero_tol) | (np.isinf(step) & (size <= unbounded_zero_tol)), 0.0, step)
    is_unknown = np.isinf(step) | ~np.isfinite(residual) | (np.isnan(zero_tol) & (steps[0] < steps[1]))
    variable_terms = np.where(is_unknown, np.inf, -step * (residual + modulus * step / 2))
    return DualBound(multipliers, residual, variable_terms, multipliers * active_limits(multipliers, changes))


def sign_feasible(multipliers: Array, lower: Array, upper: Array) -> Array:
    """Drop the multipliers of the wrong sign. A positive one needs an upper limit, and a negative one a lower limit."""
    has_limit = np.isfinite(np.where(multipliers > 0, upper, lower))
    return np.where(has_limit & np.isfinite(multipliers), multipliers, 0.0)


def active_limits(multipliers: Array, limits: Range) -> Array:
    """Return the limit that each multiplier belongs to, or zero where the multiplier is zero."""
    return np.where(multipliers > 0, limits[1], np.where(multipliers < 0, limits[0], 0.0))


def feasible_changes(values: Array, lower: Array, upper: Array) -> Range:
    """Return how far each constraint's value can fall and rise. A slack within rounding error counts as none."""
    error = CONSTRAINT_ROUNDING * np.abs(values)
    return np.minimum(lower - values + error, 0.0), np.maximum(upper - values - error, 0.0)


def feasible_steps(x: Array, lb: Array, ub: Array) -> Range:
    """Return how far each variable can fall and rise. Staying in place is always allowed."""
    return np.minimum(lb - x, 0.0), np.maximum(ub - x, 0.0)


def check_farkas(weights: Array, A: Matrix, lower: Array, upper: Array, lb: Array, ub: Array) -> tuple[Array, Array]:
    """Test whether weights on the constraints show that `lower <= Ax <= upper, lb <= x <= ub` is infeasible.

    A positive weight belongs to a lower limit. Returns the weights as they were used, with 1 as the largest, and the
    violation that they prove for every x, less its rounding error. Leading axes are those of a batch.
    """
    weights = weights / np.abs(weights).max(axis=-1, keepdims=True, initial=0.0)
    weights = np.where(np.abs(weights) >= MIN_FARKAS_MULTIPLIER, weights, 0.0)
    zero_tol = FARKAS_ZERO_COEFFICIENT * np.minimum(np.ones(A.shape[0]) @ abs(A), 1.0)
    bound = dual_bound(0.0, A, -weights, (lb, ub), (lower, upper), unbounded_zero_tol=zero_tol)
    return -bound.multipliers, -bound.total - ROUNDING_ERROR * bound.magnitude
