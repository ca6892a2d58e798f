"""The main loop of the search for equilibria.

The loop takes a test point from one of the sources, which are generators that take turns. It polishes the point by
Newton's method and certifies it, and then asks the stopping rule whether to go on.

This generalises the global search, Algorithm 2, of Gompil, Sagaarenchen, Sukhee and Rentsen, "D.C. programming approach
to generalized Nash equilibrium with quadratic objective functions" (2026), which minimises the Nikaido-Isoda gap.

    Step 0, choose a start:             the sources that the schedule runs first.
    Step 1, search locally from there:  the Newton polish, to which some sources add the paper's local search.
    Step 2, generate test points:       the sources.
    Step 3, restart from one that passes a test:  each source yields only the points that pass its own test.
    Step 4, stop:                       the stopping rule.

A zero gap is only a first-order condition. So the stopping rule looks at the regret instead, which is the most that
any player gains by deviating alone.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Protocol

from pyomo_gnep.certify.feasibility import Infeasible
from pyomo_gnep.clock import WORK_PER_MILLISECOND
from pyomo_gnep.errors import OutOfTime
from pyomo_gnep.results import Step, StopReason
from pyomo_gnep.search.dynamics.regret_descent import regret_descent

from .candidate_handler import CandidateHandler
from .candidates import Candidate, Exhausted
from .source import Scheduler, Source
from .state import Search
from .stopping import cause_of_end, reason_to_stop

# After a proof that there is no equilibrium, this much effort goes into lowering the regret of the point returned.
FINAL_DESCENT_WORK = 15 * WORK_PER_MILLISECOND

# A function that maps the usual rule's reason to stop to its own. None means that the search goes on.
StoppingOverride = Callable[[StopReason | None], StopReason | None]


class Observer(Protocol):
    """A listener, such as the log, that follows the search."""

    def step(self, step: Step) -> None:
        """Receive a new entry of the search's history."""

    def progress(self, seconds: float, points: int, regret: float, found: int) -> None:
        """Receive the elapsed time, the number of points checked, the least regret and the number of equilibria."""


class Driver:
    """Runs sources of test points for one search. The results accumulate in `search.found`."""

    def __init__(self, search: Search, observer: Observer | None = None) -> None:
        self.search, self._found, self._observer = search, search.found, observer
        self._handler = CandidateHandler(search) if observer is None else CandidateHandler(search, observer.step)

    def run(self, sources: list[Source], override: StoppingOverride = lambda reason: reason) -> StopReason:
        """Run the sources until the stopping rule, the time limit or Ctrl-C ends the search, and return the reason."""
        search, clock, found = self.search, self.search.clock, self._found
        try:
            for reason in map(override, self.steps(sources)):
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
        return override(_final_reason(search)) or cause_of_end(clock)

    def run_to_end(self, source: Source) -> None:
        """Run one more source until it ends or time runs out, regardless of the stopping rule."""
        with suppress(OutOfTime):
            for name, point in Scheduler(self.search, [source]):
                if isinstance(point, Candidate):
                    self._handler.consider(point, name)

    def steps(self, sources: list[Source]) -> Iterator[StopReason | None]:
        """Run the sources one turn at a time. After each turn, yield a reason to stop, or None if there is none."""
        scheduler = Scheduler(self.search, sources)
        try:
            for source, point in scheduler:
                if isinstance(point, Candidate):
                    self._handler.consider(point, source)
                elif isinstance(point, Exhausted):
                    self._conclude_exact_search(point)
                yield reason_to_stop(self.search, scheduler.has_exact_source)
        except Infeasible as error:
            self._found.conflict = error.conflict
        yield _final_reason(self.search)

    def _conclude_exact_search(self, end: Exhausted) -> None:
        """Record what a source that enumerates the equilibria has proved by ending.

        It proves that the list is complete, or a bound on the objective of the best equilibrium, only if it covered
        every kind of equilibrium that is sought and the certifier's verdicts do not conflict with it.
        """
        search, found = self.search, self._found
        found.has_exact_search_ended = True
        covers_every_kind = not (end.variational_only and search.traits.allows_nonvariational)
        is_contradicted = found.is_contradicted or (found.uncertified is not None and not found.equilibria)
        if end.is_conclusive and covers_every_kind and not is_contradicted and not search.certifier.has_misread_model:
            # The search may be empty because the feasible set is. This property then raises `Infeasible`.
            search.feasible_point  # noqa: B018
            if search.ranking is not None:
                search.ranking.raise_bound(end.objective_cutoff)
            if end.objective_cutoff == math.inf:
                found.is_complete = True
                found.work_at_proof = min(found.work_at_proof, search.clock.work)

    def finalise(self) -> None:
        """If no equilibrium was found, prepare the best point to return in its place.

        That is the incumbent, the feasible point of least regret. If there is none, the points at hand are tried for
        feasibility. Every player's gain there is then measured in full, which may show an equilibrium after all.
        """
        search, found, handler = self.search, self._found, self._handler
        if found.equilibria or found.conflict is not None:
            return
        if found.is_complete:
            self._lower_regret()
        if found.incumbent is None and found.current_profile is not None:
            handler.record_verdict(search.certifier.check_feasibility(found.current_profile), "best responses")
        if found.incumbent is None:
            handler.record_verdict(search.certifier.check_feasibility(search.start), "start")
        if found.incumbent is None:
            with suppress(OutOfTime, Infeasible):
                if search.feasible_point is not None:
                    handler.record_verdict(search.certifier.check_feasibility(search.feasible_point), "feasible point")
        if found.uncertified is None and (best := found.incumbent) is not None:
            search.certifier.run_quick_routes(best.verdict)
            search.certifier.run_costly_routes(best.verdict)
            handler.list_if_equilibrium(best.verdict, best.source, is_polished=False)

    def _lower_regret(self) -> None:
        """Briefly try small moves from the incumbent that lower its regret."""
        search, work_limit = self.search, self.search.clock.work + FINAL_DESCENT_WORK
        for point in regret_descent(search):
            if not isinstance(point, Candidate) or search.clock.work > work_limit or search.clock.expired:
                return
            verdict = search.certifier.certify(point.x, None, self._found.least_regret, prove=False)
            # There is no equilibrium, so a point at which nobody gains has only been measured too roughly.
            if verdict.deviators:
                self._handler.record_verdict(verdict, "regret descent")


def _final_reason(search: Search) -> StopReason:
    """Return the reason to report once no source will run again."""
    return reason_to_stop(search, is_exact_search_running=False, has_ended=True) or StopReason.exhausted
