"""The best equilibrium, and what surrounds a solve: importing the package and reading tables."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from pyomo_gnep import optimize_equilibrium, read_csv

from . import games, judges
from .timing import REGRET, confirm, timed

SEEDS = 6


def _stackelberg(followers, seed):
    """The model, its objective and its decisions; and the most that a sweep over the leader's output finds."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    costs, capacities = rng.uniform(0, 6, followers), rng.uniform(2, 20, followers) / followers
    m.lead, m.firm = pyo.Var(bounds=(0, 12)), pyo.Block(range(followers))
    m.lead.fix(0)
    for firm, capacity in zip(m.firm.values(), capacities):
        firm.q = pyo.Var(bounds=(0, capacity))
    m.price = pyo.Expression(expr=12 - m.lead - sum(m.firm[:].q))
    for firm, cost in zip(m.firm.values(), costs.tolist()):
        firm.profit = pyo.Objective(expr=(m.price - cost) * firm.q, sense=pyo.maximize)
    prices = np.linspace(0, 12, 10_001)
    left = 12 - prices - np.clip(prices[:, None] - costs, 0, capacities).sum(axis=1)
    return m, m.price * m.lead, [m.lead], lambda result: result.bound >= (prices * left).max() - 1e-9


def _welfare(family, size, seed):
    if family == "knapsack":
        data = games.knapsack_data(*size, 3 * seed + 2)  # the loosest capacities
        m = games.knapsack(*data)
    else:
        m = (data := games.planted(*size, seed)).to_pyomo()

    def is_right(result):
        if family == "knapsack":
            return judges.knapsack_regret(data, result.x.reshape(size[0], 1, -1), np.ones((size[0], 1))) <= REGRET
        return judges.nonconvex_regret(data, result.x) <= REGRET

    return m, sum(-int(goal.sense) * goal for goal in m.component_data_objects(pyo.Objective)), [], is_right


def best(first):
    """The best equilibrium, 6 seeds of each kind, with a limit of 20 s"""
    yield "game", "proved best", "proved to have none", "not proved", "median, s", "slowest, s"
    kinds = {f"a leader over {count} followers with capacities": partial(_stackelberg, count) for count in (10, 40)}
    for family, size in (("knapsack", (2, 25)), ("knapsack", (2, 50)), ("planted nonconvex", (5, 5))):
        kinds["welfare, {} {}×{}".format(family, *size)] = partial(_welfare, family, size)
    for name, build in kinds.items():
        times, ends = [], []
        for m, objective, decisions, is_right in map(build, range(first, first + SEEDS)):
            seconds, result = timed(partial(optimize_equilibrium, m, objective, pyo.maximize, decisions, time_limit=20))
            confirm(result.x is None or is_right(result), result)
            times.append(seconds)
            ends.append(0 if result.is_optimal else 1 if result.status == "no_equilibrium" else 2)
        yield name, *map(ends.count, range(3)), f"{np.median(times):.1f}", f"{max(times):.1f}"


def loading(first):
    """Before a solve: seconds, best of 3 runs"""
    yield "task", "ours", "beside", "its time"
    ours, theirs = (
        timed(partial(subprocess.run, [sys.executable, "-c", f"import {modules}"], check=True), 3)[0]
        for modules in ("pyomo.environ, pyomo_gnep", "pyomo.environ")
    )
    yield "start Python, and import Pyomo and the package", f"{ours:.2f}", "without the package", f"{theirs:.2f}"
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("a.csv", "b.csv")]
        for path, table in zip(paths, np.random.default_rng(first).random((2, 2500, 2500))):
            np.savetxt(path, table, "%.6f", ",")
        ours = timed(partial(read_csv, *paths), 3)[0]
        theirs = timed(lambda: [np.loadtxt(path, delimiter=",") for path in paths], 3)[0]
    yield "read two 2500×2500 tables as a game", f"{ours:.2f}", "NumPy's `loadtxt`", f"{theirs:.2f}"
