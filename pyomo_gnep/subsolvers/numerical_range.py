"""The numerical range within which a global solver's bound is a proof. Each check returns a reason for doubt, or "".

SCIP works to absolute tolerances. It drops coefficients below 1e-9, and its cuts on terms that span many magnitudes
remove feasible points. It then reports a wrong bound, or "infeasible", as optimal.
"""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Matrix, assemble, entries, is_dense
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.intervals import Intervals
from pyomo_gnep.expressions.tape import Tape
from pyomo_gnep.thresholds import (
    SOLVER_MAX_COEFFICIENT,
    SOLVER_MAX_VALUE,
    SOLVER_MIN_COEFFICIENT,
    SOLVER_MIN_DIVISOR,
    SOLVER_NEGLIGIBLE_TERM,
    SOLVER_ZERO_COEFFICIENT,
)

Monomials = list[tuple[tuple[int, ...], float]]


UNBOUNDED = "a variable in a nonlinear term has no bound. Give it one"
TOO_LARGE = f"a nonlinear term can exceed {SOLVER_MAX_VALUE:g}. Tighten the bounds, or use larger units"
SINGULAR = "a divisor, or the argument of a logarithm or a power, can come near zero. Bound it away from zero"
BADLY_SCALED = "the coefficients span too many magnitudes. Lower the penalties and big-M values, or change units"


def check_coefficients(values: Iterable[float]) -> str:
    fits = all(
        abs(value) < SOLVER_ZERO_COEFFICIENT or SOLVER_MIN_COEFFICIENT <= abs(value) <= SOLVER_MAX_COEFFICIENT
        for value in values
    )
    return "" if fits else BADLY_SCALED


def check_matrix(matrix: Matrix, reach: Array) -> str:
    """For linear functions of variables that go no further than this."""
    _, columns, values = entries(matrix)
    sizes = np.abs(values)
    is_outside = (sizes >= SOLVER_ZERO_COEFFICIENT) & (
        (sizes < SOLVER_MIN_COEFFICIENT) | (sizes > SOLVER_MAX_COEFFICIENT)
    )
    return BADLY_SCALED if (is_outside & (sizes * reach[columns] > SOLVER_NEGLIGIBLE_TERM)).any() else ""


def check_polynomial(monomials: Monomials, lb: Array, ub: Array, integer: Array) -> str:
    """A quadratic may have continuous variables without bounds: SCIP then finds it convex, or gives no bound."""
    reach = np.r_[np.maximum(-lb, ub), np.inf].tolist()
    for variables, value in monomials:
        if not variables:
            continue
        if check_coefficients([value]) and abs(value) * math.prod(reach[i] for i in variables) > SOLVER_NEGLIGIBLE_TERM:
            return BADLY_SCALED
        for i in variables if len(variables) > 1 else ():
            if reach[i] > SOLVER_MAX_VALUE and (integer[i] or len(variables) > 2):
                return UNBOUNDED if math.isinf(reach[i]) else TOO_LARGE
    return ""


def check_tape(tape: Tape, inputs: Sequence[Sequence[Intervals | float]]) -> str:
    """Follows the ranges of the inputs through each nonlinear step."""
    reasons: list[str] = []

    def inspect(name: str, operands: list[Intervals | float], result: Intervals | float) -> None:
        varying = [operand for operand in operands if isinstance(operand, Intervals)]
        is_scaling = (name == "mul" and len(varying) < 2) or (name == "div" and isinstance(operands[1], float))
        if not varying or is_scaling or name in ("assign", "add", "sub", "neg", "twice"):
            return
        if name == "tanh":
            varying.append((varying[0] * 2.0).apply("exp"))  # as SCIP is given it
        if name in ("div", "inv", "log") or (name == "pow" and not _is_positive_number(operands[1])):
            operand = Intervals.of(operands[-1] if name == "div" else operands[0])
            if (operand.magnitude if name in ("div", "inv") else operand).low < SOLVER_MIN_DIVISOR:
                reasons.append(SINGULAR)
        largest = max(term.magnitude.high for term in varying)
        if max(largest, Intervals.of(result).magnitude.high) > SOLVER_MAX_VALUE:
            reasons.append(UNBOUNDED if np.isinf(largest) else TOO_LARGE)

    try:
        tape.run(inputs, inspect=inspect)
    except Unsupported:
        return TOO_LARGE
    return reasons[0] if reasons else ""


def _is_positive_number(exponent: Intervals | float) -> bool:
    return isinstance(exponent, float) and exponent > 0


def hull(affine: Monomials, lb: Array, ub: Array) -> Intervals:
    terms = (Intervals(lb[i], ub[i]) * value for variables, value in affine for i in variables)
    return sum(terms, Intervals.of(sum(value for variables, value in affine if not variables)))


def tighten_big_m(
    A: Matrix, lower: Array, upper: Array, lb: Array, ub: Array, integer: Array
) -> tuple[Matrix, Array, Array]:
    """The same points, with each binary that switches a one-sided row off given the least coefficient that does so."""
    rows, columns, values = entries(A)
    sign = np.where(np.isinf(lower), 1.0, -1.0)
    values, limit = values * sign[rows], np.where(sign > 0, upper, -lower)
    most = np.maximum(values * lb[columns], values * ub[columns])
    is_switch = (integer & (lb == 0) & (ub == 1))[columns] & (np.isinf(lower) != np.isinf(upper))[rows]
    largest = {rows[entry]: entry for entry in sorted(np.flatnonzero(is_switch), key=lambda entry: abs(values[entry]))}
    chosen = np.array(list(largest.values()), int)
    most[chosen] = 0.0
    # With the switch at the value that relaxes the row, the other terms leave this much room unused.
    switched = rows[chosen]
    spare = limit[switched] - np.minimum(values[chosen], 0.0) - np.bincount(rows, most, len(limit))[switched]
    cut = np.clip(spare, 0.0, np.abs(values[chosen]))
    limit[switched] -= np.where(values[chosen] > 0, cut, 0.0)
    values[chosen] -= np.sign(values[chosen]) * cut
    tightened = assemble(rows, columns, values * sign[rows], A.shape, is_dense(A))
    return tightened, np.where(sign < 0, -limit, lower), np.where(sign > 0, limit, upper)


def level_set_reach(polynomial: Monomials, lb: Array, ub: Array) -> dict[int, float]:
    """For each variable without a bound, how large it can be where the polynomial is not positive; if that is shown.

    Let each have a leading pure power y_i^d_i, and T = max |y_i|^d_i. A term Π y_i^a_i is at most T^ρ, with
    ρ = Σ a_i/d_i, and for ρ = 1 at most a mean of the leading powers (AM-GM). If those still dominate, the
    polynomial is positive for large T. SCIP cannot branch its way to this.
    """
    reach, terms = np.maximum(-lb, ub), dict(polynomial)
    endless = np.flatnonzero(np.isinf(reach)).tolist()
    degree = {i: max((len(term) for term in terms if set(term) == {i}), default=0) for i in endless}
    if not endless or any(not d or (d % 2 and lb[i] < 0) for i, d in degree.items()):
        return {}
    lead, lower = {i: terms.pop((i,) * d) for i, d in degree.items()}, []
    for term, value in terms.items():
        size = abs(value) * math.prod(reach[i] for i in term if i not in degree)
        order = sum(Fraction(1, degree[i]) for i in term if i in degree)
        if order > 1:
            return {}
        if order < 1:
            lower.append((size, float(order)))
        for i in term if order == 1 else ():
            if i in degree:
                lead[i] -= size / degree[i]
    least = min(lead.values())
    for top in (2.0**power for power in range(100)) if least > 0 else ():
        if least * top > sum(size * top**order for size, order in lower):
            return {i: top ** (1 / d) for i, d in degree.items()}
    return {}
