"""Dense convex quadratic programs on DAQP. A solve returns None unless it succeeded."""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Matrix, dense
from pyomo_gnep.clock import Clock
from pyomo_gnep.thresholds import QP_FEASIBILITY_TOL

from .solution import Limits, Solution

DAQP_EQUALITY = 5  # its flags for a row that is active and stays so
DAQP_OPTIMAL = 1  # its exit flag
DAQP_INFINITY = 1e30  # its stand-in for an absent limit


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
        model.settings = {"primal_tol": QP_FEASIBILITY_TOL, "time_limit": self._clock.remaining}
        x, _, flag, details = model.solve()
        self._clock.work += 30 + (details["iterations"] + 1) * len(c) * len(self._lower) / 1000
        if flag != DAQP_OPTIMAL or not np.isfinite(x).all():
            return None
        self._model = model
        return Solution(np.array(x), np.array(details["lam"][len(c) :]))


def solve_dense(Q: Matrix, c: Array, A: Matrix, limits: Limits, clock: Clock) -> Solution | None:
    return DenseProgram(Q, A, limits, clock).minimise(c)
