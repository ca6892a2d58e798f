"""Work spread over threads, processes and Dask gives the same claims, whatever happens to the workers."""

import multiprocessing
import os
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import pytest

from benchmarks import games, judges
from pyomo_gnep import find_equilibria, solve
from tests.helpers import circles

WITH_NONE, WITH_THREE = games.nonconvex(3, 5, 4), games.nonconvex(3, 5, 1)


class Watched(Executor):
    def __init__(self, inner, lose=lambda number: False):
        self.inner, self.lose, self._max_workers = inner, lose, 2
        self.jobs, self.payloads, self.futures = [], 0, []

    def submit(self, function, token, payload, job, *arguments):
        self.jobs.append(job.__name__)
        self.payloads += payload is not None
        if self.lose(len(self.jobs)):
            self.futures.append(Future())
            self.futures[-1].set_exception(ConnectionError("the worker was lost"))
        else:
            self.futures.append(self.inner.submit(function, token, payload, job, *arguments))
        return self.futures[-1]


def process_pool():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


def warmed(pool):
    """On a busy machine, starting a worker can take all of a test's time limit."""
    list(pool.map(solve, [games.nonconvex(3, 3, seed) for seed in range(8)]))
    return pool


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param != "dask":
        with ThreadPoolExecutor(2) if request.param == "threads" else process_pool() as pool:
            yield warmed(pool)
        return
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield warmed(client.get_executor())


@pytest.fixture(autouse=True)
def small_trees_are_sent(monkeypatch):
    monkeypatch.setattr("pyomo_gnep.search.exact.active_set.tree_search.LOCAL_VISITS", 3)


def test_the_exact_search_is_spread(executor):
    watched = Watched(executor)
    found = find_equilibria(WITH_THREE, executor=watched)
    assert found.complete and len(found) == 3 and "_explore" in watched.jobs
    assert solve(WITH_NONE, executor=executor).status == "no_equilibrium"


def test_restarts_are_spread_and_the_game_is_not_sent_with_each(executor):
    watched = Watched(executor)
    game = games.nonconvex(30, 6, 0)
    result = solve(game, executor=watched, time_limit=4)
    assert result.status == "not_found" and result.regret == pytest.approx(judges.nonconvex_regret(game, result.x))
    assert set(watched.jobs) == {"_restart"} and watched.payloads <= max(4, len(watched.jobs) // 2)


def test_global_best_responses_are_spread(executor):
    watched = Watched(executor)
    result = solve(circles(), executor=watched)
    assert result.status == "equilibrium" and result.x == pytest.approx([-1, 0, 0.6, -0.8], abs=1e-7)
    assert watched.jobs.count("_respond") >= 2


@pytest.mark.parametrize("lose", [lambda number: number % 3 == 0, lambda number: True])
def test_lost_tasks_are_done_again(lose):
    with ThreadPoolExecutor(2) as pool:
        found = find_equilibria(WITH_THREE, executor=Watched(pool, lose))
    assert found.complete and len(found) == 3


def test_a_worker_process_that_dies():
    with process_pool() as pool:
        watched = Watched(pool, lambda number: number == 4 and not pool.submit(os._exit, 1))
        found = find_equilibria(WITH_THREE, executor=watched)
    assert found.complete and len(found) == 3 and len(watched.jobs) >= 4


def test_a_dask_client_is_taken_as_it_is():
    from distributed import Client

    with Client(processes=False, n_workers=1, dashboard_address="127.0.0.1:0", protocol="inproc://") as client:
        assert len(find_equilibria(WITH_THREE, executor=client)) == 3


def test_a_pool_that_fails_is_reported(caplog):
    (pool := ThreadPoolExecutor(1)).shutdown()
    assert len(find_equilibria(WITH_THREE, executor=pool)) == 3
    assert "The executor failed" in caplog.text and "after shutdown" in caplog.text


def test_a_task_that_starts_after_the_deadline_does_nothing(monkeypatch):
    class Late(Executor):
        calls = []

        def submit(self, *call):
            self.calls.append(call)
            return Future()

    solve(games.planted(20, 5, 0), executor=Late(), time_limit=100)
    past_the_deadline = time.time() + 101
    monkeypatch.setattr(time, "time", lambda: past_the_deadline)
    assert Late.calls and all(function(*arguments) is None for function, *arguments in Late.calls)


def test_pending_tasks_are_cancelled():
    class Idle(Executor):
        def submit(self, *_):
            return Future()

    watched = Watched(Idle())
    assert solve(games.planted(20, 5, 0), executor=watched).status == "equilibrium"
    assert watched.futures and all(future.cancelled() for future in watched.futures)
