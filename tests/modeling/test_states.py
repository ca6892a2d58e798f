"""Shared states with a long recursion, which are kept as variables."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from pyomo_gnep import check_equilibrium, solve
from pyomo_gnep.modeling.reading.reader import read


def controlled(periods, growth, targets=(1, -3)):
    """Two players steer s[t + 1] = growth·s[t] + u0[t] + u1[t], each towards its own target."""
    m, times = pyo.ConcreteModel(), range(periods)
    m.s, m.player = pyo.Var(range(periods + 1)), pyo.Block([0, 1])
    m.s[0].fix(2)
    for k, player in m.player.items():
        player.u = pyo.Var(times)
        player.cost = pyo.Objective(expr=sum((m.s[t + 1] - targets[k]) ** 2 + player.u[t] ** 2 for t in times))
    m.motion = pyo.Constraint(times, rule=lambda m, t: m.s[t + 1] == growth * m.s[t] + sum(m.player[:].u[t]))
    return m


def costate_solution(periods, growth, targets=(1, -3)):
    """The states, from D·s = b + u0 + u1 and each player's condition D'u_k = target_k − s."""
    D, b = np.eye(periods) - growth * np.eye(periods, k=-1), 2 * growth * np.eye(periods)[0]
    return np.linalg.solve(D.T @ D + 2 * np.eye(periods), D.T @ b + sum(targets))


@pytest.mark.parametrize("periods, growth, targets", [(5, 0.9, (1, -3)), (300, 0.9, (1, -3)), (20, 1.8, (1, 1))])
def test_linear_dynamics(periods, growth, targets):
    m = controlled(periods, growth, targets)
    result = solve(m, time_limit=5)
    assert result.status == "equilibrium" and len(result.x) == 2 * periods
    assert [m.s[t + 1].value for t in range(periods)] == approx(costate_solution(periods, growth, targets), abs=1e-6)
    assert check_equilibrium(m).is_equilibrium
    m.player[0].u[periods - 1].value += 0.5
    assert not check_equilibrium(m).is_equilibrium


def test_a_bound_on_a_state_is_a_shared_constraint():
    m = controlled(150, 0.9)
    m.s[:].setlb(-0.5)
    assert solve(m, equilibrium="variational", time_limit=5).status == "equilibrium"
    assert min(m.s[:].value) == approx(-0.5) and costate_solution(150, 0.9).min() < -0.7


def climate(periods):
    m = pyo.ConcreteModel()
    m.region = pyo.Block([0, 1])
    for region in m.region.values():
        region.emits = pyo.Var(range(periods), bounds=(0, 10))
    m.air, m.sea, m.heat = pyo.Var(range(periods + 1)), pyo.Var(range(periods + 1)), pyo.ConstraintList()
    m.air[0].fix(1), m.sea[0].fix(0)
    for t in range(periods):
        m.heat.add(m.air[t + 1] == 0.7 * m.air[t] + 0.1 * m.sea[t] + 0.2 * pyo.log(1 + sum(m.region[:].emits[t])))
        m.heat.add(m.sea[t + 1] == 0.9 * m.sea[t] + 0.1 * m.air[t])
    for region in m.region.values():
        region.cost = pyo.Objective(expr=sum((e - 5) ** 2 + m.air[t + 1] for t, e in region.emits.items()))
    return m


@pytest.mark.parametrize("periods", [6, 60])
def test_a_recursive_state_is_read_in_proportion_to_its_periods(periods):
    short, long = (len(read(climate(count))[1].reader.graph.nodes) for count in (periods, 2 * periods))
    assert long <= 2.2 * short


def test_a_long_nonlinear_recursion():
    """With w as the total warming from a unit of forcing, each region's condition is 2(e − 5) + 0.2·w/(1 + 2e) = 0."""
    periods = 150
    m = climate(periods)
    assert solve(m, proof="local", time_limit=10).status in ("equilibrium", "local_equilibrium")
    responses = [np.linalg.matrix_power([[0.7, 0.1], [0.1, 0.9]], t)[0, 0] for t in range(periods)]
    emissions = (18 + np.sqrt(484 - 3.2 * np.cumsum(responses)[::-1])) / 8
    assert list(m.region[1].emits[:].value) == approx(emissions)
    assert m.air[1].value == approx(0.7 + 0.2 * np.log(1 + 2 * emissions[0]))


def test_the_time_limit_holds_while_a_model_is_read(monkeypatch):
    monkeypatch.setattr("pyomo_gnep.api.solving.MAX_OVERRUN_SECONDS", -1.0)
    m = climate(300)
    result = solve(m, time_limit=0)
    assert (result.status, result.stop_reason, result.x) == ("not_found", "time_limit", None)
    assert "being read" in result.message and m.air[1].value is None
