"""The best response of a mixed-integer player with a linear or convex quadratic cost, by HiGHS.

A linear cost takes one solve. A quadratic one is solved by outer approximation (Duran and Grossmann, 1986). With
Q = R'R, the term ½y'Qy is a sum of squares, each of which lies above its tangents. Each round

1. solves the mixed-integer linear program with tangents in place of the squares, which bounds the cost from below;
2. fixes the integers of its solution and optimises the continuous variables, which gives a feasible strategy;
3. adds the tangents at both points.

The tangents at the second point make the linear program exact for those integers, so a few rounds close the gap.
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
from pyomo_gnep.thresholds import ROUTE_GAP_SHARE, SOLVER_COST_MAGNIFICATION, SOLVER_MAX_VALUE

from .global_solver import GlobalSolverRoute, linear_costs, objective_scale

# The first tangents are taken at these multiples of the continuous relaxation's optimum.
INITIAL_TANGENT_MULTIPLES = (0.5, 0.7, 0.8, 0.9, 0.95, 1.0, 1.05, 1.1, 1.2, 1.3, 1.5)
# The tangents at this many recent points are reused in the player's next response.
REUSED_TANGENT_POINTS = 4
# A response that need not be proved gets this many rounds.
MAX_QUICK_TANGENT_ROUNDS = 3
# After this many rounds of a proof, SCIP's own cuts are more likely to succeed.
MAX_TANGENT_ROUNDS = 30


class Highs(GlobalSolverRoute[QuadraticPlayer]):
    """HiGHS, for a player with integers whose Hessian is zero, or convex with small blocks."""

    solver = "HiGHS"
    proof = "HiGHS's dual bound"

    @staticmethod
    def takes(player: Player) -> bool:
        if not isinstance(player, QuadraticPlayer) or not player.integer.any():
            return False
        # The square of an integer with so wide a range is outside the range in which a solver's bound counts.
        is_wide = player.integer & (player.ub - player.lb > SOLVER_MAX_VALUE)
        return not (is_wide & (player.Q.diagonal() != 0)).any() and player.hessian_factor is not None

    def should_run(self, problem: Problem, best: Response | None) -> bool:
        """Run unless the user has named another solver."""
        return not problem.solver

    @property
    def _max_scale_ratio(self) -> float:
        # The cost is always magnified, which leaves precision to spare unless the bound must resolve integer moves.
        return 2.0 if self.is_integer_linear else SOLVER_COST_MAGNIFICATION / 10

    @cached_property
    def _recent_points(self) -> deque[Array]:
        return deque(maxlen=REUSED_TANGENT_POINTS)

    def outcome(self, problem: Problem, best: Response | None) -> GlobalOutcome:
        player, scale = self.player, objective_scale(self.player, problem) / SOLVER_COST_MAGNIFICATION
        c, constant = linear_costs(player, problem)
        lb, ub = best_response_bounds(player, problem)
        A, lower, upper = numerical_range.tighten_big_m(player.A, problem.lower, problem.upper, lb, ub, player.integer)
        R: Matrix = player.hessian_factor / np.sqrt(scale)
        limits = lower, upper, lb, ub
        program = MixedIntegerProgram(c / scale, R, A, limits, player.integer, self.is_integer_linear, player.clock)
        best = better(best, player.deviation(problem, problem.y))
        with player.clock.at_most(problem.seconds or np.inf):
            if player.nonzeros:
                outcome = self._outer_approximation(program, problem, best, c, constant, scale)
            else:
                outcome = program.minimise(best.y if best else None, is_quick=not problem.seconds, is_only_solve=True)
                outcome = outcome.scaled(scale, constant)
        # Outside the numerical range that we accept, the solver's point is kept and its bound is not.
        if program.range_violation:
            return replace(outcome, bound=-np.inf, reason_unproved=program.range_violation)
        return outcome

    def _outer_approximation(
        self,
        program: MixedIntegerProgram,
        problem: Problem,
        best: Response | None,
        c: Array,
        constant: float,
        scale: float,
    ) -> GlobalOutcome:
        """Add tangents to the program until its bound meets the cost of the best strategy, or the rounds run out.

        The change in cost is c'y + ½y'Qy − constant. The program's objective is c'y + ½y'Qy divided by `scale`.
        """
        player, accuracy = self.player, problem.accuracy
        bound, found = -np.inf, None
        limits = problem.lower, problem.upper, player.lb, player.ub
        relaxed = solve_sparse(sparse.csr_array(player.Q), c, player.A, limits, player.clock)
        if relaxed is None:
            return GlobalOutcome(None, -np.inf)
        initial_points = [multiple * relaxed.x for multiple in INITIAL_TANGENT_MULTIPLES]
        program.add_tangents([*initial_points, *self._recent_points, *([best.y] if best else [])])
        for _ in range(MAX_TANGENT_ROUNDS if problem.seconds else MAX_QUICK_TANGENT_ROUNDS):
            outcome = program.minimise(best.y if best else None, is_quick=not problem.seconds, is_only_solve=False)
            outcome = outcome.scaled(scale, constant)
            bound = max(bound, outcome.bound)
            if outcome.x is None:
                break
            latest = self.repaired(problem, outcome.x)
            best, found = better(best, latest), latest or found
            points = [outcome.x] if latest is None else [outcome.x, latest.y]
            self._recent_points.append(points[-1])
            # Where only integers move, any decrease in cost refutes the point, so no absolute gap is allowed.
            absolute_gap = 0.0 if player.integer.all() else ROUTE_GAP_SHARE * accuracy.bound_tol
            relative_gap = accuracy.tol * ROUTE_GAP_SHARE * (best.gain if best else 0.0)
            target_gap = max(absolute_gap, program.min_gap * scale, relative_gap)
            if (best is not None and -bound - best.gain <= target_gap) or player.clock.expired:
                break
            program.add_tangents(points)
        return GlobalOutcome(None, bound) if best is None or found is None else GlobalOutcome(best.y, bound, -best.gain)
