"""Convex quadratic programs, handed to a solver as arrays. Each function returns None unless it succeeded."""

import numpy as np
from scipy import sparse

from ..clock import Clock
from ..matrices import Array, Matrix, dense, norm
from .linear import LinearProgram, Solution

Limits = tuple[Array, Array, Array, Array]  # lower and upper for the rows, then lb and ub
DAQP_EQUALITY = 5
DAQP_INFINITY = 1e30


class DenseProgram:
    """min ½x'Qx + c'x on DAQP, factored once and warm-started for each c."""

    def __init__(self, Q: Matrix, A: Matrix, limits: Limits, clock: Clock) -> None:
        lower, upper, lb, ub = limits
        self._lower = np.maximum(np.concatenate([lb, lower]), -DAQP_INFINITY)
        self._upper = np.minimum(np.concatenate([ub, upper]), DAQP_INFINITY)
        self._Q, self._A = np.array(dense(Q), order="C"), np.array(dense(A), order="C")
        self._clock = clock
        self._model = None

    def minimise(self, c: Array) -> Solution | None:
        import daqp

        c = np.array(c)
        model = self._model
        if model is None:
            model = daqp.Model()
            sense = np.where(self._lower == self._upper, DAQP_EQUALITY, 0).astype(np.intc)
            flag = model.setup(self._Q, c, self._A, self._upper, self._lower, sense)[0]
        else:
            flag = model.update(f=c)
        self._model = None  # a failed solve leaves a working set that must not be reused
        if flag < 0:
            return None
        model.settings = {"primal_tol": 1e-11, "time_limit": self._clock.remaining}
        x, _, flag, details = model.solve()
        self._clock.work += 30 + (details["iterations"] + 1) * len(c) * len(self._lower) / 1000
        if flag != 1 or not np.isfinite(x).all():
            return None
        self._model = model
        return Solution(np.array(x), np.array(details["lam"][len(c) :]))


def solve_dense(Q: Matrix, c: Array, A: Matrix, limits: Limits, clock: Clock) -> Solution | None:
    return DenseProgram(Q, A, limits, clock).minimise(c)


def solve_linear(Q: Matrix, c: Array, A: Matrix, limits: Limits, clock: Clock) -> Solution | None:
    """For Q = 0."""
    return LinearProgram(A, *limits, clock).minimise(c)


def solve_sparse(Q: Matrix, c: Array, A: Matrix, limits: Limits, clock: Clock) -> Solution | None:
    """By PIQP's interior-point method, which also copes with singular Q and dependent rows."""
    import piqp

    lower, upper, lb, ub = limits
    equal = lower == upper
    ranged = ~equal & (np.isfinite(lower) | np.isfinite(upper))
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-11
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-12
    rows = sparse.csr_matrix(A)
    solver.setup(
        *(sparse.csc_matrix(Q), c, rows[equal].tocsc(), upper[equal]),
        *(rows[ranged].tocsc(), lower[ranged], upper[ranged], lb, ub),
    )
    clock.work += 500 + 50 * len(c)
    if solver.solve() != piqp.PIQP_SOLVED or norm(solver.result.x) == np.inf:
        return None
    prices = np.zeros(len(lower))
    prices[equal], prices[ranged] = solver.result.y, solver.result.z_u - solver.result.z_l
    return Solution(np.array(solver.result.x), prices)
