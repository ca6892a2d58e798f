"""The solver behaves as Pyomo's users expect."""

import logging
import pickle
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory

from benchmarks import games
from models import cournot, literature
from models.paper_examples import example_1
from pyomo_gnep import ModelError, solve
from tests.helpers import duopoly, values


def solver(**options):
    return pyo.SolverFactory("gnep_dc", **options)


def test_a_solve_loads_the_point_and_reads_as_optimal(capsys):
    m, x, y = duopoly()
    with solver() as opened:
        assert opened.available()
        results = opened.solve(m)
    pyo.assert_optimal_termination(results)
    assert (x.value, y.value) == pytest.approx((4, 4), abs=1e-9)
    assert results.extra_info.game is results.game
    assert pickle.loads(pickle.dumps(results)).game.status == "equilibrium"
    assert capsys.readouterr() == ("", "")
    results.write()
    assert "Termination condition: optimal" in capsys.readouterr().out


@pytest.mark.parametrize(
    "run",
    [
        lambda m, options: solver().solve(m, **options),
        lambda m, options: solver().solve(m, options=options),
        lambda m, options: solver(options=options).solve(m),
        lambda m, options: solver().solve(m, options=" ".join(f"{k}={v}" for k, v in options.items())),
        lambda m, options: NewSolverFactory("gnep_dc").solve(m, solver_options=options),
    ],
)
def test_every_way_to_give_options_is_obeyed_and_validated(run):
    assert run(literature.harker(), {"method": "dc", "tol": 1e-7}).game.source == "local search"
    with pytest.raises(ValueError, match="Did you mean 'time_limit'"):
        run(literature.harker(), {"time_limt": 3})


@pytest.mark.parametrize(
    "options",
    [{"method": "fast"}, {"tol": -1}, {"time_limit": float("nan")}, {"seed": 1.5}, {"subsolver": "nonesuch"}]
    + [{"weights": [1, 0]}, {"weights": [1]}, {"weights": {"nobody": 1}}, {"executor": 2}, {"alpha": [1, 2, 3]}],
)
def test_bad_option_values_are_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        solve(literature.harker(), **options)


def test_keywords_last_one_solve_and_standing_options_last():
    opened = solver()
    opened.solve(literature.harker(), options={"method": "dc"})
    assert opened.solve(literature.harker()).game.source != "local search"
    opened.options["method"] = "dc"
    assert opened.solve(literature.harker()).game.source == "local search"


def test_deferred_loading():
    model = cournot.build()
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    before = values(model)
    results = solver().solve(model, load_solutions=False)
    assert values(model) == before and not model.dual
    model.solutions.load_from(results)
    assert (model.price.value, model.firm["north"].output.value, model.dual[model.cap]) == pytest.approx((46, 22, 14))


def test_the_new_interface():
    m, x, _ = duopoly()
    results = NewSolverFactory("gnep_dc").solve(m, load_solutions=False, time_limit=5)
    assert x.value is None and results.extra_info.game.status == "equilibrium"
    assert pyo.check_optimal_termination(results)
    results.solution_loader.load_vars()
    assert x.value == pytest.approx(4)


def test_the_log_goes_to_the_screen_and_to_a_file(tmp_path, capsys):
    solver().solve(example_1((0, 1)), method="dc", tee=True, logfile=tmp_path / "log")
    printed = capsys.readouterr().out
    assert printed == (tmp_path / "log").read_text()
    assert "local search" in printed and "regret" in printed and printed.splitlines()[-1].startswith("equilibrium")


def test_no_equilibrium_loads_the_least_regret_with_a_warning(caplog):
    model = literature.pursuit()
    with caplog.at_level(logging.WARNING):
        results = solver().solve(model)
    game = results.game
    assert game.status == "no_equilibrium" and not pyo.check_optimal_termination(results)
    assert list(values(model).values()) == list(game.x) and "not a certified equilibrium" in caplog.text
    x, y = game.x
    assert game.regret == pytest.approx(max((x - y) ** 2, (1 + abs(y)) ** 2 - (x - y) ** 2))
    assert game.regret == min(step.regret for step in game.history if step.regret is not None)


def test_an_uncertified_point_does_not_read_as_optimal():
    # SCIP has no arctangent, the cost is neither convex nor separable, and there are too many variables to bisect.
    m = pyo.ConcreteModel()
    m.a = pyo.Block()
    m.a.x = pyo.Var(range(8), bounds=(-5, 5))
    m.a.cost = pyo.Objective(expr=pyo.atan(sum((x - 0.5) ** 2 for x in m.a.x.values())))
    results = solver().solve(m, time_limit=2)
    assert results.game.status == "uncertified" and not pyo.check_optimal_termination(results)
    assert results.game.x == pytest.approx([0.5] * 8) and "for a: SCIP cannot take" in results.game.message
    assert 'local optimum is shown for a, which proof="local" accepts' in results.game.message


def test_running_out_of_time():
    results = solver().solve(games.nonconvex(30, 6, 0).to_pyomo(), timelimit=1.5)
    assert (results.game.status, results.game.stop_reason) == ("not_found", "time_limit")
    assert results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit


def test_an_infeasible_model_is_untouched_and_its_conflict_named():
    m, x, y = duopoly()
    x.value = 7
    m.few, m.many, m.idle = (pyo.Constraint(expr=row) for row in (x + y <= 1, x + 2 * y >= 5, x - y <= 50))
    results = solver().solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert (x.value, y.value) == (7, None)
    assert {"few", "many"} <= set(results.game.conflict) and "idle" not in results.game.conflict


def test_the_same_seed_gives_the_same_search():
    first, second = (solve(games.planted(6, 5, 3), seed=7) for _ in range(2))
    assert (first.x == second.x).all()
    assert [step.regret for step in first.history] == [step.regret for step in second.history]


def test_arrays_are_sent_to_the_function():
    with pytest.raises(ModelError, match="pyomo_gnep.solve"):
        solver().solve(games.nonconvex(2, 2, 0))


def test_the_pyomo_command_finds_the_solver_without_an_import(tmp_path):
    (tmp_path / "game.py").write_text(
        "import pyomo.environ as pyo\nmodel = pyo.ConcreteModel()\nmodel.p = pyo.Block([0, 1])\n"
        "for p in model.p.values():\n    p.q = pyo.Var()\n"
        "for p in model.p.values():\n    p.f = pyo.Objective(expr=p.q * (model.p[0].q + model.p[1].q - 12))\n"
    )
    main = "from pyomo.scripting.pyomo_main import main; main()"
    command = [
        sys.executable,
        "-c",
        main,
        "solve",
        "--solver=gnep_dc",
        "--solver-options=method=dc tol=1e-7",
        "game.py",
    ]
    subprocess.run([*command, "--summary", "--save-results=out.json"], cwd=tmp_path, check=True, capture_output=True)
    stored = (tmp_path / "out.json").read_text()
    assert '"optimal"' in stored and "p[1].q" in stored


def test_importing_loads_no_solver():
    code = "import sys, pyomo_gnep; print(*{'casadi', 'pyscipopt', 'highspy', 'matplotlib', 'dask'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"
