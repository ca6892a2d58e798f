"""Spreads restarts, global best responses and parts of the exact search over a `concurrent.futures.Executor`.

A task names its game by a token. The game itself travels with the first tasks, and again only to a worker that reports
it missing. Workers return test points, which are judged here again, and the open nodes of their part of a tree. The
work of a task that is lost is done again, so a lost worker costs time and never a claim.
"""

import os
import pickle
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..clock import Clock
from ..errors import OutOfTime
from ..log import Log
from ..numerics import numerics
from ..responses.problem import Problem, Response
from .driver import Driver, Turns
from .schedule import MS, favours_tree, heuristics
from .state import Candidate, Points, Search, Source
from .tree import Node, Tree

TASK_SECONDS = 0.25  # a running task cannot be cancelled, so each is short
OVERDUE_SECONDS = 10.0  # a task that takes this much longer counts as lost
POLL_SECONDS = 0.05
MOST_FAILURES = 8  # after these the executor is left alone
MOST_TASKS = 256
LOCAL_NODES = 100  # a tree this small is not worth sending
MISSING = "missing"

_worker = threading.local()  # a worker's last game; solvers are not shared between threads


@dataclass
class _Session:
    token: str
    search: Search
    trees: dict[bool, Tree]
    restarts: Any = None


def _serve(token: str, payload: bytes | None, job: Callable[..., Any], seconds: float, *arguments: Any) -> Any:
    """Runs on a worker."""
    session = getattr(_worker, "session", None)
    with numerics():
        if session is None or session.token != token:
            if payload is None:
                return MISSING
            game, options, weights, alpha, wants_all = pickle.loads(payload)
            session = _Session(token, Search(game, options, weights, alpha, Clock(), wants_all), {})
        _worker.session = None  # a job that fails may leave the session in any state
        session.search.clock.allow(seconds)
        answer = job(session, *arguments)
        _worker.session = session
        return answer


def _restart(session: _Session, seed: int) -> list[Candidate]:
    """Go on with the heuristics for a moment. Returns the equilibria found, and the best point if it is new."""
    search = session.search
    if session.restarts is None:
        search.rng = np.random.default_rng([search.options.seed, seed])
        session.restarts = Driver(search, Log(search.options, progress=False)), iter(Turns(search, heuristics(search)))
    driver, turns = session.restarts
    found = search.found
    best, known, until = found.incumbent, len(found.equilibria), search.clock.elapsed + TASK_SECONDS
    with suppress(OutOfTime):
        for name, point in turns:
            if isinstance(point, Candidate):
                driver.consider(point, name)
            if search.clock.elapsed > until or len(found.equilibria) > known:
                break
    news = found.equilibria[known:] + ([found.incumbent] if found.incumbent and found.incumbent is not best else [])
    return [Candidate(point.verdict.x, point.verdict.prices, finished=True) for point in news]


def _explore(session: _Session, variational: bool, stack: list[Node]) -> tuple[list[Node], list[Candidate], bool, bool]:
    search = session.search
    if variational not in session.trees:
        session.trees[variational] = Tree(search, variational)
    tree, points, until = session.trees[variational], [], search.clock.elapsed + TASK_SECONDS
    while stack and search.clock.elapsed < until:
        points += tree.visit(stack)
    return stack, points, tree.doubts.undecided, search.found.has_continuum


def _respond(session: _Session, k: int, problem: Problem) -> Response | None:
    return session.search.judge.responders.respond(k, problem)


@dataclass(eq=False)
class _Task:
    job: Callable[..., Any]
    arguments: tuple[Any, ...]
    future: Future[Any]
    due: float


class Workers:
    def __init__(self, search: Search, executor: Executor) -> None:
        self._search, self._executor, self._clock = search, executor, search.clock
        self._token, self._payload = uuid.uuid4().hex, b""
        self._width = _worker_count(executor)
        self._unsent, self._failures = self._width, 0
        self._futures: set[Future[Any]] = set()

    def __enter__(self) -> "Workers":
        self._search.judge.spread, self._search.spread_tree = self.responses, self.explore
        return self

    def __exit__(self, *_: object) -> None:
        self._search.judge.spread = self._search.spread_tree = None
        for future in self._futures:
            with suppress(Exception):
                future.cancel()

    def sources(self) -> list[Source]:
        return [Source("restarts on workers", self._restarts, 1.0, 20 * MS)]

    def _restarts(self, search: Search) -> Points:
        tasks: list[_Task] = []
        seed = 0
        while self._failures < MOST_FAILURES:
            # An exact search that can finish is the better use of the workers.
            wanted = self._width if not favours_tree(search) or seed < self._width else 0
            while len(tasks) < wanted and (task := self._submit(_restart, (seed := seed + 1,))) is not None:
                tasks.append(task)
            if not tasks:
                return
            for _, points in self._collect(tasks):
                yield from points or []
            yield None

    def explore(self, tree: Tree, stack: list[Node]) -> Points:
        """Work on the stack until it is empty or the executor has failed. What is left stays on the stack."""
        tasks: list[_Task] = []
        for _ in range(LOCAL_NODES):
            yield from tree.visit(stack) if stack else []
            yield None
        while favours_tree(self._search) and (tasks or (stack and self._failures < MOST_FAILURES)):
            while stack and len(tasks) < 2 * self._width:
                # The bottom of the stack holds the largest parts.
                part = stack[:: 2 * self._width - len(tasks) + 1]
                if (task := self._submit(_explore, (tree.variational, part))) is None:
                    break
                del stack[:: 2 * self._width - len(tasks) + 1]
                tasks.append(task)
            for task, answer in self._collect(tasks):
                if answer is None:
                    stack += task.arguments[1]
                    continue
                nodes, points, undecided, continuum = answer
                stack += nodes
                tree.doubts.undecided |= undecided
                self._search.found.has_continuum |= continuum
                yield from points
            yield None

    def responses(self, problems: list[tuple[int, Problem]]) -> dict[int, Response | None]:
        """The answers that arrive. The judge works out the others itself."""
        tasks = [task for problem in problems if (task := self._submit(_respond, problem, problem[1].seconds))]
        answers: dict[int, Response | None] = {}
        while tasks and not self._clock.expired:
            answers |= {task.arguments[0]: answer for task, answer in self._collect(tasks) if answer is not None}
        return answers

    def _submit(
        self, job: Callable[..., Any], arguments: tuple[Any, ...], seconds: float = TASK_SECONDS, resend: bool = False
    ) -> _Task | None:
        if self._failures >= MOST_FAILURES:
            return None
        search = self._search
        if not self._payload:
            options = replace(search.options, executor=None, tee=False, logfile=None)
            self._payload = pickle.dumps((search.game, options, search.rosen_weights, search.alpha, search.wants_all))
        payload = self._payload if resend or self._unsent > 0 else None
        self._unsent -= 1
        # A thread would otherwise work on the very list that is needed if its task is lost.
        copies = [list(argument) if isinstance(argument, list) else argument for argument in arguments]
        try:
            future = self._executor.submit(_serve, self._token, payload, job, self._clock.remaining, *copies)
        except Exception:  # a broken or closed executor
            self._failures = MOST_FAILURES
            return None
        self._futures.add(future)
        return _Task(job, arguments, future, self._clock.elapsed + seconds + OVERDUE_SECONDS)

    def _collect(self, tasks: list[_Task]) -> list[tuple[_Task, Any]]:
        """Wait a moment, then take the tasks that have ended off the list. A lost one has the answer None."""
        wait([task.future for task in tasks], min(POLL_SECONDS, self._clock.remaining), FIRST_COMPLETED)
        self._clock.work += 1 * MS
        ended = []
        for task in [task for task in tasks if task.future.done() or self._clock.elapsed > task.due]:
            tasks.remove(task)
            try:
                answer = task.future.result(timeout=0)
                self._futures.discard(task.future)
            except Exception:  # whatever went wrong on the worker, or on the way
                self._failures += 1
                answer = None
            if isinstance(answer, str):
                again = self._submit(task.job, task.arguments, task.due - self._clock.elapsed, resend=True)
                if again is not None:
                    tasks.append(again)
                    continue
                answer = None
            ended.append((task, answer))
        return ended


def _worker_count(executor: Any) -> int:
    """The Executor interface does not tell, so look where the standard pools and Dask keep it."""
    count = getattr(executor, "_max_workers", None)
    with suppress(Exception):
        count = count or sum(executor._client.nthreads().values())
    return min(count or os.cpu_count() or 1, MOST_TASKS)
