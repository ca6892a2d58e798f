"""Solves dense convex quadratic programs with DAQP, a dual active-set solver.

    minimise ½ x'Qx + c'x  subject to  lower <= Ax <= upper,  lb <= x <= ub.

Each solve adds to `clock.work`, a deterministic count of effort in nominal microseconds.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Matrix, dense
from pyomo_gnep.clock import Clock
from pyomo_gnep.thresholds import QP_FEASIBILITY_TOL

from .solution import Limits, Solution

# DAQP marks a constraint that is active and must stay so with these flags.
DAQP_EQUALITY = 5
# DAQP returns this exit flag at an optimum.
DAQP_OPTIMAL = 1
# DAQP takes a limit of this size for an absent one.
DAQP_INFINITY = 1e30


class DenseProgram:
    """A quadratic program that is factored once, and solved for each new c from the last active set."""

    def __init__(self, Q: Matrix, A: Matrix, limits: Limits, clock: Clock) -> None:
        lower, upper, lb, ub = limits
        # DAQP lists the bounds before the constraints, both in its limits and in its multipliers.
        self._lower = np.maximum(np.concatenate([lb, lower]), -DAQP_INFINITY)
        self._upper = np.minimum(np.concatenate([ub, upper]), DAQP_INFINITY)
        self._Q, self._A = np.array(dense(Q), order="C"), np.array(dense(A), order="C")
        self._clock = clock
        self._model = None

    def minimise(self, c: Array) -> Solution | None:
        """Return the minimiser for the linear term c, or None if DAQP fails or the program is infeasible."""
        import daqp

        c = np.array(c)
        model = self._model
        if model is None:
            model = daqp.Model()
            sense = np.where(self._lower == self._upper, DAQP_EQUALITY, 0).astype(np.intc)
            flag = model.setup(self._Q, c, self._A, self._upper, self._lower, sense)[0]
        else:
            flag = model.update(f=c)
        # A failed solve leaves a working set that must not be reused, so the model is kept only after a success.
        self._model = None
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
    """Solve one quadratic program, and return None unless that succeeds."""
    return DenseProgram(Q, A, limits, clock).minimise(c)
