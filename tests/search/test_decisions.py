"""Finding, listing and ruling out equilibria, against brute force."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import games, judges
from models import literature, unit_commitment
from models.paper_examples import example_1
from pyomo_gnep import ModelError, QuadraticGame, check_equilibrium, find_equilibria, solve
from tests import brute_force
from tests.helpers import duopoly, needs_scip_interface, two_players


def points(found):
    return np.array(sorted(np.round(result.x, 7).tolist() for result in found))


@pytest.mark.parametrize(("players", "size"), [(2, 2), (3, 3), (2, 6)])
@pytest.mark.parametrize("seed", range(8))
def test_generic_box_games(players, size, seed):
    game = games.nonconvex(players, size, seed)
    expected = sorted(np.round(x, 7).tolist() for x in judges.box_equilibria(game))
    assert solve(game).status == ("equilibrium" if expected else "no_equilibrium")
    found = find_equilibria(game)
    assert found.complete and points(found) == pytest.approx(np.array(expected), abs=1e-6)


@pytest.mark.parametrize("sizes", [[1, 1], [1, 1, 1], [2, 1]])
@pytest.mark.parametrize("rows", [0, 1, 2])
@pytest.mark.parametrize("whole", [False, True])
def test_small_games_with_ties_and_shared_constraints(sizes, rows, whole):
    for seed in range(20):
        game = brute_force.random_game(seed, sizes, rows, whole)
        known, result, found = brute_force.some_equilibria(game), solve(game), find_equilibria(game)
        assert result.status == ("equilibrium" if len(known) or len(found) else "no_equilibrium"), seed
        for listed in [*found, *[result] * (result.status == "equilibrium")]:
            assert brute_force.regrets(game, listed.x[None])[0] <= 1e-6, seed
        assert found.complete != found.continuum, seed
        if found.complete:
            assert all(any(np.allclose(x, listed.x, atol=1e-5) for listed in found) for x in known), seed


def test_example_1_has_two():
    model = example_1()
    found = find_equilibria(model)
    assert found.complete and points(found).tolist() == [[-1, -0.25], [1, 0.25]]
    assert model.a.x.value == 0


def test_a_continuum_is_reported_with_its_ends():
    found = find_equilibria(literature.harker())
    assert found.continuum and not found.complete and "continuum" in str(found)
    assert all(end in points(found).tolist() for end in ([5, 9], [9, 6], [10, 5]))
    assert [result.variational for result in found] == [True] + [False] * (len(found) - 1)
    only = find_equilibria(literature.harker(), equilibrium="variational")
    assert only.complete and points(only).tolist() == [[5, 9]]


def test_a_game_whose_equilibria_are_not_variational():
    game = next(
        game
        for game in (brute_force.random_game(seed, [1, 1], 2, False) for seed in range(200))
        if solve(game, equilibrium="variational").status == "no_equilibrium" and solve(game).status == "equilibrium"
    )
    result = solve(game)
    assert not result.variational and brute_force.regrets(game, result.x[None])[0] < 1e-9
    assert judges.variational_gap(game, result.x) > 1e-6
    assert "does not cover other kinds" in solve(game, equilibrium="variational").message


@pytest.mark.parametrize(("players", "size", "rows"), [(5, 10, 0), (20, 5, 0), (3, 4, 2), (5, 6, 3)])
def test_planted_games(players, size, rows):
    game = games.planted(players, size, 2, rows)
    result = solve(game)
    assert result.status == "equilibrium" and judges.nonconvex_regret(game, result.x) < 1e-4


@pytest.mark.parametrize(
    "cost",
    [lambda x, y: -(x**2) + x * y, lambda x, y: x * (y - 2), lambda x, y: -x - x**3, lambda x, y: -pyo.log(1 + x + y)],
)
def test_a_player_who_is_always_unbounded_is_named(cost):
    m, *_ = two_players(cost, lambda x, y: y**2, [(0, None), (0, 1)])
    result = solve(m, time_limit=10)
    assert (result.status, result.unbounded_player) == ("no_equilibrium", "player[0]")
    assert "player[0]" in result.message


def test_a_player_who_is_unbounded_at_the_start_only():
    m, *_ = two_players(lambda x, y: x * (y - 0.5), lambda x, y: (y - x) ** 2, [(0, None), (0, 1)])
    for method in ("auto", "dc"):
        assert solve(m, method=method, load_solutions=False).x == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("bound", [None, 1e20])
def test_players_who_outbid_each_other_for_ever(bound):
    m, x, y = two_players(lambda x, y: (x - y - 1) ** 2, lambda x, y: (y - x - 1) ** 2, [(0, bound)] * 2)
    for far in (1e3, 1e6, 1e12, 1e18):
        assert not check_equilibrium(m, [far, far]).is_equilibrium
    if bound is None:
        assert solve(m, load_solutions=False).status == "no_equilibrium"
        m.player[0].goal.expr += pyo.exp(-x)
        assert solve(m, time_limit=1).status in ("not_found", "no_equilibrium")


@pytest.mark.parametrize("method", ["auto", "dc"])
def test_outbidding_whose_gain_fades_with_distance(method):
    m, *_ = two_players(lambda x, y: x - (y + 2) * pyo.log(x), lambda x, y: y - (x + 2) * pyo.log(y), [(1, None)] * 2)
    assert solve(m, method=method, time_limit=1).status != "equilibrium"


def test_a_polynomial_game_without_an_equilibrium():
    m, *_ = two_players(lambda x, y: -((x - y) ** 4), lambda x, y: (x - y) ** 4)
    assert solve(m).status == "no_equilibrium"


def test_a_deviation_that_is_undefined_elsewhere_excludes_nothing():
    """Against y = 0 the best x is 3, where the logarithm is undefined for y = 3. The equilibrium is (0, 3)."""
    m, x, y = two_players(lambda x, y: -x - pyo.log(4 - x - y) / 2, lambda x, y: -y, [(0, 3)] * 2)
    x.domain = y.domain = pyo.Integers
    found = find_equilibria(m, time_limit=2)
    assert points(found).tolist() == [[0, 3]]


def integer_game(seed, shared):
    rng = np.random.default_rng(seed)
    A, b = rng.integers(-2, 3, (shared, 4)), rng.integers(0, 3, shared)
    game = QuadraticGame([2, 2], rng.integers(-3, 4, (4, 4)), rng.integers(-2, 3, 4), -1, 1, A, b)
    model = game.to_pyomo()
    for variable in model.component_data_objects(pyo.Var):
        variable.domain = pyo.Integers
    return game, model


@pytest.mark.parametrize("shared", [0, 1])
@pytest.mark.parametrize("seed", range(10))
def test_integer_games(seed, shared):
    game, model = integer_game(seed, shared)
    lattice = np.array([x for x in product([-1, 0, 1], repeat=4) if (game.A @ x <= game.b).all()])

    def is_stable(x, own):
        steps = (lattice - x)[(np.delete(lattice - x, own, axis=1) == 0).all(axis=1)]
        return (((game.M @ x + game.d + steps @ game.M.T / 2) * steps).sum(axis=1) >= 0).all()

    expected = [x.tolist() for x in lattice if all(is_stable(x, own) for own in game.slices)]
    found = find_equilibria(model)
    assert found.complete and points(found).tolist() == expected
    assert solve(model).status == ("equilibrium" if expected else "no_equilibrium")


def test_a_shared_constraint_over_integers_has_no_multiplier():
    with pytest.raises(ModelError, match="integer"):
        solve(integer_game(0, 1)[1], equilibrium="variational")


def test_entry_with_capacity_for_one():
    m, *_ = duopoly()
    for firm in m.player.values():
        firm.enters = pyo.Var(within=pyo.Binary)
        firm.link = pyo.Constraint(expr=firm.x <= 100 * firm.enters)
        firm.goal.expr -= 20 * firm.enters
    found = find_equilibria(m)
    assert found.complete and points(found).tolist() == [[0, 0, 6, 1], [6, 1, 0, 0]]


@needs_scip_interface
def test_the_unit_commitment_study_against_each_firms_own_model():
    market = unit_commitment.build()
    result = solve(market)
    assert result.status == "equilibrium"
    for name, data in unit_commitment.PLANTS.items():
        alone = unit_commitment.plant(**data)
        for t, choke in unit_commitment.CHOKE_PRICE.items():
            rivals = sum(market.component(other).output[t].value for other in unit_commitment.PLANTS if other != name)
            alone.paid[t] = choke - unit_commitment.DEMAND_SLOPE * (rivals + alone.output[t])
        pyo.SolverFactory("scip_direct").solve(alone)
        assert pyo.value(alone.profit) == pytest.approx(result.players[name].payoff, abs=1e-2)
