"""Source: players take turns to play a global best response, with restarts when the faces they choose begin to cycle.

Convergence is not awaited. Each new combination of faces goes to the Newton finish, which also finds the equilibria
that repel the dynamics.
"""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from pyomo_gnep.algebra.matrices import Array, max_norm
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.first_order.interior import interior_run
from pyomo_gnep.search.state import Search

CONTRACTION = 0.85  # of the last sweep's step; play whose steps shrink this fast is converging
REVISITS = 3  # of any combination of faces, before a restart
SETTLED = 1e-10  # a sweep that moves no further has reached a fixed point
TIE = SETTLED**2  # of the player's scale; the gain of such a move
RUNAWAY = 1e9  # play that goes this far diverges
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
        yield from _sweep(search, x, rules)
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
        if settled or cycling or max_norm(x) > RUNAWAY:
            return


def first_sweep(search: Search, x: Array) -> Points:
    """Every player responds once. Changes x in place. A lone player's response is the answer, so it is proved now."""
    is_alone = search.game.players == 1 and search.game.is_linear_quadratic
    yield from _sweep(search, x, _NONLINEAR, LONE_SHARE * search.clock.remaining if is_alone else 0.0)


def _sweep(search: Search, x: Array, rules: _Rules, seconds: float = 0.0) -> Points:
    """Every player responds once, in random order. Changes x in place."""
    game, judge = search.game, search.certifier
    tolerance = judge.tolerances.at(x, game.costs.gradient(x))
    for turn, k in enumerate(search.rng.permutation(game.optimising_players).tolist(), 1):
        search.clock.work += 60 + game.n / 10
        problem = judge.problem(k, x, np.nan_to_num(game.costs.gradient(x)), game.constraints.values(x), tolerance)
        response = judge.oracles.respond(k, replace(problem, seconds=seconds) if seconds else problem)
        if response is not None and rules.moves(problem, response):
            x[game.slices[k]], search.found.current_profile = response.y, x
        if not turn % rules.slice:
            yield None


def _restart(search: Search, x: Array) -> Array:
    game, rng = search.game, search.rng
    kicked = rng.random(game.players) < rng.choice(KICKS)
    x = np.where(kicked[game.owner] | (np.abs(x) > FAR), search.random_point(), x)
    if search.traits.has_shared_constraints and rng.random() < ANCHORED and search.feasible_point is not None:
        return game.clip(search.feasible_point + rng.random() * (x - search.feasible_point))
    return x
