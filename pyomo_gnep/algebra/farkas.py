"""Checks that weights on the rows prove `lower <= Ax <= upper, lb <= x <= ub` infeasible, whoever proposed them."""

import numpy as np

from pyomo_gnep.thresholds import FARKAS_ZERO_COEFFICIENT, FEASIBILITY_TOL, ROUNDING_ERROR

from .matrices import Array, Matrix

SMALLEST_WEIGHT = FEASIBILITY_TOL / 1000  # of the largest; a smaller one is rounding error


def checked(weights: Array, A: Matrix, lower: Array, upper: Array, lb: Array, ub: Array) -> tuple[Array, Array]:
    """The weights as they were used, and by how much they show the rows to be missed. Leading axes are batches."""
    # Any weights will do, so the rounding error that a solver leaves on a row's open side is simply dropped.
    weights = weights / np.abs(weights).max(axis=-1, keepdims=True, initial=0.0)
    limits = np.where(weights > 0, lower, upper)
    weights = np.where(np.isfinite(limits) & (np.abs(weights) >= SMALLEST_WEIGHT), weights, 0.0)
    combined = weights @ A
    bounds = np.where(combined > 0, ub, lb)
    if (is_endless := np.isinf(bounds)).any():
        noise = FARKAS_ZERO_COEFFICIENT * np.minimum(np.ones(A.shape[0]) @ abs(A), 1.0)
        combined = np.where(is_endless & (np.abs(combined) <= noise), 0.0, combined)
    # The rows keep weights'Ax at or above the first sum, and the bounds keep it at or below the second.
    least, most = np.where(weights != 0, weights * limits, 0.0), np.where(combined != 0, combined * bounds, 0.0)
    error = ROUNDING_ERROR * (np.abs(least).sum(axis=-1) + np.abs(most).sum(axis=-1))
    return weights, least.sum(axis=-1) - most.sum(axis=-1) - error
