"""Face enumeration for a batch: minimise ½y'Qy + c'y over a bounded box, for many vectors c at once.

A face fixes each variable at a bound or an integer value, or leaves it free. players/face_table.py lists the faces
that can hold a minimiser. The stationary point of a face is y = b + Sc, where b depends on the values of the fixed
variables, and S only on which variables are free. Its cost is

    ½b'Qb + c'b + ½c'Sc.

The minimiser is the cheapest of those points that lies in the box. It serves no proof, so the costs are compared in
single precision, which is quicker.
"""

from typing import NamedTuple

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.responses.players.face_table import FaceTable

# This is added to the cost of a point outside the box, so that it is never the cheapest.
OUTSIDE_BOX_PENALTY = np.float32(1e30)


class _Group(NamedTuple):
    """Consecutive free sets of equal size and with equally many points, which are handled as one array.

    The first axis of each array runs over the free sets. The free variables are scaled to [−1, 1].
    """

    points: slice  # The group's range among the points of the table.
    columns: Array  # The indices of the free variables.
    offsets: Array  # The scaled free entries of b, for each point.
    maps: Array  # The scaled rows of S that belong to the free variables.
    radius: Array  # Half of the range of each free variable.


class BatchedFaces:
    """The face table of a player with no constraints, rearranged so that a batch takes a few matrix products."""

    def __init__(self, table: FaceTable, Q: Array) -> None:
        n = len(Q)
        self.size = table.size
        self._base = table.base.T
        self._maps = table.maps.reshape(n, -1, n).transpose(1, 0, 2)
        self._map_of_point = np.repeat(np.arange(len(table.counts)), table.counts)
        # Each row holds b and ½b'Qb, so that its product with (c, 1) is the cost at b.
        self._base_costs = _single(np.column_stack([self._base, (table.base * (Q @ table.base)).sum(axis=0) / 2]))
        centre = ((table.ub + table.lb) / 2).ravel()
        radius = ((table.ub - table.lb) / 2).ravel()
        is_free = np.einsum("fii->fi", self._maps) != 0
        shapes = np.column_stack([is_free.sum(axis=1), table.counts])
        edges = [0, *(np.flatnonzero(np.diff(shapes, axis=0).any(axis=1)) + 1), len(shapes)]
        first_point = np.r_[0, np.cumsum(table.counts)]
        self._groups: list[_Group] = []
        # The first group is skipped. It has no free variable, so its points do not depend on c.
        for start, stop in zip(edges[1:-1], edges[2:]):
            points = slice(first_point[start], first_point[stop])
            free_sets = np.arange(start, stop)[:, None]
            columns = np.nonzero(is_free[start:stop])[1].reshape(len(free_sets), -1)
            radii = radius[columns]
            from_centre = self._base[points].reshape(len(free_sets), -1, n) - centre
            offsets = np.take_along_axis(from_centre, columns[:, None, :], 2) / radii[:, None, :]
            maps = self._maps[free_sets, columns] / radii[:, :, None]
            self._groups.append(_Group(points, columns, _single(offsets), _single(maps), _single(radii)))

    def minimisers(self, c: Array) -> Array:
        """Return a minimiser of ½y'Qy + c'y for each column of c."""
        c_and_one = _single(np.vstack([c, np.ones(c.shape[1])]))
        costs = self._base_costs @ c_and_one
        for points, columns, offsets, maps, radius in self._groups:
            shifts = maps @ c_and_one[:-1]
            # This is a view, so the sums below change `costs`.
            group_costs = costs[points].reshape(len(columns), -1, c.shape[1])
            group_costs += ((shifts * c_and_one[columns] * radius[:, :, None]).sum(axis=1) / 2)[:, None, :]
            is_outside = np.zeros(group_costs.shape, bool)
            for j in range(columns.shape[1]):
                is_outside |= np.abs(offsets[:, :, j, None] + shifts[:, j, None, :]) > 1
            # A product is quicker than a masked assignment.
            group_costs += is_outside * OUTSIDE_BOX_PENALTY
        best = costs.argmin(axis=0)
        return self._base[best].T + np.einsum("rij,jr->ir", self._maps[self._map_of_point[best]], c)


def _single(array: Array) -> Array:
    return array.astype(np.float32)
