"""Complementarity problems: the classic small ones, from their usual starts, and two that can be made large."""

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements


def nonnegative(conditions, start):
    """0 ≤ x ⊥ conditions(x) ≥ 0."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(start)), initialize=dict(enumerate(start)))
    bodies = conditions(*m.x.values())
    m.holds = Complementarity(range(len(start)), rule=lambda m, i: complements(m.x[i] >= 0, bodies[i] >= 0))
    return m


def residual(m):
    """The largest |min(x, F)| at the model's values, for a problem that `nonnegative` made."""
    return max(abs(min(pyo.value(side.args[1] - side.args[0]) for side in one._args)) for one in m.holds.values())


def kojima_shindo(a, b, c, d):
    """It has the solutions (√6/2, 0, 0, ½), which is degenerate, and (1, 0, 3, 0)."""
    return [
        3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
        2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
        3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
        a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
    ]


def josephy(a, b, c, d):
    """It has the first of those."""
    return [
        3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
        2 * a**2 + a + b**2 + 3 * c + 2 * d - 2,
        3 * a**2 + a * b + 2 * b**2 + 2 * c + 3 * d - 1,
        a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
    ]


def billups(x):
    """Every merit function has a local minimum near zero. The solution is 1 + √1.01."""
    return [(x - 1) ** 2 - 1.01]


def mathiesen(activity, good, wage, rent, share=0.75, labour=1, land=2):
    """A Walrasian model. Its prices are settled only up to a factor, and its demands are undefined at zero."""
    income = labour * wage + land * rent
    return [
        wage + rent - good,
        activity - share * income / good,
        labour - activity - (1 - share) * income / wage,
        land - activity,
    ]


def five_firms(*outputs):
    """The Cournot market of Murphy, Sherali and Soyster, as marginal costs less marginal revenues."""
    total = sum(outputs)
    price = 5000 ** (1 / 1.1) * total ** (-1 / 1.1)
    return [
        cost + (q / 5) ** (1 / power) - price + q * price / (1.1 * total)
        for q, cost, power in zip(outputs, (10, 8, 6, 4, 2), (1.2, 1.1, 1.0, 0.9, 0.8))
    ]


def braess(top, bottom, across, time):
    """Wardrop's conditions on three routes for six travellers. Each route takes two of them, and 92 minutes."""
    first, last = 10 * (top + across), 10 * (bottom + across)
    routes = first + 50 + top, 50 + bottom + last, first + 10 + across + last
    return [*(route - time for route in routes), top + bottom + across - 6]


def obstacle(size, seed):
    """A Bratu equation on a strip of width 10, held above an obstacle: a sparse nonlinear problem."""
    rng, width = np.random.default_rng(seed), 10
    loads = rng.uniform(-1, 2, size).tolist()

    def conditions(*u):
        def beside(i):
            return sum(u[j] for j in (i - width, i - 1, i + 1, i + width) if 0 <= j < size)

        return [4.2 * u[i] - beside(i) + 0.5 * pyo.exp(u[i]) - loads[i] for i in range(size)]

    return nonnegative(conditions, [0.0] * size)


def price_takers(count, seed):
    """Firms with rising marginal costs and capacities, who face a linear demand."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.price, m.firm = pyo.Var(), pyo.Block(range(count))
    for firm in m.firm.values():
        firm.data = cost, rise, capacity = rng.uniform([5, 0.5, 5], [60, 2, 20]).tolist()
        firm.q = pyo.Var(bounds=(0, capacity))
        firm.profit = pyo.Objective(expr=(m.price - cost) * firm.q - rise * firm.q**2 / 2, sense=pyo.maximize)
    supply = sum(firm.q for firm in m.firm.values())
    m.market = Complementarity(expr=complements(m.price >= 0, supply >= count * (10 - m.price / 10)))
    return m


def excess_supply(m):
    """Of `price_takers` at the model's price, from each firm's closed form."""
    cost, rise, capacity = np.array([firm.data for firm in m.firm.values()]).T
    return np.clip((m.price.value - cost) / rise, 0, capacity).sum() - len(cost) * (10 - m.price.value / 10)
