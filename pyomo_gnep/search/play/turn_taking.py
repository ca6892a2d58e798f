"""Source: players take turns to play a global best response, with restarts when the faces they choose begin to cycle.

Convergence is not awaited. Each new combination of faces goes to the Newton finish, which also finds the equilibria
that repel the dynamics.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, norm
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.first_order.interior import interior_run
from pyomo_gnep.search.state import Search

SWEEPS = 40
NONLINEAR_SWEEPS = 200
CONTRACTION = 0.85
REVISITS = 3  # of any combination of faces, before a restart
SETTLED = 1e-10
SLICE = 20  # responses between returns to the driver


def best_responses(search: Search) -> Points:
    x = search.start.copy()
    while True:
        yield from take_turns(search, x)
        kicked = search.rng.random(search.game.players) < search.rng.choice([0.3, 1.0])
        x = np.where(kicked[search.game.owner] | (np.abs(x) > 1e6), search.random_point(), x)
        if search.traits.has_shared_rows and search.rng.random() < 0.5 and search.anchor is not None:
            x = search.game.clip(search.anchor + search.rng.random() * (x - search.anchor))


def take_turns(search: Search, x: Array) -> Points:
    """Changes x in place."""
    game, judge = search.game, search.judge
    visits: dict[bytes, int] = {}
    step = np.inf
    for _ in range(SWEEPS if game.is_linear_quadratic else NONLINEAR_SWEEPS):
        before = x.copy()
        F = game.costs.gradient(x)
        tolerance = judge.gauge.at(x, F)
        for turn, k in enumerate(search.rng.permutation(game.players).tolist(), 1):
            search.clock.work += 60 + game.n / 10
            problem = judge.problem(k, x, np.nan_to_num(game.costs.gradient(x)), game.rows.values(x), tolerance)
            response = judge.responders.respond(k, problem)
            if response is not None and (
                abs(response.gain) > SETTLED**2 * problem.accuracy.scale or not game.is_linear_quadratic
            ):
                x[game.slices[k]] = response.y
            if not turn % SLICE or not game.is_linear_quadratic:
                yield None
        faces = game.faces(x).tobytes()
        visits[faces] = visits.get(faces, 0) + 1
        last_step, step = step, norm(x - before)
        # At a kink there is no Newton finish, so nonlinear play that contracts is followed to its end.
        is_converging = not game.is_linear_quadratic and 0 < step < CONTRACTION * last_step
        settled = step <= SETTLED and not is_converging
        cycling = visits[faces] > REVISITS and not is_converging
        fresh = visits[faces] <= (1 if game.is_linear_quadratic else REVISITS)
        yield Candidate(x.copy()) if settled or cycling or fresh else None
        if settled and search.traits.has_shared_rows and not game.integer.all():
            # Taking turns leaves the shared rows to whoever moved first. Look for common prices nearby.
            yield from interior_run(search, x.copy(), search.weights)
        if settled or cycling or norm(x) > 1e9:
            return
