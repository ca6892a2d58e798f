"""Shared states with a long recursion, which are kept as variables."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from pyomo_gnep import check_equilibrium, solve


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
