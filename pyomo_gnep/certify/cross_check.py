"""The challenge to a solver's bound: it proves nothing until a cheap search of our own has failed to beat it."""

from dataclasses import replace
from itertools import permutations

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.responses.oracle import Oracle
from pyomo_gnep.responses.players.base import Player, better
from pyomo_gnep.responses.problem import Problem, Response, merged

SAMPLES = 128  # corners, and as many points inside
MOST_STEPPED = 400  # integers that are moved by one
MOST_SWAPPED = 30  # integers that are moved by one in pairs
MOST_ENTRIES = 300_000  # variables and rows, times the trials of one kind; bounds the memory
LOCAL_STARTS = 8  # each costs a solve


def cross_checked(responder: Oracle, problem: Problem, response: Response) -> Response:
    """The response with any better strategy that was found, and without its proof if that exceeds its bound."""
    player = responder.player
    centres = [player.clip(problem.y), response.y]
    most = max(MOST_ENTRIES // (len(problem.y) + len(problem.lower)), LOCAL_STARTS)
    trials = player.clip(np.hstack([*(_unit_steps(player, y, most) for y in centres), _samples(player, problem, most)]))
    found = player.best_of(problem, trials)
    # A trial that breaks a row may be mended by its continuous variables.
    promising = np.argsort(player.costs(problem, trials))[: LOCAL_STARTS // 2]
    others = np.random.default_rng(0).integers(trials.shape[1], size=LOCAL_STARTS // 2 - 2)
    starts = (centres[0] if found is None else found.y, centres[0], *trials.T[np.r_[promising, others]])
    found = better(found, responder.find(replace(problem, starts=starts)))
    verdict = merged(found, response, problem.contradiction_margin(found))
    assert verdict is not None
    return replace(verdict, is_unverified=False)


def _unit_steps(player: Player, y: Array, most: int) -> Array:
    integers = np.random.default_rng(0).permutation(np.flatnonzero(player.integer))[: min(MOST_STEPPED, most)]
    steps = np.zeros((len(y), len(integers)))
    steps[integers, np.arange(len(integers))] = 1.0
    pairs = list(permutations(range(min(len(integers), MOST_SWAPPED)), 2))[: 3 * most]
    first, second = np.array(pairs, int).reshape(-1, 2).T
    together = (steps[:, first] + steps[:, second]) * np.sign(second - first)  # for a pair that a penalty ties
    return y[:, None] + np.hstack([steps, -steps, steps[:, first] - steps[:, second], together])


def _samples(player: Player, problem: Problem, most: int) -> Array:
    """Where a bound is missing, at distances of many magnitudes."""
    rng, y = np.random.default_rng(0), player.clip(problem.y)[:, None]
    reach = np.maximum(np.abs(y), 1.0) * 10 ** rng.uniform(-1, 4, min(SAMPLES, most))
    low = np.where(np.isfinite(player.lb[:, None]), player.lb[:, None], y - reach)
    high = np.where(np.isfinite(player.ub[:, None]), player.ub[:, None], y + reach)
    shares = rng.random(low.shape)
    return np.hstack([np.where(shares < 0.5, low, high), low + shares * (high - low)])
