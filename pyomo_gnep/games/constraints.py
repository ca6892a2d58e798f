"""The constraints of a game."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.activity import activity_range, tighten_bounds
from pyomo_gnep.algebra.matrices import Array, Matrix, entries, is_dense, stack
from pyomo_gnep.compatibility import LoadsOldPickles
from pyomo_gnep.thresholds import INFINITE_BOUND

from .nonlinear_constraints import NonlinearConstraints

SHARED = -1  # the owner of a row that binds every player whose variables it mentions


def with_infinite_limits(lower: Array, upper: Array) -> tuple[Array, Array]:
    """A user's limits, without those that stand for none."""
    is_range = lower < upper
    return np.where(is_range & (lower <= -INFINITE_BOUND), -np.inf, lower), np.where(
        is_range & (upper >= INFINITE_BOUND), np.inf, upper
    )


@dataclass(frozen=True, eq=False)
class Constraints(LoadsOldPickles):
    """Constraints `lower <= g(x) <= upper`: first the linear ones, `A @ x`, then the curved ones."""

    A: Matrix
    lower: Array
    upper: Array
    owner: Array
    nonlinear: NonlinearConstraints | None = None
    fixed_term_size: Array | float = 0.0  # The size of the terms in each limit that are fixed continuous variables.

    def __len__(self) -> int:
        return len(self.lower)

    def values(self, x: Array) -> Array:
        return self.A @ x if self.nonlinear is None else np.concatenate([self.A @ x, self.nonlinear.values(x)])

    def jacobian(self, x: Array) -> Matrix:
        return self.A if self.nonlinear is None else stack([self.A, self.nonlinear.jacobian(x, is_dense(self.A))])

    def selected(self, indices: Array, columns: Array | None = None) -> "Constraints":
        """Return the constraints at these rising indices, which may repeat, in these variables or in all."""
        linear_count = self.A.shape[0]
        A, nonlinear_indices = self.A[indices[indices < linear_count]], indices[indices >= linear_count] - linear_count
        return Constraints(
            A if columns is None else A[:, columns],
            self.lower[indices],
            self.upper[indices],
            self.owner[indices],
            self.nonlinear.selected(nonlinear_indices, columns) if self.nonlinear and len(nonlinear_indices) else None,
            np.broadcast_to(self.fixed_term_size, len(self))[indices],
        )

    def value_range(self, lb: Array, ub: Array) -> tuple[Array, Array]:
        """Return the range of each constraint's value over a box. That of a nonlinear one is left infinite."""
        least, most = activity_range(self.A, lb, ub)
        infinite = np.full(len(self) - len(least), np.inf)
        return np.r_[least, -infinite], np.r_[most, infinite]

    def implied_bounds(self, variable_owner: Array, lb: Array, ub: Array) -> tuple[Array, Array]:
        """Return the bounds, tightened by each linear constraint that applies to the variable's owner."""
        rows, columns, values = self.linear_entries
        applies = (self.owner[rows] < 0) | (self.owner[rows] == variable_owner[columns])
        low, high = lb.copy(), ub.copy()
        for coefficients, limits in ((values, self.upper), (-values, -self.lower)):
            if np.isfinite(limits).any():
                implied = tighten_bounds((rows, columns, coefficients), limits, lb, ub, applies)
                low, high = np.maximum(low, implied[0]), np.minimum(high, implied[1])
        return low, high

    @cached_property
    def linear_entries(self) -> tuple[Array, Array, Array]:
        return entries(self.A)

    @cached_property
    def sparsity(self) -> tuple[Array, Array]:
        """Each pair of a row and a variable that it depends on."""
        rows, columns, _ = self.linear_entries
        if self.nonlinear is None:
            return rows, columns
        curved_rows, curved_columns = self.nonlinear.sparsity
        return np.r_[rows, curved_rows + self.A.shape[0]], np.r_[columns, curved_columns]
