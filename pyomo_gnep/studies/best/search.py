"""One search for the best equilibrium of one reading of the model."""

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
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.modeling.reading.upper_objective import read_upper_objective
from pyomo_gnep.options import Options
from pyomo_gnep.results import StopReason
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.driver import Driver, Observer
from pyomo_gnep.search.launch import start_search
from pyomo_gnep.search.ranking import Ranking
from pyomo_gnep.search.schedule import sources
from pyomo_gnep.search.source import OPENING, RUN_TO_END, Source
from pyomo_gnep.search.state import Search

from .descent import NAME as DESCENT
from .descent import descend, descents, priced
from .restarts import other_decisions

POLISH_SECONDS = 2.0


class Log(Observer, Protocol):
    def begin(self, game: Game, sources: list[str]) -> None: ...


@dataclass(frozen=True, eq=False)
class Attempt:
    """Its figures are of the objective as it is minimised."""

    reading: Reading
    search: Search
    ranking: Ranking
    reason: StopReason

    @property
    def value(self) -> float:
        return self.ranking.value + self.ranking.upper_objective.offset

    @property
    def bound(self) -> float:
        if self.ranking.best is None and self.search.found.is_proved:
            return np.inf
        return self.ranking.bound + self.ranking.upper_objective.offset

    @property
    def source(self) -> str:
        return "" if self.ranking.best is None else self.ranking.best.source

    @property
    def x(self) -> Array | None:
        """In the user's units."""
        return None if self.ranking.best is None else self.ranking.best.verdict.x * self.search.game.units.variables


@dataclass(frozen=True, eq=False)
class Study:
    model: BlockData
    objective: ObjectiveData
    options: Options
    clock: Clock
    log: Log

    def attempt(
        self,
        reading: Reading,
        seconds: float = np.inf,
        start: tuple[str, Array] | None = None,
        is_enough: Callable[[Attempt], bool] = lambda _: False,
    ) -> Attempt:
        """The start comes with its source's name. Each search has its own clock, from which its patience is counted."""
        clock, goal = Clock(seconds), read_upper_objective(reading, self.objective, self.options.tol)
        with start_search(
            reading.game, reading, self.options, clock, self.log, wants_all=True, upper_objective=goal
        ) as driver:
            search = driver.search
            assert search.ranking is not None
            attempt = partial(Attempt, reading, search, search.ranking)
            chosen = _sources(search, start)
            self.log.begin(reading.game, [source.name for source in chosen])
            solved = attempt(StopReason.solved)
            reason = driver.run(chosen, lambda reason: StopReason.solved if is_enough(solved) else reason)
            if search.ranking.is_optimal and not is_enough(solved):
                _polish(driver)
        if clock.interrupted:
            self.clock.interrupt()
        return attempt(reason)


def _sources(search: Search, start: tuple[str, Array] | None) -> list[Source]:
    game, chosen = search.game, sources(search.traits)
    if start is not None:
        chosen.insert(0, Source(start[0], partial(_given, start[1]), lambda _: True, RUN_TO_END, OPENING))
    if not game.integer.all():
        chosen.append(Source(DESCENT, descents, lambda _: True, 2))
    if game.has_leader:
        chosen.append(Source("other decisions", other_decisions, lambda _: True, 4, is_exact=True))
    return chosen


def _given(x: Array, search: Search) -> Points:
    given = priced(search, x / search.game.units.variables)
    yield given
    yield Candidate(given.x)


def _polish(driver: Driver) -> None:
    """A value that is within the gap leaves the point's place right to only three digits."""
    search = driver.search
    assert search.ranking is not None and search.ranking.best is not None
    if search.game.has_leader or search.traits.allows_nonvariational:
        points = partial(descend, x=search.ranking.best.verdict.x)
        with search.clock.at_most(POLISH_SECONDS):
            driver.run_to_end(Source(DESCENT, points, lambda _: True))
