"""Best responses of a knapsack player with small whole weights, to many slopes at once."""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.routes.direct.knapsack import Knapsack

MOST_ENTRIES = 60_000  # items times capacities; with more, one response at a time is as quick


class KnapsackResponses:
    """The textbook table, with a column for each slope. It proves nothing, so single precision will do."""

    def __init__(self, player: QuadraticPlayer, weights: Array, room: int) -> None:
        self._lightest = np.where(weights < 0, player.ub, player.lb)[:, None]
        self._moves = ((player.ub - player.lb) * np.where(weights < 0, -1.0, 1.0))[:, None]
        self._squares = (player.Q.diagonal() * (player.lb + 0.5))[:, None]
        self._weights, self._room = np.abs(weights).astype(int).tolist(), room
        self.size = len(weights) * (room + 1)

    @classmethod
    def of(cls, player: QuadraticPlayer, row_units: Array) -> "KnapsackResponses | None":
        """The units turn its row back into the user's numbers."""
        if not Knapsack.takes(player) or (player.ub - player.lb > 1).any():
            return None
        lower, upper = (limit[0] * row_units[0] for limit in player.limits)
        weights = dense(player.A)[0] * row_units[0] * (1 if upper < np.inf else -1)
        room = min(upper, -lower) - np.minimum(weights * player.lb, weights * player.ub).sum()
        is_small = room >= 0 and len(weights) * (room + 1) <= MOST_ENTRIES
        return cls(player, weights, int(room)) if is_small and (weights == np.round(weights)).all() else None

    def minimisers(self, c: Array) -> Array:
        """Of ½y'Qy + c'y, for each column of c."""
        values, room, runs = (-self._moves * (c + self._squares)).astype(np.float32), self._room, np.arange(c.shape[1])
        best = np.zeros((room + 1, len(runs)), np.float32)
        pays = np.zeros((len(values), *best.shape), bool)
        for item, weight in enumerate(self._weights):
            if weight <= room:
                with_it = best[: room + 1 - weight] + values[item]
                np.greater(with_it, best[weight:], out=pays[item, weight:])
                np.maximum(best[weight:], with_it, out=best[weight:])
        is_taken, left = np.zeros(values.shape, bool), np.full(len(runs), room)
        for item in reversed(range(len(values))):
            is_taken[item] = pays[item, left, runs]
            left -= self._weights[item] * is_taken[item]
        return np.asarray(self._lightest + self._moves * is_taken)
