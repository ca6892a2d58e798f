"""Route: a linear program whose optimum happens to be whole, as it always is for a path, a flow or an assignment."""

from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.duality import dual_bound, feasible_changes, feasible_steps, sign_feasible
from pyomo_gnep.algebra.matrices import max_norm
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import Route
from pyomo_gnep.subsolvers.highs import LinearProgram
from pyomo_gnep.thresholds import FEASIBILITY_TOL, LP_RELAXATION_GAP, ROUNDING_ERROR

PATIENCE = 2  # failures beyond the successes, after which the relaxation is not tried again


class LinearRelaxation(Route[QuadraticPlayer]):
    proof = "linear relaxation"
    _credit = PATIENCE

    @staticmethod
    def takes(player: Player) -> bool:
        is_linear = isinstance(player, QuadraticPlayer) and not player.nonzeros
        return is_linear and bool(player.integer.any()) and player.linear_count > 0

    @cached_property
    def _program(self) -> LinearProgram:
        player = self.player
        return LinearProgram(player.A, *player.limits, player.lb, player.ub, player.clock)

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        if self._credit <= 0:
            return None
        response = self._solved(problem)
        self._credit += 1 if response is not None else -1
        return response

    def _solved(self, problem: Problem) -> Response | None:
        player, unit = self.player, max_norm(problem.gradient) or 1.0
        self._program.set_limits(problem.lower, problem.upper, player.lb, player.ub)
        solution = self._program.minimise(problem.gradient / unit)
        if solution is None or max_norm(player.clip(solution.x) - solution.x) > FEASIBILITY_TOL:
            return None
        if (found := player.deviation(problem, solution.x)) is None:
            return None
        # Weak duality at the solver's prices, however well it solved.
        prices = sign_feasible(solution.multipliers * unit, problem.lower, problem.upper)
        terms = np.abs(problem.gradient) + np.abs(prices) @ abs(player.A)
        steps = feasible_steps(found.y, player.lb, player.ub)
        changes = feasible_changes(player.A @ found.y, problem.lower, problem.upper)
        bound = dual_bound(
            problem.gradient, player.A, prices, steps, changes, unbounded_zero_tol=ROUNDING_ERROR * terms
        )
        gap = float(bound.total)
        error = ROUNDING_ERROR * terms @ np.minimum(np.abs(found.y), found.y - player.lb)
        is_fine = gap + error <= LP_RELAXATION_GAP * max(problem.accuracy.unit, abs(found.gain))
        return found.proved(self.proof, gap) if is_fine else None
