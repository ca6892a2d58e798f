"""The derivatives of variables, expressions and duals, given how an equilibrium changes with a parameter.

Where the equilibrium is not isolated, that change is one of many. Any two differ by a null vector of the linearised KKT
conditions, so a quantity has a unique derivative exactly if it is constant along a random null vector.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

from pyomo_gnep.algebra.matrices import Array, max_norm
from pyomo_gnep.errors import ModelError
from pyomo_gnep.expressions.forms import Node
from pyomo_gnep.expressions.rounded import Rounded
from pyomo_gnep.modeling.components.declared import members
from pyomo_gnep.modeling.parameters.kinks import Kinks
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.modeling.values.complex_step import slopes
from pyomo_gnep.modeling.values.evaluation import Evaluation, RoundedEvaluation
from pyomo_gnep.modeling.values.loading import defined_values
from pyomo_gnep.thresholds import ROUNDING_ERROR, SENSITIVITY_KINK_DISTANCE, SENSITIVITY_ZERO_CHANGE

from .sensitivity import Change, SensitivitySystem, not_isolated_error


def flattened(given: object) -> Iterator[Node]:
    """Yield the members of a component, of a slice or of a list of these. An expression is its own only member."""
    if hasattr(type(given), "parent_block"):
        yield from members([given])
    elif isinstance(given, Iterable) and not isinstance(given, str):
        for item in given:
            yield from flattened(item)
    else:
        yield given


class Quantities:
    """What the user wants differentiated: Vars, expressions and Objectives, and Constraints for their duals."""

    def __init__(self, system: SensitivitySystem, reading: Reading, quantities: list[Node]) -> None:
        self._system, self._reading, self.quantities = system, reading, quantities
        self._variables = reading.variables + reading.defined.variables
        self._values = np.r_[system.point, defined_values(reading, system.point)]
        self._is_dual = np.array([getattr(quantity, "ctype", None) is pyo.Constraint for quantity in quantities], bool)
        self._dual_names = [q.name for q, is_dual in zip(quantities, self._is_dual) if is_dual]
        self._expressions = [q for q, is_dual in zip(quantities, self._is_dual) if not is_dual]
        self._require_known()
        self._kinks = Kinks(self._expressions)
        self._require_unique()

    def _require_known(self) -> None:
        """Raise `ModelError` for a constraint without a dual, or anything else that is no function of the point."""
        known = set(map(id, self._variables))
        for name in self._dual_names:
            if name not in self._system.duals:
                raise ModelError(f"{name} has no single dual at this equilibrium. Leave it out of `of`.")
        for expression in self._expressions:
            if not getattr(expression, "is_numeric_type", bool)():
                raise ModelError(f"`of` holds {expression}. Give Vars, expressions, Objectives or Constraints.")
            for variable in identify_variables(expression, include_fixed=False):
                if id(variable) not in known:
                    raise ModelError(
                        f"{variable.name} is not a variable of this game. Leave it out of `of`, or fix it."
                    )

    def _require_unique(self) -> None:
        """Raise `ModelError` for a quantity that changes along the null vector, which has entries of order 1."""
        null = self._system.null_change
        sizes = np.zeros(len(self.quantities))
        sizes[~self._is_dual] = self._term_sizes
        sizes[self._is_dual] = [abs(self._system.duals[name]) for name in self._dual_names]
        for j in np.flatnonzero(~(np.abs(self.derivatives(null)) <= SENSITIVITY_ZERO_CHANGE * sizes)).tolist():
            name = self.quantities[j].name if hasattr(self.quantities[j], "ctype") else str(self.quantities[j])
            raise not_isolated_error(f"the dual of {name}" if self._is_dual[j] else name)

    @cached_property
    def _term_sizes(self) -> Array:
        """For each expression, the size of the terms that it adds up."""
        values = {id(v): Rounded(x, ROUNDING_ERROR * abs(x)) for v, x in zip(self._variables, self._values)}
        evaluation = RoundedEvaluation(values)
        return np.array([evaluation.rounded(node).error for node in self._expressions], float) / ROUNDING_ERROR

    def derivatives(self, change: Change, parameter: Node | None = None) -> Array:
        """Return each quantity's derivative along the change, while the parameter, if any, rises at the rate 1."""
        keys, values = list(map(id, self._variables)), self._values
        direction = np.r_[change.variables, change.defined]
        if parameter is not None:
            keys, values, direction = [*keys, id(parameter)], np.r_[values, parameter.value], np.r_[direction, 1.0]
        found = np.zeros(len(self.quantities))
        found[self._is_dual] = [change.duals[name] for name in self._dual_names]
        point, rates = dict(zip(keys, values.tolist())), dict(zip(keys, direction.tolist()))
        found[~self._is_dual] = slopes(self._expressions, point, rates)
        rate = max_norm(direction) / (max_norm(values * (direction != 0)) or 1.0) or 1.0
        step = SENSITIVITY_KINK_DISTANCE * direction / rate
        ends = [Evaluation(dict(zip(keys, (values + sign * step).tolist()))) for sign in (-1, 1)]
        if not np.isfinite(found[~self._is_dual]).all() or self._kinks.lie_between(*ends):
            raise ModelError("An expression in `of` has a kink at the equilibrium, or is undefined there.")
        return found + 0.0
