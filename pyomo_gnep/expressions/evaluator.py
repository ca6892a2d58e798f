"""Evaluates CasADi expressions, and their exact derivatives, on arrays."""

from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.late_casadi import Compiled, Symbolic, ca
from pyomo_gnep.algebra.matrices import Array, Matrix, assemble
from pyomo_gnep.errors import ModelError

from .symbolic import column
from .tape import Tape

DERIVATIVE_LIMIT = 1_000_000  # second derivatives, each of which is an expression
REPLAY_LIMIT = 5000  # steps of a function that is worth replaying in Python after an overflow
LARGE_EXPONENT = 200.0  # a second derivative holds the cube of an exponential


class Evaluator:
    """Calls a CasADi function on NumPy buffers, which is many times faster than converting its matrices."""

    def __init__(self, inputs: list[Symbolic], output: Symbolic) -> None:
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
        if self._exponents is None:
            return False
        return bool((np.abs(self._exponents(*self._inputs).full()) > LARGE_EXPONENT).any())

    @cached_property
    def _exponents(self) -> "Compiled | None":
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


def limited_jacobian(expression: Symbolic, variables: Symbolic) -> Symbolic:
    count = ca.jacobian_sparsity(expression, variables).nnz()
    if count > DERIVATIVE_LIMIT:
        raise ModelError(
            f"The nonlinear terms have {count:,} second derivatives; the limit is {DERIVATIVE_LIMIT:,}. "
            "Write each sum that many players use as one named Expression."
        )
    return ca.jacobian(expression, variables)
