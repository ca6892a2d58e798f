"""The Newton finish: solve the first-order conditions on a guessed face, and correct the guess until they hold.

This is the semismooth Newton method on x = Π(x − F − E'λ), g = Π(g + λ). In a linear-quadratic game each step is
exact for its face, so the right face gives full precision at once.
"""

from dataclasses import replace

import numpy as np

from pyomo_gnep.algebra.matrices import Array, entries, norm
from pyomo_gnep.algebra.precision import FEASIBILITY, SOLVE_ERROR
from pyomo_gnep.certify.prices import ACTIVE
from pyomo_gnep.certify.verdict import Prices
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.rows import Rows
from pyomo_gnep.search.candidates import Candidate

from .kkt import Conditions, Residuals, Solver

PRECISE = SOLVE_ERROR / 10
ACCEPTABLE = FEASIBILITY  # where rounding keeps the residual from falling further
LONG_STEP = 1e-3  # after this, a small residual may only mean that the costs flatten out or the system is singular
SHORT_STEP = 1e-8  # relative; at a flat minimum the steps shrink slowly, and are followed down to this
UNDAMPED = 1e-5
SMOOTH_STEPS = 30  # and as many again while the residual is acceptable


def newton_finish(conditions: Conditions, x: Array, prices: Array | None = None, faces: int = 8) -> Candidate | None:
    """Without prices, the first face is the one that x lies on. None if `faces` guesses lead nowhere."""
    game = conditions.game
    x = game.clip(x)
    lb, ub = np.where(game.integer, x, game.lb), np.where(game.integer, x, game.ub)
    lower, upper = np.concatenate([lb, game.rows.lower]), np.concatenate([ub, game.rows.upper])
    fixed, n, affine = lower == upper, game.n, game.is_linear_quadratic
    on_own_face = prices is None
    prices = np.zeros(len(game.rows)) if prices is None else prices.copy()
    at = conditions.at(x, prices)
    seen: list[bytes] = []
    solve: Solver | None = None
    error, length, is_moving, stiffness = np.inf, np.inf, False, np.ones(n)
    damping, is_creeping = 1.0, False
    steps = faces + (3 if affine else SMOOTH_STEPS)
    for count in range(2 * steps):
        if not at.is_defined or (count >= steps and error > ACCEPTABLE):
            return None
        here = np.concatenate([x, at.values])
        pushed = here + np.concatenate([-at.stationarity / stiffness, prices])
        previous, error = error, norm((here - np.clip(pushed, lower, upper)) / (1 + np.abs(here)))
        room = ACTIVE * (1 + np.abs(here)) if on_own_face else 0.0
        guide, on_own_face = here if on_own_face else pushed, False
        side = np.where(fixed | (guide <= lower + room), -1, guide >= upper - room).astype(np.int8)
        if seen and not is_moving and (error <= PRECISE or (previous / 2 < error <= ACCEPTABLE)):
            break
        repeated = bool(seen) and side.tobytes() == seen[-1]
        if not repeated:
            if len(seen) >= faces or (affine and side.tobytes() in seen):
                break
            seen.append(side.tobytes())
        free, rows = np.flatnonzero(side[:n] == 0), np.flatnonzero(side[n:])
        target = np.where(side < 0, lower, upper)
        if not (repeated and affine) or is_creeping:
            J = conditions.jacobian(x, prices)
            stiffness = stiffness if affine else np.maximum(np.abs(J.diagonal()), 1.0)
            solve = conditions.solver(J, at, free, rows, np.zeros(len(free)), np.zeros(len(rows)), damping)
        if solve is None:
            return None
        step = np.where(side[:n] == 0, 0.0, target[:n] - x)
        released = np.where(side[n:] == 0, prices, 0.0)
        stationarity, values = at.stationarity, at.values
        if step.any() or released.any():
            stationarity, values = stationarity + J @ step - released @ at.E, values + at.G @ step
        change = solve(np.concatenate([-stationarity[free], (target[n:] - values)[rows]]))
        goal = np.where(side[:n] == 0, x, target[:n])
        goal[free] += change[: len(free)]
        prices -= released
        prices[rows] += change[len(free) :]
        before, length = length, norm(np.maximum(np.abs(goal - x) - SHORT_STEP * np.abs(x), 0.0))
        # Steps of a steady length follow a valley that is flatter than the regularisation.
        is_creeping = (
            damping == 1 and SOLVE_ERROR / 100 < error < ACCEPTABLE and SHORT_STEP < 0.8 * before < length <= before
        )
        damping = UNDAMPED if is_creeping else damping
        is_moving = is_creeping or length > LONG_STEP or (not affine and SHORT_STEP < length < 0.95 * before)
        x, at = _advance(conditions, x, goal, prices, affine)
    else:
        return None
    x = np.where(x - lb < PRECISE, lb, np.where(ub - x < PRECISE, ub, x))
    if error > ACCEPTABLE or length > LONG_STEP:
        return None
    return Candidate(x, Prices(prices, conditions.weights), finished=True)


def _advance(conditions: Conditions, x: Array, goal: Array, prices: Array, affine: bool) -> tuple[Array, Residuals]:
    """Go to the goal, or as far towards it as the nonlinear terms are defined."""
    at = conditions.at(goal, prices)
    for _ in range(0 if affine else 8):
        if at.is_defined:
            break
        inside = conditions.game.clip(goal)
        goal = inside if (inside != goal).any() else (x + goal) / 2
        at = conditions.at(goal, prices)
    return goal, at


def with_separate_prices(game: Game) -> Game:
    """The same game, with a copy of each row for each player that it binds. Its multipliers need not agree."""
    players, rows, _ = entries(game.binds)
    order = np.argsort(rows, kind="stable")
    players, rows = players[order], rows[order]
    linear = game.rows.A.shape[0]
    curved = game.rows.curved and game.rows.curved.selected(rows[rows >= linear] - linear)
    copies = Rows(game.rows.A[rows[rows < linear]], game.rows.lower[rows], game.rows.upper[rows], players, curved)
    return replace(game, rows=copies)
