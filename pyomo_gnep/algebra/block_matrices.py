"""Assembles a sparse square matrix from its blocks many times, while their values change and their pattern does not.

The pattern is sorted once, in a fill-reducing order. Each later matrix, and each principal submatrix of it, then takes
only a few array operations.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .matrices import Array, Matrix
from .sparse_systems import EliminationOrder

# Derivatives that were zero at one point may enlarge the sparsity pattern by this factor before it is ordered anew.
MAX_PATTERN_GROWTH = 1.05


class Block(NamedTuple):
    """A CSR matrix, or its transpose, whose first entry is at this row and column."""

    matrix: Matrix
    row: int
    column: int
    is_transposed: bool = False

    def positions(self) -> tuple[Array, Array]:
        """Return the row and the column of each stored entry."""
        major = np.repeat(np.arange(self.matrix.shape[0]), np.diff(self.matrix.indptr))
        rows, columns = (self.matrix.indices, major) if self.is_transposed else (major, self.matrix.indices)
        return self.row + rows, self.column + columns


class _Selection(NamedTuple):
    """A principal submatrix: its indices in the whole, its entries there, its CSC structure and its order."""

    kept: Array
    entries: Array
    indices: Array
    indptr: Array
    order: Array


class BlockPattern:
    """The pattern of some blocks and of the whole diagonal. An earlier pattern's order is kept if it is as large."""

    def __init__(self, blocks: list[Block], size: int, earlier: "BlockPattern | None") -> None:
        self._structure = [(block.matrix.indptr.copy(), block.matrix.indices.copy()) for block in blocks]
        positions = [block.positions() for block in blocks] + [(np.arange(size),) * 2]
        rows, columns = (np.concatenate(indices) for indices in zip(*positions))
        self.elimination: EliminationOrder
        self._ordered_count: int
        if earlier and earlier.size == size and len(rows) <= MAX_PATTERN_GROWTH * earlier._ordered_count:
            self.elimination, self._ordered_count = earlier.elimination, earlier._ordered_count
        else:
            pattern = sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(size, size)).tocsr()
            self.elimination, self._ordered_count = EliminationOrder(pattern), len(rows)
        self.size: int = size
        position = self.elimination.position
        keys, self._entry_of = np.unique(position[columns] * size + position[rows], return_inverse=True)
        self._columns, self._rows = np.divmod(keys, size)
        self._last_selection: _Selection | None = None

    def fits(self, blocks: list[Block]) -> bool:
        return len(blocks) == len(self._structure) and all(
            np.array_equal(block.matrix.indptr, indptr) and np.array_equal(block.matrix.indices, indices)
            for block, (indptr, indices) in zip(blocks, self._structure)
        )

    def submatrix(self, blocks: list[Block], kept: Array, diagonal: Array) -> tuple[Matrix, Array]:
        """Return the principal submatrix on the indices `kept`, with `diagonal` added, in CSC format.

        It is in the order of elimination. The second member gives, for each of its rows, that row's place in `kept`.
        """
        selection = self._last_selection
        if selection is None or not np.array_equal(selection.kept, kept):
            selection = self._last_selection = self._selected(kept)
        added = np.zeros(self.size)
        added[kept] = diagonal
        values = np.bincount(self._entry_of, np.concatenate([*(block.matrix.data for block in blocks), added]))
        arrays = values.take(selection.entries), selection.indices, selection.indptr
        return sparse.csc_array(arrays, shape=(len(kept),) * 2), selection.order

    def _selected(self, kept: Array) -> _Selection:
        positions, is_kept = self.elimination.position[kept], np.zeros(self.size, bool)
        is_kept[positions] = True
        entries = np.flatnonzero(is_kept[self._rows] & is_kept[self._columns])
        new_index = np.cumsum(is_kept, dtype=np.int32) - 1
        indptr = np.zeros(len(kept) + 1, np.int32)
        np.cumsum(np.bincount(new_index[self._columns[entries]], minlength=len(kept)), out=indptr[1:])
        order = np.empty(len(kept), int)
        order[new_index[positions]] = np.arange(len(kept))
        return _Selection(kept, entries, new_index[self._rows[entries]], indptr, order)
