"""Solvers for sparse linear systems, such as the KKT systems of Newton's method, in bounded memory and time.

A matrix [[H, A'], [A, −D]] with H and D positive definite is quasi-definite, and can be factored in any order without
pivoting (Vanderbei, 1995). The KKT matrices here are quasi-definite or nearly so. One fill-reducing order therefore
serves every matrix with a given sparsity pattern, and all of their principal submatrices, whether or not the values are
symmetric. Where the factorisation would take too long, GMRES is used instead.

`clock.work` is a deterministic count of effort, in nominal microseconds, to which the solvers add their cost.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from pyomo_gnep.clock import Clock

from .lazy_casadi import ca
from .matrices import Array, Matrix, max_norm, rescale, with_values

# A factorisation cannot be interrupted, so one that needs more arithmetic operations than this is not begun.
MAX_FACTORISATION_OPERATIONS = 3e9
# In a quick bound on those operations, this many rows are taken to be dense.
BORDER_ROWS = 200
# SuperLU's panels of several columns pay only if the rows have this many entries on average.
MIN_PANEL_ROW_ENTRIES = 15
# This multiple of each expected pivot is added to the diagonal, to keep the pivots from zero. Its square must not be
# lost in rounding. Iterative refinement removes the error that it causes.
PIVOT_REGULARISATION = 2e-8
# Each step of iterative refinement gains several digits unless the system is singular, so few are needed.
MAX_LU_REFINEMENT_STEPS = 8
# A solution with this relative residual needs no refinement.
LU_REFINEMENT_TOL = 1e-13
# A larger relative residual in a trial solve shows growth in the factors, which a nonconvex game's matrix can cause.
MAX_UNPIVOTED_RESIDUAL = 1e-4
# The matrix is then factored again, and each pivot must be at least this share of its column's largest entry.
LU_PIVOT_THRESHOLD = 0.01

# GMRES restarts after this many Krylov vectors, which bounds its memory.
GMRES_KRYLOV_VECTORS = 60
# GMRES restarts at most this many times, which bounds its time.
MAX_GMRES_RESTARTS = 10
# GMRES stops at this relative residual.
GMRES_TOL = 1e-9
# A smaller positive diagonal entry is raised to this, or its inverse would dominate the Schur complement.
MIN_PRECONDITIONER_DIAGONAL = 1e-6
# A pivot of smaller magnitude is raised to this, which keeps the preconditioner finite.
MIN_PRECONDITIONER_PIVOT = 1e-12

LinearSolver = Callable[[Array], Array]  # It maps the right-hand side b to the solution of Ax = b.


class EliminationOrder:
    """The approximate minimum degree (AMD) order of a square matrix, and the cost of factoring in it.

    `order` lists the indices as they are eliminated, and `position` is its inverse permutation. Both are computed for
    the symmetrised sparsity pattern.
    """

    def __init__(self, matrix: Matrix) -> None:
        size = matrix.shape[0]
        pattern = with_values(matrix, np.ones(matrix.nnz))
        graph = sparse.csr_array(pattern + pattern.T + sparse.eye_array(size))
        graph.sort_indices()
        self.order = np.array(ca.Sparsity(size, size, graph.indptr.tolist(), graph.indices.tolist()).amd())
        self.position = np.argsort(self.order)
        self._graph = graph

    @cached_property
    def is_cheap_to_factor(self) -> bool:
        limit = MAX_FACTORISATION_OPERATIONS
        # A dense factorisation takes n³/3 operations, so a small matrix needs no count.
        if len(self.order) ** 3 / 3 <= limit:
            return True
        return self._operation_bound() <= limit or self.operation_count(limit) <= limit

    def _operation_bound(self) -> float:
        """Bound the operations quickly, for a matrix that falls into small blocks without its last few rows."""
        first = self.order[:-BORDER_ROWS]
        sizes = np.bincount(csgraph.connected_components(self._graph[first][:, first], directed=False)[1])
        return float(sizes @ (sizes + float(BORDER_ROWS)) ** 2 + BORDER_ROWS**3)

    def operation_count(self, limit: float) -> float:
        """Return the number of operations in a factorisation, or infinity if that exceeds the limit."""
        return _count_operations(sparse.triu(self._graph[self.order][:, self.order], 1, "csr"), limit)


def _count_operations(later_neighbours: Matrix, limit: float) -> float:
    """Count the operations of a symbolic factorisation, or return infinity once they exceed the limit.

    `later_neighbours` is the strict upper triangle of the ordered pattern. Eliminating a node with d remaining
    neighbours costs d² operations. Those neighbours then pass as fill to the first of them, the node's parent in the
    elimination tree.
    """
    neighbours, starts = later_neighbours.indices.tolist(), later_neighbours.indptr.tolist()
    fill: dict[int, set[int]] = {}
    operations = 0
    for node in range(len(starts) - 1):
        column = fill.pop(node, None) or set()
        column.update(neighbours[starts[node] : starts[node + 1]])
        column.discard(node)
        operations += len(column) ** 2
        if operations > limit:
            return np.inf
        if column and (parent_fill := fill.setdefault(min(column), column)) is not column:
            parent_fill |= column
    return operations


def direct_solver(matrix: Matrix, expected_pivots: Array, clock: Clock) -> LinearSolver | None:
    """Factor the matrix by sparse LU and return a solver for it, or None if it is singular or not finite.

    The matrix must be in CSC format and in its order of elimination, and must store its whole diagonal.
    `expected_pivots` gives a size for each pivot, with the sign that it would have in a quasi-definite matrix. The
    factors are those of a regularised matrix, and the solver corrects for that by iterative refinement.
    """
    clock.work += 2000 + 2 * matrix.nnz
    if not np.isfinite(matrix.data).all():
        return None
    shift = PIVOT_REGULARISATION * expected_pivots
    regularised = matrix.copy()
    regularised.data[matrix.indices == np.repeat(np.arange(len(shift)), np.diff(matrix.indptr))] += shift
    try:
        options = {"SymmetricMode": True, "Equil": False}
        panels = {} if matrix.nnz > MIN_PANEL_ROW_ENTRIES * len(shift) else {"relax": 1, "panel_size": 1}
        factor = linalg.splu(regularised, "NATURAL", diag_pivot_thresh=0.0, options=options, **panels)
        trial_rhs = regularised @ np.ones(len(shift))
        trial_residual = (regularised @ factor.solve(trial_rhs) - trial_rhs) / (1 + np.abs(trial_rhs))
        if not max_norm(trial_residual) <= MAX_UNPIVOTED_RESIDUAL:
            factor = linalg.splu(regularised, "NATURAL", diag_pivot_thresh=LU_PIVOT_THRESHOLD, options=options)
    except (RuntimeError, MemoryError):
        return None

    def solve(rhs: Array) -> Array:
        x, previous_norm = factor.solve(rhs), np.inf
        for _ in range(MAX_LU_REFINEMENT_STEPS):
            residual = rhs - matrix @ x
            # Refinement ends once the residual is small enough, or a step has failed to halve it.
            if not LU_REFINEMENT_TOL * max_norm(rhs) < max_norm(residual) < previous_norm / 2:
                break
            x, previous_norm = x + factor.solve(residual), max_norm(residual)
        return x

    return solve


def definite_solver(matrix: Matrix) -> LinearSolver | None:
    """Factor a symmetric matrix and return a solver for it, or None if it is not positive definite.

    It is positive definite if the elimination takes every pivot from the diagonal, and all of them are positive.
    """
    if not (matrix.diagonal() > 0).all() or not np.isfinite(matrix.data).all():
        return None
    try:
        factor = linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    return factor.solve if (factor.perm_r == factor.perm_c).all() and (factor.U.diagonal() > 0).all() else None


def gmres_solver(matrix: Matrix, clock: Clock) -> LinearSolver:
    """Return a solver that runs restarted GMRES on a KKT matrix K. Its answer may not have converged.

    The preconditioner scales row i and column i by 1/√|p_i|. For a variable, which has a positive diagonal entry, the
    pivot p_i is K_ii. For a constraint it estimates the Schur complement's diagonal: K_ii − Σ_j |K_ij K_ji| / K_jj over
    variables j.
    """
    diagonal = matrix.diagonal()
    safe_diagonal = np.maximum(diagonal, MIN_PRECONDITIONER_DIAGONAL)
    inverse = np.where(diagonal > 0, 1 / safe_diagonal, 0.0)
    pivots = np.where(diagonal > 0, safe_diagonal, diagonal - abs(matrix.multiply(matrix.T)) @ inverse)
    column_factors = 1 / np.sqrt(np.maximum(np.abs(pivots), MIN_PRECONDITIONER_PIVOT))
    # Negating the constraints' rows makes a monotone game's matrix positive semidefinite.
    row_factors = np.where(diagonal > 0, column_factors, -column_factors)
    scaled = rescale(matrix.tocsr(), row_factors, column_factors)

    def charge_work(_: object) -> None:
        clock.work += matrix.nnz / 200 + matrix.shape[0] / 20
        clock.check()

    def solve(rhs: Array) -> Array:
        solution, _ = linalg.gmres(
            scaled,
            row_factors * rhs,
            rtol=GMRES_TOL,
            restart=GMRES_KRYLOV_VECTORS,
            maxiter=MAX_GMRES_RESTARTS,
            callback=charge_work,
            callback_type="pr_norm",
        )
        return column_factors * solution

    return solve
