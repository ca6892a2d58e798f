"""Route: whole numbers under one inequality, with a linear cost, by dynamic programming on the core.

The linear relaxation takes items by their value for weight, and puts a price on weight. Any choice falls short of that
bound by the reduced values of the items that it treats otherwise, and by the price of the room that it leaves. So only
items with small reduced values can change. Those are added in turn, keeping the choices that no lighter one beats
(Nemhauser and Ullmann, 1969; Pisinger, 1997). The weights need not be whole.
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

MOST_CHOICES = 200_000  # that are kept, over all items; a problem that needs more is left to a solver
MOST_COPIES = 2.0**30  # of one item


class Knapsack(Route[QuadraticPlayer]):
    proof = "dynamic programming"

    @staticmethod
    def takes(player: Player) -> bool:
        if not isinstance(player, QuadraticPlayer) or player.linear_count != 1 or not player.integer.all():
            return False
        # On two values a square is linear.
        is_linear = player.nonzeros == np.count_nonzero(player.Q.diagonal()[player.ub - player.lb <= 1])
        return is_linear and bool(np.isinf(player.limits).any())

    @classmethod
    def batched_response(cls, player: Player, constraint_units: Array) -> BatchedKnapsack | None:
        if not isinstance(player, QuadraticPlayer) or not cls.takes(player):
            return None
        return BatchedKnapsack.for_player(player, constraint_units)

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player = self.player
        sign, limit = (1.0, problem.upper[0]) if problem.upper[0] < np.inf else (-1.0, -problem.lower[0])
        weights, curvature = sign * dense(player.A)[0], player.Q.diagonal()
        values = -problem.gradient - np.where(curvature != 0, curvature * (player.lb + 0.5 - problem.y), 0.0)
        # Start from the lightest strategy, so that every move adds weight.
        is_falling = (weights < 0) | ((weights == 0) & (values > 0))
        direction, y = np.where(is_falling, -1.0, 1.0), np.where(is_falling, player.ub, player.lb)
        if not np.isfinite(y).all() or limit == np.inf:
            return None
        room = limit - weights @ y + ROUNDING_ERROR * (abs(limit) + np.abs(weights) @ np.abs(y))
        weights, values = direction * weights, direction * values
        copies = np.where(values > 0, np.minimum(player.ub - player.lb, np.floor(room / weights)), 0.0)
        if not room >= 0 or not copies.max() <= MOST_COPIES:
            return None
        items, counts = _bundles(copies)
        is_taken = best_choice(values[items] * counts, weights[items] * counts, room, player.clock)
        if is_taken is None:
            return None
        found = player.deviation(problem, y + direction * np.bincount(items, counts * is_taken, len(y)))
        return found and found.proved(self.proof)


def _bundles(copies: Array) -> tuple[Array, Array]:
    """Of 1, 2, 4, ... copies of an item, and then the rest, so that some of them add up to any number."""
    sizes = 2.0 ** np.arange(np.ceil(np.log2(copies.max() + 1)))
    counts = np.clip(copies[:, None] - (sizes - 1), 0.0, sizes)
    return np.nonzero(counts)[0], counts[counts > 0]


def best_choice(values: Array, weights: Array, room: float, clock: Clock) -> Array | None:
    """Which items to take, each once at most. Values and weights are positive."""
    order = np.argsort(-values / weights, kind="stable")
    count = int(np.searchsorted(np.cumsum(weights[order]), room, "right"))
    is_taken = np.zeros(len(values), bool)
    is_taken[order[:count]] = True
    clock.work += 400 + 2 * len(values)
    if count == len(values):
        return is_taken
    price, room = values[order[count]] / weights[order[count]], room - weights[is_taken].sum()
    losses = np.abs(values - price * weights)
    changes = np.where(is_taken, -1.0, 1.0) * np.array([weights, values])
    # A choice is its change of weight and of value. Each step records where its choices came from.
    choices, gain, winner, kept = np.zeros((2, 1)), 0.0, (0, 0), 0
    steps: list[tuple[int, Array, int]] = []
    for item in np.argsort(losses, kind="stable").tolist():
        if losses[item] >= price * room - gain:
            break
        both = np.concatenate([choices, choices + changes[:, item, None]], axis=1)
        origins = np.argsort(both[0], kind="stable")
        weight, value = both[:, origins]
        is_kept = value + price * (room - weight) >= gain
        is_kept[1:] &= value[1:] > np.maximum.accumulate(value)[:-1]
        steps.append((item, origins[is_kept], choices.shape[1]))
        choices = both[:, origins[is_kept]]
        last = int(choices[0].searchsorted(room, "right")) - 1
        if last >= 0 and choices[1, last] > gain:
            gain, winner = choices[1, last], (len(steps), last)
        clock.work += 30 + len(origins) / 20
        if (kept := kept + len(origins)) > MOST_CHOICES:
            return None
    position = winner[1]
    for item, origins, before in reversed(steps[: winner[0]]):
        has_changed, position = divmod(int(origins[position]), before)
        is_taken[item] ^= bool(has_changed)
    return is_taken
