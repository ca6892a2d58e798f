"""Writes games, and parts of them, as Pyomo components."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression, NumericValue

from pyomo_gnep.algebra.lazy_casadi import Compiled
from pyomo_gnep.algebra.matrices import Array, Matrix, assemble, entries
from pyomo_gnep.expressions.tape import Tape
from pyomo_gnep.thresholds import FEASIBILITY_TOL

from .constraints import Constraints
from .game import Game
from .nonlinear_costs import NonlinearCosts

Term: TypeAlias = NumericValue | float


def finite(value: float) -> float | None:
    """A bound as Pyomo takes it."""
    return float(value) if np.isfinite(value) else None


def new_variables(lb: Array, ub: Array) -> pyo.Var:
    return pyo.Var(range(len(lb)), bounds={i: (finite(low), finite(high)) for i, (low, high) in enumerate(zip(lb, ub))})


def products(matrix: Matrix, x: Sequence[VarData]) -> list[Term]:
    """matrix @ x, as one linear expression for each row."""
    terms: list[list[MonomialTermExpression]] = [[] for _ in range(matrix.shape[0])]
    rows, columns, values = entries(matrix)
    for row, column, value in zip(rows.tolist(), columns.tolist(), values.tolist()):
        terms[row].append(MonomialTermExpression((value, x[column])))
    return [LinearExpression(row) if row else 0.0 for row in terms]


def replay(function: Compiled, arguments: Sequence[Term]) -> list[list[Term]]:
    """The outputs of a CasADi function, as Pyomo expressions."""
    return Tape(function).run([arguments], apply)


def apply(name: str, term: Term) -> Term:
    if name == "hinge":
        return (term + abs(term)) / 2
    return abs(term) if name == "abs" else getattr(pyo, name)(term)


def constraint_relations(rows: Constraints, x: Sequence[VarData]) -> list[object]:
    """What the rule of a Constraint returns for each row."""
    bodies = products(rows.A, x)
    if rows.nonlinear:
        bodies += replay(rows.nonlinear.function, x)[0]
    return relations(bodies, rows.lower, rows.upper)


def relations(bodies: Sequence[Term], lowers: Array, uppers: Array) -> list[object]:
    relations = []
    for body, lower, upper in zip(bodies, lowers.tolist(), uppers.tolist()):
        if isinstance(body, float):
            holds = lower - FEASIBILITY_TOL <= body <= upper + FEASIBILITY_TOL
            relations.append(pyo.Constraint.Skip if holds else pyo.Constraint.Infeasible)
        elif lower == upper:
            relations.append(body == upper)
        else:
            unlimited = finite(lower) is None and finite(upper) is None
            relations.append(pyo.Constraint.Skip if unlimited else (finite(lower), body, finite(upper)))
    return relations


def write_model(game: Game) -> pyo.ConcreteModel:
    model = pyo.ConcreteModel()
    model.player = pyo.Block(range(game.players))
    for block, own in zip(model.player.values(), game.slices):
        block.x = new_variables(game.lb[own], game.ub[own])
    x = [variable for block in model.player.values() for variable in block.x.values()]
    for block, cost, sign in zip(model.player.values(), _costs(game, x), game.labels.signs):
        block.objective = pyo.Objective(expr=cost if sign > 0 else -cost, sense=int(sign))
    relations = constraint_relations(game.constraints, x)
    model.shared = pyo.Constraint(range(len(relations)), rule=dict(enumerate(relations)))  # a lambda would not pickle
    return model


def _costs(game: Game, x: list[VarData]) -> list[Term]:
    if isinstance(game.costs, NonlinearCosts):
        moved, rest = replay(game.costs.function, x)
        return [first + second for first, second in zip(moved, rest)]
    # θ_k = x_k'((M - B/2) x + d)_k, where B holds the own blocks.
    M = game.quadratic.M
    rows, columns, values = M.own_entries(game.owner)
    halved = products(M.direct - assemble(rows, columns, values / 2, (game.n, game.n), M.is_dense), x)
    terms = [variable * (row + d) for variable, row, d in zip(x, halved, game.quadratic.d.tolist())]
    return [sum(terms[own]) for own in game.slices]
