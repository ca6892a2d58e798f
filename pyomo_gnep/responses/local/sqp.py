"""Finds a local minimum for a small nonlinear player by sequential quadratic programming (SQP).

At the strategy y, let g be the gradient of the cost, and let the constraints have the values c and the Jacobian G. Each
iteration solves the convex quadratic program

    minimise g'δ + ½ δ'Bδ   subject to   lower ≤ c + Gδ ≤ upper,   lb ≤ y + δ ≤ ub,

and then backtracks along δ until the cost does not rise. B is the Hessian of the cost, with its eigenvalues made
positive. There is no merit function: every iterate after the start must be feasible, and the method gives up when the
curvature of a constraint makes a step infeasible.

On so few variables this takes a tenth of Ipopt's time. It lands on bounds exactly, and the exact Hessian lets it follow
a narrow valley, so large penalty terms do not disturb it.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense, max_norm
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.problem import Problem
from pyomo_gnep.subsolvers.daqp import solve_dense
from pyomo_gnep.subsolvers.solution import Solution
from pyomo_gnep.thresholds import FEASIBILITY_TOL, MACHINE_EPSILON, SOLVE_ERROR

# Larger players go to Ipopt, which is more robust on them. Each step here uses dense matrices.
MAX_SQP_VARIABLES = 12
# This allows for the slow, linear convergence to a minimum at which the Hessian is singular.
MAX_SQP_ITERATIONS = 60
# The line search tries these step lengths in order.
SQP_STEP_LENGTHS = 0.25 ** np.arange(16)
# A variable with an infinite derivative, as of √y at 0, is moved away from its nearer bound by this share of its size.
SQP_SINGULARITY_OFFSET = 1e-6
# Along a direction without curvature, a step is limited to about this many times the variables' sizes.
MAX_SQP_RELATIVE_STEP = 1e3
# If a variable grows beyond this, the cost is taken to fall for ever and the method gives up.
SQP_DIVERGENCE_LIMIT = 1e12


def sqp_solve(player: NonlinearPlayer, problem: Problem, y: Array) -> Solution | None:
    """Iterate from y with the integers fixed. Return the final point and its multipliers, or None on failure."""
    rivals, is_free = problem.rivals.value, ~player.integer & (player.lb < player.ub)
    is_feasible = player.satisfies_constraints(problem, y[:, None])[0]
    cost = player.formulas.terms_at(y, rivals).sum()
    for _ in range(MAX_SQP_ITERATIONS):
        player.clock.work += 300
        size, gradients = np.maximum(problem.accuracy.size, np.abs(y)), _stacked_gradients(player, problem, y)
        is_singular = is_free & ~np.isfinite(gradients).all(axis=0)
        if is_singular.any():
            inward = np.where(y - player.lb < player.ub - y, SQP_SINGULARITY_OFFSET, -SQP_SINGULARITY_OFFSET) * size
            y = player.clip(y + inward * is_singular)
            gradients, cost = _stacked_gradients(player, problem, y), player.formulas.terms_at(y, rivals).sum()
            is_feasible = player.satisfies_constraints(problem, y[:, None])[0]
        subproblem = _solve_subproblem(player, problem, y, gradients, is_free, size)
        if subproblem is None or not np.isfinite(cost) or max_norm(y) > SQP_DIVERGENCE_LIMIT:
            return None
        target, relative_step = subproblem.x, max_norm(((subproblem.x - y) / size)[is_free])
        # From an infeasible point only the full step can restore feasibility, and it may raise the cost.
        for length in SQP_STEP_LENGTHS if is_feasible else SQP_STEP_LENGTHS[:1]:
            trial = target if length == 1 else y + length * (target - y)
            terms = player.formulas.terms_at(trial, rivals)
            is_no_worse = terms.sum() <= cost + 4 * MACHINE_EPSILON * np.abs(terms).sum()
            if is_no_worse or (not is_feasible and np.isfinite(terms.sum())):
                if not player.satisfies_constraints(problem, trial[:, None])[0]:
                    return None
                break
        else:
            # Every step length raises the cost, so a feasible y is taken as the minimum.
            return Solution(y, subproblem.multipliers) if is_feasible else None
        y, cost, is_feasible = trial, terms.sum(), True
        if length * relative_step <= FEASIBILITY_TOL:
            return Solution(y, subproblem.multipliers)
    return None


def _stacked_gradients(player: NonlinearPlayer, problem: Problem, y: Array) -> Array:
    """Return the gradient of the cost as a first row, stacked on the constraints' Jacobian."""
    gradient, G = player.derivatives(problem, y)
    return np.vstack([gradient, dense(G)])


def _solve_subproblem(
    player: NonlinearPlayer, problem: Problem, y: Array, gradients: Array, is_free: Array, size: Array
) -> Solution | None:
    """Solve the quadratic program at y. Return y + δ and the constraints' multipliers, or None on failure.

    With δ = Z u and Z'BZ = I, the objective is (Z'g)'u + ½ u'u, which is well conditioned whatever B is. The bounds
    then become general constraints on u.
    """
    gradient, G = gradients[0, is_free], gradients[1:, is_free]
    H = player.formulas.hessian(y, problem.rivals.value)[is_free][:, is_free]
    if not np.isfinite(gradient.sum() + G.sum()):
        return None
    Z = _conjugate_basis(H, gradient, size[is_free], problem.accuracy.unit)
    if Z is None:
        return None
    values = np.r_[y[is_free], player.constraint_values(problem, y[:, None])[:, 0]]
    lower = np.r_[player.lb[is_free], problem.lower] - values
    upper = np.r_[player.ub[is_free], problem.upper] - values
    rows, c = np.vstack([Z, G @ Z]), gradient @ Z
    n = len(c)

    # The solver's tolerances are absolute. So each row gets unit length, and u is measured in units of the
    # unconstrained step, though at most in those of a step that changes the cost by its own scale.
    norms, max_unit = np.linalg.norm(rows, axis=1), np.sqrt(problem.accuracy.unit)
    unit = min(max(max_norm(c), max_unit * FEASIBILITY_TOL), max_unit)
    is_used, infinite = norms > 0, np.full(n, np.inf)
    limits = (lower / norms / unit)[is_used], (upper / norms / unit)[is_used], -infinite, infinite
    solution = solve_dense(np.eye(n), c / unit, rows[is_used] / norms[is_used, None], limits, player.clock)
    if solution is None:
        return None

    multipliers = np.zeros(len(rows))
    multipliers[is_used] = solution.multipliers * unit / norms[is_used]
    # A variable whose bound has a nonzero multiplier is put exactly on that bound.
    target, bound_multipliers = y.copy(), multipliers[:n]
    target[is_free] = np.select(
        [bound_multipliers < 0, bound_multipliers > 0],
        [player.lb[is_free], player.ub[is_free]],
        y[is_free] + Z @ solution.x * unit,
    )
    return Solution(player.clip(target), multipliers[n:])


def _conjugate_basis(H: Array, gradient: Array, size: Array, cost_unit: float) -> Array | None:
    """Return Z with Z'BZ = I, where B is a positive definite modification of the Hessian H, or None on overflow.

    H is scaled to a unit diagonal, and each eigenvalue is replaced by its absolute value. Diagonal entries and
    eigenvalues are raised where needed, so that Newton's step along each is at most MAX_SQP_RELATIVE_STEP sizes.
    """
    min_diagonal = np.abs(gradient) / (MAX_SQP_RELATIVE_STEP * size)
    root = np.sqrt(np.maximum(np.abs(H.diagonal()), np.where(min_diagonal > 0, min_diagonal, cost_unit / size**2)))
    H = H / root / root[:, None]
    if not np.isfinite(H).all():
        return None
    # A diagonal entry that is now below 1 in size is one that had to be raised.
    np.fill_diagonal(H, np.where(np.abs(H.diagonal()) < 1 - FEASIBILITY_TOL, 1.0, H.diagonal()))
    eigenvalues, V = np.linalg.eigh(H)
    min_eigenvalues = np.abs(V.T @ (gradient / root)) / (MAX_SQP_RELATIVE_STEP * np.abs(V.T) @ (size * root))
    return V / np.sqrt(np.maximum(np.abs(eigenvalues), np.maximum(min_eigenvalues, SOLVE_ERROR / 100))) / root[:, None]
