"""Route: a small quadratic program, perhaps with integers, by its table of faces and its endless directions."""

from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.matrices import Array, max_norm
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.quadratic import MAX_FACE_TABLE_VARIABLES, QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import Route
from pyomo_gnep.subsolvers.highs import LinearProgram, descent_ray, recession_limits
from pyomo_gnep.thresholds import SOLVE_ERROR

from .batched_faces import BatchedFaces


class FaceEnumeration(Route[QuadraticPlayer]):
    proof = "face enumeration"

    @staticmethod
    def takes(player: Player) -> bool:
        return isinstance(player, QuadraticPlayer) and len(player.lb) <= MAX_FACE_TABLE_VARIABLES

    @classmethod
    def batched_response(cls, player: Player, constraint_units: Array) -> BatchedFaces | None:
        is_box = not player.linear_count and len(player.lb) > 0 and np.isfinite(player.ub - player.lb).all()
        if not isinstance(player, QuadraticPlayer) or not is_box or player.faces is None:
            return None
        return BatchedFaces(player.faces, player.Q)

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player = self.player
        if self._recession is None:
            return None
        falling, flat_rays = self._recession
        if falling.any():
            return player.unbounded_response(problem, problem.y, falling)
        if player.faces is None:
            return None
        # By Eaves's theorem the minimum is attained unless the cost falls along a flat ray from some feasible point.
        for ray in flat_rays.T:
            program = LinearProgram(player.A, problem.lower, problem.upper, player.lb, player.ub, player.clock)
            solution = program.minimise(player.Q @ ray / (max_norm(player.Q @ ray) or 1.0))
            if solution is None:
                return self._diagonal_escape(problem, ray) if program.is_unbounded else None
            change = player.Q @ (solution.x - problem.y)
            error = problem.accuracy.gradient_error + SOLVE_ERROR * (np.abs(problem.gradient) + np.abs(change))
            if (problem.gradient + change) @ ray < -error @ np.abs(ray):
                whole = (solution.x == np.round(solution.x))[player.integer].all()
                return player.unbounded_response(problem, solution.x, ray) if whole else None
        return self._best_point(problem)

    def _best_point(self, problem: Problem) -> Response | None:
        player, table = self.player, self.player.faces
        assert table is not None
        player.clock.work += table.size / 200
        points = table.points(problem.gradient - player.Q @ problem.y, problem.lower, problem.upper)
        if len(problem.lower):
            points = points.compress(player.satisfies_constraints(problem, points), axis=1)
        if not points.size:
            return (
                problem.infeasible(self.proof) if player.integer.all() or player.is_proved_infeasible(problem) else None
            )
        y = points[:, player.costs(problem, points).argmin()].copy()
        response = Response(y, player.gain(problem, y), 0.0, self.proof)
        # Staying put gains nothing, so a list whose best is worse than that has lost a face to rounding.
        if (
            response.gain
            < -problem.contradiction_margin(None) - SOLVE_ERROR * problem.accuracy.size @ problem.accuracy.curvature
        ):
            return None if player.deviation(problem, problem.y) else response
        return response

    @cached_property
    def _recession(self) -> tuple[Array, Array] | None:
        """An endless direction of negative curvature or zero, and as columns those with none. None if too many."""
        player, n = self.player, len(self.player.lb)
        lb, ub = recession_limits(player.lb, player.ub, 1.0)
        if (lb == ub).all():
            return np.zeros(n), np.zeros((n, 0))
        lower, upper = recession_limits(*player.limits, np.inf)
        table = player.face_table(lower, upper, lb, ub, np.zeros(n, bool))
        if table is None:
            return None
        rays = table.points(np.zeros(n), lower, upper)
        rays[np.abs(rays) < SOLVE_ERROR] = 0.0
        values, room = player.A @ rays, SOLVE_ERROR * (abs(player.A) @ np.abs(rays))
        is_endless = ((values >= lower[:, None] - room) & (values <= upper[:, None] + room)).all(axis=0)
        rays = rays[:, is_endless & (np.abs(rays).max(axis=0) > 0.5)]
        curvatures, error = player.curvatures(rays)
        falling = rays[:, (curvatures + error).argmin()] if (curvatures < -error).any() else np.zeros(n)
        return falling, rays[:, np.abs(curvatures) <= error]

    def _diagonal_escape(self, problem: Problem, ray: Array) -> Response | None:
        """The slope along a flat ray falls without bound as the strategy moves in another endless direction."""
        player, Q = self.player, self.player.Q
        limits = (problem.lower, problem.upper, player.lb, player.ub)
        other = descent_ray(0 * Q, Q @ ray / max_norm(Q @ ray), player.A, limits, player.clock)
        if other is None:
            return None
        share = min(1.0, -(other @ Q @ ray) / max(other @ Q @ other, np.finfo(float).tiny))
        return player.unbounded_response(problem, problem.y, ray + share * other)
