"""Nonlinear costs and constraints with exact derivatives. They are stored as CasADi functions, which pickle."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from ..errors import ModelError
from ..matrices import Array, Jacobian, Matrix, assemble, rescale
from .symbolic import casadi_matrix, column
from .tape import Tape

DERIVATIVE_LIMIT = 1_000_000  # second derivatives, each of which is an expression
REPLAY_LIMIT = 5000  # steps of a function that is worth replaying in Python after an overflow
LARGE_EXPONENT = 200.0  # a second derivative holds the cube of an exponential


class Evaluator:
    """Calls a CasADi function on NumPy buffers, which is many times faster than converting its matrices."""

    def __init__(self, inputs: list[Any], output: Any) -> None:
        self._function = ca.Function("evaluate", inputs, [output])
        self.shape = output.shape
        self.rows, self.columns = (np.array(index, int) for index in output.sparsity().get_triplet())
        self._inputs = [np.zeros(symbol.nnz()) for symbol in inputs]
        self._output = np.zeros(output.nnz())
        self._buffer, self._run = self._function.buffer()
        for index, values in enumerate(self._inputs):
            self._buffer.set_arg(index, values.data)
        self._buffer.set_res(0, self._output.data)

    def __call__(self, *arguments: Array) -> Array:
        """The nonzeros of the output."""
        for values, argument in zip(self._inputs, arguments):
            values[:] = argument
        self._run()
        if not np.isfinite(self._output.sum()) and self._has_overflowed():
            return self._tape.values(self._inputs, ())[0]
        return self._output.copy()

    def _has_overflowed(self) -> bool:
        """On the way to a value that may itself be ordinary, as in log(1 + exp(900))."""
        return self._exponents is not None and bool(
            (np.abs(self._exponents(*self._inputs).full()) > LARGE_EXPONENT).any()
        )

    @cached_property
    def _exponents(self) -> Any:
        if self._function.n_instructions() > REPLAY_LIMIT:
            return None
        steps = ca.vertsplit(self._function.instructions_sx())
        exponents = [step.dep(0) for step in steps if step.op() in (ca.OP_EXP, ca.OP_SINH, ca.OP_COSH)]
        return ca.Function("exponents", self._function.sx_in(), [column(exponents)]) if exponents else None

    @cached_property
    def _tape(self) -> Tape:
        return Tape(self._function)

    def matrix(self, *arguments: Array, as_dense: bool) -> Matrix:
        """A matrix of derivatives. Those that do not exist, as for √x at 0, are given as zero."""
        values = self(*arguments)
        return assemble(self.rows, self.columns, np.where(np.isfinite(values), values, 0.0), self.shape, as_dense)


def columns_in(expression: Any) -> list[int]:
    """The columns that an expression depends on; each symbol is named by its column."""
    return [int(symbol.name()) for symbol in ca.symvar(expression)]


def symbols(count: int) -> list[Any]:
    return [ca.SX.sym(str(index)) for index in range(count)]


@dataclass(frozen=True, eq=False)
class OwnView:
    """An expression as one player sees it: `function(own variables, rivals @ x)`."""

    function: Any
    rivals: Matrix


def own_view(expression: Any, z: list[Any], aggregates: Matrix, own: slice) -> OwnView:
    """Separate the player's variables from everything else in an expression of z = (x, aggregates @ x)."""
    n = aggregates.shape[1]
    others = [index for index in columns_in(expression) if not own.start <= index < own.stop]
    y, p = column(z[own]), ca.SX.sym("p", len(others))
    replacements, rows, columns, values = [], [], [], []
    for row, index in enumerate(others):
        variables, weights = np.array([index]), np.ones(1)
        if index >= n:
            stored = slice(*aggregates.indptr[index - n : index - n + 2])
            variables, weights = aggregates.indices[stored], aggregates.data[stored]
        mine = (own.start <= variables) & (variables < own.stop)
        replacements.append(sum((float(w) * z[i] for i, w in zip(variables[mine], weights[mine])), p[row]))
        rows.append(np.full((~mine).sum(), row))
        columns.append(variables[~mine])
        values.append(weights[~mine])
    if not others:
        return OwnView(ca.Function("own", [y, p], [expression]), np.zeros((0, n)))
    expression = ca.substitute(expression, column([z[index] for index in others]), column(replacements))
    shape = len(others), n
    rivals = assemble(np.concatenate(rows), np.concatenate(columns), np.concatenate(values), shape, as_dense=False)
    return OwnView(ca.Function("own", [y, p], [ca.densify(expression)]), rivals)


def _jacobian(expression: Any, variables: Any) -> Any:
    count = ca.jacobian_sparsity(expression, variables).nnz()
    if count > DERIVATIVE_LIMIT:
        raise ModelError(
            f"The nonlinear terms have {count:,} second derivatives; the limit is {DERIVATIVE_LIMIT:,}. "
            "Write each sum that many players use as one named Expression."
        )
    return ca.jacobian(expression, variables)


class SmoothCosts:
    """`function(z)`, at z = (x, aggregates @ x), gives the terms of each cost that its player moves, and the rest.

    The constants that were added to the costs are kept apart, as `offsets`.
    """

    def __init__(
        self, function: Any, aggregates: Matrix, sizes: Sequence[int], as_dense: bool, offsets: Array | float = 0.0
    ) -> None:
        self.function, self.aggregates, self.offsets = function, sparse.csr_array(aggregates), offsets
        self._sizes, self._as_dense = sizes, as_dense

    def __reduce__(self) -> tuple[Any, ...]:
        return SmoothCosts, (self.function, self.aggregates, self._sizes, self._as_dense, self.offsets)

    @cached_property
    def _graph(self) -> tuple[list[Any], Any, Any]:
        z = symbols(self.function.nnz_in(0))
        return z, *self.function(column(z))

    @cached_property
    def _gradient_graph(self) -> Any:
        z, moved, _ = self._graph
        n = self.aggregates.shape[1]
        by_variable = self.aggregates.tocsc()
        gradient: list[Any] = []
        for player, size in enumerate(self._sizes):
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
        return Evaluator([z], _jacobian(self._gradient_graph, z))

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

    def parts(self, x: Array) -> Array:
        """Two rows: what each player moves of its cost, and the rest but for the offset."""
        return self._parts(self._lift(x)).reshape(2, -1)

    def values(self, x: Array, slices: Sequence[slice]) -> Array:
        return self.parts(x).sum(axis=0) + self.offsets

    def own_view(self, player: int, own: slice) -> OwnView:
        z, moved, _ = self._graph
        return own_view(moved[player], z, self.aggregates, own)

    def rescaled(self, unit: Array, cost_unit: Array, owner: Array) -> "SmoothCosts":
        z = column(self._graph[0])
        outputs = self.function(z * np.concatenate([unit, np.ones(self.aggregates.shape[0])]))
        function = ca.Function("costs", [z], [ca.densify(output * (1 / cost_unit)) for output in outputs])
        aggregates = rescale(self.aggregates, None, unit)
        return SmoothCosts(function, aggregates, self._sizes, self._as_dense, self.offsets / cost_unit)


class CurvedRows:
    """The bodies `function(x)` of the nonlinear constraints."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self._x = symbols(function.nnz_in(0))
        x = column(self._x)
        self._bodies = ca.densify(function(x))
        self._jacobian_graph = _jacobian(self._bodies, x)
        self.values = Evaluator([x], self._bodies)
        self._jacobian = Evaluator([x], self._jacobian_graph)
        self.mentions = self._jacobian.rows, self._jacobian.columns

    @classmethod
    def from_lifted(cls, z: Any, bodies: Any, aggregates: Matrix) -> "CurvedRows":
        x = ca.SX.sym("x", aggregates.shape[1])
        lifted = ca.vertcat(x, casadi_matrix(aggregates) @ x)
        return cls(ca.Function("rows", [x], [ca.densify(ca.Function("lifted", [z], [bodies])(lifted))]))

    def __reduce__(self) -> tuple[Any, ...]:
        return CurvedRows, (self.function,)

    def jacobian(self, x: Array, as_dense: bool) -> Matrix:
        return self._jacobian.matrix(x, as_dense=as_dense)

    @cached_property
    def _hessian(self) -> Evaluator:
        x, prices = column(self._x), ca.SX.sym("prices", self._jacobian_graph.nnz())
        priced = ca.SX(self._jacobian_graph.sparsity(), prices) * self._jacobian_graph
        return Evaluator([x, prices], _jacobian(ca.sum1(priced).T, x))

    def hessian(self, x: Array, prices: Array, as_dense: bool) -> Matrix:
        """The derivative of Σ_r price_ri·∂g_r/∂x_i, given a price for each pair (r, i) of `mentions`."""
        return self._hessian.matrix(x, prices, as_dense=as_dense)

    def own_view(self, rows: Array, own: slice) -> OwnView:
        bodies = column([self._bodies[int(row)] for row in rows])
        return own_view(bodies, self._x, sparse.csr_array((0, len(self._x))), own)

    def selected(self, rows: Array) -> "CurvedRows":
        return CurvedRows(ca.Function("rows", [column(self._x)], [column([self._bodies[int(row)] for row in rows])]))

    def rescaled(self, unit: Array, row_unit: Array) -> "CurvedRows":
        x = column(self._x)
        return CurvedRows(ca.Function("rows", [x], [ca.densify(self.function(x * unit) * (1 / row_unit))]))


def quadratic_view(M: Jacobian, d: Array, own: slice) -> OwnView:
    """The view of a quadratic cost ½ y'Qy + (p + d)'y, where p is the rivals' part of the gradient."""
    size = own.stop - own.start
    y, p = ca.SX.sym("y", size), ca.SX.sym("p", size)
    cost = ca.bilin(casadi_matrix(M.block(own)), y, y) / 2 + ca.dot(p + d[own], y)
    rows = M.direct[own] if M.left is None else M.direct[own] + M.left[own] @ M.right
    outside = np.ones(len(d))
    outside[own] = 0
    return OwnView(ca.Function("own", [y, p], [ca.densify(cost)]), rescale(rows, None, outside))
