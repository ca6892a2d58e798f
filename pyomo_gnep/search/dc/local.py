"""Algorithm 1, the D.C. local search: repeat (PL) until the gap stops falling, with a Newton finish on the way."""

from collections.abc import Callable

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.scaling import interior_point
from pyomo_gnep.reformulation.gap import MAX_DENSE_GAP_VARIABLES, Gap, GapPoint
from pyomo_gnep.reformulation.programs import make_program
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.first_order.kkt import KKTSystem
from pyomo_gnep.search.first_order.newton import newton_polish
from pyomo_gnep.search.state import Search
from pyomo_gnep.thresholds import ACTIVE_TOL

ITERATIONS = 200  # (PL) converges linearly, so a longer run is better spent on a restart
ZERO_GAP = 1e-14  # the rounding error of a gap whose terms have ordinary sizes
STALL = 1e-3  # τ/2, relative to the gap
BALANCED = 1e-3  # objectives that differ in scale by more than this make the variational gap too stiff to descend
LEAST_STIFFNESS = 1e-3  # the multiple of H that a nonlinear step may relax to
FINISH_EVERY = 5  # iterations; with nonlinear costs a finish that failed may succeed from nearer, on the same face
FINISH_FACES = 4  # more guesses cost more than descending further


class LocalSearch:
    def __init__(self, search: Search) -> None:
        self._search = search
        game, clock = search.game, search.clock
        subsolver = search.options.subsolver
        stiff = search.traits.allows_nonvariational and search.weights.min() < BALANCED
        self.weights = np.ones(game.players) if stiff else search.weights
        x = search.start if game.is_linear_quadratic else interior_point(game)
        self.gap = Gap(game, x, search.request.alpha, self.weights.min() / self.weights)
        clock.check()
        self.inner = make_program(game, self.gap.inner, subsolver, clock)
        clock.check()
        self.linearized = make_program(game, self.gap.linearized, subsolver, clock)
        self._conditions = KKTSystem(game, self.weights, clock)
        self.stationary: GapPoint | None = None  # z and ξ of Algorithm 2: where the last run ended
        clock.work += 1000 + min(game.n, MAX_DENSE_GAP_VARIABLES) ** 2 * game.n / 5000

    def descend(self, x: Array) -> Points:
        game = self._search.game
        point = self._first_point(x)
        if point is None:
            return
        stiffness = 1.0
        faces: set[bytes] = set()
        for iteration in range(ITERATIONS):
            self.stationary = point
            self._search.clock.work += 100 + min(game.n, MAX_DENSE_GAP_VARIABLES) * game.n / 200
            yield Candidate(point.x, gap=point.value)
            if stiffness != 1:
                stiffness = max(stiffness / 2, LEAST_STIFFNESS)
            step = self.gap.step(point, self.inner, self.linearized, stiffness)
            if step is None:
                break
            before = point
            point, stiffness = step
            face = _face(game, point.z)
            is_retry_due = not self.gap.is_quadratic and iteration % FINISH_EVERY == 0
            if face not in faces or is_retry_due:
                faces.add(face)
                finished = newton_polish(self._conditions, point.z, max_active_sets=FINISH_FACES)
                if finished is not None:
                    self.stationary = self.gap.at(finished.x, self.inner) or point
                    yield Candidate(self.stationary.x, gap=self.stationary.value)
                    yield finished
                    return
            if point.value <= ZERO_GAP or before.value - point.value <= STALL * before.value:
                break
        self.stationary = point
        yield Candidate(point.x)

    def _first_point(self, x: Array) -> GapPoint | None:
        """At x, or nearby if the costs are undefined there or x is infeasible."""
        game = self._search.game
        point = self.gap.at(x, self.inner)
        if point is None and not game.is_linear_quadratic:
            point = self.gap.at((x + interior_point(game)) / 2, self.inner)
        if point is not None and not _is_feasible(game, point.x):
            point = self.gap.at(point.z, self.inner)  # V is a gap on X only
        return point


def local_search(search: Search) -> LocalSearch:
    """The one that all sources of a search share. Its subproblems are built on first use."""
    return search.shared(LocalSearch)


def with_local_search(source: Callable[[Search], Points]) -> Callable[[Search], Points]:
    """Step 1 of Algorithm 2. Each test point is judged as it is, and then again after the local search."""

    def points(search: Search) -> Points:
        for point in source(search):
            if isinstance(point, Candidate):
                yield Candidate(point.x, point.multipliers, point.is_polished, check_before_polish=True)
                yield from local_search(search).descend(point.x)
            else:
                yield point

    return points


def _face(game: Game, x: Array) -> bytes:
    values = game.constraints.values(x)
    slacks = np.concatenate(
        [x - game.lb, game.ub - x, values - game.constraints.lower, game.constraints.upper - values]
    )
    return (slacks < ACTIVE_TOL).tobytes()


def _is_feasible(game: Game, x: Array) -> bool:
    values = game.constraints.values(x)
    return bool((np.maximum(game.constraints.lower - values, values - game.constraints.upper) <= ACTIVE_TOL).all())
