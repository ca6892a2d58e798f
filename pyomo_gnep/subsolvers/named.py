"""A solver that the user names in an option."""

import logging

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.opt import OptSolver


def require_solver(name: str, remedy: str = "use 'auto', 'highs' or 'ipopt'") -> OptSolver:
    with LoggingIntercept(module="pyomo.opt", level=logging.ERROR):
        solver = pyo.SolverFactory(name) if not name.startswith("gnep_dc") else None
        if solver is None or not solver.available(exception_flag=False):
            raise ValueError(f"The subsolver {name!r} is not available. Install it, or {remedy}.")
    return solver
