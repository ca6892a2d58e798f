"""Firms decide in which periods to run a plant that is costly to start and has a minimum load. The data are invented.

`plant` is an ordinary mixed-integer model of one firm that takes the prices as given, and it solves alone.
With on-off decisions there may be several equilibria or none, so the study lists them all.
"""

import pyomo.environ as pyo

import pyomo_gnep

CHOKE_PRICE = {"night": 45, "day": 80, "peak": 110}  # $/MWh
DEMAND_SLOPE = 0.25  # $/MWh for each MW
PLANTS = {
    "baseload": {"least": 60, "most": 160, "fuel": 15, "standby": 500, "start": 900},
    "mid_merit": {"least": 40, "most": 110, "fuel": 30, "standby": 350, "start": 300},
    "peaker": {"least": 20, "most": 70, "fuel": 45, "standby": 60, "start": 80},
}


def plant(least, most, fuel, standby, start):
    m = pyo.ConcreteModel()
    m.periods = pyo.Set(initialize=list(CHOKE_PRICE))
    m.on = pyo.Var(m.periods, within=pyo.Binary)
    m.output = pyo.Var(m.periods, bounds=(0, most))
    m.floor = pyo.Constraint(m.periods, rule=lambda m, t: m.output[t] >= least * m.on[t])
    m.ceiling = pyo.Constraint(m.periods, rule=lambda m, t: m.output[t] <= most * m.on[t])
    m.paid = pyo.Expression(m.periods, rule=lambda _, t: CHOKE_PRICE[t] / 2)

    def earnings(t):
        was_on = 0 if t == m.periods.first() else m.on[m.periods.prev(t)]
        return (m.paid[t] - fuel) * m.output[t] - (standby + start * (1 - was_on)) * m.on[t]

    m.profit = pyo.Objective(expr=sum(earnings(t) for t in m.periods), sense=pyo.maximize)
    return m


def build():
    m = pyo.ConcreteModel("Unit commitment")
    firms = [plant(**data) for data in PLANTS.values()]
    for name, firm in zip(PLANTS, firms):
        m.add_component(name, firm)
        for t, choke in CHOKE_PRICE.items():
            firm.paid[t] = choke - DEMAND_SLOPE * sum(other.output[t] for other in firms)
    return m


if __name__ == "__main__":
    alone = plant(**PLANTS["mid_merit"])
    pyomo_gnep.solve(alone)
    print(f"The mid-merit plant alone, at fixed prices, earns {pyo.value(alone.profit):,.0f}.\n")
    print(pyomo_gnep.find_equilibria(build()))
