"""Runs a solve for the Pyomo plugins, and converts its `GameResult` to Pyomo's own results objects.

Pyomo has two solver interfaces: the legacy one of `pyomo.opt`, and the modern one of `pyomo.contrib.solver`. In both,
the `GameResult` stays available as `results.game`.
"""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass

import pyomo.environ as pyo
from pyomo.common.collections import Bunch, ComponentMap
from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common import results as modern
from pyomo.contrib.solver.common import solution_loader
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.label import NumericLabeler
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.core.base.var import VarData
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results.solution import Solution

from pyomo_gnep.algebra.numerics import numerical_settings
from pyomo_gnep.api.solving import solve_and_read
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.game import Game
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.modeling.values.loading import dual_values, reduced_costs, variable_values
from pyomo_gnep.options import Options
from pyomo_gnep.reports.outcome import EQUILIBRIUM_STATUSES
from pyomo_gnep.results import GameResult, Status, StopReason
from pyomo_gnep.studies.persistence import Memory

# Pyomo 6.10.1 renamed this class, and its `get_primals`.
_LoaderBase = getattr(solution_loader, "SolutionLoader", None) or solution_loader.SolutionLoaderBase
# Any other status with a point is reported as `bestSoFar`.
_LEGACY_SOLUTION_STATUSES = {
    Status.equilibrium: SolutionStatus.optimal,
    Status.local_equilibrium: SolutionStatus.locallyOptimal,
}


def new_memory(model: BlockData) -> Memory:
    """Read the model, and return the state that a persistent solver keeps for it."""
    _require_model(model)
    with numerical_settings():
        return Memory(model)


def _require_model(model: BlockData) -> None:
    if isinstance(model, Game):
        raise ModelError("SolverFactory solves Pyomo models. Call pyomo_gnep.solve(game), or pass game.to_pyomo().")


@dataclass(frozen=True, eq=False)
class CompletedSolve:
    """A solve's result, with its options and the reading that maps the game back to the model's components."""

    model: BlockData
    reading: Reading | None  # None if time ran out while the model was being read.
    result: GameResult
    options: Options


def run_solve(model: BlockData, keywords: dict[str, object], memory: Memory | None) -> CompletedSolve:
    """Solve the model with these options. If Pyomo's keyword asks for it, raise an error without an equilibrium."""
    _require_model(model)
    strict = keywords.pop("raise_exception_on_nonoptimal_result", False)
    options = Options.parse(keywords)
    result, reading = solve_and_read(model, options, memory)
    if strict and result.status not in EQUILIBRIUM_STATUSES:
        raise NoOptimalSolutionError()
    return CompletedSolve(model, reading, result, options)


def _termination_conditions(result: GameResult) -> tuple[TerminationCondition, modern.TerminationCondition]:
    """Return the legacy and the modern termination condition. Only an equilibrium is reported as optimal."""
    legacy, new = TerminationCondition, modern.TerminationCondition
    if result.status == Status.equilibrium:
        return legacy.optimal, new.convergenceCriteriaSatisfied
    if result.status == Status.local_equilibrium:
        return legacy.locallyOptimal, new.convergenceCriteriaSatisfied
    if result.status == Status.infeasible:
        return legacy.infeasible, new.provenInfeasible
    if result.status == Status.no_equilibrium and result.unbounded_player:
        return legacy.unbounded, new.unbounded
    if result.status == Status.no_equilibrium:
        return legacy.noSolution, new.unknown
    if result.stop_reason == StopReason.time_limit:
        return legacy.maxTimeLimit, new.maxTimeLimit
    if result.stop_reason == StopReason.interrupted:
        return legacy.userInterrupt, new.interrupted
    return legacy.other, new.unknown


def _solution_status(result: GameResult) -> modern.SolutionStatus:
    if result.status in EQUILIBRIUM_STATUSES:
        return modern.SolutionStatus.optimal
    return modern.SolutionStatus.noSolution if result.x is None else modern.SolutionStatus.feasible


class _SolutionLoader(_LoaderBase):  # type: ignore[valid-type,misc]
    """Gives the modern interface the values, duals and reduced costs of a result."""

    def __init__(self, model: BlockData, reading: Reading | None, result: GameResult) -> None:
        self._pyomo_model, self._reading_if_any, self._result = model, reading, result

    @property
    def _reading(self) -> Reading:
        if self._reading_if_any is None:
            raise NoSolutionError()
        return self._reading_if_any

    def get_number_of_solutions(self) -> int:
        return int(self._result.x is not None)

    def get_vars(self, vars_to_load: Iterable[VarData] | None = None) -> ComponentMap:
        if self._result.x is None:
            raise NoSolutionError()
        values = ComponentMap(variable_values(self._reading, self._result))
        return values if vars_to_load is None else ComponentMap((v, values.get(v, v.value)) for v in vars_to_load)

    get_primals = get_vars

    def get_duals(self, cons_to_load: Iterable[ConstraintData] | None = None) -> dict[ConstraintData, float]:
        duals = dict(dual_values(self._reading, self._result))
        return duals if cons_to_load is None else {constraint: duals[constraint] for constraint in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Iterable[VarData] | None = None) -> ComponentMap:
        costs = ComponentMap(reduced_costs(self._reading, self._result))
        return costs if vars_to_load is None else ComponentMap((v, costs[v]) for v in vars_to_load)


def modern_results(solved: CompletedSolve, name: str, version: tuple[int, ...]) -> modern.Results:
    """Return the results object of the modern interface."""
    results, result = modern.Results(), solved.result
    started = datetime.datetime.now(datetime.timezone.utc) - datetime.timedelta(seconds=result.seconds)
    results.timing_info.start_timestamp, results.timing_info.wall_time = started, result.seconds
    results.solver_name, results.solver_version = name, version
    results.termination_condition = _termination_conditions(result)[1]
    results.solution_status = _solution_status(result)
    results.solution_loader = _SolutionLoader(solved.model, solved.reading, result)
    results.extra_info.declare("game", ConfigValue()).set_value(result)
    results.declare("game", ConfigValue()).set_value(result)
    return results


def legacy_results(solved: CompletedSolve, name: str) -> SolverResults:
    """Return the results object of the legacy interface, and store the point where that interface looks for it."""
    results, model, result = SolverResults(), solved.model, solved.result
    problem, solver = results.problem, results.solver
    problem.name = model.name
    if solved.reading is not None:
        game = solved.reading.game
        problem.number_of_objectives = game.optimising_players
        problem.number_of_variables, problem.number_of_constraints = game.n, len(game.constraints)
    solver.name, solver.termination_condition = name, _termination_conditions(result)[0]
    solver.status = SolverStatus.ok if result.status in EQUILIBRIUM_STATUSES else SolverStatus.warning
    solver.message = solver.termination_message = f"{result.status}: {result.message}"
    solver.time = solver.wallclock_time = result.seconds
    # Set as plain attributes, these stay out of the sections that `results.write()` prints.
    results.__dict__.update(game=result, extra_info=Bunch(game=result), _smap_id=None)
    if result.x is not None and not solved.options.load_solutions:
        _attach_solution(results, solved)
    elif result.x is not None and hasattr(model, "solutions"):
        _record_solution(solved)
    return results


def _solution_entries(solved: CompletedSolve) -> dict[str, list[tuple[object, dict[str, float]]]]:
    """Return the solution as pairs of a component and its entry, under the keys "variable" and "constraint".

    Duals and reduced costs are included only if the model has the Suffix `dual` or `rc`.
    """
    reading, result = solved.reading, solved.result
    assert result.x is not None and reading is not None
    has_duals = isinstance(getattr(solved.model, "dual", None), pyo.Suffix)
    has_reduced_costs = isinstance(getattr(solved.model, "rc", None), pyo.Suffix)
    costs = (
        {id(variable): {"Rc": cost} for variable, cost in reduced_costs(reading, result)} if has_reduced_costs else {}
    )
    return {
        "variable": [(v, {"Value": value, **costs.get(id(v), {})}) for v, value in variable_values(reading, result)],
        "constraint": [
            (constraint, {"Dual": multiplier})
            for constraint, multiplier in (dual_values(reading, result) if has_duals else ())
        ],
    }


def _attach_solution(results: SolverResults, solved: CompletedSolve) -> None:
    """Keep the point in the results, for `model.solutions.load_from`."""
    solution, symbols = Solution(), SymbolMap(NumericLabeler("x"))
    solution.status = _LEGACY_SOLUTION_STATUSES.get(solved.result.status, SolutionStatus.bestSoFar)
    for kind, entries in _solution_entries(solved).items():
        getattr(solution, kind).update({symbols.getSymbol(component): entry for component, entry in entries})
    results.solution.insert(solution)
    results.__dict__.update(_smap=symbols, _smap_id=id(symbols))


def _record_solution(solved: CompletedSolve) -> None:
    """Record the loaded point in `model.solutions`, where `pyomo solve` and `store_to` look for it.

    The record is written directly, since `load_from` takes far longer.
    """
    assert solved.reading is not None
    record, entries = ModelSolution(), _solution_entries(solved)
    record._metadata["status"] = _LEGACY_SOLUTION_STATUSES.get(solved.result.status, SolutionStatus.bestSoFar)
    entries["variable"] += [(variable, {"Value": variable.value}) for variable in solved.reading.layout.fixed_variables]
    for kind, pairs in entries.items():
        record._entry[kind] = {id(component): (component, entry) for component, entry in pairs}
    solved.model.solutions.clear(clear_symbol_maps=False)
    solved.model.solutions.solutions.append(record)
