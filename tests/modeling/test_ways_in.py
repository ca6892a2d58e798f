"""Existing models as players. Every answer is a closed form."""

import io
import pickle
import re

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp
from scipy import sparse

from models import cournot, river_basin
from pyomo_gnep import QuadraticGame, add_player, check_equilibrium, solve
from tests.helpers import duopoly, two_players


def equilibrium(model, **options):
    result = solve(model, **options)
    assert result.status == "equilibrium"
    return result.x


def firm_model():
    m = pyo.AbstractModel()
    m.cost = pyo.Param()
    m.q = pyo.Var(within=pyo.NonNegativeReals)
    m.rival = pyo.Var(initialize=0)
    m.profit = pyo.Objective(rule=lambda m: (12 - m.q - m.rival - m.cost) * m.q, sense=pyo.maximize)
    return m


def test_instances_of_an_abstract_model_coupled_by_their_own_constraints(tmp_path):
    market = pyo.ConcreteModel()
    for name, cost in (("a", 0), ("b", 3)):
        (tmp_path / "firm.dat").write_text(f"param cost := {cost};")
        market.add_component(name, firm_model().create_instance(str(tmp_path / "firm.dat")))
    market.a.sees = pyo.Constraint(expr=market.a.rival == market.b.q)
    market.b.sees = pyo.Constraint(expr=market.b.rival == market.a.q)
    assert equilibrium(market) == pytest.approx([5, 2, 2, 5])


def test_block_rules_depth_and_deactivated_parts():
    m = pyo.ConcreteModel()
    m.region = pyo.Block()

    @m.region.Block([1, 2])
    def firm(block, i):
        block.plant = pyo.Block()
        block.plant.q = pyo.Var()
        block.plant.own_goal = pyo.Objective(expr=block.plant.q)
        block.plant.own_goal.deactivate()
        block.profit = pyo.Objective(expr=(block.plant.q - 3 * i) ** 2)
        block.retired = pyo.Block()
        block.retired.z = pyo.Var()
        block.retired.ban = pyo.Constraint(expr=block.plant.q <= 0)
        block.retired.deactivate()

    m.cap = pyo.Constraint(expr=(4, m.region.firm[1].plant.q + m.region.firm[2].plant.q, 7))
    m.welfare = pyo.Objective(expr=0)
    m.welfare.deactivate()
    assert equilibrium(m) == pytest.approx([2, 5])
    assert m.region.firm[1].retired.z.value is None


def flat_duopoly():
    m = pyo.ConcreteModel()
    m.q = pyo.Var([1, 2], ["a", "b"], within=pyo.NonNegativeReals)
    m.profit = pyo.Objective(
        ["a", "b"], rule=lambda m, f: sum(m.q[t, f] * (12 * t - sum(m.q[t, :])) for t in (1, 2)), sense=pyo.maximize
    )
    m.limit = pyo.Constraint(expr=m.q[2, "a"] + m.q[2, "b"] <= 12)
    return m


def test_add_player_with_slices_and_an_own_constraint_that_depends_on_a_rival():
    m = flat_duopoly()
    add_player(m, "A", objective=m.profit["a"], variables=[m.q[:, "a"]], constraints=[m.limit])
    add_player(m, "B", objective=m.profit["b"], variables=m.q[:, "b"])
    copy = m.clone()
    assert equilibrium(copy) == pytest.approx([4, 4, 0, 12], abs=1e-8)
    assert m.q[1, "a"].value is None


def test_references_give_ownership():
    m = flat_duopoly()
    m.firm = pyo.Block(["a", "b"])
    for name, firm in m.firm.items():
        firm.q, firm.goal = pyo.Reference(m.q[:, name]), pyo.Reference(m.profit[name])
    m.everything = pyo.Reference(m.q)
    assert equilibrium(m) == pytest.approx([4, 4, 6, 6])


def test_a_reference_to_a_rival_or_to_a_price_gives_none():
    m = cournot.build()
    m.firm["north"].rival, m.firm["north"].price = pyo.Reference(m.firm["west"].output), pyo.Reference(m.price)
    assert equilibrium(m) == pytest.approx([22, 18, 14])


def test_a_discretised_differential_game():
    """Each player's effort u moves its state; the final states compete as in Cournot. Then u = 12/4 throughout."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.p = pyo.Block([0, 1])
    for p in m.p.values():
        p.x, p.u = pyo.Var(m.t), pyo.Var(m.t)
        p.dx = dae.DerivativeVar(p.x)
        p.law = pyo.Constraint(m.t, rule=lambda p, t: p.dx[t] == p.u[t])
        p.x[0].fix(0)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=20)
    for p in m.p.values():
        effort = sum(p.u[t] ** 2 for t in m.t if t > 0) / 40
        p.goal = pyo.Objective(expr=effort - p.x[1] * (12 - m.p[0].x[1] - m.p[1].x[1]))
    equilibrium(m)
    assert [m.p[0].u[0.5].value, m.p[1].x[1].value] == pytest.approx([3, 3])


def test_a_state_carried_through_many_periods_as_an_expression():
    m, x, y = duopoly()
    stock = x
    for _ in range(1000):
        stock = 0.5 * stock + x / 2
    m.player[0].goal.expr = stock * (12 - x - y)
    assert equilibrium(m) == pytest.approx([4, 4])


def test_functions_and_conditions_of_data_are_numbers():
    m, x, y = duopoly()
    m.p = pyo.Param(initialize=4.5, mutable=True)
    choke = pyo.Expr_if(m.p >= 1, pyo.floor(m.p) * pyo.sqrt(2 * m.p), 0)
    m.player[0].goal.expr = x * (choke - x - y) * (x + y) ** 0
    assert equilibrium(m) == pytest.approx([4, 4])


def test_units():
    m, units = pyo.ConcreteModel(), pyo.units
    m.p = pyo.Block([0, 1])
    for p in m.p.values():
        p.q = pyo.Var(bounds=(0, 20 * units.MW), units=units.MW)
        p.goal = pyo.Objective(expr=(p.q - 5 * units.MW) ** 2)
    m.cap = pyo.Constraint(expr=units.convert(m.p[0].q + m.p[1].q, units.kW) <= 6000 * units.kW)
    assert equilibrium(m) == pytest.approx([3, 3])


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_a_disjunction(transformation):
    m, x, y = two_players(lambda x, y: (x - 4) ** 2, lambda x, y: (y - x / 2) ** 2, [(0, 10)] * 2)
    m.player[0].gap = gdp.Disjunction(expr=[[x <= 1], [x >= 6]])
    pyo.TransformationFactory(transformation).apply_to(m.player[0])
    equilibrium(m)
    assert (x.value, y.value) == pytest.approx((6, 3))


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_a_disjunction_transformed_with_the_whole_model(transformation):
    m, x, y = two_players(lambda x, y: (x - 4) ** 2, lambda x, y: (y - x / 2) ** 2, [(0, 10)] * 2)
    m.player[0].gap = gdp.Disjunction(expr=[[x <= 1], [x >= 6]])
    pyo.TransformationFactory(transformation).apply_to(m)
    equilibrium(m)
    assert (x.value, y.value) == pytest.approx((6, 3))


@pytest.mark.parametrize("form", ["INC", "CC", "DCC"])
def test_a_piecewise_cost(form):
    m, x, y = two_players(lambda x, y: 0, lambda x, y: y * (x + y - 12), [(0, 10)] * 2)
    firm = m.player[0]
    firm.cost = pyo.Var()
    firm.curve = pyo.Piecewise(firm.cost, x, pw_pts=[0, 1, 10], f_rule=[0, 5, 5], pw_constr_type="EQ", pw_repn=form)
    firm.goal.expr = firm.cost + x * (x + y - 12)
    equilibrium(m)
    assert (x.value, y.value, firm.cost.value) == pytest.approx((4, 4, 5))


@pytest.mark.parametrize(
    ("demand", "output", "price"),
    [
        (lambda p, total: total == 25 - 2 * p, 23 / 3, 29 / 6),
        (lambda p, total: p * total == 16, 4, 2),
        (lambda p, total: p == 16 / total, 4, 2),
        (lambda p, total: total == 16 * p**-2.0, 4.5, 4 / 3),
        (lambda p, total: pyo.log(p) + pyo.log(total) == pyo.log(16), 4, 2),
    ],
)
def test_players_anticipate_a_price_variable(demand, output, price):
    m, x, y = two_players(lambda x, y: 0, lambda x, y: 0, [(0, None)] * 2)
    m.price = pyo.Var(within=pyo.NonNegativeReals)
    m.demand = pyo.Constraint(expr=demand(m.price, x + y))
    for player in m.player.values():
        player.goal.expr = (1 - m.price) * player.x
    assert equilibrium(m) == pytest.approx([output] * 2)
    assert m.price.value == pytest.approx(price)
    assert check_equilibrium(m).is_equilibrium
    m.price.value += 1
    assert "price" in check_equilibrium(m).violations[0]


def test_a_price_cap_applies_to_the_players_who_move_the_price():
    m = cournot.build()
    m.limit = 1000
    m.price.setub(28)
    assert equilibrium(m) == pytest.approx([28, 24, 20])


def test_variables_that_are_defined_together():
    m, x, y = two_players(lambda x, y: 0, lambda x, y: 0, [(None, None)] * 2)
    m.s, m.t, m.price = pyo.Var(), pyo.Var(), pyo.Var()
    m.last = pyo.Constraint(expr=m.price == 12 - m.s)
    m.first, m.second = pyo.Constraint(expr=m.s + m.t == 2 * x), pyo.Constraint(expr=m.s - m.t == 2 * y)
    for player in m.player.values():
        player.goal.expr = -m.price * player.x
    assert equilibrium(m) == pytest.approx([4, 4])
    assert (m.s.value, m.t.value, m.price.value) == pytest.approx((8, 0, 4))


def test_data_are_read_again_and_the_last_answer_is_the_start():
    m = cournot.build()
    equilibrium(m)
    m.limit = 51
    result = solve(m)
    assert result.x == pytest.approx([21, 17, 13]) and result.source == "start"
    m.firm["west"].output.fix(1)
    result = solve(m)
    assert result.x == pytest.approx([27, 23]) and result.players["firm[west]"].payoff == pytest.approx(31)


def test_only_values_and_the_dual_suffix_change():
    def structure(model):
        printed = io.StringIO()
        model.pprint(printed)
        return printed.getvalue(), sorted(vars(model))

    m = river_basin.build()
    before = structure(m)
    assert equilibrium(m) == pytest.approx([21.1448, 16.0279, 2.7260], abs=1e-4)
    assert m.dual[m.pollution["upper"]] == pytest.approx(0.5744, abs=1e-4)
    m.dual.clear()
    for firm in m.firm.values():
        firm.output.value = None
    assert structure(m) == before


@pytest.mark.parametrize("sign", [1, -1])
def test_duals_are_the_change_in_the_payoff(sign):
    sense = pyo.minimize if sign > 0 else pyo.maximize
    m, x, y = two_players(
        lambda x, y: sign * (x - 5) ** 2, lambda x, y: sign * 100 * (y - 5) ** 2, [(None, None)] * 2, sense
    )
    m.cap = pyo.Constraint(expr=x + y <= 8)
    m.player[1].floor = pyo.Constraint(expr=2 * y >= 12)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    result = solve(m)
    assert result.x == pytest.approx([2, 6])
    assert (m.dual[m.cap], m.dual[m.player[1].floor]) == pytest.approx((-6 * sign, 103 * sign))
    assert result.players[m.player[1]].multipliers == pytest.approx({"cap": -6 * sign, "player[1].floor": 103 * sign})


@pytest.mark.parametrize("weights", [[1, 3], {"player[1]": 3}])
@pytest.mark.parametrize("method", ["auto", "dc"])
def test_weights_select_rosens_equilibrium(weights, method):
    m, x, y = duopoly()
    m.cap = pyo.Constraint(expr=x + y <= 7)
    result = solve(m, weights=weights, method=method)
    assert result.x == pytest.approx([2.75, 4.25])
    assert [player.multipliers["cap"] for player in result.players] == pytest.approx([2.25, 0.75])
    assert result.prices["cap"] == pytest.approx(2.25)


def test_one_objective_on_the_model_is_a_one_player_game():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1, 2))
    m.f = pyo.Objective(expr=m.x**2 + 7, sense=pyo.maximize)
    assert solve(m).players[0].payoff == pytest.approx(11)


def test_a_game_with_everything_fixed():
    m, x, y = duopoly()
    x.fix(1), y.fix(2)
    assert [player.payoff for player in solve(m).players] == [9, 18]
    m.cap = pyo.Constraint(expr=x + y <= 1)
    assert solve(m).conflict == ["cap"]


def test_reused_sums_give_the_same_game_as_their_coefficients():
    rng = np.random.default_rng(0)
    players, weights, targets = 200, rng.uniform(0.5, 1, 200), rng.normal(size=200)
    m = pyo.ConcreteModel()
    m.p = pyo.Block(range(players))
    for p in m.p.values():
        p.x = pyo.Var()
    mean = sum(w * p.x for w, p in zip(weights, m.p.values())) / players
    for target, p in zip(targets, m.p.values()):
        p.goal = pyo.Objective(expr=(p.x - target) ** 2 + (mean - 1) ** 2 + p.x * mean)
    a = weights / players
    x = np.linalg.solve(np.diag(2 + a) + np.outer(2 * a + 1, a), 2 * targets + 2 * a)
    result = solve(m)
    assert result.x == pytest.approx(x, abs=1e-9)
    assert [player.payoff for player in result.players] == pytest.approx([pyo.value(p.goal) for p in m.p.values()])


@pytest.mark.parametrize("convert", [np.array, sparse.csr_matrix, sparse.coo_array])
@pytest.mark.parametrize("copies", [1, 60])
def test_arrays_and_their_pyomo_model_agree(convert, copies):
    def repeated(block):
        return convert(np.kron(np.eye(copies), block))

    M = repeated([[2, 1, 0], [-1, 2, 1], [0, 0, 2]])  # the first own block is not symmetric
    game = QuadraticGame(
        [2, 1] * copies, M, np.tile([-2, -9, -8], copies), lb=0,
        A=repeated([[0, 1, 1]]), b=[5] * copies, Aeq=repeated([[1, 0, 0]]), beq=[2] * copies,
    )  # fmt: skip
    for given in (game, game.to_pyomo()):
        result = solve(given)
        assert result.x == pytest.approx([2, 2, 3] * copies)
        assert [player.payoff for player in result.players] == pytest.approx([-8, -15] * copies)


def test_names_are_the_users_own():
    result = solve(cournot.build())
    assert result.players["firm[north]"].variables == ["firm[north].output"]
    assert re.search(r"firm\[west\] +392 +0 +output = 14", str(result))


def test_pandas_labels_are_matched_in_any_order():
    M = pd.DataFrame([[2, 1], [1, 4]], index=list("xy"), columns=list("xy")).iloc[::-1]
    A = pd.DataFrame({"y": [1, 0], "x": [0, 1]}, index=["dam", "pipe"])
    d, b = pd.Series({"y": -20, "x": -9}), pd.Series({"pipe": 9, "dam": 3})
    assert equilibrium(QuadraticGame([1, 1], M, d, lb=pd.Series({"y": 0, "x": 3.5}), A=A, b=b)) == pytest.approx(
        [3.5, 3]
    )
    dilemma = pd.DataFrame([[3, 0], [5, 1]], index=list("CD"), columns=list("CD"))
    assert equilibrium(QuadraticGame.from_bimatrix(dilemma, dilemma.T.iloc[::-1, ::-1])) == pytest.approx([0, 1, 0, 1])


def test_weights_in_a_series_go_by_name():
    game = QuadraticGame([1, 1], [[2, 1], [1, 2]], [-9, -12], A=[[1, 1]], b=[4])
    assert equilibrium(game, weights=pd.Series({"player[1]": 2, "player[0]": 1})) == pytest.approx([-1, 5])


def test_the_model_of_an_array_game_can_be_pickled():
    game = QuadraticGame([1, 1], [[2, 1], [1, 2]], [-9, -9], A=[[1, 1], [0, 0]], b=[4, 1])
    assert equilibrium(pickle.loads(pickle.dumps(game.to_pyomo())), equilibrium="variational") == pytest.approx([2, 2])
