"""Runs the depth-first search of the active-set tree (tree.py), in this process or on the workers of an executor.

`exact_search` is a source: a generator of test points, which yields None to let the other sources run. When its stack
of open nodes is empty, it has offered every equilibrium of the linear-quadratic game, unless some part stayed
undecided.

With an executor, shares of the stack go out as short tasks. Each worker has a tree of its own, and returns its points
and the nodes that it has left open. The nodes of a lost task go back on the stack.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_gnep.search.candidates import Candidate, Exhausted, Points
from pyomo_gnep.search.pool import TASK_SECONDS, Pool, Task
from pyomo_gnep.search.state import Search

from .best_first import BestFirst
from .depth_first import DepthFirst
from .nodes import Leaf, Nodes, Stack

# This many visits are made before any task is sent, since a smaller tree is not worth sending.
LOCAL_VISITS = 30
# Each worker gets this many tasks at a time, so that one is waiting when another ends.
TREE_TASKS_PER_WORKER = 2


def exact_search(search: Search, variational: bool) -> Points:
    """Offer every equilibrium or, if `variational`, those with common multipliers on the shared constraints."""
    order = search.shared(DepthFirst, variational)
    stack: Stack = [order.tree.root]
    if search.pool is not None and search.traits.favours_active_set_tree:
        yield from _search_on_workers(search, search.pool, order, stack)
    while stack:
        yield from order.visit(stack)
        yield from _bound_waiting_leaves(search, order)
        yield None
    is_bounded = search.traits.has_quadratic_upper_objective
    yield Exhausted(
        variational_only=variational and search.traits.has_shared_constraints,
        is_conclusive=not order.tree.record.has_undecided_part,
        objective_cutoff=search.shared(BestFirst, variational).undecided_bound if is_bounded else np.inf,
    )


def _bound_waiting_leaves(search: Search, order: DepthFirst) -> Points:
    """Seek the best equilibrium, by branch and bound, in each leaf that was set aside for that."""
    while order.leaves_to_bound:
        yield from search.shared(BestFirst, order.variational).points(order.leaves_to_bound.pop())


def _search_on_workers(search: Search, pool: Pool[Search], order: DepthFirst, stack: Stack) -> Points:
    """Work on the stack until it is empty or the executor has failed. What is left stays on the stack."""
    tasks: list[Task] = []
    for _ in range(LOCAL_VISITS):
        if stack:
            yield from order.visit(stack)
        yield from _bound_waiting_leaves(search, order)
        yield None
    while tasks or (stack and not pool.has_failed):
        while stack and len(tasks) < TREE_TASKS_PER_WORKER * pool.workers:
            share, rest = _take_share(stack, TREE_TASKS_PER_WORKER * pool.workers - len(tasks))
            task = pool.submit(_explore, (order.variational, share))
            if task is None:
                break
            stack[:] = rest
            tasks.append(task)
        for task, answer in pool.collect(tasks):
            if answer is None:
                stack += task.arguments[1]  # The task was lost, so its share is open again.
                continue
            stack += answer.open_nodes
            order.tree.record.has_undecided_part |= answer.has_undecided_part
            search.found.has_continuum |= answer.has_continuum
            order.leaves_to_bound += answer.leaves_to_bound
            yield from answer.points
        yield from _bound_waiting_leaves(search, order)
        yield None


def _take_share(stack: Stack, shares: int) -> tuple[Stack, Stack]:
    """Return one of so many equal shares of the stack, ready to be sent, and the rest.

    The share has nodes of every level, since those at the bottom of the stack have the largest subtrees.
    """
    share: Stack = []
    rest: Stack = []
    for position, entry in enumerate(stack):
        if isinstance(entry, Leaf):
            (rest if position % shares else share).append(entry)
        else:
            is_taken = np.arange(len(entry)) % shares == 0
            share.append(entry[is_taken].without_tableaux())
            rest += [] if is_taken.all() else [entry[~is_taken]]
    return share, rest


@dataclass(frozen=True)
class _TaskResult:
    """The answer that a worker sends back after one task."""

    open_nodes: Stack
    leaves_to_bound: list[Nodes]
    points: list[Candidate]
    has_undecided_part: bool
    has_continuum: bool


def _explore(search: Search, variational: bool, stack: Stack) -> _TaskResult:
    """On a worker, visit the nodes of a stack until it is empty or the task's time is up."""
    order = search.shared(DepthFirst, variational)
    points: list[Candidate] = []
    until = search.clock.elapsed + TASK_SECONDS
    while stack and search.clock.elapsed < until:
        points += order.visit(stack)
    leaves, order.leaves_to_bound = order.leaves_to_bound, []
    open_nodes, _ = _take_share(stack, 1)
    return _TaskResult(open_nodes, leaves, points, order.tree.record.has_undecided_part, search.found.has_continuum)
