"""Mixed equilibria, against closed forms and independent judges."""

import json
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

from benchmarks import games, judges
from pyomo_gnep import ModelError, QuadraticGame, find_equilibria, find_mixed_equilibrium, solve
from pyomo_gnep.frontends.cli import main
from tests.helpers import duopoly, two_players, values


def mixed(game, **options):
    result = find_mixed_equilibrium(game, **options)
    assert result.status == "equilibrium", result
    assert all(player.proof and player.regret <= player.regret_bound <= player.tolerance for player in result.players)
    return result.players


def distribution(player):
    """Each strategy followed by its probability, in the order of the strategies."""
    return np.array(sorted(np.column_stack([player.support, player.probabilities]).tolist()))


def pursuit(power=2, length=1, scale=1, constant=0):
    def distance(x, y):
        return scale * (x - y) ** power + constant

    return two_players(distance, lambda x, y: -distance(x, y), [(0, length)] * 2)[0]


@pytest.mark.parametrize(
    "power, length, scale, constant", [(2, 1, 1, 0), (2, 5000, 1e-7, 0), (2, 1, 1e7, 1e9), (4, 10, 1, 0)]
)
def test_pursuit_on_an_interval(power, length, scale, constant):
    model = pursuit(power, length, scale, constant)
    before = values(model)
    pursuer, evader = mixed(model)
    assert distribution(pursuer) == pytest.approx(np.array([[length / 2, 1]]))
    assert distribution(evader) == pytest.approx(np.array([[0, 0.5], [length, 0.5]]))
    # At the means the distance is zero, so this is the expected value of the whole objective.
    assert pursuer.payoff - constant == pytest.approx(scale * (length / 2) ** power)
    assert values(model) == before


def test_pursuit_far_from_zero():
    m = pursuit()
    for player in m.player.values():
        player.x.bounds = 1000, 1001
    assert distribution(mixed(m)[1]) == pytest.approx(np.array([[1000, 0.5], [1001, 0.5]]))


def test_a_model_whose_variables_add_up_to_one_keeps_its_own_strategies():
    m = QuadraticGame.from_bimatrix([[1, -1], [-1, 1]], [[-1, 1], [1, -1]]).to_pyomo()
    m.player[0].objective.expr += 4 * m.player[1].x[0] ** 2
    first, second = mixed(m)
    assert first.payoff == pytest.approx(1) and second.support == pytest.approx(np.full((1, 2), 0.5))


def test_entry_with_a_fixed_cost():
    """Each firm is indifferent about entering: a's quantity is √15 and b's is 4."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Block(), pyo.Block()
    for firm in m.a, m.b:
        firm.enters, firm.q = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, 10))
        firm.on = pyo.Constraint(expr=firm.q <= 1e6 * firm.enters)
    m.a.profit = pyo.Objective(expr=(10 - m.a.q - m.b.q) * m.a.q - 15 * m.a.enters, sense=pyo.maximize)
    m.b.profit = pyo.Objective(expr=(2 + m.a.q - m.b.q / 2) * m.b.q - 8 * m.b.enters, sense=pyo.maximize)
    players, root = mixed(m), math.sqrt(15)
    assert distribution(players[m.a]) == pytest.approx(np.array([[0, 0, 1 - 2 / root], [1, root, 2 / root]]))
    assert distribution(players["b"])[1] == pytest.approx([1, 4, (10 - 2 * root) / 4])


def test_a_nonlinear_term_is_averaged_over_the_profiles_of_two_rivals():
    """Jordan's three-player matching pennies, with each term multiplied by a function of the third player."""
    m = pyo.ConcreteModel()
    m.p = pyo.Block(range(3))
    for p in m.p.values():
        p.x = pyo.Var(within=pyo.Binary)
    x = [p.x for p in m.p.values()]
    for k, sign in enumerate((1, 1, -1)):
        m.p[k].cost = pyo.Objective(expr=sign * (x[k] - x[(k + 1) % 3]) ** 2 * pyo.exp(x[k - 1]))
    players = mixed(m)
    assert all(player.probabilities == pytest.approx([0.5, 0.5]) for player in players)
    assert [player.payoff for player in players] == pytest.approx(np.array([1, 1, -1]) * (1 + math.e) / 4)


def test_a_nonlinear_constraint_keeps_atoms_apart():
    """The evader goes to the ends of its ellipse, and the pursuer waits at the centre."""
    m = pyo.ConcreteModel()
    m.p, m.e = pyo.Block(), pyo.Block()
    m.p.x, m.e.x = pyo.Var([0, 1], bounds=(-2, 2)), pyo.Var([0, 1], bounds=(-2, 2))
    m.e.disc = pyo.Constraint(expr=m.e.x[0] ** 2 + 4 * m.e.x[1] ** 2 <= 1)
    distance = sum((m.p.x[i] - m.e.x[i]) ** 2 for i in (0, 1))
    m.p.goal, m.e.goal = pyo.Objective(expr=distance), pyo.Objective(expr=distance, sense=pyo.maximize)
    pursuer, evader = mixed(m)
    assert pursuer.support == pytest.approx(np.zeros((1, 2)), abs=1e-6)
    assert distribution(evader) == pytest.approx(np.array([[-1, 0, 0.5], [1, 0, 0.5]]), abs=1e-6)


@pytest.mark.parametrize("players, size, seed", [(3, 3, 0), (5, 6, 3), (10, 5, 3)])
def test_nonconvex_games(players, size, seed):
    game = games.nonconvex(players, size, seed)
    assert judges.mixed_box_regret(game, mixed(game)) < 1e-8


@pytest.mark.parametrize("players, items, seed", [(2, 40, 1), (3, 20, 2)])
def test_knapsack_games(players, items, seed):
    data = games.knapsack_data(players, items, seed, signed=True)
    found = mixed(games.knapsack(*data))
    assert max(len(player.support) for player in found) > 1
    assert judges.knapsack_regret(data, *zip(*((p.support, p.probabilities) for p in found))) < 1e-8


def test_a_pure_equilibrium_is_a_mixture_of_one_strategy():
    assert [distribution(player)[0] for player in mixed(duopoly()[0])] == [pytest.approx([4, 1])] * 2


def test_the_strategies_of_a_table_are_its_rows():
    row, _ = mixed(QuadraticGame.from_bimatrix([[2, -1], [-1, 1]], [[-2, 1], [1, -1]]))
    assert distribution(row) == pytest.approx(np.array([[0, 1, 0.6], [1, 0, 0.4]]))


def test_coupled_games_are_refused_with_the_reason():
    m, x, y = duopoly()
    m.cap = pyo.Constraint(expr=x + y <= 5)
    with pytest.raises(ModelError, match="cap couples the players"):
        find_mixed_equilibrium(m)
    m.cap.deactivate()
    m.price = pyo.Var()
    m.permits = Complementarity(expr=complements(m.price >= 0, x + y <= 5))
    with pytest.raises(ModelError, match="permits couples the players"):
        find_mixed_equilibrium(m)
    with pytest.raises(ValueError, match="proof='local' does not apply"):
        find_mixed_equilibrium(pursuit(), proof="local")


def test_a_shared_constraint_that_always_holds_couples_nobody():
    m = pursuit()
    m.slack = pyo.Constraint(expr=sum(m.player[:].x) <= 2)
    m.price = pyo.Var(within=pyo.NonNegativeReals)
    m.demand = pyo.Constraint(expr=m.price * (1 + sum(m.player[:].x)) == 40)
    assert len(mixed(m)[1].support) == 2


def test_games_with_no_mixed_equilibrium():
    endless, *_ = two_players(lambda x, y: -(x**2) + x * y, lambda x, y: y**2, [(None, None), (0, 1)])
    assert find_mixed_equilibrium(endless).status == "no_equilibrium"
    empty = pursuit()
    empty.player[0].beyond = pyo.Constraint(expr=empty.player[0].x >= 2)
    result = find_mixed_equilibrium(empty)
    assert (result.status, result.players) == ("infeasible", ())


def test_running_out_of_time_is_no_claim():
    result = find_mixed_equilibrium(games.nonconvex(30, 8, 0), time_limit=0.3)
    assert (result.status, result.stop_reason) == ("not_found", "time_limit")


def test_other_answers_point_here_where_it_applies():
    m = pursuit()
    assert "find_mixed_equilibrium" in solve(m).message
    assert "find_mixed_equilibrium" in find_equilibria(m).message
    m.cap = pyo.Constraint(expr=sum(m.player[:].x) <= 1.9)
    result = solve(m)
    assert result.status == "no_equilibrium" and "mixed" not in str(result)


def test_the_command_line(tmp_path, capsys):
    source = tmp_path / "chase.py"
    source.write_text("from tests.studies.test_mixed import pursuit\nmodel = pursuit()")
    assert main(["solve", str(source), "--mixed"]) == 0
    assert "0.5          x = 1" in capsys.readouterr().out
    assert main(["solve", str(source), "--mixed", "--json"]) == 0
    (stored := tmp_path / "answer.json").write_text(capsys.readouterr().out)
    evader = json.loads(stored.read_text())["players"]["player[1]"]
    assert (evader["support"], evader["probabilities"]) == ([[0], [1]], pytest.approx([0.5, 0.5]))
    assert main(["check", str(source), "--point", str(stored)]) == 2
    assert "holds mixed strategies" in capsys.readouterr().err
    assert main(["solve", str(source), "--mixed", "--all"]) == 2
