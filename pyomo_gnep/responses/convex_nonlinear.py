"""Route: a player that the rules of curvature show to be convex, by a local solve and our own residual bound."""

from pyomo_gnep.subsolvers.solution import Solution

from .intervals import IntervalBranching
from .local_descent import descend, descend_by_ipopt
from .player import Player
from .problem import Problem, Response, merged
from .route import Route
from .smooth_player import SmoothPlayer


class ConvexNonlinear(Route[SmoothPlayer]):
    proof = "convex duality"

    @staticmethod
    def takes(player: Player) -> bool:
        """With one variable on a box, a scan and intervals are quicker than a local solve."""
        is_line = (player.lb < player.ub).sum() == 1 and player.is_on_box
        return isinstance(player, SmoothPlayer) and not player.integer.any() and not is_line

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        if not self.player.is_convex_at(problem):
            return None
        answer = self._bounded(problem, *descend(self.player, problem, problem.y))
        is_unsettled = answer is None or not problem.is_settled_by(answer)
        if problem.seconds and is_unsettled and not IntervalBranching.takes(self.player):
            second = self._bounded(problem, *descend_by_ipopt(self.player, problem, problem.y))
            return merged(answer, second, problem.error(answer))
        return answer

    def _bounded(self, problem: Problem, found: Response | None, solution: Solution | None) -> Response | None:
        if found is None or solution is None:
            return found
        return found.proved(self.proof, self.player.convex_gap(problem, found, solution.prices))
