"""The best response of any player, by SCIP's spatial branch and bound.

This file writes the player's problem for SCIP, with the change in cost from the current strategy as its objective.
SCIP's bound counts only if coefficients and values lie in a checked numerical range (subsolvers/numerical_range.py).
The base class, in global_solver.py, repairs SCIP's point and tests its bound.
"""

from collections import defaultdict

import numpy as np

from pyomo_gnep.algebra.matrices import MAX_DENSE_VARIABLES, connected_components, entries
from pyomo_gnep.expressions.formulas import IndicatorConstraint
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response, merged
from pyomo_gnep.responses.proofs.variable_bounds import best_response_bounds
from pyomo_gnep.subsolvers.scip import GlobalProgram, Term
from pyomo_gnep.subsolvers.solution import GlobalOutcome
from pyomo_gnep.thresholds import FEASIBILITY_TOL, ROUTE_GAP_SHARE, SOLVER_COST_MAGNIFICATION

from .global_solver import GlobalSolverRoute, linear_costs, objective_scale
from .highs import Highs
from .interval_branch_and_bound import IntervalBranchAndBound

# If SCIP's absolute feasibility tolerance leaves the bound too loose, a second solve scales the constraints by this.
SCIP_CONSTRAINT_MAGNIFICATION = 256.0
# Writing a program for SCIP takes about this long for each term, and cannot be interrupted.
SCIP_BUILD_SECONDS_PER_TERM = 4e-5
# A program is not written if that would pass the deadline by more than this many seconds.
MAX_SCIP_BUILD_OVERRUN = 0.5
# Splitting a nonlinear constraint by the values of its binaries takes as long as writing this many terms.
TERMS_PER_INDICATOR_CONSTRAINT = 100


class Scip(GlobalSolverRoute[Player]):
    """SCIP, for any player, unless the user has named another solver."""

    solver = "SCIP"
    proof = "SCIP's dual bound"
    _constraint_factor = 1.0
    # If SCIP closed its own gap in the last solve, any gap that is left comes from its point violating the constraints.
    _has_closed_gap = False

    @staticmethod
    def takes(player: Player) -> bool:
        return True

    def should_run(self, problem: Problem, best: Response | None) -> bool:
        if problem.solver:
            return False
        if best is not None and Highs.takes(self.player):
            # If HiGHS has found that the player would move, the point is refuted and needs no proof.
            return bool(problem.seconds) and (best.is_infeasible or abs(best.gain) <= problem.accuracy.bound_tol)
        return bool(problem.seconds) or needs_global_search(self.player, best)

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        """Solve, and solve again with magnified constraints if the feasibility tolerance left the bound too loose."""
        response = super().respond(problem, best)
        is_loose = response is not None and bool(response.proof) and not problem.is_settled_by(response)
        if not (is_loose and self._has_closed_gap and self._constraint_factor == 1 and problem.seconds):
            return response
        self._constraint_factor = SCIP_CONSTRAINT_MAGNIFICATION
        return merged(response, super().respond(problem, response), problem.contradiction_margin(response))

    def outcome(self, problem: Problem, best: Response | None) -> GlobalOutcome:
        player = self.player
        if SCIP_BUILD_SECONDS_PER_TERM * _term_count(player) > player.clock.remaining + MAX_SCIP_BUILD_OVERRUN:
            return GlobalOutcome(
                None, -np.inf, reason_unproved="there was no time to hand its problem to SCIP. Raise time_limit"
            )
        # Where only integers move, any decrease in cost refutes the point, so no gap is allowed.
        gap = 0.0 if player.integer.all() else ROUTE_GAP_SHARE * problem.accuracy.tol
        scale = objective_scale(player, problem) / (SOLVER_COST_MAGNIFICATION if self.is_integer_linear else 1.0)
        program, objective = global_program(player, problem, scale, self.is_integer_linear, self._constraint_factor)
        outcome = program.best_response(objective, gap, problem.seconds, player.clock)
        self._has_closed_gap = outcome.value - outcome.bound <= 2 * gap + FEASIBILITY_TOL
        return outcome.scaled(scale)


def _term_count(player: Player) -> int:
    """Estimate the number of terms that must be written for SCIP."""
    count = (player.Q != 0).sum() // 2 if isinstance(player, QuadraticPlayer) else 0
    if isinstance(player, NonlinearPlayer):
        count += player.formulas.tape.instruction_count
        count += TERMS_PER_INDICATOR_CONSTRAINT * player.formulas.constraint_count * player.integer.any()
    return int(count + (player.A != 0).sum() + len(player.lb))


def needs_global_search(player: Player, best: Response | None) -> bool:
    """Test whether the heuristics, which found `best`, cannot be expected to find a better strategy if one exists."""
    if isinstance(player, NonlinearPlayer):
        is_nonsmooth = player.integer.any() or player.formulas.has_kinks
        return is_nonsmooth and (best is None or not IntervalBranchAndBound.takes(player))
    return bool(player.integer.any()) or (best is None and len(player.lb) > MAX_DENSE_VARIABLES // 2)


def global_program(
    player: Player, problem: Problem, scale: float, tight_tolerance: bool, constraint_factor: float = 1.0
) -> tuple[GlobalProgram, Term]:
    """Write the player's problem for SCIP. Return the program and its objective, the change in cost over `scale`.

    Every constraint is multiplied by `constraint_factor`, which in effect divides SCIP's feasibility tolerance by it.
    """
    linear = player.linear_count
    program = GlobalProgram(*best_response_bounds(player, problem), player.integer, tight_tolerance)
    lower, upper = constraint_factor * problem.lower, constraint_factor * problem.upper
    program.add_linear_constraints(constraint_factor * player.A, lower[:linear], upper[:linear])
    if isinstance(player, QuadraticPlayer):
        return program, _quadratic_objective(program, player, problem, scale)
    assert isinstance(player, NonlinearPlayer)
    formulas, indicators = player.split_indicators
    inputs = [program.x, problem.rivals.value.tolist()]
    terms, nonlinear_bodies = program.tape_expressions(formulas.tape, inputs)
    for indicator in indicators:
        index = linear + indicator.constraint
        bodies = [constraint_factor * body for body in indicator.tape.run(inputs)[0]]
        _add_indicator_constraints(program, indicator, bodies, float(lower[index]), float(upper[index]))
        # Infinite limits keep the constraint from being added again below.
        lower[index], upper[index] = -np.inf, np.inf
    program.add_constraints([constraint_factor * body for body in nonlinear_bodies], lower[linear:], upper[linear:])
    current_cost = player.formulas.terms_at(problem.y, problem.rivals.value).sum()
    change = (sum(terms, 0.0) - (float(current_cost) if np.isfinite(current_cost) else 0.0)) * (1 / scale)
    # If the current strategy is feasible, only points with change ≤ 0 matter, which may bound the variables.
    if player.deviation(problem, problem.y) is not None:
        program.bound_by_level_set(change)
    return program, program.epigraph_variable(change)


def _add_indicator_constraints(
    program: GlobalProgram, indicator: IndicatorConstraint, bodies: list[Term], lower: float, upper: float
) -> None:
    """Require lower ≤ body ≤ upper whenever the constraint's binaries take the assignment that gives that body.

    Unlike products with binaries, indicator constraints need no bounds on the other variables.
    """
    for assignment, body in zip(indicator.assignments, bodies):
        # Each of these is zero if its binary differs from the assignment, and 1 otherwise.
        matches = [program.x[i] if value else 1 - program.x[i] for i, value in zip(indicator.binaries, assignment)]
        # `require_any` makes one of its expressions at most zero: a binary differs, or the limit holds.
        for violation in [body - upper] * (upper < np.inf) + [lower - body] * (lower > -np.inf):
            if not isinstance(violation, float):
                program.add_disjunction([*matches, violation])
            elif violation > FEASIBILITY_TOL:
                program.add_disjunction(matches)


def _quadratic_objective(program: GlobalProgram, player: QuadraticPlayer, problem: Problem, scale: float) -> Term:
    """Return the change in cost over `scale` as a linear expression, with epigraph variables for the quadratic part."""
    y, Q = program.x, player.Q
    c, constant = linear_costs(player, problem)
    linear_part = program.linear_expressions(c[None] / scale, y)[0] - constant / scale
    # An epigraph variable for each diagonal block of the Hessian gives far tighter cuts than one for their sum.
    block_of = connected_components(len(y), *entries(Q)[:2]).tolist()
    blocks = defaultdict(list)
    for i, j, value in zip(*(part.tolist() for part in entries(Q / (2 * scale)))):
        blocks[block_of[i]].append(value * y[i] * y[j])
    # Each variable may be off by SCIP's tolerance. Magnifying each by their number keeps the total error that small.
    count = float(len(blocks))
    return linear_part + sum(
        program.epigraph_variable(count * program.scip.quicksum(terms)) / count for terms in blocks.values()
    )
