"""Sources, which are the generators of test points for the search, and the scheduler that interleaves them.

The sources share the effort in fixed proportions. Effort is measured as work, a deterministic count in nominal
microseconds, so that a search is repeatable. Each source has the virtual time

    delay + (the work that it has used) / share,

and the source whose virtual time is least runs until it next yields.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from .candidates import Candidate, Exhausted, Points
from .state import Search
from .traits import Traits

# A source with this share runs to its end once it has started, since its virtual time never grows.
RUN_TO_END = math.inf
# A source with this delay runs before all others.
RUN_FIRST = -math.inf
# Each turn is charged this much extra work, so that a source which counts none cannot starve the others.
TURN_OVERHEAD_WORK = 10.0


@dataclass(frozen=True)
class Source:
    """A generator of test points, with the games that it applies to and its claim on the search's effort."""

    name: str
    points: Callable[[Search], Points]
    # This tests whether the source applies to a game with these traits.
    takes: Callable[[Traits], bool]
    # Its share of the work, relative to those of the other sources.
    share: float = 1.0
    # The work that a source with share 1 and no delay does before this one starts.
    delay: float = 0.0
    # It can be expected to end with a proof, so a search for all equilibria waits for it.
    is_exact: bool = False
    # Its runs are independent, so parallel workers can repeat it with other random seeds.
    is_repeatable: bool = False


@dataclass(order=True)
class _QueueEntry:
    """A source in the scheduler's priority queue. Ties go to the one that is earlier in the list of sources."""

    virtual_time: float
    position: int
    source: Source = field(compare=False)
    # The generator, which is created at the source's first turn.
    points: Points | None = field(default=None, compare=False)


class Scheduler(Iterator[tuple[str, Candidate | Exhausted | None]]):
    """An iterator over what the sources yield, each item with the name of its source.

    The work of checking a point, which the caller does between two items, is charged to the point's source.
    """

    def __init__(self, search: Search, sources: list[Source]) -> None:
        self._search = search
        self._queue = sorted(_QueueEntry(source.delay, position, source) for position, source in enumerate(sources))
        self._running: _QueueEntry | None = None
        self._work_before_turn = 0.0

    @property
    def has_exact_source(self) -> bool:
        """True while a source that can end with a proof has not yet ended."""
        return any(entry is not None and entry.source.is_exact for entry in (self._running, *self._queue))

    def __next__(self) -> tuple[str, Candidate | Exhausted | None]:
        clock = self._search.clock
        if (entry := self._running) is not None:
            entry.virtual_time += (clock.work - self._work_before_turn + TURN_OVERHEAD_WORK) / entry.source.share
            heapq.heappush(self._queue, entry)
            self._running = None
        while self._queue:
            clock.check()
            entry, self._work_before_turn = heapq.heappop(self._queue), clock.work
            entry.points = entry.points or entry.source.points(self._search)
            # This takes one item. A source that has none left, or yields `Exhausted`, does not return to the queue.
            for point in entry.points:
                self._running = None if isinstance(point, Exhausted) else entry
                return entry.source.name, point
        raise StopIteration
