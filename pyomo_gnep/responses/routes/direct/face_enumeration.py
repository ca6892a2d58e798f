"""The global best response of a small quadratic player, which may be nonconvex and have integers, by listing faces.

If the minimum of ½y'Qy + c'y over a polyhedron is attained, it is attained at the stationary point of some face.
players/face_table.py lists those points, and the cheapest feasible one is the best response.

On an unbounded polyhedron, the route first checks that the minimum is attained. By Eaves's theorem it is, unless some
recession direction d (one along which a feasible point stays feasible for ever) has

- negative curvature, d'Qd < 0; or
- zero curvature, and a negative derivative (Qy + c)'d at some feasible y.

The directions to test come from a second table of faces, which minimises d'Qd over the recession directions with
|d_i| ≤ 1. For each flat one, a linear program minimises the derivative over y.
"""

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
    """Face enumeration, for a quadratic player with few enough faces."""

    proof = "face enumeration"

    @staticmethod
    def takes(player: Player) -> bool:
        return isinstance(player, QuadraticPlayer) and len(player.lb) <= MAX_FACE_TABLE_VARIABLES

    @classmethod
    def batched_response(cls, player: Player, constraint_units: Array) -> BatchedFaces | None:
        """Offer a batched response if the feasible set is a bounded box."""
        is_box = not player.linear_count and len(player.lb) > 0 and np.isfinite(player.ub - player.lb).all()
        if not isinstance(player, QuadraticPlayer) or not is_box or player.faces is None:
            return None
        return BatchedFaces(player.faces, player.Q)

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player = self.player
        if self._recession_directions is None:
            return None
        concave_ray, flat_rays = self._recession_directions
        if concave_ray.any():
            return player.unbounded_response(problem, problem.y, concave_ray)
        if player.faces is None:
            return None
        for ray in flat_rays.T:
            # Find the feasible point at which the derivative along this ray is least.
            program = LinearProgram(player.A, problem.lower, problem.upper, player.lb, player.ub, player.clock)
            solution = program.minimise(player.Q @ ray / (max_norm(player.Q @ ray) or 1.0))
            if solution is None:
                return self._combined_ray_response(problem, ray) if program.is_unbounded else None
            change = player.Q @ (solution.x - problem.y)
            error = problem.accuracy.gradient_error + SOLVE_ERROR * (np.abs(problem.gradient) + np.abs(change))
            if (problem.gradient + change) @ ray < -error @ np.abs(ray):
                is_integral = (solution.x == np.round(solution.x))[player.integer].all()
                return player.unbounded_response(problem, solution.x, ray) if is_integral else None
        return self._best_stationary_point(problem)

    def _best_stationary_point(self, problem: Problem) -> Response | None:
        """Return the cheapest feasible point of the table, or None if rounding error may have lost the minimiser."""
        player, accuracy, table = self.player, problem.accuracy, self.player.faces
        assert table is not None
        player.clock.work += table.size / 200
        points = table.points(problem.gradient - player.Q @ problem.y, problem.lower, problem.upper)
        if len(problem.lower):
            points = points.compress(player.satisfies_constraints(problem, points), axis=1)
        if not points.size:
            is_infeasible = player.integer.all() or player.is_proved_infeasible(problem)
            return problem.infeasible(self.proof) if is_infeasible else None
        y = points[:, player.costs(problem, points).argmin()].copy()
        response = Response(y, player.gain(problem, y), 0.0, self.proof)
        # If the current strategy is feasible and cheaper than every listed point, a face was lost to rounding error.
        min_gain = -problem.contradiction_margin(None) - SOLVE_ERROR * accuracy.size @ accuracy.curvature
        if response.gain < min_gain and player.deviation(problem, problem.y):
            return None
        return response

    @cached_property
    def _recession_directions(self) -> tuple[Array, Array] | None:
        """A recession direction of negative curvature, and a matrix whose columns are those of zero curvature.

        The first is the zero vector if there is none. The value is None if there are too many faces to tell.
        """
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
        values, tol = player.A @ rays, SOLVE_ERROR * (abs(player.A) @ np.abs(rays))
        is_feasible = ((values >= lower[:, None] - tol) & (values <= upper[:, None] + tol)).all(axis=0)
        # A nonzero stationary point has an entry at ±1, so a shorter one is the origin.
        rays = rays[:, is_feasible & (np.abs(rays).max(axis=0) > 0.5)]
        curvatures, error = player.curvatures(rays)
        concave_ray = rays[:, (curvatures + error).argmin()] if (curvatures < -error).any() else np.zeros(n)
        return concave_ray, rays[:, np.abs(curvatures) <= error]

    def _combined_ray_response(self, problem: Problem, ray: Array) -> Response | None:
        """Return an unbounded response, given a flat ray d along which the derivative has no lower bound.

        Some recession direction e then has e'Qd < 0, so d + te has negative curvature for small t > 0. If e'Qe > 0,
        that curvature is least at t = −e'Qd / e'Qe. None means that no such e was found.
        """
        player, Q = self.player, self.player.Q
        limits = (problem.lower, problem.upper, player.lb, player.ub)
        other = descent_ray(0 * Q, Q @ ray / max_norm(Q @ ray), player.A, limits, player.clock)
        if other is None:
            return None
        t = min(1.0, -(other @ Q @ ray) / max(other @ Q @ other, np.finfo(float).tiny))
        return player.unbounded_response(problem, problem.y, ray + t * other)
