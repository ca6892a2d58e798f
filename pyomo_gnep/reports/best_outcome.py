"""Converts the search for the best equilibrium into a `BestResult`.

The search always minimises, so its bound is multiplied by the objective's sense (1 or −1). The objective that is
reported is evaluated on the user's own expression, with the leader's decisions in place.
"""

from dataclasses import replace

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_gnep.modeling.parameters.parametric import temporary_values
from pyomo_gnep.modeling.values.evaluation import Evaluation
from pyomo_gnep.results import BestResult, GameResult, Status, StopReason
from pyomo_gnep.studies.best.leader import BestEquilibrium
from pyomo_gnep.studies.best.search import Study

from .messages import stop_message
from .outcome import game_result, report_seconds, status_of

# These statuses claim that no equilibrium exists.
NONEXISTENCE_STATUSES = (Status.no_equilibrium, Status.infeasible)


def best_result(study: Study, best: BestEquilibrium, decisions: list[VarData]) -> BestResult:
    """Return the result, which is optimal if the search's value and the user's are both within the gap of the bound."""
    outcome, sign = best.outcome, float(study.objective.sense)
    search, game = outcome.search, outcome.reading.game
    search.clock.allow(report_seconds(study.clock.remaining))
    if outcome.x is None:
        return _as_best_result(study, _without_point(best, bool(decisions)), None, sign * best.bound, False, {})
    with temporary_values(decisions, best.decisions.tolist()):
        result = game_result(game, search, best.reason, Status.equilibrium, outcome.ranking.best)
        value = Evaluation.at(outcome.reading, outcome.x).value(study.objective.expr)
    bound = min(best.bound, np.nan_to_num(sign * value, nan=np.inf))
    is_optimal = bool(max(sign * value, outcome.value) - bound <= best.gap + np.spacing(abs(value)))
    chosen = {variable.name: decision for variable, decision in zip(decisions, best.decisions.tolist())}
    optimality = _optimality_message(is_optimal, value, sign * bound, best.reason)
    result = replace(result, message=f"{result.message} {optimality}")
    return _as_best_result(study, result, value, sign * bound, is_optimal, chosen)


def _optimality_message(is_optimal: bool, value: float, bound: float, reason: StopReason) -> str:
    """Say whether the point is proved to be the best and, if not, what bound is known."""
    if is_optimal:
        return "It is proved to be the best."
    if not np.isfinite(value):
        return "The objective is undefined there, and at every other equilibrium that was found."
    limit = f"None is beyond {bound:.7g}." if np.isfinite(bound) else "No bound was proved."
    return f"It is the best that was found. {limit} {stop_message(reason)}"


def _without_point(best: BestEquilibrium, has_leader: bool) -> GameResult:
    """Return the result of a search that certified no equilibrium. A bound of +inf proves that there is none."""
    search = best.outcome.search
    status = status_of(search.found)
    if status in NONEXISTENCE_STATUSES and best.bound == np.inf and not has_leader:
        message = None
    elif best.bound == np.inf:
        is_joint = best.outcome.reading.game.has_leader
        status = status if is_joint else Status.no_equilibrium
        message = None if status == Status.infeasible else "It is proved that no decision leads to an equilibrium."
    else:
        uncertified_note = " One point could be neither refuted nor certified." if status == Status.uncertified else ""
        status = Status.not_found
        message = f"No equilibrium was certified.{uncertified_note} {stop_message(best.reason)}"
    result = game_result(best.outcome.reading.game, search, best.reason, status, None)
    return replace(result, message=message or result.message.removesuffix(" No feasible point was found either."))


def _as_best_result(
    study: Study, result: GameResult, value: float | None, bound: float, is_optimal: bool, chosen: dict[str, float]
) -> BestResult:
    """Extend a `GameResult` by the objective's value, its bound and the chosen decisions, with the total time."""
    common = vars(replace(result, seconds=study.clock.elapsed))
    return BestResult(**common, objective=value, bound=float(bound) + 0.0, is_optimal=is_optimal, decisions=chosen)
