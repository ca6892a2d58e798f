"""The players' costs, whatever their kind. Each player minimises its own."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Jacobian, Matrix
from pyomo_gnep.expressions.polynomials import Polynomial
from pyomo_gnep.expressions.views import OwnView


@dataclass(frozen=True, eq=False)
class Curvature:
    """How the slopes change at a point."""

    diagonal: Array
    own: Matrix  # the Jacobian's entries whose row and column have one owner: each player's Hessian
    own_sizes: Matrix  # their absolute values
    all_sizes: Jacobian  # those of the whole Jacobian


class Costs(ABC):
    """A cost is `varying(x) + offsets`, where the offset is the constant that the user added to it."""

    is_quadratic: ClassVar[bool]
    is_linear_for_each: ClassVar[bool] = False  # known to be so in each player's own variables, without being quadratic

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
    def parts(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """For each player: the terms that it moves, and all that vary."""

    @abstractmethod
    def undefined(self, x: Array, gradient: Array) -> Array:
        """The players whose costs have no finite value."""

    @abstractmethod
    def own_view(self, player: int, own: slice) -> OwnView:
        """The terms that the player moves, as it sees them."""

    @abstractmethod
    def slope_view(self, column: int) -> OwnView:
        """One entry of F, such as a market's condition, as a function of its own variable and the others."""

    @abstractmethod
    def typical_slopes(self, x: Array, reach: Array, unit: Array) -> Array:
        """The size of each slope within this reach of x, where each variable's typical move is its unit."""

    @abstractmethod
    def rescaled(self, unit: Array, cost_unit: Array) -> "Costs":
        """With each variable and each cost measured in these units."""

    @abstractmethod
    def links(self) -> tuple[Array, Array]:
        """The edges of a graph that links variables which share a term. It may have further nodes past theirs."""

    @abstractmethod
    def restricted(self, columns: Array, x: Array, as_dense: bool) -> "Costs":
        """Of the owners of these variables, which nothing links to the others. Those are as in x."""

    @abstractmethod
    def multilinear(self, lb: Array, ub: Array) -> list[Polynomial]:
        """The terms that each player moves, where every variable is binary or held. May raise `Unsupported`."""

    def values(self, x: Array) -> Array:
        return self.parts(x, self.gradient(x))[1] + self.offsets

    def curvature(self, x: Array) -> Curvature:
        jacobian = self.jacobian(x)
        own = jacobian.own_blocks(self.owner)
        return Curvature(own.diagonal(), own, abs(own), abs(jacobian))

    def is_out_of_range(self, x: Array) -> bool:
        """Whether a cost that has no finite value may merely be too large on the way."""
        return False

    @property
    def slope_constants(self) -> Array | float:
        """The size of the terms in each slope that no variable multiplies, where those are known."""
        return 0.0

    def expanded_sizes(self, x: Array) -> Array:
        """The size of the terms into which each cost was multiplied out. They cancel, and leave rounding error."""
        return np.zeros(len(self.sizes))
