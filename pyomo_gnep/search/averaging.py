"""Source: damped best responses to prices, for nonconvex games with many players or with shared rows.

Each player best-responds, ignoring the shared rows but paying a price on them, to a running average of the others'
play. The prices rise while the average breaks a row. Averaging calms the cycles that plain turn-taking falls into, and
the faces that the players choose go to the Newton finish.
"""

from dataclasses import replace

import numpy as np

from ..certify.judge import Judge, Prices
from ..game import Rows
from .state import Candidate, Points, Search

ROUNDS = 60
SLICE = 20  # responses between returns to the driver


def averaged_responses(search: Search) -> Points:
    game, rng, rows = search.game, search.rng, search.game.rows
    private = ~game.is_shared
    own_rows = Rows(rows.A[private], rows.lower[private], rows.upper[private], rows.owner[private])
    judge = Judge(replace(game, rows=own_rows), search.options.tol, search.clock)
    E = game.price_matrix(rows.A, search.weights)
    reach = np.maximum(abs(rows.A.multiply(E) if not game.is_dense else rows.A * E).sum(axis=1), 1e-12)
    x = game.clip((search.random_point() + search.start) / 2)
    while True:
        prices = np.zeros(len(rows))
        damping, price_step = rng.uniform(0.1, 0.5), rng.uniform(0.2, 1.0) / reach
        scales = judge.measure(x, game.costs.gradient(x))
        seen: set[bytes] = set()
        y = x.copy()
        for _ in range(ROUNDS):
            F, values = game.costs.gradient(x) + prices @ E, own_rows.values(x)
            for k, own in enumerate(game.slices):
                response = judge.respond(k, judge.problem(k, x, F, values, scales), x)
                y[own] = x[own] if response is None else response.y
                search.clock.work += 20
                if k % SLICE == SLICE - 1:
                    yield None
            x = x + damping * (y - x)
            pushed = prices / price_step + rows.A @ (x + y) / 2
            prices = price_step * (pushed - np.clip(pushed, rows.lower, rows.upper)) * game.is_shared
            faces = np.r_[np.where(game.integer, y, (y >= game.ub) * 1.0 - (y <= game.lb)), np.sign(prices)].tobytes()
            if faces in seen:
                yield None
                continue
            seen.add(faces)
            yield Candidate(y.copy(), None if own_rows else Prices(prices, search.weights))
        x = (x + search.random_point()) / 2 if np.abs(x).max() < 1e6 else search.random_point()
