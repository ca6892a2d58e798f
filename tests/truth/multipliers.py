"""What a shared constraint is worth to a player, where finite differences show it firmly."""

import numpy as np

from . import measure
from .arithmetic import PLAIN

STEP = 1e-5  # as a share of the variable
CLEARANCE = 1e-3  # from a bound or another constraint
GRADIENT_ERROR = 0.02  # a gain of 2e-6 of the payoff leaves gradients uncertain by about its square root
LAST_DIGITS = 1e-15  # relative; 8900 − 3·y is not zero at any double


def constraints_with_multipliers(game):
    shared = [constraint for constraint in game.constraints if constraint.owner is None and not constraint.implied]
    return [
        constraint for constraint in shared if not any(variable.integer for variable in constraint.difference.variables)
    ]


def marginal_value(game, player, constraint, x):
    """The player's scaled gain for a unit rise of the constraint's limit, and the error in it; or None."""
    if not constraint.applies_to(player) or _slack(game, constraint, x) > 1e-7:
        return None
    others = [other for other in game.constraints if other is not constraint and other.applies_to(player)]
    tight = [other for other in others if _slack(game, other, x) < CLEARANCE]
    for variable in player.variables:
        i = game.variables.index(variable)
        size = max(1, abs(x[i]))
        is_free = min(x[i] - game.lower[i], game.upper[i] - x[i]) > CLEARANCE * size
        is_blocked = any(variable in other.difference.variables for other in tight)
        if variable in constraint.difference.variables and is_free and not is_blocked:
            line = x + np.outer([-1, 0, 1], np.eye(len(x))[i]) * STEP * size
            terms, nudged = (_terms(game, player, points) for points in (line, line * (1 + LAST_DIGITS)))
            left, right = np.diff(terms.sum(axis=0)) / (STEP * size)
            error = GRADIENT_ERROR * (abs(terms[:, 2] - terms[:, 1]).sum() / STEP + abs(terms[:, 1]).sum()) / size
            if abs(left - right) < error / 20:  # smooth, and well conditioned
                error += abs((nudged - terms).sum(axis=0) @ [-1, 0, 1]) / (2 * STEP * size)
                unit = player.scale / measure.constraint_gradient(game, constraint, x)[i]
                return float((left + right) / 2 * unit), float(error * abs(unit))
    return None


def _terms(game, player, points):
    return np.array([term.at(measure.symbols(game, points), PLAIN) for term in player.terms])


def _slack(game, constraint, x):
    return abs(constraint.difference.at(measure.symbols(game, x), PLAIN)) / max(
        measure.constraint_size(game, constraint, x), 1e-9
    )
