"""Sparse linear systems that are quasi-definite or nearly so, solved within a bounded amount of memory and time.

Such a matrix can be factored in any order without pivoting (Vanderbei, 1995). So one fill-reducing order serves every
system of a pattern, and all of their principal parts, whether or not the values are symmetric.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from pyomo_gnep.clock import Clock

from .lazy_casadi import ca
from .matrices import Array, Matrix, max_norm, rescale, with_values

OPERATION_LIMIT = 3e9  # a factorisation cannot be interrupted, so one that takes more is not begun
STABILISER = 2e-8  # keeps the pivots from zero, and its square is not lost in rounding; refinement removes its error
REFINEMENTS = 8  # each gains several digits, unless the system is singular
EXACT = 1e-13  # a relative residual that needs no refinement
UNSTABLE = 1e-4  # one that shows growth in the factors, which the matrix of a nonconvex game can cause
PIVOT_THRESHOLD = 0.01  # of its column's largest entry; what a pivot must then reach

KRYLOV_VECTORS = 60  # kept between restarts, which bounds the memory
RESTARTS = 10  # bounds the time
RESIDUAL = 1e-9  # relative; where GMRES stops
LEAST_DIAGONAL = 1e-6  # a nearly flat variable would otherwise dominate the Schur complement
LEAST_PIVOT = 1e-12  # keeps the preconditioner finite

LinearSolver = Callable[[Array], Array]


class EliminationOrder:
    """The approximate minimum degree order of a square pattern, and whether factoring in it is affordable."""

    def __init__(self, matrix: Matrix) -> None:
        size, self.entries = matrix.shape[0], matrix.nnz
        pattern = with_values(matrix, np.ones(matrix.nnz))
        graph = sparse.csr_array(pattern + pattern.T + sparse.eye_array(size))
        graph.sort_indices()
        self.order = np.array(ca.Sparsity(size, size, graph.indptr.tolist(), graph.indices.tolist()).amd())
        self.position = np.argsort(self.order)
        self._graph = graph

    @cached_property
    def is_cheap_to_factor(self) -> bool:
        return len(self.order) ** 3 / 3 <= OPERATION_LIMIT or self.operations(OPERATION_LIMIT) <= OPERATION_LIMIT

    def operations(self, most: float) -> float:
        return _operations(sparse.triu(self._graph[self.order][:, self.order], 1, "csr"), most)


def _operations(later_neighbours: Matrix, most: float) -> float:
    """Counted by eliminating symbolically: a node's neighbours pass to the first of them. Infinite past `most`."""
    neighbours, starts = later_neighbours.indices.tolist(), later_neighbours.indptr.tolist()
    inherited: dict[int, set[int]] = {}
    operations = 0
    for node in range(len(starts) - 1):
        column = inherited.pop(node, None) or set()
        column.update(neighbours[starts[node] : starts[node + 1]])
        column.discard(node)
        operations += len(column) ** 2
        if operations > most:
            return np.inf
        if column and (siblings := inherited.setdefault(min(column), column)) is not column:
            siblings |= column
    return operations


def direct_solver(matrix: Matrix, pivot_sizes: Array, clock: Clock) -> LinearSolver | None:
    """A function that solves `matrix @ x = side`, or None if the matrix is singular.

    The matrix is in the order of elimination. `pivot_sizes` are signed as its diagonal would be if it were definite.
    """
    clock.work += 2000 + 2 * matrix.nnz
    if not np.isfinite(matrix.data).all():
        return None
    shift = STABILISER * pivot_sizes
    stable = (matrix + sparse.diags_array(shift)).tocsc()
    try:
        options = {"SymmetricMode": True, "Equil": False}
        factor = linalg.splu(stable, "NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1, options=options)
        trial = stable @ np.ones(len(shift))
        if not max_norm((stable @ factor.solve(trial) - trial) / (1 + np.abs(trial))) <= UNSTABLE:
            factor = linalg.splu(stable, "NATURAL", diag_pivot_thresh=PIVOT_THRESHOLD, options=options)
    except (RuntimeError, MemoryError):
        return None

    def solve(side: Array) -> Array:
        x, before = factor.solve(side), np.inf
        for _ in range(REFINEMENTS):
            residual = side - matrix @ x
            if not EXACT * max_norm(side) < max_norm(residual) < before / 2:
                break
            x, before = x + factor.solve(residual), max_norm(residual)
        return x

    return solve


def definite_solver(matrix: Matrix) -> LinearSolver | None:
    """For a symmetric matrix; None unless it is positive definite, which the pivots show."""
    if not (matrix.diagonal() > 0).all() or not np.isfinite(matrix.data).all():
        return None
    try:
        factor = linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    return factor.solve if (factor.perm_r == factor.perm_c).all() and (factor.U.diagonal() > 0).all() else None


def gmres_solver(matrix: Matrix, clock: Clock) -> LinearSolver:
    """GMRES, preconditioned by the diagonal, with each constraint's entry taken from its Schur complement."""
    diagonal = matrix.diagonal()
    raised = np.maximum(diagonal, LEAST_DIAGONAL)
    inverse = np.where(diagonal > 0, 1 / raised, 0.0)
    pivots = np.where(diagonal > 0, raised, diagonal - abs(matrix.multiply(matrix.T)) @ inverse)
    root = 1 / np.sqrt(np.maximum(np.abs(pivots), LEAST_PIVOT))
    # Negating the constraints' rows makes a monotone game's matrix positive semidefinite.
    left = np.where(diagonal > 0, root, -root)
    balanced = rescale(matrix.tocsr(), left, root)

    def watch(_: object) -> None:
        clock.work += matrix.nnz / 200 + matrix.shape[0] / 20
        clock.check()

    def solve(side: Array) -> Array:
        options = {"rtol": RESIDUAL, "restart": KRYLOV_VECTORS, "maxiter": RESTARTS, "callback_type": "pr_norm"}
        return root * linalg.gmres(balanced, left * side, callback=watch, **options)[0]

    return solve
