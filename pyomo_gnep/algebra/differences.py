"""The derivative of a function that can only be evaluated, by central differences with a step to suit each entry."""

from collections.abc import Callable
from functools import cache

import numpy as np

from pyomo_gnep.errors import ModelError
from pyomo_gnep.thresholds import ROUNDING_ERROR

from .matrices import Array, max_norm

FIRST_STEP = 1e-4  # of the argument's size
RATIO = 8.0  # between two steps
FINER, COARSER = 9, 10  # steps that may be tried
WANTED, USABLE = 1e-8, 1e-4  # errors, as a share of the largest entry


class Kink(Exception):
    """The two sides of the point disagree, or one of them is undefined. A function may raise it beyond a kink."""


def derivative(function: Callable[[float], Array], size: float, terms: Array) -> Array:
    """At zero. `terms` are the sizes of what each entry adds up, and so give its rounding error."""
    middle = function(0.0)
    noise = 4 * ROUNDING_ERROR * (terms + np.abs(middle))

    @cache
    def slope_and_bend(level: int) -> tuple[Array, Array]:
        step = FIRST_STEP * (size or 1.0) * RATIO**level
        try:
            ahead, behind = function(step) - middle, middle - function(-step)
        except (ModelError, Kink):
            ahead = behind = np.full(len(middle), np.nan)
        return (ahead + behind) / (2 * step), np.abs(ahead - behind)

    def estimate(level: int) -> tuple[Array, Array]:
        (fine, bend), (coarse, coarse_bend) = slope_and_bend(level), slope_and_bend(level + 1)
        step = FIRST_STEP * (size or 1.0) * RATIO**level
        rounding = noise + 4 * ROUNDING_ERROR * np.abs(fine) * (size + step)
        # The two sides differ by the square of the step, or at a kink by the step itself.
        is_smooth = bend <= coarse_bend / RATIO**1.5 + rounding
        correction = (fine - coarse) / (RATIO**2 - 1)
        return fine + correction, np.where(is_smooth, np.abs(correction) + rounding / step, np.inf)

    best, error = estimate(0)
    for levels in (range(-1, -FINER, -1), range(1, COARSER)):
        for level in levels:
            if (error <= WANTED * max_norm(np.nan_to_num(best))).all():
                break
            other, its_error = estimate(level)
            # A long step can agree with a longer one by chance, as on a sine, so it must agree with what is known.
            is_better = (its_error < error) & ((level < 0) | (np.abs(other - best) <= error + its_error))
            best, error = np.where(is_better, other, best), np.where(is_better, its_error, error)
            if not is_better.any() and np.isfinite(error).all():
                break
    if not (np.isfinite(error) & ((error <= USABLE * max_norm(best)) | (np.abs(best) <= error))).all():
        raise Kink
    return np.where(np.abs(best) <= error, 0.0, best)
