"""The best response of a nonlinear player that is not convex as it is written, by a local solve and Lagrangian duality.

A local solver gives a point and multipliers. If the Lagrangian with those multipliers stays above its tangent at the
point, then by weak duality the KKT residual bounds how much lower the cost can be anywhere, so the local minimum is
global. That is shown if the Lagrangian is convex, or term by term if it is separable (proofs/lagrangian.py).
"""

from pyomo_gnep.responses.local.local_solve import local_solve
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.proofs import lagrangian
from pyomo_gnep.responses.routes.base import Route


class LagrangianDuality(Route[NonlinearPlayer]):
    """A local solve with a bound from the Lagrangian, for a continuous nonlinear player."""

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
        # The Lagrangian is costly to examine, which is worthwhile only if the resulting bound would be tight enough.
        if not problem.is_settled_by(found.proved(self.proof, gap)):
            return found
        if not lagrangian.is_convex(player, problem, solution.multipliers):
            gap = lagrangian.separable_bound(player, problem, found, solution.multipliers, gap)
        return found.proved(self.proof, gap)
