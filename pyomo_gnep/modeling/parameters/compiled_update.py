"""A game's costs and constraints at new values of its parameters, where these enter nonlinearly.

The *lifted* game has the parameters p as extra variables. Its compiled graph is kept, with p as inputs of their own, so
new values change nothing else. A function of degree 1 or 2 in the other variables x, such as p·x, is turned back into
coefficients, so that a linear-quadratic game stays one.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Matrix
from pyomo_gnep.expressions.functions import Functions
from pyomo_gnep.expressions.graph import QUOTIENT
from pyomo_gnep.games.costs import Costs
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.graph_constraints import GraphConstraints, compiled_constraints
from pyomo_gnep.games.graph_costs import GraphCosts, evaluations_before_translation
from pyomo_gnep.games.nonlinear_constraints import NonlinearConstraints
from pyomo_gnep.games.quadratic_costs import QuadraticCosts


class _Parametric:
    """Some outputs of a lifted game's functions, as functions of x alone."""

    def __init__(self, lifted: Functions, outputs: Array, is_parameter: Array) -> None:
        self._functions = lifted.selected(outputs).with_parameters(is_parameter)
        self._in_aggregates = lifted.aggregates[:, np.flatnonzero(is_parameter)]
        graph, degrees = self._functions.graph, self._functions.degrees()
        self.degrees, self._constant_nodes = degrees[graph.outputs], np.flatnonzero(degrees == 0)
        divisors = graph.children[graph.starts[np.flatnonzero(graph.kinds == QUOTIENT)] + 1]
        self._constant_divisors = divisors[degrees[divisors] == 0]

    def is_defined_at(self, p: Array) -> bool:
        """Test whether every term in the parameters alone has a value, and is not a divisor of zero."""
        values = self.at(p).node_values(np.zeros(len(self._functions.unit)))
        return bool(np.isfinite(values[self._constant_nodes]).all() and values[self._constant_divisors].all())

    def at(self, p: Array) -> Functions:
        return replace(self._functions, shifts=np.concatenate([p, self._in_aggregates @ p]))


@dataclass(frozen=True, eq=False)
class _CompiledTerms:
    """The complete values of quadratic costs, from their graph. This stands in for a list of their terms."""

    costs: Costs

    @property
    def offsets(self) -> Array | float:
        return self.costs.offsets

    def sums(self, x: Array) -> Array:
        return self.costs.own_and_varying(x, x)[1]

    def term_sizes(self, x: Array) -> Array:
        return np.zeros(len(self.costs.sizes))  # Nothing was multiplied out.

    def rescaled(self, unit: Array, cost_unit: Array) -> "_CompiledTerms":
        return _CompiledTerms(self.costs.rescaled(unit, cost_unit))


class CompiledCosts:
    """The costs of these players of a lifted game, as a function of the parameters."""

    def __init__(self, lifted: Game, players: list[int]) -> None:
        assert lifted.costs.functions is not None
        self._functions = _Parametric(lifted.costs.functions, np.array(players, int), lifted.is_decision)
        self._signs, self._sizes = lifted.labels.signs[players], [lifted.sizes[k] for k in players]
        self._offsets = np.broadcast_to(lifted.costs.offsets, lifted.players)[players]
        self._market_count, self._as_dense = len(lifted.markets), lifted.is_dense
        max_degrees = np.repeat([2, 1], [len(players) - self._market_count, self._market_count])
        self._is_quadratic = bool((self._functions.degrees <= max_degrees).all())

    def is_defined_at(self, p: Array) -> bool:
        return self._functions.is_defined_at(p)

    def at(self, p: Array) -> Costs:
        functions = self._functions.at(p)
        patience = np.inf if self._is_quadratic else evaluations_before_translation(functions, self._as_dense)
        costs = GraphCosts(
            functions, self._signs, self._sizes, self._market_count, self._as_dense, self._offsets, patience
        )
        if not self._is_quadratic:
            return costs if patience else costs.symbolic
        zero = np.zeros(len(functions.unit))
        return QuadraticCosts(costs.jacobian(zero), costs.gradient(zero), self._sizes, _CompiledTerms(costs))


class CompiledConstraints:
    """The nonlinear constraints of a lifted game. `order` lists those that are linear in x, and then the others."""

    def __init__(self, lifted: Game) -> None:
        assert lifted.constraints.nonlinear is not None and lifted.constraints.nonlinear.functions is not None
        functions, is_parameter = lifted.constraints.nonlinear.functions, lifted.is_decision
        is_linear = _Parametric(functions, np.arange(len(functions)), is_parameter).degrees <= 1
        self.order, self._as_dense = np.argsort(~is_linear, kind="stable"), lifted.is_dense
        self._linear, self._nonlinear = (
            _Parametric(functions, np.flatnonzero(mask), is_parameter) for mask in (is_linear, ~is_linear)
        )

    def is_defined_at(self, p: Array) -> bool:
        return self._linear.is_defined_at(p) and self._nonlinear.is_defined_at(p)

    def linear_at(self, p: Array) -> tuple[Matrix, Array]:
        """Return the coefficients and the constants of the constraints that are linear in x."""
        functions = self._linear.at(p)
        zero = np.zeros(len(functions.unit))
        A = functions.jacobian(zero, self._as_dense).multiplied_out()
        if not self._as_dense:
            A.eliminate_zeros()
            A.sort_indices()
        return A, functions.values(zero)

    def nonlinear_at(self, p: Array) -> NonlinearConstraints | GraphConstraints | None:
        functions = self._nonlinear.at(p)
        return compiled_constraints(functions, self._as_dense) if len(functions) else None
