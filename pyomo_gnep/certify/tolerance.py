"""Computes the tolerances at a point: which gains and which constraint violations are too small to count.

A player's gain is how much its cost falls when it alone deviates. point_tolerance.py holds the results and applies
them. Every scale comes from values at the point, and errs on the small side: a scale that is too small only leaves an
equilibrium uncertified, whereas one that is too large can certify a point that is none.

The game is rescaled, so that its variables, costs and constraints are of order 1. A market is a price paired with a
complementarity condition, and is held as a last player whose gradient is that condition. The formulas use:

    F     each player's gradient in its own variables, stacked
    J, H  the Jacobian of F, and its diagonal blocks, which are the players' own Hessians
    G     the Jacobian of the constraints
    u_i   the unit of variable i: the user's, but between the rescaled game's and 1 / MAX_ESTIMATED_UNIT of that
    s_i   the size of variable i, as in sizes.py, but at most the width of its feasible range

A variable is called interior if it is continuous and strictly between its bounds.
"""

from dataclasses import replace

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Jacobian, entries
from pyomo_gnep.algebra.projection import projection_step
from pyomo_gnep.expressions.rounded import Rounded
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.scaling import range_widths
from pyomo_gnep.thresholds import (
    BOUND_TOL,
    CANCELLATION_DISTANCE,
    CONSTRAINT_TOL,
    DEFAULT_TOL,
    DIVERGENCE_STEP,
    FEASIBILITY_TOL,
    FIXED_CONSTRAINT_TOL,
    FIXED_TERM_TOL,
    INTEGRALITY_TOL,
    LARGE_VALUE,
    MAX_ESTIMATED_UNIT,
    POSITION_ERROR,
    REPAIR_MARGIN,
    ROUNDING_ERROR,
    SOLVE_ERROR,
    ZERO_RESIDUAL_SHARE,
)

from .objective_scale import ObjectiveScales, least_positive, sum_by_player
from .point_tolerance import PointTolerance
from .resolution import is_too_large
from .sizes import variable_sizes

# The test for divergence moves at most this many variables, since each costs an evaluation of the gradient.
MAX_DIVERGENCE_PROBES = 50
# A point is repaired by at most this many projections. At a double root, each only halves the distance.
MAX_REPAIR_STEPS = 40


class Tolerances:
    """Computes the tolerances at the points of one rescaled game, for the user's relative tolerance `tol`."""

    def __init__(self, game: Game, tol: float) -> None:
        self.game, self.tol = game, tol
        self.span = range_widths(game)  # This is the width of each variable's feasible range.
        self._unit = np.clip(1 / game.units.variables, 1 / MAX_ESTIMATED_UNIT, 1.0)
        self._objective_scales = ObjectiveScales(game, tol, self.span)

    def snapped(self, point: Array) -> tuple[Array, Array]:
        """Return the nearest point that meets the bounds and integrality, and the variables that were too far from it.

        A value within a solver's error of zero or of a bound is put exactly there.
        """
        game = self.game
        x = game.clip(point)
        for bound in (game.clip(np.zeros(game.n)), game.lb, game.ub):
            x = np.where(np.abs(x - bound) <= SOLVE_ERROR * self._unit, bound, x)
        rounds_into_bounds = game.integer & (game.lb <= np.round(point)) & (np.round(point) <= game.ub)
        allowed = np.where(rounds_into_bounds, INTEGRALITY_TOL, BOUND_TOL * np.where(game.integer, 0.0, 1 + np.abs(x)))
        outside = np.flatnonzero(~(np.abs(x - point) <= allowed) | (game.lb > game.ub))
        return x, outside

    def repaired(self, tolerance: PointTolerance, values: Array) -> Array:
        """Return the point, moved onto the constraints if a player profits from their tolerated violations.

        It does if Newton's step δ towards the constraints has REPAIR_MARGIN · F'δ above that player's tolerance. For
        example, q = 1e-6 nearly meets q ≤ M·z at z = 0, but a payoff of q^0.1 is then 0.25. The point is also moved
        if a constraint's terms are all so small that it holds only by the least tolerance.
        """
        game, constraints, x = self.game, self.game.constraints, tolerance.x.value
        for _ in range(MAX_REPAIR_STEPS if len(constraints) else 0):
            shortfall = np.clip(values, constraints.lower, constraints.upper) - values
            if not shortfall.any() or len(tolerance.violated_constraints(values)):
                break
            is_interior = ~game.integer & ~game.is_price & ~game.is_decision & (game.lb < x) & (x < game.ub)
            G = constraints.jacobian(x)
            step = projection_step(G, shortfall, is_interior)
            step *= np.abs(step) > SOLVE_ERROR * np.abs(x)  # A shorter move is within the variable's own error.
            change = REPAIR_MARGIN * sum_by_player(game, tolerance.gradient * step)
            is_slight = (np.abs(shortfall) <= CONSTRAINT_TOL * (abs(G) @ np.abs(x))).all()
            if not step.any() or (is_slight and (change <= self.tol * tolerance.objective_scale).all()):
                break
            moved = self.snapped(x + step)[0]
            moved_values = constraints.values(moved)
            if len(tolerance.violated_constraints(moved_values)):
                break
            x, values = moved, moved_values
        return x

    def with_prices_at_bounds(self, x: Array, gradient: Array, tolerance: PointTolerance) -> Array:
        """Return x, with the price of each uncleared market moved to a nearby bound if the market clears there.

        Solvers end slightly inside a bound, where complementarity fails. Nearby means within CONSTRAINT_TOL · s_i.
        """
        game, columns = self.game, self.game.prices.start + tolerance.uncleared_markets(gradient)
        markets = game.markets
        clears_at_bound = np.where(gradient[game.prices] > 0, markets.complements_lower, markets.complements_upper)
        bounds = np.where(gradient > 0, game.lb, game.ub)[columns]
        is_near = np.abs(x[columns] - bounds) <= CONSTRAINT_TOL * tolerance.size[columns]
        is_moved = clears_at_bound[columns - game.prices.start] & is_near
        moved = x.copy()
        moved[columns[is_moved]] = bounds[is_moved]
        return moved

    def at(self, x: Array, gradient: Array) -> PointTolerance:
        """Return the tolerances at the point x, where F has the value `gradient`.

        The error e_i in x_i is what a solver leaves if the variable is interior, and otherwise rounding error. The
        error in F comes from the rivals' variables and from F's constant terms d: (|J| − |H|) e + ROUNDING_ERROR · |d|.
        """
        game, F = self.game, np.where(np.isfinite(gradient), gradient, 0.0)
        second_order = game.costs.curvature(x)
        diagonal, abs_H, abs_J = second_order.diagonal, second_order.abs_own_hessian, second_order.abs_jacobian
        size = np.minimum(self.span, variable_sizes(game, x, F, abs_J, self._unit))
        is_interior = ~game.integer & (game.lb < x) & (x < game.ub)
        solve_error = SOLVE_ERROR * np.minimum(np.maximum(np.abs(x), size), CANCELLATION_DISTANCE * self._unit)
        x_error = np.maximum(solve_error * is_interior, ROUNDING_ERROR * np.abs(x))

        gradient_error = np.maximum(abs_J @ x_error - abs_H @ x_error, 0.0)
        gradient_error += ROUNDING_ERROR * game.costs.gradient_constant_size
        curvature = abs_H @ size

        scales = self._objective_scales
        changeable_payoffs, entire_payoffs = scales.payoff_sizes(x, F, size)
        objective_scale = scales.adjusted(np.fmin(changeable_payoffs, entire_payoffs), x, F, second_order)

        # A variable's effect is how much the cost changes, to first or to second order, when it moves by its size.
        significant_gradient = np.where(np.abs(F) > gradient_error + SOLVE_ERROR * curvature, np.abs(F), 0.0)
        effects = np.maximum(significant_gradient, curvature) * size
        least_effect = np.minimum(least_positive(game.owner, effects, game.players), 1.0)
        # No solver proves a bound of exactly zero, as for a firm that stays out of the market.
        bound_scale = scales.adjusted(changeable_payoffs, x, F, second_order)
        bound_scale = np.where(bound_scale <= DEFAULT_TOL * least_effect, least_effect, bound_scale)
        short_move_cost = np.minimum(self._short_move_cost(diagonal, size), self.tol * least_effect)
        if not game.costs.is_quadratic:
            # At a pole or a kink, the local curvature overstates the error, which must then excuse no gain.
            excusable = ZERO_RESIDUAL_SHARE * self.tol * bound_scale[game.owner] / size
            gradient_error = np.where(
                (diagonal != 0) & ~game.is_price, np.fmin(gradient_error, excusable), gradient_error
            )

        gradient_size = np.abs(F) * is_interior + curvature
        is_below_resolution = is_too_large(game, x, self._unit, self.span, changeable_payoffs, gradient_size)
        radius = np.where(np.isinf(self.span), size / ZERO_RESIDUAL_SHARE, self.span)
        return PointTolerance(
            game=game,
            tol=self.tol,
            x=Rounded(x, x_error),
            gradient=F,
            size=size,
            gradient_error=gradient_error,
            reach=np.fmin(radius, gradient_error / np.abs(diagonal)),
            curvature=curvature,
            objective_scale=objective_scale,
            bound_scale=bound_scale,
            zero_payoff_allowance=np.where(objective_scale <= short_move_cost, short_move_cost, 0.0),
            feasibility_tol=self._feasibility_tol(x, is_interior),
            clearing_tol=self._clearing_tol(abs_J, x, size * is_interior),
            below_resolution=np.flatnonzero(is_below_resolution),
        )

    def _short_move_cost(self, diagonal: Array, size: Array) -> Array:
        """Return what it costs each player to be 2·tol·s away from a minimum, as of (x − target)².

        That is 2·tol² Σ_i H_ii s_i², over the continuous variables with H_ii > 0.
        """
        costs = np.where((diagonal > 0) & ~self.game.integer, diagonal * size**2, 0.0)
        return 2 * max(self.tol, DEFAULT_TOL) ** 2 * sum_by_player(self.game, costs)

    def _feasibility_tol(self, x: Array, is_interior: Array) -> Array:
        """Return the violation that is allowed in each constraint.

        With z as x with all but the interior variables set to zero, that is the sum of

            max(CONSTRAINT_TOL · |G z|, FEASIBILITY_TOL · |G| |z|)   for the interior variables,
            2 · ROUNDING_ERROR · (|G| |x| + |limit|)                 for all terms, and
            FIXED_TERM_TOL · |terms in fixed variables|.

        So integers and variables at their bounds get rounding error only, and a big-M coefficient excuses nothing.
        """
        game, count, linear_count = self.game, len(self.game.constraints), self.game.constraints.A.shape[0]
        if not count:
            return np.zeros(0)
        G = game.constraints.jacobian(x)
        abs_G = game.constraints.abs_A if linear_count == count else abs(G)
        z = x * is_interior
        scale = np.maximum(np.abs(G @ z), FEASIBILITY_TOL / CONSTRAINT_TOL * (abs_G @ np.abs(z)))
        # Where the terms vanish, the scale is the least |G_ji| u_i of an interior variable, up to the user's unit.
        # `repaired` then moves the point onto the constraint.
        size = np.minimum(self.span, np.maximum(np.abs(x), self._unit))
        if len(small := np.flatnonzero(scale < 1 / game.units.constraints)):
            rows, columns, coefficients = entries(abs_G[small])
            least = least_positive(rows, coefficients * (size * is_interior)[columns], len(small))
            scale[small] = np.maximum(scale[small], np.minimum(least, 1 / game.units.constraints[small]))
        # Near a singularity, a nonlinear constraint's gradient says nothing of its size, so its limit caps the scale.
        scale[linear_count:] = np.minimum(scale, np.maximum(game.constraints.limit_sizes, 1.0))[linear_count:]
        rounding = 2 * ROUNDING_ERROR * (abs_G @ np.abs(x) + game.constraints.limit_sizes)
        return CONSTRAINT_TOL * scale + rounding + FIXED_TERM_TOL * game.constraints.fixed_term_size

    def _clearing_tol(self, abs_J: Jacobian, x: Array, interior_size: Array) -> Array:
        """Return the residual that is allowed in each market's condition: tol · |J| s, plus rounding error.

        That is what moving each interior variable by `tol` of its size could correct, so a condition that only tends to
        zero fails. Near a pole it is too much, so original_model.py also limits the residual to `tol` of its terms.
        """
        game = self.game
        if not len(game.markets):
            return np.zeros(0)
        rounding = 2 * ROUNDING_ERROR * (abs_J @ np.abs(x) + game.costs.gradient_constant_size)
        return (self.tol * (abs_J @ interior_size) + rounding)[game.prices]

    def is_diverging(self, tolerance: PointTolerance, only_player: int | None = None) -> bool:
        """Test whether any player, or the given one, would still move a continuous variable that has a wide range.

        Where players outbid each other for ever, each step gains about the same while the payoffs grow. Some point is
        then within any relative tolerance, though it is near no equilibrium.

        Each such variable is moved downhill by DIVERGENCE_STEP · u_i. The point is diverging if that move is feasible,
        and F_i there still has the same sign and exceeds its error. ε-equilibria are exempt.
        """
        game, x, F = self.game, tolerance.x.value, tolerance.gradient
        constraints = game.constraints
        error = tolerance.gradient_error + POSITION_ERROR * tolerance.curvature
        is_candidate = (
            ~game.integer
            & (~game.is_price if only_player is None else game.owner == only_player)
            & (self.span > LARGE_VALUE * self._unit)
            & np.where(F > 0, x > game.lb, x < game.ub)
            & (np.abs(F) > error)
        )
        if self.tol > DEFAULT_TOL or not is_candidate.any():
            return False
        current = constraints.values(x)
        lower, upper = np.minimum(constraints.lower, current), np.maximum(constraints.upper, current)
        is_active = np.minimum(current - constraints.lower, constraints.upper - current) <= tolerance.feasibility_tol
        # An active constraint probably blocks its variables, so a large game spends no probes on them.
        rows, columns = constraints.sparsity
        is_candidate[columns[is_active[rows]]] &= game.n <= MAX_DIVERGENCE_PROBES
        for i in np.flatnonzero(is_candidate)[:MAX_DIVERGENCE_PROBES].tolist():
            probe = x.copy()
            probe[i] -= np.sign(F[i]) * max(DIVERGENCE_STEP * self._unit[i], POSITION_ERROR * abs(x[i]))
            own = game.constraints_of(game.owner[i])
            values = constraints.values(probe)[own]
            is_within_bounds = game.lb[i] <= probe[i] <= game.ub[i]
            is_feasible = is_within_bounds and ((lower[own] <= values) & (values <= upper[own])).all()
            if is_feasible and game.costs.gradient(probe)[i] * np.sign(F[i]) > error[i]:
                return True
        return False


def with_fixed_variable_errors_absorbed(game: Game) -> Game:
    """Return the game, with each constraint shifted that is infeasible only by the error in its fixed variables.

    Variables that the user has fixed may hold another solver's inexact values. A constraint whose range of values
    misses its limits by a small share of those terms has its limits moved until they meet that range.
    """
    constraints = game.constraints
    if not np.any(constraints.fixed_term_size):
        return game
    low, high = constraints.value_range(game.lb, game.ub)
    allowed = np.where(low == high, FIXED_CONSTRAINT_TOL, FIXED_TERM_TOL) * constraints.fixed_term_size
    shift = np.maximum(low - constraints.upper, 0.0) - np.maximum(constraints.lower - high, 0.0)
    shift = np.where(np.abs(shift) <= allowed, shift, 0.0)
    lower = np.where(shift < 0, high, constraints.lower + shift)
    upper = np.where(shift > 0, low, constraints.upper + shift)
    return replace(game, constraints=replace(constraints, lower=np.minimum(lower, upper), upper=upper))
