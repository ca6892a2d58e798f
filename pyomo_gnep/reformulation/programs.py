"""Solvers for the two convex subproblems of the D.C. method, which minimises a game's Nikaido-Isoda gap.

The inner problem, which evaluates the gap, and the linearised problem, which takes a descent step, both have the form

    min ½v'Qv + c'x     over x in the players' common feasible set X.

Here v is x and then any auxiliary variables, which the equations `links @ v = 0` define. Only c changes between solves,
so each problem is set up once: as arrays for the QP solvers DAQP and PIQP, or as a Pyomo model for any other solver.
"""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from scipy import sparse

from pyomo_gnep.algebra.matrices import Array, is_dense, max_norm, stack
from pyomo_gnep.clock import Clock
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.as_pyomo import constraint_relations, linear_expressions, new_variables
from pyomo_gnep.games.game import Game
from pyomo_gnep.subsolvers.daqp import DenseProgram
from pyomo_gnep.subsolvers.piqp import solve_sparse
from pyomo_gnep.subsolvers.pyomo_solvers import model_solver

from .gap import Program, Quadratic

# The objective and the links of a generated Pyomo model may have this many terms, each of which is a Python object.
MAX_GENERATED_MODEL_TERMS = 500_000
# A Pyomo solver's answer may violate a bound or a constraint by this much, since it works to its default tolerance.
MAX_SUBPROBLEM_VIOLATION = 1e-6


def build_model(game: Game, form: Quadratic, name: str, variable_name: str) -> pyo.ConcreteModel:
    """Return the problem as a Pyomo model.

    Its Var `variable_name` holds x, in the order in which the user declared the variables. The mutable Param `cost`
    holds c in that order, and the Var `u` holds any auxiliary variables.
    """
    order, auxiliaries = _model_order(game), form.links.shape[0]
    # With this triangular matrix, ½v'Qv is v'(triangle)v, in which each product appears only once.
    triangle = sparse.csr_array(sparse.triu(form.Q, 1) + sparse.diags_array(form.Q.diagonal() / 2))
    if (terms := triangle.count_nonzero() + sparse.csr_array(form.links).count_nonzero()) > MAX_GENERATED_MODEL_TERMS:
        raise ModelError(
            f"The generated Pyomo model would have {terms:,} terms; the limit is {MAX_GENERATED_MODEL_TERMS:,}. "
            "Solve the game with subsolver='auto'."
        )
    model = pyo.ConcreteModel(name=name)
    model.add_component(variable_name, new_variables(game.lb[order], game.ub[order]))
    declared = list(model.component(variable_name).values())
    x = v = [declared[position] for position in np.argsort(order)]
    if auxiliaries:
        model.u = pyo.Var(range(auxiliaries), initialize=0.0)
        v = x + list(model.u.values())
        links = dict(enumerate(body == 0 for body in linear_expressions(form.links, v)))
        model.links = pyo.Constraint(range(auxiliaries), rule=links)
    model.cost = pyo.Param(range(game.n), mutable=True, initialize=0.0, within=pyo.Reals)
    quadratic = sum(v_i * row for v_i, row in zip(v, linear_expressions(triangle, v)))
    model.objective = pyo.Objective(expr=quadratic + sum(c_i * x_i for c_i, x_i in zip(model.cost.values(), declared)))
    relations = constraint_relations(game.constraints, x)
    model.constraints = pyo.Constraint(range(len(relations)), rule=dict(enumerate(relations)))
    return model


def _model_order(game: Game) -> Array:
    """Return the indices of the variables as the user declared them, followed by those of any others."""
    return np.r_[game.labels.order, np.flatnonzero(~game.labels.is_declared)]


def set_cost(model: BlockData, game: Game, c: Array) -> None:
    """Store c, which is in the game's order of variables, in a model from `build_model`."""
    model.cost.store_values(dict(enumerate(c[_model_order(game)].tolist())))


def make_program(game: Game, form: Quadratic, subsolver: str, clock: Clock) -> Program:
    """Set up the problem for the named solver. "auto" means DAQP and PIQP, or Ipopt if a constraint is nonlinear."""
    if subsolver == "auto" and game.constraints.nonlinear is None:
        return DirectProgram(game, form, clock)
    if game.constraints.nonlinear is not None and subsolver == "highs":
        raise ModelError(
            f"HiGHS cannot solve the nonlinear constraint {game.labels.constraints[game.constraints.A.shape[0]]}. "
            "Use subsolver='ipopt' or 'auto'."
        )
    return ModelProgram(game, form, "ipopt" if subsolver == "auto" else subsolver, clock)


class DirectProgram:
    """A QP that is passed to its solver as arrays. DAQP takes dense ones, and PIQP sparse ones and DAQP's failures."""

    def __init__(self, game: Game, form: Quadratic, clock: Clock) -> None:
        self._game, self._clock = game, clock
        # The objective is divided by the largest diagonal entry of Q, since the solvers' tolerances are absolute.
        self._objective_scale = max_norm(form.Q.diagonal()) or 1.0
        self._Q = form.Q / self._objective_scale
        self._A = game.constraints.A
        # Each auxiliary variable has no bounds and no linear cost, and adds one equality constraint.
        zeros = self._auxiliary_zeros = np.zeros(form.links.shape[0])
        if len(zeros):
            padding = sparse.csr_array((len(game.constraints), len(zeros)))
            self._A = stack([sparse.hstack([game.constraints.A, padding]), form.links])
        lower, upper = np.r_[game.constraints.lower, zeros], np.r_[game.constraints.upper, zeros]
        lb, ub = np.r_[game.lb, zeros - np.inf], np.r_[game.ub, zeros + np.inf]
        self._limits = lower, upper, lb, ub
        self._dense_program = DenseProgram(self._Q, self._A, self._limits, clock) if is_dense(self._Q) else None

    def minimise(self, c: Array) -> Array | None:
        """Return the minimiser x for this linear term, or None if both solvers fail."""
        self._clock.check()
        c = np.r_[c / self._objective_scale, self._auxiliary_zeros]
        solution = self._dense_program and self._dense_program.minimise(c)
        solution = solution or solve_sparse(self._Q, c, self._A, self._limits, self._clock)
        return None if solution is None else self._game.clip(solution.x[: self._game.n])


class ModelProgram:
    """A problem that is built once as a Pyomo model, and solved repeatedly by the named solver.

    If the solver fails on a QP, as HiGHS does when it cycles, a `DirectProgram` solves it instead.
    """

    def __init__(self, game: Game, form: Quadratic, subsolver: str, clock: Clock) -> None:
        self._game, self._clock = game, clock
        self._objective_scale = max_norm(form.Q.diagonal()) or 1.0
        self._model = build_model(game, replace(form, Q=form.Q / self._objective_scale), "subproblem", "x")
        self._solver = model_solver(subsolver, self._model, clock)
        self._fallback = DirectProgram(game, form, clock) if game.constraints.nonlinear is None else None

    def minimise(self, c: Array) -> Array | None:
        """Return the minimiser x for this linear term, or None on failure. An infeasible answer counts as a failure."""
        game = self._game
        self._clock.check()
        self._clock.work += 3000 + 100 * game.n
        set_cost(self._model, game, c / self._objective_scale)
        if self._solver.solve():
            x = np.empty(game.n)
            x[_model_order(game)] = np.array([variable.value for variable in self._model.x.values()], float)
            values = game.constraints.values(x)
            bound_violations = x - game.clip(x)
            constraint_violations = values - np.clip(values, game.constraints.lower, game.constraints.upper)
            if max_norm(np.r_[bound_violations, constraint_violations]) <= MAX_SUBPROBLEM_VIOLATION:
                return game.clip(x)
        return None if self._fallback is None else self._fallback.minimise(c)
