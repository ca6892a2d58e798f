"""Many small systems `low <= (x, Ax) <= high` with one matrix, solved at once by pivoting on a stack of tableaux.

Each step takes the basic variable that is furthest out of its range. If the nonbasic ones cannot bring it back, its row
is a Farkas certificate, which is then checked against A. Otherwise it is exchanged with the one that can do most. There
is no objective, so a nonbasic variable may rest anywhere in its range, and any basis is a valid start.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pyomo_gnep.clock import Clock
from pyomo_gnep.thresholds import FEASIBILITY_TOL

from .duality import check_farkas
from .matrices import Array

STRAGGLERS = 0.03  # of a batch; a step for so few costs more than leaving them open
PIVOT = 1e-7  # of the largest entry in its row; a smaller one would lose too many digits
AMPLE = 2.0  # more room than this is no reason to let a variable enter
PATIENCE = 12  # steps beyond twice the columns; this rule can cycle, though it seldom does


class Outcome(IntEnum):
    OPEN = 0  # feasible, or one of the stragglers
    INFEASIBLE = 1
    FAILED = 2


@dataclass(frozen=True, eq=False)
class Tableaux:
    """The first axis is the batch. Variables are numbered as in (x, Ax), and `basic values = T @ nonbasic values`."""

    T: Array
    basic: Array
    nonbasic: Array
    points: Array  # the value of every variable

    @classmethod
    def initial(cls, A: Array) -> "Tableaux":
        m, n = A.shape
        return cls(A[None], np.arange(n, n + m)[None], np.arange(n)[None], np.zeros((1, n + m)))

    @classmethod
    def joined(cls, parts: "list[Tableaux]") -> "Tableaux":
        columns = zip(*((part.T, part.basic, part.nonbasic, part.points) for part in parts))
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.T)

    def __getitem__(self, which: Array) -> "Tableaux":
        return Tableaux(self.T[which], self.basic[which], self.nonbasic[which], self.points[which])


def solve_all(
    A: Array, tableaux: Tableaux, starts: Array, low: Array, high: Array, clock: Clock
) -> tuple[Array, Tableaux]:
    """Each system begins from the tableau that `starts` names. Returns the outcomes, and the open ones' tableaux."""
    n, most_steps = A.shape[1], 2 * A.shape[1] + PATIENCE
    batch, outcomes = _Batch(tableaux, starts, low, high, most_steps), np.full(len(starts), Outcome.OPEN.value)
    going, suspects, weights = np.arange(len(starts)), [], []
    for _ in range(most_steps):
        clock.work += 150 + len(going) * sum(A.shape) / 20
        step = _Step(batch, going)
        is_violated = step.violation > FEASIBILITY_TOL
        is_stuck = is_violated & ~(step.reach >= step.violation - FEASIBILITY_TOL)
        suspects.append(going[is_stuck])
        weights.append(step.row_weights(is_stuck))
        going = step.pivot(is_violated ^ is_stuck)
        if len(going) <= STRAGGLERS * len(starts):
            break
    else:
        outcomes[going] = Outcome.FAILED
    stuck = np.concatenate(suspects)
    limits = low[stuck, n:], high[stuck, n:], low[stuck, :n], high[stuck, :n]
    is_proved = check_farkas(np.concatenate(weights), A, *limits)[1] > FEASIBILITY_TOL
    outcomes[stuck] = np.where(is_proved, Outcome.INFEASIBLE, Outcome.FAILED)
    clock.work += len(starts) * A.size / 200
    return outcomes, batch.tableaux(np.flatnonzero(outcomes == Outcome.OPEN))


class _Batch:
    """A tableau is its start less the products of `columns` and `rows`, one for each pivot. Half are never needed."""

    def __init__(self, tableaux: Tableaux, starts: Array, low: Array, high: Array, most_steps: int) -> None:
        self._T, self._starts, (m, n) = tableaux.T, starts, tableaux.T.shape[1:]
        self.basic, self.nonbasic = tableaux.basic[starts], tableaux.nonbasic[starts]
        self.columns, self.rows = np.empty((most_steps, len(starts), m)), np.empty((most_steps, len(starts), n))
        self.steps, self.pivots = 0, np.zeros(len(starts), int)
        # The lower limits, the values and the upper limits.
        everything = np.array([low, tableaux.points[starts], high]).reshape(3, -1)
        first = (m + n) * np.arange(len(starts))[:, None]
        self.inside, self.outside = everything.take(first + self.basic, 1), everything.take(first + self.nonbasic, 1)
        moves = np.clip(self.outside[1], self.outside[0], self.outside[2]) - self.outside[1]
        self.outside[1] += moves
        while len(moved := np.flatnonzero(moves.any(axis=1))):
            j = np.abs(moves[moved]).argmax(axis=1)
            self.inside[1, moved] += self.column(moved, j) * moves[moved, j, None]
            moves[moved, j] = 0.0

    def row(self, which: Array, i: Array) -> Array:
        changes = np.einsum("kb,kbj->bj", self.columns[: self.steps, which, i], self.rows[: self.steps, which])
        return np.asarray(self._T[self._starts[which], i] - changes)

    def column(self, which: Array, j: Array) -> Array:
        changes = np.einsum("kb,kbi->bi", self.rows[: self.steps, which, j], self.columns[: self.steps, which])
        return np.asarray(self._T[self._starts[which], :, j] - changes)

    def tableaux(self, which: Array) -> Tableaux:
        T, basic, nonbasic = self._T[self._starts[which]], self.basic[which], self.nonbasic[which]
        for count in np.unique(self.pivots[which]).tolist():
            alike = np.flatnonzero(self.pivots[which] == count)
            columns, rows = self.columns[:count, which[alike]], self.rows[:count, which[alike]]
            T[alike] -= columns.transpose(1, 2, 0) @ rows.transpose(1, 0, 2)
        points, each, values = np.empty((len(T), sum(T.shape[1:]))), np.arange(len(T))[:, None], self.outside[1, which]
        points[each, nonbasic], points[each, basic] = values, (T @ values[:, :, None])[:, :, 0]
        return Tableaux(T, basic, nonbasic, points)


class _Step:
    """For each of these tableaux: the row that is most violated, and what each nonbasic variable could do about it."""

    def __init__(self, batch: _Batch, which: Array) -> None:
        self._batch, self._which, each = batch, which, np.arange(len(which))
        least, now, most = batch.inside.take(which, axis=1)
        misses = np.minimum(np.maximum(now, least), most) - now
        self._leaving = np.abs(misses).argmax(axis=1)
        self._miss = misses[each, self._leaving]
        self.violation = np.abs(self._miss)
        self._row = batch.row(which, self._leaving)
        least, now, most = batch.outside.take(which, axis=1)
        self._slopes = np.abs(self._row)
        self._room = np.abs(np.where(self._row * self._miss[:, None] > 0, most, least) - now)
        self._room[self._slopes <= PIVOT * self._slopes.max(axis=1, keepdims=True, initial=0.0)] = 0.0
        self.reach = np.einsum("bj,bj->b", self._slopes, self._room)

    def row_weights(self, chosen: Array) -> Array:
        """On Ax, in the equation that the violated row stands for."""
        batch, which = self._batch, self._which[chosen]
        m, n, each = batch.basic.shape[1], batch.nonbasic.shape[1], np.arange(len(which))
        weights = np.zeros((len(which), n + m))
        weights[each[:, None], batch.nonbasic[which]] = -self._row[chosen]
        weights[each, batch.basic[which, self._leaving[chosen]]] = 1.0
        return np.asarray(weights[:, n:] * np.sign(self._miss[chosen, None]))

    def pivot(self, chosen: Array) -> Array:
        """Returns their positions in the batch."""
        batch, which, i, row = self._batch, self._which[chosen], self._leaving[chosen], self._row[chosen]
        each = np.arange(len(which))
        j = (self._slopes * np.minimum(self._room, AMPLE)).argmax(axis=1)[chosen]
        column, move = batch.column(which, j), self._miss[chosen] / row[each, j]
        batch.inside[1, which] += column * move[:, None]
        batch.outside[1, which, j] += move
        batch.inside[:, which, i], batch.outside[:, which, j] = batch.outside[:, which, j], batch.inside[:, which, i]
        batch.basic[which, i], batch.nonbasic[which, j] = batch.nonbasic[which, j], batch.basic[which, i]
        # The new tableau is T − (column + e_i)(row − e_j) / pivot.
        column[each, i] += 1.0
        batch.columns[batch.steps, which] = column / row[each, j, None]
        row[each, j] -= 1.0
        batch.rows[batch.steps, which] = row
        batch.steps += 1
        batch.pivots[which] = batch.steps
        return which
