"""Source: branch and bound for the best equilibrium of a linear-quadratic game, under a quadratic goal.

The nodes are those of tree.py. The one with the lowest bound comes first, and it is split where its lowest point
breaks complementarity.
"""

import heapq
from dataclasses import dataclass, field

import numpy as np

from pyomo_gnep.search.candidates import Candidate, Exhausted, Points
from pyomo_gnep.search.state import Search
from pyomo_gnep.subsolvers.highs import LinearProgram

from .best_cells import BestCells
from .branching import Branching
from .cells import Cut, Doubts
from .nodes import OPEN, Nodes
from .relaxation import Relaxation


def best_first(search: Search) -> Points:
    tree = BestFirst(search, not search.traits.allows_nonvariational)
    yield from tree.points(tree.root, is_whole=True)
    yield Exhausted(variational_only=False, decided=True, objective_cutoff=tree.floor)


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
        self._relaxation = relaxation = Relaxation(search.game, search.weights if variational else None)
        nonconvex = np.flatnonzero(~search.certifier.oracles.convexity[0]).tolist()
        self._branching = Branching(relaxation, nonconvex, follows_points=True)
        self.root, self._doubts = relaxation.root, Doubts()
        self._program = LinearProgram(relaxation.matrix, *relaxation.program_limits(self.root), search.clock)
        self._cells = BestCells(search, self._program, self._doubts, search.ranking.upper_objective)
        self.floor = np.inf  # of the parts that have ended without being empty or pruned
        self._open: list[_Part] = []
        self._age = 0

    def points(self, node: Nodes, is_whole: bool = False) -> Points:
        """Within a node. If that is the whole tree, the lowest bound that is open holds for every equilibrium."""
        self._add(-np.inf, node, ())
        while self._open and not self._ranking.prunes(self._open[0].bound):
            part, self._doubts.undecided = heapq.heappop(self._open), False
            points = self._visit(part)
            if self._doubts.undecided:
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
        node, game, matrix = part.node, self._game, self._relaxation.matrix
        is_chosen = bool((node.lb == node.ub)[0, game.integer].all())
        is_leaf = is_chosen and not (node.states == OPEN).any()
        self._program.keep_rows(len(matrix))
        self._program.set_limits(*self._relaxation.program_limits(node))
        if (lowest := self._cells.lowest(part.cuts, is_leaf)) is None:
            return []
        part.bound = max(part.bound, lowest.bound)
        if self._ranking.prunes(part.bound):
            return []
        if game.integer.all() and is_leaf:
            return [Candidate(node.lb[0], is_polished=True, is_claimed_unless_refuted=True)]
        if is_leaf:
            parts, points = self._cells.refine(part.cuts, lowest)
            for cuts in parts:
                self._add(part.bound, node, cuts)
            return points
        children, (is_met,) = self._branching.children(node, np.r_[lowest.z, matrix @ lowest.z][None])
        for j in range(len(children)):
            self._add(part.bound, children[j : j + 1], ())
        return [Candidate(game.clip(lowest.z[: game.n]), is_polished=True, stop_at_first_gain=True)] if is_met else []
