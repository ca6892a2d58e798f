"""A Cournot market with a shared cap on output. The price is a variable that no firm owns and every firm moves."""

import pyomo.environ as pyo

import pyomo_gnep  # noqa: F401

UNIT_COST = {"north": 10, "south": 14, "west": 18}


def build():
    m = pyo.ConcreteModel("Cournot")
    m.limit = pyo.Param(initialize=54, mutable=True)
    m.price = pyo.Var()
    m.firm = pyo.Block(list(UNIT_COST))
    for name, firm in m.firm.items():
        firm.output = pyo.Var(within=pyo.NonNegativeReals)
        firm.profit = pyo.Objective(expr=(m.price - UNIT_COST[name]) * firm.output, sense=pyo.maximize)
    m.total = pyo.Expression(expr=sum(firm.output for firm in m.firm.values()))
    m.demand = pyo.Constraint(expr=m.price == 100 - m.total)
    m.cap = pyo.Constraint(expr=m.total <= m.limit)
    return m


if __name__ == "__main__":
    model, solver = build(), pyo.SolverFactory("gnep_dc")
    for limit in (54, 80):
        model.limit = limit
        game = solver.solve(model).game
        print(f"cap {limit}: price {model.price.value:g}, permit price {game.prices['cap']:g}\n{game}\n")
