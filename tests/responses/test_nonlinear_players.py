"""Proofs for nonlinear players that are not convex as they are written. Answers are closed forms, or Ipopt's."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq

from benchmarks import applications
from benchmarks.by_hand import local_regret
from pyomo_gnep import check_equilibrium, solve

OURS = {"KKT residual", "Lagrangian duality", "convex duality"}


def game(players, size, cost, **domain):
    """Each player's cost is a function of its variables and of everyone's total."""
    m = pyo.ConcreteModel()
    m.player = pyo.Block(range(players))
    for player in m.player.values():
        player.x = pyo.Var(range(size), **domain)
    m.total = pyo.Expression(expr=sum(x for player in m.player.values() for x in player.x.values()))
    for player in m.player.values():
        player.cost = pyo.Objective(expr=cost(list(player.x.values()), m.total))
    return m


def proved(model, **options):
    result = solve(model, **options)
    assert result.status == "equilibrium" and {player.proof for player in result.players} <= OURS, result
    assert check_equilibrium(model).is_equilibrium
    return result


@pytest.mark.parametrize(
    "build",
    [
        lambda: applications.traffic_routing(3, 0, height=2, width=4),
        lambda: applications.ev_charging(14, 0),
        lambda: applications.isoelastic_cournot(200, 0),
        lambda: applications.power_control(4, 50, 0),
    ],
)
def test_separable_applications(build):
    proved(model := build())
    assert local_regret(model, range(3)) < 1e-6


@pytest.mark.parametrize("top", [20, None])
def test_logit_prices_have_one_markup_for_each_firm(top):
    model, (quality, cost) = applications.logit_pricing(3, 6, 0), applications.logit_data(3, 6, 0)
    for firm in model.player.values():
        firm.price.setub(top)
    prices = proved(model).x.reshape(3, 6)
    shares = np.exp(quality - prices) / (1 + np.exp(quality - prices).sum())
    assert prices - cost == pytest.approx(np.tile(1 / (1 - shares.sum(axis=1, keepdims=True)), 6))


@pytest.mark.parametrize("firms", [3, 15])
def test_an_objective_variable(firms):
    m = game(firms, 1, lambda x, total: 0, bounds=(0, None), initialize=1)
    for firm in m.player.values():
        firm.profit = pyo.Var()
        firm.define = pyo.Constraint(expr=firm.profit == firm.x[0] * (100 / m.total - 2))
        firm.cost.expr = -firm.profit
    assert proved(m).x[::2] == pytest.approx([50 * (firms - 1) / firms**2] * firms)


@pytest.mark.parametrize("steps", [6, 1200])
def test_a_cost_that_is_carried_as_a_state(steps):
    m = pyo.ConcreteModel()
    m.push, m.spent = pyo.Var(range(steps)), pyo.Var(range(steps + 1))
    m.spent[0].fix(0)
    m.carry = pyo.Constraint(range(steps), rule=lambda m, t: m.spent[t + 1] == m.spent[t] + pyo.cosh(m.push[t]) / steps)
    m.arrive = pyo.Constraint(expr=sum(m.push.values()) == steps)
    m.cost = pyo.Objective(expr=m.spent[steps])
    assert proved(m).players[0].payoff == pytest.approx(np.cosh(1))


def test_a_nonconvex_constraint_counts_only_while_it_is_active():
    m = game(1, 6, lambda x, total: sum((v - 1) ** 2 for v in x) + 1, initialize=2)
    x = m.player[0].x
    m.radius = pyo.Param(initialize=1, mutable=True)
    m.away = pyo.Constraint(expr=sum(v**2 for v in x.values()) >= m.radius)
    assert proved(m).x == pytest.approx([1] * 6)
    m.radius = 24
    assert check_equilibrium(m, [2] * 6).is_equilibrium
    assert check_equilibrium(m, [-2] * 6).regret == pytest.approx(48)


def test_log_sum_exp():
    m = game(2, 5, lambda x, total: sum(v**2 for v in x) / 2 + pyo.log(1 + pyo.exp(total) + 2 * pyo.exp(x[0] - x[1])))
    proved(m)
    assert local_regret(m, range(2)) < 1e-8


def test_cobb_douglas_with_nothing_to_spend():
    m = game(2, 6, lambda x, total: -pyo.prod(v**0.15 for v in x), bounds=(0, None))
    for consumer, wealth in zip(m.player.values(), (0, 12)):
        consumer.budget = pyo.Constraint(expr=sum(consumer.x.values()) <= wealth)
    result = solve(m)
    assert result.status == "equilibrium" and result.x == pytest.approx([0] * 6 + [2] * 6, abs=1e-9)


def test_cobb_douglas_output_that_does_not_pay():
    m = game(1, 6, lambda x, total: total - 5 * pyo.prod(v ** (1 / 6) for v in x), bounds=(0, 10))
    assert check_equilibrium(m, [0] * 6).is_equilibrium
    m.player[0].cost.expr -= m.total / 2
    assert check_equilibrium(m, [0] * 6).regret == pytest.approx(20)


WELLS = {
    "two wells": (lambda v: v**4 - 2 * v**2 + v / 2, lambda v: 4 * v**3 - 4 * v + 0.5, (0.5, 2), {}),
    "a pole": (lambda v: v**2 - 1 / (v - 3), lambda v: 2 * v + (v - 3) ** -2, (-1, 1), {"bounds": (-5, 5)}),
    "a distant well": (
        lambda v: v**2 / 1e4 - pyo.exp(-(v**2)) - 5 * pyo.exp(-((v - 100) ** 2)),
        lambda v: v,
        (-1, 1),
        {},
    ),
}


@pytest.mark.parametrize("name", WELLS)
@pytest.mark.parametrize("players, size", [(1, 6), (13, 1)])
def test_a_local_minimum_of_a_separable_cost_is_not_proved(name, players, size):
    cost, slope, bracket, domain = WELLS[name]
    m = game(players, size, lambda x, total: sum(map(cost, x)), **domain)
    point = [brentq(slope, *bracket, xtol=1e-16)] * (players * size)
    assert not check_equilibrium(m, point, time_limit=1).is_equilibrium


def test_the_deeper_of_two_wells_is_proved_in_many_variables():
    cost, slope, _, _ = WELLS["two wells"]
    m = game(1, 30, lambda x, total: sum(map(cost, x)), initialize=-1)
    assert proved(m).x == pytest.approx([brentq(slope, -2, -0.5)] * 30)


@pytest.mark.parametrize("players", [2, 12])
@pytest.mark.parametrize(
    "spent, start, best",
    [(lambda q: 4 * pyo.log(1 + q) + abs(q), 0, 20 - 4 * np.log(11)), (lambda q: 4 * q**0.5, 1e-30, 30 - 4 * 10**0.5)],
)
def test_a_kink_or_a_steep_root_at_the_point_does_not_hide_the_revenue(players, spent, start, best):
    m = game(players, 5, lambda x, total: sum(spent(q) - 3 * q for q in x), bounds=(0, 10), initialize=start)
    certificate = check_equilibrium(m)
    assert not certificate.is_equilibrium and certificate.regret == pytest.approx(5 * best)


def test_a_kink_within_rounding_error_of_the_point():
    def cost(x, _):
        return sum(5 * pyo.log(1 + q) + 0.5 * abs(q - 0.3) + 0.13 * q**2 - 3 * q for q in x)

    assert check_equilibrium(game(1, 5, cost, bounds=(0.1 + 0.2, 10), initialize=0.1 + 0.2)).regret > 6.5


def test_players_past_the_size_of_one_batch(monkeypatch):
    monkeypatch.setattr("pyomo_gnep.responses.proofs.separable.MAX_INTERVAL_TERM_PAIRS", 900)
    monkeypatch.setattr("pyomo_gnep.responses.proofs.separable.INITIAL_INTERVAL_TERM_PAIRS", 30)
    monkeypatch.setattr("pyomo_gnep.responses.oracle.ROUTES", ())  # so that only the batches can prove
    assert solve(applications.isoelastic_cournot(120, 0), time_limit=10).status == "equilibrium"
