"""proof="local": strict local optima are accepted, and nothing less."""

import pyomo.environ as pyo
import pytest

from benchmarks import applications
from benchmarks.by_hand import local_regret
from pyomo_gnep import find_equilibria, solve
from tests.helpers import duopoly, two_players


def test_vehicles_at_a_junction():
    model = applications.trajectories(2, 0, steps=8)
    results = pyo.SolverFactory("gnep_dc").solve(model, proof="local")
    assert results.game.status == "local_equilibrium" and "player[0], player[1]" in results.game.message
    assert results.solver.termination_condition == pyo.TerminationCondition.locallyOptimal
    assert pyo.check_optimal_termination(results) and local_regret(model, range(2)) < 1e-6
    assert all(player.regret_bound == float("inf") for player in results.game.players)


def test_a_game_that_is_proved_globally_keeps_its_status():
    result = solve(duopoly()[0], proof="local")
    assert result.status == "equilibrium" and result.x == pytest.approx([4, 4])


def pursuit():
    """No equilibrium, since y flees to the far end. Locally it can be cornered."""
    return two_players(lambda x, y: (x - y / 2) ** 2, lambda x, y: -((x - y) ** 2))[0]


def test_a_local_equilibrium_where_there_is_no_other():
    assert solve(pursuit()).status == "no_equilibrium"
    result = solve(pursuit(), proof="local")
    assert result.status == "local_equilibrium" and abs(result.x) == pytest.approx([0.5, 1])
    assert result.regret == pytest.approx(2) and "distant move would pay for player[1]" in result.message
    found = find_equilibria(pursuit(), proof="local", time_limit=5)
    assert not found.complete and [one.x.round(6).tolist() for one in found] == [[-0.5, -1], [0.5, 1]]


@pytest.mark.parametrize(
    "cost, start",
    [
        (lambda u, v: u**2 - v**2, 0),
        (lambda u, v: u**3 + v**2, 0),
        (lambda u, v: u**3 + v**2 + 1 + (u - v) ** 5, 1e-9),
        (lambda u, v: u**2 - abs(u) + v**2, 0),
        (lambda u, v: (u - v) ** 2 - (u + v) ** 4, 0),
        (lambda u, v: u**2 + 2 * u * abs(u) + v**2, 0),
        (lambda u, v: u**2 + 1e9 * u**3 + v**2, 0),
        (lambda u, v: u**2 - (u + abs(u)) ** 2 / 2 + v**2, 0),
    ],
)
def test_a_stationary_point_that_is_no_minimum_is_left(cost, start):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(-1, 1), initialize=start)
    m.cost = pyo.Objective(expr=cost(m.x[0], m.x[1]))
    result = solve(m, proof="local")
    assert result.status in ("equilibrium", "local_equilibrium") and abs(result.x).max() > 0.4


def test_the_curvature_of_a_constraint_counts():
    """The lowest point of a circle is a minimum and its highest is not, though the cost is linear at both."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize={0: 0, 1: 1})
    m.circle, m.cost = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 == 1), pyo.Objective(expr=m.x[1])
    assert solve(m, proof="local").x == pytest.approx([0, -1], abs=1e-6)


def test_a_kink_at_a_bound_is_not_taken_for_pressure_on_it():
    """At zero the mean of the one-sided derivatives points at the bound, but the feasible one leads away."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 2), initialize=0)
    m.profit = pyo.Objective(expr=3 * abs(m.x) - 2 * m.x - 0.1 * m.x**2, sense=pyo.maximize)
    assert solve(m, proof="local").x == pytest.approx([2])


def test_a_final_state_that_nothing_depends_on_needs_no_exact_zero_multiplier():
    assert solve(applications.trajectories(4, 1001), proof="local").status == "local_equilibrium"


def test_a_tiny_gradient_does_not_fix_a_variable_that_gains_by_any_real_move():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 2), initialize=0)
    m.profit = pyo.Objective(expr=m.x**2 - 1e-6 * pyo.exp(m.x), sense=pyo.maximize)
    assert solve(m, proof="local").x == pytest.approx([2])


def test_a_large_coupling_term_at_the_bounds_opens_a_flat_direction():
    """Each variable alone is held, one by its bound and one by the penalty. Together they gain."""
    m = pyo.ConcreteModel()
    m.sold, m.made = pyo.Var(bounds=(0, 10), initialize=0), pyo.Var(bounds=(0, 10), initialize=0)
    profit = 16 * m.sold - m.sold**2 - 0.36 * m.made - 1e12 * (m.sold - m.made) ** 2 + pyo.exp(-m.made)
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    result = solve(m, proof="local", time_limit=2)
    assert result.status not in ("equilibrium", "local_equilibrium") or result.x[0] > 7
