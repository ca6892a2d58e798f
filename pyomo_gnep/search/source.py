"""A source of test points, and how several take turns."""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from .candidates import Candidate, Exhausted, Points
from .state import Search
from .traits import Traits

RUN_TO_END = math.inf  # the share of a source that, once started, runs to its end
OPENING = -math.inf  # the delay of one that comes before all others
TURN_WORK = 10.0  # the least that a turn costs, so that no source can hold the others up


@dataclass(frozen=True)
class Source:
    """A row of the schedule."""

    name: str
    points: Callable[[Search], Points]
    takes: Callable[[Traits], bool]
    share: float = 1.0  # of the work, relative to the other sources
    delay: float = 0.0  # work that a source with share 1 does before this one starts
    is_exact: bool = False  # a list waits for it to end, because it can be expected to end with a proof
    is_repeatable: bool = False  # its runs are independent, so workers can repeat it under other seeds


@dataclass(order=True)
class _Turn:
    due: float  # in work, divided by the source's share
    order: int
    source: Source = field(compare=False)
    points: Points | None = field(default=None, compare=False)


class Scheduler(Iterator[tuple[str, Candidate | Exhausted | None]]):
    """Always advances the source that has had the least work for its share. Judging a point counts to its source."""

    def __init__(self, search: Search, sources: list[Source]) -> None:
        self._search = search
        self._queue = sorted(_Turn(source.delay, order, source) for order, source in enumerate(sources))
        self._running: _Turn | None = None
        self._work_before = 0.0

    @property
    def has_exact_source(self) -> bool:
        """That has not ended."""
        return any(turn is not None and turn.source.is_exact for turn in (self._running, *self._queue))

    def __next__(self) -> tuple[str, Candidate | Exhausted | None]:
        clock = self._search.clock
        if (turn := self._running) is not None:
            turn.due += (clock.work - self._work_before + TURN_WORK) / turn.source.share
            heapq.heappush(self._queue, turn)
            self._running = None
        while self._queue:
            clock.check()
            turn, self._work_before = heapq.heappop(self._queue), clock.work
            turn.points = turn.points or turn.source.points(self._search)
            for point in turn.points:
                self._running = None if isinstance(point, Exhausted) else turn
                return turn.source.name, point
        raise StopIteration
