"""A function's range, central value and gradient over many boxes at once: forward differentiation in intervals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import reduce
from operator import add, mul

import numpy as np

from pyomo_gnep.algebra.matrices import LONG_DOUBLE, Array

from .intervals import EVERYWHERE, INCREASING, Intervals

MOST_PARTS = 12  # factors or addends that are remembered, to recognise a share


class Domain(IntEnum):
    """Where in a box a function is defined."""

    INSIDE = 0  # on the box and around it
    EDGE = 1  # on the box
    PARTLY = 2
    NOWHERE = 3


def _step(x: Intervals, below: float) -> Intervals:
    """A box that touches a kink gets the slopes of both sides."""
    return Intervals(np.where(x.low > 0, 1.0, below), np.where(x.high < 0, below, 1.0))


DERIVATIVES: dict[str, Callable[[Intervals], Intervals]] = {
    "exp": lambda x: x.apply("exp"),
    "log": lambda x: x.clipped(0.0, np.inf).reciprocal(),
    "sqrt": lambda x: x**-0.5 * 0.5,
    "abs": lambda x: _step(x, -1.0),
    "hinge": lambda x: _step(x, 0.0),
    "sin": lambda x: x.apply("cos"),
    "cos": lambda x: -x.apply("sin"),
    "asin": lambda x: (1.0 - x**2) ** -0.5,
    "acos": lambda x: -((1.0 - x**2) ** -0.5),
    "atan": lambda x: (1.0 + x**2).reciprocal(),
    "sinh": lambda x: x.apply("cosh"),
    "cosh": lambda x: x.apply("sinh"),
    "tanh": lambda x: x.apply("cosh") ** -2,
    "asinh": lambda x: (1.0 + x**2) ** -0.5,
    "acosh": lambda x: (x**2 - 1.0) ** -0.5,
    "atanh": lambda x: (1.0 - x**2).reciprocal(),
}


@dataclass(frozen=True, eq=False)
class Penalty:
    """weight·|z| or weight·max(z, 0), or the same with a square. However steep, it lies above each of its tangents."""

    z: "Enclosure"
    weight: float
    is_one_sided: bool
    is_squared: bool

    def tangents(self, slopes: Array) -> tuple[Array, Array]:
        """The nearest slopes λ that it has, and the constants c with penalty ≥ λz + c."""
        steepest = np.inf if self.is_squared else self.weight
        slopes = np.clip(slopes, 0.0 if self.is_one_sided else -steepest, steepest)
        return slopes, -(slopes**2) / (4 * self.weight) * self.is_squared


class Enclosure:
    """`parts` has a column for each box. Its rows are the range, the value at the centre, and the gradient."""

    __array_ufunc__ = None
    __slots__ = ("_addends", "_factors", "_weight", "domain", "parts", "penalty")

    def __init__(self, parts: Intervals, domain: Array | Domain = Domain.INSIDE) -> None:
        self.parts, self.domain = parts, domain
        self.penalty: Penalty | None = None  # set if this function is one
        self._weight = 1.0
        self._factors: tuple[Enclosure, ...] = ()  # if any, this is their product times the weight
        self._addends: tuple[Enclosure | float, ...] = ()

    @staticmethod
    def affine(value: Intervals, centre: Intervals, slopes: Array) -> "Enclosure":
        slopes = np.broadcast_to(slopes[:, None], (len(slopes), len(value.low)))
        return Enclosure(
            Intervals(np.vstack([value.low, centre.low, slopes]), np.vstack([value.high, centre.high, slopes]))
        )

    @staticmethod
    def constant(values: Array, dimension: int) -> "Enclosure":
        """A number for each box, or one for all."""
        return Enclosure.affine(Intervals.of(values), Intervals.of(values), np.zeros(dimension))

    def in_long_double(self) -> "Enclosure":
        return Enclosure(
            Intervals(self.parts.low.astype(LONG_DOUBLE), self.parts.high.astype(LONG_DOUBLE)), self.domain
        )

    @property
    def range(self) -> Intervals:
        return self.parts[0]

    @property
    def centre(self) -> Intervals:
        return self.parts[1]

    @property
    def gradient(self) -> Intervals:
        return self.parts[2:]

    def __add__(self, other: "Enclosure | float") -> "Enclosure":
        if isinstance(other, Enclosure):
            total = Enclosure(self.parts + other.parts, np.maximum(self.domain, other.domain))
            addends = (self._addends or (self,)) + (other._addends or (other,))
        else:
            total = Enclosure(Intervals(self.parts.low.copy(), self.parts.high.copy()), self.domain)
            total.parts[:2] = self.parts[:2] + other
            addends = (*(self._addends or (self,)), other)
        total._addends = addends if len(addends) <= MOST_PARTS else ()
        return total

    def __mul__(self, other: "Enclosure | float") -> "Enclosure":
        if isinstance(other, Enclosure):
            rows = [0, 1] + [0] * (len(self.parts.low) - 2)
            product = Enclosure(self.parts[rows] * other.parts, np.maximum(self.domain, other.domain))
            product.parts[2:] = product.gradient + self.gradient * other.range
            weight, factors = self._weight * other._weight, (self._factors or (self,)) + (other._factors or (other,))
        else:
            product = Enclosure(self.parts * float(other), self.domain)
            if self.penalty is not None and other > 0:
                product.penalty = replace(self.penalty, weight=self.penalty.weight * other)
            weight, factors = self._weight * other, self._factors or (self,)
        if len(factors) <= MOST_PARTS:
            product._weight, product._factors = weight, factors
        return product

    def __truediv__(self, other: "Enclosure | float") -> "Enclosure":
        if not isinstance(other, Enclosure):
            return self * (1 / other)
        inverse = other**-1
        quotient = Enclosure((self * inverse).parts, np.maximum(self.domain, inverse.domain))
        if (tighter := self._as_share(other)) is not None:
            known = quotient.parts[:2]
            quotient.parts[:2] = Intervals(np.maximum(known.low, tighter.low), np.minimum(known.high, tighter.high))
        return quotient

    def _as_share(self, total: "Enclosure") -> Intervals | None:
        """Encloses f/(w·f + rest), a logit or contest share, as 1/(w + rest/f), in which f occurs once."""
        factors = self._factors or (self,)
        for j, addend in enumerate(total._addends):
            for i, factor in enumerate(factors if isinstance(addend, Enclosure) else ()):
                if isinstance(addend, Enclosure) and (addend._factors or (addend,)) == (factor,):
                    others = total._addends[:j] + total._addends[j + 1 :]
                    rest = reduce(add, (term.parts[:2] if isinstance(term, Enclosure) else term for term in others))
                    share = (rest / factor.parts[:2] + addend._weight).reciprocal() * self._weight
                    return reduce(mul, (term.parts[:2] for term in factors[:i] + factors[i + 1 :]), share)
        return None

    def __pow__(self, exponent: "Enclosure | float") -> "Enclosure":
        if isinstance(exponent, Enclosure):
            power = (exponent * self.apply("log")).apply("exp")
            power.parts[:2] = self.parts[:2] ** exponent.parts[:2]
            unsure = np.where(self.range.low > 0, Domain.INSIDE, Domain.PARTLY)
            return Enclosure(power.parts, np.maximum(np.maximum(self.domain, exponent.domain), unsure))
        if not exponent:
            return self * 0.0 + 1.0
        x = self.range
        if exponent % 1:
            domain = _domain(x, 0.0, np.inf, is_closed=exponent > 0)
        elif exponent < 0:
            domain = _domain(x.magnitude, 0.0, np.inf, is_closed=False)
        else:
            domain = np.array(Domain.INSIDE)
        power = self._chained(self.parts[:2] ** exponent, x ** (exponent - 1) * float(exponent), domain)
        if exponent == 2:
            kink = self.penalty if self.penalty and not self.penalty.is_squared else Penalty(self, 1.0, False, False)
            power.penalty = replace(kink, weight=kink.weight**2, is_squared=True)
        return power

    def apply(self, name: str) -> "Enclosure":
        if name == "tan":
            return self.apply("sin") / self.apply("cos")
        values = self.parts[:2].apply(name)
        limits = INCREASING.get("asin" if name == "acos" else name, (None, EVERYWHERE))[1]
        domain = Domain.INSIDE if limits == EVERYWHERE else _domain(self.range, *limits, name not in ("log", "atanh"))
        result = self._chained(values, DERIVATIVES[name](self.range), domain)
        if name in ("abs", "hinge"):
            result.penalty = Penalty(self, 1.0, is_one_sided=name == "hinge", is_squared=False)
        return result

    def _chained(self, values: Intervals, derivative: Intervals, domain: Array | Domain) -> "Enclosure":
        slopes = self.gradient * derivative
        parts = Intervals(np.vstack([values.low, slopes.low]), np.vstack([values.high, slopes.high]))
        return Enclosure(parts, np.maximum(self.domain, domain))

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


def _domain(x: Intervals, low: float, high: float, is_closed: bool) -> Array:
    """A range of exactly [0, 0] may be an underflow, so an open end alone never makes a box NOWHERE."""
    outside = (x.high < low) | (x.low > high)
    crosses = (x.low < low) | (x.high > high)
    touches = (x.low == low) | ((x.high == high) & (high < np.inf))
    at_end = Domain.EDGE if is_closed else Domain.PARTLY
    if not (crosses | touches).any():
        return np.array(Domain.INSIDE)
    return np.select([outside, crosses, touches], [Domain.NOWHERE, Domain.PARTLY, at_end], Domain.INSIDE)
