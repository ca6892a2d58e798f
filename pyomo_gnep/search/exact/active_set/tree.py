"""The tree that enumerates the KKT points of a linear-quadratic game by their active sets.

A node narrows the ranges of the integers, and fixes some bounds and constraints as active at a named limit, or as
inactive with zero multipliers (nodes.py). Without the complementarity conditions that are still open, its KKT system is
linear (relaxation.py). A node is dropped only if that system is infeasible, by a Farkas certificate that is checked, or
if it fails a second-order necessary condition (branching.py). So every equilibrium lies in the leaf of its own active
set. A leaf is a polyhedron of KKT points, from which cuts remove those where a player can gain (gain_cuts.py).

The nodes are visited in one of two orders. depth_first.py lists the equilibria, and solves a batch of nodes at a time.
best_first.py seeks the one that minimises an upper-level objective, and takes the node with the lowest bound first.
"""

from enum import Enum, auto

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.search.candidates import Candidate
from pyomo_gnep.search.state import Search
from pyomo_gnep.subsolvers.highs import LinearProgram
from pyomo_gnep.thresholds import BEST_FIRST_CUT_SLACK, LEAF_CUT_SLACK

from .branching import Branching
from .gain_cuts import GainCuts
from .nodes import STATE_OPEN, Nodes
from .polyhedron import Polyhedron, ProofRecord
from .relaxation import Relaxation


class NodeOrder(Enum):
    """The order in which the open nodes are visited."""

    DEPTH_FIRST = auto()
    LOWEST_BOUND_FIRST = auto()


class ActiveSetTree:
    """The root, the relaxation, the branching rule and the cuts. The open nodes are kept by whoever visits them.

    If `variational` is true, the tree holds only the variational equilibria, at which the players have a common
    multiplier for each shared constraint.
    """

    def __init__(self, search: Search, variational: bool, order: NodeOrder) -> None:
        self._game = search.game
        is_best_first = order is NodeOrder.LOWEST_BOUND_FIRST
        nonconvex_players = np.flatnonzero(~search.certifier.oracles.convexity[0]).tolist()
        self.relaxation = Relaxation(search.game, search.weights if variational else None)
        self.root = self.relaxation.root
        self.branching = Branching(self.relaxation, nonconvex_players, most_violated_first=is_best_first)
        self.record = ProofRecord()
        # One linear program serves every node, so that each solve starts from the last basis.
        self.program = LinearProgram(self.relaxation.matrix, *self.relaxation.program_limits(self.root), search.clock)
        self.polyhedron = Polyhedron(self.program, search.game.n, self.record)
        slack = BEST_FIRST_CUT_SLACK if is_best_first else LEAF_CUT_SLACK
        self.gain_cuts = GainCuts(search, self.polyhedron, self.record, slack)

    def load(self, node: Nodes) -> None:
        """Make the linear program describe this node, with no cuts."""
        self.program.keep_rows(len(self.relaxation.matrix))
        self.program.set_limits(*self.relaxation.program_limits(node))

    def has_fixed_integers(self, nodes: Nodes) -> Array:
        """Test, for each node, whether every integer has one value left."""
        return np.asarray((nodes.lb == nodes.ub)[:, self._game.integer].all(axis=1))

    def is_leaf(self, nodes: Nodes) -> Array:
        """Test, for each node, whether nothing is left to branch on."""
        return np.asarray(self.has_fixed_integers(nodes) & ~(nodes.states == STATE_OPEN).any(axis=1))

    def with_row_values(self, z: Array) -> Array:
        """Append the values of the relaxation's rows to z = (x, λ), which is the form that branching takes."""
        return np.r_[z, self.relaxation.matrix @ z]

    def integer_point(self, leaf: Nodes) -> Candidate:
        """Return the only point of a leaf, in a game whose variables are all integers."""
        return Candidate(leaf.lb[0], is_polished=True, is_claimed_unless_refuted=True)
