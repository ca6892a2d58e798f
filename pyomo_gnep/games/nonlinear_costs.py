"""Nonlinear costs as a CasADi function, which pickles. It is the fastest form for a small game; see graph_costs.py.

A long linear sum that many costs share, such as a market's total output, is kept as one extra variable, called an
*aggregate*. The costs θ_k are thus functions of z = (x, Wx), where each row of W is an aggregate. By the chain rule,
the pseudo-gradient F, which stacks each player's gradient in its own variables, and its Jacobian are

    F_i = ∂θ_k/∂x_i + Σ_a W_ai·∂θ_k/∂z_a  for the owner k of x_i,        ∂F/∂x + (∂F/∂(Wx))·W,

with the partial derivatives taken in z. The second term of the Jacobian would be dense, so a large game keeps it as a
product. Each expression graph is built on first use.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.lazy_casadi import Compiled, Symbolic, ca
from pyomo_gnep.algebra.matrices import Array, Jacobian, Matrix, entries, owned_entries_of_product, rescale, stack
from pyomo_gnep.expressions.evaluator import Evaluator, limited_jacobian
from pyomo_gnep.expressions.player_functions import PlayerFunction, player_function
from pyomo_gnep.expressions.polynomials import Polynomial, multilinear
from pyomo_gnep.expressions.recorded import replayed
from pyomo_gnep.expressions.symbolic import additive_terms, casadi_matrix, column, columns_in, symbols, total
from pyomo_gnep.expressions.terms import TermFamilies

from .costs import Costs

# A cost may be flat or undefined at any one point, so its typical gradient is the median over this many samples.
GRADIENT_SAMPLES = 5
# The samples use only this share of the given radius, which may end at a bound where a cost is undefined.
GRADIENT_SAMPLE_RADIUS_SHARE = 0.9


def median_gradient(costs: Costs, x: Array, radius: Array) -> Array:
    """Return the median of |F| at a few random points within `radius` of x. NaN and infinity count as 0."""
    share = GRADIENT_SAMPLE_RADIUS_SHARE
    steps = np.random.default_rng(0).uniform(-share, share, (GRADIENT_SAMPLES, len(x))) * radius
    magnitudes = np.array([np.abs(costs.gradient(x + step)) for step in steps])
    return np.median(np.nan_to_num(magnitudes, posinf=0.0), axis=0)


class _CostGraph(NamedTuple):
    """The costs as CasADi expressions in z."""

    symbols: list[Symbolic]  # The entries of z, one by one.
    z: Symbolic  # The same symbols as a column.
    own_terms: Symbolic
    rival_terms: Symbolic


class NonlinearCosts(Costs):
    """Costs given by `function(z)` at z = (x, aggregates @ x).

    It has two outputs, with an entry for each player: the own terms, which depend on that player's variables, and the
    rival terms, which do not. Both are zero for a market, which is a last player that owns a price. The markets'
    entries of F are their clearing conditions, `conditions(z)`.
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
        """Take the CasADi function itself, or a callable that builds it on first use."""
        super().__init__(sizes, offsets)
        self._function = function
        self.aggregates = sparse.csr_array(aggregates)
        self._as_dense = as_dense
        self._conditions = conditions
        self._market_count = 0 if conditions is None else conditions.nnz_out(0)

    @cached_property
    def function(self) -> Compiled:
        return self._function if isinstance(self._function, ca.Function) else self._function()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # The conditions are read from F, because rescaled costs have them only there.
        market_entries = self._gradient_graph[-self._market_count :] if self._market_count else None
        conditions = None if market_entries is None else ca.Function("conditions", [self._graph.z], [market_entries])
        return NonlinearCosts, (self.function, self.aggregates, self.sizes, self._as_dense, self.offsets, conditions)

    @cached_property
    def _graph(self) -> _CostGraph:
        scalars = symbols(self.function.nnz_in(0))
        z = column(scalars)
        own_terms, rival_terms = self.function(z)
        return _CostGraph(scalars, z, own_terms, rival_terms)

    @cached_property
    def _gradient_graph(self) -> Symbolic:
        """F as an expression in z, by the chain rule from the partial derivatives that each player needs."""
        graph = self._graph
        costs = graph.own_terms[: len(self.sizes) - self._market_count, 0]
        partials, players, columns = self._partials_by_player(costs)
        # For the partial derivative ∂θ_k/∂z_c, the row of `chain_rule` holds ∂z_c/∂x_i for player k's variables i.
        selection = sparse.eye_array(len(graph.symbols), format="csr")[columns]
        chain_rule = owned_entries_of_product(selection, players, self.lift, self.owner)
        F = ca.densify(casadi_matrix(chain_rule.T) @ partials)
        if self._conditions is None:
            return F
        return ca.vertcat(F[: len(self.owner) - self._market_count, 0], self._conditions(graph.z))

    def _partials_by_player(self, costs: Symbolic) -> tuple[Symbolic, Array, Array]:
        """Differentiate each cost in its player's variables and in the aggregates on which it depends.

        Returns the column of the partial derivatives ∂θ_k/∂z_c, the player k of each, and the index c of each.
        """
        z, n, ends = self._graph.symbols, len(self.owner), np.cumsum(self.sizes).tolist()
        partials, keys = [], []
        for player, cost in enumerate(ca.vertsplit(costs)):
            needed = [i for i in columns_in(cost) if i >= n or ends[player] - self.sizes[player] <= i < ends[player]]
            if needed:
                partials.append(ca.gradient(cost, ca.vcat([z[index] for index in needed])))
                keys += [(player, index) for index in needed]
        players, columns = np.array(keys, int).reshape(-1, 2).T
        return column(partials), players, columns

    def term_families(self) -> TermFamilies:
        own_terms = ca.Function("own_terms", [self._graph.z], [self._graph.own_terms])
        return TermFamilies.of(replayed(own_terms, self.aggregates))

    @cached_property
    def lift(self) -> Matrix:
        """The matrix for which z = lift @ x."""
        return stack([sparse.eye_array(self.aggregates.shape[1]), self.aggregates])

    @cached_property
    def _gradient_evaluator(self) -> Evaluator:
        return Evaluator([self._graph.z], self._gradient_graph)

    @cached_property
    def _jacobian_evaluator(self) -> Evaluator:
        """An evaluator of the Jacobian of F in z."""
        z, F, first_price = self._graph.z, self._gradient_graph, len(self.owner) - self._market_count
        # A price makes a dense column, and its condition a dense row. A Jacobian with both takes a sweep for each
        # variable, so the markets' rows are differentiated separately.
        blocks = [F[:first_price, 0], F[first_price:, 0]] if self._market_count and first_price else [F]
        return Evaluator([z], ca.vcat([limited_jacobian(block, z) for block in blocks]))

    @cached_property
    def _terms_evaluator(self) -> Evaluator:
        """An evaluator of all players' own terms, followed by their rival terms."""
        graph = self._graph
        return Evaluator([graph.z], column([graph.own_terms, graph.rival_terms]))

    def _with_aggregates(self, x: Array) -> Array:
        """Return z = (x, aggregates @ x)."""
        return np.concatenate([x, self.aggregates @ x]) if self.aggregates.shape[0] else x

    def gradient(self, x: Array) -> Array:
        return self._gradient_evaluator(self._with_aggregates(x))

    def jacobian(self, x: Array) -> Jacobian:
        jacobian_in_z = self._jacobian_evaluator.matrix(self._with_aggregates(x), as_dense=self._as_dense)
        n = len(x)
        if not self.aggregates.shape[0]:
            return Jacobian(jacobian_in_z)
        jacobian = Jacobian(jacobian_in_z[:, :n], jacobian_in_z[:, n:], self.aggregates)
        return Jacobian(jacobian.dense()) if self._as_dense else jacobian

    def own_and_varying(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        own_terms, rival_terms = self._terms_evaluator(self._with_aggregates(x)).reshape(2, -1)
        return own_terms, own_terms + rival_terms

    def undefined_players(self, x: Array, gradient: Array) -> Array:
        return np.flatnonzero(~np.isfinite(self.own_and_varying(x, gradient)[1]))

    def overflows(self, x: Array) -> bool:
        return self._terms_evaluator.is_out_of_range(self._with_aggregates(x))

    def typical_gradient(self, x: Array, radius: Array, unit: Array) -> Array:
        return median_gradient(self, x, radius)

    @property
    def symbolic(self) -> "NonlinearCosts":
        return self

    def player_function(self, player: int, own: slice) -> PlayerFunction:
        return player_function(self._graph.own_terms[player], self._graph.symbols, self.aggregates, own)

    def gradient_entry_function(self, column: int) -> PlayerFunction:
        own = slice(column, column + 1)
        return player_function(self._gradient_graph[column], self._graph.symbols, self.aggregates, own)

    def as_polynomials(self, lb: Array, ub: Array) -> list[Polynomial]:
        return [multilinear(cost, self._graph.z, self.lift, lb, ub) for cost in ca.vertsplit(self._graph.own_terms)]

    def sparsity_edges(self) -> tuple[Array, Array]:
        """Join each additive term to its entries of z, and each aggregate that is used to its variables.

        The nodes are the entries of z and then the terms. The Hessian's pattern would not do, since the second
        derivatives of a term such as |x − y| vanish.
        """
        graph, n = self._graph, len(self.owner)
        terms = column([term for cost in ca.vertsplit(graph.own_terms) for term in additive_terms(cost)])
        rows, columns = (np.array(index, int) for index in ca.jacobian_sparsity(terms, graph.z).get_triplet())
        aggregates, variables, _ = entries(self.aggregates)
        is_used = np.isin(n + aggregates, columns)
        return np.r_[len(graph.symbols) + rows, n + aggregates[is_used]], np.r_[columns, variables[is_used]]

    def restricted(self, columns: Array, x: Array, as_dense: bool) -> "NonlinearCosts":
        players, sizes = np.unique(self.owner[columns], return_counts=True)
        y, point = ca.SX.sym("y", len(columns)), ca.SX(ca.DM(x))
        point[columns.tolist()] = y
        costs = self.function(casadi_matrix(self.lift) @ point)[0][players.tolist()]
        # Terms in the other variables are now constants. They are dropped, because they may be undefined at x, and
        # would widen a tolerance that is relative to the cost.
        kept = [total(term for term in additive_terms(cost) if not term.is_constant()) for cost in ca.vertsplit(costs)]
        function = ca.Function("costs", [y], [column(kept), ca.SX.zeros(len(players))])
        return NonlinearCosts(function, np.zeros((0, len(columns))), sizes.tolist(), as_dense)

    def rescaled(self, unit: Array, cost_unit: Array) -> "NonlinearCosts":
        z = self._graph.z
        # The aggregates keep their values, since the units go into their coefficients.
        unscaled_z = z * np.concatenate([unit, np.ones(self.aggregates.shape[0])])
        outputs = [ca.densify(output * (1 / cost_unit)) for output in self.function(unscaled_z)]
        aggregates = rescale(self.aggregates, None, unit)
        function = ca.Function("costs", [z], outputs)
        costs = NonlinearCosts(function, aggregates, self.sizes, self._as_dense, self.offsets / cost_unit)
        # Substituting into F takes one call of CasADi, whereas differentiating again would take one for each player.
        costs._graph = _CostGraph(self._graph.symbols, z, outputs[0], outputs[1])
        unscaled_gradient = self._gradient_evaluator.function(unscaled_z)
        costs._gradient_graph = ca.densify(unscaled_gradient * (unit / cost_unit[self.owner]))
        costs._market_count = self._market_count
        return costs
