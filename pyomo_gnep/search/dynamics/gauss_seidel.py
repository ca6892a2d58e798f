"""The nonlinear Gauss-Seidel method with restarts, as a source of test points for the search.

In each sweep every player moves to a global best response. The method need not converge, and is not asked to. After a
sweep, the point is identified by its face: the bounds that are active, and the values of the integers. A point on a new
face is yielded as a candidate. The search then polishes it by Newton's method on that face, which also finds equilibria
that repel the dynamics. A run ends when it reaches a fixed point, revisits a face too often or diverges, and the next
starts from a random perturbation of its last point.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from pyomo_gnep.algebra.matrices import Array, max_norm
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.first_order.interior_point import interior_run
from pyomo_gnep.search.state import Search

from .sweep import DYNAMICS_DIVERGENCE_LIMIT, respond_at_point, sweep

# A run is converging if each sweep's step is below this share of the last one's.
SWEEP_CONTRACTION_RATIO = 0.85
# A run that visits one face more often than this is taken to cycle.
MAX_FACE_VISITS = 3
# A sweep that moves no further than this has reached a fixed point.
FIXED_POINT_TOL = 1e-10
# A move of that length gains about this share of the player's objective scale, so a smaller gain is indifference.
INDIFFERENCE_GAIN = FIXED_POINT_TOL**2
# A restart draws a new value for every variable that is larger than this.
MAX_RESTART_VALUE = 1e6
# In a game of one player, its global optimisation gets this share of the time. The rest is for a second attempt.
SINGLE_PLAYER_TIME_SHARE = 0.7
# A restart perturbs each player with one of these probabilities, so that it moves a few of them or all.
RESTART_PERTURBATION_PROBABILITIES = (0.3, 1.0)
# With this probability a restart is pulled towards a feasible point, as random points seldom meet shared constraints.
FEASIBLE_RESTART_PROBABILITY = 0.5


@dataclass(frozen=True)
class _Settings:
    """The settings of a run that depend on the kind of game."""

    max_sweeps: int  # The sweeps before a restart.
    turns_per_yield: int  # The responses after which control returns to the search.
    candidates_per_face: int  # The points on one face that are yielded.
    stays_if_indifferent: bool  # Whether a player who would gain nothing keeps its strategy.
    continues_while_contracting: bool  # Whether shrinking steps override the tests for a fixed point and a cycle.

    def accepts(self, problem: Problem, response: Response) -> bool:
        """Test whether the player moves to this response."""
        return not self.stays_if_indifferent or abs(response.gain) > INDIFFERENCE_GAIN * problem.accuracy.bound_scale


# In a linear-quadratic game responses are quick, and Newton's method gives one answer from anywhere on a face.
_QUADRATIC_SETTINGS = _Settings(
    max_sweeps=40,
    turns_per_yield=20,
    candidates_per_face=1,
    stays_if_indifferent=True,
    continues_while_contracting=False,
)
# Otherwise responses are slow, and Newton's method fails at a kink, so the sweeps themselves have to converge.
_NONLINEAR_SETTINGS = _Settings(
    max_sweeps=200,
    turns_per_yield=1,
    candidates_per_face=MAX_FACE_VISITS,
    stays_if_indifferent=False,
    continues_while_contracting=True,
)


def best_responses(search: Search) -> Points:
    """Yield the candidates of a run from the starting point, and then of restarts without end."""
    x = search.start.copy()
    while True:
        yield from gauss_seidel(search, x)
        x = _restart_point(search, x)


def gauss_seidel(search: Search, x: Array) -> Points:
    """Yield the candidates of one run from x, which is updated in place."""
    game = search.game
    settings = _QUADRATIC_SETTINGS if game.is_linear_quadratic else _NONLINEAR_SETTINGS
    visits: Counter[bytes] = Counter()
    step = np.inf
    for _ in range(settings.max_sweeps):
        before = x.copy()
        yield from _undamped_sweep(search, x, settings)
        face = game.faces(x).tobytes()
        visits[face] += 1
        last_step, step = step, max_norm(x - before)
        is_converging = settings.continues_while_contracting and 0 < step < SWEEP_CONTRACTION_RATIO * last_step
        is_fixed_point = step <= FIXED_POINT_TOL and not is_converging
        # In a game of integers alone a face is a single point, so a second visit is already a cycle.
        is_cycling = visits[face] > (1 if search.traits.is_integer else MAX_FACE_VISITS) and not is_converging
        is_new = visits[face] <= settings.candidates_per_face
        # Yielding None offers no point, but lets the other methods run.
        yield Candidate(x.copy()) if is_fixed_point or is_cycling or is_new else None
        if is_fixed_point and search.traits.has_shared_constraints and not game.integer.all():
            # Whoever moved first has used up the shared constraints. Look nearby for a variational equilibrium, in
            # which the players have common multipliers.
            yield from interior_run(search, x.copy(), search.weights)
        if is_fixed_point or is_cycling or max_norm(x) > DYNAMICS_DIVERGENCE_LIMIT:
            return


def first_sweep(search: Search, x: Array) -> Points:
    """Let every player respond once, and update x in place.

    In a linear-quadratic game of one player that response is the answer, so it is given the time for a proof.
    """
    is_alone = search.game.players == 1 and search.game.is_linear_quadratic
    seconds = SINGLE_PLAYER_TIME_SHARE * search.clock.remaining if is_alone else 0.0
    yield from _undamped_sweep(search, x, _NONLINEAR_SETTINGS, seconds)


def _undamped_sweep(search: Search, x: Array, settings: _Settings, seconds: float = 0.0) -> Points:
    """Let every player move to its best response once, and update x in place.

    `seconds` is the time for a global optimisation. With none, only the quick methods run.
    """
    game, certifier = search.game, search.certifier
    tolerance = certifier.tolerances.at(x, game.costs.gradient(x))

    def respond(k: int) -> Array:
        search.clock.work += 60 + game.n / 10  # Effort is counted in nominal microseconds.
        gradient = np.nan_to_num(game.costs.gradient(x))
        problem, response = respond_at_point(certifier, k, x, gradient, tolerance, seconds)
        if response is None or not settings.accepts(problem, response):
            return x[game.slices[k]]
        # The search falls back on this point if time runs out before it has any other.
        search.found.current_profile = x
        return response.y

    yield from sweep(search, x, respond, turns_per_yield=settings.turns_per_yield)


def _restart_point(search: Search, x: Array) -> Array:
    """Return x with random strategies for some players, and perhaps pulled towards a feasible point."""
    game, rng = search.game, search.rng
    is_perturbed = rng.random(game.players) < rng.choice(RESTART_PERTURBATION_PROBABILITIES)
    x = np.where(is_perturbed[game.owner] | (np.abs(x) > MAX_RESTART_VALUE), search.random_point(), x)
    is_pulled = search.traits.has_shared_constraints and rng.random() < FEASIBLE_RESTART_PROBABILITY
    if is_pulled and search.feasible_point is not None:
        return game.clip(search.feasible_point + rng.random() * (x - search.feasible_point))
    return x
