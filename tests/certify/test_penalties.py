"""Large penalties, which must neither widen the tolerance nor round a gain away. Answers are closed forms."""

import pyomo.environ as pyo
import pytest

from pyomo_gnep import check_equilibrium, optimize_equilibrium, solve


def two_plants(cost, capacity=10, domain=pyo.Reals):
    m = pyo.ConcreteModel()
    m.firm = pyo.Block()
    m.firm.x, m.firm.y = (pyo.Var(bounds=(0, capacity), within=domain) for _ in range(2))
    m.firm.cost = pyo.Objective(expr=cost(m.firm.x, m.firm.y))
    return m


@pytest.mark.parametrize("penalty, demand", [(1e4, 8000), (1e7, 8000), (1e10, 800)])
def test_the_cheaper_plant_meets_a_penalised_demand(penalty, demand):
    m = two_plants(lambda x, y: 20 * x + 20.1 * y + penalty * (x + y - demand) ** 2, 1.25 * demand)
    result = solve(m)
    assert result.status == "equilibrium" and result.x == pytest.approx([demand, 0], abs=1e-3 * demand)
    for share in (0, 0.4):
        assert not check_equilibrium(m, [share * demand, (1 - share) * demand + 1e-9]).is_equilibrium


@pytest.mark.parametrize(
    "cost, point",
    [
        (lambda x, y: x**2 + y**2 + 1e12 * (x + y - 8) ** 2, [0, 8]),
        (lambda x, y: -pyo.log(1 + x) - pyo.log(1 + y) + 1e12 * (x + y - 8) ** 2, [0, 8]),
        (lambda x, y: 0 * x**2 - x + y + 1e6 * abs(x + y - 15), [7.5, 7.5]),
        (lambda x, y: 1.25 * x**2 - 9.3 * x - 0.5 * y + 1e8 * abs(x + y - 9.1), [3.8, 5.3 + 1e-10]),
        (lambda x, y: -x - 2 * y + 1e7 * (x + y - 8) + 1e7 * abs(x + y - 8), [4, 4]),
    ],
)
def test_a_penalty_on_every_variable_hides_no_gain_along_its_flat_direction(cost, point):
    assert not check_equilibrium(two_plants(cost), point, time_limit=2).is_equilibrium


def test_the_best_equilibrium_does_not_slide_along_a_flat_direction():
    m = two_plants(lambda x, y: x + 2 * y + 1e10 * (x + y - 8) ** 2)
    assert optimize_equilibrium(m, m.firm.y, pyo.maximize, time_limit=1).objective == pytest.approx(0, abs=1e-4)


PENALTIES = {"tie": lambda x, y: (x - y) ** 2, "ends": lambda x, y: x * (10 - x) + y * (10 - y)}


def two_optima(rival, penalty, kind, domain):
    """At (0, 0) and (10, 10), whose costs are equal at rival = 4.905."""

    def cost(x, y):
        tie = 0 if kind == "tie" else (x - y) ** 2
        return 0.25 * (x - 5) ** 2 - (x - rival) ** 2 + 0.19 * y + tie + penalty * PENALTIES[kind](x, y)

    return two_plants(cost, domain=domain)


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize("kind", PENALTIES)
@pytest.mark.parametrize("penalty", [1e10, 1e13, 1e17])
def test_a_large_penalty_does_not_hide_the_better_of_two_optima(penalty, kind, domain):
    assert not check_equilibrium(two_optima(4.905 + 5e-5, penalty, kind, domain), [10, 10], time_limit=1).is_equilibrium


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize("kind", PENALTIES)
def test_the_better_optimum_beside_a_large_penalty_is_certified(kind, domain):
    assert check_equilibrium(two_optima(4.9, 1e10, kind, domain), [10, 10]).is_equilibrium


@pytest.mark.parametrize("point", [[5, 0, 3], [5 + 1e-11, 0, 3], [2, 3, 3]])
def test_the_last_digits_of_a_rival_in_a_penalty_hide_no_gain(point):
    m = two_plants(lambda x, y: 0)
    m.rival = pyo.Block()
    m.rival.z = pyo.Var(bounds=(0, 10))
    m.rival.cost = pyo.Objective(expr=(m.rival.z - 3) ** 2)
    m.firm.cost.expr = 2 * m.firm.x + m.firm.y + 1e13 * (m.firm.x + m.firm.y + m.rival.z - 8) ** 2
    assert not check_equilibrium(m, point, time_limit=1).is_equilibrium


@pytest.mark.parametrize("penalty", [1e8, 1e10, 1e12])
def test_an_optimum_inside_the_kink_of_a_penalty_is_not_lost(penalty):
    """Along x + y = 10.3 the first two terms are least at x = 4.4. The third variable makes the cost concave."""
    m = two_plants(lambda x, y: 0)
    x, y = m.firm.x, m.firm.y
    m.firm.z = z = pyo.Var(bounds=(0, 1))
    m.firm.cost.expr = 1.5 * (x - 4.4) ** 2 + 0.7 * (y - 5.9) ** 2 - z**2 + penalty * abs(x + y + z - 11.3)
    firm = check_equilibrium(m, [10, 0.3, 1]).players["firm"]
    assert firm.deviates and firm.best_response == pytest.approx([4.4, 5.9, 1], abs=0.05)


def test_two_coupled_integers_gain_by_a_step_together():
    """Along the tie the cost is x·(x − 7606), so the last step gains 1 of 14 million."""
    m = two_plants(lambda x, y: x * (x - 8296) + 690 * y + 1e10 * (x - y) ** 2, 5000, pyo.Integers)
    certificate = check_equilibrium(m, [3802, 3802], time_limit=3)
    assert not certificate.is_equilibrium and certificate.players[0].regret_bound >= 1
