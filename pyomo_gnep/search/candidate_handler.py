"""What happens to one test point: the Newton finish, the verdict, and its place among the findings."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.matrices import MAX_DENSE_VARIABLES, Array
from pyomo_gnep.certify.multipliers import is_variational
from pyomo_gnep.certify.unbounded import find_unbounded_ray
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.errors import OutOfTime
from pyomo_gnep.results import Step
from pyomo_gnep.search.first_order.kkt import KKTSystem
from pyomo_gnep.search.first_order.monotone import is_strongly_monotone
from pyomo_gnep.search.first_order.newton import newton_polish, with_per_player_constraints
from pyomo_gnep.thresholds import UNPOLISHED_COPY_DISTANCE

from .candidates import Candidate
from .findings import Found, are_close
from .state import Search

HISTORY_STEPS = 5000  # iterates of the local search that are recorded
HISTORY_VARIABLES = 100  # a larger game's history holds no points
REMEMBERED_POINTS = 200_000  # so that none is judged twice
RUNAWAY_TESTS = 3  # of a nonlinear game, at its first feasible points
SEPARATE_PRICES = MAX_DENSE_VARIABLES // 4  # pairs of a player and a row; with more, only common prices are tried


class CandidateHandler:
    def __init__(self, search: Search, on_step: Callable[[Step], None] = lambda step: None) -> None:
        self._search, self._found, self._on_step = search, search.found, on_step
        self._seen: set[int] = set()
        self._runaway_tests = 0

    def consider(self, candidate: Candidate, source: str) -> None:
        if candidate.gap is not None:
            self._record(source, candidate.x, gap=candidate.gap)
        elif not np.isfinite(candidate.x).all():
            return
        elif candidate.is_polished or self._search.traits.is_integer:
            verdict = self._judge(candidate, source)
            if (candidate.is_claimed or candidate.is_claimed_unless_refuted) and self._could_be_best(candidate.x):
                self._hold_to_account(candidate, source, verdict)
        elif not (candidate.check_before_polish and self._is_refuted_as_it_is(candidate, source)):
            self._finish_and_judge(candidate, source)

    def _finish_and_judge(self, candidate: Candidate, source: str) -> None:
        """The finish may leave an equilibrium, or run out of time, so the point itself is judged too."""
        with suppress(OutOfTime):
            if self._finish(candidate, source):
                return
        self._judge(candidate, source)

    def _is_refuted_as_it_is(self, candidate: Candidate, source: str) -> bool:
        verdict = self._search.certifier.certify(
            candidate.x, candidate.multipliers, self._found.least_regret, prove=False
        )
        if verdict.is_refuted:
            self.keep(verdict, source)
        return verdict.is_refuted

    def _hold_to_account(self, candidate: Candidate, source: str, verdict: Verdict | None) -> None:
        """An exact search has left this point to the judge. If it is neither listed nor refuted, the proof is void."""
        found = self._found
        if candidate.is_claimed and not found.near(candidate.x).any():
            self._finish(candidate, source)
        if not found.near(candidate.x).any():
            found.is_contradicted |= (
                candidate.is_claimed or not (verdict or self._search.certifier.certify(candidate.x)).is_refuted
            )

    def _finish(self, candidate: Candidate, source: str) -> bool:
        """Judge the point's Newton finishes. True if one is the equilibrium that was wanted."""
        for version in self._finishes(candidate):
            verdict = version and self._judge(version, source)
            if verdict and not self._search.traits.wants_all and self._found.near(verdict.x).any():
                return True
        return False

    def _finishes(self, candidate: Candidate) -> Iterator[Candidate | None]:
        search, prices = self._search, candidate.multipliers
        conditions = self._conditions if prices is None else KKTSystem(search.game, prices.weights, search.clock)
        yield newton_polish(conditions, candidate.x, None if prices is None else prices.values)
        if search.traits.allows_nonvariational and self._separate is not None:
            finished = newton_polish(self._separate, candidate.x, max_active_sets=2)
            yield finished and Candidate(finished.x, is_polished=True)

    @cached_property
    def _conditions(self) -> KKTSystem:
        return KKTSystem(self._search.game, self._search.weights, self._search.clock)

    @cached_property
    def _separate(self) -> KKTSystem | None:
        game = self._search.game
        if game.incidence.sum() > SEPARATE_PRICES:
            return None
        return KKTSystem(with_per_player_constraints(game), np.ones(game.players), self._search.clock)

    def _judge(self, candidate: Candidate, source: str) -> Verdict | None:
        """None if the point has been judged before."""
        search, found, x = self._search, self._found, candidate.x
        key, is_finished = hash(x.tobytes()), candidate.is_polished or bool(search.game.integer.all())
        if key in self._seen or not self._could_be_best(x) or self._would_repeat(x, is_finished):
            return None
        doubted = found.uncertified is not None and are_close(found.uncertified.verdict.x, x, search.game.integer)
        cutoff = 0.0 if candidate.stop_at_first_gain else found.least_regret
        if search.traits.is_local:
            verdict = search.certifier.certify_locally(x, candidate.multipliers, cutoff)
        else:
            verdict = search.certifier.certify(x, candidate.multipliers, cutoff, prove=not doubted)
        if len(self._seen) < REMEMBERED_POINTS:
            self._seen.add(key)
        self.keep(verdict, source)
        self.admit(verdict, source, is_finished)
        return verdict

    def _could_be_best(self, x: Array) -> bool:
        return self._search.ranking is None or self._search.ranking.could_be_best(x)

    def _would_repeat(self, x: Array, is_finished: bool) -> bool:
        """Regret grows slowly near an equilibrium, so a point that is not finished could put one on the list twice."""
        found, traits = self._found, self._search.traits
        if not traits.wants_all or (traits.has_upper_objective and (is_finished or not found.equilibria)):
            return False
        if is_finished:
            return any(found.equilibria[j].is_polished for j in np.flatnonzero(found.near(x)))
        return self._search.game.is_linear_quadratic or bool(found.near(x, UNPOLISHED_COPY_DISTANCE).any())

    def admit(self, verdict: Verdict, source: str, is_polished: bool) -> None:
        """List the point, if it is an equilibrium of the kind that was asked for."""
        search, found = self._search, self._found
        stands = verdict.is_local_equilibrium or (verdict.is_measured and not verdict.is_refuted)
        if not stands or search.certifier.tolerances.is_diverging(verdict.tolerance):
            return
        variational = is_variational(search.game, verdict, search.weights, search.clock)
        if not variational and search.traits.has_shared_constraints and not search.traits.allows_nonvariational:
            return
        point = Found(verdict, source, search.clock.work, variational, is_polished)
        if not verdict.is_equilibrium and not verdict.is_local_equilibrium:
            found.uncertified = found.uncertified or point
            if search.ranking is not None:
                search.ranking.pass_over(search.ranking.upper_objective.value(verdict.x))
        elif not search.traits.wants_all:
            found.keep_better(point)
        else:
            found.add(point)
            is_unique_kind = not (search.traits.allows_nonvariational or search.game.integer.any())
            found.is_complete |= len(found.equilibria) == 1 and is_unique_kind and is_strongly_monotone(search)
            if search.ranking is not None:
                search.ranking.choose(found.equilibria)
                if found.is_complete and is_polished:
                    search.ranking.raise_bound(np.inf)

    def keep(self, verdict: Verdict, source: str) -> None:
        search, found = self._search, self._found
        found.points_checked, found.latest = found.points_checked + 1, verdict
        if verdict.violations:
            return
        is_early = not search.game.is_linear_quadratic and verdict.deviators and self._runaway_tests < RUNAWAY_TESTS
        if (np.isinf(verdict.gains).any() or is_early) and found.unbounded_ray is None and not found.equilibria:
            self._runaway_tests += 1
            found.unbounded_ray = find_unbounded_ray(search.certifier, verdict)
            found.proved_work = np.inf if found.unbounded_ray is None else search.clock.work
        if found.offer_incumbent(Found(verdict, source, search.clock.work)):
            self._record(source, verdict.x, regret=verdict.regret)

    def _record(self, source: str, x: Array, gap: float | None = None, regret: float | None = None) -> None:
        history, game = self._found.history, self._search.game
        if regret is None and len(history) >= HISTORY_STEPS:
            return
        point = (x * game.units.variables)[game.labels.order] if game.n <= HISTORY_VARIABLES else None
        history.append(Step(self._search.clock.elapsed, source, gap, regret, point))
        self._on_step(history[-1])
