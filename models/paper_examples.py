"""The three examples of Gompil, Sagaarenchen, Sukhee and Rentsen (2026), solved by their D.C. method.

docs/method.md lists where the answers differ from those that the paper prints.
"""

import pyomo.environ as pyo

import pyomo_gnep  # noqa: F401

PAYOFFS = {"Example 1": (5 / 4, 1 / 16), "Example 2": (235 / 24, 85 / 8), "Example 3": (173 / 12, 47 / 7)}  # exact


def example_1(start=(0, 0)):
    """The first player's profit is convex, so (0, 0) meets the first-order conditions and is no equilibrium."""
    m = pyo.ConcreteModel("Example 1")
    m.a, m.b = pyo.Block(), pyo.Block()
    m.a.x = pyo.Var(bounds=(-1, 1), initialize=start[0])
    m.b.y = pyo.Var(bounds=(-1, 1), initialize=start[1])
    m.a.profit = pyo.Objective(expr=m.a.x**2 + m.a.x * m.b.y, sense=pyo.maximize)
    m.b.profit = pyo.Objective(expr=-(m.b.y**2) + m.a.x * m.b.y / 2, sense=pyo.maximize)
    return m


def bimatrix(name, row_payoffs, column_payoffs):
    m = pyo.ConcreteModel(name)
    m.row, m.column = pyo.Block(), pyo.Block()
    for player, strategies in ((m.row, len(row_payoffs)), (m.column, len(row_payoffs[0]))):
        player.probability = pyo.Var(range(strategies), bounds=(0, 1))
        player.total = pyo.Constraint(expr=sum(player.probability.values()) == 1)
    x, y = m.row.probability, m.column.probability
    for player, table in ((m.row, row_payoffs), (m.column, column_payoffs)):
        player.payoff = pyo.Objective(expr=sum(table[i][j] * x[i] * y[j] for i in x for j in y), sense=pyo.maximize)
    return m


def example_2():
    return bimatrix(
        "Example 2",
        [[3, 8, 14, 2, 7, 19], [5, 4, 16, 4, 11, 3], [20, 0, 15, 13, 10, 6]],
        [[14, 1, 7, 20, 12, 5], [8, 26, 2, 13, 11, 9], [3, 0, 6, 10, 4, 11]],
    )


def example_3():
    return bimatrix(
        "Example 3",
        [[3, 5, 20], [8, 1, 6], [14, 16, 15], [2, 4, 13], [7, 11, 10], [19, 3, 8]],
        [[14, 8, 3], [1, 7, 19], [7, 2, 6], [20, 13, 10], [12, 11, 4], [5, 9, 11]],
    )


build = example_1

if __name__ == "__main__":
    for model in (example_1(), example_2(), example_3()):
        results = pyo.SolverFactory("gnep_dc").solve(model, method="dc")
        pyo.assert_optimal_termination(results)
        print(f"{model.name}\n{results.game}\n")
