"""A vector of nonlinear functions of x, as a compiled graph together with the affine map that gives its inputs.

The inputs are z = (unit · x, W (unit · x) + shifts). Each row of W is an *aggregate*: a long linear sum that is kept as
one extra variable. A parameter of the model is an aggregate with no terms, whose shift is its value. So neither new
units nor new data change the graph, or the plans for its derivatives.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.lazy_casadi import Symbolic, ca
from pyomo_gnep.algebra.matrices import Array, Jacobian, Matrix, assemble, group_max, rescale, stack

from .chain_rule import ChainRule
from .graph import CONSTANT_POWER, PRODUCT, QUOTIENT, SUM, Graph
from .symbolic import Translator, times, total

Plan = TypeVar("Plan")

# The aggregates in the terms' arguments are written out only if that takes at most this many entries for each edge.
MAX_ARGUMENT_ENTRIES_PER_EDGE = 30


@dataclass(frozen=True, eq=False)
class Functions:
    """The outputs of the graph, as functions of x. `plans` holds what depends only on the graph and the aggregates."""

    graph: Graph
    aggregates: Matrix
    shifts: Array
    unit: Array
    plans: dict[object, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, graph: Graph, aggregates: Matrix) -> "Functions":
        return cls(graph, aggregates, np.zeros(aggregates.shape[0]), np.ones(aggregates.shape[1]))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Functions, (self.graph, self.aggregates, self.shifts, self.unit)

    def __len__(self) -> int:
        return self.graph.size - self.graph.outputs.start

    def plan(self, key: object, make: Callable[[], Plan]) -> Plan:
        """Return the plan with this key, which is made on first use and is shared with every rescaled copy."""
        if key not in self.plans:
            self.plans[key] = make()
        found: Plan = self.plans[key]
        return found

    def node_values(self, x: Array) -> Array:
        """Return the value of every node. The last result is kept, since derivatives are wanted at the same point."""
        last_x, values = vars(self).get("_last", (None, None))
        if last_x is None or not np.array_equal(last_x, x):
            unscaled = self.unit * x
            values = self.graph.values(np.concatenate([unscaled, self.aggregates @ unscaled + self.shifts]))
            vars(self)["_last"] = x.copy(), values
        return np.asarray(values)

    def values(self, x: Array) -> Array:
        return self.node_values(x)[self.graph.outputs].copy()

    @property
    def chain_rule(self) -> ChainRule:
        graph, outputs = self.graph, np.arange(self.graph.outputs.start, self.graph.size)
        return self.plan(
            "outputs", lambda: ChainRule(graph.parents, graph.children, graph.levels, outputs, self.aggregates)
        )

    def jacobian(self, x: Array, as_dense: bool) -> Jacobian:
        """Return the outputs' derivatives in x. One that does not exist, as for √x at 0, is given as zero."""
        first = self.graph.partials(self.node_values(x), wants_second=False).first
        return self.chain_rule.jacobian(first, as_dense).rescaled(None, self.unit)

    def directional_derivative(self, x: Array, dx: Array) -> Array:
        """Return the outputs' derivatives along dx. One that does not exist is not finite."""
        graph = self.graph
        first, rates = graph.partials(self.node_values(x), wants_second=False).first, np.zeros(graph.size)
        rates[: graph.input_count] = self.lift @ dx
        for start, end in pairwise(graph.level_starts.tolist()):
            edges = slice(graph.starts[start], graph.starts[end])
            operand_rates = rates[graph.children[edges]]
            terms = np.where(operand_rates == 0, 0.0, first[edges] * operand_rates)
            rates[start:end] = np.bincount(graph.parents[edges] - start, terms, end - start)
        return rates[graph.outputs]

    def degrees(self) -> Array:
        """Return each node's degree as a polynomial in x, which is infinite if it is not written as one."""
        graph, degrees = self.graph, np.zeros(self.graph.size)
        degrees[: graph.input_count] = np.diff(self.lift.indptr) > 0
        for start, end in pairwise(graph.level_starts.tolist()):
            edges = np.arange(graph.starts[start], graph.starts[end])
            parents, operands = graph.parents[edges], degrees[graph.children[edges]]
            kinds, exponents = graph.kinds[parents], graph.numbers[parents]
            is_kept = (kinds <= PRODUCT) | ((kinds == QUOTIENT) & (edges == graph.starts[parents]))
            is_polynomial = (kinds == CONSTANT_POWER) & (exponents > 0) & (exponents % 1 == 0)
            factors = np.where(is_kept, 1.0, np.where(is_polynomial, exponents, np.inf))
            terms, rows = np.where(operands > 0, factors, 1.0) * operands, parents - start
            by_sum, by_product = group_max(rows, terms, end - start), np.bincount(rows, terms, end - start)
            degrees[start:end] = np.where(graph.kinds[start:end] == SUM, by_sum, by_product)
        return degrees

    def arguments(self) -> tuple[Matrix, Array]:
        """Return the linear parts A x of the nonlinear terms' arguments, and the size of what each is compared with.

        That is its constant, as the 3 in (x/1000 − 3)², or 1 for a multiple of one variable under a power or a
        function, as in exp(x/1000). A variable that is also the bare argument of one is left out.
        """
        graph = self.graph
        kinds, is_input = graph.kinds[graph.parents], graph.children < graph.input_count
        edges = np.flatnonzero(is_input & (kinds == SUM) & (graph.parents < graph.outputs.start))
        nodes, rows = np.unique(graph.parents[edges], return_inverse=True)
        shape = len(nodes), graph.input_count
        in_z = assemble(rows, graph.children[edges], graph.weights[edges], shape, as_dense=False)
        is_argument = np.bincount(graph.children[kinds > QUOTIENT], minlength=len(graph.kinds)) > 0
        is_monomial = is_argument[nodes] & (np.diff(graph.starts)[nodes] == 1) & (graph.numbers[nodes] == 0)
        sizes = np.where(is_monomial, 1.0, np.abs(graph.numbers[nodes] + in_z[:, len(self.unit) :] @ self.shifts))
        if np.diff(self.lift.indptr)[in_z.indices].sum() > MAX_ARGUMENT_ENTRIES_PER_EDGE * len(graph.children):
            in_z = rescale(in_z, None, 1.0 * (np.arange(graph.input_count) < len(self.unit)))
        return rescale(in_z @ self.lift, None, 1.0 * ~is_argument[: len(self.unit)]), sizes

    def rescaled(self, unit: Array) -> "Functions":
        """Return the same functions of y = x / unit."""
        return replace(self, unit=self.unit * unit)

    def selected(self, outputs: Array) -> "Functions":
        return replace(self, graph=self.graph.selected(outputs), plans={})

    def with_parameters(self, is_parameter: Array) -> "Functions":
        """Return the functions of the other variables, with the marked ones as the first aggregates, of value zero."""
        kept, parameters = np.flatnonzero(~is_parameter), np.flatnonzero(is_parameter)
        position = np.r_[np.argsort(np.r_[kept, parameters]), np.arange(len(is_parameter), self.graph.input_count)]
        aggregates = stack([sparse.csr_array((len(parameters), len(kept))), self.aggregates[:, kept]])
        return Functions.of(self.graph.with_inputs_moved(position), aggregates)

    @cached_property
    def scaled_aggregates(self) -> Matrix:
        """The matrix that gives the aggregates from x, without their shifts."""
        return rescale(self.aggregates, None, self.unit)

    @cached_property
    def lift(self) -> Matrix:
        """The matrix for which the inputs are `lift @ x`, without the aggregates' shifts."""
        return stack([sparse.diags_array(self.unit, format="csr"), self.scaled_aggregates])

    def translator(self, symbol: Callable[[int], Symbolic], expands_aggregates: bool = False) -> Translator:
        """Return a translator into CasADi, in which `symbol` gives the entries of (x, scaled_aggregates @ x).

        With `expands_aggregates`, it is asked for those of x only.
        """
        n, W = len(self.unit), self.scaled_aggregates

        def given(index: int) -> Symbolic:
            if index < n:
                return times(float(self.unit[index]), symbol(index))
            stored, shift = slice(*W.indptr[index - n : index - n + 2]), float(self.shifts[index - n])
            if expands_aggregates or stored.start == stored.stop:
                return total(map(times, W.data[stored].tolist(), map(symbol, W.indices[stored].tolist())), shift)
            return total([symbol(index)], shift)

        return Translator(self.graph, given)


class Symbols:
    """CasADi symbols that are named by their indices, and are made only when they are asked for."""

    def __init__(self) -> None:
        self._made: dict[int, Symbolic] = {}

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return [self[j] for j in range(index.start, index.stop)]
        if index not in self._made:
            self._made[index] = ca.SX.sym(str(index))
        return self._made[index]
