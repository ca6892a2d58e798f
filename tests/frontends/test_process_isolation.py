"""The process is left as it was: its files, its threads, its signals, its other solvers and its terminal."""

import logging
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pyscipopt
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pytest import approx
from scipy import sparse

from benchmarks import games
from models import literature, paper_examples
from pyomo_gnep import ModelError, QuadraticGame, check_equilibrium, find_equilibria, solve
from pyomo_gnep.clock import Clock
from pyomo_gnep.subsolvers import piqp, pyomo_solvers
from tests.helpers import circles, duopoly


def test_an_ipopt_opt_in_the_working_directory_is_not_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pyomo_solvers, "ipopt_executable", lambda: None)
    (tmp_path / "ipopt.opt").write_text("output_file run.log\nmax_iter 0\n")
    (tmp_path / "run.log").write_text("an earlier run\n")
    assert solve(paper_examples.example_1(start=(0, 1)), method="dc", subsolver="ipopt").status == "equilibrium"
    assert (tmp_path / "run.log").read_text() == "an earlier run\n"


def test_highs_can_be_given_other_threads_afterwards():
    def ours_and_then_theirs():
        find_equilibria(paper_examples.example_1())
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(0, 1))
        m.goal, m.half = pyo.Objective(expr=-m.x), pyo.Constraint(expr=2 * m.x <= 1)
        return pyo.SolverFactory("highs").solve(m, options={"threads": 7})

    with ThreadPoolExecutor(1) as fresh:  # HiGHS has a pool for each thread
        pyo.assert_optimal_termination(fresh.submit(ours_and_then_theirs).result())


@pytest.fixture
def during_scip(monkeypatch):
    """A list of things to do whenever SCIP is run. It may be run only without the interpreter's lock."""
    actions = []

    class Watched(pyscipopt.Model):
        optimize = None

        def optimizeNogil(self):
            for action in actions:
                action(self)
            super().optimizeNogil()

    monkeypatch.setattr(pyscipopt, "Model", Watched)
    return actions


def test_scip_leaves_a_users_signal_handler_alone(during_scip):
    catches, heard = [], []
    during_scip += [lambda model: catches.append(model.getParam("misc/catchctrlc"))]
    during_scip += [lambda _: signal.raise_signal(signal.SIGINT)]
    before = signal.signal(signal.SIGINT, lambda *_: heard.append(1))
    try:
        assert solve(circles()).status == "equilibrium"
    finally:
        signal.signal(signal.SIGINT, before)
    assert heard and catches and not any(catches)


def test_ctrl_c_in_a_check_is_no_verdict(during_scip):
    during_scip += [lambda _: signal.raise_signal(signal.SIGINT)]
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            check_equilibrium(circles(), [-1, 0, 0.6, -0.8])
    finally:
        signal.signal(signal.SIGINT, before)


def test_scips_errors_stay_off_the_terminal_and_others_reach_it(during_scip, capfd):
    def fail_and_talk(model):
        with pytest.raises(KeyError):
            model.setIntParam("no/such", 1)
        os.write(2, b"the user's own line\n")

    during_scip.append(fail_and_talk)
    assert check_equilibrium(circles(), [-1, 0, 0.6, -0.8])
    assert set(capfd.readouterr().err.splitlines()) == {"the user's own line"}


def test_piqp_is_not_started_on_what_it_cannot_finish():
    n, rng = 3000, np.random.default_rng(0)
    B = sparse.csr_array((np.ones(6 * n), rng.integers(0, n, (2, 6 * n))), shape=(n, n))
    limits = np.full(1, -np.inf), np.ones(1), np.zeros(n), np.ones(n)
    tangled, plain = B + B.T + 50 * sparse.eye_array(n), sparse.eye_array(n)
    answers = [piqp.solve_sparse(Q, -np.ones(n), np.ones((1, n)), limits, Clock(2)) for Q in (tangled, plain)]
    assert answers[0] is None and answers[1].x == approx(1 / n)


@pytest.mark.parametrize("limit", [1e20, 1e30, 1e300])
def test_a_huge_limit_is_none(limit):
    m = literature.pursuit()
    m.off = pyo.Constraint(expr=(-limit, sum(m.player[:].x), limit))
    assert solve(m, time_limit=5, load_solutions=False).status == "no_equilibrium"
    endless = QuadraticGame([1], [[0]], [-1], lb=-limit, ub=limit, A=[[1]], b=[limit])
    assert solve(endless).unbounded_player == solve(endless.to_pyomo()).unbounded_player == "player[0]"


def test_importing_loads_no_numerical_library():
    code = "import sys, pyomo_gnep; print(*{'scipy', 'casadi', 'pyomo_gnep.api'} & set(sys.modules))"
    assert not subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip()


@pytest.mark.parametrize("load_solutions", [True, False])
def test_the_rc_suffix_is_the_worth_of_a_bound(load_solutions):
    """With x held at 2 and x + y ≤ 6, the price 12 − x − y gives y a price of 2 on the cap, which x pays too."""
    m, x, y = duopoly()
    x.setub(2)
    m.cap = pyo.Constraint(expr=x + y <= 6)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.rc[x] = 99.0
    results = pyo.SolverFactory("gnep_dc").solve(m, load_solutions=load_solutions)
    if not load_solutions:
        m.solutions.load_from(results)
    assert (m.rc[x], m.rc[y]) == approx((2, 0)) and results.solver.time == results.game.seconds > 0
    assert NewSolverFactory("gnep_dc").solve(m).solution_loader.get_reduced_costs()[x] == approx(2)


def test_a_closed_plant_has_the_least_multiplier_that_explains_it():
    m, x, _ = duopoly()
    x.setub(1)
    m.player[0].opens = pyo.Var(within=pyo.Binary)
    m.player[0].plant = pyo.Constraint(expr=x <= 1e6 * m.player[0].opens)
    m.player[0].goal.expr -= 9 * m.player[0].opens
    assert solve(m).prices["player[0].plant"] == approx(6)


def test_a_logger_as_tee(caplog):
    with caplog.at_level(logging.INFO, "audit"):
        NewSolverFactory("gnep_dc").solve(duopoly()[0], tee=logging.getLogger("audit"))
    assert "gnep_dc: 2 players" in caplog.messages[0] and caplog.messages[-1].startswith("equilibrium")


def test_a_block_without_an_objective_is_told_so():
    m = games.cournot(2, 0)
    next(m.firm[1].component_objects(pyo.Objective)).deactivate()
    with pytest.raises(ModelError, match=r"firm\[1\] has no active Objective"):
        solve(m)
