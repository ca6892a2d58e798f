"""Functions of a player's variables, with enclosures of their values and derivatives on a box."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from .intervals import ONE, ZERO, Interval, Undefined

Box = list[Interval]
Key = TypeVar("Key")
Enclosure = Callable[[Interval], Interval]


class NotSmooth(Exception):
    """A box may reach outside a function's domain, or across a pole, so Taylor's theorem does not apply."""


@dataclass(frozen=True)
class Elementary:
    """A function of one variable."""

    value: Enclosure
    first: Enclosure
    second: Enclosure
    is_smooth: Callable[[Interval], bool] = lambda _: True  # in the interior of the interval


def power(p: Interval) -> Elementary:
    def is_smooth(x: Interval) -> bool:
        return bool(x.low >= 0 or (p.is_integer() and (p.low >= 0 or x.high <= 0)))

    q = p - ONE
    return Elementary(lambda x: x.power(p), lambda x: p * x.power(q), lambda x: p * q * x.power(q - ONE), is_smooth)


def _sin(x: Interval) -> Interval:
    return Interval(x.ball().sin()) if x.is_finite() else Interval(-1, 1)


def _cos(x: Interval) -> Interval:
    return Interval(x.ball().cos()) if x.is_finite() else Interval(-1, 1)


RECIPROCAL = power(-ONE)
ELEMENTARY = {
    "exp": Elementary(Interval.exp, Interval.exp, Interval.exp),
    "log": Elementary(Interval.log, RECIPROCAL.value, RECIPROCAL.first, lambda x: bool(x.low >= 0)),
    "sin": Elementary(_sin, _cos, lambda x: -_sin(x)),
    "cos": Elementary(_cos, lambda x: -_sin(x), lambda x: -_cos(x)),
}


@dataclass(frozen=True, eq=False)
class Operation:
    """An elementary function of one argument or, if there is none, the product of two."""

    elementary: Elementary | None
    arguments: tuple["Function", ...]


@dataclass(eq=False)
class Function:
    """constant + Σ weight·term, where a term is a variable's index or an operation."""

    constant: Interval = ZERO
    terms: dict[int | Operation, Interval] = field(default_factory=dict)

    @cached_property
    def nonlinear_variables(self) -> set[int]:
        operations = [term for term in self.terms if isinstance(term, Operation)]
        return {j for operation in operations for argument in operation.arguments for j in argument.variables}

    @cached_property
    def variables(self) -> set[int]:
        return {term for term in self.terms if isinstance(term, int)} | self.nonlinear_variables


def accumulate(total: dict[Key, Interval], items: Iterable[tuple[Key, Interval]], weight: Interval = ONE) -> None:
    for key, value in items:
        value = value if weight is ONE else weight * value
        total[key] = total[key] + value if key in total else value


def combination(parts: Iterable[tuple[Interval, Function]]) -> Function:
    """Σ weight·function."""
    constant, terms = ZERO, dict[int | Operation, Interval]()
    for weight, function in parts:
        constant += function.constant if weight is ONE else weight * function.constant
        accumulate(terms, function.terms.items(), weight)
    return Function(constant, {term: weight for term, weight in terms.items() if not weight.is_zero()})


def composition(elementary: Elementary, argument: Function) -> Function:
    if not argument.terms:
        return Function(elementary.value(argument.constant))
    return Function(ZERO, {Operation(elementary, (argument,)): ONE})


def product(first: Function, second: Function) -> Function:
    if not first.terms:
        return combination([(first.constant, second)])
    if not second.terms:
        return combination([(second.constant, first)])
    if first is second:
        return composition(power(Interval(2)), first)
    return Function(ZERO, {Operation(None, (first, second)): ONE})


def independent_parts(function: Function) -> list[Function]:
    """Split a function into a sum. The first part is affine, and no two parts have a variable in common."""
    groups: list[set[int]] = []
    for term in function.terms:
        if isinstance(term, Operation):
            variables = Function(ZERO, {term: ONE}).variables
            linked = [group for group in groups if group & variables]
            groups = [group for group in groups if not group & variables] + [variables.union(*linked)]
    parts = [Function(function.constant), *(Function() for _ in groups)]
    part_of = {j: part for group, part in zip(groups, parts[1:]) for j in group}
    for term, weight in function.terms.items():
        part_of.get(min(Function(ZERO, {term: ONE}).variables), parts[0]).terms[term] = weight
    return parts


def as_ratio(function: Function) -> tuple[Function, Function] | None:
    """Return the numerator and the denominator, if every term is a quotient by one and the same function."""
    numerators, denominators = [], set()
    for term, weight in function.terms.items():
        if not isinstance(term, Operation) or term.elementary is not None:
            return None
        numerator, factor = term.arguments
        (reciprocal, scale), *others = factor.terms.items()
        if others or not factor.constant.is_zero():
            return None
        if not isinstance(reciprocal, Operation) or reciprocal.elementary is not RECIPROCAL:
            return None
        numerators.append((weight * scale, numerator))
        denominators.add(reciprocal.arguments[0])
    if len(denominators) != 1:
        return None
    (denominator,) = denominators
    return combination([*numerators, (function.constant, denominator)]), denominator


Derivatives = tuple[dict[int, Interval], dict[tuple[int, int], Interval]]  # the gradient and the whole Hessian


class Evaluation:
    """Enclosures on one box. An operation that several functions share is evaluated once."""

    def __init__(self, box: Box) -> None:
        self.box = box
        self._values: dict[Operation, Interval] = {}
        self._derivatives: dict[Operation, Derivatives] = {}

    def value(self, function: Function) -> Interval:
        return sum((weight * self.term(term) for term, weight in function.terms.items()), function.constant)

    def is_defined(self, function: Function) -> bool:
        """Whether the function surely has a value at every point of the box."""
        try:
            self.derivatives(function)
        except (NotSmooth, Undefined):
            return False
        return all(self.term(term).is_finite() for term in [*function.terms, *self._values])

    def term(self, term: int | Operation) -> Interval:
        if isinstance(term, int):
            return self.box[term]
        if term not in self._values:
            values = [self.value(argument) for argument in term.arguments]
            self._values[term] = term.elementary.value(values[0]) if term.elementary else values[0] * values[1]
        return self._values[term]

    def derivatives(self, function: Function) -> Derivatives:
        gradient = {term: weight for term, weight in function.terms.items() if isinstance(term, int)}
        hessian: dict[tuple[int, int], Interval] = {}
        for term, weight in function.terms.items():
            if isinstance(term, Operation):
                if term not in self._derivatives:
                    self._derivatives[term] = self._chain_rule(term)
                accumulate(gradient, self._derivatives[term][0].items(), weight)
                accumulate(hessian, self._derivatives[term][1].items(), weight)
        return gradient, hessian

    def _chain_rule(self, operation: Operation) -> Derivatives:
        """For φ(u): ∇ = Σ φ_a ∇u_a, and ∇² = Σ φ_a ∇²u_a + Σ φ_ab ∇u_a ∇u_b'."""
        values = [self.value(argument) for argument in operation.arguments]
        inner = [self.derivatives(argument) for argument in operation.arguments]
        if operation.elementary is None:
            first, second = [values[1], values[0]], {(0, 1): ONE, (1, 0): ONE}
        elif operation.elementary.is_smooth(values[0]):
            first, second = [operation.elementary.first(values[0])], {(0, 0): operation.elementary.second(values[0])}
        else:
            raise NotSmooth
        gradient: dict[int, Interval] = {}
        hessian: dict[tuple[int, int], Interval] = {}
        for weight, (inner_gradient, inner_hessian) in zip(first, inner):
            accumulate(gradient, inner_gradient.items(), weight)
            accumulate(hessian, inner_hessian.items(), weight)
        for (a, b), weight in second.items():
            outer = (((i, j), u * v) for i, u in inner[a][0].items() for j, v in inner[b][0].items())
            accumulate(hessian, outer, weight)
        return gradient, hessian


def derivative_size(weighted: list[tuple[float, Function]], point: list[float], j: int) -> float:
    """Add up |∂t/∂y_j| + Σ_i |∂²t/∂y_j∂y_i · y_i| over the terms t of a weighted sum of functions."""
    at_point, total = Evaluation([Interval(y) for y in point]), 0.0
    for factor, function in weighted:
        for term, weight in function.terms.items() if j in function.variables else ():
            with suppress(NotSmooth, Undefined):
                gradient, hessian = at_point.derivatives(Function(ZERO, {term: weight}))
                sizes = [entry.magnitude() * abs(point[i]) for (k, i), entry in hessian.items() if k == j]
                size = abs(factor) * float(sum(sizes, gradient.get(j, ZERO).magnitude()))
                total += size if math.isfinite(size) else 0.0
    return total
