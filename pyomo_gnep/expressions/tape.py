"""Replays a CasADi function in another algebra: arrays, intervals, curvature rules, SCIP's expressions or Pyomo's."""

import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np

from pyomo_gnep.algebra.lazy_casadi import Compiled, ca
from pyomo_gnep.algebra.matrices import LONG_DOUBLE, Array
from pyomo_gnep.errors import Unsupported

from .rounded import FUNCTIONS, Numbers

Term = TypeVar("Term")  # a value in the algebra of a replay
Apply = Callable[[str, Term], Term]
Power = Callable[[Term | float, Term], Term]
Inspect = Callable[[str, list[Term | float], Term | float], None]  # an operation's name, its operands and its result

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "assign": lambda a: a,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "twice": lambda a: 2.0 * a,
    "inv": lambda a: 1.0 / a,
    "sq": lambda a: a**2,
    "le": lambda a, b: 1.0 * (a <= b),  # only in the derivative of a hinge
}
_OVERFLOWING = {"exp", "sinh", "cosh"}


@cache
def _operation_names() -> dict[int, str]:
    """By CasADi's codes. It writes log10 with log."""
    spelt = {"abs": "fabs", "hinge": "fmax"}
    names = [*_ARITHMETIC, *(FUNCTIONS.keys() - {"log10"}), "pow", "const", "input", "output"]
    return {getattr(ca, f"OP_{spelt.get(name, name).upper()}"): name for name in names} | {ca.OP_CONSTPOW: "pow"}


def _by_method(name: str, term: Any) -> Any:
    """For the algebras of this package, whose terms apply functions to themselves."""
    return term.apply(name)


def _by_numpy(name: str, term: Numbers) -> Numbers:
    return FUNCTIONS[name][0](term)


class Tape:
    """The straight-line program of a function whose inputs and outputs are dense columns."""

    def __init__(self, function: Compiled) -> None:
        self._sizes = [function.nnz_out(index) for index in range(function.n_out())]
        names = _operation_names()
        steps = range(function.n_instructions())
        operations = [names.get(code, "") for code in map(function.instruction_id, steps)]
        constant, operands = function.instruction_constant, function.instruction_input
        sources = [(constant if name == "const" else operands)(step) for step, name in enumerate(operations)]
        self._steps = list(zip(operations, sources, map(function.instruction_output, steps)))
        self.operations = set(operations)

    @property
    def steps(self) -> int:
        return len(self._steps)

    @property
    def can_overflow(self) -> bool:
        return bool(self.operations & _OVERFLOWING)

    def values(self, inputs: Sequence[Array], shape: tuple[int, ...]) -> list[Array]:
        """The outputs on arrays that broadcast to the shape. An overflow on the way, as in a logit, does no harm."""
        for kind in (float, LONG_DOUBLE):
            # The extra axis keeps scalars as arrays, where an undefined term is NaN and no error.
            faults: list[str] = []
            with np.errstate(over="call", under="call", call=lambda fault, _, faults=faults: faults.append(fault)):
                columns: list[Numbers] = [np.asarray(values, kind)[..., None] for values in inputs]
                outputs = self.run(columns, _by_numpy)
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
        apply: Apply[Term] = _by_method,
        power: Power[Term] = operator.pow,
        inspect: Inspect[Term] | None = None,
    ) -> list[list[Term | float]]:
        """The outputs. Terms that depend on floats alone stay floats; `apply(name, term)` is called for the others."""
        outputs: list[list[Term | float]] = [[0.0] * size for size in self._sizes]
        memory: dict[int, Term | float] = {}
        for name, source, target in self._steps:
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
    try:
        if name in _ARITHMETIC:
            result = _ARITHMETIC[name](*operands)
        elif name == "pow":
            base, exponent = operands
            if isinstance(exponent, float):
                result = base ** (int(exponent) if exponent.is_integer() else exponent)
            else:
                result = power(base, exponent)
        elif name in FUNCTIONS:
            # A hinge is fmax(z, 0), whose operands CasADi may swap.
            operand = operands[-1] if isinstance(operands[0], float) and operands[0] == 0 else operands[0]
            result = float(_by_numpy(name, operand)) if isinstance(operand, float) else apply(name, operand)
        else:
            raise Unsupported
    except ArithmeticError:
        raise Unsupported from None
    if isinstance(result, complex) or (isinstance(result, float) and not np.isfinite(result)):
        raise Unsupported
    return result
