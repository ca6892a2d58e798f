"""A primal-dual interior-point method on the players' joint KKT conditions, which gives the search test points.

Let F(x) stack each player's gradient in its own variables, and let E'λ be the terms of the constraints g(x) with their
multipliers λ. The constraints' values s are unknowns beside x, so that every inequality is a bound on v = (x, s). Each
finite bound has a slack, the distance of v from it, and a multiplier z. The method takes Newton steps on

    (F(x) + E'λ, −λ) = z_lower − z_upper,     g(x) = s,     slack · z = μ for each bound,

and drives μ to zero while the slacks and z stay positive. A linear-quadratic game takes Mehrotra's predictor-corrector
steps, and any other game takes damped steps with a line search. Near the end, the active set is guessed and the point
is polished, which means solved to full precision by the semismooth Newton method.

The method converges for monotone games and keeps their matrices sparse. It also stays strictly inside the bounds,
where nonlinear costs are defined, and with restarts it is a good heuristic for other games.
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

# A well-centred run starts this far inside the bounds.
CENTRAL_MARGIN = 1.0
# A run that should stay near its given point starts this far inside the bounds.
WARM_START_MARGIN = 0.1
# A restart takes one of these margins at random, since equilibria may lie near the bounds too.
INTERIOR_RESTART_MARGINS = (CENTRAL_MARGIN, WARM_START_MARGIN, 0.01)

# A run ends after this many iterations. One that converges takes a few dozen.
MAX_INTERIOR_ITERATIONS = 100
# A run ends at this error, on which no step can improve.
MIN_INTERIOR_ERROR = SOLVE_ERROR
# A step length below this counts as stalled, since it leaves the error almost as it was.
STALLED_STEP_LENGTH = 0.01
# A run ends after this many stalled steps in succession.
MAX_STALLED_INTERIOR_STEPS = 6
# A run has diverged once a variable or a constraint's value exceeds this.
INTERIOR_DIVERGENCE_LIMIT = 1e12

# Polishing is first tried when the error has fallen to this.
INTERIOR_POLISH_ERROR = 3e-4
# After a failure, it is tried again when the error has fallen by this factor.
INTERIOR_POLISH_RETRY_FACTOR = 30
# It may try this many active sets. More would cost more than following the path further.
MAX_INTERIOR_POLISH_ACTIVE_SETS = 4

# One step may use up this share of a slack or of a bound's multiplier.
FRACTION_TO_BOUNDARY = 0.995
# A diagonal entry z/slack of the barrier's Hessian is raised to this before it is inverted.
MIN_BARRIER_CURVATURE = 1e-14
# The rate at which a step approaches the boundary is raised to this before it is inverted.
MIN_BOUNDARY_APPROACH_RATE = 1e-300

# The remaining constants apply to nonlinear games, in which the linearisation holds only nearby.

# A step length above this shows that the point is well centred.
WELL_CENTRED_STEP_LENGTH = 0.5
# After such a step, the target μ is this share of the mean complementarity product.
WEAK_CENTRING = 0.2
# After any other step, it is this share.
STRONG_CENTRING = 0.6
# A step that a bound cuts short is shortened again by this factor, since derivatives may be infinite at the bound.
BLOCKED_STEP_FACTOR = 0.9
# The line search accepts a step that multiplies the squared residual by at most this.
MAX_INTERIOR_MERIT_GROWTH = 10.0
# The line search fails at this step length.
MIN_INTERIOR_STEP_LENGTH = 1e-8


def interior_points(search: Search) -> Points:
    """Run the method from the search's starting point. A nonlinear game gets up to two more runs, nearer the bounds."""
    yield from interior_run(search, search.start, search.weights, CENTRAL_MARGIN)
    if not search.game.is_linear_quadratic:
        yield from interior_run(search, search.start, search.weights, WARM_START_MARGIN)
    if not search.game.is_linear_quadratic and search.traits.has_start:
        # Newton's method descends an exponential by only one unit a step, so a distant start is worse than none.
        origin = search.game.clip(np.zeros(search.game.n))
        yield from interior_run(search, origin, search.weights, INTERIOR_RESTART_MARGINS[-1])


def interior_restarts(search: Search) -> Points:
    """Run the method from random points, without end."""
    while True:
        x, weights = search.random_point(), search.random_weights()
        yield from interior_run(search, x, weights, search.rng.choice(INTERIOR_RESTART_MARGINS))


def interior_run(search: Search, x: Array, weights: Array, margin: float = WARM_START_MARGIN) -> Points:
    """Run the method once from x, with the integer variables fixed, and yield its last point.

    Player k's multiplier on a shared constraint is `weights[k]` times the common one.
    """
    end = yield from interior_path(KKTSystem(search.game, weights, search.clock), x, margin)
    yield end


def interior_path(kkt: KKTSystem, x: Array, margin: float) -> Generator[None, None, Candidate | None]:
    """Run the method on these conditions from x, which is first moved `margin` inside the bounds that are wide enough.

    The generator yields None after each iteration. It returns the last point, or None if the game is undefined there.
    """
    return _InteriorPointMethod(kkt, x, margin).run()


@dataclass(frozen=True, eq=False)
class _Iterate:
    """A primal-dual point (v, λ, z), or a step in those variables."""

    v: Array
    multipliers: Array
    z: Array

    def moved(self, step: "_Iterate", length: float) -> "_Iterate":
        return _Iterate(
            self.v + length * step.v, self.multipliers + length * step.multipliers, self.z + length * step.z
        )


# A function that maps a target for the complementarity products to the Newton step and its longest allowed length.
_NewtonStep = Callable[[Array | float], tuple[_Iterate, float]]


class _InteriorPointMethod:
    """One run of the method. `point` is the current iterate, and `residuals` holds the KKT conditions' values there."""

    def __init__(self, kkt: KKTSystem, x: Array, margin: float) -> None:
        game = kkt.game
        self.kkt = kkt
        self.n = game.n
        self.is_linear_quadratic = game.is_linear_quadratic
        self.is_well_centred = False
        lower = np.concatenate([np.where(game.integer, x, game.lb), game.constraints.lower])
        upper = np.concatenate([np.where(game.integer, x, game.ub), game.constraints.upper])
        self.is_free = lower < upper

        # The finite bounds are listed, the lower ones first. Bound j is sign[j] · (v[index[j]] − bound[j]) ≥ 0.
        has_lower, has_upper = (np.flatnonzero(self.is_free & np.isfinite(ends)) for ends in (lower, upper))
        self.index = np.concatenate([has_lower, has_upper])
        self.sign = np.repeat([1.0, -1.0], [len(has_lower), len(has_upper)])
        self.bound = np.concatenate([lower[has_lower], upper[has_upper]])

        margins = np.minimum((upper - lower) / 4, np.repeat([margin, CENTRAL_MARGIN], [game.n, len(game.constraints)]))
        low, high = lower + margins, upper - margins
        x = np.clip(x, low[: self.n], high[: self.n])
        multipliers = np.zeros(len(game.constraints))
        self.residuals = kkt.at(x, multipliers)
        v = np.clip(np.concatenate([x, self.residuals.values]), low, high)
        # The multipliers of the nearest bounds start large enough to balance the gradient.
        gradient_size = max(max_norm(self.residuals.stationarity), 1.0)
        self.point = _Iterate(v, multipliers, gradient_size * margins[self.index] / self.slacks(v))

    def slacks(self, v: Array) -> Array:
        return self.sign * (v[self.index] - self.bound)

    def sum_by_variable(self, by_bound: Array) -> Array:
        """Add up values that are given for each bound into one for each entry of v."""
        return np.bincount(self.index, by_bound, len(self.is_free))

    def errors(self, point: _Iterate, residuals: Residuals) -> tuple[Array, Array]:
        """Return the residuals of the dual and primal equations, and the complementarity products slack · z."""
        gradient = np.concatenate([residuals.stationarity, -point.multipliers])
        dual = (gradient - self.sum_by_variable(self.sign * point.z)) * self.is_free
        return np.concatenate([dual, residuals.values - point.v[self.n :]]), self.slacks(point.v) * point.z

    def run(self) -> Generator[None, None, Candidate | None]:
        """Iterate until polishing succeeds or progress ends, as `interior_path` describes."""
        polish_error, stalled_steps = INTERIOR_POLISH_ERROR, 0
        for _ in range(MAX_INTERIOR_ITERATIONS):
            if not self.residuals.is_defined:
                return None
            equations, products = self.errors(self.point, self.residuals)
            error = max(max_norm(equations), _mean(products))
            if error <= polish_error:
                x = self.point.v[: self.n]
                polished = newton_polish(
                    self.kkt, x, self.point.multipliers, MAX_INTERIOR_POLISH_ACTIVE_SETS, is_trial=True
                )
                if polished is not None:
                    return polished
                polish_error = error / INTERIOR_POLISH_RETRY_FACTOR
            length = self.take_step(equations, products) if error > MIN_INTERIOR_ERROR else 0.0
            stalled_steps = stalled_steps + 1 if length < STALLED_STEP_LENGTH else 0
            has_stalled = not length or stalled_steps >= MAX_STALLED_INTERIOR_STEPS
            if has_stalled or max_norm(self.point.v) > INTERIOR_DIVERGENCE_LIMIT:
                break
            yield None
        return Candidate(self.point.v[: self.n], Multipliers(self.point.multipliers, self.kkt.weights))

    def take_step(self, equations: Array, products: Array) -> float:
        """Take one step and return its length, which is zero if the step failed.

        Let D = Σ z/slack and b = Σ sign · target/slack, summed over the bounds of each entry of v. Let J be the
        Jacobian of F + E'λ, and G that of g. Eliminating Δz and Δs from the Newton equations leaves

            (J + D_x) Δx + E'Δλ = b_x − (F + E'λ),
            G Δx − D_s⁻¹ Δλ     = s − g(x) + D_s⁻¹ (λ + b_s),

        where D_s⁻¹ is zero for an equality constraint.
        """
        point, residuals, n = self.point, self.residuals, self.n
        slacks = self.slacks(point.v)
        D = self.sum_by_variable(point.z / slacks)
        D_s_inverse = np.where(self.is_free[n:], 1 / np.maximum(D[n:], MIN_BARRIER_CURVATURE), 0.0)
        free, constraints = np.flatnonzero(self.is_free[:n]), np.arange(len(D_s_inverse))
        J = self.kkt.jacobian(point.v[:n], point.multipliers)
        solve = self.kkt.solver(J, residuals, free, constraints, D[free], D_s_inverse)
        if solve is None:
            return 0.0

        def newton_step(target: Array | float) -> tuple[_Iterate, float]:
            """Return the step towards slack · z = target, and its length by the fraction-to-boundary rule."""
            b = self.sum_by_variable(self.sign * target / slacks)
            shifted_multipliers = point.multipliers + b[n:]
            dual_rhs = (b[:n] - residuals.stationarity)[free]
            primal_rhs = point.v[n:] - residuals.values + D_s_inverse * shifted_multipliers
            solution = solve(np.concatenate([dual_rhs, primal_rhs]))
            multiplier_step = solution[len(free) :]
            v_step = np.zeros(len(point.v))
            v_step[free] = solution[: len(free)]
            v_step[n:] = D_s_inverse * (shifted_multipliers + multiplier_step)
            slack_step = self.sign * v_step[self.index]
            z_step = (target - point.z * slack_step) / slacks - point.z
            approach_rate = max((-slack_step / slacks).max(initial=0.0), (-z_step / point.z).max(initial=0.0))
            length = min(1.0, FRACTION_TO_BOUNDARY / max(approach_rate, MIN_BOUNDARY_APPROACH_RATE))
            return _Iterate(v_step, multiplier_step, z_step), length

        if self.is_linear_quadratic:
            return self.predict_and_correct(newton_step, products)
        target = _mean(products) * (WEAK_CENTRING if self.is_well_centred else STRONG_CENTRING)
        step, length = newton_step(target)
        self.is_well_centred = length > WELL_CENTRED_STEP_LENGTH
        if length != 1:
            length *= BLOCKED_STEP_FACTOR
        return self.line_search(step, length, target, _merit(equations, products, target))

    def predict_and_correct(self, newton_step: _NewtonStep, products: Array) -> float:
        """Take Mehrotra's predictor-corrector step, and return its length.

        The predictor aims at μ = 0, and would lower the mean product from μ to μ_aff. The step that is taken aims at
        μ · (μ_aff/μ)³, less the predictor's second-order term.
        """
        mu = _mean(products)
        step, length = newton_step(0.0)
        if mu:
            second_order = self.sign * step.v[self.index] * step.z
            mu_affine = float((products * (1 - length) + length**2 * second_order).mean())
            step, length = newton_step(mu * min(mu_affine / mu, 1.0) ** 3 - length * second_order)
        if not np.isfinite(step.v.sum()):
            return 0.0
        self.point = self.point.moved(step, length)
        self.residuals = self.kkt.at(self.point.v[: self.n], self.point.multipliers)
        return length

    def line_search(self, step: _Iterate, length: float, target: float, merit: float) -> float:
        """Halve the length until the merit function does not grow too much. Take that step, and return its length."""
        while length > MIN_INTERIOR_STEP_LENGTH:
            point = self.point.moved(step, length)
            residuals = self.kkt.at(point.v[: self.n], point.multipliers)
            equations, products = self.errors(point, residuals)
            if _merit(equations, products, target) <= MAX_INTERIOR_MERIT_GROWTH * merit:
                self.point, self.residuals = point, residuals
                return length
            length /= 2
        return 0.0


def _mean(products: Array) -> float:
    return float(products.mean()) if len(products) else 0.0


def _merit(equations: Array, products: Array, target: float) -> float:
    """Return the squared residual of the perturbed KKT conditions, with `target` as μ."""
    return float(equations @ equations + ((products - target) ** 2).sum())
