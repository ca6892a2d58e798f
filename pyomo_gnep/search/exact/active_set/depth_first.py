"""Visits the active-set tree depth first, in batches, to list the equilibria of a linear-quadratic game.

Each visit takes a batch of nodes from the top of a stack, and solves their linear relaxations together, by pivoting
from their parents' tableaux. A node on which pivoting fails goes to HiGHS. The feasible nodes are replaced by their
children. A leaf is a polyhedron of KKT points, and is examined in a visit of its own (leaves.py).

A strongly monotone game has at most one variational KKT point for each choice of the integers. That point is solved for
directly, with no branching on the active set.
"""

from dataclasses import replace

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.algebra.tableaux import PivotingOutcome, Tableaux, solve_feasibility_batch
from pyomo_gnep.search.candidates import Candidate
from pyomo_gnep.search.first_order.monotone import first_order_point, is_strongly_monotone
from pyomo_gnep.search.state import Search
from pyomo_gnep.thresholds import FEASIBILITY_TOL

from .leaves import LeafSolver
from .nodes import STATE_OPEN, Leaf, Nodes, Stack
from .tree import ActiveSetTree, NodeOrder

# A batch has at most this many nodes, since a larger one is no cheaper for each.
MAX_NODES_PER_BATCH = 1024
# With a full batch at each level of the tree, the stored tableaux would have at most this many entries, or 200 MB.
MAX_STORED_TABLEAU_ENTRIES = 25_000_000
# At most this many KKT points are offered from one batch. The others are reached in their leaves.
MAX_POINTS_PER_BATCH = 4


class DepthFirst:
    """The depth-first order on an active-set tree. The caller keeps the stack, so that workers can share it out."""

    def __init__(self, search: Search, variational: bool) -> None:
        self._search, self._game, self.variational = search, search.game, variational
        self.tree = ActiveSetTree(search, variational, NodeOrder.DEPTH_FIRST)
        # Where the best equilibrium under a quadratic objective is sought, leaves wait here for best_first.py.
        self.leaves_to_bound: list[Nodes] = []
        self._leaf_solver = LeafSolver(search, self.tree)
        relaxation, matrix = self.tree.relaxation, self.tree.relaxation.matrix
        self._initial_tableau = Tableaux.initial(matrix)
        # The tree has about one level for each row of the matrix.
        batch_size = MAX_STORED_TABLEAU_ENTRIES // (matrix.size * len(matrix))
        self._batch_size = int(np.clip(batch_size, 1, MAX_NODES_PER_BATCH))
        # Newton's method gives every bound a multiplier, so its point may be no solution if some bound admits none.
        has_plain_bound = (np.isfinite([relaxation.lower, relaxation.upper]) & ~relaxation.admits_multiplier).any()
        self._is_monotone = variational and not has_plain_bound and is_strongly_monotone(search)

    def visit(self, stack: Stack) -> list[Candidate]:
        """Replace the leaf or the batch at the top of the stack by its children, and return the points to offer."""
        tree = self.tree
        if isinstance(top := stack[-1], Leaf):
            del stack[-1]
            return self._visit_leaf(top, stack)
        nodes, points = self._solve_relaxations(self._pop_batch(stack))
        is_leaf = tree.is_leaf(nodes)
        if self._is_monotone:
            is_leaf |= tree.has_fixed_integers(nodes) & (nodes.states == tree.root.states).all(axis=1)
        kkt_points = points[:0]
        if not is_leaf.all():
            children, is_complementary = tree.branching.children(nodes[~is_leaf], points[~is_leaf])
            stack += [children] if len(children) else []
            kkt_points = points[~is_leaf][is_complementary]
        stack += [Leaf(nodes[np.array([j])].without_tableaux()) for j in np.flatnonzero(is_leaf)]
        return [Candidate(x) for x in kkt_points[-MAX_POINTS_PER_BATCH:, : self._game.n]]

    def _pop_batch(self, stack: Stack) -> Nodes:
        """Take nodes from the top of the stack, until the batch is full or a leaf is next."""
        taken: list[Nodes] = []
        capacity = self._batch_size
        while capacity and stack and isinstance(top := stack[-1], Nodes):
            stack[-1:] = [top[:-capacity]] if len(top) > capacity else []
            taken.insert(0, top[-capacity:] if top.tableaux else top[-capacity:].starting_from(self._initial_tableau))
            capacity -= len(taken[0])
        return Nodes.joined(taken)

    def _solve_relaxations(self, nodes: Nodes) -> tuple[Nodes, Array]:
        """Return the nodes that are not proved infeasible, and a point for each by which to branch."""
        matrix, clock = self.tree.relaxation.matrix, self._search.clock
        clock.work += 600 + len(nodes) * len(matrix) / 5
        low, high = self.tree.relaxation.limits(nodes)
        is_consistent = np.asarray((low <= high + FEASIBILITY_TOL).all(axis=1))
        if not is_consistent.all():
            nodes, low, high = nodes[is_consistent], low[is_consistent], high[is_consistent]
        assert nodes.tableaux is not None
        outcomes, tableaux = solve_feasibility_batch(matrix, nodes.tableaux, nodes.parents, low, high, clock)
        kept = [replace(nodes[outcomes == PivotingOutcome.OPEN], parents=np.arange(len(tableaux)), tableaux=tableaux)]
        points = [tableaux.points]
        for j in np.flatnonzero(outcomes == PivotingOutcome.FAILED)[:, None]:
            clock.check()
            if (point := self._solve_by_highs(nodes[j])) is not None:
                kept.append(nodes[j].starting_from(self._initial_tableau))
                points.append(point[None])
        return Nodes.joined(kept), np.vstack(points)

    def _solve_by_highs(self, node: Nodes) -> Array | None:
        """Return a point of one node's relaxation, or None if it is proved infeasible.

        If HiGHS fails, the point is zero: the node is kept, and branching goes on without guidance.
        """
        tree = self.tree
        tree.load(node)
        solution = tree.program.minimise()
        if solution is None:
            return np.zeros(sum(tree.relaxation.matrix.shape)) if tree.program.farkas_certificate is None else None
        return tree.with_row_values(solution.x)

    def _visit_leaf(self, leaf: Leaf, stack: Stack) -> list[Candidate]:
        """Examine a leaf, push whatever remains open of it, and return the points to offer."""
        node = leaf.node
        if self._game.integer.all():
            return [self.tree.integer_point(node)]
        if (node.states == STATE_OPEN).any():
            return self._visit_monotone_node(node, stack)
        if self._search.traits.has_quadratic_upper_objective:
            self.leaves_to_bound.append(node)
            return []
        self.tree.load(node)
        parts, points = self._leaf_solver.examine(leaf.cuts)
        stack += [Leaf(node, cuts) for cuts in parts]
        return points

    def _visit_monotone_node(self, node: Nodes, stack: Stack) -> list[Candidate]:
        """Solve for the only KKT point with this node's integers. If that fails, branch on the active set after all."""
        if (point := self._solve_by_highs(node)) is None:
            return []
        kkt_point = first_order_point(self._search, np.clip(point[: self._game.n], node.lb[0], node.ub[0]))
        if kkt_point is not None:
            return [self._leaf_solver.examine_unique_point(kkt_point)]
        children = self.tree.branching.children(node, point[None])[0]
        stack += [children] if len(children) else []
        return []
