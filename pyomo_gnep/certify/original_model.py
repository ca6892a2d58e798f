"""The last check before a claim: evaluates the user's own Pyomo expressions at the point, as they are written.

The rest of the certifier works on a game that was derived from the model. There, products are expanded, everything is
rescaled, and *defined variables* (those that an equality gives in terms of the players' variables) are substituted
out. This check catches any error that those steps introduce. It covers the constraints, the defining equalities, the
complementarity conditions and the objectives.

Each test is made in plain floating point first, which settles nearly all. The rest are repeated in a slower arithmetic
that tracks rounding errors.
"""

import math
from functools import cached_property

import numpy as np
from pyomo.core.base.constraint import ConstraintData

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.expressions.forms import Node
from pyomo_gnep.expressions.rounded import Rounded, decrease
from pyomo_gnep.games.scaling import condition_units
from pyomo_gnep.modeling.components.disjunctions import Disjunctions
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.modeling.values.evaluation import Evaluation, RoundedEvaluation, defined_side
from pyomo_gnep.modeling.values.loading import defined_values
from pyomo_gnep.thresholds import CONSTRAINT_TOL, FEASIBILITY_TOL, FIXED_CONSTRAINT_TOL, ROUNDING_ERROR, SOLVE_ERROR

from .point_tolerance import PointTolerance


class OriginalModelCheck:
    """Evaluates a model at the point `tolerance.x`. `reading` links the model to the game that was read from it."""

    def __init__(self, reading: Reading, tolerance: PointTolerance) -> None:
        self._reading, self._tolerance, self._units = reading, tolerance, tolerance.game.units
        self._x = Rounded(tolerance.x.value * self._units.variables, tolerance.x.error * self._units.variables)

    @cached_property
    def _plain(self) -> Evaluation:
        return Evaluation.at(self._reading, self._x.value)

    @cached_property
    def _with_errors(self) -> RoundedEvaluation:
        return RoundedEvaluation.around(self._reading, self._x, FEASIBILITY_TOL)

    @cached_property
    def _recorded_values(self) -> tuple[Array, Array, Array]:
        """The slacks of the constraints and defining equalities, the payoffs, and the markets' imbalances.

        They come from the recording of the model's expressions, if there is one. NaN marks a value that is not given.
        """
        reading, x = self._reading, self._x.value
        count, market_count = len(reading.constraints) + len(reading.definitions), len(reading.layout.markets)
        values = None if reading.recording is None else reading.recording(np.r_[x, defined_values(reading, x)])
        values = np.full(count + len(reading.objectives) + market_count, np.nan) if values is None else values
        return values[:count], values[count : count + len(reading.objectives)], values[len(values) - market_count :]

    def violations(self) -> list[str]:
        """Return a phrase for each constraint that is violated, and for each payoff that differs from the game's."""
        return self._constraint_violations() + self._payoff_mismatches()

    @property
    def is_misread(self) -> bool:
        """Whether the payoffs are defined but differ from the game's, so that no proof about the game holds here."""
        return bool(np.isfinite(self.payoffs).all() and self._payoff_mismatches())

    def _constraint_violations(self) -> list[str]:
        """Name the constraints, defining equalities and disjunctions that are violated beyond their tolerances."""
        reading = self._reading
        fixed_term_tol = FIXED_CONSTRAINT_TOL * reading.game.constraints.fixed_term_size
        allowed = self._tolerance.feasibility_tol * self._units.constraints + fixed_term_tol
        allowed = np.r_[allowed, np.zeros(len(reading.definitions))]
        constraints = reading.constraints + reading.definitions
        slacks = self._recorded_values[0]
        unsettled = ((r, constraints[r]) for r in np.flatnonzero(~(slacks >= -allowed)).tolist())
        names = [
            constraint.name
            for r, constraint in unsettled
            if constraint is not None and not self._constraint_holds(constraint, allowed[r], r)
        ]
        names += [group.component.name for group in reading.layout.disjunctions if not self._disjunctions_hold(group)]
        return [f"{name} is violated" for name in names]

    def _payoff_mismatches(self) -> list[str]:
        """Describe the payoffs that differ from the game's by more than tol · objective_scale plus rounding error."""
        labels, tolerance = self._reading.game.labels, self._tolerance
        expected = labels.signs * tolerance.game.costs.values(tolerance.x.value) * self._units.costs
        allowed = tolerance.tol * tolerance.objective_scale * self._units.costs + SOLVE_ERROR * np.abs(expected)
        agrees = np.abs(self.payoffs - expected) <= allowed
        mismatches = []
        for k in np.flatnonzero(~agrees[: self._reading.game.optimising_players]).tolist():
            payoff = self.payoffs[k]
            if not abs(payoff - expected[k]) <= allowed[k] + self._payoff_error(k):
                description = "undefined" if math.isnan(payoff) else f"{payoff:g}, and was read as {expected[k]:g}"
                mismatches.append(f"the payoff of {labels.players[k]} is {description}")
        return mismatches

    @cached_property
    def payoffs(self) -> Array:
        """The value of each player's objective in the user's units, followed by a zero for each market."""
        objectives = [objective.expr for objective in self._reading.objectives]
        values = self._recorded_values[1].copy()
        for k in np.flatnonzero(~np.isfinite(values)).tolist():
            values[k] = self._plain.value(objectives[k])
        # The slower arithmetic has a wider range, so it can survive an overflow in an intermediate result.
        for k in np.flatnonzero(~np.isfinite(values)).tolist():
            values[k] = self._with_errors.rounded(objectives[k]).value
        return np.r_[values, np.zeros(len(self._reading.game.markets))]

    def uncleared(self) -> list[int]:
        """Return the markets, each a price paired with a complementarity condition, whose conditions fail as written.

        With T as the sum of the absolute values of a condition's terms, its residual may be at most

            min(clearing_tol + ROUNDING_ERROR · T,  max(tol · T, floor)).

        The floor is for terms that vanish. It is what a solver leaves: FEASIBILITY_TOL · |J| s, but at most `tol`.
        """
        if not (markets := self._reading.layout.markets):
            return []
        game, imbalances = self._tolerance.game, self._recorded_values[2].copy()
        signs, prices = game.labels.signs[game.optimising_players :], self._tolerance.x.value[game.prices]
        clearing_tol = self._tolerance.clearing_tol * condition_units(game)

        def residuals(imbalances: Array) -> Array:
            lb, ub = game.lb[game.prices], game.ub[game.prices]
            return np.abs(game.markets.residuals(signs * imbalances, prices, lb, ub))

        for j in np.flatnonzero(~np.isfinite(imbalances)).tolist():
            imbalances[j] = self._plain.value(markets[j].imbalance[0]) - self._plain.value(markets[j].imbalance[1])
        # T is computed only for the markets that fail with T = 0.
        tol = self._tolerance.tol
        allowed = np.minimum(clearing_tol * min(FEASIBILITY_TOL / tol, 1.0), tol)
        for j in np.flatnonzero(~(residuals(imbalances) <= allowed)).tolist():
            first, second = (self._with_errors.terms(side) for side in markets[j].imbalance)
            term_size = np.abs(first.value).sum() + np.abs(second.value).sum()
            imbalances[j] = first.value.sum() - second.value.sum()
            allowed[j] = min(clearing_tol[j] + ROUNDING_ERROR * term_size, max(tol * term_size, allowed[j]))
        return np.flatnonzero(~(residuals(imbalances) <= allowed)).tolist()

    def gain(self, k: int, y: Array) -> Rounded:
        """Return how much player k's cost falls if it alone moves to y. Both are in the rescaled game's units."""
        reading, own, moved = self._reading, self._reading.game.slices[k], self._x.value.copy()
        moved[own] = y * self._units.variables[own]
        # The player's two strategies are taken as exact, so only the rivals' values carry errors.
        error = self._x.error.copy()
        error[own] = 0.0
        points = (RoundedEvaluation.around(reading, Rounded(x, error), ROUNDING_ERROR) for x in (self._x.value, moved))
        change = decrease(*(point.terms(reading.objectives[k].expr) for point in points))
        sign, unit = reading.game.labels.signs[k], self._units.costs[k]
        return Rounded(float(sign * change.value / unit), float(change.error / unit))

    def _constraint_holds(self, constraint: ConstraintData, allowed: float, index: int) -> bool:
        """Test whether a constraint is violated by at most `allowed`, plus twice the rounding error of its body.

        An index past the constraints marks a defining equality, which is allowed a share of its variable's value.
        """
        if index >= len(self._reading.constraints):
            allowed = FEASIBILITY_TOL * abs(self._plain.value(defined_side(self._reading, constraint)))
        if self._plain.value(constraint.expr) >= -allowed:  # The value of a relation is its slack.
            return True
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        rounded = self._with_errors.rounded(body)
        allowed += 2 * np.nan_to_num(rounded.error)
        return bool(lower - allowed <= rounded.value <= upper + allowed)

    def _disjunctions_hold(self, disjunctions: Disjunctions) -> bool:
        """Test whether each pair (a, b) has a ≤ 0 or b ≤ 0, to within CONSTRAINT_TOL · max(1, Σ |terms|)."""

        def is_nonpositive(expression: Node) -> bool:
            value = self._plain.value(expression)
            if value <= CONSTRAINT_TOL:
                return True
            return bool(value <= CONSTRAINT_TOL * np.abs(self._with_errors.terms(expression).value).sum())

        return all(is_nonpositive(first) or is_nonpositive(second) for first, second in disjunctions.pairs)

    def _payoff_error(self, k: int) -> float:
        """Return the rounding error of player k's payoff as it is written, plus that of its expanded form."""
        as_written = np.nan_to_num(self._with_errors.rounded(self._reading.objectives[k].expr).error)
        return float(as_written + SOLVE_ERROR * self._reading.game.costs.expanded_term_sizes(self._x.value)[k])
