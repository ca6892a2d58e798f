"""Route: a player that the rules of curvature show to be convex, by Ipopt and our own residual bound."""

from .player import Player
from .problem import Problem, Response
from .route import Route
from .smooth_player import SmoothPlayer


class ConvexNonlinear(Route[SmoothPlayer]):
    proof = "convex duality"

    @staticmethod
    def takes(player: Player) -> bool:
        """With one variable on a box, a scan and intervals are quicker than setting Ipopt up."""
        is_line = (player.lb < player.ub).sum() == 1 and player.is_on_box
        return isinstance(player, SmoothPlayer) and not player.integer.any() and not is_line

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        if problem.known is not None or not self.player.is_convex_at(problem):
            return None
        found, solution = self.player.descend(problem, problem.y)
        if found is None or solution is None:
            return found
        return found.proved(self.proof, self.player.convex_gap(problem, found, solution.prices))
