"""Tests for points at which rounding error could hide a gain, that is, a fall in a player's cost by deviating alone.

A variable that fails one of the first two tests is "below resolution", and no claim is made about the point. A player
who fails the third is certified again, on its cost as the user wrote it.

F stacks each player's gradient in its own variables, J is the Jacobian of F, and H is the part of J that holds each
player's own Hessian. The vector s holds the variables' typical sizes, and `span` the widths of their feasible ranges.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, group_max
from pyomo_gnep.games.costs import Curvature
from pyomo_gnep.games.game import Game
from pyomo_gnep.responses.kkt_residual import hidden_gains
from pyomo_gnep.thresholds import (
    CANCELLATION_DISTANCE,
    CANCELLATION_MOVE,
    DEFAULT_TOL,
    HARMLESS_GRADIENT_ERROR,
    MACHINE_EPSILON,
    MAX_RESOLVED_VALUE,
    RESOLVED_CURVATURE_MARGIN,
    ROUNDING_ERROR,
    UNBOUNDED_RANGE,
)

from .objective_scale import least_positive, sum_by_player
from .point_tolerance import PointTolerance, is_at_downhill_bound


def is_too_large(game: Game, x: Array, unit: Array, span: Array, payoffs: Array, gradient_size: Array) -> Array:
    """Test which of the practically unbounded variables are so large that a short move is lost in rounding error.

    That is so if |x_i| / unit_i exceeds MAX_RESOLVED_VALUE. It is also so beyond CANCELLATION_DISTANCE if the payoff is
    only what is left where large terms cancel: payoff < DEFAULT_TOL · gradient_size_i · |x_i|.
    """
    distance = np.abs(x) / unit * (span > UNBOUNDED_RANGE)
    terms_cancel = (distance > CANCELLATION_DISTANCE) & (payoffs[game.owner] < DEFAULT_TOL * gradient_size * np.abs(x))
    return terms_cancel | (distance > MAX_RESOLVED_VALUE)


def is_lost_in_gradient_error(
    game: Game, tol: float, second_order: Curvature, x: Array, F: Array, data_error: Array, size: Array, allowed: Array
) -> Array:
    """Test in which variables the error in F could hide a gain of more than each player is `allowed`.

    This happens when an unstable state equation is substituted into the cost, and along the flat direction of a large
    penalty such as 1e12·(x − y)². Only free continuous variables with H_ii > 0 are tested.

    `data_error` is the error that the data and the rivals' values leave in F. The total error e adds that of the
    player's own terms, MACHINE_EPSILON · |H| |x|. The hidden gain is at most Σ_i e_i s_i, and where that is too much,
    `hidden_gains` gives a sharper estimate that uses the curvature. A player fails if this estimate exceeds both what
    is allowed and a harmless share of its cost's terms. The variables with more than an even part of the limit are
    then marked.
    """
    is_lost = np.zeros(game.n, bool)
    is_free = (second_order.diagonal > 0) & (game.lb < game.ub) & ~game.integer & ~game.is_price
    total_error = data_error + MACHINE_EPSILON * (second_order.abs_own_hessian @ np.abs(x))
    if (sum_by_player(game, total_error * is_free * size) <= allowed).all():
        return is_lost

    # A variable stays at its bound if its gradient outweighs the error and the effect of the others' Newton steps.
    is_at_bound = is_at_downhill_bound(x, F, game.lb, game.ub)
    steps = np.where(is_free & ~is_at_bound, np.abs(F) / second_order.diagonal, 0.0)
    is_free &= ~(is_at_bound & (np.abs(F) > 2 * (total_error + second_order.abs_own_hessian @ steps)))

    # A harmless gain is a tiny share of the player's least quadratic term, and of its largest linear term.
    least_quadratic = least_positive(game.owner, second_order.diagonal * size**2, game.players)
    rival_terms = second_order.abs_jacobian @ np.abs(x) - second_order.abs_own_hessian @ np.abs(x)
    coefficients = rival_terms + game.costs.gradient_constant_size
    largest_linear = group_max(game.owner, coefficients * size * (coefficients > total_error * is_free), game.players)
    term_size = np.where(largest_linear > 0, np.minimum(least_quadratic, largest_linear), least_quadratic)
    harmless = HARMLESS_GRADIENT_ERROR * term_size

    # Both of those terms may come from a penalty. The bounds on a gain treat a gradient within `data_error` as zero,
    # so what that error hides is also limited to `tol` in the user's units.
    for error, excused in ((total_error, harmless), (data_error, np.minimum(harmless, tol / game.units.costs))):
        error, limit = error * is_free, np.maximum(allowed, excused)
        for k in np.flatnonzero(sum_by_player(game, error * size) > limit).tolist():
            free = game.slices[k].start + np.flatnonzero(error[game.slices[k]])
            gains = hidden_gains(second_order.own_hessian[free][:, free], error[free], size[free], tol)
            is_lost[free] |= (gains.sum() > limit[k]) & (gains > limit[k] / len(free))
    return is_lost


def players_with_cancellation(tolerance: PointTolerance, span: Array, modulus: Array, payoffs: Array) -> list[int]:
    """Return the quadratic players for whom cancellation among the expanded terms of the cost could hide a gain.

    Expanding a large penalty such as 1e12·(x − y)² rounds the other terms' coefficients. That can hide the better of
    two local optima, or even that the cost is not convex. The rounded H changes the gradient by up to
    e = ROUNDING_ERROR · |H| s over a move of s, and so changes the cost over a move of r by about

        Σ_i e_i r_i max(r_i / s_i, 1).

    The move r_i is CANCELLATION_MOVE · max(s_i, 1), within the span. But where the convexity modulus μ, for which
    H ⪰ diag(μ), has μ_i s_i far above e_i, only the next integer is in question: r_i is 1 for an integer, and else 0.

    `payoffs` are the values of the user's own objectives, in the user's units.
    """
    game, tol = tolerance.game, tolerance.tol
    size, error = tolerance.size, ROUNDING_ERROR * tolerance.curvature
    is_resolved = modulus * size > RESOLVED_CURVATURE_MARGIN * error
    move = np.where(is_resolved, 1.0 * game.integer, CANCELLATION_MOVE * np.maximum(size, 1.0))
    move = np.minimum(move, span)
    hidden = sum_by_player(game, error * move * np.fmax(move / size, 1.0))
    # The expanded terms inflate the scale too. So the user's payoff caps it or, if that is zero, the user's unit.
    unit = 1 / game.units.costs
    scale = np.minimum(np.where(payoffs != 0, np.abs(payoffs), 1.0) * unit, tolerance.bound_scale)
    hides_gain = hidden > np.maximum(tol * scale, np.minimum(tolerance.zero_payoff_allowance, tol * unit))
    return np.flatnonzero(hides_gain[: game.optimising_players]).tolist()
