"""The public interface: nothing that was released may go, and its docstrings' examples run.

`released_surface.json` lists facts about each part of the interface. At a release, add the new ones with
`python -m tests.test_surface`, which keeps those that are there.
"""

import doctest
import inspect
import io
import json
import pydoc
import re
import tempfile
from contextlib import redirect_stderr, redirect_stdout, suppress
from dataclasses import fields
from enum import Enum
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory

import pyomo_gnep
from pyomo_gnep.api import solving
from pyomo_gnep.frontends.cli import main
from pyomo_gnep.options import Options

MODELS = Path(__file__).parents[1] / "models"
RECORD = Path(__file__).with_name("released_surface.json")
PROTOCOLS = {"__bool__", "__contains__", "__enter__", "__exit__", "__getitem__", "__iter__", "__len__", "_repr_html_"}
THREE_PLAYERS = 'NFG 1 R "" { "a" "b" "c" } { 1 1 1 } 1 2 3'
REQUIRES = "requires "


def signature_facts(function):
    facts = []
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        name, kind = parameter.name, parameter.kind
        if name.startswith("_"):
            continue
        if kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            facts.append(f"{name} is {kind.name} at {position}")
        else:
            facts.append(f"{name} is {kind.name}")
        if parameter.default is not parameter.empty:
            facts.append(f"{name} defaults to {parameter.default!r}")
        elif kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            facts.append(REQUIRES + name)
    return facts


def instance_facts(label, instance):
    names = [name for name in dir(instance) if not name.startswith("_") or name in PROTOCOLS]
    facts = {label: names}
    for name in set(names) - PROTOCOLS:
        declared = getattr(type(instance), name, None)  # on the class, so that no property runs
        if inspect.isfunction(declared) or inspect.ismethod(declared):
            facts[f"{label}.{name}()"] = signature_facts(getattr(instance, name))
    return facts


def export_facts():
    facts = {"exports": [name for name in pyomo_gnep.__all__ if hasattr(pyomo_gnep, name)]}
    for name in facts["exports"]:
        value = getattr(pyomo_gnep, name)
        if inspect.isclass(value) and issubclass(value, Enum):
            facts[name] = [f"{member.name} equals {member.value!r}" for member in value if member == member.value]
        elif inspect.isclass(value) and issubclass(value, Exception):
            facts[name] = [f"is a {base.__name__}" for base in value.__mro__[1:]]
        elif callable(value):
            facts[f"{name}()"] = signature_facts(value)
    return facts


def object_facts():
    game = pyomo_gnep.QuadraticGame([1, 1], [[2, 1], [1, 2]], [-9, -9])
    result = pyomo_gnep.solve(game)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "three.nfg")
        path.write_text(THREE_PLAYERS)
        three_players = pyomo_gnep.read_nfg(path)
    instances = {
        "QuadraticGame": game,
        "GameResult": result,
        "GameResult.players": result.players,
        "GameResult.history[0]": result.history[0],
        "PlayerResult": result.players[0],
        "Certificate": pyomo_gnep.check_equilibrium(game, [3, 3]),
        "Equilibria": pyomo_gnep.find_equilibria(game),
        "game of read_csv": pyomo_gnep.read_csv(MODELS / "row.csv", MODELS / "column.csv"),
        "game of read_nfg": pyomo_gnep.read_nfg(MODELS / "battle.nfg"),
        "three-player game of read_nfg": three_players,
        "solver": pyo.SolverFactory("gnep_dc"),
        "persistent solver": pyo.SolverFactory("gnep_dc_persistent"),
        "BestResult": pyomo_gnep.optimize_equilibrium(game.to_pyomo(), 0),
        "MixedResult": (mixed := pyomo_gnep.find_mixed_equilibrium(game)),
        "MixedPlayer": mixed.players[0],
    }
    facts = {}
    for label, instance in instances.items():
        facts |= instance_facts(label, instance)
    return facts


def plugin_facts():
    return {
        "options": [f"{option.name} defaults to {option.default!r}" for option in fields(Options)],
        "solvers": [name for name in pyo.SolverFactory if "gnep" in name],
        "solvers of the new interface": [name for name in NewSolverFactory if "gnep" in name],
        "transformations": [name for name in pyo.TransformationFactory if "gnep" in name],
    }


def output_of(*arguments):
    with redirect_stdout(io.StringIO()) as output, redirect_stderr(io.StringIO()), suppress(SystemExit):
        main([str(argument) for argument in arguments])
    return output.getvalue()


def flags(help_text):
    """Each flag of the usage line, and whether it takes a value."""
    usage = help_text.split("\n\n")[0]
    return [f"{flag} VALUE" if value else flag for flag, value in re.findall(r"\[(--?[\w-]+)(\s[^]]+)?\]", usage)]


def json_keys(answer):
    keys = list(answer)
    for player in answer.get("players", {}).values():
        keys += [f"players.*.{key}" for key in player]
    for equilibrium in answer.get("equilibria", []):
        keys += [f"equilibria.*.{key}" for key in json_keys(equilibrium)]
    return list(dict.fromkeys(keys))


def command_line_facts():
    overview = output_of("--help")
    commands = re.search(r"\{(.*?)\}", overview)[1].split(",")
    facts = {"pyomo-gnep": commands + flags(overview)}
    for command in commands:
        facts[f"pyomo-gnep {command}"] = flags(output_of(command, "--help"))
    battle = MODELS / "battle.nfg"
    runs = {
        "solve": ["solve", battle],
        "solve --all": ["solve", battle, "--all"],
        "check": ["check", battle, "--point", "1,0,1,0"],
        "an error": ["solve", MODELS / "absent.nfg"],
    }
    for label, arguments in runs.items():
        facts[f"JSON of {label}"] = json_keys(json.loads(output_of(*arguments, "--json")))
    return facts


def surface():
    return export_facts() | object_facts() | plugin_facts() | command_line_facts()


def breaks(released, current):
    """What a program written against `released` would miss: a fact that is gone, or an argument newly required."""
    found = []
    for subject, facts in released.items():
        if subject not in current:
            found.append(f"{subject} is gone")
            continue
        now = current[subject]
        found += [f"{subject} lost: {fact}" for fact in facts if fact not in now and not fact.startswith(REQUIRES)]
        found += [f"{subject} now {fact}" for fact in now if fact not in facts and fact.startswith(REQUIRES)]
    return found


def test_nothing_that_was_released_is_lost():
    assert breaks(json.loads(RECORD.read_text()), surface()) == []


def test_a_removed_export_fails_and_an_added_one_passes(monkeypatch):
    released = export_facts()
    monkeypatch.setattr(pyomo_gnep, "extra", lambda required: None, raising=False)
    monkeypatch.setattr(pyomo_gnep, "__all__", [*pyomo_gnep.__all__, "extra"])
    assert breaks(released, export_facts()) == []
    monkeypatch.delattr(pyomo_gnep, "read_nfg")
    monkeypatch.delattr("pyomo_gnep.io.nfg.read_nfg")
    assert breaks(released, export_facts()) == ["exports lost: read_nfg", "read_nfg() is gone"]


@pytest.mark.parametrize(
    ("changed", "passes"),
    [
        pytest.param(lambda a, b=1, d=3, *, e=4, c=2: None, True, id="new optional parameters"),
        pytest.param(lambda a=0, b=1, *, c=2: None, True, id="new default"),
        pytest.param(lambda a, *, c=2: None, False, id="removed"),
        pytest.param(lambda z, b=1, *, c=2: None, False, id="renamed"),
        pytest.param(lambda a, d=3, b=1, *, c=2: None, False, id="moved"),
        pytest.param(lambda a, *, b=1, c=2: None, False, id="other kind"),
        pytest.param(lambda a, b=5, *, c=2: None, False, id="other default"),
        pytest.param(lambda a, b=1, *, c=2, d: None, False, id="new required parameter"),
    ],
)
def test_only_a_compatible_signature_passes(changed, passes):
    released = {"f()": signature_facts(lambda a, b=1, *, c=2: None)}
    assert (breaks(released, {"f()": signature_facts(changed)}) == []) == passes


DOCUMENTED = {name: getattr(pyomo_gnep, name) for name in pyomo_gnep.__all__ if name != "__version__"} | {
    "pyomo_gnep": pyomo_gnep,
    "QuadraticGame.from_bimatrix": pyomo_gnep.QuadraticGame.from_bimatrix,
    "GameResult.to_dataframe": pyomo_gnep.GameResult.to_dataframe,
    "QuadraticGame.to_pyomo": pyomo_gnep.QuadraticGame.to_pyomo,
}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_docstring_has_an_example_that_runs(name):
    names = {"pyo": pyo, "pyomo_gnep": pyomo_gnep}
    test = doctest.DocTestParser().get_doctest(DOCUMENTED[name].__doc__ or "", names, name, None, 0)
    assert test.examples, f"{name} has no example"
    report = io.StringIO()
    outcome = doctest.DocTestRunner(verbose=False).run(test, out=report.write)
    assert not outcome.failed, report.getvalue()


@pytest.mark.parametrize("function", [pyomo_gnep.solve, pyomo_gnep.find_equilibria])
def test_help_lists_every_option(function):
    text = pydoc.render_doc(function)
    for option in fields(Options):
        assert f"{option.name} : default {option.default!r}" in text
        assert option.metadata["help"] in text


def test_listing_the_options_survives_without_docstrings():
    # Pyomo itself cannot be imported under `python -OO`, so only this module is compiled that way.
    code = compile(inspect.getsource(solving), solving.__file__, "exec", optimize=2)
    names = {"__name__": solving.__name__, "__package__": solving.__package__}
    exec(code, names)
    assert names["solve"].__doc__ is None


if __name__ == "__main__":
    record = json.loads(RECORD.read_text())
    for subject, facts in surface().items():
        record[subject] = list(dict.fromkeys(record.get(subject, []) + facts))
    RECORD.write_text(json.dumps(record, indent=1, sort_keys=True) + "\n")
