"""Source: many runs of best-response play side by side, for nonconvex games that are too large to decide.

Players ignore the shared rows but pay a price on them, which rises while a row is broken. Rounds are of two kinds.
A long, damped round calms the cycles of plain turn-taking, and may replace the runs with the most regret by copies of
those with the least. A short round adds a random, fading tilt to each player's cost, which reaches equilibria far from
where the play usually settles. The calmest runs go to the Newton finish, which solves for the faces that they are on.
"""

from collections.abc import Generator

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.certify.certifier import Certifier
from pyomo_gnep.certify.verdict import Multipliers
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.state import Search

from .sweep import DYNAMICS_DIVERGENCE_LIMIT, BatchResponder, SweepResult, sweep

MOST_RUNS = 512  # more are no cheaper for each run
MOST_DAMPED_RUNS = MOST_RUNS // 4  # their rounds are about four times as long
SWEEP_WORK = 20_000.0  # the number of runs is chosen to keep a sweep near this
SLICE_WORK = 5000.0  # between returns to the driver
LONG_ROUND, SHORT_ROUND = 40, 11  # sweeps
SHORT_ROUNDS = 6  # for each long one
WARM_UP = 3  # sweeps at half step, which average out the random start
FADING = 6  # sweeps until the tilt is gone
UNSETTLED = 2  # variables that may still change their face in a run that is offered
SHORTEST_ROW = 1e-12  # keeps an empty row from dividing by zero
WIDEST_SPAN = 2.0  # a rival with a wider range is taken to move only this far

# No setting suits every game, so each run or round draws its own.
PRICE_STEPS = (0.2, 1.0)  # the range, as a share of the step that would mend a row at unit curvature
TILTS = (0.7, 1.7)  # the range, in multiples of the rivals' sway
SHORT_DAMPING = (1.0, 1.0, 0.7)  # shares of the way to a response
LONG_DAMPING = (1.0, 0.7, 0.5, 0.25)
CULLED = (0.0, 0.0, 0.1, 0.3)  # shares of the runs that are replaced after each sweep


def batched_multistart(search: Search) -> Points:
    judge = _judge_without_shared_rows(search)
    responders: list[BatchResponder] = []
    work = 0.0
    for k in range(search.game.players):
        responders.append(BatchResponder(judge, k))
        work += responders[k].work_per_point
        yield None
    runs = int(np.clip(SWEEP_WORK / work, 1, MOST_RUNS))
    play = _Play(search, responders)
    while True:
        yield from play.round(min(runs, MOST_DAMPED_RUNS), tilted=False)
        for _ in range(1 if search.traits.has_shared_constraints else SHORT_ROUNDS):
            yield from play.round(runs, tilted=True)


class _Play:
    """Each run is a column: x is its damped play, and y the latest responses."""

    def __init__(self, search: Search, responders: list[BatchResponder]) -> None:
        game = search.game
        self._search, self._responders = search, responders
        shared = np.flatnonzero(game.is_shared)
        self._A = dense(game.constraints.A[shared])
        self._E = dense(game.multiplier_matrix(game.constraints.A, search.weights)[shared])
        self._lower, self._upper = game.constraints.lower[shared, None], game.constraints.upper[shared, None]
        self._reach = np.maximum(np.abs(self._A * self._E).sum(axis=1, keepdims=True), SHORTEST_ROW)
        self._M = game.quadratic.M.dense()
        span = np.minimum(search.certifier.tolerances.span, WIDEST_SPAN)
        cross = np.where(game.owner[:, None] == game.owner, 0.0, self._M) * span / 2
        self._sway = np.linalg.norm(cross, axis=1, keepdims=True)  # how much the rivals move each slope
        self._offered: set[int] = set()

    def round(self, runs: int, tilted: bool) -> Points:
        search, game, rng = self._search, self._search.game, self._search.rng
        x = search.random_points(runs)
        y = x.copy()
        prices = np.zeros((len(self._A), runs))
        price_step = rng.uniform(PRICE_STEPS[0], PRICE_STEPS[1], runs) / self._reach
        strength = 1.0 if tilted else 0.0
        tilt = strength * rng.uniform(TILTS[0], TILTS[1], runs) * self._sway * rng.normal(size=x.shape)
        is_short = tilted and not len(prices)  # prices need a long round to settle
        damping = rng.choice(SHORT_DAMPING if is_short else LONG_DAMPING, runs)
        culled = int(runs * rng.choice(CULLED))
        for index in range(SHORT_ROUND if is_short else LONG_ROUND):
            before = y
            fade = max(1 - index / FADING, 0.0)
            charges = self._E.T @ prices if len(prices) else 0.0
            offsets = game.quadratic.d[:, None] + fade * tilt + charges
            steps: Array | float = damping
            if not tilted and index < WARM_UP:
                steps = 0.5
            elif is_short and index >= FADING:
                steps = 1.0
            y, unrest = yield from self._sweep(x, offsets, steps)
            pushed = prices / price_step + self._A @ x
            prices = price_step * (pushed - np.clip(pushed, self._lower, self._upper))
            if index > (FADING if tilted else 0):
                yield from self._offer(y, before, prices, int(unrest.argmin()))
            if culled and index > WARM_UP:
                ranking = np.argsort(unrest)
                for state in (x, y, tilt, prices):
                    state[:, ranking[-culled:]] = state[:, ranking[:culled]]
            if not np.abs(x).max() < DYNAMICS_DIVERGENCE_LIMIT:
                return

    def _sweep(self, x: Array, offsets: Array, damping: Array | float) -> Generator[None, None, SweepResult]:
        """Let every player respond once in all runs, to the gradients Mx + offsets, and update x in place."""
        search = self._search

        def respond(k: int) -> Array:
            own = search.game.slices[k]
            responses = self._responders[k].respond(x, self._M[own] @ x + offsets[own])
            search.clock.work += 30 + x.size / 2000
            return responses

        result = yield from sweep(search, x, respond, damping, work_per_yield=SLICE_WORK)
        yield None
        return result

    def _offer(self, y: Array, before: Array, prices: Array, run: int) -> Points:
        search = self._search
        faces = search.game.faces(y[:, run])
        key = hash(faces.tobytes() + np.sign(prices[:, run]).tobytes())
        if key not in self._offered and (faces != search.game.faces(before[:, run])).sum() <= UNSETTLED:
            self._offered.add(key)
            only_shared = len(prices) == len(search.game.constraints) > 0
            yield Candidate(
                y[:, run].copy(), Multipliers(prices[:, run].copy(), search.weights) if only_shared else None
            )


def _judge_without_shared_rows(search: Search) -> Certifier:
    if not search.traits.has_shared_constraints:
        return search.certifier
    return Certifier(search.game.restrict(np.flatnonzero(~search.game.is_shared)), search.options, search.clock)
