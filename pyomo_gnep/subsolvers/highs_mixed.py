"""Bounds a mixed-integer program with a convex quadratic cost by outer approximation, with HiGHS as the MILP solver.

    minimise c'x + ½ Σ_j (s_j'x)²  subject to  lower <= Ax <= upper,  lb <= x <= ub,  and integrality.

Each square is replaced by a variable t_j >= 0 that lies above its tangents. The tangent where s_j'x = v is

    t_j >= v·s_j'x − ½ v².

The resulting linear program is a relaxation, so its dual bound holds for the quadratic one. The caller tightens it by
adding tangents between solves. Without squares, this is a plain mixed-integer linear program.
"""

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.matrices import Array, Matrix, entries, rescale
from pyomo_gnep.clock import Clock
from pyomo_gnep.thresholds import FEASIBILITY_TOL, HIGHS_MIP_GAP, MIP_FEASIBILITY_TOL, SOLVER_MIN_COEFFICIENT

from . import numerical_range
from .highs import HIGHS_SMALL_MATRIX_VALUE, add_rows
from .solution import GlobalOutcome, Limits

# A quick solve gets this many nodes, which is enough to find a good point and usually to prove it optimal.
MAX_QUICK_HIGHS_NODES = 500
# With fewer integer variables, or with a good start, HiGHS's primal heuristics cost more than branching does.
MIN_INTEGERS_FOR_HIGHS_HEURISTICS = 200
# These primal heuristics have options of their own, by which they are turned off.
HIGHS_HEURISTICS = ("rins", "rens", "root_reduced_cost", "feasibility_jump")
# The dual bound is valid under these statuses. The last is the one that a limit on nodes gives.
HIGHS_STATUSES_WITH_BOUND = ("kOptimal", "kTimeLimit", "kSolutionLimit")
# A tangent with a smaller coefficient is left out. It would say little, and HiGHS might drop the coefficient.
MIN_TANGENT_COEFFICIENT = 100 * SOLVER_MIN_COEFFICIENT


class MixedIntegerProgram:
    """The outer approximation of c'x + ½‖squares @ x‖², in the variables (x, t).

    `range_violation` is empty while the coefficients lie in the numerical range in which HiGHS's bound counts as a
    proof. Otherwise it gives the reason, and the caller must discard the bound.
    """

    def __init__(
        self, c: Array, squares: Matrix, A: Matrix, limits: Limits, integer: Array, tight_tolerance: bool, clock: Clock
    ) -> None:
        import highspy

        self._highspy, self._highs, self._clock = highspy, highspy.Highs(), clock
        self._squares, self._integer_count, self._n = squares, int(integer.sum()), len(c)
        tolerance = FEASIBILITY_TOL if tight_tolerance else MIP_FEASIBILITY_TOL
        self._set_options(
            output_flag=False, mip_rel_gap=0.0, mip_abs_gap=HIGHS_MIP_GAP, small_matrix_value=HIGHS_SMALL_MATRIX_VALUE
        )
        self._set_options(mip_feasibility_tolerance=tolerance)
        lower, upper, lb, ub = limits
        square_count = squares.shape[0]
        # No tangent can close a smaller gap: HiGHS stops at a gap of its own, and each t_j may violate its tangents.
        self.min_gap = 2 * HIGHS_MIP_GAP + square_count * tolerance
        columns = np.arange(len(c) + square_count, dtype=np.int32)
        self._highs.addVars(len(columns), np.r_[lb, np.zeros(square_count)], np.r_[ub, np.full(square_count, np.inf)])
        self._highs.changeColsCost(len(columns), columns, np.r_[c, np.ones(square_count)])
        self._highs.changeColsIntegrality(len(c), columns[: len(c)], integer.astype(np.uint8))
        add_rows(self._highs, A, lower, upper)
        self._max_abs_x = np.maximum(-lb, ub)
        self.range_violation = ""
        self._check_range(A)
        self._check_range(c[None])

    def _set_options(self, **options: object) -> None:
        for option, value in options.items():
            self._highs.setOptionValue(option, value)

    def _check_range(self, coefficients: Matrix) -> None:
        """Record whether these coefficients of x leave the numerical range, unless earlier ones did."""
        self.range_violation = self.range_violation or numerical_range.check_matrix(coefficients, self._max_abs_x)

    def add_tangents(self, points: list[Array]) -> None:
        """Add the tangent v·s_j'x − t_j <= ½ v² of each square at each of these points."""
        square_count = self._squares.shape[0]
        for values in (self._squares @ point for point in points):
            gradients = rescale(self._squares, values, None)
            rows, _, coefficients = entries(gradients)
            is_well_scaled = np.bincount(rows, np.abs(coefficients) < MIN_TANGENT_COEFFICIENT, square_count) == 0
            tangents = sparse.hstack([gradients, -sparse.eye_array(square_count)], format="csr")
            kept = np.flatnonzero(is_well_scaled & (values != 0))
            add_rows(self._highs, tangents[kept], np.full(len(kept), -np.inf), values[kept] ** 2 / 2)
            self._check_range(tangents[kept][:, : self._n])

    def minimise(self, start: Array | None, is_quick: bool, is_only_solve: bool) -> GlobalOutcome:
        """Solve the linear program with the tangents so far, and return its best point, bound and value.

        `start` is a feasible x, if one is known. `is_quick` limits the nodes. `is_only_solve` says that no further
        solve follows, so that a good point must be found now, for which a large program uses primal heuristics.
        """
        if not is_only_solve or self._integer_count < MIN_INTEGERS_FOR_HIGHS_HEURISTICS:
            self._set_options(mip_heuristic_effort=0.0, mip_allow_restart=False)
            self._set_options(**{f"mip_heuristic_run_{name}": False for name in HIGHS_HEURISTICS})
        self._set_options(mip_max_nodes=MAX_QUICK_HIGHS_NODES if is_quick else self._highspy.kHighsIInf)
        status = self._run(start)
        if status == "kInfeasible":
            # Infeasibility is claimed only if a solve without presolve confirms it.
            self._set_options(presolve="off")
            status = self._run(start)
        if status == "kInfeasible":
            return GlobalOutcome(None, np.inf)
        info = self._highs.getInfo()
        has_bound = status in HIGHS_STATUSES_WITH_BOUND and np.isfinite(info.mip_dual_bound)
        bound = info.mip_dual_bound if has_bound else -np.inf
        if info.primal_solution_status != self._highspy.kSolutionStatusFeasible:
            return GlobalOutcome(None, bound)
        x = np.array(self._highs.getSolution().col_value)[: self._n]
        if not np.isfinite(x).all():
            return GlobalOutcome(None, bound)
        return GlobalOutcome(x, bound, info.objective_function_value)

    def _run(self, start: Array | None) -> str:
        """Run HiGHS from scratch with `start` as its incumbent, and return the name of its status."""
        highs = self._highs
        highs.clearSolver()
        if start is not None:
            solution = self._highspy.HighsSolution()
            solution.col_value = np.r_[start, (self._squares @ start) ** 2 / 2]
            highs.setSolution(solution)
        # For a mixed-integer program, unlike a linear one, HiGHS counts the time from the start of this run.
        self._set_options(time_limit=self._clock.remaining)
        highs.run()
        # Work is a deterministic estimate of the effort, in nominal microseconds.
        self._clock.work += 5000 + 50 * self._n + 500 * max(highs.getInfo().mip_node_count, 0)
        return str(highs.getModelStatus().name)
