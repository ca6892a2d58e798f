"""The benchmarks. Each takes the first seed and yields the rows of a table, the header first.

Our time includes building the game and its certificate. A wrong answer of ours stops the run; a peer's is counted.
"""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import geometric_mean

import numpy as np
from pyomo.environ import TransformationFactory

import pyomo_gnep
from models import paper_examples
from pyomo_gnep import QuadraticGame, find_equilibria, solve
from pyomo_gnep.modeling.reading.reader import read_model

from . import games, judges, peers
from .control import control
from .finite import integers, mixtures, tables
from .real_sizes import applications, clearing, tenfold
from .resolves import resolves
from .studies import best, loading
from .timing import REGRET, confirm, timed

PEER_REGRET = 1e-3
SMALL_SIZES = [(2, 2), (3, 3), (2, 6), (3, 5), (4, 4)]


def from_arrays(game, **options):
    return solve(games.rebuilt(game), **options)


def race(ours, theirs, judge, repeats):
    """Our time, each peer's time, and how many peers were wrong."""
    seconds, result = timed(ours, repeats)
    confirm(result.status == "equilibrium" and judge(result.x) <= REGRET, result)
    runs = [timed(peer, repeats) for peer in theirs]
    return seconds, *(run[0] for run in runs), sum(not judge(run[1]) <= PEER_REGRET for run in runs)


def monotone(first):
    """Strongly monotone games, 10 players: geometric means over 5 seeds, best of 3 runs"""
    yield "n", "ours, ms", "NashOpt dr_daqp, ms", "NashOpt lemke_dual, ms", "ours / faster", "peers wrong"
    ratios = []
    for size in (10, 30, 60):
        runs = []
        for game in (games.monotone(10, size, seed) for seed in range(first, first + 5)):
            theirs = [peers.nashopt(game, solver) for solver in ("dr_daqp", "lemke_dual")]
            runs.append(race(partial(from_arrays, game), theirs, partial(judges.variational_gap, game), 3))
        *times, wrong = np.array(runs).T
        ratios.append(geometric_mean(times[0] / np.minimum(times[1], times[2])))
        yield (
            10 * size,
            *(f"{1e3 * geometric_mean(column):.1f}" for column in times),
            f"{ratios[-1]:.2f}",
            int(wrong.sum()),
        )
    yield "all", "", "", "", f"{geometric_mean(ratios):.2f}", ""


def _totals(runs, peer):
    ours, theirs, wrong = np.array(runs).T
    yield "ours, s", f"{peer}, s", "ratio", "seeds where the peer is faster", "peer wrong"
    yield (
        f"{ours.sum():.3f}",
        f"{theirs.sum():.3f}",
        f"{ours.sum() / theirs.sum():.2f}",
        int((theirs < ours).sum()),
        int(wrong.sum()),
    )


def nonmonotone(first):
    """Convex games that are not monotone, 10×10: totals over 8 seeds"""
    runs = []
    for game in (games.nonmonotone(10, 10, seed) for seed in range(first, first + 8)):
        runs.append(
            race(partial(from_arrays, game), [peers.nashopt(game, "lemke")], partial(judges.variational_gap, game), 1)
        )
    yield from _totals(runs, "NashOpt lemke")


def bimatrix(first):
    """Uniform random 300×300 bimatrix games: totals over 10 seeds, best of 3 runs"""
    runs = []
    for A, B in (np.random.default_rng(seed).random((2, 300, 300)) for seed in range(first, first + 10)):
        ours = partial(lambda A, B: solve(QuadraticGame.from_bimatrix(A, B)), A, B)
        runs.append(race(ours, [peers.quantecon(A, B)], partial(judges.normal_form_regret, [A, B]), 3))
    yield from _totals(runs, "QuantEcon lemke_howson")


def nonconvex(first):
    """Small nonconvex games, 8 seeds of each size: totals, with the textbook SCIP loop capped at 20 s"""
    yield (
        "players×variables",
        "with none",
        "ours, s",
        "slowest, s",
        "listing all, slowest, s",
        "SCIP loop, s",
        "capped",
        "ratio",
    )
    totals = np.zeros(2)
    for players, size in SMALL_SIZES:
        runs = []
        for game in (games.nonconvex(players, size, seed) for seed in range(first, first + 8)):
            count = len(judges.box_equilibria(game))
            seconds, result = timed(partial(from_arrays, game))
            confirm(
                judges.nonconvex_regret(game, result.x) <= REGRET if count else result.status == "no_equilibrium",
                result,
            )
            listing, found = timed(partial(find_equilibria, game))
            confirm(found.complete and len(found) == count, found)
            theirs, answer = timed(peers.scip_loop(game, 20))
            runs.append((not count, seconds, listing, theirs, isinstance(answer, str) and answer == "timeout"))
        none, ours, listing, theirs, capped = np.array(runs).T
        totals += ours.sum(), theirs.sum()
        times = (f"{value:.2f}" for value in (ours.sum(), ours.max(), listing.max(), theirs.sum()))
        yield f"{players}×{size}", int(none.sum()), *times, int(capped.sum()), f"{ours.sum() / theirs.sum():.3f}"
    yield "all", "", f"{totals[0]:.2f}", "", "", f"{totals[1]:.2f}", "", f"{totals[0] / totals[1]:.3f}"


def decisions(first):
    """Nonconvex games of 20 to 30 variables, 6 seeds of each size, with a limit of 120 s"""
    yield "players×variables", "equilibrium", "no_equilibrium", "undecided", "slowest, s", "listing all, slowest, s"
    for players, size in ((4, 5), (5, 5), (5, 6), (6, 5), (3, 10)):
        runs, listings = [], []
        for game in (games.nonconvex(players, size, seed) for seed in range(first, first + 6)):
            seconds, result = timed(partial(from_arrays, game, time_limit=120))
            confirm(result.status != "equilibrium" or judges.nonconvex_regret(game, result.x) <= REGRET, result)
            runs.append((seconds, result.status))
            if game.n <= 25:
                seconds, found = timed(partial(find_equilibria, game))
                confirm(found.complete and (len(found) > 0) == (result.status == "equilibrium"), found)
                confirm(game.n > 20 or len(found) == len(judges.box_equilibria(game)), found)
                listings.append(seconds)
        counts = [sum(status == kind for _, status in runs) for kind in ("equilibrium", "no_equilibrium", "not_found")]
        yield f"{players}×{size}", *counts, f"{max(runs)[0]:.1f}", f"{max(listings):.1f}" if listings else ""


def planted(first):
    """Nonconvex games with a planted equilibrium, with a limit of 20 s"""
    yield "players×variables", "shared constraints", "solved", "median time, s"
    for players, size, rows, seeds in ((5, 10, 0, 40), (20, 5, 0, 40), (3, 4, 2, 40), (5, 6, 3, 40), (100, 3, 0, 10)):
        times, solved = [], 0
        for game in (games.planted(players, size, seed, rows) for seed in range(first, first + seeds)):
            seconds, result = timed(partial(from_arrays, game, time_limit=20))
            times.append(seconds)
            solved += result.status == "equilibrium"
            confirm(result.status == "not_found" or judges.nonconvex_regret(game, result.x) <= 10 * REGRET, result)
        yield f"{players}×{size}", rows, f"{solved} of {seeds}", f"{np.median(times):.2f}"


def _market(family, firms, seed):
    """Runs in a fresh process, so that its peak memory is its own."""
    build = partial(getattr(games, family), firms, seed)
    building, reading = timed(build, 3)[0], timed(partial(read_model, build()), 3)[0]
    seconds, result = min((timed(partial(solve, build())) for _ in range(3)), key=lambda run: run[0])
    data = [games.unit_costs(firms, seed)] if family == "cournot" else games.ring_data(firms, seed)
    confirm(result.status == "equilibrium" and getattr(judges, f"{family}_regret")(*data, result.x) <= REGRET, result)
    return building, reading, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def markets(first):
    """Large markets, from the Pyomo model to the certificate: best of 3 runs"""
    yield (
        "game",
        "Pyomo builds, s",
        "solve, s",
        "of which reading, s",
        "solve / build",
        "solve / 200 firms",
        "peak memory, MB",
    )
    for family in ("cournot", "ring"):
        small = None
        for firms in (200, 2000):
            with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
                building, reading, seconds, memory = pool.submit(_market, family, firms, first).result()
            small = small or seconds
            times = (f"{value:.3f}" for value in (building, seconds, reading))
            yield f"{family}({firms})", *times, f"{seconds / building:.1f}", f"{seconds / small:.1f}", f"{memory:.0f}"


def sparse_dc(first):
    """The D.C. method alone on ring(500), which has 5,000 variables: seconds"""
    yield "the transformation", "dc, auto", "dc, ipopt"
    times = [timed(partial(TransformationFactory("gnep.nikaido_isoda").apply_to, games.ring(500, first)))[0]]
    for name in ("auto", "ipopt"):
        seconds, result = timed(partial(solve, games.ring(500, first), method="dc", subsolver=name, time_limit=120))
        confirm(judges.ring_regret(*games.ring_data(500, first), result.x) <= REGRET, result)
        times.append(seconds)
    yield tuple(f"{seconds:.1f}" for seconds in times)


def subsolvers(first):
    """The paper's examples, from the Pyomo model: seconds, best of 3 runs"""
    yield "game", "defaults", "dc, auto", "dc, highs", "dc, ipopt"
    for example in (paper_examples.example_1, paper_examples.example_2, paper_examples.example_3):
        times = []
        for options in ({}, *({"method": "dc", "subsolver": name} for name in ("auto", "highs", "ipopt"))):
            model = example()
            seconds, result = timed(partial(solve, model, seed=first, load_solutions=False, **options), 3)
            payoffs = [player.payoff for player in result.players]
            confirm(np.allclose(payoffs, paper_examples.PAYOFFS[model.name]), result)
            times.append(f"{seconds:.3f}")
        yield model.name, *times


def cores(first):
    """Two worker processes, started beforehand, against none"""
    yield "task", "alone, s", "process pool, s", "speed-up"
    listed = [games.nonconvex(3, 10, seed) for seed in range(first, first + 3)]
    searched = [games.planted(20, 5, seed) for seed in range(first, first + 20)]
    tasks = {
        "list all equilibria of three 3×10 games": lambda **options: [
            len(find_equilibria(g, **options)) for g in listed
        ],
        "solve twenty planted 20×5 games, 10 s at most": lambda **options: [
            solve(game, time_limit=10, **options).status == "no_equilibrium" for game in searched
        ],
    }
    with ProcessPoolExecutor(2, multiprocessing.get_context("forkserver")) as pool:
        list(pool.map(pyomo_gnep.solve, [games.nonconvex(3, 3, 0)] * 8))
        for name, task in tasks.items():
            (alone, expected), (together, answer) = timed(task), timed(partial(task, executor=pool))
            confirm(answer == expected, name)
            yield name, f"{alone:.1f}", f"{together:.1f}", f"{alone / together:.2f}"


SUITES = {
    suite.__name__: suite
    for suite in (monotone, nonmonotone, bimatrix, nonconvex, decisions, planted, mixtures, integers, tables, markets)
    + (applications, tenfold, clearing, best, control, resolves, loading, subsolvers, sparse_dc, cores)
}
