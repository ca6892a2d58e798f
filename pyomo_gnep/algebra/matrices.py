"""One vocabulary for dense and sparse matrices: small games are faster dense, and large ones only fit sparse."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_gnep.thresholds import RANK_TOL

Array = NDArray[Any]
Matrix = Any  # an ndarray or a csr_array
LONG_DOUBLE = np.longdouble  # on x86 it reaches exp(11356), where a double ends at exp(709)

ALWAYS_DENSE_VARIABLES = 150  # games with at most this many variables are always stored dense, which is faster
MAX_DENSE_VARIABLES = 2000  # no method turns a sparse game with more variables than this into dense arrays (32 MB each)
MAX_DENSE_ENTRIES = 100 * MAX_DENSE_VARIABLES  # of a player's Hessian and rows; more are kept sparse


def is_dense(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray)


def dense(matrix: Matrix) -> Array:
    return matrix if is_dense(matrix) else matrix.toarray()


def assemble(rows: ArrayLike, columns: ArrayLike, values: ArrayLike, shape: tuple[int, int], as_dense: bool) -> Matrix:
    """The matrix with these entries; repeated ones add up."""
    rows, columns, values = np.asarray(rows, int), np.asarray(columns, int), np.asarray(values, float)
    if as_dense:
        return np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1]).reshape(shape).astype(float)
    matrix = sparse.coo_array((values, (rows, columns)), shape=shape).tocsr()  # SciPy 1.13.0 adds up only this way
    matrix.eliminate_zeros()
    return matrix


def entries(matrix: Matrix) -> tuple[Array, Array, Array]:
    """Rows, columns and values of the nonzeros, row by row."""
    if is_dense(matrix):
        places = np.flatnonzero(matrix != 0)  # many times faster than `nonzero` of floats, or in two dimensions
        rows = places // max(matrix.shape[1], 1)
        return rows, places - rows * matrix.shape[1], matrix.take(places)
    matrix = matrix.tocsr()
    stored = matrix.data != 0
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows[stored], matrix.indices[stored].astype(int), matrix.data[stored]


def are_equal(first: Matrix | None, second: Matrix | None) -> bool:
    if first is None or second is None:
        return first is second
    if is_dense(first) != is_dense(second) or first.shape != second.shape:
        return False
    return not (first != second).sum()


def stack(matrices: list[Matrix]) -> Matrix:
    if all(map(is_dense, matrices)):
        return np.vstack(matrices)
    return sparse.vstack([sparse.csr_array(matrix) for matrix in matrices], format="csr")


def rescale(matrix: Matrix, rows: Array | None, columns: Array | None) -> Matrix:
    """diag(rows) @ matrix @ diag(columns), where None stands for ones."""
    if is_dense(matrix):
        scaled = matrix if rows is None else matrix * rows[:, None]
        return scaled if columns is None else scaled * columns
    values = matrix.data if rows is None else matrix.data * np.repeat(rows, np.diff(matrix.indptr))
    values = values if columns is None else values * columns[matrix.indices]
    return with_values(matrix, values)


def with_values(matrix: Matrix, values: Array) -> Matrix:
    """Other values in a sparse matrix's places. It shares nothing, since SciPy sorts and prunes in place."""
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape, copy=True)


def group_max(groups: Array, values: Array, count: int) -> Array:
    """The largest value in each group, and zero at least."""
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return largest


def row_max(matrix: Matrix, weights: Array | None = None) -> Array:
    """max_j |matrix_ij * weights_j| for each row i."""
    weighted = rescale(matrix, None, weights)
    if is_dense(weighted):
        return np.maximum(weighted.max(axis=1, initial=0.0), -weighted.min(axis=1, initial=0.0))
    rows, _, values = entries(weighted)
    return group_max(rows, np.abs(values), matrix.shape[0])


def owned_entries_of_product(forms: Matrix, players: Array, lift: Matrix, owner: Array) -> Matrix:
    """The entries of `forms @ lift` that each row's player owns, without forming the others."""
    count = int(owner.max(initial=0)) + 1 + int(players.max(initial=0))
    (rows, inner, values), (lifted, columns, weights) = entries(forms), entries(lift)
    keys, key = np.unique(np.r_[inner * count + players[rows], lifted * count + owner[columns]], return_inverse=True)
    left = assemble(rows, key[: len(rows)], values, (forms.shape[0], len(keys)), as_dense=False)
    return left @ assemble(key[len(rows) :], columns, weights, (len(keys), lift.shape[1]), as_dense=False)


def connected_components(count: int, first: Array, second: Array) -> Array:
    """A label for each of so many nodes, which two share if these pairs link them."""
    graph = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


def max_norm(vector: Array) -> float:
    """The maximum norm; NaN counts as infinite."""
    largest = float(np.abs(vector).max(initial=0.0))
    return largest if largest == largest else np.inf


def null_space(matrix: Array, tolerance: float = RANK_TOL) -> Array:
    """Orthonormal columns that span the null space of a matrix whose rows have ordinary sizes."""
    if not matrix.size:
        return np.eye(matrix.shape[1])
    _, singular_values, directions = np.linalg.svd(matrix)
    return directions[int((singular_values > tolerance).sum()) :].T


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The matrix `direct + left @ right`.

    Each row of `right` is an aggregate, such as a market's total. The product would be dense, so it is never formed.
    """

    direct: Matrix
    left: Matrix = None
    right: Matrix = None

    __array_ufunc__ = None

    @property
    def is_dense(self) -> bool:
        return is_dense(self.direct)

    def __matmul__(self, x: Array) -> Array:
        return self.direct @ x if self.left is None else self.direct @ x + self.left @ (self.right @ x)

    def __rmatmul__(self, x: Array) -> Array:
        return x @ self.direct if self.left is None else x @ self.direct + x @ self.left @ self.right

    def __add__(self, matrix: Matrix) -> "Jacobian":
        return Jacobian(self.direct + matrix, self.left, self.right)

    def dense(self) -> Array:
        return dense(self.direct) if self.left is None else dense(self.direct) + self.left @ dense(self.right)

    def rescaled(self, rows: Array | None, columns: Array | None) -> "Jacobian":
        direct = rescale(self.direct, rows, columns)
        if self.left is None:
            return Jacobian(direct)
        return Jacobian(direct, rescale(self.left, rows, None), rescale(self.right, None, columns))

    def diagonal(self) -> Array:
        if self.left is None:
            return self.direct.diagonal()
        return self.direct.diagonal() + self.left.multiply(self.right.T).sum(axis=1)

    def sparsity_edges(self) -> tuple[Array, Array]:
        """Its pattern as pairs of nodes: the variables, and then the aggregates that matter."""
        (first, second, _), n = entries(self.direct), self.direct.shape[0]
        if self.left is None:
            return first, second
        (rows, used, _), (aggregates, columns, _) = entries(self.left), entries(self.right)
        kept = np.isin(aggregates, used)
        return np.r_[first, rows, columns[kept]], np.r_[second, n + used, n + aggregates[kept]]

    def row_max(self, weights: Array) -> Array:
        """The largest term of each row, with the columns weighted."""
        largest = row_max(self.direct, weights)
        if self.left is None:
            return largest
        return np.maximum(largest, row_max(self.left, row_max(self.right, weights)))

    def own_entries(self, owner: Array) -> tuple[Array, Array, Array]:
        """The nonzeros whose row and column have the same owner."""
        rows, columns, values = entries(self.direct)
        own = owner[rows] == owner[columns]
        shape = self.direct.shape
        blocks = assemble(rows[own], columns[own], values[own], shape, as_dense=False)
        if self.left is not None:
            blocks = blocks + owned_entries_of_product(self.left, owner, self.right, owner)
        return entries(blocks)

    def own_blocks(self, owner: Array) -> Matrix:
        """The entries whose row and column have the same owner."""
        if self.is_dense:
            return np.where(owner[:, None] == owner, self.direct, 0.0)
        return assemble(*self.own_entries(owner), self.direct.shape, as_dense=False)

    def __abs__(self) -> "Jacobian":
        """Its product with a vector of sizes bounds the terms that make up this one's."""
        return Jacobian(*(None if part is None else abs(part) for part in (self.direct, self.left, self.right)))

    def block(self, own: slice) -> Matrix:
        block = self.direct[own, own]
        return block if self.left is None else block + self.left[own] @ self.right[:, own]
