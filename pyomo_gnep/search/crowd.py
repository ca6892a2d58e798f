"""Source: many runs of best-response play side by side, for nonconvex games that are too large to decide.

Players ignore the shared rows but pay a price on them, which rises while a row is broken. Each round draws its own
damping, and may replace the runs with the most regret by copies of those with the least. In some runs the players
begin with goodwill, which fades: they lean towards moves that keep their rivals' fragile choices best. The calmest runs
go to the Newton finish, which solves for the faces that they have reached.
"""

from collections.abc import Callable, Generator
from dataclasses import replace

import numpy as np

from ..certify.judge import Judge, Prices
from ..game import Rows
from ..matrices import Array, dense
from .box_responses import BoxResponses
from .state import Candidate, Points, Search

MOST_RUNS = 128
SWEEP_WORK = 20_000.0  # the number of runs is chosen to keep a sweep near this
SWEEPS = 40
WARM_UP = 3  # sweeps at half step, which average out the random start
OFFERED = 2  # runs that go to the Newton finish after a sweep
SLICE_WORK = 5000.0

Responder = Callable[[Array, Array], Array]  # all runs' points and the player's slopes, as columns, to its responses


def crowd(search: Search) -> Points:
    judge, responders, work = _judge_without_shared_rows(search), [], 0.0
    for k in range(search.game.players):
        responder, cost = _responder(judge, k)
        responders.append(responder)
        work += cost
        yield None
    runs = _Crowd(search, responders, int(np.clip(SWEEP_WORK / work, 1, MOST_RUNS)))
    while True:
        yield from runs.play_round()


class _Crowd:
    """Each run is a column: x is its damped play, and y the latest responses."""

    def __init__(self, search: Search, responders: list[Responder], runs: int) -> None:
        game = search.game
        self._search, self._responders, self._runs = search, responders, runs
        shared = np.flatnonzero(game.is_shared)
        self._A, self._E = dense(game.rows.A[shared]), dense(game.price_matrix(game.rows.A, search.weights)[shared])
        self._limits = game.rows.lower[shared, None], game.rows.upper[shared, None]
        self._M = game.quadratic.M.dense()
        self._cross = np.where(game.owner[:, None] == game.owner, 0.0, self._M).T
        self._radius = np.nan_to_num((game.ub - game.lb) / 2, posinf=0.0)[:, None]
        self._offered: set[int] = set()

    def play_round(self) -> Points:
        search, rng, runs = self._search, self._search.rng, self._runs
        x = np.column_stack([search.random_point() for _ in range(runs)])
        y, fragile, prices = x.copy(), np.zeros_like(x), np.zeros((len(self._A), runs))
        reach = np.maximum(np.abs(self._A * self._E).sum(axis=1, keepdims=True), 1e-12)
        price_step = rng.uniform(0.2, 1.0, runs) / reach
        damping = rng.choice([1.0, 0.7, 0.5] if runs > 8 and not len(prices) else [0.7, 0.5, 0.25], runs)
        goodwill, margin = rng.choice([0.0, 1.0, 2.0, 4.0], runs), rng.choice([0.07, 0.15], runs)
        eagerness, culled = rng.choice([1.0, 0.7]), int(runs * rng.choice([0.0, 0.0, 0.1, 0.3]))
        for sweep in range(SWEEPS):
            steps = 0.5 if sweep < WARM_UP else damping * (rng.random((search.game.players, runs)) < eagerness)
            fading = goodwill * np.clip(2.5 - 4 * sweep / SWEEPS, 0, sweep >= WARM_UP)
            before = _faces(search, y)
            unrest = yield from self._sweep(x, y, fragile, prices, np.broadcast_to(steps, (search.game.players, runs)), fading, margin)
            pushed = prices / price_step + self._A @ x
            prices = price_step * (pushed - np.clip(pushed, *self._limits))
            yield from self._offer(y, prices, unrest, (_faces(search, y) != before).sum(axis=0))
            if culled and sweep > WARM_UP:
                ranking = np.argsort(unrest)
                for state in (x, y, fragile, prices):
                    state[:, ranking[-culled:]] = state[:, ranking[:culled]]
            if not np.abs(x).max() < 1e9:
                return

    def _sweep(
        self, x: Array, y: Array, fragile: Array, prices: Array, steps: Array, goodwill: Array, margin: Array
    ) -> Generator[None, None, Array]:
        """Every player responds once. Returns a measure of each run's regrets."""
        game, clock, M = self._search.game, self._search.clock, self._M
        unrest, pause = np.zeros(self._runs), clock.work + SLICE_WORK
        for k in self._search.rng.permutation(game.players).tolist():
            own = game.slices[k]
            slopes = M[own] @ x + game.quadratic.d[own, None] + self._E[:, own].T @ prices
            y[own] = self._responders[k](x, slopes + goodwill * (self._cross[own] @ fragile))
            step, radius = y[own] - x[own], self._radius[own]
            change = M[own, own] @ step
            unrest += np.sqrt(np.abs((step * (slopes + change / 2)).sum(axis=0)))
            x[own] += step * steps[k]
            # How firmly each variable is held at its bound, against a jump to the other.
            side = (y[own] >= game.ub[own, None]) * 1.0 - (y[own] <= game.lb[own, None])
            hold = np.minimum(M[own, own].diagonal(), 0.0)[:, None] * radius - side * (slopes + change)
            fragile[own] += 0.3 * (side * radius / (1 + np.exp(hold / margin)) - fragile[own])
            clock.work += 60 + self._runs * game.n / 1000
            if clock.work > pause:
                pause = clock.work + SLICE_WORK
                yield None
        yield None
        return unrest

    def _offer(self, y: Array, prices: Array, unrest: Array, switches: Array) -> Points:
        search = self._search
        only_shared = len(prices) == len(search.game.rows) > 0
        for run in np.lexsort((unrest, switches))[:OFFERED]:
            key = hash(_faces(search, y[:, [run]]).tobytes() + np.sign(prices[:, run]).tobytes())
            if key not in self._offered and switches[run] <= 2:
                self._offered.add(key)
                yield Candidate(y[:, run].copy(), Prices(prices[:, run].copy(), search.weights) if only_shared else None)


def _faces(search: Search, y: Array) -> Array:
    game = search.game
    sides = (y >= game.ub[:, None] - 1e-9) * 1.0 - (y <= game.lb[:, None] + 1e-9)
    return np.where(game.integer[:, None], y, sides)


def _judge_without_shared_rows(search: Search) -> Judge:
    if not search.has_shared_rows:
        return search.judge
    game, rows, kept = search.game, search.game.rows, ~search.game.is_shared
    own_rows = Rows(rows.A[kept], rows.lower[kept], rows.upper[kept], rows.owner[kept])
    return Judge(replace(game, rows=own_rows), search.options.tol, search.clock)


def _responder(judge: Judge, k: int) -> tuple[Responder, float]:
    """How the player answers all runs, and the work for each run."""
    game, own = judge.game, judge.game.slices[k]
    player, rows = judge.player(k)
    if not len(rows) and len(player.lb) and np.isfinite(player.ub - player.lb).all() and player.table is not None:
        batch = BoxResponses(player.table, player.Q)
        work = 1 + player.table.size / 2000

        def from_table(x: Array, slopes: Array) -> Array:
            judge.clock.work += 50 + work * x.shape[1]
            return np.clip(batch.minimisers(slopes - player.Q @ x[own]), player.lb[:, None], player.ub[:, None])

        return from_table, work

    start = game.clip(np.zeros(game.n))
    scales = judge.measure(start, game.costs.gradient(start))

    def one_by_one(x: Array, slopes: Array) -> Array:
        y, F = x[own].copy(), np.zeros(game.n)
        for run, point in enumerate(x.T):
            F[own] = slopes[:, run]
            response = judge.respond(k, judge.problem(k, point, F, game.rows.values(point), scales), point)
            y[:, run] = y[:, run] if response is None else response.y
        return y

    return one_by_one, SWEEP_WORK / 4
