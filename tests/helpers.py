"""Small models that many tests share."""

import pyomo.environ as pyo

from models.literature import scalar_players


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
