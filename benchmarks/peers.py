"""What a user would run instead. Each function prepares its input and returns the call to time."""

import time
from functools import partial

import numpy as np
import pyscipopt


def nashopt(game, solver):
    from nashopt import GNEP_LQ

    mine = [game.owner == k for k in range(game.players)]
    hessians = [np.where(own[:, None], game.M, np.where(own, game.M.T, 0.0)) for own in mine]
    linear = [game.d * own for own in mine]
    data = {"lb": game.lb, "ub": game.ub, "A": game.A, "b": game.b}
    return lambda: getattr(
        GNEP_LQ(game.sizes, hessians, linear, variational=True, solver=solver, **data).solve(), "x", None
    )


def quantecon(A, B):
    from quantecon import game_theory

    game = game_theory.NormalFormGame([game_theory.Player(A), game_theory.Player(B.T)])
    return lambda: np.concatenate(game_theory.lemke_howson(game, capping=10))


def scip_loop(game, seconds):
    """The textbook exact method on a box: a KKT master with binaries, and best-response cuts, all on SCIP.

    The call returns the point, "none" or "timeout".
    """

    def cost(own, y, x):
        return y @ (game.M[own, own] @ y / 2 + (game.M[own] * (game.owner != game.owner[own.start])) @ x + game.d[own])

    def optimise(build, size, deadline):
        model = pyscipopt.Model()
        model.hideOutput()
        model.setParam("limits/time", max(deadline - time.monotonic(), 0))
        variables = np.array([model.addVar(lb=-1, ub=1) for _ in range(size)])
        build(model, variables)
        model.optimize()
        if model.getStatus() == "timelimit":
            raise TimeoutError
        return np.array([model.getVal(v) for v in variables]) if model.getNSols() else None

    def master(model, x, cuts):
        for row, d, variable in zip(game.M, game.d, x):
            largest, at_lower, at_upper = np.abs(row).sum() + abs(d), model.addVar(vtype="B"), model.addVar(vtype="B")
            model.addCons(variable + 2 * at_lower <= 1)
            model.addCons(variable - 2 * at_upper >= -1)
            model.addCons(row @ x + d <= largest * at_lower)
            model.addCons(row @ x + d >= -largest * at_upper)
        for own, y in cuts:
            model.addCons(cost(own, x[own], x) - cost(own, y, x) <= 1e-5)

    def response(model, y, own, x):
        level = model.addVar(lb=None)
        model.addCons(cost(own, y, x) <= level)
        model.setObjective(level)

    def run():
        deadline, cuts = time.monotonic() + seconds, []
        with_cuts = partial(master, cuts=cuts)
        try:
            while (x := optimise(with_cuts, game.n, deadline)) is not None:
                known = len(cuts)
                for own, size in zip(game.slices, game.sizes):
                    y = optimise(partial(response, own=own, x=x), size, deadline)
                    cuts += [(own, y)] * bool(cost(own, x[own], x) - cost(own, y, x) > 5e-5)
                if len(cuts) == known:
                    return x
        except TimeoutError:
            return "timeout"
        return "none"

    return run
