"""Source: Lemke's complementary pivoting on the first-order conditions of a linear-quadratic game.

The primal variables are v = (x, Ax), each between its limits. Their duals are w = (F + E'λ, −λ): nonnegative at a lower
limit, nonpositive at an upper one, and otherwise zero. At any vertex of the feasible set, adding t·e to the duals gives
them the right signs for large t. The path lowers t to zero, and on a bounded common set it always gets there. Its
length varies widely with the vertex and with e, so a long path is dropped for another.
"""

from collections.abc import Generator

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.certify.verdict import Multipliers
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.state import Search
from pyomo_gnep.subsolvers.highs import LinearProgram

from .tableau import PERTURBATION, PIVOT, Tableau, restart_lengths

FAR = 1e4  # stands in for the bounds of a variable that has none, so that there is a vertex
SLICE = 200  # pivots between returns to the driver
PATH_UNIT = 10  # pivots for each variable and row, in the shortest runs
TILT = 0.3  # the noise in the slopes that choose a vertex, so that the paths differ
VARIATIONAL_ATTEMPTS = 10  # after the first; later ones may try other weights
COVER = (0.5, 1.5)  # the range of the entries of e, which is random for the same reason
CLOSER = 0.9  # the next path starts near the point of least t, which is recorded when t falls to this share


def lemke(search: Search) -> Points:
    game = search.game
    endless = np.isinf(game.lb) & np.isinf(game.ub)
    lb, ub = np.where(endless, -FAR, game.lb), np.where(endless, FAR, game.ub)
    lower, upper = np.concatenate([lb, game.constraints.lower]), np.concatenate([ub, game.constraints.upper])
    vertices = LinearProgram(game.constraints.A, game.constraints.lower, game.constraints.upper, lb, ub, search.clock)
    guess = search.start
    for attempt, limit in enumerate(restart_lengths(PATH_UNIT * len(lower))):
        cost = game.costs.gradient(guess) + search.rng.normal(scale=TILT, size=game.n)
        # The cost must rise towards an absent bound.
        cost = np.select([np.isinf(ub), np.isinf(lb)], [np.abs(cost), -np.abs(cost)], cost)
        vertex = vertices.minimise(cost)
        if vertex is None:
            return
        weights = search.random_weights() if attempt > VARIATIONAL_ATTEMPTS else search.weights
        v = np.concatenate([vertex.x, game.constraints.A @ vertex.x])
        try:
            path = _Path(search, weights, v, vertices.basis(), lower, upper)
        except np.linalg.LinAlgError:
            yield None
            continue
        end = yield from path.follow(limit)
        yield end
        guess = path.closest[: game.n]


class _Path:
    """Variables are numbered v, then w, then t. Each basic one has a row, and each of the others a column."""

    def __init__(self, search: Search, weights: Array, v: Array, inside: Array, lower: Array, upper: Array) -> None:
        game, rng = search.game, search.rng
        self._clock = search.clock
        self._weights = weights
        self._n = game.n
        self._lower, self._upper = lower.tolist(), upper.tolist()
        n, size = game.n, len(v)
        G, E = dense(game.constraints.A), dense(game.multiplier_matrix(game.constraints.A, weights))
        of_v = np.block([[game.quadratic.M.dense(), np.zeros((n, size - n))], [G, -np.eye(size - n)]])
        of_w = -np.block([[np.eye(n), E.T], [np.zeros((size - n, size))]])
        at_upper = np.abs(v - upper) < np.abs(v - lower)
        v = np.where(inside, v, np.where(at_upper, upper, lower))
        others = np.where(inside, of_w, of_v)
        constant = np.concatenate([game.quadratic.d, np.zeros(size - n)]) + others @ np.where(inside, 0.0, v)
        solved = -np.linalg.solve(np.where(inside, of_v, of_w), np.column_stack([others, constant]))
        self._clock.work += 500 + size**3 / 10_000

        index = np.arange(size)
        self._basic = np.where(inside, index, index + size).tolist()
        nonbasic = [*np.where(inside, index + size, index).tolist(), 2 * size]
        self._column_of = {variable: j for j, variable in enumerate(nonbasic)}
        self._resting = np.concatenate([np.where(inside, 0.0, v), np.zeros(size + 1)])
        self._at_upper = at_upper.tolist()
        sign = np.where(lower == upper, 0.0, np.where(at_upper, -1.0, 1.0))
        self._low = np.where(inside, lower, np.where(sign > 0, 0.0, -np.inf))
        self._high = np.where(inside, upper, np.where(sign < 0, 0.0, np.inf))
        values = solved[:, -1] + sign * PERTURBATION * rng.uniform(1, 2, size)
        cover = np.where(inside, 0.0, sign) * rng.uniform(COVER[0], COVER[1], size)
        solved[:, -1] = cover
        t = 1 + np.max(-values[cover != 0] / cover[cover != 0], initial=0.0)
        self._resting[-1] = t
        self._values = values + t * cover
        self._tableau = Tableau(solved)
        self.closest = v

    def follow(self, limit: int) -> Generator[None, None, Candidate | None]:
        values, low, high = self._values, self._low, self._high  # of the basic variables
        basic, resting = self._basic, self._resting
        size = len(values)
        t = 2 * size  # its number
        least_t, t_row = np.inf, -1
        entering, direction = t, -1.0
        for pivots in range(1, limit + 1):
            j = self._column_of[entering]
            column = self._tableau.column(j)
            rate = column if direction > 0 else -column
            room = (np.where(rate > 0, high, low) - values) / rate
            room[np.abs(rate) <= PIVOT] = np.inf
            i = int(room.argmin())
            bottom, top = self._range(entering)
            own_room = top - resting[entering] if direction > 0 else resting[entering] - bottom
            step = min(max(room[i], 0.0), own_room)
            if not step < np.inf:
                return None
            values += step * rate
            if own_room <= room[i]:
                leaving, rose = entering, direction > 0
                resting[leaving] = top if rose else bottom
            else:
                leaving, rose = basic[i], rate[i] > 0
                resting[leaving] = high[i] if rose else low[i]
                basic[i] = entering
                low[i], high[i] = bottom, top
                values[i] = resting[entering] + direction * step
                self._column_of[leaving] = j
                self._tableau.exchange(i, j, column)
                if entering == t:
                    t_row = i
            if leaving == t:
                everything = self._everything()
                return Candidate(everything[: self._n], Multipliers(-everything[size + self._n : -1], self._weights))
            if values[t_row] < CLOSER * least_t:
                least_t = values[t_row]
                self.closest = self._everything()
            # The complement of the variable that left enters, moving into its own range.
            if leaving < size:
                self._at_upper[leaving] = rose
            entering = (leaving + size) % (2 * size)
            direction = -1.0 if self._at_upper[leaving % size] else 1.0
            if not pivots % SLICE:
                self._clock.work += SLICE * (15 + size / 15)
                yield None
        return None

    def _range(self, variable: int) -> tuple[float, float]:
        size = len(self._values)
        if variable < size:
            return self._lower[variable], self._upper[variable]
        if variable == 2 * size:
            return 0.0, np.inf
        if self._lower[variable - size] == self._upper[variable - size]:
            return -np.inf, np.inf
        return (-np.inf, 0.0) if self._at_upper[variable - size] else (0.0, np.inf)

    def _everything(self) -> Array:
        everything = self._resting.copy()
        everything[self._basic] = self._values
        return everything
