"""Source: a primal-dual interior-point method on the players' joint first-order conditions.

It converges for monotone games and keeps their matrices sparse. It also stays strictly inside the bounds, where
nonlinear costs are defined, and with restarts it is a good heuristic for other games. The rows' values s are
unknowns beside x, so that every inequality is a bound on v = (x, s).
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np

from pyomo_gnep.algebra.matrices import Array, max_norm
from pyomo_gnep.certify.verdict import Multipliers
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.state import Search
from pyomo_gnep.thresholds import SOLVE_ERROR

from .kkt import KKTSystem, Residuals
from .newton import newton_polish

CENTRAL_MARGIN, SHALLOW = (
    1.0,
    0.1,
)  # how far inside its bounds a run starts: well centred, or near the point that it is given
DEPTHS = (CENTRAL_MARGIN, SHALLOW, 0.01)  # of restarts, since equilibria may lie near the bounds too

ITERATIONS = 100  # a run that converges takes a few dozen
HANDOVER = 3e-4  # the Newton finish is tried from here on
HANDOVER_FACES = 4  # more guesses cost more than following the path further
RETRY = 30  # after a failed finish, the error must fall by this factor before the next
FINEST = SOLVE_ERROR  # no step improves on this error
SHORT_STEP = 0.01  # of a full one; it leaves the error almost as it was
STALLED_STEPS = 6  # short ones in a row end a run
RUNAWAY = 1e12  # a path that goes this far has no end

TO_BOUNDARY = 0.995  # the share of its distance from a bound that one step may use
LEAST_BARRIER, LEAST_CLOSING = 1e-14, 1e-300  # divisors, kept from zero

# Nonlinear steps, whose linear model holds only nearby.
LONG_STEP = 0.5  # of a full one; it shows that the point is well centred
BOLD_CENTRING, CAREFUL_CENTRING = 0.2, 0.6  # of the mean product; the target after a long step, and after another
HOLD_BACK = 0.9  # of a step that a bound cuts short, since slopes may be infinite there
SETBACK = 10.0  # a step may raise the squared residual by this factor
SHORTEST_STEP = 1e-8  # the line search gives up here


def interior_points(search: Search) -> Points:
    yield from interior_run(search, search.start, search.weights, CENTRAL_MARGIN)
    if not search.game.is_linear_quadratic:
        yield from interior_run(search, search.start, search.weights, SHALLOW)
    if not search.game.is_linear_quadratic and search.traits.has_start:
        # Newton's method comes down an exponential by one unit a step, so a far start is worse than none.
        yield from interior_run(search, search.game.clip(np.zeros(search.game.n)), search.weights, DEPTHS[-1])


def interior_restarts(search: Search) -> Points:
    while True:
        yield from interior_run(search, search.random_point(), search.random_weights(), search.rng.choice(DEPTHS))


def interior_run(search: Search, x: Array, weights: Array, depth: float = SHALLOW) -> Points:
    """One run from x, with the integers held where they are."""
    end = yield from interior_path(KKTSystem(search.game, weights, search.clock), x, depth)
    yield end


def interior_path(conditions: KKTSystem, x: Array, depth: float) -> Generator[None, None, Candidate | None]:
    return _Path(conditions, x, depth).follow()


@dataclass(frozen=True, eq=False)
class _Iterate:
    v: Array
    prices: Array
    duals: Array  # of the bounds on v

    def moved(self, step: "_Iterate", length: float) -> "_Iterate":
        return _Iterate(self.v + length * step.v, self.prices + length * step.prices, self.duals + length * step.duals)


_Direction = Callable[[Array | float], tuple[_Iterate, float]]  # a target, to a step and its length


class _Path:
    def __init__(self, conditions: KKTSystem, x: Array, depth: float) -> None:
        """The path starts from x, moved at least `depth` inside the bounds if they are wide enough."""
        self.conditions = conditions
        self.unhindered = False  # whether the last step was long, so that less centring will do
        game = conditions.game
        self.n = game.n
        self.affine = game.is_linear_quadratic
        lower = np.concatenate([np.where(game.integer, x, game.lb), game.constraints.lower])
        upper = np.concatenate([np.where(game.integer, x, game.ub), game.constraints.upper])
        self.movable = lower < upper
        below, above = (np.flatnonzero(self.movable & np.isfinite(limit)) for limit in (lower, upper))
        self.index = np.concatenate([below, above])
        self.sign = np.repeat([1.0, -1.0], [len(below), len(above)])
        self.limit = np.concatenate([lower[below], upper[above]])

        margin = np.minimum((upper - lower) / 4, np.repeat([depth, CENTRAL_MARGIN], [game.n, len(game.constraints)]))
        low, high = lower + margin, upper - margin
        x = np.clip(x, low[: self.n], high[: self.n])
        prices = np.zeros(len(game.constraints))
        self.at = conditions.at(x, prices)
        v = np.clip(np.concatenate([x, self.at.values]), low, high)
        size = max(max_norm(self.at.stationarity), 1.0)
        self.point = _Iterate(v, prices, size * margin[self.index] / self.gaps(v))

    def gaps(self, v: Array) -> Array:
        return self.sign * (v[self.index] - self.limit)

    def gather(self, by_bound: Array) -> Array:
        return np.bincount(self.index, by_bound, len(self.movable))

    def errors(self, point: _Iterate, at: Residuals) -> tuple[Array, Array]:
        """The residuals of the equations, and the complementarity products."""
        dual = (np.concatenate([at.stationarity, -point.prices]) - self.gather(self.sign * point.duals)) * self.movable
        return np.concatenate([dual, at.values - point.v[self.n :]]), self.gaps(point.v) * point.duals

    def follow(self) -> Generator[None, None, Candidate | None]:
        handover, stalled = HANDOVER, 0
        for _ in range(ITERATIONS):
            if not self.at.is_defined:
                return None
            equations, products = self.errors(self.point, self.at)
            error = max(max_norm(equations), _mean(products))
            if error <= handover:
                finished = newton_polish(self.conditions, self.point.v[: self.n], self.point.prices, HANDOVER_FACES)
                if finished is not None:
                    return finished
                handover = error / RETRY
            length = self.advance(equations, products) if error > FINEST else 0.0
            stalled = stalled + 1 if length < SHORT_STEP else 0
            if not length or stalled >= STALLED_STEPS or max_norm(self.point.v) > RUNAWAY:
                break
            yield None
        return Candidate(self.point.v[: self.n], Multipliers(self.point.prices, self.conditions.weights))

    def advance(self, equations: Array, products: Array) -> float:
        """Take one step, and return its length."""
        point, at, n = self.point, self.at, self.n
        gaps = self.gaps(point.v)
        barrier = self.gather(point.duals / gaps)
        give = np.where(self.movable[n:], 1 / np.maximum(barrier[n:], LEAST_BARRIER), 0.0)
        free, rows = np.flatnonzero(self.movable[:n]), np.arange(len(give))
        J = self.conditions.jacobian(point.v[:n], point.prices)
        solve = self.conditions.solver(J, at, free, rows, barrier[free], give)
        if solve is None:
            return 0.0

        def direction(target: Array | float) -> tuple[_Iterate, float]:
            """The Newton step towards gaps·duals = target, and how far it can go."""
            pull = self.gather(self.sign * target / gaps)
            on_rows = point.prices + pull[n:]
            change = solve(
                np.concatenate([(pull[:n] - at.stationarity)[free], point.v[n:] - at.values + give * on_rows])
            )
            v, prices = np.zeros(len(point.v)), change[len(free) :]
            v[free], v[n:] = change[: len(free)], give * (on_rows + prices)
            opening = self.sign * v[self.index]
            duals = (target - point.duals * opening) / gaps - point.duals
            closing = max((-opening / gaps).max(initial=0.0), (-duals / point.duals).max(initial=0.0))
            return _Iterate(v, prices, duals), min(1.0, TO_BOUNDARY / max(closing, LEAST_CLOSING))

        if self.affine:
            return self.predict_and_correct(direction, products)
        target = _mean(products) * (BOLD_CENTRING if self.unhindered else CAREFUL_CENTRING)
        step, length = direction(target)
        self.unhindered = length > LONG_STEP
        if length != 1:
            length *= HOLD_BACK
        return self.search_line(step, length, target, _merit(equations, products, target))

    def predict_and_correct(self, direction: _Direction, products: Array) -> float:
        """Mehrotra's step: the progress of a step without centring sets the target of the one that is taken."""
        mean = _mean(products)
        step, length = direction(0.0)
        if mean:
            second_order = self.sign * step.v[self.index] * step.duals
            reached = float((products * (1 - length) + length**2 * second_order).mean())
            step, length = direction(mean * min(reached / mean, 1.0) ** 3 - length * second_order)
        if not np.isfinite(step.v.sum()):
            return 0.0
        self.point = self.point.moved(step, length)
        self.at = self.conditions.at(self.point.v[: self.n], self.point.prices)
        return length

    def search_line(self, step: _Iterate, length: float, target: float, merit: float) -> float:
        while length > SHORTEST_STEP:
            point = self.point.moved(step, length)
            at = self.conditions.at(point.v[: self.n], point.prices)
            equations, products = self.errors(point, at)
            if _merit(equations, products, target) <= SETBACK * merit:
                self.point, self.at = point, at
                return length
            length /= 2
        return 0.0


def _mean(products: Array) -> float:
    return float(products.mean()) if len(products) else 0.0


def _merit(equations: Array, products: Array, target: float) -> float:
    return float(equations @ equations + ((products - target) ** 2).sum())
