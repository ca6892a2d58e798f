"""The application games, from the Pyomo model to the certificate. Each runs in a process of its own, for its memory."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pyomo.environ as pyo

from pyomo_gnep import solve
from pyomo_gnep.clock import Clock
from pyomo_gnep.subsolvers.pyomo_solvers import model_solver

from . import applications as games
from . import complementarity
from .by_hand import Potential, local_regret
from .timing import REGRET, confirm, timed

JUDGED = 3  # players of a nonlinear game whom Ipopt checks

# The game, its size, the options, and its yardstick.
USUAL = [
    (games.storage_market, (10, 168), {}, "PIQP"),
    (games.storage_market, (10, 168), {"weights": np.linspace(1, 3, 10)}, "PIQP"),
    (games.capacity_investment, (5, 1000), {}, "PIQP"),
    (games.ev_charging, (500,), {}, "build"),
    (games.isoelastic_cournot, (2000,), {}, "build"),
    (games.power_control, (30, 64), {}, "build"),
    (games.traffic_routing, (5,), {}, None),
    (games.logit_pricing, (5, 5), {}, None),
    (games.lot_sizing, (3, 12), {}, "turns"),
    (games.unit_commitment, (5,), {}, "turns"),
    (games.trajectories, (4,), {"proof": "local"}, None),
]
TENFOLD = [
    (games.storage_market, (10, 1680), {}),
    (games.capacity_investment, (5, 10_000), {}),
    (games.ev_charging, (5000,), {}),
    (games.isoelastic_cournot, (20_000,), {}),
    (games.power_control, (30, 640), {}),
    (games.traffic_routing, (50,), {}),
    (games.logit_pricing, (10, 25), {}),
    (games.lot_sizing, (30, 12), {}),
    (games.unit_commitment, (50,), {}),
    (games.trajectories, (4,), {"proof": "local"}),
]
YARDSTICKS = {"PIQP": "the potential on PIQP", "turns": "taking turns on SCIP", "build": "Pyomo's build", None: ""}


def _in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def _name(family, size, options):
    return f"{family.__name__}({', '.join(map(str, size))})" + "".join(f", with `{name}`" for name in options)


def _solved(build, options):
    """The model with its answer, the seconds to build and to solve it, and the peak memory in MB."""
    solve(games.logit_pricing(1, 1, 0))  # loads the libraries, as the yardsticks' are
    building, model = timed(build)
    seconds, result = timed(partial(solve, model, time_limit=120, **options))
    return model, result, building, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _usual(family, size, options, yardstick, seed):
    build = partial(family, *size, seed)
    model, result, building, seconds, memory = _solved(build, options)
    confirm(result.status == ("local_equilibrium" if "proof" in options else "equilibrium"), result)
    if yardstick == "PIQP":
        fresh = build()
        theirs, best = timed(lambda: Potential(fresh).minimum())
        potential = Potential(model)
        excess = (potential.value(result.x) - potential.value(best)) / abs(potential.value(best))
        confirm("weights" in options or abs(excess) <= REGRET, result)
    elif yardstick == "turns":
        theirs = timed(lambda: Potential(model).take_turns())[0]
        confirm(Potential(model).regret(result.x) <= REGRET, result)
    else:
        theirs = min(building, timed(build)[0]) if yardstick else np.nan
        confirm(local_regret(model, range(JUDGED)) <= REGRET, result)
    return len(result.x), seconds, theirs, memory


def applications(first):
    """Application games: means over 3 seeds, and the largest memory"""
    yield "game", "variables", "ours, s", "yardstick", "its time, s", "ratio", "MB"
    for family, size, options, yardstick in USUAL:
        runs = [_in_fresh_process(_usual, family, size, options, yardstick, seed) for seed in range(first, first + 3)]
        variables, ours, theirs, _ = np.mean(runs, axis=0)
        compared = (f"{theirs:.2f}", f"{ours / theirs:.2f}") if yardstick else ("", "")
        memory = f"{np.max(runs, axis=0)[-1]:.0f}"
        yield _name(family, size, options), f"{variables:,.0f}", f"{ours:.2f}", YARDSTICKS[yardstick], *compared, memory


def _tenfold(family, size, options, seed):
    longer = {"steps": 200} if family is games.trajectories else {}
    _, result, building, seconds, memory = _solved(partial(family, *size, seed, **longer), options)
    variables = "" if result.x is None else f"{len(result.x):,}"
    return variables, result.status, f"{building:.1f}", f"{seconds:.1f}", f"{memory:.0f}"


def tenfold(first):
    """The same at ten times the size, with a limit of 120 s: one seed. The trajectories have 200 steps"""
    yield "game", "variables", "status", "Pyomo builds, s", "solve, s", "MB"
    for family, size, options in TENFOLD:
        yield _name(family, size, options), *_in_fresh_process(_tenfold, family, size, options, first)


def _on_ipopt(model):
    model.nothing = pyo.Objective(expr=0)
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(model)
    return model_solver("ipopt", model, Clock(120)).solve()


def _clearing(family, size, seed):
    build = partial(family, size, seed)
    model, result, building, seconds, memory = _solved(build, {})
    is_problem = family is complementarity.obstacle
    miss = complementarity.residual(model) if is_problem else abs(complementarity.excess_supply(model)) / size
    confirm(result.status == "equilibrium" and miss <= 1e-8, result)
    again, fresh = timed(build)
    building, peer = min(building, again), ("", "")
    if is_problem:
        theirs, has_solved = timed(partial(_on_ipopt, fresh))
        peer = f"{theirs:.1f}", f"{complementarity.residual(fresh):.0e}" if has_solved else "failed"
    return f"{building:.2f}", f"{seconds:.2f}", f"{seconds / building:.1f}", f"{miss:.0e}", f"{memory:.0f}", *peer


def clearing(first):
    """Markets and complementarity: one seed. The peer is mpec.simple_nonlinear on Ipopt, with a limit of 120 s"""
    yield "problem", "Pyomo builds, s", "solve, s", "solve / build", "residual", "MB", "peer, s", "its residual"
    for family, size in ((complementarity.price_takers, 5000), (complementarity.obstacle, 20_000)):
        yield f"{family.__name__}({size})", *_in_fresh_process(_clearing, family, size, first)
