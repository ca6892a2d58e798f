"""Games that fall into independent parts. Each part has a closed form."""

import pyomo.environ as pyo
import pytest

from pyomo_gnep import find_equilibria, solve


def two_firms(markets, payoffs, **domain):
    """`payoffs(i, x, y)` gives both firms' payoffs in market i."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Block(), pyo.Block()
    m.a.x, m.b.x = (pyo.Var(range(markets), **domain) for _ in range(2))
    for firm, terms in zip((m.a, m.b), zip(*(payoffs(i, m.a.x[i], m.b.x[i]) for i in range(markets)))):
        firm.payoff = pyo.Objective(expr=sum(terms), sense=pyo.maximize)
    return m


def test_each_entry_market_gets_a_monopolist():
    m = two_firms(12, lambda i, x, y: (x * (12 + i - x - y), y * (12 + i - x - y)), bounds=(0, None))
    for firm in (m.a, m.b):
        firm.open = pyo.Var(range(12), within=pyo.Binary)
        firm.entry = pyo.Constraint(range(12), rule=lambda f, i: f.x[i] <= 100 * f.open[i])
        firm.payoff.expr -= sum((12 + i) ** 2 / 7 * firm.open[i] for i in range(12))
    result = solve(m)
    assert result.status == "equilibrium" and result.players[0].proof == "parts: face enumeration"
    assert [sorted([m.a.x[i].value, m.b.x[i].value]) for i in range(12)] == [
        pytest.approx([0, 6 + i / 2]) for i in range(12)
    ]


@pytest.mark.parametrize("power", [2, 4])
def test_one_part_without_an_equilibrium_settles_the_game(power):
    def payoffs(i, x, y):
        return (-((x - y) ** power), (x - y) ** power) if i == 17 else (x * x + x * y, y * y + x * y)

    assert solve(two_firms(30, payoffs, bounds=(-1, 1)), time_limit=30).status == "no_equilibrium"


def test_the_list_holds_every_combination():
    def payoffs(i, x, y):
        return (x * (2 * y - 1), y * (2 * x - 1)) if i < 3 else (x * (1 + y), -y * (1 + x))

    found = find_equilibria(two_firms(40, payoffs, within=pyo.Binary))
    assert found.complete and len({tuple(result.x) for result in found}) == len(found) == 8
    assert all(
        (result.x[:3] == result.x[40:43]).all() and result.x[3:].sum() - result.x[40:43].sum() == 37 for result in found
    )


def test_a_budget_joins_the_parts():
    m = two_firms(12, lambda i, x, y: ((i + 1) * x * x, y * (1 + x)), bounds=(0, 1))
    m.a.budget = pyo.Constraint(expr=sum(m.a.x.values()) <= 2)
    result = solve(m)
    assert result.status == "equilibrium" and result.x == pytest.approx([0] * 10 + [1] * 14)
