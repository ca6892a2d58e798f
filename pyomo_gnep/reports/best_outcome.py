"""Turns the search for the best equilibrium into its result."""

from dataclasses import replace

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_gnep.modeling.parameters.parametric import set_to
from pyomo_gnep.modeling.reading.reader import deep_recursion
from pyomo_gnep.modeling.values.evaluation import Evaluation
from pyomo_gnep.results import BestResult, GameResult, Status, StopReason
from pyomo_gnep.studies.best.leader import Best
from pyomo_gnep.studies.best.search import Study

from . import outcome
from .messages import stopped

DENIALS = (Status.no_equilibrium, Status.infeasible)


def best_result(study: Study, best: Best, decisions: list[VarData]) -> BestResult:
    attempt, sign = best.attempt, float(study.objective.sense)
    search, game = attempt.search, attempt.reading.game
    search.clock.allow(max(min(study.clock.remaining, outcome.REPORT_SECONDS), outcome.OVERTIME))
    if attempt.x is None:
        return _extended(study, _without_point(best, bool(decisions)), None, sign * best.bound, False, {})
    with set_to(decisions, best.decisions.tolist()), deep_recursion():
        result = outcome.game_result(game, search, best.reason, Status.equilibrium, attempt.ranking.best)
        value = Evaluation.at(attempt.reading, attempt.x).value(study.objective.expr)
    bound = min(best.bound, np.nan_to_num(sign * value, nan=np.inf))
    is_optimal = bool(max(sign * value, attempt.value) - bound <= best.gap + np.spacing(abs(value)))
    chosen = {variable.name: setting for variable, setting in zip(decisions, best.decisions.tolist())}
    result = replace(result, message=f"{result.message} {_standing(is_optimal, value, sign * bound, best.reason)}")
    return _extended(study, result, value, sign * bound, is_optimal, chosen)


def _standing(is_optimal: bool, value: float, bound: float, reason: StopReason) -> str:
    if is_optimal:
        return "It is proved to be the best."
    if not np.isfinite(value):
        return "The objective is undefined there, and at every other equilibrium that was found."
    limit = f"None is beyond {bound:.7g}." if np.isfinite(bound) else "No bound was proved."
    return f"It is the best that was found. {limit} {stopped(reason)}"


def _without_point(best: Best, has_leader: bool) -> GameResult:
    search = best.attempt.search
    status = outcome.status_of(search.found)
    if status in DENIALS and best.bound == np.inf and not has_leader:
        message = None
    elif best.bound == np.inf:
        is_joint = best.attempt.reading.game.has_leader
        status = status if is_joint else Status.no_equilibrium
        message = None if status == Status.infeasible else "It is proved that no decision leads to an equilibrium."
    else:
        doubt = " One point could be neither refuted nor certified." if status == Status.uncertified else ""
        status, message = Status.not_found, f"No equilibrium was certified.{doubt} {stopped(best.reason)}"
    result = outcome.game_result(best.attempt.reading.game, search, best.reason, status, None)
    return replace(result, message=message or result.message.removesuffix(" No feasible point was found either."))


def _extended(
    study: Study, result: GameResult, value: float | None, bound: float, is_optimal: bool, chosen: dict[str, float]
) -> BestResult:
    common = vars(replace(result, seconds=study.clock.elapsed))
    return BestResult(**common, objective=value, bound=float(bound) + 0.0, is_optimal=is_optimal, decisions=chosen)
