"""Expected costs from tables, where each variable is the probability of one strategy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.lazy_casadi import Compiled, Symbolic, ca
from pyomo_gnep.algebra.matrices import MAX_DENSE_VARIABLES, Array, Jacobian

from .nonlinear_costs import NonlinearCosts

DENSE_STRATEGIES = (
    MAX_DENSE_VARIABLES // 4
)  # with more, most are one player's, and its own block of the Jacobian is empty


@dataclass(frozen=True, eq=False)
class Table:
    """A part of one player's cost. Its first axis is that player's strategy, and the others are these rivals'."""

    player: int
    rivals: tuple[int, ...]
    costs: Array

    def against(self, mixes: Sequence[Array]) -> Array:
        """The cost of each strategy."""
        costs = self.costs
        for rival in reversed(self.rivals):
            costs = costs.reshape(-1, len(mixes[rival])) @ mixes[rival]
        return costs

    def pairs(self, mixes: Sequence[Array]) -> Iterator[tuple[int, Array]]:
        """For each rival, the table between the two, with the others mixing."""
        later = [np.ones(1)]  # the joint probabilities of the rivals who follow
        for rival in self.rivals[:0:-1]:
            later.append((mixes[rival][:, None] * later[-1]).ravel())
        costs = self.costs
        for rival, after in zip(self.rivals, reversed(later)):
            costs = costs.reshape(len(costs), len(mixes[rival]), len(after))
            yield rival, costs @ after
            costs = mixes[rival] @ costs


class TableCosts(NonlinearCosts):
    """Values and derivatives come from the tensors. The formulas are written only for a method that needs them."""

    is_multilinear = True

    def __init__(self, tables: list[Table], sizes: Sequence[int], rival_terms: Sequence[Table] = ()) -> None:
        """`floors` have one row: what the player pays whatever it does."""
        n, ends = sum(sizes), np.cumsum(sizes).tolist()
        super().__init__(self._formulas, np.zeros((0, n)), sizes, as_dense=n <= DENSE_STRATEGIES)
        self.tables, self._rival_terms = (
            [replace(table, costs=np.ascontiguousarray(table.costs)) for table in tables],
            rival_terms,
        )
        self._slices = [slice(end - size, end) for end, size in zip(ends, sizes)]

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return TableCosts, (self.tables, self.sizes, self._rival_terms)

    def gradient(self, x: Array) -> Array:
        mixes, slopes = [x[own] for own in self._slices], np.zeros(len(x))
        for table in self.tables:
            slopes[self._slices[table.player]] += table.against(mixes)
        return slopes

    def jacobian(self, x: Array) -> Jacobian:
        mixes = [x[own] for own in self._slices]
        blocks = [(table.player, rival, block) for table in self.tables for rival, block in table.pairs(mixes)]
        if not self._as_dense:
            values = np.concatenate([np.zeros(0), *(block.ravel() for _, _, block in blocks)])
            return Jacobian(sparse.coo_array((values, self._pattern), shape=(len(x), len(x))).tocsr())
        matrix = np.zeros((len(x), len(x)))
        for player, rival, block in blocks:
            matrix[self._slices[player], self._slices[rival]] += block
        return Jacobian(matrix)

    @cached_property
    def _pattern(self) -> tuple[Array, ...]:
        """The row and the column of each entry of the blocks, in turn."""
        pairs = ((self._slices[table.player], self._slices[rival]) for table in self.tables for rival in table.rivals)
        return tuple(np.hstack([np.zeros((2, 0), int), *(np.mgrid[pair].reshape(2, -1) for pair in pairs)]))

    def own_and_varying(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        mixes, rest = [x[own] for own in self._slices], np.zeros(len(self.sizes))
        for floor in self._rival_terms:
            rest[floor.player] += floor.against(mixes)[0]
        moved = np.bincount(self.owner, x * gradient, len(self.sizes))
        return moved, moved + rest

    def overflows(self, x: Array) -> bool:
        return False

    def rescaled(self, unit: Array, cost_unit: Array) -> NonlinearCosts:
        if (unit != 1).any():
            return super().rescaled(unit, cost_unit)
        tables, floors = (
            [replace(table, costs=table.costs / cost_unit[table.player]) for table in some]
            for some in (self.tables, self._rival_terms)
        )
        return TableCosts(tables, self.sizes, floors)

    def _formulas(self) -> Compiled:
        x = ca.SX.sym("x", len(self.owner))
        mixes = [x[own] for own in self._slices]

        def against(table: Table) -> Symbolic:
            rivals = (mixes[rival] for rival in reversed(table.rivals))
            return reduce(
                lambda costs, mix: ca.reshape(costs, mix.numel(), -1).T @ mix, rivals, ca.SX(table.costs.ravel())
            )

        moved, rest = ca.SX.zeros(len(mixes)), ca.SX.zeros(len(mixes))
        for table in self.tables:
            moved[table.player] += ca.dot(against(table), mixes[table.player])
        for floor in self._rival_terms:
            rest[floor.player] += against(floor)
        return ca.Function("costs", [x], [moved, rest])
