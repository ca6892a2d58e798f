"""The constraints of a game, `lower <= g(x) <= upper`, with their values, Jacobian and sparsity pattern.

A constraint *applies to* a player if that player must satisfy it when it deviates. One that has an owner applies to
that player alone, even if it also depends on rivals' variables. A shared one has no owner.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.activity import activity_range, tighten_bounds
from pyomo_gnep.algebra.matrices import Array, Matrix, entries, is_dense, stack
from pyomo_gnep.compatibility import LoadsOldPickles
from pyomo_gnep.thresholds import INFINITE_BOUND

from .graph_constraints import GraphConstraints
from .nonlinear_constraints import NonlinearConstraints

# This is the `owner` of a shared constraint, which applies to every player on whose variables it depends.
SHARED = -1


def with_infinite_limits(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Replace the user's limits by ±inf where they are so large that they mean "no limit". Equalities are kept."""
    is_range = lower < upper
    has_no_lower = is_range & (lower <= -INFINITE_BOUND)
    has_no_upper = is_range & (upper >= INFINITE_BOUND)
    return np.where(has_no_lower, -np.inf, lower), np.where(has_no_upper, np.inf, upper)


@dataclass(frozen=True, eq=False)
class Constraints(LoadsOldPickles):
    """The constraints `lower <= g(x) <= upper`, where g lists the linear ones, `A @ x`, before the nonlinear ones."""

    A: Matrix
    lower: Array
    upper: Array
    owner: Array  # The index of the player who owns each constraint, or SHARED.
    nonlinear: NonlinearConstraints | GraphConstraints | None = None
    # Terms in fixed continuous variables are moved into the limits. This is their magnitude in each constraint, by
    # which its feasibility tolerance grows, since the fixed values may carry another solver's error.
    fixed_term_size: Array | float = 0.0

    def __len__(self) -> int:
        return len(self.lower)

    def values(self, x: Array) -> Array:
        return self.A @ x if self.nonlinear is None else np.concatenate([self.A @ x, self.nonlinear.values(x)])

    def jacobian(self, x: Array) -> Matrix:
        return self.A if self.nonlinear is None else stack([self.A, self.nonlinear.jacobian(x, is_dense(self.A))])

    def selected(self, indices: Array, columns: Array | None = None) -> "Constraints":
        """Return the constraints at these sorted indices, which may repeat, in these variables or in all."""
        linear_count = self.A.shape[0]
        A = self.A[indices[indices < linear_count]]
        nonlinear_indices = indices[indices >= linear_count] - linear_count
        return Constraints(
            A if columns is None else A[:, columns],
            self.lower[indices],
            self.upper[indices],
            self.owner[indices],
            self.nonlinear.selected(nonlinear_indices, columns) if self.nonlinear and len(nonlinear_indices) else None,
            np.broadcast_to(self.fixed_term_size, len(self))[indices],
        )

    def value_range(self, lb: Array, ub: Array) -> tuple[Array, Array]:
        """Return the least and the largest value of each constraint over a box, which are ±inf for a nonlinear one."""
        lowest, highest = activity_range(self.A, lb, ub)
        infinite = np.full(len(self) - len(lowest), np.inf)
        return np.r_[lowest, -infinite], np.r_[highest, infinite]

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
        """The rows, columns and values of the nonzeros of A."""
        return entries(self.A)

    @cached_property
    def abs_A(self) -> Matrix:
        return abs(self.A)

    @cached_property
    def limit_sizes(self) -> Array:
        """The largest absolute value among each constraint's finite limits."""
        limits = np.abs([self.lower, self.upper])
        return np.where(np.isfinite(limits), limits, 0.0).max(axis=0)

    @cached_property
    def sparsity(self) -> tuple[Array, Array]:
        """The rows and columns of the Jacobian's nonzeros, which pair each constraint with the variables in it."""
        rows, columns, _ = self.linear_entries
        if self.nonlinear is None:
            return rows, columns
        nonlinear_rows, nonlinear_columns = self.nonlinear.sparsity
        return np.r_[rows, nonlinear_rows + self.A.shape[0]], np.r_[columns, nonlinear_columns]
