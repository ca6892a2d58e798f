"""How an equilibrium moves with a parameter."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from pytest import approx

from models import cournot, electricity, literature, permits, river_basin
from pyomo_gnep import ModelError, sensitivity, solve
from tests.helpers import two_players, values


def with_parameter(m, value):
    m.theta = pyo.Param(initialize=value, mutable=True)
    return m.theta


def river():
    m = river_basin.build()
    m.pollution["upper"] = m.pollution["upper"].body <= with_parameter(m, 100.0)
    return m


def isoelastic():
    m = literature.oligopoly(capacity=500)
    m.price = (5000 / m.total) ** (1 / with_parameter(m, 1.1))
    return m


def power():
    m = electricity.build()
    m.coal.profit.expr -= with_parameter(m, 1.0) * sum(m.coal.output.values())
    return m


@pytest.mark.parametrize(
    "build, options",
    [(river, {}), (river, {"weights": [1, 2, 3]}), (isoelastic, {}), (power, {})],
    ids=["river basin", "with weights", "isoelastic", "electricity"],
)
def test_against_finite_differences(build, options):
    m = build()
    solve(m, **options)
    before, value = values(m), m.theta.value
    slopes = sensitivity(m, m.theta, **options)
    assert values(m) == before and m.theta.value == value and len(slopes) == len(before)
    ends = []
    for step in (1e-4, -1e-4):
        m.theta = value + step
        assert solve(m, **options).status == "equilibrium"
        ends.append(values(m))
    expected = {name: (ends[0][name] - ends[1][name]) / 2e-4 for name in before}
    assert {variable.name: slope for variable, slope in slopes.items()} == approx(expected, rel=1e-5, abs=1e-6)
    assert max(map(abs, expected.values())) > 0.01


def test_a_cap_moves_the_defined_price_only_while_it_binds():
    m = cournot.build()
    for limit, expected in ((54, -1), (80, 0)):
        m.limit = limit
        solve(m)
        assert sensitivity(m, m.limit)[m.price] == approx(expected)


def test_a_markets_price():
    m = permits.build()
    solve(m)
    before, slopes = values(m), sensitivity(m, m.auctioned)
    m.auctioned = 30.5
    solve(m)
    assert slopes[m.permit_price] < 0
    assert {v.name: before[v.name] + slope / 2 for v, slope in slopes.items()} == approx(values(m))


def test_a_fixed_variable_a_bound_and_an_integer():
    m, x, y = two_players(lambda x, y: (x - y) ** 2, lambda x, y: 0, [(None, None)] * 2)
    m.rate = pyo.Var(initialize=2)
    m.rate.fix()
    x.setub(with_parameter(m, 3.0))
    m.player[1].z = pyo.Var(within=pyo.Integers, bounds=(0, 9))
    m.player[1].goal.expr = (y - m.rate**2 - m.player[1].z) ** 2 + (m.player[1].z - m.rate) ** 2
    solve(m)
    assert list(sensitivity(m, m.rate).values()) == approx([0, 4, 0])
    assert list(sensitivity(m, m.theta).values()) == approx([1, 0, 0])


@pytest.mark.parametrize(
    "intercept, value, slope",
    [
        (lambda t: 1e8 + t, 1.0, 1),
        (lambda t: 12 + pyo.ceil(t / 25), 20010.0, 0),
        (lambda t: 1 / (1 - t), 0.99999, 1e10),
        (lambda t: 12 + pyo.sin(t), 0.0, 1),
        (lambda t: 12 + pyo.log(1e9 * t), 1e-9, 1e9),
        (lambda t: 1e6 + pyo.Expr_if(t >= 1, t, 1), 1.001, 1),
        (lambda t: 1e6 + pyo.Expr_if(t >= 1, t, 1), 1.0, None),
        (lambda t: 12 + pyo.floor(t), 800.0, None),
    ],
)
def test_the_parameter_may_enter_in_any_way(intercept, value, slope):
    """The second trader's position is zero but for rounding error, and the price is half the intercept."""
    m, x, y = two_players(lambda x, y: 0, lambda x, y: 0, [(None, None)] * 2, pyo.maximize)
    m.price, top = pyo.Var(), intercept(with_parameter(m, value))
    m.demand = pyo.Constraint(expr=m.price == top - x - y)
    m.player[0].goal.expr, m.player[1].goal.expr = m.price * x, (m.price - top / 2) * y
    solve(m)
    if slope is None:
        with pytest.raises(ModelError, match="kink or a jump"):
            sensitivity(m, m.theta)
    else:
        assert sensitivity(m, m.theta)[m.price] == approx(slope / 2, rel=1e-5)


def test_a_point_that_is_no_equilibrium_is_refused():
    m = cournot.build()
    solve(m)
    m.limit = 60
    with pytest.raises(ModelError, match="not an equilibrium.*would deviate"):
        sensitivity(m, m.limit)


def test_a_cap_that_just_binds_is_a_kink():
    m = cournot.build()
    m.limit = 64.5
    solve(m)
    with pytest.raises(ModelError, match="kink: cap is just active"):
        sensitivity(m, m.limit)


@pytest.mark.parametrize("cost", [lambda x, t: abs(x - t), lambda x, t: (x - abs(t)) ** 2])
def test_a_kink_in_a_payoff(cost):
    m, x, _ = two_players(lambda x, y: 0, lambda x, y: (y - x) ** 2)
    m.player[0].goal.expr = cost(x, with_parameter(m, 0.0))
    solve(m)
    with pytest.raises(ModelError, match="kink"):
        sensitivity(m, m.theta)


def test_a_point_of_a_continuum_is_not_isolated():
    m = literature.harker()
    m.shared = m.shared.body <= with_parameter(m, 15.0)
    m.player[0].x.value, m.player[1].x.value = 9.5, 5.5
    with pytest.raises(ModelError, match="not isolated"):
        sensitivity(m, m.theta)


@pytest.mark.parametrize("parameter", [lambda m: m.price, lambda m: 54, lambda m: m.total, lambda m: m.firm])
def test_only_a_mutable_param_or_a_fixed_var_is_a_parameter(parameter):
    m = cournot.build()
    with pytest.raises(ModelError, match="The parameter"):
        sensitivity(m, parameter(m))


def taxed_duopoly():
    """Price 12 − x − y. Each firm pays its own tax, which is zero."""
    m, x, y = two_players(lambda x, y: 0, lambda x, y: 0, [(0, None)] * 2, pyo.maximize)
    m.tax = pyo.Param([0, 1], initialize=0.0, mutable=True)
    for k, q in enumerate((x, y)):
        m.player[k].goal.expr = (12 - x - y - m.tax[k]) * q
    return m, x, y


def test_profits_expressions_and_duals_in_several_parameters():
    """Under a cap of 6, x = 3 + (t1 − t0)/2, and the cap's dual is 3 − (t0 + t1)/2."""
    m, x, y = taxed_duopoly()
    m.cap, emissions = pyo.Constraint(expr=x + y <= 6), 2 * x + y**2
    solve(m)
    before, slopes = values(m), sensitivity(m, m.tax, of=[m.player[:].goal, emissions, m.cap])
    assert list(slopes[m.tax[0]].values()) == approx([-6, 3, 2, -0.5])
    assert slopes[m.tax[1]][emissions] == approx(-2) and values(m) == before
    assert list(sensitivity(m, [m.tax[1]])[m.tax[1]].values()) == approx([0.5, -0.5])


@pytest.mark.parametrize("bounds", [(None, None), (10, 100)])
def test_a_zero_coefficient_of_a_shared_cap(bounds):
    """With x + e·y ≤ 2 at e = 0, the dual is 3. Then y = (12 − x − 3e)/2 and x = 2 − e·y."""
    m, x, y = taxed_duopoly()
    x.setub(bounds[0]), y.setub(bounds[1])
    m.cap = pyo.Constraint(expr=x + with_parameter(m, 0.0) * y <= 2)
    solve(m)
    assert list(sensitivity(m, m.theta).values()) == approx([-5, 1])


def test_firms_at_capacity_do_not_move():
    m, x, y = taxed_duopoly()
    m.player[1].goal.expr -= 2 * y + y**2
    for player in m.player.values():
        player.capacity = pyo.Constraint(expr=player.x <= 1)
    solve(m)
    slopes = sensitivity(m, m.tax[1], of=[x, y, m.player[1].capacity])
    assert list(slopes.values()) == approx([0, 0, -1], abs=1e-9)


def test_a_parameter_that_is_zero_but_for_rounding_error():
    m, x, _ = taxed_duopoly()
    m.tax[0] = 0.1 * 3 - 0.3
    solve(m)
    assert sensitivity(m, m.tax[0])[x] == approx(-2 / 3)


@pytest.mark.parametrize("dispatch", [(40, 35), (60, 15), (15, 60)])
def test_a_price_has_a_derivative_where_the_dispatch_is_tied(dispatch):
    m = pyo.ConcreteModel()
    m.price, m.plant = pyo.Var(initialize=25), pyo.Block([0, 1])
    m.tax, m.levy = pyo.Param(initialize=5, mutable=True), pyo.Param(initialize=0, mutable=True)
    for k, plant in m.plant.items():
        plant.q = pyo.Var(bounds=(0, 60), initialize=dispatch[k])
        plant.profit = pyo.Objective(expr=(m.price - 20 - m.tax - k * m.levy) * plant.q, sense=pyo.maximize)
    total = sum(m.plant[:].q)
    m.power = Complementarity(expr=complements(m.price >= 0, total >= 100 - m.price))
    assert list(sensitivity(m, m.tax, of=[m.price, total]).values()) == approx([1, -1])
    with pytest.raises(ModelError, match=r"not isolated: plant\[0\].q"):
        sensitivity(m, m.tax, of=[m.price, m.plant[0].q])
    with pytest.raises(ModelError, match="levy breaks a tie"):
        sensitivity(m, m.levy, of=[m.price])


def test_what_has_no_derivative_is_named():
    m, x, y = taxed_duopoly()
    m.cap, m.same = pyo.Constraint(expr=x + y <= 6), pyo.Constraint(expr=2 * x + 2 * y <= 12)
    solve(m)
    for quantity, message in (
        (m.cap, "the dual of cap"),
        (abs(x - 3), "kink"),
        (m.player, "`of` holds"),
        ("x", "holds x"),
    ):
        with pytest.raises(ModelError, match=message):
            sensitivity(m, m.tax[0], of=[quantity])


@pytest.mark.parametrize("weights", [None, [1, 3]])
def test_derivatives_have_full_precision(weights):
    """Firms with the utility θ·log(q) share the cap θ·(x + y) ≤ exp(θ), each in proportion to its weight."""
    m, x, y = two_players(lambda x, y: 0, lambda x, y: 0, [(0.01, None)] * 2, pyo.maximize)
    theta = with_parameter(m, 2.0)
    m.player[0].goal.expr, m.player[1].goal.expr = theta * pyo.log(x), theta * pyo.log(y)
    m.cap, power = pyo.Constraint(expr=theta * (x + y) <= pyo.exp(theta)), (x + y) ** theta
    solve(m, equilibrium="variational", weights=weights)
    share, total, slope = 0.25 if weights else 0.5, math.exp(2) / 2, math.exp(2) / 4
    slopes = sensitivity(m, theta, of=[x, y, power], weights=weights)
    expected = [share * slope, (1 - share) * slope, total**2 * math.log(total) + 2 * total * slope]
    assert list(slopes.values()) == approx(expected, rel=1e-12)


def test_a_parameter_in_a_nonlinear_constraint_with_unequal_multipliers():
    """The first player is held by x ≤ θ·y², and the second is at its own cap, y² ≤ θ."""
    m, x, y = two_players(lambda x, y: (x - 9) ** 2, lambda x, y: (y - 9) ** 2, [(0, None)] * 2)
    theta = with_parameter(m, 2.0)
    m.player[0].cap, m.player[1].cap = pyo.Constraint(expr=x <= theta * y**2), pyo.Constraint(expr=y**2 <= theta)
    m.idle = pyo.Constraint(expr=x + y <= 50 * theta)
    solve(m)
    assert list(sensitivity(m, theta).values()) == approx([4, 0.5 / math.sqrt(2)], rel=1e-12)
