"""Rows that are only bounds once the other variables are put in, as q ≤ M·z is once z is."""

import numpy as np

from pyomo_gnep.algebra.activity import tighten_bounds
from pyomo_gnep.algebra.matrices import Array, Matrix, entries, rescale, stack


class SingletonConstraints:
    """The rows of A that mention exactly one of the movable variables."""

    def __init__(self, A: Matrix, movable: Array) -> None:
        rows, _, _ = entries(rescale(A, None, 1.0 * movable))
        counts = np.bincount(rows, minlength=A.shape[0])
        self._rows, self._movable = np.flatnonzero(counts == 1), movable
        self.are_all = bool((counts <= 1).all())
        singletons = A[self._rows]
        self._nonzeros = entries(stack([singletons, -singletons]))

    def __bool__(self) -> bool:
        return bool(len(self._rows))

    def bounds(self, x: Array, lower: Array, upper: Array, lb: Array, ub: Array) -> tuple[Array, Array]:
        """Return lb and ub, tightened by these constraints, where the other variables are as in x."""
        if not self:
            return lb, ub
        movable, limits = self._movable, np.concatenate([upper[self._rows], -lower[self._rows]])
        # With infinite bounds on the movable variables, no constraint implies a bound on any other.
        low, high = tighten_bounds(self._nonzeros, limits, np.where(movable, -np.inf, x), np.where(movable, np.inf, x))
        return np.where(movable, np.maximum(lb, low), lb), np.where(movable, np.minimum(ub, high), ub)
