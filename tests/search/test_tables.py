"""Games from payoff tables, in mixed and in pure strategies."""

import numpy as np
import pytest

from benchmarks import games, judges
from pyomo_gnep import ModelError, QuadraticGame, check_equilibrium, find_equilibria, read_nfg, solve
from pyomo_gnep.frontends.cli import main
from tests.helpers import duopoly


@pytest.fixture
def stored(tmp_path):
    def write(tables):
        (path := tmp_path / "game.nfg").write_text(games.nfg_text(tables))
        return path

    return write


@pytest.mark.parametrize("has_pure", [True, False])
@pytest.mark.parametrize("shape", [(12, 12, 12), (2,) * 8, (600, 2, 2), (3, 1, 4, 2)])
def test_tables_are_solved(stored, shape, has_pure):
    tables = games.payoff_tables(shape, 1, has_pure)
    result = solve(read_nfg(stored(tables)))
    assert result.status == "equilibrium" and judges.normal_form_regret(tables, result.x) < 1e-9
    assert np.isin(result.x, (0, 1)).all() == has_pure


def test_payoffs_include_what_a_player_cannot_change(stored):
    tables = [table + 1e9 * k for k, table in enumerate(games.payoff_tables((3, 2, 4), 0, has_pure=False))]
    game = read_nfg(stored(tables))
    result = solve(game)
    expected = np.einsum("kabc,a,b,c->k", tables, *(player.x for player in result.players))
    assert [player.payoff for player in result.players] == pytest.approx(expected, rel=1e-12)
    assert judges.normal_form_regret(tables, result.x) < 1e-5
    written = check_equilibrium(game.to_pyomo(), result.x)
    assert [player.payoff for player in written.players] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("shape", [(7,), (30, 40), (5, 4, 6), (2,) * 7])
@pytest.mark.parametrize("seed", range(2))
def test_the_pure_equilibria_are_listed_in_full(stored, shape, seed):
    tables = [np.round(8 * table) + 1e9 * seed for table in games.payoff_tables(shape, seed)]
    is_stable = np.all([table == table.max(axis=k, keepdims=True) for k, table in enumerate(tables)], axis=0)
    found = find_equilibria(read_nfg(stored(tables)), pure=True)
    listed = sorted([int(player.x.argmax()) for player in result.players] for result in found)
    assert found.complete and listed == np.argwhere(is_stable).tolist()


def test_a_game_with_no_pure_equilibrium_says_so(stored, capsys):
    pennies = np.array([[1.0, -1.0], [-1.0, 1.0]])
    result = solve(QuadraticGame.from_bimatrix(pennies, -pennies), pure=True)
    assert result.status == "no_equilibrium" and "no pure equilibrium" in result.message and result.regret == 2
    assert main(["solve", str(stored(games.payoff_tables((3, 3, 3), 0, has_pure=False))), "--pure"]) == 1
    assert "There is a mixed one" in capsys.readouterr().out


@pytest.mark.parametrize("constant", [1e10, 1e13])
@pytest.mark.parametrize("as_model", [False, True])
def test_a_constant_in_two_tables_hides_nothing(constant, as_model):
    A = np.array([[1.0, 0.0], [0.0, 2.0]])
    game = QuadraticGame.from_bimatrix(constant + A, constant - A)
    found = find_equilibria(game.to_pyomo() if as_model else game)
    assert found.complete and [result.x for result in found] == [pytest.approx([2 / 3, 1 / 3] * 2, abs=1e-12)]
    assert found.equilibria[0].players[0].payoff == pytest.approx(constant + 2 / 3, rel=1e-15)


def test_pure_is_refused_for_other_games():
    with pytest.raises(ModelError, match="pure=True is for a game from payoff tables"):
        solve(duopoly()[0], pure=True)
