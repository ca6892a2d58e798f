"""Suggests centres, multipliers and branches. A referee can skip this file, since nothing in it is trusted."""

import math
from typing import Protocol

import numpy as np
import piqp
from flint import arb
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import lsmr

from .functions import Evaluation, Function, NotSmooth
from .intervals import Interval, Undefined
from .problem import Constraint, Disjunction, Problem

Array = NDArray[np.float64]
# A constraint or an integer that is off by less than this share of its size seems to be satisfied.
SEEMS_SATISFIED = 1e-8
# A Hessian with more rows is taken to be convex, since its eigenvalues would take too long.
MAX_CONVEXIFIED_ORDER = 500
# A step goes at most this many times a variable's size.
MAX_HINT_STEP = 1e4


class Region(Protocol):
    bounds: list[tuple[float, float]]
    constraints: list[Constraint]
    disjunctions: list[Disjunction]
    centre: list[float]
    multipliers: dict[Constraint, float]


def step(problem: Problem, node: Region) -> tuple[list[float], dict[Constraint, float], bool]:
    """Take one step of sequential quadratic programming, and return the point, its multipliers and True.

    If the linearised constraints conflict, return False with the multipliers that show it.
    """
    lb, ub = np.array(node.bounds).reshape(-1, 2).T
    middle = np.array([_middle(low, high, size) for low, high, size in zip(lb, ub, _sizes(problem))])
    for x in (np.clip(node.centre, lb, ub), middle):
        try:
            with np.errstate(all="ignore"):
                return _step_from(x, problem, node, lb, ub)
        except (NotSmooth, Undefined, FloatingPointError):
            continue
    return middle.tolist(), {}, True


def _step_from(
    x: Array, problem: Problem, node: Region, lb: Array, ub: Array
) -> tuple[list[float], dict[Constraint, float], bool]:
    constraints = node.constraints
    values, jacobian, hessian = _expand([problem.cost, *(c.function for c in constraints)], x, node)
    # The step is x + units·d, and each function is divided by its largest coefficient.
    units = np.minimum(np.maximum(_sizes(problem), abs(x)), ub - lb)
    scaled = jacobian @ sparse.diags(units)
    hessian = _convex_part(sparse.diags(units) @ hessian @ sparse.diags(units))
    norms = abs(scaled).max(axis=1).toarray().ravel() if len(x) else np.zeros(len(values))
    norms[0] = max(norms[0], abs(hessian).max() if len(x) else 0.0)
    norms[norms == 0] = 1.0
    scaled = sparse.csr_matrix(sparse.diags(1 / norms) @ scaled)
    limits = np.array([c.limits.floats() for c in constraints]).reshape(-1, 2)
    lower, upper = (limits.T - values[1:]) / norms[1:]
    low, high = np.clip(np.array([lb - x, ub - x]) / np.where(units > 0, units, 1), -MAX_HINT_STEP, MAX_HINT_STEP)
    A, c = scaled[1:], scaled[0].toarray().ravel()
    solved = _solve(hessian / norms[0], c, A, lower, upper, low, high)
    is_feasible = solved is not None
    if solved is None:
        # Minimise the sum of the violations instead.
        m, n = A.shape
        elastic = sparse.hstack([A, sparse.eye(m), -sparse.eye(m)], format="csr")
        bounds = np.r_[low, np.zeros(2 * m)], np.r_[high, np.full(2 * m, np.inf)]
        costs = np.r_[np.zeros(n), np.ones(2 * m)]
        solved = _solve(sparse.csr_matrix((n + 2 * m,) * 2), costs, elastic, lower, upper, *bounds)
    if solved is None:
        raise FloatingPointError
    d, multipliers = solved[0][: len(x)], solved[1] * norms[0] / norms[1:]
    at_lower, at_upper = (d <= low) & (low > -MAX_HINT_STEP), (d >= high) & (high < MAX_HINT_STEP)
    point = np.where(at_lower, lb, np.where(at_upper, ub, np.clip(x + units * d, lb, ub)))
    return point.tolist(), dict(zip(constraints, multipliers.tolist())), is_feasible


def _expand(functions: list[Function], x: Array, node: Region) -> tuple[Array, sparse.csr_matrix, sparse.csr_matrix]:
    """Return the values and the Jacobian of the cost and the constraints, and the Lagrangian's Hessian."""
    at_x = Evaluation([Interval(entry) for entry in x.tolist()])
    weights = [1.0, *(node.multipliers.get(constraint, 0.0) for constraint in node.constraints)]
    first, second = [], []
    for i, (function, weight) in enumerate(zip(functions, weights)):
        gradient, hessian = at_x.derivatives(function)
        first += [(float(entry), i, j) for j, entry in gradient.items()]
        second += [(weight * float(entry), *place) for place, entry in hessian.items() if entry.is_finite()]
    values = np.array([float(at_x.value(function)) for function in functions])
    jacobian, curvature = _matrix(first, len(functions), len(x)), _matrix(second, len(x), len(x))
    if not np.isfinite(np.r_[values, jacobian.data, curvature.data]).all():
        raise FloatingPointError
    return values, jacobian, curvature


def _matrix(entries: list[tuple[float, int, int]], height: int, width: int) -> sparse.csr_matrix:
    data, rows, columns = zip(*entries) if entries else ((), (), ())
    return sparse.csr_matrix((data, (rows, columns)), shape=(height, width), dtype=float)


def _convex_part(hessian: sparse.csr_matrix) -> sparse.csr_matrix:
    if not hessian.nnz or hessian.shape[0] > MAX_CONVEXIFIED_ORDER:
        return hessian
    if not np.isfinite(hessian.data).all():
        raise FloatingPointError
    eigenvalues, vectors = np.linalg.eigh(hessian.toarray())
    is_convex = eigenvalues[0] >= -SEEMS_SATISFIED * eigenvalues[-1]
    return hessian if is_convex else sparse.csr_matrix(vectors * abs(eigenvalues) @ vectors.T)


def _solve(
    H: sparse.csr_matrix, c: Array, A: sparse.csr_matrix, lower: Array, upper: Array, low: Array, high: Array
) -> tuple[Array, Array] | None:
    """Minimise ½·d'Hd + c'd. Put d on its active bounds, and refine the multipliers by least squares."""
    if not len(c):
        return None
    is_equality = upper - lower < SEEMS_SATISFIED**1.5
    is_inequality = ~is_equality & (np.isfinite(lower) | np.isfinite(upper))
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-11
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-12
    solver.settings.max_iter = 60
    inequalities = A[is_inequality].tocsc(), lower[is_inequality], upper[is_inequality]
    solver.setup(sparse.csc_matrix(H), c, A[is_equality].tocsc(), upper[is_equality], *inequalities, low, high)
    solver.solve()
    result, multipliers = solver.result, np.zeros(len(lower))
    d = np.where(result.z_bl > result.x - low, low, np.where(result.z_bu > high - result.x, high, result.x))
    slack = np.minimum(A @ result.x - lower, upper - A @ result.x)
    if not np.isfinite(d).all() or slack.min(initial=0) < -SEEMS_SATISFIED:
        return None
    multipliers[is_equality], multipliers[is_inequality] = result.y, result.z_u - result.z_l
    is_active, is_free = is_equality | (abs(multipliers) > slack), (low < d) & (d < high)
    multipliers[~is_active] = 0.0
    if is_active.any() and is_free.any():
        residual = (H @ d + c + A.T @ multipliers)[is_free]
        multipliers[is_active] -= lsmr(A[is_active][:, is_free].T, residual, atol=1e-10, btol=1e-10)[0]
    return d, multipliers


def _sizes(problem: Problem) -> Array:
    sizes = np.nan_to_num(np.abs(problem.start))
    largest = sizes.max(initial=0.0) or 1.0
    return np.where(sizes > SEEMS_SATISFIED * largest, sizes, largest)


def _middle(low: float, high: float, size: float) -> float:
    """The middle on a scale that is linear up to the variable's size, and logarithmic beyond."""
    middle = size * math.sinh((math.asinh(low / size) + math.asinh(high / size)) / 2)
    return middle if low < middle < high else low / 2 + high / 2


def _violation(constraints: list[Constraint], at_x: Evaluation) -> float:
    """The largest violation, as a share of the constraint's terms."""
    worst = 0.0
    for constraint in constraints:
        function, (low, high) = constraint.function, constraint.limits.floats()
        try:
            value = float(at_x.value(function))
        except Undefined:
            return math.inf
        if not low <= value <= high:
            size = sum(abs(float(weight * at_x.term(term))) for term, weight in function.terms.items())
            excess = max(low - value, value - high)
            worst = max(worst, excess / (size + excess) if math.isfinite(size + excess) else math.inf)
    return worst


def seems_below(problem: Problem, constraints: list[Constraint], x: list[float], target: arb) -> bool:
    """Whether the point seems to be feasible, with a cost below the target. The search then gives up."""
    at_x = Evaluation([Interval(round(entry) if j in problem.integers else entry) for j, entry in enumerate(x)])
    misses = [min(_violation(chosen, at_x) for chosen in disjunction) for disjunction in problem.disjunctions]
    try:
        is_below = at_x.value(problem.cost).high < target
    except Undefined:
        return False
    return bool(is_below) and max([_violation(constraints, at_x), *misses]) < SEEMS_SATISFIED**1.5


def branching_choice(problem: Problem, node: Region, every_variable: bool) -> Disjunction | tuple[int, float] | None:
    """Choose a violated disjunction, a fractional integer, or else the widest variable that is worth splitting."""
    x, sizes = node.centre, _sizes(problem)
    at_x = Evaluation([Interval(entry) for entry in x])
    misses = [min(_violation(chosen, at_x) for chosen in disjunction) for disjunction in node.disjunctions]
    if max(misses, default=0.0) > SEEMS_SATISFIED:
        return node.disjunctions[int(np.argmax(misses))]
    integers = [j for j in problem.integers if node.bounds[j][0] < node.bounds[j][1]]
    fractions = {j: abs(x[j] - round(x[j])) for j in integers if node.bounds[j][0] < x[j] < node.bounds[j][1]}
    if not every_variable and max(fractions.values(), default=0.0) > SEEMS_SATISFIED:
        j = max(fractions, key=fractions.__getitem__)
        return j, x[j]
    functions = [problem.cost, *(constraint.function for constraint in node.constraints)]
    candidates = set(integers).union(*(function.nonlinear_variables for function in functions))
    widths = {}
    for j in range(len(x)) if every_variable else candidates:
        low, high = node.bounds[j]
        size = min(sizes[j], problem.bounds[j][1] - problem.bounds[j][0]) or 1.0
        if low < _middle(low, high, size) < high:
            widths[j] = math.asinh(high / size) - math.asinh(low / size), _middle(low, high, size)
    if widths:
        j = max(widths, key=widths.__getitem__)
        return j, widths[j][1]
    return node.disjunctions[0] if node.disjunctions else None
