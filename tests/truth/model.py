"""A game's Pyomo model."""

import operator

import pyomo.environ as pyo

from .formula import Formula, total

RELATIONS = {"<=": operator.le, ">=": operator.ge, "==": operator.eq}


def build_model(game):
    model, symbols = pyo.ConcreteModel(), {}

    def written(formula):
        return formula.at(symbols, pyo) if isinstance(formula, Formula) else formula

    for player in game.players:
        model.add_component(player.name, pyo.Block())
        for variable in player.variables:
            symbols[variable] = _var(variable)
            model.component(player.name).add_component(variable.head.split(".")[1], symbols[variable])
    if game.price:
        model.price = symbols[game.price] = pyo.Var(bounds=(game.price.lower, None))
        left, right = game.price.equality
        model.demand = pyo.Constraint(expr=written(left) == written(right))
    for player in game.players:
        model.component(player.name).goal = pyo.Objective(
            expr=player.sign * player.scale * written(total(player.terms)) + player.constant,
            sense=pyo.maximize if player.sign > 0 else pyo.minimize,
        )
    for constraint in game.constraints:
        if not constraint.implied:
            block = model.component(constraint.owner.name) if constraint.owner else model
            relation = RELATIONS[constraint.relation](written(constraint.left), written(constraint.right))
            block.add_component(constraint.name, pyo.Constraint(expr=relation))
    return model


def _var(variable):
    if variable.integer and (variable.lower, variable.upper) == (0, 1):
        return pyo.Var(within=pyo.Binary, initialize=variable.start)
    domain = pyo.Integers if variable.integer else pyo.Reals
    return pyo.Var(within=domain, bounds=(variable.lower, variable.upper), initialize=variable.start)
