"""The record of what a search for equilibria has found and proved so far.

A verdict is what the certifier knows about a point. The point's regret is the most that any player gains by deviating
alone. Work is the search's deterministic measure of effort, in nominal microseconds. An exact search is a source of
test points that enumerates the equilibria, and so can prove that there are no others.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.certify.unbounded import UnboundedRay
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.results import Step
from pyomo_gnep.thresholds import DISTINCT_TOL, EXACT_REGRET, UNPOLISHED_COPY_DISTANCE


@dataclass(frozen=True, eq=False)
class CheckedPoint:
    """A point that has been checked, with the name of the source that proposed it."""

    verdict: Verdict
    source: str
    # The work that the search had done when the point was checked.
    work: float
    # The players have common multipliers on the shared constraints.
    variational: bool = False
    # The point is at full precision, from Newton's method or an exact search.
    is_polished: bool = False

    @property
    def merit(self) -> tuple[bool, bool, bool, float]:
        """A key that is larger for the better of two equilibria.

        In order, it prefers a global equilibrium to a local one, full precision, a variational one, and a small gain.
        """
        verdict = self.verdict
        return verdict.is_equilibrium, verdict.is_exact, self.variational, -max(verdict.relative_gain, EXACT_REGRET)


class Findings:
    """The points and proofs of one search. The masks mark the integers, and the variables that identify a point."""

    def __init__(self, integer: Array, is_compared: Array) -> None:
        # The equilibria of the kind that was asked for.
        self.equilibria: list[CheckedPoint] = []
        # The first point at which no player was found to gain, but not every gain could be bounded.
        self.uncertified: CheckedPoint | None = None
        # The feasible point of least regret.
        self.incumbent: CheckedPoint | None = None
        # The iterate of the best-response dynamics, which can be returned if time runs out in the middle of a round.
        self.current_profile: Array | None = None
        # The verdict on the last point that was checked.
        self.latest_verdict: Verdict | None = None

        # It is proved that there is no equilibrium but those listed.
        self.is_complete = False
        # An exact search claimed a point that the certifier did not accept, so it proves nothing.
        self.is_contradicted = False
        # The equilibria include a continuum, so they cannot all be listed.
        self.has_continuum = False
        # An exact search has ended, with or without a proof.
        self.has_exact_search_ended = False
        # A direction in which one player's cost falls for ever, which proves that there is no equilibrium.
        self.unbounded_ray: UnboundedRay | None = None
        # The names of constraints that cannot all hold, if the game is proved infeasible.
        self.conflict: list[str] | None = None

        self.history: list[Step] = []
        self.points_checked = 0
        self.work_at_proof = np.inf
        self.work_at_first_equilibrium = np.inf
        self._integer, self.is_compared = integer, is_compared
        # The points of `equilibria`, as the rows of one matrix.
        self._points = np.zeros((0, len(integer)))

    @property
    def is_proved(self) -> bool:
        """True if it is proved that there is no further equilibrium to find."""
        return self.is_complete or self.unbounded_ray is not None or self.conflict is not None

    @property
    def least_regret(self) -> float:
        return np.inf if self.incumbent is None else self.incumbent.verdict.regret

    @property
    def best(self) -> CheckedPoint | None:
        """The point to report: the first equilibrium, or else the uncertified point, or else the incumbent."""
        return next(iter(self.equilibria), None) or self.uncertified or self.incumbent

    def offer_incumbent(self, found: CheckedPoint) -> bool:
        """Make a feasible point the incumbent if it is better, and return whether it was.

        A known regret beats an unknown one. Of two that are unknown, the one with more players measured is better.
        """

        def rank(verdict: Verdict) -> tuple[bool, float]:
            return (False, verdict.regret) if verdict.are_gains_known else (True, -verdict.is_known.mean())

        is_better = self.incumbent is None or rank(found.verdict) < rank(self.incumbent.verdict)
        if is_better:
            self.incumbent = found
        return is_better

    def keep_better(self, found: CheckedPoint) -> None:
        """Keep the better of this equilibrium and the one at hand. This serves a search that wants only one."""
        self.work_at_first_equilibrium = min(self.work_at_first_equilibrium, found.work)
        if not self.equilibria or found.merit > self.equilibria[0].merit:
            self._set_equilibria([found])

    def add(self, found: CheckedPoint) -> None:
        """Append an equilibrium to the list. A polished one replaces the unpolished approximations of itself."""
        is_copy = self.near(found.verdict.x, UNPOLISHED_COPY_DISTANCE) & found.is_polished
        if any(not self.equilibria[j].is_polished for j in np.flatnonzero(is_copy)):
            kept = [other for other, copy in zip(self.equilibria, is_copy) if other.is_polished or not copy]
            self._set_equilibria(kept)
        self.equilibria.append(found)
        self._points = np.vstack([self._points, found.verdict.x])

    def _set_equilibria(self, equilibria: list[CheckedPoint]) -> None:
        self.equilibria = equilibria
        self._points = np.array([found.verdict.x for found in equilibria]).reshape(len(equilibria), len(self._integer))

    def near(self, x: Array, tol: float = DISTINCT_TOL) -> Array:
        """Return a mask of the listed equilibria that are close to x, in the variables that the user wrote."""
        compared = self.is_compared
        return are_close(self._points[:, compared], x[compared], self._integer[compared], tol)


def are_close(points: Array, x: Array, integer: Array, tol: float = DISTINCT_TOL) -> Array:
    """Test whether each point has the integer values of x, and its other values to within tol · max(|x|, 1)."""
    return (np.abs(points - x) <= tol * np.maximum(np.abs(x), 1.0) * ~integer).all(axis=-1)
