"""Global minimisation of a small quadratic over a polyhedron, by listing the faces that can hold a minimiser.

If the minimum is attained, it is attained at the stationary point of a face on which the Hessian is positive
*definite*: along a flat direction of a minimiser's face the cost is constant, so one can slide to a smaller face. A
variable with no bounds may be held at 0, which ends such a slide along a line. Singular faces and ties therefore need
no special case. Each stationary point is affine in the slope and the rows' limits, so the list is made once.
"""

from collections.abc import Iterator
from itertools import combinations, product
from math import comb, prod

import numpy as np

from pyomo_gnep.algebra.definiteness import spectrum
from pyomo_gnep.algebra.matrices import LONG_DOUBLE, Array, null_space
from pyomo_gnep.thresholds import FACE_MAX_CONDITION, FACE_RANK_TOL

REFINEMENTS = 4  # of a stiff table's points, with residuals in extended precision, which win those digits back
LEAST_ROOT = 1e-8  # of the largest root of the diagonal; scaling up a smaller one would magnify rounding error


class TooManyFaces(Exception):
    pass


class FaceTable:
    def __init__(
        self, Q: Array, A: Array, limits: tuple[Array, Array, Array, Array], integer: Array, most: int, most_faces: int
    ) -> None:
        """Of the rows' limits, only which are finite and which are equal matters. `most` limits its entries."""
        lower, upper, lb, ub = limits
        self._Q, self._A, self._most_faces = Q, A, most_faces
        self.lb, self.ub = lb[:, None], ub[:, None]
        n, m = len(lb), len(lower)
        if ((ub - lb)[integer] > most).any():
            raise TooManyFaces
        self._stops = [_stops(low, high, whole) for low, high, whole in zip(lb.tolist(), ub.tolist(), integer.tolist())]
        if prod(map(len, self._stops)) * n > most:
            raise TooManyFaces
        # Positions in (slope, lower, upper) of the limits at which each row can be active.
        sides: list[list[int]] = [[] for _ in range(m)]
        for r in range(m):
            if lower[r] > -np.inf and lower[r] != upper[r]:
                sides[r].append(n + r)
            if upper[r] < np.inf:
                sides[r].append(n + m + r)
        self.examined = 0
        self._is_stiff, self._bend = False, np.abs(Q).max(initial=0.0)
        bases, maps = [], []
        size = 0
        for free, active in self._convex_faces(np.flatnonzero(~integer & (lb < ub)).tolist()):
            base, inverse = self._stationary_points(free, active)
            for positions in product(*(sides[r] for r in active)):
                response = np.zeros((n, n + 2 * m))
                response[np.ix_(free, free + list(positions))] = inverse
                bases.append(base)
                maps.append(response)
                size += base.size + response.size
            if size > most:
                raise TooManyFaces
        self.counts = np.array([base.shape[1] for base in bases])
        self.base = np.hstack(bases)
        self.maps = np.array(maps).transpose(1, 0, 2).reshape(-1, n + 2 * m)
        self.size = size

    def points(self, c: Array, lower: Array, upper: Array) -> Array:
        """The candidates within the bounds for minimising ½y'Qy + c'y, as columns. They may break inactive rows."""
        data = np.concatenate([c, lower, upper])
        data = np.where(np.isinf(data), 0.0, data)
        shifts = self.maps @ data
        points = np.repeat(shifts.reshape(len(c), -1), self.counts, axis=1)
        points += self.base
        for _ in range(REFINEMENTS if self._is_stiff else 0):
            points += self._correction(data, points, mends_slopes=True)
        # The rounding error of a penalty's slope moves a point off its rows, where that slope would overprice it.
        if len(lower) and 0 < FACE_MAX_CONDITION * self._bend < np.abs(c).max():
            points += self._correction(data, points, mends_slopes=False)
        # A point that rounding puts outside a bound has a twin on the face of that bound.
        return points.compress(((points >= self.lb) & (points <= self.ub)).all(axis=0), axis=1)

    def _correction(self, data: Array, points: Array, mends_slopes: bool) -> Array:
        wide, n = points.astype(LONG_DOUBLE), len(points)
        residuals = data[:, None] + np.vstack([self._Q @ wide, -self._A @ wide, -self._A @ wide])
        residuals[:n] *= mends_slopes
        maps = np.repeat(self.maps.reshape(n, len(self.counts), -1), self.counts, axis=1)
        return np.einsum("ipj,jp->ip", maps, residuals.astype(float))

    def _convex_faces(self, movable: list[int]) -> Iterator[tuple[list[int], list[int]]]:
        """Pairs of free variables and independent active rows that leave a positive definite Hessian."""
        root = np.sqrt(np.abs(self._Q.diagonal()))
        without_curvature = np.sqrt(np.abs(self._Q).max() or 1.0)
        root = np.where(root > 0, np.maximum(root, LEAST_ROOT * root.max(initial=0.0)), without_curvature)
        Q, A = self._Q / root / root[:, None], self._A / root
        # The choices of rows are counted before any is tried, so that a list which is too long costs little.
        choices = []
        for free, block, deficit in self._nearly_convex(Q, movable):
            touching = np.flatnonzero(A[:, free].any(axis=1)).tolist() if len(A) else []
            counts = range(max(deficit, 1), min(len(touching), len(free)) + 1)
            self._examine(sum(comb(len(touching), count) for count in counts))
            choices.append((free, block, deficit, touching, counts))
        yield [], []
        for free, block, deficit, touching, counts in choices:
            if not deficit:
                yield free, []
            for count in counts:
                for active in map(list, combinations(touching, count)):
                    if _is_definite_along(block, A[active][:, free]):
                        yield free, active

    def _nearly_convex(self, Q: Array, movable: list[int]) -> Iterator[tuple[list[int], Array, int]]:
        """Sets of free variables, their blocks of Q, and how many directions the active rows must remove."""
        level: list[list[int]] = [[]]
        while level:
            grown = [free + [j] for free in level for j in movable if not free or j > free[-1]]
            self._examine(len(grown))
            index = np.array(grown, int).reshape(len(grown), len(level[0]) + 1)
            blocks = Q[index[:, :, None], index[:, None, :]]
            # Each active row removes at most one direction, and freeing more variables never removes any.
            curvatures = spectrum(blocks)
            deficits = (~curvatures.is_positive).sum(axis=1)
            self._is_stiff |= bool((curvatures.is_positive & (curvatures.values < 1 / FACE_MAX_CONDITION)).any())
            kept = [one for one in zip(grown, blocks, deficits.tolist()) if one[2] <= len(self._A)]
            level = [free for free, _, _ in kept]
            yield from kept

    def _examine(self, count: int) -> None:
        self.examined += count
        if self.examined > self._most_faces:
            raise TooManyFaces

    def _stationary_points(self, free: list[int], active: list[int]) -> tuple[Array, Array]:
        """The face's points for zero data, one for each way to hold the other variables, and how the data move them."""
        stops = [np.zeros(1) if i in free else values for i, values in enumerate(self._stops)]
        points = np.empty((len(stops), prod(map(len, stops))))
        repeats = 1
        for row, values in zip(points, stops):
            row.reshape(-1, len(values), repeats)[:] = values[:, None]
            repeats *= len(values)
        size = len(free)
        rows = np.vstack([self._Q[free], self._A[active]])
        system = np.zeros((len(rows), len(rows)))
        system[:, :size] = rows[:, free]
        system[:size, size:] = system[size:, :size].T
        inverse = np.linalg.inv(system)[:size]
        points[free] = -inverse @ (rows @ points)
        inverse[:, :size] *= -1
        return points, inverse


def _is_definite_along(Q: Array, rows: Array) -> bool:
    """Whether the rows are independent, and Q is positive definite on their null space."""
    within = null_space(rows / np.abs(rows).max(axis=1, keepdims=True), FACE_RANK_TOL)
    independent = within.shape[1] == len(Q) - len(rows)
    return independent and bool(spectrum(Q, within).is_definite)


def _stops(low: float, high: float, integer: bool) -> Array:
    """The values at which a variable can be held."""
    if integer:
        return np.arange(low, high + 1)
    bounds = sorted({bound for bound in (low, high) if np.isfinite(bound)})
    return np.array(bounds) if bounds else np.zeros(1)
