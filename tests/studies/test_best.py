"""The best equilibrium, and a leader's decisions."""

from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from pytest import approx

from benchmarks import games, judges
from models import anarchy, carbon_tax, literature
from pyomo_gnep import ModelError, check_equilibrium, optimize_equilibrium
from tests.helpers import duopoly, two_players, values


def followers(profit, capacities=(None, None), bounds=(0, 12), within=pyo.Reals):
    """`profit(m, i, q)` may use the leader's m.lead and the followers' m.total."""
    m = pyo.ConcreteModel()
    m.lead = pyo.Var(bounds=bounds, within=within)
    m.lead.fix(bounds[0])
    m.firm = pyo.Block(range(len(capacities)))
    for firm, capacity in zip(m.firm.values(), capacities):
        firm.q = pyo.Var(bounds=(0, capacity))
    m.total = pyo.Expression(expr=sum(m.firm[:].q))
    for i, firm in m.firm.items():
        firm.profit = pyo.Objective(expr=profit(m, i, firm.q), sense=pyo.maximize)
    return m


def taxed(m, i, q):
    return (12 - m.total - m.lead) * q


def lead(m, objective, **options):
    result = optimize_equilibrium(m, objective, pyo.maximize, [m.lead], **options)
    assert m.lead.fixed and check_equilibrium(m)
    assert result.objective == approx(pyo.value(objective)) and result.decisions == {"lead": m.lead.value}
    return result


@pytest.mark.parametrize("unit, constant", [(1, 0), (1e-7, 0), (1e7, 1e9)])
def test_the_tax_that_raises_most_from_a_duopoly(unit, constant):
    m = followers(taxed)
    result = lead(m, unit * m.lead * m.total + constant)
    assert result.is_optimal and (m.lead.value, m.firm[0].q.value) == approx((6, 2))
    assert result.bound - constant == approx(24 * unit)


@pytest.mark.parametrize(
    "capacities, output, profit",
    [((9, 9), 6, 12), ((1, 9), 5.5, 15.125), ((1, 1), 5, 25), ((2.2, 2.2), 3.8, 14.44)],
)
def test_a_stackelberg_leader_over_followers_with_capacities(capacities, output, profit):
    """With capacities of 2.2 the profit has two peaks, and the nearer one to the free answer is the lower."""
    m = followers(taxed, capacities)
    result = lead(m, (12 - m.total - m.lead) * m.lead)
    assert result.is_optimal and (m.lead.value, result.objective) == approx((output, profit))


@pytest.mark.parametrize(
    "objective, sense, place",
    [
        (lambda x, y: x, pyo.maximize, 10),
        (lambda x, y: x, pyo.minimize, 5),
        (lambda x, y: (x - 8) ** 2, pyo.minimize, 9),
        (lambda x, y: (x - 9.3) ** 2, pyo.minimize, 9.3),
        (lambda x, y: (x - 7) ** 2 + (y - 8.5) ** 2, pyo.maximize, 10),
        (lambda x, y: 3 * pyo.log(x) + 1.8 * pyo.log(y), pyo.maximize, 9.375),
    ],
)
def test_harkers_continuum(objective, sense, place):
    m = literature.harker()
    result = optimize_equilibrium(m, objective(*m.player[:].x), sense)
    assert result.is_optimal and result.x == approx([place, 9 if place == 5 else 15 - place], rel=1e-5)
    assert result.variational == (place == 5)


def test_among_variational_equilibria_only():
    m = literature.harker()
    result = optimize_equilibrium(m, m.player[0].x, pyo.maximize, equilibrium="variational")
    assert result.is_optimal and result.x == approx([5, 9])


def test_the_best_tax_leaves_a_firm_indifferent_to_leaving():
    """Each earns ((12 − t)/3)² and pays a fixed cost, so the second stays up to t = 12 − 3√6."""
    m = followers(taxed, (20, 20))
    for cost, firm in zip((5, 6), m.firm.values()):
        firm.enters = pyo.Var(within=pyo.Binary)
        firm.plant = pyo.Constraint(expr=firm.q <= 20 * firm.enters)
        firm.profit.expr -= cost * firm.enters
    assert lead(m, m.lead * m.total).is_optimal and m.lead.value == approx(12 - 3 * 6**0.5)


def test_a_leader_over_a_competitive_market():
    m = pyo.ConcreteModel()
    m.lead, m.price, m.firm = pyo.Var(bounds=(0, 20), initialize=0), pyo.Var(), pyo.Block()
    m.lead.fix()
    m.firm.q = pyo.Var(bounds=(0, None))
    m.firm.profit = pyo.Objective(expr=(m.price - m.lead) * m.firm.q - m.firm.q**2 / 2, sense=pyo.maximize)
    m.market = Complementarity(expr=complements(m.price >= 0, m.firm.q >= 10 - m.price))
    assert lead(m, m.lead * m.firm.q).is_optimal and (m.lead.value, m.price.value) == approx((5, 7.5))


def test_a_leader_over_many_nonlinear_followers():
    """Each sells log(12 − t), unless the shared limit holds it to 1."""
    m = followers(lambda m, i, q: (12 - m.lead) * q - pyo.exp(q), [None] * 14)
    m.limit = pyo.Constraint(expr=m.total <= 14)
    lead(m, m.lead * m.total - (m.lead - 1) ** 2, equilibrium="variational", time_limit=3)
    assert (m.lead.value, m.firm[3].q.value) == approx((8, 1))


def test_a_tax_on_value_is_found_by_descent():
    """With s = 1 − t, the revenue is (1 − s)(12 + 4/s)(24 − 4/s)/9, which is largest at s = 1/3."""
    m = followers(lambda m, i, q: ((1 - m.lead) * (12 - m.total) - 2) * q, bounds=(0, 0.9))
    result = lead(m, m.lead * (12 - m.total) * m.total, time_limit=2)
    assert (m.lead.value, result.objective) == approx((2 / 3, 64 / 3), rel=1e-4) and result.bound >= result.objective


def test_a_wide_range_of_integer_taxes():
    m = followers(lambda m, i, q: (13 - m.total - m.lead) * q, bounds=(0, 10**6), within=pyo.Integers)
    result = lead(m, m.lead * m.total)
    assert result.is_optimal and result.objective == approx(28)


def test_decisions_end_on_their_own_nonlinear_budget():
    """The total is (24 + s + 2t)/3, which on the disc of radius √5 is largest at (1, 2)."""
    m = followers(lambda m, i, q: (12 - m.total) * q)
    m.aid = pyo.Var([0, 1], bounds=(0, 5))
    m.aid.fix(0)
    m.budget = pyo.Constraint(expr=m.aid[0] ** 2 + m.aid[1] ** 2 <= 5)
    for i, firm in m.firm.items():
        firm.profit.expr += (i + 1) * m.aid[i] * firm.q
    result = optimize_equilibrium(m, m.total, pyo.maximize, m.aid, time_limit=2)
    assert list(result.decisions.values()) == approx([1, 2], rel=1e-4) and check_equilibrium(m)


def test_a_few_integer_decisions_are_proved_one_by_one():
    """Each level of investment gives a linear-quadratic game, though together they do not."""
    m = followers(lambda m, i, q: (12 - m.total) * q - (4 - m.lead) * q**2 / 2, bounds=(0, 4), within=pyo.Integers)
    result = lead(m, m.total - m.lead**2 / 4)
    assert result.is_optimal and result.objective == approx(max(24 / (7 - k) - k**2 / 4 for k in range(5)))


def test_a_decision_that_is_a_limit_is_not_taken_for_a_number():
    m = followers(lambda m, i, q: (12 - m.total) * q, bounds=(0, 8))
    m.quota = pyo.Constraint(expr=(0, m.total, m.lead))
    result = lead(m, (12 - m.total) * m.total, equilibrium="variational")
    assert (m.lead.value, result.objective) == approx((6, 36), rel=1e-4) and result.bound >= 36


@pytest.mark.parametrize("seed", range(4))
def test_a_nonconvex_game_against_the_list_of_all(seed):
    game, rng = games.nonconvex(2, 3, seed), np.random.default_rng(seed)
    H, m = rng.normal(size=(6, 6)), game.to_pyomo()
    x = np.array(list(m.component_data_objects(pyo.Var)))
    result, listed = optimize_equilibrium(m, x @ H @ x + H[0] @ x), judges.box_equilibria(game)
    assert result.bound == approx(min((y @ H @ y + H[0] @ y for y in listed), default=np.inf))
    assert (result.status, result.is_optimal) == (("equilibrium", True) if len(listed) else ("no_equilibrium", False))


def test_the_leaves_come_back_from_workers():
    game = games.planted(4, 5, 1)
    with ThreadPoolExecutor(2) as pool:
        m = game.to_pyomo()
        total = sum(m.component_data_objects(pyo.Var))
        alone, spread = (optimize_equilibrium(m, total, executor=executor) for executor in (None, pool))
    assert alone.is_optimal and spread.is_optimal and spread.objective == approx(alone.objective)


def test_a_ring_of_binaries_with_too_many_equilibria_to_list():
    """Each wants to differ from both neighbours, and is content with one: no three in a row are alike."""
    m = pyo.ConcreteModel()
    m.p = pyo.Block(range(42))
    for p in m.p.values():
        p.x = pyo.Var(within=pyo.Binary)
    for i, p in m.p.items():
        p.cost = pyo.Objective(expr=p.x * (m.p[(i - 1) % 42].x + m.p[(i + 1) % 42].x - 1))
    result = optimize_equilibrium(m, sum(m.p[:].x), pyo.maximize)
    assert result.is_optimal and result.objective == result.bound == 28


def test_separate_markets_are_optimised_apart():
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Block(), pyo.Block()
    m.a.x, m.b.x = pyo.Var(range(12), bounds=(-1, 1)), pyo.Var(range(12), bounds=(-1, 1))
    for player in (m.a, m.b):
        player.cost = pyo.Objective(expr=-sum(m.a.x[t] * m.b.x[t] for t in range(12)))
    result = optimize_equilibrium(m, sum((m.a.x[t] - (t - 4.2) / 6) ** 2 for t in range(12)))
    best = sum(min((x - (t - 4.2) / 6) ** 2 for x in (-1, 0, 1)) for t in range(12))
    assert result.is_optimal and result.objective == approx(best)


def test_the_examples_against_brute_force():
    m, totals = anarchy.build(), []
    for joins in product((0, 1), repeat=3):
        for town, value in zip(m.town.values(), joins):
            town.joins.value = value
        totals += [pyo.value(m.total)] if check_equilibrium(m) else []
    ends = [optimize_equilibrium(m, m.total, sense) for sense in (pyo.minimize, pyo.maximize)]
    assert [end.objective for end in ends] == [min(totals), max(totals)] == [19, 23]
    m = carbon_tax.build()
    assert optimize_equilibrium(m, m.welfare, pyo.maximize, m.tax).is_optimal


def test_an_inactive_penalty_does_not_widen_the_gap():
    """Any common choice is an equilibrium. The start, (0, 0), is a stationary point of the objective, and its worst."""
    m, x, y = two_players(lambda x, y: (x - y) ** 2, lambda x, y: (x - y) ** 2)
    m.player[0].slack = pyo.Var(bounds=(0, 1))
    m.player[0].goal.expr += m.player[0].slack
    result = optimize_equilibrium(m, 1e10 * m.player[0].slack - x * y)
    assert result.is_optimal and result.objective == approx(-1)


def test_an_objective_without_a_limit_is_not_called_optimal():
    m, x, _ = two_players(lambda x, y: (x - y) ** 2, lambda x, y: (x - y) ** 2, [(0, None)] * 2)
    result = optimize_equilibrium(m, x, pyo.maximize, time_limit=1)
    assert result.status == "equilibrium" and not result.is_optimal and result.bound == np.inf


def test_without_an_equilibrium_there_is_no_point():
    m = literature.pursuit()
    result = optimize_equilibrium(m, m.player[0].x)
    assert (result.status, result.x, result.objective, result.is_optimal) == ("no_equilibrium", None, None, False)
    assert set(values(m).values()) == {None} and "no equilibrium" in str(result)


def test_the_model_can_be_left_as_it_is():
    m = followers(taxed)
    before = values(m)
    result = optimize_equilibrium(m, m.lead * m.total, "maximize", m.lead, load_solutions=False)
    assert values(m) == before and result.decisions == approx({"lead": 6}) and "lead" in str(result)


def test_an_objective_keeps_its_own_sense():
    m = literature.harker()
    m.share = pyo.Objective(expr=m.player[0].x, sense=pyo.maximize)
    m.share.deactivate()
    assert optimize_equilibrium(m, m.share).objective == approx(10)


@pytest.mark.parametrize(
    "call, error, text",
    [
        (lambda m: optimize_equilibrium(m, m.total, decisions=[m.firm[0].q]), ModelError, r"firm\[0\].q is not fixed"),
        (lambda m: optimize_equilibrium(m, m.total, decisions=[m.total]), ModelError, "total is not a Var"),
        (lambda m: optimize_equilibrium(m, m.total, decisions=followers(taxed).lead), ModelError, "not part of this"),
        (lambda m: optimize_equilibrium(m, "welfare"), ModelError, "numeric Pyomo expression"),
        (lambda m: optimize_equilibrium(m, m.total <= 3), ModelError, "numeric Pyomo expression"),
        (lambda m: optimize_equilibrium(m, duopoly()[1]), ModelError, "objective cannot be read.*no owner"),
        (lambda m: optimize_equilibrium(m, m.total, "best"), ValueError, "minimize or maximize"),
        (lambda m: optimize_equilibrium(m, m.total, proof="local"), ValueError, "option proof"),
        (lambda m: optimize_equilibrium(games.nonconvex(2, 2, 0), 1), ModelError, "to_pyomo"),
    ],
)
def test_bad_input(call, error, text):
    m = followers(taxed)
    before = values(m)
    with pytest.raises(error, match=text):
        call(m)
    assert values(m) == before
