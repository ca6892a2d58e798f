"""Regret bounds for convex players from a KKT residual, with no solve.

If the cost's Hessian is at least diag(μ), and λ prices the rows with the right signs, then for every feasible step δ

    θ(x) − θ(x + δ)  ≤  Σ_i (−r_i δ_i − ½ μ_i δ_i²)  +  Σ_r |λ_r|·slack_r,        r = ∇θ + A'λ.

The first sum is maximised over the bounds one variable at a time.
"""

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.matrices import MAX_DENSE_VARIABLES, Array, Matrix, assemble, dense, entries, is_dense
from pyomo_gnep.algebra.sparse_systems import definite_solver
from pyomo_gnep.expressions.curvature import convexity_moduli
from pyomo_gnep.games.game import Game
from pyomo_gnep.thresholds import (
    CONSTRAINT_ROUNDING,
    FEASIBILITY_TOL,
    ROUNDING_ERROR,
    SEMIDEFINITE_SHIFT,
    SOLVE_ERROR,
    ZERO_RESIDUAL_SHARE,
)

from .problem import Problem, Response

EIGENVALUE_LIMIT = (
    MAX_DENSE_VARIABLES // 4
)  # variables; a larger sparse Hessian is only factored, which gives no modulus
BATCH_LIMIT = 64  # variables; the Hessians of players up to this size are examined together, as one dense array


def zero_residual_tol(slope: Array, error: Array, bend: Array, paid: Array, affordable: Array) -> Array:
    """The residuals that count as zero: rounding error, and what a solver leaves if that is too little to matter.

    `paid` is the size of the prices' terms. Where their rounding error drowns the residual the answer is NaN.
    """
    flat = (
        error + SOLVE_ERROR * np.abs(slope) + np.fmin(FEASIBILITY_TOL * (bend + paid), ZERO_RESIDUAL_SHARE * affordable)
    )
    return np.where(ROUNDING_ERROR * paid > flat + SOLVE_ERROR * np.abs(slope).max(initial=0.0), np.nan, flat)


def residual_bound(
    problem: Problem,
    at: Response,
    slope: Array,
    A: Matrix,
    values: Array,
    prices: Array,
    box: tuple[Array, Array],
    modulus: Array,
    row_bend: Array | float = 0.0,
) -> float:
    """How much a convex player can still gain from `at`, where its rows have the values and the Jacobian A."""
    accuracy = problem.accuracy
    prices = sign_feasible(prices, problem.lower, problem.upper)
    affordable = problem.tolerated_gradient(at)
    flat = zero_residual_tol(
        slope, accuracy.gradient_error, accuracy.curvature + row_bend, np.abs(prices) @ abs(A), affordable
    )
    steps = step_gains(slope + prices @ A, modulus, at.y - box[0], box[1] - at.y, flat)
    return float(steps.sum() + np.abs(prices) @ slacks(prices, values, problem.lower, problem.upper))


def step_gains(residual: Array, modulus: Array, down: Array, up: Array, flat: Array) -> Array:
    """max −rδ − ½μδ² over −down ≤ δ ≤ up. A residual within `flat` is rounding error, and counts as zero."""
    slope = np.abs(residual)
    room = np.maximum(np.where(residual > 0, down, up), 0.0)
    step = np.where(slope <= flat, 0.0, np.fmin(room, slope / modulus))
    unknown = np.isinf(step) | ~np.isfinite(residual) | (np.isnan(flat) & (down + up > 0))
    return np.where(unknown, np.inf, step * (slope - modulus * step / 2))


def sign_feasible(prices: Array, lower: Array, upper: Array) -> Array:
    """The prices, less those on a side of a row that has no limit."""
    return np.where(np.isfinite(np.where(prices > 0, upper, lower)) & np.isfinite(prices), prices, 0.0)


def slacks(prices: Array, values: Array, lower: Array, upper: Array) -> Array:
    """The room on each row's priced side, beyond rounding error."""
    room = np.where(prices > 0, upper - values, np.where(prices < 0, values - lower, 0.0))
    return np.maximum(room - CONSTRAINT_ROUNDING * np.abs(values), 0.0)


def matrix_modulus(Q: Matrix) -> Array | None:
    """A vector μ ≥ 0 with Q ⪰ diag(μ), or None if Q is not shown to be positive semidefinite."""
    diagonal = Q.diagonal()
    margin = 2 * diagonal - abs(Q).sum(axis=1)
    if (margin >= 0).all():
        return margin
    if is_dense(Q) or len(diagonal) <= EIGENVALUE_LIMIT:
        modulus = convexity_moduli(dense(Q)[None])[0]
        return modulus * diagonal if modulus >= 0 else None
    return np.zeros(len(diagonal)) if _has_cholesky_factor(Q) else None


def hidden_gains(Q: Matrix, error: Array, size: Array, tol: float) -> Array:
    """By variable: what a move within the sizes gains if the slopes are off by the errors. Q has a positive diagonal.

    A move shorter than `tol` of the sizes is left out.
    """
    if len(size) > EIGENVALUE_LIMIT:
        modulus = matrix_modulus(Q)
        reach = size if modulus is None else np.fmin(size, error / modulus)
        return error * reach * (reach > tol * size)
    root = np.sqrt(Q.diagonal())
    curvatures, axes = np.linalg.eigh(dense(Q) / root / root[:, None])
    steps = np.abs(axes) / root[:, None]
    longest = (size[:, None] / steps).min(axis=0)
    slopes, curvatures = error @ steps, np.maximum(curvatures - ROUNDING_ERROR * len(size), 0.0)
    lengths = np.fmin(longest, slopes / curvatures)
    kept = (1 - curvatures * lengths / slopes / 2) * (lengths > tol * longest)  # the share that the curvature leaves
    return error * (steps @ (lengths * kept))


def _has_cholesky_factor(Q: Matrix) -> bool:
    diagonal = Q.diagonal()
    if (diagonal[entries(Q)[0]] <= 0).any():
        return False
    return (
        definite_solver(Q + sparse.diags_array(np.where(diagonal > 0, SEMIDEFINITE_SHIFT * diagonal, 1.0))) is not None
    )


def game_modulus(game: Game) -> tuple[Array, Array]:
    """For quadratic costs: which players are convex, and their μ."""
    M = game.quadratic.M
    sizes = np.asarray(game.sizes)
    starts = np.cumsum(sizes) - sizes
    convex, modulus = np.ones(game.players, bool), np.zeros(game.n)
    if not M.is_dense:
        rows, columns, values = M.own_entries(game.owner)
    for size in np.unique(sizes[sizes > 0]).tolist():
        players = np.flatnonzero(sizes == size)
        if size > BATCH_LIMIT:
            for k in players:
                own = matrix_modulus(M.block(game.slices[k]))
                convex[k] = own is not None
                if own is not None:
                    modulus[game.slices[k]] = own
            continue
        index = starts[players, None] + np.arange(size)
        if M.is_dense:
            blocks = M.direct[index[:, :, None], index[:, None, :]]
        else:
            mine = sizes[game.owner[rows]] == size
            in_stack = np.searchsorted(index.ravel(), rows[mine])
            in_block = columns[mine] - starts[game.owner[rows[mine]]]
            stacked = assemble(in_stack, in_block, values[mine], (index.size, size), as_dense=True)
            blocks = stacked.reshape(-1, size, size)
        least = convexity_moduli(blocks)
        convex[players] = least >= 0
        modulus[index] = np.maximum(least, 0.0)[:, None] * np.einsum("kii->ki", blocks)
    return convex, modulus
