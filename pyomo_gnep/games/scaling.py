"""Rescales a game so that its variables, costs and constraint coefficients are of order 1.

Each variable, cost and constraint is divided by its *unit*. Every unit is a power of two, so no rounding error arises
and the rescaled game is exactly the same game. The units are chosen in this order:

1. A variable's unit is the width of its range, if that is narrow. For a wide range it is estimated from the costs, the
   constraints and the starting point, and magnitudes.py can show it to be large. An integer keeps the unit 1.
2. A cost's unit is the largest *effect* of its player's variables, leaving out penalty terms. A variable's effect is
   its unit times the typical magnitude of the cost's derivative in it.
3. A constraint's unit is its largest coefficient in the rescaled variables.

A market, which is a last player who owns a price, may also have the sign of its clearing condition reversed.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.matrices import Array, Matrix, are_equal, entries, group_max, rescale, row_max
from pyomo_gnep.thresholds import FEASIBILITY_TOL, MAX_ESTIMATED_UNIT

from .constraints import Constraints
from .game import Game, Units
from .magnitudes import balanced_sizes
from .quadratic_costs import QuadraticCosts

# A wider range may only stand for "no bound", so other evidence is sought for the variable's unit.
MAX_NARROW_RANGE = 1e2
# An estimate of a variable's unit below this is more likely to come from noise in the data.
MIN_ESTIMATED_UNIT = 1e-6
# A variable's magnitude is propagated along a chain of at most this many equality constraints.
MAX_SIZE_PROPAGATION_ROUNDS = 100
# A start that multiplies the gradient by more than this lies far up an exponential, and is no guide to the units.
MAX_START_GRADIENT_RATIO = 1e8
# The data of a game may change by this factor between two solves before its units are chosen anew.
MAX_DATA_CHANGE_FOR_SAME_UNITS = 8.0
# An effect on a cost that is this many times another may come from a penalty term.
PENALTY_EFFECT_RATIO = 1e5


def normalise(game: Game, max_sizes: Array | float = np.inf) -> Game:
    """Return the rescaled game, in which no variable's unit exceeds its `max_sizes`. Its `units` lead to the user's."""
    unit, x, gradient_size = _units_and_gradient(game, max_sizes)
    if len(game.markets) and not game.costs.is_quadratic and (np.abs(game.start) > 1).any():
        # The user's start sets the units of wide variables, unless the market conditions explode there.
        without_start = _units_and_gradient(replace(game, start=np.full(game.n, np.nan)), max_sizes)
        if np.median(gradient_size) > MAX_START_GRADIENT_RATIO * np.median(without_start[2]) > 0:
            unit, x, gradient_size = without_start
    cost_unit = _power_of_two(_cost_sizes(game, unit * gradient_size))
    constraint_unit = _power_of_two(_constraint_sizes(game, game.constraints.jacobian(x), unit))
    scaled = _in_units(game, Units(unit, cost_unit, constraint_unit))
    scaled.cached_spans = None if game.cached_spans is None else game.cached_spans / unit
    return _with_increasing_conditions(scaled)


def in_units_of(game: Game, reference: Game) -> Game:
    """Return the game with the units and signs of `reference`, a rescaled game that differs only in its data."""
    scaled, signs = _in_units(game, reference.units), reference.labels.signs * game.labels.signs
    return scaled if (signs > 0).all() else _with_signs(scaled, signs)


def in_previous_units(game: Game, previous: Game) -> Game | None:
    """Return the game in the units of the rescaled game of an earlier solve, and with its cached results if they hold.

    Returns None unless the two games are alike in their structure, and their data are of similar magnitudes.
    """
    if len(game.constraints) != len(previous.constraints) or len(game.markets) != len(previous.markets):
        return None
    if not are_equal(game.owner, previous.owner) or not are_equal(game.integer, previous.integer):
        return None
    if (
        game.costs.is_quadratic != previous.costs.is_quadratic
        or game.constraints.A.shape != previous.constraints.A.shape
    ):
        return None
    scaled = in_units_of(game, previous)
    has_same_matrices = scaled.reuse_caches(previous)
    is_narrow = game.ub - game.lb <= MAX_NARROW_RANGE
    new, old = (_data_sizes(each, is_narrow, has_same_matrices) for each in (scaled, previous))
    is_similar = (new <= MAX_DATA_CHANGE_FOR_SAME_UNITS * old) & (old <= MAX_DATA_CHANGE_FOR_SAME_UNITS * new)
    return scaled if is_similar.all() else None


def _data_sizes(game: Game, is_narrow: Array, has_same_matrices: bool) -> Array:
    """Return the magnitudes of the data from which a rescaled game's units would be chosen.

    A narrow variable has its unit from its range, so a datum that is small beside that variable's coefficient in the
    same row may change freely. A wide variable has its unit from these data alone, so its coefficients do not count.
    """
    constraints, count = game.constraints, game.constraints.A.shape[0]
    negligible = np.r_[row_max(constraints.A, 1.0 * is_narrow), np.ones(len(constraints) - count)]
    sizes = [game.ub - game.lb, np.maximum(np.abs([constraints.lower, constraints.upper]), negligible).ravel()]
    if game.costs.is_quadratic:
        sizes.append(np.maximum(np.abs(game.quadratic.d), game.quadratic.M.row_max(1.0 * is_narrow)))
        sizes += [] if has_same_matrices else [game.quadratic.M.row_max(np.ones(game.n))]
    else:
        # The gradient is of order 1 there, unless its terms happen to cancel.
        gradient = np.nan_to_num(np.abs(game.costs.gradient(interior_point(game))))
        sizes.append(np.maximum(group_max(game.owner, gradient, game.players), 1 / MAX_DATA_CHANGE_FOR_SAME_UNITS))
    return np.concatenate(sizes if has_same_matrices else [*sizes, row_max(constraints.A)])


def _in_units(game: Game, units: Units) -> Game:
    """Return the game with each variable, cost and constraint divided by its unit."""
    unit, constraint_unit, linear_count = units.variables, units.constraints, game.constraints.A.shape[0]
    constraints = Constraints(
        rescale(game.constraints.A, 1 / constraint_unit[:linear_count], unit),
        game.constraints.lower / constraint_unit,
        game.constraints.upper / constraint_unit,
        game.constraints.owner,
        game.constraints.nonlinear and game.constraints.nonlinear.rescaled(unit, constraint_unit[linear_count:]),
        game.constraints.fixed_term_size / constraint_unit,
    )
    costs, lb, ub, start = game.costs.rescaled(unit, units.costs), game.lb / unit, game.ub / unit, game.start / unit
    return Game(
        game.sizes, costs, lb, ub, game.integer, constraints, game.labels, start, units, game.markets, game.has_leader
    )


def _units_and_gradient(game: Game, max_sizes: Array | float) -> tuple[Array, Array, Array]:
    """Return the variables' units, an interior point at that scale, and the gradient's typical magnitude near it."""
    unit = _power_of_two(np.where(game.integer, 1.0, np.minimum(_variable_sizes(game), max_sizes)))
    x = interior_point(game, unit)
    return unit, x, game.costs.typical_gradient(x, np.minimum((game.ub - game.lb) / 2, unit), unit)


def _with_increasing_conditions(game: Game) -> Game:
    """Negate each market condition that is an equality in a bounded price, if it seems to fall as the price rises.

    The user may write an equality either way round. But the search treats it as complementary to the price's bounds,
    and so needs the form that rises with the price, as supply less demand does.
    """
    markets, prices = game.markets, game.prices
    is_equality = ~markets.complements_lower & ~markets.complements_upper
    needs_sign = is_equality & (np.isfinite(game.lb) | np.isfinite(game.ub))[prices]
    if not needs_sign.any():
        return game
    # Row m of `row` holds the derivatives of market m's condition. Row m of `column` holds those of the players'
    # gradients in its price.
    J = game.costs.jacobian(interior_point(game))
    direct = sparse.csr_array(J.direct)
    row, column = direct[prices], direct[:, prices].T
    if J.left is not None:
        row, column = row + J.left[prices] @ J.right, column + (J.left @ J.right[:, prices]).T
    is_quantity = 1.0 * ~game.is_price
    # There are three estimates of how a condition changes with its price, and the first nonzero one decides.
    direct_change = J.diagonal()[prices]
    # The players move each quantity against the change that the price makes in its entry of the gradient.
    change_by_responses = -row.multiply(column) @ is_quantity
    # A price that is in no cost is in budget constraints, so the quantities are demands, which fall as it rises.
    change_by_demands = -(row @ is_quantity)
    estimates = np.array([direct_change, change_by_responses, change_by_demands])
    change = estimates[(estimates != 0).argmax(axis=0), np.arange(len(markets))]
    signs = np.r_[np.ones(game.optimising_players), np.where(needs_sign & (change < 0), -1.0, 1.0)]
    return game if (signs > 0).all() else _with_signs(game, signs)


def _with_signs(game: Game, signs: Array) -> Game:
    """Multiply each player's cost or market's condition by its sign, and record that in the labels."""
    labels = replace(game.labels, signs=game.labels.signs * signs)
    return replace(game, costs=game.costs.rescaled(np.ones(game.n), signs), labels=labels)


def condition_units(game: Game) -> Array:
    """Return the unit of each market's condition. It is an entry of the gradient, and so a cost per unit of price."""
    return game.units.costs[game.optimising_players :] / game.units.variables[game.prices]


def interior_point(game: Game, size: Array | float = 1.0) -> Array:
    """Return a point well inside the bounds, where nonlinear terms are most likely to be defined.

    Each variable is as near to zero as it can be at a distance of `size` from its bounds, or at the middle of a
    narrower range. One without bounds is at `size`.
    """
    margin = np.minimum((game.ub - game.lb) / 2, size)
    target = np.where(np.isinf(game.lb) & np.isinf(game.ub), size, 0.0)
    return np.minimum(np.maximum(target, game.lb + margin), game.ub - margin)


def starting_point(game: Game) -> Array:
    """Return the user's initial values, with zero for the missing ones, projected onto the bounds and integrality.

    If the gradient or a constraint is undefined there, an interior point is returned instead.
    """
    x = game.clip(np.nan_to_num(game.start))
    if game.is_linear_quadratic or np.isfinite(np.r_[game.costs.gradient(x), game.constraints.values(x)]).all():
        return x
    return game.clip(interior_point(game))


def range_widths(game: Game) -> Array:
    """Return the width of each variable's range. If any is wide, the linear constraints first tighten the bounds."""
    width = game.ub - game.lb
    if not len(game.constraints) or (width * game.units.variables <= MAX_NARROW_RANGE).all():
        return width
    if game.cached_spans is None:
        lb, ub = game.constraints.implied_bounds(game.owner, game.lb, game.ub)
        # If the constraints fix a variable, its implied range says nothing about its size, so its own bounds are kept.
        game.cached_spans = np.where(ub - lb > FEASIBILITY_TOL * np.abs(lb), ub - lb, width)
    return game.cached_spans


def _variable_sizes(game: Game) -> Array:
    """Estimate the typical magnitude of each variable, which is the width of its range if that is narrow.

    A unit that is too small does little harm, since tolerances grow with |x|. So every estimate errs on that side.
    """
    width = range_widths(game)
    least_magnitude = np.abs(np.clip(0.0, game.lb, game.ub))
    is_narrow = width <= MAX_NARROW_RANGE
    if is_narrow.all():
        return width
    # In the estimates below, NaN means that there is no evidence.
    if isinstance(game.costs, QuadraticCosts):
        by_constraints = _sizes_from_constraints(game, np.where(is_narrow, width, least_magnitude))
        finite_extent = np.where(width > MAX_ESTIMATED_UNIT, np.fmin(by_constraints, width), width)
        extent = np.where(np.isinf(width), by_constraints, finite_extent)
        # Where M_ii > 0, x_i settles where M_ii·x_i balances the largest other term of its entry of Mx + d. Those
        # terms need the other variables' sizes, which are first estimated from d alone.
        M, d = game.costs.M, np.abs(game.costs.d)
        curvature = np.where(M.diagonal() > 0, M.diagonal(), np.nan)
        first_estimate = np.nan_to_num(np.fmin(d / curvature, extent))
        by_curvature = np.maximum(d, M.row_max(first_estimate)) / curvature
        # A nearly flat cost gives a huge size, which is capped at a multiple of what the feasible set suggests.
        estimate = np.fmin(np.where(by_curvature > 0, by_curvature, np.nan), MAX_NARROW_RANGE * extent)
        estimate = np.where(np.isnan(by_curvature), extent, estimate)
    else:
        # The user's start is the best evidence, and then the geometric mean of 1 and a finite width.
        by_width = np.where(np.isinf(width), np.nan, np.sqrt(width))
        estimate = np.where(np.abs(game.start) > 1, np.abs(game.start), by_width)
        estimate = np.where(np.isnan(estimate), _sizes_from_equalities(game), estimate)
    estimate = np.clip(np.nan_to_num(estimate, nan=1.0), MIN_ESTIMATED_UNIT, MAX_ESTIMATED_UNIT)
    sizes = np.where(is_narrow, width, np.minimum(np.maximum(estimate, least_magnitude), width))
    balanced = balanced_sizes(game, np.where(is_narrow | game.integer, sizes, np.nan), interior_point(game, sizes))
    if not game.costs.is_quadratic:
        # With no start, a variable would get the unit 1, however small its values are.
        is_small = ~is_narrow & (balanced < 1 / MAX_NARROW_RANGE) & ~(np.abs(game.start) > 0)
        sizes = np.where(is_small, np.maximum(balanced, MIN_ESTIMATED_UNIT), sizes)
        balanced = np.where(game.is_price & (np.abs(game.start) > 1), np.abs(game.start), balanced)
    balanced = np.minimum(
        balanced, np.fmin(width, MAX_NARROW_RANGE * _sizes_from_constraints(game, np.nan_to_num(balanced)))
    )
    # A larger size is believed only if it follows from the equations, or is the user's start for a price.
    return np.where(balanced > MAX_ESTIMATED_UNIT, np.maximum(balanced, sizes), sizes)


def _sizes_from_constraints(game: Game, known_sizes: Array) -> Array:
    """Return the least size at which each variable's term matches the magnitude of one of its linear constraints.

    That magnitude is the largest of the constraint's finite limits and of its terms at `known_sizes`. The result is
    NaN for a variable that is in no constraint of positive magnitude.
    """
    limits = game.constraints.limit_sizes
    magnitudes = np.maximum(limits[: game.constraints.A.shape[0]], row_max(game.constraints.A, known_sizes))
    rows, columns, values = game.constraints.linear_entries
    sizes = np.full(game.n, np.nan)
    has_magnitude = magnitudes[rows] > 0
    np.fmin.at(sizes, columns[has_magnitude], (magnitudes[rows] / np.abs(values))[has_magnitude])
    return sizes


def _sizes_from_equalities(game: Game) -> Array:
    """Propagate the right-hand sides of the linear equalities to the variables, as a supply spreads through a network.

    A variable gets the least size at which its term matches the magnitude of one of its equalities. That term then
    gives a magnitude to its other equalities. The result is NaN where no size above MAX_NARROW_RANGE arrives.
    """
    linear_count, sizes = game.constraints.A.shape[0], np.full(game.n, np.nan)
    is_equality = (game.constraints.lower == game.constraints.upper)[:linear_count]
    rows, columns, values = entries(game.constraints.A[is_equality])
    magnitudes = np.abs(game.constraints.upper[:linear_count][is_equality])
    for _ in range(MAX_SIZE_PROPAGATION_ROUNDS):
        is_new = (magnitudes[rows] > 0) & np.isnan(sizes[columns])
        if not is_new.any():
            break
        np.fmin.at(sizes, columns[is_new], (magnitudes[rows] / np.abs(values))[is_new])
        magnitudes = group_max(rows, np.nan_to_num(sizes)[columns] * np.abs(values), len(magnitudes))
    return np.where(sizes > MAX_NARROW_RANGE, sizes, np.nan)


def _cost_sizes(game: Game, effects: Array) -> Array:
    """Return the largest effect of each player's variables on its cost, leaving out penalty terms.

    If at least a third of a player's nonzero effects are far below its largest, the others are taken for penalties.
    """
    largest = group_max(game.owner, effects, game.players)
    is_small = (effects > 0) & (PENALTY_EFFECT_RATIO * effects < largest[game.owner])
    small_count, nonzero_count = (np.bincount(game.owner, mask, game.players) for mask in (is_small, effects > 0))
    has_penalty = 3 * small_count >= np.maximum(nonzero_count, 1)
    return np.where(has_penalty, group_max(game.owner, effects * is_small, game.players), largest)


def _constraint_sizes(game: Game, jacobian: Matrix, unit: Array) -> Array:
    """Return each constraint's largest rescaled coefficient, among its continuous variables if it has any.

    The search solves for those with the integers fixed, and a binary's big-M coefficient would dwarf theirs.
    """
    if not game.integer.any():
        return row_max(jacobian, unit)
    largest_continuous = row_max(jacobian, unit * ~game.integer)
    return np.where(largest_continuous > 0, largest_continuous, row_max(jacobian, unit))


def _power_of_two(sizes: Array) -> Array:
    """Round each size down to a power of two. One that is not positive and finite gives 1."""
    return np.exp2(np.floor(np.log2(np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0))))
