"""Source: branch and bound for the best equilibrium of a linear-quadratic game, under a quadratic goal.

The nodes are those of tree.py. The one with the lowest bound comes first, and it is split where its lowest point
breaks complementarity.
"""

import heapq
from dataclasses import dataclass, field

import numpy as np

from pyomo_gnep.search.candidates import Candidate, Exhausted, Points
from pyomo_gnep.search.state import Search

from .best_cells import BestCells
from .cells import Cut
from .nodes import Nodes
from .tree import ActiveSetTree, NodeOrder


def best_first(search: Search) -> Points:
    order = BestFirst(search, not search.traits.allows_nonvariational)
    yield from order.points(order.tree.root, is_whole=True)
    yield Exhausted(variational_only=False, decided=True, objective_cutoff=order.floor)


@dataclass(order=True)
class _Part:
    bound: float
    age: int  # among equal bounds the latest comes first, which reaches a leaf soonest
    node: Nodes = field(compare=False)
    cuts: tuple[Cut, ...] = field(compare=False)


class BestFirst:
    def __init__(self, search: Search, variational: bool) -> None:
        assert search.ranking is not None
        self._search, self._game, self._ranking = search, search.game, search.ranking
        self.tree = tree = ActiveSetTree(search, variational, NodeOrder.LOWEST_BOUND_FIRST)
        self._cells = BestCells(search, tree.program, tree.doubts, search.ranking.upper_objective)
        self.floor = np.inf  # of the parts that have ended without being empty or pruned
        self._open: list[_Part] = []
        self._age = 0

    def points(self, node: Nodes, is_whole: bool = False) -> Points:
        """Within a node. If that is the whole tree, the lowest bound that is open holds for every equilibrium."""
        self._add(-np.inf, node, ())
        while self._open and not self._ranking.prunes(self._open[0].bound):
            part, self.tree.doubts.undecided = heapq.heappop(self._open), False
            points = self._visit(part)
            if self.tree.doubts.undecided:
                self.floor = min(self.floor, part.bound)
            yield from points
            if is_whole and self._open:
                self._ranking.raise_bound(min(self.floor, self._open[0].bound))
            yield None
        self._open.clear()

    def _add(self, bound: float, node: Nodes, cuts: tuple[Cut, ...]) -> None:
        self._age -= 1
        heapq.heappush(self._open, _Part(bound, self._age, node, cuts))

    def _visit(self, part: _Part) -> list[Candidate]:
        node, game = part.node, self._game
        is_leaf = bool(self.tree.is_leaf(node)[0])
        self.tree.load(node)
        if (lowest := self._cells.lowest(part.cuts, is_leaf)) is None:
            return []
        part.bound = max(part.bound, lowest.bound)
        if self._ranking.prunes(part.bound):
            return []
        if game.integer.all() and is_leaf:
            return [self.tree.integer_point(node)]
        if is_leaf:
            parts, points = self._cells.refine(part.cuts, lowest)
            for cuts in parts:
                self._add(part.bound, node, cuts)
            return points
        children, (is_met,) = self.tree.branching.children(node, self.tree.with_row_values(lowest.z)[None])
        for j in range(len(children)):
            self._add(part.bound, children[j : j + 1], ())
        return [Candidate(game.clip(lowest.z[: game.n]), is_polished=True, stop_at_first_gain=True)] if is_met else []
