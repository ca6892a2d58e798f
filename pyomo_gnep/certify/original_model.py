"""The last check before a claim: the user's own constraints, defining equalities and objectives, as written."""

import math
from functools import cached_property

import numpy as np
from pyomo.core.base.constraint import ConstraintData

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.expressions.forms import Node
from pyomo_gnep.expressions.rounded import Rounded, decrease
from pyomo_gnep.games.scaling import condition_units
from pyomo_gnep.modeling.components.disjunctions import Disjunctions
from pyomo_gnep.modeling.reading.reader import Reading, deep_recursion
from pyomo_gnep.modeling.values.evaluation import Evaluation, RoundedEvaluation, defined_side
from pyomo_gnep.modeling.values.loading import defined_values
from pyomo_gnep.thresholds import CONSTRAINT_TOL, FEASIBILITY_TOL, FIXED_CONSTRAINT_TOL, ROUNDING_ERROR, SOLVE_ERROR

from .tolerance import PointTolerance


class OriginalModelCheck:
    """On the point of a tolerance. Plain floats settle nearly everything; rounding errors are traced for the rest."""

    def __init__(self, reading: Reading, tolerance: PointTolerance) -> None:
        self._reading, self._tolerance, self._units = reading, tolerance, tolerance.game.units
        self._x = Rounded(tolerance.x.value * self._units.variables, tolerance.x.error * self._units.variables)

    @cached_property
    def _plain(self) -> Evaluation:
        return Evaluation.at(self._reading, self._x.value)

    @cached_property
    def _recorded(self) -> tuple[Array, Array]:
        """The slacks and the payoffs, or NaN for those that must be worked out one by one."""
        reading, x = self._reading, self._x.value
        count = len(reading.constraints) + len(reading.definitions)
        values = None if reading.recording is None else reading.recording(np.r_[x, defined_values(reading, x)])
        values = np.full(count + len(reading.objectives), np.nan) if values is None else values
        return values[:count], values[count : count + len(reading.objectives)]

    @cached_property
    def _traced(self) -> RoundedEvaluation:
        return RoundedEvaluation.around(self._reading, self._x, FEASIBILITY_TOL)

    @deep_recursion()
    def violations(self) -> list[str]:
        reading = self._reading
        room = (
            self._tolerance.feasibility_tol * self._units.constraints
            + FIXED_CONSTRAINT_TOL * reading.game.constraints.fixed_term_size
        )
        room, rows = np.r_[room, np.zeros(len(reading.definitions))], reading.constraints + reading.definitions
        doubtful = ((r, rows[r]) for r in np.flatnonzero(~(self._recorded[0] >= -room)).tolist())
        flaws = [
            f"{row.name} is violated" for r, row in doubtful if row is not None and not self._holds(row, room[r], r)
        ]
        flaws += [f"{own.component.name} is violated" for own in reading.layout.disjunctions if not self._is_met(own)]
        expected = (
            reading.game.labels.signs * self._tolerance.game.costs.values(self._tolerance.x.value) * self._units.costs
        )
        allowed = self._tolerance.tol * self._tolerance.objective_scale * self._units.costs + SOLVE_ERROR * np.abs(
            expected
        )
        for k in np.flatnonzero(
            ~(np.abs(self.payoffs - expected) <= allowed)[: reading.game.optimising_players]
        ).tolist():
            if not abs(self.payoffs[k] - expected[k]) <= allowed[k] + self._payoff_error(k):
                state = (
                    "undefined"
                    if math.isnan(self.payoffs[k])
                    else f"{self.payoffs[k]:g}, and was read as {expected[k]:g}"
                )
                flaws.append(f"the payoff of {reading.game.labels.players[k]} is {state}")
        return flaws

    @cached_property
    @deep_recursion()
    def payoffs(self) -> Array:
        objectives = [objective.expr for objective in self._reading.objectives]
        values = self._recorded[1].copy()
        for k in np.flatnonzero(~np.isfinite(values)).tolist():
            values[k] = self._plain.value(objectives[k])
        for k in np.flatnonzero(~np.isfinite(values)).tolist():
            values[k] = self._traced.rounded(objectives[k]).value
        return np.r_[values, np.zeros(len(self._reading.game.markets))]

    @deep_recursion()
    def uncleared(self) -> list[int]:
        """The markets whose conditions, as written, miss by more than their room or by `tol` of their terms."""
        if not (markets := self._reading.layout.markets):
            return []
        game, value = self._tolerance.game, self._plain.value
        signs, x = game.labels.signs[game.optimising_players :], self._tolerance.x.value[game.prices]
        room = self._tolerance.clearing_tol * condition_units(game)

        def excess(imbalances: Array) -> Array:
            return np.abs(game.markets.residuals(signs * imbalances, x, game.lb[game.prices], game.ub[game.prices]))

        imbalances = np.array([value(market.imbalance[0]) - value(market.imbalance[1]) for market in markets])
        allowed = np.minimum(room, self._tolerance.tol)
        for j in np.flatnonzero(~(excess(imbalances) <= allowed)).tolist():
            first, second = (self._traced.terms(side) for side in markets[j].imbalance)
            size = np.abs(first.value).sum() + np.abs(second.value).sum()
            imbalances[j] = first.value.sum() - second.value.sum()
            allowed[j] = min(room[j] + ROUNDING_ERROR * size, self._tolerance.tol * max(size, 1.0))
        return np.flatnonzero(~(excess(imbalances) <= allowed)).tolist()

    @deep_recursion()
    def gain(self, k: int, y: Array) -> Rounded:
        """Of the deviation to y, in the rescaled game's units."""
        reading, own, moved = self._reading, self._reading.game.slices[k], self._x.value.copy()
        moved[own] = y * self._units.variables[own]
        error = self._x.error.copy()
        error[own] = 0.0
        points = (RoundedEvaluation.around(reading, Rounded(x, error), ROUNDING_ERROR) for x in (self._x.value, moved))
        change = decrease(*(point.terms(reading.objectives[k].expr) for point in points))
        sign, unit = reading.game.labels.signs[k], self._units.costs[k]
        return Rounded(float(sign * change.value / unit), float(change.error / unit))

    def _holds(self, constraint: ConstraintData, allowed: float, place: int) -> bool:
        if place >= len(self._reading.constraints):
            allowed = FEASIBILITY_TOL * abs(self._plain.value(defined_side(self._reading, constraint)))
        if self._plain.value(constraint.expr) >= -allowed:
            return True
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        traced = self._traced.rounded(body)
        allowed += 2 * np.nan_to_num(traced.error)
        return bool(lower - allowed <= traced.value <= upper + allowed)

    def _is_met(self, own: Disjunctions) -> bool:
        """One of each pair is not positive, to a share of its terms or of the user's unit."""

        def is_held(quantity: Node) -> bool:
            value = self._plain.value(quantity)
            return value <= CONSTRAINT_TOL or value <= CONSTRAINT_TOL * np.abs(self._traced.terms(quantity).value).sum()

        return all(is_held(one) or is_held(other) for one, other in own.pairs)

    def _payoff_error(self, k: int) -> float:
        """As it is written, and as it was multiplied out."""
        written = np.nan_to_num(self._traced.rounded(self._reading.objectives[k].expr).error)
        return float(written + SOLVE_ERROR * self._reading.game.costs.expanded_term_sizes(self._x.value)[k])
