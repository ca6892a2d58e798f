"""Visits the nodes of the active-set tree depth first, in batches."""

from dataclasses import replace

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.algebra.tableaux import Outcome, Tableaux, solve_all
from pyomo_gnep.search.candidates import Candidate
from pyomo_gnep.search.first_order.monotone import first_order_point, is_strongly_monotone
from pyomo_gnep.search.state import Search
from pyomo_gnep.thresholds import FEASIBILITY_TOL

from .cells import Cells
from .nodes import OPEN, Leaf, Nodes, Stack
from .tree import ActiveSetTree, NodeOrder

MOST_NODES = 1024  # in a batch; more are no cheaper for each
MOST_ENTRIES = 25_000_000  # of the tableaux that are kept, were there a whole batch for each level of the tree: 200 MB
MOST_OFFERS = 4  # first-order points from one batch; their leaves come in any case


class DepthFirst:
    def __init__(self, search: Search, variational: bool) -> None:
        self._search, self._game, self.variational = search, search.game, variational
        self.tree = tree = ActiveSetTree(search, variational, NodeOrder.DEPTH_FIRST)
        relaxation = tree.relaxation
        self.leaves: list[Nodes] = []  # that wait for best_first.py, where there is a goal to bound
        self._initial = Tableaux.initial(relaxation.matrix)
        self._batch = int(np.clip(MOST_ENTRIES // (relaxation.matrix.size * len(relaxation.matrix)), 1, MOST_NODES))
        self._cells = Cells(search, tree.program, tree.doubts)
        # Newton's method lets a condition push against any bound, so its point may be no solution where one is hard.
        is_hard = (np.isfinite([relaxation.lower, relaxation.upper]) & ~relaxation.rests).any()
        self._is_monotone = variational and not is_hard and is_strongly_monotone(search)

    def visit(self, stack: Stack) -> list[Candidate]:
        """Replace the last nodes by their children, and return the points met on the way."""
        if isinstance(top := stack[-1], Leaf):
            del stack[-1]
            return self._settle(top, stack)
        nodes, points = self._relaxed(self._popped(stack))
        is_leaf = self.tree.is_leaf(nodes)
        if self._is_monotone:
            is_leaf |= self.tree.has_fixed_integers(nodes) & (nodes.states == self.tree.root.states).all(axis=1)
        met = points[:0]
        if not is_leaf.all():
            children, is_met = self.tree.branching.children(nodes[~is_leaf], points[~is_leaf])
            stack += [children] if len(children) else []
            met = points[~is_leaf][is_met]
        stack += [Leaf(nodes[np.array([j])].bare()) for j in np.flatnonzero(is_leaf)]
        return [Candidate(x) for x in met[-MOST_OFFERS:, : self._game.n]]

    def _popped(self, stack: Stack) -> Nodes:
        """A batch from the top of the stack."""
        parts: list[Nodes] = []
        room = self._batch
        while room and stack and isinstance(top := stack[-1], Nodes):
            stack[-1:] = [top[:-room]] if len(top) > room else []
            parts.insert(0, top[-room:] if top.tableaux else top[-room:].starting_from(self._initial))
            room -= len(parts[0])
        return Nodes.joined(parts)

    def _relaxed(self, nodes: Nodes) -> tuple[Nodes, Array]:
        """The nodes that are not proved infeasible, and a point of each."""
        matrix, clock = self.tree.relaxation.matrix, self._search.clock
        clock.work += 600 + len(nodes) * len(matrix) / 5
        low, high = self.tree.relaxation.limits(nodes)
        is_sound = np.asarray((low <= high + FEASIBILITY_TOL).all(axis=1))
        if not is_sound.all():
            nodes, low, high = nodes[is_sound], low[is_sound], high[is_sound]
        assert nodes.tableaux is not None
        outcomes, tableaux = solve_all(matrix, nodes.tableaux, nodes.parents, low, high, clock)
        parts = [replace(nodes[outcomes == Outcome.OPEN], parents=np.arange(len(tableaux)), tableaux=tableaux)]
        points = [tableaux.points]
        for j in np.flatnonzero(outcomes == Outcome.FAILED)[:, None]:
            clock.check()
            if (point := self._point_of(nodes[j])) is not None:
                parts.append(nodes[j].starting_from(self._initial))
                points.append(point[None])
        return Nodes.joined(parts), np.vstack(points)

    def _point_of(self, node: Nodes) -> Array | None:
        """By HiGHS; None if it is proved that there is none. If that fails, branching goes on without guidance."""
        self.tree.load(node)
        solution = self.tree.program.minimise()
        if solution is None:
            return (
                np.zeros(sum(self.tree.relaxation.matrix.shape))
                if self.tree.program.farkas_certificate is None
                else None
            )
        return self.tree.with_row_values(solution.x)

    def _settle(self, leaf: Leaf, stack: Stack) -> list[Candidate]:
        node = leaf.node
        if self._game.integer.all():
            return [self.tree.integer_point(node)]
        if not (node.states == OPEN).any() and self._search.traits.has_quadratic_upper_objective:
            self.leaves.append(node)
            return []
        if not (node.states == OPEN).any():
            self.tree.load(node)
            parts, points = self._cells.settle(leaf.cuts)
            stack += [Leaf(node, cuts) for cuts in parts]
            return points
        if (point := self._point_of(node)) is None:
            return []
        only = first_order_point(self._search, np.clip(point[: self._game.n], node.lb[0], node.ub[0]))
        if only is not None:
            return [self._cells.settle_point(only)]
        children = self.tree.branching.children(node, point[None])[0]
        stack += [children] if len(children) else []
        return []
