"""The game itself: who owns which variables, what each player minimises, and which constraints bind whom."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pyomo_gnep.algebra.matrices import (
    ALWAYS_DENSE_VARIABLES,
    Array,
    Matrix,
    are_equal,
    assemble,
    dense,
    entries,
    is_dense,
    rescale,
)
from pyomo_gnep.compatibility import LoadsOldPickles
from pyomo_gnep.errors import ModelError
from pyomo_gnep.thresholds import FEASIBILITY_TOL

from .constraints import SHARED, Constraints
from .costs import Costs
from .markets import Markets
from .quadratic_costs import QuadraticCosts


@dataclass(frozen=True, eq=False)
class Labels(LoadsOldPickles):
    """The user's view of a game."""

    players: Sequence[str]
    variables: Sequence[str]
    constraints: Sequence[str]
    signs: Array  # payoff = sign * cost, so -1 for a player who maximises; a market's imbalance is sign * F
    order: Array  # x[order] lists the variables as the user declared them, which leaves out those that we added

    @cached_property
    def is_declared(self) -> Array:
        return np.bincount(self.order, minlength=len(self.variables)) > 0


@dataclass(frozen=True, eq=False)
class Units(LoadsOldPickles):
    """What 1 stands for in a rescaled game, in the user's units."""

    variables: Array
    costs: Array
    constraints: Array


class CacheKey:
    """A key for what has been worked out from a game's matrices alone. Games with equal matrices may share it."""


Shape = CacheKey  # Games that earlier releases pickled refer to the class by this name.


@dataclass(eq=False, repr=False)
class Game(LoadsOldPickles):
    """Player k minimises its cost over `x[slices[k]]`, within the bounds and the rows that bind it."""

    sizes: Sequence[int]
    costs: Costs
    lb: Array
    ub: Array
    integer: Array
    constraints: Constraints
    labels: Labels
    start: Array  # NaN where the user gave no value
    rescaling: Units | None = None
    markets: Markets = field(default_factory=Markets)  # the last players, with one variable each
    has_leader: bool = False  # the last player before them has no cost, and no row binds it

    def __post_init__(self) -> None:
        self.n = len(self.lb)
        self.players = len(self.sizes)
        ends = np.cumsum(self.sizes).tolist()
        self.slices = [slice(end - size, end) for end, size in zip(ends, self.sizes)]
        self.owner = np.repeat(np.arange(self.players), self.sizes)
        self.optimising_players = self.players - len(self.markets)  # the players who are not markets
        self.prices = slice(self.n - len(self.markets), self.n)
        self.is_price = self.owner >= self.optimising_players
        self.is_decision = (self.owner == self.optimising_players - 1) & self.has_leader
        self.cache_key = CacheKey()
        self.cached_spans: Array | None = None  # kept by `spans` in scaling.py
        self.units = self.rescaling or Units(np.ones(self.n), np.ones(self.players), np.ones(len(self.constraints)))

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.players} players, {self.n} variables, {len(self.constraints)} constraints>"
        )

    def reuse_caches(self, older: "Game") -> bool:
        """If two linear-quadratic games have the same matrices, take over what has been worked out from those."""
        if not all(map(are_equal, self._matrices, older._matrices)):
            return False
        for part, earlier, names in (
            (self, older, ("cache_key", "_is_own_entry", "incidence", "is_shared", "depends_on_rivals")),
            (self.constraints, older.constraints, ("linear_entries", "sparsity")),
            (self.costs, older.costs, ("_curvature",)),
        ):
            vars(part).update({name: vars(earlier)[name] for name in names if name in vars(earlier)})
        return True

    @property
    def _matrices(self) -> list[Matrix]:
        M = self.quadratic.M
        return [
            M.direct,
            M.left,
            M.right,
            self.constraints.A,
            self.constraints.owner,
            self.owner,
            self.integer,
            self.is_price,
        ]

    def restrict(
        self, indices: Array, owners: Array | None = None, columns: Array | None = None, x: Array | None = None
    ) -> "Game":
        """Return the game with only the constraints at these rising indices, which may repeat and get new owners.

        Given `columns`, it also keeps only those variables and their players, with the others as in x. No kept
        constraint and no term of a cost may link the two sets, and the game may have no market and no leader.
        """
        constraints = self.constraints.selected(indices, columns)
        constraints = constraints if owners is None else replace(constraints, owner=owners)
        labels = replace(self.labels, constraints=[self.labels.constraints[r] for r in indices.tolist()])
        units = replace(self.units, constraints=self.units.constraints[indices])
        if columns is None:
            return replace(self, constraints=constraints, labels=labels, rescaling=units)

        players, sizes = np.unique(self.owner[columns], return_counts=True)
        as_dense = self.is_dense or len(columns) <= ALWAYS_DENSE_VARIABLES
        # A constraint of a player who is left out must still hold, so it gets an owner who is not in the game.
        absent = np.where(constraints.owner == SHARED, SHARED, len(players))
        owners = np.where(np.isin(constraints.owner, players), np.searchsorted(players, constraints.owner), absent)
        return Game(
            sizes.tolist(),
            self.costs.restricted(columns, self.start if x is None else x, as_dense),
            self.lb[columns],
            self.ub[columns],
            self.integer[columns],
            replace(constraints, A=dense(constraints.A) if as_dense else constraints.A, owner=owners),
            Labels(
                [labels.players[k] for k in players],
                [labels.variables[i] for i in columns],
                labels.constraints,
                labels.signs[players],
                np.arange(len(columns)),
            ),
            self.start[columns],
            Units(units.variables[columns], units.costs[players], units.constraints),
        )

    @property
    def quadratic(self) -> QuadraticCosts:
        assert isinstance(self.costs, QuadraticCosts)
        return self.costs

    @property
    def is_linear_quadratic(self) -> bool:
        return self.costs.is_quadratic and self.constraints.nonlinear is None

    @property
    def is_binary(self) -> bool:
        """Whether each variable is 0 or 1, or is held."""
        return bool(((self.lb == self.ub) | (self.integer & (self.lb == 0) & (self.ub == 1))).all())

    @property
    def is_dense(self) -> bool:
        return is_dense(self.constraints.A)

    @cached_property
    def _is_own_entry(self) -> Array:
        """Which of `rows.mentions` are by a player whom the row binds."""
        return self._is_bound(*self.constraints.sparsity)

    def _is_bound(self, rows: Array, columns: Array) -> Array:
        owner = self.constraints.owner[rows]
        return ((owner == SHARED) & ~(self.is_price | self.is_decision)[columns]) | (owner == self.owner[columns])

    @cached_property
    def incidence(self) -> Matrix:
        """1 at (k, r) where row r binds player k and mentions one of its variables."""
        rows, columns = (index[self._is_own_entry] for index in self.constraints.sparsity)
        counts = assemble(
            self.owner[columns], rows, np.ones(len(rows)), (self.players, len(self.constraints)), self.is_dense
        )
        return (counts > 0).astype(float)

    @cached_property
    def player_constraint_pairs(self) -> tuple[Array, Array]:
        """Each player and row that binds it, by row. A row that binds nobody has `players` in place of one."""
        players, rows, _ = entries(self.incidence)
        loose = np.flatnonzero(self.incidence.sum(axis=0) == 0)
        players, rows = np.r_[players, np.full(len(loose), self.players)], np.r_[rows, loose]
        order = np.argsort(rows, kind="stable")
        return players[order], rows[order]

    def constraints_of(self, player: int) -> Array:
        if self.is_dense:
            return np.flatnonzero(self.incidence[player])
        return self.incidence.indices[self.incidence.indptr[player] : self.incidence.indptr[player + 1]]

    @cached_property
    def is_shared(self) -> Array:
        """Which rows bind more than one player."""
        return self.incidence.sum(axis=0) > 1

    @cached_property
    def depends_on_rivals(self) -> Array:
        """Which rows bind one player and depend on others, so that there is no common feasible set."""
        return np.bincount(self.constraints.sparsity[0][~self._is_own_entry], minlength=len(self.constraints)) > 0

    @property
    def has_common_set(self) -> bool:
        return not self.depends_on_rivals.any()

    def multiplier_matrix(self, jacobian: Matrix, weights: Array) -> Matrix:
        """E, such that F + E'λ = 0 is every player's first-order condition.

        Player k pays `weights[k] * λ` on a shared row, λ on a row of its own, and nothing on a rival's.
        """
        if self.has_common_set and ((weights == 1).all() or not self.is_shared.any()):
            return jacobian
        if self.has_common_set and is_dense(jacobian):
            return jacobian * np.where(self.is_shared[:, None], weights[self.owner], 1.0)
        rows, columns, values = entries(jacobian)
        factor = np.where(self.is_shared[rows], weights[self.owner[columns]], 1.0) * self._is_bound(rows, columns)
        return assemble(rows, columns, values * factor, jacobian.shape, is_dense(jacobian))

    def constraint_curvature(self, x: Array, prices: Array, weights: Array, as_dense: bool) -> Matrix:
        """The derivative of E'λ in x, which the curved rows give."""
        curved = self.constraints.nonlinear
        assert curved is not None
        rows, columns = curved.sparsity[0] + self.constraints.A.shape[0], curved.sparsity[1]
        is_bound = self._is_bound(rows, columns)
        paid = prices[rows] * np.where(self.is_shared[rows], weights[self.owner[columns]], 1.0)
        return curved.hessian(x, is_bound, paid[is_bound], as_dense)

    def player_multipliers(self, prices: Array, weights: Array) -> Matrix:
        """What each player pays on each row, by the rule of `price_matrix`."""
        shared = rescale(self.incidence, weights, prices * self.is_shared)
        return shared + rescale(self.incidence, None, prices * ~self.is_shared)

    def from_user_order(self, point: ArrayLike | None) -> Array:
        """A point that the user gave, in declaration order, as an array in the game's order."""
        count = len(self.labels.order)
        try:
            given = np.array(point, float)
        except (TypeError, ValueError):
            raise ModelError(f"The point is not a list of numbers. Give {count} of them.") from None
        if given.shape != (count,):
            raise ModelError(f"The point has shape {given.shape}. Give one value for each of the {count} variables.")
        x = np.zeros(self.n)
        x[self.labels.order] = given
        return x

    def market_residuals(self, x: Array, gradient: Array) -> Array:
        """By how much each market fails to clear; NaN where its condition is undefined."""
        return self.markets.residuals(*(values[self.prices] for values in (gradient, x, self.lb, self.ub)))

    def faces(self, x: Array) -> Array:
        """The bound that each continuous variable is at (-1, 0 or 1), and the value of each integer."""
        at_upper, at_lower = x >= self.ub - FEASIBILITY_TOL, x <= self.lb + FEASIBILITY_TOL
        return np.where(self.integer, x, at_upper.astype(float) - at_lower.astype(float))

    def clip(self, x: Array) -> Array:
        """The nearest point that meets the bounds and integrality."""
        return np.minimum(np.maximum(np.where(self.integer, np.round(x), x), self.lb), self.ub)
