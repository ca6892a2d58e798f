"""Rows that are only bounds once the other variables are put in, as q ≤ M·z is once z is."""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Matrix, entries, rescale


class SingletonConstraints:
    """The rows of A that mention exactly one of the movable variables."""

    def __init__(self, A: Matrix, movable: Array) -> None:
        rows, columns, slopes = entries(rescale(A, None, 1.0 * movable))
        is_single = np.bincount(rows, minlength=A.shape[0])[rows] == 1
        self._rows, self._columns, self._slopes = rows[is_single], columns[is_single], slopes[is_single]
        self._held = rescale(A[self._rows], None, 1.0 * ~movable)
        self.are_all = bool(is_single.all())

    def __bool__(self) -> bool:
        return bool(len(self._rows))

    def bounds(self, x: Array, lower: Array, upper: Array, lb: Array, ub: Array) -> tuple[Array, Array]:
        """lb and ub with these rows folded in, where the other variables are as in x."""
        if not self:
            return lb, ub
        used = self._held @ x
        ends = (lower[self._rows] - used) / self._slopes, (upper[self._rows] - used) / self._slopes
        lb, ub = lb.copy(), ub.copy()
        np.maximum.at(lb, self._columns, np.minimum(*ends))
        np.minimum.at(ub, self._columns, np.maximum(*ends))
        return lb, ub
