"""The linear relaxation of the KKT conditions at a node of the active-set tree. It needs no big-M.

Let F(x) = Mx + d stack the players' gradients, and let the constraints be lower ≤ Gx ≤ upper. With multipliers λ, the
gradient of the Lagrangians is r = Mx + d + E'λ, where E holds the entries of G for the players to whom each multiplier
applies. The relaxation has the columns (x, λ) and the rows (Mx + E'λ, Gx). A node changes only their limits:

    state       variable i               constraint j
    lower       x_i = lb_i,  r_i ≥ 0     (Gx)_j = lower_j,  λ_j ≤ 0
    upper       x_i = ub_i,  r_i ≤ 0     (Gx)_j = upper_j,  λ_j ≥ 0
    inactive    r_i = 0                  λ_j = 0
    open        any sign that a finite limit allows

Two more conditions hold at every equilibrium, where no constraint blocks the move. A variable with M_ii < 0 must not
gain by a jump to its other bound, so |r_i| ≥ −M_ii·(ub_i − lb_i)/2 at a bound. An integer must not gain by a unit step,
so r_i ≥ −M_ii/2 if it can rise, and r_i ≤ M_ii/2 if it can fall.

A market is held as a last player, who owns the price and whose gradient is the market's condition.
"""

import numpy as np

from pyomo_gnep.algebra.activity import activity_range
from pyomo_gnep.algebra.matrices import Array, dense, row_max
from pyomo_gnep.certify.multipliers import per_player_multiplier_matrix
from pyomo_gnep.games.game import Game
from pyomo_gnep.subsolvers.solution import Limits
from pyomo_gnep.thresholds import INTERVAL_INFINITY, TREE_STEP_SLACK

from .nodes import STATE_COUNT, STATE_INACTIVE, STATE_LOWER, STATE_NO_CHOICE, STATE_OPEN, STATE_UPPER, Nodes


class Relaxation:
    """The matrix that all nodes share, the root node, and the limits that each node puts on the columns and rows.

    With `weights` there is one multiplier for each constraint, which the players share in those proportions, as at a
    variational equilibrium. With None there is one for each player and each constraint that applies to it.
    """

    def __init__(self, game: Game, weights: Array | None) -> None:
        self.game = game
        M, G = game.quadratic.M.dense(), dense(game.constraints.A)
        self.constraint_of_multiplier, E = _multiplier_matrix(game, G, weights)
        stationarity = np.hstack([M, E.T])
        # Each stationarity condition is divided by its largest coefficient.
        self.row_scale = np.where(stationarity.any(axis=1), row_max(stationarity), 1.0)
        feasibility = np.hstack([G, np.zeros((len(G), len(E)))])
        self.matrix = np.vstack([stationarity / self.row_scale[:, None], feasibility])

        # As in a node's states, the variables come first and the constraints follow.
        ub = _nonredundant_upper_bounds(game)
        self.lower = np.r_[game.lb, game.constraints.lower]
        self.upper = np.r_[ub, game.constraints.upper]
        has_multiplier = np.isin(np.arange(len(G)), self.constraint_of_multiplier)
        has_no_choice = np.r_[game.integer | game.is_decision, ~has_multiplier] | (self.lower == self.upper)
        is_unbounded = np.isinf(self.lower) & np.isinf(self.upper)
        states = np.select([has_no_choice, is_unbounded], [STATE_NO_CHOICE, STATE_INACTIVE], STATE_OPEN)
        self.root = Nodes(states.astype(np.int8)[None], game.lb[None], ub[None], np.zeros(1, int))

        # The first row is for the lower limits, and the second for the upper ones. Only a price can have a bound that
        # admits no multiplier: one that its market's complementarity condition does not name.
        self.admits_multiplier = np.ones((2, len(states)), bool)
        self.admits_multiplier[:, game.prices] = game.markets.complements_lower, game.markets.complements_upper
        may_be_active = np.zeros((2, STATE_COUNT, len(states)), bool)
        may_be_active[:, STATE_NO_CHOICE] = may_be_active[0, STATE_LOWER] = may_be_active[1, STATE_UPPER] = True
        may_be_active[:, STATE_OPEN] = np.isfinite([self.lower, self.upper])
        # This table gives the largest size of a multiplier, zero or infinity, by side and then by state and position.
        self._max_multiplier = np.where(may_be_active & self.admits_multiplier[:, None], np.inf, 0.0).reshape(2, -1)

        self.curvature = M.diagonal() * ~game.is_price  # A market has no second-order condition.
        self.has_only_bounds = ~E.any(axis=0)
        # A concave variable stays at a bound only if its gradient there outweighs the curvature up to the other bound.
        jump = np.where(self.has_only_bounds & (self.curvature < 0), -self.curvature * (game.ub - game.lb) / 2, 0.0)
        self._min_bound_multiplier = np.where(np.isfinite(jump), np.maximum(jump - TREE_STEP_SLACK, 0.0), 0.0)
        self._G = G
        # Column i is the change in its owner's constraints when the integer i rises by one.
        self._unit_step_changes = dense(game.multiplier_matrix(G, np.ones(game.players)))[:, : game.n] * game.integer

    def limits(self, nodes: Nodes) -> tuple[Array, Array]:
        """Return the lower and the upper limits of (x, λ, scaled Mx + E'λ, Gx), with a row for each node."""
        game, states, n = self.game, nodes.states, self.game.n
        lower, upper = np.tile(self.lower, (len(nodes), 1)), np.tile(self.upper, (len(nodes), 1))
        lower[:, :n], upper[:, :n] = nodes.lb, nodes.ub
        at_lower, at_upper = states == STATE_LOWER, states == STATE_UPPER
        lower, upper = np.where(at_upper, upper, lower), np.where(at_lower, lower, upper)
        table_positions = states.astype(int) * states.shape[1] + np.arange(states.shape[1])
        max_at_lower, max_at_upper = self._max_multiplier.take(table_positions, axis=1)
        min_r = np.where(at_lower[:, :n], self._min_bound_multiplier, -max_at_upper[:, :n])
        max_r = np.where(at_upper[:, :n], -self._min_bound_multiplier, max_at_lower[:, :n])
        if game.integer.any():
            can_rise, can_fall = self._feasible_unit_steps(lower[:, :n], upper[:, :n])
            min_r = np.where(can_rise, -self.curvature / 2 - TREE_STEP_SLACK, min_r)
            max_r = np.where(can_fall, self.curvature / 2 + TREE_STEP_SLACK, max_r)
        d, constraints = game.quadratic.d, n + self.constraint_of_multiplier
        return (
            np.hstack([lower[:, :n], -max_at_lower[:, constraints], (min_r - d) / self.row_scale, lower[:, n:]]),
            np.hstack([upper[:, :n], max_at_upper[:, constraints], (max_r - d) / self.row_scale, upper[:, n:]]),
        )

    def program_limits(self, node: Nodes) -> Limits:
        """Return a single node's limits as a linear program takes them: the rows' first, and then the columns'."""
        (low,), (high,) = self.limits(node)
        columns = self.matrix.shape[1]
        return low[columns:], high[columns:], low[:columns], high[:columns]

    def _feasible_unit_steps(self, lb: Array, ub: Array) -> tuple[Array, Array]:
        """Return which integers can rise by one, and which can fall by one, from every feasible point of each box."""
        game, changes = self.game, self._unit_step_changes
        can_rise = game.integer & ((ub < game.ub) | np.isinf(game.ub))
        can_fall = game.integer & ((lb > game.lb) | np.isinf(game.lb))
        if changes.any():
            lb, ub = np.maximum(lb, -INTERVAL_INFINITY), np.minimum(ub, INTERVAL_INFINITY)
            min_values, max_values = activity_range(self._G, lb.T, ub.T)
            max_change = np.maximum(game.constraints.upper - max_values.T, 0.0)[:, :, None]
            min_change = np.minimum(game.constraints.lower - min_values.T, 0.0)[:, :, None]
            can_rise &= ((min_change <= changes) & (changes <= max_change)).all(axis=1)
            can_fall &= ((min_change <= -changes) & (-changes <= max_change)).all(axis=1)
        return can_rise, can_fall


def _multiplier_matrix(game: Game, G: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the constraint to which each multiplier belongs, and E. A multiplier with a zero row of E is left out."""
    if weights is None:
        _, constraints, E = per_player_multiplier_matrix(game, G)
    else:
        constraints, E = np.arange(len(G)), game.multiplier_matrix(G, weights)
    E = dense(E) * ~game.integer  # An integer is fixed in a leaf, so it has no stationarity condition.
    return constraints[E.any(axis=1)], E[E.any(axis=1)]


def _nonredundant_upper_bounds(game: Game) -> Array:
    """Drop the upper bounds that the constraints and the lower bounds imply, since each would double the leaves."""
    _, implied = game.constraints.implied_bounds(game.owner, game.lb, np.full(game.n, np.inf))
    redundant = ~game.integer & ~game.is_price & (implied <= game.ub) & (game.lb < game.ub)
    return np.where(redundant, np.inf, game.ub)
