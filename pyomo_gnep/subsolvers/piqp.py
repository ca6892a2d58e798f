"""Sparse convex quadratic programs on PIQP."""

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.matrices import Array, Matrix, norm
from pyomo_gnep.algebra.precision import FEASIBILITY
from pyomo_gnep.clock import Clock

from .solution import QP_TOLERANCE, Limits, Solution

RELATIVE_TOLERANCE = FEASIBILITY / 1000  # so that a row whose terms reach hundreds is still met to FEASIBILITY


def solve_sparse(Q: Matrix, c: Array, A: Matrix, limits: Limits, clock: Clock) -> Solution | None:
    """By PIQP's interior-point method, which also copes with singular Q and dependent rows."""
    import piqp

    lower, upper, lb, ub = limits
    equal = lower == upper
    ranged = ~equal & (np.isfinite(lower) | np.isfinite(upper))
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = QP_TOLERANCE
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = RELATIVE_TOLERANCE
    rows = sparse.csr_matrix(A)
    equalities, inequalities = rows[equal].tocsc(), rows[ranged].tocsc()
    solver.setup(sparse.csc_matrix(Q), c, equalities, upper[equal], inequalities, lower[ranged], upper[ranged], lb, ub)
    clock.work += 500 + 50 * len(c)
    if solver.solve() != piqp.PIQP_SOLVED or norm(solver.result.x) == np.inf:
        return None
    prices = np.zeros(len(lower))
    prices[equal], prices[ranged] = solver.result.y, solver.result.z_u - solver.result.z_l
    return Solution(np.array(solver.result.x), prices)
