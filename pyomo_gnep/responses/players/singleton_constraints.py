"""Linear constraints that reduce to bounds on one variable once the other variables are fixed.

For example, q ≤ M·z is an upper bound on q once z is fixed. In general, let x_i be the only free variable in
lower ≤ a x_i + b ≤ upper, where b is the sum of the fixed terms. Then x_i lies between (lower − b)/a and (upper − b)/a.
"""

import numpy as np

from pyomo_gnep.algebra.activity import tighten_bounds
from pyomo_gnep.algebra.matrices import Array, Matrix, entries, rescale, stack


class SingletonConstraints:
    """The constraints `lower <= A x <= upper` that depend on exactly one free variable. It is true if there are any."""

    def __init__(self, A: Matrix, is_free: Array) -> None:
        rows, _, _ = entries(rescale(A, None, 1.0 * is_free))
        free_counts = np.bincount(rows, minlength=A.shape[0])
        self._indices, self._is_free = np.flatnonzero(free_counts == 1), is_free
        # This is true if no constraint has two free variables, so that the feasible set is a box.
        self.covers_all_constraints = bool((free_counts <= 1).all())
        # Each is stored as two inequalities, a'x ≤ upper and −a'x ≤ −lower.
        singletons = A[self._indices]
        self._nonzeros = entries(stack([singletons, -singletons]))

    def __bool__(self) -> bool:
        return bool(len(self._indices))

    def bounds(self, x: Array, lower: Array, upper: Array, lb: Array, ub: Array) -> tuple[Array, Array]:
        """Return lb and ub, tightened by these constraints, where the variables that are not free are as in x."""
        if not self:
            return lb, ub
        is_free, limits = self._is_free, np.concatenate([upper[self._indices], -lower[self._indices]])
        # With infinite bounds on the free variables, no constraint implies a bound on any other.
        low, high = tighten_bounds(self._nonzeros, limits, np.where(is_free, -np.inf, x), np.where(is_free, np.inf, x))
        return np.where(is_free, np.maximum(lb, low), lb), np.where(is_free, np.minimum(ub, high), ub)
