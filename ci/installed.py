"""Runs the README's first example, and then solves its game on each subsolver. See check_install.sh."""

import re
from pathlib import Path

import pyomo.environ as pyo

example = {}
exec(re.search(r"```python\n(.*?)```", Path("README.md").read_text(encoding="utf-8"), re.DOTALL)[1], example)
for subsolver in ("auto", "highs", "ipopt"):
    example["m"].firm[:].output.set_value(0)
    pyo.assert_optimal_termination(pyo.SolverFactory("gnep_dc").solve(example["m"], method="dc", subsolver=subsolver))
