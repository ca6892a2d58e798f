"""Sums of products of affine functions, in which a stiff square such as 1e12·(x − y)² can swamp the other terms."""

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.thresholds import CANCELLATION_RATIO, MAX_COUPLING_RATIO, ROUNDING_ERROR

Products = tuple[tuple[Array, Array], ...]  # pairs of vectors over (y, 1)


def hessian_lower_bound(products: Products) -> Array:
    """A lower bound on the Hessian in the variables that it mentions, whose rounding error hides no concave valley."""
    if not products:
        return np.zeros((0, 0))
    left, right = _factors(products)
    half = (left / np.maximum(_stiffness(left, right) / MAX_COUPLING_RATIO, 1.0)[:, None]).T @ right
    return half + half.T


def has_dominant_coupling(products: Products) -> bool:
    return bool(products) and bool(_stiffness(*_factors(products)).max() > CANCELLATION_RATIO)


def _factors(products: Products) -> tuple[Array, Array]:
    left, right = (np.array(factors)[:, :-1] for factors in zip(*products))
    is_mentioned = left.any(axis=0) | right.any(axis=0)
    return left[:, is_mentioned], right[:, is_mentioned]


def _stiffness(left: Array, right: Array) -> Array:
    """For a square that ties several variables, its size over that of the largest product that is no square."""
    left_size, right_size = (np.abs(factor).max(axis=1, initial=0.0) for factor in (left, right))
    first, second = left * right_size[:, None], right * left_size[:, None]
    is_square = (np.abs(first - second) <= 2 * ROUNDING_ERROR * np.abs(first)).all(axis=1)
    sizes, is_tie = left_size * right_size, is_square & (np.count_nonzero(left, axis=1) > 1)
    return sizes * is_tie / (sizes[~is_square].max(initial=0.0) or np.inf)
