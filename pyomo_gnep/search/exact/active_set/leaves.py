"""Finds the equilibria in a leaf of the active-set tree, which is a polyhedron of KKT points.

A leaf is usually one point. Shared constraints, or a player who is indifferent, give larger ones. Cuts divide those
into parts, and each part is examined in these steps:

1. Find its two ends along a random direction, and certify the point midway between them.
2. If a player clearly gains there by deviating alone, cut off the region where it does (gain_cuts.py).
3. Otherwise certify more points of the segment. If the inner ones are equilibria, report a continuum. If one is clearly
   refuted and all equilibria are wanted, cut there. Failing both, offer the best point, and record the part as
   undecided unless it is too small to hold two distinct equilibria.

A `Verdict` is what the certifier knows about a point. The points are offered to the driver as `Candidate`s, and one
that is *claimed* voids the proof if the driver does not accept it as an equilibrium.
"""

from dataclasses import replace

import numpy as np

from pyomo_gnep.algebra.matrices import Array, max_norm
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.search.candidates import Candidate
from pyomo_gnep.search.exact.refutation import is_clearly_refuted
from pyomo_gnep.search.state import Search
from pyomo_gnep.thresholds import DISTINCT_TOL

from .gain_cuts import MAX_CUTS_PER_PART
from .polyhedron import Cuts
from .tree import ActiveSetTree

# A segment is probed at these shares of its length. They are irregular, since indifference falls on simple fractions.
SEGMENT_PROBES = (0.31, 0.73)
# The vertices of a continuum are sought in games of up to this many variables, since each costs two linear programs.
MAX_VERTEX_SEARCH_VARIABLES = 30
# Each coordinate direction is perturbed by about this much, so that a single vertex is extreme along it.
VERTEX_DIRECTION_PERTURBATION = 1e-4


class LeafSolver:
    """Examines parts of the leaf that the tree has loaded into its linear program."""

    def __init__(self, search: Search, tree: ActiveSetTree) -> None:
        self._search, self._game, self._certifier = search, search.game, search.certifier
        self._polyhedron, self._gain_cuts, self._record = tree.polyhedron, tree.gain_cuts, tree.record

    def examine(self, cuts: Cuts) -> tuple[list[Cuts], list[Candidate]]:
        """Return the smaller parts of this one that remain open, and the points to offer."""
        polyhedron = self._polyhedron
        if (z := polyhedron.find_point(cuts)) is None:
            return [], []
        x, axes = z[: self._game.n], polyhedron.axes(polyhedron.null_space_basis())
        direction = axes @ self._search.rng.normal(size=axes.shape[1]) * self._search.found.is_compared
        ends = polyhedron.end_points(x, direction) if direction.any() else [x, x]
        if ends is None:
            return self._give_up(x)
        centre = (ends[0] + ends[1]) / 2
        verdict = self._certifier.certify(centre, cutoff=0.0)
        if not verdict.violations and not is_clearly_refuted(self._certifier, verdict):
            refuted, points = self._probe_segment(verdict, ends)
            if refuted is None:
                return [], [Candidate(point, is_polished=True, is_claimed=True) for point in points]
            verdict = refuted
        if len(cuts) > MAX_CUTS_PER_PART or not is_clearly_refuted(self._certifier, verdict):
            return self._give_up(centre)
        # A refuted point is still offered, once for each leaf, since it may be the one of least regret.
        if not axes.size:
            return [], [Candidate(centre, is_polished=True)]
        offered = [] if cuts else [Candidate(centre, is_polished=True)]
        return self._gain_cuts.split(cuts, verdict, axes), offered

    def examine_unique_point(self, point: Candidate) -> Candidate:
        """Certify the only KKT point of a subtree, and return it as claimed unless it is refuted."""
        verdict = self._certifier.certify(point.x, point.multipliers, cutoff=0.0)
        is_decided = verdict.is_equilibrium or is_clearly_refuted(self._certifier, verdict)
        self._record.has_undecided_part |= not is_decided
        return replace(point, is_claimed=not verdict.is_refuted)

    def _give_up(self, x: Array) -> tuple[list[Cuts], list[Candidate]]:
        self._record.has_undecided_part = True
        return [], [Candidate(x)]

    def _probe_segment(self, centre: Verdict, ends: list[Array]) -> tuple[Verdict | None, list[Array]]:
        """Certify more points between the ends of a part, at whose centre no player clearly gains.

        Return the verdict on a clearly refuted point and no points, or else None and points that represent the part.
        """
        if not centre.is_equilibrium and not centre.is_refuted:
            self._record.has_undecided_part = True
        width = max_norm((ends[0] - ends[1]) * self._search.found.is_compared)
        if not width:
            return None, [centre.x]
        shares = (0.0, 1.0) if width <= DISTINCT_TOL else (0.0, 1.0, *SEGMENT_PROBES)
        probes = [self._certifier.certify(ends[0] + share * (ends[1] - ends[0]), cutoff=0.0) for share in shares]
        best = min([*probes, centre], key=lambda verdict: (not verdict.is_equilibrium, verdict.relative_gain))
        if width <= DISTINCT_TOL:
            return None, [best.x]
        at_ends, inner = probes[:2], probes[2:]
        if all(verdict.is_exact for verdict in (centre, *inner)):
            # No list of a continuum is complete, so the part counts as undecided.
            self._record.has_undecided_part = True
            self._search.found.has_continuum = True
            at_vertices = [self._certifier.certify(vertex, cutoff=0.0) for vertex in self._vertices()]
            return None, [verdict.x for verdict in (*at_ends, *at_vertices, centre) if verdict.is_exact]
        refuted = [verdict for verdict in probes if is_clearly_refuted(self._certifier, verdict)]
        if not self._search.traits.wants_all or not refuted:
            self._record.has_undecided_part = True
            return None, [best.x]
        return refuted[-1], []

    def _vertices(self) -> list[Array]:
        """Return the part's extreme points along each variable, if all equilibria of a small game are wanted."""
        n = self._game.n
        if not self._search.traits.wants_all or n > MAX_VERTEX_SEARCH_VARIABLES:
            return []
        perturbation = VERTEX_DIRECTION_PERTURBATION * self._search.rng.normal(size=n)
        directions = (sign * (axis + perturbation) for axis in np.eye(n) for sign in (1.0, -1.0))
        return [vertex for vertex in map(self._polyhedron.minimiser, directions) if vertex is not None]
