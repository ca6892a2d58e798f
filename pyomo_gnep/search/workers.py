"""Source: the sources whose runs are independent, repeated on an executor's workers under other seeds.

A worker returns its equilibria and its best point, which are judged here again.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pyomo_gnep.errors import OutOfTime

from .candidate_handler import CandidateHandler
from .candidates import Candidate, Points
from .pool import TASK_SECONDS, Task
from .source import Scheduler, Source
from .state import Search
from .traits import Traits

Choice = Callable[[Traits], list[Source]]


def restarts_on_workers(search: Search, choose: Choice) -> Points:
    pool, seed = search.pool, 0
    assert pool is not None
    tasks: list[Task] = []
    while not pool.has_failed:
        # After one round, an exact search that can finish is the better use of the workers.
        wanted = 0 if search.traits.favours_tree and seed >= pool.width else pool.width
        while len(tasks) < wanted:
            seed += 1
            task = pool.submit(_restart, (choose, seed))
            if task is None:
                break
            tasks.append(task)
        if not tasks:
            return
        for _, points in pool.collect(tasks):
            yield from points or []
        yield None


class _Runs:
    """A worker's sources, which go on from one task to the next."""

    def __init__(self, search: Search, choose: Choice) -> None:
        self.examiner, self.turns = CandidateHandler(search), Scheduler(search, choose(search.traits))


def _restart(search: Search, choose: Choice, seed: int) -> list[Candidate]:
    """Runs on a worker, for a moment. Returns the equilibria found, and the best point if it is new."""
    found = search.found
    if not found.points_checked:
        search.rng = np.random.default_rng([search.options.seed, seed])
    runs, until = search.shared(_Runs, choose), search.clock.elapsed + TASK_SECONDS
    incumbent, known = found.incumbent, len(found.equilibria)
    with suppress(OutOfTime):
        for name, point in runs.turns:
            if isinstance(point, Candidate):
                runs.examiner.consider(point, name)
            if search.clock.elapsed > until or len(found.equilibria) > known:
                break
    news = found.equilibria[known:]
    if found.incumbent is not None and found.incumbent is not incumbent:
        news.append(found.incumbent)
    return [Candidate(point.verdict.x, point.verdict.multipliers, is_polished=True) for point in news]
