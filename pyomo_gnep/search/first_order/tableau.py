"""The tableau and the restart schedule of the complementary pivoting methods, Lemke's and Lemke-Howson.

A pivot changes the tableau by a matrix of rank one. Those updates are stored as a low-rank correction, and multiplied
out only now and then. With k of them pending, a row or a column costs O(k·n), not the O(n²) of updating every entry.
The initial tableau is never overwritten, so a restart costs nothing.
"""

from collections.abc import Iterator

import numpy as np

from pyomo_gnep.algebra.matrices import Array

# The rank-one updates are multiplied out when there are this many.
MAX_PENDING_PIVOTS = 48
# Random amounts of this size are added to the basic values. That resolves degeneracy, as a lexicographic rule would.
DEGENERACY_PERTURBATION = 1e-9
# A smaller entry of the tableau counts as zero, since it may be the rounding error of earlier pivots.
MIN_COMPLEMENTARY_PIVOT = 1e-11


class Tableau:
    """The matrix T in: basic values = constant + T @ nonbasic values. The caller keeps track of the values.

    With k updates pending, the current matrix is `_T + _columns[:k].T @ _rows[:k]`.
    """

    def __init__(self, T: Array) -> None:
        self._initial = T
        self._columns = np.empty((MAX_PENDING_PIVOTS, T.shape[0]))
        self._rows = np.empty((MAX_PENDING_PIVOTS, T.shape[1]))
        self.restart()

    def restart(self) -> None:
        """Undo all pivots."""
        self._T = self._initial
        self._pending = 0

    def column(self, j: int) -> Array:
        k = self._pending
        return self._T[:, j] + self._rows[:k, j] @ self._columns[:k]

    def exchange(self, i: int, j: int, column: Array) -> None:
        """Swap the i-th basic variable with the j-th nonbasic one, given the current column j.

        The new tableau is T − (column + e_i)(row − e_j)' / T[i, j], where row is the current row i.
        """
        k = self._pending
        row = self._rows[k]
        np.add(self._T[i], self._columns[:k, i] @ self._rows[:k], out=row)
        row[j] -= 1.0
        factor = -1.0 / column[i]
        np.multiply(column, factor, out=self._columns[k])
        self._columns[k, i] += factor
        self._pending += 1
        if self._pending == MAX_PENDING_PIVOTS:
            self._T = self._T + self._columns.T @ self._rows
            self._pending = 0


def luby_sequence(unit: int) -> Iterator[int]:
    """Yield Luby's sequence 1, 1, 2, 1, 1, 2, 4, ... times the unit.

    These serve as limits on the lengths of restarted paths, which vary too widely for a single limit.
    """
    # The sequence consists of runs 1, 2, 4, ..., each up to the largest power of two that divides the run's number.
    run = length = 1
    while True:
        yield unit * length
        longest = run & -run
        if length == longest:
            run += 1
            length = 1
        else:
            length *= 2
