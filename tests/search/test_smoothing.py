"""The smoothing Newton method, alone and on a problem where the interior-point method stalls."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import ComplementarityList, complements
from pytest import approx
from scipy.sparse import csgraph

from pyomo_gnep import solve
from pyomo_gnep.search import schedule
from tests.helpers import two_players


@pytest.fixture
def alone(monkeypatch):
    monkeypatch.setattr(schedule, "SCHEDULE", [source for source in schedule.SCHEDULE if source.name == "smoothing"])


@pytest.mark.parametrize(
    "relation, total",
    [
        (lambda s: s <= 2, 2),
        (lambda s: s >= 9, 9),
        (lambda s: s == 3, 3),
        (lambda s: (1, s, 5), 5),
        (lambda s: s <= 8, 6),
    ],
)
def test_each_kind_of_limit(alone, relation, total):
    m, x, y = two_players(lambda x, y: x - 3 * pyo.log(x), lambda x, y: y - 3 * pyo.log(y), [(0, None), (0, 20)])
    m.cap = pyo.Constraint(expr=relation(x + y))
    result = solve(m, equilibrium="variational")
    assert (result.status, result.source) == ("equilibrium", "smoothing") and result.x == approx([total / 2] * 2)


def test_traffic_takes_shortest_paths():
    """Wardrop's conditions on a grid of roads. The flows by origin are not unique, so shortest paths judge them."""
    side, rng, m = 5, np.random.default_rng(0), pyo.ConcreteModel()
    places, origins = range(side**2), (0, 7, 24)
    roads = [(a, b) for a, b in product(places, places) if abs(a // side - b // side) + abs(a % side - b % side) == 1]
    m.flow, m.arrival, m.conditions = pyo.Var(origins, roads), pyo.Var(origins, places), ComplementarityList()
    time = {r: rng.integers(2, 7) * (1 + 0.15 * (sum(m.flow[o, r] for o in origins) / 4000) ** 4) for r in roads}
    for o in origins:
        m.arrival[o, o].fix(0)
        for a, b in roads:
            m.conditions.add(complements(m.flow[o, a, b] >= 0, m.arrival[o, a] + time[a, b] >= m.arrival[o, b]))
        for place in set(places) - {o}:
            net = sum(m.flow[o, a, b] - m.flow[o, b, a] for a, b in roads if b == place)
            m.conditions.add(complements(m.arrival[o, place] >= 0, net >= 600))
    assert solve(m, time_limit=10).status == "equilibrium"
    lengths = np.zeros((side**2, side**2))
    lengths[tuple(zip(*roads))] = [pyo.value(time[r]) for r in roads]
    assert list(m.arrival[:, :].value) == approx(csgraph.dijkstra(lengths, indices=origins).ravel())
