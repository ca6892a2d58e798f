"""The handling of one test point of the search: it is polished, certified, and entered in the findings.

1. *Polish.* Newton's method on the players' KKT conditions moves the point to a nearby solution, at full precision.
2. *Certify.* The certifier seeks each player's best response, and returns a verdict: whether the point is feasible,
   and its regret, which is the most that any player gains by deviating alone. A gain above the tolerance refutes it.
3. *Record.* The feasible point of least regret is the incumbent. A point that is not refuted joins the equilibria if
   every gain is proved small, and is otherwise kept as uncertified.

An exact search is a source of test points that enumerates the equilibria. Its proof that there are no others counts
only if the certifier agrees with what it claims about each of its points.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.matrices import MAX_DENSE_VARIABLES, Array
from pyomo_gnep.certify.unbounded import find_unbounded_ray
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.errors import OutOfTime
from pyomo_gnep.results import Step
from pyomo_gnep.search.first_order.kkt import KKTSystem
from pyomo_gnep.search.first_order.monotone import is_strongly_monotone
from pyomo_gnep.search.first_order.newton import newton_polish, with_per_player_constraints
from pyomo_gnep.thresholds import UNPOLISHED_COPY_DISTANCE

from .candidates import Candidate
from .findings import CheckedPoint, are_close
from .state import Search

# Iterates of the local search are no longer recorded once the history has this many steps.
MAX_HISTORY_STEPS = 5000
# The history of a game with more variables holds the gaps and regrets, but not the points.
MAX_HISTORY_VARIABLES = 100
# The hashes of this many points are kept, so that none of them is certified twice.
MAX_REMEMBERED_POINTS = 200_000
# A nonlinear game is tested for an unbounded ray at this many of its first feasible points that are refuted.
MAX_EARLY_RAY_TESTS = 3
# With more pairs of a player and a constraint that applies to it, points are polished with common multipliers only.
MAX_PER_PLAYER_MULTIPLIERS = MAX_DENSE_VARIABLES // 4


class CandidateHandler:
    """Polishes and certifies test points, and updates `search.found`. `on_step` is told of each step of the history."""

    def __init__(self, search: Search, on_step: Callable[[Step], None] = lambda step: None) -> None:
        self._search, self._found, self._on_step = search, search.found, on_step
        self._checked_hashes: set[int] = set()
        self._ray_tests = 0

    def consider(self, candidate: Candidate, source: str) -> None:
        """Handle a test point from the source of this name, as the candidate's flags direct."""
        if candidate.gap is not None:
            self._add_to_history(source, candidate.x, gap=candidate.gap)
        elif not np.isfinite(candidate.x).all():
            return
        elif candidate.is_polished or self._search.traits.is_integer:
            verdict = self._certify(candidate, source)
            if (candidate.is_claimed or candidate.is_claimed_unless_refuted) and self._could_be_best(candidate.x):
                self._check_claim(candidate, source, verdict)
        elif not (candidate.check_before_polish and self._is_quickly_refuted(candidate, source)):
            self._certify_polished_or_original(candidate, source)

    def _certify_polished_or_original(self, candidate: Candidate, source: str) -> None:
        """Certify the polished point and, unless that is the equilibrium sought, the original one too.

        Polishing may move away from an equilibrium, or run out of time.
        """
        with suppress(OutOfTime):
            if self._polish_and_certify(candidate, source):
                return
        self._certify(candidate, source)

    def _is_quickly_refuted(self, candidate: Candidate, source: str) -> bool:
        """Test whether the cheap best responses refute the unpolished point, and record the verdict if they do."""
        certifier = self._search.certifier
        verdict = certifier.certify(candidate.x, candidate.multipliers, self._found.least_regret, prove=False)
        if verdict.is_refuted:
            self.record_verdict(verdict, source)
        return verdict.is_refuted

    def _check_claim(self, candidate: Candidate, source: str, verdict: Verdict | None) -> None:
        """Mark the exact search as contradicted unless the certifier bears out its claim about this point.

        The point must be on the list of equilibria, if need be after polishing. One that is only claimed unless
        refuted may be refuted instead.
        """
        found = self._found
        if candidate.is_claimed and not found.near(candidate.x).any():
            self._polish_and_certify(candidate, source)
        if not found.near(candidate.x).any():
            found.is_contradicted |= (
                candidate.is_claimed or not (verdict or self._search.certifier.certify(candidate.x)).is_refuted
            )

    def _polish_and_certify(self, candidate: Candidate, source: str) -> bool:
        """Certify each polished version of the point. Return True if one equilibrium is sought and this found it."""
        for polished in self._polished_versions(candidate):
            verdict = polished and self._certify(polished, source)
            if verdict and not self._search.traits.wants_all and self._found.near(verdict.x).any():
                return True
        return False

    def _polished_versions(self, candidate: Candidate) -> Iterator[Candidate | None]:
        """Yield the point polished with common multipliers, and then, if allowed, with separate ones for each player.

        The second version can be an equilibrium that is not variational. None means that Newton's method failed.
        """
        search, multipliers = self._search, candidate.multipliers
        kkt = self._common_kkt if multipliers is None else KKTSystem(search.game, multipliers.weights, search.clock)
        yield newton_polish(kkt, candidate.x, None if multipliers is None else multipliers.values)
        if search.traits.allows_nonvariational and self._per_player_kkt is not None:
            polished = newton_polish(self._per_player_kkt, candidate.x, max_active_sets=2)
            # Its multipliers belong to the copies of the constraints, and so are of no use to the certifier.
            yield polished and Candidate(polished.x, is_polished=True)

    @cached_property
    def _common_kkt(self) -> KKTSystem:
        """The KKT conditions of a variational equilibrium, with one multiplier for each constraint."""
        return KKTSystem(self._search.game, self._search.weights, self._search.clock)

    @cached_property
    def _per_player_kkt(self) -> KKTSystem | None:
        """The KKT conditions with a multiplier for each player and constraint, or None if those are too many."""
        game = self._search.game
        if game.incidence.sum() > MAX_PER_PLAYER_MULTIPLIERS:
            return None
        return KKTSystem(with_per_player_constraints(game), np.ones(game.players), self._search.clock)

    def _certify(self, candidate: Candidate, source: str) -> Verdict | None:
        """Certify the point, update the findings and return the verdict.

        None means that the point was skipped: it was checked before, cannot be the best, or could be a duplicate.
        """
        search, found, x = self._search, self._found, candidate.x
        key, is_polished = hash(x.tobytes()), candidate.is_polished or bool(search.game.integer.all())
        if key in self._checked_hashes or not self._could_be_best(x) or self._could_be_duplicate(x, is_polished):
            return None
        # The costly proofs are not tried again where they have failed.
        has_failed_here = found.uncertified is not None and are_close(
            found.uncertified.verdict.x, x, search.game.integer
        )
        # A gain of the cutoff shows that the point cannot replace the incumbent, so the check may stop there.
        cutoff = 0.0 if candidate.stop_at_first_gain else found.least_regret
        if search.traits.accepts_local_optima:
            verdict = search.certifier.certify_locally(x, candidate.multipliers, cutoff)
        else:
            verdict = search.certifier.certify(x, candidate.multipliers, cutoff, prove=not has_failed_here)
        if len(self._checked_hashes) < MAX_REMEMBERED_POINTS:
            self._checked_hashes.add(key)
        self.record_verdict(verdict, source)
        self.list_if_equilibrium(verdict, source, is_polished)
        return verdict

    def _could_be_best(self, x: Array) -> bool:
        return self._search.ranking is None or self._search.ranking.could_be_best(x)

    def _could_be_duplicate(self, x: Array, is_polished: bool) -> bool:
        """Test whether x could put an equilibrium on the list a second time.

        Regret grows slowly near an equilibrium, so an unpolished point at some distance from it can pass the check.
        In a linear-quadratic game, where polishing is exact, every unpolished point counts as a possible duplicate.
        """
        found, traits = self._found, self._search.traits
        if not traits.wants_all or (traits.has_upper_objective and (is_polished or not found.equilibria)):
            return False
        if is_polished:
            return any(found.equilibria[j].is_polished for j in np.flatnonzero(found.near(x)))
        return self._search.game.is_linear_quadratic or bool(found.near(x, UNPOLISHED_COPY_DISTANCE).any())

    def list_if_equilibrium(self, verdict: Verdict, source: str, is_polished: bool) -> None:
        """List the point if it is an equilibrium of the kind sought, or keep it as uncertified if it may be one."""
        search, found = self._search, self._found
        is_unrefuted = verdict.is_local_equilibrium or (verdict.are_gains_known and not verdict.is_refuted)
        if not is_unrefuted or search.certifier.tolerances.is_diverging(verdict.tolerance):
            return
        variational = search.certifier.is_variational(verdict, search.weights)
        if not variational and search.traits.has_shared_constraints and not search.traits.allows_nonvariational:
            return
        point = CheckedPoint(verdict, source, search.clock.work, variational, is_polished)
        if not verdict.is_equilibrium and not verdict.is_local_equilibrium:
            found.uncertified = found.uncertified or point
            if search.ranking is not None:
                search.ranking.note_skipped(search.ranking.upper_objective.value(verdict.x))
        elif not search.traits.wants_all:
            found.keep_better(point)
        else:
            found.add(point)
            # A strongly monotone game in continuous variables has no second variational equilibrium.
            could_be_unique = not (search.traits.allows_nonvariational or search.game.integer.any())
            found.is_complete |= len(found.equilibria) == 1 and could_be_unique and is_strongly_monotone(search)
            if search.ranking is not None:
                search.ranking.update_best(found.equilibria)
                if found.is_complete and is_polished:
                    search.ranking.raise_bound(np.inf)

    def record_verdict(self, verdict: Verdict, source: str) -> None:
        """Count the point and, if it is feasible, offer it as the incumbent.

        An infinite gain, or any gain early in a nonlinear game, also starts a search for an unbounded ray: a direction
        in which one player's cost falls for ever, which proves that there is no equilibrium.
        """
        search, found = self._search, self._found
        found.points_checked += 1
        found.latest_verdict = verdict
        if verdict.violations:
            return
        is_small = not search.game.is_linear_quadratic and not search.game.costs.is_large
        is_early = is_small and verdict.deviators and self._ray_tests < MAX_EARLY_RAY_TESTS
        if (np.isinf(verdict.gains).any() or is_early) and found.unbounded_ray is None and not found.equilibria:
            self._ray_tests += 1
            found.unbounded_ray = find_unbounded_ray(search.certifier, verdict)
            found.work_at_proof = np.inf if found.unbounded_ray is None else search.clock.work
        if found.offer_incumbent(CheckedPoint(verdict, source, search.clock.work)):
            self._add_to_history(source, verdict.x, regret=verdict.regret)

    def _add_to_history(self, source: str, x: Array, gap: float | None = None, regret: float | None = None) -> None:
        """Record an iterate's gap or a new incumbent's regret, with the point in the user's units and order."""
        history, game = self._found.history, self._search.game
        if regret is None and len(history) >= MAX_HISTORY_STEPS:
            return
        point = (x * game.units.variables)[game.labels.order] if game.n <= MAX_HISTORY_VARIABLES else None
        history.append(Step(self._search.clock.elapsed, source, gap, regret, point))
        self._on_step(history[-1])
