"""Parallel multistart: a source of test points that runs the randomised heuristics on the user's executor.

Each worker holds its own copy of the search, with its own random seed. A task advances that search for a fraction of a
second, and returns the equilibria and the best point that it found. The main search certifies those points again.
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

# A function that picks the sources of test points for a game with these traits.
SourceSelector = Callable[[Traits], list[Source]]


def restarts_on_workers(search: Search, choose: SourceSelector) -> Points:
    """Keep every worker running the sources that `choose` picks, and yield the points that come back."""
    pool, seed = search.pool, 0
    assert pool is not None
    tasks: list[Task] = []
    while not pool.has_failed:
        # If the enumeration of active sets can be expected to end, it gets the workers after one round of tasks.
        wanted_tasks = 0 if search.traits.favours_active_set_tree and seed >= pool.workers else pool.workers
        while len(tasks) < wanted_tasks:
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


class _WorkerSources:
    """A worker's running sources and the handler of their points, which persist from one task to the next."""

    def __init__(self, search: Search, choose: SourceSelector) -> None:
        self.handler, self.scheduler = CandidateHandler(search), Scheduler(search, choose(search.traits))


def _restart(search: Search, choose: SourceSelector, seed: int) -> list[Candidate]:
    """Advance a worker's search for the length of one task, or until it finds an equilibrium.

    Returns the new equilibria, and the incumbent (the feasible point nearest to being one) if that is new. The seed is
    used only if the worker has not yet checked a point.
    """
    found = search.found
    if not found.points_checked:
        search.rng = np.random.default_rng([search.options.seed, seed])
    sources, deadline = search.shared(_WorkerSources, choose), search.clock.elapsed + TASK_SECONDS
    old_incumbent, old_count = found.incumbent, len(found.equilibria)
    with suppress(OutOfTime):
        for name, point in sources.scheduler:
            if isinstance(point, Candidate):
                sources.handler.consider(point, name)
            if search.clock.elapsed > deadline or len(found.equilibria) > old_count:
                break
    new_points = found.equilibria[old_count:]
    if found.incumbent is not None and found.incumbent is not old_incumbent:
        new_points.append(found.incumbent)
    return [Candidate(point.verdict.x, point.verdict.multipliers, is_polished=True) for point in new_points]
