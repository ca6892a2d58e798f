"""The game in numerical form, on which the search and the certifier work.

Given its rivals' variables, player k solves

    minimise θ_k(x) over x_k,  subject to  lb <= x_k <= ub, integrality, and the constraints that apply to k.

A constraint with an owner applies to that player alone. A shared one applies to every player on whose variables it
depends. F(x) is the pseudo-gradient, which stacks each player's gradient in its own variables.

The variables are ordered by player. After the ordinary players there may be two special kinds, to which no constraint
applies. The *leader* has no cost, and owns the decisions over which the best equilibrium is sought. Each *market* owns
one price, and its entry of F is the complementarity condition that the price must clear.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pyomo_gnep.algebra.matrices import (
    ALWAYS_DENSE_VARIABLES,
    Array,
    Jacobian,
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
    """The names, signs and order of variables with which a game is shown to the user."""

    players: Sequence[str]
    variables: Sequence[str]
    constraints: Sequence[str]
    # A payoff is sign * cost, so the sign is -1 for a player who maximises. A market's imbalance is sign * F.
    signs: Array
    # `x[order]` lists the variables as the user declared them. It leaves out the auxiliary ones that were added.
    order: Array
    # The variables that a `Piecewise` has added to the model. They are declared, but depend on its representation.
    internal: tuple[int, ...] = ()

    @cached_property
    def is_declared(self) -> Array:
        """A mask of the variables that the user declared."""
        return np.bincount(self.order, minlength=len(self.variables)) > 0

    @cached_property
    def is_essential(self) -> Array:
        """A mask of the variables that the user wrote. Points that agree in these are the same strategy."""
        is_essential = self.is_declared.copy()
        is_essential[list(self.internal)] = False
        return is_essential


@dataclass(frozen=True, eq=False)
class Units(LoadsOldPickles):
    """The factors by which a rescaled game's variables, costs and constraints are multiplied to give the user's."""

    variables: Array
    costs: Array
    constraints: Array


class CacheKey:
    """A key for cached results that depend on a game's matrices alone. Games with equal matrices may share it."""


Shape = CacheKey  # Games that earlier releases pickled refer to the class by this name.


@dataclass(eq=False, repr=False)
class Game(LoadsOldPickles):
    """A generalized Nash equilibrium problem in n variables, of which player k owns `x[slices[k]]`."""

    sizes: Sequence[int]  # The number of variables of each player.
    costs: Costs
    lb: Array
    ub: Array
    integer: Array  # A mask of the integer variables.
    constraints: Constraints
    labels: Labels
    start: Array  # The user's initial values, with NaN where none was given.
    rescaling: Units | None = None  # None means that the game is in the user's units.
    markets: Markets = field(default_factory=Markets)  # The markets are the last players, with one variable each.
    has_leader: bool = False  # If so, the leader is the last player before the markets.

    def __post_init__(self) -> None:
        self.n = len(self.lb)
        self.players = len(self.sizes)
        ends = np.cumsum(self.sizes).tolist()
        self.slices = [slice(end - size, end) for end, size in zip(ends, self.sizes)]
        self.owner = np.repeat(np.arange(self.players), self.sizes)  # The player who owns each variable.
        self.optimising_players = self.players - len(self.markets)  # This count includes the leader.
        self.prices = slice(self.n - len(self.markets), self.n)  # The markets' variables.
        self.is_price = self.owner >= self.optimising_players
        self.is_decision = (self.owner == self.optimising_players - 1) & self.has_leader  # The leader's variables.
        self.cache_key = CacheKey()
        # scaling.py stores here the width of the range that the constraints leave to each variable.
        self.cached_spans: Array | None = None
        self.units = self.rescaling or Units(np.ones(self.n), np.ones(self.players), np.ones(len(self.constraints)))

    def __repr__(self) -> str:
        counts = f"{self.players} players, {self.n} variables, {len(self.constraints)} constraints"
        return f"<{type(self).__name__}: {counts}>"

    def reuse_caches(self, previous: "Game") -> bool:
        """Take over another game's cached results if its matrices are the same, and return whether they are."""
        if not all(map(are_equal, self._matrices, previous._matrices)):
            return False
        for target, source, names in (
            (self, previous, ("cache_key", "_is_own_entry", "incidence", "is_shared", "depends_on_rivals")),
            (self.constraints, previous.constraints, ("linear_entries", "sparsity")),
            (self.costs, previous.costs, ("_curvature",)),
        ):
            vars(target).update({name: vars(source)[name] for name in names if name in vars(source)})
        return True

    @property
    def _matrices(self) -> list[Matrix]:
        """The arrays on which a game's cached results depend."""
        M = self.quadratic.M if self.costs.is_quadratic else Jacobian(None)
        nonlinear = self.constraints.nonlinear and np.array(self.constraints.nonlinear.sparsity)
        arrays = [self.constraints.A, nonlinear, self.constraints.owner, self.owner, self.integer, self.is_price]
        return [M.direct, M.left, M.right, *arrays]

    def restrict(
        self, indices: Array, owners: Array | None = None, columns: Array | None = None, x: Array | None = None
    ) -> "Game":
        """Return the game with only the constraints at these sorted indices, which may repeat and get new owners.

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
                internal=tuple(np.flatnonzero(~labels.is_essential[columns]).tolist()),
            ),
            self.start[columns],
            Units(units.variables[columns], units.costs[players], units.constraints),
        )

    @property
    def quadratic(self) -> QuadraticCosts:
        """The costs, for a caller who knows that they are quadratic."""
        assert isinstance(self.costs, QuadraticCosts)
        return self.costs

    @property
    def is_linear_quadratic(self) -> bool:
        """True if the costs are quadratic and the constraints are linear."""
        return self.costs.is_quadratic and self.constraints.nonlinear is None

    @property
    def is_binary(self) -> bool:
        """True if every variable is binary or fixed."""
        return bool(((self.lb == self.ub) | (self.integer & (self.lb == 0) & (self.ub == 1))).all())

    @property
    def is_dense(self) -> bool:
        """True if the game's matrices are stored as dense arrays."""
        return is_dense(self.constraints.A)

    @cached_property
    def _is_own_entry(self) -> Array:
        """A mask of the entries of `constraints.sparsity` whose constraint applies to the variable's owner."""
        return self._applies_to_owner(*self.constraints.sparsity)

    def _applies_to_owner(self, rows: Array, columns: Array) -> Array:
        """Test, for each pair of a constraint and a variable, whether the former applies to the variable's owner."""
        owner = self.constraints.owner[rows]
        return ((owner == SHARED) & ~(self.is_price | self.is_decision)[columns]) | (owner == self.owner[columns])

    @cached_property
    def incidence(self) -> Matrix:
        """The matrix with 1 at (k, r) if constraint r applies to player k and depends on one of its variables."""
        rows, columns = (index[self._is_own_entry] for index in self.constraints.sparsity)
        shape = self.players, len(self.constraints)
        counts = assemble(self.owner[columns], rows, np.ones(len(rows)), shape, self.is_dense)
        return (counts > 0).astype(float)

    @cached_property
    def player_constraint_pairs(self) -> tuple[Array, Array]:
        """The player and the constraint of each nonzero of `incidence`, sorted by constraint.

        A constraint that applies to nobody is listed too, with the number of players in place of a player's index.
        """
        players, constraints, _ = entries(self.incidence)
        unassigned = np.flatnonzero(self.incidence.sum(axis=0) == 0)
        players = np.r_[players, np.full(len(unassigned), self.players)]
        constraints = np.r_[constraints, unassigned]
        order = np.argsort(constraints, kind="stable")
        return players[order], constraints[order]

    def constraints_of(self, player: int) -> Array:
        """Return the indices of the constraints that apply to the player and depend on its variables."""
        if self.is_dense:
            return np.flatnonzero(self.incidence[player])
        return self.incidence.indices[self.incidence.indptr[player] : self.incidence.indptr[player + 1]]

    @cached_property
    def is_shared(self) -> Array:
        """A mask of the constraints that apply to more than one player."""
        return self.incidence.sum(axis=0) > 1

    @cached_property
    def depends_on_rivals(self) -> Array:
        """A mask of the constraints that depend on a variable of a player to whom they do not apply."""
        return np.bincount(self.constraints.sparsity[0][~self._is_own_entry], minlength=len(self.constraints)) > 0

    @property
    def has_common_set(self) -> bool:
        """True if each player's feasible set is the section of one joint set at its rivals' values."""
        return not self.depends_on_rivals.any()

    def multiplier_matrix(self, jacobian: Matrix, weights: Array) -> Matrix:
        """Return E such that F + E'λ = 0 is every player's stationarity condition, given the constraint Jacobian.

        λ has one entry for each constraint. Player k's multiplier is `weights[k] * λ` on a shared constraint, λ on
        one that applies to it alone, and zero on any other. Equal weights give the variational equilibria.
        """
        if self.has_common_set and ((weights == 1).all() or not self.is_shared.any()):
            return jacobian
        if self.has_common_set and is_dense(jacobian):
            return jacobian * np.where(self.is_shared[:, None], weights[self.owner], 1.0)
        rows, columns, values = entries(jacobian)
        factor = np.where(self.is_shared[rows], weights[self.owner[columns]], 1.0)
        factor = factor * self._applies_to_owner(rows, columns)
        return assemble(rows, columns, values * factor, jacobian.shape, is_dense(jacobian))

    def constraint_curvature(self, x: Array, multipliers: Array, weights: Array, as_dense: bool) -> Jacobian:
        """Return the Jacobian of E(x)'λ in x, with E from `multiplier_matrix`. Some constraint must be nonlinear."""
        nonlinear = self.constraints.nonlinear
        assert nonlinear is not None
        rows, columns = nonlinear.sparsity[0] + self.constraints.A.shape[0], nonlinear.sparsity[1]
        applies = self._applies_to_owner(rows, columns)
        entry_multipliers = multipliers[rows] * np.where(self.is_shared[rows], weights[self.owner[columns]], 1.0)
        return nonlinear.hessian(x, self.owner, applies, entry_multipliers[applies], as_dense)

    def player_multipliers(self, multipliers: Array, weights: Array) -> Matrix:
        """Return the matrix of player k's multiplier on constraint r, given λ and weights as in `multiplier_matrix`."""
        shared = rescale(self.incidence, weights, multipliers * self.is_shared)
        return shared + rescale(self.incidence, None, multipliers * ~self.is_shared)

    def from_user_order(self, point: ArrayLike | None) -> Array:
        """Return a point that the user gave in order of declaration, in the game's order. Auxiliary variables get 0."""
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
        """Return by how much each market fails to clear, given F(x). It is NaN where the condition is undefined."""
        return self.markets.residuals(*(values[self.prices] for values in (gradient, x, self.lb, self.ub)))

    def faces(self, x: Array) -> Array:
        """Return a code for the face of the box on which x lies.

        A continuous variable gets -1 at its lower bound, 1 at its upper bound, and otherwise 0. An integer variable
        gets its value.
        """
        at_upper, at_lower = x >= self.ub - FEASIBILITY_TOL, x <= self.lb + FEASIBILITY_TOL
        return np.where(self.integer, x, at_upper.astype(float) - at_lower.astype(float))

    def clip(self, x: Array) -> Array:
        """Return the nearest point that satisfies the bounds and integrality."""
        return np.minimum(np.maximum(np.where(self.integer, np.round(x), x), self.lb), self.ub)
