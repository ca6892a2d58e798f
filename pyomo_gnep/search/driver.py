"""Algorithm 2 as one loop: take a test point from the next source, finish it, and judge it by its regrets."""

import heapq
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..certify.impossible import Infeasible, always_unbounded
from ..certify.judge import EXACT, Verdict
from ..certify.prices import is_variational
from ..errors import OutOfTime
from ..log import Log
from ..matrices import DENSE_LIMIT, Array, norm
from ..results import Step, StopReason
from .kkt import Conditions
from .monotone import is_strongly_monotone
from .newton import newton_finish, with_separate_prices
from .schedule import DESCENT, MS, can_list_all
from .state import Candidate, Exhausted, Points, Search, Source

PATIENCE = 300 * MS  # spent looking for a variational or a more precise equilibrium once another is known
CONVEX_PATIENCE = 3000 * MS  # the same where one is likely to exist
DOUBT = 2000 * MS  # spent looking for a certificate once a point without one is known
LAST_DESCENT = 15 * MS
DISTINCT = 1e-5  # equilibria that are closer than this, in the rescaled game, are one
FAR = 100.0
NEIGHBOUR = 3e-2
HISTORY_STEPS = 5000
HISTORY_VARIABLES = 100
REMEMBERED_POINTS = 200_000
MOST_REPRESENTATIVES = 200  # of a continuum


@dataclass(frozen=True, eq=False)
class Found:
    verdict: Verdict
    source: str
    variational: bool = False


def take_turns(search: Search, sources: list[Source]) -> Iterator[tuple[str, Candidate | Exhausted | None]]:
    """Always advance the source that has had the least work for its share. Judging a point counts to its source."""
    queue: list[tuple[float, int, Source, Points | None]] = [(s.delay, i, s, None) for i, s in enumerate(sources)]
    heapq.heapify(queue)
    while queue:
        search.clock.check()
        due, order, source, points = heapq.heappop(queue)
        before = search.clock.work
        points = points or source.points(search)
        try:
            point = next(points)
        except StopIteration:
            continue
        yield source.name, point
        due += (search.clock.work - before + 10) / source.share
        heapq.heappush(queue, (due, order, source, points))


class Driver:
    def __init__(self, search: Search, log: Log) -> None:
        self.search, self._log = search, log
        self.equilibria: list[Found] = []  # of the kind that was asked for
        self.uncertified: Found | None = None
        self.incumbent: Found | None = None  # the feasible point of least regret
        self.proof: Exhausted | None = None
        self.unbounded: int | None = None
        self.conflict: list[str] | None = None
        self.history: list[Step] = []
        self.least_regret = np.inf
        self._seen: set[int] = set()
        self._judged = 0
        self._disputed = False
        self._stop_at = np.inf  # in work

    def run(self, sources: list[Source]) -> StopReason:
        clock = self.search.clock
        try:
            for name, point in take_turns(self.search, sources):
                if isinstance(point, Exhausted):
                    self._conclude(point)
                elif point is not None:
                    self.consider(point, name)
                if self.proof is not None and not (self.equilibria or self.search.wants_all):
                    self._lower_regret()
                if self.unbounded is not None or self.proof is not None:
                    return StopReason.solved if self.equilibria and not self.search.wants_all else StopReason.proved
                if clock.work >= self._stop_at:
                    return StopReason.solved if self.equilibria and not self.search.wants_all else StopReason.exhausted
                self._log.progress(clock.elapsed, self._judged, self.least_regret, len(self.equilibria))
        except Infeasible as error:
            self.conflict = error.conflict
            return StopReason.proved
        except KeyboardInterrupt:
            clock.interrupt()
        except OutOfTime:
            pass
        else:
            if not clock.expired:
                return StopReason.exhausted
        return StopReason.interrupted if clock.interrupted else StopReason.time_limit

    def _lower_regret(self) -> None:
        """After a proof that there is no equilibrium, spend a moment on the point that is returned instead."""
        clock = self.search.clock
        until = clock.work + LAST_DESCENT
        with suppress(OutOfTime, KeyboardInterrupt):
            for name, point in take_turns(self.search, [DESCENT]):
                if not isinstance(point, Candidate) or clock.work > until:
                    return
                verdict = self.search.judge.judge(point.x, None, self.least_regret, prove=False)
                if verdict.deviators:
                    self._keep(verdict, name)

    def consider(self, candidate: Candidate, source: str) -> None:
        """Judge the point after the Newton finish and, since that may leave an equilibrium, before it too."""
        if candidate.gap is not None:
            self._record(source, candidate.x, gap=candidate.gap)
            return
        if not np.isfinite(candidate.x).all():
            return
        if candidate.finished or self.search.game.integer.all():
            self._judge(candidate, source)
            self._disputed |= candidate.vouched and not self._is_listed(candidate.x)
            return
        if candidate.as_it_is:
            verdict = self.search.judge.judge(candidate.x, candidate.prices, self.least_regret, prove=False)
            if verdict.is_refuted:
                self._keep(verdict, source)
                return
        for version in self._versions(candidate):
            if version is not None and self._judge(version, source):
                return

    def _versions(self, candidate: Candidate) -> Iterator[Candidate | None]:
        search, prices = self.search, candidate.prices
        conditions = self._conditions if prices is None else Conditions(search.game, prices.weights, search.clock)
        yield newton_finish(conditions, candidate.x, None if prices is None else prices.rows)
        if search.allows_other_prices and self._separate is not None:
            finished = newton_finish(self._separate, candidate.x, faces=2)
            yield finished and Candidate(finished.x, finished=True)
        # Far out, a nonlinear cost's tolerance is so wide that only Newton's convergence tells a solution from a drift.
        if search.game.is_linear_quadratic or norm(candidate.x) <= FAR * (1 + norm(search.start)):
            yield candidate

    @cached_property
    def _conditions(self) -> Conditions:
        return Conditions(self.search.game, self.search.weights, self.search.clock)

    @cached_property
    def _separate(self) -> Conditions | None:
        game = self.search.game
        if game.binds.sum() > DENSE_LIMIT // 4:
            return None
        return Conditions(with_separate_prices(game), np.ones(game.players), self.search.clock)

    def _judge(self, candidate: Candidate, source: str) -> bool:
        """Whether this is an equilibrium that makes other versions of the point needless."""
        search = self.search
        key = hash(candidate.x.tobytes())
        if key in self._seen or (search.wants_all and self._is_listed(candidate.x)):
            return False
        if (
            search.wants_all
            and not (candidate.finished or search.game.integer.all())
            and self._may_be_neighbour(candidate.x)
        ):
            return False
        doubted = self.uncertified is not None and _same(candidate.x, self.uncertified.verdict.x)
        verdict = search.judge.judge(candidate.x, candidate.prices, self.least_regret, prove=not doubted)
        if len(self._seen) < REMEMBERED_POINTS:
            self._seen.add(key)
        self._keep(verdict, source)
        if verdict.is_refuted:
            return False
        variational = is_variational(search.game, verdict, search.weights, search.clock)
        if not variational and not search.allows_other_prices:
            return False
        found = Found(verdict, source, variational)
        if not verdict.is_equilibrium:
            self.uncertified = self.uncertified or found
            if not self.equilibria and not search.wants_all:
                self._stop_at = min(self._stop_at, search.clock.work + DOUBT)
            return False
        self._accept(found)
        return not search.wants_all

    def _may_be_neighbour(self, x: Array) -> bool:
        """Regret grows slowly near an equilibrium, so a point that is not finished could put one on the list twice."""
        return self.search.game.is_linear_quadratic or any(norm(x - e.verdict.x) <= NEIGHBOUR for e in self.equilibria)

    def _is_listed(self, x: Array) -> bool:
        return any(_same(x, found.verdict.x) for found in self.equilibria)

    def _accept(self, found: Found) -> None:
        search = self.search
        first = not self.equilibria
        rough = search.game.is_linear_quadratic and not found.verdict.is_exact
        if search.wants_all:
            self.equilibria.append(found)
            if first and not (search.allows_other_prices or search.game.integer.any()) and is_strongly_monotone(search):
                self.proof = Exhausted(variational_only=False, decided=True)
            elif search.has_continuum and len(self.equilibria) >= MOST_REPRESENTATIVES:
                self._stop_at = 0.0
            elif not can_list_all(search):
                self._stop_at = 0.0 if len(self.equilibria) >= MOST_REPRESENTATIVES else 3 * search.clock.work + DOUBT
        elif not rough and (found.variational or not search.has_common_prices):
            self.equilibria, self._stop_at = [found], 0.0
        elif first or _rank(found) > _rank(self.equilibria[0]):
            self.equilibria = [found]
            patience = CONVEX_PATIENCE if search.is_convex and not found.variational else PATIENCE
            self._stop_at = min(self._stop_at, search.clock.work + patience)

    def _keep(self, verdict: Verdict, source: str) -> None:
        self._judged += 1
        regret = self.search.judge.regret(verdict)
        if verdict.flaws:
            return
        if np.isinf(regret) or not self.search.game.is_linear_quadratic and self.incumbent is None:
            self.unbounded = always_unbounded(self.search.judge, verdict)
        if regret < self.least_regret or self.incumbent is None:
            self.incumbent, self.least_regret = Found(verdict, source), regret
            self.search.best = verdict
            self._record(source, verdict.x, regret=regret)

    def _conclude(self, end: Exhausted) -> None:
        search = self.search
        if end.variational_only and search.allows_other_prices:
            self._stop_at = 0.0 if self.equilibria else self._stop_at
        elif end.decided and not self._disputed and (self.uncertified is None or self.equilibria):
            search.anchor  # noqa: B018  (an empty tree may mean an empty feasible set, which this reports)
            self.proof = end
        elif search.wants_all and self.equilibria:
            self._stop_at = 0.0

    def _record(self, source: str, x: Array, gap: float | None = None, regret: float | None = None) -> None:
        if regret is None and len(self.history) >= HISTORY_STEPS:
            return
        game = self.search.game
        point = (x * game.units.variables)[game.labels.order] if game.n <= HISTORY_VARIABLES else None
        self.history.append(Step(self.search.clock.elapsed, source, gap, regret, point))
        self._log.step(self.history[-1])


def _rank(found: Found) -> tuple[bool, bool, float]:
    return found.verdict.is_exact, found.variational, -max(found.verdict.relative_gain, EXACT)


def _same(x: Array, y: Array) -> bool:
    return norm(x - y) <= DISTINCT
