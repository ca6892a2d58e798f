"""One search for the equilibrium that minimises an upper-level objective, on one reading of the model.

It is the search that lists equilibria, with a ranking that keeps the best one and a lower bound on all others. Two
sources (generators of test points) join the usual ones: a descent along the equilibria, and restarts over a leader's
decisions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.clock import Clock
from pyomo_gnep.games.game import Game
from pyomo_gnep.modeling.reading.reader import Reading, read_model
from pyomo_gnep.modeling.reading.upper_objective import read_upper_objective
from pyomo_gnep.options import Options
from pyomo_gnep.results import StopReason
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.driver import Driver, Observer
from pyomo_gnep.search.launch import start_search
from pyomo_gnep.search.ranking import Ranking
from pyomo_gnep.search.schedule import sources
from pyomo_gnep.search.source import RUN_FIRST, RUN_TO_END, Source
from pyomo_gnep.search.state import Search

from .descent import DESCENT_SOURCE_NAME, candidate_with_multipliers, descend, descents_from_best
from .restarts import decision_restarts

# The descent that refines a proved optimum may take this long.
FINAL_DESCENT_SECONDS = 2.0


class StudyLog(Observer, Protocol):
    """An observer that is also told when each search begins."""

    def begin(self, game: Game, sources: list[str]) -> None: ...


@dataclass(frozen=True, eq=False)
class SearchOutcome:
    """The findings of one search. A maximised objective is negated here, so that lower values are always better."""

    reading: Reading
    search: Search
    ranking: Ranking
    reason: StopReason

    @property
    def value(self) -> float:
        """The objective at the best equilibrium, or infinity if there is none."""
        return self.ranking.value + self.ranking.upper_objective.offset

    @property
    def bound(self) -> float:
        """A lower bound on the objective over all equilibria. It is +inf if it is proved that there is none."""
        if self.ranking.best is None and self.search.found.is_proved:
            return np.inf
        return self.ranking.bound + self.ranking.upper_objective.offset

    @property
    def source(self) -> str:
        return "" if self.ranking.best is None else self.ranking.best.source

    @property
    def x(self) -> Array | None:
        """The best equilibrium in the user's units, or None if there is none."""
        return None if self.ranking.best is None else self.ranking.best.verdict.x * self.search.game.units.variables


@dataclass(frozen=True, eq=False)
class Study:
    """The data that all the searches of one call to `optimize_equilibrium` share."""

    model: BlockData
    objective: ObjectiveData
    options: Options
    clock: Clock
    log: StudyLog

    def read(self) -> Reading:
        """Read the model as it now is."""
        with self.clock.timing("reading"):
            return read_model(self.model)

    def run_search(
        self,
        reading: Reading,
        seconds: float = np.inf,
        start: tuple[str, Array] | None = None,
        should_stop: Callable[[SearchOutcome], bool] = lambda _: False,
    ) -> SearchOutcome:
        """Search this reading of the model for its best equilibrium.

        `start` holds the name of a source and a point that it found, in the user's units, to be tried first.
        `should_stop` is asked after each step, and can end the search early. Each search has its own clock, since its
        stopping rules count from its own start.
        """
        clock, objective = Clock(seconds), read_upper_objective(reading, self.objective, self.options.tol)
        clock.seconds_by_stage = self.clock.seconds_by_stage
        with start_search(
            reading.game, reading, self.options, clock, self.log, wants_all=True, upper_objective=objective
        ) as driver:
            search = driver.search
            assert search.ranking is not None
            outcome = partial(SearchOutcome, reading, search, search.ranking)
            chosen = _sources(search, start)
            self.log.begin(reading.game, [source.name for source in chosen])
            so_far = outcome(StopReason.solved)
            reason = driver.run(chosen, lambda reason: StopReason.solved if should_stop(so_far) else reason)
            if search.ranking.is_optimal and not should_stop(so_far):
                _final_descent(driver)
        if clock.interrupted:
            self.clock.interrupt()
        return outcome(reason)


def _sources(search: Search, start: tuple[str, Array] | None) -> list[Source]:
    """Return the usual sources of test points, with the start, the descent and the restarts where they apply."""
    game, chosen = search.game, sources(search.traits)
    if start is not None:
        chosen.insert(0, Source(start[0], partial(_start_points, start[1]), lambda _: True, RUN_TO_END, RUN_FIRST))
    if not game.integer.all():
        chosen.append(Source(DESCENT_SOURCE_NAME, descents_from_best, lambda _: True, 2))
    if game.has_leader:
        # The restarts prove nothing. Marking them as exact makes the search wait for them to end.
        chosen.append(Source("other decisions", decision_restarts, lambda _: True, 4, is_exact=True))
    return chosen


def _start_points(x: Array, search: Search) -> Points:
    """Yield x as it is, and then again to be polished by Newton's method."""
    given = candidate_with_multipliers(search, x / search.game.units.variables)
    yield given
    yield Candidate(given.x)


def _final_descent(driver: Driver) -> None:
    """Descend from the proved optimum, since a value within the gap locates the point to only about three digits."""
    search = driver.search
    assert search.ranking is not None and search.ranking.best is not None
    if search.game.has_leader or search.traits.allows_nonvariational:
        points = partial(descend, x=search.ranking.best.verdict.x)
        with search.clock.at_most(FINAL_DESCENT_SECONDS):
            driver.run_to_end(Source(DESCENT_SOURCE_NAME, points, lambda _: True))
