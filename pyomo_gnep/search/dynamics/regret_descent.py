"""Source: small moves from the point of least regret, which improve the ε-equilibrium that may be returned."""

import numpy as np

from pyomo_gnep.algebra.matrices import max_norm
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.state import Search

FAILURES = 40  # in a row, before waiting for a new point
LOG_SHORTEST = -5  # lengths are log-uniform from e to this power up to 1, since the right scale is unknown
USED = 0.7  # the chance that a move has a part along each of its two directions


def regret_descent(search: Search) -> Points:
    game, rng = search.game, search.rng
    best: Verdict | None = None
    failures = 0
    while True:
        latest = None if search.found.incumbent is None else search.found.incumbent.verdict
        failures = failures + 1 if latest is best else 0
        best = latest
        if best is None or not best.deviators or failures > FAILURES:
            search.clock.work += 2000
            yield None
            continue
        k = max(best.deviators, key=lambda k: best.gains[k] * game.units.costs[k])
        towards = np.zeros(game.n)
        towards[game.slices[k]] = best.responses[k].y - best.x[game.slices[k]]
        # The gradient of k's regret in its rivals' variables is −J'(y − x).
        easing = np.where(game.owner == k, 0.0, 1.0) * (towards @ game.costs.jacobian(best.x))
        lengths = np.exp(rng.uniform(LOG_SHORTEST, 0, 2))
        own_length, rivals_length = np.where(rng.random(2) < USED, lengths, 0.0)
        step = own_length * towards + rivals_length * easing / (max_norm(easing) or 1.0)
        yield Candidate(game.clip(best.x + step), check_before_polish=True)
