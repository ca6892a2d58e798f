"""The judge catches false claims that are planted, and lets true ones stand. The package is never called."""

from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest

from . import measure
from .claims import false_claims
from .formula import Price, exp
from .game import Game, Player
from .grammar import generate
from .judge import Judge
from .model import build_model
from .trial import Answer, Trial


@pytest.fixture(autouse=True)
def quiet_arithmetic():
    with np.errstate(all="ignore"):
        yield


def pair(payoff, top=12, integer=False):
    game = Game([Player("a", integer), Player("b", integer)], top=top)
    a, b = (player.decides("x", top) for player in game.players)
    game.players[0].earns(payoff(a, b))
    game.players[1].earns(payoff(b, a))
    return game


def cournot(integer=False, cap=None):
    """The equilibrium is (4, 4). In whole numbers (3, 5) and (5, 3) are too."""
    game = pair(lambda x, y: x * (12 - x - y), integer=integer)
    if cap:
        game.require("cap", game.supply, "<=", cap)
    return game


def result(x=None, status="equilibrium", first=None, **claims):
    """What an honest solver says of a Cournot equilibrium, but for the claims, and the first player's figures."""
    honest = {"regret": 0, "regret_bound": np.inf, "deviates": False, "multipliers": {}, "proof": "planted"}
    players = [honest | {"name": name, "payoff": own * (12 - sum(x))} for name, own in zip("ab", x or [])]
    if first:
        players[0] |= first
    fields = {"x": x and np.array(x, float), "status": status, "unbounded_player": None, "variational": False}
    return SimpleNamespace(players=[SimpleNamespace(**figures) for figures in players], **fields | claims)


def checked(x, **claims):
    claims = {"is_equilibrium": False, "is_feasible": True, "violations": []} | claims
    return [Answer("the checked", np.array(x, float), result(x, **claims), returned=False)]


def listed(*points):
    return SimpleNamespace(complete=True, equilibria=[result(x) for x in points])


def caught(game, solved=None, **answers):
    judge = Judge(game)
    judge.search()
    return set(false_claims(Trial(game, judge, solved, **answers)))


def test_true_claims_stand():
    assert not caught(cournot(), result([4 + 1e-5, 4]), listed=listed([4, 4]))
    assert not caught(cournot(integer=True), result([3, 5]), listed=listed([3, 5], [4, 4], [5, 3]))
    assert not caught(cournot(cap=6), result([3, 3 + 1e-8], variational=True, first={"multipliers": {"cap0": 3}}))


@pytest.mark.parametrize(
    "kind, game, solved",
    [
        ("equilibrium", cournot(), result([4.02, 4])),
        ("equilibrium", cournot(integer=True), result([4, 5])),
        ("equilibrium", cournot(cap=6), result([3, 3.0001])),
        ("no_equilibrium", cournot(), result(status="no_equilibrium")),
        ("no_equilibrium", cournot(integer=True, cap=5), result(status="no_equilibrium")),
        ("infeasible", cournot(cap=1), result(status="infeasible")),
        ("unbounded_player", cournot(), result(status="not_found", unbounded_player="b")),
        ("payoff", cournot(), result([4, 4], first={"payoff": 16.01})),
        ("regret", cournot(), result([2, 4], "not_found", {"regret": 5, "best_response": [4]})),
        ("regret", cournot(cap=6), result([2, 4], "not_found", {"regret": 4, "best_response": [4]})),
        ("regret_bound", cournot(), result([2, 4], "not_found", {"regret_bound": 3.9})),
        ("multipliers", cournot(cap=6), result([4, 2], first={"multipliers": {"cap0": 4}})),
        ("variational", cournot(cap=6), result([4, 2], variational=True)),
    ],
)
def test_a_false_answer_of_solve_is_caught(kind, game, solved):
    assert caught(game, solved) == {kind}


def test_false_lists_and_checks_are_caught():
    assert caught(cournot(integer=True), listed=listed([3, 5], [4, 4])) == {"complete"}
    assert caught(cournot(), result([4, 4]), listed=listed()) == {"complete", "agreement"}
    assert caught(cournot(), checks=checked([3, 4], is_equilibrium=True)) == {"equilibrium"}
    assert caught(cournot(), checks=checked([3, 4], is_feasible=False)) == {"feasibility"}
    assert caught(cournot(), checks=checked([4, 4], first={"deviates": True, "best_response": [4]})) == {"deviates"}


def test_a_price_must_meet_its_equality():
    game = cournot()
    game.price = Price(12 - game.supply)
    game.price.equality = game.price + game.supply, 12
    assert not caught(game, result([4, 4]), price=4)
    assert caught(game, result([4, 4]), price=4.01) == {"price"}


def test_a_big_m_and_an_inactive_penalty_excuse_nothing():
    game = cournot()
    a = game.players[0]
    game.require("entry", a.x, "<=", 1e9 * a.decides("open", 1, integer=True), a)
    a.pays(1e12 * a.decides("slack", 5, bounded=False))
    judge = Judge(game)
    assert judge.objection(np.array([4, 1, 0, 4.0])) is None
    assert "breaks entry" in judge.objection(np.array([4, 5e-7, 0, 4]))
    assert "a gains" in judge.objection(np.array([3.9, 1, 0, 4]))


def test_overflow_is_defined_and_zero_over_zero_is_not():
    assert Judge(pair(lambda x, y: 1 / (1 + exp(y - x)) - x, top=9000)).objection(np.zeros(2)) is None
    assert "b gains" in Judge(pair(lambda x, y: 1 / (1 + exp(y - x)) - x, top=9000)).objection(np.array([0, 900.0]))
    assert "undefined" in Judge(pair(lambda x, y: x / (x + y) - x)).objection(np.zeros(2))


def test_the_model_and_the_judge_have_the_same_game():
    for seed in range(200):
        game = generate(seed)
        assert game.in_full() == generate(seed).in_full()
        model = build_model(game)
        for x in Judge(game).feasible_points[:1]:
            for variable, value in zip(game.variables, x):
                model.find_component(variable.head).value = float(value)
            if game.price:
                model.price.value = float(game.price.at(measure.symbols(game, x), np))
                assert abs(model.demand.slack()) < 1e-9 * game.top, seed
            for player in game.players:
                value = measure.rounded_payoff(game, player, x)
                try:
                    objective = pyo.value(model.component(player.name).goal)
                except (OverflowError, ValueError):
                    continue
                expected = float(player.sign * player.scale * value.value + player.constant)
                assert objective == pytest.approx(expected, abs=float(player.scale * value.error), rel=1e-12), seed


def test_a_local_equilibrium_allows_a_distant_gain_and_no_other():
    game = pair(lambda x, y: (x - 4) ** 2)
    assert not caught(game, local=result([0, 12], "local_equilibrium"))
    assert caught(game, local=result([3, 12], "local_equilibrium")) == {"local_equilibrium"}
