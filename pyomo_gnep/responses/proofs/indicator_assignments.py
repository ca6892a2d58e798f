"""Lists the assignments of a player's binary variables that may be feasible, by depth-first search.

An indicator constraint is one that is linear once a few binaries are fixed, such as z · (a'y − b) = 0. A leader that
includes its followers' KKT conditions has a binary for each complementarity condition, but few assignments of those are
feasible. Each node of the search solves a linear program over the player's linear constraints, and over the indicator
constraints whose binaries it has fixed. A node is pruned only on a checked Farkas certificate, so no feasible
assignment is lost.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.expressions.recorded import GraphNode
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.problem import Problem
from pyomo_gnep.subsolvers.highs import LinearProgram

# The search may visit this many nodes for each assignment that it may return. A harder one is left to a global solver.
MAX_NODES_PER_ASSIGNMENT = 12


def feasible_assignments(player: NonlinearPlayer, problem: Problem, max_assignments: int) -> Array | None:
    """Return the assignments that are not ruled out, as columns with zeros for the continuous variables.

    None means that there are more than `max_assignments`, or that the search took too many nodes.
    """
    linear_count = player.linear_count
    A, lower, upper, required = _conditional_constraints(player, problem)
    lower, upper = np.r_[problem.lower[:linear_count], lower], np.r_[problem.upper[:linear_count], upper]
    program = LinearProgram(np.vstack([dense(player.A), A]), lower, upper, player.lb, player.ub, player.clock)
    open_nodes = [(player.lb, player.ub)]
    found: list[Array] = []
    for _ in range(MAX_NODES_PER_ASSIGNMENT * max_assignments):
        if not open_nodes or len(found) > max_assignments:
            break
        player.clock.check()
        lb, ub = open_nodes.pop()
        is_triggered = (np.isnan(required) | ((required == lb) & (required == ub))).all(axis=1)
        is_enforced = np.r_[np.ones(linear_count, bool), is_triggered]
        program.set_limits(np.where(is_enforced, lower, -np.inf), np.where(is_enforced, upper, np.inf), lb, ub)
        if program.minimise() is None and program.farkas_certificate is not None:
            continue
        free_binaries = np.flatnonzero(player.integer & (lb < ub))
        if not len(free_binaries):
            found.append(np.where(player.integer, lb, 0.0))
            continue
        is_branched = np.arange(len(lb)) == free_binaries[0]
        open_nodes += [(lb, np.where(is_branched, lb, ub)), (np.where(is_branched, ub, lb), ub)]
    return None if open_nodes or len(found) > max_assignments else np.array(found).reshape(-1, len(player.lb)).T


def _conditional_constraints(player: NonlinearPlayer, problem: Problem) -> tuple[Array, Array, Array, Array]:
    """Expand each indicator constraint into one linear constraint for each assignment of its binaries.

    Returns (A, lower, upper, required). Row j of `lower <= A y <= upper` must hold if y agrees with row j of
    `required`, which has the binaries' values and NaN for every other variable.
    """
    n, rows, limits, required = len(player.lb), [], [], []
    inputs = [[GraphNode("input", i) for i in range(n)], problem.rivals.value.tolist()]
    for indicator in player.split_indicators[1]:
        index = player.linear_count + indicator.constraint
        for values, body in zip(indicator.assignments, indicator.tape.run(inputs)[0]):
            # Adding to an empty sum makes a node even of a body that is a plain number.
            constant, coefficients, nonlinear_terms = (GraphNode("sum", 0.0) + body).expanded()
            if not nonlinear_terms:
                rows.append([coefficients.get(i, 0.0) for i in range(n)])
                limits.append((problem.lower[index] - constant, problem.upper[index] - constant))
                required.append([dict(zip(indicator.binaries, values)).get(i, np.nan) for i in range(n)])
    lower, upper = np.array(limits).reshape(-1, 2).T
    return np.array(rows).reshape(-1, n), lower, upper, np.array(required).reshape(-1, n)
