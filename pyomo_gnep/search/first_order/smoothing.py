"""A smoothing Newton method on the normal map of the players' joint KKT conditions, which gives the search test points.

Let P project onto the bounds of the variables and onto the limits of the constraints. With L = F(x) + E'λ as in kkt.py,
the conditions hold exactly where some (v, w) solves the *normal map* equations of Robinson (1992),

    L(x, λ) + v − x = 0,     P(w) − g(x) = 0,     with x = P(v) and λ = w − P(w).

P is smoothed by writing max(a, 0) as (a + √(a² + 4μ)) / 2, and μ is driven to zero. Every v gives an x strictly inside
the bounds, so no step is cut short by a bound, as an interior-point method's is. A proximal term ρ·I in the Newton
matrix copes with redundant equations and with solutions that are not isolated.

Each variable is measured in units of its starting value, and each equation is divided by its largest derivative. If μ
stops falling, these scales are chosen anew at the current point.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_gnep.algebra.matrices import Array, max_norm, rescale, row_max, transposed
from pyomo_gnep.certify.duals import multiplier_scale
from pyomo_gnep.certify.verdict import Multipliers
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.state import Search

from .kkt import KKTSystem, Residuals
from .newton import newton_polish

# A run starts this far inside the bounds, in its own units, and μ starts at this share of the largest residual.
COLD_SMOOTHING_DEPTH = 1.0  # For a variable with no starting value.
WARM_SMOOTHING_DEPTH = 0.1
RESTART_SMOOTHING_DEPTH = 0.01  # This is also the least unit at a restart.
# The scales are chosen anew at most this many times.
MAX_SMOOTHING_RESTARTS = 4
# A run is restarted if μ has not fallen tenfold in this many steps.
MAX_STEPS_PER_DECADE = 25
# A step aims to remove this share of μ after a step of full length, and the second share after any other.
FAST_SMOOTHING_CUT = 0.8
SLOW_SMOOTHING_CUT = 0.5
# The proximal weight ρ is this share of the residual, and at least the second number.
PROXIMAL_SHARE = 1e-4
MIN_PROXIMAL_WEIGHT = 1e-10
# A step of length t must lower the squared residual by this share, times t.
SMOOTHING_SUFFICIENT_DECREASE = 1e-4
MIN_SMOOTHING_STEP_LENGTH = 1e-8
# Polishing is first tried when μ and the squared residual are below this, and again after each fall by the factor.
SMOOTHING_POLISH_ERROR = 1e-7
SMOOTHING_POLISH_RETRY_FACTOR = 1e3
MAX_SMOOTHING_POLISH_ACTIVE_SETS = 4
# A run has converged when they are below this.
MIN_SMOOTHING_ERROR = 1e-20


def smoothing_newton(search: Search) -> Points:
    """Run the method from the search's starting point, and yield the solution if it finds one.

    It does nothing once some point has passed every test but the proof, since it would most likely end there too.
    """
    if search.found.uncertified is not None:
        return
    game, kkt = search.game, KKTSystem(search.game, search.weights, search.clock)
    x, multipliers, has_start = search.start, np.zeros(len(game.constraints)), np.abs(game.start) > 0
    # Whatever has no starting value is measured in the user's units, which the rescaled game has changed.
    multiplier_units = np.where(game.incidence.sum(axis=0) > 0, multiplier_scale(game), 1.0)
    units = np.r_[np.where(has_start & (x != 0), np.abs(x), 1 / game.units.variables), multiplier_units]
    depths = np.where(has_start | np.isinf(game.lb), WARM_SMOOTHING_DEPTH, COLD_SMOOTHING_DEPTH)
    least_units = RESTART_SMOOTHING_DEPTH * np.r_[1 / game.units.variables, multiplier_units]
    for _ in range(MAX_SMOOTHING_RESTARTS + 1):
        run = _SmoothingRun(kkt, x, multipliers, units, depths)
        if not run.point.is_defined:
            return
        if (solution := (yield from run.solve())) is not None:
            yield solution
            return
        x, multipliers = np.split(run.point.y * units, [game.n])
        units = np.maximum(np.abs(np.r_[x, multipliers]), least_units)
        depths = np.full(game.n, RESTART_SMOOTHING_DEPTH)


@dataclass(frozen=True, eq=False)
class _NormalPoint:
    """An iterate in the run's units. Each array has an entry for each variable, and then one for each constraint."""

    v: Array  # (v, w).
    mu: float
    y: Array  # (x, λ).
    slope: Array  # ∂y/∂v.
    slope_complement: Array  # 1 − ∂y/∂v, computed without cancellation.
    drift: Array  # ∂y/∂μ.
    residuals: Residuals
    R: Array  # The left-hand sides of the normal map equations.

    @property
    def is_defined(self) -> bool:
        return bool(np.isfinite(self.R @ self.R))


def _smoothed_projection(v: Array, lower: Array, upper: Array, mu: float) -> tuple[Array, Array, Array, Array, Array]:
    """Return P(v), v − P(v), the derivatives of these two in v, and the derivative of P in μ."""
    excess, excess_slope, drift = np.zeros((3, len(v)))
    for sign, bound in ((1.0, lower), (-1.0, upper)):
        root = np.sqrt((v - bound) ** 2 + 4 * mu)
        # This is how much the smoothing adds to max(v − bound, 0). It is zero for an infinite bound.
        added = 2 * mu / (root + np.abs(v - bound))
        excess += sign * added
        excess_slope += sign * np.where(v > bound, -added, added) / root
        drift += sign / root
    nearest, is_inside = np.clip(v, lower, upper), (lower < v) & (v <= upper)
    return nearest + excess, v - nearest - excess, is_inside + excess_slope, ~is_inside - excess_slope, drift


class _SmoothingRun:
    """One run at fixed scales, from (x, λ), with these units for (x, λ) and these depths for x."""

    def __init__(self, kkt: KKTSystem, x: Array, multipliers: Array, units: Array, depths: Array) -> None:
        game, constraints = kkt.game, kkt.game.constraints
        self._kkt, self._units, self._n = kkt, units, game.n
        lb, ub = (np.where(game.integer, x, bound) / units[: game.n] for bound in (game.lb, game.ub))
        margins = np.minimum((ub - lb) / 4, depths)
        y = np.clip(x / units[: game.n], lb + margins, ub - margins)
        x, is_inequality = y * units[: game.n], constraints.lower < constraints.upper
        # This is the sign of a one-sided constraint's multiplier, and zero for any other constraint.
        side = 1.0 * np.isinf(constraints.lower) - np.isinf(constraints.upper)
        # An inequality that applies to no player has no multiplier. It is left for the certifier to check.
        is_kept = ~is_inequality | (game.incidence.sum(axis=0) > 0)
        q = multipliers / units[game.n :]
        q = np.where(side != 0, side * np.maximum(side * q, depths.min(initial=1.0)), q) * is_kept
        self._is_free = np.r_[lb < ub, is_kept & np.isfinite(np.minimum(constraints.upper, -constraints.lower))]

        residuals = kkt.at(x, q * units[game.n :])
        by_variables = kkt.jacobian(x, q * units[game.n :]).row_max(units[: game.n] * (lb < ub))
        by_multipliers = row_max(transposed(residuals.E), units[game.n :])
        largest = np.r_[np.maximum(by_variables, by_multipliers), row_max(residuals.G, units[: game.n] * (lb < ub))]
        self._row_scale = 1 / np.where(np.isfinite(largest) & (largest > 0), largest, 1.0)
        scale = self._row_scale[game.n :]
        self._lower = np.r_[lb, np.where(is_kept, scale * constraints.lower, -np.inf)]
        self._upper = np.r_[ub, np.where(is_kept, scale * constraints.upper, np.inf)]

        values = scale * residuals.values
        limit = np.where(side > 0, self._upper[game.n :], self._lower[game.n :])
        gaps = np.where(np.isfinite(limit), values - limit, 0.0)
        largest_residual = max_norm(np.r_[residuals.stationarity * self._row_scale[: game.n], gaps] * self._is_free)
        mu = depths.max(initial=0.0) * max(largest_residual, 1.0)
        # These formulas invert the smoothed projection for one bound, and do so roughly for two.
        v = np.where(lb < ub, y - mu / (y - lb) + mu / (ub - y), y)
        w = np.where(side != 0, limit + q - mu / q, np.clip(values, self._lower[game.n :], self._upper[game.n :]) + q)
        self.point = self._at(np.r_[v, np.where(self._is_free[game.n :], w, 0.0)], mu)

    def _at(self, v: Array, mu: float) -> _NormalPoint:
        n, is_variable = self._n, np.arange(len(v)) < self._n
        inside, outside, slope, complement, drift = _smoothed_projection(v, self._lower, self._upper, mu)
        y = np.where(is_variable, inside, outside)
        residuals = self._kkt.at(*np.split(y * self._units, [n]))
        R = self._row_scale * np.r_[residuals.stationarity, -residuals.values] + np.r_[outside[:n], inside[n:]]
        slope, complement = np.where(is_variable, slope, complement), np.where(is_variable, complement, slope)
        drift = np.where(is_variable, drift, -drift)
        return _NormalPoint(v, mu, y, slope, complement, drift, residuals, np.where(self._is_free, R, 0.0))

    def solve(self) -> Generator[None, None, Candidate | None]:
        """Iterate until a solution is reached, or return None once progress ends. Yield None after each step."""
        polish_error, length = SMOOTHING_POLISH_ERROR, 0.0
        decade, steps = self.point.mu / 10, 0
        while steps < MAX_STEPS_PER_DECADE:
            length = self._take_step(FAST_SMOOTHING_CUT if length == 1 else SLOW_SMOOTHING_CUT)
            point = self.point
            x, multipliers = np.split(point.y * self._units, [self._n])
            error = max(point.mu, max_norm(point.R) ** 2)
            if error <= polish_error:
                polished = newton_polish(self._kkt, x, multipliers, MAX_SMOOTHING_POLISH_ACTIVE_SETS, is_trial=True)
                if polished is not None:
                    return polished
                polish_error = error / SMOOTHING_POLISH_RETRY_FACTOR
            if error <= MIN_SMOOTHING_ERROR or (not length and error <= SMOOTHING_POLISH_ERROR**2):
                return Candidate(x, Multipliers(multipliers, self._kkt.weights))
            if not length:
                break
            decade, steps = (point.mu / 10, 0) if point.mu <= decade else (decade, steps + 1)
            yield None
        return None

    def _take_step(self, cut: float) -> float:
        """Take one step and return its length, which is zero if it failed. μ is cut only once the residual is small."""
        point, count = self.point, max(self._is_free.sum(), 1)
        merit = float(point.R @ point.R)
        mu_step = -cut * point.mu if merit <= count * point.mu else 0.0
        weight = max(MIN_PROXIMAL_WEIGHT, PROXIMAL_SHARE * min(1.0, max(np.sqrt(merit / count), point.mu)))
        step = self._newton_step(mu_step, weight)
        length, reference = 1.0, count * point.mu if mu_step else merit
        while step is not None and length > MIN_SMOOTHING_STEP_LENGTH:
            trial = self._at(point.v + length * step, point.mu + length * mu_step)
            proximal = trial.R + weight * (trial.y - point.y)
            if proximal @ proximal <= (1 - SMOOTHING_SUFFICIENT_DECREASE * length) * reference:
                self.point = trial
                return length
            length /= 2
        return 0.0

    def _newton_step(self, mu_step: float, weight: float) -> Array | None:
        """Return Δv, or None if the matrix is singular.

        With K as the Jacobian of the scaled (L, −g) in y, and with Δy = slope·Δv + drift·Δμ, the equations are

            (K + (1 − slope)/slope + ρ) Δy = −R + drift·Δμ / slope.
        """
        point, n, is_free = self.point, self._n, self._is_free
        (x_units, multiplier_units), (L_scale, g_scale) = np.split(self._units, [n]), np.split(self._row_scale, [n])
        J = self._kkt.jacobian(*np.split(point.y * self._units, [n])).rescaled(L_scale, x_units)
        G, E = rescale(point.residuals.G, g_scale, x_units), rescale(point.residuals.E, multiplier_units, L_scale)
        variables, constraints = np.flatnonzero(is_free[:n]), np.flatnonzero(is_free[n:])
        D = point.slope_complement / point.slope + weight
        scaled = replace(point.residuals, G=G, E=E)
        if (solve := self._kkt.solver(J, scaled, variables, constraints, D[variables], D[n + constraints])) is None:
            return None
        # The solver takes the constraints' equations with the opposite sign.
        sign, dy = np.where(np.arange(len(D)) < n, 1.0, -1.0), np.zeros(len(D))
        dy[is_free] = solve((sign * (point.drift * mu_step / point.slope - point.R))[is_free])
        # Dividing by a small slope would magnify the solver's error, so there Δv is taken from the linearised equation.
        linear = np.r_[J @ dy[:n] + dy[n:] @ E, -(G @ dy[:n])]
        by_equation = dy - point.R - linear - weight * dy
        step = np.where(
            is_free, np.where(point.slope > 0.5, (dy - point.drift * mu_step) / point.slope, by_equation), 0
        )
        return step if np.isfinite(step).all() else None
