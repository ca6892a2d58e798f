"""Parallel tasks on the user's `concurrent.futures.Executor`, with a state that each worker builds once and caches.

A task calls `job(state, *arguments)` on a worker. The state, such as a copy of the search, is costly to send and to
build, so the task carries only a token that identifies it. The pickled factory of the state goes with the first tasks,
and after that only with a task whose worker has reported the state missing.

A task that fails or is overdue counts as lost. It has no result, and its caller does the work again. So a lost worker
costs time, and never makes an answer wrong.
"""

import logging
import os
import pickle
import platform
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

from pyomo_gnep.algebra.numerics import numerical_settings
from pyomo_gnep.clock import WORK_PER_MILLISECOND, Clock
from pyomo_gnep.errors import OutOfTime

# A task aims to end after this many seconds. It must be short, because it cannot be cancelled once it runs.
TASK_SECONDS = 0.25
# A task that takes this much longer than expected counts as lost.
TASK_OVERDUE_SECONDS = 10.0
# Collecting results blocks the rest of the search for at most this long.
TASK_POLL_SECONDS = 0.05
# After this many failed tasks, the executor is no longer used.
MAX_EXECUTOR_FAILURES = 8
# At most this many workers are used, however many the executor has.
MAX_POOL_WORKERS = 256
# A worker returns this if it has neither the state nor its factory. No job may return a string.
STATE_MISSING = "missing"

State = TypeVar("State")
# A function of the worker's state and the task's arguments. What is sent to a worker is untyped.
Job = Callable[..., Any]

logger = logging.getLogger("pyomo_gnep")
# Each worker caches its last state here. The cache is thread-local, because threads may not share a solver.
_worker = threading.local()


@dataclass(frozen=True)
class TimeBudget:
    """The seconds that the solve had left when a task was sent, with the time and the host name of the sender."""

    seconds: float
    sent_at: float
    host: str

    @property
    def seconds_left(self) -> float:
        """The budget less the time spent in the queue. That is not deducted on another host, whose clock may differ."""
        return self.seconds - (max(time.time() - self.sent_at, 0.0) if self.host == platform.node() else 0.0)


def _run_on_worker(token: str, factory: bytes | None, job: Job, budget: TimeBudget, *arguments: object) -> object:
    """Run a job on the state that the token identifies, which is first built if this worker has not cached it.

    Returns the job's result, None if the time is already up, or STATE_MISSING if the factory is needed.
    """
    cached, deadline = getattr(_worker, "cached", None), time.monotonic() + budget.seconds_left
    if budget.seconds_left <= 0:
        return None
    with numerical_settings():
        if cached is None or cached[0] != token:
            if factory is None:
                return STATE_MISSING
            clock = Clock()
            cached = token, clock, pickle.loads(factory)(clock)
        _, clock, state = cached
        # A job that raises may leave the state inconsistent, so it is cached again only after a success.
        _worker.cached = None
        clock.allow(deadline - time.monotonic())
        result = job(state, *arguments)
        _worker.cached = cached
        return result


@dataclass(eq=False)
class Task:
    """A job that has been submitted. It counts as lost once the solve's elapsed seconds exceed `deadline`."""

    job: Job
    arguments: tuple[Any, ...]
    future: Future[Any]
    deadline: float


class Pool(Generic[State]):
    """An executor whose workers each hold the state `make_state(clock)`. `workers` is their number."""

    def __init__(self, executor: Executor, make_state: Callable[[Clock], State], clock: Clock) -> None:
        self._executor, self._make_state, self.clock = executor, make_state, clock
        self.workers = _worker_count(executor)
        self._token = uuid.uuid4().hex
        self._factories_to_send = self.workers
        self._failures = 0
        self._futures: set[Future[Any]] = set()

    def close(self) -> None:
        """Cancel the pending tasks, and refuse any further ones. The executor itself is left running."""
        self._failures = MAX_EXECUTOR_FAILURES
        for future in self._futures:
            with suppress(Exception):
                future.cancel()

    @property
    def has_failed(self) -> bool:
        """True once no more tasks are accepted, because too many have failed or the pool is closed."""
        return self._failures >= MAX_EXECUTOR_FAILURES

    def _count_failures(self, count: int, error: Exception) -> None:
        """Add to the failures, and warn of the first one and of the one that ends the use of the executor."""
        is_first, had_failed = not self._failures, self.has_failed
        self._failures += count
        if is_first or self.has_failed != had_failed:
            outcome = "The solve goes on without it" if self.has_failed else "Its work is done again"
            logger.warning("The executor failed to run a task (%r). %s.", error, outcome)

    @cached_property
    def _pickled_factory(self) -> bytes:
        return pickle.dumps(self._make_state)

    def submit(
        self, job: Job, arguments: tuple[Any, ...], seconds: float = TASK_SECONDS, send_factory: bool = False
    ) -> Task | None:
        """Submit a job that is expected to take `seconds`. Return its task, or None if the executor has failed."""
        if self.has_failed:
            return None
        factory = self._pickled_factory if send_factory or self._factories_to_send > 0 else None
        self._factories_to_send -= 1
        # A worker thread would otherwise modify the very list that the caller needs if the task is lost.
        copies = [list(argument) if isinstance(argument, list) else argument for argument in arguments]
        budget = TimeBudget(self.clock.remaining, time.time(), platform.node())
        try:
            future = self._executor.submit(_run_on_worker, self._token, factory, job, budget, *copies)
        except Exception as error:  # The executor is out of order or has been shut down.
            self._count_failures(MAX_EXECUTOR_FAILURES, error)
            return None
        self._futures.add(future)
        return Task(job, arguments, future, self.clock.elapsed + seconds + TASK_OVERDUE_SECONDS)

    def collect(self, tasks: list[Task]) -> list[tuple[Task, Any]]:
        """Wait briefly, remove the tasks that have ended from the list, and return each with its result.

        The result of a lost task is None. A task whose worker lacked the state is submitted again, and stays listed.
        """
        wait([task.future for task in tasks], min(TASK_POLL_SECONDS, self.clock.remaining), FIRST_COMPLETED)
        self.clock.work += WORK_PER_MILLISECOND
        ended = []
        for task in [task for task in tasks if task.future.done() or self.clock.elapsed > task.deadline]:
            tasks.remove(task)
            try:
                result = task.future.result(timeout=0)
                self._futures.discard(task.future)
            except OutOfTime:
                result = None
            except Exception as error:  # The task is overdue, or it failed on the worker or in transit.
                self._count_failures(1, error)
                result = None
            if isinstance(result, str):  # It is STATE_MISSING.
                retry = self.submit(task.job, task.arguments, task.deadline - self.clock.elapsed, send_factory=True)
                if retry is not None:
                    tasks.append(retry)
                    continue
                result = None
            ended.append((task, result))
        return ended


def _worker_count(executor: Executor) -> int:
    """Return the number of workers, which `Executor` does not expose, from where the standard pools or Dask keep it."""
    count = getattr(executor, "_max_workers", None)
    if not count and (client := getattr(executor, "_client", None)) is not None:
        with suppress(Exception):
            count = sum(client.nthreads().values())
    return min(count or os.cpu_count() or 1, MAX_POOL_WORKERS)
