"""Route: SCIP, for any player. Its bound counts only within its trusted range."""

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
from pyomo_gnep.thresholds import FEASIBILITY_TOL, ROUTE_GAP_SHARE

from .global_solver import MAGNIFICATION, GlobalSolverRoute, cost_unit, linear_costs
from .highs import Highs
from .interval_branch_and_bound import IntervalBranchAndBound

ROW_MAGNIFICATION = 256.0  # for a second try, where SCIP's absolute tolerance on the rows was worth too much
SECONDS_PER_TERM, OVERRUN = 4e-5, 0.5  # writing a program for SCIP cannot be interrupted


class Scip(GlobalSolverRoute[Player]):
    solver = "SCIP"
    proof = "SCIP's dual bound"
    _row_factor = 1.0
    _has_used_slack = False  # the last solve closed its gap, so any that is left comes of missing the rows

    @staticmethod
    def takes(player: Player) -> bool:
        return True

    def should_run(self, problem: Problem, best: Response | None) -> bool:
        if problem.solver:
            return False
        if best is not None and Highs.takes(self.player):
            # Where HiGHS has shown that the player moves, the point needs no proof.
            return bool(problem.seconds) and (best.is_infeasible or abs(best.gain) <= problem.accuracy.bound_tol)
        return bool(problem.seconds) or is_rough(self.player, best)

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        response = super().respond(problem, best)
        is_loose = response is not None and bool(response.proof) and not problem.is_settled_by(response)
        if not (is_loose and self._has_used_slack and self._row_factor == 1 and problem.seconds):
            return response
        self._row_factor = ROW_MAGNIFICATION
        return merged(response, super().respond(problem, response), problem.contradiction_margin(response))

    def outcome(self, problem: Problem, best: Response | None) -> GlobalOutcome:
        player = self.player
        if SECONDS_PER_TERM * _terms(player) > player.clock.remaining + OVERRUN:
            return GlobalOutcome(
                None, -np.inf, reason_unproved="there was no time to hand its problem to SCIP. Raise time_limit"
            )
        # Where only integers move, any gain refutes the point.
        gap = 0.0 if player.integer.all() else ROUTE_GAP_SHARE * problem.accuracy.tol
        unit = cost_unit(player, problem) / (MAGNIFICATION if self.is_integer_linear else 1.0)
        program, objective = global_program(player, problem, unit, self.is_integer_linear, self._row_factor)
        outcome = program.best_response(objective, gap, problem.seconds, player.clock)
        self._has_used_slack = outcome.value - outcome.bound <= 2 * gap + FEASIBILITY_TOL
        return outcome.scaled(unit)


def _terms(player: Player) -> int:
    cost = (player.Q != 0).sum() // 2 if isinstance(player, QuadraticPlayer) else 0
    cost += player.formulas.tape.steps if isinstance(player, NonlinearPlayer) else 0
    return int(cost + (player.A != 0).sum() + len(player.lb))


def is_rough(player: Player, best: Response | None) -> bool:
    """Whether local solves cannot be expected to find the player's gain."""
    if isinstance(player, NonlinearPlayer):
        has_corners = player.integer.any() or player.formulas.has_kinks
        return has_corners and (best is None or not IntervalBranchAndBound.takes(player))
    return bool(player.integer.any()) or (best is None and len(player.lb) > MAX_DENSE_VARIABLES // 2)


def global_program(
    player: Player, problem: Problem, unit: float, tight_tolerance: bool, row_factor: float = 1.0
) -> tuple[GlobalProgram, Term]:
    """With the change of cost, in this unit, as its objective."""
    linear = player.linear_count
    program = GlobalProgram(*best_response_bounds(player, problem), player.integer, tight_tolerance)
    lower, upper = row_factor * problem.lower, row_factor * problem.upper
    program.require_linear(row_factor * player.A, lower[:linear], upper[:linear])
    if isinstance(player, QuadraticPlayer):
        return program, _quadratic_change(program, player, problem, unit)
    assert isinstance(player, NonlinearPlayer)
    (formulas, switched), inputs = player.split_indicators, [program.x, problem.rivals.value.tolist()]
    terms, curved = program.replay(formulas.tape, inputs)
    for case in switched:
        limits = float(lower[linear + case.constraint]), float(upper[linear + case.constraint])
        _require_by_cases(program, case, [row_factor * body for body in case.tape.run(inputs)[0]], *limits)
        lower[linear + case.constraint], upper[linear + case.constraint] = -np.inf, np.inf
    program.require([row_factor * body for body in curved], lower[linear:], upper[linear:])
    now = player.formulas.terms_at(problem.y, problem.rivals.value).sum()
    change = (sum(terms, 0.0) - (float(now) if np.isfinite(now) else 0.0)) * (1 / unit)
    if player.deviation(problem, problem.y) is not None:
        program.bound_by_level_set(change)
    return program, program.epigraph_variable(change)


def _require_by_cases(
    program: GlobalProgram, case: IndicatorConstraint, bodies: list[Term], lower: float, upper: float
) -> None:
    """As indicator constraints, which need no bounds on the variables, where a product with a binary would."""
    for values, body in zip(case.assignments, bodies):
        differences = [program.x[i] if value else 1 - program.x[i] for i, value in zip(case.binaries, values)]
        for excess in [body - upper] * (upper < np.inf) + [lower - body] * (lower > -np.inf):
            if not isinstance(excess, float):
                program.require_any([*differences, excess])
            elif excess > FEASIBILITY_TOL:
                program.require_any(differences)


def _quadratic_change(program: GlobalProgram, player: QuadraticPlayer, problem: Problem, unit: float) -> Term:
    y, Q, (c, now) = program.x, player.Q, linear_costs(player, problem)
    change = program.products(c[None] / unit, y)[0] - now / unit
    # A bound for each independent part of the Hessian gives far tighter cuts than one for their sum.
    part_of = connected_components(len(y), *entries(Q)[:2]).tolist()
    parts = defaultdict(list)
    for i, j, value in zip(*(part.tolist() for part in entries(Q / (2 * unit)))):
        parts[part_of[i]].append(value * y[i] * y[j])
    # Each bound may be off by SCIP's tolerance, so each is magnified until the errors add up to one.
    count = float(len(parts))
    return change + sum(
        program.epigraph_variable(count * program.scip.quicksum(terms)) / count for terms in parts.values()
    )
