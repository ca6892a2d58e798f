"""Small models that many tests share."""

import pyomo.environ as pyo
import pytest

from models.literature import scalar_players

needs_scip_interface = pytest.mark.skipif("scip_direct" not in pyo.SolverFactory, reason="an older Pyomo has none")


def two_players(first, second, bounds=((-1, 1), (-1, 1)), sense=pyo.minimize):
    """A model from each player's objective, as a function of (x, y). Returns the model, x and y."""
    m, (x, y) = scalar_players("game", *bounds)
    for player, objective in zip(m.player.values(), (first, second)):
        player.goal = pyo.Objective(expr=objective(x, y), sense=sense)
    return m, x, y


def duopoly():
    """Price 12 − x − y and no costs: the equilibrium is (4, 4)."""
    return two_players(
        lambda x, y: x * (12 - x - y), lambda x, y: y * (12 - x - y), [(0, None)] * 2, sense=pyo.maximize
    )


def values(model):
    return {variable.name: variable.value for variable in model.component_data_objects(pyo.Var)}


def circles():
    """Both players need SCIP, since the factor that is 1 on the circle hides the form of the cost.

    The equilibrium is (−1, 0), (0.6, −0.8)."""
    m = pyo.ConcreteModel()
    m.p = pyo.Block([0, 1])
    for p in m.p.values():
        p.x = pyo.Var([0, 1])
        p.circle = pyo.Constraint(expr=p.x[0] ** 2 + p.x[1] ** 2 == 1)
    (u, v), (s, t) = (p.x.values() for p in m.p.values())
    m.p[0].goal = pyo.Objective(expr=(u * (u**2 + v**2)) ** 3)
    m.p[1].goal = pyo.Objective(expr=(3 * s * u + 4 * t) * (s**2 + t**2))
    return m
