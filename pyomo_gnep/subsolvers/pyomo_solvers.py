"""Solvers for the generated Pyomo models. Each is set up once, and re-solves after the model's Params have changed."""

import logging
import shutil
import tempfile
from pathlib import Path
from typing import Protocol

import numpy as np
import pyomo.environ as pyo
from pyomo.common import Executable
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.log import LoggingIntercept
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.opt import OptSolver
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver
from scipy import sparse

from pyomo_gnep.algebra.lazy_casadi import ca
from pyomo_gnep.algebra.matrices import Array, assemble, stack
from pyomo_gnep.clock import Clock
from pyomo_gnep.expressions.forms import FormReader
from pyomo_gnep.expressions.symbolic import Translator, casadi_matrix, column

from . import ipopt
from .named import require_solver
from .solution import GlobalOutcome

HIGHS_ITERATIONS_PER_VARIABLE = 50  # its QP solver can cycle on degenerate problems, so it is stopped early
LEAST_TIME_LIMIT = 1.0  # seconds; some solvers take whole seconds, and read zero as no limit


class ModelSolver(Protocol):
    def solve(self) -> bool:
        """Solve the model and load the answer into it. False if the solver failed."""


def model_solver(name: str, model: BlockData, clock: Clock) -> ModelSolver:
    if name == "highs":
        return Highs(model, clock)
    if name != "ipopt":
        return AnySolver(require_solver(name), model, clock)
    executable = ipopt_executable()
    return BundledIpopt(model, clock) if executable is None else InstalledIpopt(executable, model, clock)


def ipopt_executable() -> str | None:
    """An `ipopt` on the path, in Pyomo's folder, or where `idaes get-extensions` puts it."""
    return shutil.which("ipopt") or Executable("ipopt").path() or shutil.which("ipopt", path=Path.home() / ".idaes/bin")


def solve_globally(name: str, model: BlockData, variables: list[VarData], seconds: float) -> GlobalOutcome:
    """Only a bound that the solver reports counts. A local solver says "optimal" too, and reports none."""
    solver, ends = pyo.SolverFactory(name), pyo.TerminationCondition
    try:
        with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
            if isinstance(solver, PersistentSolver):
                solver.set_instance(model)
            results = solver.solve(model, load_solutions=False, timelimit=max(seconds, LEAST_TIME_LIMIT))
            if has_point := len(results.solution) > 0:
                model.solutions.load_from(results)
            elif has_point := results.solver.termination_condition == ends.optimal:
                solver.load_vars()
    except ApplicationError:
        return GlobalOutcome(None, -np.inf, reason_unproved=f"{name} did not end normally. Try another solver")
    except Exception as error:  # each of Pyomo's interfaces has its own errors for a model that it cannot take
        raise _unfit(name, error) from None
    end, bound = results.solver.termination_condition, results.problem.lower_bound
    if not has_point and end in (ends.error, ends.invalidProblem, ends.licensingProblems, ends.unknown):
        raise _unfit(name, f"it ended with the status {end}")
    if end == ends.infeasible:
        # A local solver's "infeasible" is no proof, and Pyomo's results do not tell which kind this is.
        return GlobalOutcome(None, -np.inf, reason_unproved=f"{name} found no feasible strategy")
    x = np.array([variable.value for variable in variables], float) if has_point else None
    value = pyo.value(next(model.component_data_objects(pyo.Objective)), exception=False) if has_point else None
    is_bound = end in (ends.optimal, ends.globallyOptimal, ends.maxTimeLimit) and isinstance(bound, int | float)
    if not is_bound or not np.isfinite(bound):
        return GlobalOutcome(
            x, -np.inf, reason_unproved=f"{name} reported no bound. Name a global solver, or raise time_limit"
        )
    return GlobalOutcome(x, float(bound), np.inf if value is None else float(value))


def _unfit(name: str, cause: object) -> ValueError:
    return ValueError(
        f"The global solver {name!r} cannot solve a player's problem ({' '.join(str(cause).split())[:200]}). "
        "Name one that takes its kind of terms, or leave the option out."
    )


class Highs:
    def __init__(self, model: BlockData, clock: Clock) -> None:
        from pyomo.contrib.solver.solvers.highs import Highs as PyomoHighs

        self._model, self._clock = model, clock
        self._solver = PyomoHighs(load_solutions=False, raise_exception_on_nonoptimal_result=False)
        self._solver.config.solver_options.set_value(
            {
                "qp_regularization_value": 0.0,
                "qp_iteration_limit": HIGHS_ITERATIONS_PER_VARIABLE * (model.nvariables() + model.nconstraints()),
            }
        )
        for change in self._solver.config.auto_updates:
            self._solver.config.auto_updates[change] = change == "update_parameters"
        self._spent = 0.0

    def solve(self) -> bool:
        # HiGHS compares its limit with the time of all runs so far.
        results = self._solver.solve(self._model, time_limit=self._spent + self._clock.remaining)
        self._spent = results.timing_info.highs_time
        if results.termination_condition.name != "convergenceCriteriaSatisfied":
            return False
        results.solution_loader.load_vars()
        return True


class AnySolver:
    def __init__(self, solver: OptSolver, model: BlockData, clock: Clock) -> None:
        self._solver, self._model, self._clock = solver, model, clock
        self._has_run = False

    def solve(self) -> bool:
        solver, model = self._solver, self._model
        try:
            if isinstance(solver, PersistentSolver):  # the old persistent interfaces do not see a Param change
                solver.set_instance(model)
            results = solver.solve(model, load_solutions=False, timelimit=max(self._clock.remaining, LEAST_TIME_LIMIT))
        except (ApplicationError, PyomoException, RuntimeError, ValueError) as error:
            if self._has_run or isinstance(error, ApplicationError):
                return False
            cause = " ".join(str(error).split())
            raise ValueError(
                f"The subsolver cannot solve the generated model ({cause}). Use 'highs' or 'ipopt'."
            ) from None
        self._has_run = True
        if not pyo.check_optimal_termination(results):
            return False
        if len(results.solution):
            model.solutions.load_from(results)
        else:
            solver.load_vars()
        return True


class InstalledIpopt:
    """Is given an empty options file, or it would read the user's `ipopt.opt` in the working directory."""

    def __init__(self, executable: str, model: BlockData, clock: Clock) -> None:
        options = {key: ipopt.OPTIONS[key] for key in ("tol", "bound_relax_factor", "max_iter")}
        self._ipopt = pyo.SolverFactory("ipopt", executable=executable, options=options)
        self._solver = AnySolver(self._ipopt, model, clock)

    def solve(self) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            empty = Path(folder, "empty.opt")
            empty.touch()
            self._ipopt.options["option_file_name"] = str(empty)
            return self._solver.solve()


class BundledIpopt:
    """Reads a model with a quadratic objective into CasADi, with the mutable Params as parameters."""

    def __init__(self, model: BlockData, clock: Clock) -> None:
        self._variables = list(model.component_data_objects(pyo.Var))
        self._params = [p for param in model.component_objects(pyo.Param) if param.mutable for p in param.values()]
        reader = FormReader({id(leaf): index for index, leaf in enumerate(self._variables + self._params)})
        translator = Translator(reader)
        rows = list(model.component_data_objects(pyo.Constraint, active=True))
        bodies = column([translator.expression(reader.read(row.body)) for row in rows])
        objective = reader.read(next(model.component_data_objects(pyo.Objective, active=True)).expr)
        quadratic, objective.quadratic = objective.quadratic, {}
        cost, z = translator.expression(objective), translator.lifted()
        n, size = len(self._variables), z.shape[0]
        pairs = np.array(list(quadratic), int).reshape(-1, 2)
        Q = assemble(pairs[:, 0], pairs[:, 1], list(quadratic.values()), (size, size), as_dense=False)
        lift = stack([sparse.eye_array(reader.size), reader.aggregate_matrix()])
        Q = lift.T @ Q @ lift
        # A large quadratic is differentiated far faster as a matrix product than term by term.
        x, p = ca.MX.sym("x", n), ca.MX.sym("p", len(self._params))
        both = ca.vertcat(x, p)
        lifted = casadi_matrix(lift) @ both
        f = ca.Function("cost", [z], [cost])(lifted) + ca.dot(both, casadi_matrix(Q) @ both)
        g = ca.Function("rows", [z], [bodies])(lifted)
        self._program = ipopt.NonlinearProgram(x, p, f, g, clock, casadi_matrix((Q + Q.T)[:n, :n]))
        self._limits = (*_limits(rows), *_limits(self._variables))

    def solve(self) -> bool:
        start = np.array([variable.value or 0.0 for variable in self._variables])
        solution = self._program.minimise(start, np.array([param.value for param in self._params]), self._limits)
        if solution is not None:
            for variable, value in zip(self._variables, solution.x.tolist()):
                variable.set_value(value, skip_validation=True)
        return solution is not None


def _limits(components: list[VarData] | list[ConstraintData]) -> tuple[Array, Array]:
    lower = np.array([-np.inf if component.lb is None else component.lb for component in components], float)
    upper = np.array([np.inf if component.ub is None else component.ub for component in components], float)
    return lower, upper
