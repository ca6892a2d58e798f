"""`release_1.pickle` holds results, games and models as the release 3c237de pickled them."""

import pickle
from pathlib import Path

import pytest

from pyomo_gnep import BestResult, MixedResult, QuadraticGame, solve


@pytest.fixture
def stored():
    return pickle.loads(Path(__file__).with_name("release_1.pickle").read_bytes())


def test_results_of_the_last_release_load(stored):
    result = stored["result"]
    assert (result.status, result.prices) == ("equilibrium", {"A[0]": pytest.approx(-3)})
    assert result.to_dataframe()["value"].tolist() == pytest.approx([2, 2])
    assert stored["market"].markets["corn"].price == pytest.approx(3)
    assert "player[0] would gain" in str(stored["certificate"])
    assert (len(stored["list"]), stored["list"].complete) == (1, True)


def test_results_of_the_studies_load(stored):
    mixed, best = stored["mixed"], stored["best"]
    assert isinstance(mixed, MixedResult) and mixed.players[1].probabilities == pytest.approx([0.5, 0.5])
    assert isinstance(best, BestResult) and best.objective == pytest.approx(4)


def test_games_and_models_of_the_last_release_are_solved(stored):
    assert isinstance(stored["game"], QuadraticGame)
    assert solve(stored["game"]).x == pytest.approx([2, 2])
    assert solve(stored["table"]).x == pytest.approx([0, 1, 1, 1])
    assert solve(stored["flat model"]).players["firm 0"].x == pytest.approx([3])
    assert stored["transformed"].nikaido_isoda.gap([2, 2]) == pytest.approx(0, abs=1e-9)
