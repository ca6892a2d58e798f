"""Generators on a three-node network, over four periods, with ramp limits and shared line limits.

`generator` is an ordinary model of one firm that takes the prices as given, and it solves alone. In the market the
same models are the players. What they are paid is pointed at the market's prices, so each sees its effect on them.
In the competitive version the prices clear the markets instead, and the firms take them as given.
The data are invented.
"""

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import pyomo_gnep  # noqa: F401

PERIODS = ["night", "morning", "noon", "evening"]
NODES = ["hills", "coast", "city"]
CHOKE_PRICE = {"night": 60, "morning": 90, "noon": 80, "evening": 120}  # $/MWh
DEMAND_SLOPE = {"hills": 0.8, "coast": 0.5, "city": 0.2}  # $/MWh for each MW
FIRMS = {
    "hydro": {"node": "hills", "capacity": 220, "ramp": 150, "cost": 4, "wear": 0.01},
    "coal": {"node": "coast", "capacity": 260, "ramp": 40, "cost": 22, "wear": 0.02},
    "gas": {"node": "city", "capacity": 150, "ramp": 120, "cost": 45, "wear": 0.04},
}
# The share of a MW, injected at a node and withdrawn in the city, that flows on each line of a triangle.
SHIFT_FACTORS = {
    "hills-city": {"hills": 2 / 3, "coast": 1 / 3},
    "coast-city": {"hills": 1 / 3, "coast": 2 / 3},
    "hills-coast": {"hills": 1 / 3, "coast": -1 / 3},
}
LINE_LIMIT = {"hills-city": 90, "coast-city": 120, "hills-coast": 60}  # MW


def generator(node, capacity, ramp, cost, wear):
    m = pyo.ConcreteModel()
    m.periods = pyo.Set(initialize=PERIODS)
    m.node = node
    m.sales = pyo.Var(NODES, m.periods, within=pyo.NonNegativeReals)
    m.output = pyo.Var(m.periods, bounds=(0, capacity))
    m.price = pyo.Param(NODES, m.periods, initialize=lambda _, n, t: CHOKE_PRICE[t] / 2)

    @m.Constraint(m.periods)
    def balance(m, t):
        return m.output[t] == sum(m.sales[n, t] for n in NODES)

    @m.Constraint(PERIODS[1:])
    def ramping(m, t):
        return -ramp, m.output[t] - m.output[m.periods.prev(t)], ramp

    m.paid = pyo.Expression(NODES, m.periods, rule=lambda m, n, t: m.price[n, t])
    revenue = sum(m.paid[n, t] * m.sales[n, t] for n, t in m.sales)
    m.profit = pyo.Objective(expr=revenue - sum(cost * q + wear * q**2 for q in m.output.values()), sense=pyo.maximize)
    return m


def build(competitive=False):
    m = pyo.ConcreteModel("Electricity market")
    for name, data in FIRMS.items():
        m.add_component(name, generator(**data))
    firms = [m.component(name) for name in FIRMS]
    m.consumed = pyo.Expression(NODES, PERIODS, rule=lambda _, n, t: sum(firm.sales[n, t] for firm in firms))
    m.price = pyo.Var(NODES, PERIODS)

    def demand(m, n, t):
        return m.price[n, t] == CHOKE_PRICE[t] - DEMAND_SLOPE[n] * m.consumed[n, t]

    if competitive:
        m.demand = Complementarity(NODES, PERIODS, rule=lambda m, n, t: complements(demand(m, n, t), m.price[n, t]))
    else:
        m.demand = pyo.Constraint(NODES, PERIODS, rule=demand)

    @m.Constraint(list(LINE_LIMIT), PERIODS)
    def line(m, name, t):
        injected = {n: sum(firm.output[t] for firm in firms if firm.node == n) - m.consumed[n, t] for n in NODES}
        flow = sum(share * injected[n] for n, share in SHIFT_FACTORS[name].items())
        return -LINE_LIMIT[name], flow, LINE_LIMIT[name]

    for firm in firms:
        for index in m.price:
            firm.paid[index] = m.price[index]
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


if __name__ == "__main__":
    solver = pyo.SolverFactory("gnep_dc")
    alone = generator(**FIRMS["coal"])
    solver.solve(alone)
    print(f"The coal firm alone, at fixed prices, earns {pyo.value(alone.profit):,.0f}.\n")
    for title, market in (("Strategic", build()), ("Competitive", build(competitive=True))):
        print(title, "firms:", solver.solve(market).game, end="\n\n")
        for period in PERIODS:
            prices = ", ".join(f"{n} {market.price[n, period].value:.1f}" for n in NODES)
            toll = market.dual[market.line["hills-city", period]]
            print(f"{period:8} prices: {prices}; toll on hills-city: {toll:.1f}")
        print()
