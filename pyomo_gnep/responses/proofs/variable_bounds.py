"""Bounds that no best response exceeds. A global solver needs them to prove, and they cut a big-M down to size."""

import numpy as np

from pyomo_gnep.algebra.definiteness import spectrum
from pyomo_gnep.algebra.matrices import Array, dense, entries
from pyomo_gnep.expressions.boxes import Boxes, may_be_feasible
from pyomo_gnep.expressions.enclosures import Enclosure
from pyomo_gnep.games.constraints import SHARED, Constraints
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem
from pyomo_gnep.thresholds import INTERVAL_INFINITY, SOLVER_MAX_VALUE

PASSES = 2  # of a bound through the rows
SMALL = 60  # variables; up to here missing bounds are sought by intervals or from the Hessian


def best_response_bounds(player: Player, problem: Problem) -> tuple[Array, Array]:
    """The bounds, tightened where the rows or the cost imply it."""
    ceiling = player.ub
    can_stay = isinstance(player, QuadraticPlayer) and player.deviation(problem, problem.y) is not None
    if isinstance(player, QuadraticPlayer) and can_stay:
        ceiling = _passed_on(player, problem, np.minimum(ceiling, _affordable(player, problem)))
    if len(player.lb) > SMALL or (player.ub - player.lb <= SOLVER_MAX_VALUE).all():
        return player.lb, ceiling
    hull = player.bounding_box(problem)
    if not len(hull):
        return player.lb, player.ub
    if isinstance(player, NonlinearPlayer) and player.has_nonlinear_constraints:
        hull = _shaved(hull, player, problem)
    lb, ub = hull.low[:, 0], np.minimum(hull.high[:, 0], ceiling)
    if isinstance(player, QuadraticPlayer) and can_stay:
        low, high = _level_set(dense(player.Q), problem)
        lb, ub = np.maximum(lb, np.floor(low)), np.minimum(ub, np.ceil(high))
    return np.where(lb > -SOLVER_MAX_VALUE, lb, player.lb), np.where(ub < SOLVER_MAX_VALUE, ub, player.ub)


def _affordable(player: QuadraticPlayer, problem: Problem) -> Array:
    """How large each variable can be in a strategy that does not lose, where no product of two can lower the cost.

    The cost is then at least a sum of parabolas, and none can exceed its own minimum by more than the whole does now.
    """
    rows, columns, values = entries(player.Q)
    curvature, c, (lb, ub) = player.Q.diagonal(), problem.gradient - player.Q @ problem.y, (player.lb, player.ub)
    if ((rows != columns) & ((values < 0) | (lb[rows] < 0))).any() or (curvature < 0).any():
        return ub
    lowest = np.clip(np.where(curvature > 0, -c / curvature, np.where(c < 0, np.inf, -np.inf)), lb, ub)
    lowest = np.where((curvature == 0) & (c == 0), problem.y, lowest)
    spare = problem.y @ (c + player.Q @ problem.y / 2) - lowest @ (c + curvature * lowest / 2)
    reach = np.fmin(np.sqrt(2 * spare / curvature), spare / np.abs(c + curvature * lowest))
    ceiling = np.ceil(lowest + 2 * reach + 1)  # generous, so that rounding error cuts nothing off
    return np.where(ceiling < SOLVER_MAX_VALUE, ceiling, ub)


def _passed_on(player: QuadraticPlayer, problem: Problem, ceiling: Array) -> Array:
    """To the variables that cost nothing themselves: a limit on the stock is one on the orders."""
    rows = Constraints(player.A, problem.lower, problem.upper, np.full(player.linear_count, SHARED))
    for _ in range(PASSES if (ceiling < player.ub).any() else 0):
        implied = rows.implied_bounds(np.zeros(len(ceiling), int), player.lb, ceiling)[1]
        ceiling = np.minimum(ceiling, np.ceil(implied + np.abs(implied) + 1))
    return ceiling


def _level_set(Q: Array, problem: Problem) -> tuple[Array, Array]:
    """A box around the strategies that do not lose, which for a definite Hessian form an ellipsoid."""
    curvatures = spectrum(Q).values
    if curvatures[0] <= curvatures[-1] / SOLVER_MAX_VALUE:
        return np.full(len(Q), -np.inf), np.full(len(Q), np.inf)
    inverse = np.linalg.inv(Q)
    centre = problem.y - inverse @ problem.gradient
    radius = 1 + np.sqrt(problem.gradient @ inverse @ problem.gradient * inverse.diagonal())
    return centre - radius, centre + radius


def _shaved(hull: Boxes, player: NonlinearPlayer, problem: Problem) -> Boxes:
    """Cut off the far part of each variable's range where intervals show that the curved rows cannot hold."""
    n, linear, reaches = len(player.lb), player.linear_count, 4.0 ** np.arange(12)
    rivals = [Enclosure.constant(value, n) for value in problem.rivals.value[:, None]]
    low, high = hull.low.copy(), hull.high.copy()
    for ends, sign in ((high, 1.0), (low, -1.0)):
        for i in np.flatnonzero(sign * ends[:, 0] > SOLVER_MAX_VALUE).tolist():
            tails = Boxes(low.repeat(len(reaches), axis=1), high.repeat(len(reaches), axis=1), player.integer)
            tails.low[i], tails.high[i] = np.sort(
                [sign * reaches, np.full(len(reaches), sign * INTERVAL_INFINITY)], axis=0
            )
            rows = player.formulas.enclosures(tails.variables(), rivals)[1]
            broken = ~may_be_feasible(rows, problem.lower[linear:], problem.upper[linear:], tails)
            if broken.any():
                ends[i] = sign * reaches[broken.argmax()]
    return Boxes(low, high, player.integer) if (low <= high).all() else hull
