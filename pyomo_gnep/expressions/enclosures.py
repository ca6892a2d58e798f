"""Enclosures of a function and its gradient over many boxes at once, by forward differentiation in interval arithmetic.

This form of an expression serves interval branch and bound. For each box X with centre c, it holds intervals that
contain f(X), f(c) and ∇f(X), and it records whether f is defined on X. They give the mean-value form

    f(x)  ∈  f(c) + ∇f(X)'(x − c)    for all x in X,

whose overestimate shrinks with the square of the box's width, whereas that of the plain range shrinks only with the
width. boxes.py turns them into lower bounds. A *hinge* is the function max(z, 0).
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import reduce
from operator import add, mul

import numpy as np

from pyomo_gnep.algebra.matrices import LONG_DOUBLE, Array

from .elementary import ELEMENTARY_FUNCTIONS, REAL_LINE
from .intervals import Intervals

# A product or a sum remembers at most this many operands, by which a share f/(w·f + rest) is recognised.
MAX_REMEMBERED_OPERANDS = 12


class Domain(IntEnum):
    """The part of a box on which a function is defined. A combination of functions takes their largest value."""

    INSIDE = 0  # It is defined on the box and in a neighbourhood of it.
    EDGE = 1  # It is defined on the box, which may touch the boundary of its domain.
    PARTLY = 2  # It may be undefined somewhere in the box.
    NOWHERE = 3  # It is undefined throughout the box.


@dataclass(frozen=True, eq=False)
class Penalty:
    """The function weight·|z|, weight·max(z, 0), weight·z² or weight·max(z, 0)², for some inner function z.

    A large weight makes the mean-value form useless near z = 0. But a penalty is convex in z, so its tangents are lower
    bounds however large the weight is.
    """

    z: "Enclosure"
    weight: float
    is_one_sided: bool
    is_squared: bool

    def tangents(self, derivatives: Array) -> tuple[Array, Array]:
        """Return the subgradients λ that are nearest to the given values, and the c for which penalty ≥ λz + c."""
        max_derivative = np.inf if self.is_squared else self.weight
        derivatives = np.clip(derivatives, 0.0 if self.is_one_sided else -max_derivative, max_derivative)
        return derivatives, -(derivatives**2) / (4 * self.weight) * self.is_squared


class Enclosure:
    """Intervals that contain a function's values, its value at the centre and its gradient, for each of many boxes.

    `components` has a column for each box. Row 0 is the range, row 1 the value at the centre, and the other rows are
    the gradient. `domain` holds a `Domain` for each box, or one for all.
    """

    __array_ufunc__ = None  # This makes NumPy operands defer to the reflected operators of this class.
    __slots__ = ("_addends", "_factors", "_weight", "components", "domain", "penalty")

    def __init__(self, components: Intervals, domain: Array | Domain = Domain.INSIDE) -> None:
        self.components, self.domain = components, domain
        self.penalty: Penalty | None = None  # This is set if the function has the form of a penalty.
        # If there are factors, the function is the weight times their product. If there are addends, it is their sum.
        self._weight = 1.0
        self._factors: tuple[Enclosure, ...] = ()
        self._addends: tuple[Enclosure | float, ...] = ()

    @staticmethod
    def affine(value_range: Intervals, centre: Intervals, coefficients: Array) -> "Enclosure":
        """Return the enclosure of an affine function, whose gradient is the same in every box."""
        gradient = np.broadcast_to(coefficients[:, None], (len(coefficients), len(value_range.low)))
        low = np.vstack([value_range.low, centre.low, gradient])
        high = np.vstack([value_range.high, centre.high, gradient])
        return Enclosure(Intervals(low, high))

    @staticmethod
    def constant(values: Array, dimension: int) -> "Enclosure":
        """Return the enclosure of a constant in `dimension` variables, given a value for each box or one for all."""
        return Enclosure.affine(Intervals.of(values), Intervals.of(values), np.zeros(dimension))

    def in_long_double(self) -> "Enclosure":
        low, high = self.components.low.astype(LONG_DOUBLE), self.components.high.astype(LONG_DOUBLE)
        return Enclosure(Intervals(low, high), self.domain)

    @property
    def range(self) -> Intervals:
        return self.components[0]

    @property
    def centre(self) -> Intervals:
        return self.components[1]

    @property
    def gradient(self) -> Intervals:
        return self.components[2:]

    def __add__(self, other: "Enclosure | float") -> "Enclosure":
        if isinstance(other, Enclosure):
            total = Enclosure(self.components + other.components, np.maximum(self.domain, other.domain))
            addends = (self._addends or (self,)) + (other._addends or (other,))
        else:
            total = Enclosure(Intervals(self.components.low.copy(), self.components.high.copy()), self.domain)
            total.components[:2] = self.components[:2] + other
            addends = (*(self._addends or (self,)), other)
        total._addends = addends if len(addends) <= MAX_REMEMBERED_OPERANDS else ()
        return total

    def __mul__(self, other: "Enclosure | float") -> "Enclosure":
        if isinstance(other, Enclosure):
            # For f·g, one multiplication gives the range, the central value and f·∇g. The term g·∇f is added next.
            rows = [0, 1] + [0] * (len(self.components.low) - 2)
            product = Enclosure(self.components[rows] * other.components, np.maximum(self.domain, other.domain))
            product.components[2:] = product.gradient + self.gradient * other.range
            weight = self._weight * other._weight
            factors = (self._factors or (self,)) + (other._factors or (other,))
        else:
            product = Enclosure(self.components * float(other), self.domain)
            if self.penalty is not None and other > 0:
                product.penalty = replace(self.penalty, weight=self.penalty.weight * other)
            weight, factors = self._weight * other, self._factors or (self,)
        if len(factors) <= MAX_REMEMBERED_OPERANDS:
            product._weight, product._factors = weight, factors
        return product

    def __truediv__(self, other: "Enclosure | float") -> "Enclosure":
        if not isinstance(other, Enclosure):
            return self * (1 / other)
        inverse = other**-1
        quotient = Enclosure((self * inverse).components, np.maximum(self.domain, inverse.domain))
        if (share := self._share_bounds(other)) is not None:
            plain = quotient.components[:2]
            low, high = np.maximum(plain.low, share.low), np.minimum(plain.high, share.high)
            quotient.components[:2] = Intervals(low, high)
        return quotient

    def _share_bounds(self, denominator: "Enclosure") -> Intervals | None:
        """Enclose the range and central value of self/denominator if it is a share, and otherwise return None.

        A logit or contest share has the form g·f/(w·f + rest). Interval arithmetic overestimates that, because f occurs
        twice, so it is enclosed as g/(w + rest/f).
        """
        factors = self._factors or (self,)
        for j, addend in enumerate(denominator._addends):
            for i, factor in enumerate(factors if isinstance(addend, Enclosure) else ()):
                if isinstance(addend, Enclosure) and (addend._factors or (addend,)) == (factor,):
                    others = denominator._addends[:j] + denominator._addends[j + 1 :]
                    addends = (term.components[:2] if isinstance(term, Enclosure) else term for term in others)
                    rest = reduce(add, addends)
                    share = (rest / factor.components[:2] + addend._weight).reciprocal() * self._weight
                    return reduce(mul, (term.components[:2] for term in factors[:i] + factors[i + 1 :]), share)
        return None

    def __pow__(self, exponent: "Enclosure | float") -> "Enclosure":
        if isinstance(exponent, Enclosure):
            # The gradient is that of exp(y·log x). The values are enclosed directly, which allows for a negative base.
            power = (exponent * self.apply("log")).apply("exp")
            power.components[:2] = self.components[:2] ** exponent.components[:2]
            base_domain = np.where(self.range.low > 0, Domain.INSIDE, Domain.PARTLY)
            return Enclosure(power.components, np.maximum(np.maximum(self.domain, exponent.domain), base_domain))
        if not exponent:
            return self * 0.0 + 1.0
        x = self.range
        if exponent % 1:
            domain = _classify_domain(x, 0.0, np.inf, is_closed=exponent > 0)
        elif exponent < 0:
            domain = _classify_domain(x.magnitude, 0.0, np.inf, is_closed=False)
        else:
            domain = np.array(Domain.INSIDE)
        power = self._chain_rule(self.components[:2] ** exponent, x ** (exponent - 1) * float(exponent), domain)
        if exponent == 2:
            # The square of w·|z| or w·max(z, 0) is a penalty on z. Any other square is a penalty on its base.
            if self.penalty and not self.penalty.is_squared:
                base = self.penalty
            else:
                base = Penalty(self, 1.0, is_one_sided=False, is_squared=False)
            power.penalty = replace(base, weight=base.weight**2, is_squared=True)
        return power

    def apply(self, name: str) -> "Enclosure":
        """Return the enclosure of h(self), where h is the elementary function with this name."""
        if name == "tan":
            return self.apply("sin") / self.apply("cos")
        values = self.components[:2].apply(name)
        # acos has the domain of asin. Every other function that is not in the table is defined everywhere.
        ends = ELEMENTARY_FUNCTIONS[name].domain
        is_closed = name not in ("log", "atanh")
        domain = Domain.INSIDE if ends == REAL_LINE else _classify_domain(self.range, *ends, is_closed)
        result = self._chain_rule(values, self.range.derivative(name), domain)
        if name in ("abs", "hinge"):
            result.penalty = Penalty(self, 1.0, is_one_sided=name == "hinge", is_squared=False)
        return result

    def _chain_rule(self, values: Intervals, derivative: Intervals, domain: Array | Domain) -> "Enclosure":
        """Return the enclosure of h(self), given its range and central value, the range of h′, and h's domain."""
        gradient = self.gradient * derivative
        components = Intervals(np.vstack([values.low, gradient.low]), np.vstack([values.high, gradient.high]))
        return Enclosure(components, np.maximum(self.domain, domain))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Enclosure":
        return self * -1.0

    def __sub__(self, other: "Enclosure | float") -> "Enclosure":
        return self + -other

    def __rsub__(self, other: float) -> "Enclosure":
        return -self + other

    def __rtruediv__(self, other: float) -> "Enclosure":
        return self**-1 * other

    def __rpow__(self, base: float) -> "Enclosure":
        return (self * 0.0 + base) ** self


def _classify_domain(x: Intervals, low: float, high: float, is_closed: bool) -> Array:
    """Return a `Domain` for each interval x, for a function defined from low to high, inclusive if `is_closed`.

    A range of exactly [0, 0] may be an underflow, so touching an open end of the domain never gives NOWHERE.
    """
    outside = (x.high < low) | (x.low > high)
    crosses = (x.low < low) | (x.high > high)
    touches = (x.low == low) | ((x.high == high) & (high < np.inf))
    at_end = Domain.EDGE if is_closed else Domain.PARTLY
    if not (crosses | touches).any():
        return np.array(Domain.INSIDE)
    return np.select([outside, crosses, touches], [Domain.NOWHERE, Domain.PARTLY, at_end], Domain.INSIDE)
