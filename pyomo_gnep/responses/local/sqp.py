"""A local solve for a small nonlinear player: Newton steps, each a convex quadratic program on the linearised rows.

On so few variables it takes a tenth of Ipopt's time. It lands on bounds exactly, and follows the exact Hessian down a
narrow valley, so penalties do not disturb it. It gives up where a curved row bends away from its tangent.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense, max_norm
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.problem import Problem
from pyomo_gnep.subsolvers.daqp import solve_dense
from pyomo_gnep.subsolvers.solution import Solution
from pyomo_gnep.thresholds import FEASIBILITY_TOL, MACHINE_EPSILON, SOLVE_ERROR

MAX_SQP_VARIABLES = 12  # each step is dense, and Ipopt is more robust on many
STEPS = 60  # enough for the slow approach to a flat minimum
LENGTHS = 0.25 ** np.arange(16)  # that are tried along each step
INSIDE = 1e-6  # of a variable's size; how far it is moved off a bound where its slope is infinite
LONGEST_STEP = 1e3  # sizes, along a direction without curvature
RUNAWAY = 1e12  # the cost is taken to fall for ever


def sqp_solve(player: NonlinearPlayer, problem: Problem, y: Array) -> Solution | None:
    """From y, with the integers held. None unless the steps converge."""
    p, free = problem.rivals.value, ~player.integer & (player.lb < player.ub)
    is_feasible, cost = player.satisfies_constraints(problem, y[:, None])[0], player.formulas.terms_at(y, p).sum()
    for _ in range(STEPS):
        player.clock.work += 300
        size, slopes = np.maximum(problem.accuracy.size, np.abs(y)), _slopes(player, problem, y)
        is_singular = free & ~np.isfinite(slopes).all(axis=0)
        if is_singular.any():
            inward = np.where(y - player.lb < player.ub - y, INSIDE, -INSIDE) * size
            y = player.clip(y + inward * is_singular)
            slopes, cost = _slopes(player, problem, y), player.formulas.terms_at(y, p).sum()
            is_feasible = player.satisfies_constraints(problem, y[:, None])[0]
        step = _step(player, problem, y, slopes, free, size)
        if step is None or not np.isfinite(cost) or max_norm(y) > RUNAWAY:
            return None
        goal, length = step.x, max_norm(((step.x - y) / size)[free])
        for share in LENGTHS if is_feasible else LENGTHS[:1]:
            trial = goal if share == 1 else y + share * (goal - y)
            terms = player.formulas.terms_at(trial, p)
            is_no_worse = terms.sum() <= cost + 4 * MACHINE_EPSILON * np.abs(terms).sum()
            if is_no_worse or (not is_feasible and np.isfinite(terms.sum())):
                if not player.satisfies_constraints(problem, trial[:, None])[0]:
                    return None
                break
        else:
            return Solution(y, step.multipliers) if is_feasible else None
        y, cost, is_feasible = trial, terms.sum(), True
        if share * length <= FEASIBILITY_TOL:
            return Solution(y, step.multipliers)
    return None


def _slopes(player: NonlinearPlayer, problem: Problem, y: Array) -> Array:
    """The gradient of the cost, and then of each row."""
    slope, G = player.derivatives(problem, y)
    return np.vstack([slope, dense(G)])


def _step(
    player: NonlinearPlayer, problem: Problem, y: Array, slopes: Array, free: Array, size: Array
) -> Solution | None:
    """The minimum of the quadratic model, with its curvatures made positive."""
    slope, G = slopes[0, free], slopes[1:, free]
    H = player.formulas.hessian(y, problem.rivals.value)[free][:, free]
    if not np.isfinite(slope.sum() + G.sum()):
        return None
    least = np.abs(slope) / (LONGEST_STEP * size[free])
    root = np.sqrt(
        np.maximum(np.abs(H.diagonal()), np.where(least > 0, least, problem.accuracy.unit / size[free] ** 2))
    )
    H = H / root / root[:, None]
    if not np.isfinite(H).all():  # so far out that a slope or a size has left the range of a double
        return None
    np.fill_diagonal(H, np.where(np.abs(H.diagonal()) < 1 - FEASIBILITY_TOL, 1.0, H.diagonal()))
    curvatures, axes = np.linalg.eigh(H)
    along = np.abs(axes.T @ (slope / root)) / (LONGEST_STEP * np.abs(axes.T) @ (size[free] * root))
    # In these coordinates the Hessian is the identity, whatever its condition.
    basis = axes / np.sqrt(np.maximum(np.abs(curvatures), np.maximum(along, SOLVE_ERROR / 100))) / root[:, None]
    values = np.r_[y[free], player.constraint_values(problem, y[:, None])[:, 0]]
    lower, upper = np.r_[player.lb[free], problem.lower] - values, np.r_[player.ub[free], problem.upper] - values
    rows, c = np.vstack([basis, G @ basis]), slope @ basis
    lengths, unit = np.linalg.norm(rows, axis=1), np.sqrt(problem.accuracy.unit)
    used, endless = lengths > 0, np.full(len(c), np.inf)
    unit = min(max(max_norm(c), unit * FEASIBILITY_TOL), unit)
    limits = (lower / lengths / unit)[used], (upper / lengths / unit)[used], -endless, endless
    solution = solve_dense(np.eye(len(c)), c / unit, rows[used] / lengths[used, None], limits, player.clock)
    if solution is None:
        return None
    prices = np.zeros(len(rows))
    prices[used] = solution.multipliers * unit / lengths[used]
    goal, on_bounds = y.copy(), prices[: len(c)]
    goal[free] = np.select(
        [on_bounds < 0, on_bounds > 0], [player.lb[free], player.ub[free]], y[free] + basis @ solution.x * unit
    )
    return Solution(player.clip(goal), prices[len(c) :])
