"""The polyhedron of one node of the active-set tree: its points, its affine hull and its extent.

The polyhedron is the feasible set of a linear program in z = (x, λ), the variables and their multipliers. Cuts in x
divide it further, and a *part* of a node is what a tuple of cuts leaves of it.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_gnep.algebra.matrices import Array, max_norm, null_space
from pyomo_gnep.subsolvers.highs import LinearProgram
from pyomo_gnep.thresholds import LEAF_RANK_TOL, LEAF_ZERO_DIRECTION, LEAF_ZERO_NORMAL

# In an unbounded part, extreme points are sought within this distance of a known point.
UNBOUNDED_PART_RADIUS = 100.0


@dataclass(frozen=True, eq=False)
class Cut:
    """The inequality normal'x ≤ limit."""

    normal: Array
    limit: float

    def reversed(self) -> "Cut":
        """Return the opposite half-space, with the same boundary."""
        return Cut(-self.normal, -self.limit)

    def repeats(self, other: "Cut") -> bool:
        """Test whether the two cuts differ only by rounding error."""
        has_same_limit = abs(self.limit - other.limit) < LEAF_ZERO_NORMAL
        return has_same_limit and max_norm(self.normal - other.normal) < LEAF_ZERO_NORMAL


Cuts = tuple[Cut, ...]


@dataclass
class ProofRecord:
    """Notes whether a part was dropped that may hold equilibria which were not offered. That voids the proof."""

    has_undecided_part: bool = False


class Polyhedron:
    """Queries on the tree's linear program, whose first n columns are x and whose limits describe the current node.

    `find_point` selects a part of that node, and the other methods then refer to that part.
    """

    def __init__(self, program: LinearProgram, n: int, record: ProofRecord) -> None:
        self._program, self._n, self._record = program, n, record
        self._rows_without_cuts = len(program.lower)

    def find_point(self, cuts: Cuts) -> Array | None:
        """Replace the program's cuts by these, and return any feasible z.

        None means that the part is proved empty, or that the solver failed and the part is recorded as undecided.
        """
        program = self._program
        program.keep_rows(self._rows_without_cuts)
        if cuts:
            normals = np.zeros((len(cuts), program.A.shape[1]))
            normals[:, : self._n] = [cut.normal for cut in cuts]
            program.add_rows(normals, np.full(len(cuts), -np.inf), np.array([cut.limit for cut in cuts]))
        solution = program.minimise()
        if solution is None and program.farkas_certificate is None:
            self._record.has_undecided_part = True
        return None if solution is None else solution.x

    def null_space_basis(self) -> Array:
        """Return orthonormal columns that span the moves of z which keep the equalities and the fixed columns.

        Every direction within the part is among them. Inequalities may block some of them too.
        """
        program = self._program
        is_free = program.lb < program.ub
        directions = null_space(program.A[program.lower == program.upper][:, is_free], LEAF_RANK_TOL)
        basis = np.zeros((len(is_free), directions.shape[1]))
        basis[is_free] = directions
        return basis

    def axes(self, basis: Array) -> Array:
        """Return orthonormal columns that span the moves of x in this basis. There are none if x is unique."""
        axes, lengths, _ = np.linalg.svd(basis[: self._n], full_matrices=False)
        # The factor removes the rounding error from the entries of the fixed variables.
        return axes[:, lengths > LEAF_ZERO_DIRECTION] * basis[: self._n].any(axis=1, keepdims=True)

    def minimiser(self, direction: Array) -> Array | None:
        """Return an x of the part that minimises direction'x, or None if the program is unbounded or fails."""
        cost = np.zeros(self._program.A.shape[1])
        cost[: len(direction)] = direction / max_norm(direction)
        solution = self._program.minimise(cost)
        return None if solution is None else solution.x[: len(direction)]

    def end_points(self, x: Array, direction: Array) -> list[Array] | None:
        """Return the two points of the part that are extreme along the direction, or None if the solver fails.

        Where the part is unbounded, a point far from its member x takes the place of an end.
        """
        program, ends = self._program, []
        for sign in (1.0, -1.0):
            end = self.minimiser(sign * direction)
            if end is None and program.is_unbounded:
                rows = len(program.lower)
                box = x - UNBOUNDED_PART_RADIUS, x + UNBOUNDED_PART_RADIUS
                program.add_rows(np.eye(len(x), program.A.shape[1]), *box)
                end = self.minimiser(sign * direction)
                program.keep_rows(rows)
            if end is None:
                return None
            ends.append(end)
        return ends
