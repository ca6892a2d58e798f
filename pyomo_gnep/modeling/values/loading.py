"""Map a result back to the Pyomo model: the values of its variables, its duals and its reduced costs.

The model's free variables include the *defined variables*, which no player owns and which equalities determine. They
are substituted out of the game, so their values are computed here from the others.
"""

from itertools import compress

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.modeling.components.inventory import lies_in
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.results import GameResult


def variable_values(reading: Reading, result: GameResult) -> list[tuple[VarData, float]]:
    """Pair each free variable of the model with its value in a result that has a point.

    Values that are not finite are left out, and so are the hidden variables that reformulations have added.
    """
    x = reading.game.from_user_order(result.x)
    variables = reading.variables + reading.defined.variables
    # States that were kept as variables are hidden ones, which the point does not hold.
    values = x.tolist() + (defined_values(reading, x) if reading.states is None else [*result._origin.defined.values()])
    is_reported = np.isfinite(values)
    is_reported[: len(x)] &= reading.game.labels.is_declared
    return list(compress(zip(variables, values), is_reported.tolist()))


def defined_values(reading: Reading, x: Array) -> list[float]:
    """Return the values of the defined variables at a point of the game, in the user's units."""
    return reading.defined.values(reading.with_parameters(x)).tolist() if reading.defined.variables else []


def dual_values(reading: Reading, result: GameResult) -> list[tuple[ConstraintData, float]]:
    """Pair each constraint that has a single multiplier, as listed in `result.prices`, with that multiplier."""
    named = zip(reading.constraints, reading.game.labels.constraints)
    return [(c, result.prices[name]) for c, name in named if name in result.prices and c is not None]


def reduced_costs(reading: Reading, result: GameResult) -> list[tuple[VarData, float]]:
    """Pair each variable with its reduced cost, where that is known."""
    game, reduced = reading.game, result._origin.reduced_costs
    if reduced is None:
        return []
    is_known = game.labels.is_declared & ~game.is_price & np.isfinite(reduced)
    # The bounds of a defined variable are a constraint of the game, so its reduced cost is the multiplier of that.
    bounded = (c.component for c in reading.constraint_forms if c.component.ctype is pyo.Var)
    of_defined = [(variable, result.prices[variable.name]) for variable in bounded if variable.name in result.prices]
    return list(compress(zip(reading.variables, reduced.tolist()), is_known.tolist())) + of_defined


def load(reading: Reading, result: GameResult) -> None:
    """Store the result's point, if it has one, in the model, and fill any importing Suffix named `dual` or `rc`."""
    if result.x is None:
        return
    for variable, value in variable_values(reading, result):
        variable.set_value(value, skip_validation=True)
    for variable, expression in reading.layout.auxiliaries:
        variable.set_value(pyo.value(expression, exception=False), skip_validation=True)
    for suffix in reading.layout.suffixes:
        compute = {"dual": dual_values, "rc": reduced_costs}.get(suffix.local_name)
        if compute and suffix.active and suffix.import_enabled():
            suffix.clear()
            suffix.update(pair for pair in compute(reading, result) if lies_in(pair[0], suffix.parent_block()))
