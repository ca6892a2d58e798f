"""Three households with Cobb-Douglas tastes trade their endowments. The prices are in their budgets.

Only relative prices matter, so one good is the numeraire. The data are invented.
"""

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import pyomo_gnep

GOODS = ["grain", "cloth", "wine"]
SHARES = {"farmer": [0.2, 0.5, 0.3], "weaver": [0.6, 0.2, 0.2], "vintner": [0.4, 0.4, 0.2]}  # of spending
ENDOWMENTS = {"farmer": [10, 0, 1], "weaver": [0, 6, 0], "vintner": [1, 0, 4]}


def build():
    m = pyo.ConcreteModel("Exchange economy")
    m.price = pyo.Var(GOODS)
    m.price["grain"].fix(1)
    m.household = pyo.Block(list(SHARES))
    for name, home in m.household.items():
        home.uses = pyo.Var(GOODS, within=pyo.NonNegativeReals)
        home.owns = pyo.Param(GOODS, initialize=dict(zip(GOODS, ENDOWMENTS[name])))
        home.budget = pyo.Constraint(expr=sum(m.price[g] * (home.uses[g] - home.owns[g]) for g in GOODS) <= 0)
        utility = sum(share * pyo.log(home.uses[g]) for g, share in zip(GOODS, SHARES[name]))
        home.utility = pyo.Objective(expr=utility, sense=pyo.maximize)

    def clearing(m, good):
        homes = m.household.values()
        return complements(m.price[good] >= 0, sum(home.owns[good] - home.uses[good] for home in homes) >= 0)

    m.market = Complementarity(GOODS, rule=clearing)
    return m


if __name__ == "__main__":
    print(pyomo_gnep.solve(build()))
