"""The judge's own feasible points and equilibria. It may miss some, and keeps only those that it is sure of."""

import numpy as np

from . import measure
from .deviations import axis, best_response, gains_from, is_enumerable, product, with_edges

MOST_CELLS = 70_000  # of a full table
COARSE_CELLS = 4000
MOST_CONFIRMED = 25  # of a table's equilibria
SWEEPS = 12
PRECISION = 2e-9  # of a best response, as a share of the range
APART = 1e-3  # a shorter move, as a share of the range, may rightly tie


def feasible_points(game, rng):
    """Playable points, from corners, random points, and their shadows on the constraints."""
    shares = np.concatenate([rng.integers(0, 2, (30, len(game.span))), rng.random((60, len(game.span))) ** 2])
    points = game.clipped(game.lower + shares * game.span)
    for constraint in game.constraints:
        points = with_edges(game, points, [constraint.difference], game.variables)
        points = rng.permutation(points[measure.holds([constraint], measure.symbols(game, points))])[:200]
    points = np.concatenate([points, _table(game, COARSE_CELLS)[0][:20]])
    return points[measure.is_playable(game, points)]


def find(game, starts, tries):
    """Exact equilibria: from the full table if there is one, else by best responses from `tries` starts."""
    if game.never_settles:
        return []
    if is_enumerable(game.variables, MOST_CELLS):
        points, regrets = _table(game, MOST_CELLS)
        points = points[regrets <= 1e-15]
        chosen = np.unique(np.linspace(0, len(points) - 1, min(len(points), MOST_CONFIRMED)).astype(int))
        return [x for x in points[chosen] if is_exact(game, x)]
    found, places = [], []
    for start in [*starts, *_table(game, COARSE_CELLS)[0][:200]]:
        if len(places) < tries and not any(is_near(game, start, place, 0.1) for place in places):
            places.append(start)
            x = _settled(game, start)
            if x is not None and not any(is_near(game, x, other, APART) for other in found):
                tidied = game.clipped(np.array([float(f"{value:.6g}") for value in x]))
                found += next(([point] for point in (tidied, x) if is_exact(game, point)), [])
    return found


def is_near(game, x, y, share):
    return bool((abs(x - y) <= np.where(game.integer, 0.5, share * np.maximum(game.span, abs(x)))).all())


def is_exact(game, x):
    """Whether x is an equilibrium beyond doubt: no gain above rounding level, and no tie that rounding made."""
    if not measure.is_playable(game, x) or _is_by_a_hole(game, x):
        return False
    for player in game.players:
        if measure.is_unbounded(game, player, x):
            return False
        found = gains_from(game, player, x)
        steps = abs(found.points - x)
        is_apart = (steps > np.where(game.integer, 0.5, APART * game.span)).any(axis=1)
        level = np.minimum(found.noise / 100, 1e-11 * abs(found.payoff) + 1e-14)
        if (found.gain > (0 if game.integer.all() else level)).any():
            return False
        if player.saturates and (is_apart & (found.gain >= -found.noise - measure.TINY)).any():
            return False
    return True


def _is_by_a_hole(game, x):
    """Whether x is next to a point with an undefined payoff, where a supremum need not be attained."""
    is_close = (x - game.lower < 1e-6 * game.span) & ~game.integer
    return not all(
        np.isfinite(measure.payoff(p, measure.symbols(game, np.where(is_close, game.lower, x)))) for p in game.players
    )


def _table(game, cells):
    """A grid's points at which all have a strategy, by rising regret within the grid, and those regrets."""
    if is_enumerable(game.variables, cells):
        side = cells
    else:
        wide = sum(variable.reach > 1 or not variable.integer for variable in game.variables)
        side = max(2, int((cells / 2 ** (len(game.variables) - wide)) ** (1 / max(wide, 1))))
    axes = [axis(variable, side) for variable in game.variables]
    shape = [len(values) for values in axes]
    values = dict(zip(game.variables, np.ix_(*(np.asarray(values, np.longdouble) for values in axes))))
    regret = np.zeros(shape, np.longdouble)
    for player in game.players:
        table = np.broadcast_to(measure.available_payoff(game, player, values), shape)
        best = table.max(axis=tuple(range(len(shape))[game.columns(player)]), keepdims=True)
        # Arithmetic on infinite long doubles is very slow, so they are kept out of it.
        is_open = table > -np.inf
        table, best = np.where(is_open, table, 0), np.where(is_open, best, 0)
        regret = np.maximum(regret, np.where(is_open, (best - table) / (abs(best) + game.worth), np.inf))
    regret = regret.astype(float).ravel()
    order = np.argsort(regret, kind="stable")[: np.isfinite(regret).sum()]
    return product(axes)[order], regret[order]


def _settled(game, x):
    """A fixed point of taking turns, or None. Anderson's extrapolation also finds those that the turns circle."""
    history, seen = [], set()
    for _ in range(SWEEPS):
        if x.tobytes() in seen:
            return None
        seen.add(x.tobytes())
        after = x
        for player in game.players:
            after = best_response(game, player, after, PRECISION)
        step = (after - x) / game.span
        if abs(step).max() < 20 * PRECISION:
            return after
        if abs(step).max() > 1000:
            return None
        history = [] if step[game.integer].any() else [*history[-2:], (after, step)]
        x = after
        if len(history) > 1:
            ends, steps = (np.diff(part, axis=0).T for part in zip(*history))
            x = game.clipped(after - ends @ np.linalg.lstsq(steps, step, rcond=1e-6)[0])
    return None
