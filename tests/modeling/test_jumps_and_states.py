"""Comparisons of integers, and shared states that are defined by recursion."""

import operator
from itertools import product

import pyomo.environ as pyo
import pytest
from pytest import approx

from pyomo_gnep import ModelError, find_equilibria, find_mixed_equilibrium, solve
from pyomo_gnep.modeling.reading.reader import read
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


@pytest.mark.parametrize("term", [lambda x, y: pyo.Expr_if(x > 0, 1 / x, 0), lambda x, y: pyo.Expr_if(x / 3 > y, 1, 0)])
def test_other_jumps_are_refused(term):
    with pytest.raises(ModelError, match="may jump"):
        solve(bidders(lambda own, rival, _: term(own, rival)))


def test_a_recursive_state_lists_each_nonlinear_term_once():
    periods, m = 12, pyo.ConcreteModel()
    m.region = pyo.Block([0, 1])
    for region in m.region.values():
        region.emits = pyo.Var(range(periods), bounds=(0, 10))
    m.air, m.sea, m.heat = pyo.Var(range(periods + 1)), pyo.Var(range(periods + 1)), pyo.ConstraintList()
    m.air[0].fix(1), m.sea[0].fix(0)
    for t in range(periods):
        m.heat.add(m.air[t + 1] == 0.7 * m.air[t] + 0.1 * m.sea[t] + 0.2 * pyo.log(1 + sum(m.region[:].emits[t])))
        m.heat.add(m.sea[t + 1] == 0.9 * m.sea[t] + 0.1 * m.air[t])
    for region in m.region.values():
        region.cost = pyo.Objective(expr=sum((e - 5) ** 2 + m.air[t + 1] for t, e in region.emits.items()))
    assert len(read(m)[1].reader.definitions[id(m.air[periods])].nonlinear) == periods
