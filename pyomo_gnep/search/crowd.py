"""Source: many runs of best-response play side by side, for nonconvex games that are too large to decide.

Players ignore the shared rows but pay a price on them, which rises while a row is broken. Each round draws its own
damping, and may replace the runs with the most regret by copies of those with the least. The calmest runs go to the
Newton finish, which solves for the faces that they have reached.
"""

from collections.abc import Callable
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
    game, rng, clock = search.game, search.rng, search.clock
    shared = np.flatnonzero(game.is_shared)
    A, E = dense(game.rows.A[shared]), dense(game.price_matrix(game.rows.A, search.weights)[shared])
    lower, upper = game.rows.lower[shared, None], game.rows.upper[shared, None]
    reach = np.maximum(np.abs(A * E).sum(axis=1, keepdims=True), 1e-12)
    M, d, judge = game.quadratic.M.dense(), game.quadratic.d[:, None], _judge_without_shared_rows(search)
    responders, work = [], 0.0
    for k in range(game.players):
        responder, cost = _responder(judge, k)
        responders.append(responder)
        work += cost
        yield None
    runs = int(np.clip(SWEEP_WORK / work, 1, MOST_RUNS))
    offered: set[int] = set()
    while True:
        x = np.column_stack([search.random_point() for _ in range(runs)])
        y, prices = x.copy(), np.zeros((len(shared), runs))
        damping = rng.choice([1.0, 1.0, 0.5] if runs > 8 and not len(shared) else [0.7, 0.5, 0.25], runs)
        eagerness, culled = rng.choice([1.0, 0.7]), int(runs * rng.choice([0.0, 0.0, 0.1, 0.4]))
        price_step = rng.uniform(0.2, 1.0, runs) / reach
        for sweep in range(SWEEPS):
            unrest, before, pause = np.zeros(runs), y.copy(), clock.work + SLICE_WORK
            for k in rng.permutation(game.players).tolist():
                own = game.slices[k]
                slopes = M[own] @ x + d[own] + E[:, own].T @ prices
                y[own] = responders[k](x, slopes)
                step = y[own] - x[own]
                unrest += np.sqrt(np.abs((step * (slopes + M[own, own] @ step / 2)).sum(axis=0)))
                x[own] += step * (0.5 if sweep < WARM_UP else damping * (rng.random(runs) < eagerness))
                clock.work += 40 + runs * game.n / 2000
                if clock.work > pause:
                    pause = clock.work + SLICE_WORK
                    yield None
            pushed = prices / price_step + A @ x
            prices = price_step * (pushed - np.clip(pushed, lower, upper))
            switches = (_faces(search, y) != _faces(search, before)).sum(axis=0)
            yield None
            for run in np.lexsort((unrest, switches))[:OFFERED]:
                key = hash(_faces(search, y[:, [run]]).tobytes() + np.sign(prices[:, run]).tobytes())
                if key not in offered and switches[run] <= 2:
                    offered.add(key)
                    only_shared = len(shared) == len(game.rows) > 0
                    yield Candidate(y[:, run].copy(), Prices(prices[:, run].copy(), search.weights) if only_shared else None)
            if culled and sweep > WARM_UP:
                ranking = np.argsort(unrest)
                for state in (x, y, prices):
                    state[:, ranking[-culled:]] = state[:, ranking[:culled]]
            if not np.abs(x).max() < 1e9:
                break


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
