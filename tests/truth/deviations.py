"""One player's deviations, by enumeration where there are few, and otherwise by grids that zoom in."""

from functools import cache

import numpy as np

from . import measure
from .arithmetic import PLAIN

MOST_ENUMERATED = 12_000
GRID_SIDE = {1: 301, 2: 31, 3: 11}  # by the number of variables with more than two values
ZOOM_SIDE = {1: 41, 2: 11, 3: 5}
PEAKS = 3  # how many separate places to zoom in on
NEAR = 10.0 ** np.arange(-10, 0.1, 0.5)  # steps, as shares of the range
NEARBY = 1e-3  # of the range; the longest move that counts against a local optimum
FAR = 10.0 ** np.arange(0.5, 9)  # for a variable with no upper bound


def product(axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def axis(variable, most):
    if variable.integer and variable.reach - variable.lower < max(most, 2):
        return np.arange(variable.lower, variable.reach + 1.0)
    values = np.linspace(variable.lower, variable.reach, most)
    return values.round() if variable.integer else values


def is_enumerable(variables, most):
    return all(v.integer for v in variables) and np.prod([v.reach - v.lower + 1.0 for v in variables]) <= most


def with_edges(game, points, formulas, variables):
    """The points, and copies in which one of the variables is moved to make one of the formulas zero."""
    found = [points]
    for formula in formulas:
        for variable in variables:
            if variable in formula.variables:
                column = game.variables.index(variable)
                values = {v: points[:, game.variables.index(v)] for v in formula.variables}
                for _ in range(4 if any(node.head == "**" for node in formula.nodes) else 1):  # Newton's steps
                    t = values[variable]
                    above, below = (formula.at(values | {variable: t + step}, PLAIN) for step in (1, -1))
                    values[variable] = t - 2 * formula.at(values, PLAIN) / (above - below)
                found.append(points.copy())
                found[-1][:, column] = np.where(np.isfinite(values[variable]), values[variable], t)
    return game.clipped(np.concatenate(found))


def deviations(game, player, x, precision=1e-5, draws=None):
    """Available deviations from x, among them the best that the search finds, and their payoffs.

    With `draws`, pairs of a probability and a point, the payoffs are expected values.
    """
    own = game.columns(player)
    edges = [constraint.difference for constraint in game.constraints if constraint.applies_to(player)] + player.kinks
    movable = [variable for variable in player.variables if variable.reach > 1 or not variable.integer]

    def tried(points):
        points = with_edges(game, points, edges, movable)
        values = sum(
            chance * measure.available_payoff(game, player, measure.symbols_near(game, drawn, player, points))
            for chance, drawn in draws or [(1, x)]
        )
        return points[values > -np.inf], values[values > -np.inf]

    if is_enumerable(player.variables, MOST_ENUMERATED):
        movable = []
        grid = product([axis(variable, MOST_ENUMERATED) for variable in player.variables])
        return tried(np.concatenate([game.moved(x, player, grid), _rays(game, player, x)]))

    side = GRID_SIDE[len(movable)]
    grid = product([axis(variable, side) for variable in player.variables])
    points, values = tried(np.concatenate([game.moved(x, player, grid), _rays(game, player, x)]))
    is_movable = np.array([variable in movable for variable in game.variables])
    stencil = np.zeros((ZOOM_SIDE[len(movable)] ** len(movable), len(x)))
    stencil[:, is_movable] = _cube(len(movable)) * game.span[own][is_movable[own]]
    found = [(points, values)]
    for rank, peak in enumerate(_peaks(game, points, values)):
        best = points[peak], values[peak]
        radius = 1.5 / (side - 1)
        # A lesser peak is followed further only if it overtakes the others.
        while radius > precision and (not rank or radius > 2e-3 or best[1] >= max(v.max() for _, v in found)):
            near, payoffs = tried(best[0] + radius * stencil)
            if len(near) and payoffs.max() > best[1]:
                best = near[payoffs.argmax()], payoffs.max()
            radius *= 2.4 / (ZOOM_SIDE[len(movable)] - 1)
        found.append((best[0][None], np.array([best[1]])))
    return np.concatenate([p for p, _ in found]), np.concatenate([v for _, v in found])


def best_response(game, player, x, precision):
    """The point after the player's best reply, or x if it has none or is content."""
    points, values = deviations(game, player, x, precision)
    if not len(points) or measure.available_payoff(game, player, measure.symbols(game, x)) >= values.max():
        return x
    return points[values.argmax()]


def gains_from(game, player, x, most=300):
    """The gains of the best deviations, and of the nearest, whose terms have the least rounding error."""
    points, values = deviations(game, player, x)
    if len(points) > 2 * most:
        distances = (abs(points - x) / game.span).sum(axis=1)
        points = points[np.union1d(np.argsort(-values)[:most], np.argsort(distances)[:most])]
    return measure.gains(game, player, x, points)


def gains_nearby(game, player, x):
    """Of the short continuous moves. One that starts with a loss has crossed a ridge, and does not count."""
    points = game.clipped(_rays(game, player, x))
    points = points[(abs(points - x) <= NEARBY * game.span * ~game.integer).all(axis=1)]
    for share in (1, 1e-1, 1e-2, 1e-3):
        on_the_way = x + share * (points - x)
        payoffs = measure.available_payoff(game, player, measure.symbols_near(game, x, player, on_the_way))
        found = measure.gains(game, player, x, on_the_way)
        points = points[(payoffs > -np.inf) & (found.gain >= -found.noise)]
    return measure.gains(game, player, x, np.vstack([x, points]))


@cache
def _cube(dimensions):
    return product([np.linspace(-1, 1, ZOOM_SIDE[dimensions])] * dimensions)


def _rays(game, player, x):
    """Steps of every size from x, along each variable and each pair, and up from each lower bound."""
    columns, unit, rays = range(len(x))[game.columns(player)], np.eye(len(x)), [x[None]]
    for i in columns:
        steps = game.span[i] * (NEAR if np.isfinite(game.upper[i]) else np.concatenate([NEAR, FAR]))
        if game.integer[i]:
            steps = np.union1d(np.ceil(steps), [2, 3])
        steps = np.concatenate([steps, -steps])[:, None]
        directions = [unit[i]] + [unit[i] + side * unit[j] for j in columns if j > i for side in (1, -1)]
        rays += [x + steps * direction for direction in directions]
        rays.append(x + (game.lower[i] - x[i] + steps[: len(steps) // 2]) * unit[i])
    return np.concatenate(rays)


def _peaks(game, points, values):
    """The positions of the best points that lie well apart."""
    values = values.copy()
    for _ in range(PEAKS):
        if not len(values) or values.max() == -np.inf:
            return
        peak = values.argmax()
        yield peak
        values[(abs(points - points[peak]) <= 0.15 * game.span).all(axis=1)] = -np.inf
