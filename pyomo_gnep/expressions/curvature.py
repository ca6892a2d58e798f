"""Proofs that a function is convex on a box, by rules that follow its expression and need no search.

This form of an expression serves to show that a player's problem is convex in its own variables y, with its rivals
fixed. Arithmetic on a `CurvatureForm` applies the rules. They are sufficient only, so a failed test proves nothing.
They are the composition rules of disciplined convex programming, and two more that economic models need:

1. A monomial Π t_i^a_i in nonnegative affine functions t_i, such as a Cobb-Douglas product, is concave if every a_i ≥ 0
   and Σ a_i ≤ 1. It is convex if every a_i ≤ 0, or if exactly one is positive and Σ a_i ≥ 1.
2. The revenue q·(q + r)^a and a contest's share q/(q + r) are products, which the composition rules reject. With
   t = q + r and r constant, both are sums of powers of t, whose curvature is known term by term.

Quadratic terms are kept exactly, and tested by their Hessian. A *hinge* is the function max(z, 0).
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_gnep.algebra.activity import activity_range
from pyomo_gnep.algebra.definiteness import is_convex_matrix
from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.thresholds import CONVEXITY_ROUNDING

from .coupling_terms import Products, hessian_lower_bound
from .elementary import ELEMENTARY_FUNCTIONS

Interval = tuple[float, float]
# A monomial c·Π t^a is held as c and the exponent a of each t. Every t is a nonnegative affine function, as its bytes.
Monomial = tuple[float, dict[bytes, float]]

# This is the range of a function about whose values nothing is known.
UNKNOWN_RANGE: Interval = (-math.inf, math.inf)
# Among the exponents of t, this value marks log(t).
LOG_EXPONENT = math.inf


@dataclass(frozen=True, eq=False)
class CurvatureForm:
    """A function of y on a box, as affine + Σ products + Σ powers + a remainder of which only the curvature is known.

    An affine function is a vector of coefficients followed by a constant. `products` holds pairs of affine factors.
    `powers[t, a]` is the affine coefficient of t^a, where t is an affine function, keyed by the bytes of its vector. A
    remainder that is marked both convex and concave is zero, and one that is marked neither has unknown curvature.
    """

    box: tuple[Array, Array]  # The lower and the upper bounds of y.
    affine: Array
    value_range: Interval = UNKNOWN_RANGE  # It contains the function's values. `range` computes an affine one's.
    products: Products = ()
    powers: dict[tuple[bytes, float], Array] = field(default_factory=dict)
    is_remainder_convex: bool = True
    is_remainder_concave: bool = True
    monomial: "Monomial | None" = None  # This is set if the entire function is a monomial in several factors.
    is_log_convex: bool = False  # This holds, for example, for a sum of exponentials of convex functions.

    __array_ufunc__ = None  # This makes NumPy operands defer to the reflected operators of this class.

    @classmethod
    def variables(cls, lb: Array, ub: Array) -> list["CurvatureForm"]:
        """Return the form of each variable on the box `lb <= y <= ub`."""
        return [cls((lb, ub), row) for row in np.eye(len(lb), len(lb) + 1)]

    @property
    def _has_remainder(self) -> bool:
        return not (self.is_remainder_convex and self.is_remainder_concave)

    @property
    def is_quadratic(self) -> bool:
        return not self.powers and not self._has_remainder

    @property
    def is_affine(self) -> bool:
        return self.is_quadratic and not self.products

    def hessian(self) -> Array:
        """Return the Hessian of the products, which is the function's Hessian if it is quadratic."""
        if not self.products:
            return np.zeros((len(self.affine) - 1,) * 2)
        left, right = (np.array(factors)[:, :-1] for factors in zip(*self.products))
        half = left.T @ right
        return half + half.T

    def gradient(self, y: Array) -> Array:
        """Return the gradient of the affine part and the products, which is all of it for a quadratic."""
        point = np.r_[y, 1.0]
        return sum((left * (right @ point) + right * (left @ point) for left, right in self.products), self.affine)[:-1]

    def is_convex(self) -> bool:
        """Test whether the remainder, the sum of the products and every power are each shown to be convex."""
        if not self.is_remainder_convex:
            return False
        form = self._with_reduced_powers()
        return is_convex_matrix(hessian_lower_bound(form.products)) and all(
            _is_convex_power(self._affine_range(np.frombuffer(base)), exponent, coefficient, np.frombuffer(base))
            for (base, exponent), coefficient in form.powers.items()
        )

    def is_concave(self) -> bool:
        return (-self).is_convex()

    def is_convex_between(self, lower: float, upper: float) -> bool:
        """Test whether the set `lower <= self <= upper` is shown to be convex. A redundant limit is ignored."""
        low, high = self.range()
        return (high <= upper or self.is_convex()) and (low >= lower or self.is_concave())

    def range(self) -> Interval:
        """Return an interval that contains the function's values on the box."""
        return self._affine_range(self.affine) if self.is_affine else self.value_range

    def __add__(self, other: "CurvatureForm | float") -> "CurvatureForm":
        other = self._as_form(other)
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
            self.is_remainder_convex and other.is_remainder_convex,
            self.is_remainder_concave and other.is_remainder_concave,
            is_log_convex=self._has_convex_log() and other._has_convex_log(),
        )

    def __mul__(self, other: "CurvatureForm | float") -> "CurvatureForm":
        other = self._as_form(other)
        # The rules are tried in turn: a constant factor, two affine factors, a sum of powers, and two monomials.
        for first, second in ((self, other), (other, self)):
            if second.is_affine and not second.affine[:-1].any():
                return first._scaled(float(second.affine[-1]))
        result_range = _interval_product(self.range(), other.range())
        if self.is_affine and other.is_affine:
            return CurvatureForm(self.box, 0 * self.affine, result_range, ((self.affine, other.affine),))
        product = self._power_product(other) or other._power_product(self)
        if product is not None:
            return replace(product, value_range=result_range)
        monomial, other_monomial = self._as_monomial(), other._as_monomial()
        if monomial is None or other_monomial is None:
            return self._remainder_only(result_range)
        (factor, powers), (other_factor, other_powers) = monomial, other_monomial
        exponents = {base: powers.get(base, 0.0) + other_powers.get(base, 0.0) for base in powers | other_powers}
        return replace(self._from_monomial(exponents) * (factor * other_factor), value_range=result_range)

    def __pow__(self, exponent: "float | CurvatureForm") -> "CurvatureForm":
        if isinstance(exponent, CurvatureForm):
            if self.range()[0] <= 0:
                raise Unsupported  # The form exp(exponent·log(self)) would have a smaller domain than the power.
            return (exponent * self.apply("log")).apply("exp")
        if exponent in (0, 1):
            return self if exponent else self._as_form(1.0)
        low, high = self.range()
        if exponent < 0 and low == high == 0:
            raise Unsupported
        is_integer = float(exponent).is_integer()
        if low < 0 and (not is_integer or (exponent < 0 <= high)):
            # The power is undefined on part of the box. A fractional one is defined where its base is nonnegative,
            # which is still a convex set if the base is concave. A pole splits the domain in two.
            if is_integer or not (self.is_affine or self.is_concave()):
                return self._remainder_only(UNKNOWN_RANGE)
            low = 0.0
        # Adding zero turns -0.0 into 0.0, whose negative powers are +inf.
        ends = np.power([low + 0.0, max(high, low) + 0.0], float(exponent))
        result_range = _interval(0.0 if low < 0 < high and exponent % 2 == 0 else ends.min(), ends.max())
        if self.is_affine:
            if exponent == 2:
                return replace(self * self, value_range=result_range)
            return self._as_power(exponent, result_range)
        if (monomial := self._as_monomial()) is not None and monomial[0] > 0:
            exponents = {base: inner * exponent for base, inner in monomial[1].items()}
            return replace(self._from_monomial(exponents) * monomial[0] ** exponent, value_range=result_range)
        if low >= 0:
            monotonicity = 1 if exponent > 0 else -1
            curvature = -1 if 0 < exponent < 1 else 1
            return self._composed(result_range, monotonicity, curvature)
        if high <= 0:
            return (-self) ** exponent * (-1.0) ** exponent
        return self._remainder_only(result_range)

    def apply(self, name: str) -> "CurvatureForm":
        """Return the form of h(self), where h is the elementary function with this name."""
        low, high = self.range()
        if name == "sqrt":
            if self._is_sum_of_squares():
                # The root is then the Euclidean norm of an affine function.
                return self._remainder_only((0.0, math.sqrt(max(high, 0))), convex=True)
            return self**0.5
        if name == "log":
            result_range = _interval(*np.log([max(low, 0.0), max(high, 0.0)]))
            if self.is_affine:
                return self._as_power(LOG_EXPONENT, result_range)
            if self.is_log_convex:
                return self._remainder_only(result_range, convex=True)
            return self._composed(result_range, monotonicity=1, curvature=-1)
        if name == "exp" and self.powers and replace(self, powers={}).is_affine and not self.affine[:-1].any():
            # exp(c + Σ a·log t) is the monomial exp(c)·Π t^a.
            exponents = {
                base: coefficient[-1]
                for (base, exponent), coefficient in self.powers.items()
                if exponent == LOG_EXPONENT and not coefficient[:-1].any()
            }
            has_only_logs = len(exponents) == len(self.powers)
            if has_only_logs and all(self._affine_range(np.frombuffer(base))[0] >= 0 for base in exponents):
                return self._from_monomial(exponents) * float(np.exp(self.affine[-1]))
        if name == "hinge":
            return self._composed((max(low, 0.0), max(high, 0.0)), monotonicity=1, curvature=1)
        if name in ("abs", "cosh"):
            # The extremes are at the two ends and at the point nearest to zero.
            ends = getattr(np, name)([low, high, min(max(low, 0.0), high)])
            return self._composed(_interval(ends.min(), ends.max()), monotonicity=_sign(low, high), curvature=1)
        function = ELEMENTARY_FUNCTIONS[name]
        if name == "exp" or function.odd_curvature:
            curvature = 1 if name == "exp" else function.odd_curvature * _sign(low, high)
            form = self._composed(_interval(*function.value(np.array([low, high]))), 1, curvature)
            return replace(form, is_log_convex=form.is_remainder_convex) if name == "exp" else form
        return self._remainder_only((-1.0, 1.0) if name in ("sin", "cos") else UNKNOWN_RANGE)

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

    def _as_form(self, value: "CurvatureForm | float") -> "CurvatureForm":
        """Return a number as a constant function on the same box, and a form as it is."""
        if isinstance(value, CurvatureForm):
            return value
        affine = np.zeros(len(self.affine))
        affine[-1] = value
        return CurvatureForm(self.box, affine)

    def _affine_range(self, affine: Array) -> Interval:
        (least,), (largest,) = activity_range(affine[None, :-1], *self.box)
        return _interval(least + affine[-1], largest + affine[-1])

    def _scaled(self, factor: float) -> "CurvatureForm":
        """Return factor·self. A negative factor exchanges convexity and concavity."""
        if not math.isfinite(factor):
            raise Unsupported
        if factor == 0:
            return self._as_form(0.0)
        return CurvatureForm(
            self.box,
            factor * self.affine,
            _interval_product(self.value_range, (factor, factor)),
            tuple((factor * left, right) for left, right in self.products),
            {key: factor * coefficient for key, coefficient in self.powers.items()},
            self.is_remainder_convex if factor > 0 else self.is_remainder_concave,
            self.is_remainder_concave if factor > 0 else self.is_remainder_convex,
            None if self.monomial is None else (factor * self.monomial[0], self.monomial[1]),
            self.is_log_convex and factor > 0,
        )

    def _has_convex_log(self) -> bool:
        """Test whether the function is log-convex or a nonnegative constant. A sum of such functions is log-convex."""
        return self.is_log_convex or (self.is_affine and self.affine[-1] >= 0 and not self.affine[:-1].any())

    def _as_power(self, exponent: float, result_range: Interval) -> "CurvatureForm":
        """Return self^exponent as a single entry of `powers`. This function must be affine."""
        one = self._as_form(1.0).affine
        return CurvatureForm(self.box, 0 * self.affine, result_range, powers={(_key(self.affine), exponent): one})

    def _remainder_only(self, result_range: Interval, convex: bool = False, concave: bool = False) -> "CurvatureForm":
        """Return a function on the same box, of which only the range and the given curvature are known."""
        return CurvatureForm(
            self.box,
            0 * self.affine,
            result_range,
            is_remainder_convex=convex,
            is_remainder_concave=concave and not convex,  # To be both would mean that there is no remainder.
        )

    def _composed(self, result_range: Interval, monotonicity: int, curvature: int) -> "CurvatureForm":
        """Return h(self), given the signs of h′ and of h″ on the range of self. Zero means that the sign varies.

        h(g) has the curvature of h if g is affine, if h is increasing and g has the same curvature as h, or if h is
        decreasing and g has the opposite curvature.
        """
        is_proved = curvature != 0 and (
            self.is_affine or (monotonicity != 0 and (monotonicity * curvature * self).is_convex())
        )
        convex, concave = is_proved and curvature > 0, is_proved and curvature < 0
        return self._remainder_only(result_range, convex, concave)

    def _is_sum_of_squares(self) -> bool:
        """Test whether this is a sum of squares of affine functions: its matrix in (y, 1) is semidefinite."""
        if not self.is_quadratic or not self.products:
            return False
        one = self._as_form(1.0).affine
        half = sum((np.outer(left, right) for left, right in self.products), np.outer(self.affine, one))
        return is_convex_matrix(half + half.T)

    def _as_monomial(self) -> Monomial | None:
        """Return the function as a monomial in nonnegative affine functions, or None if it is not one."""
        if self.monomial is not None or self._has_remainder:
            return self.monomial
        factor, bases = 1.0, [(self.affine, 1.0)]
        if not self.is_affine:
            if self.affine.any() or len(self.products) + len(self.powers) > 1:
                return None
            bases = [(affine, 1.0) for pair in self.products for affine in pair]
            for (base, exponent), coefficient in self.powers.items():
                if exponent == LOG_EXPONENT or coefficient[:-1].any():
                    return None
                factor, bases = float(coefficient[-1]), [(np.frombuffer(base), exponent)]
        exponents: dict[bytes, float] = {}
        for affine, exponent in bases:
            if self._affine_range(affine)[0] < 0:
                return None
            exponents[_key(affine)] = exponents.get(_key(affine), 0.0) + exponent
        return factor, exponents

    def _from_monomial(self, exponents: dict[bytes, float]) -> "CurvatureForm":
        """Return the form of Π t^a, given the exponent a of each nonnegative affine function t."""
        if len(exponents) == 1:
            ((base, exponent),) = exponents.items()
            return CurvatureForm(self.box, np.frombuffer(base)) ** exponent
        values = np.array(list(exponents.values()))
        concave = bool((values >= 0).all() and values.sum() <= 1 + CONVEXITY_ROUNDING)
        convex = bool((values <= 0).all() or ((values > 0).sum() == 1 and values.sum() >= 1))
        return replace(self._remainder_only((0.0, math.inf), convex, concave), monomial=(1.0, exponents))

    def _with_reduced_powers(self) -> "CurvatureForm":
        """Rewrite (β·t + γ)·t^a as β·t^(a+1) + γ·t^a, wherever a power's coefficient has that form."""
        form = replace(self, powers={})
        for (key, exponent), coefficient in self.powers.items():
            base = np.frombuffer(key)
            relation = None if exponent == LOG_EXPONENT else _in_terms_of(coefficient, base)
            if relation is None:
                form = form + CurvatureForm(self.box, 0 * base, powers={(key, exponent): coefficient})
            else:
                t = CurvatureForm(self.box, base)
                beta, gamma = relation
                form = form + t ** (exponent + 1) * beta + t**exponent * gamma
        return form

    def _power_product(self, other: "CurvatureForm") -> "CurvatureForm | None":
        """Return self·other as a sum of powers, or None if this rule does not apply.

        It applies if self is an affine function plus powers with constant coefficients, and other is affine or
        quadratic.
        """
        if not self.powers or self._has_remainder or other._has_remainder:
            return None
        if not other.is_affine and not other.powers:
            # The other function is quadratic, so self is multiplied by its affine factors one at a time.
            parts = [
                (self * CurvatureForm(self.box, left)) * CurvatureForm(self.box, right)
                for left, right in other.products
            ]
            return sum(parts, self * CurvatureForm(self.box, other.affine))
        form = self._with_reduced_powers()
        if not other.is_affine or form.products or any(c[:-1].any() for c in form.powers.values()):
            return None
        powers = {key: coefficient[-1] * other.affine for key, coefficient in form.powers.items()}
        return CurvatureForm(self.box, form.affine) * other + CurvatureForm(self.box, 0 * other.affine, powers=powers)


def _key(affine: Array) -> bytes:
    """Return the bytes by which an affine function is looked up. `np.frombuffer` recovers the vector."""
    return (affine + 0.0).tobytes()  # Adding zero turns -0.0 into 0.0.


def _interval(low: float, high: float) -> Interval:
    """Return the interval with these ends, where an end that is NaN becomes infinite."""
    return (-math.inf if math.isnan(low) else float(low), math.inf if math.isnan(high) else float(high))


def _sign(low: float, high: float) -> int:
    """Return the sign of the values in an interval, or zero if it varies or they are all zero."""
    if low >= 0:
        return 0 if high <= 0 else 1
    return -1 if high <= 0 else 0


def _interval_product(first: Interval, second: Interval) -> Interval:
    """Return the range of a product, taking zero times infinity as zero."""
    corners = [a * b if a and b else 0.0 for a in first for b in second]
    return min(corners), max(corners)


def _in_terms_of(affine: Array, base: Array) -> tuple[float, float] | None:
    """Return (β, γ) such that affine = β·base + γ up to rounding error, or None if there are none."""
    pivot = int(np.abs(base[:-1]).argmax())
    if not base[pivot]:
        return None
    beta = affine[pivot] / base[pivot]
    if (np.abs(affine[:-1] - beta * base[:-1]) > CONVEXITY_ROUNDING * np.abs(affine[:-1])).any():
        return None
    return float(beta), float(affine[-1] - beta * base[-1])


def _is_convex_power(base_range: Interval, exponent: float, coefficient: Array, base: Array) -> bool:
    """Test whether coefficient·t^exponent is shown to be convex, where t is `base` and lies in `base_range`."""
    relation = _in_terms_of(coefficient, base)
    if relation is None:
        return False
    beta, gamma = relation
    if exponent == LOG_EXPONENT:
        return beta >= 0 and gamma <= 0  # The function t·log t is convex, and log t is concave.
    if beta:
        return False
    # The second derivative of γ·t^a is γ·a·(a − 1)·t^(a − 2).
    curvature = gamma * exponent * (exponent - 1)
    if base_range[0] >= 0 or not float(exponent).is_integer() or (exponent > 0 and exponent % 2 == 0):
        return curvature >= 0
    # An odd or a negative integer power remains. It can be convex only if t keeps one sign, here the negative one.
    return base_range[1] <= 0 and curvature * (-1.0) ** exponent >= 0
