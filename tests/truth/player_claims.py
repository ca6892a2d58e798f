"""Claims about the players at a point: the figures of a `PlayerResult`, and the multipliers of shared constraints."""

from itertools import combinations

import numpy as np

from . import measure
from .judge import shown
from .multipliers import constraints_with_multipliers, marginal_value

FIGURE_SHARE = 1e-5  # how far a reported figure may be off


def _reports(trial, answers):
    """Each player's report, at the points where the figures have a meaning."""
    for answer in answers:
        x = trial.game.clipped(answer.x)
        is_feasible = getattr(answer.result, "is_feasible", True) and not measure.violation(trial.game, answer.x)
        payoffs = [measure.rounded_payoff(trial.game, player, x) for player in trial.game.players]
        if is_feasible and np.array_equal(x, answer.x) and all(abs(p.value) < measure.HUGE for p in payoffs):
            for player, report, value in zip(trial.game.players, answer.result.players, payoffs):
                yield answer, player, report, value


def _last_bits(player, value):
    """The error of an objective that is evaluated whole, constant and all, in the game's units."""
    return value.error + 1e-15 * abs(player.constant) / player.scale + 1e-12


def payoff(trial):
    for answer, player, report, value in _reports(trial, trial.answers()):
        if np.isnan(report.payoff) and "overflows" in getattr(answer.result, "message", ""):
            continue  # the payoff is declared unknown
        stated = (np.longdouble(report.payoff) - player.constant) / (player.sign * player.scale)
        if not abs(stated - value.value) <= FIGURE_SHARE * abs(value.value) + _last_bits(player, value):
            objective = float(player.sign * player.scale * value.value + player.constant)
            yield f"{answer} gives {player.name} the payoff {report.payoff:.15g}, but its objective is {objective:.15g}"


def regret(trial):
    game = trial.game
    for answer, player, report, value in _reports(trial, trial.answers()):
        stated, slack = report.regret / player.scale, FIGURE_SHARE * abs(value.value) + _last_bits(player, value)
        start = f"{answer} gives {player.name} the regret {report.regret:.6g}"
        # An infinite regret without a deviation means "unknown", which claims nothing.
        if measure.is_unbounded(game, player, answer.x) or not (report.deviates or slack < stated < np.inf):
            continue
        if not np.isfinite(stated):
            yield f"{start}, but its payoff is bounded"
            continue
        point = game.moved(answer.x, player, [report.best_response])[0]
        if violation := measure.violation(game, point, player):
            yield f"{start}, but the response {shown(point)} {violation}"
            continue
        found = measure.gains(game, player, answer.x, game.clipped(point)[None])
        gain, noise = found.gain[0], found.noise[0]
        if not abs(stated - gain) <= FIGURE_SHARE * abs(gain) + noise + slack or (report.deviates and gain < -noise):
            yield f"{start}, but the response {shown(point)} gains {float(gain * player.scale):.6g}"


def regret_bound(trial):
    for answer, player, report, _ in _reports(trial, trial.answers()):
        if np.isfinite(report.regret_bound):
            found = trial.judge.gains(player, answer.x)
            beyond = found.gain * (1 - FIGURE_SHARE) - found.allowed > report.regret_bound / player.scale
            if beyond.any():
                best = np.where(beyond, found.gain, -np.inf).argmax()
                yield (
                    f"{answer} bounds the regret of {player.name} by {report.regret_bound:.6g} ({report.proof}), "
                    f"but it gains {float(found.gain[best] * player.scale):.6g} at {shown(found.points[best])}"
                )


def multipliers(trial):
    for answer, player, report, _ in _reports(trial, trial.equilibria_claimed()):
        for constraint in constraints_with_multipliers(trial.game):
            if constraint.name in report.multipliers and (
                firm := marginal_value(trial.game, player, constraint, answer.x)
            ):
                stated, worth = report.multipliers[constraint.name], player.sign * firm[0]
                if not abs(stated - worth) <= firm[1]:
                    yield f"{answer} gives {player.name} the dual {stated:.6g} on {constraint.name}, not {worth:.6g}"


def variational(trial):
    for answer in trial.equilibria_claimed():
        for constraint in constraints_with_multipliers(trial.game) if answer.result.variational else []:
            worths = [marginal_value(trial.game, player, constraint, answer.x) for player in trial.game.players]
            for (one, error), (other, other_error) in combinations(filter(None, worths), 2):
                if abs(one - other) > error + other_error:
                    yield f"{answer} is called variational, but {constraint.name} is worth {one:.6g} and {other:.6g}"
