"""Players with too many integers to list. SCIP, called directly, and dynamic programming are the judges."""

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import applications
from benchmarks.by_hand import Potential
from pyomo_gnep import check_equilibrium, solve
from tests.helpers import needs_scip_interface


@pytest.mark.parametrize(
    "build", [lambda: applications.lot_sizing(3, 8, 0), lambda: applications.unit_commitment(2, 0, units=2, hours=10)]
)
def test_games_with_a_potential(build):
    result = solve(model := build())
    assert result.status == "equilibrium" and {player.proof for player in result.players} == {"HiGHS's dual bound"}
    assert Potential(model).regret(result.x) < 1e-6


def test_the_regret_of_staying_out_is_the_monopoly_profit():
    model = applications.lot_sizing(2, 8, 1)
    judge, nothing = Potential(model), np.zeros(64)
    best = [-judge.value(judge.response(k, nothing)[0]) for k in range(2)]
    assert [player.regret for player in check_equilibrium(model, nothing).players] == pytest.approx(best, rel=1e-6)


def orders(demand, setup=300):
    """Uncapacitated lot sizing, with its optimum by Wagner and Whitin's recursion."""
    m, T = pyo.ConcreteModel(), range(len(demand))
    m.ordered, m.stock = pyo.Var(T, bounds=(0, None)), pyo.Var(T, bounds=(0, None))
    m.placed = pyo.Var(T, within=pyo.Binary)
    m.flow = pyo.Constraint(T, rule=lambda m, t: (m.stock[t - 1] if t else 0) + m.ordered[t] == demand[t] + m.stock[t])
    m.only = pyo.Constraint(T, rule=lambda m, t: m.ordered[t] <= sum(demand[t:]) * m.placed[t])
    m.cost = pyo.Objective(expr=sum(setup * m.placed[t] + m.stock[t] for t in T))
    least = [0]
    for t in T:
        least.append(min(least[s] + setup + sum((u - s) * demand[u] for u in range(s, t + 1)) for s in range(t + 1)))
    return m, least[-1]


@pytest.mark.parametrize(
    "solver, name",
    [(None, "HiGHS"), ("highs", "highs"), pytest.param("scip_direct", "scip_direct", marks=needs_scip_interface)],
)
def test_a_linear_program_on_each_global_solver(solver, name):
    model, least = orders(np.random.default_rng(0).integers(20, 100, 24).tolist())
    (player,) = solve(model, global_solver=solver).players
    assert player.payoff == pytest.approx(least) and player.proof == f"{name}'s dual bound" and not player.deviates
    assert check_equilibrium(model, global_solver=solver).is_equilibrium


@needs_scip_interface
def test_a_named_solver_takes_quadratic_responses():
    result = solve(model := applications.lot_sizing(2, 7, 0), global_solver="scip_direct")
    assert result.status == "equilibrium" and Potential(model).regret(result.x) < 1e-6


def test_a_named_solver_is_cross_checked(monkeypatch):
    from pyomo_gnep.subsolvers.solution import GlobalOutcome

    monkeypatch.setattr(
        "pyomo_gnep.responses.routes.global_search.named_solver.solve_globally",
        lambda *_: GlobalOutcome(np.zeros(28), 0.0, 0.0),
    )
    certificate = check_equilibrium(applications.lot_sizing(1, 7, 0), np.zeros(28), global_solver="highs")
    assert certificate.players[0].deviates and not certificate.players[0].proof


def test_a_global_solver_that_is_missing_or_unfit_is_named():
    with pytest.raises(ValueError, match="global_solver.*'absent' is not available"):
        solve(applications.lot_sizing(2, 7, 0), global_solver="absent")
    with pytest.raises(ValueError, match="'highs' cannot solve a player's problem"):
        solve(applications.lot_sizing(2, 7, 0), global_solver="highs", time_limit=2)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e6])
def test_a_loose_big_m_in_any_units(unit):
    demand = np.random.default_rng(1).integers(20, 100, 30)
    model, least = orders((unit * demand).tolist(), setup=300 * unit)
    for t, row in model.only.items():
        row.set_value(model.ordered[t] <= max(1e9, 1e6 * unit) * model.placed[t])
    result = solve(model)
    assert result.status == "equilibrium" and result.players[0].payoff == pytest.approx(least)
