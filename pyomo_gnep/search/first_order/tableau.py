"""A pivoting tableau that stores the pivots as a low-rank correction.

After k pivots a row or a column costs O(k·n), not the O(n²) of updating the whole tableau, and a restart costs nothing.
"""

from collections.abc import Iterator

import numpy as np

from pyomo_gnep.algebra.matrices import Array

PENDING = 48  # pivots that are kept as a correction before they are multiplied out
PERTURBATION = 1e-9  # added at random to the basic values, which breaks every tie as a lexicographic rule would
PIVOT = 1e-11  # smaller entries count as zero, since they may be the rounding error of earlier pivots


class Tableau:
    """basic values = constant + T @ nonbasic values."""

    def __init__(self, T: Array) -> None:
        self._first = T
        self._columns, self._rows = np.empty((PENDING, T.shape[0])), np.empty((PENDING, T.shape[1]))
        self.restart()

    def restart(self) -> None:
        self._T = self._first
        self._count = 0

    def column(self, j: int) -> Array:
        k = self._count
        return self._T[:, j] + self._rows[:k, j] @ self._columns[:k]

    def exchange(self, i: int, j: int, column: Array) -> None:
        """Swap the i-th basic variable with the j-th nonbasic one, given the present column j.

        The new tableau is T − (column + e_i)(row − e_j) / pivot.
        """
        k = self._count
        row = self._rows[k]
        np.add(self._T[i], self._columns[:k, i] @ self._rows[:k], out=row)
        row[j] -= 1.0
        factor = -1.0 / column[i]
        np.multiply(column, factor, out=self._columns[k])
        self._columns[k, i] += factor
        self._count += 1
        if self._count == PENDING:
            self._T = self._T + self._columns.T @ self._rows
            self._count = 0


def restart_lengths(unit: int) -> Iterator[int]:
    """Luby's sequence 1, 1, 2, 1, 1, 2, 4, ... times the unit. Path lengths vary too widely for one cut-off."""
    run = length = 1
    while True:
        yield unit * length
        longest = run & -run  # the largest power of two that divides the number of the run
        if length == longest:
            run += 1
            length = 1
        else:
            length *= 2
