"""A regulator sets a carbon tax, knowing how three power companies will compete under it.

Welfare is the consumers' and the firms' surplus, with the tax's revenue, less the damage. Market power already holds
output down, so the best tax is not the marginal damage. With matplotlib, the sweep is saved as carbon_tax.png.
The data are invented.
"""

from importlib.util import find_spec

import pyomo.environ as pyo

import pyomo_gnep

# The cost in $/MWh, the emissions in t/MWh and the capacity in MW.
PLANTS = {"coal": (15, 1.0, 60), "gas": (30, 0.4, 50), "wind": (5, 0.0, 20)}
CHOKE_PRICE, DAMAGE = 120, 45  # $/MWh, and $/t


def build():
    m = pyo.ConcreteModel("Carbon tax")
    m.tax = pyo.Var(bounds=(0, 100))
    m.tax.fix(0)
    m.price = pyo.Var()
    m.firm = pyo.Block(list(PLANTS))
    for name, (cost, rate, capacity) in PLANTS.items():
        firm = m.firm[name]
        firm.output = pyo.Var(bounds=(0, capacity))
        firm.profit = pyo.Objective(expr=(m.price - cost - rate * m.tax) * firm.output, sense=pyo.maximize)
    m.total = pyo.Expression(expr=sum(m.firm[:].output))
    m.demand = pyo.Constraint(expr=m.price == CHOKE_PRICE - m.total)
    m.emissions = pyo.Expression(expr=sum(PLANTS[name][1] * firm.output for name, firm in m.firm.items()))
    m.welfare = pyo.Expression(expr=m.total**2 / 2 + sum(m.firm[:].profit) + (m.tax - DAMAGE) * m.emissions)
    return m


def plot_sweep(model, best, path):
    from matplotlib.figure import Figure

    solver, taxes, rows = pyo.SolverFactory("gnep_dc_persistent"), range(0, 101, 2), []
    for tax in taxes:
        model.tax.fix(tax)
        pyo.assert_optimal_termination(solver.solve(model))
        rows.append([pyo.value(model.welfare), *(firm.output.value for firm in model.firm.values())])
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(taxes, [row[0] for row in rows], color="black")
    left.plot(best.decisions["tax"], best.objective, "o", color="black", label="the best tax")
    right.plot(taxes, [row[1:] for row in rows], label=list(PLANTS))
    for axes, label in ((left, "welfare, \\$/h"), (right, "output, MW")):
        axes.set(xlabel="tax, \\$/t", ylabel=label)
        axes.legend(frameon=False)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    model = build()
    best = pyomo_gnep.optimize_equilibrium(model, model.welfare, pyo.maximize, decisions=[model.tax])
    print(best)
    slopes = pyomo_gnep.sensitivity(model, model.tax)
    print(f"\nOne more dollar of tax would raise the price by {slopes[model.price]:.3g}.")
    if find_spec("matplotlib"):
        plot_sweep(model, best, "carbon_tax.png")
