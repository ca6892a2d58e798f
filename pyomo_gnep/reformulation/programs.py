"""The two subproblems have one form, min ½x'Qx + c'x over X with c changing. Here it meets each subsolver."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from scipy import sparse

from pyomo_gnep.algebra.matrices import Array, is_dense, max_norm, stack
from pyomo_gnep.clock import Clock
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.as_pyomo import constraint_relations, new_variables, products
from pyomo_gnep.games.game import Game
from pyomo_gnep.subsolvers.daqp import DenseProgram
from pyomo_gnep.subsolvers.piqp import solve_sparse
from pyomo_gnep.subsolvers.pyomo_solvers import model_solver

from .gap import Program, Quadratic

TERM_LIMIT = 500_000  # in the objective and the links of a generated Pyomo model, each of which is a Python object
ACCEPTED_VIOLATION = 1e-6  # a solver that is called by name works to its own default tolerance


def build_model(game: Game, form: Quadratic, name: str, variable: str) -> pyo.ConcreteModel:
    """The program as a Pyomo model. Its variables are in the user's order, and c is the mutable Param `cost`."""
    order, further = game.labels.order, form.links.shape[0]
    halved = sparse.csr_array(sparse.triu(form.Q, 1) + sparse.diags_array(form.Q.diagonal() / 2))
    if (terms := halved.count_nonzero() + sparse.csr_array(form.links).count_nonzero()) > TERM_LIMIT:
        raise ModelError(
            f"The generated Pyomo model would have {terms:,} terms; the limit is {TERM_LIMIT:,}. "
            "Solve the game with subsolver='auto'."
        )
    model = pyo.ConcreteModel(name=name)
    model.add_component(variable, new_variables(game.lb[order], game.ub[order]))
    declared = list(model.component(variable).values())
    x = v = [declared[position] for position in np.argsort(order)]
    if further:
        model.u = pyo.Var(range(further), initialize=0.0)
        v = x + list(model.u.values())
        model.links = pyo.Constraint(range(further), rule=dict(enumerate(row == 0 for row in products(form.links, v))))
    model.cost = pyo.Param(range(game.n), mutable=True, initialize=0.0, within=pyo.Reals)
    quadratic = sum(factor * row for factor, row in zip(v, products(halved, v)))
    model.objective = pyo.Objective(expr=quadratic + sum(c * own for c, own in zip(model.cost.values(), declared)))
    relations = constraint_relations(game.constraints, x)
    model.constraints = pyo.Constraint(range(len(relations)), rule=dict(enumerate(relations)))
    return model


def set_cost(model: BlockData, game: Game, c: Array) -> None:
    model.cost.store_values(dict(enumerate(c[game.labels.order].tolist())))


def make_program(game: Game, form: Quadratic, subsolver: str, clock: Clock) -> Program:
    if subsolver == "auto" and game.constraints.nonlinear is None:
        return DirectProgram(game, form, clock)
    if game.constraints.nonlinear is not None and subsolver == "highs":
        raise ModelError(
            f"HiGHS cannot solve the nonlinear constraint {game.labels.constraints[game.constraints.A.shape[0]]}. "
            "Use subsolver='ipopt' or 'auto'."
        )
    return ModelProgram(game, form, "ipopt" if subsolver == "auto" else subsolver, clock)


class DirectProgram:
    """Hands dense arrays to DAQP. Sparse ones go to PIQP, and so does whatever DAQP fails on."""

    def __init__(self, game: Game, form: Quadratic, clock: Clock) -> None:
        self._game, self._clock = game, clock
        self._size = max_norm(form.Q.diagonal()) or 1.0
        self._Q, self._A, self._zeros = form.Q / self._size, game.constraints.A, np.zeros(form.links.shape[0])
        if len(self._zeros):
            self._A = stack(
                [
                    sparse.hstack([game.constraints.A, sparse.csr_array((len(game.constraints), len(self._zeros)))]),
                    form.links,
                ]
            )
        ends = game.constraints.lower, game.constraints.upper, game.lb, game.ub
        lower, upper, lb, ub = (np.r_[end, self._zeros + more] for end, more in zip(ends, (0.0, 0.0, -np.inf, np.inf)))
        self._limits = lower, upper, lb, ub
        self._program = DenseProgram(self._Q, self._A, self._limits, clock) if is_dense(self._Q) else None

    def minimise(self, c: Array) -> Array | None:
        self._clock.check()
        c = np.r_[c / self._size, self._zeros]
        solution = self._program and self._program.minimise(c)
        solution = solution or solve_sparse(self._Q, c, self._A, self._limits, self._clock)
        return None if solution is None else self._game.clip(solution.x[: self._game.n])


class ModelProgram:
    """Re-solves one generated Pyomo model. If the solver fails on a QP, as HiGHS does when it cycles, DAQP steps in."""

    def __init__(self, game: Game, form: Quadratic, subsolver: str, clock: Clock) -> None:
        self._game, self._clock = game, clock
        self._size = max_norm(form.Q.diagonal()) or 1.0
        self._model = build_model(game, replace(form, Q=form.Q / self._size), "subproblem", "x")
        self._solver = model_solver(subsolver, self._model, clock)
        self._fallback = DirectProgram(game, form, clock) if game.constraints.nonlinear is None else None

    def minimise(self, c: Array) -> Array | None:
        game = self._game
        self._clock.check()
        self._clock.work += 3000 + 100 * game.n
        set_cost(self._model, game, c / self._size)
        if self._solver.solve():
            x = np.empty(game.n)
            x[game.labels.order] = np.array([variable.value for variable in self._model.x.values()], float)
            values = game.constraints.values(x)
            violations = np.r_[
                x - game.clip(x), values - np.clip(values, game.constraints.lower, game.constraints.upper)
            ]
            if max_norm(violations) <= ACCEPTED_VIOLATION:
                return game.clip(x)
        return None if self._fallback is None else self._fallback.minimise(c)
