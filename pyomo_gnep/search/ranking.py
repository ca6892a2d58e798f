"""Where the best equilibrium is sought: the best one so far, and how good any other could be."""

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.games.upper_objective import UpperObjective
from pyomo_gnep.thresholds import PRUNING_GAP_SHARE, UNPOLISHED_HANDICAP

from .findings import Found

PROGRESS = 1e-6  # of the gap; a smaller improvement is noise


class Ranking:
    def __init__(self, goal: UpperObjective) -> None:
        self.upper_objective = goal
        self.best: Found | None = None
        self.value = self._rank = self.cutoff = np.inf  # a bound that reaches the cutoff ends a branch
        self.gap = 0.0
        self.record = np.inf  # the last value that was better by more than the gap
        self.record_work = 0.0
        self._floor = -np.inf
        self._passed_over = np.inf  # the least of what was pruned, not judged, or judged in vain
        self._least_listed = np.inf
        self._is_contradicted = False
        self._scores: dict[Found, tuple[float, float]] = {}

    @property
    def bound(self) -> float:
        """No equilibrium has a lower value."""
        return -np.inf if self._is_contradicted else min(self._floor, self.value)

    @property
    def is_optimal(self) -> bool:
        return self.value - self.bound <= self.gap

    def could_be_best(self, x: Array) -> bool:
        if self.best is None or (value := self.upper_objective.value(x)) < self._rank - PROGRESS * self.gap:
            return True
        self.pass_over(value)
        return False

    def prunes(self, bounds: Array | float) -> Array:
        is_pruned = np.asarray(bounds >= self.cutoff) & (self.best is not None)
        self.pass_over(float(np.min(bounds, where=is_pruned, initial=np.inf)))
        return is_pruned

    def pass_over(self, value: float) -> None:
        self._passed_over = min(self._passed_over, value)

    def raise_bound(self, floor: float) -> None:
        """Each equilibrium below this has been offered to the driver, or pruned."""
        self._floor = max(self._floor, min(floor, self._passed_over, self._least_listed))

    def choose(self, equilibria: list[Found]) -> None:
        """After the list has changed."""
        self._scores = {found: self._scores.get(found) or self._score(found) for found in equilibria}
        self.best = min(equilibria, key=lambda found: self._scores[found][0])
        self._rank, self.value = self._scores[self.best]
        self._least_listed = min(value for _, value in self._scores.values())
        self.gap = self.upper_objective.optimality_gap(self.best.verdict.x)
        self.cutoff = self._rank - PRUNING_GAP_SHARE * self.gap
        if self.value < self.record - self.gap:
            self.record, self.record_work = self.value, self.best.work
        self._is_contradicted |= self._rank < self._floor - self.gap

    def _score(self, found: Found) -> tuple[float, float]:
        """The rank and the value. A rough point must not win by what the tolerance lets it gain."""
        x, goal = found.verdict.x, self.upper_objective
        value, is_precise = goal.value(x), found.is_polished and found.verdict.is_exact
        handicap = (
            0.0
            if is_precise
            else UNPOLISHED_HANDICAP * np.abs(goal.gradient(x)) @ (found.verdict.tolerance.size * ~goal.integer)
        )
        return value + handicap if np.isfinite(value) else np.inf, value
