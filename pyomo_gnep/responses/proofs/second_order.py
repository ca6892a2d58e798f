"""Tests the second-order sufficient condition for a strict local minimum of a continuous player's cost.

The KKT conditions must hold, and the Hessian H of the Lagrangian must be positive definite on the null space of the
equalities and of the strongly active constraints and bounds, which are those with nonzero multipliers. By Finsler's
lemma, that is so exactly if H + ρG'G is positive definite for some ρ, where G is the Jacobian of those constraints.

The strategy is only near a KKT point, so the test also makes sure that the conclusion carries over to that point:

1. Newton's step to it is short, and lowers the cost by no more than the tolerance.
2. That step changes the multipliers too little to make a bound or a constraint inactive.
3. No kink is nearby, and both the curvature and the signs of the bounds' multipliers persist over a short move.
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


def is_strict_local_optimum(player: Player, problem: Problem, multipliers: Array) -> bool:
    """Test whether the player's current strategy is shown to be a strict local minimum, with these multipliers."""
    y, accuracy = problem.y, problem.accuracy
    gradient, G = player.derivatives(problem, y)
    if player.integer.any() or not np.isfinite(G.sum()):
        return False
    can_move = player.lb < player.ub
    radius = 4 * LOCAL_MAX_STEP * accuracy.size * can_move
    if isinstance(player, NonlinearPlayer) and player.formulas.has_kink_near(y, radius, problem.rivals.value):
        return False

    # A multiplier counts as nonzero if its term in the Lagrangian changes by more than the tolerance when the
    # variables move by their typical sizes. For a bound, the multiplier is the residual.
    multipliers, cost_tol = sign_feasible(multipliers, problem.lower, problem.upper), accuracy.bound_tol
    is_active = (problem.lower == problem.upper) | (np.abs(multipliers) * (abs(G) @ accuracy.size) > cost_tol)
    multipliers = multipliers * is_active
    values = player.constraint_values(problem, y[:, None])[:, 0]
    slacks = np.abs(active_limits(multipliers, feasible_changes(values, problem.lower, problem.upper)))
    residual = gradient + multipliers @ G
    is_at_downhill_bound = np.where(residual > 0, y == player.lb, y == player.ub)
    has_active_bound = is_at_downhill_bound & (np.abs(residual) * accuracy.size > cost_tol)
    free = np.flatnonzero(~has_active_bound & can_move)
    # Complementarity must hold to the tolerance.
    if np.abs(multipliers) @ slacks > cost_tol or not np.isfinite(residual[free]).all():
        return False
    inward = np.where(has_active_bound & can_move, np.sign(residual), 0.0)
    if not _bounds_stay_active(player, problem, multipliers, inward):
        return False
    if not len(free):
        return True

    # From here on, each free variable is measured in units of its size, and each active row has 1 as its largest entry.
    size = accuracy.size[free]
    active_rows = sparse.csr_array(rescale(G[is_active][:, free], None, size))
    active_rows = rescale(active_rows, 1 / np.maximum(row_max(active_rows), np.finfo(float).tiny), None)

    def scaled_free_block(hessian: Matrix) -> Matrix:
        return rescale(sparse.csr_array(hessian[free][:, free]), size, size)

    full_hessian = player.hessian(problem, y, multipliers)
    H, r = scaled_free_block(full_hessian), residual[free] * size
    unit = abs(H).max() or accuracy.unit
    solve = _augmented_hessian_solver(H / unit, active_rows)
    if solve is None or _gradient_jumps(player, problem, multipliers, free, unit):
        return False
    # This is Newton's step, and −r'step / 2 is the decrease that it predicts.
    step = -solve(r / unit)
    if max_norm(step) > LOCAL_MAX_STEP or -r @ step / 2 > cost_tol:
        return False

    # With a large penalty term, even so short a step can make a bound or a constraint inactive, and so open a direction
    # of descent. The change that the multipliers must absorb has to be small beside their present terms.
    gradient_change = full_hessian[:, free] @ (step * size)
    multiplier_terms = np.where(has_active_bound, np.abs(residual), np.abs(multipliers) @ abs(G))
    multiplier_change = np.abs(np.where(has_active_bound, 0.0, residual) + gradient_change)
    may_become_inactive = multiplier_change > LOCAL_MAX_MULTIPLIER_CHANGE * multiplier_terms + cost_tol / accuracy.size
    if (may_become_inactive & can_move).any():
        return False

    # Near an inflection, as of y³ just above zero, the curvature soon vanishes. So the Hessian must still exceed H/4
    # after three Newton steps, and after a short random move in either direction.
    random_move = LOCAL_MAX_STEP * np.random.default_rng(0).uniform(1, 2, len(free))
    for move in (3 * step, random_move, -random_move):
        nearby = y.copy()
        nearby[free] += move * size
        nearby_hessian = scaled_free_block(player.hessian(problem, player.clip(nearby), multipliers))
        if _augmented_hessian_solver((nearby_hessian - H / 4) / unit, active_rows) is None:
            return False
    return True


def _bounds_stay_active(player: Player, problem: Problem, multipliers: Array, inward: Array) -> bool:
    """Test whether the Lagrangian still rises away from each strongly active bound, after a short move off them all.

    `inward` is 1 at such a lower bound, −1 at such an upper bound, and 0 elsewhere.
    """
    gradient, G = player.derivatives(problem, player.clip(problem.y + LOCAL_MAX_STEP * problem.accuracy.size * inward))
    return bool(((gradient + multipliers @ G) * inward > 0)[inward != 0].all())


def _augmented_hessian_solver(H: Matrix, G: Matrix) -> LinearSolver | None:
    """Factor H + ρG'G − εI for the first trial value of ρ that makes it positive definite, or return None.

    The margin ε is the least curvature that is required, plus the rounding error of the term in ρ.
    """
    for rho in LOCAL_PENALTY_WEIGHTS if G.shape[0] else (0.0,):
        margin = (LOCAL_MIN_CURVATURE + 100 * ROUNDING_ERROR * rho) * sparse.eye_array(H.shape[0])
        if (solve := definite_solver(H + rho * (G.T @ G) - margin)) is not None:
            return solve
    return None


def _gradient_jumps(player: Player, problem: Problem, multipliers: Array, free: Array, curvature: float) -> bool:
    """Test whether the Lagrangian's gradient differs on two sides of the point by far more than `curvature` explains.

    This detects a kink that is not written as one, such as that of √(x²).
    """
    size, shift = problem.accuracy.size, np.zeros(len(problem.y))
    shift[free] = LOCAL_KINK_DISTANCE * size[free] * np.random.default_rng(0).uniform(1, 2, len(free))
    sides = (player.derivatives(problem, player.clip(problem.y + sign * shift)) for sign in (1, -1))
    above, below = (gradient + multipliers @ G for gradient, G in sides)
    return not max_norm(((above - below) * size)[free]) <= LOCAL_KINK_JUMP * curvature
