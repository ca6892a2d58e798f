"""Parse a Pyomo `Complementarity` into its two sides, in every form that `complements` accepts.

A valid condition has one of three forms:

    a ≥ 0  ⊥  b ≥ 0           Both inequalities hold, and at least one is active. Either may be written with ≤.
    lower ≤ a ≤ upper  ⊥  b   b may be positive only where a = lower, and negative only where a = upper.
    a = 0  ⊥  b               The equality holds, and b is free.

A condition that Pyomo's transformations mpec.nl or mpec.standard_form have rewritten is read as it was first written.
"""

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

# The pair (a, b) stands for a − b. Building that Pyomo expression would only cost time.
Difference = tuple[Node, Node]

# mpec.nl and mpec.standard_form set one of these attributes on a constraint, to mark it as half of a condition.
_COMPLEMENTARITY_MARKS = ("_complementarity", "_complementarity_type")
# They give these names to the equalities that define the variables which they add.
_AUXILIARY_EQUALITY_NAMES = ("ve", "bc", "e")


@dataclass(frozen=True, eq=False, slots=True)
class Side:
    """One side of a condition: lower ≤ body ≤ upper.

    A limit is None if it is absent. The single limit of an inequality may contain variables.
    """

    body: Node
    lower: Node | None = None
    upper: Node | None = None
    is_equality: bool = False

    @property
    def limit_count(self) -> int:
        return (self.lower is not None) + (self.upper is not None)

    @property
    def slack(self) -> Difference:
        """The slack of an inequality with one limit, or the left-hand side of an equality minus the right-hand."""
        return (self.upper, self.body) if self.lower is None else (self.body, self.lower)


@dataclass(frozen=True, eq=False, slots=True)
class Condition:
    """A complementarity condition `first ⊥ second`. A side that is an equality, or has two limits, comes first."""

    component: BlockData
    first: Side
    second: Side

    @classmethod
    def of(cls, component: BlockData) -> "Condition":
        """Parse one member of a `Complementarity`. Raise ModelError unless it has one of the three valid forms."""
        arguments = getattr(component, "_args", None)
        if arguments is None:
            raise ModelError(f"{component.name} is empty. Give it complements(..., ...), or delete it.")
        first, second = _parse_side(arguments[0], component), _parse_side(arguments[1], component)
        if isinstance(arguments[1], RangedExpression) and not first.limit_count:
            first, second = second, first
        has_range = any(isinstance(side, RangedExpression) for side in arguments)
        if has_range and first.limit_count < 2 and not second.limit_count:
            # In lower ≤ a ≤ upper ⊥ b, an infinite upper limit implies b ≥ 0, and an infinite lower limit b ≤ 0.
            implied_lower = 0.0 if first.upper is None else None
            implied_upper = 0.0 if first.lower is None else None
            second = Side(second.body, implied_lower, implied_upper, is_equality=not first.limit_count)
        if second.is_equality or (second.limit_count == 2 and not first.is_equality):
            first, second = second, first
        if second.is_equality or not (first.is_equality or first.limit_count + second.limit_count == 2):
            raise ModelError(
                f"{component.name} must have two finite limits in all, or one equality. Write "
                "complements(p >= 0, f >= 0), complements(inequality(low, p, high), f) or complements(f == 0, p)."
            )
        return cls(component, first, second)


def is_complementarity(block: BlockData) -> bool:
    """Test whether this is a `Complementarity`, even one that an mpec transformation has reclassified as a Block."""
    return hasattr(type(block), "to_standard_form")


def has_complementarity_mark(constraint: Component | None) -> bool:
    """Test whether mpec.nl or mpec.standard_form has marked a constraint as half of a condition.

    The other mpec transformations state the entire condition as ordinary constraints, and remove the mark.
    """
    return any(hasattr(constraint, mark) for mark in _COMPLEMENTARITY_MARKS)


def has_equality_side(block: BlockData) -> bool:
    return any(isinstance(side, EqualityExpression) for side in getattr(block, "_args", ()))


def auxiliary_variables(block: BlockData) -> list[tuple[VarData, Node]]:
    """Return each variable that an mpec transformation added to a condition, with the expression that it equals.

    The condition is read from its original arguments, so a later change to the generated constraints would be
    ignored. Raise ModelError if there is a sign of one.
    """
    found = []
    for constraint in block.component_data_objects(pyo.Constraint, descend_into=False):
        is_definition = constraint.local_name in _AUXILIARY_EQUALITY_NAMES
        # The added variable is sorted to the front.
        sides = sorted(constraint.expr.args, key=lambda side: not _is_variable_of(side, block)) if is_definition else []
        if not constraint.active or (is_definition and not _is_variable_of(sides[0], block)):
            raise ModelError(
                f"{constraint.name} has been changed or deactivated since {block.name} was transformed. "
                "Make the change before that transformation, or leave the transformation out."
            )
        if is_definition:
            found.append((sides[0], sides[1]))
    return found


def _is_variable_of(node: Node, block: BlockData) -> bool:
    return isinstance(node, VarData) and node.parent_block() is block


def is_data(node: Node) -> bool:
    """Test whether an expression consists of numbers and Params alone."""
    return node.__class__ in native_numeric_types or not node.is_potentially_variable()


def limit_value(limit: Node | None, default: float, component: BlockData) -> float:
    """Return the value of a limit, which must contain no free variable. Errors name the component.

    The default is returned for None. An infinite default also replaces a value beyond INFINITE_BOUND on its side.
    """
    if limit is None or limit.__class__ in native_numeric_types:
        value = default if limit is None else limit
    else:
        value = pyo.value(limit, exception=False) if limit.is_fixed() else None
    if value is None or math.isnan(value):
        raise ModelError(f"A limit of {component.name} is not a number. Give it a value, and no free variable.")
    return default if math.isinf(default) and value * math.copysign(1.0, default) >= INFINITE_BOUND else float(value)


def _parse_side(argument: Node, component: BlockData) -> Side:
    """Convert one argument of `complements` into a Side, leaving out infinite limits."""

    def if_finite(limit: Node | None, infinity: float) -> Node | None:
        is_absent = limit is None or (is_data(limit) and limit_value(limit, infinity, component) == infinity)
        return None if is_absent else limit

    if isinstance(argument, InequalityExpression):
        smaller, larger = argument.args
        if is_data(larger):
            return Side(smaller, None, if_finite(larger, math.inf))
        return Side(larger, if_finite(smaller, -math.inf))
    if isinstance(argument, RangedExpression):
        lower, body, upper = argument.args
        return Side(body, if_finite(lower, -math.inf), if_finite(upper, math.inf))
    if isinstance(argument, EqualityExpression):
        return Side(argument.args[0], argument.args[1], argument.args[1], is_equality=True)
    is_number = argument.__class__ in native_numeric_types and not isinstance(argument, bool)
    if not is_number and not (hasattr(argument, "is_numeric_type") and argument.is_numeric_type()):
        raise ModelError(
            f"A side of {component.name} is {argument!r}, which is no expression or inequality. "
            "If it holds no variable, skip that condition."
        )
    return Side(argument)
