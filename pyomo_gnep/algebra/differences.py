"""The derivative of a function that can only be evaluated."""

from collections.abc import Callable

import numpy as np

from pyomo_gnep.errors import ModelError

from .matrices import Array
from .precision import SOLVE_ERROR

FIRST_STEP, LAST_STEP = 1e-2, 1e-8  # of the argument's size
SHRINKING = 8.0
AGREEMENT = 1e-5  # between two steps; extrapolation leaves about its square


class Kink(Exception):
    """The two sides of the point disagree, or one of them is undefined."""


def derivative(function: Callable[[float], Array], size: float) -> Array:
    """At zero, by central differences. A size below 1 may be an accident, so a step that suits 1 is tried first."""
    middle, step = function(0.0), FIRST_STEP * max(size, 1.0)
    noise = SOLVE_ERROR * np.maximum(np.abs(middle), 1.0)

    def slope_and_bend() -> tuple[Array, Array]:
        try:
            ahead, behind = function(step) - middle, middle - function(-step)
        except (ModelError, Kink):
            ahead = behind = np.full(len(middle), np.nan)
        return (ahead + behind) / (2 * step), np.abs(ahead - behind)

    coarse, coarse_bend = slope_and_bend()
    while step > LAST_STEP * (size or 1.0):
        step /= SHRINKING
        fine, bend = slope_and_bend()
        # The two sides differ by the square of the step, or at a kink by the step itself.
        is_smooth = bend <= coarse_bend / SHRINKING**1.5 + noise + SOLVE_ERROR * np.abs(fine) * max(size, step)
        if (is_smooth & (np.abs(fine - coarse) <= AGREEMENT * np.abs(fine) + noise / step)).all():
            return fine + (fine - coarse) / (SHRINKING**2 - 1)
        coarse, coarse_bend = fine, bend
    raise Kink
