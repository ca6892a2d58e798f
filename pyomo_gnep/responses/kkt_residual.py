"""Bounds a convex player's gain, the fall in its cost f by deviating alone, from its KKT residual and with no solve.

Let A be the constraints' Jacobian, λ multipliers of the right signs, and r = ∇f + A'λ the residual at the strategy y.
If the Hessian of the Lagrangian is at least diag(μ), then by weak duality every feasible step δ has

    f(y) − f(y + δ)  ≤  Σ_i (−r_i δ_i − ½ μ_i δ_i²)  +  Σ_j |λ_j| · slack_j.

algebra/duality.py maximises the first sum over the bounds, one variable at a time. This file decides which residuals
count as zero, and finds the convexity moduli μ of a quadratic game.
"""

import numpy as np

from pyomo_gnep.algebra.definiteness import convexity_moduli, matrix_modulus
from pyomo_gnep.algebra.duality import dual_bound, feasible_changes, feasible_steps, sign_feasible
from pyomo_gnep.algebra.matrices import Array, Matrix, assemble
from pyomo_gnep.games.game import Game
from pyomo_gnep.thresholds import FEASIBILITY_TOL, ROUNDING_ERROR, SOLVE_ERROR, ZERO_RESIDUAL_SHARE

from .problem import Problem, Response

# The Hessians of players with up to this many variables are examined together, as one dense stack for each order.
MAX_STACKED_HESSIAN_ORDER = 64


def zero_residual_tols(
    gradient: Array, gradient_error: Array, curvature: Array, multiplier_terms: Array, tolerated_gradient: Array
) -> tuple[Array, Array]:
    """Return, for each variable, the largest residual that counts as zero: anywhere, and where it has no bound.

    The first is rounding error, gradient_error + SOLVE_ERROR · |gradient|. It is NaN where the multipliers are so
    large that their own rounding error hides the residual.

    Any larger residual is charged over the variable's whole range. Where that is infinite, the bound would be too. So
    the second tolerance adds what a solver leaves, as far as that is too small to matter:

        min(FEASIBILITY_TOL · (curvature + multiplier_terms), ZERO_RESIDUAL_SHARE · tolerated_gradient).

    `curvature` is the change in the gradient when the variables move by their typical sizes, and `multiplier_terms` is
    |A|'|λ|. A gradient of `tolerated_gradient` would gain the entire tolerance over such a move. So the bound then
    holds within a radius of 1 / ZERO_RESIDUAL_SHARE times the variable's size.
    """
    rounding = gradient_error + SOLVE_ERROR * np.abs(gradient)
    solver_residual = np.fmin(
        FEASIBILITY_TOL * (curvature + multiplier_terms), ZERO_RESIDUAL_SHARE * tolerated_gradient
    )
    visible = rounding + solver_residual + SOLVE_ERROR * np.abs(gradient).max(initial=0.0)
    return np.where(ROUNDING_ERROR * multiplier_terms > visible, np.nan, rounding), rounding + solver_residual


def residual_bound(
    problem: Problem,
    at: Response,
    gradient: Array,
    A: Matrix,
    values: Array,
    multipliers: Array,
    box: tuple[Array, Array],
    modulus: Array,
    constraint_curvature: Array | float = 0.0,
) -> float:
    """Return the bound above on what a convex player can still gain from the strategy `at.y`, within the bounds `box`.

    There the cost has this gradient, and the constraints have these values and the Jacobian A. `constraint_curvature`
    is what nonlinear constraints add to the curvature in `zero_residual_tols`.
    """
    accuracy = problem.accuracy
    multipliers = sign_feasible(multipliers, problem.lower, problem.upper)
    tolerated = problem.tolerated_gradient(at)
    curvature, multiplier_terms = accuracy.curvature + constraint_curvature, np.abs(multipliers) @ abs(A)
    zero_tols = zero_residual_tols(gradient, accuracy.gradient_error, curvature, multiplier_terms, tolerated)
    steps, changes = feasible_steps(at.y, *box), feasible_changes(values, problem.lower, problem.upper)
    return float(dual_bound(gradient, A, multipliers, steps, changes, modulus, *zero_tols).total)


def player_convexity_moduli(game: Game) -> tuple[Array, Array]:
    """Test each player's quadratic cost for convexity in its own variables.

    Returns a mask of the convex players, and a vector μ ≥ 0 such that each one's Hessian is at least its diag(μ).
    """
    M = game.quadratic.M
    sizes = np.asarray(game.sizes)
    starts = np.cumsum(sizes) - sizes
    is_convex, modulus = np.ones(game.players, bool), np.zeros(game.n)
    if not M.is_dense:
        rows, columns, values = M.own_entries(game.owner)
    for size in np.unique(sizes[sizes > 0]).tolist():
        players = np.flatnonzero(sizes == size)
        if size > MAX_STACKED_HESSIAN_ORDER:
            for k in players:
                own_modulus = matrix_modulus(M.block(game.slices[k]))
                is_convex[k] = own_modulus is not None
                if own_modulus is not None:
                    modulus[game.slices[k]] = own_modulus
            continue
        variables = starts[players, None] + np.arange(size)
        if M.is_dense:
            hessians = M.direct[variables[:, :, None], variables[:, None, :]]
        else:
            is_in_stack = sizes[game.owner[rows]] == size
            stack_rows = np.searchsorted(variables.ravel(), rows[is_in_stack])
            stack_columns = columns[is_in_stack] - starts[game.owner[rows[is_in_stack]]]
            stacked = assemble(stack_rows, stack_columns, values[is_in_stack], (variables.size, size), as_dense=True)
            hessians = stacked.reshape(-1, size, size)
        relative_moduli = convexity_moduli(hessians)
        is_convex[players] = relative_moduli >= 0
        modulus[variables] = np.maximum(relative_moduli, 0.0)[:, None] * np.einsum("kii->ki", hessians)
    return is_convex, modulus
