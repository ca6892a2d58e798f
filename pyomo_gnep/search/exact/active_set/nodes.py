"""The nodes of the exact search, which are held and visited in batches."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.algebra.tableaux import Tableaux

from .cells import Cut

OPEN, LOWER, UPPER, INACTIVE, FIXED = range(5)


@dataclass(frozen=True, eq=False)
class Nodes:
    """A row for each node."""

    states: Array  # of the variables, and then the game's rows
    lb: Array
    ub: Array  # the bounds, narrowed for the integers
    parents: Array  # positions in `tableaux`
    tableaux: Tableaux | None = None  # to start from; they are too large to send to a worker

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, which: Array | slice) -> "Nodes":
        return Nodes(self.states[which], self.lb[which], self.ub[which], self.parents[which], self.tableaux)

    @classmethod
    def joined(cls, parts: "list[Nodes]") -> "Nodes":
        states, lb, ub, parents = map(np.concatenate, zip(*((p.states, p.lb, p.ub, p.parents) for p in parts)))
        if all(part.tableaux is parts[0].tableaux for part in parts):
            return cls(states, lb, ub, parents, parts[0].tableaux)
        needed: list[Tableaux] = []
        positions = []
        for part in parts:
            assert part.tableaux is not None
            used, position = np.unique(part.parents, return_inverse=True)
            positions.append(position + sum(map(len, needed)))
            needed.append(part.tableaux[used])
        return cls(states, lb, ub, np.concatenate(positions), Tableaux.joined(needed))

    def starting_from(self, only: Tableaux) -> "Nodes":
        return replace(self, parents=np.zeros(len(self), int), tableaux=only)

    def bare(self) -> "Nodes":
        return replace(self, tableaux=None)


@dataclass(frozen=True, eq=False)
class Leaf:
    """A part of one node at which nothing is left to branch on."""

    node: Nodes
    cuts: tuple[Cut, ...] = ()


Stack = list[Nodes | Leaf]
