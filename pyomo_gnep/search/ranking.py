"""The bookkeeping of a search for the equilibrium that minimises an upper-level objective.

As in branch and bound, the best equilibrium so far gives an upper bound on the optimum. The search methods that
enumerate equilibria supply a lower bound, and the search may stop once the two are within the allowed gap.

Equilibria are compared by their score. That is the objective's value, plus a penalty if the point is not at full
precision, so that an approximate equilibrium cannot win by using up the tolerance on the players' gains.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.games.upper_objective import UpperObjective
from pyomo_gnep.thresholds import PRUNING_GAP_SHARE, UNPOLISHED_HANDICAP

from .findings import CheckedPoint

# An improvement in the objective of less than this share of the allowed gap is noise.
MIN_IMPROVEMENT_GAP_SHARE = 1e-6


class Ranking:
    """The best equilibrium so far, and a lower bound on the objective over all equilibria."""

    def __init__(self, upper_objective: UpperObjective) -> None:
        self.upper_objective = upper_objective
        self.best: CheckedPoint | None = None
        # The objective's value at the best equilibrium, and that point's score.
        self.value = np.inf
        self._best_score = np.inf
        # The absolute optimality gap that is allowed.
        self.gap = 0.0
        # A node whose lower bound is at least this is pruned.
        self.cutoff = np.inf
        # The last value that was an improvement by more than the gap, and the effort by then, in microseconds.
        self.last_improved_value = np.inf
        self.work_at_last_improvement = 0.0
        self._lower_bound = -np.inf
        # The least value or bound among the nodes that were pruned, and the points left unchecked or uncertified.
        self._least_skipped = np.inf
        # The least value among the certified equilibria. It is below `value` if a penalty has changed their order.
        self._least_listed = np.inf
        # An equilibrium has turned up below the lower bound, which is therefore wrong.
        self._is_contradicted = False
        self._scores_and_values: dict[CheckedPoint, tuple[float, float]] = {}

    @property
    def bound(self) -> float:
        """A lower bound on the objective over all equilibria."""
        return -np.inf if self._is_contradicted else min(self._lower_bound, self.value)

    @property
    def is_optimal(self) -> bool:
        return self.value - self.bound <= self.gap

    def could_be_best(self, x: Array) -> bool:
        """Test whether x would beat the best equilibrium. If it would not, its value is noted as skipped."""
        if self.best is None:
            return True
        value = self.upper_objective.value(x)
        if value < self._best_score - MIN_IMPROVEMENT_GAP_SHARE * self.gap:
            return True
        self.note_skipped(value)
        return False

    def prunes(self, bounds: Array | float) -> Array:
        """Return a mask of the nodes that their lower bounds prune, and note those bounds as skipped."""
        is_pruned = np.asarray(bounds >= self.cutoff) & (self.best is not None)
        self.note_skipped(float(np.min(bounds, where=is_pruned, initial=np.inf)))
        return is_pruned

    def note_skipped(self, value: float) -> None:
        """Note that an equilibrium with this value may have been left out, so that the bound cannot rise above it."""
        self._least_skipped = min(self._least_skipped, value)

    def raise_bound(self, covered_value: float) -> None:
        """Raise the lower bound, given that each equilibrium below this value has been checked or noted as skipped."""
        self._lower_bound = max(self._lower_bound, min(covered_value, self._least_skipped, self._least_listed))

    def update_best(self, equilibria: list[CheckedPoint]) -> None:
        """Choose the best of the equilibria after their list has changed, and update the gap and the cutoff."""
        self._scores_and_values = {
            found: self._scores_and_values.get(found) or self._score_and_value(found) for found in equilibria
        }
        self.best = min(equilibria, key=lambda found: self._scores_and_values[found][0])
        self._best_score, self.value = self._scores_and_values[self.best]
        self._least_listed = min(value for _, value in self._scores_and_values.values())
        self.gap = self.upper_objective.optimality_gap(self.best.verdict.x)
        self.cutoff = self._best_score - PRUNING_GAP_SHARE * self.gap
        if self.value < self.last_improved_value - self.gap:
            self.last_improved_value, self.work_at_last_improvement = self.value, self.best.work
        self._is_contradicted |= self._best_score < self._lower_bound - self.gap

    def _score_and_value(self, found: CheckedPoint) -> tuple[float, float]:
        """Return the score of an equilibrium, and the objective's value there.

        The penalty in the score is the first-order effect of a small adverse move in each continuous variable.
        """
        x, objective = found.verdict.x, self.upper_objective
        value, is_precise = objective.value(x), found.is_polished and found.verdict.is_exact
        penalty = 0.0
        if not is_precise:
            continuous_sizes = found.verdict.tolerance.size * ~objective.integer
            penalty = UNPOLISHED_HANDICAP * np.abs(objective.gradient(x)) @ continuous_sizes
        return value + penalty if np.isfinite(value) else np.inf, value
