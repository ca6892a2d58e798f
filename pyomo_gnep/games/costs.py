"""The players' costs, whatever their kind. Each player minimises its own."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Jacobian, Matrix
from pyomo_gnep.expressions.player_functions import PlayerFunction
from pyomo_gnep.expressions.polynomials import Polynomial


@dataclass(frozen=True, eq=False)
class Curvature:
    """How the slopes change at a point."""

    diagonal: Array
    own_hessian: Matrix  # the Jacobian's entries whose row and column have one owner: each player's Hessian
    abs_own_hessian: Matrix  # their absolute values
    abs_jacobian: Jacobian  # those of the whole Jacobian


class Costs(ABC):
    """A cost is `varying(x) + offsets`, where the offset is the constant that the user added to it."""

    is_quadratic: ClassVar[bool]
    is_multilinear: ClassVar[bool] = False  # known to be so in each player's own variables, without being quadratic

    def __init__(self, sizes: Sequence[int], offsets: Array | float) -> None:
        self.sizes, self.offsets = sizes, offsets
        self.owner = np.repeat(np.arange(len(sizes)), sizes)

    @abstractmethod
    def gradient(self, x: Array) -> Array:
        """F(x), which stacks each player's gradient in its own variables."""

    @abstractmethod
    def jacobian(self, x: Array) -> Jacobian:
        """Of F."""

    @abstractmethod
    def own_and_varying(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """For each player: the terms that it moves, and all that vary."""

    @abstractmethod
    def undefined(self, x: Array, gradient: Array) -> Array:
        """The players whose costs have no finite value."""

    @abstractmethod
    def player_function(self, player: int, own: slice) -> PlayerFunction:
        """The terms that the player moves, as it sees them."""

    @abstractmethod
    def gradient_entry_function(self, column: int) -> PlayerFunction:
        """One entry of F, such as a market's condition, as a function of its own variable and the others."""

    @abstractmethod
    def typical_gradient(self, x: Array, reach: Array, unit: Array) -> Array:
        """The size of each slope within this reach of x, where each variable's typical move is its unit."""

    @abstractmethod
    def rescaled(self, unit: Array, cost_unit: Array) -> "Costs":
        """With each variable and each cost measured in these units."""

    @abstractmethod
    def sparsity_edges(self) -> tuple[Array, Array]:
        """The edges of a graph that links variables which share a term. It may have further nodes past theirs."""

    @abstractmethod
    def restricted(self, columns: Array, x: Array, as_dense: bool) -> "Costs":
        """Of the owners of these variables, which nothing links to the others. Those are as in x."""

    @abstractmethod
    def as_polynomials(self, lb: Array, ub: Array) -> list[Polynomial]:
        """The terms that each player moves, where every variable is binary or held. May raise `Unsupported`."""

    def values(self, x: Array) -> Array:
        return self.own_and_varying(x, self.gradient(x))[1] + self.offsets

    def curvature(self, x: Array) -> Curvature:
        jacobian = self.jacobian(x)
        own = jacobian.own_blocks(self.owner)
        return Curvature(own.diagonal(), own, abs(own), abs(jacobian))

    def overflows(self, x: Array) -> bool:
        """Whether a cost that has no finite value may merely be too large on the way."""
        return False

    @property
    def gradient_constant_size(self) -> Array | float:
        """The size of the terms in each slope that no variable multiplies, where those are known."""
        return 0.0

    def expanded_term_sizes(self, x: Array) -> Array:
        """The size of the terms into which each cost was multiplied out. They cancel, and leave rounding error."""
        return np.zeros(len(self.sizes))
