"""The options of a solve, each declared once with its validation and help."""

import difflib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from .subsolvers.pyomo_solvers import require_solver


def _number(low: float, high: float) -> Callable[[Any], float]:
    def convert(value: Any) -> float:
        if isinstance(value, bool) or not low <= float(value) <= high:
            raise ValueError(f"it must be a number from {low:g} to {high:g}")
        return float(value)

    return convert


def _choice(*choices: str) -> Callable[[Any], str]:
    def convert(value: Any) -> str:
        if value not in choices:
            raise ValueError(f"it must be {' or '.join(map(repr, choices))}")
        return str(value)

    return convert


def _seed(value: Any) -> int:
    if int(value) < 0 or int(value) != float(value):
        raise ValueError("it must be a whole number, zero or more")
    return int(value)


def _flag(value: Any) -> bool:
    answers = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
    if str(value).lower() not in answers:
        raise ValueError("it must be True or False")
    return answers[str(value).lower()]


def _streams(value: Any) -> Any:
    streams = value if isinstance(value, list | tuple) else [value]
    return list(streams) if all(hasattr(stream, "write") for stream in streams) else _flag(value)


def _numbers(value: Any) -> Any:
    numbers = np.array(value.split(",") if isinstance(value, str) else value, float)
    return numbers.item() if numbers.size == 1 else numbers.tolist()


def _weights(value: Any) -> Any:
    if isinstance(value, Mapping):
        weights: Any = {getattr(key, "name", key): float(weight) for key, weight in value.items()}
    else:
        weights = np.ravel(_numbers(value)).tolist()
    if not all(0 < weight < math.inf for weight in (weights.values() if isinstance(weights, dict) else weights)):
        raise ValueError("every weight must be positive")
    return weights


def _executor(value: Any) -> Any:
    if not hasattr(value, "submit"):
        raise ValueError("it must be a concurrent.futures.Executor")
    return value


def _subsolver(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError("it must be a solver's name")
    if value not in ("auto", "highs", "ipopt"):
        require_solver(value)
    return value


def _option(default: Any, convert: Callable[[Any], Any], description: str) -> Any:
    return field(default=default, metadata={"convert": convert, "help": description})


@dataclass(frozen=True)
class Options:
    time_limit: float = _option(60.0, _number(0, math.inf), "seconds for the whole solve")
    tol: float = _option(1e-6, _number(1e-12, 1), "the regret allowed, as a share of each player's payoff")
    seed: int = _option(0, _seed, "seed of the random choices")
    method: str = _option("auto", _choice("auto", "dc"), "auto: every source that suits the game; dc: the D.C. search")
    subsolver: str = _option("auto", _subsolver, "auto, highs, ipopt or another Pyomo solver, for the D.C. subproblems")
    equilibrium: str = _option(
        "any", _choice("any", "variational"), "any, or variational: one price on each shared row"
    )
    alpha: float | Sequence[float] | None = _option(
        None, _numbers, "the gap's regularisation, for all or for each player"
    )
    weights: Mapping[str, float] | Sequence[float] | None = _option(
        None, _weights, "Rosen's weights, one for each player"
    )
    tee: Any = _option(False, _streams, "print an iteration log")
    logfile: str | None = _option(None, str, "write the iteration log to this file")
    load_solutions: bool = _option(True, _flag, "put the point into the model")
    executor: Any = _option(None, _executor, "a concurrent.futures.Executor to spread the work over")

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> "Options":
        """Validate the options. None stands for the default."""
        declared = {option.name: option for option in fields(cls)}
        values = {}
        for name, value in given.items():
            if name not in declared:
                close = difflib.get_close_matches(name, declared, 1)
                hint = f"Did you mean {close[0]!r}?" if close else f"The options are {', '.join(declared)}."
                raise ValueError(f"Unknown option {name!r}. {hint}")
            if value is not None:
                try:
                    values[name] = declared[name].metadata["convert"](value)
                except (TypeError, ValueError, OverflowError) as error:
                    raise ValueError(f"The option {name} cannot be {value!r}: {error}") from None
        if "weights" in values:
            values.setdefault("equilibrium", "variational")
        return cls(**values)
