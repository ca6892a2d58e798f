"""Source: the exact search of a linear-quadratic game. It visits the tree's nodes, here or on an executor."""

from dataclasses import dataclass

import numpy as np

from pyomo_gnep.search.candidates import Candidate, Exhausted, Points
from pyomo_gnep.search.pool import TASK_SECONDS, Pool, Task
from pyomo_gnep.search.state import Search

from .best_first import BestFirst
from .depth_first import DepthFirst
from .nodes import Leaf, Nodes, Stack

LOCAL_VISITS = 30  # a tree this small is not worth sending
TASKS_PER_WORKER = 2  # so that one is waiting when another ends


def exact_search(search: Search, variational: bool) -> Points:
    order = search.shared(DepthFirst, variational)
    stack: Stack = [order.tree.root]
    if search.pool is not None and search.traits.favours_tree:
        yield from _on_workers(search, search.pool, order, stack)
    while stack:
        yield from order.visit(stack)
        yield from _best_in_leaves(search, order)
        yield None
    floor = search.shared(BestFirst, variational).floor if search.traits.has_quadratic_upper_objective else np.inf
    yield Exhausted(variational and search.traits.has_shared_constraints, not order.tree.doubts.undecided, floor)


def _best_in_leaves(search: Search, order: DepthFirst) -> Points:
    while order.leaves:
        yield from search.shared(BestFirst, order.variational).points(order.leaves.pop())


def _on_workers(search: Search, pool: Pool[Search], order: DepthFirst, stack: Stack) -> Points:
    """Work on the stack until it is empty or the executor has failed. What is left stays on the stack."""
    tasks: list[Task] = []
    for _ in range(LOCAL_VISITS):
        if stack:
            yield from order.visit(stack)
        yield from _best_in_leaves(search, order)
        yield None
    while tasks or (stack and not pool.has_failed):
        while stack and len(tasks) < TASKS_PER_WORKER * pool.width:
            share, rest = _divided(stack, TASKS_PER_WORKER * pool.width - len(tasks))
            task = pool.submit(_explore, (order.variational, share))
            if task is None:
                break
            stack[:] = rest
            tasks.append(task)
        for task, answer in pool.collect(tasks):
            if answer is None:
                stack += task.arguments[1]
                continue
            stack += answer.nodes
            order.tree.doubts.undecided |= answer.is_undecided
            search.found.has_continuum |= answer.has_continuum
            order.leaves += answer.leaves
            yield from answer.points
        yield from _best_in_leaves(search, order)
        yield None


def _divided(stack: Stack, shares: int) -> tuple[Stack, Stack]:
    """One of so many shares, and the rest. Each has nodes of every level, since those at the bottom are the largest."""
    share: Stack = []
    rest: Stack = []
    for position, entry in enumerate(stack):
        if isinstance(entry, Leaf):
            (rest if position % shares else share).append(entry)
        else:
            is_taken = np.arange(len(entry)) % shares == 0
            share.append(entry[is_taken].bare())
            rest += [] if is_taken.all() else [entry[~is_taken]]
    return share, rest


@dataclass(frozen=True)
class _Explored:
    nodes: Stack  # that are still open
    leaves: list[Nodes]
    points: list[Candidate]
    is_undecided: bool
    has_continuum: bool


def _explore(search: Search, variational: bool, stack: Stack) -> _Explored:
    """Runs on a worker."""
    order = search.shared(DepthFirst, variational)
    points: list[Candidate] = []
    until = search.clock.elapsed + TASK_SECONDS
    while stack and search.clock.elapsed < until:
        points += order.visit(stack)
    leaves, order.leaves = order.leaves, []
    return _Explored(_divided(stack, 1)[0], leaves, points, order.tree.doubts.undecided, search.found.has_continuum)
