"""Whether a symmetric matrix is positive definite or semidefinite, allowing for rounding error.

A symmetric eigensolver is backward stable: it returns the exact eigenvalues of a matrix that differs from the given one
by rounding error. By Weyl's inequality, no eigenvalue moves by more than the norm of that difference. For a matrix H of
order n, the bound used here is n · ROUNDING_ERROR · max |H_ij|.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gnep.thresholds import CONVEXITY_ROUNDING, ROUNDING_ERROR, SEMIDEFINITE_SHIFT

from .matrices import MAX_DENSE_VARIABLES, Array, Matrix, dense, entries, is_dense
from .sparse_systems import definite_solver

# A larger sparse matrix is factored instead, which shows that it is semidefinite but gives no bound on its curvature.
MAX_EIGENVALUE_ORDER = MAX_DENSE_VARIABLES // 4


class Spectrum(NamedTuple):
    """Eigenvalues in rising order, with a bound on their error. Leading axes are those of a stack of matrices."""

    values: Array
    error: Array

    @property
    def least(self) -> Array:
        return self.values.min(axis=-1, initial=np.inf)

    @property
    def is_definite(self) -> Array:
        """Whether every eigenvalue is certainly positive."""
        return self.least > self.error

    @property
    def is_semidefinite(self) -> Array:
        """Whether no eigenvalue is certainly negative."""
        return self.least >= -self.error

    @property
    def is_positive(self) -> Array:
        """Which eigenvalues are certainly positive."""
        return self.values > self.error[..., None]


def spectrum(H: Array, basis: Array | None = None, data_error: float = 0.0) -> Spectrum:
    """Return the eigenvalues of H or, given orthonormal columns Z as the basis, those of the reduced matrix Z'HZ.

    `data_error` is the uncertainty that the caller's data leave in an eigenvalue, where that exceeds rounding error.
    """
    rounding = H.shape[-1] * ROUNDING_ERROR * np.abs(H).max(axis=(-2, -1), initial=0.0)
    return Spectrum(np.linalg.eigvalsh(H if basis is None else basis.T @ H @ basis), np.maximum(rounding, data_error))


def gershgorin_bounds(H: Matrix) -> Array:
    """Return d with H ⪰ diag(d), where H has no negative diagonal entry. In any case no eigenvalue is below min(d)."""
    diagonal = H.diagonal()
    return 2 * diagonal - abs(H).sum(axis=1)


def convexity_moduli(blocks: Array) -> Array:
    """For each matrix H of a stack, return the largest μ with H ⪰ μ·diag(H), or −1 if H is not semidefinite.

    H is scaled to a unit diagonal first, so that one variable's large curvature cannot hide another's negative one.
    """
    diagonal = np.einsum("kii->ki", blocks)
    has_no_curvature = diagonal <= 0
    root = np.sqrt(np.where(has_no_curvature, 1.0, diagonal))
    scaled = blocks / root[:, :, None] / root[:, None, :]
    np.einsum("kii->ki", scaled)[:] = 1.0
    eigenvalues = spectrum(scaled, data_error=CONVEXITY_ROUNDING * blocks.shape[1])
    # In a semidefinite matrix, a row whose diagonal entry is not positive is zero.
    has_bad_row = (has_no_curvature & blocks.any(axis=2)).any(axis=1)
    is_convex = eigenvalues.is_semidefinite & ~has_bad_row
    return np.where(is_convex, np.maximum(eigenvalues.least - eigenvalues.error, 0.0), -1.0)


def is_convex_matrix(H: Array) -> bool:
    """Test whether a dense matrix is positive semidefinite."""
    return bool(convexity_moduli(H[None])[0] >= 0) if len(H) else True


def matrix_modulus(H: Matrix) -> Array | None:
    """Return a vector μ ≥ 0 with H ⪰ diag(μ), or None if H is not shown to be positive semidefinite."""
    if ((bounds := gershgorin_bounds(H)) >= 0).all():
        return bounds
    diagonal = H.diagonal()
    if is_dense(H) or len(diagonal) <= MAX_EIGENVALUE_ORDER:
        modulus = convexity_moduli(dense(H)[None])[0]
        return modulus * diagonal if modulus >= 0 else None
    if (diagonal[entries(H)[0]] <= 0).any():
        return None
    shift = sparse.diags_array(np.where(diagonal > 0, SEMIDEFINITE_SHIFT * diagonal, 1.0))
    return None if definite_solver(H + shift) is None else np.zeros(len(diagonal))
