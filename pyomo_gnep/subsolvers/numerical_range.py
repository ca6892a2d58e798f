"""The numerical range within which a global solver's dual bound counts as a proof.

SCIP works to absolute tolerances. It drops coefficients below 1e-9, and its cuts on terms that span many magnitudes
remove feasible points. It then reports a wrong bound, or "infeasible", as optimal. So the bound of SCIP or HiGHS counts
only if coefficients are moderate, nonlinear terms are bounded, and divisors stay away from zero.

Each `check_` function returns "" if its data lie within that range, and otherwise a reason to show to the user.
The last two functions bring more programs within the range, by reducing big-M coefficients and by deriving bounds.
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

# A polynomial is a list of terms. Each has the indices of its variables, repeated for a power, and its coefficient.
Monomials = list[tuple[tuple[int, ...], float]]

# These are the reasons that the checks return. Each ends with a remedy.
REASON_UNBOUNDED = "a variable in a nonlinear term has no bound. Give it one"
REASON_TOO_LARGE = f"a nonlinear term can exceed {SOLVER_MAX_VALUE:g}. Tighten the bounds, or use larger units"
REASON_SINGULAR = "a divisor, or the argument of a logarithm or a power, can come near zero. Bound it away from zero"
REASON_BADLY_SCALED = "the coefficients span too many magnitudes. Lower the penalties and big-M values, or change units"

# A sublevel set is bounded only if the leading powers dominate at one of this many successive powers of two.
MAX_LEVEL_SET_DOUBLINGS = 100


def check_coefficients(values: Iterable[float]) -> str:
    """Check that each coefficient is of moderate magnitude, or so small that it is a rounded zero."""
    is_in_range = all(
        abs(value) < SOLVER_ZERO_COEFFICIENT or SOLVER_MIN_COEFFICIENT <= abs(value) <= SOLVER_MAX_COEFFICIENT
        for value in values
    )
    return "" if is_in_range else REASON_BADLY_SCALED


def check_matrix(matrix: Matrix, max_abs_x: Array) -> str:
    """Check the coefficients of `matrix @ x` for |x| <= max_abs_x. A term that stays negligible may have any."""
    _, columns, values = entries(matrix)
    sizes = np.abs(values)
    is_nonzero = sizes >= SOLVER_ZERO_COEFFICIENT
    is_outside = is_nonzero & ((sizes < SOLVER_MIN_COEFFICIENT) | (sizes > SOLVER_MAX_COEFFICIENT))
    return REASON_BADLY_SCALED if (is_outside & (sizes * max_abs_x[columns] > SOLVER_NEGLIGIBLE_TERM)).any() else ""


def check_polynomial(monomials: Monomials, lb: Array, ub: Array, integer: Array) -> str:
    """Check a polynomial's coefficients, and that the variables in its nonlinear terms have moderate bounds.

    A continuous variable in a quadratic term needs no bounds: SCIP then finds the quadratic convex, or gives no bound.
    """
    max_abs_x = np.r_[np.maximum(-lb, ub), np.inf].tolist()  # The index -1 stands for an unbounded auxiliary variable.
    for variables, value in monomials:
        if not variables:
            continue
        is_outside = bool(check_coefficients([value]))
        if is_outside and abs(value) * math.prod(max_abs_x[i] for i in variables) > SOLVER_NEGLIGIBLE_TERM:
            return REASON_BADLY_SCALED
        if len(variables) == 1:
            continue
        for i in variables:
            if max_abs_x[i] > SOLVER_MAX_VALUE and (integer[i] or len(variables) > 2):
                return REASON_UNBOUNDED if math.isinf(max_abs_x[i]) else REASON_TOO_LARGE
    return ""


def check_tape(tape: Tape, inputs: Sequence[Sequence[Intervals | float]]) -> str:
    """Check each nonlinear operation of a function, by interval arithmetic from the ranges of its inputs.

    The tape is the function's list of operations. Their operands and results must stay moderate. A divisor, the
    argument of a logarithm, and the base of a negative or variable power must stay away from zero.
    """
    reasons: list[str] = []

    def check_operation(name: str, operands: list[Intervals | float], result: Intervals | float) -> None:
        """Add to `reasons` each way in which this operation leaves the range. Linear operations cannot."""
        varying = [operand for operand in operands if isinstance(operand, Intervals)]
        is_scaling = (name == "mul" and len(varying) < 2) or (name == "div" and isinstance(operands[1], float))
        if not varying or is_scaling or name in ("assign", "add", "sub", "neg", "twice"):
            return
        if name == "tanh":
            varying.append((varying[0] * 2.0).apply("exp"))  # SCIP is given tanh(t) as 1 − 2/(exp(2t) + 1).
        if name in ("div", "inv", "log") or (name == "pow" and not _is_positive_number(operands[1])):
            operand = Intervals.of(operands[-1] if name == "div" else operands[0])
            if (operand.magnitude if name in ("div", "inv") else operand).low < SOLVER_MIN_DIVISOR:
                reasons.append(REASON_SINGULAR)
        largest = max(term.magnitude.high for term in varying)
        if max(largest, Intervals.of(result).magnitude.high) > SOLVER_MAX_VALUE:
            reasons.append(REASON_UNBOUNDED if np.isinf(largest) else REASON_TOO_LARGE)

    try:
        tape.run(inputs, inspect=check_operation)
    except Unsupported:
        return REASON_TOO_LARGE
    return reasons[0] if reasons else ""


def _is_positive_number(exponent: Intervals | float) -> bool:
    return isinstance(exponent, float) and exponent > 0


def affine_range(affine: Monomials, lb: Array, ub: Array) -> Intervals:
    """Return the range of a polynomial of degree at most 1 over the box [lb, ub]."""
    terms = (Intervals(lb[i], ub[i]) * value for variables, value in affine for i in variables)
    return sum(terms, Intervals.of(sum(value for variables, value in affine if not variables)))


def tighten_big_m(
    A: Matrix, lower: Array, upper: Array, lb: Array, ub: Array, integer: Array
) -> tuple[Matrix, Array, Array]:
    """Return A, lower and upper with big-M coefficients reduced, so that the same integer points are feasible.

    Write a one-sided constraint as m·z + a'x <= b, where z is the binary with the largest coefficient. At the value of
    z that relaxes the constraint, every x within its bounds has a slack of at least s = b − min(m, 0) − max a'x. So |m|
    can fall by s, clipped to [0, |m|]. If m > 0, then b falls too, which keeps the constraint for z = 1 as it was.
    """
    rows, columns, values = entries(A)
    sign = np.where(np.isinf(lower), 1.0, -1.0)
    values, limit = values * sign[rows], np.where(sign > 0, upper, -lower)
    max_terms = np.maximum(values * lb[columns], values * ub[columns])
    is_candidate = (integer & (lb == 0) & (ub == 1))[columns] & (np.isinf(lower) != np.isinf(upper))[rows]
    by_magnitude = sorted(np.flatnonzero(is_candidate), key=lambda entry: abs(values[entry]))
    largest_in_row = {rows[entry]: entry for entry in by_magnitude}  # A later entry replaces an earlier one.
    big_m = np.array(list(largest_in_row.values()), int)  # These are the positions of each m in `values`.
    max_terms[big_m] = 0.0
    big_m_rows = rows[big_m]
    slack = limit[big_m_rows] - np.minimum(values[big_m], 0.0) - np.bincount(rows, max_terms, len(limit))[big_m_rows]
    reduction = np.clip(slack, 0.0, np.abs(values[big_m]))
    limit[big_m_rows] -= np.where(values[big_m] > 0, reduction, 0.0)
    values[big_m] -= np.sign(values[big_m]) * reduction
    tightened = assemble(rows, columns, values * sign[rows], A.shape, is_dense(A))
    return tightened, np.where(sign < 0, -limit, lower), np.where(sign > 0, limit, upper)


def level_set_radii(polynomial: Monomials, lb: Array, ub: Array) -> dict[int, float]:
    """Map each unbounded variable to a bound on its magnitude where `polynomial <= 0`. Return {} if none is shown.

    Let each such variable y_i have a leading pure power c_i·y_i^d_i, and let T = max |y_i|^d_i. Another term
    Π y_i^a_i has the weighted degree ρ = Σ a_i/d_i, and its magnitude is at most T^ρ. If ρ = 1, it is also at most
    Σ (a_i/d_i)·|y_i|^d_i by the AM-GM inequality, and that is subtracted from the leading powers. If no ρ exceeds 1 and
    every c_i stays positive, the polynomial is at least (min c_i)·T − Σ_{ρ<1} |coefficient|·T^ρ, which is positive
    from some T on. SCIP cannot find such a bound by branching.
    """
    max_abs_x, terms = np.maximum(-lb, ub), dict(polynomial)
    unbounded = np.flatnonzero(np.isinf(max_abs_x)).tolist()
    degree = {i: max((len(term) for term in terms if set(term) == {i}), default=0) for i in unbounded}
    # An odd power equals |y_i|^d_i only if the variable is nonnegative.
    if not unbounded or any(not d or (d % 2 and lb[i] < 0) for i, d in degree.items()):
        return {}
    leading = {i: terms.pop((i,) * d) for i, d in degree.items()}
    lower_order_terms = []
    for term, value in terms.items():
        # Each bounded variable in the term is replaced by its largest magnitude.
        size = abs(value) * math.prod(max_abs_x[i] for i in term if i not in degree)
        weighted_degree = sum(Fraction(1, degree[i]) for i in term if i in degree)
        if weighted_degree > 1:
            return {}
        if weighted_degree < 1:
            lower_order_terms.append((size, float(weighted_degree)))
            continue
        for i in term:
            if i in degree:
                leading[i] -= size / degree[i]
    least_leading = min(leading.values())
    if least_leading > 0:
        for T in (2.0**power for power in range(MAX_LEVEL_SET_DOUBLINGS)):
            if least_leading * T > sum(size * T**exponent for size, exponent in lower_order_terms):
                return {i: T ** (1 / d) for i, d in degree.items()}
    return {}
