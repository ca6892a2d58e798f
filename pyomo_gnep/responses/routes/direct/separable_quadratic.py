"""Route: a separable quadratic on a box, one variable at a time."""

import numpy as np

from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import Route
from pyomo_gnep.thresholds import FEASIBILITY_TOL


class SeparableQuadratic(Route[QuadraticPlayer]):
    proof = "closed form"

    @staticmethod
    def takes(player: Player) -> bool:
        is_diagonal = isinstance(player, QuadraticPlayer) and player.nonzeros == np.count_nonzero(player.Q.diagonal())
        return is_diagonal and player.is_on_box

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player = self.player
        lb, ub = player.box(problem)
        if (lb > ub + FEASIBILITY_TOL * (1 + np.abs(ub)) * ~player.integer).any():
            return problem.infeasible(self.proof)
        curvature, here = player.Q.diagonal(), np.clip(problem.y, lb, ub)
        for sign, bound in ((1.0, ub), (-1.0, lb)):
            slopes_down = (curvature == 0) & (sign * problem.gradient < -problem.accuracy.gradient_error)
            falls = np.isinf(bound) & ((curvature < 0) | slopes_down)
            if falls.any():
                return player.unbounded_response(problem, here, sign * (np.arange(len(lb)) == falls.argmax()))
        stationary = np.where(curvature > 0, problem.y - problem.gradient / curvature, here)
        around = [np.where(player.integer, nearest(stationary), stationary) for nearest in (np.floor, np.ceil)]
        points = np.clip([here, *around, np.where(np.isinf(lb), here, lb), np.where(np.isinf(ub), here, ub)], lb, ub)
        steps = points - problem.y
        chosen = (steps * (problem.gradient + curvature * steps / 2)).argmin(axis=0)
        y = np.clip(points[chosen, np.arange(len(lb))], player.lb, player.ub)
        if (player.lb == player.ub).any() and not player.satisfies_constraints(problem, y[:, None])[0]:
            return None  # a row over held variables alone
        return Response(y, player.gain(problem, y), 0.0, self.proof)
