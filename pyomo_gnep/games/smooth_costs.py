"""Nonlinear costs, with exact derivatives. They are stored as a CasADi function, which pickles."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.matrices import Array, Jacobian, Matrix, rescale
from pyomo_gnep.expressions.evaluator import Evaluator, limited_jacobian
from pyomo_gnep.expressions.late_casadi import Compiled, Symbolic, ca
from pyomo_gnep.expressions.symbolic import column, columns_in, symbols
from pyomo_gnep.expressions.views import OwnView, own_view

from .costs import Costs

PROBES = 5  # a nonlinear cost may be flat or undefined at any one point, so its slopes are sampled at this many
PROBE_REACH = 0.9  # of the distance to the nearest bound, at which a cost may be undefined


class SmoothCosts(Costs):
    """`function(z)`, at z = (x, aggregates @ x), gives the terms of each cost that its player moves, and the rest."""

    is_quadratic = False

    def __init__(
        self, function: Compiled, aggregates: Matrix, sizes: Sequence[int], as_dense: bool, offsets: Array | float = 0.0
    ) -> None:
        super().__init__(sizes, offsets)
        self.function, self.aggregates, self._as_dense = function, sparse.csr_array(aggregates), as_dense

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return SmoothCosts, (self.function, self.aggregates, self.sizes, self._as_dense, self.offsets)

    @cached_property
    def _graph(self) -> tuple[list[Symbolic], Symbolic, Symbolic]:
        z = symbols(self.function.nnz_in(0))
        moved, rest = self.function(column(z))
        return z, moved, rest

    @cached_property
    def _gradient_graph(self) -> Symbolic:
        z, moved, _ = self._graph
        n = self.aggregates.shape[1]
        by_variable = self.aggregates.tocsc()
        gradient: list[Symbolic] = []
        for player, size in enumerate(self.sizes):
            own = range(len(gradient), len(gradient) + size)
            used = [index for index in columns_in(moved[player]) if index >= n or index in own]
            partial = dict(zip(used, ca.vertsplit(ca.gradient(moved[player], column([z[index] for index in used])))))
            for i in own:
                stored = slice(*by_variable.indptr[i : i + 2])
                through = zip((n + by_variable.indices[stored]).tolist(), by_variable.data[stored].tolist())
                gradient.append(sum((w * partial[j] for j, w in through if j in partial), partial.get(i, ca.SX(0))))
        return column(gradient)

    @cached_property
    def _gradient(self) -> Evaluator:
        return Evaluator([column(self._graph[0])], self._gradient_graph)

    @cached_property
    def _second_derivatives(self) -> Evaluator:
        z = column(self._graph[0])
        return Evaluator([z], limited_jacobian(self._gradient_graph, z))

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
        z, moved, rest = self._graph
        return Evaluator([column(z)], column([moved, rest]))

    def parts(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        moved, rest = self._parts(self._lift(x)).reshape(2, -1)
        return moved, moved + rest

    def undefined(self, x: Array, gradient: Array) -> Array:
        return np.flatnonzero(~np.isfinite(self.parts(x, gradient)[1]))

    def typical_slopes(self, x: Array, reach: Array, unit: Array) -> Array:
        shifts = np.random.default_rng(0).uniform(-PROBE_REACH, PROBE_REACH, (PROBES, len(x))) * reach
        slopes = np.array([np.abs(self.gradient(x + shift)) for shift in shifts])
        return np.median(np.nan_to_num(slopes, posinf=0.0), axis=0)

    def own_view(self, player: int, own: slice) -> OwnView:
        z, moved, _ = self._graph
        return own_view(moved[player], z, self.aggregates, own)

    def rescaled(self, unit: Array, cost_unit: Array) -> "SmoothCosts":
        z = column(self._graph[0])
        outputs = self.function(z * np.concatenate([unit, np.ones(self.aggregates.shape[0])]))
        function = ca.Function("costs", [z], [ca.densify(output * (1 / cost_unit)) for output in outputs])
        aggregates = rescale(self.aggregates, None, unit)
        return SmoothCosts(function, aggregates, self.sizes, self._as_dense, self.offsets / cost_unit)
