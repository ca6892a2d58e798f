"""Cheap proofs of convexity in one player's variables, with its rivals held fixed.

These are the composition rules of disciplined convex programming, plus two that economic models need. A
Cobb-Douglas product has a curvature that its exponents decide. Revenue
q·(q + r)^a and a contest's share q/(q + r) are products, which those rules refuse. With t = q + r both are sums of
powers of t, whose curvature is known term by term.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_gnep.algebra.activity import activity_range
from pyomo_gnep.algebra.definiteness import is_convex_matrix
from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.thresholds import CONVEXITY_ROUNDING

from .coupling_terms import Products, hessian_lower_bound

Interval = tuple[float, float]
EVERYTHING: Interval = (-math.inf, math.inf)
Monomial = tuple[float, dict[bytes, float]]  # c·Π t^a, over nonnegative affine functions t
LOG = math.inf  # stands for log(t) among the exponents of t


@dataclass(frozen=True, eq=False)
class CurvatureForm:
    """A function of y on a box: affine + Σ products + Σ powers + a remainder of which only the curvature is known.

    Affine functions are vectors over (y, 1). `products` holds pairs of them. `powers[t, a]` is the affine coefficient
    of t^a, for an affine t given by its bytes. A remainder that is both convex and concave is absent.
    """

    box: tuple[Array, Array]
    affine: Array
    value_range: Interval = EVERYTHING
    products: Products = ()
    powers: dict[tuple[bytes, float], Array] = field(default_factory=dict)
    convex_rest: bool = True
    concave_rest: bool = True
    monomial: "Monomial | None" = None  # set where the whole function is one
    is_log_convex: bool = False  # as a sum of exponentials of convex functions is

    __array_ufunc__ = None

    @classmethod
    def variables(cls, lb: Array, ub: Array) -> list["CurvatureForm"]:
        return [cls((lb, ub), row) for row in np.eye(len(lb), len(lb) + 1)]

    @property
    def is_quadratic(self) -> bool:
        return not self.powers and self.convex_rest and self.concave_rest

    @property
    def is_affine(self) -> bool:
        return self.is_quadratic and not self.products

    def hessian(self) -> Array:
        """Of the products."""
        if not self.products:
            return np.zeros((len(self.affine) - 1,) * 2)
        left, right = (np.array(factors)[:, :-1] for factors in zip(*self.products))
        half = left.T @ right
        return half + half.T

    def gradient(self, y: Array) -> Array:
        """Of the affine part and the products."""
        point = np.r_[y, 1.0]
        return sum((left * (right @ point) + right * (left @ point) for left, right in self.products), self.affine)[:-1]

    def is_convex(self) -> bool:
        if not self.convex_rest:
            return False
        shape = self._reduced()
        return is_convex_matrix(hessian_lower_bound(shape.products)) and all(
            _is_convex_power(self._range(np.frombuffer(base)), exponent, coefficient, np.frombuffer(base))
            for (base, exponent), coefficient in shape.powers.items()
        )

    def is_concave(self) -> bool:
        return (-self).is_convex()

    def is_convex_between(self, lower: float, upper: float) -> bool:
        """Whether `lower <= self <= upper` is shown to be a convex set. A limit that always holds does no harm."""
        low, high = self.range()
        return (high <= upper or self.is_convex()) and (low >= lower or self.is_concave())

    def range(self) -> Interval:
        return self._range(self.affine) if self.is_affine else self.value_range

    def __add__(self, other: "CurvatureForm | float") -> "CurvatureForm":
        other = self._shape(other)
        powers = dict(self.powers)
        for key, coefficient in other.powers.items():
            powers[key] = powers.get(key, 0.0) + coefficient
        (low, high), (other_low, other_high) = self.range(), other.range()
        return CurvatureForm(
            self.box,
            self.affine + other.affine,
            _interval(low + other_low, high + other_high),
            self.products + other.products,
            powers,
            self.convex_rest and other.convex_rest,
            self.concave_rest and other.concave_rest,
            is_log_convex=self._has_convex_log() and other._has_convex_log(),
        )

    def __mul__(self, other: "CurvatureForm | float") -> "CurvatureForm":
        other = self._shape(other)
        for first, second in ((self, other), (other, self)):
            if second.is_affine and not second.affine[:-1].any():
                return first._scaled(float(second.affine[-1]))
        hull = _product(self.range(), other.range())
        if self.is_affine and other.is_affine:
            return CurvatureForm(self.box, 0 * self.affine, hull, ((self.affine, other.affine),))
        product = self._power_product(other) or other._power_product(self)
        if product is not None:
            return replace(product, value_range=hull)
        mine, others = self._as_monomial(), other._as_monomial()
        if mine is None or others is None:
            return self._opaque(hull)
        (factor, powers), (other_factor, other_powers) = mine, others
        exponents = {base: powers.get(base, 0.0) + other_powers.get(base, 0.0) for base in powers | other_powers}
        return replace(self._from_monomial(exponents) * (factor * other_factor), value_range=hull)

    def __pow__(self, exponent: "float | CurvatureForm") -> "CurvatureForm":
        if isinstance(exponent, CurvatureForm):
            if self.range()[0] <= 0:
                raise Unsupported  # exp(exponent·log(self)) would have a smaller domain
            return (exponent * self.apply("log")).apply("exp")
        if exponent in (0, 1):
            return self if exponent else self._shape(1.0)
        low, high = self.range()
        if exponent < 0 and low == high == 0:
            raise Unsupported
        whole = float(exponent).is_integer()
        if low < 0 and (not whole or (exponent < 0 <= high)):
            # The term is undefined on part of the box. The rest of an affine function's box is still convex.
            if whole or not (self.is_affine or self.is_concave()):
                return self._opaque(EVERYTHING)
            low = 0.0
        ends = np.power([low + 0.0, max(high, low) + 0.0], float(exponent))
        hull = _interval(0.0 if low < 0 < high and exponent % 2 == 0 else ends.min(), ends.max())
        if self.is_affine:
            if exponent == 2:
                return replace(self * self, value_range=hull)
            return self._as_power(exponent, hull)
        if (monomial := self._as_monomial()) is not None and monomial[0] > 0:
            exponents = {base: inner * exponent for base, inner in monomial[1].items()}
            return replace(self._from_monomial(exponents) * monomial[0] ** exponent, value_range=hull)
        if low >= 0:
            return self._composed(hull, slope=1 if exponent > 0 else -1, bend=-1 if 0 < exponent < 1 else 1)
        if high <= 0:
            return (-self) ** exponent * (-1.0) ** exponent
        return self._opaque(hull)

    def apply(self, name: str) -> "CurvatureForm":
        low, high = self.range()
        if name == "sqrt":
            return self._opaque((0.0, math.sqrt(max(high, 0))), convex=True) if self._is_norm() else self**0.5
        if name == "log":
            hull = _interval(*np.log([max(low, 0.0), max(high, 0.0)]))
            if self.is_affine:
                return self._as_power(LOG, hull)
            return self._opaque(hull, convex=True) if self.is_log_convex else self._composed(hull, slope=1, bend=-1)
        if name == "exp" and self.powers and replace(self, powers={}).is_affine and not self.affine[:-1].any():
            logs = {base: c[-1] for (base, a), c in self.powers.items() if a == LOG and not c[:-1].any()}
            if len(logs) == len(self.powers) and all(self._range(np.frombuffer(base))[0] >= 0 for base in logs):
                return self._from_monomial(logs) * float(np.exp(self.affine[-1]))
        if name == "hinge":
            return self._composed((max(low, 0.0), max(high, 0.0)), slope=1, bend=1)
        if name in ("abs", "cosh"):
            ends = getattr(np, name)([low, high, min(max(low, 0.0), high)])
            return self._composed(_interval(ends.min(), ends.max()), slope=_sign(low, high), bend=1)
        if name in _INCREASING:
            function, bend = _INCREASING[name]
            side = 1 if name == "exp" else _sign(low, high)
            shape = self._composed(_interval(function(low), function(high)), slope=1, bend=bend * side)
            return replace(shape, is_log_convex=shape.convex_rest) if name == "exp" else shape
        return self._opaque((-1.0, 1.0) if name in ("sin", "cos") else EVERYTHING)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "CurvatureForm":
        return self._scaled(-1.0)

    def __sub__(self, other: "CurvatureForm | float") -> "CurvatureForm":
        return self + -other

    def __rsub__(self, other: "CurvatureForm | float") -> "CurvatureForm":
        return -self + other

    def __truediv__(self, other: "CurvatureForm | float") -> "CurvatureForm":
        return self * other**-1

    def __rtruediv__(self, other: "CurvatureForm | float") -> "CurvatureForm":
        return self**-1 * other

    def __rpow__(self, base: float) -> "CurvatureForm":
        if base <= 0:
            raise Unsupported
        return (self * math.log(base)).apply("exp")

    def _shape(self, value: "CurvatureForm | float") -> "CurvatureForm":
        if isinstance(value, CurvatureForm):
            return value
        affine = np.zeros(len(self.affine))
        affine[-1] = value
        return CurvatureForm(self.box, affine)

    def _range(self, affine: Array) -> Interval:
        (least,), (most,) = activity_range(affine[None, :-1], *self.box)
        return _interval(least + affine[-1], most + affine[-1])

    def _scaled(self, factor: float) -> "CurvatureForm":
        if not math.isfinite(factor):
            raise Unsupported
        if factor == 0:
            return self._shape(0.0)
        return CurvatureForm(
            self.box,
            factor * self.affine,
            _product(self.value_range, (factor, factor)),
            tuple((factor * left, right) for left, right in self.products),
            {key: factor * coefficient for key, coefficient in self.powers.items()},
            self.convex_rest if factor > 0 else self.concave_rest,
            self.concave_rest if factor > 0 else self.convex_rest,
            None if self.monomial is None else (factor * self.monomial[0], self.monomial[1]),
            self.is_log_convex and factor > 0,
        )

    def _has_convex_log(self) -> bool:
        return self.is_log_convex or (self.is_affine and self.affine[-1] >= 0 and not self.affine[:-1].any())

    def _as_power(self, exponent: float, hull: Interval) -> "CurvatureForm":
        """self^exponent, for an affine self."""
        one = self._shape(1.0).affine
        return CurvatureForm(self.box, 0 * self.affine, hull, powers={(_key(self.affine), exponent): one})

    def _opaque(self, hull: Interval, convex: bool = False, concave: bool = False) -> "CurvatureForm":
        return CurvatureForm(self.box, 0 * self.affine, hull, convex_rest=convex, concave_rest=concave and not convex)

    def _composed(self, hull: Interval, slope: int, bend: int) -> "CurvatureForm":
        """h(self), given the signs of h' and h'' on the range of self; zero means that the sign varies."""
        proved = bend != 0 and (self.is_affine or (slope != 0 and (slope * bend * self).is_convex()))
        return self._opaque(hull, convex=proved and bend > 0, concave=proved and bend < 0)

    def _is_norm(self) -> bool:
        """Whether this is a quadratic that is a sum of squares, so that its root is convex."""
        if not self.is_quadratic or not self.products:
            return False
        one = self._shape(1.0).affine
        half = sum((np.outer(left, right) for left, right in self.products), np.outer(self.affine, one))
        return is_convex_matrix(half + half.T)

    def _as_monomial(self) -> Monomial | None:
        if self.monomial is not None or not (self.convex_rest and self.concave_rest):
            return self.monomial
        factor, bases = 1.0, [(self.affine, 1.0)]
        if not self.is_affine:
            if self.affine.any() or len(self.products) + len(self.powers) > 1:
                return None
            bases = [(affine, 1.0) for pair in self.products for affine in pair]
            for (base, exponent), coefficient in self.powers.items():
                if exponent == LOG or coefficient[:-1].any():
                    return None
                factor, bases = float(coefficient[-1]), [(np.frombuffer(base), exponent)]
        exponents: dict[bytes, float] = {}
        for affine, exponent in bases:
            if self._range(affine)[0] < 0:
                return None
            exponents[_key(affine)] = exponents.get(_key(affine), 0.0) + exponent
        return factor, exponents

    def _from_monomial(self, exponents: dict[bytes, float]) -> "CurvatureForm":
        """A Cobb-Douglas product."""
        if len(exponents) == 1:
            ((base, exponent),) = exponents.items()
            return CurvatureForm(self.box, np.frombuffer(base)) ** exponent
        values = np.array(list(exponents.values()))
        concave = bool((values >= 0).all() and values.sum() <= 1 + CONVEXITY_ROUNDING)
        convex = bool((values <= 0).all() or ((values > 0).sum() == 1 and values.sum() >= 1))
        return replace(self._opaque((0.0, math.inf), convex, concave), monomial=(1.0, exponents))

    def _reduced(self) -> "CurvatureForm":
        """Rewrite (β·t + γ)·t^a as β·t^(a+1) + γ·t^a wherever a coefficient is of that form."""
        shape = replace(self, powers={})
        for (key, exponent), coefficient in self.powers.items():
            base = np.frombuffer(key)
            line = None if exponent == LOG else _in_terms_of(coefficient, base)
            if line is None:
                shape = shape + CurvatureForm(self.box, 0 * base, powers={(key, exponent): coefficient})
            else:
                t = CurvatureForm(self.box, base)
                shape = shape + t ** (exponent + 1) * line[0] + t**exponent * line[1]
        return shape

    def _power_product(self, other: "CurvatureForm") -> "CurvatureForm | None":
        """self·other, where self is affine plus powers with constant coefficients; None if no rule applies."""
        if not self.powers or not (self.convex_rest and self.concave_rest and other.convex_rest and other.concave_rest):
            return None
        if not other.is_affine and not other.powers:
            # Each product of two affine factors multiplies in two steps.
            parts = [
                (self * CurvatureForm(self.box, left)) * CurvatureForm(self.box, right)
                for left, right in other.products
            ]
            return sum(parts, self * CurvatureForm(self.box, other.affine))
        shape = self._reduced()
        if not other.is_affine or shape.products or any(c[:-1].any() for c in shape.powers.values()):
            return None
        powers = {key: coefficient[-1] * other.affine for key, coefficient in shape.powers.items()}
        return CurvatureForm(self.box, shape.affine) * other + CurvatureForm(self.box, 0 * other.affine, powers=powers)


# Increasing functions, with the sign of the second derivative for positive arguments. All but exp are odd.
_INCREASING: dict[str, tuple[Callable[[float], float], int]] = {
    "exp": (np.exp, 1),
    "sinh": (np.sinh, 1),
    "tanh": (np.tanh, -1),
    "atan": (np.arctan, -1),
    "asinh": (np.arcsinh, -1),
}


def _key(affine: Array) -> bytes:
    return (affine + 0.0).tobytes()  # adding zero turns -0.0 into 0.0


def _interval(low: float, high: float) -> Interval:
    return (-math.inf if math.isnan(low) else float(low), math.inf if math.isnan(high) else float(high))


def _sign(low: float, high: float) -> int:
    """The sign of the values in an interval; zero if it varies, or if they are all zero."""
    if low >= 0:
        return 0 if high <= 0 else 1
    return -1 if high <= 0 else 0


def _product(first: Interval, second: Interval) -> Interval:
    corners = [a * b if a and b else 0.0 for a in first for b in second]
    return min(corners), max(corners)


def _in_terms_of(affine: Array, base: Array) -> tuple[float, float] | None:
    """(β, γ) such that affine = β·base + γ, if they exist."""
    pivot = int(np.abs(base[:-1]).argmax())
    if not base[pivot]:
        return None
    slope = affine[pivot] / base[pivot]
    if (np.abs(affine[:-1] - slope * base[:-1]) > CONVEXITY_ROUNDING * np.abs(affine[:-1])).any():
        return None
    return float(slope), float(affine[-1] - slope * base[-1])


def _is_convex_power(span: Interval, exponent: float, coefficient: Array, base: Array) -> bool:
    line = _in_terms_of(coefficient, base)
    if line is None:
        return False
    slope, factor = line
    if exponent == LOG:
        return slope >= 0 and factor <= 0  # t·log t is convex and log t is concave
    if slope:
        return False
    bend = factor * exponent * (exponent - 1)
    if span[0] >= 0 or not float(exponent).is_integer() or (exponent > 0 and exponent % 2 == 0):
        return bend >= 0
    return span[1] <= 0 and bend * (-1.0) ** exponent >= 0
