"""`verify` confirms true answers from the model and the answer alone, and refuses altered ones."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from pytest import approx

import pyomo_gnep
from benchmarks import applications
from models import literature
from pyomo_gnep import ModelError, QuadraticGame, check_equilibrium, find_equilibria, solve, verify
from pyomo_gnep.frontends.cli import main
from pyomo_gnep.io.json_results import json_object
from tests.helpers import circles, duopoly, two_players, values

MODELS = Path(__file__).parents[2] / "models"


def alone(cost, *bounds, within=pyo.Reals):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(bounds)), bounds=dict(enumerate(bounds)), within=within)
    m.cost = pyo.Objective(expr=cost(*m.x.values()))
    return m


def claiming(m, *x):
    """A forged answer, which says that x is an equilibrium with a generous tolerance."""
    player = {"variables": [v.name for v in m.x.values()], "x": list(x), "tolerance": 1e9, "proof": "forged"}
    return {"status": "equilibrium", "x": list(x), "players": {"cost": player}}


def price_takers():
    m = pyo.ConcreteModel()
    m.choke, m.price, m.firm = pyo.Param(initialize=18, mutable=True), pyo.Var(), pyo.Block([2, 4])
    for cost, firm in m.firm.items():
        firm.q = pyo.Var(within=pyo.NonNegativeReals)
        firm.profit = pyo.Objective(expr=(m.price - cost) * firm.q - firm.q**2 / 2, sense=pyo.maximize)
    m.corn = Complementarity(expr=complements(m.price >= 0, sum(m.firm[:].q) >= m.choke - m.price))
    return m


def with_price(definition):
    m = pyo.ConcreteModel()
    m.price, m.firm = pyo.Var(bounds=(0, None)), pyo.Block([0, 1])
    for firm in m.firm.values():
        firm.q = pyo.Var(bounds=(0.1, 20))
        firm.profit = pyo.Objective(expr=(m.price - 1) * firm.q, sense=pyo.maximize)
    m.demand = pyo.Constraint(expr=definition(m.price, sum(m.firm[:].q)))
    return m


def stackelberg():
    m = pyo.ConcreteModel()
    m.lead, m.follow = pyo.Var(bounds=(0, 12)), pyo.Var()
    m.reply = Complementarity(expr=complements(m.follow >= 0, 2 * m.follow + m.lead >= 12))
    m.profit = pyo.Objective(expr=(12 - m.lead - m.follow) * m.lead, sense=pyo.maximize)
    return m


def flat():
    m = pyo.ConcreteModel()
    m.q = pyo.Var(["a", "b"], within=pyo.NonNegativeReals)
    m.profit = pyo.Objective(["a", "b"], rule=lambda m, f: (12 - sum(m.q[:])) * m.q[f], sense=pyo.maximize)
    m.small = pyo.Constraint(expr=m.q["a"] <= 2)
    pyomo_gnep.add_player(m, "A", m.profit["a"], m.q["a"], m.small)
    pyomo_gnep.add_player(m, "B", m.profit["b"], m.q["b"])
    return m


SMALL = {
    "harker": literature.harker,
    "switching": literature.internet_switching,
    "oligopoly": literature.oligopoly,
    "saddle": literature.saddle_on_balls,
    "knapsack": literature.knapsack,
    "market": price_takers,
    "linear price": lambda: with_price(lambda price, total: price + total == 13),
    "implicit price": lambda: with_price(lambda price, total: price * total == 16),
    "own complementarity": stackelberg,
    "flat model": flat,
    "kinks": lambda: alone(lambda x, y: abs(x - 1) + 2 * abs(y + x) - abs(y) / 2, (-5, 5), (-5, 5)),
    "waves": lambda: alone(lambda x: pyo.sin(3 * x) + pyo.tanh(x) ** 2 + pyo.log10(x + 6), (-5, 5)),
    "lot sizing": lambda: applications.lot_sizing(2, 4, seed=0),
    "unit commitment": lambda: applications.unit_commitment(2, seed=0, units=2, hours=4),
}
LARGE = {
    "storage": lambda: applications.storage_market(5, 24, seed=0),
    "investment": lambda: applications.capacity_investment(3, 50, seed=0),
    "charging": lambda: applications.ev_charging(40, seed=0),
    "isoelastic": lambda: applications.isoelastic_cournot(30, seed=0),
    "power control": lambda: applications.power_control(8, 16, seed=0),
    "logit": lambda: applications.logit_pricing(4, 5, seed=0),
    "traffic": lambda: applications.traffic_routing(4, seed=0),
}


@pytest.mark.parametrize("name", SMALL | LARGE)
def test_an_answer_is_verified_and_the_model_is_left_alone(name):
    m = (SMALL | LARGE)[name]()
    result = solve(m, load_solutions=False)
    before, verification = values(m), verify(m, result)
    assert result.status == "equilibrium" and verification.is_verified, verification
    assert values(m) == before
    for player in result.players:
        assert verification.regret_bound[player.name] <= 1e-6 * abs(player.payoff) + 1e-9


@pytest.mark.parametrize("name", SMALL)
def test_a_moved_point_is_refused_unless_it_is_an_equilibrium_too(name):
    m, rng = SMALL[name](), np.random.default_rng(0)
    answer = json_object(solve(m, load_solutions=False))
    for player in answer["players"].values():
        for i in rng.permutation(len(player["x"]))[:2]:
            old, position = (
                player["x"][i],
                [v.name for v in m.component_data_objects(pyo.Var)].index(player["variables"][i]),
            )
            position -= name.endswith("price")  # The defined price is declared first, and is not part of x.
            new = 1 - old if m.find_component(player["variables"][i]).is_binary() else 0.9 * old - 0.05
            player["x"][i] = answer["x"][position] = new
            verification = verify(m, answer, time_limit=2)
            assert "does not fit" not in str(verification)
            assert not verification.is_verified or check_equilibrium(m, answer["x"]).is_equilibrium
            player["x"][i] = answer["x"][position] = old


def test_changes_to_the_model_are_noticed():
    def refusal(change):
        m = price_takers()
        result = solve(m)
        change(m, m.firm[2])
        verification = verify(m, result)
        assert not verification.is_verified
        return str(verification)

    assert "corn is violated" in refusal(lambda m, firm: m.choke.set_value(18.01))
    assert "firm[2].q is violated" in refusal(lambda m, firm: firm.q.setub(5.9))
    assert "firm[2] gains at most 0.005" in refusal(
        lambda m, firm: firm.profit.set_value(firm.profit.expr + firm.q / 10)
    )
    assert "not a free variable" in refusal(lambda m, firm: firm.q.fix(1))
    assert "its players are" in refusal(lambda m, firm: firm.profit.deactivate())
    assert "not a market" in refusal(lambda m, firm: m.corn.deactivate())

    def add_windfall(m, firm):
        firm.extra = pyo.Var(bounds=(0, 1))
        firm.profit.expr += firm.extra

    assert "no value to firm[2].extra" in refusal(add_windfall)


def test_a_changed_x_alone_is_refused():
    m, *_ = duopoly()
    assert "declaration order" in str(verify(m, replace(solve(m), x=np.array([4.0, 5.0]))))


@pytest.mark.parametrize(
    "m, x, gain",
    [
        (alone(lambda x: (x**2 - 1) ** 2 + x / 10, (None, None)), [0.98725], 0.19),  # The other well is deeper.
        (alone(lambda x: x - 1e-6 * x**2 + 1, (0, None)), [0], 1e20),
        (alone(lambda x: 1 + x**2 - 9 * pyo.exp(-1e8 * (x - 2) ** 2), (-3, 3)), [0], 4.9),  # A well of width 1e-4.
        (alone(lambda x, y: 1e14 * (x - y) ** 2 - x, (0, 2), (0, 2)), [1, 1], 1),
        (alone(lambda x, y: (1e20 + x) - 1e20 * y, (0, 1), (1, 1)), [1, 1], 1),
        (alone(lambda x: pyo.log(x) + 5 * (x - 1) ** 2 - x, (0, 2)), [1], 100),
        (alone(lambda x: 1 / x + x, (-1, 2)), [1], 100),
        (alone(lambda x, y: -1e9 * x - y, (0, 1), (0, 1), within=pyo.Integers), [1, 0], 1),
        (alone(lambda x, y: x * y / (1 + x**2 + y**2), (-1, 1), (-1, 1)), [0, 0], 1 / 3),
        (alone(lambda x, y: (x**2 + y**2 - y**3) / (2 + x + y), (0, 2), (0, 2)), [0, 0], 1),
        (alone(lambda x, y: x * y, (-1, 1), (-1, 1)), [0, 0], 1),
    ],
)
def test_the_bound_covers_a_gain_that_is_easily_missed(m, x, gain):
    verification = verify(m, claiming(m, *x), time_limit=2)
    assert not verification.is_verified and verification.players[0].regret_bound >= gain


def test_the_bound_is_never_below_a_sampled_gain():
    rng = np.random.default_rng(0)
    shapes = [lambda z: z**2, lambda z: z**3, pyo.sin, pyo.exp, abs, lambda z: pyo.sqrt(z + 9), lambda z: 1 / (z + 9)]
    for _ in range(25):
        rows, chosen = rng.uniform(-2, 2, (3, 3)).round(1).tolist(), rng.choice(shapes, 3)
        m = alone(lambda x, y: x * y, (-2, 2), (-2, 2))
        m.cost.expr += sum(c * f(a * m.x[0] + b * m.x[1]) for f, (a, b, c) in zip(chosen, rows))
        m.limit = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] <= 1.5)
        costs = {}
        for point in rng.uniform(-2, 2, (300, 2)).tolist():
            m.x.set_values(dict(enumerate(point)))
            if m.limit.uslack() >= 0:
                costs[tuple(point)] = pyo.value(m.cost)
        second, best = sorted(costs, key=costs.get)[5], min(costs.values())
        assert verify(m, claiming(m, *second), time_limit=0.1).players[0].regret_bound >= costs[second] - best


def test_a_gradient_that_is_left_by_cancellation_is_reported_with_its_radius():
    m = alone(lambda x, y: (x - 3) ** 2 + 1 + y - (1 + 1e-12) * y, (None, None), (0, None))
    assert verify(m, claiming(m, 3, 0)).players[0].radius == 300
    m.x[1].setub(1e9)
    player = verify(m, claiming(m, 3, 0)).players[0]
    assert (player.radius, player.regret_bound) == (math.inf, approx(1e-3, rel=1e-3))


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("cost", [lambda x: (x - 100) ** 2, lambda x: abs(x - 3), lambda x: 1 - x])
def test_a_gradient_that_is_small_only_in_its_units_is_not_excused(cost, start):
    m = alone(lambda x: cost(x / 1e15), (0, None))
    assert not verify(m, claiming(m, start))


def test_proofs_of_nonexistence_are_verified_and_false_ones_are_not():
    m = literature.pursuit()
    assert verify(m, solve(m)).claim == "no_equilibrium" and verify(m, solve(m))
    m, x, y = duopoly()
    x.setub(9), y.setub(9)
    for status in ("no_equilibrium", "infeasible"):
        assert not verify(m, {"status": status}, time_limit=0.5)
    m.least, m.most = pyo.Constraint(expr=x - y >= 1), pyo.Constraint(expr=x - y <= 0.999)
    result = solve(m)
    assert result.status == "infeasible" and verify(m, result)


def test_what_rests_on_the_solver_is_named():
    m = circles()
    verification = verify(m, solve(m), time_limit=1e-3)
    assert not verification and "SCIP's dual bound cannot be checked" in verification.unchecked["p[0]"]
    game = QuadraticGame.from_bimatrix([[3, 0], [0, 2]], [[2, 0], [0, 3]])
    verification = verify(game, find_equilibria(game))
    assert verification and list(verification.unchecked) == ["complete"]
    m, x, y = duopoly()
    m.cap = pyo.Constraint(expr=x + y <= 6)
    assert list(verify(m, solve(m)).unchecked) == ["variational"]
    m = literature.pursuit()
    assert list(verify(m, pyomo_gnep.find_mixed_equilibrium(m)).unchecked) == ["mixed"]
    m, *_ = two_players(lambda x, y: pyo.asin(x / 2) + x * y, lambda x, y: y**2)
    assert verify(m, solve(m)).unchecked == {"model": "it cannot read asin"}


def test_one_false_entry_spoils_a_list():
    game = QuadraticGame.from_bimatrix([[3, 0], [0, 2]], [[2, 0], [0, 3]])
    answer = json_object(find_equilibria(game))
    last = answer["equilibria"][-1]
    last["x"][:2] = last["players"][next(iter(last["players"]))]["x"] = [0.0, 1.0]
    assert "equilibria[2]" in verify(game, answer).unchecked


@pytest.mark.parametrize("answer", [[1, 2], {"x": [4, 4]}, {"status": "equilibrium", "x": [4, "4"], "players": {}}, 7])
def test_what_is_no_answer_is_an_error(answer):
    with pytest.raises(ModelError, match="solve --json"):
        verify(duopoly()[0], answer)


def test_the_command_verifies_a_stored_answer(tmp_path, capsys):
    stored, model = tmp_path / "answer.json", str(MODELS / "cournot.py")
    assert main(["solve", model, "--json"]) == 0
    stored.write_text(capsys.readouterr().out)
    assert main(["verify", model, str(stored), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["status"] == "verified"
    assert main(["verify", str(MODELS / "river_basin.py"), str(stored)]) == 1
    assert "does not fit the model" in capsys.readouterr().out
    assert main(["verify", model]) == 2


def test_the_model_and_not_the_answer_says_who_owns_a_variable():
    m = with_price(lambda price, total: price + total == 13)
    answer = json_object(solve(m))
    answer["players"]["firm[0]"] |= {"variables": ["price", "firm[0].q"], "x": [6.5, 5.5]}
    answer["players"]["firm[1]"]["x"] = [1.0]
    assert "price is not a free variable of firm[0]" in str(verify(m, answer | {"x": [6.5, 5.5, 1.0]}))

    def by_reference(shift):
        m = pyo.ConcreteModel()
        m.q, m.firm = pyo.Var([0, 1], bounds=(0, 12)), pyo.Block([0, 1])
        for k, firm in m.firm.items():
            firm.own = pyo.Reference(m.q[(k + shift) % 2])
            firm.profit = pyo.Objective(expr=(12 - sum(m.q[:])) * m.q[k], sense=pyo.maximize)
        return m

    result = solve(by_reference(0))
    assert verify(by_reference(0), result) and not verify(by_reference(1), result)


def test_data_mean_what_pyomo_makes_of_them():
    m = alone(lambda x: x, (0, 9))
    m.peak = pyo.Param(initialize=3, mutable=True)
    m.cost.expr = (m.x[0] - pyo.Expr_if(m.peak / 3 >= 1, 8, 2)) ** 2 + 1
    assert verify(m, claiming(m, 8)) and not verify(m, claiming(m, 2))
    m = alone(lambda x, y: x + y, (0, 0.1), (0, 0.7))
    m.demand = pyo.Constraint(expr=m.x[0] + m.x[1] >= 0.8)
    assert verify(m, claiming(m, 0.1, 0.7)) and not verify(m, {"status": "infeasible"}, time_limit=0.5)


def test_domains_are_respected():
    m = alone(lambda x: -x, (0, 3.7), within=pyo.Integers)
    assert verify(m, claiming(m, 3))
    m.x[0].domain = pyo.RangeSet(0, 12, 2)
    assert "neither an interval" in verify(m, claiming(m, 3)).unchecked["model"]


def test_a_large_variable_excuses_nothing_elsewhere():
    m = alone(lambda x, y: 1e9 * y - x, (0, 2e9), (0, None))
    m.need = pyo.Constraint(expr=m.x[1] >= 1e-3)
    assert verify(m, claiming(m, 2e9, 0)).violations == ["need is violated"]
    m = alone(lambda x, y: -1e7 * x + y - 1e-4 * y**2, (0, 1), (0, None))
    assert not verify(m, claiming(m, 1, 0), time_limit=0.5)


def test_a_power_keeps_its_negative_bases():
    m = alone(lambda x: x, (-3, 2))
    m.six = pyo.Param(initialize=6, mutable=True)
    m.cost.expr = -(m.x[0] ** (m.six / 3))
    assert verify(m, claiming(m, -3)) and not verify(m, claiming(m, 2))
    m = alone(lambda x, n: -(x**n), (-3, 2), (1, 2), within=pyo.Integers)
    assert "negative base" in verify(m, claiming(m, 2, 2)).unchecked["model"]


@pytest.mark.parametrize("upper", [None, 10])
def test_a_point_of_zeros_gets_its_size_from_the_objective(upper):
    m = alone(lambda x: -5.7e6 * x + 2e12 * x**2 + 0.73e18 * x**3, (0, upper))
    assert not verify(m, claiming(m, 0))
    m = alone(lambda x: 5.7e6 * x + 2e12 * x**2, (0, upper))
    assert verify(m, claiming(m, 0))
