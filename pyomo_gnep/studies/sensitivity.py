"""How an equilibrium moves with a parameter, by the implicit function theorem on its first-order conditions.

The constraints that bear a price stay active, and the others are left out. That is a derivative only if the result is
unique, and if it moves no constraint that is active without a price.
"""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from pyomo_gnep.algebra.differences import Kink, derivative
from pyomo_gnep.algebra.matrices import Array, assemble, entries, max_norm, row_max, stack
from pyomo_gnep.certify.certifier import Certifier
from pyomo_gnep.certify.multipliers import is_variational
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.errors import ModelError
from pyomo_gnep.expressions.forms import Node
from pyomo_gnep.games.scaling import scaled_as
from pyomo_gnep.modeling.parameters.kinks import Kinks
from pyomo_gnep.modeling.parameters.parametric import Parametric, set_to
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.modeling.values.loading import defined_values
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.search.first_order.newton import newton_polish
from pyomo_gnep.subsolvers.highs import LinearProgram
from pyomo_gnep.thresholds import (
    ROUNDING_ERROR,
    SENSITIVITY_ACTIVE_TOL,
    SENSITIVITY_KINK_DISTANCE,
    SENSITIVITY_MAX_POLISH,
    SENSITIVITY_ZERO_CHANGE,
    SENSITIVITY_ZERO_MULTIPLIER,
)

from .primal_dual import kkt_system_of, limits_of, multipliers_at

REFINEMENTS = 8  # each removes most of what the regularisation has left


class Linearised:
    """The first-order conditions at a certified equilibrium. An array lists the variables and then the rows."""

    def __init__(self, judge: Certifier, verdict: Verdict, weights: Array) -> None:
        self._judge, self._verdict = judge, verdict
        self._weights = weights if is_variational(judge.game, verdict, weights, judge.clock) else None
        self._conditions = conditions = kkt_system_of(judge.game, self._weights, judge.clock)
        self._require_smooth()
        self._x, self._prices = self._precise_point()
        self._at, self._J = conditions.at(self._x, self._prices), conditions.jacobian(self._x, self._prices)
        game, size, slopes = conditions.game, verdict.tolerance.size, abs(self._at.G)
        here, (lower, upper) = np.r_[self._x, self._at.values], limits_of(game)
        room = SENSITIVITY_ACTIVE_TOL * np.r_[size, slopes @ (size * ~game.integer)]
        self._at_lower, self._at_upper = here - lower <= room, upper - here <= room
        self._is_integer = np.r_[game.integer, slopes @ (1.0 * ~game.integer) == 0]

    def _precise_point(self) -> tuple[Array, Array]:
        judge, x = self._judge, self._verdict.x
        prices = multipliers_at(judge.game, self._verdict, self._weights, judge.clock)
        precise = newton_polish(self._conditions, x, prices)
        if (
            precise
            and precise.multipliers
            and max_norm((precise.x - x) / np.maximum(np.abs(x), 1.0)) < SENSITIVITY_MAX_POLISH
        ):
            return precise.x, precise.multipliers.values
        raise ModelError("The equilibrium lies at a kink: the first-order conditions have no regular solution there.")

    def _name(self, place: int) -> str:
        game = self._judge.game
        if place < game.n:
            return f"a bound of {game.labels.variables[place]}"
        return game.labels.constraints[
            place - game.n if self._weights is not None else game.player_constraint_pairs[1][place - game.n]
        ]

    def _require_smooth(self) -> None:
        judge, verdict = self._judge, self._verdict
        for k in range(0 if judge.game.is_linear_quadratic else judge.game.optimising_players):
            player = judge.oracles[k].player
            if isinstance(player, NonlinearPlayer) and player.formulas.has_kinks:
                problem = judge.problem(k, verdict.x, verdict.gradient, verdict.constraint_values, verdict.tolerance)
                reach = SENSITIVITY_KINK_DISTANCE * problem.accuracy.size * ~player.integer
                if player.formulas.has_kink_near(problem.y, reach, problem.rivals.value):
                    raise ModelError(
                        f"{judge.game.labels.players[k]} is at a kink of its problem, so there is no derivative."
                    )

    @cached_property
    def _is_held(self) -> Array:
        """Which bounds and rows have a price, in at least one of the ways to price them."""
        n, at, size = len(self._x), self._at, self._verdict.tolerance.size
        terms = np.abs(self._verdict.gradient) + abs(self._J) @ size + np.abs(self._prices) @ abs(at.E)
        weight = 1 / np.where(terms > 0, terms, np.inf)
        is_priced = (
            np.r_[np.abs(at.stationarity) * weight, np.abs(self._prices) * row_max(at.E, weight)]
            > SENSITIVITY_ZERO_MULTIPLIER
        )
        is_active = self._at_lower | self._at_upper
        is_held = (is_active & is_priced) | (self._at_lower & self._at_upper)
        is_held[:n] |= self._is_integer[:n]
        is_held[n:] &= ~self._is_integer[n:]
        idle = np.flatnonzero(is_active & ~is_held & ~self._is_integer)
        if len(idle):
            is_held[idle] = self._can_be_priced(is_held, idle)
        return is_held

    def _can_be_priced(self, is_held: Array, idle: Array) -> Array:
        """Where active constraints depend on each other, some of their price can be moved to the idle ones."""
        n, count, places = len(self._x), len(idle), len(is_held)
        # The unknowns are the changes of all multipliers, and for each idle one a share up to 1 that it must reach.
        rows, columns, values = entries(self._at.E)
        each, sign = np.arange(count), np.where(self._at_upper[idle], 1.0, -1.0)
        balance = assemble(
            np.r_[np.arange(n), columns],
            np.r_[np.arange(n), n + rows],
            np.r_[np.ones(n), values],
            (n, places + count),
            False,
        )
        reached = assemble(
            np.r_[each, each], np.r_[idle, places + each], np.r_[sign, -np.ones(count)], (count, places + count), False
        )
        freedom = np.where(is_held | np.isin(np.arange(places), idle), np.inf, 0.0)
        limits = np.zeros(n + count), np.r_[np.zeros(n), np.full(count, np.inf)]
        bounds = np.r_[-freedom, np.zeros(count)], np.r_[freedom, np.ones(count)]
        program = LinearProgram(stack([balance, reached]), *limits, *bounds, self._judge.clock)
        solution = program.minimise(np.r_[np.zeros(places), -np.ones(count)])
        return np.zeros(count, bool) if solution is None else solution.x[places:] > 0.5

    @cached_property
    def _solve(self) -> Callable[[Array, Array], Array]:
        """The changes of x and λ, from a first guess at them and the changes that are wanted of the conditions."""
        n, at = len(self._x), self._at
        free, rows = np.flatnonzero(~self._is_held[:n]), np.flatnonzero(self._is_held[n:])
        solver = self._conditions.solver(self._J, at, free, rows, np.zeros(len(free)), np.zeros(len(rows)))
        unknown = np.r_[free, n + rows]

        def refined(change: Array, wanted: Array) -> Array:
            for _ in range(REFINEMENTS):
                miss = (wanted - np.r_[self._J @ change[:n] + change[n:] @ at.E, at.G @ change[:n]])[unknown]
                change[unknown] += np.nan if solver is None else solver(miss)
            return change

        # A random change that the conditions do not take back is a direction in which the equilibrium can slide.
        push = np.zeros(len(self._is_held))
        push[unknown] = np.random.default_rng(0).normal(size=len(unknown))
        slide = refined(push, np.zeros(len(push)))[:n]
        is_shown = self._judge.game.labels.is_declared
        if not max_norm(slide * is_shown) <= SENSITIVITY_ZERO_CHANGE:
            name = self._judge.game.labels.variables[int(np.nan_to_num(np.abs(slide) * is_shown, nan=np.inf).argmax())]
            raise ModelError(
                f"The equilibrium is not isolated: {name} can move without changing the first-order conditions. "
                "Break the tie, as by a small quadratic cost, or fix that variable. Under shared constraints, "
                "solve with equilibrium='variational', and pass the same weights here."
            )
        return refined

    def derivatives(self, parametric: Parametric, parameter: Node) -> tuple[Array, Array]:
        """Of the game's variables and of the defined ones, in the user's units."""
        game, n, value = self._judge.game, len(self._x), float(parameter.value)
        solve, x, reading, places = self._solve, self._x * game.units.variables, parametric.first, len(self._is_held)
        kinks = Kinks(reading)
        sides = kinks.sides(reading, x)

        @cache
        def data(step: float) -> tuple[Array, Array]:
            with set_to([parameter], [value + step]):
                moved = parametric.reading()
                if not np.array_equal(kinks.sides(moved, x), sides):
                    raise Kink
                return self._data(moved), np.array(defined_values(moved, x))

        try:
            slopes = derivative(lambda step: data(step)[0], abs(value), self._terms)
            defined = derivative(lambda step: data(step)[1], abs(value), reading.defined.errors(x) / ROUNDING_ERROR)
        except Kink:
            cause = "or is undefined on one side of it, or its effect is lost in rounding error"
            raise ModelError(f"The model has a kink or a jump in {parameter.name} at {value:g}, {cause}.") from None
        conditions, lower, upper = np.split(slopes, 3)
        limit = np.where(self._at_lower, lower, upper)
        start = np.r_[limit[:n] * self._is_held[:n], np.zeros(places - n)]
        change = solve(start, np.r_[-conditions[:n], (limit - conditions)[n:]])
        moves = np.r_[change[:n], self._at.G @ change[:n] + conditions[n:]]
        noticeable = SENSITIVITY_ZERO_CHANGE * max(
            max_norm(moves),
            max_norm(limit * (self._at_lower | self._at_upper)),
            max_norm(conditions[n:] * self._is_held[n:]),
        )
        leaves = (self._at_lower & (np.abs(moves - lower) > noticeable)) | (
            self._at_upper & (np.abs(moves - upper) > noticeable)
        )
        if (leaves := leaves & ~self._is_integer).any() or not np.isfinite(change[:n]).all():
            raise ModelError(
                f"The equilibrium lies at a kink: {self._name(int(leaves.argmax()))} is just active, and binds "
                f"on one side of {parameter.name} = {value:g} only. Take the derivative a little to either side."
            )
        dx = change[:n] * game.units.variables + 0.0
        nudge, defined = (
            SENSITIVITY_KINK_DISTANCE * dx / (max_norm(change[:n]) or 1.0),
            defined + reading.defined.change(x, dx),
        )
        if not np.isfinite(defined).all() or (kinks.sides(reading, x + nudge) != kinks.sides(reading, x - nudge)).any():
            raise ModelError("The equilibrium lies at a kink of a defining equality or of a market's condition.")
        return dx, defined

    @property
    def _terms(self) -> Array:
        """The size of what each entry of `_data` adds up."""
        size, at = np.abs(self._x), self._at
        slopes = abs(self._J) @ size + np.abs(self._prices) @ abs(at.E) + np.abs(self._verdict.gradient)
        rows = np.nan_to_num(np.r_[size, abs(at.G) @ size])
        return np.r_[np.where(self._is_held[: len(size)], 0.0, slopes), rows[len(size) :], rows, rows]

    def _data(self, reading: Reading) -> Array:
        """The conditions, and the limits that are active, at the point and its prices."""
        game = self._judge.game
        if reading.game.labels.constraints != game.labels.constraints or reading.game.n != game.n:
            raise Kink
        conditions = kkt_system_of(scaled_as(reading.game, game), self._weights, self._judge.clock)
        at, limits = conditions.at(self._x, self._prices), np.ravel(limits_of(conditions.game))
        is_active = np.r_[self._at_lower & ~self._is_integer, self._at_upper & ~self._is_integer]
        return np.r_[np.where(self._is_held[: game.n], 0.0, at.stationarity), at.values, np.where(is_active, limits, 0)]
