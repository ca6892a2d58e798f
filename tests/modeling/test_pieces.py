"""Ordered sets, piecewise functions, maxima and disjunctions. Every answer is a closed form."""

import pyomo.environ as pyo
import pytest
from pyomo import gdp

from pyomo_gnep import check_equilibrium, find_equilibria, solve
from tests.helpers import duopoly, values


def equilibrium(model):
    result = solve(model)
    assert result.status == "equilibrium", result.message
    return result


def with_piecewise_costs(**form):
    """The marginal cost is 6 up to an output of 1, and nothing after it: the equilibrium stays at (4, 4)."""
    m, *outputs = duopoly()
    for firm, output in zip(m.player.values(), outputs):
        output.setub(10)
        firm.spent = pyo.Var()
        firm.curve = pyo.Piecewise(
            firm.spent, output, pw_pts=[0, 1, 4, 10], f_rule=[0, 6, 6, 6], pw_constr_type="EQ", **form
        )
        firm.goal.expr -= firm.spent
    return m


@pytest.mark.parametrize("form", [{}, {"pw_repn": "BIGM_SOS1"}, {"pw_repn": "INC"}])
def test_piecewise_costs(form):
    m = with_piecewise_costs(**form)
    result = equilibrium(m)
    assert [player.payoff for player in result.players] == pytest.approx([10, 10])
    free = [variable for variable in m.component_data_objects(pyo.Var) if not variable.fixed]
    assert result.x.tolist() == [variable.value for variable in free]
    assert [name for player in result.players for name in player.variables] == [variable.name for variable in free]
    assert check_equilibrium(m).is_equilibrium and check_equilibrium(m, result.x).is_equilibrium


def test_an_equilibrium_at_a_breakpoint_is_listed_once():
    assert len(find_equilibria(with_piecewise_costs(), time_limit=3)) == 1


@pytest.mark.parametrize("level, best", [(1, [0, 0, 0, -4]), (2, [0, 0, 2, -4]), (3, [0, 1, 2, -4])])
@pytest.mark.parametrize("bounds", [(-5, 5), (None, None)])
def test_ordered_sets_follow_their_weights(level, best, bounds):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(list("abcd"), bounds=bounds)
    m.few = pyo.SOSConstraint(var=m.x, sos=level, weights={"a": 4, "b": 3, "c": 2, "d": 1})
    m.miss = pyo.Objective(expr=sum((x - target) ** 2 for x, target in zip(m.x.values(), (3, 1, 2, -4))))
    assert equilibrium(m).x == pytest.approx(best, abs=1e-7)
    assert check_equilibrium(m, [3, 1, 2, -4]).violations[0] == "few is violated"


def test_a_shared_set_keeps_a_second_firm_out():
    m, x, y = duopoly()
    m.licence = pyo.SOSConstraint(rule=lambda _: ([x, y], [1, 2]), sos=1)
    assert sorted(equilibrium(m).x) == pytest.approx([0, 6], abs=1e-6)


@pytest.mark.parametrize(
    "capped",
    [
        lambda price: pyo.Expr_if(price >= 3, 3, price),
        lambda price: pyo.Expr_if(price < 3, price, 3),
        lambda price: price - pyo.Expr_if(2 * price - 6 >= 0, price - 3, 0),
    ],
)
def test_a_price_cap_as_a_minimum(capped):
    m, x, y = duopoly()
    y.fix(4)
    m.player[0].goal.expr = x * capped(12 - x - y)
    assert equilibrium(m).x == pytest.approx([5])
    x.value = 1
    before = values(m)
    assert check_equilibrium(m, [5]).players[0].payoff == pytest.approx(15) and values(m) == before


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_a_least_output_as_a_disjunction(transformation):
    m, *outputs = duopoly()
    for firm, output in zip(m.player.values(), outputs):
        output.setub(12)
        firm.scale = gdp.Disjunction(expr=[[output == 0], [output >= 5]])
    pyo.TransformationFactory(transformation).apply_to(m)
    assert [player.payoff for player in equilibrium(m).players] == pytest.approx([10, 10])
