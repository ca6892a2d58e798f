"""The plugins `gnep_dc` and `gnep_dc_persistent`: options in, results out, for both of Pyomo's solver interfaces."""

import datetime
import shlex
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from typing import cast

import pyomo.environ as pyo
from pyomo.common.collections import Bunch, ComponentMap
from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.contrib.solver.common import results as modern
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.label import NumericLabeler
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.core.base.var import VarData
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results.solution import Solution
from pyomo.scripting.solve_config import default_config_block

from pyomo_gnep.algebra.numerics import numerics
from pyomo_gnep.api import solve_and_read
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.game import Game
from pyomo_gnep.modeling.loading import dual_values, variable_values
from pyomo_gnep.modeling.reader import Reading
from pyomo_gnep.options import Options
from pyomo_gnep.reports.outcome import STANDING
from pyomo_gnep.results import GameResult, Status, StopReason
from pyomo_gnep.studies.persistence import Memory
from pyomo_gnep.version import __version__

NAME, PERSISTENT_NAME = "gnep_dc", "gnep_dc_persistent"
# Pyomo passes these to every solver. They concern files and labels, of which this one has none.
_WITHOUT_EFFECT = {"keepfiles", "symbolic_solver_labels", "file_determinism", "solnfile", "solver_io", "report_timing"}
_WITHOUT_EFFECT |= {"suffixes", "warmstart", "working_dir", "timer", "threads", "save_results"}

_STATUSES = {Status.equilibrium: SolutionStatus.optimal, Status.local_equilibrium: SolutionStatus.locallyOptimal}

GivenOptions = Mapping[str, object] | str | None
Recall = Callable[[BlockData], Memory | None]


def _terminations(result: GameResult) -> tuple[TerminationCondition, modern.TerminationCondition]:
    """For the legacy interface and the new one. Only an equilibrium of the kind that was asked for reads as optimal."""
    old, new = TerminationCondition, modern.TerminationCondition
    if result.status == Status.equilibrium:
        return old.optimal, new.convergenceCriteriaSatisfied
    if result.status == Status.local_equilibrium:
        return old.locallyOptimal, new.convergenceCriteriaSatisfied
    if result.status == Status.infeasible:
        return old.infeasible, new.provenInfeasible
    if result.status == Status.no_equilibrium and result.unbounded_player:
        return old.unbounded, new.unbounded
    if result.status == Status.no_equilibrium:
        return old.noSolution, new.unknown
    if result.stop_reason == StopReason.time_limit:
        return old.maxTimeLimit, new.maxTimeLimit
    if result.stop_reason == StopReason.interrupted:
        return old.userInterrupt, new.interrupted
    return old.other, new.unknown


def _solution_status(result: GameResult) -> modern.SolutionStatus:
    if result.status in STANDING:
        return modern.SolutionStatus.optimal
    return modern.SolutionStatus.noSolution if result.x is None else modern.SolutionStatus.feasible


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


def _require_model(model: BlockData) -> None:
    if isinstance(model, Game):
        raise ModelError("SolverFactory solves Pyomo models. Call pyomo_gnep.solve(game), or pass game.to_pyomo().")


def _run(model: BlockData, keywords: dict[str, object], recall: Recall) -> tuple[GameResult, Reading, Options]:
    _require_model(model)
    strict = keywords.pop("raise_exception_on_nonoptimal_result", False)
    options = Options.parse(keywords)
    result, reading = solve_and_read(model, options, recall(model))
    if strict and result.status not in STANDING:
        raise NoOptimalSolutionError()
    assert reading is not None
    return result, reading, options


class _Loader(SolutionLoader):
    def __init__(self, model: BlockData, reading: Reading, result: GameResult) -> None:
        self._pyomo_model, self._reading, self._result = model, reading, result

    def get_number_of_solutions(self) -> int:
        return int(self._result.x is not None)

    def get_vars(self, vars_to_load: Iterable[VarData] | None = None) -> ComponentMap:
        if self._result.x is None:
            raise NoSolutionError()
        values = ComponentMap(variable_values(self._reading, self._result.x))
        return values if vars_to_load is None else ComponentMap((v, values.get(v, v.value)) for v in vars_to_load)

    def get_duals(self, cons_to_load: Iterable[ConstraintData] | None = None) -> dict[ConstraintData, float]:
        duals = dict(dual_values(self._reading, self._result))
        return duals if cons_to_load is None else {constraint: duals[constraint] for constraint in cons_to_load}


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

    def solve(self, model: BlockData, **keywords: object) -> modern.Results:
        results = modern.Results()
        results.timing_info.start_timestamp = datetime.datetime.now(datetime.timezone.utc)
        standing = _flattened({name: value for name, value in self.config.value().items() if value is not None})
        result, reading, _ = _run(model, standing | _flattened(keywords), self._recall)
        results.solver_name, results.solver_version = self.name, self.version()
        results.termination_condition = _terminations(result)[1]
        results.solution_status = _solution_status(result)
        results.solution_loader = _Loader(model, reading, result)
        results.timing_info.wall_time = result.seconds
        results.extra_info.declare("game", ConfigValue()).set_value(result)
        results.declare("game", ConfigValue()).set_value(result)
        return results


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
        given = {
            name: value
            for name, value in _flattened(keywords).items()
            if value is not None or name not in self._options
        }
        result, reading, options = _run(model, _flattened(self._options) | given, self._recall)
        results = SolverResults()
        results.problem.name = model.name
        results.problem.number_of_objectives = reading.game.choosers
        results.problem.number_of_variables = reading.game.n
        results.problem.number_of_constraints = len(reading.game.rows)
        results.solver.name = self.name
        results.solver.status = SolverStatus.ok if result.status in STANDING else SolverStatus.warning
        results.solver.termination_condition = _terminations(result)[0]
        results.solver.message = results.solver.termination_message = f"{result.status}: {result.message}"
        results.solver.wallclock_time = result.seconds
        # Set as plain attributes, these stay out of the sections that `results.write()` prints.
        results.__dict__.update(game=result, extra_info=Bunch(game=result), _smap_id=None)
        if not options.load_solutions and result.x is not None:
            _attach_solution(results, model, reading, result)
        elif result.x is not None and hasattr(model, "solutions"):
            # `pyomo solve` and `model.solutions.store_to` look for the point here.
            record = ModelSolution()
            record._metadata["status"] = _STATUSES.get(result.status, SolutionStatus.bestSoFar)
            for kind, entries in _entries(model, reading, result).items():
                record._entry[kind] = {id(component): (component, entry) for component, entry in entries}
            fixed = (variable for variable in model.component_data_objects(pyo.Var) if variable.fixed)
            record._entry["variable"] |= {id(variable): (variable, {"Value": variable.value}) for variable in fixed}
            model.solutions.clear(clear_symbol_maps=False)
            model.solutions.solutions.append(record)
        return results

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

    def __enter__(self) -> "LegacySolver":
        return self

    def __exit__(self, *_: object) -> None:
        """No solve leaves a file or a licence to release."""


class _Persistent(_Plain):
    """Keeps its reading of the last model that it solved, and the last answer. Every change to the model is noticed."""

    _memory: Memory | None = None

    def set_instance(self, model: BlockData, **keywords: object) -> None:
        """Read the model afresh, and forget the last answer."""
        _require_model(model)
        if unknown := set(_flattened(keywords)):
            raise ValueError(f"set_instance takes no option {unknown.pop()!r}. Give it to solve.")
        with numerics():
            self._memory = Memory(model)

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
    def solve(self, model: BlockData | None = None, **keywords: object) -> modern.Results:
        return super().solve(self._instance(model), **keywords)


class LegacyPersistentSolver(_Persistent, LegacySolver):
    """What `pyomo.environ.SolverFactory("gnep_dc_persistent")` returns."""

    name = PERSISTENT_NAME

    def solve(self, model: BlockData | None = None, **keywords: object) -> SolverResults:
        return super().solve(self._instance(model), **keywords)


def _entries(
    model: BlockData, reading: Reading, result: GameResult
) -> dict[str, list[tuple[object, dict[str, float]]]]:
    assert result.x is not None
    duals = dual_values(reading, result) if isinstance(getattr(model, "dual", None), pyo.Suffix) else []
    return {
        "variable": [(variable, {"Value": value}) for variable, value in variable_values(reading, result.x)],
        "constraint": [(constraint, {"Dual": price}) for constraint, price in duals],
    }


def _attach_solution(results: SolverResults, model: BlockData, reading: Reading, result: GameResult) -> None:
    """Keep the point in the results, for `model.solutions.load_from`."""
    solution, symbols = Solution(), SymbolMap(NumericLabeler("x"))
    solution.status = _STATUSES.get(result.status, SolutionStatus.bestSoFar)
    for kind, entries in _entries(model, reading, result).items():
        getattr(solution, kind).update({symbols.getSymbol(component): entry for component, entry in entries})
    results.solution.insert(solution)
    results.__dict__.update(_smap=symbols, _smap_id=id(symbols))


SolverFactory.register(NAME, doc="Certified generalized Nash equilibria")(Solver, LegacySolver)
SolverFactory.register(PERSISTENT_NAME, doc="The same, for many solves of one model")(
    PersistentSolver, LegacyPersistentSolver
)
