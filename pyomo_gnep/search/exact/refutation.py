"""Tells a gain that refutes a point from one that a solver's error in the point could explain.

A player's gain is how much its cost falls when it deviates alone. A point from a linear program is only near the exact
one, so it can show a small gain where the exact point is an equilibrium. An exact search may therefore discard the
point only if the gain is large beside its sensitivity to the point. A `Verdict` is what the certifier knows about one.
"""

import numpy as np

from pyomo_gnep.certify.certifier import Certifier
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.thresholds import LEAF_MIN_GAIN


def is_clearly_refuted(certifier: Certifier, verdict: Verdict) -> bool:
    """Test whether the first player who would deviate gains more than an error in the point could explain."""
    if not verdict.deviators:
        return False
    return bool(verdict.gains[verdict.deviators[0]] > LEAF_MIN_GAIN * gain_sensitivity(certifier, verdict))


def gain_sensitivity(certifier: Certifier, verdict: Verdict) -> float:
    """Estimate how much the first deviator's gain changes when the continuous variables move by their own sizes.

    To first order the gain of a step s is −F(x)'s, where F is the player's gradient. A move of x changes both factors.
    """
    game, k, x = certifier.game, verdict.deviators[0], verdict.x
    own = game.slices[k]
    size = np.where(game.integer, 0.0, np.minimum(certifier.tolerances.span, np.maximum(np.abs(x), 1.0)))
    step = np.abs(verdict.responses[k].y - x[own])
    longest_step = np.where(game.integer[own], 1.0, size[own])
    through_gradient = np.minimum(step, longest_step) @ game.costs.jacobian(x).row_max(size)[own]
    through_step = np.abs(verdict.gradient[own]) @ np.where(step > 0, size[own], 0.0)
    return float(through_gradient + through_step)
