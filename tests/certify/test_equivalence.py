"""Claims are about the user's model: its units, idle bounds and reformulations make no difference."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from pytest import approx

from pyomo_gnep import ModelError, check_equilibrium, find_equilibria, optimize_equilibrium, solve
from tests.helpers import two_players


def with_suffixes(m):
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def cournot(count=2, upper=None, choke=12):
    m = with_suffixes(pyo.ConcreteModel())
    m.firm = pyo.Block(range(count))
    for firm in m.firm.values():
        firm.q = pyo.Var(bounds=(0, upper))
    m.total = sum(m.firm[:].q)
    for firm in m.firm.values():
        firm.profit = pyo.Objective(expr=(choke - m.total) * firm.q, sense=pyo.maximize)
    return m


def with_steps(m, representation="SOS2", kind="EQ"):
    """Marginal costs of 1, 2 and 3, which step up at the outputs 1 and 3."""
    for firm in m.firm.values():
        firm.cost = pyo.Var()
        firm.steps = pyo.Piecewise(
            firm.cost, firm.q, pw_pts=[0, 1, 3, 6], f_rule=[0, 1, 5, 14], pw_repn=representation, pw_constr_type=kind
        )
        firm.profit.expr -= firm.cost
    return m


@pytest.mark.parametrize("representation", ["SOS2", "CC", "DCC", "INC", "MC", "BIGM_BIN"])
@pytest.mark.parametrize("count, cap", [(2, 5), (2, 3), (6, 9)])
def test_equal_firms_with_stepped_costs_share_a_cap_equally(representation, count, cap):
    m = with_steps(cournot(count, upper=6, choke=20), representation)
    m.cap = pyo.Constraint(expr=m.total <= cap)
    result = solve(m, equilibrium="variational")
    assert [firm.q.value for firm in m.firm.values()] == approx([cap / count] * count)
    assert result.variational and m.dual[m.cap] == approx(20 - cap - cap / count - 2)
    assert all(constraint in m.dual for constraint in m.component_data_objects(pyo.Constraint))


def test_a_firm_at_a_breakpoint_does_not_make_a_point_variational():
    m = with_steps(cournot(upper=6))
    m.cap = pyo.Constraint(expr=m.total <= 5)
    for firm, q, cost, weights in zip(m.firm.values(), (4, 1), (8, 1), ([0, 0, 2 / 3, 1 / 3], [0, 1, 0, 0])):
        firm.q.value, firm.cost.value = q, cost
        firm.steps.SOS2_y.set_values(dict(enumerate(weights)))
    certificate = check_equilibrium(m)
    assert certificate.is_equilibrium and not certificate.variational


def test_a_set_takes_no_share_of_a_dual_or_a_reduced_cost():
    m = cournot()
    m.firm[0].capacity = pyo.Constraint(expr=m.firm[0].q <= 2)
    m.firm[1].q.setub(2)
    for firm in m.firm.values():
        firm.y = pyo.Var(bounds=(0, 1))
        firm.either = pyo.SOSConstraint(rule=lambda firm: ([firm.q, firm.y], [1, 2]), sos=1)
        firm.profit.expr += firm.y
    result = solve(m)
    assert (m.dual[m.firm[0].capacity], m.rc[m.firm[1].q]) == approx((6, 6))
    assert list(result.players[0].multipliers) == ["firm[0].capacity"]


def test_a_leaders_bound_is_worth_what_it_anticipates():
    m = with_suffixes(pyo.ConcreteModel())
    m.lead, m.follow = pyo.Var(bounds=(0, 4)), pyo.Var()
    m.reply = Complementarity(expr=complements(m.follow >= 0, 2 * m.follow + m.lead >= 12))
    m.profit = pyo.Objective(expr=(12 - m.lead - m.follow) * m.lead, sense=pyo.maximize)
    solve(m)
    assert m.rc[m.lead] == approx(2)  # The profit is (6 − lead/2)·lead.


def price_takers(supply, demand, bounds=(None, None)):
    """Each entry of `supply` is a firm's (cost, rise, capacity)."""
    m = pyo.ConcreteModel()
    m.price, m.firm = pyo.Var(bounds=bounds), pyo.Block(range(len(supply)))
    for firm, (cost, rise, capacity) in zip(m.firm.values(), supply):
        firm.q = pyo.Var(bounds=(0, capacity))
        firm.profit = pyo.Objective(expr=(m.price - cost) * firm.q - rise * firm.q**2, sense=pyo.maximize)
    m.market = Complementarity(expr=complements(m.price >= 0, sum(m.firm[:].q) >= demand(m.price)))
    return m


@pytest.mark.parametrize("quantity, price", [(1e-6, 1), (1e9, 1), (1, 1e12), (1e12, 1e-6), (1e-6, 1e-6)])
def test_a_market_clears_in_any_units(quantity, price):
    rise = price / quantity
    m = price_takers([(0, rise, None), (4 * price, rise, None)], lambda p: quantity * (6 - p / price))
    assert solve(m).status == "equilibrium"
    assert (m.price.value / price, m.firm[0].q.value / quantity) == approx((4, 2))


def test_a_system_of_conditions_is_solved_in_plain_currency():
    m = pyo.ConcreteModel()
    m.income, m.wage = pyo.Var(initialize=2e10), pyo.Var(initialize=1)
    m.earned = Complementarity(expr=complements(m.income >= 0, m.income >= 3e10 * m.wage**0.5))
    m.labour = Complementarity(expr=complements(m.wage >= 0, m.income / m.wage <= 1.5e10))
    assert solve(m).status == "equilibrium" and (m.income.value, m.wage.value) == approx((6e10, 4))


def test_a_small_market_does_not_clear_with_a_shortage():
    m = price_takers([(1, 0, None)], lambda price: 1e-4)
    assert check_equilibrium(m, [1, 1e-4]) and not check_equilibrium(m, [1, 0.991e-4])


@pytest.mark.parametrize("ceiling", [None, 3000, 1e7])
def test_an_idle_bound_hides_no_continuum(ceiling):
    found = find_equilibria(price_takers([(0.03, 0, 50), (0.05, 0, 50)], lambda price: 50, (0, ceiling)))
    assert found.continuum and not found.complete


@pytest.mark.parametrize("upper", [1e-3, 10, 100, 1e4])
def test_an_idle_bound_merges_no_equilibria(upper):
    m, *_ = two_players(
        lambda x, y: (3e-4 - x - 3 * y) * x, lambda x, y: (3e-4 - y - 3 * x) * y, [(0, upper)] * 2, pyo.maximize
    )
    found = find_equilibria(m)
    assert found.complete
    assert np.array([result.x for result in found]) == approx(np.array([[0, 1.5e-4], [6e-5, 6e-5], [1.5e-4, 0]]))


@pytest.mark.parametrize("plants", [1, 2])
def test_a_closed_plant_produces_nothing(plants):
    """Opening earns at most −1.9 or −0.8, but a trace of output under the root would earn 1.5 for nothing."""
    m = pyo.ConcreteModel()
    m.x, m.open = pyo.Var(range(plants), bounds=(0, 10), initialize=2e-7), pyo.Var(within=pyo.Binary)
    m.entry = pyo.Constraint(expr=sum(m.x.values()) <= 10 * m.open)
    m.profit = pyo.Objective(
        expr=sum(6 * x**0.1 - x for x in m.x.values()) - (4 * plants + 3) * m.open, sense=pyo.maximize
    )
    result = solve(m)
    assert result.status == "equilibrium" and result.players[0].payoff == 0
    assert check_equilibrium(m, [2e-7] * plants + [0]).players[0].payoff == 0


def test_a_deviation_just_off_a_circle_refutes_nothing():
    m = pyo.ConcreteModel()
    m.p = pyo.Block([1, -1])
    for p in m.p.values():
        p.x = pyo.Var([0, 1], bounds=(-2, 2))
        p.circle = pyo.Constraint(expr=p.x[0] ** 2 + p.x[1] ** 2 == 1)
    for sign, p in m.p.items():
        p.cost = pyo.Objective(expr=sign * sum(x**3 for x in m.p[:].x[:]))
    assert check_equilibrium(m, [-1, 0, 1, 0])
    assert solve(m).status == "equilibrium"


def test_a_follower_with_one_strategy_leaves_the_leader_its_optimum():
    m = pyo.ConcreteModel()
    m.x, m.follower = pyo.Var(bounds=(-10, 10)), pyo.Block()
    y = m.follower.y = pyo.Var(bounds=(-10, 10), initialize=0)
    m.follower.cost, m.follower.only_zero = pyo.Objective(expr=m.x**2 * y), pyo.Constraint(expr=y**2 <= 0)
    m.x.fix(1)
    assert check_equilibrium(m, [0])
    m.x.fix(0)
    best = optimize_equilibrium(m, (m.x - 1) ** 2 + y**2, decisions=[m.x], time_limit=10)
    assert best.bound <= 0 and best.objective == approx(0, abs=1e-6)


def test_the_regret_bound_covers_a_thin_margin_on_a_large_capacity():
    m = pyo.ConcreteModel()
    m.q, m.sell, m.buy = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 1e7)), pyo.Var(bounds=(0, 1e7))
    m.cover = pyo.Constraint(expr=m.sell <= m.buy)
    m.profit = pyo.Objective(expr=(2 - m.q) * m.q + (1 + 1e-10) * m.sell - m.buy, sense=pyo.maximize)
    certificate = check_equilibrium(m, [1, 0, 0])
    assert not certificate and certificate.players[0].regret_bound >= 0.99e-3


@pytest.mark.parametrize("switch_off", [lambda firm: firm.deactivate(), lambda firm: firm.profit.deactivate()])
def test_the_output_of_an_absent_firm_is_no_price(switch_off):
    m = cournot(3)
    m.demand = pyo.Constraint(expr=m.total == 9)
    switch_off(m.firm[2])
    with pytest.raises(ModelError, match=r"firm\[2\].q has no owner"):
        solve(m)


def test_a_rivals_last_digit_in_a_shared_cap_refutes_nothing():
    m, x, y = two_players(lambda x, y: 11.4 * x, lambda x, y: 9.4 * y, [(0, 4000)] * 2, pyo.maximize)
    m.cap = pyo.Constraint(expr=x + y <= 3600)
    assert check_equilibrium(m, [np.nextafter(3600, 0), 0]) and not check_equilibrium(m, [3600 - 1e-6, 0])


# Each profit is largest at 1.
SMALL_FIRMS = {
    "quadratic": lambda q: 4 * q - 2 * q**2,
    "cubic": lambda q: 5 * q - q**2 - q**3,
    "no curvature at zero": lambda q: 3 * q - q**3,
    "a local optimum at zero": lambda q: -q + 5 * q**3 - 3.5 * q**4,
    "root": lambda q: 3 * q - 2 * q**1.5,
}


@pytest.mark.parametrize("upper", [None, 10, 1e4])
@pytest.mark.parametrize("kind", SMALL_FIRMS)
def test_an_idle_bound_does_not_excuse_a_small_firm_that_stays_out(kind, upper):
    m = pyo.ConcreteModel()
    m.q = pyo.Var(bounds=(0, upper))
    m.profit = pyo.Objective(expr=SMALL_FIRMS[kind](m.q / 1e-6), sense=pyo.maximize)
    assert not check_equilibrium(m, [0])
    result = solve(m)
    assert result.status == "equilibrium" and result.x == approx([1e-6], rel=1e-3)


def test_a_size_is_passed_on_to_a_player_who_tracks_a_small_rival():
    m, *_ = two_players(lambda x, y: (x - 1e-6) ** 2, lambda x, y: (y - x) ** 2, [(0, 10)] * 2)
    assert check_equilibrium(m, [1e-6, 1e-6]) and not check_equilibrium(m, [1e-6, 0])


def test_a_solvers_error_is_excused_where_the_data_have_no_scale():
    m, *_ = two_players(lambda x, y: x**2, lambda x, y: (y - x) ** 2, [(-1, 1)] * 2)
    assert check_equilibrium(m, [1e-9, -1e-9])


@pytest.mark.parametrize("lower", [None, 0])
@pytest.mark.parametrize("unit", [1e-6, 1e9, 1e12])
def test_a_kink_between_two_variables_is_followed_in_any_units(unit, lower):
    m = pyo.ConcreteModel()
    m.x, m.w = pyo.Var(bounds=(lower, None)), pyo.Var(bounds=(lower, None))
    m.cost = pyo.Objective(expr=10 * abs(m.x / unit - m.w / unit) + (m.w / unit - 3) ** 2)
    assert not check_equilibrium(m, [0, 0])
    result = solve(m, time_limit=5)
    assert result.status == "equilibrium" and result.x / unit == approx([3, 3])


def test_kinks_in_mixed_units():
    m, x, y = two_players(lambda x, y: 0, lambda x, y: 1e9 * (y / 1e6 - 1) ** 2, [(None, None), (0, None)])
    w = m.player[0].w = pyo.Var()
    m.player[0].goal.expr = 0.01 * (3 * abs(x / 1e9 - w) + abs(w - 3 * y / 1e6))
    assert solve(m, time_limit=5).status == "equilibrium"
    assert (x.value, w.value, y.value) == approx((3e9, 3, 1e6))
