"""The two sides of a Pyomo `Complementarity`, in every form that `complements` takes."""

import math
from dataclasses import dataclass

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component
from pyomo.core.base.var import VarData
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression, RangedExpression

from pyomo_gnep.errors import ModelError
from pyomo_gnep.expressions.forms import Node
from pyomo_gnep.thresholds import INFINITE_BOUND

Difference = tuple[Node, Node]  # the first less the second; building that expression would only cost time

_MARKS = ("_complementarity", "_complementarity_type")  # which mpec.nl and mpec.standard_form leave on a row


@dataclass(frozen=True, eq=False, slots=True)
class Side:
    """lower ≤ body ≤ upper. A limit may be absent, and the single limit of an inequality may hold variables."""

    body: Node
    lower: Node | None = None
    upper: Node | None = None
    is_equality: bool = False

    @property
    def limits(self) -> int:
        return (self.lower is not None) + (self.upper is not None)

    @property
    def slack(self) -> Difference:
        """Of a side with one limit: how far it is from that. Of an equality: its left side less its right."""
        return (self.upper, self.body) if self.lower is None else (self.body, self.lower)


@dataclass(frozen=True, eq=False, slots=True)
class Condition:
    """An equality comes first, and so does a side with two limits."""

    component: BlockData
    first: Side
    second: Side

    @classmethod
    def of(cls, component: BlockData) -> "Condition":
        arguments = getattr(component, "_args", None)
        if arguments is None:
            raise ModelError(f"{component.name} is empty. Give it complements(..., ...), or delete it.")
        first, second = _side(arguments[0], component), _side(arguments[1], component)
        if isinstance(arguments[1], RangedExpression) and not first.limits:
            first, second = second, first
        if any(isinstance(side, RangedExpression) for side in arguments) and first.limits < 2 and not second.limits:
            # Where a limit of the range is infinite, the free side can never take the sign that it would allow.
            signs = None if first.upper is not None else 0.0, None if first.lower is not None else 0.0
            second = Side(second.body, *signs, is_equality=not first.limits)
        if second.is_equality or (second.limits == 2 and not first.is_equality):
            first, second = second, first
        if second.is_equality or not (first.is_equality or first.limits + second.limits == 2):
            raise ModelError(
                f"{component.name} must have two finite limits in all, or one equality. Write "
                "complements(p >= 0, f >= 0), complements(inequality(low, p, high), f) or complements(f == 0, p)."
            )
        return cls(component, first, second)


def is_condition(block: BlockData) -> bool:
    """Also after mpec.nl or mpec.standard_form, which make it a Block and leave half of it as a private mark."""
    return hasattr(type(block), "to_standard_form")


def is_marked(row: Component | None) -> bool:
    """The other transformations state the whole condition as constraints, and remove the mark."""
    return any(hasattr(row, mark) for mark in _MARKS)


def is_equality(block: BlockData) -> bool:
    return any(isinstance(side, EqualityExpression) for side in getattr(block, "_args", ()))


def auxiliaries(block: BlockData) -> list[tuple[VarData, Node]]:
    """The variables that a transformation added to a condition, with their expressions. Its rows must be as made."""
    found = []
    for row in block.component_data_objects(pyo.Constraint, descend_into=False):
        is_definition = row.local_name in ("ve", "bc", "e")
        sides = sorted(row.expr.args, key=lambda side: not _is_variable_of(side, block)) if is_definition else []
        if not row.active or (is_definition and not _is_variable_of(sides[0], block)):
            raise ModelError(
                f"{row.name} has been changed or deactivated since {block.name} was transformed. "
                "Make the change before that transformation, or leave the transformation out."
            )
        found += [(sides[0], sides[1])] if is_definition else []
    return found


def _is_variable_of(node: Node, block: BlockData) -> bool:
    return isinstance(node, VarData) and node.parent_block() is block


def is_data(node: Node) -> bool:
    return node.__class__ in native_numeric_types or not node.is_potentially_variable()


def number(limit: Node | None, absent: float, component: BlockData) -> float:
    """A limit that holds no free variable."""
    if limit is None or limit.__class__ in native_numeric_types:
        value = absent if limit is None else limit
    else:
        value = pyo.value(limit, exception=False) if limit.is_fixed() else None
    if value is None or math.isnan(value):
        raise ModelError(f"A limit of {component.name} is not a number. Give it a value, and no free variable.")
    return absent if math.isinf(absent) and value * math.copysign(1.0, absent) >= INFINITE_BOUND else float(value)


def _side(argument: Node, component: BlockData) -> Side:
    def finite(limit: Node | None, absent: float) -> Node | None:
        return None if limit is None or (is_data(limit) and number(limit, absent, component) == absent) else limit

    if isinstance(argument, InequalityExpression):
        smaller, larger = argument.args
        if is_data(larger):
            return Side(smaller, None, finite(larger, math.inf))
        return Side(larger, finite(smaller, -math.inf))
    if isinstance(argument, RangedExpression):
        lower, body, upper = argument.args
        return Side(body, finite(lower, -math.inf), finite(upper, math.inf))
    if isinstance(argument, EqualityExpression):
        return Side(argument.args[0], argument.args[1], argument.args[1], is_equality=True)
    is_number = argument.__class__ in native_numeric_types and not isinstance(argument, bool)
    if not is_number and not (hasattr(argument, "is_numeric_type") and argument.is_numeric_type()):
        raise ModelError(
            f"A side of {component.name} is {argument!r}, which is no expression or inequality. "
            "If it holds no variable, skip that condition."
        )
    return Side(argument)
