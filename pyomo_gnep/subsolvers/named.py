"""Looks up the Pyomo solver that the user names in the option `subsolver` or `global_solver`."""

import logging

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.opt import OptSolver


def require_solver(name: str, remedy: str = "use 'auto', 'highs' or 'ipopt'") -> OptSolver:
    """Return the Pyomo solver of this name. If it is not available, raise a `ValueError` that suggests the remedy."""
    # Pyomo logs a long warning for an unknown name, which the error below replaces.
    with LoggingIntercept(module="pyomo.opt", level=logging.ERROR):
        # This package's own solvers are registered with Pyomo too, but cannot solve its subproblems.
        solver = pyo.SolverFactory(name) if not name.startswith("gnep_dc") else None
        if solver is None or not solver.available(exception_flag=False):
            raise ValueError(f"The subsolver {name!r} is not available. Install it, or {remedy}.")
    return solver
