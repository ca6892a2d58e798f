"""A subsolver that fails, returns NaN or runs out of time never produces a claim. Faults go into the libraries."""

import signal
from itertools import count

import daqp
import highspy
import numpy as np
import pyomo.environ as pyo
import pyscipopt
import pytest

from benchmarks import games, judges
from models import literature
from pyomo_gnep import QuadraticGame, check_equilibrium, find_equilibria, solve
from pyomo_gnep.search import schedule
from tests.helpers import circles

FAULTS = ["fails", "nan", "out of time", "says infeasible"]


def break_highs(monkeypatch, fault):
    statuses = {
        "fails": "kSolveError",
        "out of time": "kTimeLimit",
        "says infeasible": "kInfeasible",
        "nan": "kOptimal",
    }

    class Broken(highspy.Highs):
        def getModelStatus(self):
            return getattr(highspy.HighsModelStatus, statuses[fault])

        def getDualRay(self):
            return highspy.HighsStatus.kOk, True, np.zeros(self.getNumRow()) + (fault == "says infeasible")

        def getSolution(self):
            solution = super().getSolution()
            solution.col_value = [np.nan] * self.getNumCol()
            return solution

    monkeypatch.setattr(highspy, "Highs", Broken)


def break_scip(monkeypatch, fault):
    class Broken(pyscipopt.Model):
        def optimizeNogil(self):
            if fault == "fails":
                raise Exception("SCIP: error in LP solver!")
            if fault in ("out of time", "says infeasible"):
                self.setParam("limits/time", 0)
            super().optimizeNogil()

        def getStatus(self):
            return "infeasible" if fault == "says infeasible" else super().getStatus()

        def getDualbound(self):
            return np.nan if fault == "nan" else super().getDualbound()

        def getSolVal(self, *arguments):
            return np.nan if fault == "nan" else super().getSolVal(*arguments)

    monkeypatch.setattr(pyscipopt, "Model", Broken)


def break_daqp(monkeypatch, fault):
    class Broken(daqp.Model):
        def solve(self):
            x, value, _, details = super().solve()
            flag = {"fails": -2, "out of time": -7, "says infeasible": -1}.get(fault, 1)
            return x * (np.nan if fault == "nan" else 0), value, flag, details

    monkeypatch.setattr(daqp, "Model", Broken)
    monkeypatch.setattr("piqp.PIQP_SOLVED", None)


def break_ipopt(monkeypatch, fault):
    import casadi

    statuses = {"fails": "Restoration_Failed", "out of time": "Maximum_WallTime_Exceeded", "nan": "Solve_Succeeded"}

    class Broken:
        def __init__(self, *_):
            pass

        def __call__(self, x0, lbg, **_):
            return {"x": casadi.DM(x0 * (np.nan if fault == "nan" else 1)), "lam_g": casadi.DM.zeros(len(lbg))}

        def stats(self):
            return {"return_status": statuses.get(fault, "Infeasible_Problem_Detected")}

    monkeypatch.setattr(casadi, "nlpsol", Broken)


@pytest.mark.parametrize("fault", FAULTS)
def test_highs_cannot_cause_a_proof(monkeypatch, fault):
    break_highs(monkeypatch, fault)
    assert solve(games.nonconvex(3, 3, 13), time_limit=0.5).status == "not_found"
    assert not find_equilibria(games.nonconvex(2, 2, 6), time_limit=0.5).complete


def test_a_wrong_tableau_cannot_drop_a_node(monkeypatch):
    """With every pivot taken for too small, each violated row passes for a certificate until it is checked."""
    monkeypatch.setattr("pyomo_gnep.algebra.tableaux.MIN_TABLEAU_PIVOT", 2.0)
    monkeypatch.setattr(schedule, "SCHEDULE", [source for source in schedule.SCHEDULE if source.is_exact])
    game = games.nonconvex(3, 3, 1)
    found = find_equilibria(game)
    assert found.complete and len(found) == len(judges.box_equilibria(game)) > 0


@pytest.mark.parametrize("fault", FAULTS)
def test_scip_cannot_cause_a_certificate(monkeypatch, fault):
    break_scip(monkeypatch, fault)
    model = circles()
    for player in model.p.values():
        player.x.set_values({0: 1, 1: 0})
    assert solve(model, time_limit=0.5).status in ("uncertified", "not_found")


def too_large_for_a_table():
    """Each of 2×14 items is worth taking, whatever the rival does: one equilibrium among 2^28 profiles.

    One player meets the rival's next item, so that the game does not fall into parts.
    """
    m = pyo.ConcreteModel()
    m.p = pyo.Block([0, 1])
    for p in m.p.values():
        p.x = pyo.Var(range(14), within=pyo.Binary)
    for k, p in m.p.items():
        p.goal = pyo.Objective(expr=sum(x * (m.p[1 - k].x[(i + k) % 14] - 2) for i, x in p.x.items()))
    return m


def test_the_master_problem_decides_when_scip_works():
    found = find_equilibria(too_large_for_a_table())
    assert found.complete and [result.x.tolist() for result in found] == [[1] * 28]


@pytest.mark.parametrize("fault", FAULTS)
def test_scip_cannot_cause_a_proof(monkeypatch, fault):
    break_scip(monkeypatch, fault)
    assert not find_equilibria(too_large_for_a_table(), time_limit=0.5).complete


@pytest.mark.parametrize("fault", [*FAULTS, "stays put"])
def test_a_broken_qp_solver_cannot_hide_a_gain(monkeypatch, fault):
    break_daqp(monkeypatch, fault)
    game = QuadraticGame([2], [[2, 1], [1, 2]], [-3, -3], lb=0, A=[[1, 1]], b=[5])
    assert check_equilibrium(game, [0, 0]).regret == pytest.approx(3)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_ipopt_cannot_hide_a_gain(monkeypatch, fault):
    break_ipopt(monkeypatch, fault)
    break_scip(monkeypatch, "fails")
    assert not check_equilibrium(literature.oligopoly(), [1] * 5).is_equilibrium


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(("subsolver", "spoil"), [("highs", break_highs), ("ipopt", break_ipopt), ("auto", break_daqp)])
def test_the_dc_search_stays_honest(monkeypatch, fault, subsolver, spoil):
    spoil(monkeypatch, fault)
    game = games.nonconvex(2, 2, 0)
    result = solve(game, method="dc", subsolver=subsolver, time_limit=1)
    assert result.status == "not_found" or (
        result.status == "equilibrium" and judges.nonconvex_regret(game, result.x) < 1e-9
    )


def test_ctrl_c_returns_the_best_point_so_far():
    lines = count()

    class Keyboard:
        def write(self, text):
            if next(lines) == 8:
                signal.raise_signal(signal.SIGINT)

        def flush(self):
            pass

    game = games.nonconvex(30, 6, 0)
    result = solve(game, tee=Keyboard())
    assert (result.status, result.stop_reason) == ("not_found", "interrupted")
    assert result.regret == pytest.approx(judges.nonconvex_regret(game, result.x))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
