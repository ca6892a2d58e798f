"""The nodes of the active-set tree, stored in batches so that NumPy can work on many at once.

A node gives a range to each integer, and a state to each variable and each constraint. The state says which side of
the complementarity condition between its value and its multiplier has been chosen.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.algebra.tableaux import Tableaux

from .polyhedron import Cuts

# No side has been chosen yet.
STATE_OPEN = 0
# The value is at its lower limit.
STATE_LOWER = 1
# The value is at its upper limit.
STATE_UPPER = 2
# The multiplier is zero.
STATE_INACTIVE = 3
# There is nothing to choose: this is an equality, an integer, a leader's decision or a constraint with no multiplier.
STATE_NO_CHOICE = 4
# The states are numbered from zero, so that they can index an array of this length.
STATE_COUNT = 5


@dataclass(frozen=True, eq=False)
class Nodes:
    """A batch of nodes, or a single one. Each array has a row for each node."""

    states: Array  # The variables' states come first, and then the constraints'.
    lb: Array  # These are the variables' bounds, which branching narrows for the integers.
    ub: Array
    parents: Array  # Each node's pivoting starts from the tableau at this position in `tableaux`.
    tableaux: Tableaux | None = None  # None means that it starts from the initial tableau.

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, which: Array | slice) -> "Nodes":
        return Nodes(self.states[which], self.lb[which], self.ub[which], self.parents[which], self.tableaux)

    @classmethod
    def joined(cls, batches: "list[Nodes]") -> "Nodes":
        """Concatenate batches. If their tableaux differ, only those from which some node starts are copied."""
        states, lb, ub, parents = map(np.concatenate, zip(*((b.states, b.lb, b.ub, b.parents) for b in batches)))
        if all(batch.tableaux is batches[0].tableaux for batch in batches):
            return cls(states, lb, ub, parents, batches[0].tableaux)
        needed: list[Tableaux] = []
        positions = []
        for batch in batches:
            assert batch.tableaux is not None
            used, position = np.unique(batch.parents, return_inverse=True)
            positions.append(position + sum(map(len, needed)))
            needed.append(batch.tableaux[used])
        return cls(states, lb, ub, np.concatenate(positions), Tableaux.joined(needed))

    def starting_from(self, tableau: Tableaux) -> "Nodes":
        """Return these nodes, all set to start from one tableau."""
        return replace(self, parents=np.zeros(len(self), int), tableaux=tableau)

    def without_tableaux(self) -> "Nodes":
        """Return these nodes without their tableaux, which are too large to send to a worker."""
        return replace(self, tableaux=None)


@dataclass(frozen=True, eq=False)
class Leaf:
    """A single node with nothing left to branch on, or the part of it that satisfies some cuts."""

    node: Nodes
    cuts: Cuts = ()


Stack = list[Nodes | Leaf]  # The depth-first search visits the last entry next.
