"""Mixed-integer linear programs on HiGHS, in which squares are replaced by their tangents."""

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.matrices import Array, Matrix, entries, rescale
from pyomo_gnep.clock import Clock
from pyomo_gnep.thresholds import FEASIBILITY_TOL, HIGHS_MIP_GAP, MIP_FEASIBILITY_TOL, SOLVER_MIN_COEFFICIENT

from . import numerical_range
from .highs import SMALLEST_COEFFICIENT, add_rows
from .solution import GlobalOutcome, Limits

QUICK_NODES = 500  # enough to find a good point, and usually to prove it
SMALL = 200  # integers; with fewer, or with a good start, the searches for a point cost more than branching does
HEURISTICS = ("rins", "rens", "root_reduced_cost", "feasibility_jump")
LIMITS = ("kOptimal", "kTimeLimit", "kSolutionLimit")  # statuses under which the dual bound is valid


class MixedIntegerProgram:
    """min c'x + ½|squares @ x|² within the limits. Each square gets a variable that lies above its tangents."""

    def __init__(
        self, c: Array, squares: Matrix, A: Matrix, limits: Limits, integer: Array, tight_tolerance: bool, clock: Clock
    ) -> None:
        import highspy

        self._highspy, self._highs, self._clock = highspy, highspy.Highs(), clock
        self._squares, self._integers, self._n = squares, int(integer.sum()), len(c)
        tolerance = FEASIBILITY_TOL if tight_tolerance else MIP_FEASIBILITY_TOL
        self._set(
            output_flag=False, mip_rel_gap=0.0, mip_abs_gap=HIGHS_MIP_GAP, small_matrix_value=SMALLEST_COEFFICIENT
        )
        self._set(mip_feasibility_tolerance=tolerance)
        lower, upper, lb, ub = limits
        count = squares.shape[0]
        self.resolution = 2 * HIGHS_MIP_GAP + count * tolerance  # of the bound
        columns = np.arange(len(c) + count, dtype=np.int32)
        self._highs.addVars(len(columns), np.r_[lb, np.zeros(count)], np.r_[ub, np.full(count, np.inf)])
        self._highs.changeColsCost(len(columns), columns, np.r_[c, np.ones(count)])
        self._highs.changeColsIntegrality(len(c), columns[: len(c)], integer.astype(np.uint8))
        add_rows(self._highs, A, lower, upper)
        self._reach = np.maximum(-lb, ub)
        self.range_violation = numerical_range.check_matrix(A, self._reach) or numerical_range.check_matrix(
            c[None], self._reach
        )

    def _set(self, **options: object) -> None:
        for option, value in options.items():
            self._highs.setOptionValue(option, value)

    def add_tangents(self, points: list[Array]) -> None:
        count = self._squares.shape[0]
        for values in (self._squares @ point for point in points):
            # A tangent with a tiny slope says nothing, and the solver may drop its coefficients.
            rows, _, slopes = entries(rescale(self._squares, values, None))
            is_kept = np.bincount(rows, np.abs(slopes) < 100 * SOLVER_MIN_COEFFICIENT, count) == 0
            tangents = sparse.hstack([rescale(self._squares, values, None), -sparse.eye_array(count)], format="csr")
            kept = np.flatnonzero(is_kept & (values != 0))
            add_rows(self._highs, tangents[kept], np.full(len(kept), -np.inf), values[kept] ** 2 / 2)
            self.range_violation = self.range_violation or numerical_range.check_matrix(
                tangents[kept][:, : self._n], self._reach
            )

    def minimise(self, start: Array | None, is_quick: bool, is_only_solve: bool) -> GlobalOutcome:
        """`is_alone` says that no solve of the same problem follows, so a point must be found now."""
        if not is_only_solve or self._integers < SMALL:
            self._set(mip_heuristic_effort=0.0, mip_allow_restart=False)
            self._set(**{f"mip_heuristic_run_{name}": False for name in HEURISTICS})
        self._set(mip_max_nodes=QUICK_NODES if is_quick else self._highspy.kHighsIInf)
        status = self._run(start)
        if status == "kInfeasible":
            self._set(presolve="off")  # the claim is made only if it also holds without presolve
            status = self._run(start)
        if status == "kInfeasible":
            return GlobalOutcome(None, np.inf)
        info = self._highs.getInfo()
        bound = info.mip_dual_bound if status in LIMITS and np.isfinite(info.mip_dual_bound) else -np.inf
        if info.primal_solution_status != self._highspy.kSolutionStatusFeasible:
            return GlobalOutcome(None, bound)
        x = np.array(self._highs.getSolution().col_value)[: self._n]
        return (
            GlobalOutcome(x, bound, info.objective_function_value)
            if np.isfinite(x).all()
            else GlobalOutcome(None, bound)
        )

    def _run(self, start: Array | None) -> str:
        highs = self._highs
        highs.clearSolver()
        if start is not None:
            solution = self._highspy.HighsSolution()
            solution.col_value = np.r_[start, (self._squares @ start) ** 2 / 2]
            highs.setSolution(solution)
        self._set(time_limit=self._clock.remaining)  # unlike a linear program's, it counts from this run
        highs.run()
        self._clock.work += 5000 + 50 * self._n + 500 * max(highs.getInfo().mip_node_count, 0)
        return str(highs.getModelStatus().name)
