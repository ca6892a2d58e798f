"""What a shared row is worth to a player, where finite differences show it firmly."""

import numpy as np

from . import measure
from .arithmetic import PLAIN

STEP = 1e-5  # as a share of the variable
CLEARANCE = 1e-3  # from a bound or another row
DOUBT = 0.02  # a gain of 2e-6 of the payoff leaves slopes uncertain by about its square root
LAST_DIGITS = 1e-15  # relative; 8900 − 3·y is not zero at any double


def priced_rows(game):
    shared = [row for row in game.rows if row.owner is None and not row.implied]
    return [row for row in shared if not any(variable.integer for variable in row.difference.variables)]


def row_worth(game, player, row, x):
    """The player's scaled gain for a unit rise of the row's limit, and the doubt in it; or None."""
    if not row.binds(player) or _slack(game, row, x) > 1e-7:
        return None
    others = [other for other in game.rows if other is not row and other.binds(player)]
    tight = [other for other in others if _slack(game, other, x) < CLEARANCE]
    for variable in player.variables:
        i = game.variables.index(variable)
        size = max(1, abs(x[i]))
        is_free = min(x[i] - game.lower[i], game.upper[i] - x[i]) > CLEARANCE * size
        is_held = any(variable in other.difference.variables for other in tight)
        if variable in row.difference.variables and is_free and not is_held:
            line = x + np.outer([-1, 0, 1], np.eye(len(x))[i]) * STEP * size
            terms, nudged = (_terms(game, player, points) for points in (line, line * (1 + LAST_DIGITS)))
            left, right = np.diff(terms.sum(axis=0)) / (STEP * size)
            doubt = DOUBT * (abs(terms[:, 2] - terms[:, 1]).sum() / STEP + abs(terms[:, 1]).sum()) / size
            if abs(left - right) < doubt / 20:  # smooth, and not stiff
                doubt += abs((nudged - terms).sum(axis=0) @ [-1, 0, 1]) / (2 * STEP * size)
                unit = player.scale / measure.row_slopes(game, row, x)[i]
                return float((left + right) / 2 * unit), float(doubt * abs(unit))
    return None


def _terms(game, player, points):
    return np.array([term.at(measure.symbols(game, points), PLAIN) for term in player.terms])


def _slack(game, row, x):
    return abs(row.difference.at(measure.symbols(game, x), PLAIN)) / max(measure.row_size(game, row, x), 1e-9)
