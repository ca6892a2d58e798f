"""The persistent solver answers as the plain one does, whatever has changed."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pyomo.mpec import Complementarity, complements
from pytest import approx

import pyomo_gnep
from models import cournot
from models import receding_horizon as mpc
from pyomo_gnep.modeling.parameters import parametric
from pyomo_gnep.modeling.parameters.update import Update
from tests.helpers import values


def market():
    m = cournot.build()
    m.choke, m.slope, m.size = (pyo.Param(initialize=value, mutable=True) for value in (100.0, 1.0, 90.0))
    m.tax = pyo.Var(initialize=1)
    m.tax.fix()
    m.demand = m.price == m.choke - m.tax - m.slope * m.total
    m.firm["north"].output.setub(m.size)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def add_entrant(m):
    m.entrant = pyo.Block()
    m.entrant.output = pyo.Var(bounds=(0, 5))
    m.total.expr += m.entrant.output
    m.entrant.profit = pyo.Objective(expr=m.price * m.entrant.output, sense=pyo.maximize)


CHANGES = {
    "a Param in a slope": lambda m: m.choke.set_value(70),
    "a Param of another size": lambda m: m.choke.set_value(1e7),
    "a Param in a curvature": lambda m: m.slope.set_value(3),
    "a Param in a limit": lambda m: m.limit.set_value(20),
    "a Param in a bound": lambda m: m.size.set_value(4),
    "a fixed value": lambda m: m.tax.fix(30),
    "a new bound": lambda m: m.firm["south"].output.setub(3),
    "a bound on a price": lambda m: m.price.setlb(70),
    "fixing": lambda m: m.firm["west"].output.fix(1),
    "a domain": lambda m: setattr(m.firm["west"].output, "domain", pyo.Reals) or m.limit.set_value(3),
    "deactivating": lambda m: m.cap.deactivate(),
    "a constraint's expression": lambda m: m.cap.set_value(m.total <= 9),
    "an objective's expression": lambda m: m.firm["west"].profit.set_value(m.price * m.firm["west"].output),
    "a new constraint": lambda m: m.add_component("more", pyo.Constraint(expr=m.firm["north"].output <= 2)),
    "a new player": add_entrant,
}


@pytest.mark.parametrize("change", CHANGES)
def test_no_change_goes_unnoticed(change):
    kept, fresh, solver = market(), market(), pyo.SolverFactory("gnep_dc_persistent")
    for choke in (100, 101, 102, 103, 104):
        kept.choke = fresh.choke = choke
        solver.solve(kept)
    before = values(kept)
    for model in (kept, fresh):
        CHANGES[change](model)
    results = solver.solve(kept).game, pyomo_gnep.solve(fresh)
    assert results[0].status == "equilibrium" and values(kept) == approx(values(fresh)) and values(kept) != before
    assert results[0].prices == approx(results[1].prices)
    assert [player.payoff for player in results[0].players] == approx([player.payoff for player in results[1].players])


def test_a_closed_loop_is_not_read_at_every_step(monkeypatch):
    readings, read = [], parametric.read_model
    monkeypatch.setattr(parametric, "read_model", lambda *arguments: readings.append(1) or read(*arguments))
    A, B, C, _ = data = mpc.plant(1)
    controllers = (
        mpc.controller(mpc.build(*data), pyo.SolverFactory(name)) for name in ("gnep_dc", "gnep_dc_persistent")
    )
    plain, kept = (mpc.closed_loop(A, B, C, controller, 17) for controller in controllers)
    assert np.abs(plain - kept).max() < 1e-9 and len(readings) <= 3


def test_it_starts_from_the_last_answer_and_survives_bad_data():
    m, solver = market(), NewSolverFactory("gnep_dc_persistent")
    solver.set_instance(m)
    solver.solve()
    m.choke = float("nan")
    with pytest.raises(pyomo_gnep.ModelError, match="choke"):
        solver.solve()
    m.choke, m.limit = 99, -1
    assert solver.solve().game.status == "infeasible"
    m.limit = 50
    result = solver.solve().game
    assert result.source == "last answer" and result.x.sum() == approx(50)


def test_a_suffix_that_is_added_later_is_filled():
    m, solver = cournot.build(), pyo.SolverFactory("gnep_dc_persistent")
    solver.solve(m)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver.solve(m)
    assert m.dual[m.cap] == approx(14)


def test_the_recorded_model_is_still_checked_as_written(monkeypatch):
    m, solver = market(), pyo.SolverFactory("gnep_dc_persistent")
    for choke in range(100, 106):
        m.choke = choke
        assert solver.solve(m).game.status == "equilibrium"
    stale = Update.at
    monkeypatch.setattr(Update, "at", lambda shift, values: stale(shift, values - 1))
    assert solver.solve(m, time_limit=0.3).game.status != "equilibrium"


def test_an_external_function_is_asked_again():
    m, solver, data = market(), pyo.SolverFactory("gnep_dc_persistent"), {"fee": 0}
    m.fee = pyo.ExternalFunction(lambda _: data["fee"])
    m.firm["west"].profit.expr -= m.fee(m.choke) * m.firm["west"].output
    solver.solve(m)
    data["fee"] = 500
    assert solver.solve(m).game.x[2] == 0


def test_a_second_model_is_read_afresh():
    solver, first, second = pyo.SolverFactory("gnep_dc_persistent"), market(), market()
    with pytest.raises(ValueError, match="set_instance"):
        solver.solve()
    second.limit = 12
    assert [solver.solve(m, save_results=False).game.x.sum() for m in (first, second)] == approx([54, 12])


@pytest.mark.parametrize("has_market", [False, True])
def test_nonlinear_data_are_taken_in_without_reading(monkeypatch, has_market):
    """Two firms with unit cost c face the demand (size/price)^η. As price takers they have the cost c·q²/2 instead."""
    m = pyo.ConcreteModel()
    m.data = pyo.Param(["size", "η", "c"], initialize={"size": 10, "η": 1.5, "c": 1}, mutable=True)
    m.price, m.firm = pyo.Var(initialize=1), pyo.Block([0, 1])
    for firm in m.firm.values():
        firm.q = pyo.Var(bounds=(0.01, 1000), initialize=1)
        cost = m.data["c"] * (firm.q**2 / 2 if has_market else firm.q)
        firm.profit = pyo.Objective(expr=m.price * firm.q - cost, sense=pyo.maximize)
    total = sum(m.firm[:].q)
    if has_market:
        m.demand = Complementarity(expr=complements(m.price >= 0, total >= (m.data["size"] / m.price) ** m.data["η"]))
    else:
        m.demand = pyo.Constraint(expr=m.price == m.data["size"] * total ** (-1 / m.data["η"]))
    solver = pyo.SolverFactory("gnep_dc_persistent")
    for step, (size, eta, c) in enumerate([(10, 1.5, 1), (11, 1.4, 1.2), (9, 2, 1.5), (14, 1.1, 0.8)]):
        m.data.store_values({"size": size, "η": eta, "c": c})
        if step == 2:
            monkeypatch.setattr(parametric, "read_model", None)
        assert solver.solve(m).game.status == "equilibrium"
        expected = (c * size**eta / 2) ** (1 / (1 + eta)) if has_market else c / (1 - 1 / (2 * eta))
        assert m.price.value == pytest.approx(expected)
