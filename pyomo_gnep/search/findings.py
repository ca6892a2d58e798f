"""What a search has found so far."""

from dataclasses import dataclass

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.certify.unbounded import UnboundedRay
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.results import Step
from pyomo_gnep.thresholds import DISTINCT_TOL, EXACT_REGRET, UNPOLISHED_COPY_DISTANCE


@dataclass(frozen=True, eq=False)
class Found:
    verdict: Verdict
    source: str
    work: float  # that had been done by then
    variational: bool = False
    is_polished: bool = False  # by Newton's method or an exact search

    @property
    def merit(self) -> tuple[bool, bool, bool, float]:
        """Of an equilibrium, global or local."""
        verdict = self.verdict
        return verdict.is_equilibrium, verdict.is_exact, self.variational, -max(verdict.relative_gain, EXACT_REGRET)


class Findings:
    def __init__(self, integer: Array, is_declared: Array) -> None:
        self.equilibria: list[Found] = []  # of the kind that was asked for
        self.uncertified: Found | None = None  # the first point at which every search for a gain came back empty
        self.incumbent: Found | None = None  # the feasible point of least regret
        self.current_profile: Array | None = None  # where the players stand in their turns, should time run out there
        self.latest: Verdict | None = None  # on the last point that was judged
        self.is_complete = False  # proved: there is no equilibrium but these
        self.is_contradicted = False  # an exact search vouched for a point that the judge did not accept
        self.has_continuum = False
        self.has_exhausted = False  # an exact search has ended, with or without a proof
        self.proved_work = np.inf  # that had been done when a proof was complete
        self.unbounded_ray: UnboundedRay | None = None
        self.conflict: list[str] | None = None
        self.history: list[Step] = []
        self.points_checked = 0
        self.first_work = np.inf  # that had been done when the first equilibrium was found
        self._integer, self._is_declared = integer, is_declared
        self._points = np.zeros((0, len(integer)))

    @property
    def is_proved(self) -> bool:
        return self.is_complete or self.unbounded_ray is not None or self.conflict is not None

    @property
    def least_regret(self) -> float:
        return np.inf if self.incumbent is None else self.incumbent.verdict.regret

    @property
    def best(self) -> Found | None:
        return next(iter(self.equilibria), None) or self.uncertified or self.incumbent

    def offer_incumbent(self, found: Found) -> bool:
        """Whether it was taken. A point whose regret is unknown never outranks one whose regret is known."""

        def rank(verdict: Verdict) -> tuple[bool, float]:
            return (False, verdict.regret) if verdict.is_measured else (True, -verdict.is_known.mean())

        is_better = self.incumbent is None or rank(found.verdict) < rank(self.incumbent.verdict)
        if is_better:
            self.incumbent = found
        return is_better

    def keep_better(self, found: Found) -> None:
        """When one equilibrium is wanted."""
        self.first_work = min(self.first_work, found.work)
        if not self.equilibria or found.merit > self.equilibria[0].merit:
            self._set([found])

    def add(self, found: Found) -> None:
        """When all are wanted. A finished point replaces the rough copies of itself."""
        is_copy = self.near(found.verdict.x, UNPOLISHED_COPY_DISTANCE) & found.is_polished
        if any(not self.equilibria[j].is_polished for j in np.flatnonzero(is_copy)):
            self._set([other for other, copy in zip(self.equilibria, is_copy) if other.is_polished or not copy])
        self.equilibria.append(found)
        self._points = np.vstack([self._points, found.verdict.x])

    def _set(self, equilibria: list[Found]) -> None:
        self.equilibria = equilibria
        self._points = np.array([found.verdict.x for found in equilibria]).reshape(len(equilibria), len(self._integer))

    def near(self, x: Array, share: float = DISTINCT_TOL) -> Array:
        """Which equilibria have the integers of x, and its other values to this share of their sizes."""
        shown = self._is_declared
        return are_close(self._points[:, shown], x[shown], self._integer[shown], share)


def are_close(points: Array, x: Array, integer: Array, share: float = DISTINCT_TOL) -> Array:
    return (np.abs(points - x) <= share * np.maximum(np.abs(x), 1.0) * ~integer).all(axis=-1)
