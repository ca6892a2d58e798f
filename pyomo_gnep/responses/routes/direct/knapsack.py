"""The best response of an integer player with a linear cost and one inequality, by dynamic programming on the core.

The problem is first written as a 0-1 knapsack problem: maximise v'z subject to w'z ≤ capacity, with v, w > 0. Its
linear relaxation takes items in falling order of v_i / w_i. The ratio λ of the first item that does not fit is the
multiplier of the constraint. Any selection falls short of the relaxation's value by

    Σ |v_i − λw_i|, over the items on which it differs from the greedy selection,  +  λ·(its unused capacity).

So only items with small reduced costs |v_i − λw_i| can change, and they form the core. They are considered in rising
order of reduced cost, keeping the selections that no lighter one beats (Nemhauser and Ullmann, 1969; Pisinger, 1997).
The weights need not be integers.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.clock import Clock
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import Route
from pyomo_gnep.thresholds import ROUNDING_ERROR

from .batched_knapsack import BatchedKnapsack

# A problem that needs more states than this, summed over the items, is left to a solver.
MAX_KNAPSACK_STATES = 200_000
# So is one in which more copies of one item than this could be taken.
MAX_KNAPSACK_COPIES = 2.0**30


class Knapsack(Route[QuadraticPlayer]):
    """Dynamic programming, for an integer player with a linear cost and a single one-sided constraint."""

    proof = "dynamic programming"

    @staticmethod
    def takes(player: Player) -> bool:
        if not isinstance(player, QuadraticPlayer) or player.linear_count != 1 or not player.integer.all():
            return False
        # The square of a variable with only two values is linear.
        is_linear = player.nonzeros == np.count_nonzero(player.Q.diagonal()[player.ub - player.lb <= 1])
        return is_linear and bool(np.isinf(player.limits).any())

    @classmethod
    def batched_response(cls, player: Player, constraint_units: Array) -> BatchedKnapsack | None:
        """Offer a batched response if each variable has two values at most, and the weights are small integers."""
        if not isinstance(player, QuadraticPlayer) or not cls.takes(player):
            return None
        return BatchedKnapsack.for_player(player, constraint_units)

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player = self.player
        sign, limit = (1.0, problem.upper[0]) if problem.upper[0] < np.inf else (-1.0, -problem.lower[0])
        weights, curvature = sign * dense(player.A)[0], player.Q.diagonal()
        # A unit step lowers the cost by minus the derivative at the step's midpoint.
        values = -problem.gradient - np.where(curvature != 0, curvature * (player.lb + 0.5 - problem.y), 0.0)
        # Start from the lightest strategy, so that every move adds weight. A weightless item starts at its best.
        starts_at_ub = (weights < 0) | ((weights == 0) & (values > 0))
        direction, y = np.where(starts_at_ub, -1.0, 1.0), np.where(starts_at_ub, player.ub, player.lb)
        if not np.isfinite(y).all() or limit == np.inf:
            return None
        capacity = limit - weights @ y + ROUNDING_ERROR * (abs(limit) + np.abs(weights) @ np.abs(y))
        weights, values = direction * weights, direction * values
        copies = np.where(values > 0, np.minimum(player.ub - player.lb, np.floor(capacity / weights)), 0.0)
        if not capacity >= 0 or not copies.max() <= MAX_KNAPSACK_COPIES:
            return None
        items, counts = _binary_expansion(copies)
        is_taken = _solve_knapsack(values[items] * counts, weights[items] * counts, capacity, player.clock)
        if is_taken is None:
            return None
        found = player.deviation(problem, y + direction * np.bincount(items, counts * is_taken, len(y)))
        return found and found.proved(self.proof)


def _binary_expansion(copies: Array) -> tuple[Array, Array]:
    """Split the copies of each item into bundles of 1, 2, 4, ... and a remainder, so that any number is a sum of some.

    Returns the item of each bundle, and the number of copies in it.
    """
    sizes = 2.0 ** np.arange(np.ceil(np.log2(copies.max() + 1)))
    counts = np.clip(copies[:, None] - (sizes - 1), 0.0, sizes)
    return np.nonzero(counts)[0], counts[counts > 0]


def _solve_knapsack(values: Array, weights: Array, capacity: float, clock: Clock) -> Array | None:
    """Return which items an optimal 0-1 selection takes, or None if that needs too many states.

    The values and the weights must be positive.
    """
    order = np.argsort(-values / weights, kind="stable")
    count = int(np.searchsorted(np.cumsum(weights[order]), capacity, "right"))
    is_taken = np.zeros(len(values), bool)
    is_taken[order[:count]] = True
    clock.work += 400 + 2 * len(values)
    if count == len(values):
        return is_taken
    multiplier = values[order[count]] / weights[order[count]]
    slack = capacity - weights[is_taken].sum()
    reduced_costs = np.abs(values - multiplier * weights)
    # A state is a column: its weight and its value, less those of the greedy selection. Flipping an item adds a column
    # of `flips` to it.
    flips = np.where(is_taken, -1.0, 1.0) * np.array([weights, values])
    states, state_count = np.zeros((2, 1)), 0
    best_value, best_stage, best_position = 0.0, 0, 0
    # Each stage records its item, the origin of each state that it kept, and the number of states before it.
    stages: list[tuple[int, Array, int]] = []
    for item in np.argsort(reduced_costs, kind="stable").tolist():
        if reduced_costs[item] >= multiplier * slack - best_value:
            break
        extended = np.concatenate([states, states + flips[:, item, None]], axis=1)
        origins = np.argsort(extended[0], kind="stable")
        weight, value = extended[:, origins]
        # Keep a state if its bound reaches the best value so far, and it is worth more than every lighter state.
        is_kept = value + multiplier * (slack - weight) >= best_value
        is_kept[1:] &= value[1:] > np.maximum.accumulate(value)[:-1]
        stages.append((item, origins[is_kept], states.shape[1]))
        states = extended[:, origins[is_kept]]
        # Value now rises with weight, so the heaviest state that fits is the best.
        heaviest = int(states[0].searchsorted(slack, "right")) - 1
        if heaviest >= 0 and states[1, heaviest] > best_value:
            best_value, best_stage, best_position = states[1, heaviest], len(stages), heaviest
        clock.work += 30 + len(origins) / 20
        state_count += len(origins)
        if state_count > MAX_KNAPSACK_STATES:
            return None
    # Trace the best state back. An origin in the second half of `extended` means that the item was flipped.
    position = best_position
    for item, origins, count_before in reversed(stages[:best_stage]):
        is_flipped, position = divmod(int(origins[position]), count_before)
        is_taken[item] ^= bool(is_flipped)
    return is_taken
