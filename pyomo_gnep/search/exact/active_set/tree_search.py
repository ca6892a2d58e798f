"""Source: the exact search of a linear-quadratic game. It visits the tree's nodes, here or on an executor."""

from dataclasses import dataclass

import numpy as np

from pyomo_gnep.search.candidates import Candidate, Exhausted, Points
from pyomo_gnep.search.pool import TASK_SECONDS, Pool, Task
from pyomo_gnep.search.state import Search

from .best_first import BestFirst
from .nodes import Leaf, Nodes, Stack
from .tree import Tree

LOCAL_VISITS = 30  # a tree this small is not worth sending
TASKS_PER_WORKER = 2  # so that one is waiting when another ends


def exact_search(search: Search, variational: bool) -> Points:
    tree = search.shared(Tree, variational)
    stack: Stack = [tree.root]
    if search.pool is not None and search.traits.favours_tree:
        yield from _on_workers(search, search.pool, tree, stack)
    while stack:
        yield from tree.visit(stack)
        yield from _best_in_leaves(search, tree)
        yield None
    floor = search.shared(BestFirst, variational).floor if search.traits.has_quadratic_upper_objective else np.inf
    yield Exhausted(variational and search.traits.has_shared_constraints, not tree.doubts.undecided, floor)


def _best_in_leaves(search: Search, tree: Tree) -> Points:
    while tree.leaves:
        yield from search.shared(BestFirst, tree.variational).points(tree.leaves.pop())


def _on_workers(search: Search, pool: Pool[Search], tree: Tree, stack: Stack) -> Points:
    """Work on the stack until it is empty or the executor has failed. What is left stays on the stack."""
    tasks: list[Task] = []
    for _ in range(LOCAL_VISITS):
        if stack:
            yield from tree.visit(stack)
        yield from _best_in_leaves(search, tree)
        yield None
    while tasks or (stack and not pool.has_failed):
        while stack and len(tasks) < TASKS_PER_WORKER * pool.width:
            share, rest = _divided(stack, TASKS_PER_WORKER * pool.width - len(tasks))
            task = pool.submit(_explore, (tree.variational, share))
            if task is None:
                break
            stack[:] = rest
            tasks.append(task)
        for task, answer in pool.collect(tasks):
            if answer is None:
                stack += task.arguments[1]
                continue
            stack += answer.nodes
            tree.doubts.undecided |= answer.is_undecided
            search.found.has_continuum |= answer.has_continuum
            tree.leaves += answer.leaves
            yield from answer.points
        yield from _best_in_leaves(search, tree)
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
    tree = search.shared(Tree, variational)
    points: list[Candidate] = []
    until = search.clock.elapsed + TASK_SECONDS
    while stack and search.clock.elapsed < until:
        points += tree.visit(stack)
    leaves, tree.leaves = tree.leaves, []
    return _Explored(_divided(stack, 1)[0], leaves, points, tree.doubts.undecided, search.found.has_continuum)
