"""The constraints of a game."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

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
    fixed_term_size: Array | float = (
        0.0  # the size of the terms in each row's limits that are fixed continuous variables
    )

    def __len__(self) -> int:
        return len(self.lower)

    def values(self, x: Array) -> Array:
        return self.A @ x if self.nonlinear is None else np.concatenate([self.A @ x, self.nonlinear.values(x)])

    def jacobian(self, x: Array) -> Matrix:
        return self.A if self.nonlinear is None else stack([self.A, self.nonlinear.jacobian(x, is_dense(self.A))])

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
