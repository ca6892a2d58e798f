"""The best response of an integer player with a linear cost, where the linear relaxation has an integral optimum.

That is always so for a shortest path, a network flow or an assignment. The solver is not trusted: weak duality at its
multipliers (algebra/duality.py) bounds how much cheaper any strategy can be.
"""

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

# Once the failures outnumber the successes by this many, the relaxation is not tried again for the player.
MAX_EXCESS_RELAXATION_FAILURES = 2


class LinearRelaxation(Route[QuadraticPlayer]):
    """The linear relaxation, for a player with integers, a linear cost and linear constraints."""

    proof = "linear relaxation"
    _failures_left = MAX_EXCESS_RELAXATION_FAILURES

    @staticmethod
    def takes(player: Player) -> bool:
        is_linear = isinstance(player, QuadraticPlayer) and not player.nonzeros
        return is_linear and bool(player.integer.any()) and player.linear_count > 0

    @cached_property
    def _program(self) -> LinearProgram:
        player = self.player
        return LinearProgram(player.A, *player.limits, player.lb, player.ub, player.clock)

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        if self._failures_left <= 0:
            return None
        response = self._solve(problem)
        self._failures_left += 1 if response is not None else -1
        return response

    def _solve(self, problem: Problem) -> Response | None:
        """Return the optimum of the relaxation, or None unless it is integral, feasible and tightly bounded."""
        player, scale = self.player, max_norm(problem.gradient) or 1.0
        self._program.set_limits(problem.lower, problem.upper, player.lb, player.ub)
        solution = self._program.minimise(problem.gradient / scale)
        if solution is None or max_norm(player.clip(solution.x) - solution.x) > FEASIBILITY_TOL:
            return None
        if (found := player.deviation(problem, solution.x)) is None:
            return None
        multipliers = sign_feasible(solution.multipliers * scale, problem.lower, problem.upper)
        # The rounding error of each reduced cost is proportional to the magnitude of its terms.
        magnitudes = np.abs(problem.gradient) + np.abs(multipliers) @ abs(player.A)
        steps = feasible_steps(found.y, player.lb, player.ub)
        changes = feasible_changes(player.A @ found.y, problem.lower, problem.upper)
        bound = dual_bound(
            problem.gradient, player.A, multipliers, steps, changes, unbounded_zero_tol=ROUNDING_ERROR * magnitudes
        )
        gap = float(bound.total)
        error = ROUNDING_ERROR * magnitudes @ np.minimum(np.abs(found.y), found.y - player.lb)
        is_tight = gap + error <= LP_RELAXATION_GAP * max(problem.accuracy.unit, abs(found.gain))
        return found.proved(self.proof, gap) if is_tight else None
