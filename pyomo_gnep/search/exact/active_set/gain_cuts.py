"""Cuts that remove, from a polyhedron of KKT points, a region in which some player gains by deviating alone.

Let player k gain at the point x by moving to y. Write the polyhedron's points as x + axes·t. The deviation is extended
to an affine function y(t), which follows the stationary point of the face that y is on. At an equilibrium, one of two
things must hold:

1. y(t) is infeasible. This gives one part of the polyhedron for each bound or constraint that it could violate.
2. The gain of y(t) is not positive. The gain is a quadratic in t, and a linear function below it gives a valid cut.
   Along an eigenvector of its Hessian with the eigenvalue b and the coordinate s, the term b·s²/2 is dropped if b ≥ 0.
   If b < 0 it is replaced by its secant over the range of s:  b·s²/2 ≥ b·((low + high)·s − low·high)/2.
   If the secants lose too much for the cut to remove x, the range of the loosest one is split at x.

A `Verdict` is what the certifier knows about x. It names the players who would deviate, and holds their responses.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense, max_norm
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.search.exact.refutation import gain_sensitivity
from pyomo_gnep.search.state import Search
from pyomo_gnep.thresholds import (
    FEASIBILITY_TOL,
    LEAF_DEVIATION_TOL,
    LEAF_RANK_TOL,
    LEAF_ZERO_CURVATURE,
    LEAF_ZERO_NORMAL,
    LP_ERROR,
)

from .polyhedron import Cut, Cuts, Polyhedron, ProofRecord

# A part with more cuts than this is given up as undecided.
MAX_CUTS_PER_PART = 400
# A cut is relaxed by at most this share of the gain, so that it removes the point at which it was made.
MAX_CUT_SLACK_SHARE = 0.9
# A cut with a shorter normal is not scaled up, since that would magnify its error.
MIN_SCALED_NORMAL = 100 * LP_ERROR


class GainCuts:
    """Splits parts of the tree's current node. Each cut allows a gain of `slack` times the gain's sensitivity to x."""

    def __init__(self, search: Search, polyhedron: Polyhedron, record: ProofRecord, slack: float) -> None:
        self._game, self._certifier = search.game, search.certifier
        self._polyhedron, self._record, self._slack = polyhedron, record, slack
        self._M, self._G = search.game.quadratic.M.dense(), dense(search.game.constraints.A)

    def split(self, cuts: Cuts, verdict: Verdict, axes: Array) -> list[Cuts]:
        """Return smaller parts that hold every equilibrium of this one, given a verdict that refutes a point of it."""
        k, x = verdict.deviators[0], verdict.x
        y, step_jacobian = verdict.responses[k].y, self.step_jacobian(k, verdict, axes)
        parts: list[Cuts] = []
        for condition in self._feasibility_conditions(k, x, y, axes, step_jacobian):
            if not any(map(condition.repeats, cuts)):
                parts.append((*cuts, condition.reversed()))
                cuts = (*cuts, condition)
        return parts + self._parts_without_gain(cuts, verdict, axes, step_jacobian)

    def step_jacobian(self, k: int, verdict: Verdict, axes: Array) -> Array:
        """Return the derivative in t of player k's step, which leads from its strategy at x + axes·t to y(t)."""
        response = verdict.responses[k]
        if response.ray is not None:
            # A response along an unbounded ray has no stationary point to follow, so the step stays as it is.
            return np.zeros((len(response.y), axes.shape[1]))
        return np.asarray(self._response_jacobian(k, verdict.x, response.y, axes) - axes[self._game.slices[k]])

    def gain(self, k: int, verdict: Verdict, axes: Array, step_jacobian: Array) -> tuple[float, Array, Array]:
        """Return the value, the gradient and the Hessian of player k's gain at t = 0.

        With the step s + St, the player's gradient F + Jt and its Hessian Q, the gain is
        −(s + St)'(F + Jt + Q(s + St)/2).
        """
        own, S = self._game.slices[k], step_jacobian
        Q, s = self._M[own, own], verdict.responses[k].y - verdict.x[own]
        F, J = self._game.quadratic.gradient(verdict.x)[own], self._M[own] @ axes
        gradient = -(J.T @ s + S.T @ (F + Q @ s))
        hessian = -(J.T @ S + S.T @ J + S.T @ Q @ S)
        return float(-s @ (F + Q @ s / 2)), gradient, hessian

    def _parts_without_gain(self, cuts: Cuts, verdict: Verdict, axes: Array, step_jacobian: Array) -> list[Cuts]:
        """Within a part where y(t) is feasible, return parts that hold every point at which it gains nothing."""
        x = verdict.x
        gain, gradient, hessian = self.gain(verdict.deviators[0], verdict, axes, step_jacobian)
        curvatures, directions = np.linalg.eigh(hessian)
        is_concave = curvatures < -LEAF_ZERO_CURVATURE
        curvatures, directions = curvatures[is_concave], axes @ directions[:, is_concave]
        ranges = self._ranges(cuts, x, directions)
        if ranges is None:
            return []
        allowed_gain = min(self._slack * gain_sensitivity(self._certifier, verdict), MAX_CUT_SLACK_SHARE * gain)
        max_change = allowed_gain - gain  # This is negative: the gain must fall from its value at x.

        def secant_cut(ranges: Array) -> Cut:
            normal = axes @ gradient + directions @ (curvatures * ranges.sum(axis=1) / 2)
            limit = max_change + curvatures @ ranges.prod(axis=1) / 2 + normal @ x
            scale = min(max_norm(normal), 1.0) if max_norm(normal) > MIN_SCALED_NORMAL else 1.0
            return Cut(normal / scale, float(limit / scale))

        errors_at_x = curvatures * ranges.prod(axis=1) / 2
        if errors_at_x.sum() <= -max_change / 2:
            return [(*cuts, secant_cut(ranges))]
        loosest = int(errors_at_x.argmax())
        below, above = ranges.copy(), ranges.copy()
        below[loosest, 1] = above[loosest, 0] = 0.0
        half = Cut(directions[:, loosest], float(directions[:, loosest] @ x))
        return [(*cuts, half, secant_cut(below)), (*cuts, half.reversed(), secant_cut(above))]

    def _ranges(self, cuts: Cuts, x: Array, directions: Array) -> Array | None:
        """Return a row (low, high) for each direction, with the part's extent along it, measured from x.

        None means that the part is empty, or has been recorded as undecided.
        """
        if not directions.size:
            return np.zeros((0, 2))
        if self._polyhedron.find_point(cuts) is None:
            return None
        ends = [self._polyhedron.minimiser(sign * direction) for direction in directions.T for sign in (1.0, -1.0)]
        if any(end is None for end in ends):
            self._record.has_undecided_part = True
            return None
        ranges = np.einsum("jsi,ij->js", np.array(ends).reshape(-1, 2, len(x)) - x, directions)
        return ranges + [-FEASIBILITY_TOL, FEASIBILITY_TOL]

    def _response_jacobian(self, k: int, x: Array, y: Array, axes: Array) -> Array:
        """Return dy/dt, by differentiating the KKT system of the face on which player k's response y lies."""
        game, own, constraints = self._game, self._game.slices[k], self._game.constraints_of(k)
        is_free = (y > game.lb[own]) & (y < game.ub[own]) & ~game.integer[own]
        values = self._G[constraints] @ x + self._G[constraints, own] @ (y - x[own])
        slacks = np.minimum(values - game.constraints.lower[constraints], game.constraints.upper[constraints] - values)
        active = constraints[slacks < FEASIBILITY_TOL]
        equations = np.vstack([self._M[own][is_free], self._G[active]])
        free_count = int(is_free.sum())
        kkt_matrix = np.zeros((len(equations), len(equations)))
        kkt_matrix[:, :free_count] = equations[:, own][:, is_free]
        kkt_matrix[:free_count, free_count:] = kkt_matrix[free_count:, :free_count].T
        jacobian = np.zeros((len(y), axes.shape[1]))
        from_rivals = equations @ axes - equations[:, own] @ axes[own]
        jacobian[is_free] = -np.linalg.lstsq(kkt_matrix, from_rivals, rcond=LEAF_RANK_TOL)[0][:free_count]
        return jacobian

    def _feasibility_conditions(self, k: int, x: Array, y: Array, axes: Array, step_jacobian: Array) -> list[Cut]:
        """Return the cuts under which y(t) is feasible, one for each finite limit on a value that changes with t."""
        game, own, constraints = self._game, self._game.slices[k], self._game.constraints_of(k)
        G = self._G[constraints]
        values = np.concatenate([y, G @ x + G[:, own] @ (y - x[own])])
        normals = np.vstack([axes[own] + step_jacobian, G @ axes + G[:, own] @ step_jacobian]) @ axes.T
        lower = np.r_[game.lb[own], game.constraints.lower[constraints]]
        upper = np.r_[game.ub[own], game.constraints.upper[constraints]]
        return [
            Cut(sign * normal, float(max(slack, 0.0) + LEAF_DEVIATION_TOL + sign * normal @ x))
            for normal, lower_slack, upper_slack in zip(normals, values - lower, upper - values)
            for sign, slack in ((-1.0, lower_slack), (1.0, upper_slack))
            if max_norm(normal) > LEAF_ZERO_NORMAL and slack < np.inf
        ]
