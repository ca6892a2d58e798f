"""Linear functions over a box: their ranges, and the bounds that their limits imply for the variables.

These are the activity bounds and the bound tightening of presolve in linear programming. The bounds `lb` and `ub` are
vectors, or matrices with a column for each of several boxes.
"""

import numpy as np

from .matrices import Array, Matrix, entries

Entries = tuple[Array, Array, Array]  # The rows, columns and values of a matrix's nonzeros, row by row.


def activity_range(A: Matrix, lb: Array, ub: Array) -> tuple[Array, Array]:
    """Return the least and the largest value of each row of `A @ x`. For several boxes, the bounds must be finite."""
    if lb.ndim > 1:
        positive, negative = A * (A > 0), A * (A < 0)
        return positive @ lb + negative @ ub, positive @ ub + negative @ lb
    rows, columns, values = entries(A)
    ends = values * lb[columns], values * ub[columns]
    least, most = (np.bincount(rows, end(*ends), A.shape[0]) + 0.0 for end in (np.minimum, np.maximum))
    return least, most


def tighten_bounds(
    nonzeros: Entries, limits: Array, lb: Array, ub: Array, is_usable: Array | bool = True, rounding: float = 0.0
) -> tuple[Array, Array]:
    """Return the bounds, tightened by one pass over the constraints `A @ x <= limits`.

    Each nonzero a_ij gives a_ij·x_j ≤ limit_i − Σ_{k≠j} min(a_ik·x_k), unless `is_usable` excludes it. The right side
    is raised by the share `rounding` of its terms.
    """
    rows, columns, values = nonzeros
    if not len(rows):
        return lb.copy(), ub.copy()
    as_column = (-1,) + (1,) * (lb.ndim - 1)
    a, limit = values.reshape(as_column), limits[rows].reshape(as_column)
    least = np.minimum(a * lb[columns], a * ub[columns])
    others, size_of_others = _sums_of_others(rows, least)
    slack = limit - others + (rounding * (np.abs(limit) + size_of_others) if rounding else 0.0)
    lb, ub, bound = lb.copy(), ub.copy(), slack / a
    # An infinite term among the others leaves an infinite or undefined bound, which changes nothing.
    gives_upper, gives_lower = is_usable & (values > 0), is_usable & (values < 0)
    np.fmin.at(ub, columns[gives_upper], bound[gives_upper])
    np.fmax.at(lb, columns[gives_lower], bound[gives_lower])
    return lb, ub


def _sums_of_others(rows: Array, terms: Array) -> tuple[Array, Array]:
    """For each term, return the sum of the other terms in its row, and the sum of their absolute values.

    Subtracting a term from the row's total would cancel if it dominates the row, so the largest is left out instead.
    """
    is_first = np.concatenate([[True], rows[1:] != rows[:-1]])
    starts, group = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    sizes = np.abs(terms)
    is_largest = sizes == np.maximum.reduceat(sizes, starts)[group]
    is_dominant = is_largest & (np.add.reduceat(is_largest, starts, dtype=int)[group] == 1)

    def others(values: Array) -> Array:
        without_dominant = np.add.reduceat(np.where(is_dominant, 0.0, values), starts)[group]
        return np.where(is_dominant, without_dominant, np.add.reduceat(values, starts)[group] - values)

    return others(terms), others(sizes)
