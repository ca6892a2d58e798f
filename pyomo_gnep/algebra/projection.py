"""A step towards the constraints that a point violates slightly."""

import numpy as np

from .matrices import Array, Matrix, rescale


def projection_step(jacobian: Matrix, shortfall: Array, is_movable: Array) -> Array:
    """Return Σ_j shortfall_j · g_j / ‖g_j‖², where g_j is row j of the Jacobian in the movable variables.

    `shortfall` is the change that each constraint's value needs. Each term is Newton's step onto one constraint.
    """
    violated = np.flatnonzero(shortfall)
    G = rescale(jacobian[violated], None, 1.0 * is_movable)
    squared_norms = (G * G).sum(axis=1)
    usable = np.flatnonzero(np.isfinite(squared_norms) & (squared_norms > 0))
    return shortfall[violated[usable]] / squared_norms[usable] @ G[usable]
