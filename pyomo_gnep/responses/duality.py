"""Route: a nonlinear player that is not convex as it is written, by a local solve and its Lagrangian there."""

from . import lagrangian
from .local_descent import descend
from .player import Player
from .problem import Problem, Response
from .route import Route
from .smooth_player import SmoothPlayer


class Duality(Route[SmoothPlayer]):
    proof = "Lagrangian duality"
    is_costly = True

    @staticmethod
    def takes(player: Player) -> bool:
        return isinstance(player, SmoothPlayer) and not player.integer.any()

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player = self.player
        found, solution = descend(player, problem, problem.y if best is None or best.is_empty else best.y)
        if found is None or solution is None:
            return found
        gap = player.convex_gap(problem, found, solution.prices)
        if not problem.is_settled_by(found.proved(self.proof, gap)):
            return found
        if not lagrangian.is_convex(player, problem, solution.prices):
            gap = lagrangian.separable_gap(player, problem, found, solution.prices, gap)
        return found.proved(self.proof, gap)
