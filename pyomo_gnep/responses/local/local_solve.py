"""One local solve of a nonlinear player's problem, for the routes that need one."""

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.subsolvers.solution import Solution

from .sqp import MAX_SQP_VARIABLES, sqp_solve

NEAR_BOUND = 1e-7  # Ipopt ends closer than this to a bound that holds it
PENALTY = 1e3  # a slope of this many times the cost's unit


def local_solve(player: NonlinearPlayer, problem: Problem, start: Array) -> tuple[Response | None, Solution | None]:
    """Where a local solve ends with the integers held, and its solution if it converged."""
    if (player.lb < player.ub).sum() <= MAX_SQP_VARIABLES:
        solution = sqp_solve(player, problem, player.clip(start))
        if solution is not None:
            return player.deviation(problem, solution.x), solution
    return ipopt_solve(player, problem, start)


def ipopt_solve(player: NonlinearPlayer, problem: Problem, start: Array) -> tuple[Response | None, Solution | None]:
    y, program, accuracy = player.clip(start), player.program, problem.accuracy
    unit = max(accuracy.unit, accuracy.tol * float(accuracy.size @ accuracy.curvature))
    parameters = np.r_[problem.rivals.value, 1 / unit]
    lb, ub = player.bounds_with_integers_fixed(problem, y)
    y, is_held = np.clip(y, lb, ub), lb == ub
    while True:
        # Ipopt counts an equality over held variables against its degrees of freedom. `deviation` checks those rows.
        is_moved = player.constraints_depending_on(~is_held)
        rows = np.where(is_moved, problem.lower, -np.inf), np.where(is_moved, problem.upper, np.inf)
        limits = *rows, np.where(is_held, y, lb), np.where(is_held, y, ub)
        solution = program.minimise(y, parameters, limits)
        # Ipopt stays a little inside the bounds and scales the cost by its steepest slope. Under a penalty the
        # first is costly and the second hides the other variables, so the penalised ones are held at their bounds.
        y, slopes = program.last, player.formulas.gradient(program.last, problem.rivals.value)
        bound = np.where(slopes > 0, player.lb, player.ub)
        is_pressed = (np.abs(y - bound) < NEAR_BOUND) & (np.abs(slopes) > PENALTY * unit) & (y != bound) & ~is_held
        if not is_pressed.any() or player.clock.expired:
            return player.deviation(problem, y), solution and Solution(y, solution.multipliers * unit)
        y, is_held = np.where(is_pressed, bound, y), is_held | is_pressed
