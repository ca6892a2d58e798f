"""The two subproblems have one form, min ½x'Qx + c'x over X with c changing. Here it meets each subsolver."""

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_gnep.algebra.matrices import Array, norm
from pyomo_gnep.clock import Clock
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.as_pyomo import new_variables, products, row_relations
from pyomo_gnep.games.game import Game
from pyomo_gnep.subsolvers.daqp import DenseProgram
from pyomo_gnep.subsolvers.piqp import solve_sparse
from pyomo_gnep.subsolvers.pyomo_solvers import model_solver

from .gap import Program

TERM_LIMIT = 250_000  # quadratic terms in a generated Pyomo model, each of which is a Python object
ACCEPTED_VIOLATION = 1e-6  # a solver that is called by name works to its own default tolerance


def build_model(game: Game, Q: Array, name: str, variable: str) -> pyo.ConcreteModel:
    """The program as a Pyomo model. Its variables are in the user's order, and c is the mutable Param `cost`."""
    order = game.labels.order
    halved = np.triu(Q[np.ix_(order, order)])
    np.fill_diagonal(halved, halved.diagonal() / 2)
    if (terms := np.count_nonzero(halved)) > TERM_LIMIT:
        raise ModelError(
            f"The generated Pyomo model would have {terms:,} quadratic terms; the limit is {TERM_LIMIT:,}. "
            "Solve the game with subsolver='auto'."
        )
    model = pyo.ConcreteModel(name=name)
    model.add_component(variable, new_variables(game.lb[order], game.ub[order]))
    x = list(model.component(variable).values())
    model.cost = pyo.Param(range(game.n), mutable=True, initialize=0.0, within=pyo.Reals)
    quadratic = sum(v * row for v, row in zip(x, products(halved, x)))
    model.objective = pyo.Objective(expr=quadratic + sum(c * v for c, v in zip(model.cost.values(), x)))
    relations = row_relations(game.rows, [x[position] for position in np.argsort(order)])
    model.constraints = pyo.Constraint(range(len(relations)), rule=lambda _, r: relations[r])
    return model


def set_cost(model: BlockData, game: Game, c: Array) -> None:
    model.cost.store_values(dict(enumerate(c[game.labels.order].tolist())))


def make_program(game: Game, Q: Array, subsolver: str, clock: Clock) -> Program:
    if subsolver == "auto" and game.rows.curved is None:
        return DirectProgram(game, Q, clock)
    if game.rows.curved is not None and subsolver == "highs":
        raise ModelError(
            f"HiGHS cannot solve the nonlinear constraint {game.labels.rows[game.rows.A.shape[0]]}. "
            "Use subsolver='ipopt' or 'auto'."
        )
    return ModelProgram(game, Q, "ipopt" if subsolver == "auto" else subsolver, clock)


class DirectProgram:
    """Hands the arrays to DAQP, and to PIQP if that fails."""

    def __init__(self, game: Game, Q: Array, clock: Clock) -> None:
        self._game, self._clock = game, clock
        self._size = norm(Q.diagonal()) or 1.0
        self._Q = Q / self._size
        self._limits = (game.rows.lower, game.rows.upper, game.lb, game.ub)
        self._program = DenseProgram(self._Q, game.rows.A, self._limits, clock)

    def minimise(self, c: Array) -> Array | None:
        self._clock.check()
        c = c / self._size
        solution = self._program.minimise(c) or solve_sparse(self._Q, c, self._game.rows.A, self._limits, self._clock)
        return None if solution is None else self._game.clip(solution.x)


class ModelProgram:
    """Re-solves one generated Pyomo model. If the solver fails on a QP, as HiGHS does when it cycles, DAQP steps in."""

    def __init__(self, game: Game, Q: Array, subsolver: str, clock: Clock) -> None:
        self._game, self._clock = game, clock
        self._size = norm(Q.diagonal()) or 1.0
        self._model = build_model(game, Q / self._size, "subproblem", "x")
        self._solver = model_solver(subsolver, self._model, clock)
        self._fallback = DirectProgram(game, Q, clock) if game.rows.curved is None else None

    def minimise(self, c: Array) -> Array | None:
        game = self._game
        self._clock.check()
        self._clock.work += 3000 + 100 * game.n
        set_cost(self._model, game, c / self._size)
        if self._solver.solve():
            x = np.empty(game.n)
            x[game.labels.order] = np.array([variable.value for variable in self._model.x.values()], float)
            values = game.rows.values(x)
            violations = np.r_[x - game.clip(x), values - np.clip(values, game.rows.lower, game.rows.upper)]
            if norm(violations) <= ACCEPTED_VIOLATION:
                return game.clip(x)
        return None if self._fallback is None else self._fallback.minimise(c)
