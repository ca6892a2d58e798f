"""Settles a leaf of the exact search: a polyhedron of first-order points, usually one point.

Shared rows and ties give larger cells. At a point of one where a player gains, the player's response is extended to an
affine policy y(x) that follows the response's face. At an equilibrium either y(x) is infeasible, which gives one part
for each constraint, or its gain is not positive. That gain is a quadratic in x. It is bounded below by secants along
its concave axes, and the cell is halved where the secants are too loose.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense, max_norm, null_space
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.search.candidates import Candidate
from pyomo_gnep.search.exact.refutation import clearly_refuted, gain_sensitivity
from pyomo_gnep.search.state import Search
from pyomo_gnep.subsolvers.highs import LinearProgram
from pyomo_gnep.thresholds import (
    DISTINCT_TOL,
    FEASIBILITY_TOL,
    LEAF_CUT_SLACK,
    LEAF_DEVIATION_TOL,
    LEAF_RANK_TOL,
    LEAF_ZERO_CURVATURE,
    LEAF_ZERO_DIRECTION,
    LEAF_ZERO_NORMAL,
    LP_ERROR,
)

# Margins over the LP's tolerance.
MOST_SLACK = 0.9  # of the gain, so that a cut removes its point
SHORT_NORMAL = 100 * LP_ERROR  # a cut with a shorter one is not scaled up, which would magnify its error

# What counts as zero in the linear algebra.

INNER_PROBES = (0.31, 0.73)  # of the way across a cell; irregular, since ties fall on simple fractions
DEPTH = 400  # cuts on one cell, before it is given up
REACH = 100.0  # how far into an unbounded cell to look
MOST_CORNERS = 30  # variables; the corners of a continuum cost two LPs for each
CORNER_TILT = 1e-4  # of an axis, so that a single vertex lies furthest along it


@dataclass(frozen=True, eq=False)
class Cut:
    """normal @ x <= limit."""

    normal: Array
    limit: float

    def reversed(self) -> "Cut":
        return Cut(-self.normal, -self.limit)

    def repeats(self, other: "Cut") -> bool:
        return (
            abs(self.limit - other.limit) < LEAF_ZERO_NORMAL and max_norm(self.normal - other.normal) < LEAF_ZERO_NORMAL
        )


@dataclass
class Doubts:
    undecided: bool = False  # some part was dropped that may hold equilibria which were not offered


Parts = list[tuple[Cut, ...]]


class Cells:
    """Works on the tree's program, whose limits describe the leaf."""

    _slack = LEAF_CUT_SLACK

    def __init__(self, search: Search, program: LinearProgram, doubts: Doubts) -> None:
        self._search, self._game, self._judge = search, search.game, search.certifier
        self._program, self._doubts = program, doubts
        self._base_rows = len(program.lower)
        self._M, self._G = search.game.quadratic.M.dense(), dense(search.game.constraints.A)

    def settle(self, cuts: tuple[Cut, ...]) -> tuple[Parts, list[Candidate]]:
        """The parts of the cell that remain open, and the points met."""
        if (z := self._any_point(cuts)) is None:
            return [], []
        x, axes = z[: self._game.n], self._axes(self._hull())
        ends = self._ends(x, axes @ self._search.rng.normal(size=axes.shape[1])) if axes.size else [x, x]
        if ends is None:
            return self._give_up([x])
        centre = (ends[0] + ends[1]) / 2
        verdict = self._judge.certify(centre, cutoff=0.0)
        if not verdict.violations and not clearly_refuted(self._judge, verdict):
            refuted, points = self._explore(verdict, ends)
            if refuted is None:
                return [], [Candidate(point, is_polished=True, is_claimed=True) for point in points]
            verdict = refuted
        if len(cuts) > DEPTH or not clearly_refuted(self._judge, verdict):
            return self._give_up([centre])
        if not axes.size:
            return [], [Candidate(centre, is_polished=True)]
        met = [] if cuts else [Candidate(centre, is_polished=True)]
        return self._split(cuts, verdict, axes), met

    def settle_point(self, only: Candidate) -> Candidate:
        """For a part of the tree that is known to hold this first-order point and no other."""
        verdict = self._judge.certify(only.x, only.multipliers, cutoff=0.0)
        self._doubts.undecided |= not verdict.is_equilibrium and not clearly_refuted(self._judge, verdict)
        return replace(only, is_claimed=not verdict.is_refuted)

    def _give_up(self, points: list[Array]) -> tuple[Parts, list[Candidate]]:
        self._doubts.undecided = True
        return [], [Candidate(point) for point in points]

    def _any_point(self, cuts: tuple[Cut, ...]) -> Array | None:
        """With its multipliers."""
        program = self._program
        program.keep_rows(self._base_rows)
        if cuts:
            normals = np.zeros((len(cuts), program.A.shape[1]))
            normals[:, : self._game.n] = [cut.normal for cut in cuts]
            program.add_rows(normals, np.full(len(cuts), -np.inf), np.array([cut.limit for cut in cuts]))
        solution = program.minimise()
        if solution is None and program.farkas_certificate is None:
            self._doubts.undecided = True
        return None if solution is None else solution.x

    def _hull(self) -> Array:
        """Orthonormal directions in x and the multipliers that span the cell, or more."""
        program = self._program
        moving = program.lb < program.ub
        directions = null_space(program.A[program.lower == program.upper][:, moving], LEAF_RANK_TOL)
        padded = np.zeros((len(moving), directions.shape[1]))
        padded[moving] = directions
        return padded

    def _axes(self, hull: Array) -> Array:
        """The same in x alone."""
        axes, lengths, _ = np.linalg.svd(hull[: self._game.n], full_matrices=False)
        return axes[:, lengths > LEAF_ZERO_DIRECTION] * hull[: self._game.n].any(axis=1, keepdims=True)

    def _extreme(self, direction: Array) -> Array | None:
        cost = np.zeros(self._program.A.shape[1])
        cost[: len(direction)] = direction / max_norm(direction)
        solution = self._program.minimise(cost)
        return None if solution is None else solution.x[: len(direction)]

    def _ends(self, x: Array, direction: Array) -> list[Array] | None:
        """The points of the cell that lie furthest back and forth. In an unbounded cell, two that are far apart."""
        ends = []
        for sign in (1.0, -1.0):
            end = self._extreme(sign * direction)
            if end is None and self._program.is_unbounded:
                program = self._program
                rows = len(program.lower)
                program.add_rows(np.eye(len(x), program.A.shape[1]), x - REACH, x + REACH)
                end = self._extreme(sign * direction)
                program.keep_rows(rows)
            if end is None:
                return None
            ends.append(end)
        return ends

    def _explore(self, centre: Verdict, ends: list[Array]) -> tuple[Verdict | None, list[Array]]:
        """Nobody clearly gains at the centre. Find a point of the cell where one does, or else representatives."""
        if not centre.is_equilibrium and not centre.is_refuted:
            self._doubts.undecided = True
        width = max_norm(ends[0] - ends[1])
        if not width:
            return None, [centre.x]
        shares = (0.0, 1.0) if width <= DISTINCT_TOL else (0.0, 1.0, *INNER_PROBES)
        probes = [self._judge.certify(ends[0] + share * (ends[1] - ends[0]), cutoff=0.0) for share in shares]
        best = min([*probes, centre], key=lambda verdict: (not verdict.is_equilibrium, verdict.relative_gain))
        if width <= DISTINCT_TOL:
            return None, [best.x]
        at_ends, inner = probes[:2], probes[2:]
        if all(verdict.is_exact for verdict in (centre, *inner)):
            self._doubts.undecided = True
            self._search.found.has_continuum = True
            corners = [self._judge.certify(corner, cutoff=0.0) for corner in self._corners()]
            return None, [verdict.x for verdict in (*at_ends, *corners, centre) if verdict.is_exact]
        refuted = [verdict for verdict in probes if clearly_refuted(self._judge, verdict)]
        if not self._search.traits.wants_all or not refuted:
            self._doubts.undecided = True
            return None, [best.x]
        return refuted[-1], []

    def _corners(self) -> list[Array]:
        n = self._game.n
        if not self._search.traits.wants_all or n > MOST_CORNERS:
            return []
        tilt = CORNER_TILT * self._search.rng.normal(size=n)
        corners = (self._extreme(sign * (axis + tilt)) for axis in np.eye(n) for sign in (1.0, -1.0))
        return [corner for corner in corners if corner is not None]

    def _split(self, cuts: tuple[Cut, ...], verdict: Verdict, axes: Array) -> Parts:
        """Parts that hold every equilibrium of the cell. Below, points are written x + axes @ t."""
        k, x = verdict.deviators[0], verdict.x
        y, drift = verdict.responses[k].y, self._drift(k, verdict, axes)
        parts: Parts = []
        for condition in self._feasibility(k, x, y, axes, drift):
            if not any(map(condition.repeats, cuts)):
                parts.append((*cuts, condition.reversed()))
                cuts = (*cuts, condition)
        return parts + self._without_gain(cuts, verdict, axes, drift)

    def _drift(self, k: int, verdict: Verdict, axes: Array) -> Array:
        """The deviation is y − x[own] + drift @ t."""
        response = verdict.responses[k]
        if response.ray is not None:
            return np.zeros((len(response.y), axes.shape[1]))
        return np.asarray(self._policy(k, verdict.x, response.y, axes) - axes[self._game.slices[k]])

    def _gain(self, k: int, verdict: Verdict, axes: Array, drift: Array) -> tuple[float, Array, Array]:
        """Of that deviation, with its slopes and its Hessian in t."""
        own = self._game.slices[k]
        Q, step = self._M[own, own], verdict.responses[k].y - verdict.x[own]
        # The player's slopes are F + turn @ t.
        F, turn = self._game.quadratic.gradient(verdict.x)[own], self._M[own] @ axes
        slope = -(turn.T @ step + drift.T @ (F + Q @ step))
        return float(-step @ (F + Q @ step / 2)), slope, -(turn.T @ drift + drift.T @ turn + drift.T @ Q @ drift)

    def _without_gain(self, cuts: tuple[Cut, ...], verdict: Verdict, axes: Array, drift: Array) -> Parts:
        """Where the deviation is feasible, parts that hold every point at which it gains nothing."""
        x, (gain, slope, hessian) = verdict.x, self._gain(verdict.deviators[0], verdict, axes, drift)
        bends, directions = np.linalg.eigh(hessian)
        concave = bends < -LEAF_ZERO_CURVATURE
        bends, directions = bends[concave], axes @ directions[:, concave]
        spans = self._spans(cuts, x, directions)
        if spans is None:
            return []
        room = min(self._slack * gain_sensitivity(self._judge, verdict), MOST_SLACK * gain) - gain

        def secant(spans: Array) -> Cut:
            normal = axes @ slope + directions @ (bends * spans.sum(axis=1) / 2)
            limit = room + bends @ spans.prod(axis=1) / 2 + normal @ x
            size = min(max_norm(normal), 1.0) if max_norm(normal) > SHORT_NORMAL else 1.0
            return Cut(normal / size, float(limit / size))

        errors = bends * spans.prod(axis=1) / 2
        if errors.sum() <= -room / 2:
            return [(*cuts, secant(spans))]
        worst = int(errors.argmax())
        below, above = spans.copy(), spans.copy()
        below[worst, 1] = above[worst, 0] = 0.0
        half = Cut(directions[:, worst], float(directions[:, worst] @ x))
        return [(*cuts, half, secant(below)), (*cuts, half.reversed(), secant(above))]

    def _spans(self, cuts: tuple[Cut, ...], x: Array, directions: Array) -> Array | None:
        """How far the part reaches from x along each direction. None if it is empty, or has to be given up."""
        if not directions.size:
            return np.zeros((0, 2))
        if self._any_point(cuts) is None:
            return None
        ends = [self._extreme(sign * direction) for direction in directions.T for sign in (1.0, -1.0)]
        if any(end is None for end in ends):
            self._doubts.undecided = True
            return None
        reach = np.einsum("jsi,ij->js", np.array(ends).reshape(-1, 2, len(x)) - x, directions)
        return reach + [-FEASIBILITY_TOL, FEASIBILITY_TOL]

    def _policy(self, k: int, x: Array, y: Array, axes: Array) -> Array:
        """How the stationary point of the response's face moves with t."""
        game, own, rows = self._game, self._game.slices[k], self._game.constraints_of(k)
        free = (y > game.lb[own]) & (y < game.ub[own]) & ~game.integer[own]
        values = self._G[rows] @ x + self._G[rows, own] @ (y - x[own])
        active = rows[
            np.minimum(values - game.constraints.lower[rows], game.constraints.upper[rows] - values) < FEASIBILITY_TOL
        ]
        equations = np.vstack([self._M[own][free], self._G[active]])
        size = int(free.sum())
        system = np.zeros((len(equations), len(equations)))
        system[:, :size] = equations[:, own][:, free]
        system[:size, size:] = system[size:, :size].T
        policy = np.zeros((len(y), axes.shape[1]))
        from_rivals = equations @ axes - equations[:, own] @ axes[own]
        policy[free] = -np.linalg.lstsq(system, from_rivals, rcond=LEAF_RANK_TOL)[0][:size]
        return policy

    def _feasibility(self, k: int, x: Array, y: Array, axes: Array, drift: Array) -> list[Cut]:
        """The constraints of the player that the policy may break within the cell."""
        game, own, rows = self._game, self._game.slices[k], self._game.constraints_of(k)
        G = self._G[rows]
        values = np.concatenate([y, G @ x + G[:, own] @ (y - x[own])])
        normals = np.vstack([axes[own] + drift, G @ axes + G[:, own] @ drift]) @ axes.T
        lower, upper = (
            np.r_[game.lb[own], game.constraints.lower[rows]],
            np.r_[game.ub[own], game.constraints.upper[rows]],
        )
        return [
            Cut(sign * normal, float(max(room, 0.0) + LEAF_DEVIATION_TOL + sign * normal @ x))
            for normal, below, above in zip(normals, values - lower, upper - values)
            for sign, room in ((-1.0, below), (1.0, above))
            if max_norm(normal) > LEAF_ZERO_NORMAL and room < np.inf
        ]
