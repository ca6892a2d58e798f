"""A model as a function of its mutable Params, its fixed values and its bounds.

Those that have changed are read once more, as variables. Where the result is linear-quadratic, later values of them
only shift the slopes and the limits. Wherever else a change lies, the model is read afresh, so nothing is ever stale.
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
from pyomo_gnep.modeling.components.inventory import INERT, lies_in
from pyomo_gnep.modeling.components.layout import Layout
from pyomo_gnep.modeling.reading.reader import Reading, read_model

from .affine_update import AffineUpdate, has_derived_rows


class Parametric:
    def __init__(self, model: BlockData) -> None:
        self.model = model
        self._take_in()

    def _take_in(self) -> None:
        self._outline: list[object] = []  # stays empty if the reading fails
        reading = self.first = read_model(self.model)
        found = list(nodes_in(expressions_of(reading)))
        self._named = [node for node in found if node.is_named_expression_type()]
        self._parameters = [node for node in found if is_parameter(node)]
        self._values, self._is_varying = self._present_values(), np.zeros(len(self._parameters), bool)
        # An external function may answer differently at any time.
        self._is_opaque = any(isinstance(node, ExternalFunctionExpression) for node in found)
        self._shift = None if has_derived_rows(reading.layout) else AffineUpdate(reading)
        self._outline = self._present_outline()

    def reading(self) -> Reading:
        """Of the model as it is now."""
        outline = self._present_outline()
        if len(outline) != len(self._outline) or not all(map(is_, outline, self._outline)):
            self._take_in()
            return self.first
        values = self._present_values()
        is_varying = self._is_varying | (values != self._values)
        if self._is_opaque or not np.isfinite(values[is_varying]).all():
            return read_model(self.model)
        if (is_varying != self._is_varying).any():
            lifted = lift(self.model, self.first.layout, list(compress(self._parameters, is_varying)))
            self._shift = AffineUpdate(lifted) if lifted is not None and lifted.game.is_linear_quadratic else None
            self._is_varying = is_varying
        return (self._shift and self._shift.at(values[is_varying])) or read_model(self.model)

    def _present_values(self) -> Array:
        try:
            return np.array([parameter(exception=False) for parameter in self._parameters], float)
        except (TypeError, ValueError):
            return np.full(len(self._parameters), np.nan)

    def _present_outline(self) -> list[object]:
        """Everything but the numbers. Pyomo makes a new object whenever an expression is changed."""
        outline: list[object] = [named.expr for named in self._named]
        outline += [parameter.is_fixed() for parameter in self._parameters]
        return outline + _outline_of_block(self.model)


def _outline_of_block(block: BlockData) -> list[object]:
    components = [component for component, _ in block._decl_order if component is not None]
    return [*declarations(block), *(part for component in components for part in _outline_of(component))]


def _outline_of(component: pyo.Component) -> list[object]:
    kind = component.ctype
    if kind is pyo.Var:
        return [part for member in component._data.values() for part in (member, member.fixed, member.domain)]
    if kind in (pyo.Constraint, pyo.Objective):
        members = component._data.values()  # in any order, which is several times quicker
        parts = [part for member in members for part in (member, member.active, member.expr)]
        return [component.active, *parts, *(member.is_minimizing() for member in members if kind is pyo.Objective)]
    if kind.__name__ in INERT:
        return [component] if kind is pyo.Suffix else []
    members = list(component.values()) if component.is_indexed() else [component]
    parts = [part for member in members for part in (member, member.active, getattr(member, "_args", None))]
    if isinstance(component, pyo.Block) and not component.is_reference():
        parts += [part for member in members for part in _outline_of_block(member)]
    return [kind, component.active, *parts]


def is_parameter(node: Node) -> bool:
    if node.is_variable_type():
        return bool(node.fixed)
    return bool(node.is_parameter_type() and not node.is_constant())


def require_parameter(model: BlockData, given: Node) -> None:
    if getattr(given, "is_indexed", bool)():
        raise ModelError(f"The parameter {given.name} is indexed. Give one of its members.")
    name = getattr(given, "name", repr(given))
    if not hasattr(given, "parent_block") or not hasattr(given, "is_variable_type") or not is_parameter(given):
        raise ModelError(f"The parameter {name} is neither a mutable Param nor a fixed Var. Make it one of those.")
    if not lies_in(given, model.model()):
        raise ModelError(f"The parameter {name} is not part of this model. Pass the model's own.")
    if given(exception=False).__class__ not in native_numeric_types:
        raise ModelError(f"The parameter {name} has no numeric value. Give it one.")


def expressions_of(reading: Reading) -> Iterator[Node]:
    """Those whose parameters end up in the forms. The limits of the rows are looked up anew each time."""
    yield from (objective.expr for objective in reading.objectives)
    yield from (equality.expr for equality in reading.definitions)
    yield from (constraint.body for constraint, _ in reading.layout.constraints)
    for market in reading.layout.markets:
        yield from getattr(market.component, "_args", None) or [market.component.expr]


def lift(model: BlockData, layout: Layout, parameters: Sequence[Node]) -> Reading | None:
    """The model with these parameters as a leader's variables. None if one of them cannot be a variable."""
    sides = [market.price_side for market in layout.markets if market.price_side is not None]
    settled = nodes_in(part for side in sides for part in (side.body, side.lower, side.upper))
    if has_derived_rows(layout) or not set(map(id, parameters)).isdisjoint(map(id, settled)):
        return None
    try:
        return read_model(model, parameters)
    except ModelError:
        return None


@contextmanager
def set_to(parameters: Sequence[Node], values: Sequence[float]) -> Iterator[None]:
    """For a moment, and whatever their domains."""
    before = [parameter.value for parameter in parameters]
    try:
        for parameter, value in zip(parameters, values):
            parameter._value = value
        yield
    finally:
        for parameter, value in zip(parameters, before):
            parameter._value = value
