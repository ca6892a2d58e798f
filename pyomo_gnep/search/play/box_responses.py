"""Best responses of a player on a box, to many slopes at once."""

from typing import Any

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.responses.face_table import FaceTable


class BoxResponses:
    """A face table, rearranged for speed. It proves nothing, so single precision will do."""

    def __init__(self, table: FaceTable, Q: Array) -> None:
        n = len(Q)
        self._base = table.base.T
        self._maps = table.maps.reshape(n, -1, n).transpose(1, 0, 2)
        self._face = np.repeat(np.arange(len(table.counts)), table.counts)
        self._values = np.column_stack([self._base, (table.base * (Q @ table.base)).sum(axis=0) / 2]).astype(np.float32)
        centre, radius = ((table.ub + table.lb) / 2).ravel(), ((table.ub - table.lb) / 2).ravel()
        free = np.einsum("fii->fi", self._maps) != 0
        # Neighbouring faces with as many free variables and as many points are handled as one array.
        kinds = np.column_stack([free.sum(axis=1), table.counts])
        edges = [0, *(np.flatnonzero(np.diff(kinds, axis=0).any(axis=1)) + 1), len(kinds)]
        first_point = np.r_[0, np.cumsum(table.counts)]
        self._groups: list[tuple[Any, ...]] = []
        for start, stop in zip(edges[1:-1], edges[2:]):
            points, faces = slice(first_point[start], first_point[stop]), np.arange(start, stop)[:, None]
            columns = np.nonzero(free[start:stop])[1].reshape(stop - start, -1)
            offsets = np.take_along_axis(
                self._base[points].reshape(stop - start, -1, n) - centre, columns[:, None, :], 2
            )
            offsets, maps = (
                offsets / radius[columns][:, None, :],
                self._maps[faces, columns] / radius[columns][:, :, None],
            )
            self._groups.append(
                (points, columns, *(part.astype(np.float32) for part in (offsets, maps, radius[columns])))
            )

    def minimisers(self, c: Array) -> Array:
        """Of ½y'Qy + c'y, for each column of c."""
        single = np.vstack([c, np.ones(c.shape[1])]).astype(np.float32)
        values = self._values @ single
        for points, columns, offsets, maps, radius in self._groups:
            shifts = maps @ single[:-1]
            group = values[points].reshape(len(columns), -1, c.shape[1])
            group += ((shifts * single[columns] * radius[:, :, None]).sum(axis=1) / 2)[:, None, :]
            outside = np.zeros(group.shape, bool)
            for j in range(columns.shape[1]):
                outside |= np.abs(offsets[:, :, j, None] + shifts[:, j, None, :]) > 1
            group += outside * np.float32(1e30)
        best = values.argmin(axis=0)
        return self._base[best].T + np.einsum("rij,jr->ir", self._maps[self._face[best]], c)
