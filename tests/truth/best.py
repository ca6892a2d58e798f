"""The claims of `optimize_equilibrium`, for a seeded objective. In some games the first player leads."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

import pyomo_gnep

from .judge import shown
from .model import build_model

LEADER_SHARE = 3  # one seed in so many
PLACE_ERROR = 2e-5  # of a range: equilibria that are closer are one


@dataclass
class Best:
    """Minimise linear'u + product·u_first·u_last, where u is the point as a share of the ranges."""

    linear: np.ndarray
    product: float
    span: np.ndarray
    has_leader: bool
    result: object = None
    x: np.ndarray | None = None  # in the model afterwards

    def value(self, x):
        u = [value / span for value, span in zip(x, self.span.tolist())]
        return sum(weight * share for weight, share in zip(self.linear.tolist(), u)) + self.product * u[0] * u[-1]


def seek_best(trial, seed, time_limit):
    game, rng, model = trial.game, np.random.default_rng(seed), build_model(trial.game)
    first = game.players[0]
    can_lead = len(game.players) > 1 and not any(constraint.owner is first for constraint in game.constraints)
    leads = can_lead and seed % LEADER_SHARE == 0
    best = Best(rng.normal(size=len(game.span)), float(rng.choice([0, 2, -2])), game.span, leads)
    variables = [model.find_component(variable.head) for variable in game.variables]
    decisions = variables[game.columns(first)] if leads else []
    if leads:
        model.component(first.name).goal.deactivate()
    for variable in decisions:
        variable.fix(variable.lb)
    arguments = model, best.value(variables), pyo.minimize, decisions
    best.result = trial.call(pyomo_gnep.optimize_equilibrium, *arguments, time_limit=time_limit)
    if best.result is not None and best.result.x is not None:
        best.x = np.array([variable.value for variable in variables], float)
    return best


def best_point(trial):
    best = trial.best
    if best is None or best.x is None:
        return
    followers = trial.game.players[best.has_leader :]
    if objection := trial.judge.objection(best.x, returned=True, players=followers):
        yield f"{shown(best.x)} is returned as the best equilibrium, but {objection}"
    if not np.isclose(best.result.objective, best.value(best.x), rtol=1e-9, atol=1e-12):
        yield f"the objective is said to be {best.result.objective}, and is {best.value(best.x)}"


def is_optimal(trial):
    """An equilibrium of all the players is also one of the followers, so it limits a leader's bound too."""
    best = trial.best
    if best is None or best.result is None:
        return
    result = best.result
    if result.is_optimal and not result.objective - result.bound <= 1e-6 * abs(result.objective) + 1e-8:
        yield f"{result.objective} is called optimal, with a bound of only {result.bound}"
    for x in trial.judge.equilibria:
        size = np.maximum(np.abs(x) / best.span, 1.0)
        tolerance = PLACE_ERROR * (np.abs(best.linear) + abs(best.product) * size.max()) @ (size * ~trial.game.integer)
        if best.value(x) < result.bound - tolerance - 1e-9:
            yield f"no equilibrium is said to be below {result.bound:.9g}, but {shown(x)} has {best.value(x):.9g}"
