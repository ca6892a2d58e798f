"""Best responses of a player on a box, to many slopes at once."""

from typing import NamedTuple

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.responses.players.face_table import FaceTable

OUTSIDE = np.float32(1e30)  # added to the cost of a point that leaves the box, so that it is never the least


class _Group(NamedTuple):
    """Faces with as many free variables and as many points. The free variables are scaled to [-1, 1]."""

    points: slice  # of the table
    columns: Array  # by face: its free variables
    offsets: Array  # by face and point: their values at zero slope
    maps: Array  # by face: how the slope moves them
    radius: Array  # by face: half of their ranges


class BoxResponses:
    """A face table, rearranged for speed. It proves nothing, so single precision will do."""

    def __init__(self, table: FaceTable, Q: Array) -> None:
        n, self.size = len(Q), table.size
        self._base = table.base.T
        self._maps = table.maps.reshape(n, -1, n).transpose(1, 0, 2)
        self._face = np.repeat(np.arange(len(table.counts)), table.counts)
        self._values = _single(np.column_stack([self._base, (table.base * (Q @ table.base)).sum(axis=0) / 2]))
        centre = ((table.ub + table.lb) / 2).ravel()
        radius = ((table.ub - table.lb) / 2).ravel()
        free = np.einsum("fii->fi", self._maps) != 0
        # Neighbouring faces with as many free variables and as many points are handled as one array.
        kinds = np.column_stack([free.sum(axis=1), table.counts])
        edges = [0, *(np.flatnonzero(np.diff(kinds, axis=0).any(axis=1)) + 1), len(kinds)]
        first_point = np.r_[0, np.cumsum(table.counts)]
        self._groups: list[_Group] = []
        # The first group holds the corners, which no slope moves.
        for start, stop in zip(edges[1:-1], edges[2:]):
            points = slice(first_point[start], first_point[stop])
            faces = np.arange(start, stop)[:, None]
            columns = np.nonzero(free[start:stop])[1].reshape(len(faces), -1)
            radii = radius[columns]
            from_centre = self._base[points].reshape(len(faces), -1, n) - centre
            offsets = np.take_along_axis(from_centre, columns[:, None, :], 2) / radii[:, None, :]
            maps = self._maps[faces, columns] / radii[:, :, None]
            self._groups.append(_Group(points, columns, _single(offsets), _single(maps), _single(radii)))

    def minimisers(self, c: Array) -> Array:
        """Of ½y'Qy + c'y, for each column of c."""
        single = _single(np.vstack([c, np.ones(c.shape[1])]))
        values = self._values @ single
        for points, columns, offsets, maps, radius in self._groups:
            shifts = maps @ single[:-1]
            group = values[points].reshape(len(columns), -1, c.shape[1])
            group += ((shifts * single[columns] * radius[:, :, None]).sum(axis=1) / 2)[:, None, :]
            outside = np.zeros(group.shape, bool)
            for j in range(columns.shape[1]):
                outside |= np.abs(offsets[:, :, j, None] + shifts[:, j, None, :]) > 1
            group += outside * OUTSIDE  # quicker than a masked assignment
        best = values.argmin(axis=0)
        return self._base[best].T + np.einsum("rij,jr->ir", self._maps[self._face[best]], c)


def _single(array: Array) -> Array:
    return array.astype(np.float32)
