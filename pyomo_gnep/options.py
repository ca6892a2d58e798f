"""The options of a solve, each declared once with its validation and help."""

import difflib
import inspect
import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields
from typing import Any, TextIO, TypeVar, cast

from pyomo.common.dependencies import numpy as np  # loaded on first use
from pyomo.common.log import LogStream

from .names import is_by_name
from .subsolvers.named import require_solver
from .thresholds import DEFAULT_TOL, MIN_TOL

_Value = TypeVar("_Value")
_Function = TypeVar("_Function", bound=Callable[..., object])


def _float(value: object) -> float:
    """`float` is the judge of what a number is: `Options.parse` reports its TypeError."""
    return float(value)  # type: ignore[arg-type]


def _number(low: float, high: float) -> Callable[[object], float]:
    def convert(value: object) -> float:
        if isinstance(value, bool) or not low <= _float(value) <= high:
            raise ValueError(f"it must be a number from {low:g} to {high:g}")
        return _float(value)

    return convert


def _choice(*choices: str) -> Callable[[object], str]:
    def convert(value: object) -> str:
        if value not in choices:
            raise ValueError(f"it must be {' or '.join(map(repr, choices))}")
        return str(value)

    return convert


def _seed(value: object) -> int:
    seed = int(value)  # type: ignore[call-overload]
    if seed < 0 or seed != _float(value):
        raise ValueError("it must be a whole number, zero or more")
    return seed


def _flag(value: object) -> bool:
    answers = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
    if str(value).lower() not in answers:
        raise ValueError("it must be True or False")
    return answers[str(value).lower()]


def _streams(value: object) -> list[TextIO] | bool:
    streams = value if isinstance(value, list | tuple) else [value]
    streams = [
        LogStream(logging.INFO, to) if isinstance(to, logging.Logger | logging.LoggerAdapter) else to for to in streams
    ]
    if all(hasattr(stream, "write") for stream in streams):
        return cast(list[TextIO], list(streams))
    return _flag(value)


def _numbers(value: object) -> float | list[float]:
    numbers = np.array(value.split(",") if isinstance(value, str) else value, float)
    return numbers.item() if numbers.size == 1 else numbers.tolist()


def _weights(value: Any) -> dict[str, float] | list[float]:
    if is_by_name(value):
        by_name = {getattr(key, "name", key): float(weight) for key, weight in value.items()}
        _require_positive(by_name.values())
        return cast(dict[str, float], by_name)
    in_order = np.ravel(_numbers(value)).tolist()
    _require_positive(in_order)
    return in_order


def _require_positive(weights: Iterable[float]) -> None:
    if not all(0 < weight < math.inf for weight in weights):
        raise ValueError("every weight must be positive")


def _executor(value: object) -> Executor:
    if hasattr(value, "get_executor"):  # a Dask Client, whose own futures are of another kind
        value = value.get_executor()
    if not hasattr(value, "submit"):
        raise ValueError("it must be a concurrent.futures.Executor or a Dask Client")
    return cast(Executor, value)


def _subsolver(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("it must be a solver's name")
    if value not in ("auto", "highs", "ipopt"):
        require_solver(value)
    return value


def _global_solver(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("it must be a solver's name")
    require_solver(value, "leave the option out")
    return value


def _option(default: _Value, convert: Callable[[object], object], description: str) -> _Value:
    return field(default=default, metadata={"convert": convert, "help": description})


@dataclass(frozen=True)
class Options:
    time_limit: float = _option(60.0, _number(0, math.inf), "seconds for the whole solve")
    tol: float = _option(DEFAULT_TOL, _number(MIN_TOL, 1), "the regret allowed, as a share of each player's payoff")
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
    tee: bool | list[TextIO] = _option(False, _streams, "print an iteration log, or send it to a stream or a Logger")
    logfile: str | None = _option(None, str, "write the iteration log to this file")
    load_solutions: bool = _option(True, _flag, "put the point into the model")
    executor: Executor | None = _option(None, _executor, "an Executor or a Dask Client to spread the work over")
    proof: str = _option(
        "global", _choice("global", "local"), "global, or local: a player may be at a strict local optimum instead"
    )
    global_solver: str | None = _option(
        None, _global_solver, "a Pyomo solver's name, for the best responses that need a global solver"
    )
    pure: bool = _option(False, _flag, "for a game from payoff tables: pure equilibria only")

    @classmethod
    def parse(cls, given: Mapping[str, object]) -> "Options":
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


def lists_options(function: _Function) -> _Function:
    """Put every option, with its default and help, in place of `{options}` in the function's docstring."""
    if function.__doc__ is not None:  # `python -OO` drops docstrings
        entries = [
            f"{option.name} : default {option.default!r}\n    {option.metadata['help']}" for option in fields(Options)
        ]
        function.__doc__ = inspect.cleandoc(function.__doc__).replace("{options}", "\n".join(entries))
    return function
