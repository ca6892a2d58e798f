"""The last check before a claim: the user's own constraints, defining equalities and objectives, as written."""

import math
from functools import cached_property

import numpy as np
from pyomo.core.base.constraint import ConstraintData

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.algebra.precision import FEASIBILITY, ROUNDING, SOLVE_ERROR
from pyomo_gnep.expressions.rounded import Rounded, fall
from pyomo_gnep.modeling.evaluation import Evaluation, RoundedEvaluation
from pyomo_gnep.modeling.reader import Reading, deep_recursion

from .tolerance import FIXED_ROW_SHARE, Tolerance


class LastWord:
    """On the point of a tolerance. Plain floats settle nearly everything; rounding errors are traced for the rest."""

    def __init__(self, reading: Reading, tolerance: Tolerance) -> None:
        self._reading, self._tolerance, self._units = reading, tolerance, tolerance.game.units
        self._x = Rounded(tolerance.x.value * self._units.variables, tolerance.x.error * self._units.variables)
        self._plain = Evaluation.at(reading, self._x.value)

    @cached_property
    def _traced(self) -> RoundedEvaluation:
        return RoundedEvaluation.around(self._reading, self._x, FEASIBILITY)

    @deep_recursion()
    def flaws(self) -> list[str]:
        reading = self._reading
        room = self._tolerance.room * self._units.rows + FIXED_ROW_SHARE * reading.game.rows.from_fixed
        rows = [(row, allowed) for row, allowed in zip(reading.constraints, room.tolist()) if row is not None]
        rows += [(equality, 0.0) for equality in reading.definitions]
        flaws = [f"{row.name} is violated" for row, allowed in rows if not self._holds(row, allowed)]
        expected = (
            reading.game.labels.signs * self._tolerance.game.costs.values(self._tolerance.x.value) * self._units.costs
        )
        allowed = self._tolerance.tol * self._tolerance.stake * self._units.costs + SOLVE_ERROR * np.abs(expected)
        for k in np.flatnonzero(~(np.abs(self.payoffs - expected) <= allowed)).tolist():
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
        values = np.array([self._plain.value(objective) for objective in objectives])
        for k in np.flatnonzero(~np.isfinite(values)).tolist():
            values[k] = self._traced.rounded(objectives[k]).value
        return values

    @deep_recursion()
    def gain(self, k: int, y: Array) -> Rounded:
        """Of the deviation to y, in the rescaled game's units."""
        reading, own, moved = self._reading, self._reading.game.slices[k], self._x.value.copy()
        moved[own] = y * self._units.variables[own]
        error = self._x.error.copy()
        error[own] = 0.0
        points = (RoundedEvaluation.around(reading, Rounded(x, error), ROUNDING) for x in (self._x.value, moved))
        change = fall(*(point.terms(reading.objectives[k].expr) for point in points))
        sign, unit = reading.game.labels.signs[k], self._units.costs[k]
        return Rounded(float(sign * change.value / unit), float(change.error / unit))

    def _holds(self, constraint: ConstraintData, allowed: float) -> bool:
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        if lower - allowed <= self._plain.value(body) <= upper + allowed:
            return True
        traced = self._traced.rounded(body)
        allowed += 2 * np.nan_to_num(traced.error)
        return bool(lower - allowed <= traced.value <= upper + allowed)

    def _payoff_error(self, k: int) -> float:
        """As it is written, and as it was multiplied out."""
        written = np.nan_to_num(self._traced.rounded(self._reading.objectives[k].expr).error)
        return float(written + SOLVE_ERROR * self._reading.game.costs.expanded_sizes(self._x.value)[k])
