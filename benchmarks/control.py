"""Game-theoretic predictive control in closed loop."""

import time

import numpy as np
import pyomo.environ as pyo

from models import receding_horizon as mpc

from .timing import confirm

STEPS = 60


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


def _run(A, B, C, control):
    """The median time of a step in ms, and the outputs."""
    times = []

    def timed(*arguments):
        started = time.perf_counter()
        inputs = control(*arguments)
        times.append(time.perf_counter() - started)
        return inputs

    outputs = mpc.closed_loop(A, B, C, timed, STEPS)
    return 1e3 * np.median(times), outputs


def control(first):
    """Three agents, six states and a horizon of ten, in closed loop: the median of 60 steps, in ms"""
    yield "seed", "gnep_dc", "gnep_dc_persistent", "ratio", "NashOpt dr_daqp", "NashOpt lemke_dual", "ours / faster"
    for seed in range(first, first + 3):
        A, B, C, weights = data = mpc.plant(seed)
        ours = (mpc.controller(mpc.build(*data), pyo.SolverFactory(name)) for name in ("gnep_dc", "gnep_dc_persistent"))
        (plain, expected), (kept, outputs) = (_run(A, B, C, control) for control in ours)
        confirm(np.allclose(outputs, expected, atol=1e-9), "the persistent solver's path")
        theirs = [_run(A, B, C, _nashopt(*data, solver)) for solver in ("dr_daqp", "lemke_dual")]
        confirm(any(np.allclose(outputs, path, atol=1e-3) for _, path in theirs), "the path in closed loop")
        times = [step for step, _ in theirs]
        yield (
            seed,
            f"{plain:.1f}",
            f"{kept:.1f}",
            f"{kept / plain:.2f}",
            *(f"{t:.1f}" for t in times),
            f"{kept / min(times):.1f}",
        )
