"""Nonlinear constraints, with exact derivatives. They are stored as a CasADi function, which pickles."""

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.lazy_casadi import Compiled, Symbolic, ca
from pyomo_gnep.algebra.matrices import Array, Matrix, assemble
from pyomo_gnep.expressions.evaluator import Evaluator, limited_jacobian
from pyomo_gnep.expressions.player_functions import PlayerFunction, player_function
from pyomo_gnep.expressions.symbolic import casadi_matrix, column, symbols


class NonlinearConstraints:
    """The bodies `function(x)` of the nonlinear constraints."""

    def __init__(self, function: Compiled) -> None:
        self.function = function
        self._x = symbols(function.nnz_in(0))
        x = column(self._x)
        self._bodies = ca.densify(function(x))
        self._jacobian_graph = limited_jacobian(self._bodies, x)
        self.values = Evaluator([x], self._bodies)
        self._jacobian = Evaluator([x], self._jacobian_graph)
        self.sparsity = self._jacobian.rows, self._jacobian.columns
        self._hessians: dict[bytes, Evaluator] = {}

    @classmethod
    def from_lifted(cls, z: Symbolic, bodies: Symbolic, aggregates: Matrix) -> "NonlinearConstraints":
        x = ca.SX.sym("x", aggregates.shape[1])
        lifted = ca.vertcat(x, casadi_matrix(aggregates) @ x)
        return cls(ca.Function("rows", [x], [ca.densify(ca.Function("lifted", [z], [bodies])(lifted))]))

    def __reduce__(self) -> tuple[type, tuple[Compiled]]:
        return NonlinearConstraints, (self.function,)

    def jacobian(self, x: Array, as_dense: bool) -> Matrix:
        return self._jacobian.matrix(x, as_dense=as_dense)

    def hessian(self, x: Array, is_priced: Array, prices: Array, as_dense: bool) -> Matrix:
        """The derivative of Σ_r price_ri·∂g_r/∂x_i, given a price for each pair (r, i) of `mentions` that is priced.

        The others are left out of the graph: a market price in thousands of budgets would give it a dense row.
        """
        if (key := is_priced.tobytes()) not in self._hessians:
            variables, paid = column(self._x), ca.SX.sym("prices", int(is_priced.sum()))
            slopes = self._jacobian_graph.nz[np.flatnonzero(is_priced).tolist()] if paid.numel() else paid
            columns = self.sparsity[1][is_priced]
            gathering = assemble(columns, np.arange(len(columns)), np.ones(len(columns)), (len(x), len(columns)), False)
            priced = casadi_matrix(gathering) @ (ca.vec(slopes) * paid)
            self._hessians[key] = Evaluator([variables, paid], limited_jacobian(priced, variables))
        return self._hessians[key].matrix(x, prices, as_dense=as_dense)

    def player_function(self, rows: Array, own: slice) -> PlayerFunction:
        bodies = column([self._bodies[int(row)] for row in rows])
        return player_function(bodies, self._x, sparse.csr_array((0, len(self._x))), own)

    def selected(self, rows: Array, columns: Array | None = None) -> "NonlinearConstraints":
        """These rows, as functions of these variables, which must be all that they mention."""
        x = self._x if columns is None else [self._x[i] for i in columns.tolist()]
        return NonlinearConstraints(ca.Function("rows", [column(x)], [ca.densify(self._bodies[rows.tolist(), 0])]))

    def rescaled(self, unit: Array, row_unit: Array) -> "NonlinearConstraints":
        x = column(self._x)
        return NonlinearConstraints(ca.Function("rows", [x], [ca.densify(self.function(x * unit) * (1 / row_unit))]))
