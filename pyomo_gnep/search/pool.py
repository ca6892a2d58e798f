"""Runs jobs on a `concurrent.futures.Executor`, each against a resident that a worker sets up once and keeps.

A task names its resident by a token. The recipe for the resident travels with the first tasks, and again only to a
worker that reports it missing. A lost task has no answer, and its caller does the work again: so a lost worker costs
time and never a claim.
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
from pyomo_gnep.clock import MS, Clock
from pyomo_gnep.errors import OutOfTime

TASK_SECONDS = 0.25  # a running task cannot be cancelled, so each is short
OVERDUE_SECONDS = 10.0  # a task that takes this much longer counts as lost
POLL_SECONDS = 0.05  # the other sources wait this long for an answer
MOST_FAILURES = 8  # after these the executor is left alone
MOST_TASKS = 256  # at once, however many workers there are
MISSING = "missing"

Resident = TypeVar("Resident")
Job = Callable[..., Any]  # of the resident and the task's arguments; what crosses to a worker is untyped

logger = logging.getLogger("pyomo_gnep")
_worker = threading.local()  # a worker's last resident; solvers are not shared between threads


@dataclass(frozen=True)
class Allowance:
    seconds: float
    sent: float
    machine: str

    @property
    def seconds_left(self) -> float:
        """Time in the queue counts, unless the task has gone to another machine, whose clock may differ."""
        return self.seconds - (max(time.time() - self.sent, 0.0) if self.machine == platform.node() else 0.0)


def _serve(token: str, recipe: bytes | None, job: Job, allowance: Allowance, *arguments: object) -> object:
    """Runs on a worker."""
    kept, deadline = getattr(_worker, "kept", None), time.monotonic() + allowance.seconds_left
    if allowance.seconds_left <= 0:
        return None
    with numerical_settings():
        if kept is None or kept[0] != token:
            if recipe is None:
                return MISSING
            clock = Clock()
            kept = token, clock, pickle.loads(recipe)(clock)
        _, clock, resident = kept
        _worker.kept = None  # a job that fails may leave the resident in any state
        clock.allow(deadline - time.monotonic())
        answer = job(resident, *arguments)
        _worker.kept = kept
        return answer


@dataclass(eq=False)
class Task:
    job: Job
    arguments: tuple[Any, ...]
    future: Future[Any]
    due: float


class Pool(Generic[Resident]):
    def __init__(self, executor: Executor, make_resident: Callable[[Clock], Resident], clock: Clock) -> None:
        self._executor, self._make_resident, self.clock = executor, make_resident, clock
        self.width = _worker_count(executor)
        self._token, self._unsent, self._failures = uuid.uuid4().hex, self.width, 0
        self._futures: set[Future[Any]] = set()

    def close(self) -> None:
        """Cancel what is pending. Nothing more is sent."""
        self._failures = MOST_FAILURES
        for future in self._futures:
            with suppress(Exception):
                future.cancel()

    @property
    def has_failed(self) -> bool:
        return self._failures >= MOST_FAILURES

    def _fail(self, count: int, error: Exception) -> None:
        """The first failure is reported, and so is the last."""
        is_first, had_failed = not self._failures, self.has_failed
        self._failures += count
        if is_first or self.has_failed != had_failed:
            outcome = "The solve goes on without it" if self.has_failed else "Its work is done again"
            logger.warning("The executor failed to run a task (%r). %s.", error, outcome)

    @cached_property
    def _recipe(self) -> bytes:
        return pickle.dumps(self._make_resident)

    def submit(
        self, job: Job, arguments: tuple[Any, ...], seconds: float = TASK_SECONDS, resend: bool = False
    ) -> Task | None:
        if self.has_failed:
            return None
        recipe = self._recipe if resend or self._unsent > 0 else None
        self._unsent -= 1
        # A thread would otherwise work on the very list that is needed if its task is lost.
        copies = [list(argument) if isinstance(argument, list) else argument for argument in arguments]
        allowance = Allowance(self.clock.remaining, time.time(), platform.node())
        try:
            future = self._executor.submit(_serve, self._token, recipe, job, allowance, *copies)
        except Exception as error:  # a broken or closed executor
            self._fail(MOST_FAILURES, error)
            return None
        self._futures.add(future)
        return Task(job, arguments, future, self.clock.elapsed + seconds + OVERDUE_SECONDS)

    def collect(self, tasks: list[Task]) -> list[tuple[Task, Any]]:
        """Wait a moment, then take the tasks that have ended off the list. A lost one has the answer None."""
        wait([task.future for task in tasks], min(POLL_SECONDS, self.clock.remaining), FIRST_COMPLETED)
        self.clock.work += MS
        ended = []
        for task in [task for task in tasks if task.future.done() or self.clock.elapsed > task.due]:
            tasks.remove(task)
            try:
                answer = task.future.result(timeout=0)
                self._futures.discard(task.future)
            except OutOfTime:
                answer = None
            except Exception as error:  # whatever went wrong on the worker, or on the way
                self._fail(1, error)
                answer = None
            if isinstance(answer, str):
                again = self.submit(task.job, task.arguments, task.due - self.clock.elapsed, resend=True)
                if again is not None:
                    tasks.append(again)
                    continue
                answer = None
            ended.append((task, answer))
        return ended


def _worker_count(executor: Executor) -> int:
    """The Executor interface does not tell, so look where the standard pools and Dask keep it."""
    count = getattr(executor, "_max_workers", None)
    if not count and (client := getattr(executor, "_client", None)) is not None:
        with suppress(Exception):
            count = sum(client.nthreads().values())
    return min(count or os.cpu_count() or 1, MOST_TASKS)
