"""Estimates how large each variable is at an equilibrium, in a way that does not depend on the user's units.

A *balance* is a linear function whose terms tend to be of one size there: an equality constraint, a market's condition,
a player's stationarity condition F_i = 0, or the argument of a nonlinear term. Its magnitude is the largest of its
constant and of its terms in variables of known size. A variable's estimate is the least size at which its term matches
the magnitude of one of its balances, and then gives a magnitude to its other balances. Bounds and inequalities are left
out, since a huge one may stand for none.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import (
    Array,
    Jacobian,
    Matrix,
    dense,
    group_max,
    is_dense,
    reciprocal,
    row_max,
    stack,
    transposed,
)

from .game import Game

# Sizes are passed along a chain of at most this many balances.
MAX_BALANCE_ROUNDS = 10


def balanced_sizes(game: Game, known: Array, x: Array) -> Array:
    """Return the known sizes, with an estimate in place of each NaN that the data say something about.

    Nonlinear costs are linearised at x, and only the entries of their Jacobian that are constant count.
    """
    J, sizes = game.costs.jacobian(x), known.copy()
    if game.costs.is_quadratic:
        constants = np.abs(game.quadratic.d)
    else:
        other = game.clip(1.1 * x)
        J = _constant_part(J, game.costs.jacobian(other))
        first, second = (game.costs.gradient(point) - J @ point for point in (x, other))
        # What is left counts as a constant only if it hardly changes, which rules out the neighbourhood of a pole.
        constants = np.where(np.abs(first - second) < np.abs(first) / 100, np.abs(first), 0.0)
    linear_count = game.constraints.A.shape[0]
    is_equality = (game.constraints.lower == game.constraints.upper)[:linear_count]
    A, limits = game.constraints.A[is_equality], np.abs(game.constraints.upper[:linear_count][is_equality])
    if game.costs.functions is not None:
        arguments, argument_sizes = game.costs.functions.arguments()
        A, limits = stack([A, dense(arguments) if is_dense(A) else arguments]), np.r_[limits, argument_sizes]
    transposed_J = Jacobian(*(transposed(part) for part in (J.direct, J.right, J.left) if part is not None))
    transposed_A = transposed(A)
    for _ in range(MAX_BALANCE_ROUNDS):
        current = np.nan_to_num(sizes)
        by_costs = transposed_J.row_max(reciprocal(np.maximum(constants, J.row_max(current))))
        by_equalities = row_max(transposed_A, reciprocal(np.maximum(limits, row_max(A, current))))
        estimates = reciprocal(np.maximum(by_costs, by_equalities))
        is_new = np.isnan(sizes) & (estimates > 0)
        if not is_new.any():
            break
        sizes[is_new] = estimates[is_new]
    # A variable in no balance, such as a cost that inequalities bound, matches the least effect of its owner's others.
    gradient = np.maximum(constants, J.row_max(np.nan_to_num(sizes)))
    least_effect = reciprocal(group_max(game.owner, reciprocal(gradient * sizes), game.players))
    estimates = least_effect[game.owner] * reciprocal(gradient)
    return np.where(np.isnan(sizes) & (estimates > 0), estimates, sizes)


def _constant_part(first: Jacobian, second: Jacobian) -> Jacobian:
    """Return the entries in which the Jacobians at two points agree. The aggregates' factor is always constant."""

    def common(one: Matrix, other: Matrix) -> Matrix:
        if is_dense(one):
            return np.where((one == other) & np.isfinite(one), one, 0.0)
        agreeing = one - one * (one != other)
        agreeing.data[~np.isfinite(agreeing.data)] = 0.0
        return agreeing

    return Jacobian(
        common(first.direct, second.direct),
        None if first.left is None else common(first.left, second.left),
        first.right,
    )
