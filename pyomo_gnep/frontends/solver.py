"""The plugins `gnep_dc` and `gnep_dc_persistent`, for both of Pyomo's solver interfaces.

Registering them loads little: the rest of the package is imported by the first solve.
"""

from __future__ import annotations

import shlex
from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, cast

from pyomo.common.collections import Bunch
from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results
from pyomo.core.base.block import BlockData
from pyomo.opt import SolverResults
from pyomo.scripting.solve_config import default_config_block

from pyomo_gnep.options import Options
from pyomo_gnep.version import __version__

if TYPE_CHECKING:
    from pyomo_gnep.studies.persistence import Memory

NAME, PERSISTENT_NAME = "gnep_dc", "gnep_dc_persistent"
# Pyomo passes these to every solver. They concern files and labels, of which this one has none.
_WITHOUT_EFFECT = {"keepfiles", "symbolic_solver_labels", "file_determinism", "solnfile", "solver_io", "report_timing"}
_WITHOUT_EFFECT |= {"suffixes", "warmstart", "working_dir", "timer", "threads", "save_results"}

GivenOptions = Mapping[str, object] | str | None


def _flattened(given: Mapping[str, object]) -> dict[str, object]:
    """Keywords with the nested `options` merged in, in this solver's spelling."""
    flat = dict(given)
    for key in ("options", "solver_options", "options_string"):
        nested = cast(GivenOptions, flat.pop(key, None))
        flat = _as_dictionary(nested) | flat
    if (limit := flat.pop("timelimit", None)) is not None:
        flat["time_limit"] = limit
    return {name: value for name, value in flat.items() if name not in _WITHOUT_EFFECT}


def _as_dictionary(options: GivenOptions) -> dict[str, object]:
    if not isinstance(options, str):
        return {name: value for name, value in (options or {}).items() if value is not None}
    pairs = [word.partition("=") for word in shlex.split(options)]
    if not all(separator for _, separator, _ in pairs):
        raise ValueError(f"The options {options!r} cannot be read. Write them as 'name=value name=value'.")
    return {name: value for name, _, value in pairs}


def _config() -> SolverConfig:
    config = SolverConfig()
    config.get("raise_exception_on_nonoptimal_result").set_default_value(False)
    config.get("raise_exception_on_nonoptimal_result").reset()
    for option in fields(Options):
        if option.name not in config:
            config.declare(option.name, ConfigValue(description=option.metadata["help"]))
    return config


class _Plain:
    def _recall(self, model: BlockData) -> Memory | None:
        return None


class Solver(_Plain, SolverBase):
    """Finds a certified generalized Nash equilibrium. The `GameResult` is `results.game`."""

    CONFIG = _config()

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, __version__.split(".")))

    def solve(self, model: BlockData, **keywords: object) -> Results:
        from .pyomo_results import new_results, run

        standing = _flattened({name: value for name, value in self.config.value().items() if value is not None})
        return new_results(run(model, standing | _flattened(keywords), self._recall(model)), self.name, self.version())


class LegacySolver(_Plain):
    """What `pyomo.environ.SolverFactory("gnep_dc")` returns. Keywords of `solve` last for that solve only."""

    name = NAME

    def __init__(self, **keywords: object) -> None:
        self._options = Bunch()
        self.set_options(_flattened(keywords))

    @property
    def options(self) -> Bunch:
        """Options for every solve."""
        return self._options

    @options.setter
    def options(self, options: GivenOptions) -> None:
        self._options = Bunch(**_as_dictionary(options))

    config = options

    def set_options(self, options: GivenOptions) -> None:
        for name, value in _as_dictionary(options).items():
            self._options[name] = value

    def solve(self, model: BlockData, **keywords: object) -> SolverResults:
        from .pyomo_results import legacy_results, run

        given = {
            name: value
            for name, value in _flattened(keywords).items()
            if value is not None or name not in self._options
        }
        return legacy_results(run(model, _flattened(self._options) | given, self._recall(model)), self.name)

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return Solver().version()

    def config_block(self, init: bool = False) -> ConfigDict:
        return default_config_block(self, init)[0]

    def __enter__(self) -> LegacySolver:
        return self

    def __exit__(self, *_: object) -> None:
        """No solve leaves a file or a licence to release."""


class _Persistent(_Plain):
    """Keeps its reading of the last model that it solved, and the last answer. Every change to the model is noticed."""

    _memory: Memory | None = None

    def set_instance(self, model: BlockData, **keywords: object) -> None:
        """Read the model afresh, and forget the last answer."""
        from .pyomo_results import new_memory

        if unknown := set(_flattened(keywords)):
            raise ValueError(f"set_instance takes no option {unknown.pop()!r}. Give it to solve.")
        self._memory = new_memory(model)

    def has_instance(self) -> bool:
        return self._memory is not None

    def is_persistent(self) -> bool:
        return True

    def _recall(self, model: BlockData) -> Memory | None:
        if self._memory is None or self._memory.model is not model:
            self.set_instance(model)
        return self._memory

    def _instance(self, model: BlockData | None) -> BlockData:
        if model is None and self._memory is None:
            raise ValueError("There is no model to solve. Pass one, or call set_instance(model) first.")
        return model if model is not None or self._memory is None else self._memory.model


class PersistentSolver(_Persistent, Solver):
    def solve(self, model: BlockData | None = None, **keywords: object) -> Results:
        return super().solve(self._instance(model), **keywords)


class LegacyPersistentSolver(_Persistent, LegacySolver):
    """What `pyomo.environ.SolverFactory("gnep_dc_persistent")` returns."""

    name = PERSISTENT_NAME

    def solve(self, model: BlockData | None = None, **keywords: object) -> SolverResults:
        return super().solve(self._instance(model), **keywords)


SolverFactory.register(NAME, doc="Certified generalized Nash equilibria")(Solver, LegacySolver)
SolverFactory.register(PERSISTENT_NAME, doc="The same, for many solves of one model")(
    PersistentSolver, LegacyPersistentSolver
)
