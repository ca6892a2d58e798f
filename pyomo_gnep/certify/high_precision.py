"""Settles in ball arithmetic what floating point has left in doubt, on the expressions as the user wrote them.

A route allows for its own errors, and that allowance can exceed the tolerance: under a root at zero, a constraint that
is missed by 1e-22 is worth 0.1. Beside a large penalty, rounding error can hide a gain from the route altogether.
The checker behind `verify` then bounds that player's gain again. It is rigorous but slow, so it takes only small
players and gets little time.
"""

import time
from itertools import compress

import numpy as np

from pyomo_gnep.clock import Clock
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.modeling.values.origin import origin

from .verdict import Verdict

HIGH_PRECISION_PROOF = "ball arithmetic"
# Larger players, and those of larger games, are not tried.
MAX_HIGH_PRECISION_VARIABLES = 30
MAX_HIGH_PRECISION_GAME_VARIABLES = 300
# The players at one point get this many seconds together, and at most half of what remains.
HIGH_PRECISION_SECONDS = 1.0


def high_precision_bounds(reading: Reading, verdict: Verdict, players: list[int], clock: Clock) -> dict[int, float]:
    """Return a bound within its tolerance, in the rescaled game, for as many of these players as can be proved."""
    game, labels = verdict.tolerance.game, verdict.tolerance.game.labels
    is_small = all(game.sizes[k] <= MAX_HIGH_PRECISION_VARIABLES for k in players)
    if game.has_leader or game.n > MAX_HIGH_PRECISION_GAME_VARIABLES or not is_small or clock.expired:
        return {}
    # Few solves get this far, so the others need not load Arb.
    from pyomo_gnep.verification.checker import check

    x, tolerances = verdict.x * game.units.variables, verdict.tolerances * game.units.costs
    answer = {
        "status": "equilibrium",
        "x": x[labels.order].tolist(),
        "players": {
            labels.players[k]: {
                "variables": list(compress(labels.variables[own], labels.is_declared[own])),
                "x": x[own][labels.is_declared[own]].tolist(),
                "tolerance": float(tolerances[k]),
            }
            for k, own in enumerate(game.slices[: game.optimising_players])
        },
        "markets": {
            labels.players[game.owner[i]]: {"variable": labels.variables[i], "price": float(x[i])}
            for i in np.flatnonzero(game.is_price).tolist()
        },
        "defined": origin(reading, x).defined,
    }
    deadline = time.monotonic() + min(HIGH_PRECISION_SECONDS, clock.remaining / 2)
    names = {labels.players[k]: k for k in players}
    checked = check(reading.model, answer, verdict.tolerance.tol, deadline, names).players
    proved = [player for player in checked if not player.reason and player.radius == np.inf]
    return {names[p.name]: p.regret_bound / game.units.costs[names[p.name]] for p in proved}
