"""Quadratic costs, whose pseudo-gradient (each player's gradient in its own variables, stacked) is F(x) = Mx + d.

The terms of player k's cost that depend on its own variables x_k are

    ½ x_k'M_kk x_k + x_k'(Σ_{j≠k} M_kj x_j + d_k)  =  x_k'(F_k(x) − ½ M_kk x_k).

So M and d determine the equilibria. Terms in the rivals' variables alone matter only for the value of a cost, and are
stored separately. M may have the form `direct + left @ right`, where each row of `right` is an *aggregate*: a long
linear sum, such as a market's total output, that would make M dense if it were multiplied out.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.lazy_casadi import ca
from pyomo_gnep.algebra.matrices import Array, Jacobian, Matrix, entries, rescale
from pyomo_gnep.compatibility import LoadsOldPickles
from pyomo_gnep.expressions.player_functions import PlayerFunction
from pyomo_gnep.expressions.polynomials import Polynomial, substituted
from pyomo_gnep.expressions.recorded import compiled
from pyomo_gnep.expressions.symbolic import casadi_matrix
from pyomo_gnep.expressions.terms import TermFamilies

from .costs import Costs, Curvature


class CostValues(Protocol):
    """What gives the players' complete costs. `Terms` says what each member means."""

    @property
    def offsets(self) -> Array | float: ...

    def sums(self, x: Array) -> Array: ...

    def term_sizes(self, x: Array) -> Array: ...

    def rescaled(self, unit: Array, cost_unit: Array) -> "CostValues": ...


@dataclass(frozen=True, eq=False)
class Terms:
    """The players' complete costs, as a list of terms in z = (x, aggregates @ x + shifts, 1).

    Term t adds `coefficient[t] * z[first[t]] * z[second[t]]` to the cost of `player[t]`.
    """

    player: Array
    first: Array
    second: Array
    coefficient: Array
    aggregates: Matrix
    offsets: Array  # The constant that the user added to each cost, which is not among the terms.
    shifts: Array | float = 0.0  # The constant in each aggregate, which comes from the model's parameters.

    def sums(self, x: Array) -> Array:
        """Return the sum of each player's terms at x, which is its cost less the offset."""
        z = np.concatenate([x, self.aggregates @ x + self.shifts if self.aggregates.shape[0] else [], [1.0]])
        return np.bincount(self.player, self.coefficient * z[self.first] * z[self.second], len(self.offsets))

    def term_sizes(self, x: Array) -> Array:
        """Return the sum of the absolute values of each player's terms, at a point that is not negative."""
        coefficient, aggregates, shifts = np.abs(self.coefficient), abs(self.aggregates), np.abs(self.shifts)
        return replace(self, coefficient=coefficient, aggregates=aggregates, shifts=shifts).sums(x)

    def rescaled(self, unit: Array, cost_unit: Array) -> "Terms":
        """Return the terms in the variables x / unit, with each player's divided by its `cost_unit`."""
        z_unit = np.concatenate([unit, np.ones(self.aggregates.shape[0] + 1)])
        coefficient = self.coefficient * z_unit[self.first] * z_unit[self.second] / cost_unit[self.player]
        aggregates = rescale(self.aggregates, None, unit)
        offsets = self.offsets / cost_unit
        return Terms(self.player, self.first, self.second, coefficient, aggregates, offsets, self.shifts)


class QuadraticCosts(Costs, LoadsOldPickles):
    """Costs with the pseudo-gradient F(x) = Mx + d.

    If the costs also have terms in the rivals' variables alone, their values come from `terms`, which lists them in
    full. Without `terms`, `rival_terms @ (x, 1)` may give the part of each cost that its player cannot change.
    """

    is_quadratic = True

    def __init__(
        self,
        M: Jacobian,
        d: Array,
        sizes: Sequence[int],
        terms: CostValues | None = None,
        rival_terms: Array | None = None,
    ) -> None:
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
        return super().curvature(self.d)  # The Jacobian is constant, so any vector serves as the point.

    def own_and_varying(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        own_terms = np.bincount(self.owner, x * (gradient - self._curvature.own_hessian @ x / 2), len(self.sizes))
        if self.terms is not None:
            return own_terms, self.terms.sums(x)
        return own_terms, own_terms if self._rival_terms is None else own_terms + self._rival_terms @ np.r_[x, 1.0]

    def undefined_players(self, x: Array, gradient: Array) -> Array:
        is_finite = np.isfinite(gradient)
        return np.zeros(0, int) if is_finite.all() else np.unique(self.owner[~is_finite])

    @property
    def gradient_constant_size(self) -> Array:
        return np.abs(self.d)

    def expanded_term_sizes(self, x: Array) -> Array:
        if self.terms is None:
            return super().expanded_term_sizes(x)
        return self.terms.term_sizes(np.maximum(np.abs(x), 1.0))

    def typical_gradient(self, x: Array, radius: Array, unit: Array) -> Array:
        """Return |F(x)| or, where it is larger, the most that moving one variable by its unit changes that entry."""
        return np.maximum(np.abs(self.gradient(x)), self.M.row_max(unit))

    def player_function(self, player: int, own: slice) -> PlayerFunction:
        """Return ½ y'M_kk y + (p + d_k)'y, where y holds player k's variables and p = Σ_{j≠k} M_kj x_j."""
        M, size = self.M, self.sizes[player]
        y, p = ca.SX.sym("y", size), ca.SX.sym("p", size)
        cost = ca.bilin(casadi_matrix(M.block(own)), y, y) / 2 + ca.dot(p + self.d[own], y)
        own_rows = M.direct[own] if M.left is None else M.direct[own] + M.left[own] @ M.right
        is_rival_variable = self.owner != player
        rival_coefficients = rescale(own_rows, None, is_rival_variable.astype(float))
        return PlayerFunction(ca.Function("own", [y, p], [ca.densify(cost)]), rival_coefficients)

    def gradient_entry_function(self, column: int) -> PlayerFunction:
        """Return M_ii y + Σ_{j≠i} M_ij p_j + d_i for i = `column`, where the parameters p are all of x."""
        n = len(self.d)
        y, p = ca.SX.sym("y"), ca.SX.sym("p", n)
        row = np.eye(1, n, column)[0] @ self.M
        diagonal = row[column]
        row[column] = 0.0
        entry = diagonal * y + ca.dot(row, p) + self.d[column]
        return PlayerFunction(ca.Function("gradient_entry", [y, p], [entry]), np.eye(n))

    def as_polynomials(self, lb: Array, ub: Array) -> list[Polynomial]:
        M, owner = self.M, self.owner.tolist()
        costs: list[Polynomial] = [defaultdict(float) for _ in self.sizes]
        for i, value in enumerate(self.d.tolist()):
            costs[owner[i]][(i,)] += value
        rows, columns, values = entries(M.direct if M.left is None else M.direct + M.left @ M.right)
        for i, j, value in zip(rows.tolist(), columns.tolist(), values.tolist()):
            is_square_of_binary = i == j and lb[i] < ub[i]  # A binary variable equals its square.
            monomial = (i,) if is_square_of_binary else (min(i, j), max(i, j))
            costs[owner[i]][monomial] += value / 2 if owner[i] == owner[j] else value
        fixed_values = {i: float(lb[i]) for i in np.flatnonzero(lb == ub).tolist()}
        return [substituted(cost, fixed_values) for cost in costs]

    def term_families(self) -> TermFamilies:
        """Return no terms. Only convex quadratic costs are tested, and those stay above their tangents."""
        return TermFamilies.of(compiled([0.0] * len(self.sizes), sparse.csr_array((0, len(self.d)))))

    def sparsity_edges(self) -> tuple[Array, Array]:
        return self.M.sparsity_edges()

    def restricted(self, columns: Array, x: Array, as_dense: bool) -> "QuadraticCosts":
        """Keep the rows and columns of M for these variables, and the aggregates that those rows use."""
        M = self.M
        block = Jacobian(M.direct[columns][:, columns])
        if M.left is not None:
            aggregates = np.unique(entries(M.left[columns])[1])
            block = Jacobian(block.direct, M.left[columns][:, aggregates], M.right[aggregates][:, columns])
        sizes = np.unique(self.owner[columns], return_counts=True)[1].tolist()
        return QuadraticCosts(Jacobian(block.dense()) if as_dense else block, self.d[columns], sizes)

    def rescaled(self, unit: Array, cost_unit: Array) -> "QuadraticCosts":
        gradient_factor = unit / cost_unit[self.owner]
        terms = None if self.terms is None else self.terms.rescaled(unit, cost_unit)
        rival_terms = None if self._rival_terms is None else rescale(self._rival_terms, 1 / cost_unit, np.r_[unit, 1.0])
        M, d = self.M.rescaled(gradient_factor, unit), self.d * gradient_factor
        return QuadraticCosts(M, d, self.sizes, terms, rival_terms)
