"""The way back: what a result means for the components of the model."""

from itertools import compress

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.results import GameResult

from .reader import Reading

DEFINITION_TOLERANCE = 1e-6  # relative above 1; what another solver may have left in an equality


def variable_values(reading: Reading, point: Array) -> list[tuple[VarData, float]]:
    """The value of every free variable, defined ones included, at a point given in declaration order."""
    x = reading.game.from_user_order(point)
    variables = reading.variables + reading.defined.variables
    values = x.tolist() + defined_values(reading, x)
    is_shown = np.isfinite(values)
    is_shown[: len(x)] &= reading.game.labels.is_declared
    return list(compress(zip(variables, values), is_shown.tolist()))


def defined_values(reading: Reading, x: Array) -> list[float]:
    return reading.defined.values(reading.with_held(x)).tolist() if reading.defined.variables else []


def check_defined_values(reading: Reading, x: Array) -> list[str]:
    """The defined variables whose values in the model, if they have any, break their definitions."""
    pairs = zip(reading.defined.variables, defined_values(reading, x))
    return [
        f"{variable.name} is {variable.value:g}, but its equality gives {value:g}"
        for variable, value in pairs
        if variable.value is not None and not abs(variable.value - value) <= DEFINITION_TOLERANCE * max(1.0, abs(value))
    ]


def dual_values(reading: Reading, result: GameResult) -> list[tuple[ConstraintData, float]]:
    """Each constraint that has one price, with that price."""
    rows = zip(reading.constraints, reading.game.labels.rows)
    return [(row, result.prices[name]) for row, name in rows if name in result.prices and row is not None]


def load(model: BlockData, reading: Reading, result: GameResult) -> None:
    """Put the result's point, if it has one, into the model, and its prices into an importing `dual` Suffix."""
    if result.x is None:
        return
    for variable, value in variable_values(reading, result.x):
        variable.set_value(value, skip_validation=True)
    for variable, expression in reading.layout.auxiliaries:
        variable.set_value(pyo.value(expression, exception=False), skip_validation=True)
    duals = dual_values(reading, result)
    for suffix in model.component_objects(pyo.Suffix, active=True):
        if suffix.local_name == "dual" and suffix.import_enabled():
            suffix.clear()
            suffix.update((row, price) for row, price in duals if lies_in(row, suffix.parent_block()))


def lies_in(component: ComponentData, block: BlockData) -> bool:
    while component is not None and component is not block:
        component = component.parent_block()
    return component is block
