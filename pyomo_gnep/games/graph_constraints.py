"""Nonlinear constraints as a compiled graph, whose values and derivatives are computed on arrays.

They have the interface of `NonlinearConstraints`, into which a small game's are translated instead.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.lazy_casadi import Compiled, Symbolic, ca
from pyomo_gnep.algebra.matrices import Array, Jacobian, Matrix, entries
from pyomo_gnep.expressions.functions import Functions, Symbols
from pyomo_gnep.expressions.gradients import PlayerGradients
from pyomo_gnep.expressions.player_functions import PlayerFunction, player_function
from pyomo_gnep.expressions.symbolic import Translator, column, times
from pyomo_gnep.expressions.terms import TermFamilies

from .graph_costs import evaluations_before_translation
from .nonlinear_constraints import NonlinearConstraints


class GraphConstraints:
    """The vector g(x) of the nonlinear constraints' bodies, which is `weights` times the outputs of `functions`."""

    def __init__(self, functions: Functions, weights: Array) -> None:
        self.functions, self.weights, self._symbols = functions, weights, Symbols()

    def __reduce__(self) -> tuple[type, tuple[Functions, Array]]:
        return GraphConstraints, (self.functions, self.weights)

    @property
    def sparsity(self) -> tuple[Array, Array]:
        """The rows and columns of the nonzeros of the Jacobian."""
        return self.functions.plan("sparsity", lambda: entries(self.functions.chain_rule.sparsity())[:2])

    def values(self, x: Array) -> Array:
        return self.weights * self.functions.values(x)

    def jacobian(self, x: Array, as_dense: bool) -> Matrix:
        return self.functions.jacobian(x, as_dense).rescaled(self.weights, None).multiplied_out()

    def hessian(self, x: Array, owner: Array, has_multiplier: Array, multipliers: Array, as_dense: bool) -> Jacobian:
        """Return the Jacobian of the vector whose entry i is Σ_r λ_ri·∂g_r/∂x_i, as `NonlinearConstraints` does."""
        functions = self.functions

        def make_plan() -> tuple[PlayerGradients, Array, Array]:
            rows, columns = (index[has_multiplier] for index in self.sparsity)
            # A player has the same multiplier in all of its variables, so one entry stands for each.
            chosen = np.unique(rows * len(owner) + np.searchsorted(owner, owner[columns]), return_index=True)[1]
            players, outputs = owner[columns[chosen]], rows[chosen]
            return (
                PlayerGradients(functions.graph, functions.aggregates, owner, players, outputs, chosen[:0]),
                chosen,
                outputs,
            )

        gradients, chosen, outputs = functions.plan((owner.tobytes(), has_multiplier.tobytes()), make_plan)
        unscaled = gradients.jacobian(functions.node_values(x), multipliers[chosen] * self.weights[outputs], as_dense)
        return unscaled.rescaled(functions.unit, functions.unit)

    def _bodies(self, translator: Translator, indices: Array) -> Symbolic:
        first = self.functions.graph.outputs.start
        return column([times(float(self.weights[r]), translator.expression(first + r)) for r in indices.tolist()])

    def _translated(self, indices: Array, columns: Array) -> Compiled:
        """Return these constraints as a CasADi function of these variables."""
        bodies = self._bodies(self.functions.translator(self._symbols.__getitem__, True), indices)
        return ca.Function("constraints", [column([self._symbols[i] for i in columns.tolist()])], [bodies])

    @cached_property
    def function(self) -> Compiled:
        return self._translated(np.arange(len(self.weights)), np.arange(len(self.functions.unit)))

    @cached_property
    def _translator(self) -> Translator:
        return self.functions.translator(self._symbols.__getitem__)

    def player_function(self, indices: Array, own: slice) -> PlayerFunction:
        """Return these constraints as a function of one player's variables `x[own]`, with the rivals' as parameters."""
        aggregates = sparse.csr_array(self.functions.scaled_aggregates)
        return player_function(self._bodies(self._translator, indices), self._symbols, aggregates, own)

    def term_families(self) -> TermFamilies:
        return TermFamilies.of(self.functions, self.weights)

    def selected(self, indices: Array, columns: Array | None = None) -> "GraphConstraints | NonlinearConstraints":
        """Return these constraints in all variables, or in `columns`, which must include all on which they depend."""
        if columns is None:
            return GraphConstraints(self.functions.selected(indices), self.weights[indices])
        return NonlinearConstraints(self._translated(indices, columns))

    def rescaled(self, unit: Array, constraint_unit: Array) -> "GraphConstraints":
        """Return g(unit * y) / constraint_unit, as a function of y."""
        return GraphConstraints(self.functions.rescaled(unit), self.weights / constraint_unit)


def compiled_constraints(functions: Functions, as_dense: bool) -> GraphConstraints | NonlinearConstraints:
    """Return the functions as the bodies of constraints, in the form that is fastest at their size."""
    constraints = GraphConstraints(functions, np.ones(len(functions)))
    if evaluations_before_translation(functions, as_dense) == np.inf:
        return constraints
    return NonlinearConstraints(constraints.function, functions)
