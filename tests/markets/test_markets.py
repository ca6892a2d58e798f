"""Price takers and clearing prices. Every answer is a closed form, or the duals of a linear program."""

import json
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from scipy.optimize import linprog

from benchmarks import complementarity
from models import electricity, exchange_economy, permits, spatial_market
from pyomo_gnep import check_equilibrium, find_equilibria, plot_result, solve
from pyomo_gnep.frontends.cli import main
from pyomo_gnep.modeling.reading.reader import read_model
from tests.helpers import values


def equilibrium(model, **options):
    result = solve(model, **{"time_limit": 20} | options)
    assert result.status == "equilibrium", result
    assert all(market.clears for market in result.markets)
    assert check_equilibrium(model).is_equilibrium and check_equilibrium(model, result.x).is_equilibrium
    return result


def market(costs, condition, **domain):
    """Each firm's cost is a function of its output. The condition is one of the price and of the supply."""
    m = pyo.ConcreteModel()
    m.price, m.firm = pyo.Var(), pyo.Block(range(len(costs)))
    for firm, cost in zip(m.firm.values(), costs):
        firm.q = pyo.Var(**{"bounds": (0, None)} | domain)
        firm.profit = pyo.Objective(expr=m.price * firm.q - cost(firm.q), sense=pyo.maximize)
    m.market = Complementarity(expr=complements(*condition(m.price, sum(m.firm[:].q))))
    return m


RISING = [lambda q: 2 * q + q**2 / 2, lambda q: 4 * q + q**2]  # supply is 1.5p − 4, which meets 16 − p at 8
FORMS = {
    "one bound": lambda p, s: (p >= 0, s >= 16 - p),
    "the other order": lambda p, s: (s >= 16 - p, p >= 0),
    "as at most": lambda p, s: (16 - p - s <= 0, -p <= 0),
    "an upper bound": lambda p, s: (p <= 50, 16 - p >= s),
    "a multiple": lambda p, s: (2 * p - 1 >= 3, s >= 16 - p),
    "two bounds": lambda p, s: (pyo.inequality(1, p, 30), s - 16 + p),
    "two bounds, last": lambda p, s: (s - 16 + p, pyo.inequality(-30, p, 30)),
    "a band": lambda p, s: (p, pyo.inequality(0, s - 16 + p, 9)),
    "an equality": lambda p, s: (s == 16 - p, p),
    "an equality, last": lambda p, s: (p, 16 - p == s),
    "an equality and a bound": lambda p, s: (16 - p == s, p >= 0),
}


@pytest.mark.parametrize(
    "form, transformation",
    [(form, name) for form in FORMS for name in (None, "mpec.standard_form")]
    + [(form, "mpec.nl") for form in FORMS if "two bounds" not in form],  # on which Pyomo itself fails
)
def test_competitive_supply_in_every_form(form, transformation):
    m = market(RISING, FORMS[form])
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(m)
    result = equilibrium(m)
    assert result.x == pytest.approx([8, 6, 2]) and m.price.value == pytest.approx(8)
    assert result.markets[m.market].price == result.prices["market"] == m.price.value
    assert result.markets["market"].imbalance == pytest.approx(0, abs=1e-9) and len(result.players) == 2
    assert all(min(row.lslack(), row.uslack()) > -1e-9 for row in m.component_data_objects(pyo.Constraint, active=True))
    assert len(found := find_equilibria(m)) == 1 and found.complete


@pytest.mark.parametrize(
    "condition, price, imbalance",
    [
        (lambda p, s: (p >= 10, s >= 16 - p), 10, 5),
        (lambda p, s: (pyo.inequality(0, p, 6), s - 16 + p), 6, -5),
        (lambda p, s: (p >= 0, s + 20 >= 16 - p), 0, 4),
    ],
)
def test_a_floor_a_cap_and_a_free_good(condition, price, imbalance):
    (result,) = equilibrium(market(RISING, condition)).markets
    assert (result.price, result.imbalance) == pytest.approx((price, imbalance))


@pytest.mark.parametrize("demand", [lambda p: 16 - p, lambda p: 64 / p])
def test_a_bound_of_the_variable_does_not_excuse_the_market(demand):
    m = market(RISING, lambda p, s: (p >= 0, s >= demand(p)))
    m.price.setub(6)
    assert solve(m).status == "no_equilibrium"
    assert check_equilibrium(m, [6, 4, 1]).violations == ["market does not clear"]


@pytest.mark.parametrize("start", [None, 0, 1e6, -5])
def test_demand_and_costs_that_are_undefined_at_zero(start):
    m = market([lambda q: q * pyo.log(q) - q], lambda p, s: (p >= 0, s >= 2 * np.e**2 / p))
    m.price.set_value(start)
    assert equilibrium(m).x == pytest.approx([2, np.e**2])


@pytest.mark.parametrize("unit", [1e-6, 1, 1e7])
def test_the_marginal_plant_of_a_step_function_sets_the_price(unit):
    costs = [lambda q, cost=cost: cost * q for cost in (10, 30, 20)]
    m = market(costs, lambda p, s: (p >= 0, s >= 15 * unit), bounds=(0, 10 * unit))
    assert equilibrium(m).x == pytest.approx([20, 10 * unit, 0, 5 * unit])


def test_demand_at_a_step_leaves_a_range_of_prices():
    m = market([lambda q: 10 * q, lambda q: 20 * q], lambda p, s: (s == 10, p), bounds=(0, 10))
    assert 10 <= equilibrium(m).markets[0].price <= 20
    found = find_equilibria(m)
    prices = [result.markets[0].price for result in found]
    assert found.continuum and (min(prices), max(prices)) == pytest.approx((10, 20))


def test_constant_returns_without_a_capacity():
    m = market([lambda q: 0.3 * q, lambda q: 0.7 * q], lambda p, s: (p >= 0, s >= 9 * p**-1.5))
    assert equilibrium(m).x == pytest.approx([0.3, 9 * 0.3**-1.5, 0])


@pytest.mark.parametrize("auctioned, permit, outputs", [(30, 15, [17, 26]), (100, 0, [32, 26])])
def test_permits_that_bind_and_that_do_not(auctioned, permit, outputs):
    m = permits.build()
    m.auctioned = auctioned
    equilibrium(m)
    # With a permit price t the outputs are 32 − t and 26, so that the emissions are 90 − 2t.
    assert m.permit_price.value == pytest.approx(permit) and m.price.value == pytest.approx(100 - sum(outputs))
    assert [firm.output.value for firm in m.firm.values()] == pytest.approx(outputs)


def test_a_dominant_firm_faces_a_fringe():
    """The fringe supplies p. The firm sees p = 30 − q − f with f as it is, so that p = q = f = 10."""
    m = pyo.ConcreteModel()
    m.anticipated, m.taken, m.dominant, m.fringe = pyo.Var(), pyo.Var(), pyo.Block(), pyo.Block()
    m.dominant.q, m.fringe.q = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.dominant.profit = pyo.Objective(expr=m.anticipated * m.dominant.q, sense=pyo.maximize)
    m.fringe.profit = pyo.Objective(expr=m.taken * m.fringe.q - m.fringe.q**2 / 2, sense=pyo.maximize)
    m.demand = pyo.Constraint(expr=m.anticipated == 30 - m.dominant.q - m.fringe.q)
    m.market = Complementarity(expr=complements(m.taken == m.anticipated, m.taken))
    assert equilibrium(m).x == pytest.approx([10, 10, 10]) and m.anticipated.value == pytest.approx(10)


def test_the_prices_of_a_transport_market_are_the_duals():
    m, mills, towns = spatial_market.build(), spatial_market.MILLS, spatial_market.DEMAND
    routes = spatial_market.FREIGHT
    rows = [[1.0 * (mill == place) - (town == place) for mill, town in routes] for place in [*mills, *towns]]
    limits = [mill["capacity"] for mill in mills.values()] + [-need for need in towns.values()]
    program = linprog([cost + mills[mill]["cost"] for (mill, _), cost in routes.items()], rows, limits)
    at_cost = [mill["cost"] for mill in mills.values()] + [0] * len(towns)
    assert [one.price for one in equilibrium(m).markets] == pytest.approx(at_cost - program.ineqlin.marginals)
    assert [load.value for load in m.carrier.loads.values()] == pytest.approx(program.x)


@pytest.mark.parametrize("normalised", ["numeraire", "sum", "not at all"])
@pytest.mark.parametrize("as_equality", [False, True])
def test_an_exchange_economy(normalised, as_equality):
    m, shares, owned = exchange_economy.build(), exchange_economy.SHARES, exchange_economy.ENDOWMENTS
    if normalised != "numeraire":
        m.price.unfix()
    if normalised == "sum":
        m.simplex = pyo.Constraint(expr=sum(m.price.values()) == 1)
    for good, one in m.market.items() if as_equality else ():
        m.price[good].setlb(0)
        one.set_value(
            complements(sum(home.uses[good] - home.owns[good] for home in m.household.values()) == 0, m.price[good])
        )
    prices = np.array([one.price for one in equilibrium(m).markets])
    shares, owned = np.array([*shares.values()]), np.array([*owned.values()])
    assert (owned @ prices) @ shares == pytest.approx(owned.sum(axis=0) * prices) and prices.min() > 0
    assert normalised != "sum" or prices.sum() == pytest.approx(1)


def test_a_shared_constraint_beside_a_market_has_its_own_multiplier():
    m = market(RISING, FORMS["one bound"])
    m.pipe = pyo.Constraint(expr=sum(m.firm[:].q) <= 5)
    result = equilibrium(m, equilibrium="variational")
    assert result.x == pytest.approx([11, 4, 1]) and result.prices["pipe"] == pytest.approx(5)
    assert equilibrium(m, weights=[1, 2]).x == pytest.approx([11, 3, 2])


def with_fixed_costs(demand, firms=1):
    """A plant of size 10 breaks even at a price of 5, and then only at full output."""
    m = market([lambda q, k=k: (2 + k) * q for k in range(firms)], lambda p, s: (p >= 0, s >= demand(p)))
    for firm in m.firm.values():
        firm.runs = pyo.Var(within=pyo.Binary)
        firm.size = pyo.Constraint(expr=firm.q <= 10 * firm.runs)
        firm.profit.expr -= 30 * firm.runs
    return m


@pytest.mark.parametrize("demand, firms", [(lambda p: 6, 1), (lambda p: 20 - p, 3), (lambda p: 30 / p, 1)])
def test_indivisible_plants_can_leave_no_clearing_price(demand, firms):
    result = solve(with_fixed_costs(demand, firms))
    assert result.status == "no_equilibrium" and find_equilibria(with_fixed_costs(demand, firms)).complete


@pytest.mark.parametrize("firms", [3, 40])
def test_indivisible_plants_can_have_one(firms):
    result = equilibrium(with_fixed_costs(lambda p: 26.5 - p, firms))
    assert result.markets[0].price == pytest.approx(6.5) and sum(result.x[2::2]) == 2


def test_integer_units_are_listed_with_their_prices():
    m = market([lambda q: q**2], lambda p, s: (s == 10 - p, p), within=pyo.Integers, bounds=(0, 9))
    found = find_equilibria(m)
    assert found.complete and [result.x.round(9).tolist() for result in found] == [[7, 3]]


def test_increasing_returns_are_not_left_at_their_first_order_point():
    m = market([lambda q: 8 * q - q**2 / 2], lambda p, s: (p >= 0, s >= 4), bounds=(0, 6))
    assert solve(m).status == "no_equilibrium"
    certificate = check_equilibrium(m, [4, 4])
    assert certificate.markets[0].clears and certificate.regret == pytest.approx(8)


def test_a_demand_that_only_tends_to_zero_is_not_met():
    m = complementarity.nonnegative(lambda p: [-1 / (1 + p)], [1e9])
    assert not check_equilibrium(m).is_equilibrium and solve(m, time_limit=1).status != "equilibrium"


def test_a_check_gives_the_imbalance_and_the_regrets():
    m = market(RISING, FORMS["one bound"])
    before, certificate = values(m), check_equilibrium(m, [6, 4, 2])
    assert not certificate and not certificate.markets["market"].clears and values(m) == before
    assert certificate.markets[0].imbalance == pytest.approx(-4) and "-4, not cleared" in str(certificate)
    assert [player.regret for player in certificate.players] == pytest.approx([0, 1])
    assert not check_equilibrium(m, [8.001, 6.001, 2.0005]) and check_equilibrium(m, [8 + 1e-8, 6, 2])


def test_a_price_that_a_solver_left_just_above_zero():
    m = market(RISING, lambda p, s: (p >= 0, s + 20 >= 16 - p))
    assert check_equilibrium(m, [1e-8, 0, 0]) and not check_equilibrium(m, [1e-3, 0, 0])


def test_electricity_is_cheaper_where_firms_take_the_prices():
    strategic, competitive = electricity.build(), electricity.build(competitive=True)
    equilibrium(strategic), equilibrium(competitive)
    assert competitive.price["city", "noon"].value < strategic.price["city", "noon"].value - 1


@pytest.mark.parametrize("options", [{}, {"method": "dc"}, {"proof": "local"}])
def test_many_price_takers(options):
    equilibrium(m := complementarity.price_takers(400 if not options else 20, 0), **options)
    assert complementarity.excess_supply(m) == pytest.approx(0, abs=1e-7)


def test_results_plot_and_games_pickle():
    m = exchange_economy.build()
    assert "price" in [ax.get_title() for ax in plot_result(solve(m), m).axes]
    m = complementarity.nonnegative(complementarity.billups, [0])
    assert plot_result(solve(m), m).axes[0].get_title() == "x"
    game = pickle.loads(pickle.dumps(read_model(m).game))
    assert solve(game).x == pytest.approx([1 + 1.01**0.5])


def test_the_command_line_gives_prices_and_checks_them(tmp_path, capsys):
    assert main(["solve", "models/permits.py", "--json"]) == 0
    (stored := tmp_path / "answer.json").write_text(capsys.readouterr().out)
    cleared = json.loads(stored.read_text())["markets"]["permits"]
    assert cleared["variable"] == "permit_price" and cleared["clears"] and cleared["price"] == pytest.approx(15)
    assert main(["check", "models/permits.py", "--point", str(stored)]) == 0
