"""Regret bounds for convex players from a KKT residual, with no solve.

If the cost's Hessian is at least diag(μ), and λ prices the rows with the right signs, then for every feasible step δ

    θ(x) − θ(x + δ)  ≤  Σ_i (−r_i δ_i − ½ μ_i δ_i²)  +  Σ_r |λ_r|·slack_r,        r = ∇θ + A'λ.

The first sum is maximised over the bounds one variable at a time.
"""

import numpy as np

from pyomo_gnep.algebra.definiteness import MAX_EIGENVALUE_ORDER, convexity_moduli, matrix_modulus
from pyomo_gnep.algebra.duality import dual_bound, feasible_changes, feasible_steps, sign_feasible
from pyomo_gnep.algebra.matrices import Array, Matrix, assemble, dense
from pyomo_gnep.games.game import Game
from pyomo_gnep.thresholds import (
    FEASIBILITY_TOL,
    ROUNDING_ERROR,
    SOLVE_ERROR,
    ZERO_RESIDUAL_SHARE,
)

from .problem import Problem, Response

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
    steps, changes = feasible_steps(at.y, *box), feasible_changes(values, problem.lower, problem.upper)
    return float(dual_bound(slope, A, prices, steps, changes, modulus, flat).total)


def hidden_gains(Q: Matrix, error: Array, size: Array, tol: float) -> Array:
    """By variable: what a move within the sizes gains if the slopes are off by the errors. Q has a positive diagonal.

    A move shorter than `tol` of the sizes is left out.
    """
    if len(size) > MAX_EIGENVALUE_ORDER:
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
