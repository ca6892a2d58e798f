"""How large a regret or a violation is, measured against what a typical move does. See docs/results.md."""

from dataclasses import dataclass

import numpy as np

from ..game import Game, QuadraticCosts
from ..matrices import Array, entries, group_max, norm

ROW_TOLERANCE = 1e-6
SMALLEST_MOVE = 1e-4  # curvature may show that a variable's unit is too large, by up to this factor
SMALLEST_SHARE = 1e-5  # of a player's scale; no variable is taken to be more precise than this allows
JITTER = 1e8  # a solver's noise on the variables that stay put must be far below the tolerance
BEYOND_DATA = 10.0
NO_BOUND = 1e8  # a wider range, in the rescaled game, only stands for the lack of one
PROBES = 4


@dataclass(frozen=True, eq=False)
class Scales:
    move: Array  # u_i, a typical move of each variable
    variable: Array  # what that move does to its owner's cost
    player: Array  # s_k, the largest of these
    least_share: float  # of a player's scale, below which rounding error hides a gain

    def of_deviation(self, player: int, own: slice, step: Array) -> float:
        """The scale of the variables that a deviation moves, so that an idle penalty term cannot excuse a gain."""
        shares, effects, scale = np.abs(step) / self.move[own], self.variable[own], float(self.player[player])
        moved = shares > 1e-9
        if not moved.any():
            return scale
        jitter = JITTER * np.nan_to_num(shares[~moved]) @ effects[~moved]
        return min(scale, max(effects[moved].max(), jitter, self.least_share * scale))


def measure(game: Game, span: Array, convex: Array, x: Array, F: Array) -> Scales:
    """`convex` marks the players who are convex quadratics, whose regrets can be bounded to any precision."""
    J, size = game.costs.jacobian(x), np.abs(x)
    if norm(x) > BEYOND_DATA:
        size = np.minimum(size, explained_size(game, span, x))

    def effects(one: Array) -> tuple[Array, Array]:
        move = np.minimum(span, np.maximum(one, size))
        return move, move * np.maximum(np.abs(F), J.row_max(move))

    one = 1 / game.units.variables
    move, variable = effects(one)
    player = group_max(game.owner, variable, game.players)
    is_quadratic = isinstance(game.costs, QuadraticCosts)
    if not is_quadratic:
        # Derivatives overstate a move's effect near a singularity, and miss it where a cost is flat to second order.
        player = np.maximum(np.minimum(player, 4 * _effect(game, x, move / 2)), _effect(game, x, move / 20))
    curvature = J.diagonal()
    shrinks = (curvature > 0) & ~game.integer & (np.abs(x) < one)
    if shrinks.any():
        # The distance over which the variable's own curvature changes its gradient as much as the other terms do.
        natural = np.maximum(np.abs(F), J.row_max(np.abs(x))) / np.where(shrinks, curvature, 1.0)
        move, variable = effects(np.where(shrinks, np.clip(natural, SMALLEST_MOVE * one, one), one))
        player = np.where(convex, group_max(game.owner, variable, game.players), player)
    # A quadratic gain is computed from the step, and a nonlinear one as a difference of two whole costs.
    return Scales(move, variable, player, 1e-9 if is_quadratic else SMALLEST_SHARE)


def explained_size(game: Game, span: Array, x: Array) -> float:
    """How large the data of a quadratic game can be expected to make a variable.

    Where players outbid each other for ever, each step gains the same while |x| grows. A scale that grew with |x|
    would in the end call that an equilibrium.
    """
    if not isinstance(game.costs, QuadraticCosts):
        return np.inf
    balance = np.abs(game.costs.d) / game.costs.M.row_max(np.ones(game.n))
    sizes = np.concatenate([balance, game.rows.lower, game.rows.upper, game.clip(np.zeros(game.n)), x[span < NO_BOUND]])
    return BEYOND_DATA * max(1.0, norm(sizes[np.isfinite(sizes)]))


def _effect(game: Game, x: Array, move: Array) -> Array:
    """What moves of this size do to each cost, to first order at their far ends: the median over a few directions."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES // 2, game.n))
    up, down = np.minimum(move, (game.ub - x) / 2), np.minimum(move, (x - game.lb) / 2)
    effects = []
    for sign in (*signs, *-signs):
        # A variable at or near a bound moves away from it.
        step = np.where((up > 4 * down) | ((sign > 0) & (down <= 4 * up)), up, -down)
        slopes = np.nan_to_num(game.costs.gradient(x + step), posinf=0.0, neginf=0.0)
        effects.append(group_max(game.owner, np.abs(slopes * step), game.players))
    return np.median(effects, axis=0)


def row_scales(game: Game, x: Array, move: Array) -> Array:
    """Each row's largest term, and at least what its least influential variable can do: a big-M excuses nothing."""
    count = len(game.rows)
    rows, columns, slopes = entries(game.rows.jacobian(x))
    effects = np.abs(slopes) * move[columns]
    least = np.full(count, np.inf)
    np.minimum.at(least, rows[effects > 0], effects[effects > 0])
    floor = 1e-3 * np.minimum(1.0, 1 / game.units.rows)
    least = np.maximum(np.where(np.isfinite(least), least, floor), 1e-6 * group_max(rows, effects, count))
    linear = game.rows.A.shape[0]
    least[linear:] = np.maximum(least[linear:], floor[linear:])  # a curved row may be flat at x
    scale = np.maximum(least, group_max(rows, np.abs(slopes * x[columns]), count))
    # Near a singularity a curved row's slope says nothing of its size.
    scale[linear:] = np.minimum(scale[linear:], 10.0 + np.abs(game.rows.values(x)[linear:]))
    return scale


def broken_rows(game: Game, x: Array, values: Array, move: Array) -> Array:
    excess = np.maximum(game.rows.lower - values, values - game.rows.upper)
    if (excess * np.maximum(game.units.rows, 1.0) <= 1e-12).all():
        return np.zeros(0, int)
    return np.flatnonzero(~(excess <= ROW_TOLERANCE * row_scales(game, x, move)) | ~np.isfinite(values))
