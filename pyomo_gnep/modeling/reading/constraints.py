"""The rows of a game: the model's constraints, and those that its defined variables, sets and conditions imply."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_gnep.algebra.activity import activity_range
from pyomo_gnep.algebra.matrices import Array, assemble
from pyomo_gnep.errors import ModelError
from pyomo_gnep.expressions.forms import Form, FormReader, Node, flatten
from pyomo_gnep.games.constraints import SHARED, Constraints, with_infinite_limits
from pyomo_gnep.games.nonlinear_constraints import NonlinearConstraints
from pyomo_gnep.modeling.components.complementarity import is_data, number
from pyomo_gnep.modeling.components.layout import Layout
from pyomo_gnep.modeling.components.sos import Bounded
from pyomo_gnep.thresholds import INFINITE_BOUND

from .coefficients import linear_matrix
from .definitions import blaming

PROPAGATIONS = 3  # rounds in which rows pass bounds on


@dataclass(frozen=True, eq=False)
class Row:
    component: ComponentData
    form: Form
    lower: float
    upper: float
    owner: int
    is_written: bool = True  # as a constraint of the model


def assembled(
    rows: list[Row], reader: FormReader, as_dense: bool, curved: NonlinearConstraints | None = None
) -> Constraints:
    constants = np.array([row.form.constant for row in rows])
    return Constraints(
        linear_matrix([row.form.linear for row in rows if row.form.is_affine], reader, as_dense),
        *with_infinite_limits(
            less(np.array([r.lower for r in rows]), constants), less(np.array([r.upper for r in rows]), constants)
        ),
        np.array([row.owner for row in rows], int),
        curved,
        np.array([row.form.fixed_term_size for row in rows]),
    )


def bounds_of_defined(layout: Layout, reader: FormReader) -> list[Row]:
    """They bind the players. So one that only repeats a market's condition, as that of a surplus does, is left out."""
    rows = {id(variable): replace(read_row(variable, SHARED, reader), is_written=False) for variable in layout.unowned}
    for market in layout.markets if rows else ():
        (first, second), (low, high) = market.imbalance, market.limits
        # The imbalance can be below zero only at an upper limit, and above it only at a lower one.
        can_fall, can_rise = (high < math.inf, low > -math.inf)[:: int(market.sign)]
        for variable, limit, is_above, is_below in (
            (first, second, not can_fall, not can_rise),
            (second, first, not can_rise, not can_fall),
        ):
            if id(variable) in rows and is_data(limit):
                row, value = rows[id(variable)], number(limit, 0.0, market.component)
                lower = -math.inf if is_above and row.lower <= value else row.lower
                rows[id(variable)] = replace(
                    row, lower=lower, upper=math.inf if is_below and row.upper >= value else row.upper
                )
    return list(rows.values())


def added_rows(component: ComponentData, owner: int, rows: Iterable[Bounded], reader: FormReader) -> list[Row]:
    return [Row(component, read_form(component, body, reader), low, high, owner, False) for body, low, high in rows]


def switched_rows(
    layout: Layout, linear: list[Row], reader: FormReader, sizes: list[int], lb: Array, ub: Array
) -> list[Row]:
    """A switch needs the range of what it switches, which the linear rows often imply, as those of a Piecewise do."""
    owner, constraints = np.repeat(np.arange(len(sizes)), sizes), assembled(linear, reader, as_dense=False)
    for _ in range(PROPAGATIONS):
        lb, ub = constraints.implied_bounds(owner, lb, ub)
    bounds = {key: (float(lb[column]), float(ub[column])) for key, column in reader.columns.items()}

    def largest(quantity: Node) -> float:
        form = reader.read(quantity)
        if not form.is_affine:
            return math.inf
        coefficients = assemble(*flatten([reader.expanded(form.linear)]), (1, len(lb)), as_dense=True)
        return float(form.constant + activity_range(coefficients, lb, ub)[1][0])

    rows = []
    for chosen in layout.sos_constraints:
        rows += added_rows(chosen.component, chosen.owner, chosen.rows(bounds), reader)
    # Big-M rows suit HiGHS, and products suit the cases into which any other player is split.
    objectives = {own.owner: layout.players[own.owner].objective for own in layout.disjunctions}
    costs = {k: read_form(objective, objective.expr, reader) for k, objective in objectives.items()}
    is_simple = {k: not cost.nonlinear and all(i == j for i, j in cost.quadratic) for k, cost in costs.items()}
    for own in layout.disjunctions:
        switched = own.switched_rows(largest if is_simple[own.owner] else lambda _: math.inf)
        rows += added_rows(own.component, own.owner, switched, reader)
    return rows


def read_form(component: ComponentData, expression: Node, reader: FormReader) -> Form:
    with blaming(component):
        form = reader.read(expression)
        if not form.is_finite:
            raise ModelError("it has a NaN or infinite coefficient. Replace that with a finite number")
    return form


def read_row(component: ConstraintData | VarData, owner: int, reader: FormReader) -> Row:
    body, lower, upper = with_bounds(component)
    return Row(component, read_form(component, body, reader), lower, upper, owner)


def with_bounds(component: ConstraintData | VarData) -> tuple[Node, float, float]:
    """A variable, or the body of a constraint, with its bounds."""
    try:
        if component.is_variable_type():
            body, (lower, upper) = component, component.bounds
        else:
            lower, body, upper = component.to_bounded_expression(evaluate_bounds=True)
        lower = -math.inf if lower is None else float(lower)
        upper = math.inf if upper is None else float(upper)
    except (ValueError, TypeError, ArithmeticError) as error:
        cause = " ".join(str(error).split())
        raise ModelError(f"A bound of {component.name} has no usable value. Give it one. ({cause})") from None
    if not (lower < math.inf and upper > -math.inf):
        raise ModelError(f"{component.name} has the bounds ({lower}, {upper}). Give finite numbers, or None.")
    if lower < upper:
        lower, upper = -math.inf if lower <= -INFINITE_BOUND else lower, math.inf if upper >= INFINITE_BOUND else upper
    return body, lower, upper


def less(limits: Array, constants: Array) -> Array:
    """The difference of the decimals as they were written: 1000.3 − 1000.2 is 0.1, where floats give less."""
    differences = limits - constants
    for i in np.flatnonzero(np.abs(differences) < np.abs(constants) / 2).tolist():
        differences[i] = Decimal(repr(float(limits[i]))) - Decimal(repr(float(constants[i])))
    return differences
