"""What is left of the first-order conditions at a node of the exact search: a linear system, with no big-M.

Its columns are x and the multipliers, and its rows are the slopes and then the game's rows. A node changes only their
limits. Those also rule out a gain by a jump to the other bound, or by a unit step of an integer, where no row is in
the way.
"""

import numpy as np

from pyomo_gnep.algebra.activity import activity_range
from pyomo_gnep.algebra.matrices import Array, dense, row_max
from pyomo_gnep.certify.multipliers import per_player_multiplier_matrix
from pyomo_gnep.games.game import Game
from pyomo_gnep.subsolvers.solution import Limits
from pyomo_gnep.thresholds import INTERVAL_INFINITY, TREE_STEP_SLACK

from .nodes import FIXED, INACTIVE, LOWER, OPEN, UPPER, Nodes


class Relaxation:
    def __init__(self, game: Game, weights: Array | None) -> None:
        """With weights there is one multiplier for each row; without, one for each player and row."""
        self.game, n = game, game.n
        M, G = game.quadratic.M.dense(), dense(game.constraints.A)
        if weights is None:
            _, self.priced_row, E = per_player_multiplier_matrix(game, G)
        else:
            self.priced_row, E = np.arange(len(G)), game.multiplier_matrix(G, weights)
        E = dense(E) * ~game.integer  # an integer is held where it is, and pays no price
        self.priced_row, E = self.priced_row[E.any(axis=1)], E[E.any(axis=1)]
        conditions = np.hstack([M, E.T])
        self.slope_size = np.where(conditions.any(axis=1), row_max(conditions), 1.0)
        self.matrix = np.vstack([conditions / self.slope_size[:, None], np.hstack([G, np.zeros((len(G), len(E)))])])

        ub = _needed_upper_bounds(game)
        self.lower, self.upper = np.r_[game.lb, game.constraints.lower], np.r_[ub, game.constraints.upper]
        unpriced = np.r_[game.integer | game.is_decision, ~np.isin(np.arange(len(G)), self.priced_row)]
        endless = np.isinf(self.lower) & np.isinf(self.upper)
        states = np.select([unpriced | (self.lower == self.upper), endless], [FIXED, INACTIVE], OPEN)
        self.root = Nodes(states.astype(np.int8)[None], game.lb[None], ub[None], np.zeros(1, int))

        # Whether a slope may push against the lower and the upper limit.
        self.rests = np.ones((2, len(states)), bool)
        self.rests[:, game.prices] = game.markets.complements_lower, game.markets.complements_upper
        self._may_rest = np.zeros((2, FIXED + 1, len(states)), bool)
        self._may_rest[:, FIXED] = self._may_rest[0, LOWER] = self._may_rest[1, UPPER] = True
        self._may_rest[:, OPEN] = np.isfinite([self.lower, self.upper])
        self._pushes = np.where(self._may_rest & self.rests[:, None], np.inf, 0.0).reshape(2, -1)

        self.curvature = M.diagonal() * ~game.is_price  # a market has no second-order condition
        self.unrestricted = ~E.any(axis=0)
        # A concave variable stays at a bound only if its slope there outweighs the curvature up to the other.
        jump = np.where(self.unrestricted & (self.curvature < 0), -self.curvature * (game.ub - game.lb) / 2, 0.0)
        self._least_multiplier = np.where(np.isfinite(jump), np.maximum(jump - TREE_STEP_SLACK, 0.0), 0.0)
        self._G, self._unit_steps = G, dense(game.multiplier_matrix(G, np.ones(game.players)))[:, :n] * game.integer

    def limits(self, nodes: Nodes) -> tuple[Array, Array]:
        """Of the columns, and then of the rows."""
        game, states, n = self.game, nodes.states, self.game.n
        lower, upper = np.tile(self.lower, (len(nodes), 1)), np.tile(self.upper, (len(nodes), 1))
        lower[:, :n], upper[:, :n] = nodes.lb, nodes.ub
        at_lower, at_upper = states == LOWER, states == UPPER
        lower, upper = np.where(at_upper, upper, lower), np.where(at_lower, lower, upper)
        down, up = self._pushes.take(states.astype(int) * states.shape[1] + np.arange(states.shape[1]), axis=1)
        least = np.where(at_lower[:, :n], self._least_multiplier, -up[:, :n])
        most = np.where(at_upper[:, :n], -self._least_multiplier, down[:, :n])
        if game.integer.any():
            can_rise, can_fall = self.free_steps(lower[:, :n], upper[:, :n])
            least = np.where(can_rise, -self.curvature / 2 - TREE_STEP_SLACK, least)
            most = np.where(can_fall, self.curvature / 2 + TREE_STEP_SLACK, most)
        d, priced = game.quadratic.d, n + self.priced_row
        return (
            np.hstack([lower[:, :n], -down[:, priced], (least - d) / self.slope_size, lower[:, n:]]),
            np.hstack([upper[:, :n], up[:, priced], (most - d) / self.slope_size, upper[:, n:]]),
        )

    def program_limits(self, node: Nodes) -> Limits:
        (low,), (high,), columns = *self.limits(node), self.matrix.shape[1]
        return low[columns:], high[columns:], low[:columns], high[:columns]

    def free_steps(self, lb: Array, ub: Array) -> tuple[Array, Array]:
        """Which integers can rise by one, and which can fall, from every feasible point of each box."""
        game = self.game
        can_rise = game.integer & ((ub < game.ub) | np.isinf(game.ub))
        can_fall = game.integer & ((lb > game.lb) | np.isinf(game.lb))
        if self._unit_steps.any():
            lb, ub = np.maximum(lb, -INTERVAL_INFINITY), np.minimum(ub, INTERVAL_INFINITY)
            least, most = activity_range(self._G, lb.T, ub.T)
            above = np.maximum(game.constraints.upper - most.T, 0.0)[:, :, None]
            below = np.minimum(game.constraints.lower - least.T, 0.0)[:, :, None]
            can_rise &= ((below <= self._unit_steps) & (self._unit_steps <= above)).all(axis=1)
            can_fall &= ((below <= -self._unit_steps) & (-self._unit_steps <= above)).all(axis=1)
        return can_rise, can_fall


def _needed_upper_bounds(game: Game) -> Array:
    """An upper bound that the rows and the lower bounds imply would only double the leaves."""
    _, implied = game.constraints.implied_bounds(game.owner, game.lb, np.full(game.n, np.inf))
    redundant = ~game.integer & ~game.is_price & (implied <= game.ub) & (game.lb < game.ub)
    return np.where(redundant, np.inf, game.ub)
