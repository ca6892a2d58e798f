"""Algorithm 2 as one loop: take a test point from the next source, finish it, and judge it by its regrets."""

import heapq
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from ..certify.feasibility import Infeasible
from ..certify.prices import is_variational
from ..certify.unbounded import runaway
from ..certify.verdict import Verdict
from ..errors import OutOfTime
from ..log import Log
from ..matrices import DENSE_LIMIT, Array
from ..results import Step, StopReason
from .findings import NEIGHBOUR, Found, are_close
from .kkt import Conditions
from .monotone import is_strongly_monotone
from .newton import newton_finish, with_separate_prices
from .schedule import DESCENT, MS
from .state import Candidate, Exhausted, Points, Search, Source
from .stopping import reason_to_stop

LAST_DESCENT = 15 * MS
HISTORY_STEPS = 5000
HISTORY_VARIABLES = 100
REMEMBERED_POINTS = 200_000
RUNAWAY_TESTS = 3  # of a nonlinear game, at its first feasible points


class Turns:
    """Always advances the source that has had the least work for its share. Judging a point counts to its source."""

    def __init__(self, search: Search, sources: list[Source]) -> None:
        self._search = search
        self._queue: list[tuple[float, int, Source, Points | None]] = [
            (s.delay, i, s, None) for i, s in enumerate(sources)
        ]
        heapq.heapify(self._queue)
        self.exact_sources = sum(source.is_exact for source in sources)  # that have not ended

    def __iter__(self) -> Iterator[tuple[str, Candidate | Exhausted | None]]:
        clock = self._search.clock
        while self._queue:
            clock.check()
            due, order, source, points = heapq.heappop(self._queue)
            before, points = clock.work, points or source.points(self._search)
            try:
                point = next(points)
            except StopIteration:
                self.exact_sources -= source.is_exact
                continue
            self.exact_sources -= source.is_exact and isinstance(point, Exhausted)
            yield source.name, point
            if not isinstance(point, Exhausted):
                heapq.heappush(self._queue, (due + (clock.work - before + 10) / source.share, order, source, points))


class Driver:
    def __init__(self, search: Search, log: Log) -> None:
        self.search, self._found, self._log = search, search.found, log
        self._seen: set[int] = set()
        self._runaway_tests = 0

    def run(self, sources: list[Source]) -> StopReason:
        search, clock, found, turns = self.search, self.search.clock, self._found, Turns(self.search, sources)
        try:
            for name, point in turns:
                if isinstance(point, Exhausted):
                    self._conclude(point)
                elif point is not None:
                    self.consider(point, name)
                if (reason := reason_to_stop(search, can_decide=turns.exact_sources > 0)) is not None:
                    if found.is_complete and not (found.equilibria or search.wants_all):
                        self._lower_regret()
                    return reason
                self._log.progress(clock.elapsed, found.judged, found.least_regret, len(found.equilibria))
        except Infeasible as error:
            found.conflict = error.conflict
            return StopReason.proved
        except KeyboardInterrupt:
            clock.interrupt()
        except OutOfTime:
            pass
        else:
            if not clock.expired:
                return StopReason.exhausted
        return StopReason.interrupted if clock.interrupted else StopReason.time_limit

    def wind_up(self) -> None:
        """Without an equilibrium, make sure of a feasible point if one is at hand, and measure its regrets in full."""
        search, found = self.search, self._found
        if found.equilibria or found.conflict is not None:
            return
        if found.incumbent is None:
            self._keep(search.judge.begin(search.start), "start")
        if found.incumbent is None:
            with suppress(OutOfTime, Infeasible):
                if search.anchor is not None:
                    self._keep(search.judge.begin(search.anchor), "feasible point")
        if found.uncertified is None and (best := found.incumbent) is not None:
            search.judge.examine(best.verdict)
            search.judge.complete(best.verdict)
            self._admit(best.verdict, best.source, is_finished=False)

    def _lower_regret(self) -> None:
        """After a proof that there is no equilibrium, spend a moment on the point that is returned instead."""
        clock = self.search.clock
        until = clock.work + LAST_DESCENT
        with suppress(OutOfTime, KeyboardInterrupt):
            for name, point in Turns(self.search, [DESCENT]):
                if not isinstance(point, Candidate) or clock.work > until:
                    return
                verdict = self.search.judge.judge(point.x, None, self._found.least_regret, prove=False)
                if verdict.deviators:
                    self._keep(verdict, name)

    def consider(self, candidate: Candidate, source: str) -> None:
        """Judge the point after the Newton finish and, since that may leave an equilibrium, before it too."""
        search, found = self.search, self._found
        if candidate.gap is not None:
            self._record(source, candidate.x, gap=candidate.gap)
            return
        if not np.isfinite(candidate.x).all():
            return
        if candidate.finished or search.game.integer.all():
            verdict = self._judge(candidate, source)
            if candidate.vouched and not found.near(candidate.x).any():
                self._finish(candidate, source)
            if (candidate.vouched or candidate.unless_refuted) and not found.near(candidate.x).any():
                verdict = verdict or search.judge.judge(candidate.x)
                found.is_disputed |= candidate.vouched or not verdict.is_refuted
            return
        if candidate.as_it_is:
            verdict = search.judge.judge(candidate.x, candidate.prices, found.least_regret, prove=False)
            if verdict.is_refuted:
                self._keep(verdict, source)
                return
        try:
            if self._finish(candidate, source):
                return
        except OutOfTime:
            pass  # the point is still kept, if it is feasible
        self._judge(candidate, source)

    def _finish(self, candidate: Candidate, source: str) -> bool:
        """Judge the point's Newton finishes. True if one is the equilibrium that was wanted."""
        for version in self._finishes(candidate):
            verdict = version and self._judge(version, source)
            if verdict and not self.search.wants_all and self._found.near(verdict.x).any():
                return True
        return False

    def _finishes(self, candidate: Candidate) -> Iterator[Candidate | None]:
        search, prices = self.search, candidate.prices
        conditions = self._conditions if prices is None else Conditions(search.game, prices.weights, search.clock)
        yield newton_finish(conditions, candidate.x, None if prices is None else prices.rows)
        if search.allows_other_prices and self._separate is not None:
            finished = newton_finish(self._separate, candidate.x, faces=2)
            yield finished and Candidate(finished.x, finished=True)

    @cached_property
    def _conditions(self) -> Conditions:
        return Conditions(self.search.game, self.search.weights, self.search.clock)

    @cached_property
    def _separate(self) -> Conditions | None:
        game = self.search.game
        if game.binds.sum() > DENSE_LIMIT // 4:
            return None
        return Conditions(with_separate_prices(game), np.ones(game.players), self.search.clock)

    def _judge(self, candidate: Candidate, source: str) -> Verdict | None:
        """None if the point has been judged before."""
        search, found, x = self.search, self._found, candidate.x
        key, is_finished = hash(x.tobytes()), candidate.finished or bool(search.game.integer.all())
        if key in self._seen or (search.wants_all and self._would_repeat(x, is_finished)):
            return None
        doubted = found.uncertified is not None and are_close(found.uncertified.verdict.x, x, search.game.integer)
        verdict = search.judge.judge(x, candidate.prices, found.least_regret, prove=not doubted)
        if len(self._seen) < REMEMBERED_POINTS:
            self._seen.add(key)
        self._keep(verdict, source)
        self._admit(verdict, source, is_finished)
        return verdict

    def _would_repeat(self, x: Array, is_finished: bool) -> bool:
        """Regret grows slowly near an equilibrium, so a point that is not finished could put one on the list twice."""
        found = self._found
        if is_finished:
            return any(found.equilibria[j].is_finished for j in np.flatnonzero(found.near(x)))
        return self.search.game.is_linear_quadratic or bool(found.near(x, NEIGHBOUR).any())

    def _admit(self, verdict: Verdict, source: str, is_finished: bool) -> None:
        """List the point, if it is an equilibrium of the kind that was asked for."""
        search, found = self.search, self._found
        if verdict.is_refuted or not verdict.is_measured or search.judge.gauge.is_adrift(verdict.tolerance):
            return
        variational = is_variational(search.game, verdict, search.weights, search.clock)
        if not variational and search.has_shared_rows and not search.allows_other_prices:
            return
        point = Found(verdict, source, search.clock.work, variational, is_finished)
        if not verdict.is_equilibrium:
            found.uncertified = found.uncertified or point
        elif not search.wants_all:
            found.keep_better(point)
        else:
            found.add(point)
            is_unique_kind = not (search.allows_other_prices or search.game.integer.any())
            found.is_complete |= len(found.equilibria) == 1 and is_unique_kind and is_strongly_monotone(search)

    def _keep(self, verdict: Verdict, source: str) -> None:
        search, found = self.search, self._found
        found.judged += 1
        if verdict.flaws:
            return
        is_early = not search.game.is_linear_quadratic and verdict.deviators and self._runaway_tests < RUNAWAY_TESTS
        if (np.isinf(verdict.gains).any() or is_early) and found.runaway is None and not found.equilibria:
            self._runaway_tests += 1
            found.runaway = runaway(search.judge, verdict)
        if found.offer_incumbent(Found(verdict, source, search.clock.work)):
            self._record(source, verdict.x, regret=verdict.regret)

    def _conclude(self, end: Exhausted) -> None:
        search, found = self.search, self._found
        found.has_exhausted = True
        is_partial = end.variational_only and search.allows_other_prices
        if end.decided and not is_partial and not found.is_disputed and (found.uncertified is None or found.equilibria):
            search.anchor  # noqa: B018  (an empty tree may mean an empty feasible set, which this reports)
            found.is_complete = True

    def _record(self, source: str, x: Array, gap: float | None = None, regret: float | None = None) -> None:
        history, game = self._found.history, self.search.game
        if regret is None and len(history) >= HISTORY_STEPS:
            return
        point = (x * game.units.variables)[game.labels.order] if game.n <= HISTORY_VARIABLES else None
        history.append(Step(self.search.clock.elapsed, source, gap, regret, point))
        self._log.step(history[-1])
