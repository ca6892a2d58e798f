"""Nonlinear costs as a compiled graph, whose values and derivatives are computed on arrays.

An array operation has a fixed cost, which a small game that is evaluated many times does not repay. Such a game is
translated into CasADi (nonlinear_costs.py): a tiny one at once, and any other once it has been evaluated often enough.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.lazy_casadi import Symbolic, ca
from pyomo_gnep.algebra.matrices import Array, Jacobian, assemble, entries
from pyomo_gnep.expressions.functions import Functions, Symbols
from pyomo_gnep.expressions.gradients import PlayerGradients
from pyomo_gnep.expressions.graph import SUM
from pyomo_gnep.expressions.player_functions import PlayerFunction, player_function
from pyomo_gnep.expressions.polynomials import Polynomial
from pyomo_gnep.expressions.rounded import Rounded
from pyomo_gnep.expressions.symbolic import Translator, column, times, total
from pyomo_gnep.expressions.terms import TermFamilies
from pyomo_gnep.thresholds import MAX_SAFE_EXPONENT, SOLVE_ERROR

from .costs import Costs
from .nonlinear_costs import NonlinearCosts, median_gradient

# A graph with at most this many edges is translated at once.
MAX_TINY_GRAPH_EDGES = 300
# One with more than this is never translated whole, since its second derivatives could take too long to write out.
MAX_TRANSLATED_GRAPH_EDGES = 3000
# Translating and differentiating an edge takes about as long as evaluating one level of a graph this many times.
LEVEL_EVALUATIONS_PER_TRANSLATED_EDGE = 1.0


def evaluations_before_translation(functions: Functions, as_dense: bool) -> float:
    """Return after how many evaluations on arrays it would have been quicker to translate the graph into CasADi."""
    graph = functions.graph
    if len(graph.children) > MAX_TRANSLATED_GRAPH_EDGES or not as_dense:
        return math.inf
    if len(graph.children) <= MAX_TINY_GRAPH_EDGES:
        return 0
    return LEVEL_EVALUATIONS_PER_TRANSLATED_EDGE * len(graph.children) / len(graph.level_starts)


class GraphCosts(Costs):
    """Costs that are `weights` times the outputs of `functions`, one for each player.

    The last `market_count` players are markets. Their outputs are their clearing conditions, which are their entries of
    the pseudo-gradient F, and their costs are zero. `patience` is the number of evaluations before the costs are
    translated into CasADi.
    """

    is_quadratic = False
    functions: Functions

    def __init__(
        self,
        functions: Functions,
        weights: Array,
        sizes: Sequence[int],
        market_count: int,
        as_dense: bool,
        offsets: Array | float,
        patience: float,
    ) -> None:
        super().__init__(sizes, offsets)
        self.functions, self.weights, self.market_count = functions, weights, market_count
        self.as_dense, self.patience = as_dense, patience
        self._optimising_players = len(sizes) - market_count
        self._row_factors = functions.unit * weights[self.owner]
        self._symbols = Symbols()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        arguments = self.functions, self.weights, self.sizes, self.market_count, self.as_dense, self.offsets
        return GraphCosts, (*arguments, self.patience)

    @property
    def _gradients(self) -> PlayerGradients:
        functions, players = self.functions, np.arange(self._optimising_players)
        markets = np.arange(len(players), len(self.sizes))
        return functions.plan(
            "gradients",
            lambda: PlayerGradients(functions.graph, functions.aggregates, self.owner, players, players, markets),
        )

    @cached_property
    def _term_edges(self) -> slice:
        """The edges of the graph that lead from the optimising players' outputs to their terms."""
        graph = self.functions.graph
        return slice(*graph.starts[[graph.outputs.start, graph.outputs.start + self._optimising_players]])

    def _node_values(self, x: Array) -> Array | None:
        """Return the values of the graph's nodes, or None if CasADi should be used, as it is after an overflow."""
        self.patience -= 1
        if self.patience < 0:
            return None
        values = self.functions.node_values(x)
        may_overflow = (
            self.patience < math.inf and (np.abs(values[self.functions.graph.exponents]) > MAX_SAFE_EXPONENT).any()
        )
        return None if may_overflow else values

    def gradient(self, x: Array) -> Array:
        if (values := self._node_values(x)) is None:
            return self.symbolic.gradient(x)
        return self._row_factors * self._gradients.gradient(values, np.ones(self._optimising_players))

    def jacobian(self, x: Array) -> Jacobian:
        last_x, jacobian = vars(self).get("_last_jacobian", (None, None))
        if jacobian is not None and np.array_equal(last_x, x):
            return jacobian
        if (values := self._node_values(x)) is None:
            return self.symbolic.jacobian(x)
        unscaled = self._gradients.jacobian(values, np.ones(self._optimising_players), self.as_dense)
        jacobian = unscaled.rescaled(self._row_factors, self.functions.unit)
        self._last_jacobian = x.copy(), jacobian
        return jacobian

    def own_and_varying(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        if (values := self._node_values(x)) is None:
            return self.symbolic.own_and_varying(x, gradient)
        graph, edges = self.functions.graph, self._term_edges
        terms = np.where(self._gradients.is_own_edge[edges], graph.weights[edges] * values[graph.children[edges]], 0.0)
        own_terms = np.bincount(graph.parents[edges] - graph.outputs.start, terms, len(self.sizes))
        varying = np.where(np.arange(len(self.sizes)) < self._optimising_players, values[graph.outputs], 0.0)
        return self.weights * own_terms, self.weights * varying

    def undefined_players(self, x: Array, gradient: Array) -> Array:
        return np.flatnonzero(~np.isfinite(self.own_and_varying(x, gradient)[1]))

    def overflows(self, x: Array) -> bool:
        if self.patience < math.inf:
            return self.symbolic.overflows(x)
        return bool(np.isinf(np.exp(np.abs(self.functions.node_values(x)[self.functions.graph.exponents]))).any())

    def typical_gradient(self, x: Array, radius: Array, unit: Array) -> Array:
        return median_gradient(self, x, radius)

    def rescaled(self, unit: Array, cost_unit: Array) -> "GraphCosts":
        functions, weights, offsets = self.functions.rescaled(unit), self.weights / cost_unit, self.offsets / cost_unit
        return GraphCosts(functions, weights, self.sizes, self.market_count, self.as_dense, offsets, self.patience)

    def _terms(self, translator: Translator, player: int, is_wanted: Array, constant: float = 0.0) -> Symbolic:
        """Return the sum of the marked terms of a player's cost."""
        return times(float(self.weights[player]), total(translator.terms(player, is_wanted), constant))

    def _condition(self, translator: Translator, market: int) -> Symbolic:
        """Return the entry of F that belongs to this player, who is a market."""
        price, node = len(self.owner) - len(self.sizes) + market, self.functions.graph.outputs.start + market
        return times(float(self._row_factors[price]), translator.expression(node))

    @cached_property
    def symbolic(self) -> NonlinearCosts:
        functions, is_own = self.functions, self._gradients.is_own_edge
        symbols, players = Symbols(), range(self._optimising_players)
        translator, z = functions.translator(symbols.__getitem__), column(symbols[0 : functions.graph.input_count])
        constants, zeros = functions.graph.numbers[functions.graph.outputs].tolist(), [ca.SX(0.0)] * self.market_count
        own_terms = [self._terms(translator, k, is_own) for k in players]
        is_rival = ~is_own
        rival_terms = [self._terms(translator, k, is_rival, constants[k]) for k in players]
        function = ca.Function("costs", [z], [column(own_terms + zeros), column(rival_terms + zeros)])
        conditions = [self._condition(translator, k) for k in range(len(players), len(self.sizes))]
        condition_function = ca.Function("conditions", [z], [column(conditions)]) if conditions else None
        aggregates = functions.scaled_aggregates
        costs = NonlinearCosts(function, aggregates, self.sizes, self.as_dense, self.offsets, condition_function)
        costs.functions = functions
        return costs

    def player_function(self, player: int, own: slice) -> PlayerFunction:
        cost = self._terms(self._translator, player, self._gradients.is_own_edge)
        return player_function(cost, self._symbols, self.functions.scaled_aggregates, own)

    @property
    def is_large(self) -> bool:
        return len(self.functions.graph.children) > MAX_TRANSLATED_GRAPH_EDGES

    def condensed_player_function(self, player: int, own: slice) -> PlayerFunction:
        """Make each nonlinear node that the player cannot change a parameter, and all such terms of a sum a single one.

        A firm's logit share then has one parameter for all of its rivals' products.
        """
        graph, own_nodes = self.functions.graph, self._gradients.nodes_of(player)
        edges = graph.edges_of(own_nodes[own_nodes < graph.outputs.start])[0]
        operands, parents = graph.children[edges], graph.parents[edges]
        is_cut = (
            ~np.isin(operands, own_nodes) & (operands >= graph.input_count) & self._gradients.has_variables[operands]
        )
        # A sum is a parameter's key, and so is any other node's operand.
        keys, rows = np.unique(np.where(graph.kinds[parents] == SUM, parents, operands)[is_cut], return_inverse=True)
        pairs, first = np.unique(rows * graph.size + operands[is_cut], return_index=True)
        weights = assemble(
            *np.divmod(pairs, graph.size), graph.weights[edges[is_cut]][first], (len(keys), graph.size), False
        )

        translator, is_own_key = self.functions.translator(self._symbols.__getitem__), np.isin(keys, own_nodes)
        translator.is_skipped = (
            np.bincount(edges[is_cut & (graph.kinds[parents] == SUM)], minlength=len(graph.children)) > 0
        )
        for key, is_sum in zip(keys.tolist(), is_own_key.tolist()):
            (translator.added if is_sum else translator.known)[key] = self._symbols[key]
        cost = self._terms(translator, player, self._gradients.is_own_edge)

        def offsets(x: Array) -> Rounded:
            values = self.functions.node_values(x)
            return Rounded(weights @ values, SOLVE_ERROR * (abs(weights) @ np.abs(values)))

        function = player_function(cost, self._symbols, self.functions.scaled_aggregates, own, keys.tolist())
        return replace(function, offsets=offsets)

    @cached_property
    def _translator(self) -> Translator:
        return self.functions.translator(self._symbols.__getitem__)

    def gradient_entry_function(self, column: int) -> PlayerFunction:
        return self.symbolic.gradient_entry_function(column)

    def as_polynomials(self, lb: Array, ub: Array) -> list[Polynomial]:
        return self.symbolic.as_polynomials(lb, ub)

    def term_families(self) -> TermFamilies:
        return TermFamilies.of(self.functions, self.weights, self._gradients.is_own_edge)

    def sparsity_edges(self) -> tuple[Array, Array]:
        """Join each node that a player's own term needs to its operands, and each such aggregate to its variables."""
        graph, n = self.functions.graph, len(self.owner)
        is_needed = np.zeros(graph.size, bool)
        is_needed[graph.children[self._term_edges][self._gradients.is_own_edge[self._term_edges]]] = True
        ends = graph.starts[graph.level_starts[:-1]].tolist()
        for edges in map(slice, ends[-2::-1], ends[:0:-1]):
            is_needed[graph.children[edges][is_needed[graph.parents[edges]]]] = True
        # A constant that two terms share does not link them.
        is_link = is_needed[graph.parents] & self._gradients.has_variables[graph.children]
        aggregates, variables, _ = entries(self.functions.aggregates)
        is_used = is_needed[n + aggregates]
        return np.r_[graph.parents[is_link], n + aggregates[is_used]], np.r_[
            graph.children[is_link], variables[is_used]
        ]

    def restricted(self, columns: Array, x: Array, as_dense: bool) -> NonlinearCosts:
        players, sizes = np.unique(self.owner[columns], return_counts=True)
        y = ca.SX.sym("y", len(columns))
        kept = dict(zip(columns.tolist(), ca.vertsplit(y)))
        translator = self.functions.translator(lambda i: kept[i] if i in kept else ca.SX(float(x[i])), True)
        # Terms in the other variables are now constants. They are dropped, because they may be undefined at x, and
        # would widen a tolerance that is relative to the cost.
        costs = []
        for k in players.tolist():
            terms = translator.terms(k, self._gradients.is_own_edge)
            costs.append(times(float(self.weights[k]), total(term for term in terms if not term.is_constant())))
        function = ca.Function("costs", [y], [column(costs), ca.SX.zeros(len(players))])
        return NonlinearCosts(function, np.zeros((0, len(columns))), sizes.tolist(), as_dense)
