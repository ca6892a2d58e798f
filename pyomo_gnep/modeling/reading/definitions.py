"""Substitutes the variables that no player owns, such as prices, by the equalities that define them."""

from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import identify_variables, replace_expressions
from scipy import linalg

from pyomo_gnep.algebra.matrices import null_space
from pyomo_gnep.errors import ModelError
from pyomo_gnep.expressions.forms import Form, FormReader
from pyomo_gnep.games.constraints import SHARED
from pyomo_gnep.modeling.components.layout import Layout
from pyomo_gnep.thresholds import DEFINITION_ZERO_WEIGHT

_INVERSES = {"exp": pyo.log, "log": pyo.exp, "log10": lambda value: 10**value, "sinh": pyo.asinh}


@dataclass
class Definitions:
    used: set[int] = field(default_factory=set)  # ids of the equalities that became definitions
    # An equality, and an expression that must not be negative for it to have a solution, as Q in √p = Q.
    conditions: list[tuple[ConstraintData, NumericValue]] = field(default_factory=list)


@contextmanager
def blaming(component: ComponentData) -> Iterator[None]:
    """Name the component in any error about its expression."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{component.name} cannot be read: {error}.") from None
    except RecursionError:
        raise ModelError(f"{component.name} is nested too deeply. Give its steps variables of their own.") from None


def define_unowned(layout: Layout, reader: FormReader) -> Definitions:
    """Give the reader a definition of every outsider."""
    unknown, made = {id(variable): variable for variable in layout.unowned}, Definitions()
    if not unknown:
        return made
    for variable in layout.unowned:
        if not variable.is_continuous():
            raise _no_owner(variable, layout)
    equalities = [c for c, owner in layout.constraints if owner == SHARED and c.equality]
    waiting = {id(c): {id(v) for v in identify_variables(c.expr)} & unknown.keys() for c in equalities}
    mentioned_in = defaultdict(list)
    for equality in equalities:
        for key in waiting[id(equality)]:
            mentioned_in[key].append(equality)

    ready = deque(equality for equality in equalities if len(waiting[id(equality)]) == 1)
    while ready:
        equality = ready.popleft()
        if not waiting[id(equality)]:
            continue
        (key,) = waiting[id(equality)]
        nonnegative: list[NumericValue] = []
        with blaming(equality):
            definition = _isolate(equality, unknown[key], reader, nonnegative)
        if definition is not None:
            reader.definitions[key] = reader.compressed(definition)
            made.used.add(id(equality))
            made.conditions += [(equality, expression) for expression in nonnegative]
            del unknown[key]
            for other in mentioned_in[key]:
                waiting[id(other)].discard(key)
                if len(waiting[id(other)]) == 1:
                    ready.append(other)
    if unknown:
        made.used |= _solve_together([c for c in equalities if waiting[id(c)]], list(unknown.values()), layout, reader)
    return made


def _split(
    equality: ConstraintData, unknowns: list[VarData], reader: FormReader
) -> tuple[dict[int, float], Form] | None:
    """The equality as Σ a_j·unknown_j + form = 0, or None if it is not linear in the unknowns."""
    keys = {id(variable): -1 - j for j, variable in enumerate(unknowns)}
    reader.columns.update(keys)
    try:
        form = reader.read(equality.body)
        form.add(reader.read(equality.upper), -1.0)
    finally:
        for key in keys:
            del reader.columns[key]
    coefficients = {-1 - column: form.linear.pop(column) for column in list(form.linear) if column < 0}
    operands = (argument for _, node in form.nonlinear for argument in node.args)
    curved = any(id(variable) in keys for operand in operands for variable in identify_variables(operand))
    return None if curved or min(form.columns(), default=0) < 0 else (coefficients, form)


def _isolate(
    equality: ConstraintData, variable: VarData, reader: FormReader, nonnegative: list[NumericValue]
) -> Form | None:
    split = _split(equality, [variable], reader)
    if split is None:
        solution = _invert(equality.body, equality.upper, variable, nonnegative)
        return None if solution is None else reader.read(solution)
    coefficients, rest = split
    if not coefficients.get(0):
        return None
    definition = Form()
    definition.add(rest, -1 / coefficients[0])
    return definition


def _invert(
    node: NumericValue, value: NumericValue, variable: VarData, nonnegative: list[NumericValue]
) -> NumericValue:
    """The only solution of node = value, found by undoing one operation at a time; None if that is not possible.

    The values that a root or a power must take are added to `nonnegative`, since the solution forgets their signs.
    """

    def depends(expression: NumericValue) -> bool:
        return any(other is variable for other in identify_variables(expression))

    while node is not variable:
        inside = [index for index, argument in enumerate(node.args) if depends(argument)]
        if len(inside) > 1:
            slope = differentiate(node, wrt=variable, mode=Modes.reverse_symbolic)
            if depends(slope) or pyo.is_constant(slope):
                return None
            return (value - replace_expressions(node, {id(variable): 0})) / slope
        place = inside[0]
        inner, others = node.args[place], [*node.args[:place], *node.args[place + 1 :]]
        if isinstance(node, nodes.SumExpression):
            value = value - sum(others)
        elif isinstance(node, nodes.NegationExpression):
            value = -value
        elif isinstance(node, nodes.ProductExpression):
            value = value / others[0]
        elif isinstance(node, nodes.DivisionExpression):
            value = others[0] / value if place else value * others[0]
        elif isinstance(node, nodes.PowExpression) and place == 0 and pyo.is_fixed(others[0]):
            # A whole power has negative roots as well.
            if float(pyo.value(others[0])).is_integer() and not (inner is variable and _is_nonnegative(variable)):
                return None
            nonnegative.append(value)
            value = value ** (1 / others[0])
        elif isinstance(node, nodes.UnaryFunctionExpression) and node.getname() == "sqrt":
            nonnegative.append(value)
            value = value**2
        elif isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in _INVERSES:
            value = _INVERSES[node.getname()](value)
        elif not node.is_named_expression_type():
            return None
        node = inner
    return value


def _is_nonnegative(variable: VarData) -> bool:
    return variable.lb is not None and variable.lb >= 0


def _solve_together(
    equalities: list[ConstraintData], unknowns: list[VarData], layout: Layout, reader: FormReader
) -> set[int]:
    """Solve a linear system, such as a network's angles. The equalities that are left over stay shared."""
    system = []
    for equality in equalities:
        with blaming(equality):
            split = _split(equality, unknowns, reader)
        if split is not None:
            system.append((equality, *split))
    matrix = np.zeros((len(system), len(unknowns)))
    for row, (_, coefficients, _) in zip(matrix, system):
        row[list(coefficients)] = list(coefficients.values())
    balanced = matrix / np.maximum(np.abs(matrix).max(axis=1, keepdims=True), np.finfo(float).tiny)
    undetermined = np.abs(null_space(balanced)).sum(axis=1)
    if undetermined.any():
        raise _no_owner(unknowns[int(undetermined.argmax())], layout)
    chosen = linalg.qr(balanced.T, mode="r", pivoting=True)[1][: len(unknowns)]
    for variable, weights in zip(unknowns, np.linalg.inv(matrix[chosen])):
        definition = Form()
        for j in np.flatnonzero(np.abs(weights) > DEFINITION_ZERO_WEIGHT * np.abs(weights).max()):
            definition.add(system[chosen[j]][2], -float(weights[j]))
        reader.definitions[id(variable)] = reader.compressed(definition)
    return {id(system[row][0]) for row in chosen}


def _no_owner(variable: VarData, layout: Layout) -> ModelError:
    if id(variable) in layout.claims:
        first, second = layout.claims[id(variable)][:2]
        return ModelError(f"The variable {variable.name} has two owners, {first} and {second}. Give it to one only.")
    block, cause = variable.parent_block(), ""
    if block is not None and block.parent_block() is not None:
        cause = f"Its block {block.name} has no active Objective, so it is no player. If it should be, give it one. "
    return ModelError(
        f"The variable {variable.name} has no owner. {cause}"
        "Declare it in a player's Block, list it in add_player, or fix it. "
        "If it is a price that players anticipate, define it by an equality outside them that can be solved for it. "
        "If they take it as given, pair it with its market's condition outside them: "
        f"Complementarity(expr=complements({variable.name} >= 0, supply >= demand))."
    )
