"""Comparisons and floors of integers, and deep expressions."""

import math
import operator
import sys
from itertools import product

import pyomo.environ as pyo
import pytest
from pytest import approx

from pyomo_gnep import ModelError, find_equilibria, find_mixed_equilibrium, solve
from tests.helpers import two_players


def bidders(payoff):
    m, x, y = two_players(lambda x, y: 0, lambda x, y: 0, [(0, 5)] * 2, pyo.maximize)
    x.domain = y.domain = pyo.Integers
    m.player[0].goal.expr, m.player[1].goal.expr = payoff(x, y, 4), payoff(y, x, 3)
    return m


@pytest.mark.parametrize("compare", [operator.gt, operator.ge, operator.eq])
@pytest.mark.parametrize("handicap", [0, 1, 0.5])
def test_an_auction_has_the_equilibria_of_its_table(compare, handicap):
    def payoff(own, rival, value):
        return value - own if compare(own, rival + handicap) else -own / 4

    expected = [
        [x, y]
        for x, y in product(range(6), repeat=2)
        if all(payoff(z, y, 4) <= payoff(x, y, 4) and payoff(z, x, 3) <= payoff(y, x, 3) for z in range(6))
    ]
    found = find_equilibria(
        bidders(lambda own, rival, value: pyo.Expr_if(compare(own, rival + handicap), value - own, -own / 4))
    )
    assert found.complete and [result.x.tolist() for result in found] == expected


def test_a_blotto_game_has_the_value_zero():
    m = pyo.ConcreteModel()
    m.side = pyo.Block([0, 1])
    for side in m.side.values():
        side.x = pyo.Var(range(3), within=pyo.Integers, bounds=(0, 4))
        side.army = pyo.Constraint(expr=sum(side.x.values()) == 4)
    for k, side in m.side.items():
        fields = zip(side.x.values(), m.side[1 - k].x.values())
        side.score = pyo.Objective(expr=sum(pyo.Expr_if(a > b, -1, pyo.Expr_if(a < b, 1, 0)) for a, b in fields))
    result = find_mixed_equilibrium(m)
    assert result.status == "equilibrium" and result.players[0].payoff == approx(0, abs=1e-9)


@pytest.mark.parametrize(
    "term", [lambda x, y: pyo.Expr_if(x > 0, 1 / x, 0), lambda x, y: pyo.Expr_if(x * 2**0.5 > y, 1, 0)]
)
def test_other_jumps_are_refused(term):
    with pytest.raises(ModelError, match="may jump"):
        solve(bidders(lambda own, rival, _: term(own, rival)))


@pytest.mark.parametrize(
    "share", [lambda x, f: f.floor(x / 2), lambda x, f: f.ceil(x / 3 - 0.5), lambda x, f: f.floor(1.5 * x + 0.25) / 3]
)
def test_rounded_integers_give_the_equilibria_of_their_table(share):
    def payoff(own, rival, value, functions=math):
        return value * share(own - rival + 5, functions) - own**2 / 3

    expected = [
        [x, y]
        for x, y in product(range(6), repeat=2)
        if all(payoff(z, y, 4) <= payoff(x, y, 4) and payoff(z, x, 3) <= payoff(y, x, 3) + 1e-12 for z in range(6))
    ]
    found = find_equilibria(bidders(lambda own, rival, value: payoff(own, rival, value, pyo)))
    assert expected and found.complete and [result.x.tolist() for result in found] == expected


def test_a_deep_expression_leaves_the_recursion_limit_alone(monkeypatch):
    monkeypatch.delattr(sys, "setrecursionlimit")
    m, x, y = two_players(lambda x, y: 0, lambda x, y: (y - x) ** 2, [(0, 5)] * 2)
    stock = x
    for _ in range(3000):
        stock = 0.5 * (stock + 1) + 0.001 * stock + 0.499 * x
    m.player[0].goal.expr = (stock - 3) ** 2
    assert solve(m).status == "equilibrium" and (x.value, y.value) == approx([3 - 0.5 / 0.499] * 2)


@pytest.mark.parametrize(
    "term", [lambda x, y: pyo.ceil(1.1 * (x + 47)), lambda x, y: pyo.Expr_if(0.1 * x <= 0.3 * y, 1, 0)]
)
def test_a_tie_that_rounding_error_decides_is_refused(term):
    m = bidders(lambda x, y, _: 0)
    m.player[0].goal.expr = term(*m.player[:].x)
    with pytest.raises(ModelError, match=r"rounding error decides .* at player\[0\].x = 3.*Multiply through"):
        solve(m)


@pytest.mark.parametrize("body, best", [(lambda a, x: a * pyo.log(1 + x), 5), (lambda a, x: a * pyo.exp(x) + x, 2)])
def test_a_nonlinear_term_with_a_zero_coefficient(body, best):
    m, x, _ = two_players(lambda x, y: -x, lambda x, y: y, [(0, 5)] * 2)
    m.a = pyo.Param(initialize=0, mutable=True)
    m.player[0].cap = pyo.Constraint(expr=body(m.a, x) <= 2)
    assert solve(m).status == "equilibrium" and x.value == approx(best)


def test_a_misread_payoff_proves_no_absence(monkeypatch):
    monkeypatch.setattr("pyomo_gnep.expressions.piecewise._require_exact", lambda *_: None)
    m = bidders(lambda x, y, _: -x)
    m.player[0].goal.expr = -pyo.ceil(1.1 * (m.player[0].x + 47)) - 5 * (m.player[0].x - 3) ** 2
    assert solve(m, time_limit=0.5).status == "not_found"
