"""A constant's name has one meaning in the whole package."""

import ast
from collections import defaultdict
from pathlib import Path

import pyomo_gnep


def constants(path):
    for statement in ast.parse(path.read_text(encoding="utf-8")).body:
        targets = getattr(statement, "targets", [getattr(statement, "target", None)])
        names = (node for target in filter(None, targets) for node in ast.walk(target) if isinstance(node, ast.Name))
        yield from (name.id for name in names if name.id.isupper())


def test_no_constant_is_defined_in_two_modules():
    package, homes = Path(pyomo_gnep.__file__).parent, defaultdict(list)
    for path in package.rglob("*.py"):
        for name in constants(path):
            homes[name].append(path.relative_to(package).as_posix())
    assert homes["FEASIBILITY_TOL"] == ["thresholds.py"]
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}
