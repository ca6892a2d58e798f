"""The local search of the D.C. method, which descends on a game's regularised Nikaido-Isoda gap V.

On the players' common feasible set X, V is nonnegative, and is zero where their first-order conditions hold with common
multipliers. It is a difference of convex functions, V = l − φ, where l is a quadratic with the Hessian H (see
reformulation/gap.py). Linearising φ at the current point y gives a convex upper bound on V, whose minimiser is the next
point:

    min_{x∈X}  ½ (x − y)'H(x − y) + ∇V(y)'x         the linearised problem.

Repeating this until V stops falling is Algorithm 1 of Gompil, Sagaarenchen, Sukhee and Rentsen, "D.C. programming
approach to generalized Nash equilibrium with quadratic objective functions" (2026). It converges only linearly. So at
each new active set we try to polish the point, that is, to solve the KKT conditions from there by Newton's method.
"""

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

# A run ends after this many iterations. Convergence is linear, so more are better spent on a restart.
MAX_DC_ITERATIONS = 200
# A gap this small counts as zero. It is the rounding error of a gap whose terms are of order 1.
ZERO_GAP = 1e-14
# A run ends when an iteration lowers the gap by at most this share. This stands for τ/2 in Algorithm 1.
MIN_RELATIVE_GAP_DECREASE = 1e-3
# If one player's weight is below this share of the largest, the weighted gap is too ill-conditioned to descend on.
MIN_GAP_WEIGHT_RATIO = 1e-3
# With nonlinear costs, H is multiplied by a factor that backtracking adapts, and that may fall to this.
MIN_DC_HESSIAN_FACTOR = 1e-3
# With nonlinear costs, polishing is also tried at this interval of iterations, since it may succeed from nearer.
DC_POLISH_INTERVAL = 5
# Polishing may try this many active sets. More would cost more than descending further.
MAX_DC_POLISH_ACTIVE_SETS = 4


class LocalSearch:
    """The gap of a search's game, with the solvers of its two subproblems.

    `inner` solves the problem whose minimiser z(x) defines V(x), and `linearized` solves the linearised problem.
    """

    def __init__(self, search: Search) -> None:
        self._search = search
        game, clock = search.game, search.clock
        subsolver = search.options.subsolver
        # The search's weights lead to a variational equilibrium. If any other will do, equal weights can replace them.
        is_ill_conditioned = search.traits.allows_nonvariational and search.weights.min() < MIN_GAP_WEIGHT_RATIO
        self.weights = np.ones(game.players) if is_ill_conditioned else search.weights
        x = search.start if game.is_linear_quadratic else interior_point(game)
        self.gap = Gap(game, x, search.request.alpha, self.weights.min() / self.weights)
        clock.check()
        self.inner = make_program(game, self.gap.inner, subsolver, clock)
        clock.check()
        self.linearized = make_program(game, self.gap.linearized, subsolver, clock)
        self._kkt = KKTSystem(game, self.weights, clock)
        # The point at which the last run ended, which the global search tries to improve on.
        self.last_point: GapPoint | None = None
        clock.work += 1000 + min(game.n, MAX_DENSE_GAP_VARIABLES) ** 2 * game.n / 5000

    def descend(self, x: Array) -> Points:
        """Descend from x. Yield each iterate with its gap for the history, and the last one as a test point."""
        game = self._search.game
        point = self._first_point(x)
        if point is None:
            return
        hessian_factor = 1.0
        tried_active_sets: set[bytes] = set()
        for iteration in range(MAX_DC_ITERATIONS):
            self.last_point = point
            self._search.clock.work += 100 + min(game.n, MAX_DENSE_GAP_VARIABLES) * game.n / 200
            yield Candidate(point.x, gap=point.value)
            # Once backtracking has changed the factor, each iteration first tries a longer step than the last.
            if hessian_factor != 1:
                hessian_factor = max(hessian_factor / 2, MIN_DC_HESSIAN_FACTOR)
            step = self.gap.step(point, self.inner, self.linearized, hessian_factor)
            if step is None:
                break
            previous = point
            point, hessian_factor = step
            active_set = _active_set(game, point.z)
            is_retry_due = not self.gap.is_quadratic and iteration % DC_POLISH_INTERVAL == 0
            if active_set not in tried_active_sets or is_retry_due:
                tried_active_sets.add(active_set)
                polished = newton_polish(self._kkt, point.z, max_active_sets=MAX_DC_POLISH_ACTIVE_SETS)
                if polished is not None:
                    self.last_point = self.gap.at(polished.x, self.inner) or point
                    yield Candidate(self.last_point.x, gap=self.last_point.value)
                    yield polished
                    return
            if point.value <= ZERO_GAP or previous.value - point.value <= MIN_RELATIVE_GAP_DECREASE * previous.value:
                break
        self.last_point = point
        yield Candidate(point.x)

    def _first_point(self, x: Array) -> GapPoint | None:
        """Evaluate the gap at x, or nearby if x is infeasible or the costs are undefined there. None means failure."""
        game = self._search.game
        point = self.gap.at(x, self.inner)
        if point is None and not game.is_linear_quadratic:
            point = self.gap.at((x + interior_point(game)) / 2, self.inner)
        if point is not None and not _is_feasible(game, point.x):
            # V can be negative outside X, so start from z(x), which lies in X.
            point = self.gap.at(point.z, self.inner)
        return point


def local_search(search: Search) -> LocalSearch:
    """Return the one `LocalSearch` that all users within a search share. It is built on first use."""
    return search.shared(LocalSearch)


def with_local_search(source: Callable[[Search], Points]) -> Callable[[Search], Points]:
    """Wrap a generator of test points, so that each point is checked as it is and then starts a local search.

    The first check is needed because the local search moves away from an equilibrium that is not variational.
    """

    def points(search: Search) -> Points:
        for point in source(search):
            if isinstance(point, Candidate):
                yield Candidate(point.x, point.multipliers, point.is_polished, check_before_polish=True)
                yield from local_search(search).descend(point.x)
            else:
                yield point

    return points


def _active_set(game: Game, x: Array) -> bytes:
    """Return a hashable mask of the bounds and constraints that are active at x."""
    values = game.constraints.values(x)
    slacks = np.concatenate(
        [x - game.lb, game.ub - x, values - game.constraints.lower, game.constraints.upper - values]
    )
    return (slacks < ACTIVE_TOL).tobytes()


def _is_feasible(game: Game, x: Array) -> bool:
    """Test whether x meets the constraints. The bounds are not checked."""
    values = game.constraints.values(x)
    return bool((np.maximum(game.constraints.lower - values, values - game.constraints.upper) <= ACTIVE_TOL).all())
