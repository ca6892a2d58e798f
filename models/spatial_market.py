"""Mills, towns and a carrier, who all take the local prices as given. The data are invented.

Everyone is linear, so supply is a step function, and the prices are the duals of the transport problem.
"""

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import pyomo_gnep

MILLS = {"north": {"cost": 20, "capacity": 300}, "south": {"cost": 26, "capacity": 500}}
DEMAND = {"port": 250, "plain": 200, "hill": 150}
FREIGHT = {
    ("north", "port"): 3,
    ("north", "plain"): 5,
    ("north", "hill"): 9,
    ("south", "port"): 8,
    ("south", "plain"): 4,
    ("south", "hill"): 6,
}


def build():
    m = pyo.ConcreteModel("Spatial market")
    m.price = pyo.Var([*MILLS, *DEMAND])
    m.mill = pyo.Block(list(MILLS))
    for place, mill in m.mill.items():
        mill.output = pyo.Var(bounds=(0, MILLS[place]["capacity"]))
        mill.profit = pyo.Objective(expr=(m.price[place] - MILLS[place]["cost"]) * mill.output, sense=pyo.maximize)

    m.carrier = pyo.Block()
    loads = m.carrier.loads = pyo.Var(list(FREIGHT), within=pyo.NonNegativeReals)
    margins = ((m.price[town] - m.price[mill] - cost) * loads[mill, town] for (mill, town), cost in FREIGHT.items())
    m.carrier.profit = pyo.Objective(expr=sum(margins), sense=pyo.maximize)

    def clearing(m, place):
        if place in MILLS:
            return complements(m.price[place] >= 0, m.mill[place].output >= sum(loads[place, :]))
        return complements(m.price[place] >= 0, sum(loads[:, place]) >= DEMAND[place])

    m.market = Complementarity([*MILLS, *DEMAND], rule=clearing)
    return m


if __name__ == "__main__":
    print(pyomo_gnep.solve(build()))
