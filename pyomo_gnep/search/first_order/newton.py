"""The Newton finish: solve the first-order conditions on a guessed face, and correct the guess until they hold.

This is the semismooth Newton method on x = Π(x − F − E'λ), g = Π(g + λ). In a linear-quadratic game each step is
exact for its face, so the right face gives full precision at once.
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

PRECISE = SOLVE_ERROR / 10  # a residual that needs no further step; a variable this near to a bound is put on it
NOISE = SOLVE_ERROR / 100  # a smaller residual is rounding error, and shows no valley
ACCEPTABLE = FEASIBILITY_TOL  # where rounding keeps the residual from falling further
LONG_STEP = 1e-3  # after this, a small residual may only mean that the costs flatten out or the system is singular
SHORT_STEP = 1e-8  # relative; at a flat minimum the steps shrink slowly, and are followed down to this
SHRINKING = 0.95  # of the step before; nonlinear steps that are shorter still converge
STEADY = 0.8  # of the step before; longer steps are held back by the regularisation
UNDAMPED = 1e-5  # the share of the regularisation that is kept once it has held the steps back
MAX_ACTIVE_SETS = 8  # guesses; from a good point the right face comes within a few
AFFINE_STEPS = 3  # besides one for each face, to remove the error of the regularisation
SMOOTH_STEPS = 30  # and as many again while the residual is acceptable
RETREATS = 8  # from a point where a nonlinear term is undefined; each about halves the step

AT_LOWER, FREE = -1, 0  # the side of a variable or row; +1 is its upper limit


def newton_polish(
    conditions: KKTSystem, x: Array, multipliers: Array | None = None, max_active_sets: int = MAX_ACTIVE_SETS
) -> Candidate | None:
    """Without prices, the first face is the one that x lies on. None if `faces` guesses lead nowhere."""
    affine = conditions.game.is_linear_quadratic
    newton, progress = _Newton(conditions, x, multipliers), _Progress(affine)
    seen: list[bytes] = []
    system: _System | None = None
    steps = max_active_sets + (AFFINE_STEPS if affine else SMOOTH_STEPS)
    for count in range(2 * steps):
        if not newton.at.is_defined or (count >= steps and progress.error > ACCEPTABLE):
            return None
        error, side = newton.examine(on_own_face=multipliers is None and count == 0)
        progress.record_error(error)
        if progress.has_ended:
            break
        face = side.tobytes()
        is_same_face = bool(seen) and face == seen[-1]
        if not is_same_face:
            is_cycling = affine and face in seen
            if is_cycling or len(seen) >= max_active_sets:
                break
            seen.append(face)
        can_reuse_factors = affine and is_same_face and not progress.is_creeping
        if not can_reuse_factors:
            system = newton.factor(side, progress.damping)
        if system is None:
            return None
        progress.record_step(newton.step(side, system))
    else:
        return None
    return newton.candidate() if progress.has_succeeded else None


class _Progress:
    """What the residuals and the lengths of the steps say about convergence."""

    def __init__(self, affine: bool) -> None:
        self._affine = affine
        self.error = self._error_before = self._length = np.inf
        self._is_moving = True  # one step is always taken
        self.is_creeping = False
        self.damping = 1.0  # multiplies the regularisation

    def record_error(self, error: float) -> None:
        self._error_before, self.error = self.error, error

    def record_step(self, length: float) -> None:
        before, self._length = self._length, length
        # Steps of a steady length follow a valley that is flatter than the regularisation.
        is_steady = SHORT_STEP < STEADY * before < length <= before
        self.is_creeping = is_steady and self.damping == 1 and NOISE < self.error < ACCEPTABLE
        if self.is_creeping:
            self.damping = UNDAMPED
        is_closing_in = not self._affine and SHORT_STEP < length < SHRINKING * before
        self._is_moving = self.is_creeping or is_closing_in or length > LONG_STEP

    @property
    def has_ended(self) -> bool:
        has_stalled = self._error_before / 2 < self.error <= ACCEPTABLE
        return not self._is_moving and (self.error <= PRECISE or has_stalled)

    @property
    def has_succeeded(self) -> bool:
        return self.error <= ACCEPTABLE and self._length <= LONG_STEP


class _System(NamedTuple):
    """The conditions on one face, linearised and factored."""

    free: Array  # variables
    rows: Array  # that are active
    J: Jacobian
    solve: LinearSolver


class _Newton:
    """The iterate, with integers and decisions held. Limits and sides list the variables, and then the rows."""

    def __init__(self, conditions: KKTSystem, x: Array, prices: Array | None) -> None:
        game = conditions.game
        self._conditions = conditions
        self._n = game.n
        self._affine = game.is_linear_quadratic
        self._x = game.clip(x)
        self._prices = np.zeros(len(game.constraints)) if prices is None else prices.copy()
        is_held = game.integer | game.is_decision
        self._lower = np.concatenate([np.where(is_held, self._x, game.lb), game.constraints.lower])
        self._upper = np.concatenate([np.where(is_held, self._x, game.ub), game.constraints.upper])
        self._fixed = self._lower == self._upper
        self._stiffness = np.ones(game.n)  # turns a slope into a distance
        self.at = conditions.at(self._x, self._prices)

    def examine(self, on_own_face: bool) -> tuple[float, Array]:
        """The residual of the projection equations, and the next guess of each side."""
        here = np.concatenate([self._x, self.at.values])
        pushed = here + np.concatenate([-self.at.stationarity / self._stiffness, self._prices])
        size = 1 + np.abs(here)
        error = max_norm((here - np.clip(pushed, self._lower, self._upper)) / size)
        guide = here if on_own_face else pushed
        room = ACTIVE_TOL * size if on_own_face else 0.0
        at_lower = self._fixed | (guide <= self._lower + room)
        side = (guide >= self._upper - room).astype(np.int8)
        side[at_lower] = AT_LOWER
        return error, side

    def factor(self, side: Array, damping: float) -> _System | None:
        """None if the system is singular."""
        free, rows = np.flatnonzero(side[: self._n] == FREE), np.flatnonzero(side[self._n :] != FREE)
        J = self._conditions.jacobian(self._x, self._prices)
        if not self._affine:
            self._stiffness = np.maximum(np.abs(J.diagonal()), 1.0)
        solve = self._conditions.solver(J, self.at, free, rows, np.zeros(len(free)), np.zeros(len(rows)), damping)
        return None if solve is None else _System(free, rows, J, solve)

    def step(self, side: Array, system: _System) -> float:
        """Take one step, and return by how much it exceeds a short one."""
        x, at, n = self._x, self.at, self._n
        free, rows = system.free, system.rows
        target = np.where(side == AT_LOWER, self._lower, self._upper)
        is_free = side[:n] == FREE
        # Going onto the face, and dropping the prices of the rows that it leaves, changes the residuals.
        onto_face = np.where(is_free, 0.0, target[:n] - x)
        released = np.where(side[n:] == FREE, self._prices, 0.0)
        stationarity, values = at.stationarity, at.values
        if onto_face.any() or released.any():
            stationarity = stationarity + system.J @ onto_face - released @ at.E
            values = values + at.G @ onto_face
        change = system.solve(np.concatenate([-stationarity[free], (target[n:] - values)[rows]]))
        goal = np.where(is_free, x, target[:n])
        goal[free] += change[: len(free)]
        self._prices -= released
        self._prices[rows] += change[len(free) :]
        self._x, self.at = self._towards(goal)
        return max_norm(np.maximum(np.abs(goal - x) - SHORT_STEP * np.abs(x), 0.0))

    def _towards(self, goal: Array) -> tuple[Array, Residuals]:
        """The goal, or a point as far towards it as the nonlinear terms are defined."""
        at = self._conditions.at(goal, self._prices)
        for _ in range(0 if self._affine else RETREATS):
            if at.is_defined:
                break
            inside = self._conditions.game.clip(goal)
            goal = inside if (inside != goal).any() else (self._x + goal) / 2
            at = self._conditions.at(goal, self._prices)
        return goal, at

    def candidate(self) -> Candidate:
        x, lb, ub = self._x, self._lower[: self._n], self._upper[: self._n]
        x = np.where(x - lb < PRECISE, lb, np.where(ub - x < PRECISE, ub, x))
        return Candidate(x, Multipliers(self._prices, self._conditions.weights), is_polished=True)


def with_per_player_constraints(game: Game) -> Game:
    """The same game, with a copy of each row for each player that it binds. Its multipliers need not agree."""
    players, rows = game.player_constraint_pairs
    return game.restrict(rows, owners=players)
