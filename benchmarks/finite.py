"""The benchmarks of mixed equilibria, integer games and payoff tables."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from pyomo_gnep import find_mixed_equilibrium, read_nfg, solve

from . import games, judges
from .timing import REGRET, confirm, timed

SEEDS = 9


def _times(seconds):
    return f"{np.median(seconds):.2f}", f"{max(seconds):.2f}"


def mixtures(first):
    """Mixed equilibria, 9 seeds of each size, with a limit of 20 s"""
    yield "game", "players×variables", "certified", "median, s", "slowest, s", "largest support"
    boxes = [("nonconvex", size) for size in ((5, 6), (3, 10), (10, 5), (20, 3))]
    for family, size in boxes + [("knapsack", size) for size in ((2, 100), (3, 50), (4, 30))]:
        runs = []
        for seed in range(first, first + SEEDS):
            data = games.nonconvex(*size, seed) if family == "nonconvex" else games.knapsack_data(*size, seed, seed % 2)
            game = data if family == "nonconvex" else games.knapsack(*data)
            seconds, result = timed(partial(find_mixed_equilibrium, game, time_limit=20))
            supports, probabilities = zip(*((player.support, player.probabilities) for player in result.players))
            if family == "nonconvex":
                regret = judges.mixed_box_regret(data, result.players)
            else:
                regret = judges.knapsack_regret(data, supports, probabilities)
            confirm(result.status != "equilibrium" or regret <= REGRET, result)
            runs.append((seconds, result.status == "equilibrium", max(map(len, supports))))
        seconds, solved, support = zip(*runs)
        yield family, "{}×{}".format(*size), f"{sum(solved)} of {SEEDS}", *_times(seconds), max(support)


def integers(first):
    """Pure equilibria of integer games, 9 seeds of each size, with a limit of 10 s"""
    yield "game", "players×variables", "equilibrium", "no_equilibrium", "undecided", "median, s", "slowest, s"
    knapsacks = [("knapsack", size) for size in ((2, 25), (2, 100), (3, 25), (3, 100))]
    for family, size in knapsacks + [("quadratic, 11 values", size) for size in ((2, 5), (3, 4))]:
        runs = []
        for seed in range(first, first + SEEDS):
            data = games.knapsack_data(*size, seed)
            model = games.knapsack(*data) if family == "knapsack" else games.on_lattice(games.nonconvex(*size, seed))
            seconds, result = timed(partial(solve, model, time_limit=10, load_solutions=False))
            if family == "knapsack" and result.status == "equilibrium":
                points = result.x.reshape(size[0], 1, -1)
                confirm(judges.knapsack_regret(data, points, np.ones((size[0], 1))) <= REGRET, result)
            runs.append((seconds, result.status))
        seconds, statuses = zip(*runs)
        counts = map(statuses.count, ("equilibrium", "no_equilibrium", "not_found"))
        yield family, "{}×{}".format(*size), *counts, *_times(seconds)


def tables(first):
    """Uniform random payoff tables, 9 seeds of each kind: the slowest solve in seconds, without reading the file"""
    yield "strategies", "with a pure equilibrium", "with none"
    shapes = {
        "3 players × 20": (20,) * 3,
        "5 × 4": (4,) * 5,
        "8 × 2": (2,) * 8,
        "12 × 2": (2,) * 12,
        "3 × 32": (32,) * 3,
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "game.nfg")
        for name, shape in (shapes | {"1000, 2 and 2": (1000, 2, 2)}).items():
            times = np.zeros((2, SEEDS))
            for kind, seed in np.ndindex(times.shape):
                payoffs = games.payoff_tables(shape, first + seed, has_pure=not kind)
                path.write_text(games.nfg_text(payoffs))
                times[kind, seed], result = timed(partial(solve, read_nfg(path)))
                confirm(
                    result.status == "equilibrium" and judges.normal_form_regret(payoffs, result.x) <= REGRET, result
                )
            yield name, *(f"{slowest:.2f}" for slowest in times.max(axis=1))
