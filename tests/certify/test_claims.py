"""Ordinary games on which floating-point solvers, or a loose tolerance, give a false claim. Answers are closed forms
or come from a table of payoffs.
"""

import logging
from dataclasses import replace

import highspy
import numpy as np
import pyomo.environ as pyo
import pyscipopt
import pytest
from pyomo.mpec import Complementarity, complements

from pyomo_gnep import QuadraticGame, check_equilibrium, find_equilibria, solve
from pyomo_gnep.responses.routes.global_search.highs import Highs
from pyomo_gnep.responses.routes.global_search.scip import Scip
from pyomo_gnep.search import schedule
from pyomo_gnep.subsolvers.highs_mixed import MixedIntegerProgram
from pyomo_gnep.subsolvers.scip import GlobalProgram
from pyomo_gnep.subsolvers.solution import GlobalOutcome
from tests.helpers import duopoly


def players(names="ab"):
    m = pyo.ConcreteModel()
    for name in names:
        m.add_component(name, pyo.Block())
    return m


def maximises(block, payoff):
    block.payoff = pyo.Objective(expr=payoff, sense=pyo.maximize)


def pair(first, second=None, **domain):
    """Two scalar players who maximise. Each payoff takes the player's own variable first."""
    m = players()
    m.a.x, m.b.x = pyo.Var(**domain), pyo.Var(**domain)
    maximises(m.a, first(m.a.x, m.b.x))
    maximises(m.b, (second or first)(m.b.x, m.a.x))
    return m


def whole(top):
    return {"within": pyo.Integers, "bounds": (0, top)}


def equilibrium(model, **options):
    result = solve(model, **options)
    assert result.status == "equilibrium", result.message
    assert all(player.regret <= player.regret_bound <= player.tolerance for player in result.players)
    return result.x.tolist()


def listed(model):
    found = find_equilibria(model)
    assert found.complete, found.message
    return [result.x.round(6).tolist() for result in found]


def logit_profit(cost):
    return lambda p, r: (p - cost) * pyo.exp(50 - p) / (1 + pyo.exp(50 - p) + pyo.exp(50 - r))


def test_logit_pricing_in_integers():
    model = pair(logit_profit(31), logit_profit(20), **whole(100))
    assert listed(model) == [[32, 30]] and equilibrium(model) == [32, 30]
    assert check_equilibrium(model, [0, 0]).players["a"].deviates


def test_a_saturating_bonus_hides_no_equilibrium():
    def profit(choke):
        return lambda x, y: x * (choke - x - y) + 10 * pyo.tanh(x - y)

    assert listed(pair(profit(120), profit(72), **whole(60))) == [[55, 9], [56, 8], [57, 7]]


def test_an_exponential_that_overflows_inside_a_share():
    def profit(choke):
        return lambda x, y: x * (choke - x - y) + 10 / (1 + pyo.exp(y - x))

    assert equilibrium(pair(profit(2400), profit(1440), bounds=(0, 1200))) == pytest.approx([1120, 160])


def test_integer_flows_under_quartic_congestion():
    def benefit(value):
        return lambda x, y: value * x - x * (1 + 0.15 * ((x + y) / 100) ** 4)

    model = pair(benefit(15), benefit(9), **whole(200))
    first = check_equilibrium(model, [200, 39]).players["a"]
    assert (first.regret, first.best_response[0]) == pytest.approx((78.9, 177), abs=0.05)
    assert listed(model) == [[156, 66], [157, 65]]


@pytest.mark.parametrize("start", [None, 530, 700])
def test_an_exponential_penalty_for_lateness(start):
    model = pair(lambda t, u: t - 540 - pyo.exp(t - 540) - 0.01 * (t - u) ** 2, bounds=(0, 1440), initialize=start)
    assert listed(model) == [[540, 540]] and equilibrium(model) == pytest.approx([540, 540])
    assert not check_equilibrium(model, [580, 671]).is_equilibrium


@pytest.mark.parametrize("root", [lambda p: p**0.5, pyo.sqrt])
def test_a_price_under_a_root_keeps_its_domain(root):
    """Squared, Q = 10 − √p would also allow Q = 40 at p = 900. On the true branch 2(5 − q)(10 − 4q) = 1."""
    m = players()
    m.p, m.a.q, m.b.q = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(bounds=(0, 20)), pyo.Var(bounds=(0, 20))
    m.demand = pyo.Constraint(expr=m.a.q + m.b.q == 10 - root(m.p))
    for firm in m.a, m.b:
        maximises(firm, (m.p - 1) * firm.q)
    assert equilibrium(m) == pytest.approx([(60 - 432**0.5) / 16] * 2)
    assert "demand" in check_equilibrium(m, [20, 20]).violations[0]


@pytest.mark.parametrize(
    ("payoff", "best"),
    [(lambda x: -(pyo.sqrt(x) ** 2), 0), (lambda x: -x / x - x**2 - 0.1 * x, -1), (lambda x: x**x, 3)],
)
def test_simplifying_a_formula_keeps_its_domain(payoff, best):
    assert listed(pair(lambda x, y: payoff(x), lambda x, y: -(x**2), within=pyo.Integers, bounds=(-3, 3))) == [
        [best, 0]
    ]


def test_a_negative_base_with_an_integer_exponent():
    m = players("a")
    m.a.x, m.a.n = pyo.Var(bounds=(-3, 2)), pyo.Var(within=pyo.Integers, bounds=(1, 2))
    maximises(m.a, m.a.x**m.a.n)
    assert check_equilibrium(m, [2, 2]).regret == pytest.approx(5)


def test_a_player_fixed_at_its_own_answer():
    m = players()
    m.a.q, m.b.q = pyo.Var(range(3), bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.a.balance = pyo.Constraint(expr=sum(m.a.q.values()) == 1e8)
    maximises(m.a, -sum((i + 1) * m.a.q[i] ** 2 for i in range(3)) - m.a.q[0] * m.b.q)
    maximises(m.b, -((m.b.q - m.a.q[1]) ** 2))
    answer = equilibrium(m)
    m.a.q.fix()
    m.a.q[0].value += 1e-7
    assert equilibrium(m) == pytest.approx(answer[-1:])
    m.a.q[0].value += 1000
    assert solve(m).conflict == ["a.balance"]


def test_a_variable_fixed_outside_its_bounds_gets_a_warning(caplog):
    m, x, _ = duopoly()
    x.set_value(-2, skip_validation=True)
    x.fixed = True
    with caplog.at_level(logging.WARNING, "pyomo_gnep"):
        assert equilibrium(m) == pytest.approx([7])
    assert "player[0].x is fixed at -2, outside its bounds" in caplog.text


@pytest.mark.parametrize("big", [1e3, 1e7, 1e9])
@pytest.mark.parametrize("cubic", [0, 0.01])
def test_a_subsidy_for_small_firms_by_a_big_m(big, cubic):
    m = players()
    for firm in m.a, m.b:
        firm.q, firm.small = pyo.Var(bounds=(0, 12)), pyo.Var(within=pyo.Binary)
        firm.rule = pyo.Constraint(expr=firm.q <= 2 + big * (1 - firm.small))
    for firm in m.a, m.b:
        maximises(firm, firm.q * (12 - m.a.q - m.b.q) + 10 * firm.small - cubic * firm.q**3)
    assert equilibrium(m) == pytest.approx([2, 1, 2, 1])
    assert check_equilibrium(m, [2.001, 1, 2, 1]).violations == ["a.rule is violated"]


def test_a_constraint_over_integers_holds_exactly():
    model = pair(lambda x, y: x, **whole(10**8))
    model.budget = pyo.Constraint(expr=model.a.x + model.b.x <= 10**8)
    assert not check_equilibrium(model, [5e7, 5e7 + 1]).is_feasible
    assert check_equilibrium(model, [5e7, 5e7 - 1]).regret == 1


@pytest.mark.parametrize("penalty", [1e7, 1e12])
def test_a_penalty_for_colliding_excuses_no_gain(penalty):
    model = pair(lambda x, y: 5 * x - penalty * x * y, lambda x, y: 3 * x - penalty * x * y, within=pyo.Binary)
    assert listed(model) == [[0, 1], [1, 0]]
    assert check_equilibrium(model, [0, 0]).regret == 5


def test_integer_minutes_that_cannot_agree():
    model = pair(lambda x, y: -((x - y) ** 2), lambda x, y: -((x + y - 1441) ** 2), **whole(1440))
    assert solve(model).status == "no_equilibrium"


def test_cournot_in_integer_units_by_the_ten_thousand():
    model = pair(lambda x, y: x * (30_000 - x - y), **whole(30_000))
    assert listed(model) == [[9999, 10001], [10000, 10000], [10001, 9999]]


@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("cubic", [0, 1e-12])
def test_ill_conditioning_excuses_no_gain(penalty, cubic):
    m = players()
    m.a.sold, m.a.made, m.b.q = (pyo.Var(bounds=(0, 100)) for _ in range(3))
    maximises(m.a, m.a.sold * (100 - m.a.sold - m.b.q) - 10 * m.a.made - penalty * (m.a.sold - m.a.made) ** 2)
    maximises(m.b, m.b.q * (90 - m.a.sold - m.b.q) - cubic * m.b.q**3)
    first = check_equilibrium(m, [50, 50, 20]).players["a"]
    assert first.deviates and first.regret == pytest.approx(225, rel=1e-3) and first.payoff == 1000
    assert equilibrium(m) == pytest.approx([30, 30, 30], abs=0.05)


def test_an_inactive_penalty_on_a_slack_excuses_no_gain():
    m = players("a")
    m.a.x, m.a.over = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, None))
    m.a.soft = pyo.Constraint(expr=m.a.x - m.a.over <= 52)
    maximises(m.a, 8 * pyo.sqrt(m.a.x) - m.a.x - 1e12 * m.a.over)
    first = check_equilibrium(m, [25, 0]).players["a"]
    assert first.deviates and first.regret == pytest.approx(1) and first.tolerance < 1e-4


@pytest.mark.parametrize("start", [1000, 1e6])
@pytest.mark.parametrize("loss", [lambda lead: lead**4, abs])
def test_outbidding_from_a_start(loss, start):
    model = pair(lambda x, y: -loss(x - y - 1), bounds=(0, None), initialize=start)
    assert check_equilibrium(model).regret == pytest.approx(1)
    assert solve(model, time_limit=1).status in ("not_found", "no_equilibrium")


def test_an_inactive_penalty_does_not_make_a_point_variational():
    m = players()
    for firm in m.a, m.b:
        firm.x, firm.slack = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, None))
        maximises(firm, firm.x * (20 - firm.x) - 1e7 * firm.slack)
    m.cap = pyo.Constraint(expr=m.a.x + m.b.x <= 10)
    found = check_equilibrium(m, [9, 0, 1, 0])
    assert found.is_equilibrium and not found.variational
    assert [player.multipliers["cap"] for player in found.players] == pytest.approx([2, 18])


def test_a_small_finite_game_is_listed_whatever_its_functions():
    grid = np.arange(-5, 6)
    table = np.arctan(grid[:, None] - grid) - grid[:, None] ** 2 / 10
    best = table == table.max(axis=0)
    model = pair(lambda x, y: pyo.atan(x - y) - x * x / 10, within=pyo.Integers, bounds=(-5, 5))
    assert listed(model) == grid[np.argwhere(best & best.T)].tolist()


@pytest.mark.parametrize("domain", [pyo.NonNegativeIntegers, pyo.NonNegativeReals])
def test_a_floored_price_without_upper_bounds(domain):
    model = pair(lambda x, y: x * ((100 - x - y + abs(100 - x - y)) / 2 - 10), within=domain)
    assert check_equilibrium(model, [0, 0]).regret == pytest.approx(2025)
    assert equilibrium(model) == pytest.approx([30, 30], abs=1)


def test_a_contest_with_an_entry_cost_has_no_equilibrium():
    """Against no effort, any effort wins and less is better. With both in, each earns 25 and pays 30."""
    m = players()
    for firm in m.a, m.b:
        firm.x, firm.enters = pyo.Var(bounds=(0, 100)), pyo.Var(within=pyo.Binary)
        firm.link = pyo.Constraint(expr=firm.x <= 1e6 * firm.enters)
    for firm in m.a, m.b:
        maximises(firm, 100 * firm.x / (m.a.x + m.b.x) - firm.x - 30 * firm.enters)
    assert solve(m).status == "no_equilibrium"


def leader():
    m = pyo.ConcreteModel()
    m.q = pyo.Var(range(2), within=pyo.NonNegativeReals)
    m.profit = pyo.Objective(expr=(7 - m.q[0] - m.q[1]) * m.q[0], sense=pyo.maximize)
    m.follower = Complementarity(expr=complements(m.q[1] >= 0, m.q[0] + 2 * m.q[1] - 6 >= 0))
    return m


@pytest.mark.parametrize("transformation", ["mpec.nl", "mpec.standard_form"])
def test_a_marked_complementarity_is_not_dropped(transformation):
    m = leader()
    pyo.TransformationFactory(transformation).apply_to(m)
    assert equilibrium(m) == pytest.approx([4, 1])


def test_a_complementarity_that_is_written_as_a_product():
    m = leader()
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m)
    assert equilibrium(m)[:2] == pytest.approx([4, 1], abs=1e-3)


def lot_sizing(periods=6):
    """A set-up lets the firm make 50. Selling 10 each period from one set-up earns 100 a period, less 60."""
    m, T = players("a"), range(periods)
    firm = m.a
    firm.setup = pyo.Var(T, within=pyo.Binary, initialize=0)
    firm.make, firm.stock, firm.sell = (pyo.Var(T, within=pyo.NonNegativeReals, initialize=0) for _ in range(3))
    firm.flow = pyo.Constraint(T, rule=lambda f, t: (f.stock[t - 1] if t else 0) + f.make[t] == f.sell[t] + f.stock[t])
    firm.limit = pyo.Constraint(T, rule=lambda f, t: f.make[t] <= 100 * f.setup[t])
    maximises(firm, sum((20 - firm.sell[t]) * firm.sell[t] - 60 * firm.setup[t] for t in T))
    return m


def spoil_scip(monkeypatch, **methods):
    monkeypatch.setattr(pyscipopt, "Model", type("Spoilt", (pyscipopt.Model,), methods))


@pytest.fixture(params=["HiGHS", "SCIP"])
def spoil(request, monkeypatch):
    """Sends the responses to one solver, and changes each outcome that it gives."""
    owner, name = (MixedIntegerProgram, "minimise") if request.param == "HiGHS" else (GlobalProgram, "best_response")
    other, exact = Scip if request.param == "HiGHS" else Highs, getattr(owner, name)
    monkeypatch.setattr(other, "takes", staticmethod(lambda player: False))
    return lambda change: monkeypatch.setattr(owner, name, lambda *given, **more: change(exact(*given, **more)))


def test_a_solvers_point_that_violates_a_constraint_is_repaired(spoil):
    spoil(lambda outcome: replace(outcome, x=outcome.x + 1e-6))
    assert check_equilibrium(lot_sizing()).regret == pytest.approx(540)


def test_a_bound_that_a_cheap_search_beats_proves_nothing(spoil):
    """The solver says that staying out is optimal."""
    spoil(lambda outcome: GlobalOutcome(0 * outcome.x, 0.0, 0.0))
    first = check_equilibrium(lot_sizing(), time_limit=5).players["a"]
    assert first.deviates and not first.proof


def test_a_search_that_fails_leaves_the_regret_unknown(monkeypatch):
    def fail(_):
        raise Exception("SCIP: error in LP solver!")

    spoil_scip(monkeypatch, optimizeNogil=fail)
    monkeypatch.setattr(highspy.Highs, "run", lambda _: None)
    found = check_equilibrium(lot_sizing(), time_limit=2)
    assert found.is_feasible and found.regret == np.inf and not found.players["a"].deviates
    result = solve(lot_sizing(), time_limit=0.5)
    assert result.status == "not_found" and result.x is not None
    assert "unknown" in result.message and "No gain" not in str(result)


def test_scip_proves_nothing_outside_its_range():
    m = players("a")
    m.a.x = pyo.Var(range(7), bounds=(0, 40), initialize=0)
    x = m.a.x
    maximises(m.a, sum(pyo.cos(x[i]) - pyo.exp(x[i] - 20) * pyo.exp(x[i] / 2) - x[i] * x[(i + 1) % 7] for i in x))
    result = solve(m, time_limit=3)
    assert result.status == "uncertified" and "for a: a nonlinear term can exceed 1e+07. Tighten" in result.message


def test_a_feasible_point_comes_back_when_there_is_no_time():
    m, x, y = duopoly()
    m.floor = pyo.Constraint(expr=x + y >= 1)
    result = solve(m, time_limit=0)
    assert result.x.sum() >= 1 and result.stop_reason == "time_limit"


def test_a_payoff_that_only_approaches_its_limit_is_not_called_unbounded():
    result = solve(pair(lambda x, y: -1 / (1 + x), lambda x, y: -((x - 1) ** 2), bounds=(0, None)))
    assert (result.status, result.unbounded_player) == ("no_equilibrium", None)


def test_a_cost_that_falls_to_the_end_of_its_domain_has_a_minimum():
    model = pair(lambda x, y: -pyo.sqrt(10 - x) - 1, lambda x, y: -((x - y) ** 2), bounds=(0, None))
    assert equilibrium(model) == pytest.approx([10, 10])


def test_a_loose_tolerance_gives_epsilon_equilibria_and_says_so():
    model = pair(lambda x, y: x * (300 - x - y), **whole(300))
    assert not check_equilibrium(model, [102, 100]).is_equilibrium
    loose = check_equilibrium(model, [102, 100], tol=1e-3)
    assert loose.is_equilibrium and loose.regret == 4 and "ε-equilibrium" in str(loose)
    assert "ε-equilibrium" in solve(model, tol=1e-3).message


def test_a_zero_payoff_tolerates_a_rounded_point():
    tracking = pair(lambda x, y: -((x - y / 3) ** 2), lambda x, y: -((x - 2) ** 2))
    assert check_equilibrium(tracking, [0.6666667, 2]).is_equilibrium
    assert not check_equilibrium(tracking, [0.6667, 2]).is_equilibrium
    A = np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]])
    thirds = [0.3333, 0.3333, 0.3334] * 2
    assert not check_equilibrium(QuadraticGame.from_bimatrix(A, -A), thirds).is_equilibrium
    assert check_equilibrium(QuadraticGame.from_bimatrix(A, -A), thirds, tol=1e-3).is_equilibrium


def test_a_point_is_checked_on_the_original_model():
    """Reading drops a term that is multiplied by zero. The model cannot be evaluated where that term is undefined."""
    m = pair(lambda x, y: -((x + 1) ** 2), bounds=(-2, 2))
    m.rate = pyo.Param(initialize=0, mutable=True)
    m.a.payoff.expr += m.rate * pyo.log(m.a.x)
    assert check_equilibrium(m, [-1, -1]).violations == ["the payoff of a is undefined"]


def plants(markets, payoff):
    """Each firm opens a plant, or not, and splits its output over the markets."""
    m = players()
    for firm in (m.a, m.b):
        firm.opens = pyo.Var(within=pyo.Binary, initialize=1)
        firm.share = pyo.Var(range(markets), bounds=(0, 1))
        firm.split = pyo.Constraint(expr=sum(firm.share.values()) == firm.opens)
    for firm, rival in ((m.a, m.b), (m.b, m.a)):
        maximises(firm, sum(payoff(firm.share[j], rival.share[j]) for j in range(markets)) - 100 * firm.opens)
    return m


def test_an_equality_with_a_binary_does_not_hide_the_way_out():
    assert listed(plants(2, lambda own, rival: own * (12 - rival) - 2 * (pyo.exp(own) - 1))) == [[0] * 6]
    for digits in (16, 12, 8):
        third = round(1 / 3, digits)
        model = plants(3, lambda own, rival: own * (10 - own - rival))
        assert check_equilibrium(model, [1, third, third, third] * 2).regret == pytest.approx(100 - 28 / 3)


def test_a_piecewise_cost_is_searched_on_every_piece():
    m = players()
    for firm in (m.a, m.b):
        firm.x, firm.cost = pyo.Var(bounds=(0, 60)), pyo.Var()
        firm.pieces = pyo.Piecewise(
            firm.cost, firm.x, pw_pts=[0, 10, 20, 60], f_rule=[0, 400, 600, 1000], pw_constr_type="EQ", pw_repn="DCC"
        )
    for firm in (m.a, m.b):
        maximises(firm, firm.x * (100 - m.a.x - m.b.x) - firm.cost)
    equilibrium(m)
    assert sorted([m.a.x.value, m.b.x.value]) == pytest.approx([30, 30])


def test_a_budget_in_decimals_can_be_spent_to_the_last_item():
    m = players()
    m.a.x, m.b.x = pyo.Var(range(2), within=pyo.Binary), pyo.Var(**whole(2))
    maximises(m.a, 4 * m.a.x[0] + 3 * m.a.x[1])
    maximises(m.b, 6 * m.b.x)
    m.budget = pyo.Constraint(expr=0.8 * m.a.x[0] + 0.4 * m.a.x[1] + 0.1 * m.b.x <= 1.3)
    assert check_equilibrium(m, [1, 1, 0]).regret == 6
    assert check_equilibrium(m, [1, 1, 1]).is_equilibrium
    m.budget.set_value(0.1 * m.b.x + 1000.2 <= 1000.3)
    assert equilibrium(m) == [1, 1, 1]


def test_an_unstable_shared_state_hides_no_gain_and_refutes_no_answer():
    steps, growth = 15, 4
    m = players()
    m.state = pyo.Var(range(steps + 1))
    m.state[0].fix(1)
    m.a.u, m.b.u = pyo.Var(range(steps)), pyo.Var(range(steps))
    m.moves = pyo.Constraint(
        range(steps), rule=lambda m, t: m.state[t + 1] == growth * m.state[t] + m.a.u[t] + m.b.u[t]
    )
    for player in (m.a, m.b):
        maximises(player, -sum(m.state[t + 1] ** 2 + player.u[t] ** 2 for t in range(steps)))
    late = np.zeros(2 * steps)
    late[steps + 1] = -(growth**2)  # b cancels the state one step too late
    assert not check_equilibrium(m, late, time_limit=5).is_equilibrium

    weights, state, riccati = [1.0], 1.0, []
    for _ in range(steps - 1):
        weights.insert(0, 1 + growth**2 * weights[0] / (1 + 2 * weights[0]))
    for weight in weights:
        state *= growth / (1 + 2 * weight)
        riccati.append(-weight * state)
    certificate = check_equilibrium(m, riccati * 2, time_limit=5)
    assert certificate.is_feasible and not any(player.deviates for player in certificate.players)


@pytest.mark.parametrize("constant", [0, 1e6, 1e9])
def test_a_constant_in_a_table_of_payoffs_excuses_no_gain(constant):
    dilemma = np.array([[3, 0], [5, 1]]) + constant
    game = QuadraticGame.from_bimatrix(dilemma, dilemma.T)
    assert not check_equilibrium(game, [1, 0, 1, 0]).is_equilibrium
    assert equilibrium(game) == [0, 1, 0, 1]


def test_outbidding_by_small_steps_has_no_equilibrium():
    assert solve(pair(lambda x, y: 1e3 - (x - y - 0.01) ** 2, bounds=(0, None))).status == "no_equilibrium"
    exponential = pair(lambda x, y: -pyo.exp(y - x + 0.01) - x, bounds=(0, None))
    # Far out, the gain is within the tolerance, but each player would still move on.
    exponential.a.x.value = exponential.b.x.value = 1e4
    assert solve(exponential, time_limit=1).status != "equilibrium"


def test_what_happens_beyond_the_range_of_intervals_is_not_denied():
    increasing_returns = pair(lambda x, y: 1e-3 * x**1.05 - x, bounds=(0, None))
    assert not check_equilibrium(increasing_returns, [0, 0]).is_equilibrium
    best_at_2e47 = solve(pair(lambda x, y: 3 * x**0.99 - x + y, bounds=(0, None)), time_limit=5)
    assert best_at_2e47.unbounded_player is None and "below 1e+30" in best_at_2e47.message


def test_a_regret_bound_covers_the_rounding_of_a_large_coupling_term():
    m = pair(lambda x, y: x * (18000 - 2 * x - 3 * y), lambda x, y: x * (1200 - x + 2 * y), bounds=(0, None))
    m.b.made = pyo.Var(bounds=(0, None))
    m.b.payoff.expr -= 1e11 * (m.b.x - m.b.made) ** 2 + 86 * m.b.made
    rival, now = 2681.950357, 2889.714286
    best = (1200 - 86 + 2 * rival) / 2
    assert check_equilibrium(m, [rival, now, now]).players["b"].regret_bound >= (best - now) ** 2


def test_an_equilibrium_on_a_big_m_constraint_is_not_stepped_over():
    m = pair(lambda x, y: x * (8.3 - x - y) - 0.76 * x**1.5, bounds=(0, 10))
    m.b.x.domain = pyo.Integers
    for firm in (m.a, m.b):
        firm.small = pyo.Var(within=pyo.Binary)
        firm.rule = pyo.Constraint(expr=firm.x <= 2 + 1e8 * (1 - firm.small))
        firm.payoff.expr += 2.1 * firm.small
    assert listed(m) == [[2, 1, 2, 1]]


def test_a_deviation_cannot_slip_through_a_flat_nonlinear_constraint():
    m = pair(lambda x, y: x, lambda x, y: 5000 * x - pyo.exp(x), bounds=(0, 5))
    m.disc = pyo.Constraint(expr=m.a.x**2 + m.b.x**2 <= 16)
    assert check_equilibrium(m, [4, 0]).regret < 0.01


def test_the_curvature_of_a_hinge_excuses_no_gradient_below_its_kink():
    def profit(x, y):
        excess = x + y - 5.5
        return x * (8.2 - x - y) - 1e8 * ((excess + abs(excess)) / 2) ** 2

    certificate = check_equilibrium(pair(profit, bounds=(0, 10)), [3.049999997, 2.450000004])
    assert not certificate.is_equilibrium and certificate.regret == pytest.approx(0.175**2, rel=1e-3)


def test_a_payoff_survives_an_overflow_in_a_product():
    model = pair(lambda p, r: 5000 * (p - 370) * pyo.exp(700 - p) / (1 + pyo.exp(700 - p)), bounds=(0, 1440))
    assert check_equilibrium(model, [0, 0]).players["a"].payoff == pytest.approx(-5000 * 370)


def test_the_flat_direction_of_a_large_coupling_term_hides_no_gain():
    m = pair(lambda x, y: x * (35 - 3 * y), lambda x, y: x * (13 - y), bounds=(0, 20))
    for firm in (m.a, m.b):
        firm.made = pyo.Var(bounds=(0, 20))
        firm.payoff.expr -= 1e9 * (firm.x - firm.made) ** 2 + 1.3 * firm.made
    assert not check_equilibrium(m, [11.69999701, 11.69999701, 11.23333251, 11.23333251]).is_equilibrium
    assert check_equilibrium(m, [20, 20, 0, 0]).is_equilibrium
    certificate = check_equilibrium(m, [11.7, 11.7, 11.2305, 11.2305])
    assert certificate.players["a"].regret == pytest.approx(8.3 * (33.7 - 3 * 11.2305), rel=1e-7)


def test_the_curvature_at_the_edge_of_a_root_excuses_no_gradient():
    m = pair(lambda x, y: x * (pyo.sqrt(97.5 - x - y) - 3.9), bounds=(0, 100))
    for short in (0.0, 3e-14, 1e-12):
        certificate = check_equilibrium(m, [80.45110915, 97.5 - 80.45110915 - short])
        assert not certificate.is_equilibrium and (certificate.regret > 400 or not short)


def test_a_firm_that_stays_out_cannot_gain_from_the_tolerance_on_its_indicator_constraint(monkeypatch):
    m = pair(lambda x, y: x * ((340 / (x + y)) ** (2 / 3) - 3.6), lambda x, y: x * ((340 / (x + y)) ** (2 / 3) - 4.7))
    for firm in (m.a, m.b):
        firm.x.setlb(0)
        firm.x.value, firm.open = 40, pyo.Var(within=pyo.Binary, initialize=1)
        firm.entry = pyo.Constraint(expr=firm.x <= 1e4 * firm.open)
        firm.payoff.expr -= 28 * firm.open
    monkeypatch.setattr(schedule, "SCHEDULE", [row for row in schedule.SCHEDULE if row.name == "interval search"])
    found = find_equilibria(m, time_limit=10)
    assert [result.x.round(4).tolist() for result in found] == [[9.5795, 1, 0, 0]]


def test_an_overflow_does_not_satisfy_a_constraint():
    m = pair(lambda p, r: (p - 5.9) * pyo.exp(5 - p / 3) / (1 + pyo.exp(5 - p / 3)), **whole(None))
    m.disc = pyo.Constraint(expr=m.a.x**2 + m.b.x**2 <= 125)
    assert check_equilibrium(m, [2, 11]).is_equilibrium


def test_meeting_an_equality_exactly_can_be_a_gain():
    m = pair(lambda x, y: x * (9300 - x - 2 * y), lambda x, y: x * (x + y - 7200), bounds=(0, 5000))
    m.balance = pyo.Constraint(expr=m.a.x + m.b.x == 2926)
    assert check_equilibrium(m, [2926, 9e-5]).players["b"].regret == pytest.approx(9e-5 * 4274, rel=1e-3)
    assert check_equilibrium(m, [2926, 0]).is_equilibrium


def test_a_share_survives_an_overflow_in_its_divisor_alone():
    """Both utilities are near 710, where exp overflows. The first firm's share is then 1/(1 + exp(p + 10))."""
    model = pair(lambda p, r: (p - 2) * pyo.exp(700 - p) / (pyo.exp(700 - p) + pyo.exp(710 - r)), bounds=(0, 20))
    firm = check_equilibrium(model, [0, 0]).players["a"]
    assert firm.deviates and firm.best_response == pytest.approx([3], abs=1e-3)
    assert firm.regret == pytest.approx(2 / (1 + np.exp(10)) + 1 / (1 + np.exp(13)), rel=1e-5)


def test_a_payoff_that_cannot_be_worked_out_is_unknown_and_not_infeasible():
    model = pair(lambda x, y: 2 * x - pyo.log(1 + pyo.exp(x - 1e6)), bounds=(0, 2e6))
    certificate = check_equilibrium(model, [2e6, 2e6])
    assert certificate.is_feasible and not certificate.is_equilibrium and "payoff of a overflows" in certificate.message
    assert not any(player.deviates for player in certificate.players)
