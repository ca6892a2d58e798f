"""Map a result back to the Pyomo model: the values of its variables, its duals and its reduced costs.

The model's free variables include the *defined variables*, which no player owns and which equalities determine. They
are substituted out of the game, so their values are computed here from the others.
"""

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
    """Pair each free variable of the model with its value, at a point that is given in declaration order.

    Values that are not finite are left out, and so are the hidden variables that reformulations have added.
    """
    x = reading.game.from_user_order(point)
    variables = reading.variables + reading.defined.variables
    values = x.tolist() + defined_values(reading, x)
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
    """Pair each variable with its reduced cost, where that is known.

    The reduced cost is the derivative of the owner's objective f_k in the bound at which the variable x_i lies. It is
    ∂f_k/∂x_i − Σ_j λ_kj·∂g_j/∂x_i, where λ_kj is that player's multiplier of the constraint g_j. It is zero for a
    continuous variable strictly between its bounds.
    """
    game = reading.game
    if result.x is None or result.status in (Status.not_found, Status.no_equilibrium):
        return []
    x = game.from_user_order(result.x)
    # The incidence matrix has an entry (k, j) if constraint j applies to player k.
    players, constraints, _ = entries(game.incidence)
    multiplier_values = [
        result.players[k].multipliers.get(game.labels.constraints[j], np.nan)
        for k, j in zip(players.tolist(), constraints.tolist())
    ]
    with numerical_settings():
        multipliers = assemble(players, constraints, multiplier_values, game.incidence.shape, as_dense=False)
        rows, columns, derivatives = entries(game.constraints.jacobian(x))
        constraint_terms = (
            np.bincount(columns, multipliers[game.owner[columns], rows] * derivatives, game.n) if len(rows) else 0
        )
        reduced = game.labels.signs[game.owner] * game.costs.gradient(x) - constraint_terms
    # Adding zero turns -0.0 into 0.0.
    reduced = np.where(game.integer | (x == game.lb) | (x == game.ub), reduced, 0.0) + 0.0
    is_known = game.labels.is_declared & ~game.is_price & np.isfinite(reduced)
    # The bounds of a defined variable are a constraint of the game, so its reduced cost is the multiplier of that.
    bounded = (c.component for c in reading.constraint_forms if c.component.ctype is pyo.Var)
    of_defined = [(variable, result.prices[variable.name]) for variable in bounded if variable.name in result.prices]
    return list(compress(zip(reading.variables, reduced.tolist()), is_known.tolist())) + of_defined


def load(reading: Reading, result: GameResult) -> None:
    """Store the result's point, if it has one, in the model, and fill any importing Suffix named `dual` or `rc`."""
    if result.x is None:
        return
    for variable, value in variable_values(reading, result.x):
        variable.set_value(value, skip_validation=True)
    for variable, expression in reading.layout.auxiliaries:
        variable.set_value(pyo.value(expression, exception=False), skip_validation=True)
    for suffix in reading.layout.suffixes:
        compute = {"dual": dual_values, "rc": reduced_costs}.get(suffix.local_name)
        if compute and suffix.active and suffix.import_enabled():
            suffix.clear()
            suffix.update(pair for pair in compute(reading, result) if lies_in(pair[0], suffix.parent_block()))
