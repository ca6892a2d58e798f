"""Lower bounds on a quadratic upper-level objective, over a part of a node of the active-set tree.

The upper-level objective is the one by which the best equilibrium is chosen. A part is a polyhedron: the node's linear
relaxation of the KKT conditions, with some cuts. On its affine hull the objective's Hessian is diagonalised. The convex
terms are kept, and each concave term, with the eigenvalue b < 0 and the coordinate s, is replaced by its secant over
the range of s:

    b·s²/2  ≥  b·((low + high)·s − low·high)/2.

convex_bound.py bounds the minimum of that convex underestimator. A leaf, in which no complementarity condition is open,
is then refined at the minimiser. It is cut if a player gains there by deviating alone (gain_cuts.py), and it is split
in two if the secants are too loose there.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_gnep.algebra.activity import activity_range
from pyomo_gnep.algebra.matrices import Array, max_norm
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.games.upper_objective import UpperObjective
from pyomo_gnep.search.candidates import Candidate
from pyomo_gnep.search.exact.refutation import is_clearly_refuted
from pyomo_gnep.search.state import Search
from pyomo_gnep.thresholds import FEASIBILITY_TOL, LP_ERROR, SOLVE_ERROR

from .convex_bound import convex_lower_bound
from .gain_cuts import MAX_CUTS_PER_PART
from .polyhedron import Cut, Cuts
from .tree import ActiveSetTree

# Above a leaf, the ranges of more concave directions than this come from the variables' bounds, which takes no LP.
MAX_LP_RANGED_DIRECTIONS = 4
# Secants that lose less than this share of the optimality gap are not refined.
MAX_SECANT_ERROR_SHARE = 0.2
# A range is split no nearer to its end than this share of its width.
MIN_RANGE_SPLIT_SHARE = 0.1
# The successive cuts that step back from a small gain are tightened by these margins.
STEP_BACK_MARGINS = (0.0, 0.0, LP_ERROR, LP_ERROR, LP_ERROR)


@dataclass(frozen=True, eq=False)
class RelaxedMinimum:
    """A lower bound on the objective over one part, and the point at which the underestimator is least."""

    bound: float
    z: Array  # The variables x come first, and then the multipliers.
    axes: Array  # These orthonormal columns span the moves of x within the part.
    halves: Cuts = ()  # Each is one side of a split of the loosest secant. There are none if no split is needed.


class ObjectiveBounds:
    """Bounds and refines parts of the node that the tree has loaded into its linear program."""

    def __init__(self, search: Search, tree: ActiveSetTree, objective: UpperObjective) -> None:
        self._search, self._game, self._certifier = search, search.game, search.certifier
        self._program, self._polyhedron = tree.program, tree.polyhedron
        self._gain_cuts, self._record = tree.gain_cuts, tree.record
        self._objective, self._hessian = objective, objective.costs.jacobian(search.start).dense()

    def minimise(self, cuts: Cuts, is_leaf: bool) -> RelaxedMinimum | None:
        """Bound the objective over a part. None means that the part is empty, or has been recorded as undecided."""
        if (z := self._polyhedron.find_point(cuts)) is None:
            return None
        n, objective, H, clock = self._game.n, self._objective, self._hessian, self._search.clock
        clock.work += 1000 + len(z) ** 3 / 100
        basis, x = self._polyhedron.null_space_basis(), z[:n]
        axes = self._polyhedron.axes(basis)
        if not axes.size:
            return RelaxedMinimum(objective.value(x), z, axes)

        is_free = np.abs(axes).max(axis=1) > 0
        eigenvalues, directions = np.linalg.eigh(axes.T @ H @ axes)
        directions = axes @ directions
        is_concave = eigenvalues < -SOLVE_ERROR * max_norm(H[is_free][:, is_free])
        b, D = eigenvalues[is_concave], directions[:, is_concave]
        ranges = self._lp_ranges(x, D) if is_leaf or len(b) <= MAX_LP_RANGED_DIRECTIONS else self._box_ranges(x, D)
        if not np.isfinite(ranges).all():
            return RelaxedMinimum(-np.inf, z, axes)

        # The underestimator is written in the coordinates t of the points z + basis·t.
        gradient = objective.costs.gradient(x) + D @ (b * ranges.sum(axis=1) / 2)
        gradient_error = SOLVE_ERROR * max_norm(
            (np.abs(H) @ np.abs(x) + objective.costs.gradient_constant_size)[is_free]
        )
        directions_in_t = basis[:n].T @ directions
        convex_hessian = directions_in_t * np.maximum(eigenvalues, 0.0) @ directions_in_t.T
        change, t = convex_lower_bound(
            self._program, z, basis, convex_hessian, gradient @ basis[:n], gradient_error, clock
        )
        bound = objective.value(x) + change - b @ ranges.prod(axis=1) / 2
        z = z + basis @ t

        s = (z[:n] - x) @ D
        secant_errors = -b * (s - ranges[:, 0]) * (ranges[:, 1] - s) / 2
        if not is_leaf or secant_errors.sum() <= MAX_SECANT_ERROR_SHARE * objective.optimality_gap(z[:n]):
            return RelaxedMinimum(bound, z, axes)
        j = int(secant_errors.argmax())
        margin = MIN_RANGE_SPLIT_SHARE * np.ptp(ranges[j])
        half = Cut(D[:, j], float(D[:, j] @ x + np.clip(s[j], ranges[j, 0] + margin, ranges[j, 1] - margin)))
        return RelaxedMinimum(bound, z, axes, (half, half.reversed()))

    def _lp_ranges(self, x: Array, directions: Array) -> Array:
        """Return a row (low, high) for each direction, with the part's extent along it, measured from x.

        The ends stay infinite from the first one on that is unbounded or that the solver fails to find.
        """
        ranges = np.tile([-np.inf, np.inf], (directions.shape[1], 1))
        for j, side in np.ndindex(ranges.shape):
            if (end := self._polyhedron.minimiser(directions[:, j] * (1 - 2 * side))) is None:
                break
            ranges[j, side] = (end - x) @ directions[:, j] + (2 * side - 1) * FEASIBILITY_TOL
        return ranges

    def _box_ranges(self, x: Array, directions: Array) -> Array:
        """Return wider ranges than `_lp_ranges` does, from the variables' bounds alone."""
        steps = self._program.lb[: len(x)] - x, self._program.ub[: len(x)] - x
        return np.column_stack(activity_range(directions.T, *steps))

    def refine(self, cuts: Cuts, minimum: RelaxedMinimum) -> tuple[list[Cuts], list[Candidate]]:
        """Return the smaller parts that remain open in this part of a leaf, and the points to offer.

        A part that can be neither cut nor split is recorded as undecided, so that its bound stays in the final one.
        """
        x = self._game.clip(minimum.z[: self._game.n])
        # Where every player is convex, each KKT point is an equilibrium.
        verdict = None if self._search.traits.is_convex else self._certifier.certify(x, cutoff=0.0)
        points = [Candidate(x, is_polished=True)]
        if len(cuts) <= MAX_CUTS_PER_PART:
            if verdict is not None and is_clearly_refuted(self._certifier, verdict):
                return self._gain_cuts.split(cuts, verdict, minimum.axes) if minimum.axes.size else [], []
            if minimum.halves:
                return [(*cuts, half) for half in minimum.halves], points
        self._record.has_undecided_part = True
        if verdict is not None and minimum.axes.size:
            points.insert(0, Candidate(self._step_back(cuts, verdict, minimum.axes), is_polished=True))
        # The point is offered once more as unpolished, so that Newton's method is tried from it too.
        return [], [*points, Candidate(x)]

    def _step_back(self, cuts: Cuts, verdict: Verdict, axes: Array) -> Array:
        """Move from a minimiser with a small gain to a nearby point with none, by cuts that linearise the gain.

        The best equilibrium often leaves a player indifferent to a distant strategy, and the slack of the cuts puts
        the minimiser just beyond that boundary. The cuts made here serve only to find a point, and are not kept.
        """
        for margin in STEP_BACK_MARGINS:
            k = int(verdict.gains.argmax())
            if verdict.is_exact or verdict.violations or k not in verdict.responses:
                break
            gain, gradient, _ = self._gain_cuts.gain(k, verdict, axes, self._gain_cuts.step_jacobian(k, verdict, axes))
            normal = axes @ gradient
            if not (scale := max_norm(normal)):
                break
            cuts = (*cuts, Cut(normal / scale, float((normal @ verdict.x - gain) / scale - margin)))
            if (minimum := self.minimise(cuts, is_leaf=True)) is None:
                break
            verdict = self._certifier.certify(self._game.clip(minimum.z[: self._game.n]), cutoff=0.0)
        return verdict.x
