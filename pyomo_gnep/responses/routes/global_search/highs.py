"""Route: HiGHS, for a mixed-integer player whose cost is linear or a convex quadratic.

The quadratic is a sum of squares, each of which lies above its tangents. The tangents at the best point for some
integers make the linear program exact for those integers, so a few rounds close the gap (Duran and Grossmann, 1986).
"""

from collections import deque
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.matrices import Array, Matrix
from pyomo_gnep.responses.players.base import Player, better
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.proofs.variable_bounds import best_response_bounds
from pyomo_gnep.subsolvers import numerical_range
from pyomo_gnep.subsolvers.highs_mixed import MixedIntegerProgram
from pyomo_gnep.subsolvers.piqp import solve_sparse
from pyomo_gnep.subsolvers.solution import GlobalOutcome
from pyomo_gnep.thresholds import ROUTE_GAP_SHARE, SOLVER_MAX_VALUE

from .global_solver import MAGNIFICATION, GlobalSolverRoute, cost_unit, linear_costs

FAN = (0.5, 0.7, 0.8, 0.9, 0.95, 1.0, 1.05, 1.1, 1.2, 1.3, 1.5)  # first tangents, as multiples of the relaxed optimum
KEPT = 4  # points whose tangents are kept between responses
QUICK_ROUNDS, ROUNDS = 3, 30  # past those, SCIP's own cuts are the better bet


class Highs(GlobalSolverRoute[QuadraticPlayer]):
    solver = "HiGHS"
    proof = "HiGHS's dual bound"

    @staticmethod
    def takes(player: Player) -> bool:
        if not isinstance(player, QuadraticPlayer) or not player.integer.any():
            return False
        is_endless = player.integer & (player.ub - player.lb > SOLVER_MAX_VALUE)
        return not (is_endless & (player.Q.diagonal() != 0)).any() and player.hessian_factor is not None

    def should_run(self, problem: Problem, best: Response | None) -> bool:
        return not problem.solver

    @property
    def _magnification(self) -> float:
        return 2.0 if self.is_integer_linear else MAGNIFICATION / 10

    @cached_property
    def _touched(self) -> deque[Array]:
        return deque(maxlen=KEPT)

    def outcome(self, problem: Problem, best: Response | None) -> GlobalOutcome:
        player, unit = self.player, cost_unit(self.player, problem) / MAGNIFICATION
        c, now = linear_costs(player, problem)
        lb, ub = best_response_bounds(player, problem)
        A, lower, upper = numerical_range.tighten_big_m(player.A, problem.lower, problem.upper, lb, ub, player.integer)
        squares: Matrix = player.hessian_factor / np.sqrt(unit)
        limits = lower, upper, lb, ub
        program = MixedIntegerProgram(
            c / unit, squares, A, limits, player.integer, self.is_integer_linear, player.clock
        )
        best = better(best, player.deviation(problem, problem.y))
        with player.clock.at_most(problem.seconds or np.inf):
            if player.nonzeros:
                outcome = self._by_tangents(program, problem, best, c, now, unit)
            else:
                outcome = program.minimise(
                    best.y if best else None, is_quick=not problem.seconds, is_only_solve=True
                ).scaled(unit, now)
        return (
            replace(outcome, bound=-np.inf, reason_unproved=program.range_violation)
            if program.range_violation
            else outcome
        )

    def _by_tangents(
        self, program: MixedIntegerProgram, problem: Problem, best: Response | None, c: Array, now: float, unit: float
    ) -> GlobalOutcome:
        player, bound, found = self.player, -np.inf, None
        limits = problem.lower, problem.upper, player.lb, player.ub
        relaxed = solve_sparse(sparse.csr_array(player.Q), c, player.A, limits, player.clock)
        if relaxed is None:
            return GlobalOutcome(None, -np.inf)
        program.add_tangents([*(share * relaxed.x for share in FAN), *self._touched, *([best.y] if best else [])])
        for _ in range(ROUNDS if problem.seconds else QUICK_ROUNDS):
            outcome = program.minimise(
                best.y if best else None, is_quick=not problem.seconds, is_only_solve=False
            ).scaled(unit, now)
            bound = max(bound, outcome.bound)
            if outcome.x is None:
                break
            latest = self.repaired(problem, outcome.x)
            best, found = better(best, latest), latest or found
            points = [outcome.x] if latest is None else [outcome.x, latest.y]
            self._touched.append(points[-1])
            wanted = 0.0 if player.integer.all() else ROUTE_GAP_SHARE * problem.accuracy.bound_tol
            enough = max(
                wanted, program.resolution * unit, problem.accuracy.tol * ROUTE_GAP_SHARE * (best.gain if best else 0.0)
            )
            if (best is not None and -bound - best.gain <= enough) or player.clock.expired:
                break
            program.add_tangents(points)
        return GlobalOutcome(None, bound) if best is None or found is None else GlobalOutcome(best.y, bound, -best.gain)
