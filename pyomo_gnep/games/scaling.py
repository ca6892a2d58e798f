"""Puts a game on a common scale. Every factor is a power of two, so the rescaled game is exactly the same game."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.matrices import Array, Matrix, are_equal, entries, group_max, rescale, row_max
from pyomo_gnep.thresholds import FEASIBILITY_TOL

from .constraints import Constraints
from .game import Game, Units
from .quadratic_costs import QuadraticCosts

WIDE = 1e2  # a wider range may only stand for "no bound", so other evidence is sought for the variable's unit
SMALLEST_UNIT = 1e-6  # a guess below this is likelier to be noise in the data
LARGEST_UNIT = 2e4  # and one above this, a stand-in for infinity
LONGEST_CHAIN = 100  # of equalities, along which a size is passed on
EXPLOSION = 1e8  # a start at which conditions are this much larger is far up an exponential, and no guide to size
DRIFT = 8.0  # a factor by which data may change before their units are chosen anew
PENALTY = 1e5  # an effect this many times another is taken for a penalty


def normalise(game: Game) -> Game:
    """The game in units where typical moves, their effects on each cost, and the rows' coefficients are near 1."""
    unit, x, slopes = _probed(game)
    if len(game.markets) and not game.costs.is_quadratic and (np.abs(game.start) > 1).any():
        without_start = _probed(replace(game, start=np.full(game.n, np.nan)))
        if np.median(slopes) > EXPLOSION * np.median(without_start[2]) > 0:
            unit, x, slopes = without_start
    cost_unit = _power_of_two(_cost_sizes(game, unit * slopes))
    row_unit = _power_of_two(_row_sizes(game, game.constraints.jacobian(x), unit))
    scaled = _in_units(game, Units(unit, cost_unit, row_unit))
    scaled.cached_spans = None if game.cached_spans is None else game.cached_spans / unit
    return _oriented(scaled)


def scaled_as(game: Game, model: Game) -> Game:
    """In the units of a rescaled game that differs from it only in its data."""
    scaled, signs = _in_units(game, model.units), model.labels.signs * game.labels.signs
    return scaled if (signs > 0).all() else _turned(scaled, signs)


def in_previous_units(game: Game, older: Game) -> Game | None:
    """Those of a rescaled game with the same matrices and bounds, unless its other data have since changed in size."""
    if not (game.is_linear_quadratic and older.is_linear_quadratic) or len(game.constraints) != len(older.constraints):
        return None
    if not are_equal(game.owner, older.owner) or len(game.markets):
        return None
    scaled = _in_units(game, older.units)
    if not (are_equal(scaled.lb, older.lb) and are_equal(scaled.ub, older.ub) and scaled.reuse_caches(older)):
        return None
    # A wide variable has its unit from these data alone; another's slope, or a limit, counts beside the matrices.
    is_narrow = (game.ub - game.lb <= WIDE) * 1.0
    floor = np.r_[scaled.quadratic.M.row_max(is_narrow), np.tile(row_max(scaled.constraints.A, is_narrow), 2)]
    new, old = (
        np.maximum(np.abs(np.r_[g.quadratic.d, g.constraints.lower, g.constraints.upper]), floor)
        for g in (scaled, older)
    )
    return scaled if ((new <= DRIFT * old) & (old <= DRIFT * new)).all() else None


def _in_units(game: Game, units: Units) -> Game:
    unit, row_unit, linear = units.variables, units.constraints, game.constraints.A.shape[0]
    rows = Constraints(
        rescale(game.constraints.A, 1 / row_unit[:linear], unit),
        game.constraints.lower / row_unit,
        game.constraints.upper / row_unit,
        game.constraints.owner,
        game.constraints.nonlinear and game.constraints.nonlinear.rescaled(unit, row_unit[linear:]),
        game.constraints.fixed_term_size / row_unit,
    )
    costs, lb, ub, start = game.costs.rescaled(unit, units.costs), game.lb / unit, game.ub / unit, game.start / unit
    return Game(game.sizes, costs, lb, ub, game.integer, rows, game.labels, start, units, game.markets, game.has_leader)


def _probed(game: Game) -> tuple[Array, Array, Array]:
    """The variables' units, a point of that size, and the slopes around it."""
    unit = _power_of_two(np.where(game.integer, 1.0, _variable_sizes(game)))
    x = interior_point(game, unit)
    return unit, x, game.costs.typical_gradient(x, np.minimum((game.ub - game.lb) / 2, unit), unit)


def _oriented(game: Game) -> Game:
    """An equality may be written either way round. A search within bounds needs the one that rises with its price."""
    markets, prices = game.markets, game.prices
    is_open = (
        ~markets.complements_lower & ~markets.complements_upper & (np.isfinite(game.lb) | np.isfinite(game.ub))[prices]
    )
    if not is_open.any():
        return game
    J = game.costs.jacobian(interior_point(game))
    direct = sparse.csr_array(J.direct)
    row, column = direct[prices], direct[:, prices].T
    if J.left is not None:
        row, column = row + J.left[prices] @ J.right, column + (J.left @ J.right[:, prices]).T
    is_chosen = 1.0 * ~game.is_price
    # By the price itself; else by the players who respond to it; else it enters budgets, so the quantities are demands.
    effects = np.array([J.diagonal()[prices], -row.multiply(column) @ is_chosen, -(row @ is_chosen)])
    first = effects[(effects != 0).argmax(axis=0), np.arange(len(markets))]
    signs = np.r_[np.ones(game.optimising_players), np.where(is_open & (first < 0), -1.0, 1.0)]
    return game if (signs > 0).all() else _turned(game, signs)


def _turned(game: Game, signs: Array) -> Game:
    labels = replace(game.labels, signs=game.labels.signs * signs)
    return replace(game, costs=game.costs.rescaled(np.ones(game.n), signs), labels=labels)


def condition_units(game: Game) -> Array:
    """What 1 stands for in each market's condition."""
    return game.units.costs[game.optimising_players :] / game.units.variables[game.prices]


def interior_point(game: Game, size: Array | float = 1.0) -> Array:
    """A point well inside the bounds, where nonlinear terms are most likely to be defined."""
    margin = np.minimum((game.ub - game.lb) / 2, size)
    return np.minimum(
        np.maximum(np.where(np.isinf(game.lb) & np.isinf(game.ub), size, 0.0), game.lb + margin), game.ub - margin
    )


def starting_point(game: Game) -> Array:
    """The user's values, with zero for the missing ones; or an interior point, where the costs are undefined there."""
    x = game.clip(np.nan_to_num(game.start))
    if game.is_linear_quadratic or np.isfinite(np.r_[game.costs.gradient(x), game.constraints.values(x)]).all():
        return x
    return game.clip(interior_point(game))


def spans(game: Game) -> Array:
    """How far each variable can move: its range, or for a wide one the range that the rows leave it."""
    span = game.ub - game.lb
    if not len(game.constraints) or (span * game.units.variables <= WIDE).all():
        return span
    if game.cached_spans is None:
        lb, ub = game.constraints.implied_bounds(game.owner, game.lb, game.ub)
        # A variable that the rows pin down has no size of its own.
        game.cached_spans = np.where(ub - lb > FEASIBILITY_TOL * np.abs(lb), ub - lb, span)
    return game.cached_spans


def _variable_sizes(game: Game) -> Array:
    """A unit that is too small costs little, since tolerances grow with |x|. So every guess here errs on that side."""
    span = spans(game)
    distance = np.abs(np.clip(0.0, game.lb, game.ub))
    narrow = span <= WIDE
    if narrow.all():
        return span
    if isinstance(game.costs, QuadraticCosts):
        by_rows = _sizes_from_rows(game, np.where(narrow, span, distance))
        extent = np.where(np.isinf(span), by_rows, np.where(span > LARGEST_UNIT, np.fmin(by_rows, span), span))
        # A convex variable settles where its curvature balances the largest other term of its gradient.
        M, d = game.costs.M, np.abs(game.costs.d)
        curvature = np.where(M.diagonal() > 0, M.diagonal(), np.nan)
        first_guess = np.nan_to_num(np.fmin(d / curvature, extent))
        natural = np.maximum(d, M.row_max(first_guess)) / curvature
        guess = np.fmin(np.where(natural > 0, natural, np.nan), WIDE * extent)
        guess = np.where(np.isnan(natural), extent, guess)
    else:
        guess = np.where(np.abs(game.start) > 1, np.abs(game.start), np.where(np.isinf(span), np.nan, np.sqrt(span)))
        guess = np.where(np.isnan(guess), _sizes_from_balances(game), guess)
    guess = np.clip(np.nan_to_num(guess, nan=1.0), SMALLEST_UNIT, LARGEST_UNIT)
    return np.where(narrow, span, np.minimum(np.maximum(guess, distance), span))


def _sizes_from_rows(game: Game, known: Array) -> Array:
    """How large a variable must be to match the limits and known terms of its rows; NaN if they say nothing."""
    limits = np.abs(np.nan_to_num([game.constraints.lower, game.constraints.upper], posinf=0.0, neginf=0.0)).max(axis=0)
    magnitudes = np.maximum(limits[: game.constraints.A.shape[0]], row_max(game.constraints.A, known))
    rows, columns, values = game.constraints.linear_entries
    sizes = np.full(game.n, np.nan)
    used = magnitudes[rows] > 0
    np.fmin.at(sizes, columns[used], (magnitudes[rows] / np.abs(values))[used])
    return sizes


def _sizes_from_balances(game: Game) -> Array:
    """How large a variable must be to carry what linear equalities supply, as a flow does; NaN if none reaches it."""
    linear, sizes = game.constraints.A.shape[0], np.full(game.n, np.nan)
    is_equality = (game.constraints.lower == game.constraints.upper)[:linear]
    rows, columns, values = entries(game.constraints.A[is_equality])
    supplies = np.abs(game.constraints.upper[:linear][is_equality])
    for _ in range(LONGEST_CHAIN):
        is_new = (supplies[rows] > 0) & np.isnan(sizes[columns])
        if not is_new.any():
            break
        np.fmin.at(sizes, columns[is_new], (supplies[rows] / np.abs(values))[is_new])
        supplies = group_max(rows, np.nan_to_num(sizes)[columns] * np.abs(values), len(supplies))
    return np.where(sizes > WIDE, sizes, np.nan)


def _cost_sizes(game: Game, effects: Array) -> Array:
    """The largest effect of each player's variables, leaving out penalties: those far above a third of the others."""
    largest = group_max(game.owner, effects, game.players)
    is_dwarfed = (effects > 0) & (PENALTY * effects < largest[game.owner])
    dwarfed, counted = (np.bincount(game.owner, chosen, game.players) for chosen in (is_dwarfed, effects > 0))
    return np.where(
        3 * dwarfed >= np.maximum(counted, 1), group_max(game.owner, effects * is_dwarfed, game.players), largest
    )


def _row_sizes(game: Game, jacobian: Matrix, unit: Array) -> Array:
    """The largest continuous term, if there is one: the search holds the integers, and a big-M would dwarf the rest."""
    if not game.integer.any():
        return row_max(jacobian, unit)
    continuous = row_max(jacobian, unit * ~game.integer)
    return np.where(continuous > 0, continuous, row_max(jacobian, unit))


def _power_of_two(sizes: Array) -> Array:
    """The power of two at or below each size, and 1 where the size says nothing."""
    return np.exp2(np.floor(np.log2(np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0))))
