"""The price of anarchy and of stability: three towns each connect to a plant, and users of a link share its cost.

Each can build a line of its own, or reach a hub and share the trunk from there. The data are invented.
"""

import pyomo.environ as pyo

import pyomo_gnep

DIRECT = {"ash": 9, "birch": 10, "cedar": 4}
TO_HUB = {"ash": 1, "birch": 2, "cedar": 1}
TRUNK = 12


def build():
    m = pyo.ConcreteModel("Shared trunk")
    m.town = pyo.Block(list(DIRECT))
    for town in m.town.values():
        town.joins = pyo.Var(within=pyo.Binary)
    for name, town in m.town.items():
        others = sum(other.joins for other in m.town.values() if other is not town)
        by_hub = TO_HUB[name] + TRUNK / (1 + others)
        town.cost = pyo.Objective(expr=town.joins * by_hub + (1 - town.joins) * DIRECT[name])
    m.total = pyo.Expression(expr=sum(m.town[:].cost))
    return m


def planned():
    """The same network, with one planner in place of the towns."""
    m = build()
    for town in m.town.values():
        town.cost.deactivate()
    m.plan = pyo.Objective(expr=m.total)
    return m


if __name__ == "__main__":
    least = pyomo_gnep.solve(planned()).players[0].payoff
    for name, sense in (("stability", pyo.minimize), ("anarchy", pyo.maximize)):
        model = build()
        result = pyomo_gnep.optimize_equilibrium(model, model.total, sense)
        print(
            f"{result}\n\nThe price of {name} is {result.objective:g} / {least:g} = {result.objective / least:.3f}.\n"
        )
