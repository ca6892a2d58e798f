"""Branch and bound for the equilibrium of a linear-quadratic game that minimises a quadratic upper-level objective.

The nodes are those of the active-set tree (tree.py), and the one with the lowest bound is visited first. A visit bounds
the objective over the node's relaxation (objective_bounds.py). Unless that bound prunes the node, it is split where the
minimiser violates complementarity. A leaf, in which complementarity holds throughout, is divided into parts by cuts.

`best_first` is a source: a generator of test points, which yields None to let the other sources run. The driver
certifies the points, and keeps the best equilibrium and the global bound in `search.ranking`.
"""

import heapq
from dataclasses import dataclass, field

import numpy as np

from pyomo_gnep.search.candidates import Candidate, Exhausted, Points
from pyomo_gnep.search.state import Search

from .nodes import Nodes
from .objective_bounds import ObjectiveBounds
from .polyhedron import Cuts
from .tree import ActiveSetTree, NodeOrder


def best_first(search: Search) -> Points:
    """Search the whole tree, and end by reporting the value below which every equilibrium was offered or pruned."""
    order = BestFirst(search, not search.traits.allows_nonvariational)
    yield from order.points(order.tree.root, is_root=True)
    yield Exhausted(variational_only=False, is_conclusive=True, objective_cutoff=order.undecided_bound)


@dataclass(order=True)
class _OpenPart:
    """An entry of the heap: a single node, with the cuts that select a part of it."""

    bound: float
    serial: int  # This counts down, so that among equal bounds the latest comes first, which reaches a leaf soonest.
    node: Nodes = field(compare=False)
    cuts: Cuts = field(compare=False)


class BestFirst:
    """The lowest-bound-first order on an active-set tree."""

    def __init__(self, search: Search, variational: bool) -> None:
        assert search.ranking is not None
        self._game, self._ranking = search.game, search.ranking
        self.tree = ActiveSetTree(search, variational, NodeOrder.LOWEST_BOUND_FIRST)
        self._bounds = ObjectiveBounds(search, self.tree, search.ranking.upper_objective)
        # This is the lowest bound of the parts that were closed without being proved empty or pruned.
        self.undecided_bound = np.inf
        self._heap: list[_OpenPart] = []
        self._serial = 0

    def points(self, node: Nodes, is_root: bool = False) -> Points:
        """Search the subtree of a node. From the root, the lowest open bound holds for every equilibrium."""
        record = self.tree.record
        self._push(-np.inf, node, ())
        while self._heap and not self._ranking.prunes(self._heap[0].bound):
            part = heapq.heappop(self._heap)
            # An undecided part does not void the proof here, since its bound still holds.
            record.has_undecided_part = False
            points = self._visit(part)
            if record.has_undecided_part:
                self.undecided_bound = min(self.undecided_bound, part.bound)
            yield from points
            if is_root and self._heap:
                self._ranking.raise_bound(min(self.undecided_bound, self._heap[0].bound))
            yield None
        self._heap.clear()

    def _push(self, bound: float, node: Nodes, cuts: Cuts) -> None:
        self._serial -= 1
        heapq.heappush(self._heap, _OpenPart(bound, self._serial, node, cuts))

    def _visit(self, part: _OpenPart) -> list[Candidate]:
        """Raise the part's bound, push its children unless it is pruned, and return the points to offer."""
        node, game, tree = part.node, self._game, self.tree
        is_leaf = bool(tree.is_leaf(node)[0])
        tree.load(node)
        if (minimum := self._bounds.minimise(part.cuts, is_leaf)) is None:
            return []
        part.bound = max(part.bound, minimum.bound)
        if self._ranking.prunes(part.bound):
            return []
        if game.integer.all() and is_leaf:
            return [tree.integer_point(node)]
        if is_leaf:
            parts, points = self._bounds.refine(part.cuts, minimum)
            for cuts in parts:
                self._push(part.bound, node, cuts)
            return points
        children, (is_complementary,) = tree.branching.children(node, tree.with_row_values(minimum.z)[None])
        for j in range(len(children)):
            self._push(part.bound, children[j : j + 1], ())
        if not is_complementary:
            return []
        return [Candidate(game.clip(minimum.z[: game.n]), is_polished=True, stop_at_first_gain=True)]
