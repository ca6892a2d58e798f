"""The claims of `find_mixed_equilibrium`, judged on every profile that the mixtures can draw."""

from itertools import product
from math import prod

import numpy as np

from . import measure
from .deviations import deviations
from .judge import shown

MOST_COMPARED = 300  # of the best deviations


def is_uncoupled(game):
    def is_private(constraint):
        return any(
            constraint.applies_to(p) and constraint.difference.variables <= set(p.variables) for p in game.players
        )

    return all(map(is_private, game.constraints))


def draws(mixes):
    """Pairs of a probability and a point, from each player's pairs of a probability and a strategy."""
    return [(prod(p for p, _ in drawn), np.concatenate([y for _, y in drawn])) for drawn in product(*mixes)]


def mixed_equilibrium(trial):
    game, result = trial.game, trial.mixed
    if result is None or result.status != "equilibrium":
        return
    mixes = [list(zip(report.probabilities, report.support)) for report in result.players]
    if any(abs(report.probabilities.sum() - 1) > 1e-12 or report.probabilities.min() <= 0 for report in result.players):
        yield "the probabilities of a mixture are no distribution"
    for _, x in draws(mixes):
        if violation := measure.violation(game, x, returned=True) or measure.undefined_payoff(game, x):
            yield f"the mixtures can draw {shown(x)}, which is not playable: {violation}"
            return
    for k, (player, report) in enumerate(zip(game.players, result.players)):
        payoffs = [(p, measure.rounded_payoff(game, player, x)) for p, x in draws(mixes)]
        expected = player.sign * player.scale * sum(p * value.value for p, value in payoffs) + player.constant
        tolerance = player.scale * sum(p * (1e-9 * abs(v.value) + 100 * v.error) for p, v in payoffs) + 1e-12 * abs(
            expected
        )
        if not abs(report.payoff - expected) <= tolerance + 1e-12 * player.scale * game.worth:
            yield f"{player.name} is said to expect {report.payoff:.10g}, and expects {float(expected):.10g}"
        for y in report.support:
            yield from _gains_from(game, player, draws([*mixes[:k], [(1.0, y)], *mixes[k + 1 :]]))


def _gains_from(game, player, drawn):
    points, values = deviations(game, player, drawn[0][1], draws=drawn)
    strategies = points[np.argsort(-values)[:MOST_COMPARED], game.columns(player)]
    found = [(p, measure.gains(game, player, x, game.moved(x, player, strategies))) for p, x in drawn]
    gain, allowed = sum(p * one.gain for p, one in found), sum(p * one.allowed for p, one in found)
    allowed = allowed + 1e-11 * sum(abs(one.gain) for _, one in found)  # the last digits of the probabilities
    if (gain > allowed).any():
        best = np.where(gain > allowed, gain, 0).argmax()
        yield f"against the mixtures {player.name} gains {float(gain[best]):.3g} at {shown(strategies[best])}"


def mixed_denial(trial):
    """A game with bounded strategies and continuous payoffs always has a mixed equilibrium."""
    status = trial.mixed and trial.mixed.status
    if status == "no_equilibrium" and np.isfinite(trial.game.upper).all():
        yield "a bounded game is said to have no mixed equilibrium"
    if status == "infeasible" and trial.judge.feasible_points:
        yield f"the search for mixtures says infeasible, but {shown(trial.judge.feasible_points[0])} is feasible"
