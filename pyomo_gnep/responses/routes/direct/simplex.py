"""The best response for a linear cost g'y over a simplex {y ≥ 0 : a'y = b}, in closed form.

The minimum is at a vertex. Vertex i has y_i = b / a_i and zeros elsewhere, so the best one minimises g_i·b / a_i. The
formula applies only if every vertex is a strategy: positive, within the upper bounds, and integral where it must be.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import dense
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import Route
from pyomo_gnep.thresholds import SOLVE_ERROR


class Simplex(Route[QuadraticPlayer]):
    """The best vertex, for a player with a linear cost, one linear constraint and lower bounds of zero."""

    proof = "closed form"

    @staticmethod
    def takes(player: Player) -> bool:
        is_linear = isinstance(player, QuadraticPlayer) and not player.nonzeros
        return is_linear and player.linear_count == 1 and not player.lb.any()

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player = self.player
        vertices = problem.upper[0] / dense(player.A)[0]
        is_feasible = (vertices > 0) & np.isfinite(vertices) & (vertices * (1 - SOLVE_ERROR) <= player.ub)
        is_feasible &= ~player.integer | (vertices == np.round(vertices))
        if problem.lower[0] != problem.upper[0] or not is_feasible.all():
            return None
        is_best = np.arange(len(vertices)) == (problem.gradient * vertices).argmin()
        y = np.minimum(vertices * is_best, player.ub)
        return Response(y, player.gain(problem, y), 0.0, self.proof)
