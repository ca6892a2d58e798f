"""Cournot firms who trade emission permits. They anticipate the price of their good, and take that of a permit.

The data are invented.
"""

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import pyomo_gnep

FIRMS = {"coal": {"cost": 10, "emits": 2, "granted": 15}, "gas": {"cost": 16, "emits": 1, "granted": 15}}


def build():
    m = pyo.ConcreteModel("Tradable permits")
    m.price, m.permit_price = pyo.Var(), pyo.Var()
    m.auctioned = pyo.Param(initialize=30, mutable=True)
    m.firm = pyo.Block(list(FIRMS))
    for name, firm in m.firm.items():
        cost, emits, granted = FIRMS[name].values()
        firm.output, firm.bought = pyo.Var(within=pyo.NonNegativeReals), pyo.Var()
        firm.covered = pyo.Constraint(expr=emits * firm.output <= granted + firm.bought)
        profit = (m.price - cost) * firm.output - m.permit_price * firm.bought
        firm.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    m.demand = pyo.Constraint(expr=m.price == 100 - sum(m.firm[:].output))
    m.permits = Complementarity(expr=complements(m.permit_price >= 0, m.auctioned >= sum(m.firm[:].bought)))
    return m


if __name__ == "__main__":
    market = build()
    for auctioned in (30, 100):
        market.auctioned = auctioned
        print(f"With {auctioned} permits at auction:", pyomo_gnep.solve(market), end="\n\n")
