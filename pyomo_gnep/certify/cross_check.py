"""Cross-checks an external solver's bound on a player's gain, that is, on the fall in its cost by deviating alone.

A global solver can return a wrong bound, so its bound counts only after a cheap independent search has failed to beat
it. That search evaluates unit steps of the integers, random corners of the bounds and random points between them, and
then runs local searches from a few of those trial points.
"""

from dataclasses import replace
from itertools import permutations

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.responses.oracle import Oracle
from pyomo_gnep.responses.players.base import Player, better
from pyomo_gnep.responses.problem import Problem, Response, merged

# This many random corners are tried, and as many random points inside the bounds.
CROSS_CHECK_SAMPLES = 128
# At most this many integers are moved by ±1 one at a time.
MAX_UNIT_STEP_INTEGERS = 400
# At most this many integers are moved by ±1 in pairs.
MAX_PAIRED_STEP_INTEGERS = 30
# To bound the memory, the number of variables and constraints times the number of trials of one kind is at most this.
MAX_CROSS_CHECK_ENTRIES = 300_000
# Local searches start from this many points. Each costs a solve.
CROSS_CHECK_LOCAL_STARTS = 8


def cross_checked(oracle: Oracle, problem: Problem, response: Response) -> Response:
    """Return the response with any better strategy that is found, and without its proof if that beats its bound."""
    player = oracle.player
    centres = [player.clip(problem.y), response.y]
    max_trials = max(MAX_CROSS_CHECK_ENTRIES // (len(problem.y) + len(problem.lower)), CROSS_CHECK_LOCAL_STARTS)
    neighbours = [_unit_steps(player, y, max_trials) for y in centres]
    trials = player.clip(np.hstack([*neighbours, _random_samples(player, problem, max_trials)]))
    found = player.best_of(problem, trials)
    # Infeasible trials serve as starts too, since a local search may repair them by moving the continuous variables.
    cheapest = np.argsort(player.costs(problem, trials))[: CROSS_CHECK_LOCAL_STARTS // 2]
    others = np.random.default_rng(0).integers(trials.shape[1], size=CROSS_CHECK_LOCAL_STARTS // 2 - 2)
    starts = (centres[0] if found is None else found.y, centres[0], *trials.T[np.r_[cheapest, others]])
    found = better(found, oracle.find(replace(problem, starts=starts)))
    checked = merged(found, response, problem.contradiction_margin(found))
    assert checked is not None
    return replace(checked, is_unverified=False)


def _unit_steps(player: Player, y: Array, max_trials: int) -> Array:
    """Return, as columns, the points y ± e_i, y + e_i − e_j and y ± (e_i + e_j) for a random subset of the integers."""
    count = min(MAX_UNIT_STEP_INTEGERS, max_trials)
    integers = np.random.default_rng(0).permutation(np.flatnonzero(player.integer))[:count]
    steps = np.zeros((len(y), len(integers)))
    steps[integers, np.arange(len(integers))] = 1.0
    pairs = list(permutations(range(min(len(integers), MAX_PAIRED_STEP_INTEGERS)), 2))[: 3 * max_trials]
    first, second = np.array(pairs, int).reshape(-1, 2).T
    # Two integers whose difference is penalised can gain only by moving together.
    together = (steps[:, first] + steps[:, second]) * np.sign(second - first)
    return y[:, None] + np.hstack([steps, -steps, steps[:, first] - steps[:, second], together])


def _random_samples(player: Player, problem: Problem, max_trials: int) -> Array:
    """Return, as columns, random corners of the bounds and random points between them.

    A missing bound is replaced by one at a log-uniform distance of 0.1 to 10,000 times max(|y_i|, 1).
    """
    rng, y = np.random.default_rng(0), player.clip(problem.y)[:, None]
    radius = np.maximum(np.abs(y), 1.0) * 10 ** rng.uniform(-1, 4, min(CROSS_CHECK_SAMPLES, max_trials))
    low = np.where(np.isfinite(player.lb[:, None]), player.lb[:, None], y - radius)
    high = np.where(np.isfinite(player.ub[:, None]), player.ub[:, None], y + radius)
    shares = rng.random(low.shape)
    return np.hstack([np.where(shares < 0.5, low, high), low + shares * (high - low)])
