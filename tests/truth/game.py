"""A game as the generator builds it and the judge reads it. Every player maximises the sum of its terms."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .formula import Formula, Price, Variable, total


@dataclass(eq=False)
class Player:
    name: str
    integer: bool  # the kind of its variables, unless a part says otherwise
    variables: list = field(default_factory=list)
    terms: list = field(default_factory=list)
    kinks: list = field(default_factory=list)  # formulas that are zero on a kink or a ridge that a grid would miss
    growth: Formula | None = None  # the payoff is unbounded exactly where this is positive

    # The model's objective is sign * scale * payoff + constant.
    sign: int = 1
    scale: float = 1
    constant: float = 0

    @property
    def x(self):
        """The main decision."""
        return self.variables[0]

    @property
    def saturates(self):
        """Whether a tie may be no more than a function that has gone flat in floating point."""
        return any(node.head in ("exp", "tanh") for term in self.terms for node in term.nodes)

    def decides(self, name, top, bounded=True, integer=None):
        integer = self.integer if integer is None else integer
        upper, reach = (top, top) if bounded else (None, 2 * top)
        self.variables.append(Variable(f"{self.name}.{name}", 0, upper, reach, integer))
        return self.variables[-1]

    def earns(self, *terms):
        self.terms += terms

    def pays(self, *terms):
        self.terms += [-term for term in terms]


@dataclass(eq=False)
class Constraint:
    name: str
    left: Formula
    relation: str  # "<=", ">=" or "=="
    right: Formula | float
    owner: Player | None = None
    implied: bool = False  # follows from a price's definition, so the model does not state it

    def __repr__(self):
        return f"{self.name}: {self.left} {self.relation} {self.right}"

    @cached_property
    def difference(self):
        return self.left - self.right

    def excess(self, difference):
        return abs(difference) if self.relation == "==" else difference if self.relation == "<=" else -difference

    def applies_to(self, player):
        return self.owner is player if self.owner else not self.difference.variables.isdisjoint(player.variables)


@dataclass(eq=False)
class Game:
    players: list
    top: int = 1  # the size of a main decision's range
    worth: float = 10  # the size of a payoff
    bounded: bool = True  # whether the main decisions have upper bounds
    family: str = ""
    parts: list = field(default_factory=list)
    constraints: list = field(default_factory=list)
    price: Price | None = None
    never_settles: bool = False  # has no equilibrium by construction

    def rival(self, player):
        return self.players[(self.players.index(player) + 1) % len(self.players)]

    def require(self, name, left, relation, right, owner=None, implied=False):
        self.constraints.append(Constraint(f"{name}{len(self.constraints)}", left, relation, right, owner, implied))

    @property
    def supply(self):
        return total(player.x for player in self.players)

    @property
    def description(self):
        return "; ".join(self.parts)

    def in_full(self):
        lines = [self.description]
        for v in self.variables:
            lines.append(f"{v} in [{v.lower}, {v.upper}]{', integer' * v.integer}, start {v.start}")
        for p in self.players:
            sense = "maximises" if p.sign > 0 else "minimises"
            lines.append(f"{p.name} {sense} {p.constant:g} + {p.sign * p.scale:g} * sum of {p.terms}")
        if self.price:
            lines.append("{} == {}, price's lower bound {}".format(*self.price.equality, self.price.lower))
        lines += [
            f"{constraint} ({constraint.owner.name if constraint.owner else 'shared'})"
            for constraint in self.constraints
            if not constraint.implied
        ]
        return "\n".join(lines)

    # The rest is for a finished game. A point is an array in the order of `variables`.

    @cached_property
    def variables(self):
        return [variable for player in self.players for variable in player.variables]

    @cached_property
    def lower(self):
        return np.array([v.lower for v in self.variables], float)

    @cached_property
    def upper(self):
        return np.array([np.inf if v.upper is None else v.upper for v in self.variables], float)

    @cached_property
    def span(self):
        return np.array([v.reach - v.lower for v in self.variables], float)

    @cached_property
    def integer(self):
        return np.array([v.integer for v in self.variables])

    def columns(self, player):
        first = self.variables.index(player.x)
        return slice(first, first + len(player.variables))

    def rounded(self, points):
        return np.where(self.integer, np.round(points), points)

    def clipped(self, points):
        return np.minimum(np.maximum(self.rounded(points), self.lower), self.upper)

    def moved(self, x, player, strategies):
        """The points at which the player takes each of the strategies, and the others stay at x."""
        points = np.tile(np.asarray(x, float), (len(strategies), 1))
        points[:, self.columns(player)] = strategies
        return points
