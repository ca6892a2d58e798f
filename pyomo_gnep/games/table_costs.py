"""Expected costs from tables, in a game where each variable is the probability of one pure strategy.

A table C of player k has an axis for k, and one for each of the rivals j, ..., l on whom it depends. Its expectation
under the mixed strategies x_k, x_j, ..., x_l is multilinear:

    Σ C[s_k, s_j, ..., s_l] · x_k[s_k] · x_j[s_j] ··· x_l[s_l].

Contracting C with every rival's mixed strategy gives the gradient in x_k. Leaving rival j out of that contraction gives
block (k, j) of the gradient's Jacobian. A player's cost may be a sum of several tables.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.lazy_casadi import Compiled, Symbolic, ca
from pyomo_gnep.algebra.matrices import MAX_DENSE_VARIABLES, Array, Jacobian

from .nonlinear_costs import NonlinearCosts

# The Jacobian is stored densely up to this many strategies in all. In a larger game most of them belong to one player,
# whose diagonal block is zero.
MAX_DENSE_STRATEGIES = MAX_DENSE_VARIABLES // 4


@dataclass(frozen=True, eq=False)
class Table:
    """One term of a player's cost. `costs` has an axis for that player's strategy, and then one for each rival's."""

    player: int
    rivals: tuple[int, ...]
    costs: Array

    def expected_costs(self, mixed_strategies: Sequence[Array]) -> Array:
        """Return the expected cost of each of the player's pure strategies, given every player's probabilities."""
        costs = self.costs
        for rival in reversed(self.rivals):
            costs = costs.reshape(-1, len(mixed_strategies[rival])) @ mixed_strategies[rival]
        return costs

    def pairwise_costs(self, mixed_strategies: Sequence[Array]) -> Iterator[tuple[int, Array]]:
        """Yield each rival, with the matrix of expected costs when the player and that rival use pure strategies."""
        # For each rival from the last to the first, this holds the joint distribution of the rivals who follow it.
        joint_distributions = [np.ones(1)]
        for rival in self.rivals[:0:-1]:
            joint_distributions.append((mixed_strategies[rival][:, None] * joint_distributions[-1]).ravel())
        # The axes of the rivals who precede it are contracted one by one, so that this work is shared.
        costs = self.costs
        for rival, following in zip(self.rivals, reversed(joint_distributions)):
            costs = costs.reshape(len(costs), len(mixed_strategies[rival]), len(following))
            yield rival, costs @ following
            costs = mixed_strategies[rival] @ costs


class TableCosts(NonlinearCosts):
    """Costs whose values and derivatives are contractions of tables.

    Each table in `rival_terms` has a first axis of length 1, and gives a cost that its player bears whatever it does.
    The CasADi function of the base class is built only if a method that works on expressions asks for it.
    """

    is_multilinear = True

    def __init__(self, tables: list[Table], sizes: Sequence[int], rival_terms: Sequence[Table] = ()) -> None:
        n, ends = sum(sizes), np.cumsum(sizes).tolist()
        super().__init__(self._build_function, np.zeros((0, n)), sizes, as_dense=n <= MAX_DENSE_STRATEGIES)
        # A contiguous table can be reshaped without being copied.
        self.tables = [replace(table, costs=np.ascontiguousarray(table.costs)) for table in tables]
        self._rival_terms = rival_terms
        self._slices = [slice(end - size, end) for end, size in zip(ends, sizes)]

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return TableCosts, (self.tables, self.sizes, self._rival_terms)

    def gradient(self, x: Array) -> Array:
        mixed_strategies, gradient = [x[own] for own in self._slices], np.zeros(len(x))
        for table in self.tables:
            gradient[self._slices[table.player]] += table.expected_costs(mixed_strategies)
        return gradient

    def jacobian(self, x: Array) -> Jacobian:
        """Assemble the Jacobian from the tables' pairwise costs. Blocks in the same position are summed."""
        mixed_strategies = [x[own] for own in self._slices]
        blocks = [
            (table.player, rival, block)
            for table in self.tables
            for rival, block in table.pairwise_costs(mixed_strategies)
        ]
        if not self._as_dense:
            values = np.concatenate([np.zeros(0), *(block.ravel() for _, _, block in blocks)])
            return Jacobian(sparse.coo_array((values, self._jacobian_pattern), shape=(len(x), len(x))).tocsr())
        matrix = np.zeros((len(x), len(x)))
        for player, rival, block in blocks:
            matrix[self._slices[player], self._slices[rival]] += block
        return Jacobian(matrix)

    @cached_property
    def _jacobian_pattern(self) -> tuple[Array, ...]:
        """The rows and the columns of the entries of all blocks, in the order in which `jacobian` lists them."""
        blocks = ((self._slices[table.player], self._slices[rival]) for table in self.tables for rival in table.rivals)
        return tuple(np.hstack([np.zeros((2, 0), int), *(np.mgrid[block].reshape(2, -1) for block in blocks)]))

    def own_and_varying(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        mixed_strategies, rival_terms = [x[own] for own in self._slices], np.zeros(len(self.sizes))
        for table in self._rival_terms:
            rival_terms[table.player] += table.expected_costs(mixed_strategies)[0]
        own_terms = np.bincount(self.owner, x * gradient, len(self.sizes))
        return own_terms, own_terms + rival_terms

    def overflows(self, x: Array) -> bool:
        return False

    def rescaled(self, unit: Array, cost_unit: Array) -> NonlinearCosts:
        """Rescale the tables. If any variable is rescaled it is no probability, and general costs are returned."""
        if (unit != 1).any():
            return super().rescaled(unit, cost_unit)
        tables, rival_terms = (
            [replace(table, costs=table.costs / cost_unit[table.player]) for table in group]
            for group in (self.tables, self._rival_terms)
        )
        return TableCosts(tables, self.sizes, rival_terms)

    def _build_function(self) -> Compiled:
        """Return the CasADi function of x that gives each player's own terms and rival terms."""
        x = ca.SX.sym("x", len(self.owner))
        mixed_strategies = [x[own] for own in self._slices]

        def expected_costs(table: Table) -> Symbolic:
            # CasADi reshapes by columns, so the table's last axis becomes the rows.
            costs = ca.SX(table.costs.ravel())
            for rival in reversed(table.rivals):
                costs = ca.reshape(costs, mixed_strategies[rival].numel(), -1).T @ mixed_strategies[rival]
            return costs

        own_terms, rival_terms = ca.SX.zeros(len(mixed_strategies)), ca.SX.zeros(len(mixed_strategies))
        for table in self.tables:
            own_terms[table.player] += ca.dot(expected_costs(table), mixed_strategies[table.player])
        for table in self._rival_terms:
            rival_terms[table.player] += expected_costs(table)
        return ca.Function("costs", [x], [own_terms, rival_terms])
