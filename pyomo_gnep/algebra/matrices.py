"""Operations that accept both dense and sparse matrices, and a Jacobian stored as a sparse matrix plus a product.

A small game is faster in dense arrays, and a large one fits in memory only as sparse matrices. With these functions the
rest of the package need not know which it has. An `owner` array gives the index of the player who chooses each
variable.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_gnep.thresholds import RANK_TOL

Array = NDArray[Any]
Matrix = Any  # Either a NumPy array or a SciPy `csr_array`.
# This type is used where a double overflows. On x86 it holds exp(11356), whereas a double ends at exp(709).
LONG_DOUBLE = np.longdouble

# A game with at most this many variables is always stored in dense arrays, which are faster.
ALWAYS_DENSE_VARIABLES = 150
# No method turns a sparse game with more variables than this into dense matrices, each of which would take 32 MB.
MAX_DENSE_VARIABLES = 2000
# A player's Hessian and constraint matrix are kept sparse if they would have more entries than this.
MAX_DENSE_ENTRIES = 100 * MAX_DENSE_VARIABLES


def is_dense(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray)


def dense(matrix: Matrix) -> Array:
    return matrix if is_dense(matrix) else matrix.toarray()


def transposed(matrix: Matrix) -> Matrix:
    """Return the transpose, stored by rows if it is sparse."""
    return matrix.T if is_dense(matrix) else matrix.T.tocsr()


def reciprocal(values: Array) -> Array:
    """Return 1/v where v is positive, and otherwise zero."""
    return np.where(values > 0, 1 / values, 0.0)


def assemble(rows: ArrayLike, columns: ArrayLike, values: ArrayLike, shape: tuple[int, int], as_dense: bool) -> Matrix:
    """Return the matrix with the given entries. Values at a repeated position are summed."""
    rows, columns, values = np.asarray(rows, int), np.asarray(columns, int), np.asarray(values, float)
    if as_dense:
        return np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1]).reshape(shape).astype(float)
    # SciPy 1.13.0 sums repeated entries only when it converts from the coordinate format.
    matrix = sparse.coo_array((values, (rows, columns)), shape=shape).tocsr()
    matrix.eliminate_zeros()
    return matrix


class SparsityPattern:
    """The positions of a sparse matrix's entries, sorted once so that new values fill it quickly. They may repeat."""

    def __init__(self, rows: Array, columns: Array, shape: tuple[int, int]) -> None:
        keys, self._positions = np.unique(rows * shape[1] + columns, return_inverse=True)
        self._indices = (keys % max(shape[1], 1)).astype(np.int32)
        self._indptr = np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1]).astype(np.int32)
        self._shape = shape

    def filled(self, values: Array) -> Matrix:
        """Return the matrix with these values, summed at a repeated position. Zeros stay in it as entries."""
        data = np.bincount(self._positions, values, len(self._indices)).astype(float, copy=False)
        return sparse.csr_array((data, self._indices.copy(), self._indptr.copy()), shape=self._shape)


def concatenated_ranges(starts: Array, counts: Array) -> Array:
    """Return `range(start, start + count)` for each pair, one after another."""
    ends = np.cumsum(counts)
    return np.repeat(starts - ends + counts, counts) + np.arange(ends[-1] if len(ends) else 0)


def entries(matrix: Matrix) -> tuple[Array, Array, Array]:
    """Return the row indices, the column indices and the values of the nonzeros, row by row."""
    if is_dense(matrix):
        # A flat search of booleans is many times faster than `np.nonzero` on floats or in two dimensions.
        flat_indices = np.flatnonzero(matrix != 0)
        rows = flat_indices // max(matrix.shape[1], 1)
        return rows, flat_indices - rows * matrix.shape[1], matrix.take(flat_indices)
    matrix = matrix.tocsr()
    is_nonzero = matrix.data != 0
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows[is_nonzero], matrix.indices[is_nonzero].astype(int), matrix.data[is_nonzero]


def are_equal(first: Matrix | None, second: Matrix | None) -> bool:
    """Test whether two matrices have the same entries and the same kind of storage, or are both None."""
    if first is None or second is None or first is second:
        return first is second
    if is_dense(first) != is_dense(second) or first.shape != second.shape:
        return False
    return not (first != second).sum()


def stack(matrices: list[Matrix]) -> Matrix:
    """Stack the matrices vertically. The result is dense only if all of them are."""
    if all(map(is_dense, matrices)):
        return np.vstack(matrices)
    return sparse.vstack([sparse.csr_array(matrix) for matrix in matrices], format="csr")


def rescale(matrix: Matrix, row_factors: Array | None, column_factors: Array | None) -> Matrix:
    """Return diag(row_factors) @ matrix @ diag(column_factors). None means that the factors are all 1."""
    if is_dense(matrix):
        scaled = matrix if row_factors is None else matrix * row_factors[:, None]
        return scaled if column_factors is None else scaled * column_factors
    values = matrix.data if row_factors is None else matrix.data * np.repeat(row_factors, np.diff(matrix.indptr))
    values = values if column_factors is None else values * column_factors[matrix.indices]
    return with_values(matrix, values)


def with_values(matrix: Matrix, values: Array) -> Matrix:
    """Return a sparse matrix with the same sparsity pattern and the given values.

    It shares no array with the original, because SciPy sorts and prunes entries in place.
    """
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape, copy=True)


def group_max(groups: Array, values: Array, group_count: int) -> Array:
    """Return the largest value in each group, or zero if that is larger. `groups` gives each value's group."""
    largest = np.zeros(group_count)
    np.maximum.at(largest, groups, values)
    return largest


def row_max(matrix: Matrix, weights: Array | None = None) -> Array:
    """Return max_j |matrix_ij · weights_j| for each row i."""
    weighted = rescale(matrix, None, weights)
    if is_dense(weighted):
        return np.maximum(weighted.max(axis=1, initial=0.0), -weighted.min(axis=1, initial=0.0))
    rows, _, values = entries(weighted)
    return group_max(rows, np.abs(values), matrix.shape[0])


def owned_entries_of_product(left: Matrix, row_owner: Array, right: Matrix, column_owner: Array) -> Matrix:
    """Return the entries of `left @ right` whose row and column belong to the same player, without forming the others.

    Each inner index of the product is split into one copy for each player. A row of `left` and a column of `right` use
    only their owner's copies, so they meet only if they have the same owner.
    """
    owner_count = int(column_owner.max(initial=0)) + 1 + int(row_owner.max(initial=0))
    rows, left_inner, left_values = entries(left)
    right_inner, columns, right_values = entries(right)
    keys = np.r_[left_inner * owner_count + row_owner[rows], right_inner * owner_count + column_owner[columns]]
    copies, copy_index = np.unique(keys, return_inverse=True)
    left_shape, right_shape = (left.shape[0], len(copies)), (len(copies), right.shape[1])
    split_left = assemble(rows, copy_index[: len(rows)], left_values, left_shape, as_dense=False)
    split_right = assemble(copy_index[len(rows) :], columns, right_values, right_shape, as_dense=False)
    return split_left @ split_right


def connected_components(node_count: int, first: Array, second: Array) -> Array:
    """Label each node by its component, in the undirected graph with the edges (first[k], second[k])."""
    graph = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(node_count, node_count))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


def max_norm(vector: Array) -> float:
    """Return the largest absolute value of an entry. A NaN counts as infinite."""
    largest = float(np.abs(vector).max(initial=0.0))
    return largest if largest == largest else np.inf


def null_space(matrix: Array, tolerance: float = RANK_TOL) -> Array:
    """Return an orthonormal basis of the null space, as columns.

    The tolerance on the singular values is absolute, so the rows must be of order 1.
    """
    if not matrix.size:
        return np.eye(matrix.shape[1])
    _, singular_values, right_vectors = np.linalg.svd(matrix)
    return right_vectors[int((singular_values > tolerance).sum()) :].T


@dataclass(frozen=True, eq=False)
class Jacobian:
    """A Jacobian, usually of the players' stacked cost gradients, stored as `direct + left @ right`.

    Each row of `right` defines an aggregate: a long linear sum of variables, such as a market's total output. `left`
    holds the derivatives with respect to the aggregates. The product would be dense, so it is formed only on request.
    Both factors are None if there are no aggregates, or if the game is stored in dense arrays.
    """

    direct: Matrix
    left: Matrix = None
    right: Matrix = None

    __array_ufunc__ = None  # This makes `array @ jacobian` call `__rmatmul__`.

    @property
    def is_dense(self) -> bool:
        return is_dense(self.direct)

    def __matmul__(self, x: Array) -> Array:
        return self.direct @ x if self.left is None else self.direct @ x + self.left @ (self.right @ x)

    def __rmatmul__(self, x: Array) -> Array:
        return x @ self.direct if self.left is None else x @ self.direct + x @ self.left @ self.right

    def __add__(self, other: "Jacobian") -> "Jacobian":
        factored = [term for term in (self, other) if term.left is not None]
        if len(factored) < 2:
            return replace((factored or [self])[0], direct=self.direct + other.direct)
        left = sparse.hstack([self.left, other.left], format="csr")
        return Jacobian(self.direct + other.direct, left, stack([self.right, other.right]))

    def multiplied_out(self) -> Matrix:
        return self.direct if self.left is None else self.direct + self.left @ self.right

    def dense(self) -> Array:
        return dense(self.direct) if self.left is None else dense(self.direct) + self.left @ dense(self.right)

    def rescaled(self, row_factors: Array | None, column_factors: Array | None) -> "Jacobian":
        """Return diag(row_factors) @ self @ diag(column_factors). None means that the factors are all 1."""
        direct = rescale(self.direct, row_factors, column_factors)
        if self.left is None:
            return Jacobian(direct)
        return Jacobian(direct, rescale(self.left, row_factors, None), rescale(self.right, None, column_factors))

    def diagonal(self) -> Array:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> Array:
        if self.left is None:
            return self.direct.diagonal()
        return self.direct.diagonal() + self.left.multiply(self.right.T).sum(axis=1)

    def sparsity_edges(self) -> tuple[Array, Array]:
        """Return the sparsity pattern as a graph, by the first and the second node of each edge.

        Nodes 0 to n − 1 are the variables, and node n + k is aggregate k. An aggregate that no row uses has no edges.
        """
        first, second, _ = entries(self.direct)
        n = self.direct.shape[0]
        if self.left is None:
            return first, second
        rows, used_aggregates, _ = entries(self.left)
        aggregates, columns, _ = entries(self.right)
        is_used = np.isin(aggregates, used_aggregates)
        return np.r_[first, rows, columns[is_used]], np.r_[second, n + used_aggregates, n + aggregates[is_used]]

    def row_max(self, weights: Array) -> Array:
        """Return the largest absolute term in each row of `self @ weights`, with the product written out."""
        largest = row_max(self.direct, weights)
        if self.left is None:
            return largest
        return np.maximum(largest, row_max(self.left, row_max(self.right, weights)))

    def own_entries(self, owner: Array) -> tuple[Array, Array, Array]:
        """Return the rows, columns and values of the nonzeros whose row and column have the same owner."""
        rows, columns, values = entries(self.direct)
        is_own = owner[rows] == owner[columns]
        shape = self.direct.shape
        blocks = assemble(rows[is_own], columns[is_own], values[is_own], shape, as_dense=False)
        if self.left is not None:
            blocks = blocks + owned_entries_of_product(self.left, owner, self.right, owner)
        return entries(blocks)

    def own_blocks(self, owner: Array) -> Matrix:
        """Return the block-diagonal part, whose blocks are the players' Hessians in their own variables."""
        if self.is_dense:
            return np.where(owner[:, None] == owner, self.direct, 0.0)
        return assemble(*self.own_entries(owner), self.direct.shape, as_dense=False)

    def __abs__(self) -> "Jacobian":
        """Return |direct| + |left| @ |right|. Its product with |x| sums the sizes of the terms of `self @ x`."""
        return Jacobian(*(None if part is None else abs(part) for part in (self.direct, self.left, self.right)))

    def block(self, variables: slice) -> Matrix:
        """Return the diagonal block for a range of variables."""
        block = self.direct[variables, variables]
        return block if self.left is None else block + self.left[variables] @ self.right[:, variables]
