"""Feasibility of many small systems `low <= (x, Ax) <= high` that share A, by pivoting on a stack of simplex tableaux.

The systems are the nodes of a branching tree, so each starts from its parent's tableau. The method is the dual simplex
method for bounded variables, with no objective. A nonbasic variable may therefore lie anywhere in its range, and any
basis is a valid start. Each iteration does the following for all systems at once.

1. Choose the basic variable that is furthest outside its range to leave the basis. If there is none, the system is
   feasible.
2. If the nonbasic variables together cannot bring it back, its row of the tableau is a Farkas certificate of
   infeasibility. The tableau has accumulated rounding error, so the certificate is checked against A itself.
3. Otherwise exchange it with the nonbasic variable that can move it furthest.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pyomo_gnep.clock import Clock
from pyomo_gnep.thresholds import FEASIBILITY_TOL

from .duality import check_farkas
from .matrices import Array

# Pivoting stops when at most this share of a batch is undecided. An iteration for so few costs more than it saves.
MAX_UNDECIDED_TABLEAU_SHARE = 0.03
# A pivot must exceed this share of the largest entry in its row, or it would lose too many digits.
MIN_TABLEAU_PIVOT = 1e-7
# In the choice of the entering variable, a distance to a bound counts as at most this, which favours large pivots.
MAX_ENTERING_DISTANCE = 2.0
# The iterations are limited to this many more than twice the columns of A, because the pivoting rule can cycle.
EXTRA_TABLEAU_ITERATIONS = 12

# These index the first axis of a batch's `basic_state` and `nonbasic_state`.
_LOWER_END, _CURRENT_VALUE, _UPPER_END = range(3)


class PivotingOutcome(IntEnum):
    """The result of pivoting on one system."""

    OPEN = 0  # It is feasible, or it was among the last few, which are left undecided.
    INFEASIBLE = 1  # Its Farkas certificate passed the check.
    FAILED = 2  # Its certificate failed the check, or the iterations ran out.


@dataclass(frozen=True, eq=False)
class Tableaux:
    """A stack of tableaux, along the first axis of each array. Variables are numbered as in the vector (x, Ax)."""

    T: Array  # The basic variables' values are T @ (the nonbasic variables' values).
    basic: Array  # The variable of each row of T.
    nonbasic: Array  # The variable of each column of T.
    points: Array  # The value of every variable.

    @classmethod
    def initial(cls, A: Array) -> "Tableaux":
        """Return a stack of one tableau, in which Ax is basic and x is zero."""
        m, n = A.shape
        return cls(A[None], np.arange(n, n + m)[None], np.arange(n)[None], np.zeros((1, n + m)))

    @classmethod
    def joined(cls, stacks: "list[Tableaux]") -> "Tableaux":
        fields = zip(*((stack.T, stack.basic, stack.nonbasic, stack.points) for stack in stacks))
        return stacks[0] if len(stacks) == 1 else cls(*map(np.concatenate, fields))

    def __len__(self) -> int:
        return len(self.T)

    def __getitem__(self, indices: Array) -> "Tableaux":
        return Tableaux(self.T[indices], self.basic[indices], self.nonbasic[indices], self.points[indices])


def solve_feasibility_batch(
    A: Array, tableaux: Tableaux, starts: Array, low: Array, high: Array, clock: Clock
) -> tuple[Array, Tableaux]:
    """Test each system `low[k] <= (x, Ax) <= high[k]` for feasibility, starting from `tableaux[starts[k]]`.

    Returns the outcome of every system, and the final tableaux of those whose outcome is OPEN.
    """
    n = A.shape[1]
    max_iterations = 2 * n + EXTRA_TABLEAU_ITERATIONS
    batch = _Batch(tableaux, starts, low, high, max_iterations)
    outcomes = np.full(len(starts), PivotingOutcome.OPEN.value)
    undecided = np.arange(len(starts))
    blocked_systems, certificates = [], []
    for _ in range(max_iterations):
        clock.work += 150 + len(undecided) * sum(A.shape) / 20
        iteration = _Iteration(batch, undecided)
        is_violated = iteration.violation > FEASIBILITY_TOL
        is_blocked = is_violated & ~(iteration.max_correction >= iteration.violation - FEASIBILITY_TOL)
        blocked_systems.append(undecided[is_blocked])
        certificates.append(iteration.farkas_weights(is_blocked))
        undecided = iteration.pivot(is_violated & ~is_blocked)
        if len(undecided) <= MAX_UNDECIDED_TABLEAU_SHARE * len(starts):
            break
    else:
        outcomes[undecided] = PivotingOutcome.FAILED
    blocked = np.concatenate(blocked_systems)
    lower, upper = low[blocked, n:], high[blocked, n:]
    lb, ub = low[blocked, :n], high[blocked, :n]
    _, proved_violation = check_farkas(np.concatenate(certificates), A, lower, upper, lb, ub)
    outcomes[blocked] = np.where(proved_violation > FEASIBILITY_TOL, PivotingOutcome.INFEASIBLE, PivotingOutcome.FAILED)
    clock.work += len(starts) * A.size / 200
    return outcomes, batch.tableaux(np.flatnonzero(outcomes == PivotingOutcome.OPEN))


class _Batch:
    """The state of all systems during the pivoting. A `systems` argument holds indices into this batch.

    A pivot changes a tableau by a matrix of rank one, and only its two factors are stored. The current tableau is the
    starting one less Σ_k outer(update_columns[k], update_rows[k]). It is formed in full only for the systems that stay
    open, which are about half.
    """

    def __init__(self, tableaux: Tableaux, starts: Array, low: Array, high: Array, max_iterations: int) -> None:
        m, n = tableaux.T.shape[1:]
        self._T, self._starts = tableaux.T, starts
        self.basic, self.nonbasic = tableaux.basic[starts], tableaux.nonbasic[starts]
        self.update_columns = np.empty((max_iterations, len(starts), m))
        self.update_rows = np.empty((max_iterations, len(starts), n))
        self.iterations = 0
        self.pivot_counts = np.zeros(len(starts), int)

        # A state holds the lower end, the value and the upper end, for each system and each of its variables.
        flat_state = np.array([low, tableaux.points[starts], high]).reshape(3, -1)
        offsets = (m + n) * np.arange(len(starts))[:, None]
        self.basic_state = flat_state.take(offsets + self.basic, 1)
        self.nonbasic_state = flat_state.take(offsets + self.nonbasic, 1)

        # Each nonbasic variable moves into its new range, and the basic variables follow, one column at a time.
        lower, values, upper = self.nonbasic_state
        moves = np.clip(values, lower, upper) - values
        self.nonbasic_state[_CURRENT_VALUE] += moves
        while len(moved := np.flatnonzero(moves.any(axis=1))):
            j = np.abs(moves[moved]).argmax(axis=1)
            self.basic_state[_CURRENT_VALUE, moved] += self.column(moved, j) * moves[moved, j, None]
            moves[moved, j] = 0.0

    def row(self, systems: Array, i: Array) -> Array:
        """Return row i[k] of the current tableau of systems[k], for each k."""
        columns, rows = self.update_columns[: self.iterations], self.update_rows[: self.iterations]
        changes = np.einsum("kb,kbj->bj", columns[:, systems, i], rows[:, systems])
        return np.asarray(self._T[self._starts[systems], i] - changes)

    def column(self, systems: Array, j: Array) -> Array:
        """Return column j[k] of the current tableau of systems[k], for each k."""
        columns, rows = self.update_columns[: self.iterations], self.update_rows[: self.iterations]
        changes = np.einsum("kb,kbi->bi", rows[:, systems, j], columns[:, systems])
        return np.asarray(self._T[self._starts[systems], :, j] - changes)

    def tableaux(self, systems: Array) -> Tableaux:
        """Form the current tableaux of these systems in full, and recompute the basic variables from them."""
        T, basic, nonbasic = self._T[self._starts[systems]], self.basic[systems], self.nonbasic[systems]
        # Systems with the same number of pivots are updated by one stacked matrix product.
        for count in np.unique(self.pivot_counts[systems]).tolist():
            group = np.flatnonzero(self.pivot_counts[systems] == count)
            columns, rows = self.update_columns[:count, systems[group]], self.update_rows[:count, systems[group]]
            T[group] -= columns.transpose(1, 2, 0) @ rows.transpose(1, 0, 2)
        points, each = np.empty((len(T), sum(T.shape[1:]))), np.arange(len(T))[:, None]
        nonbasic_values = self.nonbasic_state[_CURRENT_VALUE, systems]
        points[each, nonbasic] = nonbasic_values
        points[each, basic] = (T @ nonbasic_values[:, :, None])[:, :, 0]
        return Tableaux(T, basic, nonbasic, points)


class _Iteration:
    """One iteration on some systems of a batch. An `is_chosen` argument is a mask over those systems.

    For each system, `violation` is the distance of the leaving variable from its range, and `max_correction` is how far
    all the nonbasic variables together can move it towards that range.
    """

    def __init__(self, batch: _Batch, systems: Array) -> None:
        self._batch, self._systems = batch, systems
        lower, values, upper = batch.basic_state.take(systems, axis=1)
        corrections = np.minimum(np.maximum(values, lower), upper) - values
        self._leaving = np.abs(corrections).argmax(axis=1)
        self._correction = corrections[np.arange(len(systems)), self._leaving]
        self.violation = np.abs(self._correction)

        self._row = batch.row(systems, self._leaving)
        self._pivot_sizes = np.abs(self._row)
        # Each nonbasic variable can move this far in the direction that reduces the violation.
        lower, values, upper = batch.nonbasic_state.take(systems, axis=1)
        self._distances = np.abs(np.where(self._row * self._correction[:, None] > 0, upper, lower) - values)
        is_too_small = self._pivot_sizes <= MIN_TABLEAU_PIVOT * self._pivot_sizes.max(
            axis=1, keepdims=True, initial=0.0
        )
        self._distances[is_too_small] = 0.0
        self.max_correction = np.einsum("bj,bj->b", self._pivot_sizes, self._distances)

    def farkas_weights(self, is_chosen: Array) -> Array:
        """Return the weights that combine the rows of A into the leaving variable's row of the tableau.

        They are the coefficients of Ax in that row's equation, signed so that a positive one belongs to a lower limit.
        """
        batch, systems = self._batch, self._systems[is_chosen]
        m, n, each = batch.basic.shape[1], batch.nonbasic.shape[1], np.arange(len(systems))
        weights = np.zeros((len(systems), n + m))
        weights[each[:, None], batch.nonbasic[systems]] = -self._row[is_chosen]
        weights[each, batch.basic[systems, self._leaving[is_chosen]]] = 1.0
        return np.asarray(weights[:, n:] * np.sign(self._correction[is_chosen, None]))

    def pivot(self, is_chosen: Array) -> Array:
        """Pivot once in each chosen system, and return the indices of those systems in the batch."""
        batch, systems = self._batch, self._systems[is_chosen]
        each = np.arange(len(systems))
        # The variable of row i leaves the basis, and that of column j enters it.
        i = self._leaving[is_chosen]
        j = (self._pivot_sizes * np.minimum(self._distances, MAX_ENTERING_DISTANCE)).argmax(axis=1)[is_chosen]
        row, column = self._row[is_chosen], batch.column(systems, j)

        # The entering variable moves until the leaving one is within its range. It may leave its own range in doing so.
        move = self._correction[is_chosen] / row[each, j]
        basic, nonbasic = batch.basic_state, batch.nonbasic_state
        basic[_CURRENT_VALUE, systems] += column * move[:, None]
        nonbasic[_CURRENT_VALUE, systems, j] += move
        basic[:, systems, i], nonbasic[:, systems, j] = nonbasic[:, systems, j], basic[:, systems, i]
        batch.basic[systems, i], batch.nonbasic[systems, j] = batch.nonbasic[systems, j], batch.basic[systems, i]

        # The new tableau is T − (column + e_i)(row − e_j)' / T_ij, where e_i and e_j are unit vectors.
        column[each, i] += 1.0
        batch.update_columns[batch.iterations, systems] = column / row[each, j, None]
        row[each, j] -= 1.0
        batch.update_rows[batch.iterations, systems] = row
        batch.iterations += 1
        batch.pivot_counts[systems] = batch.iterations
        return systems
