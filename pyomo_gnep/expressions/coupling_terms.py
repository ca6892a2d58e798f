"""Large coupling terms in a quadratic that is kept as a sum of products of affine functions.

A *coupling term* is a square in several variables, such as the penalty 1e12·(x − y)². It is flat along x = y, where the
other terms alone decide the curvature. Once the products are summed into one Hessian, the penalty's rounding error can
exceed those terms, and a nonconvex function can pass for a convex one. The test of convexity in curvature.py therefore
works from the separate products.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.thresholds import MAX_COUPLING_RATIO, ROUNDING_ERROR

# Each pair holds two affine functions of the variables y, as their coefficients followed by their constant.
Products = tuple[tuple[Array, Array], ...]


def hessian_lower_bound(products: Products) -> Array:
    """Return a matrix L with H ⪰ L, where H is the Hessian of the sum in the variables that occur in it.

    L is H with each coupling term scaled down to at most MAX_COUPLING_RATIO times the largest product that is not a
    square. A square is convex, so this can only lower the Hessian, and the rounding error of L hides no negative
    curvature.
    """
    if not products:
        return np.zeros((0, 0))
    left, right = _factor_matrices(products)
    reduction = np.maximum(_coupling_ratios(left, right) / MAX_COUPLING_RATIO, 1.0)
    half = (left / reduction[:, None]).T @ right
    return half + half.T


def _factor_matrices(products: Products) -> tuple[Array, Array]:
    """Return the coefficients of the left and of the right factors, a row for each product.

    The constants are dropped, and so are the columns of variables that occur in no product.
    """
    left, right = (np.array(factors)[:, :-1] for factors in zip(*products))
    is_used = left.any(axis=0) | right.any(axis=0)
    return left[:, is_used], right[:, is_used]


def _coupling_ratios(left: Array, right: Array) -> Array:
    """Return the size of each coupling term divided by that of the largest product which is not a square.

    The ratio is zero for any other product, and for all of them if every product is a square.
    """
    left_size, right_size = (np.abs(factor).max(axis=1, initial=0.0) for factor in (left, right))
    # A product is a square if its factors agree once they are scaled to the same size.
    first, second = left * right_size[:, None], right * left_size[:, None]
    is_square = (np.abs(first - second) <= 2 * ROUNDING_ERROR * np.abs(first)).all(axis=1)
    is_coupling = is_square & (np.count_nonzero(left, axis=1) > 1)
    sizes = left_size * right_size
    return sizes * is_coupling / (sizes[~is_square].max(initial=0.0) or np.inf)
