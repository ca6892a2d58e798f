"""Rewrites max, min, `Expr_if`, floor and ceil as continuous expressions, or says why that cannot be done.

A max, a min and an `Expr_if` whose branches meet are written with a *hinge*, the function max(·, 0).

The others jump, and are accepted only in integer variables. For an integer k, the *step* (1 + |k + 1| − |k|) / 2 is 1
if k ≥ 0, and otherwise 0. With I as the step of its condition, Expr_if(condition, a, b) equals b + (a − b)·I at every
integral point. A floor is its least value plus one step for each further value.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from itertools import product
from typing import Any, NamedTuple, Protocol

import numpy as np
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.compare import compare_expressions
from pyomo.core.expr.numvalue import is_fixed, value
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression

from pyomo_gnep.errors import ModelError
from pyomo_gnep.thresholds import MAX_COEFFICIENT_DENOMINATOR, ROUNDING_ERROR, SOLVE_ERROR

from .elementary import SCALAR_FUNCTIONS
from .forms import Form, Node, nodes_in

# A floor or a ceil may take at most this many values, since each is a term.
MAX_ROUNDED_VALUES = 2000
# Fractions in a comparison or a floor are tested for rounding error at up to this many points, and refused beyond.
MAX_TESTED_POINTS = 20_000

# An expression, and pairs (factor, z) that each add factor·max(z, 0) to it.
Rewritten = tuple[Node, list[tuple[float, Node]]]


class Reader(Protocol):
    """What is needed of the reader of forms."""

    columns: dict[int, int]
    size: int

    def read(self, expression: Node) -> Form: ...

    def expanded(self, linear: dict[int, float]) -> dict[int, float]: ...


def rewritten(node: Node, reader: Reader) -> Rewritten:
    """Return a continuous expression that equals the node, or raise `ModelError`."""
    if isinstance(node, nodes.Expr_ifExpression):
        return _conditional(node, reader)
    if isinstance(node, nodes.MaxExpression | nodes.MinExpression):
        # max(a, b) = a + max(b − a, 0), and min(a, b) = a − max(a − b, 0). Further arguments are nested in b.
        first, *others = node.args
        second = node.create_node_with_local_data(tuple(others)) if len(others) > 1 else (others or [first])[0]
        sign = 1.0 if isinstance(node, nodes.MaxExpression) else -1.0
        return first, [(sign, sign * (second - first))]
    if node.getname() == "floor":
        return _floor(node, 1, reader), []
    if node.getname() == "ceil":
        return -_floor(node, -1, reader), []
    raise ModelError(
        f"it applies {node.getname()} to a variable, which is not supported. "
        f"Write it with binary variables, or with {', '.join(SCALAR_FUNCTIONS)}"
    )


def _conditional(node: Node, reader: Reader) -> Rewritten:
    """Rewrite `Expr_if(a <= b, then, otherwise)`.

    If then − otherwise = factor·(b − a), the branches meet, and the node equals otherwise + factor·max(b − a, 0).
    """
    condition, then, otherwise = node.args
    if isinstance(condition, InequalityExpression):
        smaller, larger = condition.args
        factor: float | None
        if _are_identical(then, larger) and _are_identical(otherwise, smaller):
            factor = 1.0
        elif _are_identical(then, smaller) and _are_identical(otherwise, larger):
            factor = -1.0
        else:
            factor = _ratio(reader.read(then - otherwise), reader.read(larger - smaller), reader)
        if factor is not None:
            return otherwise, [(factor, larger - smaller)]
    is_comparison = isinstance(condition, InequalityExpression | EqualityExpression)
    margin = _as_lattice(condition.args[1] - condition.args[0], reader) if is_comparison else None
    # Both branches are evaluated everywhere, so neither may have a restricted domain.
    if margin is None or not all(map(_is_defined_everywhere, nodes_in([then, otherwise]))):
        raise ModelError(
            "it has an Expr_if on a variable that is neither a maximum nor a minimum, nor a comparison of integers "
            "between polynomials, and so may jump. Write it with binary variables, or as a Piecewise"
        )
    _require_exact(condition, margin, lambda exact: exact == 0)
    if isinstance(condition, EqualityExpression):
        indicator = margin.reaches(0, is_strict=False) - margin.reaches(0, is_strict=True)
    else:
        indicator = margin.reaches(0, condition.strict)
    return otherwise + (then - otherwise) * indicator, []


def _floor(node: Node, sign: int, reader: Reader) -> Node:
    """Return the floor of `sign` times the node's argument."""
    argument = node.args[0]
    lattice = _as_lattice(sign * argument, reader)
    if lattice is None or not math.isfinite(lattice.high - lattice.low):
        raise ModelError(
            f"it takes the floor or ceil of {argument}, which is not linear in bounded integers with simple fractions "
            "as coefficients. Bound them, or write the rounded value as an integer variable"
        )
    _require_exact(node, lattice, lambda exact: exact.denominator == 1)
    ends = lattice.low, lattice.high
    least, largest = (math.floor(lattice.constant + Fraction(int(k), lattice.denominator)) for k in ends)
    if lattice.denominator == 1:
        return lattice.integer + math.floor(lattice.constant)
    if largest - least >= MAX_ROUNDED_VALUES:
        raise ModelError(
            f"it rounds {argument}, which has over {MAX_ROUNDED_VALUES:,} values. Write it as an integer variable"
        )
    return least + sum(lattice.reaches(level, is_strict=False) for level in range(least + 1, largest + 1))


class _Lattice(NamedTuple):
    """The function constant + integer / denominator, where the expression `integer` lies between `low` and `high`."""

    integer: Node
    denominator: int
    constant: Fraction
    low: float
    high: float
    # The pairs (weight, variable) that add up to `integer`.
    terms: list[tuple[int, Node]]

    def reaches(self, level: int, is_strict: bool) -> Node:
        """Return the step that is 1 where the function is at least, or above, this level."""
        limit = (level - self.constant) * self.denominator
        k = self.integer - (math.floor(limit) + 1 if is_strict else math.ceil(limit))
        return (1 + abs(k + 1) - abs(k)) / 2


def _as_lattice(expression: Node, reader: Reader) -> _Lattice | None:
    """Return an expression as a lattice if it is affine in integer variables with simple fractions as coefficients."""
    form = reader.read(expression)
    leaves = (leaf for leaf in nodes_in([expression]) if not leaf.is_expression_type())
    variables = [leaf for leaf in leaves if id(leaf) in reader.columns or not leaf.is_fixed()]
    if not form.is_affine or not form.is_finite or not all(v.is_variable_type() and v.is_integer() for v in variables):
        return None
    linear = reader.expanded(form.linear)
    coefficients = [_as_fraction(linear.get(reader.columns[id(variable)], 0.0)) for variable in variables]
    denominator = math.lcm(*(coefficient.denominator for coefficient in coefficients))
    if denominator > MAX_COEFFICIENT_DENOMINATOR:
        return None
    terms = [(int(c * denominator), variable) for c, variable in zip(coefficients, variables) if c]
    ends = np.sort([weight * _integer_range(variable) for weight, variable in terms] or [[0, 0]]).sum(axis=0)
    integer = sum(weight * variable for weight, variable in terms)
    return _Lattice(integer, denominator, _as_fraction(form.constant), ends[0], ends[1], terms)


def _require_exact(node: Node, lattice: _Lattice, is_tie: Callable[[Fraction], bool]) -> None:
    """Raise `ModelError` unless Pyomo's value of a comparison, a floor or a ceil is the one in exact fractions.

    They can differ only at a tie, and only if some number has no exact binary form: ceil(1.1·50) is 56 in floats.
    """
    if all(_is_exact_in_binary(part) for part in nodes_in([node])):
        return
    ranges = [_integer_range(variable) for _, variable in lattice.terms]
    remedy = "Multiply through so that the coefficients are integers, as in x <= 3*y for x/3 <= y"
    if math.prod(high - low + 1 for low, high in ranges) > MAX_TESTED_POINTS:
        raise ModelError(f"{node} has fractions and too many points to rule out that rounding decides a tie. {remedy}")
    for point in product(*(range(int(low), int(high) + 1) for low, high in ranges)):
        total = sum(weight * k for (weight, _), k in zip(lattice.terms, point))
        exact = lattice.constant + Fraction(total, lattice.denominator)
        if is_tie(exact):
            values = {id(variable): k for (_, variable), k in zip(lattice.terms, point)}
            is_relation = isinstance(node, InequalityExpression | EqualityExpression)
            expected = not getattr(node, "strict", False) if is_relation else abs(exact)
            if abs(_float_value(node, values)) != expected:
                where = ", ".join(f"{variable.name} = {k}" for (_, variable), k in zip(lattice.terms, point))
                raise ModelError(f"rounding error decides {node} at {where}. {remedy}")


def _is_exact_in_binary(node: Node) -> bool:
    """Test whether a node's own numbers, and 1 over its divisor, are short binary fractions such as 3 or 0.25."""
    if not node.is_expression_type():
        return True
    numbers = [value(argument) for argument in node.args if is_fixed(argument)]
    if isinstance(node, nodes.DivisionExpression) and is_fixed(node.args[1]):
        numbers.append(1 / value(node.args[1]))
    return all(Fraction(number).denominator <= MAX_COEFFICIENT_DENOMINATOR for number in numbers)


def _float_value(node: Node, values: dict[int, int]) -> Any:
    """Evaluate an expression as Pyomo does, with these values by id. Any other free variable cancels, and is zero."""
    if is_fixed(node):
        return value(node)
    if not node.is_expression_type():
        return values.get(id(node), 0)
    return node._apply_operation([_float_value(argument, values) for argument in node.args])


def _integer_range(variable: Node) -> np.ndarray:
    lb, ub = variable.bounds
    return np.array([-np.inf if lb is None else np.floor(lb), np.inf if ub is None else np.ceil(ub)])


def _as_fraction(number: float) -> Fraction:
    """Return the simple fraction that a number such as 1/3 or 0.1 stands for, or else its exact value."""
    simple = Fraction(number).limit_denominator(MAX_COEFFICIENT_DENOMINATOR)
    return simple if abs(simple - number) <= ROUNDING_ERROR * abs(number) else Fraction(number)


def _ratio(first: Form, second: Form, reader: Reader) -> float | None:
    """Return r with first = r·second, or None if the forms are not affine and proportional."""
    if not first.is_affine or not second.is_affine:
        return None
    # The constant is treated as the coefficient of one more column. The ratio is fitted by least squares.
    terms = [reader.expanded(form.linear) | {reader.size: form.constant} for form in (first, second)]
    numerator, denominator = (np.array([side.get(key, 0.0) for key in terms[0] | terms[1]]) for side in terms)
    ratio = float(numerator @ denominator / (denominator @ denominator)) if denominator.any() else 0.0
    return ratio if np.allclose(numerator, ratio * denominator, rtol=SOLVE_ERROR, atol=0.0) else None


def _are_identical(first: Node, second: Node) -> bool:
    return first is second or bool(compare_expressions(first, second))


def _is_defined_everywhere(node: Node) -> bool:
    """Test whether a node's own operation has a value at all arguments."""
    if isinstance(node, nodes.UnaryFunctionExpression):
        return node.getname() in ("abs", "floor", "ceil") or node.polynomial_degree() is not None
    if isinstance(node, nodes.DivisionExpression):
        divisor = node.args[1]
        return not hasattr(divisor, "is_fixed") or bool(divisor.is_fixed())
    return not isinstance(node, nodes.PowExpression) or node.polynomial_degree() is not None
