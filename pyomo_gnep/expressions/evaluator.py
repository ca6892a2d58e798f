"""Evaluates CasADi expressions, and their exact derivatives, on arrays."""

from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.lazy_casadi import Compiled, Symbolic, ca
from pyomo_gnep.algebra.matrices import LONG_DOUBLE, Array, Matrix, assemble
from pyomo_gnep.errors import ModelError

from .symbolic import column
from .tape import Tape

DERIVATIVE_LIMIT = 1_000_000  # second derivatives, each of which is an expression
REPLAY_LIMIT = 5000  # steps of a function that is worth replaying in Python after an overflow
LARGE_EXPONENT = 200.0  # a second derivative holds the cube of an exponential
DOUBLE_EXPONENT, WIDE_EXPONENT = (float(-np.log(np.finfo(kind).tiny)) for kind in (float, LONG_DOUBLE))
FELT_EXPONENT = 50.0  # a smaller exponential, over one that has overflowed, is next to nothing in a double


class Evaluator:
    """Calls a CasADi function on NumPy buffers, which is many times faster than converting its matrices."""

    def __init__(self, inputs: list[Symbolic], output: Symbolic) -> None:
        self.function = ca.Function("evaluate", inputs, [output])
        self.shape = output.shape
        self.rows, self.columns = (np.array(index, int) for index in output.sparsity().get_triplet())
        self._inputs = [np.zeros(symbol.nnz()) for symbol in inputs]
        exponents = _exponents_in(self.function)
        self._output, self._exponents = np.zeros(output.nnz()), np.zeros(len(exponents))
        self._watched = ca.Function("watched", inputs, [output, column(exponents)]) if exponents else self.function
        self._buffer, self._run = self._watched.buffer()
        for index, values in enumerate(self._inputs):
            self._buffer.set_arg(index, values.data)
        for index, values in enumerate([self._output, self._exponents][: self._watched.n_out()]):
            self._buffer.set_res(index, values.data)

    def __call__(self, *arguments: Array) -> Array:
        """The nonzeros of the output."""
        for values, argument in zip(self._inputs, arguments):
            values[:] = argument
        self._run()
        if len(self._exponents) and self._has_overflowed():
            return self._tape.values(self._inputs, ())[0]
        return self._output.copy()

    def _has_overflowed(self) -> bool:
        """On the way to a value that may itself be ordinary, as in log(1 + exp(900)).

        A finite value can be wrong too: exp(705) / exp(710) comes out as zero.
        """
        sizes = np.abs(self._exponents)
        if not sizes.max() > LARGE_EXPONENT:
            return False
        is_lost = sizes > DOUBLE_EXPONENT
        return not np.isfinite(self._output.sum()) or bool(is_lost.any() and (sizes[~is_lost] > FELT_EXPONENT).any())

    def is_out_of_range(self, *arguments: Array) -> bool:
        """Whether an exponential is past even the wide numbers, so that a value that is not finite says nothing."""
        self(*arguments)
        return bool((np.abs(self._exponents) > WIDE_EXPONENT).any())

    @cached_property
    def _tape(self) -> Tape:
        return Tape(self.function)

    def matrix(self, *arguments: Array, as_dense: bool) -> Matrix:
        """A matrix of derivatives. Those that do not exist, as for √x at 0, are given as zero."""
        values = self(*arguments)
        return assemble(self.rows, self.columns, np.where(np.isfinite(values), values, 0.0), self.shape, as_dense)


def _exponents_in(function: Compiled) -> list[Symbolic]:
    count, growing = function.n_instructions(), (ca.OP_EXP, ca.OP_SINH, ca.OP_COSH)
    steps = [] if count > REPLAY_LIMIT else [k for k in range(count) if function.instruction_id(k) in growing]
    return [step.dep(0) for step in ca.vertsplit(function.instructions_sx()[steps])] if steps else []


def limited_jacobian(expression: Symbolic, variables: Symbolic) -> Symbolic:
    count = ca.jacobian_sparsity(expression, variables).nnz()
    if count > DERIVATIVE_LIMIT:
        raise ModelError(
            f"The nonlinear terms have {count:,} second derivatives; the limit is {DERIVATIVE_LIMIT:,}. "
            "Write each sum that many players use as one named Expression."
        )
    return ca.jacobian(expression, variables)
