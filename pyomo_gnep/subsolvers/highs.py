"""Linear programs on HiGHS, kept alive so that each re-solve starts from the last basis."""

from typing import Any

import numpy as np

from pyomo_gnep.algebra.duality import check_farkas
from pyomo_gnep.algebra.matrices import Array, Matrix, entries, max_norm, rescale, row_max, stack
from pyomo_gnep.clock import Clock
from pyomo_gnep.thresholds import FARKAS_ZERO_COEFFICIENT, FEASIBILITY_TOL, MIN_RAY_DESCENT

from .solution import Limits, Solution

PRESOLVE_COLUMNS = 2000  # a smaller program is solved in less time than presolving takes
SMALLEST_COEFFICIENT = 1e-12  # HiGHS drops smaller ones, and this is the least that it allows


class LinearProgram:
    """min c'x subject to lb <= x <= ub and lower <= Ax <= upper."""

    def __init__(self, A: Matrix, lower: Array, upper: Array, lb: Array, ub: Array, clock: Clock) -> None:
        import highspy

        self._highspy, self._clock = highspy, clock
        self._highs = highs = highspy.Highs()
        for option, value in {
            "output_flag": False,
            "presolve": "off" if A.shape[1] < PRESOLVE_COLUMNS else "on",
            "primal_feasibility_tolerance": FEASIBILITY_TOL,
            "dual_feasibility_tolerance": FEASIBILITY_TOL,
            "small_matrix_value": SMALLEST_COEFFICIENT,
        }.items():
            highs.setOptionValue(option, value)
        self._columns = np.arange(A.shape[1], dtype=np.int32)
        self._cost = np.zeros(A.shape[1])
        self.farkas_certificate: Array | None = (
            None  # row weights that prove the last solve infeasible (Farkas), checked here
        )
        self.A, self.lower, self.upper = A[:0], lower[:0], upper[:0]
        self.lb, self.ub = lb, ub
        highs.addVars(A.shape[1], lb, ub)
        self.add_rows(A, lower, upper)

    def add_rows(self, A: Matrix, lower: Array, upper: Array) -> None:
        add_rows(self._highs, A, lower, upper)
        self.A = stack([self.A, A])
        self.lower, self.upper = np.concatenate([self.lower, lower]), np.concatenate([self.upper, upper])

    def keep_rows(self, count: int) -> None:
        """Delete all but the first rows."""
        if count < len(self.lower):
            self._highs.deleteRows(len(self.lower) - count, np.arange(count, len(self.lower), dtype=np.int32))
            self.A, self.lower, self.upper = self.A[:count], self.lower[:count], self.upper[:count]

    def set_limits(self, lower: Array, upper: Array, lb: Array, ub: Array) -> None:
        self._highs.changeColsBounds(len(lb), self._columns, lb, ub)
        self._highs.changeRowsBounds(len(lower), np.arange(len(lower), dtype=np.int32), lower, upper)
        self.lower, self.upper, self.lb, self.ub = lower, upper, lb, ub

    def minimise(self, cost: Array | None = None) -> Solution | None:
        """An optimal vertex, or None for any other outcome. Without a cost, any vertex."""
        cost = np.zeros(len(self._cost)) if cost is None else cost
        if (cost != self._cost).any():
            self._highs.changeColsCost(len(cost), self._columns, cost)
            self._cost = cost.copy()
        self._run()
        # A warm start now and then ends with no status, or with a certificate that does not check.
        for presolve in ("off", "on"):
            if self._is_settled() or self._clock.expired:
                break
            self._highs.clearSolver()
            self._highs.setOptionValue("presolve", presolve)
            self._run()
            self._highs.setOptionValue("presolve", "off")
        if not self._status_is("kOptimal"):
            return None
        solution = self._highs.getSolution()
        x = np.array(solution.col_value)
        return Solution(x, -np.array(solution.row_dual)) if np.isfinite(x).all() else None

    def _run(self) -> None:
        # HiGHS compares its limit with the time of all runs so far.
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + self._clock.remaining)
        self._highs.run()
        self._clock.work += 200 + 3 * (len(self._cost) + len(self.lower))
        self.farkas_certificate = None if self._status_is("kOptimal") or self.is_unbounded else self._farkas_weights()

    def _is_settled(self) -> bool:
        return self.farkas_certificate is not None or self._status_is("kOptimal") or self.is_unbounded

    @property
    def is_unbounded(self) -> bool:
        return self._status_is("kUnbounded")

    def _farkas_weights(self) -> Array | None:
        if (self.lower > self.upper + FEASIBILITY_TOL).any() or (self.lb > self.ub + FEASIBILITY_TOL).any():
            return (self.lower > self.upper).astype(float)
        if self._status_is("kTimeLimit"):
            return None
        _, found, ray = self._highs.getDualRay()
        if not found or not 0 < max_norm(ray) < np.inf:
            broken = (row_max(self.A) == 0) & ((self.lower > FEASIBILITY_TOL) | (self.upper < -FEASIBILITY_TOL))
            return broken.astype(float) if broken.any() else None
        weights, missed_by = check_farkas(ray, self.A, self.lower, self.upper, self.lb, self.ub)
        return weights if missed_by > FARKAS_ZERO_COEFFICIENT else None

    def basis(self) -> Array:
        """Which columns, and then which rows, are basic."""
        basis = self._highs.getBasis()
        basic = self._highspy.HighsBasisStatus.kBasic
        return np.array([status == basic for status in [*basis.col_status, *basis.row_status]])

    def _status_is(self, name: str) -> bool:
        return bool(self._highs.getModelStatus() == getattr(self._highspy.HighsModelStatus, name))


def add_rows(highs: Any, A: Matrix, lower: Array, upper: Array) -> None:
    rows, columns, values = entries(A)
    starts = np.searchsorted(rows, np.arange(len(lower))).astype(np.int32)
    highs.addRows(len(lower), lower, upper, len(values), starts, columns.astype(np.int32), values)


def solve_linear(Q: Matrix, c: Array, A: Matrix, limits: Limits, clock: Clock) -> Solution | None:
    """For Q = 0."""
    return LinearProgram(A, *limits, clock).minimise(c)


def recession_limits(lower: Array, upper: Array, size: float) -> tuple[Array, Array]:
    """The limits on a direction along which `lower <= · <= upper` holds for ever, cut off at ±size."""
    return np.where(np.isfinite(lower), 0.0, -size), np.where(np.isfinite(upper), 0.0, size)


def descent_ray(Q: Matrix, slope: Array, A: Matrix, limits: Limits, clock: Clock) -> Array | None:
    """A feasible direction with Qd = 0 and slope'd < 0, along which a convex quadratic falls for ever."""
    lower, upper, lb, ub = limits
    size = row_max(Q)
    flat = np.zeros(int((size > 0).sum()))
    lower, upper = recession_limits(lower, upper, np.inf)
    rows = stack([A, rescale(Q[size > 0], 1 / size[size > 0], None)])
    program = LinearProgram(rows, np.r_[lower, flat], np.r_[upper, flat], *recession_limits(lb, ub, 1.0), clock)
    solution = program.minimise(slope)
    return solution.x if solution is not None and slope @ solution.x < -MIN_RAY_DESCENT else None
