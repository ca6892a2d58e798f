"""The second-order sufficient condition for a strict local optimum of a continuous player.

The first-order conditions must hold, and the Hessian H of the Lagrangian must be positive definite along the rows and
bounds that have a price. That is so if H + ρG'G is positive definite for some ρ, where G holds those rows (Finsler).
"""

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.duality import active_limits, feasible_changes, sign_feasible
from pyomo_gnep.algebra.matrices import Array, Matrix, max_norm, rescale, row_max
from pyomo_gnep.algebra.sparse_systems import LinearSolver, definite_solver
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.problem import Problem
from pyomo_gnep.thresholds import (
    LOCAL_KINK_DISTANCE,
    LOCAL_KINK_JUMP,
    LOCAL_MAX_MULTIPLIER_CHANGE,
    LOCAL_MAX_STEP,
    LOCAL_MIN_CURVATURE,
    LOCAL_PENALTY_WEIGHTS,
    ROUNDING_ERROR,
)


def is_strict_local_optimum(player: Player, problem: Problem, prices: Array) -> bool:
    y, accuracy = problem.y, problem.accuracy
    slope, G = player.derivatives(problem, y)
    if player.integer.any() or not np.isfinite(G.sum()):
        return False
    can_move = player.lb < player.ub
    reach = 4 * LOCAL_MAX_STEP * accuracy.size * can_move
    if isinstance(player, NonlinearPlayer) and player.formulas.has_kink_near(y, reach, problem.rivals.value):
        return False
    prices, least = sign_feasible(prices, problem.lower, problem.upper), accuracy.bound_tol
    is_tight = (problem.lower == problem.upper) | (np.abs(prices) * (abs(G) @ accuracy.size) > least)
    prices = prices * is_tight
    values = player.constraint_values(problem, y[:, None])[:, 0]
    room = np.abs(active_limits(prices, feasible_changes(values, problem.lower, problem.upper)))
    residual = slope + prices @ G
    is_pressed = np.where(residual > 0, y == player.lb, y == player.ub) & (np.abs(residual) * accuracy.size > least)
    free = np.flatnonzero(~is_pressed & can_move)
    if np.abs(prices) @ room > least or not np.isfinite(residual[free]).all():
        return False
    if not _stays_pressed(player, problem, prices, np.where(is_pressed & can_move, np.sign(residual), 0.0)):
        return False
    if not len(free):
        return True

    size = accuracy.size[free]
    rows = sparse.csr_array(rescale(G[is_tight][:, free], None, size))
    rows = rescale(rows, 1 / np.maximum(row_max(rows), np.finfo(float).tiny), None)

    def on_free(hessian: Matrix) -> Matrix:
        return rescale(sparse.csr_array(hessian[free][:, free]), size, size)

    whole = player.hessian(problem, y, prices)
    H, r = on_free(whole), residual[free] * size
    unit = abs(H).max() or accuracy.unit
    solve = _definite_along(H / unit, rows)
    if solve is None or _slope_jumps(player, problem, prices, free, unit):
        return False
    step = -solve(r / unit)
    if max_norm(step) > LOCAL_MAX_STEP or -r @ step / 2 > least:
        return False
    # Behind a stiff penalty even so short a step can release a bound or a row, and open a valley.
    pushes = whole[:, free] @ (step * size)
    held = np.where(is_pressed, np.abs(residual), np.abs(prices) @ abs(G))
    is_released = (
        np.abs(np.where(is_pressed, 0.0, residual) + pushes)
        > LOCAL_MAX_MULTIPLIER_CHANGE * held + least / accuracy.size
    )
    if (is_released & can_move).any():
        return False
    # Near an inflection, as of y³ just above zero, the curvature does not last for a few such steps, or a short move.
    aside = LOCAL_MAX_STEP * np.random.default_rng(0).uniform(1, 2, len(free))
    for move in (3 * step, aside, -aside):
        beyond = y.copy()
        beyond[free] += move * size
        if (
            _definite_along((on_free(player.hessian(problem, player.clip(beyond), prices)) - H / 4) / unit, rows)
            is None
        ):
            return False
    return True


def _stays_pressed(player: Player, problem: Problem, prices: Array, inwards: Array) -> bool:
    """Whether the slopes that hold variables at their bounds last for a short move away from those."""
    slope, G = player.derivatives(problem, player.clip(problem.y + LOCAL_MAX_STEP * problem.accuracy.size * inwards))
    return bool(((slope + prices @ G) * inwards > 0)[inwards != 0].all())


def _definite_along(H: Matrix, rows: Matrix) -> LinearSolver | None:
    for stiffness in LOCAL_PENALTY_WEIGHTS if rows.shape[0] else (0.0,):
        margin = (LOCAL_MIN_CURVATURE + 100 * ROUNDING_ERROR * stiffness) * sparse.eye_array(H.shape[0])
        if (solve := definite_solver(H + stiffness * (rows.T @ rows) - margin)) is not None:
            return solve
    return None


def _slope_jumps(player: Player, problem: Problem, prices: Array, free: Array, curvature: float) -> bool:
    """At a kink that is not written as one, such as that of √(x²)."""
    size, shift = problem.accuracy.size, np.zeros(len(problem.y))
    shift[free] = LOCAL_KINK_DISTANCE * size[free] * np.random.default_rng(0).uniform(1, 2, len(free))
    ends = (player.derivatives(problem, player.clip(problem.y + sign * shift)) for sign in (1, -1))
    above, below = (slope + prices @ G for slope, G in ends)
    return not max_norm(((above - below) * size)[free]) <= LOCAL_KINK_JUMP * curvature
