"""Source: Douglas-Rachford splitting for dense games on a common set, used only to guess the face for Newton.

It alternates between solving F(x) + ρC'(Cx − v) = 0, with C = (I; A), and projecting Cx on the limits. One inverse
serves every iteration, so on a strongly monotone game the face is known long before an interior-point method, which
factors at each step, would have found it.
"""

import numpy as np
from scipy.linalg import lapack

from pyomo_gnep.algebra.matrices import Array, max_norm
from pyomo_gnep.search.candidates import Points
from pyomo_gnep.search.state import Search

from .kkt import KKTSystem
from .newton import newton_polish

STIFFNESS = 2.0  # ρ, relative to the diagonal of M
RELAXATION = 1.7  # any value below 2 converges, and one above 1 does so sooner
ITERATIONS = 15  # between looks at the face
LOOKS = 10  # after these the interior-point method is the better bet
CONTRACTION = 0.5  # a residual that falls by less between looks shows that the game does not suit the method
UNSETTLED = 0.01  # the share of limits that may still change sides when Newton takes over
FACES = 5  # guesses in which Newton may settle them
SHORTEST_ROW = 1e-12  # keeps an empty row from dividing by zero
BLOCK = 64  # columns of workspace, without which LAPACK inverts one column at a time


def splitting(search: Search) -> Points:
    game, n = search.game, search.game.n
    factor = 1 / search.weights[game.owner]
    M = game.quadratic.M.direct * factor[:, None]
    d = game.quadratic.d * factor
    if not (M.diagonal() > 0).all():
        return
    # In these variables M has a unit diagonal and the rows have unit length.
    unit = M.diagonal() ** -0.5
    A = game.constraints.A * unit
    length = np.maximum(np.linalg.norm(A, axis=1), SHORTEST_ROW)
    A /= length[:, None]
    M *= unit * (unit / STIFFNESS)[:, None]
    M += A.T @ A
    M.flat[:: n + 1] += 1
    factors, pivots, singular = lapack.dgetrf(M.T, overwrite_a=True)
    if singular:
        return
    inverse = lapack.dgetri(factors, pivots, lwork=BLOCK * n, overwrite_lu=True)[0].T
    d *= unit / STIFFNESS
    lower = np.concatenate([game.lb / unit, game.constraints.lower / length])
    upper = np.concatenate([game.ub / unit, game.constraints.upper / length])
    v, image = np.zeros(len(lower)), np.zeros(len(lower))
    last_sides: Array | None = None
    last_residual = np.inf
    for _ in range(LOOKS):
        for _ in range(ITERATIONS):
            inside = np.minimum(np.maximum(v, lower), upper)
            reflected = 2 * inside - v
            image[:n] = x = inverse @ (reflected[:n] + reflected[n:] @ A - d)
            image[n:] = A @ x
            v += RELAXATION * (image - inside)
        search.clock.work += ITERATIONS * (15 + n * len(v) / 2000)
        yield None
        inside = np.clip(v, lower, upper)
        sides = np.sign(v - inside)
        if last_sides is not None and (sides != last_sides).mean() <= UNSETTLED:
            prices = STIFFNESS * (v - inside)[n:] / length
            yield newton_polish(KKTSystem(game, search.weights, search.clock), inside[:n] * unit, prices, FACES)
            return
        residual = max_norm(image - inside)
        if not residual <= CONTRACTION * last_residual:
            return
        last_sides, last_residual = sides, residual
