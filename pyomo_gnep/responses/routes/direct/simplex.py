"""Route: a linear cost over a simplex is least at a vertex."""

import numpy as np

from pyomo_gnep.algebra.matrices import dense
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import Route
from pyomo_gnep.thresholds import SOLVE_ERROR


class Simplex(Route[QuadraticPlayer]):
    proof = "closed form"

    @staticmethod
    def takes(player: Player) -> bool:
        is_linear = isinstance(player, QuadraticPlayer) and not player.nonzeros
        return is_linear and player.linear_count == 1 and not player.lb.any()

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player = self.player
        vertices = problem.upper[0] / dense(player.A)[0]
        reachable = (vertices > 0) & np.isfinite(vertices) & (vertices * (1 - SOLVE_ERROR) <= player.ub)
        reachable &= ~player.integer | (vertices == np.round(vertices))
        if problem.lower[0] != problem.upper[0] or not reachable.all():
            return None
        chosen = np.arange(len(vertices)) == (problem.gradient * vertices).argmin()
        y = np.minimum(vertices * chosen, player.ub)
        return Response(y, player.gain(problem, y), 0.0, self.proof)
