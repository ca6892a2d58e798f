"""Tests whether rounding error could hide a gain, that is, a fall in a player's cost by deviating alone.

If it could, a proof in floating point does not count, and the certifier raises the precision or makes no claim.

F stacks each player's gradient in its own variables, and H holds each player's own Hessian. The vector s holds the
variables' sizes, and `span` the widths of their feasible ranges.
"""

import numpy as np

from pyomo_gnep.algebra.definiteness import matrix_modulus
from pyomo_gnep.algebra.matrices import Array, Matrix
from pyomo_gnep.games.game import Game
from pyomo_gnep.thresholds import (
    CANCELLATION_DISTANCE,
    CANCELLATION_MOVE,
    DEFAULT_TOL,
    MAX_RESOLVED_VALUE,
    ROUNDING_ERROR,
    UNBOUNDED_RANGE,
)

from .objective_scale import sum_by_player
from .point_tolerance import PointTolerance, is_at_downhill_bound


def is_too_large(game: Game, x: Array, unit: Array, span: Array, payoffs: Array, gradient_size: Array) -> Array:
    """Test which of the practically unbounded variables are so large that a short move is lost in rounding error.

    That is so if |x_i| / unit_i exceeds MAX_RESOLVED_VALUE. It is also so beyond CANCELLATION_DISTANCE if the payoff is
    only what is left where large terms cancel: payoff < DEFAULT_TOL · gradient_size_i · |x_i|.
    """
    distance = np.abs(x) / unit * (span > UNBOUNDED_RANGE)
    terms_cancel = (distance > CANCELLATION_DISTANCE) & (payoffs[game.owner] < DEFAULT_TOL * gradient_size * np.abs(x))
    return terms_cancel | (distance > MAX_RESOLVED_VALUE)


def doubtful_variables(tolerance: PointTolerance, span: Array, allowed: Array) -> Array:
    """Return the variables in which rounding error could hide more than their owner is allowed to gain.

    That happens beside a penalty such as 1e12·(x − y)², and where an unstable state equation is substituted into the
    cost. Within a move of r, the error in F is at most e = gradient_error + ROUNDING_ERROR · |H| (|x| + r), which hides
    up to Σ_i e_i r_i.

    A quadratic cost is proved from its H, so r is CANCELLATION_MOVE · max(s, 1). For any other, H is only local, and
    r = s.
    """
    game, x = tolerance.game, tolerance.x.value
    second_order = game.costs.curvature(x)
    move = CANCELLATION_MOVE * np.maximum(tolerance.size, 1.0) if game.costs.is_quadratic else tolerance.size
    move = np.minimum(move, span)
    own_terms = second_order.abs_own_hessian @ (np.abs(x) + move)
    is_curved = (own_terms > 0) & np.isfinite(own_terms) & (game.lb < game.ub) & ~game.is_price
    error = np.where(is_curved, tolerance.gradient_error + ROUNDING_ERROR * own_terms, 0.0)
    doubtful = []
    for k in np.flatnonzero(sum_by_player(game, error * move) > allowed).tolist():
        curved = game.slices[k].start + np.flatnonzero(is_curved[game.slices[k]])
        hessian = second_order.own_hessian[curved][:, curved]
        hidden = error[curved] * np.minimum(move[curved], _reach(tolerance, curved, hessian, error[curved]))
        if hidden.sum() > allowed[k]:
            doubtful += curved[hidden >= hidden.mean() / 2].tolist()
    return np.array(doubtful, int)


def _reach(tolerance: PointTolerance, variables: Array, H: Matrix, error: Array) -> Array:
    """Return how far an error in the gradient can move the minimum in these variables, whose Hessian is H.

    That is error / μ where H ⪰ diag(μ), but at least 1 for an integer. A variable stays at its bound if its gradient
    outweighs the error and the effect of the others' Newton steps. A quadratic cost that is not strictly convex may
    have another minimum anywhere.
    """
    game = tolerance.game
    if game.costs.is_quadratic and not _modulus(H).all():
        return np.full(len(variables), np.inf)
    F = tolerance.gradient[variables]
    is_at_bound = is_at_downhill_bound(tolerance.x.value, tolerance.gradient, game.lb, game.ub)[variables]
    steps = np.where(~is_at_bound & (H.diagonal() > 0), np.abs(F) / H.diagonal(), 0.0)
    free = np.flatnonzero(~(is_at_bound & (np.abs(F) > 2 * (error + abs(H) @ steps))))
    reach = np.zeros(len(variables))
    if len(free):
        reach[free] = np.maximum(error[free] / _modulus(H[free][:, free]), game.integer[variables][free])
    return reach


def _modulus(H: Matrix) -> Array:
    modulus = matrix_modulus(H)
    return np.zeros(H.shape[0]) if modulus is None else modulus
