"""Keep the game of a Pyomo model up to date as the model changes, reading as little of it again as possible.

This serves repeated solves and sensitivity analysis. A *parameter* is a mutable Param or a fixed Var. Each request for
the game compares the model with its state when it was last read in full:

- If its structure (its components, expressions, domains and active flags) has changed, it is read anew.
- If a parameter has changed for the first time, the model is read once more, with every parameter that has changed so
  far as a variable. `Update` then gives the game at later values without reading. It follows the bounds too.
- Wherever such an update does not apply, the model is read anew, so the game is never out of date.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from operator import is_

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numeric_expr import ExternalFunctionExpression

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import ModelError
from pyomo_gnep.expressions.forms import Node, nodes_in
from pyomo_gnep.modeling.components.declared import declarations
from pyomo_gnep.modeling.components.inventory import NON_CONSTRAINING_TYPES, lies_in
from pyomo_gnep.modeling.components.layout import Layout
from pyomo_gnep.modeling.reading.reader import Reading, read_model

from .update import Update, has_constraints_built_from_bounds


class ParametricModel:
    """A model whose game is requested repeatedly, while its parameters and bounds change.

    A `Reading` is a game with its links to the model. A new one is stored whenever the model's structure changes, and
    later changes are measured against it.
    """

    def __init__(self, model: BlockData) -> None:
        self.model = model
        self._reset()

    def _reset(self) -> None:
        """Read the model in full, and take a snapshot of its structure and of its parameters' values."""
        # The snapshot stays empty if reading fails, so that the next request reads the model again.
        self._structure: list[object] = []
        reading = self.base_reading = read_model(self.model)
        all_nodes = list(nodes_in(parsed_expressions(reading)))
        self._named_expressions = [node for node in all_nodes if node.is_named_expression_type()]
        self._parameters = [node for node in all_nodes if is_parameter(node)]
        self._initial_values = self._current_values()
        self._has_changed = np.zeros(len(self._parameters), bool)
        # An external function may return different values at any time, so a model with one is always read anew.
        self._has_external_function = any(isinstance(node, ExternalFunctionExpression) for node in all_nodes)
        self._update = None if has_constraints_built_from_bounds(reading.layout) else Update(reading)
        self._structure = self._current_structure()

    def reading(self) -> Reading:
        """Return the game of the model as it is now, with its links to the model."""
        structure = self._current_structure()
        if len(structure) != len(self._structure) or not all(map(is_, structure, self._structure)):
            self._reset()
            return self.base_reading
        values = self._current_values()
        has_changed = self._has_changed | (values != self._initial_values)
        if self._has_external_function or not np.isfinite(values[has_changed]).all():
            return read_model(self.model)
        if (has_changed != self._has_changed).any():
            lifted = read_with_parameters(
                self.model, self.base_reading.layout, list(compress(self._parameters, has_changed))
            )
            self._update = None if lifted is None else Update(lifted)
            self._has_changed = has_changed
        updated = None if self._update is None else self._update.at(values[has_changed])
        return updated or read_model(self.model)

    def _current_values(self) -> Array:
        """Return the values of the parameters. A missing value is NaN, and all are if one is not a number."""
        try:
            return np.array([parameter(exception=False) for parameter in self._parameters], float)
        except (TypeError, ValueError):
            return np.full(len(self._parameters), np.nan)

    def _current_structure(self) -> list[object]:
        """List the objects and flags that determine the game, apart from the values of parameters and bounds.

        Pyomo creates a new object whenever an expression is changed, so two such lists can be compared by identity.
        """
        structure: list[object] = [named.expr for named in self._named_expressions]
        structure += [parameter.is_fixed() for parameter in self._parameters]
        return structure + _block_structure(self.model)


def _block_structure(block: BlockData) -> list[object]:
    """List the players that `add_player` declared on a block, and the structure of each of its components."""
    components = [component for component, _ in block._decl_order if component is not None]
    return [*declarations(block), *(part for component in components for part in _component_structure(component))]


def _component_structure(component: pyo.Component) -> list[object]:
    """List the members of a component, each with the expressions and flags that affect the game."""
    ctype = component.ctype
    if ctype is pyo.Var:
        return [part for member in component._data.values() for part in (member, member.fixed, member.domain)]
    if ctype in (pyo.Constraint, pyo.Objective):
        # The order does not matter here, and `_data` is several times faster than the ordered `values()`.
        members = component._data.values()
        parts = [part for member in members for part in (member, member.active, member.expr)]
        return [component.active, *parts, *(member.is_minimizing() for member in members if ctype is pyo.Objective)]
    if ctype.__name__ in NON_CONSTRAINING_TYPES:
        return [component] if ctype is pyo.Suffix else []
    members = list(component.values()) if component.is_indexed() else [component]
    parts = [part for member in members for part in (member, member.active, getattr(member, "_args", None))]
    if isinstance(component, pyo.Block) and not component.is_reference():
        parts += [part for member in members for part in _block_structure(member)]
    return [ctype, component.active, *parts]


def is_parameter(node: Node) -> bool:
    """Test whether a node is a fixed Var or a mutable Param."""
    if node.is_variable_type():
        return bool(node.fixed)
    return bool(node.is_parameter_type() and not node.is_constant())


def require_parameter(model: BlockData, given: Node) -> None:
    """Raise ModelError unless `given` is a single parameter of this model, with a numeric value."""
    if getattr(given, "is_indexed", bool)():
        raise ModelError(f"The parameter {given.name} is indexed. Give one of its members.")
    name = getattr(given, "name", repr(given))
    if not hasattr(given, "parent_block") or not hasattr(given, "is_variable_type") or not is_parameter(given):
        raise ModelError(f"The parameter {name} is neither a mutable Param nor a fixed Var. Make it one of those.")
    if not lies_in(given, model.model()):
        raise ModelError(f"The parameter {name} is not part of this model. Pass the model's own.")
    if given(exception=False).__class__ not in native_numeric_types:
        raise ModelError(f"The parameter {name} has no numeric value. Give it one.")


def parsed_expressions(reading: Reading) -> Iterator[Node]:
    """Yield the expressions whose parameters are evaluated into the game's coefficients.

    The limits of the constraints are not among them, since every update looks those up anew.
    """
    yield from (objective.expr for objective in reading.objectives)
    yield from (equality.expr for equality in reading.definitions)
    yield from (constraint.body for constraint, _ in reading.layout.constraints)
    for market in reading.layout.markets:
        yield from getattr(market.component, "_args", None) or [market.component.expr]


def read_with_parameters(model: BlockData, layout: Layout, parameters: Sequence[Node]) -> Reading | None:
    """Read the model with these parameters as the variables of an extra player, the leader, whose cost is zero.

    Return None if one of them cannot be treated as a variable.
    """
    # The limits of a market's price are evaluated to numbers, so they would not follow a parameter in them.
    sides = [market.price_side for market in layout.markets if market.price_side is not None]
    evaluated_nodes = nodes_in(part for side in sides for part in (side.body, side.lower, side.upper))
    if has_constraints_built_from_bounds(layout) or not set(map(id, parameters)).isdisjoint(map(id, evaluated_nodes)):
        return None
    try:
        return read_model(model, parameters)
    except ModelError:
        return None


@contextmanager
def temporary_values(parameters: Sequence[Node], values: Sequence[float]) -> Iterator[None]:
    """Give the parameters these values for the duration, without checking them against their domains."""
    saved_values = [parameter.value for parameter in parameters]
    try:
        for parameter, value in zip(parameters, values):
            parameter._value = value
        yield
    finally:
        for parameter, value in zip(parameters, saved_values):
            parameter._value = value
