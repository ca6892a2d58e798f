"""Source: small moves from the point of least regret, which improve the ε-equilibrium that may be returned."""

import numpy as np

from pyomo_gnep.algebra.matrices import norm
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.state import Search

FAILURES = 40  # in a row, before waiting for a new point


def regret_descent(search: Search) -> Points:
    game, rng = search.game, search.rng
    best: Verdict | None = None
    failures = 0
    while True:
        latest = None if search.found.incumbent is None else search.found.incumbent.verdict
        best, failures = latest, failures + 1 if latest is best else 0
        if best is None or not best.deviators or failures > FAILURES:
            search.clock.work += 2000
            yield None
            continue
        k = max(best.deviators, key=lambda k: best.gains[k] * game.units.costs[k])
        towards = np.zeros(game.n)
        towards[game.slices[k]] = best.responses[k].y - best.x[game.slices[k]]
        # The gradient of k's regret in its rivals' variables is −J'(y − x).
        J = game.costs.jacobian(best.x)
        easing = (towards @ J.direct + (0.0 if J.left is None else towards @ J.left @ J.right)) * (game.owner != k)
        lengths = np.exp(rng.uniform(-5, 0, 2)) * (rng.random(2) < 0.7)
        step = lengths[0] * towards + lengths[1] * easing / (norm(easing) or 1.0)
        yield Candidate(game.clip(best.x + step), as_it_is=True)
