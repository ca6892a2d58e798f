"""The derivative at zero of a vector function of one variable that can only be evaluated, by finite differences.

Sensitivity analysis uses it to differentiate a model's data with respect to a parameter. The central difference
D(h) = (f(h) − f(−h)) / 2h has an error of order h², which Richardson extrapolation removes. With a step ratio r,

    f'(0)  ≈  D(h) + (D(h) − D(rh)) / (r² − 1).

The error is estimated as the size of that correction, plus the rounding error in f divided by h. Shorter steps are
tried and then longer ones, and each entry keeps the estimate that has the least error.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np

from pyomo_gnep.errors import ModelError
from pyomo_gnep.thresholds import MAX_DIFFERENCE_ERROR, ROUNDING_ERROR

from .matrices import Array, max_norm

# The first step is this share of the argument's size.
FIRST_DIFFERENCE_STEP = 1e-4
# A smaller argument may be a rounded zero, as in a sweep from −0.3 by 0.1, so it is first given the steps of zero.
NEGLIGIBLE_ARGUMENT = 1e-10
# Successive steps differ by this factor, which is r in the formula.
DIFFERENCE_STEP_RATIO = 8.0
# At most this many steps are tried going down, counting the first.
MAX_SHORTER_DIFFERENCE_STEPS = 9
# At most this many steps are tried going up, counting the first.
MAX_LONGER_DIFFERENCE_STEPS = 10
# No further step is tried once every error is below this share of the derivative's largest entry.
TARGET_DIFFERENCE_ERROR = 1e-8


class Kink(Exception):
    """The one-sided derivatives disagree, or the function is undefined on one side.

    The function that is being differentiated may raise this itself, to reject an argument that lies beyond a kink.
    """


def derivative(function: Callable[[float], Array], argument_size: float, term_sizes: Array) -> Array:
    """Return the derivative of the function at zero, or raise `Kink` if no step gives it accurately.

    The function takes a change in some quantity, whose magnitude is `argument_size`. `term_sizes` are the magnitudes of
    the terms that each entry sums, which set its rounding error. An entry within its error of zero is returned as zero.
    """
    if 0 < argument_size < NEGLIGIBLE_ARGUMENT:
        with suppress(Kink):
            return derivative(function, 0.0, term_sizes)
    at_zero = function(0.0)
    value_error = 4 * ROUNDING_ERROR * (term_sizes + np.abs(at_zero))

    def step_at(level: int) -> float:
        return FIRST_DIFFERENCE_STEP * (argument_size or 1.0) * DIFFERENCE_STEP_RATIO**level

    @cache
    def differences(level: int) -> tuple[Array, Array]:
        """Return D(h) and the second difference |f(h) − 2f(0) + f(−h)|, or NaNs if f cannot be evaluated."""
        step = step_at(level)
        try:
            forward, backward = function(step) - at_zero, at_zero - function(-step)
        except (ModelError, Kink):
            forward = backward = np.full(len(at_zero), np.nan)
        return (forward + backward) / (2 * step), np.abs(forward - backward)

    def extrapolate(level: int) -> tuple[Array, Array]:
        """Return the extrapolated derivative and its error, which is infinite for an entry that is not smooth."""
        fine, fine_second = differences(level)
        coarse, coarse_second = differences(level + 1)
        step = step_at(level)
        rounding = value_error + 4 * ROUNDING_ERROR * np.abs(fine) * (argument_size + step)
        # The second difference shrinks as h² if f is smooth, and as h at a kink. The power 1.5 separates the two.
        is_smooth = fine_second <= coarse_second / DIFFERENCE_STEP_RATIO**1.5 + rounding
        correction = (fine - coarse) / (DIFFERENCE_STEP_RATIO**2 - 1)
        return fine + correction, np.where(is_smooth, np.abs(correction) + rounding / step, np.inf)

    best, error = extrapolate(0)
    for levels in (range(-1, -MAX_SHORTER_DIFFERENCE_STEPS, -1), range(1, MAX_LONGER_DIFFERENCE_STEPS)):
        for level in levels:
            if (error <= TARGET_DIFFERENCE_ERROR * max_norm(np.nan_to_num(best))).all():
                break
            trial, trial_error = extrapolate(level)
            # Two long steps can agree by chance, as on a sine, so their estimate must also agree with the best so far.
            is_better = (trial_error < error) & ((level < 0) | (np.abs(trial - best) <= error + trial_error))
            best, error = np.where(is_better, trial, best), np.where(is_better, trial_error, error)
            if not is_better.any() and np.isfinite(error).all():
                break
    is_accurate, is_zero = error <= MAX_DIFFERENCE_ERROR * max_norm(best), np.abs(best) <= error
    if not (np.isfinite(error) & (is_accurate | is_zero)).all():
        raise Kink
    return np.where(is_zero, 0.0, best)
