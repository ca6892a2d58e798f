"""Solves linear programs with HiGHS. A program is kept between solves, so that each starts from the last basis.

HiGHS's status "infeasible" is not taken on trust. It counts only with a Farkas certificate, a weighted sum of the
constraints that no point within the bounds can satisfy, which is checked here. Each solve adds to `clock.work`, a
deterministic count of effort in nominal microseconds.
"""

from typing import Any

import numpy as np

from pyomo_gnep.algebra.duality import check_farkas
from pyomo_gnep.algebra.matrices import Array, Matrix, entries, max_norm, rescale, row_max, stack
from pyomo_gnep.clock import Clock
from pyomo_gnep.thresholds import FARKAS_ZERO_COEFFICIENT, FEASIBILITY_TOL, MIN_RAY_DESCENT

from .solution import Limits, Solution

# A linear program with fewer variables is solved in less time than presolving it takes.
MIN_PRESOLVE_VARIABLES = 2000
# HiGHS drops smaller coefficients. This is the least value that it allows for that option.
HIGHS_SMALL_MATRIX_VALUE = 1e-12


class LinearProgram:
    """The program: minimise c'x subject to lower <= Ax <= upper and lb <= x <= ub. Each solve may have a new c."""

    def __init__(self, A: Matrix, lower: Array, upper: Array, lb: Array, ub: Array, clock: Clock) -> None:
        import highspy

        self._highspy, self._clock = highspy, clock
        self._highs = highs = highspy.Highs()
        for option, value in {
            "output_flag": False,
            "presolve": "off" if A.shape[1] < MIN_PRESOLVE_VARIABLES else "on",
            "primal_feasibility_tolerance": FEASIBILITY_TOL,
            "dual_feasibility_tolerance": FEASIBILITY_TOL,
            "small_matrix_value": HIGHS_SMALL_MATRIX_VALUE,
        }.items():
            highs.setOptionValue(option, value)
        self._columns = np.arange(A.shape[1], dtype=np.int32)
        self._cost = np.zeros(A.shape[1])
        # These weights on the constraints prove that the last solve was infeasible. None means that nothing does.
        self.farkas_certificate: Array | None = None
        self.A, self.lower, self.upper = A[:0], lower[:0], upper[:0]
        self.lb, self.ub = lb, ub
        highs.addVars(A.shape[1], lb, ub)
        self.add_rows(A, lower, upper)

    def add_rows(self, A: Matrix, lower: Array, upper: Array) -> None:
        """Append the constraints lower <= Ax <= upper."""
        add_rows(self._highs, A, lower, upper)
        self.A = stack([self.A, A])
        self.lower, self.upper = np.concatenate([self.lower, lower]), np.concatenate([self.upper, upper])

    def keep_rows(self, count: int) -> None:
        """Delete all but the first `count` constraints."""
        if count < len(self.lower):
            self._highs.deleteRows(len(self.lower) - count, np.arange(count, len(self.lower), dtype=np.int32))
            self.A, self.lower, self.upper = self.A[:count], self.lower[:count], self.upper[:count]

    def set_limits(self, lower: Array, upper: Array, lb: Array, ub: Array) -> None:
        """Replace the limits of all constraints and the bounds of all variables."""
        self._highs.changeColsBounds(len(lb), self._columns, lb, ub)
        self._highs.changeRowsBounds(len(lower), np.arange(len(lower), dtype=np.int32), lower, upper)
        self.lower, self.upper, self.lb, self.ub = lower, upper, lb, ub

    def minimise(self, cost: Array | None = None) -> Solution | None:
        """Return an optimal vertex or, without a cost, any feasible one.

        None means any other outcome. `farkas_certificate` and `is_unbounded` then tell which, if it is known.
        """
        if (self._highs.getNumRow(), self._highs.getNumCol()) != self.A.shape:
            # HiGHS refuses all the rows of a call if one has a coefficient or a limit that is out of its range.
            self._highs.clearSolver()
            self.farkas_certificate = None
            return None
        cost = np.zeros(len(self._cost)) if cost is None else cost
        if (cost != self._cost).any():
            self._highs.changeColsCost(len(cost), self._columns, cost)
            self._cost = cost.copy()
        self._run()
        # A warm start sometimes ends with no status, or with a certificate that fails the check. The program is then
        # solved from scratch, first without presolve and then with it.
        for presolve in ("off", "on"):
            if self._has_conclusive_status() or self._clock.expired:
                break
            self._highs.clearSolver()
            self._highs.setOptionValue("presolve", presolve)
            self._run()
            self._highs.setOptionValue("presolve", "off")
        if not self._status_is("kOptimal"):
            return None
        solution = self._highs.getSolution()
        x = np.array(solution.col_value)
        # HiGHS signs its duals so that c − A'y = 0, which is the opposite of `Solution`.
        return Solution(x, -np.array(solution.row_dual)) if np.isfinite(x).all() else None

    def _run(self) -> None:
        """Run HiGHS once, and look for a Farkas certificate unless the program is solved or unbounded."""
        # HiGHS compares its limit with the time of all runs so far.
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + self._clock.remaining)
        self._highs.run()
        self._clock.work += 200 + 3 * (len(self._cost) + len(self.lower))
        self.farkas_certificate = (
            None if self._status_is("kOptimal") or self.is_unbounded else self._checked_certificate()
        )

    def _has_conclusive_status(self) -> bool:
        return self.farkas_certificate is not None or self._status_is("kOptimal") or self.is_unbounded

    @property
    def is_unbounded(self) -> bool:
        return self._status_is("kUnbounded")

    def _checked_certificate(self) -> Array | None:
        """Return weights on the constraints that prove infeasibility, or None if there is no such proof."""
        # Limits or bounds that cross are a proof in themselves. If only bounds cross, every weight is zero.
        if (self.lower > self.upper + FEASIBILITY_TOL).any() or (self.lb > self.ub + FEASIBILITY_TOL).any():
            return (self.lower > self.upper).astype(float)
        if self._status_is("kTimeLimit"):
            return None
        _, has_ray, ray = self._highs.getDualRay()
        if not has_ray or not 0 < max_norm(ray) < np.inf:
            # Without a dual ray, a constraint with no coefficients is still a proof if its limits exclude zero.
            is_violated = (row_max(self.A) == 0) & ((self.lower > FEASIBILITY_TOL) | (self.upper < -FEASIBILITY_TOL))
            return is_violated.astype(float) if is_violated.any() else None
        weights, violation = check_farkas(ray, self.A, self.lower, self.upper, self.lb, self.ub)
        return weights if violation > FARKAS_ZERO_COEFFICIENT else None

    def basis(self) -> Array:
        """Return a mask of the basic variables, followed by one of the constraints whose slacks are basic."""
        basis = self._highs.getBasis()
        basic = self._highspy.HighsBasisStatus.kBasic
        return np.array([status == basic for status in [*basis.col_status, *basis.row_status]])

    def _status_is(self, name: str) -> bool:
        return bool(self._highs.getModelStatus() == getattr(self._highspy.HighsModelStatus, name))


def add_rows(highs: Any, A: Matrix, lower: Array, upper: Array) -> None:
    """Append the constraints lower <= Ax <= upper to a HiGHS model, which takes A in compressed row format."""
    rows, columns, values = entries(A)
    starts = np.searchsorted(rows, np.arange(len(lower))).astype(np.int32)
    highs.addRows(len(lower), lower, upper, len(values), starts, columns.astype(np.int32), values)


def solve_linear(Q: Matrix, c: Array, A: Matrix, limits: Limits, clock: Clock) -> Solution | None:
    """Solve a linear program through the signature of the quadratic solvers. Q must be zero, and is ignored."""
    return LinearProgram(A, *limits, clock).minimise(c)


def recession_limits(lower: Array, upper: Array, radius: float) -> tuple[Array, Array]:
    """Return the limits of the recession cone of [lower, upper]: 0 for a finite limit, and otherwise ±radius."""
    return np.where(np.isfinite(lower), 0.0, -radius), np.where(np.isfinite(upper), 0.0, radius)


def descent_ray(Q: Matrix, gradient: Array, A: Matrix, limits: Limits, clock: Clock) -> Array | None:
    """Return a direction along which a convex quadratic program is unbounded below, or None if none is found.

    The direction d minimises gradient'd over the recession cone of the feasible set, with Qd = 0 and |d_i| <= 1.
    """
    lower, upper, lb, ub = limits
    row_size = row_max(Q)
    zeros = np.zeros(int((row_size > 0).sum()))
    lower, upper = recession_limits(lower, upper, np.inf)
    # The nonzero rows of Q are normalised, since the feasibility tolerance is absolute.
    matrix = stack([A, rescale(Q[row_size > 0], 1 / row_size[row_size > 0], None)])
    program = LinearProgram(matrix, np.r_[lower, zeros], np.r_[upper, zeros], *recession_limits(lb, ub, 1.0), clock)
    solution = program.minimise(gradient)
    return solution.x if solution is not None and gradient @ solution.x < -MIN_RAY_DESCENT else None
