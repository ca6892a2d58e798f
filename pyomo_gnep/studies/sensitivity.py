"""The derivative of an equilibrium in a parameter p, by the implicit function theorem on the KKT conditions.

The players' stationarity conditions are L = F(x) + E(x)'λ = 0, up to the bounds. F stacks their gradients, and E is the
Jacobian G of the constraints g, weighted by player, and zero where a constraint does not apply to a player. Strongly
active bounds and constraints stay active, the other multipliers stay zero, and integers stay fixed. With J = ∂L/∂x,

    J dx + E'dλ = −∂L/∂p               for each free variable,
    dx = ∂bound/∂p                     for each variable at a strongly active bound,
    G dx = ∂limit/∂p − ∂g/∂p           for each strongly active constraint.

The partial derivatives in p are exact (partials.py). Only where p cannot be read as a variable, as under a floor or
beside a special ordered set, are they finite differences between readings of the model at nearby p. The solution is
a derivative only if it keeps each weakly active constraint (one with a zero multiplier) satisfied on both sides of p.
Otherwise a `ModelError` says why there is none. If the equilibrium is not isolated, the system is singular, and
derivatives.py finds what all of its solutions agree on. It is solved in the rescaled game, whose data are of order 1.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Matrix, assemble, entries, max_norm, row_max, stack
from pyomo_gnep.certify.certifier import Certifier
from pyomo_gnep.certify.duals import constraint_duals, in_user_units
from pyomo_gnep.certify.multipliers import multiplier_weights
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.errors import ModelError
from pyomo_gnep.expressions.forms import Node
from pyomo_gnep.modeling.parameters.kinks import Kinks
from pyomo_gnep.modeling.parameters.parametric import ParametricModel
from pyomo_gnep.modeling.values.evaluation import Evaluation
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

from .differenced_partials import DifferencedPartials, PrimalDual
from .partials import ExactPartials, Partials
from .primal_dual import bounds_and_limits, kkt_system_of, multipliers_at

# Each step of iterative refinement removes most of the error that the regularised factorisation has left.
SENSITIVITY_REFINEMENT_STEPS = 8
# At most this many null vectors are combined to keep the weakly active constraints satisfied.
MAX_NULL_VECTORS = 100


@dataclass(frozen=True, eq=False)
class Change:
    """A change in the game's variables, in the defined variables and in the duals by name, all in the user's units.

    A defined variable is one that an equality determines, and that was eliminated when the model was read.
    """

    variables: Array
    defined: Array
    duals: dict[str, float]


def not_isolated_error(name: str) -> ModelError:
    return ModelError(
        f"The equilibrium is not isolated: {name} can move without changing the first-order conditions. "
        "Name only what you need in `of`, or break the tie, as by a small quadratic cost. Under shared constraints, "
        "solve with equilibrium='variational', and pass the same weights here."
    )


class SensitivitySystem:
    """The KKT conditions, linearised at a certified equilibrium.

    Masks such as `_at_lower` have an entry for each variable, and then one for each constraint of the KKT system.
    """

    def __init__(self, certifier: Certifier, verdict: Verdict, rosen_weights: Array) -> None:
        """`verdict` is the certifier's record of the point. The weights apply if it is a variational equilibrium."""
        self._certifier, self._verdict, self._rosen_weights = certifier, verdict, rosen_weights
        weights = multiplier_weights(certifier.game, rosen_weights)
        self._weights = weights if certifier.is_variational(verdict, weights) else None
        self._kkt = kkt = kkt_system_of(certifier.game, self._weights, certifier.clock)
        self._require_smooth()
        self._x, self._multipliers = self._polished_point()
        self._residuals = kkt.at(self._x, self._multipliers)
        self._J = kkt.jacobian(self._x, self._multipliers)
        game, size, abs_G = kkt.game, verdict.tolerance.size, abs(self._residuals.G)
        values, (lower, upper) = np.r_[self._x, self._residuals.values], bounds_and_limits(game)
        active_tol = SENSITIVITY_ACTIVE_TOL * np.r_[size, abs_G @ (size * ~game.integer)]
        self._at_lower, self._at_upper = values - lower <= active_tol, upper - values <= active_tol
        # A constraint counts as integer if its gradient in the continuous variables is zero.
        self._is_integer = np.r_[game.integer, abs_G @ (1.0 * ~game.integer) == 0]

    @property
    def point(self) -> Array:
        """The game's variables at full precision, in the user's units."""
        return self._x * self._certifier.game.units.variables

    @cached_property
    def duals(self) -> dict[str, float]:
        """The dual of each constraint that has a single one."""
        return self._as_duals(self._multipliers)

    def _by_player(self, multipliers: Array) -> Matrix:
        """Arrange the KKT system's multipliers, or a change in them, by player and constraint."""
        game = self._certifier.game
        if self._weights is not None:
            return game.player_multipliers(multipliers, self._weights)
        players, constraints = game.player_constraint_pairs
        kept = players < game.players
        return assemble(players[kept], constraints[kept], multipliers[kept], game.incidence.shape, game.is_dense)

    def _as_duals(self, multipliers: Array) -> dict[str, float]:
        """Convert the KKT system's multipliers, or a change in them, to the user's duals."""
        game = self._certifier.game
        if not game.incidence.sum():
            return {}
        by_player = in_user_units(game, self._by_player(multipliers))
        return constraint_duals(game, by_player, self._rosen_weights, self._weights is not None)

    def _polished_point(self) -> tuple[Array, Array]:
        """Return x and λ at full precision, by Newton's method from the certified point."""
        certifier, x = self._certifier, self._verdict.x
        multipliers = multipliers_at(certifier.game, self._verdict, self._weights, certifier.clock)
        polished = newton_polish(self._kkt, x, multipliers)
        if (
            polished
            and polished.multipliers
            and max_norm((polished.x - x) / np.maximum(np.abs(x), 1.0)) < SENSITIVITY_MAX_POLISH
        ):
            return polished.x, polished.multipliers.values
        raise ModelError("The equilibrium lies at a kink: the first-order conditions have no regular solution there.")

    def _name(self, index: int) -> str:
        """Return the user's name for the bound or the constraint at this index of a mask."""
        game = self._certifier.game
        if index < game.n:
            return f"a bound of {game.labels.variables[index]}"
        return game.labels.constraints[
            index - game.n if self._weights is not None else game.player_constraint_pairs[1][index - game.n]
        ]

    def _require_smooth(self) -> None:
        """Raise `ModelError` if some player's problem has a kink at the point, as |y| has at 0."""
        certifier, verdict = self._certifier, self._verdict
        for k in range(0 if certifier.game.is_linear_quadratic else certifier.game.optimising_players):
            player = certifier.oracles[k].player
            if isinstance(player, NonlinearPlayer) and player.formulas.has_kinks:
                problem = certifier.problem(
                    k, verdict.x, verdict.gradient, verdict.constraint_values, verdict.tolerance
                )
                radius = SENSITIVITY_KINK_DISTANCE * problem.accuracy.size * ~player.integer
                if player.formulas.has_kink_near(problem.y, radius, problem.rivals.value):
                    raise ModelError(
                        f"{certifier.game.labels.players[k]} is at a kink of its problem, so there is no derivative."
                    )

    @cached_property
    def _stays_active(self) -> Array:
        """The mask of the bounds and constraints that are treated as equalities.

        It holds the true equalities, the integer variables, and whatever is strongly active for at least one choice of
        the multipliers. A bound's multiplier is the residual of its variable's stationarity condition.
        """
        n, residuals, size = len(self._x), self._residuals, self._verdict.tolerance.size
        terms = np.abs(self._verdict.gradient) + abs(self._J) @ size + np.abs(self._multipliers) @ abs(residuals.E)
        scale = 1 / np.where(terms > 0, terms, np.inf)
        has_multiplier = (
            np.r_[np.abs(residuals.stationarity) * scale, np.abs(self._multipliers) * row_max(residuals.E, scale)]
            > SENSITIVITY_ZERO_MULTIPLIER
        )
        is_active = self._at_lower | self._at_upper
        stays_active = (is_active & has_multiplier) | (self._at_lower & self._at_upper)
        stays_active[:n] |= self._is_integer[:n]
        stays_active[n:] &= ~self._is_integer[n:]
        weakly_active = np.flatnonzero(is_active & ~stays_active & ~self._is_integer)
        if len(weakly_active):
            stays_active[weakly_active] = self._can_have_multiplier(stays_active, weakly_active)
        return stays_active

    def _can_have_multiplier(self, stays_active: Array, weakly_active: Array) -> Array:
        """Test each weakly active index for whether another choice of the multipliers makes it strongly active.

        That can happen where the active gradients are linearly dependent. Let Δ = (Δν, Δλ) change the multipliers of
        the active bounds and constraints, and let s_j be 1 at an upper limit and −1 at a lower one. The linear program

            maximise Σ t_j   subject to   Δν + E'Δλ = 0,   s_j Δ_j ≥ t_j and 0 ≤ t_j ≤ 1 for each weakly active j

        has t_j = 1 where that is possible and 0 elsewhere, since any feasible Δ can be scaled up.
        """
        n, count, total = len(self._x), len(weakly_active), len(stays_active)
        rows, columns, values = entries(self._residuals.E)
        each, sign = np.arange(count), np.where(self._at_upper[weakly_active], 1.0, -1.0)
        stationarity = assemble(
            np.r_[np.arange(n), columns],
            np.r_[np.arange(n), n + rows],
            np.r_[np.ones(n), values],
            (n, total + count),
            False,
        )
        margins = assemble(
            np.r_[each, each],
            np.r_[weakly_active, total + each],
            np.r_[sign, -np.ones(count)],
            (count, total + count),
            False,
        )
        max_change = np.where(stays_active | np.isin(np.arange(total), weakly_active), np.inf, 0.0)
        limits = np.zeros(n + count), np.r_[np.zeros(n), np.full(count, np.inf)]
        bounds = np.r_[-max_change, np.zeros(count)], np.r_[max_change, np.ones(count)]
        program = LinearProgram(stack([stationarity, margins]), *limits, *bounds, self._certifier.clock)
        solution = program.minimise(np.r_[np.zeros(total), -np.ones(count)])
        return np.zeros(count, bool) if solution is None else solution.x[total:] > 0.5

    @cached_property
    def _solve(self) -> Callable[[Array, Array], Array]:
        """A function that solves the linear system for (dx, dλ), given a first guess and the right-hand side.

        It keeps the guess's entries for the variables that stay at their bounds and for the multipliers that stay zero.
        If the system has no solution, or cannot be factored, the result is NaN.
        """
        n, residuals = len(self._x), self._residuals
        free, active = np.flatnonzero(~self._stays_active[:n]), np.flatnonzero(self._stays_active[n:])
        solver = self._kkt.solver(self._J, residuals, free, active, np.zeros(len(free)), np.zeros(len(active)))
        unknown = np.r_[free, n + active]

        def residual(change: Array, rhs: Array) -> Array:
            return (rhs - np.r_[self._J @ change[:n] + change[n:] @ residuals.E, residuals.G @ change[:n]])[unknown]

        def refined(change: Array, rhs: Array) -> Array:
            first_residual = max_norm(residual(change, rhs))
            for _ in range(SENSITIVITY_REFINEMENT_STEPS):
                change[unknown] += np.nan if solver is None else solver(residual(change, rhs))
            is_solved = max_norm(residual(change, rhs)) <= SENSITIVITY_ZERO_CHANGE * first_residual
            return change if is_solved else np.full(len(change), np.nan)

        return refined

    def _null_vectors(self, count: int) -> Array:
        """Return random solutions (dx, dλ) of the system with a zero right-hand side, as rows.

        Refinement reduces a random guess to its component in the null space.
        """
        n = len(self._x)
        is_unknown = np.r_[~self._stays_active[:n], self._stays_active[n:]]
        guesses = np.random.default_rng(0).normal(size=(count, len(is_unknown))) * is_unknown
        vectors = np.array([self._solve(guess, np.zeros(len(guess))) for guess in guesses])
        return np.where(np.abs(vectors) <= SENSITIVITY_ZERO_CHANGE, 0.0, vectors)

    @cached_property
    def null_change(self) -> Change:
        """A random change that keeps the linearised conditions. Its variables are zero at an isolated equilibrium."""
        reading, (vector,), n = self._certifier.reading, self._null_vectors(1), len(self._x)
        assert reading is not None
        dx = vector[:n] * self._certifier.game.units.variables
        return Change(dx, reading.defined.directional_derivative(self.point, dx), self._as_duals(vector[n:]))

    def require_isolated(self) -> None:
        """Raise `ModelError` if one of the user's variables can move without changing the conditions."""
        labels = self._certifier.game.labels
        moves = np.nan_to_num(np.abs(self._null_vectors(1)[0, : len(self._x)]), nan=1.0) * labels.is_declared
        if moves.any():
            raise not_isolated_error(labels.variables[int(moves.argmax())])

    def changes(self, parametric: ParametricModel, parameters: list[Node]) -> Iterator[Change]:
        """Yield the equilibrium's derivative in each parameter or, if it is not isolated, one possible change."""
        reading, kinks = parametric.base_reading, Kinks.of_model(parametric.base_reading)
        weights = None if self._weights is None else self._rosen_weights
        multipliers = self._by_player(self._multipliers)
        exact = ExactPartials.at(reading, self._certifier.game, self.point, multipliers, weights, parameters)
        is_used = np.r_[~self._stays_active[: len(self._x)], np.ones(len(self._multipliers), bool)]
        is_used = np.r_[is_used, self._at_lower & ~self._is_integer, self._at_upper & ~self._is_integer]
        point = PrimalDual(self._certifier.game, self._x, self._multipliers, weights)
        differenced = DifferencedPartials(parametric, point, is_used, self._kkt_term_sizes)
        for parameter in parameters:
            partials = None if exact is None else self._exact_partials(exact, parameter, kinks)
            yield self._change(parameter, partials or differenced.of(parameter, kinks), kinks)

    def _exact_partials(self, exact: ExactPartials, parameter: Node, kinks: Kinks) -> Partials | None:
        """Return the partial derivatives with an entry for each copy of a constraint, and without rounding error."""
        game = self._certifier.game
        rows = game.player_constraint_pairs[1] if self._weights is None else np.arange(len(game.constraints))
        index = np.r_[np.arange(game.n), game.n + rows]
        is_active = [np.bincount(index, mask & ~self._is_integer) > 0 for mask in (self._at_lower, self._at_upper)]
        if (partials := exact.of(parameter, (is_active[0], is_active[1]), kinks)) is None:
            return None
        conditions = np.where(np.r_[self._stays_active[: game.n], rows < 0], 0.0, partials.conditions[index])
        error = ROUNDING_ERROR * self._kkt_term_sizes[: len(index)] / max(abs(parameter.value), 1.0)
        conditions[np.abs(conditions) <= error] = 0.0
        return Partials(conditions, partials.lower[index], partials.upper[index], partials.defined)

    def _change(self, parameter: Node, partials: Partials, kinks: Kinks) -> Change:
        """Solve the linear system, and check that its solution holds on both sides of the parameter's value."""
        game, n, value = self._certifier.game, len(self._x), float(parameter.value)
        solve, x, reading = self._solve, self.point, self._certifier.reading
        assert reading is not None
        d_conditions, d_lower, d_upper, d_defined = partials
        d_limit = np.where(self._at_lower, d_lower, d_upper)
        guess = np.r_[d_limit[:n] * self._stays_active[:n], np.zeros(len(self._stays_active) - n)]
        change = solve(guess, np.r_[-d_conditions[:n], (d_limit - d_conditions)[n:]])

        if not np.isfinite(change).all():
            raise ModelError(f"The equilibrium lies at a kink: any change in {parameter.name} breaks a tie.")

        # Each active bound and constraint must move with its limit, or the derivative holds on one side only.
        d_values = np.r_[change[:n], self._residuals.G @ change[:n] + d_conditions[n:]]
        zero_tol = SENSITIVITY_ZERO_CHANGE * max(
            max_norm(d_values),
            max_norm(d_limit * (self._at_lower | self._at_upper)),
            max_norm(d_conditions[n:] * self._stays_active[n:]),
            SENSITIVITY_ZERO_CHANGE * max_norm(change),  # Where only multipliers move, dx is their rounding error.
        )
        leaves_lower = self._at_lower & (np.abs(d_values - d_lower) > zero_tol)
        leaves_upper = self._at_upper & (np.abs(d_values - d_upper) > zero_tol)
        leaves = (leaves_lower | leaves_upper) & ~self._is_integer
        if leaves.any() and ((leaves & self._stays_active).any() or not self._can_stay_feasible(d_values - d_limit)):
            raise ModelError(
                f"The equilibrium lies at a kink: {self._name(int(leaves.argmax()))} is just active, and binds "
                f"on one side of {parameter.name} = {value:g} only. Take the derivative a little to either side."
            )

        dx = change[:n] * game.units.variables + 0.0  # Adding zero turns −0 into 0.
        d_defined = d_defined + reading.defined.directional_derivative(x, dx)
        # A short step along dx, in either direction, must stay on one piece of each piecewise expression.
        probe = SENSITIVITY_KINK_DISTANCE * dx / (max_norm(change[:n]) or 1.0)
        ends = Evaluation.at(reading, x + probe), Evaluation.at(reading, x - probe)
        if not np.isfinite(d_defined).all() or kinks.lie_between(*ends):
            raise ModelError("The equilibrium lies at a kink of a defining equality or of a market's condition.")
        return Change(dx, d_defined, self._as_duals(change[n:]))

    def _can_stay_feasible(self, excesses: Array) -> bool:
        """Test whether null vectors can keep the weakly active constraints satisfied, on each side of the parameter.

        `excesses` are the rates at which the solution at hand moves the values above their limits. Between two plants
        of one cost, for example, the change can go to the one that is not at a bound.
        """
        n, is_weakly_active = len(self._x), (self._at_lower | self._at_upper) & ~self._stays_active & ~self._is_integer
        directions = self._null_vectors(min(is_weakly_active.sum() + 1, MAX_NULL_VECTORS))[:, :n].T
        effects = np.vstack([directions, self._residuals.G @ directions])[is_weakly_active]
        # The rounding error in the null vectors must not be scaled up into a direction of its own.
        basis, lengths, _ = np.linalg.svd(np.nan_to_num(effects), full_matrices=False)
        basis = basis[:, lengths > SENSITIVITY_ZERO_CHANGE]
        at_lower, free = self._at_lower[is_weakly_active], np.full(basis.shape[1], np.inf)
        excesses = excesses[is_weakly_active] / max_norm(excesses[is_weakly_active])
        for rate in (excesses, -excesses):
            limits = np.where(at_lower, -rate, -np.inf), np.where(at_lower, np.inf, -rate)
            if not basis.size or LinearProgram(basis, *limits, -free, free, self._certifier.clock).minimise() is None:
                return False
        return True

    @property
    def _kkt_term_sizes(self) -> Array:
        """The size of the terms that each entry of L, g and the limits adds up, which gives its rounding error."""
        size, residuals = np.abs(self._x), self._residuals
        stationarity = (
            abs(self._J) @ size + np.abs(self._multipliers) @ abs(residuals.E) + np.abs(self._verdict.gradient)
        )
        values = np.nan_to_num(np.r_[size, abs(residuals.G) @ size])
        return np.r_[np.where(self._stays_active[: len(size)], 0.0, stationarity), values[len(size) :], values, values]
