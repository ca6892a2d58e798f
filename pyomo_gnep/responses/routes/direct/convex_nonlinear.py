"""Route: a player that the rules of curvature show to be convex, by a local solve and our own residual bound."""

from pyomo_gnep.responses.local.local_solve import ipopt_solve, local_solve
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.problem import Problem, Response, merged
from pyomo_gnep.responses.routes.base import Route
from pyomo_gnep.responses.routes.global_search.interval_branch_and_bound import IntervalBranchAndBound
from pyomo_gnep.subsolvers.solution import Solution


class ConvexNonlinear(Route[NonlinearPlayer]):
    proof = "convex duality"

    @staticmethod
    def takes(player: Player) -> bool:
        """With one variable on a box, a scan and intervals are quicker than a local solve."""
        is_line = (player.lb < player.ub).sum() == 1 and player.is_on_box
        return isinstance(player, NonlinearPlayer) and not player.integer.any() and not is_line

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        if not self.player.is_convex_at(problem):
            return None
        answer = self._bounded(problem, *local_solve(self.player, problem, problem.y))
        is_unsettled = answer is None or not problem.is_settled_by(answer)
        if problem.seconds and is_unsettled and not IntervalBranchAndBound.takes(self.player):
            second = self._bounded(problem, *ipopt_solve(self.player, problem, problem.y))
            return merged(answer, second, problem.contradiction_margin(answer))
        return answer

    def _bounded(self, problem: Problem, found: Response | None, solution: Solution | None) -> Response | None:
        if found is None or solution is None:
            return found
        return found.proved(self.proof, self.player.residual_bound(problem, found, solution.multipliers))
