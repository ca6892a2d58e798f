"""The 0-1 knapsack problem for a batch: best responses of one player to many cost vectors at once.

Each variable is an item. It starts at the bound that uses less capacity, and taking the item moves it to the other.
With small integer weights w, the usual dynamic program over the capacity applies. For each item i in turn,

    V(r) ← max(V(r), V(r − w_i) + v_i),        r = w_i, ..., capacity,

where v_i is the decrease in cost from taking it, and V has a column for each cost vector. The result serves no
proof, so single precision will do.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer

# With more items times capacities than this, one response at a time is as quick.
MAX_KNAPSACK_TABLE_ENTRIES = 60_000


class BatchedKnapsack:
    """The dynamic program for a player with one linear inequality and two values at most for each variable."""

    def __init__(self, player: QuadraticPlayer, weights: Array, capacity: int) -> None:
        self._lightest = np.where(weights < 0, player.ub, player.lb)[:, None]
        self._moves = ((player.ub - player.lb) * np.where(weights < 0, -1.0, 1.0))[:, None]
        # On the two values lb and lb + 1, the term ½qy² is linear, with the coefficient q(lb + ½).
        self._square_coefficients = (player.Q.diagonal() * (player.lb + 0.5))[:, None]
        self._weights = np.abs(weights).astype(int).tolist()
        self._capacity = capacity
        self.size = len(weights) * (capacity + 1)

    @classmethod
    def for_player(cls, player: QuadraticPlayer, constraint_units: Array) -> "BatchedKnapsack | None":
        """Return the program of a knapsack player, or None unless its items are 0-1 with small integer weights.

        The weights are taken in the user's units, which `constraint_units` restores, as they may be integers there.
        """
        if (player.ub - player.lb > 1).any():
            return None
        lower, upper = (limit[0] * constraint_units[0] for limit in player.limits)
        weights = dense(player.A)[0] * constraint_units[0] * (1 if upper < np.inf else -1)
        capacity = min(upper, -lower) - np.minimum(weights * player.lb, weights * player.ub).sum()
        is_small = capacity >= 0 and len(weights) * (capacity + 1) <= MAX_KNAPSACK_TABLE_ENTRIES
        return cls(player, weights, int(capacity)) if is_small and (weights == np.round(weights)).all() else None

    def minimisers(self, c: Array) -> Array:
        """Return a minimiser of ½y'Qy + c'y for each column of c."""
        values = (-self._moves * (c + self._square_coefficients)).astype(np.float32)
        capacity, columns = self._capacity, np.arange(c.shape[1])
        best = np.zeros((capacity + 1, len(columns)), np.float32)
        improves = np.zeros((len(values), *best.shape), bool)
        for item, weight in enumerate(self._weights):
            if weight <= capacity:
                with_item = best[: capacity + 1 - weight] + values[item]
                np.greater(with_item, best[weight:], out=improves[item, weight:])
                np.maximum(best[weight:], with_item, out=best[weight:])
        # Trace the decisions back from the full capacity.
        is_taken = np.zeros(values.shape, bool)
        remaining = np.full(len(columns), capacity)
        for item in reversed(range(len(values))):
            is_taken[item] = improves[item, remaining, columns]
            remaining -= self._weights[item] * is_taken[item]
        return np.asarray(self._lightest + self._moves * is_taken)
