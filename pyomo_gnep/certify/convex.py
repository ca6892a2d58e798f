"""Regret bounds for convex players from a KKT residual, with no solve.

If the cost's Hessian is at least diag(μ), and λ prices the rows with the right signs, then for every feasible step δ

    θ(x) − θ(x + δ)  ≤  Σ_i (−r_i δ_i − ½ μ_i δ_i²)  +  Σ_r |λ_r|·slack_r,        r = ∇θ + A'λ.

The first sum is maximised over the bounds one variable at a time.
"""

import numpy as np

from ..expressions.curvature import moduli
from ..game import Game
from ..matrices import DENSE_LIMIT, Array, Matrix, assemble, dense, entries, is_dense


def step_gains(residual: Array, modulus: Array, down: Array, up: Array, flat: Array | float) -> Array:
    """max −rδ − ½μδ² over −down ≤ δ ≤ up. A residual within `flat` is rounding error, and counts as zero."""
    slope = np.abs(residual)
    room = np.maximum(np.where(residual > 0, down, up), 0.0)
    step = np.where(slope <= flat, 0.0, np.fmin(room, slope / modulus))
    return np.where(np.isinf(step) | ~np.isfinite(residual), np.inf, step * (slope - modulus * step / 2))


def signed(prices: Array, lower: Array, upper: Array) -> Array:
    """The prices, less those on a side of a row that has no limit."""
    return np.where(np.isfinite(np.where(prices > 0, upper, lower)) & np.isfinite(prices), prices, 0.0)


def slacks(prices: Array, values: Array, lower: Array, upper: Array) -> Array:
    """The room on each row's priced side."""
    return np.maximum(np.where(prices > 0, upper - values, np.where(prices < 0, values - lower, 0.0)), 0.0)


def matrix_modulus(Q: Matrix) -> Array | None:
    """A vector μ ≥ 0 with Q ⪰ diag(μ), or None if Q is not shown to be positive semidefinite."""
    diagonal = Q.diagonal()
    margin = 2 * diagonal - abs(Q).sum(axis=1)
    if (margin >= 0).all():
        return margin
    if is_dense(Q) or len(diagonal) <= DENSE_LIMIT // 4:
        modulus = moduli(dense(Q)[None])[0]
        return modulus * diagonal if modulus >= 0 else None
    return np.zeros(len(diagonal)) if _has_cholesky_factor(Q) else None


def _has_cholesky_factor(Q: Matrix) -> bool:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    diagonal = Q.diagonal()
    if (diagonal[entries(Q)[0]] <= 0).any():
        return False
    shifted = Q + sparse.diags_array(np.where(diagonal > 0, 1e-11 * diagonal, 1.0))
    try:
        factor = splu(shifted.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factor.perm_r == factor.perm_c).all() and (factor.U.diagonal() > 0).all())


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
        if size > 64:
            for k in players:
                own = matrix_modulus(M.block(game.slices[k]))
                convex[k], modulus[game.slices[k]] = own is not None, 0.0 if own is None else own
            continue
        index = starts[players, None] + np.arange(size)
        if M.is_dense:
            blocks = M.direct[index[:, :, None], index[:, None, :]]
        else:
            mine = sizes[game.owner[rows]] == size
            position = np.searchsorted(index.ravel(), rows[mine]), columns[mine] - starts[game.owner[rows[mine]]]
            blocks = assemble(*position, values[mine], (index.size, size), as_dense=True).reshape(-1, size, size)
        least = moduli(blocks)
        convex[players] = least >= 0
        modulus[index] = np.maximum(least, 0.0)[:, None] * np.einsum("kii->ki", blocks)
    return convex, modulus
