"""Route: a nonlinear player that is not convex as it is written, by a local solve and its Lagrangian there."""

from pyomo_gnep.responses.local.local_solve import local_solve
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.proofs import lagrangian
from pyomo_gnep.responses.routes.base import Route


class LagrangianDuality(Route[NonlinearPlayer]):
    proof = "Lagrangian duality"
    is_costly = True

    @staticmethod
    def takes(player: Player) -> bool:
        return isinstance(player, NonlinearPlayer) and not player.integer.any()

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player = self.player
        found, solution = local_solve(player, problem, problem.y if best is None or best.is_infeasible else best.y)
        if found is None or solution is None:
            return found
        gap = player.residual_bound(problem, found, solution.multipliers)
        if not problem.is_settled_by(found.proved(self.proof, gap)):
            return found
        if not lagrangian.is_convex(player, problem, solution.multipliers):
            gap = lagrangian.separable_bound(player, problem, found, solution.multipliers, gap)
        return found.proved(self.proof, gap)
