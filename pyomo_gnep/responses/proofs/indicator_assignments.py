"""The settings of a player's switches that leave it any strategy, found depth first with a linear program at each step.

A leader who holds its followers' conditions has a switch for each, but few of their settings can occur together.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.expressions.terms import Node
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.problem import Problem
from pyomo_gnep.subsolvers.highs import LinearProgram

STEPS_PER_SETTING = 12  # linear programs; a search that needs more is left to a solver


def feasible_assignments(player: NonlinearPlayer, problem: Problem, most: int) -> Array | None:
    """As columns of strategies. None if there are too many. One is left out only on a checked Farkas certificate."""
    linear = player.linear_count
    A, lower, upper, needs = _rows_by_setting(player, problem)
    lower, upper = np.r_[problem.lower[:linear], lower], np.r_[problem.upper[:linear], upper]
    program = LinearProgram(np.vstack([dense(player.A), A]), lower, upper, player.lb, player.ub, player.clock)
    waiting = [(player.lb, player.ub)]
    found: list[Array] = []
    for _ in range(STEPS_PER_SETTING * most):
        if not waiting or len(found) > most:
            break
        player.clock.check()
        lb, ub = waiting.pop()
        is_on = np.r_[np.ones(linear, bool), (np.isnan(needs) | ((needs == lb) & (needs == ub))).all(axis=1)]
        program.set_limits(np.where(is_on, lower, -np.inf), np.where(is_on, upper, np.inf), lb, ub)
        if program.minimise() is None and program.farkas_certificate is not None:
            continue
        open_switches = np.flatnonzero(player.integer & (lb < ub))
        if not len(open_switches):
            found.append(np.where(player.integer, lb, 0.0))
            continue
        is_next = np.arange(len(lb)) == open_switches[0]
        waiting += [(lb, np.where(is_next, lb, ub)), (np.where(is_next, ub, lb), ub)]
    return None if waiting or len(found) > most else np.array(found).reshape(-1, len(player.lb)).T


def _rows_by_setting(player: NonlinearPlayer, problem: Problem) -> tuple[Array, Array, Array, Array]:
    """Each switched row under each setting: its slopes, its limits, and the values that it needs or NaN."""
    n, rows, limits, needs = len(player.lb), [], [], []
    inputs = [[Node("input", i) for i in range(n)], problem.rivals.value.tolist()]
    for case in player.split_indicators[1]:
        row = player.linear_count + case.constraint
        for values, body in zip(case.assignments, case.tape.run(inputs)[0]):
            constant, slopes, curved = (Node("sum", 0.0) + body).expanded()
            if not curved:
                rows.append([slopes.get(i, 0.0) for i in range(n)])
                limits.append((problem.lower[row] - constant, problem.upper[row] - constant))
                needs.append([dict(zip(case.binaries, values)).get(i, np.nan) for i in range(n)])
    lower, upper = np.array(limits).reshape(-1, 2).T
    return np.array(rows).reshape(-1, n), lower, upper, np.array(needs).reshape(-1, n)
