"""The searches and the responses for games of many integers, against enumeration."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linear_sum_assignment

from benchmarks import games, judges
from pyomo_gnep import check_equilibrium, find_equilibria, solve
from pyomo_gnep.search import schedule


@pytest.fixture(params=["branch and cut", "exact search", "cutting planes"])
def alone(request, monkeypatch):
    """One of the exact searches, and nothing to help it."""
    points = {"branch and cut": schedule.branch_and_cut, "cutting planes": schedule.cutting_planes}
    source = schedule.Source(
        request.param, points.get(request.param, schedule._full_tree), lambda _: True, is_exact=True
    )
    monkeypatch.setattr(schedule, "SCHEDULE", [source])
    return request.param


def integer_game(seed):
    """Two players with ties, a constraint each, and sometimes a shared one. Returns the model and its equilibria."""
    rng = np.random.default_rng(seed)
    size, low, high = [(5, 0, 1), (2, -2, 3), (3, 0, 2)][seed % 3]
    n, unit = 2 * size, (1, 0.1)[seed % 2]
    M, d = rng.integers(-4, 5, (n, n)) * (rng.random((n, n)) < 0.5), rng.integers(-6, 4, n)
    A = rng.integers(-1, 6, (3, n)) * np.array([np.arange(n) < size, np.arange(n) >= size, np.full(n, seed % 4 == 0)])
    b = np.maximum(A.sum(axis=1) * high // 2, 1)

    def cost(k, x):
        return sum(
            x[i] * (sum(int(M[i, j]) * x[j] for j in range(n)) + int(d[i])) for i in range(k * size, n - (1 - k) * size)
        )

    m = pyo.ConcreteModel()
    m.p = pyo.Block([0, 1])
    for p in m.p.values():
        p.x = pyo.Var(range(size), within=pyo.Integers, bounds=(low, high))
    x = [variable for p in m.p.values() for variable in p.x.values()]
    m.rows = pyo.Constraint(np.flatnonzero(A.any(axis=1)).tolist(), rule=lambda _, r: unit * A[r] @ x <= unit * b[r])
    for k, p in m.p.items():
        p.cost = pyo.Objective(expr=unit * cost(k, x))
    points = np.array(list(product(range(low, high + 1), repeat=n)))
    side, is_stable = (high - low + 1) ** size, (points @ A.T <= b).all(axis=1)
    tables = [np.where(is_stable, cost(k, points.T), np.inf).reshape(side, side) for k in (0, 1)]
    for k, table in enumerate(tables):
        is_stable &= (table == table.min(axis=k, keepdims=True)).ravel()
    return m, points[is_stable].tolist()


@pytest.mark.parametrize("seed", range(6))
def test_each_search_lists_what_enumeration_does(alone, seed):
    model, expected = integer_game(seed)
    found = find_equilibria(model)
    assert found.complete and [result.x.tolist() for result in found] == expected


def routes(shares, seed):
    """Players cross three stages by one of three links each, and split a link's cost by their shares."""
    costs = np.random.default_rng(seed).integers(10, 30, (len(shares), 3, 3)).tolist()

    def cost(k, x):
        load = {e: sum(share * x[j][e] for j, share in enumerate(shares) if j != k) for e in x[k]}
        return sum(costs[k][s][e] * shares[k] * x[k][s, e] / (shares[k] + load[s, e]) for s, e in x[k])

    m = pyo.ConcreteModel()
    m.p = pyo.Block(range(len(shares)))
    for p in m.p.values():
        p.x = pyo.Var(range(3), range(3), within=pyo.Binary)
        p.one = pyo.Constraint(range(3), rule=lambda p, s: sum(p.x[s, :]) == 1)
    for k, p in m.p.items():
        p.cost = pyo.Objective(expr=cost(k, [q.x for q in m.p.values()]))
    paths = [{(s, e): int(e == path[s]) for s, e in m.p[0].x} for path in product(range(3), repeat=3)]
    tables = np.array([[[cost(k, [first, second]) for second in paths] for first in paths] for k in (0, 1)])
    is_stable = np.all([table <= table.min(axis=k, keepdims=True) + 1e-9 for k, table in enumerate(tables)], axis=0)
    return m, sorted([*paths[i].values(), *paths[j].values()] for i, j in np.argwhere(is_stable))


@pytest.mark.parametrize("alone", ["branch and cut"], indirect=True)
def test_shared_costs_are_polynomials_in_the_binaries(alone):
    model, expected = routes([0.7, 0.3], 0)
    found = find_equilibria(model)
    assert found.complete and [result.x.tolist() for result in found] == expected


def test_a_game_of_300_binaries_is_proved_to_have_none():
    """On the first item two players play matching pennies, and the capacities never bind."""
    profit, effect, weight, _ = games.knapsack_data(3, 100, 0)
    effect = np.abs(effect)
    profit[:2, 0], effect[:2, :, 0] = (-5, 5), [[0, 10, 0], [-10, 0, 0]]
    assert (
        solve(games.knapsack(profit, effect, weight, weight.sum(axis=1) - weight[:, 0] * [0, 0, 1])).status
        == "no_equilibrium"
    )


def test_an_equilibrium_that_presolve_alone_determines_is_not_lost():
    """Each firm adopts if the one before it does, and the first always does. Random play is slow to get there."""
    m = pyo.ConcreteModel()
    m.firm = pyo.Block(range(45))
    for k, firm in m.firm.items():
        firm.x = pyo.Var(within=pyo.Binary)
        firm.profit = pyo.Objective(expr=firm.x * (2 * m.firm[k - 1].x - 1 if k else 1), sense=pyo.maximize)
    found = find_equilibria(m)
    assert found.complete and [result.x.tolist() for result in found] == [[1] * 45]


def test_a_large_knapsack_game_is_solved():
    data = games.knapsack_data(2, 100, 2)
    result = solve(games.knapsack(*data))
    assert result.status == "equilibrium" and result.players[0].proof == "dynamic programming"
    assert judges.knapsack_regret(data, result.x.reshape(2, 1, -1), np.ones((2, 1))) < 1e-9


@pytest.mark.parametrize("seed", range(20))
def test_knapsack_responses_match_enumeration(seed):
    """With weights of either sign that are fractional, several copies, squares, and a constraint of either sense."""
    rng = np.random.default_rng(seed)
    low = rng.integers(-1, 1, 8)
    high = low + rng.choice([1, 1, 1, 2, 5], 8)
    values, weights, sign = rng.integers(-20, 60, 8), rng.integers(-9, 30, 8), (1, -1)[seed % 2]
    squares, limit = rng.integers(-5, 6, 8) * (high - low == 1), int(weights @ low + 25)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), within=pyo.Integers, bounds=lambda _, i: (int(low[i]), int(high[i])))
    x = np.array(list(m.x.values()))
    m.room = pyo.Constraint(expr=weights / 10 @ x <= limit / 10 if sign > 0 else -weights / 10 @ x >= -limit / 10)
    m.value = pyo.Objective(expr=values @ x + squares @ x**2, sense=pyo.maximize)
    points = np.array(list(product(*map(range, low, high + 1))))
    worth = (points @ values + points**2 @ squares)[points @ weights <= limit]
    (player,) = check_equilibrium(m, low).players
    assert (player.proof, player.regret) == ("dynamic programming", pytest.approx(worth.max() - player.payoff))


def test_an_assignment_under_congestion_is_proved_by_its_relaxation():
    size, m = 6, pyo.ConcreteModel()
    costs = np.random.default_rng(0).integers(1, 50, (size, size))
    m.p = pyo.Block([0, 1])
    for p in m.p.values():
        p.x = pyo.Var(range(size), range(size), within=pyo.Binary)
        p.rows = pyo.Constraint(range(size), rule=lambda p, i: sum(p.x[i, :]) == 1)
        p.columns = pyo.Constraint(range(size), rule=lambda p, j: sum(p.x[:, j]) == 1)
    for p in m.p.values():
        p.cost = pyo.Objective(expr=sum(int(costs[e]) * p.x[e] * (m.p[0].x[e] + m.p[1].x[e]) ** 2 for e in p.x))
    result = solve(m)
    assert result.status == "equilibrium" and {player.proof for player in result.players} == {"linear relaxation"}
    for player, rival in (result.players, result.players[::-1]):
        charged = costs * (1 + rival.x.reshape(size, size)) ** 2
        assert player.payoff == charged[linear_sum_assignment(charged)].sum()
