"""The best response of a convex nonlinear player, by a local solve and weak duality.

Composition rules (expressions/curvature.py) must show that the problem is convex with the rivals fixed. A local solver
then gives a point and multipliers. The solver is not trusted: the KKT residual at its answer bounds how much lower the
cost can be (responses/kkt_residual.py).
"""

from pyomo_gnep.responses.local.local_solve import ipopt_solve, local_solve
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.problem import Problem, Response, merged
from pyomo_gnep.responses.routes.base import Route
from pyomo_gnep.responses.routes.global_search.interval_branch_and_bound import IntervalBranchAndBound
from pyomo_gnep.subsolvers.solution import Solution


class ConvexNonlinear(Route[NonlinearPlayer]):
    """A local solve with a duality bound, for a continuous nonlinear player."""

    proof = "convex duality"

    @staticmethod
    def takes(player: Player) -> bool:
        # For one variable on an interval, a grid search and interval arithmetic are quicker than a local solve.
        is_interval = (player.lb < player.ub).sum() == 1 and player.is_on_box
        return isinstance(player, NonlinearPlayer) and not player.integer.any() and not is_interval

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        if not self.player.is_convex_at(problem):
            return None
        answer = self._with_bound(problem, *local_solve(self.player, problem, problem.y))
        is_unsettled = answer is None or not problem.is_settled_by(answer)
        # Ipopt gets a second try if a proof is wanted and the player is too large for interval branch and bound.
        if problem.seconds and is_unsettled and not IntervalBranchAndBound.takes(self.player):
            second = self._with_bound(problem, *ipopt_solve(self.player, problem, problem.y))
            return merged(answer, second, problem.contradiction_margin(answer))
        return answer

    def _with_bound(self, problem: Problem, found: Response | None, solution: Solution | None) -> Response | None:
        """Attach the bound that the solver's multipliers give, if it returned any."""
        if found is None or solution is None:
            return found
        return found.proved(self.proof, self.player.residual_bound(problem, found, solution.multipliers))
