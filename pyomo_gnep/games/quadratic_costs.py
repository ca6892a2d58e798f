"""Quadratic costs, as matrices."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.lazy_casadi import ca
from pyomo_gnep.algebra.matrices import Array, Jacobian, Matrix, entries, rescale
from pyomo_gnep.compatibility import LoadsOldPickles
from pyomo_gnep.expressions.player_functions import PlayerFunction
from pyomo_gnep.expressions.polynomials import Polynomial, substituted
from pyomo_gnep.expressions.symbolic import casadi_matrix

from .costs import Costs, Curvature


@dataclass(frozen=True, eq=False)
class Terms:
    """Whole objectives: sums of `coefficient * z[first] * z[second]`, with z = (x, aggregates @ x + shifts, 1).

    The constants that were added to the objectives are kept apart, as `offsets`.
    """

    player: Array
    first: Array
    second: Array
    coefficient: Array
    aggregates: Matrix
    offsets: Array
    shifts: Array | float = 0.0  # from parameters

    def sums(self, x: Array) -> Array:
        z = np.concatenate([x, self.aggregates @ x + self.shifts if self.aggregates.shape[0] else [], [1.0]])
        return np.bincount(self.player, self.coefficient * z[self.first] * z[self.second], len(self.offsets))

    def __abs__(self) -> "Terms":
        return replace(
            self, coefficient=np.abs(self.coefficient), aggregates=abs(self.aggregates), shifts=np.abs(self.shifts)
        )

    def rescaled(self, unit: Array, cost_unit: Array) -> "Terms":
        z_unit = np.concatenate([unit, np.ones(self.aggregates.shape[0] + 1)])
        coefficient = self.coefficient * z_unit[self.first] * z_unit[self.second] / cost_unit[self.player]
        aggregates = rescale(self.aggregates, None, unit)
        return Terms(
            self.player, self.first, self.second, coefficient, aggregates, self.offsets / cost_unit, self.shifts
        )


class QuadraticCosts(Costs, LoadsOldPickles):
    """F(x) = Mx + d. `terms` are present where the objectives also have terms that the player does not move."""

    is_quadratic = True

    def __init__(
        self, M: Jacobian, d: Array, sizes: Sequence[int], terms: Terms | None = None, rival_terms: Array | None = None
    ) -> None:
        """Without `terms`, `floors @ (x, 1)` may give what each player pays whatever it does."""
        super().__init__(sizes, 0.0 if terms is None else terms.offsets)
        self.M, self.d, self.terms, self._rival_terms = M, d, terms, rival_terms

    def gradient(self, x: Array) -> Array:
        return self.M @ x + self.d

    def jacobian(self, x: Array) -> Jacobian:
        return self.M

    def curvature(self, x: Array) -> Curvature:
        return self._curvature

    @cached_property
    def _curvature(self) -> Curvature:
        return super().curvature(self.d)

    def own_and_varying(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        moved = np.bincount(self.owner, x * (gradient - self._curvature.own_hessian @ x / 2), len(self.sizes))
        if self.terms is not None:
            return moved, self.terms.sums(x)
        return moved, moved if self._rival_terms is None else moved + self._rival_terms @ np.r_[x, 1.0]

    def undefined(self, x: Array, gradient: Array) -> Array:
        is_finite = np.isfinite(gradient)
        return np.zeros(0, int) if is_finite.all() else np.unique(self.owner[~is_finite])

    @property
    def gradient_constant_size(self) -> Array:
        return np.abs(self.d)

    def expanded_term_sizes(self, x: Array) -> Array:
        return (
            super().expanded_term_sizes(x) if self.terms is None else abs(self.terms).sums(np.maximum(np.abs(x), 1.0))
        )

    def typical_gradient(self, x: Array, reach: Array, unit: Array) -> Array:
        return np.maximum(np.abs(self.gradient(x)), self.M.row_max(unit))

    def player_function(self, player: int, own: slice) -> PlayerFunction:
        """½ y'Qy + (p + d)'y, where p is the rivals' part of the gradient."""
        M, size = self.M, self.sizes[player]
        y, p = ca.SX.sym("y", size), ca.SX.sym("p", size)
        cost = ca.bilin(casadi_matrix(M.block(own)), y, y) / 2 + ca.dot(p + self.d[own], y)
        rows = M.direct[own] if M.left is None else M.direct[own] + M.left[own] @ M.right
        is_rivals = self.owner != player
        return PlayerFunction(
            ca.Function("own", [y, p], [ca.densify(cost)]), rescale(rows, None, is_rivals.astype(float))
        )

    def gradient_entry_function(self, column: int) -> PlayerFunction:
        n = len(self.d)
        y, p = ca.SX.sym("y"), ca.SX.sym("p", n)
        row = np.eye(1, n, column)[0] @ self.M
        own, row[column] = row[column], 0.0
        return PlayerFunction(ca.Function("slope", [y, p], [own * y + ca.dot(row, p) + self.d[column]]), np.eye(n))

    def as_polynomials(self, lb: Array, ub: Array) -> list[Polynomial]:
        M, owner = self.M, self.owner.tolist()
        costs: list[Polynomial] = [defaultdict(float) for _ in self.sizes]
        for i, value in enumerate(self.d.tolist()):
            costs[owner[i]][(i,)] += value
        for i, j, value in zip(
            *(part.tolist() for part in entries(M.direct if M.left is None else M.direct + M.left @ M.right))
        ):
            is_square = i == j and lb[i] < ub[i]
            costs[owner[i]][(i,) if is_square else (min(i, j), max(i, j))] += (
                value / 2 if owner[i] == owner[j] else value
            )
        held = {i: float(lb[i]) for i in np.flatnonzero(lb == ub).tolist()}
        return [substituted(cost, held) for cost in costs]

    def sparsity_edges(self) -> tuple[Array, Array]:
        return self.M.sparsity_edges()

    def restricted(self, columns: Array, x: Array, as_dense: bool) -> "QuadraticCosts":
        M = self.M
        part = Jacobian(M.direct[columns][:, columns])
        if M.left is not None:
            used = np.unique(entries(M.left[columns])[1])
            part = Jacobian(part.direct, M.left[columns][:, used], M.right[used][:, columns])
        sizes = np.unique(self.owner[columns], return_counts=True)[1].tolist()
        return QuadraticCosts(Jacobian(part.dense()) if as_dense else part, self.d[columns], sizes)

    def rescaled(self, unit: Array, cost_unit: Array) -> "QuadraticCosts":
        factor = unit / cost_unit[self.owner]
        terms = None if self.terms is None else self.terms.rescaled(unit, cost_unit)
        floors = None if self._rival_terms is None else rescale(self._rival_terms, 1 / cost_unit, np.r_[unit, 1.0])
        return QuadraticCosts(self.M.rescaled(factor, unit), self.d * factor, self.sizes, terms, floors)
