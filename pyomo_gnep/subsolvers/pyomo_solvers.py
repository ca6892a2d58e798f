"""Solves the subproblems that this package writes as Pyomo models, with a solver that the user names.

`model_solver` serves the option `subsolver`. Its solvers are set up once for a model with a convex quadratic objective,
and solve it again whenever its mutable Params have changed. `solve_globally` serves the option `global_solver`. It
solves one player's best-response problem, and reports the solver's dual bound.
"""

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
from pyomo_gnep.expressions.form_reader import FormReader
from pyomo_gnep.expressions.symbolic import Translator, casadi_matrix, column, symbols

from . import ipopt
from .named import require_solver
from .solution import GlobalOutcome

# HiGHS's QP solver can cycle on a degenerate problem, so it gets this many iterations for each variable and constraint.
MAX_HIGHS_QP_ITERATIONS_PER_DIMENSION = 50
# A Pyomo solver gets at least this many seconds, since some round their limit down and read zero as no limit.
MIN_PYOMO_SOLVER_SECONDS = 1.0


class ModelSolver(Protocol):
    """A solver that has been set up for one Pyomo model."""

    def solve(self) -> bool:
        """Solve the model at its current Params, load the answer into it, and return whether that succeeded."""


def model_solver(name: str, model: BlockData, clock: Clock) -> ModelSolver:
    """Return the named solver for this model. "ipopt" is an installed executable if there is one, or else CasADi's."""
    if name == "highs":
        return PersistentHighs(model, clock)
    if name != "ipopt":
        return GenericSolver(require_solver(name), model, clock)
    executable = ipopt_executable()
    return BundledIpopt(model, clock) if executable is None else InstalledIpopt(executable, model, clock)


def ipopt_executable() -> str | None:
    """Look for `ipopt` on the path, in Pyomo's folder, and where `idaes get-extensions` puts it. Return its path."""
    return shutil.which("ipopt") or Executable("ipopt").path() or shutil.which("ipopt", path=Path.home() / ".idaes/bin")


def solve_globally(name: str, model: BlockData, variables: list[VarData], seconds: float) -> GlobalOutcome:
    """Minimise the model with the named solver, and return the values of `variables` and the solver's lower bound.

    The status "optimal" proves nothing without that bound, since a local solver reports it too. A solver that cannot
    take this kind of model raises a `ValueError`.
    """
    solver, Status = pyo.SolverFactory(name), pyo.TerminationCondition
    try:
        with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
            if isinstance(solver, PersistentSolver):
                solver.set_instance(model)
            results = solver.solve(model, load_solutions=False, timelimit=max(seconds, MIN_PYOMO_SOLVER_SECONDS))
            # Some interfaces put the point in the results, and others keep it until they are asked to load it.
            if has_point := len(results.solution) > 0:
                model.solutions.load_from(results)
            elif has_point := results.solver.termination_condition == Status.optimal:
                solver.load_vars()
    except ApplicationError:
        return GlobalOutcome(None, -np.inf, reason_unproved=f"{name} did not end normally. Try another solver")
    except Exception as error:  # Each of Pyomo's interfaces has its own errors for a model that it cannot take.
        raise _unsuitable_solver_error(name, error) from None
    status, bound = results.solver.termination_condition, results.problem.lower_bound
    if not has_point and status in (Status.error, Status.invalidProblem, Status.licensingProblems, Status.unknown):
        raise _unsuitable_solver_error(name, f"it ended with the status {status}")
    if status == Status.infeasible:
        # A local solver's "infeasible" is no proof, and Pyomo's results do not tell whether the solver is global.
        return GlobalOutcome(None, -np.inf, reason_unproved=f"{name} found no feasible strategy")
    x = np.array([variable.value for variable in variables], float) if has_point else None
    value = pyo.value(next(model.component_data_objects(pyo.Objective)), exception=False) if has_point else None
    has_valid_status = status in (Status.optimal, Status.globallyOptimal, Status.maxTimeLimit)
    if not (has_valid_status and isinstance(bound, int | float) and np.isfinite(bound)):
        reason = f"{name} reported no bound. Name a global solver, or raise time_limit"
        return GlobalOutcome(x, -np.inf, reason_unproved=reason)
    return GlobalOutcome(x, float(bound), np.inf if value is None else float(value))


def _unsuitable_solver_error(name: str, cause: object) -> ValueError:
    return ValueError(
        f"The global solver {name!r} cannot solve a player's problem ({' '.join(str(cause).split())[:200]}). "
        "Name one that takes its kind of terms, or leave the option out."
    )


class PersistentHighs:
    """HiGHS through Pyomo's persistent interface, which passes on only the changed Params between solves."""

    def __init__(self, model: BlockData, clock: Clock) -> None:
        from pyomo.contrib.solver.solvers.highs import Highs as PyomoHighs

        self._model, self._clock = model, clock
        self._solver = PyomoHighs(load_solutions=False, raise_exception_on_nonoptimal_result=False)
        iteration_limit = MAX_HIGHS_QP_ITERATIONS_PER_DIMENSION * (model.nvariables() + model.nconstraints())
        options = {"qp_regularization_value": 0.0, "qp_iteration_limit": iteration_limit}
        self._solver.config.solver_options.set_value(options)
        for change in self._solver.config.auto_updates:
            self._solver.config.auto_updates[change] = change == "update_parameters"
        self._seconds_used = 0.0

    def solve(self) -> bool:
        # HiGHS compares its limit with the time of all runs so far.
        results = self._solver.solve(self._model, time_limit=self._seconds_used + self._clock.remaining)
        self._seconds_used = results.timing_info.highs_time
        if results.termination_condition.name != "convergenceCriteriaSatisfied":
            return False
        results.solution_loader.load_vars()
        return True


class GenericSolver:
    """Any solver that Pyomo's `SolverFactory` gives."""

    def __init__(self, solver: OptSolver, model: BlockData, clock: Clock) -> None:
        self._solver, self._model, self._clock = solver, model, clock
        self._has_run = False

    def solve(self) -> bool:
        """Solve the model. An error in the first solve shows that the solver cannot take it, and is raised."""
        solver, model = self._solver, self._model
        try:
            # Pyomo's older persistent interfaces do not notice a changed Param, so they are given the model again.
            if isinstance(solver, PersistentSolver):
                solver.set_instance(model)
            seconds = max(self._clock.remaining, MIN_PYOMO_SOLVER_SECONDS)
            results = solver.solve(model, load_solutions=False, timelimit=seconds)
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
    """An Ipopt executable. It gets an empty options file, lest it read an `ipopt.opt` in the working directory."""

    def __init__(self, executable: str, model: BlockData, clock: Clock) -> None:
        options = {key: ipopt.IPOPT_OPTIONS[key] for key in ("tol", "bound_relax_factor", "max_iter")}
        self._ipopt = pyo.SolverFactory("ipopt", executable=executable, options=options)
        self._solver = GenericSolver(self._ipopt, model, clock)

    def solve(self) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            empty = Path(folder, "empty.opt")
            empty.touch()
            self._ipopt.options["option_file_name"] = str(empty)
            return self._solver.solve()


class BundledIpopt:
    """CasADi's Ipopt, on a translation of a model with a quadratic objective. The mutable Params stay parameters."""

    def __init__(self, model: BlockData, clock: Clock) -> None:
        self._variables = list(model.component_data_objects(pyo.Var))
        self._params = [p for param in model.component_objects(pyo.Param) if param.mutable for p in param.values()]
        reader = FormReader({id(leaf): index for index, leaf in enumerate(self._variables + self._params)})
        constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        forms = [reader.read(constraint.body) for constraint in constraints]
        objective = reader.read(next(model.component_data_objects(pyo.Objective, active=True)).expr)

        # A large quadratic is differentiated far faster as a matrix product than term by term. So the quadratic terms
        # are taken out of the objective, and collected in Q.
        quadratic_terms, objective.quadratic = objective.quadratic, {}
        graph = reader.compile([objective, *forms], [form.constant for form in (objective, *forms)])
        # The expressions are in z = lift @ (x, p), which lists the variables, the Params and any long linear sums.
        inputs = symbols(graph.input_count)
        z, outputs = column(inputs), Translator(graph, inputs.__getitem__).outputs()
        other_terms, bodies = outputs[0], outputs[1:, 0]
        n, size = len(self._variables), z.shape[0]
        pairs = np.array(list(quadratic_terms), int).reshape(-1, 2)
        Q = assemble(pairs[:, 0], pairs[:, 1], list(quadratic_terms.values()), (size, size), as_dense=False)
        lift = stack([sparse.eye_array(reader.size), reader.aggregate_matrix()])
        Q = lift.T @ Q @ lift

        x, p = ca.MX.sym("x", n), ca.MX.sym("p", len(self._params))
        x_and_p = ca.vertcat(x, p)
        lifted = casadi_matrix(lift) @ x_and_p
        f = ca.Function("cost", [z], [other_terms])(lifted) + ca.dot(x_and_p, casadi_matrix(Q) @ x_and_p)
        g = ca.Function("constraints", [z], [bodies])(lifted)
        self._program = ipopt.NonlinearProgram(x, p, f, g, clock, casadi_matrix((Q + Q.T)[:n, :n]))
        self._limits = (*_limits(constraints), *_limits(self._variables))

    def solve(self) -> bool:
        start = np.array([variable.value or 0.0 for variable in self._variables])
        solution = self._program.minimise(start, np.array([param.value for param in self._params]), self._limits)
        if solution is not None:
            for variable, value in zip(self._variables, solution.x.tolist()):
                variable.set_value(value, skip_validation=True)
        return solution is not None


def _limits(components: list[VarData] | list[ConstraintData]) -> tuple[Array, Array]:
    """Return the lower and the upper limits of these variables or constraints, with ±inf where there is none."""
    lower = np.array([-np.inf if component.lb is None else component.lb for component in components], float)
    upper = np.array([np.inf if component.ub is None else component.ub for component in components], float)
    return lower, upper
