"""Source: players take turns to play a global best response, with restarts when the faces they choose begin to cycle.

Convergence is not awaited. Each new combination of faces goes to the Newton finish, which also finds the equilibria
that repel the dynamics.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from pyomo_gnep.algebra.matrices import Array, max_norm
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.first_order.interior import interior_run
from pyomo_gnep.search.state import Search

from .sweep import DYNAMICS_DIVERGENCE_LIMIT, respond_at_point, sweep

CONTRACTION = 0.85  # of the last sweep's step; play whose steps shrink this fast is converging
REVISITS = 3  # of any combination of faces, before a restart
SETTLED = 1e-10  # a sweep that moves no further has reached a fixed point
TIE = SETTLED**2  # of the player's scale; the gain of such a move
FAR = 1e6  # a restart draws a value beyond this anew
LONE_SHARE = 0.7  # of the time; the rest is for another solver, should the first fail
KICKS = (0.3, 1.0)  # the chance that a restart moves each player: a few of them, or all
ANCHORED = 0.5  # the chance that it is drawn towards a feasible point, as random ones seldom meet the shared rows


@dataclass(frozen=True)
class _Rules:
    """How the play depends on the kind of game."""

    sweeps: int  # before a restart
    slice: int  # responses between returns to the driver
    offers: int  # of points on one combination of faces
    keeps_ties: bool  # a player who gains nothing stays where it is
    follows_contraction: bool  # play that contracts goes on, though it seems to have settled or to cycle

    def moves(self, problem: Problem, response: Response) -> bool:
        return not self.keeps_ties or abs(response.gain) > TIE * problem.accuracy.bound_scale


# Responses are quick, and the Newton finish gives the same answer from anywhere on a face.
_QUADRATIC = _Rules(sweeps=40, slice=20, offers=1, keeps_ties=True, follows_contraction=False)
# Responses are slow, and at a kink there is no Newton finish, so the play itself has to converge.
_NONLINEAR = _Rules(sweeps=200, slice=1, offers=REVISITS, keeps_ties=False, follows_contraction=True)


def best_responses(search: Search) -> Points:
    x = search.start.copy()
    while True:
        yield from gauss_seidel(search, x)
        x = _restart(search, x)


def gauss_seidel(search: Search, x: Array) -> Points:
    """Changes x in place."""
    game = search.game
    rules = _QUADRATIC if game.is_linear_quadratic else _NONLINEAR
    visits: Counter[bytes] = Counter()
    step = np.inf
    for _ in range(rules.sweeps):
        before = x.copy()
        yield from _undamped_sweep(search, x, rules)
        faces = game.faces(x).tobytes()
        visits[faces] += 1
        last_step, step = step, max_norm(x - before)
        is_converging = rules.follows_contraction and 0 < step < CONTRACTION * last_step
        settled = step <= SETTLED and not is_converging
        cycling = visits[faces] > (1 if search.traits.is_integer else REVISITS) and not is_converging
        fresh = visits[faces] <= rules.offers
        yield Candidate(x.copy()) if settled or cycling or fresh else None
        if settled and search.traits.has_shared_constraints and not game.integer.all():
            # Taking turns leaves the shared rows to whoever moved first. Look for common prices nearby.
            yield from interior_run(search, x.copy(), search.weights)
        if settled or cycling or max_norm(x) > DYNAMICS_DIVERGENCE_LIMIT:
            return


def first_sweep(search: Search, x: Array) -> Points:
    """Every player responds once. Changes x in place. A lone player's response is the answer, so it is proved now."""
    is_alone = search.game.players == 1 and search.game.is_linear_quadratic
    yield from _undamped_sweep(search, x, _NONLINEAR, LONE_SHARE * search.clock.remaining if is_alone else 0.0)


def _undamped_sweep(search: Search, x: Array, rules: _Rules, seconds: float = 0.0) -> Points:
    """Let every player move to its best response once, and update x in place."""
    game, certifier = search.game, search.certifier
    tolerance = certifier.tolerances.at(x, game.costs.gradient(x))

    def respond(k: int) -> Array:
        search.clock.work += 60 + game.n / 10
        gradient = np.nan_to_num(game.costs.gradient(x))
        problem, response = respond_at_point(certifier, k, x, gradient, tolerance, seconds)
        if response is None or not rules.moves(problem, response):
            return x[game.slices[k]]
        # The search reports this point if time runs out before any other is found.
        search.found.current_profile = x
        return response.y

    yield from sweep(search, x, respond, turns_per_yield=rules.slice)


def _restart(search: Search, x: Array) -> Array:
    game, rng = search.game, search.rng
    kicked = rng.random(game.players) < rng.choice(KICKS)
    x = np.where(kicked[game.owner] | (np.abs(x) > FAR), search.random_point(), x)
    if search.traits.has_shared_constraints and rng.random() < ANCHORED and search.feasible_point is not None:
        return game.clip(search.feasible_point + rng.random() * (x - search.feasible_point))
    return x
