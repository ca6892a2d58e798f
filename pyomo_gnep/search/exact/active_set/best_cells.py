"""Bounds a quadratic goal over the first-order points of a node, and seeks the best equilibrium in a leaf.

On the node's affine hull the goal keeps its convex part, and each concave axis gives way to its secant. A leaf whose
lowest point is no equilibrium is cut as in cells.py, and one whose secants are too loose is halved.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_gnep.algebra.activity import activity_range
from pyomo_gnep.algebra.matrices import Array, max_norm
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.games.upper_objective import UpperObjective
from pyomo_gnep.search.candidates import Candidate
from pyomo_gnep.search.exact.refutation import clearly_refuted
from pyomo_gnep.search.state import Search
from pyomo_gnep.subsolvers.highs import LinearProgram
from pyomo_gnep.thresholds import FEASIBILITY_TOL, LP_ERROR, SOLVE_ERROR

from .cells import DEPTH, Cells, Cut, Doubts, Parts
from .convex_bound import least_convex

FEW_AXES = 4  # concave ones; above a leaf, more of them are measured by the variables' bounds, which takes no LP
TIGHT = 0.2  # of the gap; secants that lose less are not refined
EDGE = 0.1  # of a span; a cut is made no nearer to its end
MARGINS = (0.0, 0.0, LP_ERROR, LP_ERROR, LP_ERROR)  # of the steps back from a small gain


@dataclass(frozen=True, eq=False)
class Lowest:
    bound: float
    z: Array  # x and the multipliers, where the relaxed goal is least
    axes: Array
    halves: tuple[Cut, ...] = ()  # the two sides of the loosest secant, unless it is tight at that point


class BestCells(Cells):
    _slack = 2 * LP_ERROR  # what a cut lets through is lost from the bound

    def __init__(self, search: Search, program: LinearProgram, doubts: Doubts, goal: UpperObjective) -> None:
        super().__init__(search, program, doubts)
        self._goal, self._H = goal, goal.costs.jacobian(search.start).dense()

    def lowest(self, cuts: tuple[Cut, ...], is_leaf: bool) -> Lowest | None:
        """None if the part is empty, or a doubt has been noted."""
        if (z := self._any_point(cuts)) is None:
            return None
        n, goal, clock = self._game.n, self._goal, self._search.clock
        clock.work += 1000 + len(z) ** 3 / 100
        hull, x = self._hull(), z[:n]
        axes = self._axes(hull)
        if not axes.size:
            return Lowest(goal.value(x), z, axes)
        is_moving = np.abs(axes).max(axis=1) > 0
        bends, directions = np.linalg.eigh(axes.T @ self._H @ axes)
        directions = axes @ directions
        is_concave = bends < -SOLVE_ERROR * max_norm(self._H[is_moving][:, is_moving])
        concave, D = bends[is_concave], directions[:, is_concave]
        spans = self._reach(x, D) if is_leaf or len(concave) <= FEW_AXES else self._box_reach(x, D)
        if not np.isfinite(spans).all():
            return Lowest(-np.inf, z, axes)
        # With s along an axis: b·s²/2 ≥ b·(s·(low + high) − low·high)/2.
        slope = goal.costs.gradient(x) + D @ (concave * spans.sum(axis=1) / 2)
        along = hull[:n].T @ directions
        noise = SOLVE_ERROR * max_norm((np.abs(self._H) @ np.abs(x) + goal.costs.gradient_constant_size)[is_moving])
        convex = along * np.maximum(bends, 0.0) @ along.T
        least, t = least_convex(self._program, z, hull, convex, slope @ hull[:n], noise, clock)
        bound, z = goal.value(x) + least - concave @ spans.prod(axis=1) / 2, z + hull @ t
        s = (z[:n] - x) @ D
        errors = -concave * (s - spans[:, 0]) * (spans[:, 1] - s) / 2
        if not is_leaf or errors.sum() <= TIGHT * goal.optimality_gap(z[:n]):
            return Lowest(bound, z, axes)
        j = int(errors.argmax())
        edge = EDGE * np.ptp(spans[j])
        half = Cut(D[:, j], float(D[:, j] @ x + np.clip(s[j], spans[j, 0] + edge, spans[j, 1] - edge)))
        return Lowest(bound, z, axes, (half, half.reversed()))

    def _reach(self, x: Array, directions: Array) -> Array:
        spans = np.tile([-np.inf, np.inf], (directions.shape[1], 1))
        for j, side in np.ndindex(spans.shape):
            if (end := self._extreme(directions[:, j] * (1 - 2 * side))) is None:
                break
            spans[j, side] = (end - x) @ directions[:, j] + (2 * side - 1) * FEASIBILITY_TOL
        return spans

    def _box_reach(self, x: Array, directions: Array) -> Array:
        steps = self._program.lb[: len(x)] - x, self._program.ub[: len(x)] - x
        return np.column_stack(activity_range(directions.T, *steps))

    def refine(self, cuts: tuple[Cut, ...], lowest: Lowest) -> tuple[Parts, list[Candidate]]:
        """Of a leaf: the parts that remain open, and the points met. A doubt is noted if it ends at its bound."""
        x = self._game.clip(lowest.z[: self._game.n])
        verdict = None if self._search.traits.is_convex else self._judge.certify(x, cutoff=0.0)
        points = [Candidate(x, is_polished=True)]
        if len(cuts) <= DEPTH:
            if verdict is not None and clearly_refuted(self._judge, verdict):
                return self._split(cuts, verdict, lowest.axes) if lowest.axes.size else [], []
            if lowest.halves:
                return [(*cuts, half) for half in lowest.halves], points
        self._doubts.undecided = True
        if verdict is not None and lowest.axes.size:
            points.insert(0, Candidate(self._stepped_back(cuts, verdict, lowest.axes), is_polished=True))
        return [], [*points, Candidate(x)]

    def _stepped_back(self, cuts: tuple[Cut, ...], verdict: Verdict, axes: Array) -> Array:
        """The best point often leaves a player indifferent to a jump, and the cuts' slack puts it just beyond that."""
        for margin in MARGINS:
            k = int(verdict.gains.argmax())
            if verdict.is_exact or verdict.violations or k not in verdict.responses:
                break
            gain, slope, _ = self._gain(k, verdict, axes, self._drift(k, verdict, axes))
            if not (size := max_norm(normal := axes @ slope)):
                break
            cuts = (*cuts, Cut(normal / size, float((normal @ verdict.x - gain) / size - margin)))
            if (lowest := self.lowest(cuts, is_leaf=True)) is None:
                break
            verdict = self._judge.certify(self._game.clip(lowest.z[: self._game.n]), cutoff=0.0)
        return verdict.x
