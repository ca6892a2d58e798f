"""Nonlinear costs, with exact derivatives. They are stored as a CasADi function, which pickles."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.lazy_casadi import Compiled, Symbolic, ca
from pyomo_gnep.algebra.matrices import Array, Jacobian, Matrix, entries, owned_entries_of_product, rescale, stack
from pyomo_gnep.expressions.evaluator import Evaluator, limited_jacobian
from pyomo_gnep.expressions.player_functions import PlayerFunction, player_function
from pyomo_gnep.expressions.polynomials import Polynomial, multilinear
from pyomo_gnep.expressions.symbolic import additive_terms, casadi_matrix, column, columns_in, symbols, total

from .costs import Costs

PROBES = 5  # a nonlinear cost may be flat or undefined at any one point, so its slopes are sampled at this many
MANY_PLAYERS, FEW_AGGREGATES = 100, 3  # a call for each player then costs more than a sweep for each aggregate
PROBE_REACH = 0.9  # of the distance to the nearest bound, at which a cost may be undefined


class NonlinearCosts(Costs):
    """`function(z)`, at z = (x, aggregates @ x), gives the terms of each cost that its player moves, and the rest.

    Both are zero for a market, whose slope is given instead, by `conditions(z)`.
    """

    is_quadratic = False

    def __init__(
        self,
        function: "Compiled | Callable[[], Compiled]",
        aggregates: Matrix,
        sizes: Sequence[int],
        as_dense: bool,
        offsets: Array | float = 0.0,
        conditions: "Compiled | None" = None,
    ) -> None:
        """`function` may be a way to make it, which is then called on first use."""
        super().__init__(sizes, offsets)
        self._function, self.aggregates, self._as_dense = function, sparse.csr_array(aggregates), as_dense
        self._conditions, self._markets = conditions, 0 if conditions is None else conditions.nnz_out(0)

    @cached_property
    def function(self) -> Compiled:
        return self._function if isinstance(self._function, ca.Function) else self._function()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        slopes = self._gradient_graph[-self._markets :] if self._markets else None
        conditions = None if slopes is None else ca.Function("conditions", [self._graph[1]], [slopes])
        return NonlinearCosts, (self.function, self.aggregates, self.sizes, self._as_dense, self.offsets, conditions)

    @cached_property
    def _graph(self) -> tuple[list[Symbolic], Symbolic, Symbolic, Symbolic]:
        """The symbols of z, their column, and the function's outputs in them."""
        z = symbols(self.function.nnz_in(0))
        stacked = column(z)
        first, second = self.function(stacked)
        return z, stacked, first, second

    @cached_property
    def _gradient_graph(self) -> Symbolic:
        """F in terms of z: the partial derivatives of each cost that its player needs, and then the chain rule."""
        z, stacked, moved, _ = self._graph
        costs = moved[: len(self.sizes) - self._markets, 0]
        partials, players, columns = self._partials_together(costs) or self._partials_one_by_one(costs)
        chain = owned_entries_of_product(
            sparse.eye_array(len(z), format="csr")[columns], players, self.lift, self.owner
        )
        slopes = ca.densify(casadi_matrix(chain.T) @ partials)
        if self._conditions is None:
            return slopes
        return ca.vertcat(slopes[: len(self.owner) - self._markets, 0], self._conditions(stacked))

    def _partials_one_by_one(self, costs: Symbolic) -> tuple[Symbolic, Array, Array]:
        """With the player and the column of each."""
        z, n, ends = self._graph[0], len(self.owner), np.cumsum(self.sizes).tolist()
        partials, keys = [], []
        for player, cost in enumerate(ca.vertsplit(costs)):
            used = [i for i in columns_in(cost) if i >= n or ends[player] - self.sizes[player] <= i < ends[player]]
            if used:
                partials.append(ca.gradient(cost, ca.vcat([z[index] for index in used])))
                keys += [(player, index) for index in used]
        players, columns = np.array(keys, int).reshape(-1, 2).T
        return column(partials), players, columns

    def _partials_together(self, costs: Symbolic) -> tuple[Symbolic, Array, Array] | None:
        """Where many players meet only through prices and a few aggregates, a few sweeps serve them all."""
        stacked, n = self._graph[1], len(self.owner)
        if costs.numel() < MANY_PLAYERS or self.aggregates.shape[0] > FEW_AGGREGATES:
            return None
        chosen = stacked[: n - self._markets, 0]
        players, columns = ca.jacobian_sparsity(costs, chosen).get_triplet()
        if (self.owner[columns] != players).any():
            return None
        by_aggregates = ca.jacobian(costs, stacked[n:, 0])
        players, aggregates = (np.array(index, int) for index in by_aggregates.sparsity().get_triplet())
        partials = ca.vertcat(ca.densify(ca.gradient(ca.sum1(costs), chosen)), ca.vec(by_aggregates.nz[:]))
        return partials, np.r_[self.owner[: chosen.numel()], players], np.r_[np.arange(chosen.numel()), n + aggregates]

    @property
    def own_terms(self) -> Compiled:
        """The first output of the function alone."""
        return ca.Function("moved", [self._graph[1]], [self._graph[2]])

    @cached_property
    def lift(self) -> Matrix:
        """z = lift @ x."""
        return stack([sparse.eye_array(self.aggregates.shape[1]), self.aggregates])

    @cached_property
    def _gradient(self) -> Evaluator:
        return Evaluator([self._graph[1]], self._gradient_graph)

    @cached_property
    def _second_derivatives(self) -> Evaluator:
        z, slopes, chosen = self._graph[1], self._gradient_graph, len(self.owner) - self._markets
        # A price and its condition make a dense column and a dense row, which together take a sweep for each variable.
        parts = [slopes[:chosen, 0], slopes[chosen:, 0]] if self._markets and chosen else [slopes]
        return Evaluator([z], ca.vcat([limited_jacobian(part, z) for part in parts]))

    def _lift(self, x: Array) -> Array:
        return np.concatenate([x, self.aggregates @ x]) if self.aggregates.shape[0] else x

    def gradient(self, x: Array) -> Array:
        return self._gradient(self._lift(x))

    def jacobian(self, x: Array) -> Jacobian:
        lifted = self._second_derivatives.matrix(self._lift(x), as_dense=self._as_dense)
        n = len(x)
        if not self.aggregates.shape[0]:
            return Jacobian(lifted)
        jacobian = Jacobian(lifted[:, :n], lifted[:, n:], self.aggregates)
        return Jacobian(jacobian.dense()) if self._as_dense else jacobian

    @cached_property
    def _parts(self) -> Evaluator:
        _, z, moved, rest = self._graph
        return Evaluator([z], column([moved, rest]))

    def own_and_varying(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        moved, rest = self._parts(self._lift(x)).reshape(2, -1)
        return moved, moved + rest

    def undefined(self, x: Array, gradient: Array) -> Array:
        return np.flatnonzero(~np.isfinite(self.own_and_varying(x, gradient)[1]))

    def overflows(self, x: Array) -> bool:
        return self._parts.is_out_of_range(self._lift(x))

    def typical_gradient(self, x: Array, reach: Array, unit: Array) -> Array:
        shifts = np.random.default_rng(0).uniform(-PROBE_REACH, PROBE_REACH, (PROBES, len(x))) * reach
        slopes = np.array([np.abs(self.gradient(x + shift)) for shift in shifts])
        return np.median(np.nan_to_num(slopes, posinf=0.0), axis=0)

    def player_function(self, player: int, own: slice) -> PlayerFunction:
        z, _, moved, _ = self._graph
        return player_function(moved[player], z, self.aggregates, own)

    def gradient_entry_function(self, column: int) -> PlayerFunction:
        return player_function(self._gradient_graph[column], self._graph[0], self.aggregates, slice(column, column + 1))

    def as_polynomials(self, lb: Array, ub: Array) -> list[Polynomial]:
        return [multilinear(cost, self._graph[1], self.lift, lb, ub) for cost in ca.vertsplit(self._graph[2])]

    def sparsity_edges(self) -> tuple[Array, Array]:
        """Each term links its columns. Second derivatives would not do, since those of a kink vanish."""
        z, _, moved, _ = self._graph
        terms = column([term for cost in ca.vertsplit(moved) for term in additive_terms(cost)])
        rows, columns = (np.array(index, int) for index in ca.jacobian_sparsity(terms, self._graph[1]).get_triplet())
        (aggregates, variables, _), n = entries(self.aggregates), len(self.owner)
        kept = np.isin(n + aggregates, columns)
        return np.r_[len(z) + rows, n + aggregates[kept]], np.r_[columns, variables[kept]]

    def restricted(self, columns: Array, x: Array, as_dense: bool) -> "NonlinearCosts":
        players, sizes = np.unique(self.owner[columns], return_counts=True)
        y, point = ca.SX.sym("y", len(columns)), ca.SX(ca.DM(x))
        point[columns.tolist()] = y
        moved = self.function(casadi_matrix(self.lift) @ point)[0][players.tolist()]
        # The other parts' terms are constants now, which may be undefined and would widen the tolerance.
        kept = [total(term for term in additive_terms(cost) if not term.is_constant()) for cost in ca.vertsplit(moved)]
        function = ca.Function("costs", [y], [column(kept), ca.SX.zeros(len(players))])
        return NonlinearCosts(function, np.zeros((0, len(columns))), sizes.tolist(), as_dense)

    def rescaled(self, unit: Array, cost_unit: Array) -> "NonlinearCosts":
        names, z = self._graph[:2]
        original = z * np.concatenate([unit, np.ones(self.aggregates.shape[0])])
        outputs = [ca.densify(output * (1 / cost_unit)) for output in self.function(original)]
        aggregates = rescale(self.aggregates, None, unit)
        costs = NonlinearCosts(
            ca.Function("costs", [z], outputs), aggregates, self.sizes, self._as_dense, self.offsets / cost_unit
        )
        # Differentiating takes a call for each player, and substituting takes one in all.
        costs._graph = names, z, outputs[0], outputs[1]
        costs._gradient_graph = ca.densify(self._gradient.function(original) * (unit / cost_unit[self.owner]))
        costs._markets = self._markets
        return costs
