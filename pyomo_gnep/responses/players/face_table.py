"""Minimises a small, possibly nonconvex quadratic globally, by listing the faces that can contain a minimiser.

The problem is to minimise ½ y'Qy + c'y subject to lower ≤ A y ≤ upper and lb ≤ y ≤ ub, perhaps with integers. A face
is given by a set F of free variables, values for the other variables N (a bound, or any value of an integer), and a set
W of constraints that are active at the limits b. Its stationary point solves the KKT system

    Q_FF y_F + A_WF' λ  =  −c_F − Q_FN y_N
    A_WF y_F            =   b   − A_WN y_N.

If the minimum is attained, it is attained at the stationary point of a face on which Q is positive *definite*: along a
flat direction of a minimiser's face the cost is constant, so one can slide to a smaller face. A variable with no bounds
may be fixed at 0, which ends such a slide along a line. Singular faces and tied minima thus need no special case.

Each stationary point is affine in the data (c, lower, upper), which are all that the player's rivals change. So the
faces are listed once, and one matrix product then gives all the candidates for any data.
"""

from collections.abc import Iterator
from itertools import combinations, product
from math import comb, prod

import numpy as np

from pyomo_gnep.algebra.definiteness import spectrum
from pyomo_gnep.algebra.matrices import Array, null_space, reciprocal, row_max
from pyomo_gnep.thresholds import FACE_MAX_CONDITION, FACE_RANK_TOL

# If a face is ill-conditioned, the points get this many steps of iterative refinement to recover the lost digits.
FACE_REFINEMENT_STEPS = 4


class TooManyFaces(Exception):
    """The table would take too much memory, or too long to build."""


class FaceTable:
    """The stationary points of all faces on which Q is positive definite, as affine functions of the data.

    `limits` is (lower, upper, lb, ub). Of the first two, it matters only which entries are finite and which are equal.
    Faces that differ only in the values of their fixed variables form a group, which shares one linear map.

    Attributes:
        base: The stationary points for zero data, as columns, group by group.
        counts: The number of points in each group.
        maps: The groups' linear maps. Row i · len(counts) + g gives the change in y_i in group g from the data.
        size: The number of entries in `base` and `maps`, which may not exceed `max_entries`.
        examined: The number of faces that were tested, which may not exceed `max_faces`.
    """

    def __init__(
        self,
        Q: Array,
        A: Array,
        limits: tuple[Array, Array, Array, Array],
        integer: Array,
        max_entries: int,
        max_faces: int,
    ) -> None:
        lower, upper, lb, ub = limits
        self._Q, self._A, self._max_faces = Q, A, max_faces
        self.lb, self.ub = lb[:, None], ub[:, None]
        n, m = len(lb), len(lower)
        if ((ub - lb)[integer] > max_entries).any():
            raise TooManyFaces
        self._fixed_values = [
            _fixed_values(low, high, is_integer)
            for low, high, is_integer in zip(lb.tolist(), ub.tolist(), integer.tolist())
        ]
        if prod(map(len, self._fixed_values)) * n > max_entries:
            raise TooManyFaces
        # For each constraint, these are the positions in the data (c, lower, upper) of the limits that can be active.
        limit_positions: list[list[int]] = [[] for _ in range(m)]
        for r in range(m):
            if lower[r] > -np.inf and lower[r] != upper[r]:
                limit_positions[r].append(n + r)
            if upper[r] < np.inf:
                limit_positions[r].append(n + m + r)
        self.examined = 0
        self._is_ill_conditioned, self._max_hessian_entry = False, np.abs(Q).max(initial=0.0)
        bases, maps = [], []
        size = 0
        for free, active in self._definite_faces(np.flatnonzero(~integer & (lb < ub)).tolist()):
            base, derivative = self._stationary_points(free, active)
            for positions in product(*(limit_positions[r] for r in active)):
                linear_map = np.zeros((n, n + 2 * m))
                linear_map[np.ix_(free, free + list(positions))] = derivative
                bases.append(base)
                maps.append(linear_map)
                size += base.size + linear_map.size
            if size > max_entries:
                raise TooManyFaces
        self.counts = np.array([base.shape[1] for base in bases])
        self.base = np.hstack(bases)
        self.maps = np.array(maps).transpose(1, 0, 2).reshape(-1, n + 2 * m)
        self.size = size

    def points(self, c: Array, lower: Array, upper: Array) -> Array:
        """Return, as columns, the stationary points that lie within the bounds. They may violate other constraints."""
        data = np.concatenate([c, lower, upper])
        data = np.where(np.isinf(data), 0.0, data)
        shifts = self.maps @ data
        points = np.repeat(shifts.reshape(len(c), -1), self.counts, axis=1)
        points += self.base
        for _ in range(FACE_REFINEMENT_STEPS if self._is_ill_conditioned else 0):
            points += self._refinement(data, points, corrects_stationarity=True)
        # The rounding error of a huge c, as from a penalty, moves a point off its active constraints. Multiplied by
        # that same c, this would distort the point's cost.
        if len(lower) and 0 < FACE_MAX_CONDITION * self._max_hessian_entry < np.abs(c).max():
            points += self._refinement(data, points, corrects_stationarity=False)
        # If rounding puts a point just outside a bound, the face of that bound has nearly the same point.
        return points.compress(((points >= self.lb) & (points <= self.ub)).all(axis=0), axis=1)

    def _refinement(self, data: Array, points: Array, corrects_stationarity: bool) -> Array:
        """Return one step of iterative refinement: each point's map, applied to (c + Q y, lower − A y, upper − A y).

        Without `corrects_stationarity`, the first is taken as zero.
        """
        n = len(points)
        residuals = data[:, None] + np.vstack([self._Q @ points, -self._A @ points, -self._A @ points])
        residuals[:n] *= corrects_stationarity
        maps = np.repeat(self.maps.reshape(n, len(self.counts), -1), self.counts, axis=1)
        return np.einsum("ipj,jp->ip", maps, residuals)

    def _definite_faces(self, continuous: list[int]) -> Iterator[tuple[list[int], list[int]]]:
        """Yield each pair (F, W) where A_WF has independent rows and Q_FF is positive definite on its null space."""
        root = _equilibrating_divisors(self._Q, self._A)
        Q, A = self._Q / root / root[:, None], self._A / root
        # The active sets are counted before any is tested, so that a list which is too long costs little.
        choices = []
        for free, block, nonpositive_count in self._candidate_free_sets(Q, continuous):
            relevant = np.flatnonzero(A[:, free].any(axis=1)).tolist() if len(A) else []
            active_counts = range(max(nonpositive_count, 1), min(len(relevant), len(free)) + 1)
            self._count_examined(sum(comb(len(relevant), count) for count in active_counts))
            choices.append((free, block, nonpositive_count, relevant, active_counts))
        yield [], []
        for free, block, nonpositive_count, relevant, active_counts in choices:
            if not nonpositive_count:
                yield free, []
            for count in active_counts:
                for active in map(list, combinations(relevant, count)):
                    if _is_definite_on_null_space(block, A[active][:, free]):
                        yield free, active

    def _candidate_free_sets(self, Q: Array, continuous: list[int]) -> Iterator[tuple[list[int], Array, int]]:
        """Yield each set F that may be free on a definite face, with Q_FF and its number of nonpositive eigenvalues.

        Each active constraint removes at most one such eigenvalue and, by eigenvalue interlacing, a larger F never has
        fewer. So the sets grow one variable at a time, until that number exceeds the number of constraints.
        """
        level: list[list[int]] = [[]]
        while level:
            grown = [free + [j] for free in level for j in continuous if not free or j > free[-1]]
            self._count_examined(len(grown))
            index = np.array(grown, int).reshape(len(grown), len(level[0]) + 1)
            blocks = Q[index[:, :, None], index[:, None, :]]
            eigenvalues = spectrum(blocks)
            nonpositive_counts = (~eigenvalues.is_positive).sum(axis=1)
            is_tiny = eigenvalues.is_positive & (eigenvalues.values < 1 / FACE_MAX_CONDITION)
            self._is_ill_conditioned |= bool(is_tiny.any())
            candidates = zip(grown, blocks, nonpositive_counts.tolist())
            kept = [(free, block, count) for free, block, count in candidates if count <= len(self._A)]
            level = [free for free, _, _ in kept]
            yield from kept

    def _count_examined(self, count: int) -> None:
        self.examined += count
        if self.examined > self._max_faces:
            raise TooManyFaces

    def _stationary_points(self, free: list[int], active: list[int]) -> tuple[Array, Array]:
        """Solve the KKT system of the faces with these free variables and active constraints.

        Returns the points for zero data, one column for each way to fix the other variables, and the derivative of y_F
        with respect to (c_F, b).
        """
        choices = [np.zeros(1) if i in free else values for i, values in enumerate(self._fixed_values)]
        # The columns run through the Cartesian product of the choices, with the first variable changing fastest.
        points = np.empty((len(choices), prod(map(len, choices))))
        repeats = 1
        for row, values in zip(points, choices):
            row.reshape(-1, len(values), repeats)[:] = values[:, None]
            repeats *= len(values)
        free_count = len(free)
        rows = np.vstack([self._Q[free], self._A[active]])
        kkt_matrix = np.zeros((len(rows), len(rows)))
        kkt_matrix[:, :free_count] = rows[:, free]
        kkt_matrix[:free_count, free_count:] = kkt_matrix[free_count:, :free_count].T
        inverse = np.linalg.inv(kkt_matrix)[:free_count]
        points[free] = -inverse @ (rows @ points)
        inverse[:, :free_count] *= -1  # The right-hand side contains −c_F.
        return points, inverse


def _equilibrating_divisors(Q: Array, A: Array) -> Array:
    """Return a divisor for each column, with which the tests of rank and curvature do not depend on the units.

    It is √|Q_ii|, which gives Q a unit diagonal. A variable with no curvature gets the divisor at which its largest
    entry in Q or A matches those of the variables that have one already.
    """
    divisors = np.sqrt(np.abs(Q.diagonal()))
    while not divisors.all():
        inverse = reciprocal(divisors)
        by_constraints = row_max(A.T, reciprocal(row_max(A, inverse)))
        found = np.maximum(row_max(Q, inverse), by_constraints) * (divisors == 0)
        if not found.any():
            found[divisors.argmin()] = 1.0  # Nothing links the remaining variables to the others.
        divisors += found
    return divisors


def _is_definite_on_null_space(Q: Array, rows: Array) -> bool:
    """Test whether the rows are linearly independent, and Q is positive definite on their null space."""
    basis = null_space(rows / np.abs(rows).max(axis=1, keepdims=True), FACE_RANK_TOL)
    are_independent = basis.shape[1] == len(Q) - len(rows)
    return are_independent and bool(spectrum(Q, basis).is_definite)


def _fixed_values(low: float, high: float, is_integer: bool) -> Array:
    """Return the values at which a face may fix a variable: every integer in range, its finite bounds, or else 0."""
    if is_integer:
        return np.arange(low, high + 1)
    bounds = sorted({bound for bound in (low, high) if np.isfinite(bound)})
    return np.array(bounds) if bounds else np.zeros(1)
