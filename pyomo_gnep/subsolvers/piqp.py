"""Sparse convex quadratic programs on PIQP."""

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.matrices import Array, Matrix, max_norm
from pyomo_gnep.algebra.sparse_systems import EliminationOrder
from pyomo_gnep.clock import Clock
from pyomo_gnep.thresholds import FEASIBILITY_TOL, QP_FEASIBILITY_TOL

from .solution import Limits, Solution

RELATIVE_TOLERANCE = FEASIBILITY_TOL / 1000  # so that a row whose terms reach hundreds is still met to FEASIBILITY
OPERATIONS_PER_SECOND = 1e9  # of its factorisation, on a slow machine
FEWEST_ITERATIONS = 6  # that could be enough


def solve_sparse(Q: Matrix, c: Array, A: Matrix, limits: Limits, clock: Clock) -> Solution | None:
    """By PIQP's interior-point method, which also copes with singular Q and dependent rows."""
    import piqp

    lower, upper, lb, ub = limits
    equal = lower == upper
    ranged = ~equal & (np.isfinite(lower) | np.isfinite(upper))
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = QP_FEASIBILITY_TOL
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = RELATIVE_TOLERANCE
    rows = sparse.csr_matrix(A)
    solver.settings.max_iter = _iterations(Q, rows[equal | ranged], solver.settings.max_iter, clock)
    if solver.settings.max_iter < FEWEST_ITERATIONS:
        return None
    equalities, inequalities = rows[equal].tocsc(), rows[ranged].tocsc()
    solver.setup(sparse.csc_matrix(Q), c, equalities, upper[equal], inequalities, lower[ranged], upper[ranged], lb, ub)
    clock.work += 500 + 50 * len(c)
    if solver.solve() != piqp.PIQP_SOLVED or max_norm(solver.result.x) == np.inf:
        return None
    prices = np.zeros(len(lower))
    prices[equal], prices[ranged] = solver.result.y, solver.result.z_u - solver.result.z_l
    return Solution(np.array(solver.result.x), prices)


def _iterations(Q: Matrix, A: Matrix, usual: int, clock: Clock) -> int:
    """PIQP has no time limit, so it gets as many iterations as there is time to factor its system."""
    budget = OPERATIONS_PER_SECOND * clock.remaining
    if usual * sum(A.shape) ** 3 / 3 <= max(budget, OPERATIONS_PER_SECOND / 2):
        return usual
    system = sparse.block_array([[sparse.csr_array(Q), None], [A, sparse.csr_array((A.shape[0],) * 2)]], format="csr")
    return int(min(budget / (EliminationOrder(system).operations(budget / FEWEST_ITERATIONS) + 1), usual))
