"""Replays a CasADi function in another algebra: SCIP's expressions, Pyomo's, or curvature rules."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..errors import Unsupported

Apply = Callable[[str, Any], Any]
Inspect = Callable[[int, list[Any]], None]

_ARITHMETIC: dict[int, Callable[..., Any]] = {
    ca.OP_ASSIGN: lambda a: a,
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_TWICE: lambda a: 2.0 * a,
    ca.OP_INV: lambda a: 1.0 / a,
    ca.OP_SQ: lambda a: a**2,
}
_FUNCTIONS = {ca.OP_FABS: "abs", ca.OP_SIGN: "sign"} | {
    getattr(ca, f"OP_{name.upper()}"): name
    for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan")
    + ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
}
_DOMAINS: dict[int, Callable[..., bool]] = {
    **dict.fromkeys((ca.OP_DIV, ca.OP_INV), lambda low, high: low > 0 or high < 0),
    **dict.fromkeys((ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW), lambda low, high: low >= 0),
    ca.OP_LOG: lambda low, high: low > 0,
}


def _by_method(name: str, term: Any) -> Any:
    """For the algebras of this package, whose terms apply functions to themselves."""
    return term.apply(name)


class Tape:
    """The straight-line program of a function whose inputs and outputs are dense columns."""

    def __init__(self, function: Any) -> None:
        self._sizes = [function.nnz_out(index) for index in range(function.n_out())]
        self._steps = []
        for step in range(function.n_instructions()):
            code = function.instruction_id(step)
            source = function.instruction_constant(step) if code == ca.OP_CONST else function.instruction_input(step)
            self._steps.append((code, source, function.instruction_output(step)))

    @property
    def steps(self) -> int:
        return len(self._steps)

    @property
    def has_kinks(self) -> bool:
        return any(code == ca.OP_FABS for code, _, _ in self._steps)

    def is_defined_on(self, boxes: Sequence[Sequence[Any]]) -> bool:
        """Whether no term is undefined anywhere in these intervals."""

        def inspect(code: int, operands: list[Any]) -> None:
            low, high = (getattr(operands[-1 if code == ca.OP_DIV else 0], end, 1.0) for end in ("low", "high"))
            if not _DOMAINS.get(code, lambda *_: True)(low, high):
                raise Unsupported

        try:
            self.run(boxes, inspect=inspect)
        except Unsupported:
            return False
        return True

    def run(
        self, inputs: Sequence[Sequence[Any]], apply: Apply = _by_method, inspect: Inspect | None = None
    ) -> list[list[Any]]:
        """The outputs. Terms that depend on floats alone stay floats; `apply(name, term)` is called for the others."""
        outputs: list[list[Any]] = [[0.0] * size for size in self._sizes]
        memory: dict[int, Any] = {}
        for code, source, target in self._steps:
            if code == ca.OP_CONST:
                memory[target[0]] = source
            elif code == ca.OP_INPUT:
                memory[target[0]] = inputs[source[0]][source[1]]
            elif code == ca.OP_OUTPUT:
                outputs[target[0]][target[1]] = memory[source[0]]
            else:
                operands = [memory[slot] for slot in source]
                if inspect is not None:
                    inspect(code, operands)
                memory[target[0]] = _operate(code, operands, apply)
        return outputs


def _operate(code: int, operands: list[Any], apply: Apply) -> Any:
    try:
        if code in _ARITHMETIC:
            result = _ARITHMETIC[code](*operands)
        elif code in _FUNCTIONS:
            result = _call(_FUNCTIONS[code], operands[0], apply)
        elif code in (ca.OP_POW, ca.OP_CONSTPOW):
            base, exponent = operands
            if isinstance(exponent, float):
                result = base ** (int(exponent) if exponent.is_integer() else exponent)
            else:
                result = apply("exp", exponent * _call("log", base, apply))
        else:
            raise Unsupported
    except ArithmeticError:
        raise Unsupported from None
    if isinstance(result, complex) or (isinstance(result, float) and not np.isfinite(result)):
        raise Unsupported
    return result


def _call(name: str, operand: Any, apply: Apply) -> Any:
    if isinstance(operand, float):
        return float(getattr(ca, "fabs" if name == "abs" else name)(operand))
    return apply(name, operand)
