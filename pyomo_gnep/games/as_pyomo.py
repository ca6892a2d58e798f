"""Writes a game, or its variables and constraints alone, as Pyomo components.

This serves `to_pyomo`, and the subproblems that are passed to a Pyomo solver. Matrices become linear expressions.
A nonlinear function is rebuilt by running its tape, the list of a CasADi function's operations, on Pyomo expressions.
"""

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
from .graph_costs import GraphCosts
from .nonlinear_costs import NonlinearCosts

Term: TypeAlias = NumericValue | float


def _pyomo_bound(value: float) -> float | None:
    """Return a bound as Pyomo takes it, which is None if it is infinite."""
    return float(value) if np.isfinite(value) else None


def new_variables(lb: Array, ub: Array) -> pyo.Var:
    """Return continuous variables with these bounds, indexed from zero."""
    bounds = {i: (_pyomo_bound(low), _pyomo_bound(high)) for i, (low, high) in enumerate(zip(lb, ub))}
    return pyo.Var(range(len(lb)), bounds=bounds)


def linear_expressions(matrix: Matrix, x: Sequence[VarData]) -> list[Term]:
    """Return `matrix @ x` as one linear expression for each row. An empty row gives the number 0."""
    terms: list[list[MonomialTermExpression]] = [[] for _ in range(matrix.shape[0])]
    rows, columns, values = entries(matrix)
    for row, column, value in zip(rows.tolist(), columns.tolist(), values.tolist()):
        terms[row].append(MonomialTermExpression((value, x[column])))
    return [LinearExpression(row) if row else 0.0 for row in terms]


def _output_expressions(function: Compiled, arguments: Sequence[Term]) -> list[list[Term]]:
    """Return each output vector of a CasADi function of one input vector, as a list of Pyomo expressions."""
    return Tape(function).run([arguments], apply_function)


def apply_function(name: str, term: Term) -> Term:
    """Apply the function of this name, such as "exp", to a Pyomo expression. "hinge" is max(term, 0)."""
    if name == "hinge":
        return (term + abs(term)) / 2
    return abs(term) if name == "abs" else getattr(pyo, name)(term)


def constraint_relations(constraints: Constraints, x: Sequence[VarData]) -> list[object]:
    """Return a game's constraints in the variables x, each as the rule of a Pyomo Constraint would return it."""
    bodies = linear_expressions(constraints.A, x)
    if constraints.nonlinear:
        bodies += _output_expressions(constraints.nonlinear.function, x)[0]
    return limit_relations(bodies, constraints.lower, constraints.upper)


def limit_relations(bodies: Sequence[Term], lower_limits: Array, upper_limits: Array) -> list[object]:
    """Return `lower <= body <= upper` for each body, as the rule of a Pyomo Constraint would return it.

    Pyomo rejects a constraint without variables, so a constant body gives `Skip` or `Infeasible`.
    """
    written = []
    for body, lower, upper in zip(bodies, lower_limits.tolist(), upper_limits.tolist()):
        if isinstance(body, float):
            holds = lower - FEASIBILITY_TOL <= body <= upper + FEASIBILITY_TOL
            written.append(pyo.Constraint.Skip if holds else pyo.Constraint.Infeasible)
        elif lower == upper:
            written.append(body == upper)
        else:
            has_no_limit = _pyomo_bound(lower) is None and _pyomo_bound(upper) is None
            written.append(pyo.Constraint.Skip if has_no_limit else (_pyomo_bound(lower), body, _pyomo_bound(upper)))
    return written


def write_model(game: Game) -> pyo.ConcreteModel:
    """Return a model with a Block `player[k]` for each player, of a game whose constraints are all shared."""
    model = pyo.ConcreteModel()
    model.player = pyo.Block(range(game.players))
    for block, own in zip(model.player.values(), game.slices):
        block.x = new_variables(game.lb[own], game.ub[own])
    x = [variable for block in model.player.values() for variable in block.x.values()]
    for block, cost, sign in zip(model.player.values(), _cost_expressions(game, x), game.labels.signs):
        block.objective = pyo.Objective(expr=cost if sign > 0 else -cost, sense=int(sign))
    shared = constraint_relations(game.constraints, x)
    # The rule is a dictionary because a lambda would keep the model from being pickled.
    model.shared = pyo.Constraint(range(len(shared)), rule=dict(enumerate(shared)))
    return model


def _cost_expressions(game: Game, x: list[VarData]) -> list[Term]:
    """Return the cost that each player minimises, as a Pyomo expression in x."""
    if isinstance(game.costs, NonlinearCosts | GraphCosts):
        own_terms, rival_terms = _output_expressions(game.costs.symbolic.function, x)
        return [own + rival for own, rival in zip(own_terms, rival_terms)]
    # Player k's cost is x_k'((M − B/2)x + d)_k, where B is the block diagonal of M.
    M = game.quadratic.M
    rows, columns, values = M.own_entries(game.owner)
    factors = linear_expressions(M.direct - assemble(rows, columns, values / 2, (game.n, game.n), M.is_dense), x)
    terms = [variable * (factor + d) for variable, factor, d in zip(x, factors, game.quadratic.d.tolist())]
    return [sum(terms[own]) for own in game.slices]
