"""The solver plugins `gnep_dc` and `gnep_dc_persistent`, for both of Pyomo's solver interfaces.

`Solver` serves `pyomo.contrib.solver`, and `LegacySolver` serves `pyomo.environ.SolverFactory`. Each merges the ways in
which Pyomo passes options, and leaves the solve to `pyomo_results`. Registering them loads little: the rest of the
package is imported by the first solve.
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

# `SolverFactory` knows the two plugins by these names.
SOLVER_NAME = "gnep_dc"
PERSISTENT_SOLVER_NAME = "gnep_dc_persistent"
# Pyomo passes these to every solver. They concern files and labels, of which this one has none.
_IGNORED_KEYWORDS = {
    "keepfiles",
    "symbolic_solver_labels",
    "file_determinism",
    "solnfile",
    "solver_io",
    "report_timing",
    "suffixes",
    "warmstart",
    "working_dir",
    "timer",
    "threads",
    "save_results",
}

GivenOptions = Mapping[str, object] | str | None


def _flattened(given: Mapping[str, object]) -> dict[str, object]:
    """Return the keywords with the nested options merged in, `timelimit` renamed, and the ignored ones dropped."""
    flat = dict(given)
    for key in ("options", "solver_options", "options_string"):
        nested = cast(GivenOptions, flat.pop(key, None))
        flat = _as_dictionary(nested) | flat
    if (limit := flat.pop("timelimit", None)) is not None:
        flat["time_limit"] = limit
    return {name: value for name, value in flat.items() if name not in _IGNORED_KEYWORDS}


def _as_dictionary(options: GivenOptions) -> dict[str, object]:
    """Convert a mapping, or a string such as "tol=1e-4 seed=1", to a dictionary without None values."""
    if not isinstance(options, str):
        return {name: value for name, value in (options or {}).items() if value is not None}
    pairs = [word.partition("=") for word in shlex.split(options)]
    if not all(separator for _, separator, _ in pairs):
        raise ValueError(f"The options {options!r} cannot be read. Write them as 'name=value name=value'.")
    return {name: value for name, _, value in pairs}


def _config() -> SolverConfig:
    """Return Pyomo's standard solver configuration with our options added. By default, no status raises an error."""
    config = SolverConfig()
    config.get("raise_exception_on_nonoptimal_result").set_default_value(False)
    config.get("raise_exception_on_nonoptimal_result").reset()
    for option in fields(Options):
        if option.name not in config:
            config.declare(option.name, ConfigValue(description=option.metadata["help"]))
    return config


class _Stateless:
    """A base for the solvers that keep nothing between solves."""

    def _memory_for(self, model: BlockData) -> Memory | None:
        """Return what has been kept from earlier solves of this model, if anything."""
        return None


class Solver(_Stateless, SolverBase):
    """The plugin for `pyomo.contrib.solver`. It finds a certified equilibrium, whose `GameResult` is `results.game`."""

    CONFIG = _config()

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, __version__.split(".")))

    def solve(self, model: BlockData, **keywords: object) -> Results:
        from .pyomo_results import modern_results, run_solve

        configured = _flattened({name: value for name, value in self.config.value().items() if value is not None})
        return modern_results(
            run_solve(model, configured | _flattened(keywords), self._memory_for(model)), self.name, self.version()
        )


class LegacySolver(_Stateless):
    """The plugin that `pyomo.environ.SolverFactory("gnep_dc")` returns. Keywords of `solve` last for one solve."""

    name = SOLVER_NAME

    def __init__(self, **keywords: object) -> None:
        self._options = Bunch()
        self.set_options(_flattened(keywords))

    @property
    def options(self) -> Bunch:
        """The options that apply to every solve."""
        return self._options

    @options.setter
    def options(self, options: GivenOptions) -> None:
        self._options = Bunch(**_as_dictionary(options))

    config = options

    def set_options(self, options: GivenOptions) -> None:
        for name, value in _as_dictionary(options).items():
            self._options[name] = value

    def solve(self, model: BlockData, **keywords: object) -> SolverResults:
        """Solve the model. These keywords override the solver's own `options`."""
        from .pyomo_results import legacy_results, run_solve

        # A keyword that is None does not override an option that has been set on the solver.
        given = {
            name: value
            for name, value in _flattened(keywords).items()
            if value is not None or name not in self._options
        }
        return legacy_results(run_solve(model, _flattened(self._options) | given, self._memory_for(model)), self.name)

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


class _Persistent(_Stateless):
    """A base for the solvers that keep their reading of the last model, and its last equilibrium as a warm start.

    Every change to the model is noticed, so the user need not report any.
    """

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

    def _memory_for(self, model: BlockData) -> Memory | None:
        if self._memory is None or self._memory.model is not model:
            self.set_instance(model)
        return self._memory

    def _instance(self, model: BlockData | None) -> BlockData:
        """Return the given model or, without one, the model that was last set or solved."""
        if model is None and self._memory is None:
            raise ValueError("There is no model to solve. Pass one, or call set_instance(model) first.")
        return model if model is not None or self._memory is None else self._memory.model


class PersistentSolver(_Persistent, Solver):
    """The persistent plugin for `pyomo.contrib.solver`."""

    def solve(self, model: BlockData | None = None, **keywords: object) -> Results:
        return super().solve(self._instance(model), **keywords)


class LegacyPersistentSolver(_Persistent, LegacySolver):
    """The plugin that `pyomo.environ.SolverFactory("gnep_dc_persistent")` returns."""

    name = PERSISTENT_SOLVER_NAME

    def solve(self, model: BlockData | None = None, **keywords: object) -> SolverResults:
        return super().solve(self._instance(model), **keywords)


SolverFactory.register(SOLVER_NAME, doc="Certified generalized Nash equilibria")(Solver, LegacySolver)
SolverFactory.register(PERSISTENT_SOLVER_NAME, doc="The same, for many solves of one model")(
    PersistentSolver, LegacyPersistentSolver
)
