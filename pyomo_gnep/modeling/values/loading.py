"""The way back: what a result means for the components of the model."""

from itertools import compress

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_gnep.algebra.matrices import Array, assemble, entries
from pyomo_gnep.algebra.numerics import numerical_settings
from pyomo_gnep.modeling.components.inventory import lies_in
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.results import GameResult, Status


def variable_values(reading: Reading, point: Array) -> list[tuple[VarData, float]]:
    """The value of every free variable, defined ones included, at a point given in declaration order."""
    x = reading.game.from_user_order(point)
    variables = reading.variables + reading.defined.variables
    values = x.tolist() + defined_values(reading, x)
    is_shown = np.isfinite(values)
    is_shown[: len(x)] &= reading.game.labels.is_declared
    return list(compress(zip(variables, values), is_shown.tolist()))


def defined_values(reading: Reading, x: Array) -> list[float]:
    return reading.defined.values(reading.with_parameters(x)).tolist() if reading.defined.variables else []


def dual_values(reading: Reading, result: GameResult) -> list[tuple[ConstraintData, float]]:
    """Each constraint that has one price, with that price."""
    rows = zip(reading.constraints, reading.game.labels.constraints)
    return [(row, result.prices[name]) for row, name in rows if name in result.prices and row is not None]


def reduced_costs(reading: Reading, result: GameResult) -> list[tuple[VarData, float]]:
    """The change in its owner's objective for a unit rise of the bound that a variable is at, where that is known."""
    game = reading.game
    if result.x is None or result.status in (Status.not_found, Status.no_equilibrium):
        return []
    x, (players, rows, _) = game.from_user_order(result.x), entries(game.incidence)
    paid = [
        result.players[k].multipliers.get(game.labels.constraints[r], np.nan)
        for k, r in zip(players.tolist(), rows.tolist())
    ]
    with numerical_settings():
        multipliers = assemble(players, rows, paid, game.incidence.shape, as_dense=False)
        rows, columns, slopes = entries(game.constraints.jacobian(x))
        through_rows = np.bincount(columns, multipliers[game.owner[columns], rows] * slopes, game.n) if len(rows) else 0
        costs = game.labels.signs[game.owner] * game.costs.gradient(x) - through_rows
    costs = np.where(game.integer | (x == game.lb) | (x == game.ub), costs, 0.0) + 0.0
    is_known = game.labels.is_declared & ~game.is_price & np.isfinite(costs)
    bounded = (row.component for row in reading.constraint_forms if row.component.ctype is pyo.Var)
    defined = [(variable, result.prices[variable.name]) for variable in bounded if variable.name in result.prices]
    return list(compress(zip(reading.variables, costs.tolist()), is_known.tolist())) + defined


def load(reading: Reading, result: GameResult) -> None:
    """Put the result's point, if it has one, into the model, and its prices into importing `dual` and `rc` Suffixes."""
    if result.x is None:
        return
    for variable, value in variable_values(reading, result.x):
        variable.set_value(value, skip_validation=True)
    for variable, expression in reading.layout.auxiliaries:
        variable.set_value(pyo.value(expression, exception=False), skip_validation=True)
    for suffix in reading.layout.suffixes:
        if (
            (prices := {"dual": dual_values, "rc": reduced_costs}.get(suffix.local_name))
            and suffix.active
            and suffix.import_enabled()
        ):
            suffix.clear()
            suffix.update(pair for pair in prices(reading, result) if lies_in(pair[0], suffix.parent_block()))
