"""Small published games, each of which shows one thing.

The data were read in public implementations, not in the papers: andrespty/GNEProblems (Harker; Facchinei and Kanzow),
votroto/DoubleQuack.jl (Nie, Yang and Zhou; Parrilo) and the tutorial of ds4dm/ZERO (the knapsack game).
"""

import pyomo.environ as pyo

import pyomo_gnep


def scalar_players(name, *bounds):
    m = pyo.ConcreteModel(name)
    m.player = pyo.Block(range(len(bounds)))
    for player, interval in zip(m.player.values(), bounds):
        player.x = pyo.Var(bounds=interval)
    return m, [player.x for player in m.player.values()]


def harker():
    """Harker (1991). (5, 9) is the variational equilibrium; (t, 15 - t) is another for each t from 9 to 10."""
    m, (x, y) = scalar_players("Harker", (0, 10), (0, 10))
    m.player[0].cost = pyo.Objective(expr=x**2 + 8 / 3 * x * y - 34 * x)
    m.player[1].cost = pyo.Objective(expr=y**2 + 5 / 4 * x * y - 24.25 * y)
    m.shared = pyo.Constraint(expr=x + y <= 15)
    return m


def internet_switching():
    """Facchinei and Kanzow (2009), A.1. The buffer binds all users but the first: there is no common set."""
    m, rates = scalar_players("Internet switching", (0.3, 0.5), *[(0.01, None)] * 9)
    m.traffic = pyo.Expression(expr=sum(rates))
    for i, user in m.player.items():
        user.utility = pyo.Objective(expr=user.x / m.traffic * (1 - m.traffic), sense=pyo.maximize)
        if i > 0:
            user.buffer = pyo.Constraint(expr=m.traffic <= 1)
    return m


def oligopoly(capacity=75):
    """Facchinei and Kanzow (2009), A.16. The price is undefined at zero output, and no start is given."""
    m, outputs = scalar_players("Oligopoly", *[(0, None)] * 5)
    m.total = pyo.Expression(expr=sum(outputs))
    m.price = pyo.Expression(expr=(5000 / m.total) ** (1 / 1.1))
    for firm, unit_cost, beta in zip(m.player.values(), (10, 8, 6, 4, 2), (1.2, 1.1, 1.0, 0.9, 0.8)):
        cost = unit_cost * firm.x + beta / (1 + beta) * 5 ** (-1 / beta) * firm.x ** (1 + 1 / beta)
        firm.profit = pyo.Objective(expr=m.price * firm.x - cost, sense=pyo.maximize)
    m.cap = pyo.Constraint(expr=m.total <= capacity)
    return m


def saddle_on_balls():
    """Nie, Yang and Zhou, "The saddle point problem of polynomials", Example 6.5. Convexity depends on the rival."""
    m = pyo.ConcreteModel("Saddle on balls")
    m.minimiser, m.maximiser = pyo.Block(), pyo.Block()
    for player in (m.minimiser, m.maximiser):
        player.x = pyo.Var([1, 2, 3])
        player.ball = pyo.Constraint(expr=sum(x**2 for x in player.x.values()) <= 1)
    m.saddle = pyo.Expression(expr=sum(i * x**2 * m.maximiser.x[i] - x for i, x in m.minimiser.x.items()))
    m.minimiser.goal = pyo.Objective(expr=m.saddle)
    m.maximiser.goal = pyo.Objective(expr=m.saddle, sense=pyo.maximize)
    return m


def pursuit():
    """Parrilo (2006), Example 2.1. One player flees and the other follows, so there is no pure equilibrium."""
    m, (x, y) = scalar_players("Pursuit", (-1, 1), (-1, 1))
    m.player[0].distance = pyo.Objective(expr=(x - y) ** 2, sense=pyo.maximize)
    m.player[1].distance = pyo.Objective(expr=(x - y) ** 2)
    return m


def knapsack():
    """Each player packs one of two items, which is worth less if the rival packs it too."""
    m = pyo.ConcreteModel("Knapsack")
    m.blue, m.red = pyo.Block(), pyo.Block()
    m.blue.packs, m.red.packs = pyo.Var([0, 1], within=pyo.Binary), pyo.Var([0, 1], within=pyo.Binary)
    for player, rival, values, clashes, weights in (
        (m.blue, m.red, (1, 2), (2, 3), (3, 4)),
        (m.red, m.blue, (3, 5), (5, 4), (2, 5)),
    ):
        worth = sum((values[i] - clashes[i] * rival.packs[i]) * player.packs[i] for i in (0, 1))
        player.worth = pyo.Objective(expr=worth, sense=pyo.maximize)
        player.capacity = pyo.Constraint(expr=sum(weights[i] * player.packs[i] for i in (0, 1)) <= 5)
    return m


build = harker

if __name__ == "__main__":
    for game in (harker, internet_switching, oligopoly, saddle_on_balls, pursuit, knapsack):
        model = game()
        print(f"{model.name}\n{pyomo_gnep.solve(model, load_solutions=False)}\n")
