"""The game itself: who owns which variables, what each player minimises, and which constraints bind whom."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .errors import ModelError
from .matrices import Array, Jacobian, Matrix, assemble, entries, is_dense, rescale, stack

if TYPE_CHECKING:
    from .expressions.smooth import CurvedRows, SmoothCosts

SHARED = -1  # the owner of a row that binds every player whose variables it mentions


@dataclass(frozen=True, eq=False)
class Terms:
    """Whole quadratic objectives: sums of `coefficient * z[first] * z[second]`, with z = (x, aggregates @ x, 1).

    The constants that were added to the objectives are kept apart, as `offsets`.
    """

    player: Array
    first: Array
    second: Array
    coefficient: Array
    aggregates: Matrix
    offsets: Array

    def sums(self, x: Array) -> Array:
        z = np.concatenate([x, self.aggregates @ x if self.aggregates.shape[0] else [], [1.0]])
        return np.bincount(self.player, self.coefficient * z[self.first] * z[self.second], len(self.offsets))

    def __abs__(self) -> "Terms":
        return replace(self, coefficient=np.abs(self.coefficient), aggregates=abs(self.aggregates))

    def rescaled(self, unit: Array, cost_unit: Array) -> "Terms":
        z_unit = np.concatenate([unit, np.ones(self.aggregates.shape[0] + 1)])
        coefficient = self.coefficient * z_unit[self.first] * z_unit[self.second] / cost_unit[self.player]
        aggregates = rescale(self.aggregates, None, unit)
        return Terms(self.player, self.first, self.second, coefficient, aggregates, self.offsets / cost_unit)


@dataclass(frozen=True, eq=False)
class QuadraticCosts:
    """F(x) = Mx + d stacks each player's gradient in its own variables."""

    M: Jacobian
    d: Array
    terms: Terms | None = None  # present where the objectives also have terms that the player does not move

    def gradient(self, x: Array) -> Array:
        return self.M @ x + self.d

    def jacobian(self, x: Array) -> Jacobian:
        return self.M

    def values(self, x: Array, slices: Sequence[slice]) -> Array:
        if self.terms is not None:
            return self.terms.sums(x) + self.terms.offsets
        F = self.gradient(x)
        if not self.M.is_dense:
            owner = np.repeat(np.arange(len(slices)), [own.stop - own.start for own in slices])
            rows, columns, values = self.M.own_entries(owner)
            return np.bincount(owner, x * (F - np.bincount(rows, values * x[columns], len(x)) / 2), len(slices))
        return np.array([x[own] @ (F[own] - self.M.block(own) @ x[own] / 2) for own in slices])

    def rescaled(self, unit: Array, cost_unit: Array, owner: Array) -> "QuadraticCosts":
        factor = unit / cost_unit[owner]
        return QuadraticCosts(
            self.M.rescaled(factor, unit), self.d * factor, self.terms and self.terms.rescaled(unit, cost_unit)
        )


@dataclass(frozen=True, eq=False)
class Rows:
    """Constraints `lower <= g(x) <= upper`: first the linear ones, `A @ x`, then the curved ones."""

    A: Matrix
    lower: Array
    upper: Array
    owner: Array
    curved: "CurvedRows | None" = None
    from_fixed: Array | float = 0.0  # the size of the terms in each row's limits that are fixed continuous variables

    def __len__(self) -> int:
        return len(self.lower)

    def values(self, x: Array) -> Array:
        return self.A @ x if self.curved is None else np.concatenate([self.A @ x, self.curved.values(x)])

    def jacobian(self, x: Array) -> Matrix:
        return self.A if self.curved is None else stack([self.A, self.curved.jacobian(x, is_dense(self.A))])

    @cached_property
    def mentions(self) -> tuple[Array, Array]:
        """Each pair of a row and a variable that it depends on."""
        rows, columns, _ = entries(self.A)
        if self.curved is None:
            return rows, columns
        curved_rows, curved_columns = self.curved.mentions
        return np.r_[rows, curved_rows + self.A.shape[0]], np.r_[columns, curved_columns]


@dataclass(frozen=True, eq=False)
class Labels:
    """The user's view of a game."""

    players: Sequence[str]
    variables: Sequence[str]
    rows: Sequence[str]
    signs: Array  # payoff = sign * cost, so -1 for a player who maximises
    order: Array  # x[order] lists the variables as the user declared them


@dataclass(frozen=True, eq=False)
class Units:
    """What 1 stands for in a rescaled game, in the user's units."""

    variables: Array
    costs: Array
    rows: Array


@dataclass(eq=False, repr=False)
class Game:
    """Player k minimises its cost over `x[slices[k]]`, within the bounds and the rows that bind it."""

    sizes: Sequence[int]
    costs: "QuadraticCosts | SmoothCosts"
    lb: Array
    ub: Array
    integer: Array
    rows: Rows
    labels: Labels
    start: Array  # NaN where the user gave no value
    rescaling: Units | None = None

    def __post_init__(self) -> None:
        self.n = len(self.lb)
        self.players = len(self.sizes)
        ends = np.cumsum(self.sizes).tolist()
        self.slices = [slice(end - size, end) for end, size in zip(ends, self.sizes)]
        self.owner = np.repeat(np.arange(self.players), self.sizes)
        self.units = self.rescaling or Units(np.ones(self.n), np.ones(self.players), np.ones(len(self.rows)))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.players} players, {self.n} variables, {len(self.rows)} constraints>"

    @property
    def quadratic(self) -> QuadraticCosts:
        assert isinstance(self.costs, QuadraticCosts)
        return self.costs

    @property
    def is_linear_quadratic(self) -> bool:
        return isinstance(self.costs, QuadraticCosts) and self.rows.curved is None

    @property
    def is_dense(self) -> bool:
        return is_dense(self.rows.A)

    @cached_property
    def _own_mentions(self) -> Array:
        """Which of `rows.mentions` are by a player whom the row binds."""
        rows, columns = self.rows.mentions
        return (self.rows.owner[rows] == SHARED) | (self.rows.owner[rows] == self.owner[columns])

    @cached_property
    def binds(self) -> Matrix:
        """1 at (k, r) where row r binds player k and mentions one of its variables."""
        rows, columns = (index[self._own_mentions] for index in self.rows.mentions)
        counts = assemble(self.owner[columns], rows, np.ones(len(rows)), (self.players, len(self.rows)), self.is_dense)
        return (counts > 0).astype(float)

    def rows_of(self, player: int) -> Array:
        if self.is_dense:
            return np.flatnonzero(self.binds[player])
        return self.binds.indices[self.binds.indptr[player] : self.binds.indptr[player + 1]]

    @cached_property
    def is_shared(self) -> Array:
        """Which rows bind more than one player."""
        return self.binds.sum(axis=0) > 1

    @cached_property
    def mentions_rivals(self) -> Array:
        """Which rows bind one player and depend on others, so that there is no common feasible set."""
        return np.bincount(self.rows.mentions[0][~self._own_mentions], minlength=len(self.rows)) > 0

    @property
    def has_common_set(self) -> bool:
        return not self.mentions_rivals.any()

    def price_matrix(self, jacobian: Matrix, weights: Array) -> Matrix:
        """E, such that F + E'λ = 0 is every player's first-order condition.

        Player k pays `weights[k] * λ` on a shared row, λ on a row of its own, and nothing on a rival's.
        """
        if self.has_common_set and ((weights == 1).all() or not self.is_shared.any()):
            return jacobian
        if self.has_common_set and is_dense(jacobian):
            return jacobian * np.where(self.is_shared[:, None], weights[self.owner], 1.0)
        rows, columns, values = entries(jacobian)
        player, row_owner = self.owner[columns], self.rows.owner[rows]
        factor = np.where(self.is_shared[rows], weights[player], (row_owner == SHARED) | (row_owner == player))
        return assemble(rows, columns, values * factor, jacobian.shape, is_dense(jacobian))

    def multipliers(self, prices: Array, weights: Array) -> Matrix:
        """What each player pays on each row, by the rule of `price_matrix`."""
        shared = rescale(self.binds, weights, prices * self.is_shared)
        return shared + rescale(self.binds, None, prices * ~self.is_shared)

    def from_user_order(self, point: Any) -> Array:
        """A point that the user gave, in declaration order, as an array in the game's order."""
        try:
            given = np.array(point, float)
        except (TypeError, ValueError):
            raise ModelError(f"The point is not a list of numbers. Give {self.n} of them.") from None
        if given.shape != (self.n,):
            raise ModelError(f"The point has shape {given.shape}. Give one value for each of the {self.n} variables.")
        x = np.empty(self.n)
        x[self.labels.order] = given
        return x

    def faces(self, x: Array) -> Array:
        """The bound that each continuous variable is at (-1, 0 or 1), and the value of each integer."""
        return np.where(self.integer, x, (x >= self.ub - 1e-9) * 1.0 - (x <= self.lb + 1e-9))

    def clip(self, x: Array) -> Array:
        """The nearest point that meets the bounds and integrality."""
        return np.minimum(np.maximum(np.where(self.integer, np.round(x), x), self.lb), self.ub)
