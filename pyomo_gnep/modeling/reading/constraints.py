"""Read the constraints of a game from a Pyomo model.

Besides the model's own `Constraint` components, a game has constraints from

- the bounds of defined variables, which no player owns and which are replaced by the expressions that define them;
- the reformulations, with binary indicators, of special ordered sets and of the players' complementarity conditions.

Each body is read into a `Form`: a constant, linear and quadratic coefficients, and a list of nonlinear terms.
"""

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
from pyomo_gnep.expressions.form_reader import FormReader
from pyomo_gnep.expressions.forms import Form, Node, flatten
from pyomo_gnep.games.constraints import SHARED, Constraints, with_infinite_limits
from pyomo_gnep.games.graph_constraints import GraphConstraints
from pyomo_gnep.games.nonlinear_constraints import NonlinearConstraints
from pyomo_gnep.modeling.components.complementarity import is_data, limit_value
from pyomo_gnep.modeling.components.layout import Layout
from pyomo_gnep.modeling.components.sos import ConstraintTriple
from pyomo_gnep.thresholds import INFINITE_BOUND

from .coefficients import linear_matrix
from .definitions import naming_in_errors

# The bounds that give the big-M constants are tightened by this many passes over the linear constraints.
BIG_M_TIGHTENING_PASSES = 3


@dataclass(frozen=True, eq=False)
class ConstraintForm:
    """The constraint lower ≤ form ≤ upper, with the Pyomo component that it came from."""

    component: ComponentData
    form: Form
    lower: float
    upper: float
    owner: int  # The player to whom it applies, or SHARED.
    is_explicit: bool = True  # It is a `Constraint` of the model, and was not derived from another component.


def assemble_constraints(
    constraints: list[ConstraintForm],
    reader: FormReader,
    as_dense: bool,
    nonlinear: NonlinearConstraints | GraphConstraints | None = None,
) -> Constraints:
    """Assemble constraints into arrays, moving the constant of each body into its limits.

    The affine constraints must come first, and `nonlinear` must evaluate the others.
    """
    constants = np.array([c.form.constant for c in constraints])
    A = linear_matrix([c.form.linear for c in constraints if c.form.is_affine], reader, as_dense)
    lower = decimal_difference(np.array([c.lower for c in constraints]), constants)
    upper = decimal_difference(np.array([c.upper for c in constraints]), constants)
    owner = np.array([c.owner for c in constraints], int)
    fixed_term_size = np.array([c.form.fixed_term_size for c in constraints])
    return Constraints(A, *with_infinite_limits(lower, upper), owner, nonlinear, fixed_term_size)


def defined_variable_bounds(layout: Layout, reader: FormReader) -> list[ConstraintForm]:
    """Return the bounds of each defined variable as a shared constraint on its defining expression.

    A bound is dropped if a market's condition implies it, as `surplus ≥ 0 ⊥ price ≥ 0` implies `surplus ≥ 0`. As a
    shared constraint it would restrict the players, who are meant to leave the clearing of a market to its price.
    """
    bounds = {id(v): replace(read_constraint(v, SHARED, reader), is_explicit=False) for v in layout.unowned}
    for market in layout.markets if bounds else ():
        # F = sign·(first − second) can be negative only at an upper limit of the price, and positive only at a lower.
        first, second = market.imbalance
        can_be_negative, can_be_positive = market.limits[1] < math.inf, market.limits[0] > -math.inf
        if market.sign < 0:
            can_be_negative, can_be_positive = can_be_positive, can_be_negative
        for variable, limit, implies_lower, implies_upper in (
            (first, second, not can_be_negative, not can_be_positive),
            (second, first, not can_be_positive, not can_be_negative),
        ):
            if id(variable) in bounds and is_data(limit):
                bound, value = bounds[id(variable)], limit_value(limit, 0.0, market.component)
                lower = -math.inf if implies_lower and bound.lower <= value else bound.lower
                upper = math.inf if implies_upper and bound.upper >= value else bound.upper
                bounds[id(variable)] = replace(bound, lower=lower, upper=upper)
    return list(bounds.values())


def derived_constraints(
    component: ComponentData, owner: int, triples: Iterable[ConstraintTriple], reader: FormReader
) -> list[ConstraintForm]:
    """Read the constraints (body, lower, upper) that the reformulation of a component has produced."""
    return [
        ConstraintForm(component, read_form(component, body, reader), lower, upper, owner, is_explicit=False)
        for body, lower, upper in triples
    ]


def indicator_constraints(
    layout: Layout, linear: list[ConstraintForm], reader: FormReader, sizes: list[int], lb: Array, ub: Array
) -> list[ConstraintForm]:
    """Return the constraints on the indicators of the special ordered sets and the complementarity conditions.

    A big-M constraint needs finite bounds. The `linear` constraints often imply them, as those of a `Piecewise` do, so
    the bounds are tightened first. `sizes` gives each player's number of variables.
    """
    owner = np.repeat(np.arange(len(sizes)), sizes)
    linear_constraints = assemble_constraints(linear, reader, as_dense=False)
    for _ in range(BIG_M_TIGHTENING_PASSES):
        lb, ub = linear_constraints.implied_bounds(owner, lb, ub)
    bounds = {key: (float(lb[column]), float(ub[column])) for key, column in reader.columns.items()}

    def upper_bound(expression: Node) -> float:
        """Return the maximum of an affine expression within the bounds, or infinity for a nonlinear one."""
        form = reader.read(expression)
        if not form.is_affine:
            return math.inf
        coefficients = assemble(*flatten([reader.expanded(form.linear)]), (1, len(lb)), as_dense=True)
        return float(form.constant + activity_range(coefficients, lb, ub)[1][0])

    constraints = []
    for sos in layout.sos_constraints:
        constraints += derived_constraints(sos.component, sos.owner, sos.constraints(bounds), reader)
    # A player with a linear or separable quadratic cost gets big-M constraints, which suit the MIP solver HiGHS. Any
    # other player's problem is solved for each value of the indicators in turn, which the product form suits better.
    objectives = {d.owner: layout.players[d.owner].objective for d in layout.disjunctions}
    costs = {k: read_form(objective, objective.expr, reader) for k, objective in objectives.items()}
    uses_big_m = {k: not cost.nonlinear and all(i == j for i, j in cost.quadratic) for k, cost in costs.items()}
    for disjunctions in layout.disjunctions:
        big_m = upper_bound if uses_big_m[disjunctions.owner] else lambda _: math.inf
        triples = disjunctions.indicator_constraints(big_m)
        constraints += derived_constraints(disjunctions.component, disjunctions.owner, triples, reader)
    return constraints


def read_form(component: ComponentData, expression: Node, reader: FormReader) -> Form:
    """Read an expression, and require its coefficients to be finite. Errors name the component."""
    with naming_in_errors(component):
        form = reader.read(expression)
        if not form.is_finite:
            raise ModelError("it has a NaN or infinite coefficient. Replace that with a finite number")
    return form


def read_constraint(component: ConstraintData | VarData, owner: int, reader: FormReader) -> ConstraintForm:
    """Read a constraint, or the bounds of a variable as a constraint."""
    body, lower, upper = body_and_limits(component)
    return ConstraintForm(component, read_form(component, body, reader), lower, upper, owner)


def body_and_limits(component: ConstraintData | VarData) -> tuple[Node, float, float]:
    """Return (body, lower, upper) for a constraint, or (variable, lb, ub) for a variable.

    A limit that is absent is infinite. So is one beyond INFINITE_BOUND, except in an equality.
    """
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
        lower = -math.inf if lower <= -INFINITE_BOUND else lower
        upper = math.inf if upper >= INFINITE_BOUND else upper
    return body, lower, upper


def decimal_difference(limits: Array, constants: Array) -> Array:
    """Return `limits − constants`, in decimal arithmetic wherever the subtraction cancels leading digits.

    This recovers what the user wrote: 1000.3 − 1000.2 is then 0.1, which binary floating point misses by 9e-14.
    """
    differences = limits - constants
    for i in np.flatnonzero(np.abs(differences) < np.abs(constants) / 2).tolist():
        differences[i] = Decimal(repr(float(limits[i]))) - Decimal(repr(float(constants[i])))
    return differences
