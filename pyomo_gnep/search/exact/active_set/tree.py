"""The tree of the exact search of a linear-quadratic game, which branches on the active set.

A node fixes some bounds and rows as active, at a named limit, or as strictly inactive with zero multipliers. Every
equilibrium lies in the leaf of its own active set. A node is dropped only if its relaxation is infeasible, by a Farkas
certificate that is checked, or if it fails the second-order condition.

A leaf is a polyhedron of first-order points, and cells.py settles it with best-response cuts. Where monotonicity
leaves one point for each choice of the integers, that point is solved for directly.
"""

from enum import Enum, auto

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.search.candidates import Candidate
from pyomo_gnep.search.state import Search
from pyomo_gnep.subsolvers.highs import LinearProgram

from .branching import Branching
from .cells import Doubts
from .nodes import OPEN, Nodes
from .relaxation import Relaxation


class NodeOrder(Enum):
    DEPTH_FIRST = auto()
    LOWEST_BOUND_FIRST = auto()


class ActiveSetTree:
    """The parts of the search that both node orders share. Each order keeps its own open nodes."""

    def __init__(self, search: Search, variational: bool, order: NodeOrder) -> None:
        self._game = search.game
        self.relaxation = relaxation = Relaxation(search.game, search.weights if variational else None)
        nonconvex = np.flatnonzero(~search.certifier.oracles.convexity[0]).tolist()
        self.branching = Branching(relaxation, nonconvex, follows_points=order is NodeOrder.LOWEST_BOUND_FIRST)
        self.root, self.doubts = relaxation.root, Doubts()
        self.program = LinearProgram(relaxation.matrix, *relaxation.program_limits(self.root), search.clock)

    def load(self, node: Nodes) -> None:
        """Make the linear program describe this node, with no cuts."""
        self.program.keep_rows(len(self.relaxation.matrix))
        self.program.set_limits(*self.relaxation.program_limits(node))

    def has_fixed_integers(self, nodes: Nodes) -> Array:
        return np.asarray((nodes.lb == nodes.ub)[:, self._game.integer].all(axis=1))

    def is_leaf(self, nodes: Nodes) -> Array:
        return self.has_fixed_integers(nodes) & ~(nodes.states == OPEN).any(axis=1)

    def with_row_values(self, z: Array) -> Array:
        return np.r_[z, self.relaxation.matrix @ z]

    def integer_point(self, leaf: Nodes) -> Candidate:
        """Return the only point of a leaf, in a game whose variables are all integers."""
        return Candidate(leaf.lb[0], is_polished=True, is_claimed_unless_refuted=True)
