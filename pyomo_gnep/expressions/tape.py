"""Replays a CasADi function on another number type, so that one expression can be evaluated in many ways.

A *tape* is the function's straight-line program: a list of elementary operations that read and write numbered memory
slots. It runs on any type that has Python's arithmetic operators and some way to apply exp, log and the like. The types
in use include NumPy arrays, intervals, values with rounding errors, the rules of convexity, and the expressions of SCIP
and of Pyomo. A *hinge* is the function max(z, 0).
"""

import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np

from pyomo_gnep.algebra.lazy_casadi import Compiled, ca
from pyomo_gnep.algebra.matrices import LONG_DOUBLE, Array
from pyomo_gnep.errors import Unsupported

from .elementary import ELEMENTARY_FUNCTIONS, EXPONENTIAL_FUNCTIONS, defined_value
from .rounded import Numbers

Term = TypeVar("Term")  # This is the number type on which a tape is replayed.
Apply = Callable[[str, Term], Term]  # It applies the elementary function with the given name.
Power = Callable[[Term | float, Term], Term]  # It raises a base to an exponent that is not a constant.
Inspect = Callable[[str, list[Term | float], Term | float], None]  # It takes an operation's name, operands and result.

# These operations need only Python's operators, so they work on every number type. The names are CasADi's.
_ARITHMETIC_OPERATIONS: dict[str, Callable[..., Any]] = {
    "assign": lambda a: a,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "twice": lambda a: 2.0 * a,
    "inv": lambda a: 1.0 / a,
    "sq": lambda a: a**2,
    # These two occur only in the derivatives of a hinge and of an absolute value.
    "le": lambda a, b: 1.0 * (a <= b),
    "sign": np.sign,
}


@cache
def _operation_names() -> dict[int, str]:
    """Return the name of each supported operation, by CasADi's code for it."""
    casadi_names = {"abs": "fabs", "hinge": "fmax"}
    # CasADi has no code for log10, which it writes in terms of log.
    names = [*_ARITHMETIC_OPERATIONS, *(ELEMENTARY_FUNCTIONS.keys() - {"log10"}), "pow", "const", "input", "output"]
    by_code = {getattr(ca, f"OP_{casadi_names.get(name, name).upper()}"): name for name in names}
    return by_code | {ca.OP_CONSTPOW: "pow"}


def _apply_by_method(name: str, term: Any) -> Any:
    """Apply a function by the term's own `apply` method, which every number type of this package has."""
    return term.apply(name)


class Tape:
    """The straight-line program of a CasADi function whose inputs and outputs are dense columns.

    `operations` is the set of the names of its operations, in which "" marks one that is not supported.
    """

    def __init__(self, function: Compiled) -> None:
        self._output_sizes = [function.nnz_out(index) for index in range(function.n_out())]
        names = _operation_names()
        steps = range(function.n_instructions())
        operations = [names.get(code, "") for code in map(function.instruction_id, steps)]
        constant, operands = function.instruction_constant, function.instruction_input
        sources = [(constant if name == "const" else operands)(step) for step, name in enumerate(operations)]
        self._instructions = list(zip(operations, sources, map(function.instruction_output, steps)))
        self.operations = set(operations)

    @property
    def instruction_count(self) -> int:
        """The number of instructions, which measures the cost of a replay."""
        return len(self._instructions)

    @property
    def tree_size(self) -> int:
        """The number of nodes that the outputs would have as trees, in which no subexpression is shared."""
        sizes, total = dict[int, int](), 0
        for name, source, target in self._instructions:
            if name == "output":
                total += sizes[source[0]]
            else:
                sizes[target[0]] = 1 if name in ("const", "input") else 1 + sum(sizes[slot] for slot in source)
        return total

    @property
    def can_overflow(self) -> bool:
        return bool(self.operations & EXPONENTIAL_FUNCTIONS)

    def values(self, inputs: Sequence[Array], shape: tuple[int, ...]) -> list[Array]:
        """Evaluate the function at many points, and return an array of shape (entries, *shape) for each output.

        The first axis of each input runs over its entries, and the other axes broadcast to `shape`. If an exponential
        may have overflowed or underflowed, as in a logit share, the evaluation is repeated in long double precision.
        """
        for dtype in (float, LONG_DOUBLE):
            faults: list[str] = []
            with np.errstate(over="call", under="call", call=lambda fault, _, faults=faults: faults.append(fault)):
                # The extra axis keeps scalars as arrays, for which an undefined term gives NaN and raises nothing.
                columns: list[Numbers] = [np.asarray(values, dtype)[..., None] for values in inputs]
                outputs = self.run(columns, defined_value)
            arrays = [np.empty((len(output), *shape, 1)) for output in outputs]
            for array, output in zip(arrays, outputs):
                for index, term in enumerate(output):
                    array[index] = term
            if not (faults and self.can_overflow):
                break
        return [array[..., 0] for array in arrays]

    def run(
        self,
        inputs: Sequence[Sequence[Term | float]],
        apply: Apply[Term] = _apply_by_method,
        power: Power[Term] = operator.pow,
        inspect: Inspect[Term] | None = None,
    ) -> list[list[Term | float]]:
        """Replay the tape on inputs of any number type, and return the entries of each output.

        A result that depends on floats alone stays a float. For the others, `apply` computes the elementary functions,
        and `power` the powers whose exponent is not a float. `inspect` is called after each operation. Raises
        `Unsupported` if an operation is unknown, or is undefined at its float operands.
        """
        outputs: list[list[Term | float]] = [[0.0] * size for size in self._output_sizes]
        memory: dict[int, Term | float] = {}
        # An instruction's source and target are lists of memory slots. The exceptions are the source of a constant,
        # which is its value, and the source of an input and target of an output, which are (column, entry) pairs.
        for name, source, target in self._instructions:
            if name == "const":
                memory[target[0]] = source
            elif name == "input":
                memory[target[0]] = inputs[source[0]][source[1]]
            elif name == "output":
                outputs[target[0]][target[1]] = memory[source[0]]
            else:
                operands = [memory[slot] for slot in source]
                memory[target[0]] = result = _operate(name, operands, apply, power)
                if inspect is not None:
                    inspect(name, operands, result)
        return outputs


def _operate(name: str, operands: list[Any], apply: Apply[Term], power: Power[Term]) -> Term | float:
    """Return the result of one operation, or raise `Unsupported` if it is unknown or has no finite real value."""
    try:
        if name in _ARITHMETIC_OPERATIONS:
            result = _ARITHMETIC_OPERATIONS[name](*operands)
        elif name == "pow":
            base, exponent = operands
            if isinstance(exponent, float):
                result = base ** (int(exponent) if exponent.is_integer() else exponent)
            else:
                result = power(base, exponent)
        elif name in ELEMENTARY_FUNCTIONS:
            # A hinge is fmax(z, 0), whose operands CasADi may swap.
            operand = operands[-1] if isinstance(operands[0], float) and operands[0] == 0 else operands[0]
            result = (
                float(defined_value(name, np.array(operand))) if isinstance(operand, float) else apply(name, operand)
            )
        else:
            raise Unsupported
    except ArithmeticError:
        raise Unsupported from None
    if isinstance(result, complex) or (isinstance(result, float) and not np.isfinite(result)):
        raise Unsupported
    return result
