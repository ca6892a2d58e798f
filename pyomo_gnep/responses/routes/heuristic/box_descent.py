"""A heuristic best response for a quadratic cost over a bounded box, by coordinate descent from many starts.

The box is mapped to the cube [−1, 1]^n, where the cost is ½z'Qz + c'z. A sweep minimises it exactly along each
coordinate in turn. With b = c_i + Σ_{j≠i} Q_ij z_j, the minimiser is −b / Q_ii, clipped to [−1, 1], if Q_ii > 0, and
otherwise the end that is opposite in sign to b. The result is a good strategy, with no bound on what others may gain.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import MAX_DENSE_VARIABLES, Array, dense
from pyomo_gnep.clock import Clock
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import Route
from pyomo_gnep.thresholds import FEASIBILITY_TOL

# The size of the player is limited because each sweep multiplies by a dense Hessian.
MAX_DESCENT_VARIABLES = MAX_DENSE_VARIABLES // 2
# This many starts descend as one array, at little more than the cost of one.
BOX_DESCENT_STARTS = 32
# A few sweeps find which bounds are active, and the rest only add digits.
MAX_BOX_DESCENT_SWEEPS = 50
# The descent ends once a sweep moves by less than this, which is as precise as a subsolver.
BOX_DESCENT_STEP_TOL = FEASIBILITY_TOL


class BoxDescent(Route[QuadraticPlayer]):
    """Coordinate descent, for a continuous quadratic player with finite bounds and no constraints."""

    @staticmethod
    def takes(player: Player) -> bool:
        is_box = not player.linear_count and not player.integer.any() and bool(np.isfinite(player.ub - player.lb).all())
        return isinstance(player, QuadraticPlayer) and is_box and len(player.lb) <= MAX_DESCENT_VARIABLES

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        cube = CubeProblem(self.player, problem)
        start = cube.to_cube(problem.starts[0] if problem.starts else problem.y)
        return cube.response(_coordinate_descent(cube.Q, cube.c, start, self.player.clock))


class CubeProblem:
    """A player's problem on a box, written as min ½z'Qz + c'z over [−1, 1]^n.

    The strategy is y = centre + radius·z, and the cost is divided by the objective scale, `problem.accuracy.unit`.
    """

    def __init__(self, player: QuadraticPlayer, problem: Problem) -> None:
        self._player, self._problem = player, problem
        self._centre, self._radius = (player.lb + player.ub) / 2, (player.ub - player.lb) / 2
        factor = self._radius / problem.accuracy.unit
        self.Q = dense(player.Q) * self._radius * factor[:, None]
        self.c = (problem.gradient + player.Q @ (self._centre - problem.y)) * factor

    def to_cube(self, y: Array) -> Array:
        return np.clip((y - self._centre) / np.where(self._radius > 0, self._radius, 1.0), -1, 1)

    def response(self, z: Array) -> Response:
        """Return the strategy that z stands for, with its gain. A coordinate of ±1 gives its bound exactly."""
        player = self._player
        y = np.select([z <= -1, z >= 1], [player.lb, player.ub], player.clip(self._centre + self._radius * z))
        return Response(y, player.gain(self._problem, y))


def _coordinate_descent(Q: Array, c: Array, start: Array, clock: Clock) -> Array:
    """Descend on the cube from `start` and from seeded random vertices, and return the best point that is reached."""
    points = np.random.default_rng(0).choice([-1.0, 1.0], (len(c), BOX_DESCENT_STARTS))
    points[:, 0] = start
    for _ in range(MAX_BOX_DESCENT_SWEEPS):
        before = points.copy()
        for i, (row, curvature) in enumerate(zip(Q, Q.diagonal())):
            b = c[i] + row @ points - curvature * points[i]
            points[i] = np.clip(-b / curvature, -1, 1) if curvature > 0 else np.where(b > 0, -1.0, 1.0)
        clock.work += 10 * len(c)
        if np.abs(points - before).max() < BOX_DESCENT_STEP_TOL or clock.expired:
            break
    return points[:, ((Q @ points / 2 + c[:, None]) * points).sum(axis=0).argmin()]
