"""Reads what `optimize_equilibrium` is given: the objective and the leader's decisions."""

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

from .coefficients import quadratic_costs, smooth_parts
from .constraints import read_form
from .reader import Reading, deep_recursion, domains

SENSES = {pyo.minimize: pyo.minimize, "minimize": pyo.minimize, pyo.maximize: pyo.maximize, "maximize": pyo.maximize}


def as_objective(expression: Node, sense: object) -> ObjectiveData:
    """One that belongs to no model. Without a sense, an Objective keeps its own and anything else is minimised."""
    if getattr(expression, "is_indexed", bool)():
        raise ModelError(f"The objective {expression.name} is indexed. Give one of its members, or their sum.")
    if expression.__class__ not in native_numeric_types and not getattr(expression, "is_numeric_type", bool)():
        raise ModelError(f"The objective is a {type(expression).__name__}. Give a numeric Pyomo expression.")
    if sense is None:
        sense = expression.sense if isinstance(expression, ObjectiveData) else pyo.minimize
    if not isinstance(sense, int | str) or sense not in SENSES:
        raise ValueError(f"The sense cannot be {sense!r}: it must be minimize or maximize.")
    objective = pyo.Objective(expr=expression, sense=SENSES[sense], name="The objective")
    objective.construct()
    return objective


def as_decisions(model: BlockData, given: object) -> list[VarData]:
    """From a Var, or any collection of them."""
    decisions = list({id(variable): variable for variable in _members(given)}.values())
    for variable in decisions:
        if not lies_in(variable, model.model()):
            raise ModelError(f"The decision {variable.name} is not part of this model. Pass the model's own Var.")
        if not variable.fixed:
            raise ModelError(
                f"The decision {variable.name} is not fixed. Fix it at any value, so that no player owns it."
            )
    lb, ub, _, _ = domains(decisions)
    for variable in (decisions[i] for i in np.flatnonzero(lb > ub)):
        raise ModelError(f"No value lies within the bounds of the decision {variable.name}. Widen them.")
    return decisions


def _members(given: object) -> Iterable[VarData]:
    if isinstance(given, VarData):
        return [given]
    if isinstance(given, pyo.Var):
        return list(given.values())
    if isinstance(given, Iterable) and not isinstance(given, str | pyo.Component):
        return [variable for part in given for variable in _members(part)]
    raise ModelError(f"The decision {getattr(given, 'name', given)} is not a Var. Make it a fixed Var with bounds.")


@deep_recursion()
def read_upper_objective(reading: Reading, objective: ObjectiveData, tol: float) -> UpperObjective:
    game, reader, sign = reading.game, reading.reader, np.array([float(objective.sense)])
    form = read_form(objective, objective.expr, reader)
    costs, _ = smooth_parts([(objective, form)], [], [], reader, [game.n], sign, game.is_dense)
    return UpperObjective(
        costs or quadratic_costs([form], reader.aggregate_matrix(), [game.n], sign, game.is_dense), game.integer, tol
    )
