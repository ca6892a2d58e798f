"""Fast numerical evaluation of CasADi expressions, such as costs and their exact derivatives, at one point at a time.

CasADi computes in double precision, where an exponential can overflow on the way to an ordinary result, as in log(1 +
exp(900)). The exponents are therefore checked at every call. After an overflow the function is evaluated again from its
*tape*, the list of its elementary operations, which can be run in long double precision.
"""

from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.lazy_casadi import Compiled, Symbolic, ca
from pyomo_gnep.algebra.matrices import LONG_DOUBLE, Array, Matrix, assemble
from pyomo_gnep.errors import ModelError
from pyomo_gnep.thresholds import MAX_NEGLIGIBLE_EXPONENT, MAX_SAFE_EXPONENT

from .symbolic import column
from .tape import Tape

# A model may have at most this many nonzero second derivatives, since each is an expression held in memory.
MAX_SYMBOLIC_DERIVATIVES = 1_000_000
# A function with more instructions than this is too slow to replay in Python, so it is not checked for overflow.
MAX_REPLAY_INSTRUCTIONS = 5000
# Beyond this exponent, exp(−x) underflows in double precision, and exp(x) is about to overflow.
MAX_DOUBLE_EXPONENT = float(-np.log(np.finfo(float).tiny))
# This is the corresponding exponent for long double precision.
MAX_LONG_DOUBLE_EXPONENT = float(-np.log(np.finfo(LONG_DOUBLE).tiny))


class Evaluator:
    """A matrix of expressions, compiled into a function of the input symbols.

    It calls CasADi on fixed NumPy buffers, which is many times faster than converting to and from CasADi's matrices.
    `rows` and `columns` give the positions of the output's structural nonzeros.
    """

    def __init__(self, inputs: list[Symbolic], output: Symbolic) -> None:
        self.function = ca.Function("evaluate", inputs, [output])
        self.shape = output.shape
        self.rows, self.columns = (np.array(index, int) for index in output.sparsity().get_triplet())
        self._inputs = [np.zeros(symbol.nnz()) for symbol in inputs]
        exponents = _exponents_in(self.function)
        self._output, self._exponents = np.zeros(output.nnz()), np.zeros(len(exponents))
        # The exponents are computed as a second output, so that each call can be checked for overflow.
        self._with_exponents = self.function
        if exponents:
            self._with_exponents = ca.Function("with_exponents", inputs, [output, column(exponents)])
        self._buffer, self._run = self._with_exponents.buffer()
        for index, values in enumerate(self._inputs):
            self._buffer.set_arg(index, values.data)
        for index, values in enumerate([self._output, self._exponents][: self._with_exponents.n_out()]):
            self._buffer.set_res(index, values.data)

    def __call__(self, *arguments: Array) -> Array:
        """Return the values of the output's structural nonzeros, given an array for each input."""
        for values, argument in zip(self._inputs, arguments):
            values[:] = argument
        self._run()
        if len(self._exponents) and self._has_overflowed():
            return self._tape.values(self._inputs, ())[0]
        return self._output.copy()

    def _has_overflowed(self) -> bool:
        """Test whether an exponential may have overflowed in the last call, in a way that changes the result.

        Even a finite result can be wrong: exp(705) / exp(710) comes out as zero.
        """
        sizes = np.abs(self._exponents)
        if not sizes.max() > MAX_SAFE_EXPONENT:
            return False
        if not np.isfinite(self._output.sum()):
            return True
        overflows = sizes > MAX_DOUBLE_EXPONENT
        return bool(overflows.any() and (sizes[~overflows] > MAX_NEGLIGIBLE_EXPONENT).any())

    def is_out_of_range(self, *arguments: Array) -> bool:
        """Test whether an exponential is beyond even long double precision at these arguments.

        If so, a result that is not finite does not show that the expression is undefined.
        """
        self(*arguments)
        return bool((np.abs(self._exponents) > MAX_LONG_DOUBLE_EXPONENT).any())

    @cached_property
    def _tape(self) -> Tape:
        return Tape(self.function)

    def matrix(self, *arguments: Array, as_dense: bool) -> Matrix:
        """Return the output as a matrix of derivatives. One that does not exist, as for √x at 0, is given as zero."""
        values = self(*arguments)
        return assemble(self.rows, self.columns, np.where(np.isfinite(values), values, 0.0), self.shape, as_dense)


def _exponents_in(function: Compiled) -> list[Symbolic]:
    """Return the argument of every exp, sinh and cosh in the function, or none if it is too long to replay."""
    count = function.n_instructions()
    if count > MAX_REPLAY_INSTRUCTIONS:
        return []
    exponentials = (ca.OP_EXP, ca.OP_SINH, ca.OP_COSH)
    indices = [k for k in range(count) if function.instruction_id(k) in exponentials]
    return [node.dep(0) for node in ca.vertsplit(function.instructions_sx()[indices])] if indices else []


def limited_jacobian(expression: Symbolic, variables: Symbolic) -> Symbolic:
    """Return the symbolic Jacobian of a gradient, or raise `ModelError` if it would have too many nonzeros."""
    count = ca.jacobian_sparsity(expression, variables).nnz()
    if count > MAX_SYMBOLIC_DERIVATIVES:
        raise ModelError(
            f"The nonlinear terms have {count:,} second derivatives; the limit is {MAX_SYMBOLIC_DERIVATIVES:,}. "
            "Write each sum that many players use as one named Expression."
        )
    return ca.jacobian(expression, variables)
