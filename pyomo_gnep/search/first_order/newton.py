"""Polishing: a semismooth Newton method that solves the players' joint KKT conditions from a nearby point.

Let F(x) stack each player's gradient in its own variables, and let E'λ be the terms of the constraints g(x) with their
multipliers λ. With Π as the projection on the variables' bounds or the constraints' limits, the conditions are

    x = Π(x − F(x) − E'λ),     g(x) = Π(g(x) + λ).

Each iteration guesses the active set from the entries that Π clips, and takes a Newton step on the equations that hold
for that set. In a linear-quadratic game those are linear, so the right active set gives full precision at once. There
is no line search: from a poor point the method fails, and soon.
"""

from typing import NamedTuple

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Jacobian, max_norm
from pyomo_gnep.algebra.sparse_systems import LinearSolver
from pyomo_gnep.certify.verdict import Multipliers
from pyomo_gnep.games.game import Game
from pyomo_gnep.search.candidates import Candidate
from pyomo_gnep.thresholds import ACTIVE_TOL, FEASIBILITY_TOL, SOLVE_ERROR

from .kkt import KKTSystem, Residuals

# A residual this small needs no further step. At the end, a variable this near to a bound is put on it.
NEWTON_TARGET_RESIDUAL = SOLVE_ERROR / 10
# A residual this small is accepted if rounding error keeps it from falling further.
NEWTON_ACCEPTABLE_RESIDUAL = FEASIBILITY_TOL
# A smaller residual is rounding error, and so is no sign of a flat direction.
NEWTON_NOISE_RESIDUAL = SOLVE_ERROR / 100

# After a longer step than this, a small residual may only mean that the costs flatten out or the system is singular.
MAX_FINAL_NEWTON_STEP = 1e-3
# At a flat minimum the steps shrink slowly, and are followed down to this length, relative to the variables.
MIN_NEWTON_STEP = 1e-8
# A nonlinear game is still converging while each step is shorter than this share of the one before.
NEWTON_CONVERGING_STEP_RATIO = 0.95
# Steps that shrink, but stay above this share of the one before, are being held back by the regularisation.
NEWTON_OVERDAMPED_STEP_RATIO = 0.8
# The regularisation is then multiplied by this.
NEWTON_REDUCED_DAMPING = 1e-5

# By default, this many active sets are tried. From a good point, the right one comes within a few.
MAX_POLISH_ACTIVE_SETS = 8
# A linear-quadratic game gets one step for each active set, and this many more to remove the regularisation's error.
EXTRA_LINEAR_NEWTON_STEPS = 3
# A nonlinear game gets this many more. Either total is doubled while the residual is acceptable.
EXTRA_NONLINEAR_NEWTON_STEPS = 30
# In a large nonlinear game, whose steps are costly, a trial must halve the residual within this many.
NEWTON_STAGNATION_STEPS = 3
# A step to a point where a nonlinear term is undefined is cut back at most this many times, each by about half.
MAX_NEWTON_DOMAIN_BACKTRACKS = 8

# An active set is an array with a status for each variable and then each constraint. This one marks a lower limit.
STATUS_AT_LOWER = -1
# This status marks a free variable or an inactive constraint. The remaining one, +1, marks an upper limit.
STATUS_INACTIVE = 0


def newton_polish(
    kkt: KKTSystem,
    x: Array,
    multipliers: Array | None = None,
    max_active_sets: int = MAX_POLISH_ACTIVE_SETS,
    is_trial: bool = False,
) -> Candidate | None:
    """Return a solution of the KKT conditions near x, or None if none is found within `max_active_sets` guesses.

    Without multipliers, the first guess is the set that is active at x. A trial, which its caller will repeat from a
    better point, ends early if it stagnates in a large nonlinear game.
    """
    is_linear = kkt.game.is_linear_quadratic
    iterate, convergence = _NewtonIterate(kkt, x, multipliers), _Convergence(is_linear)
    tried: list[bytes] = []
    system: _FactoredSystem | None = None
    max_steps = max_active_sets + (EXTRA_LINEAR_NEWTON_STEPS if is_linear else EXTRA_NONLINEAR_NEWTON_STEPS)
    for count in range(2 * max_steps):
        if not iterate.residuals.is_defined or (count >= max_steps and convergence.error > NEWTON_ACCEPTABLE_RESIDUAL):
            return None
        error, active_set = iterate.error_and_active_set(from_primal_only=multipliers is None and count == 0)
        convergence.record_error(error)
        if convergence.has_ended:
            break
        if is_trial and convergence.is_stagnant and not is_linear and not kkt.game.is_dense:
            return None
        key = active_set.tobytes()
        is_unchanged = bool(tried) and key == tried[-1]
        if not is_unchanged:
            is_cycling = is_linear and key in tried
            if is_cycling or len(tried) >= max_active_sets:
                break
            tried.append(key)
        keeps_matrix = is_linear or (convergence.has_barely_moved and not kkt.game.is_dense)
        can_reuse_factors = keeps_matrix and is_unchanged and not convergence.has_just_reduced_damping
        if not can_reuse_factors:
            system = iterate.factor(active_set, convergence.damping)
        if system is None:
            return None
        convergence.record_step(iterate.step(active_set, system))
    else:
        return None
    return iterate.candidate() if convergence.has_succeeded else None


class _Convergence:
    """The stopping test of the method, and its choice of damping, from the last two residuals and step lengths."""

    def __init__(self, is_linear: bool) -> None:
        self._is_linear = is_linear
        self.error = self._previous_error = self._step_length = np.inf
        self._errors: list[float] = []
        # This starts as True, so that one step is always taken.
        self._needs_another_step = True
        self.has_just_reduced_damping = False
        # The factor on the regularisation of the Newton matrix.
        self.damping = 1.0

    def record_error(self, error: float) -> None:
        self._previous_error, self.error = self.error, error
        self._errors.append(error)

    @property
    def has_barely_moved(self) -> bool:
        """True if the last step was short and converged fast, so that its factors will do for the next."""
        return self._step_length < MAX_FINAL_NEWTON_STEP and self.error < MAX_FINAL_NEWTON_STEP * self._previous_error

    @property
    def is_stagnant(self) -> bool:
        """True if the residual is too large, and the last few steps have not halved it."""
        earlier = min(self._errors[:-NEWTON_STAGNATION_STEPS], default=np.inf)
        return self.error > max(earlier / 2, NEWTON_ACCEPTABLE_RESIDUAL)

    def record_step(self, length: float) -> None:
        """Decide from the length of the last step whether to reduce the damping, and whether to take another."""
        previous, self._step_length = self._step_length, length
        # Steps of almost equal length, with a small residual, follow a direction flatter than the regularisation.
        is_steady = MIN_NEWTON_STEP < NEWTON_OVERDAMPED_STEP_RATIO * previous < length <= previous
        has_small_error = NEWTON_NOISE_RESIDUAL < self.error < NEWTON_ACCEPTABLE_RESIDUAL
        self.has_just_reduced_damping = is_steady and self.damping == 1 and has_small_error
        if self.has_just_reduced_damping:
            self.damping = NEWTON_REDUCED_DAMPING
        is_converging = not self._is_linear and MIN_NEWTON_STEP < length < NEWTON_CONVERGING_STEP_RATIO * previous
        self._needs_another_step = self.has_just_reduced_damping or is_converging or length > MAX_FINAL_NEWTON_STEP

    @property
    def has_ended(self) -> bool:
        """True once the steps have died down, and the residual has met its target or stalled at an acceptable size."""
        has_stalled = self._previous_error / 2 < self.error <= NEWTON_ACCEPTABLE_RESIDUAL
        return not self._needs_another_step and (self.error <= NEWTON_TARGET_RESIDUAL or has_stalled)

    @property
    def has_succeeded(self) -> bool:
        return self.error <= NEWTON_ACCEPTABLE_RESIDUAL and self._step_length <= MAX_FINAL_NEWTON_STEP


class _FactoredSystem(NamedTuple):
    """The Newton system for one active set."""

    free: Array  # The indices of the free variables.
    active: Array  # The indices of the active constraints.
    J: Jacobian  # The Jacobian of F + E'λ in x.
    solve: LinearSolver


class _NewtonIterate:
    """The current point (x, λ). The integer variables, and the decisions of a leader, stay fixed."""

    def __init__(self, kkt: KKTSystem, x: Array, multipliers: Array | None) -> None:
        game = kkt.game
        self._kkt = kkt
        self._n = game.n
        self._is_linear = game.is_linear_quadratic
        self._x = game.clip(x)
        self._multipliers = np.zeros(len(game.constraints)) if multipliers is None else multipliers.copy()
        is_fixed = game.integer | game.is_decision
        # These arrays list the variables, and then the constraints.
        self._lower = np.concatenate([np.where(is_fixed, self._x, game.lb), game.constraints.lower])
        self._upper = np.concatenate([np.where(is_fixed, self._x, game.ub), game.constraints.upper])
        self._has_equal_limits = self._lower == self._upper
        # In a nonlinear game, each gradient is divided by its curvature, if that exceeds 1, to turn it into a distance.
        self._curvature = np.ones(game.n)
        self.residuals = kkt.at(self._x, self._multipliers)

    def error_and_active_set(self, from_primal_only: bool) -> tuple[float, Array]:
        """Return the largest relative residual of the projection equations, and the next guess of the active set.

        The guess is the set that the projection clips or, with `from_primal_only`, the set that is active at x.
        """
        primal = np.concatenate([self._x, self.residuals.values])
        unprojected = primal + np.concatenate([-self.residuals.stationarity / self._curvature, self._multipliers])
        size = 1 + np.abs(primal)
        error = max_norm((primal - np.clip(unprojected, self._lower, self._upper)) / size)
        tested = primal if from_primal_only else unprojected
        tol = ACTIVE_TOL * size if from_primal_only else 0.0
        at_lower = self._has_equal_limits | (tested <= self._lower + tol)
        active_set = (tested >= self._upper - tol).astype(np.int8)
        active_set[at_lower] = STATUS_AT_LOWER
        return error, active_set

    def factor(self, active_set: Array, damping: float) -> _FactoredSystem | None:
        """Linearise the conditions for this active set and factor them. Return None if the system is singular."""
        free = np.flatnonzero(active_set[: self._n] == STATUS_INACTIVE)
        active = np.flatnonzero(active_set[self._n :] != STATUS_INACTIVE)
        J = self._kkt.jacobian(self._x, self._multipliers)
        if not self._is_linear:
            self._curvature = np.maximum(np.abs(J.diagonal()), 1.0)
        solve = self._kkt.solver(J, self.residuals, free, active, np.zeros(len(free)), np.zeros(len(active)), damping)
        return None if solve is None else _FactoredSystem(free, active, J, solve)

    def step(self, active_set: Array, system: _FactoredSystem) -> float:
        """Take one Newton step, and return its length: the most that a variable's move exceeds MIN_NEWTON_STEP·|x|."""
        x, residuals, n = self._x, self.residuals, self._n
        free, active = system.free, system.active
        limits = np.where(active_set == STATUS_AT_LOWER, self._lower, self._upper)
        is_free = active_set[:n] == STATUS_INACTIVE
        # Part of the step is known: active variables move to their bounds, and inactive constraints lose their
        # multipliers. Its first-order effect goes to the right-hand side.
        to_bounds = np.where(is_free, 0.0, limits[:n] - x)
        dropped = np.where(active_set[n:] == STATUS_INACTIVE, self._multipliers, 0.0)
        stationarity, values = residuals.stationarity, residuals.values
        if to_bounds.any() or dropped.any():
            stationarity = stationarity + system.J @ to_bounds - dropped @ residuals.E
            values = values + residuals.G @ to_bounds
        change = system.solve(np.concatenate([-stationarity[free], (limits[n:] - values)[active]]))
        new_x = np.where(is_free, x, limits[:n])
        new_x[free] += change[: len(free)]
        self._multipliers -= dropped
        self._multipliers[active] += change[len(free) :]
        self._x, self.residuals = self._backtrack_into_domain(new_x)
        return max_norm(np.maximum(np.abs(new_x - x) - MIN_NEWTON_STEP * np.abs(x), 0.0))

    def _backtrack_into_domain(self, new_x: Array) -> tuple[Array, Residuals]:
        """Return the new point and its residuals. While those are undefined, it is clipped or moved halfway back."""
        residuals = self._kkt.at(new_x, self._multipliers)
        for _ in range(0 if self._is_linear else MAX_NEWTON_DOMAIN_BACKTRACKS):
            if residuals.is_defined:
                break
            clipped = self._kkt.game.clip(new_x)
            new_x = clipped if (clipped != new_x).any() else (self._x + new_x) / 2
            residuals = self._kkt.at(new_x, self._multipliers)
        return new_x, residuals

    def candidate(self) -> Candidate:
        """Return the current point as a polished test point, with any variable that is nearly at a bound put on it."""
        x, lb, ub = self._x, self._lower[: self._n], self._upper[: self._n]
        x = np.where(x - lb < NEWTON_TARGET_RESIDUAL, lb, np.where(ub - x < NEWTON_TARGET_RESIDUAL, ub, x))
        return Candidate(x, Multipliers(self._multipliers, self._kkt.weights), is_polished=True)


def with_per_player_constraints(game: Game) -> Game:
    """Return the game with a copy of each constraint for each player that it applies to.

    The copies' multipliers need not agree, so this game's KKT conditions cover the equilibria that are not variational.
    """
    players, constraints = game.player_constraint_pairs
    return game.restrict(constraints, owners=players)
