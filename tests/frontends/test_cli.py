"""The command line, the reports and the plots."""

import io
import json
from pathlib import Path

import pytest

from benchmarks import games
from models import literature
from models.paper_examples import example_1
from pyomo_gnep import ModelError, plot_landscape, plot_regrets, plot_result, read_nfg, solve
from pyomo_gnep.frontends.cli import main

MODELS = Path(__file__).parents[2] / "models"
PURSUIT = "from models.literature import pursuit\nprint('chatter')\nmodel = pursuit()\n"
ABSTRACT = """import pyomo.environ as pyo
model = pyo.AbstractModel()
model.names = pyo.Set()
model.target = pyo.Param(model.names)
@model.Block(model.names)
def firm(b, name):
    b.x = pyo.Var()
    b.goal = pyo.Objective(expr=(b.x - b.model().target[name]) ** 2)
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        return main(list(map(str, arguments))), *capsys.readouterr()

    return command


def test_solve_then_check_the_json(run):
    code, out, err = run("solve", MODELS / "cournot.py", "--json", "--time-limit", 20)
    answer = json.loads(out)
    assert (code, err, answer["format_version"], answer["status"]) == (0, "", 1, "equilibrium")
    assert answer["x"] == pytest.approx([22, 18, 14]) and answer["players"]["firm[west]"]["payoff"] == pytest.approx(
        392
    )
    Path("point.json").write_text(out, encoding="utf-16")
    assert run("check", MODELS / "cournot.py", "--point", "point.json")[0] == 0
    assert run("check", MODELS / "cournot.py", "point.json")[0] == 0
    assert "another game" in run("check", MODELS / "river_basin.py", "point.json")[2]


def test_a_stored_result_of_format_1_is_read(run):
    assert run("check", MODELS / "battle.nfg", Path(__file__).with_name("result_format_1.json"))[0] == 0


@pytest.mark.parametrize(
    ("point", "code", "status"),
    [
        ({"a.x": 1, "b.y": 0.25}, 0, "equilibrium"),
        ([0, 0], 1, "not_equilibrium"),
        ([3, 0], 1, "not_equilibrium"),
        ({"a.x": 1}, 2, "error"),
        ([1, "one"], 2, "error"),
        ({"format_version": 99, "x": [1, 0.25]}, 2, "error"),
    ],
)
def test_check_as_json(run, point, code, status):
    Path("point.json").write_text(json.dumps(point))
    found, out, _ = run("check", MODELS / "paper_examples.py", "--point", "point.json", "--json")
    assert (found, json.loads(out, parse_constant=pytest.fail)["status"]) == (code, status)


def test_check_says_who_would_deviate(run):
    code, out, _ = run("check", MODELS / "paper_examples.py", "--point", "-1/2,0")
    assert code == 1 and "a would gain 0.75 by moving to x = " in out


def test_none_found_and_only_json_on_standard_output(run):
    Path("game.py").write_text(PURSUIT)
    code, out, err = run("solve", "game.py", "--json", "--tee")
    assert code == 1 and json.loads(out)["status"] == "no_equilibrium" and "chatter" in err
    assert "would gain" in run("solve", "game.py")[1]


def test_all_equilibria(run):
    code, out, _ = run("solve", MODELS / "battle.nfg", "--all", "--json")
    answer = json.loads(out)
    assert code == 0 and answer["complete"]
    assert [listed["x"][0] for listed in answer["equilibria"]] == pytest.approx([0, 0.6, 1])


def test_two_tables(run):
    assert json.loads(run("solve", MODELS / "row.csv", MODELS / "column.csv", "--json")[1])["x"][0] == pytest.approx(
        1 / 3
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_abstract_model_with_its_data(run, encoding):
    Path("game.py").write_text(ABSTRACT, encoding=encoding)
    Path("game.dat").write_text("set names := a b;\r\nparam target := a 1 b 2;\r\n", encoding=encoding)
    assert json.loads(run("solve", "game.py", "game.dat", "--json")[1])["x"] == pytest.approx([1, 2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve missing.nfg", "missing.nfg cannot be read"),
        ("solve broken.py", "broken.py, line 2: NameError"),
        ("solve empty.py", "defines 0 models"),
        ("solve abstract.py", "AbstractModel"),
        ("solve abstract.py broken.dat", "broken.dat"),
        ("solve game.xlsx", "Cannot tell"),
        ("solve battle.nfg --tol big", "tol"),
        ("solve battle.nfg --fast", "--fast"),
        ("solve battle.nfg --plot nowhere/a.png", "nowhere"),
        ("solve battle.nfg --logfile nowhere/log", "nowhere"),
        ("check battle.nfg", "--point"),
        ("check battle.nfg --point 1,0", "4 variables"),
        ("check battle.nfg --point broken.py", "line 2: this is not JSON"),
        ("", "required"),
    ],
)
def test_a_mistake_is_one_line(run, arguments, message):
    files = {"broken.py": "\nnonsense", "empty.py": "", "abstract.py": ABSTRACT, "broken.dat": "param := ;;"}
    for name, text in (files | {"battle.nfg": (MODELS / "battle.nfg").read_text()}).items():
        Path(name).write_text(text)
    code, out, err = run(*arguments.split())
    assert (code, out, err.count("\n")) == (2, "", 1) and message in err


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_on_a_terminal_only(monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", screen)
    solve(games.nonconvex(30, 6, 0), time_limit=2)
    assert ("least regret" in screen.getvalue()) == is_terminal


def test_names_stay_text_in_tables_and_plots(tmp_path):
    name = "<b>$\\bad{$\x1b[2J"
    (tmp_path / "game.nfg").write_text(f'NFG 1 R "" {{ "{name}" "=1+1" }} {{ 1 1 }} 1 2')
    result = solve(read_nfg(tmp_path / "game.nfg"))
    assert "\x1b" not in str(result) and "&lt;b&gt;" in result._repr_html_()
    plot_regrets(result).savefig(tmp_path / "regrets.svg")
    assert "=1+1" in (tmp_path / "regrets.svg").read_text()


def test_the_landscape_shows_the_true_response_curves():
    model = example_1((0, 1))
    result = solve(model, method="dc")
    lines = {line.get_label(): line.get_data() for line in plot_landscape(result, model).axes[0].lines}
    x, y = lines["best response of b"]
    assert y == pytest.approx(x / 4)
    assert [lines["search path"][0][0], lines["search path"][1][0]] == [0, 1]


@pytest.mark.parametrize("build", [literature.harker, literature.pursuit, literature.knapsack, literature.oligopoly])
def test_plots_of_each_kind_of_game(build, tmp_path):
    model = build()
    result = solve(model)
    figure = plot_result(result, model)
    figure.savefig(tmp_path / "plot.png")
    titles = {ax.get_title() for ax in figure.axes}
    assert "Regret by player" in titles and (len(figure.axes) == 4 if len(result.x) == 2 else "Payoffs" in titles)
    if len(result.x) > 2:
        with pytest.raises(ModelError, match="two players with one variable"):
            plot_landscape(result, model)


def test_the_plot_flag(run):
    assert run("solve", MODELS / "paper_examples.py", "--plot", "search.png")[0] == 0
    assert Path("search.png").read_bytes().startswith(b"\x89PNG")
