"""The tolerances at one point: which gains and which constraint violations are too small to count.

A player's gain is how much its cost falls when it alone deviates from the point x. A deviation to the strategy y shows
that x is no equilibrium if

    gain  >  allowance(y) + rounding(y).

The allowance is normally `tol` times the size of the player's payoff. A constraint holds if it is violated by no more
than its feasibility tolerance. tolerance.py computes the numbers that are stored here.

All values are those of the rescaled game, whose variables, costs and constraints are of order 1. F stacks each player's
gradient in its own variables, and H is the block-diagonal matrix of the players' Hessians in their own variables. A
market is a price paired with a complementarity condition. It is held as a last player, whose entry of F is that
condition, and it "clears" if the condition holds.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.matrices import Array, group_max
from pyomo_gnep.expressions.rounded import Rounded
from pyomo_gnep.games.game import Game
from pyomo_gnep.responses.problem import Accuracy
from pyomo_gnep.thresholds import DEFAULT_TOL, MAX_SUBSTITUTE_SCALE_RATIO, POSITION_ERROR


@dataclass(frozen=True, eq=False)
class PointTolerance:
    """The scales, error estimates and tolerances at one point of a rescaled game.

    Attributes:
        tol: The user's relative tolerance on a gain.
        x: The point, with an estimate of each variable's error.
        gradient: F(x), with zero in place of any entry that is not finite.
        size: For each variable, the typical magnitude s_i against which its moves are measured.
        gradient_error: For each variable, the error that the data and the rivals' values leave in F_i.
        reach: For each variable, how far that error could move it: over its range, or the radius of a bound if it has
            none, or until the curvature outweighs the error.
        curvature: For each variable, (|H| s)_i: how much F_i changes when its owner's variables move by their sizes.
        objective_scale: For each player, the size of its payoff, or of the part that it can change if that is less.
        bound_scale: For each player, the scale to which a bound on its gain must be accurate. It is the size of the
            part that the player can change or, if that is zero, a substitute: the least effect of any of its variables.
        zero_payoff_allowance: For each player whose payoff vanishes, the cost of missing the best response by 2·tol of
            each variable's size. It is zero for the other players.
        feasibility_tol: For each constraint, the violation that is allowed.
        clearing_tol: For each market, the residual that is allowed in its condition.
        below_resolution: The variables in which rounding error can hide a gain. If there are any, no claim is made.
    """

    game: Game
    tol: float
    x: Rounded
    gradient: Array
    size: Array
    gradient_error: Array
    reach: Array
    curvature: Array
    objective_scale: Array
    bound_scale: Array
    zero_payoff_allowance: Array
    feasibility_tol: Array
    clearing_tol: Array
    below_resolution: Array

    def accuracy(self, k: int, smallest_term_effect: float = np.inf) -> Accuracy:
        """Return the accuracy to which player k's best response must be found.

        A penalty term that involves every variable inflates each one's effect, and with it any substitute for a zero
        payoff. So substitutes are capped by the objective scale or, if that is more, by the cost's smallest term.
        """
        own, cap = self.game.slices[k], max(smallest_term_effect, self.objective_scale[k])
        return Accuracy(
            tol=self.tol,
            allowance=float(self.tol * self.objective_scale[k]),
            bound_scale=float(cap if MAX_SUBSTITUTE_SCALE_RATIO * cap < self.bound_scale[k] else self.bound_scale[k]),
            zero_payoff_allowance=float(min(self.zero_payoff_allowance[k], self.tol * cap)),
            size=self.size[own],
            gradient_error=self.gradient_error[own],
            curvature=self.curvature[own],
        )

    def has_substitute_scale(self, k: int) -> bool:
        """Test whether something other than player k's payoff sets how loose a bound on its gain may be."""
        return bool(
            MAX_SUBSTITUTE_SCALE_RATIO * self.objective_scale[k] < self.bound_scale[k] or self.zero_payoff_allowance[k]
        )

    def gain_rounding_error(self, k: int, y: Array, gain: Rounded) -> float:
        """Return how much of player k's gain from deviating to y can be rounding error.

        That is the error in evaluating the gain, plus what the error in x is worth to first order:
        Σ_i |F_i| · min(|y_i − x_i|, e_i), with e as in `position_errors`.
        """
        own = self.game.slices[k]
        moves = np.abs(y - self.x.value[own])
        errors = np.minimum(moves, self.position_errors[own]) if moves.any() else moves
        return float(gain.error + np.abs(self.gradient[own]) @ errors)

    @cached_property
    def position_errors(self) -> Array:
        """How far rounding error may have left each variable from its best place.

        That is POSITION_ERROR times its size or, if that is more, times the continuous terms of an active linear
        constraint over its coefficient there. For example, a rival's last digit can leave a sliver of a shared cap.
        """
        game, constraints, x, size = self.game, self.game.constraints, self.x.value, self.size
        if count := constraints.A.shape[0]:
            values, (rows, columns, coefficients) = constraints.A @ x, constraints.linear_entries
            slack = np.minimum(values - constraints.lower[:count], constraints.upper[:count] - values)
            terms = np.bincount(rows, np.abs(coefficients * (x * ~game.integer)[columns]), count)
            by_entry = (terms * (slack <= self.feasibility_tol[:count]))[rows] / np.abs(coefficients)
            size = np.maximum(size, group_max(columns, by_entry, game.n))
        # An integer has no error. Nor could a variable at its downhill bound be better placed, however steep the cost.
        is_exact = game.integer | is_at_downhill_bound(x, self.gradient, game.lb, game.ub)
        return POSITION_ERROR * size * ~is_exact

    @cached_property
    def hidden_gains(self) -> Array:
        """For each player, what rounding error in its gradient and in the point can be worth.

        An error in F_i acts over the variable's `reach`, and an error in x_i is worth F_i.
        """
        by_variable = self.gradient_error * self.reach + np.abs(self.gradient) * self.position_errors
        return np.bincount(self.game.owner, by_variable, self.game.players)

    def allowance(self, k: int, y: Array, accuracy: Accuracy) -> float:
        """Return what player k may gain by deviating to y, besides rounding error, without refuting the point.

        That is tol · objective_scale, or the zero-payoff allowance if that is more and |y − x| ≤ 2·tol·s. A move of
        one of the user's integers may gain nothing, unless a `tol` above the default asks for an ε-equilibrium.
        """
        own = self.game.slices[k]
        step = np.abs(y - self.x.value[own])
        if step[(self.game.integer & self.game.labels.is_essential)[own]].any() and self.tol <= DEFAULT_TOL:
            return 0.0
        is_short = (step <= 2 * self.tol * self.size[own]).all()
        return max(accuracy.allowance, accuracy.zero_payoff_allowance if is_short else 0.0)

    def largest_relative_gain(self, gains: Array) -> float:
        """Return the largest of the players' gains, each divided by its player's scale to be comparable with `tol`."""
        scale = np.maximum(self.bound_scale, self.zero_payoff_allowance / self.tol)
        return float(np.where(gains > 0, gains / scale, 0.0).max())

    def uncleared_markets(self, gradient: Array, share: float = 1.0) -> Array:
        """Return the markets whose residuals exceed this share of their clearing tolerances, or are undefined."""
        if not len(self.clearing_tol):
            return np.zeros(0, int)
        residuals = np.abs(self.game.market_residuals(self.x.value, gradient))
        return np.flatnonzero(~(residuals <= share * self.clearing_tol))

    def violated_constraints(self, values: Array, share: float = 1.0, minimum: float = 0.0) -> Array:
        """Return the constraints whose violations exceed max(share · feasibility_tol, minimum), or are undefined."""
        violation = np.maximum(self.game.constraints.lower - values, values - self.game.constraints.upper)
        return np.flatnonzero(~(violation <= np.maximum(share * self.feasibility_tol, minimum)))


def is_at_downhill_bound(x: Array, gradient: Array, lb: Array, ub: Array) -> Array:
    """Test which variables are exactly at the bound towards which the cost falls."""
    return x == np.where(gradient > 0, lb, ub)
