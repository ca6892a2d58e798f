"""Finds a local minimum of a nonlinear player's cost from one starting point, with its integers and its rivals fixed.

A small problem goes to the SQP method of sqp.py. Ipopt takes the larger ones, and those on which that method fails.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.subsolvers.solution import Solution

from .sqp import MAX_SQP_VARIABLES, sqp_solve

# Ipopt ends closer than this to a strongly active bound.
IPOPT_ACTIVE_BOUND_DISTANCE = 1e-7
# A partial derivative of more than this many times the cost's unit is taken to come from a penalty term.
MIN_PENALTY_GRADIENT_RATIO = 1e3


def local_solve(player: NonlinearPlayer, problem: Problem, start: Array) -> tuple[Response | None, Solution | None]:
    """Minimise the cost locally, with the integers fixed as in `start`.

    Returns the final strategy with its gain (the fall in the cost), or None if that strategy is infeasible; and the
    solver's point and multipliers, or None if it did not converge.
    """
    if (player.lb < player.ub).sum() <= MAX_SQP_VARIABLES:
        solution = sqp_solve(player, problem, player.clip(start))
        if solution is not None:
            return player.deviation(problem, solution.x), solution
    return ipopt_solve(player, problem, start)


def ipopt_solve(player: NonlinearPlayer, problem: Problem, start: Array) -> tuple[Response | None, Solution | None]:
    """Minimise the cost locally with Ipopt, and return the same pair as `local_solve`.

    Ipopt stays slightly inside the bounds, and scales the cost by its largest partial derivative. Under a large penalty
    the first is costly, and the second hides the other variables. So any variable that a penalty pushes against its
    bound is fixed there, and the problem is solved again.
    """
    y, program, accuracy = player.clip(start), player.program, problem.accuracy
    if program is None:
        return None, None
    unit = max(accuracy.unit, accuracy.tol * float(accuracy.size @ accuracy.curvature))
    parameters = np.r_[problem.rivals.value, 1 / unit]  # The last parameter multiplies the cost.
    lb, ub = player.bounds_with_integers_fixed(problem, y)
    y, is_fixed = np.clip(y, lb, ub), lb == ub
    while True:
        # Ipopt counts an equality in fixed variables alone against its degrees of freedom. So constraints with no free
        # variable are dropped here, and `deviation` checks them.
        is_kept = player.constraints_depending_on(~is_fixed)
        lower, upper = np.where(is_kept, problem.lower, -np.inf), np.where(is_kept, problem.upper, np.inf)
        limits = lower, upper, np.where(is_fixed, y, lb), np.where(is_fixed, y, ub)
        solution = program.minimise(y, parameters, limits)
        y, gradient = program.last_iterate, player.formulas.gradient(program.last_iterate, problem.rivals.value)
        bound = np.where(gradient > 0, player.lb, player.ub)
        is_near = np.abs(y - bound) < IPOPT_ACTIVE_BOUND_DISTANCE
        is_penalised = is_near & (np.abs(gradient) > MIN_PENALTY_GRADIENT_RATIO * unit) & (y != bound) & ~is_fixed
        if not is_penalised.any() or player.clock.expired:
            return player.deviation(problem, y), solution and Solution(y, solution.multipliers * unit)
        y, is_fixed = np.where(is_penalised, bound, y), is_fixed | is_penalised
