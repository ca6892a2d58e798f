"""The interface that quadratic, nonlinear and tabulated costs share.

Player k minimises its cost θ_k(x) over its own variables x_k. The pseudo-gradient F(x) stacks the partial gradients
∇_k θ_k(x), and so has an entry for each variable. Each cost is kept as a sum of three parts:

    θ_k(x) = own terms + rival terms + offset.

The own terms depend on x_k, the rival terms only on the other players' variables, and the offset is a constant that
the user added. A deviation changes only the first part. The others are kept apart so that their size can neither
hide a gain in rounding error nor widen a relative tolerance.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Jacobian, Matrix
from pyomo_gnep.expressions.functions import Functions
from pyomo_gnep.expressions.player_functions import PlayerFunction
from pyomo_gnep.expressions.polynomials import Polynomial
from pyomo_gnep.expressions.terms import TermFamilies


@dataclass(frozen=True, eq=False)
class Curvature:
    """The Jacobian of the pseudo-gradient F at a point, in the forms from which tolerances are computed."""

    diagonal: Array
    own_hessian: Matrix  # The block diagonal of the Jacobian, which holds each player's Hessian.
    abs_own_hessian: Matrix  # The absolute values of that block diagonal.
    abs_jacobian: Jacobian  # The absolute values of the entire Jacobian.


class Costs(ABC):
    """The costs of all players. Player k owns the next `sizes[k]` variables, and `owner` gives each one's player."""

    is_quadratic: ClassVar[bool]
    # This marks costs that are not quadratic, but are known to be linear in each player's variables separately.
    is_multilinear: ClassVar[bool] = False
    # This is the compiled graph from which the costs come, if there is one.
    functions: Functions | None = None

    def __init__(self, sizes: Sequence[int], offsets: Array | float) -> None:
        self.sizes, self.offsets = sizes, offsets
        self.owner = np.repeat(np.arange(len(sizes)), sizes)

    @abstractmethod
    def gradient(self, x: Array) -> Array:
        """Return the pseudo-gradient F(x), which stacks each player's gradient in its own variables."""

    @abstractmethod
    def jacobian(self, x: Array) -> Jacobian:
        """Return the Jacobian of F at x."""

    @abstractmethod
    def own_and_varying(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """Return each player's own terms at x, and its cost less the offset. `gradient` is F(x)."""

    @abstractmethod
    def undefined_players(self, x: Array, gradient: Array) -> Array:
        """Return the indices of the players whose costs have no finite value at x. `gradient` is F(x)."""

    @abstractmethod
    def player_function(self, player: int, own: slice) -> PlayerFunction:
        """Return the player's own terms as a function of its variables `x[own]`, with the rivals' as parameters."""

    @abstractmethod
    def gradient_entry_function(self, column: int) -> PlayerFunction:
        """Return one entry of F, such as a market's condition, as a function of `x[column]` and of parameters."""

    @abstractmethod
    def typical_gradient(self, x: Array, radius: Array, unit: Array) -> Array:
        """Estimate the magnitude of each entry of F within `radius` of x. `unit` is each variable's typical move."""

    @abstractmethod
    def rescaled(self, unit: Array, cost_unit: Array) -> "Costs":
        """Return the costs θ_k(unit * y) / cost_unit[k], as functions of y."""

    @abstractmethod
    def sparsity_edges(self) -> tuple[Array, Array]:
        """Return the two ends of each edge of a graph in which variables that share a term are connected.

        The first nodes are the variables. There may be auxiliary nodes after them, which keep the edges few.
        """

    @abstractmethod
    def restricted(self, columns: Array, x: Array, as_dense: bool) -> "Costs":
        """Return the costs of these variables' owners, in these variables alone, with the others fixed as in x.

        No term may link these variables to the others.
        """

    @abstractmethod
    def as_polynomials(self, lb: Array, ub: Array) -> list[Polynomial]:
        """Return each player's own terms as a multilinear polynomial, given that each variable is binary or fixed.

        This raises `Unsupported` if a cost cannot be written so.
        """

    @abstractmethod
    def term_families(self) -> TermFamilies:
        """Return the nonlinear terms that each player can change, grouped by pattern. This may raise `Unsupported`."""

    @property
    def is_large(self) -> bool:
        """Whether the costs have too many nonlinear terms to be written out whole for CasADi or a global solver."""
        return False

    def condensed_player_function(self, player: int, own: slice) -> PlayerFunction:
        """Return what `player_function` does, but perhaps with the rivals' nonlinear terms as parameters too."""
        return self.player_function(player, own)

    def values(self, x: Array) -> Array:
        """Return each player's cost at x, with its offset."""
        return self.own_and_varying(x, self.gradient(x))[1] + self.offsets

    def curvature(self, x: Array) -> Curvature:
        jacobian = self.jacobian(x)
        own_hessian = jacobian.own_blocks(self.owner)
        return Curvature(own_hessian.diagonal(), own_hessian, abs(own_hessian), abs(jacobian))

    def overflows(self, x: Array) -> bool:
        """Test whether an intermediate value overflows at x, so that a cost which is not finite may yet be defined."""
        return False

    @property
    def gradient_constant_size(self) -> Array | float:
        """The magnitude of the constant term in each entry of F, or zero where it is not known."""
        return 0.0

    def expanded_term_sizes(self, x: Array) -> Array:
        """Return the total magnitude of the terms into which each cost was multiplied out, or zero if it was not.

        Those terms may cancel, and the rounding error of the cost is then proportional to this total.
        """
        return np.zeros(len(self.sizes))
