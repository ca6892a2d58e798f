"""Sparse linear systems, solved within a bounded amount of memory and time."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from pyomo_gnep.clock import Clock

from .matrices import Array, Matrix, rescale, row_max

OPERATION_LIMIT = 3e9  # a factorisation cannot be interrupted, so one that may take more is not begun
LONG_ROW = 50  # entries; a row with no more than this causes little fill
LONG_ROW_FACTOR = 3  # nor does one with no more than this many times √size
LONG_ROW_WEIGHT = 1e-8  # so far below PIVOT_THRESHOLD that a long row is the last choice of pivot
PIVOT_THRESHOLD = 0.01  # of its column's largest entry; a diagonal pivot this large is kept, which limits the fill
EMPTY_ROW_SIZE = 1e-300  # keeps the weight of an empty row finite

KRYLOV_VECTORS = 60  # kept between restarts, which bounds the memory
RESTARTS = 10  # bounds the time
RESIDUAL = 1e-9  # relative; where GMRES stops
LEAST_DIAGONAL = 1e-6  # a nearly flat variable would otherwise dominate the Schur complement
LEAST_PIVOT = 1e-12  # keeps the preconditioner finite


def sparse_solver(matrix: Matrix, clock: Clock) -> Callable[[Array], Array] | None:
    """A function that solves `matrix @ x = side`, or None if the matrix is singular."""
    size = matrix.shape[0]
    lengths = np.maximum(np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=size))
    long = lengths > max(LONG_ROW, LONG_ROW_FACTOR * size**0.5)
    clock.work += 2000 + 2 * matrix.nnz
    weights = 1 / np.maximum(row_max(matrix), EMPTY_ROW_SIZE)
    if size**3 / 3 > OPERATION_LIMIT and _envelope_operations(matrix, long) > OPERATION_LIMIT:
        return _iterative_solver(matrix, clock)
    # Pivoting on a long row, such as a market's total, would fill the factor. Shrinking it makes it the last choice.
    weights[long] *= LONG_ROW_WEIGHT
    try:
        factor = linalg.splu(rescale(matrix, weights, None).tocsc(), diag_pivot_thresh=PIVOT_THRESHOLD)
    except (RuntimeError, MemoryError):
        return None

    def solve(side: Array) -> Array:
        x = factor.solve(weights * side)
        return x + factor.solve(weights * (side - matrix @ x))

    return solve


def _envelope_operations(matrix: Matrix, long: Array) -> float:
    """The cost of eliminating in reverse Cuthill-McKee order with the long rows last: a pessimistic forecast."""
    short = abs(matrix[~long][:, ~long])
    graph = sparse.csr_array(short + short.T + sparse.eye_array(short.shape[0]))
    if not graph.nnz:
        return float(long.sum()) ** 3 / 3
    position = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    widths = position - np.minimum.reduceat(position[graph.indices], graph.indptr[:-1])
    return float(((widths + float(long.sum())) ** 2).sum() + float(long.sum()) ** 3 / 3)


def _iterative_solver(matrix: Matrix, clock: Clock) -> Callable[[Array], Array]:
    """GMRES, preconditioned by the diagonal, with each constraint's entry taken from its Schur complement."""
    diagonal = matrix.diagonal()
    raised = np.maximum(diagonal, LEAST_DIAGONAL)
    inverse = np.where(diagonal > 0, 1 / raised, 0.0)
    pivots = np.where(diagonal > 0, raised, diagonal - abs(matrix.multiply(matrix.T)) @ inverse)
    root = 1 / np.sqrt(np.maximum(np.abs(pivots), LEAST_PIVOT))
    # Negating the constraints' rows makes a monotone game's matrix positive semidefinite.
    left = np.where(diagonal > 0, root, -root)
    balanced = rescale(matrix, left, root)

    def watch(_: object) -> None:
        clock.work += matrix.nnz / 200 + matrix.shape[0] / 20
        clock.check()

    def solve(side: Array) -> Array:
        options = {"rtol": RESIDUAL, "restart": KRYLOV_VECTORS, "maxiter": RESTARTS, "callback_type": "pr_norm"}
        return root * linalg.gmres(balanced, left * side, callback=watch, **options)[0]

    return solve
