"""Douglas-Rachford splitting, which guesses the active set of a dense linear-quadratic game for Newton's method.

The players share one feasible set, lower ≤ Cx ≤ upper, where C = (I; A) covers the bounds and the constraints. Their
gradients in their own variables are F(x) = Mx + d. With a penalty ρ and a relaxation θ, an iteration on the vector v is

    p = the projection of v on [lower, upper],
    x = the solution of F(x) + ρC'(Cx − (2p − v)) = 0,
    v ← v + θ(Cx − p).

At a fixed point, x solves the variational inequality, and ρ(v − p) holds its multipliers. One inverse of M + ρC'C
serves every iteration. So in a strongly monotone game the active set is known long before an interior-point method,
which factors a matrix at each step, would have found it.
"""

import numpy as np
from scipy.linalg import lapack

from pyomo_gnep.algebra.matrices import Array, max_norm
from pyomo_gnep.search.candidates import Points
from pyomo_gnep.search.state import Search

from .kkt import KKTSystem
from .newton import newton_polish

# This is ρ, relative to the diagonal of M.
SPLITTING_PENALTY = 2.0
# This is θ. Any value below 2 converges, and one above 1 does so sooner.
SPLITTING_RELAXATION = 1.7
# The active set is examined after each round of this many iterations.
SPLITTING_ITERATIONS_PER_ROUND = 15
# After this many rounds, the interior-point method is more likely to succeed.
MAX_SPLITTING_ROUNDS = 10
# If a round leaves more than this share of the residual, the game does not suit the method.
MAX_SPLITTING_RESIDUAL_RATIO = 0.5
# Newton's method takes over once a round changes the status of at most this share of the variables and constraints.
MAX_ACTIVE_SET_CHANGE_SHARE = 0.01
# It may then try this many active sets.
MAX_SPLITTING_POLISH_ACTIVE_SETS = 5
# The norm of a row of A is raised to this, so that an empty row causes no division by zero.
MIN_SPLITTING_ROW_NORM = 1e-12
# LAPACK gets this many columns of workspace, without which it inverts one column at a time.
INVERSE_WORKSPACE_COLUMNS = 64


def splitting(search: Search) -> Points:
    """Iterate until the active set settles, and yield the point that Newton's method finds from there.

    No point is yielded if M has a diagonal entry that is not positive, or if the iteration converges too slowly.
    """
    game, n = search.game, search.game.n
    # Dividing each player's cost by its weight gives all players the same multipliers.
    cost_factor = 1 / search.weights[game.owner]
    M = game.quadratic.M.direct * cost_factor[:, None]
    d = game.quadratic.d * cost_factor
    if not (M.diagonal() > 0).all():
        return

    # Scale the problem so that M has a unit diagonal and the rows of A have unit norms.
    variable_scale = M.diagonal() ** -0.5
    A = game.constraints.A * variable_scale
    row_norms = np.maximum(np.linalg.norm(A, axis=1), MIN_SPLITTING_ROW_NORM)
    A /= row_norms[:, None]
    M *= variable_scale * (variable_scale / SPLITTING_PENALTY)[:, None]
    # M is overwritten by M/ρ + C'C, and d by d/ρ.
    M += A.T @ A
    M.flat[:: n + 1] += 1
    factors, pivots, singular = lapack.dgetrf(M.T, overwrite_a=True)
    if singular:
        return
    inverse = lapack.dgetri(factors, pivots, lwork=INVERSE_WORKSPACE_COLUMNS * n, overwrite_lu=True)[0].T
    d *= variable_scale / SPLITTING_PENALTY
    lower = np.concatenate([game.lb / variable_scale, game.constraints.lower / row_norms])
    upper = np.concatenate([game.ub / variable_scale, game.constraints.upper / row_norms])

    v, Cx = np.zeros(len(lower)), np.zeros(len(lower))
    last_active_set: Array | None = None
    last_residual = np.inf
    for _ in range(MAX_SPLITTING_ROUNDS):
        for _ in range(SPLITTING_ITERATIONS_PER_ROUND):
            projected = np.minimum(np.maximum(v, lower), upper)
            reflected = 2 * projected - v
            Cx[:n] = x = inverse @ (reflected[:n] + reflected[n:] @ A - d)
            Cx[n:] = A @ x
            v += SPLITTING_RELAXATION * (Cx - projected)
        search.clock.work += SPLITTING_ITERATIONS_PER_ROUND * (15 + n * len(v) / 2000)
        yield None
        projected = np.clip(v, lower, upper)
        active_set = np.sign(v - projected)
        if last_active_set is not None and (active_set != last_active_set).mean() <= MAX_ACTIVE_SET_CHANGE_SHARE:
            multipliers = SPLITTING_PENALTY * (v - projected)[n:] / row_norms
            kkt = KKTSystem(game, search.weights, search.clock)
            yield newton_polish(kkt, projected[:n] * variable_scale, multipliers, MAX_SPLITTING_POLISH_ACTIVE_SETS)
            return
        residual = max_norm(Cx - projected)
        if not residual <= MAX_SPLITTING_RESIDUAL_RATIO * last_residual:
            return
        last_active_set, last_residual = active_set, residual
