"""The size of each variable at a point, against which a move is called short or long.

A variable's size is its absolute value. Near zero that says nothing, and its unit may come from a bound that is never
reached. So the size is then taken from the data: it is the value at which the variable's terms would match the other
terms of the equations in which it appears. Those are the first-order conditions F = 0, which include the markets, and
the linear constraints. If equation r has the coefficients a_ri and terms whose absolute values add up to T_r,

    1 / s_i  =  Σ_r |a_ri| / T_r.

For example, a firm with the profit (a − b·q)·q has T = a at q = 0, and so the size a / 2b in any units.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Jacobian, reciprocal
from pyomo_gnep.games.game import Game
from pyomo_gnep.thresholds import MIN_RESOLVED_VALUE, MIN_SIZE

# A size is passed along a chain of at most this many equations between variables that are all near zero.
MAX_SIZE_CHAIN = 10
# A size is divided by this for as long as a move of that length changes the gradient by this many times its terms.
SIZE_REDUCTION = 8.0


def variable_sizes(game: Game, x: Array, F: Array, abs_J: Jacobian, default: Array) -> Array:
    """Return each variable's size at x, where F and its Jacobian have these values and absolute values.

    A size from the data lies between MIN_SIZE times `default` and the rescaled game's unit. `default` serves for
    integers, and where the data have no scale, as in x².
    """
    is_small = (np.abs(x) < MIN_RESOLVED_VALUE * default) & ~game.integer
    centre = x
    if x[is_small].any():
        # A solver's error is no evidence of a size, so the equations are taken where the small values are zero.
        rounded = game.clip(np.where(is_small, 0.0, x))
        if np.isfinite(gradient := game.costs.gradient(rounded)).all():
            centre, F, abs_J = rounded, gradient, game.costs.curvature(rounded).abs_jacobian

    known = np.abs(centre)
    for _ in range(MAX_SIZE_CHAIN):
        terms = np.abs(F) + np.nan_to_num(abs_J @ known, posinf=0.0)
        balanced = _balancing_sizes(game, terms, abs_J, known)
        is_waiting = is_small & (known == 0)
        if balanced[is_waiting].all() or not balanced[is_waiting].any():
            break
        known = np.where(is_waiting, np.minimum(balanced, 1.0), known)

    size = np.where((balanced > 0) & ~game.integer, np.minimum(balanced, 1.0), default)
    if is_small.any() and not game.costs.is_quadratic:
        size = _within_linearisation(game, centre, F, terms, abs_J, size, is_small)
    return np.maximum(np.abs(x), np.maximum(size, MIN_SIZE * default))


def _balancing_sizes(game: Game, gradient_terms: Array, abs_J: Jacobian, known: Array) -> Array:
    """Return s of the formula above, or zero for a variable whose equations have no other terms."""
    weights = np.nan_to_num(reciprocal(gradient_terms) @ abs_J, posinf=0.0)
    constraints = game.constraints
    if count := constraints.A.shape[0]:
        weights += reciprocal(constraints.limit_sizes[:count] + constraints.abs_A @ known) @ constraints.abs_A
    return reciprocal(weights)


def _within_linearisation(
    game: Game, x: Array, F: Array, terms: Array, abs_J: Jacobian, size: Array, is_small: Array
) -> Array:
    """Reduce the small variables' sizes until terms of higher order no longer outweigh those that show at x.

    At q = 0, the profit q − 1e12·q³ has no curvature, but it turns within 1e-6.
    """
    direction = np.where(x < game.ub, 1.0, -1.0) * is_small
    is_open = is_small
    while is_open.any():
        linear_terms = terms + np.nan_to_num(abs_J @ (size * is_small), posinf=0.0)
        change = np.abs(game.costs.gradient(game.clip(x + direction * size)) - F)
        is_open = is_open & (change > SIZE_REDUCTION * linear_terms) & (linear_terms > 0) & (size > MIN_SIZE)
        size = np.where(is_open, size / SIZE_REDUCTION, size)
    return size
