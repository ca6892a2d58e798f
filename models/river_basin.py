"""Three firms on a river share limits on pollution at two stations (Krawczyk and Uryasev, 2000).

At the variational equilibrium every firm faces the same price on each limit: the tax that would enforce it.
The data are as in the tests of the R package GNE.
"""

import pyomo.environ as pyo

import pyomo_gnep  # noqa: F401

LINEAR_COST = {1: 0.10, 2: 0.12, 3: 0.15}
QUADRATIC_COST = {1: 0.01, 2: 0.05, 3: 0.01}
EMISSION = {1: 0.50, 2: 0.25, 3: 0.75}
REACHES_STATION = {"upper": {1: 6.5, 2: 5.0, 3: 5.5}, "lower": {1: 4.583, 2: 6.25, 3: 3.75}}


def build():
    m = pyo.ConcreteModel("River basin")
    m.firm = pyo.Block(list(EMISSION))
    for firm in m.firm.values():
        firm.output = pyo.Var(within=pyo.NonNegativeReals)
    m.price = pyo.Expression(expr=3 - 0.01 * sum(firm.output for firm in m.firm.values()))
    for i, firm in m.firm.items():
        margin = m.price - LINEAR_COST[i] - QUADRATIC_COST[i] * firm.output
        firm.profit = pyo.Objective(expr=margin * firm.output, sense=pyo.maximize)

    @m.Constraint(list(REACHES_STATION))
    def pollution(m, station):
        return sum(REACHES_STATION[station][i] * EMISSION[i] * m.firm[i].output for i in m.firm) <= 100

    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


if __name__ == "__main__":
    model = build()
    print(pyo.SolverFactory("gnep_dc").solve(model).game)
    for station, limit in model.pollution.items():
        print(f"tax at the {station} station: {model.dual[limit]:.4f}")
