"""Validate and read the arguments of `optimize_equilibrium`.

That function seeks the equilibrium that is best for an upper-level objective. It may also choose *decisions*: variables
that a leader sets before the players move. They are fixed in the model, so that the players treat them as data.
"""

from collections.abc import Iterable

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from pyomo_gnep.errors import ModelError
from pyomo_gnep.expressions.forms import Node
from pyomo_gnep.games.upper_objective import UpperObjective
from pyomo_gnep.modeling.components.inventory import lies_in

from .coefficients import nonlinear_costs, quadratic_costs
from .constraints import read_form
from .reader import Reading, variable_domains

# The sense may be given as Pyomo's constant or as its name.
_OBJECTIVE_SENSES = {
    pyo.minimize: pyo.minimize,
    "minimize": pyo.minimize,
    pyo.maximize: pyo.maximize,
    "maximize": pyo.maximize,
}


def as_objective(expression: Node, sense: object) -> ObjectiveData:
    """Wrap an expression in an Objective that belongs to no model.

    If the sense is None, an Objective keeps its own, and any other expression is minimised.
    """
    # A plain number lacks these methods. The default, `bool`, then returns False.
    if getattr(expression, "is_indexed", bool)():
        raise ModelError(f"The objective {expression.name} is indexed. Give one of its members, or their sum.")
    if expression.__class__ not in native_numeric_types and not getattr(expression, "is_numeric_type", bool)():
        raise ModelError(f"The objective is a {type(expression).__name__}. Give a numeric Pyomo expression.")
    if sense is None:
        sense = expression.sense if isinstance(expression, ObjectiveData) else pyo.minimize
    if not isinstance(sense, int | str) or sense not in _OBJECTIVE_SENSES:
        raise ValueError(f"The sense cannot be {sense!r}: it must be minimize or maximize.")
    objective = pyo.Objective(expr=expression, sense=_OBJECTIVE_SENSES[sense], name="The objective")
    objective.construct()
    return objective


def as_decisions(model: BlockData, given: object) -> list[VarData]:
    """Return the distinct members of a Var or a collection of Vars. Each must be a fixed variable of the model."""
    decisions = list({id(variable): variable for variable in _flatten_variables(given)}.values())
    for variable in decisions:
        if not lies_in(variable, model.model()):
            raise ModelError(f"The decision {variable.name} is not part of this model. Pass the model's own Var.")
        if not variable.fixed:
            raise ModelError(
                f"The decision {variable.name} is not fixed. Fix it at any value, so that no player owns it."
            )
    lb, ub, _, _ = variable_domains(decisions)
    for variable, is_empty in zip(decisions, lb > ub):
        if is_empty:
            raise ModelError(f"No value lies within the bounds of the decision {variable.name}. Widen them.")
    return decisions


def _flatten_variables(given: object) -> Iterable[VarData]:
    if isinstance(given, VarData):
        return [given]
    if isinstance(given, pyo.Var):
        return list(given.values())
    if isinstance(given, Iterable) and not isinstance(given, str | pyo.Component):
        return [variable for item in given for variable in _flatten_variables(item)]
    raise ModelError(f"The decision {getattr(given, 'name', given)} is not a Var. Make it a fixed Var with bounds.")


def read_upper_objective(reading: Reading, objective: ObjectiveData, tol: float) -> UpperObjective:
    """Read the upper-level objective as the cost of a single player that owns every variable of the game.

    `tol` is the relative optimality gap to which it will be minimised.
    """
    game, reader, sign = reading.game, reading.reader, np.array([float(objective.sense)])
    form = read_form(objective, objective.expr, reader)
    costs = nonlinear_costs([form], [], reader, [game.n], sign, game.is_dense)
    costs = costs or quadratic_costs([form], reader.aggregate_matrix(), [game.n], sign, game.is_dense)
    return UpperObjective(costs, game.integer, tol)
