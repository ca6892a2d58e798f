"""The options of a solve, each declared once with its default, its validation and its help text.

The Python functions, the Pyomo solver and the command line all take their options from the class `Options`. Each option
has a converter, which accepts a Python value or its text from the command line. The converter returns the value to
store, or raises ValueError with the reason.
"""

import difflib
import inspect
import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields
from typing import Any, TextIO, TypeVar, cast

from pyomo.common.dependencies import numpy as np  # This proxy imports NumPy on first use.
from pyomo.common.log import LogStream

from .names import is_keyed_by_name
from .subsolvers.named import require_solver
from .thresholds import DEFAULT_TOL, MIN_TOL

_Value = TypeVar("_Value")
_Function = TypeVar("_Function", bound=Callable[..., object])


def _to_float(value: object) -> float:
    """Convert any value that `float` accepts. `Options.parse` reports the TypeError for any other."""
    return float(value)  # type: ignore[arg-type]


def _number_between(low: float, high: float) -> Callable[[object], float]:
    """Return a converter that accepts a number from `low` to `high`, but not a bool."""

    def convert(value: object) -> float:
        if isinstance(value, bool) or not low <= _to_float(value) <= high:
            raise ValueError(f"it must be a number from {low:g} to {high:g}")
        return _to_float(value)

    return convert


def _one_of(*choices: str) -> Callable[[object], str]:
    """Return a converter that accepts only these strings."""

    def convert(value: object) -> str:
        if value not in choices:
            raise ValueError(f"it must be {' or '.join(map(repr, choices))}")
        return str(value)

    return convert


def _to_seed(value: object) -> int:
    seed = int(value)  # type: ignore[call-overload]
    if seed < 0 or seed != _to_float(value):
        raise ValueError("it must be a whole number, zero or more")
    return seed


def _to_bool(value: object) -> bool:
    spellings = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
    if str(value).lower() not in spellings:
        raise ValueError("it must be True or False")
    return spellings[str(value).lower()]


def _to_streams(value: object) -> list[TextIO] | bool:
    """Convert one or more streams or Loggers to a list of streams, and any other value to a bool."""
    streams = value if isinstance(value, list | tuple) else [value]
    streams = [
        LogStream(logging.INFO, target) if isinstance(target, logging.Logger | logging.LoggerAdapter) else target
        for target in streams
    ]
    if all(hasattr(stream, "write") for stream in streams):
        return cast(list[TextIO], list(streams))
    return _to_bool(value)


def _to_numbers(value: object) -> float | list[float]:
    """Convert a number, a sequence or comma-separated text to a list of floats, or to a float if there is only one."""
    numbers = np.array(value.split(",") if isinstance(value, str) else value, float)
    return numbers.item() if numbers.size == 1 else numbers.tolist()


def _to_weights(value: Any) -> dict[str, float] | list[float]:
    """Convert positive weights, which are given in the players' order, or keyed by their names or blocks."""
    if is_keyed_by_name(value):
        by_name = {getattr(key, "name", key): float(weight) for key, weight in value.items()}
        _require_positive(by_name.values())
        return cast(dict[str, float], by_name)
    in_order = np.ravel(_to_numbers(value)).tolist()
    _require_positive(in_order)
    return in_order


def _require_positive(weights: Iterable[float]) -> None:
    if not all(0 < weight < math.inf for weight in weights):
        raise ValueError("every weight must be positive")


def _to_executor(value: object) -> Executor:
    # A Dask Client has futures of its own kind, but offers an executor with standard ones.
    if hasattr(value, "get_executor"):
        value = value.get_executor()
    if not hasattr(value, "submit"):
        raise ValueError("it must be a concurrent.futures.Executor or a Dask Client")
    return cast(Executor, value)


def _to_subsolver(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("it must be a solver's name")
    if value not in ("auto", "highs", "ipopt"):
        require_solver(value)
    return value


def _to_global_solver(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("it must be a solver's name")
    require_solver(value, "leave the option out")
    return value


def _option(default: _Value, convert: Callable[[object], object], description: str) -> _Value:
    """Declare a field of `Options`, with its converter and its help text."""
    return field(default=default, metadata={"convert": convert, "help": description})


@dataclass(frozen=True)
class Options:
    """The validated options of one solve. `parse` creates them from what the user gave."""

    time_limit: float = _option(60.0, _number_between(0, math.inf), "seconds for the whole solve")
    tol: float = _option(
        DEFAULT_TOL,
        _number_between(MIN_TOL, 1),
        "the regret (gain from deviating alone) allowed, as a share of each player's payoff",
    )
    seed: int = _option(0, _to_seed, "seed of the random choices")
    method: str = _option(
        "auto",
        _one_of("auto", "dc"),
        "auto: every search method that suits the game; dc: the difference-of-convex (D.C.) search",
    )
    subsolver: str = _option(
        "auto", _to_subsolver, "auto, highs, ipopt or another Pyomo solver, for the D.C. subproblems"
    )
    equilibrium: str = _option(
        "any",
        _one_of("any", "variational"),
        "any, or variational: all players have the same multiplier on each shared constraint",
    )
    alpha: float | Sequence[float] | None = _option(
        None, _to_numbers, "the regularisation of the Nikaido-Isoda gap function, for all or for each player"
    )
    weights: Mapping[str, float] | Sequence[float] | None = _option(
        None,
        _to_weights,
        "Rosen's weights: a player's multiplier of a shared constraint is the common one divided by its weight",
    )
    tee: bool | list[TextIO] = _option(False, _to_streams, "print an iteration log, or send it to a stream or a Logger")
    logfile: str | None = _option(None, str, "write the iteration log to this file")
    load_solutions: bool = _option(True, _to_bool, "put the point into the model")
    executor: Executor | None = _option(None, _to_executor, "an Executor or a Dask Client to spread the work over")
    proof: str = _option(
        "global", _one_of("global", "local"), "global, or local: a player may be at a strict local optimum instead"
    )
    global_solver: str | None = _option(
        None, _to_global_solver, "a Pyomo solver's name, for the best responses that need a global solver"
    )
    pure: bool = _option(False, _to_bool, "for a game from payoff tables: pure equilibria only")

    @classmethod
    def parse(cls, given: Mapping[str, object]) -> "Options":
        """Validate and convert options by name, raising ValueError for a bad one. None stands for the default."""
        declared = {option.name: option for option in fields(cls)}
        values = {}
        for name, value in given.items():
            if name not in declared:
                similar = difflib.get_close_matches(name, declared, 1)
                hint = f"Did you mean {similar[0]!r}?" if similar else f"The options are {', '.join(declared)}."
                raise ValueError(f"Unknown option {name!r}. {hint}")
            if value is not None:
                try:
                    values[name] = declared[name].metadata["convert"](value)
                except (TypeError, ValueError, OverflowError) as error:
                    raise ValueError(f"The option {name} cannot be {value!r}: {error}") from None
        # Weights select among the variational equilibria, so giving them makes that kind the default.
        if "weights" in values:
            values.setdefault("equilibrium", "variational")
        return cls(**values)


def documents_options(function: _Function) -> _Function:
    """Decorate a function so that `{options}` in its docstring becomes a list of the options, with their help."""
    if function.__doc__ is not None:  # There are no docstrings under `python -OO`.
        entries = [
            f"{option.name} : default {option.default!r}\n    {option.metadata['help']}" for option in fields(Options)
        ]
        function.__doc__ = inspect.cleandoc(function.__doc__).replace("{options}", "\n".join(entries))
    return function
