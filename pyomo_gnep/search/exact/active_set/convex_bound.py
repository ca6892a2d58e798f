"""A lower bound on a convex quadratic over the feasible set of a linear program, by weak duality.

Points are written z + basis·t, where z is feasible and the basis spans the null space of the equalities. The other
bounds and constraints become low ≤ Ct ≤ high. For any multipliers y on those, the minimum over all t of the Lagrangian

    ½ t'Ht + g't + y'(Ct − limit),   where limit_j is high_j if y_j > 0 and low_j if y_j < 0,

is a lower bound. A solver only proposes y, so the bound holds however well it did. In the eigenvectors of H, that
minimum has a closed form. Along a flat direction, with a zero eigenvalue, it is finite only if g + C'y vanishes there.
A residual within rounding error counts as zero, and the bound is lowered by its effect over a fixed radius.
"""

import numpy as np

from pyomo_gnep.algebra.duality import dual_bound, sign_feasible
from pyomo_gnep.algebra.matrices import Array, max_norm, row_max
from pyomo_gnep.clock import Clock
from pyomo_gnep.subsolvers.daqp import solve_dense
from pyomo_gnep.subsolvers.highs import LinearProgram
from pyomo_gnep.subsolvers.piqp import solve_sparse
from pyomo_gnep.subsolvers.solution import Solution
from pyomo_gnep.thresholds import NODE_RESIDUAL_RADIUS, NODE_ZERO_CURVATURE, NODE_ZERO_NORMAL, SOLVE_ERROR


def convex_lower_bound(
    program: LinearProgram, z: Array, basis: Array, H: Array, g: Array, gradient_error: float, clock: Clock
) -> tuple[float, Array]:
    """Return a lower bound on ½ t'Ht + g't, and a t that comes near it. The bound is −inf if the solvers fail."""
    eigenvalues, eigenvectors = np.linalg.eigh(H)
    is_flat = eigenvalues <= NODE_ZERO_CURVATURE * eigenvalues.max(initial=0.0)
    # From here on the coordinates are those of the eigenvectors, in which the Hessian is diagonal.
    eigenvalues, g, basis = np.where(is_flat, 0.0, eigenvalues), g @ eigenvectors, basis @ eigenvectors
    is_negligible = is_flat & (np.abs(g) <= gradient_error)
    neglected, g = np.abs(g[is_negligible]).sum(), np.where(is_negligible, 0.0, g)
    if not g.any():
        return -NODE_RESIDUAL_RADIUS * neglected, np.zeros(len(g))

    C, values = np.vstack([basis, program.A @ basis]), np.r_[z, program.A @ z]
    low, high = np.r_[program.lb, program.lower] - values, np.r_[program.ub, program.upper] - values
    is_kept = (row_max(C) > NODE_ZERO_NORMAL) & (low < high) & (np.isfinite(low) | np.isfinite(high))
    C, low, high = C[is_kept], low[is_kept], high[is_kept]
    if is_flat.all():
        solution = _solve_linear(program, z, basis, g, is_kept)
    else:
        solution = _solve_quadratic(eigenvalues, g, C, low, high, clock)
    if solution is None:
        return -np.inf, np.zeros(len(g))

    y = sign_feasible(solution.multipliers, low, high)
    # Correct the nonzero multipliers by least squares, so that they cancel the gradient along the flat directions.
    is_active = np.abs(y) > SOLVE_ERROR * max_norm(y)
    y[~is_active] = 0.0
    y[is_active] -= np.linalg.lstsq(C[is_active][:, is_flat].T, (g + y @ C)[is_flat], rcond=NODE_ZERO_NORMAL)[0]
    y = sign_feasible(y, low, high)
    infinite, zero_tol = np.full(len(g), np.inf), gradient_error + SOLVE_ERROR * max_norm(np.abs(y) @ np.abs(C))
    decrease = dual_bound(g, C, y, (-infinite, infinite), (low, high), eigenvalues, unbounded_zero_tol=zero_tol)
    neglected += np.abs(decrease.residual[is_flat]).sum()
    return float(-decrease.total - NODE_RESIDUAL_RADIUS * neglected), eigenvectors @ solution.x


def _solve_linear(program: LinearProgram, z: Array, basis: Array, g: Array, is_kept: Array) -> Solution | None:
    """Minimise g't on the program itself. Return t and the multipliers of the kept rows of C, or None on failure."""
    cost = basis @ g / max_norm(g)
    solution = program.minimise(cost)
    if solution is None:
        return None
    # The multipliers of the bounds are minus the reduced costs.
    multipliers = np.r_[-(cost + solution.multipliers @ program.A), solution.multipliers]
    return Solution((solution.x - z) @ basis, multipliers[is_kept] * max_norm(g))


def _solve_quadratic(diagonal: Array, g: Array, C: Array, low: Array, high: Array, clock: Clock) -> Solution | None:
    """Minimise ½ t'diag(diagonal)t + g't subject to low ≤ Ct ≤ high, or return None if both solvers fail."""
    scale, norms, infinite = max(max_norm(diagonal), max_norm(g)), row_max(C), np.full(len(g), np.inf)
    # The limits are widened to hold t = 0, which is feasible only to the linear program's tolerance.
    limits = np.minimum(low, 0.0) / norms, np.maximum(high, 0.0) / norms, -infinite, infinite
    for solve in (solve_dense, solve_sparse):
        if (solution := solve(np.diag(diagonal / scale), g / scale, C / norms[:, None], limits, clock)) is not None:
            return Solution(solution.x, solution.multipliers * scale / norms)
    return None
