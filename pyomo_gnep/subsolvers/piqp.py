"""Solves sparse convex quadratic programs with PIQP, a proximal interior-point solver.

    minimise ½ x'Qx + c'x  subject to  lower <= Ax <= upper,  lb <= x <= ub.

Q may be singular, and the constraints may be linearly dependent. Each solve adds to `clock.work`, a deterministic
count of effort in nominal microseconds.
"""

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.matrices import Array, Matrix, max_norm
from pyomo_gnep.algebra.sparse_systems import EliminationOrder
from pyomo_gnep.clock import Clock
from pyomo_gnep.thresholds import FEASIBILITY_TOL, QP_FEASIBILITY_TOL

from .solution import Limits, Solution

# With this relative tolerance, a constraint whose terms are in the hundreds is still satisfied to FEASIBILITY_TOL.
PIQP_RELATIVE_TOL = FEASIBILITY_TOL / 1000
# PIQP's factorisation does about this many floating-point operations a second on a slow machine.
PIQP_OPERATIONS_PER_SECOND = 1e9
# Fewer iterations cannot be enough, so a solve is not started without the time for this many.
MIN_PIQP_ITERATIONS = 6


def solve_sparse(Q: Matrix, c: Array, A: Matrix, limits: Limits, clock: Clock) -> Solution | None:
    """Return the minimiser with its multipliers, or None if PIQP finds none or there is too little time to try."""
    import piqp

    lower, upper, lb, ub = limits
    is_equality = lower == upper
    is_inequality = ~is_equality & (np.isfinite(lower) | np.isfinite(upper))
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = QP_FEASIBILITY_TOL
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = PIQP_RELATIVE_TOL
    matrix = sparse.csr_matrix(A)
    solver.settings.max_iter = _iteration_limit(Q, matrix[is_equality | is_inequality], solver.settings.max_iter, clock)
    if solver.settings.max_iter < MIN_PIQP_ITERATIONS:
        return None
    equalities = matrix[is_equality].tocsc(), upper[is_equality]
    inequalities = matrix[is_inequality].tocsc(), lower[is_inequality], upper[is_inequality]
    solver.setup(sparse.csc_matrix(Q), c, *equalities, *inequalities, lb, ub)
    clock.work += 500 + 50 * len(c)
    if solver.solve() != piqp.PIQP_SOLVED or max_norm(solver.result.x) == np.inf:
        return None
    multipliers = np.zeros(len(lower))
    multipliers[is_equality] = solver.result.y
    multipliers[is_inequality] = solver.result.z_u - solver.result.z_l
    return Solution(np.array(solver.result.x), multipliers)


def _iteration_limit(Q: Matrix, A: Matrix, default: int, clock: Clock) -> int:
    """Return how many factorisations of the KKT matrix fit in the remaining time, up to `default`.

    PIQP has no time limit, so this takes the place of one.
    """
    budget = PIQP_OPERATIONS_PER_SECOND * clock.remaining
    # A dense factorisation of order N takes N³/3 operations. If even that fits in the time, or in half a second, the
    # sparsity pattern need not be analysed.
    if default * sum(A.shape) ** 3 / 3 <= max(budget, PIQP_OPERATIONS_PER_SECOND / 2):
        return default
    kkt = sparse.block_array([[sparse.csr_array(Q), None], [A, sparse.csr_array((A.shape[0],) * 2)]], format="csr")
    operations = EliminationOrder(kkt).operation_count(budget / MIN_PIQP_ITERATIONS)
    return int(min(budget / (operations + 1), default))
