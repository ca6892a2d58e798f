"""The nonlinear constraints of a game, with first and second derivatives by automatic differentiation.

They are stored as one CasADi function g(x), which is all that is pickled. Their limits are kept by `Constraints`.
"""

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.lazy_casadi import Compiled, ca
from pyomo_gnep.algebra.matrices import Array, Jacobian, Matrix, assemble
from pyomo_gnep.expressions.evaluator import Evaluator, limited_jacobian
from pyomo_gnep.expressions.functions import Functions
from pyomo_gnep.expressions.player_functions import PlayerFunction, player_function
from pyomo_gnep.expressions.recorded import replayed
from pyomo_gnep.expressions.symbolic import casadi_matrix, column, symbols
from pyomo_gnep.expressions.terms import TermFamilies


class NonlinearConstraints:
    """The vector g(x) = `function(x)` of the nonlinear constraints' bodies.

    `values(x)` evaluates it, and `sparsity` gives the rows and columns of the nonzeros of its Jacobian.
    """

    def __init__(self, function: Compiled, functions: Functions | None = None) -> None:
        """`functions` is the compiled graph from which the CasADi function was translated, if there is one."""
        self.function, self.functions = function, functions
        self._x = symbols(function.nnz_in(0))
        x = column(self._x)
        self._bodies = ca.densify(function(x))
        self._jacobian_graph = limited_jacobian(self._bodies, x)
        self.values = Evaluator([x], self._bodies)
        self._jacobian = Evaluator([x], self._jacobian_graph)
        self.sparsity = self._jacobian.rows, self._jacobian.columns
        self._hessians: dict[bytes, Evaluator] = {}

    def __reduce__(self) -> tuple[type, tuple[Compiled]]:
        return NonlinearConstraints, (self.function,)

    def jacobian(self, x: Array, as_dense: bool) -> Matrix:
        return self._jacobian.matrix(x, as_dense=as_dense)

    def hessian(self, x: Array, owner: Array, has_multiplier: Array, multipliers: Array, as_dense: bool) -> Jacobian:
        """Return the Jacobian of the vector whose entry i is Σ_r λ_ri·∂g_r/∂x_i.

        Players can have different multipliers on one constraint, so there is a λ_ri for each entry (r, i) of
        `sparsity` that the mask `has_multiplier` selects. If λ_ri does not depend on i, this is the Hessian of λ'g.
        The other entries are left out of the expression graph, rather than multiplied by zero: a market's price that
        appears in thousands of budget constraints would give the result a dense row.
        """
        if (key := has_multiplier.tobytes()) not in self._hessians:
            variables, weights = column(self._x), ca.SX.sym("multipliers", int(has_multiplier.sum()))
            partials = self._jacobian_graph.nz[np.flatnonzero(has_multiplier).tolist()] if weights.numel() else weights
            columns = self.sparsity[1][has_multiplier]
            count = len(columns)
            sum_by_variable = assemble(columns, np.arange(count), np.ones(count), (len(x), count), as_dense=False)
            weighted_gradient = casadi_matrix(sum_by_variable) @ (ca.vec(partials) * weights)
            self._hessians[key] = Evaluator([variables, weights], limited_jacobian(weighted_gradient, variables))
        return Jacobian(self._hessians[key].matrix(x, multipliers, as_dense=as_dense))

    def player_function(self, indices: Array, own: slice) -> PlayerFunction:
        """Return these constraints as a function of one player's variables `x[own]`, with the rivals' as parameters."""
        bodies = column([self._bodies[int(index)] for index in indices])
        return player_function(bodies, self._x, sparse.csr_array((0, len(self._x))), own)

    def term_families(self) -> TermFamilies:
        return TermFamilies.of(replayed(self.function, sparse.csr_array((0, len(self._x)))))

    def selected(self, indices: Array, columns: Array | None = None) -> "NonlinearConstraints":
        """Return these constraints in all variables, or in `columns`, which must include all on which they depend."""
        x = self._x if columns is None else [self._x[i] for i in columns.tolist()]
        bodies = ca.densify(self._bodies[indices.tolist(), 0])
        return NonlinearConstraints(ca.Function("constraints", [column(x)], [bodies]))

    def rescaled(self, unit: Array, constraint_unit: Array) -> "NonlinearConstraints":
        """Return g(unit * y) / constraint_unit, as a function of y."""
        y = column(self._x)
        bodies = ca.densify(self.function(y * unit) * (1 / constraint_unit))
        return NonlinearConstraints(ca.Function("constraints", [y], [bodies]))
