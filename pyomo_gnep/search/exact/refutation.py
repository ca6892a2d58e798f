"""Tells a gain that refutes a point from one that a linear program's error could explain."""

import numpy as np

from pyomo_gnep.certify.certifier import Certifier
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.thresholds import LEAF_MIN_GAIN


def clearly_refuted(judge: Certifier, verdict: Verdict) -> bool:
    return bool(verdict.deviators) and verdict.gains[verdict.deviators[0]] > LEAF_MIN_GAIN * gain_sensitivity(
        judge, verdict
    )


def gain_sensitivity(judge: Certifier, verdict: Verdict) -> float:
    """How much the first deviator's gain can change when the point moves by its own size."""
    game, k, x = judge.game, verdict.deviators[0], verdict.x
    own = game.slices[k]
    size = np.where(game.integer, 0.0, np.minimum(judge.tolerances.span, np.maximum(np.abs(x), 1.0)))
    step = np.abs(verdict.responses[k].y - x[own])
    longest_step = np.where(game.integer[own], 1.0, size[own])
    through_slopes = np.minimum(step, longest_step) @ game.costs.jacobian(x).row_max(size)[own]
    through_position = np.abs(verdict.gradient[own]) @ np.where(step > 0, size[own], 0.0)
    return float(through_slopes + through_position)
