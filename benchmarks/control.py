"""Game-theoretic predictive control in closed loop."""

from functools import partial

import numpy as np
import pyomo.environ as pyo

from models import receding_horizon as mpc

from .timing import confirm, timed

STEPS, RUNS = 60, 5


def _nashopt(A, B, C, weights, solver):
    from nashopt import NashLinearMPC

    ones = np.ones(mpc.AGENTS)
    limits = {"y": mpc.LARGEST_OUTPUT, "u": mpc.LARGEST_INPUT, "du": mpc.LARGEST_MOVE}
    bounds = {
        name + end: sign * size * ones for name, size in limits.items() for end, sign in (("min", -1), ("max", 1))
    }
    costs = [np.diag(row) for row in weights], [mpc.MOVE_WEIGHT] * mpc.AGENTS
    game = NashLinearMPC([1] * mpc.AGENTS, A, B, C, *costs, mpc.HORIZON, Qeps=mpc.SLACK_PRICE, Qeps2=1.0, **bounds)
    return lambda state, inputs, target: game.solve(state, inputs, target, solver=solver).u


def _run(A, B, C, controller):
    """The median time of a step in ms, and the outputs."""
    times = []

    def control(*measurements):
        seconds, inputs = timed(partial(controller, *measurements))
        times.append(seconds)
        return inputs

    outputs = mpc.closed_loop(A, B, C, control, STEPS)
    return 1e3 * np.median(times), outputs


def control(first):
    """Three agents, six states and a horizon of ten, in closed loop: the median of 60 steps in ms, best of 5 runs"""
    yield "seed", "gnep_dc", "gnep_dc_persistent", "ratio", "NashOpt dr_daqp", "NashOpt lemke_dual", "ours / faster"
    for seed in range(first, first + 3):
        A, B, C, _ = data = mpc.plant(seed)
        ours = [mpc.controller(mpc.build(*data), pyo.SolverFactory(name)) for name in ("gnep_dc", "gnep_dc_persistent")]
        controllers = ours + [_nashopt(*data, solver) for solver in ("dr_daqp", "lemke_dual")]
        times, paths = zip(*(_run(A, B, C, controller) for controller in RUNS * controllers))
        differences = [np.abs(path - paths[0]).max() for path in paths[:4]]
        confirm(differences[1] <= 1e-9 and min(differences[2:]) <= 1e-3, f"the outputs differ by {differences}")
        plain, kept, *peers = np.reshape(times, (RUNS, -1)).min(axis=0)
        figures = [f"{step:.1f}" for step in (plain, kept, *peers)]
        yield seed, *figures[:2], f"{kept / plain:.2f}", *figures[2:], f"{kept / min(peers):.1f}"
