"""The least of a convex quadratic over a linear program's polyhedron, with a bound that is checked by duality.

Points are written z + hull @ t, which meets the equalities. For any multipliers y on the other constraints, the least
of the Lagrangian over all t is a bound. A solver only proposes them.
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


def least_convex(
    program: LinearProgram, z: Array, hull: Array, H: Array, slope: Array, noise: float, clock: Clock
) -> tuple[float, Array]:
    """Of ½t'Ht + slope't, where `noise` is the error in the slope: a bound, and a t that comes near it."""
    bends, basis = np.linalg.eigh(H)
    is_flat = bends <= NODE_ZERO_CURVATURE * bends.max(initial=0.0)
    bends, slope, hull = np.where(is_flat, 0.0, bends), slope @ basis, hull @ basis
    is_noise = is_flat & (np.abs(slope) <= noise)
    lost, slope = np.abs(slope[is_noise]).sum(), np.where(is_noise, 0.0, slope)
    if not slope.any():
        return -NODE_RESIDUAL_RADIUS * lost, np.zeros(len(slope))

    C, here = np.vstack([hull, program.A @ hull]), np.r_[z, program.A @ z]
    low, high = np.r_[program.lb, program.lower] - here, np.r_[program.ub, program.upper] - here
    is_kept = (row_max(C) > NODE_ZERO_NORMAL) & (low < high) & (np.isfinite(low) | np.isfinite(high))
    C, low, high = C[is_kept], low[is_kept], high[is_kept]
    if is_flat.all():
        solution = _linear(program, z, hull, slope, is_kept)
    else:
        solution = _quadratic(bends, slope, C, low, high, clock)
    if solution is None:
        return -np.inf, np.zeros(len(slope))

    y = sign_feasible(solution.multipliers, low, high)
    # Along a flat direction the Lagrangian has a least value only if the multipliers cancel the slope.
    is_priced = np.abs(y) > SOLVE_ERROR * max_norm(y)
    y[~is_priced] = 0.0
    y[is_priced] -= np.linalg.lstsq(C[is_priced][:, is_flat].T, (slope + y @ C)[is_flat], rcond=NODE_ZERO_NORMAL)[0]
    y = sign_feasible(y, low, high)
    free, zero_tol = np.full(len(slope), np.inf), noise + SOLVE_ERROR * max_norm(np.abs(y) @ np.abs(C))
    decrease = dual_bound(slope, C, y, (-free, free), (low, high), bends, unbounded_zero_tol=zero_tol)
    lost += np.abs(decrease.residual[is_flat]).sum()
    return float(-decrease.total - NODE_RESIDUAL_RADIUS * lost), basis @ solution.x


def _linear(program: LinearProgram, z: Array, hull: Array, slope: Array, is_kept: Array) -> Solution | None:
    cost = hull @ slope / max_norm(slope)
    solution = program.minimise(cost)
    if solution is None:
        return None
    prices = np.r_[-(cost + solution.multipliers @ program.A), solution.multipliers]
    return Solution((solution.x - z) @ hull, prices[is_kept] * max_norm(slope))


def _quadratic(bends: Array, slope: Array, C: Array, low: Array, high: Array, clock: Clock) -> Solution | None:
    unit, lengths, free = max(max_norm(bends), max_norm(slope)), row_max(C), np.full(len(slope), np.inf)
    limits = np.minimum(low, 0.0) / lengths, np.maximum(high, 0.0) / lengths, -free, free
    for solve in (solve_dense, solve_sparse):
        if (solution := solve(np.diag(bends / unit), slope / unit, C / lengths[:, None], limits, clock)) is not None:
            return Solution(solution.x, solution.multipliers * unit / lengths)
    return None
