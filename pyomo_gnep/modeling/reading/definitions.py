"""Solve the shared equalities for the variables that no player owns, so that those can be substituted out.

An example is a price p with the equality p = a − b·Σq. Once p is replaced by its definition, each player anticipates
its own effect on it. A shared equality is one that belongs to no single player. The definitions are found in two steps:

1. Forward substitution. An equality with a single unknown is solved for it, which may leave other equalities with a
   single unknown. If the unknown enters nonlinearly, the operations around it are inverted one at a time.
2. The unknowns that remain must be determined by a linear system, as the voltage angles of a power network are.

Each definition is stored in the `FormReader`, which substitutes it into every expression that it reads afterwards. It
is stored as a `Form`: a constant, linear and quadratic coefficients, and a list of nonlinear terms.
"""

from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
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
from pyomo_gnep.expressions.form_reader import FormReader
from pyomo_gnep.expressions.forms import Form
from pyomo_gnep.games.constraints import SHARED
from pyomo_gnep.modeling.components.inventory import lies_in
from pyomo_gnep.modeling.components.layout import Layout
from pyomo_gnep.thresholds import DEFINITION_ZERO_WEIGHT

# These are the inverses of the one-to-one functions that an equality may apply to its unknown.
_INVERSE_FUNCTIONS = {"exp": pyo.log, "log": pyo.exp, "log10": lambda value: 10**value, "sinh": pyo.asinh}


@dataclass
class Definitions:
    """The changes that the substitution makes to the constraints of the game."""

    # The ids of the equalities that became definitions, and so are no longer constraints.
    equality_ids: set[int] = field(default_factory=set)
    # Each pair is an equality and an expression that must be nonnegative for it to have a solution, as Q in √p = Q.
    sign_conditions: list[tuple[ConstraintData, NumericValue]] = field(default_factory=list)


@contextmanager
def naming_in_errors(component: ComponentData) -> Iterator[None]:
    """Add the name of the component to any error that arises while its expression is read."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{component.name} cannot be read: {error}.") from None
    except RecursionError:
        raise ModelError(f"{component.name} is nested too deeply. Give its steps variables of their own.") from None


class SharedEqualities:
    """The shared equalities of a model, and the unowned variables in them. Both mappings are keyed by ids."""

    def __init__(self, layout: Layout) -> None:
        unknowns = set(map(id, layout.unowned))
        self.all = [c for c, owner in layout.constraints if unknowns and owner == SHARED and c.equality]
        self.unknowns_in = {id(c): set(map(id, identify_variables(c.expr))) & unknowns for c in self.all}
        self.containing = defaultdict(list)
        for equality in self.all:
            for key in self.unknowns_in[id(equality)]:
                self.containing[key].append(equality)
        for variable in layout.unowned:
            if not variable.is_continuous():
                raise _no_owner_error(variable, layout)
        for block, variables in _by_absent_player(layout.unowned):
            # A decision of a player who is switched off is no price, unless that player's own equalities define it.
            for variable in variables:
                if not any(lies_in(equality, block) for equality in self.containing[id(variable)]):
                    raise _no_owner_error(variable, layout)


def residual_of(equality: ConstraintData) -> NumericValue:
    """Return the left side of an equality less its right side."""
    return nodes.SumExpression([equality.body, -equality.upper])


def define_unowned(layout: Layout, shared: SharedEqualities, reader: FormReader) -> Definitions:
    """Store a definition of every unowned variable in the reader. Raise ModelError if one of them has none."""
    unknowns, definitions = {id(variable): variable for variable in layout.unowned}, Definitions()
    equalities, equalities_of = shared.all, shared.containing
    unknowns_in = {key: set(keys) for key, keys in shared.unknowns_in.items()}  # These are the ones that remain.
    queue = deque(equality for equality in equalities if len(unknowns_in[id(equality)]) == 1)
    while queue:
        equality = queue.popleft()
        if not unknowns_in[id(equality)]:
            continue  # Another equality has defined its unknown meanwhile, so this one remains a constraint.
        (key,) = unknowns_in[id(equality)]
        nonnegative: list[NumericValue] = []
        with naming_in_errors(equality):
            definition = _solve_for(equality, unknowns[key], reader, nonnegative)
        if definition is not None:
            definition.drop_zeros()
            reader.definitions[key] = reader.compressed(definition)
            definitions.equality_ids.add(id(equality))
            definitions.sign_conditions += [(equality, expression) for expression in nonnegative]
            del unknowns[key]
            for other in equalities_of[key]:
                unknowns_in[id(other)].discard(key)
                if len(unknowns_in[id(other)]) == 1:
                    queue.append(other)
    if unknowns:
        unsolved = [c for c in equalities if unknowns_in[id(c)]]
        definitions.equality_ids |= _solve_linear_system(unsolved, list(unknowns.values()), layout, reader)
    return definitions


def _by_absent_player(variables: list[VarData]) -> Iterator[tuple[BlockData, list[VarData]]]:
    """Yield each block below the model that has an Objective but no active one, with these variables in it."""
    by_block = defaultdict(list)
    for variable in variables:
        block = variable.parent_block()
        while block is not None and block.parent_block() is not None:
            by_block[block].append(variable)
            block = block.parent_block()
    for block, members in by_block.items():
        objectives = list(block.component_data_objects(pyo.Objective, descend_into=False))
        if objectives and not (block.active and any(objective.active for objective in objectives)):
            yield block, members


def _solve_for(
    equality: ConstraintData, variable: VarData, reader: FormReader, nonnegative: list[NumericValue]
) -> Form | None:
    """Solve an equality for its only unknown, or return None if that fails. See `_invert` for `nonnegative`."""
    split = reader.read_linear_in(residual_of(equality), [variable])
    if split is None:
        solution = _invert(equality.body, equality.upper, variable, nonnegative)
        return None if solution is None else reader.read(solution)
    coefficients, remainder = split
    if not coefficients.get(0):
        return None
    definition = Form()
    definition.add(remainder, -1 / coefficients[0])
    return definition


def _invert(
    node: NumericValue, value: NumericValue, variable: VarData, nonnegative: list[NumericValue]
) -> NumericValue:
    """Solve `node = value` for the variable, by inverting one operation at a time from the outside in.

    Return None if an operation has no unique inverse. Inverting a root or a power loses the condition that its value
    is nonnegative, so each such value is appended to `nonnegative`.
    """

    def contains_variable(expression: NumericValue) -> bool:
        return any(other is variable for other in identify_variables(expression))

    while node is not variable:
        positions = [index for index, argument in enumerate(node.args) if contains_variable(argument)]
        if len(positions) > 1:
            # The variable is in several operands. The node can still be solved if it is affine in the variable.
            derivative = differentiate(node, wrt=variable, mode=Modes.reverse_symbolic)
            if contains_variable(derivative) or pyo.is_constant(derivative):
                return None
            return (value - replace_expressions(node, {id(variable): 0})) / derivative
        position = positions[0]
        inner, others = node.args[position], [*node.args[:position], *node.args[position + 1 :]]
        if isinstance(node, nodes.SumExpression):
            value = value - sum(others)
        elif isinstance(node, nodes.NegationExpression):
            value = -value
        elif isinstance(node, nodes.ProductExpression):
            value = value / others[0]
        elif isinstance(node, nodes.DivisionExpression):
            value = others[0] / value if position else value * others[0]
        elif isinstance(node, nodes.PowExpression) and position == 0 and pyo.is_fixed(others[0]):
            # An integer exponent admits a negative base too, unless the variable's bound rules that out.
            if float(pyo.value(others[0])).is_integer() and not (inner is variable and _is_nonnegative(variable)):
                return None
            nonnegative.append(value)
            value = value ** (1 / others[0])
        elif isinstance(node, nodes.UnaryFunctionExpression) and node.getname() == "sqrt":
            nonnegative.append(value)
            value = value**2
        elif isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in _INVERSE_FUNCTIONS:
            value = _INVERSE_FUNCTIONS[node.getname()](value)
        elif not node.is_named_expression_type():
            return None
        node = inner
    return value


def _is_nonnegative(variable: VarData) -> bool:
    return variable.lb is not None and variable.lb >= 0


def _solve_linear_system(
    equalities: list[ConstraintData], unknowns: list[VarData], layout: Layout, reader: FormReader
) -> set[int]:
    """Define the unknowns u by the equalities that are linear in them, and return the ids of the equalities used.

    Those form a system Au + r(x) = 0, and A must have full column rank. A pivoted QR factorisation of A' picks a
    nonsingular subset B of the rows, and then u = −A_B⁻¹·r_B(x). The other equalities remain shared constraints.
    """
    system = []  # Each entry holds an equality, its row of A, and its entry of r.
    for equality in equalities:
        with naming_in_errors(equality):
            split = reader.read_linear_in(residual_of(equality), unknowns)
        if split is not None:
            system.append((equality, *split))
    A = np.zeros((len(system), len(unknowns)))
    for row, (_, coefficients, _) in zip(A, system):
        row[list(coefficients)] = list(coefficients.values())
    row_scaled = A / np.maximum(np.abs(A).max(axis=1, keepdims=True), np.finfo(float).tiny)
    # An unknown is undetermined if a null vector of A has a nonzero entry for it.
    null_space_weight = np.abs(null_space(row_scaled)).sum(axis=1)
    if null_space_weight.any():
        raise _no_owner_error(unknowns[int(null_space_weight.argmax())], layout)
    basis = linalg.qr(row_scaled.T, mode="r", pivoting=True)[1][: len(unknowns)]
    for variable, weights in zip(unknowns, np.linalg.inv(A[basis])):
        definition = Form()
        for j in np.flatnonzero(np.abs(weights) > DEFINITION_ZERO_WEIGHT * np.abs(weights).max()):
            definition.add(system[basis[j]][2], -float(weights[j]))
        reader.definitions[id(variable)] = reader.compressed(definition)
    return {id(system[row][0]) for row in basis}


def _no_owner_error(variable: VarData, layout: Layout) -> ModelError:
    """Return the error for a variable with neither an owner nor a definition, with the likely cause."""
    if id(variable) in layout.competing_owners:
        first, second = layout.competing_owners[id(variable)][:2]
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
