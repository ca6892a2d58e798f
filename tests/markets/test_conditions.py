"""Complementarity problems, conditions as a player's constraints, and the errors in either."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

from benchmarks import complementarity as classics
from pyomo_gnep import ModelError, add_player, check_equilibrium, find_equilibria, solve
from tests.helpers import duopoly, values

STARTS = [[0] * 4, [1] * 4, [100] * 4, [1, 0, 1, 0], [1, 0, 0, 0], [0, 1, 1, 0]]
TRANSFORMATIONS = [None, "mpec.standard_form", "mpec.nl"]


def transformed(model, transformation):
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(model)
    return model


@pytest.mark.parametrize(
    "conditions, start",
    [
        (conditions, start)
        for conditions in (classics.kojima_shindo, classics.josephy, classics.mathiesen)
        for start in STARTS
    ]
    + [(classics.billups, [0]), (classics.billups, [3]), (classics.braess, [0] * 4)]
    + [(classics.five_firms, [start] * 5) for start in (0, 1, 10)],
)
def test_the_classics(conditions, start):
    result = solve(m := classics.nonnegative(conditions, start))
    assert result.status == "equilibrium" and not result.players and classics.residual(m) < 1e-8


@pytest.mark.parametrize("transformation", TRANSFORMATIONS)
def test_a_large_sparse_problem(transformation):
    assert solve(m := transformed(classics.obstacle(400, 0), transformation)).status == "equilibrium"
    assert classics.residual(m) < 1e-8 and 50 < sum(x.value == 0 for x in m.x.values()) < 350


def test_all_solutions_are_listed():
    linear = find_equilibria(classics.nonnegative(lambda x, y: [x + 2 * y - 1, 2 * x + y - 1], [0, 0]))
    assert linear.complete and np.array([one.x for one in linear]) == pytest.approx(
        np.array([[0, 3], [1, 1], [3, 0]]) / 3
    )
    cubic = find_equilibria(classics.nonnegative(lambda x: [(x - 1) * (x - 2) * (3 - x)], [0]))
    assert cubic.complete and [one.x[0] for one in cubic] == pytest.approx([0, 1, 2, 3])


@pytest.mark.parametrize("conditions", [lambda x, y: [y - 1, -x - 1], lambda x, y: [y**2 - 1, -1 - pyo.exp(x)]])
def test_a_problem_with_no_solution(conditions):
    result = solve(classics.nonnegative(conditions, [0, 0]))
    assert result.status == "no_equilibrium" and result.x is None and "market" in str(result)


def test_a_pole_does_not_pass_for_a_root():
    m = classics.nonnegative(lambda x: [1 / (x - 1)], [1 + 1e-9])
    assert check_equilibrium(m).violations == ["holds[0] does not clear"]


def test_plain_equalities_settle_the_other_variables():
    m = pyo.ConcreteModel()
    m.x, m.y, m.z, m.slack = pyo.Var(), pyo.Var(), pyo.Var(), pyo.Var()
    m.first, m.second = pyo.Constraint(expr=m.y**3 + m.y + m.z == 12), pyo.Constraint(expr=m.z + m.z**3 == 5 * m.y)
    m.define = pyo.Constraint(expr=m.slack == m.x - m.y * m.z)
    m.holds = Complementarity(expr=complements(m.slack >= 0, m.x >= 0))
    assert solve(m).x == pytest.approx([4, 2, 2, 0])


def test_a_slack_variable_is_not_taken_for_the_price():
    m = pyo.ConcreteModel()
    m.surplus, m.price, m.firm = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(), pyo.Block()
    m.firm.q = pyo.Var()
    m.firm.profit = pyo.Objective(expr=m.price * m.firm.q - m.firm.q**2 / 2, sense=pyo.maximize)
    m.define = pyo.Constraint(expr=m.surplus == m.firm.q - 12 + m.price)
    m.market = Complementarity(expr=complements(m.surplus >= 0, m.price >= 0))
    found = find_equilibria(m)
    assert found.complete and [one.x.round(9).tolist() for one in found] == [[6, 6]]


def leader(followers, capacity=10, size=40):
    """All have no costs and sell at size − Q. Those that are not at capacity each make the price."""
    m, F = pyo.ConcreteModel(), range(followers)
    m.q, m.follows, m.rent = pyo.Var(bounds=(0, size)), pyo.Var(F), pyo.Var(F)
    m.price = pyo.Expression(expr=size - m.q - sum(m.follows.values()))
    m.margin = Complementarity(F, rule=lambda m, f: complements(m.follows[f] >= 0, m.rent[f] + m.follows[f] >= m.price))
    m.full = Complementarity(F, rule=lambda m, f: complements(m.rent[f] >= 0, m.follows[f] <= capacity))
    m.profit = pyo.Objective(expr=m.price * m.q, sense=pyo.maximize)
    return m


@pytest.mark.parametrize(
    "followers, capacity, lead, follow, transformation",
    [(*case, name) for case in [(2, 10, 20, 20 / 3), (2, 3, 17, 3)] for name in TRANSFORMATIONS]
    + [(4, 10, 20, 4, TRANSFORMATIONS[0])],
)
def test_a_stackelberg_leader(followers, capacity, lead, follow, transformation):
    result = solve(m := transformed(leader(followers, capacity), transformation))
    assert result.status == "equilibrium", result
    assert result.x[: 1 + followers] == pytest.approx([lead] + [follow] * followers, rel=1e-5)
    assert check_equilibrium(m).is_equilibrium


def test_a_leader_may_not_leave_its_followers_conditions():
    assert check_equilibrium(leader(1), [10, 10, 10]).is_feasible
    assert not check_equilibrium(leader(1), [20, 0, 0]).is_feasible
    assert check_equilibrium(leader(1), [20, 10, 1]).violations == ["margin[0] is violated"]


def test_a_condition_with_two_bounds_inside_a_player():
    """The follower makes (40 − q)/2, within 0 and 8. So the leader sells where 32 − 2q = 0."""
    m = pyo.ConcreteModel()
    m.q, m.f = pyo.Var(bounds=(0, 40)), pyo.Var()
    m.reply = Complementarity(expr=complements(pyo.inequality(0, m.f, 8), 2 * m.f + m.q - 40))
    m.profit = pyo.Objective(expr=(40 - m.q - m.f) * m.q, sense=pyo.maximize)
    add_player(m, "leader", m.profit, [m.q, m.f], m.reply)
    assert solve(m).x == pytest.approx([16, 8]) and len(find_equilibria(m, time_limit=3)) == 1


def priced(*conditions, **domain):
    m, x, y = duopoly()
    m.p = pyo.Var(**domain)
    m.c = Complementarity(range(len(conditions)), rule=lambda m, i: complements(*conditions[i](m.p, x, y)))
    return m


@pytest.mark.parametrize(
    "model, message",
    [
        (lambda: priced(lambda p, x, y: (x >= 0, y + p >= 1)), r"c\[0\] has no variable to pair"),
        (lambda: priced(*[lambda p, x, y: (p >= 0, x + y >= 1)] * 2), r"p is paired twice, by c\[0\] and c\[1\]"),
        (lambda: priced(lambda p, x, y: (p >= 0, x - y)), r"c\[0\] must have two finite limits"),
        (lambda: priced(lambda p, x, y: (p == 0, x == y)), r"c\[0\] must have two finite limits"),
        (lambda: priced(lambda p, x, y: (p >= 0, True)), r"A side of c\[0\] is True"),
        (lambda: priced(lambda p, x, y: (pyo.inequality(0, p, x), y)), r"c\[0\]"),
        (lambda: priced(lambda p, x, y: (p >= 0, x >= y), within=pyo.Integers), r"p, the price of c\[0\], is not"),
        (lambda: priced(), "p has no owner.*anticipate.*take it as given.*complements"),
    ],
)
def test_errors_name_the_component(model, message):
    before = values(m := model())
    with pytest.raises(ModelError, match=message):
        solve(m)
    assert values(m) == before


def test_a_deactivated_condition_is_absent():
    m = priced(lambda p, x, y: (p >= 0, p >= x), lambda p, x, y: (p >= 0, p >= 2 * x))
    m.c[0].deactivate()
    assert solve(m).x == pytest.approx([8, 4, 4])


def test_a_start_far_up_an_exponential():
    def conditions(*x):
        return [2 * x[i] - x[i - 1] + 1e-3 * (pyo.exp(x[i]) - 2 - i) for i in range(len(x))]

    assert solve(m := classics.nonnegative(conditions, [50] * 30)).status == "equilibrium"
    assert classics.residual(m) < 1e-8


def with_imports(demand):
    """Imports enter at a price of 7, which the duopoly stays below."""
    m, x, y = duopoly()
    m.price, m.imports = pyo.Var(), pyo.Var()
    m.player[0].goal.expr, m.player[1].goal.expr = m.price * x, m.price * y
    m.demand = pyo.Constraint(expr=demand(m.price, x + y + m.imports))
    m.entry = Complementarity(expr=complements(m.imports >= 0, m.price <= 7))
    return m


def test_a_price_that_is_written_as_defined_stays_anticipated():
    assert solve(with_imports(lambda price, total: price == 12 - total)).x == pytest.approx([0, 4, 4])
    with pytest.raises(ModelError, match="Either imports or price could be the price of entry"):
        solve(with_imports(lambda price, total: price + total == 12))


def test_a_fixed_variable_on_the_other_side():
    m = classics.nonnegative(lambda activity, price: [3 - price, activity - 5], [0, 0])
    m.x[1].fix(3)
    assert solve(m).x == pytest.approx([5])


def test_a_limit_that_is_infinite():
    m = pyo.ConcreteModel()
    m.p, m.cap = pyo.Var(), pyo.Param(initialize=np.inf, mutable=True)
    m.c = Complementarity(expr=complements(pyo.inequality(0, m.p, m.cap), m.p - 7))
    assert solve(m).x == pytest.approx([7])
    m.cap = 5
    assert solve(m).x == pytest.approx([5])


def test_a_reference_lends_a_condition_and_does_not_repeat_it():
    m = pyo.ConcreteModel()
    firm = m.leader = pyo.Block()
    firm.x, firm.y = pyo.Var(bounds=(0, None)), pyo.Var()
    m.reply = Complementarity(expr=complements(firm.y >= 0, 2 * firm.y + firm.x >= 12))
    firm.reply, m.again = pyo.Reference(m.reply), pyo.Reference(m.reply)
    firm.profit = pyo.Objective(expr=(12 - firm.x - firm.y) * firm.x, sense=pyo.maximize)
    assert solve(m).x == pytest.approx([6, 3])


def test_a_hair_of_demand_at_an_enormous_price_is_no_gain():
    m = pyo.ConcreteModel()
    m.p, m.q = pyo.Var(bounds=(0, None)), pyo.Var()
    m.demand = Complementarity(expr=complements(m.q >= 0, m.p >= 10 - m.q**2))
    m.profit = pyo.Objective(expr=(m.p - 1) * m.q, sense=pyo.maximize)
    assert not check_equilibrium(m, [7, 3**0.5], time_limit=1).players[0].deviates


def test_a_leader_who_gains_without_bound():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, None)), pyo.Var()
    m.reply = Complementarity(expr=complements(m.y >= 0, m.y >= m.x - 1))
    m.gain = pyo.Objective(expr=m.y, sense=pyo.maximize)
    assert solve(m).unbounded_player == "gain"


def test_constraints_that_change_after_a_transformation_are_not_passed_over():
    m = transformed(classics.nonnegative(classics.billups, [0]), "mpec.standard_form")
    for rename, message in ((False, r"core\.scale_model leaves"), (True, "marked as half")):
        with pytest.raises(ModelError, match=message):
            solve(pyo.TransformationFactory("core.scale_model").create_using(m, rename=rename))
    m.holds[0].ve.deactivate()
    with pytest.raises(ModelError, match=r"holds\[0\]\.ve has been changed or deactivated"):
        solve(m)
