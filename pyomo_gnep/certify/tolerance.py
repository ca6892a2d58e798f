"""The tolerance: which gains and which violations are too small to count. docs/proofs.md states it in ten lines.

Everything here comes from values at the point. A scale that is too small costs an `uncertified`, and one that is too
large costs the truth.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Jacobian, Matrix, entries, group_max, rescale
from pyomo_gnep.expressions.rounded import Rounded
from pyomo_gnep.games.costs import Curvature
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.scaling import interior_point, spans
from pyomo_gnep.responses.kkt_residual import hidden_gains
from pyomo_gnep.responses.players.singleton_constraints import SingletonConstraints
from pyomo_gnep.responses.problem import Accuracy
from pyomo_gnep.thresholds import (
    BOUND_TOL,
    CANCELLATION_DISTANCE,
    CANCELLATION_MOVE,
    CONSTRAINT_TOL,
    DEFAULT_TOL,
    DIVERGENCE_STEP,
    FEASIBILITY_TOL,
    FIXED_CONSTRAINT_TOL,
    FIXED_TERM_TOL,
    HARMLESS_GRADIENT_ERROR,
    INTEGRALITY_TOL,
    LARGE_VALUE,
    MACHINE_EPSILON,
    MAX_PAYOFF_TO_VARIATION,
    MAX_RESOLVED_VALUE,
    MAX_SUBSTITUTE_SCALE_RATIO,
    MAX_ZERO_PAYOFF_ALLOWANCE,
    POSITION_ERROR,
    RESOLVED_CURVATURE_MARGIN,
    ROUNDING_ERROR,
    SOLVE_ERROR,
    UNBOUNDED_RANGE,
)

MOST_PROBES = 50  # far variables that are tried, each at the cost of a gradient


@dataclass(frozen=True, eq=False)
class PointTolerance:
    """At one point of a rescaled game."""

    game: Game
    tol: float
    x: Rounded
    gradient: Array
    size: Array  # of each variable
    gradient_error: Array
    curvature: Array  # how much each slope changes when its owner's variables move by their sizes
    objective_scale: Array  # each player's payoff, or the part that it can change if that is less
    bound_scale: Array  # for a solver's bound: that part or, where it vanishes, the least effect of a variable
    zero_payoff_allowance: (
        Array  # where the payoff vanishes, the cost of missing the best response by `tol` of its size
    )
    feasibility_tol: Array  # by which each row may be missed
    clearing_tol: Array  # by which each market's condition may be missed
    below_resolution: Array  # the variables in which rounding error can hide a gain, so that no claim is made

    def accuracy(self, k: int, weakest: float = np.inf) -> Accuracy:
        """A penalty that touches every variable is in each one's effect, so the weakest term's caps a stand-in."""
        own, most = self.game.slices[k], max(weakest, self.objective_scale[k])
        return Accuracy(
            tol=self.tol,
            allowance=float(self.tol * self.objective_scale[k]),
            bound_scale=float(most if MAX_SUBSTITUTE_SCALE_RATIO * most < self.bound_scale[k] else self.bound_scale[k]),
            zero_payoff_allowance=float(min(self.zero_payoff_allowance[k], self.tol * most)),
            size=self.size[own],
            gradient_error=self.gradient_error[own],
            curvature=self.curvature[own],
        )

    def has_substitute_scale(self, k: int) -> bool:
        """Whether something other than the payoff sets how loose a bound may be."""
        return bool(
            MAX_SUBSTITUTE_SCALE_RATIO * self.objective_scale[k] < self.bound_scale[k] or self.zero_payoff_allowance[k]
        )

    def rounding(self, k: int, y: Array, gain: Rounded) -> float:
        """In the terms that the deviation to y changes, and in where the player stands."""
        game, own = self.game, self.game.slices[k]
        x, slope = self.x.value[own], self.gradient[own]
        # A variable that its slope presses against a bound could stand no better, however steep that is.
        is_exact = game.integer[own] | _is_pressed(x, slope, game.lb[own], game.ub[own])
        drift = np.minimum(np.abs(y - x), POSITION_ERROR * self.size[own] * ~is_exact)
        return float(gain.error + np.abs(slope) @ drift)

    def allowance(self, k: int, y: Array) -> float:
        """What the deviation to y may gain, besides rounding error, without refuting the point."""
        own = self.game.slices[k]
        step = np.abs(y - self.x.value[own])
        if step[(self.game.integer & self.game.labels.is_declared)[own]].any() and self.tol <= DEFAULT_TOL:
            return 0.0
        is_short = (step <= 2 * self.tol * self.size[own]).all()
        return float(max(self.tol * self.objective_scale[k], self.zero_payoff_allowance[k] if is_short else 0.0))

    def relative(self, gains: Array) -> float:
        scale = np.maximum(self.bound_scale, self.zero_payoff_allowance / self.tol)
        return float(np.where(gains > 0, gains / scale, 0.0).max())

    def uncleared(self, gradient: Array, share: float = 1.0) -> Array:
        """The markets that miss by more than this share of their room, or are undefined."""
        if not len(self.clearing_tol):
            return np.zeros(0, int)
        return np.flatnonzero(
            ~(np.abs(self.game.market_residuals(self.x.value, gradient)) <= share * self.clearing_tol)
        )

    def violated_constraints(self, values: Array, share: float = 1.0, minimum: float = 0.0) -> Array:
        """Those that are missed by more than this share of their room, and by more than `least`."""
        excess = np.maximum(self.game.constraints.lower - values, values - self.game.constraints.upper)
        return np.flatnonzero(~(excess <= np.maximum(share * self.feasibility_tol, minimum)))


class Tolerances:
    """Works out the tolerance at the points of one rescaled game."""

    def __init__(self, game: Game, tol: float) -> None:
        self.game, self.tol = game, tol
        self.span = spans(game)
        self._switched_rows = SingletonConstraints(game.constraints.A, ~game.integer) if game.integer.any() else None
        self._one = np.minimum(1.0, 1 / game.units.variables)  # the user's unit, or the game's if that is smaller

    def snapped(self, point: Array) -> tuple[Array, Array]:
        """The nearest point within the bounds and integrality, and the variables for which that is too far."""
        game = self.game
        x = game.clip(point)
        for bound in (game.lb, game.ub):
            x = np.where(np.abs(x - bound) <= SOLVE_ERROR * self._one, bound, x)
        is_whole = game.integer & (game.lb <= np.round(point)) & (np.round(point) <= game.ub)
        allowed = np.where(is_whole, INTEGRALITY_TOL, BOUND_TOL * np.where(game.integer, 0.0, 1 + np.abs(x)))
        outside = np.flatnonzero(~(np.abs(x - point) <= allowed) | (game.lb > game.ub))
        if self._switched_rows:
            # Under a root, even a hair's breadth beyond q ≤ M·z at z = 0 would change the payoffs.
            met = game.clip(
                np.clip(
                    x, *self._switched_rows.bounds(x, game.constraints.lower, game.constraints.upper, game.lb, game.ub)
                )
            )
            x = np.where(np.abs(met - x) <= FEASIBILITY_TOL * self._one, met, x)
        return x, outside

    def with_prices_at_bounds(self, x: Array, gradient: Array, tolerance: PointTolerance) -> Array:
        """The point, with a price put on the limit that it is pushed against if it is as near as solvers leave it."""
        game, columns = self.game, self.game.prices.start + tolerance.uncleared(gradient)
        rests = np.where(gradient[game.prices] > 0, game.markets.complements_lower, game.markets.complements_upper)
        limits = np.where(gradient > 0, game.lb, game.ub)[columns]
        is_near = rests[columns - game.prices.start] & (
            np.abs(x[columns] - limits) <= CONSTRAINT_TOL * tolerance.size[columns]
        )
        rested = x.copy()
        rested[columns[is_near]] = limits[is_near]
        return rested

    def at(self, x: Array, gradient: Array) -> PointTolerance:
        game, F = self.game, np.where(np.isfinite(gradient), gradient, 0.0)
        size = np.minimum(self.span, np.maximum(np.abs(x), self._one))
        is_inside = ~game.integer & (game.lb < x) & (x < game.ub)
        left_by_solve = SOLVE_ERROR * np.minimum(np.maximum(np.abs(x), size), CANCELLATION_DISTANCE * self._one)
        error = np.maximum(left_by_solve * is_inside, ROUNDING_ERROR * np.abs(x))
        second = game.costs.curvature(x)
        slope_error = np.maximum(second.abs_jacobian @ error - second.abs_own_hessian @ error, 0.0)
        slope_error += ROUNDING_ERROR * game.costs.gradient_constant_size
        bend, curvature, all_sizes = second.abs_own_hessian @ size, second.diagonal, second.abs_jacobian
        payoffs, with_constants = self._payoffs(x, F, size)
        stake = self._stakes(np.fmin(payoffs, with_constants), x, F, curvature, all_sizes)
        # A penalty that ties two variables bends both, and leaves the valley between them as flat as it was.
        firm_bend = np.where(curvature > 0, np.maximum(2 * curvature * size - bend, 0.0), bend)
        negligible = self._negligible(curvature, firm_bend, size)
        if (stake < negligible).any():  # a tie between variables of unequal sizes shows only on a unit diagonal
            root = np.sqrt(np.where(curvature > 0, curvature, np.inf))
            untied = np.maximum(2 - second.abs_own_hessian @ (1 / root) / root, 0.0) * curvature * size
            negligible = self._negligible(curvature, np.minimum(firm_bend, untied), size)
        negligible = np.where(stake <= negligible, negligible, 0.0)
        # A move is too short to count, and a slope's error is harmless, only if the curvature soon stops the gain.
        is_excused = (negligible > 0) | (self._by_player(slope_error * size) > self.tol * stake)
        is_excused[game.optimising_players :] = False
        is_unsteady = self._is_unsteady(is_excused, x, curvature, size)
        negligible[is_unsteady], slope_error[is_unsteady[game.owner]] = 0.0, 0.0
        effects = np.maximum(np.where(np.abs(F) > slope_error + SOLVE_ERROR * bend, np.abs(F), 0.0), firm_bend) * size
        is_drowned = self._is_beyond_horizon(x, payoffs, np.abs(F) * is_inside + bend)
        is_drowned |= self._is_blurred(second, x, F, slope_error, size, self.tol * stake)
        return PointTolerance(
            game=game,
            tol=self.tol,
            x=Rounded(x, error),
            gradient=F,
            size=size,
            gradient_error=slope_error,
            curvature=bend,
            objective_scale=stake,
            bound_scale=self._scales(self._stakes(payoffs, x, F, curvature, all_sizes), effects),
            zero_payoff_allowance=negligible,
            feasibility_tol=self._room(x, size, is_inside),
            clearing_tol=self._clearing(all_sizes, x, size * is_inside),
            below_resolution=np.flatnonzero(is_drowned),
        )

    def players_with_cancellation(self, tolerance: PointTolerance, modulus: Array, payoffs: Array) -> list[int]:
        """The quadratic players for whom rounding in the multiplied-out terms could hide a gain.

        Beside a stiff penalty it can hide the better of two optima, or even that the cost is not convex. Where the
        modulus stands clear of it, only the next integer is in doubt.
        """
        size, error = tolerance.size, ROUNDING_ERROR * tolerance.curvature
        reach = np.where(
            modulus * size > RESOLVED_CURVATURE_MARGIN * error,
            1.0 * self.game.integer,
            CANCELLATION_MOVE * np.maximum(size, 1.0),
        )
        reach = np.minimum(reach, self.span)
        hidden = self._by_player(error * reach * np.fmax(reach / size, 1.0))
        # Those terms set the scale too. The model's own payoff limits it, or the user's unit if there is none.
        unit = 1 / self.game.units.costs
        scale = np.minimum(np.where(payoffs != 0, np.abs(payoffs), 1.0) * unit, tolerance.bound_scale)
        is_swamped = hidden > np.maximum(self.tol * scale, np.minimum(tolerance.zero_payoff_allowance, self.tol * unit))
        return np.flatnonzero(is_swamped[: self.game.optimising_players]).tolist()

    def _by_player(self, values: Array) -> Array:
        return np.bincount(self.game.owner, values, self.game.players)

    def _payoffs(self, x: Array, F: Array, size: Array) -> tuple[Array, Array]:
        """The size of each payoff without what its player cannot change, and of the payoff as it is written."""
        moved, varying = self.game.costs.own_and_varying(x, F)
        least = np.minimum(np.abs(moved), np.abs(varying))
        if self._equalities is not None:
            # A constant in a table of payoffs is multiplied by probabilities that add up to one.
            variation = MAX_PAYOFF_TO_VARIATION * self._by_player(
                (np.abs(self._along_equalities(F)) + self._usual_slopes) * size
            )
            least = np.where(self._by_player(abs(self._equalities).sum(axis=0)) > 0, np.fmin(least, variation), least)
        return np.where(np.isfinite(least), least, 0.0), np.abs(varying + self.game.costs.offsets)

    @cached_property
    def _equalities(self) -> Matrix | None:
        """The linear ones that concern a single player, scaled to unit length."""
        game, linear = self.game, self.game.constraints.A.shape[0]
        is_own = (game.constraints.lower == game.constraints.upper) & ~game.is_shared & ~game.depends_on_rivals
        if not is_own[:linear].any():
            return None
        A = game.constraints.A[is_own[:linear]]
        return rescale(A, 1 / np.sqrt(np.maximum((A * A).sum(axis=1), np.finfo(float).tiny)), None)

    def _along_equalities(self, slopes: Array) -> Array:
        return slopes - (self._equalities @ slopes) @ self._equalities

    @cached_property
    def _usual_slopes(self) -> Array:
        """Along the equalities, at an arbitrary point. At a mixed equilibrium they all vanish."""
        x = interior_point(self.game) * np.random.default_rng(0).uniform(0.5, 1.0, self.game.n)
        slopes = np.abs(self._along_equalities(self.game.costs.gradient(x)))
        return np.where(np.isnan(slopes), np.inf, slopes)

    def _is_unsteady(self, asked: Array, x: Array, curvature: Array, size: Array) -> Array:
        """For each of these players: whether some curvature fails to last for a short move, as it does near a pole."""
        game = self.game
        if game.costs.is_quadratic or not asked.any():
            return np.zeros(game.players, bool)
        step = 2 * max(self.tol, DEFAULT_TOL) * size * ~game.integer * asked[game.owner]
        nearby = (game.clip(x + sign * step * np.random.default_rng(0).uniform(1, 2, game.n)) for sign in (1, -1))
        least = np.minimum(*(game.costs.jacobian(point).diagonal() for point in nearby))
        return asked & (self._by_player((curvature > 0) & ~(least >= curvature / 4)) > 0)

    def _stakes(self, payoffs: Array, x: Array, F: Array, curvature: Array, all_sizes: Jacobian) -> Array:
        is_far = (np.abs(x) > LARGE_VALUE) & (self.span > UNBOUNDED_RANGE)
        if is_far.any() and self.game.costs.is_quadratic:
            # Arrays cannot say that x² − 2xy was meant as (x − y)², so a payoff counts up to what a far move does.
            most = self._by_player(LARGE_VALUE * np.abs(F) + LARGE_VALUE**2 * np.abs(curvature))
            payoffs = np.where(self._by_player(is_far) > 0, np.minimum(payoffs, most), payoffs)
        if self.tol <= DEFAULT_TOL:
            return payoffs
        # A zero-sum game has the value 0, which would leave no room for an ε.
        terms = self._by_player(np.abs(x) * (all_sizes @ np.abs(x)) * (curvature == 0))
        return np.where(payoffs < self.tol * terms, terms, payoffs)

    def _is_beyond_horizon(self, x: Array, payoffs: Array, slopes: Array) -> Array:
        distance = np.abs(x) / self._one * (self.span > UNBOUNDED_RANGE)
        is_drowned = (distance > CANCELLATION_DISTANCE) & (payoffs[self.game.owner] < DEFAULT_TOL * slopes * np.abs(x))
        return is_drowned | (distance > MAX_RESOLVED_VALUE)

    def _is_blurred(self, second: Curvature, x: Array, F: Array, given: Array, size: Array, allowed: Array) -> Array:
        """Whether slopes that are lost in their errors could gain too much. The data and the rivals give one error.

        That happens when an unstable state is put in, and along the valley of a stiff penalty.
        """
        game, is_blurred = self.game, np.zeros(self.game.n, bool)
        is_loose = (second.diagonal > 0) & (game.lb < game.ub) & ~game.integer & ~game.is_price
        whole = given + MACHINE_EPSILON * (second.abs_own_hessian @ np.abs(x))
        if (self._by_player(whole * is_loose * size) <= allowed).all():
            return is_blurred
        # A variable stays at its bound if its slope outweighs the error, and what the others' steps would change.
        is_pressed = _is_pressed(x, F, game.lb, game.ub)
        steps = np.where(is_loose & ~is_pressed, np.abs(F) / second.diagonal, 0.0)
        is_loose &= ~(is_pressed & (np.abs(F) > 2 * (whole + second.abs_own_hessian @ steps)))
        weakest = _least_positive(game.owner, second.diagonal * size**2, game.players)
        pulls = second.abs_jacobian @ np.abs(x) - second.abs_own_hessian @ np.abs(x) + game.costs.gradient_constant_size
        pull = group_max(game.owner, pulls * size * (pulls > whole * is_loose), game.players)
        hazy = HARMLESS_GRADIENT_ERROR * np.where(pull > 0, np.minimum(weakest, pull), weakest)
        # Both of those may be a penalty's. A slope within the given error counts as zero, so it gets less room.
        for error, room in ((whole, hazy), (given, np.minimum(hazy, self.tol / game.units.costs))):
            error, most = error * is_loose, np.maximum(allowed, room)
            for k in np.flatnonzero(self._by_player(error * size) > most).tolist():
                loose = game.slices[k].start + np.flatnonzero(error[game.slices[k]])
                gains = hidden_gains(second.own_hessian[loose][:, loose], error[loose], size[loose], self.tol)
                is_blurred[loose] |= (gains.sum() > most[k]) & (gains > most[k] / len(loose))
        return is_blurred

    def _scales(self, stake: Array, effects: Array) -> Array:
        """A firm that stays out earns nothing, and no solver proves a bound of exactly zero.

        The least effect of any of its variables then stands in, so that an idle penalty is never the one.
        """
        least = np.minimum(_least_positive(self.game.owner, effects, self.game.players), 1.0)
        return np.where(stake <= DEFAULT_TOL * least, np.maximum(least, stake), stake)

    def _negligible(self, curvature: Array, firm_bend: Array, size: Array) -> Array:
        """By the curvature, and by the rounding error of a square."""
        tol, is_convex = max(self.tol, DEFAULT_TOL), (curvature > 0) & ~self.game.integer
        effects = (2 * tol**2 * firm_bend + ROUNDING_ERROR * curvature * size) * size * is_convex
        return np.minimum(self._by_player(effects), MAX_ZERO_PAYOFF_ALLOWANCE * tol**2)

    def _room(self, x: Array, size: Array, is_inside: Array) -> Array:
        """Integers, and variables at their bounds, are put in first: a big-M allows only its rounding error."""
        game, count, linear = self.game, len(self.game.constraints), self.game.constraints.A.shape[0]
        if not count:
            return np.zeros(0)
        G = game.constraints.jacobian(x)
        sizes = self._linear_sizes if linear == count else abs(G)
        scale = np.maximum(
            np.abs(G @ (x * is_inside)), FEASIBILITY_TOL / CONSTRAINT_TOL * (sizes @ np.abs(x * is_inside))
        )
        # A row whose terms vanish is measured by its least influential variable, up to the user's unit.
        if len(small := np.flatnonzero(scale < 1 / game.units.constraints)):
            rows, columns, slopes = entries(sizes[small])
            least = _least_positive(rows, slopes * (size * is_inside)[columns], len(small))
            scale[small] = np.maximum(scale[small], np.minimum(least, 1 / game.units.constraints[small]))
        # Near a singularity a curved row's slope says nothing of its size.
        scale[linear:] = np.minimum(scale, np.maximum(self._limits, 1.0))[linear:]
        rounding = 2 * ROUNDING_ERROR * (sizes @ np.abs(x) + self._limits)
        return CONSTRAINT_TOL * scale + rounding + FIXED_TERM_TOL * game.constraints.fixed_term_size

    def _clearing(self, slopes: Jacobian, x: Array, size: Array) -> Array:
        """What a move of `tol` of each free variable's size could mend. So a condition that only tends to zero fails.

        Near a pole that is too much, so the last word also holds a condition to `tol` of its terms.
        """
        game = self.game
        if not len(game.markets):
            return np.zeros(0)
        rounding = 2 * ROUNDING_ERROR * (slopes @ np.abs(x) + game.costs.gradient_constant_size)
        return (self.tol * (slopes @ size) + rounding)[game.prices]

    @cached_property
    def _linear_sizes(self) -> Matrix:
        return abs(self.game.constraints.A)

    @cached_property
    def _limits(self) -> Array:
        limits = np.abs([self.game.constraints.lower, self.game.constraints.upper])
        return np.where(np.isfinite(limits), limits, 0.0).max(axis=0)

    def is_diverging(self, tolerance: PointTolerance, subject: int | None = None) -> bool:
        """Whether a player, or this one, would still move a variable that has a wide range.

        Where players outbid each other for ever, each step gains about the same while the payoffs grow. Some point is
        then within any tolerance, though it is near no equilibrium.
        """
        game, x, F = self.game, tolerance.x.value, tolerance.gradient
        error = tolerance.gradient_error + POSITION_ERROR * tolerance.curvature
        is_pushed = (
            ~game.integer
            & (~game.is_price if subject is None else game.owner == subject)
            & (self.span > LARGE_VALUE * self._one)
            & np.where(F > 0, x > game.lb, x < game.ub)
            & (np.abs(F) > error)
        )
        if self.tol > DEFAULT_TOL or not is_pushed.any():
            return False
        now = game.constraints.values(x)
        lower, upper = np.minimum(game.constraints.lower, now), np.maximum(game.constraints.upper, now)
        is_active = np.minimum(now - game.constraints.lower, game.constraints.upper - now) <= tolerance.feasibility_tol
        is_pushed[game.constraints.sparsity[1][is_active[game.constraints.sparsity[0]]]] &= game.n <= MOST_PROBES
        for i in np.flatnonzero(is_pushed)[:MOST_PROBES].tolist():
            probe = x.copy()
            probe[i] -= np.sign(F[i]) * max(DIVERGENCE_STEP * self._one[i], POSITION_ERROR * abs(x[i]))
            rows = game.constraints_of(game.owner[i])
            values = game.constraints.values(probe)[rows]
            is_allowed = (
                game.lb[i] <= probe[i] <= game.ub[i] and ((lower[rows] <= values) & (values <= upper[rows])).all()
            )
            if is_allowed and game.costs.gradient(probe)[i] * np.sign(F[i]) > error[i]:
                return True
        return False


def _is_pressed(x: Array, slope: Array, lb: Array, ub: Array) -> Array:
    """Which variables stand at the bound that their slopes push them against."""
    return x == np.where(slope > 0, lb, ub)


def _least_positive(groups: Array, values: Array, count: int) -> Array:
    """In each group, and zero where there is none."""
    least = np.full(count, np.inf)
    np.minimum.at(least, groups[values > 0], values[values > 0])
    return np.where(np.isfinite(least), least, 0.0)


def with_fixed_errors_allowed(game: Game) -> Game:
    """The game, where a row that only the error in its fixed values keeps from holding is moved until it can."""
    rows = game.constraints
    if not np.any(rows.fixed_term_size):
        return game
    least, most = rows.value_range(game.lb, game.ub)
    allowed = np.where(least == most, FIXED_CONSTRAINT_TOL, FIXED_TERM_TOL) * rows.fixed_term_size
    shift = np.maximum(least - rows.upper, 0.0) - np.maximum(rows.lower - most, 0.0)
    shift = np.where(np.abs(shift) <= allowed, shift, 0.0)
    lower, upper = np.where(shift < 0, most, rows.lower + shift), np.where(shift > 0, least, rows.upper + shift)
    return replace(game, constraints=replace(rows, lower=np.minimum(lower, upper), upper=upper))
