"""Random descent on the largest regret, which improves the ε-equilibrium that is returned if no equilibrium is found.

A player's regret is how much its cost falls if it alone deviates to a best response. Let x be the point of least regret
so far, k the player with the largest regret there, and y its best response. Each trial point moves x by random lengths
along two directions that lower this regret:

- player k moves along y − x_k;
- its rivals move along J'(y − x_k), where J is the derivative of k's gradient in their variables. For a quadratic cost
  and a fixed feasible set, that is minus the gradient of k's regret in those variables.

The search keeps a trial point if its largest regret is smaller.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import max_norm
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.state import Search

# After this many consecutive failures, the descent waits until another method finds a better point.
MAX_REGRET_DESCENT_FAILURES = 40
# The right step length is unknown, so its natural logarithm is drawn uniformly between this and 0.
MIN_LOG_REGRET_STEP = -5
# Each of the two directions is used with this probability.
REGRET_DIRECTION_PROBABILITY = 0.7


def regret_descent(search: Search) -> Points:
    """Yield trial points near the best point so far, or None while there is nothing to try."""
    game, rng = search.game, search.rng
    best: Verdict | None = None
    failures = 0
    while True:
        latest = None if search.found.incumbent is None else search.found.incumbent.verdict
        failures = failures + 1 if latest is best else 0
        best = latest
        if best is None or not best.deviators or failures > MAX_REGRET_DESCENT_FAILURES:
            # The search runs the method that has done the least work, so waiting is charged to let the others run.
            search.clock.work += 2000
            yield None
            continue
        k = max(best.deviators, key=lambda k: best.gains[k] * game.units.costs[k])
        own_direction = np.zeros(game.n)
        own_direction[game.slices[k]] = best.responses[k].y - best.x[game.slices[k]]
        rivals_direction = np.where(game.owner == k, 0.0, 1.0) * (own_direction @ game.costs.jacobian(best.x))
        lengths = np.exp(rng.uniform(MIN_LOG_REGRET_STEP, 0, 2))
        own_length, rivals_length = np.where(rng.random(2) < REGRET_DIRECTION_PROBABILITY, lengths, 0.0)
        step = own_length * own_direction + rivals_length * rivals_direction / (max_norm(rivals_direction) or 1.0)
        yield Candidate(game.clip(best.x + step), check_before_polish=True)
