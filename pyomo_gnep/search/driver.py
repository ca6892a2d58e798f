"""Algorithm 2, the global search, as one loop.

Step 0 is the schedule's opening. Step 2, making test points, is the work of the sources, and step 3 their own: each
offers only the points that pass its test. Step 1, the local search from a test point, ends in the Newton finish. Step 4
is the rule for stopping, which looks at regrets and not at the gap.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Protocol

from pyomo_gnep.certify.feasibility import Infeasible
from pyomo_gnep.clock import MS
from pyomo_gnep.errors import OutOfTime
from pyomo_gnep.results import Step, StopReason
from pyomo_gnep.search.dynamics.regret_descent import regret_descent

from .candidate_handler import CandidateHandler
from .candidates import Candidate, Exhausted
from .source import Scheduler, Source
from .state import Search
from .stopping import cause_of_end, reason_to_stop

LAST_DESCENT = 15 * MS  # spent on the point that is returned after a proof that there is no equilibrium

Rule = Callable[[StopReason | None], StopReason | None]


class Observer(Protocol):
    def step(self, step: Step) -> None: ...

    def progress(self, seconds: float, points: int, regret: float, found: int) -> None: ...


class Driver:
    def __init__(self, search: Search, observer: Observer | None = None) -> None:
        self.search, self._found, self._observer = search, search.found, observer
        self._handler = CandidateHandler(search) if observer is None else CandidateHandler(search, observer.step)

    def run(self, sources: list[Source], overrule: Rule = lambda reason: reason) -> StopReason:
        """A study may have its own rule for stopping, which is given the usual one's verdict."""
        search, clock, found = self.search, self.search.clock, self._found
        try:
            for reason in map(overrule, self.steps(sources)):
                if reason is not None:
                    return reason
                if self._observer is not None:
                    self._observer.progress(
                        clock.elapsed, found.points_checked, found.least_regret, len(found.equilibria)
                    )
        except KeyboardInterrupt:
            clock.interrupt()
        except OutOfTime:
            pass
        return overrule(_last_reason(search)) or cause_of_end(clock)

    def run_to_end(self, source: Source) -> None:
        """Run one more source to its end, whatever has been found."""
        with suppress(OutOfTime):
            for name, point in Scheduler(self.search, [source]):
                if isinstance(point, Candidate):
                    self._handler.consider(point, name)

    def steps(self, sources: list[Source]) -> Iterator[StopReason | None]:
        """One for each test point, until there is a reason to stop."""
        turns = Scheduler(self.search, sources)
        try:
            for source, point in turns:  # steps 2 and 3
                if isinstance(point, Candidate):
                    self._handler.consider(point, source)  # step 1
                elif isinstance(point, Exhausted):
                    self._conclude(point)
                yield reason_to_stop(self.search, turns.has_exact_source)  # step 4
        except Infeasible as error:
            self._found.conflict = error.conflict
        yield _last_reason(self.search)

    def _conclude(self, end: Exhausted) -> None:
        search, found = self.search, self._found
        found.has_exhausted = True
        covers_every_kind = not (end.variational_only and search.traits.allows_nonvariational)
        is_contested = found.is_contradicted or (found.uncertified is not None and not found.equilibria)
        if end.decided and covers_every_kind and not is_contested:
            search.feasible_point  # noqa: B018  (an empty search may mean an empty feasible set, which this reports)
            if search.ranking is not None:
                search.ranking.raise_bound(end.objective_cutoff)
            if end.objective_cutoff == math.inf:
                found.is_complete, found.proved_work = True, min(found.proved_work, search.clock.work)

    def finalise(self) -> None:
        """Without an equilibrium, make sure of a feasible point if one is at hand, and measure its regrets in full."""
        search, found, examiner = self.search, self._found, self._handler
        if found.equilibria or found.conflict is not None:
            return
        if found.is_complete:
            self._lower_regret()
        if found.incumbent is None and found.current_profile is not None:
            examiner.keep(search.certifier.check_feasibility(found.current_profile), "best responses")
        if found.incumbent is None:
            examiner.keep(search.certifier.check_feasibility(search.start), "start")
        if found.incumbent is None:
            with suppress(OutOfTime, Infeasible):
                if search.feasible_point is not None:
                    examiner.keep(search.certifier.check_feasibility(search.feasible_point), "feasible point")
        if found.uncertified is None and (best := found.incumbent) is not None:
            search.certifier.run_quick_routes(best.verdict)
            search.certifier.run_costly_routes(best.verdict)
            examiner.admit(best.verdict, best.source, is_polished=False)

    def _lower_regret(self) -> None:
        search, until = self.search, self.search.clock.work + LAST_DESCENT
        for point in regret_descent(search):
            if not isinstance(point, Candidate) or search.clock.work > until or search.clock.expired:
                return
            verdict = search.certifier.certify(point.x, None, self._found.least_regret, prove=False)
            if verdict.deviators:
                self._handler.keep(verdict, "regret descent")


def _last_reason(search: Search) -> StopReason:
    return reason_to_stop(search, can_decide=False, has_ended=True) or StopReason.exhausted
