"""One function for each kind of claim about a game. Each takes a trial, and yields what is false beyond doubt.

To judge a new kind, record the call in `trial.py`, and add a function to CLAIMS.
"""

import numpy as np

from . import best, measure, mixtures, player_claims
from .arithmetic import PLAIN
from .equilibria import is_near
from .formula import Formula
from .judge import shown

SAME_POINT = 1e-2  # as a share of the range: a flat payoff leaves an equilibrium's place this vague


def equilibrium(trial):
    for answer in trial.equilibria_claimed():
        if objection := trial.judge.objection(answer.x, answer.returned):
            yield f"{answer} is called an equilibrium, but {objection}"
        elif trial.game.never_settles and answer.returned:
            yield f"{answer} is called an equilibrium, but the game has none by construction"


def local_equilibrium(trial):
    if trial.status == "local_equilibrium":
        yield "solve gives a local equilibrium, which was not asked for"
    if trial.local is not None and trial.local.status == "local_equilibrium":
        x = np.asarray(trial.local.x, float)
        if objection := trial.judge.objection(x, returned=True, nearby=True):
            yield f"{shown(x)} is called a local equilibrium, but {objection}"


def price(trial):
    game = trial.game
    if game.price and trial.status == "equilibrium":
        values = measure.symbols(game, trial.solved.x) | {game.price: np.longdouble(trial.price)}
        left, right = (side.at(values, PLAIN) if isinstance(side, Formula) else side for side in game.price.equality)
        if not abs(left - right) <= measure.CONSTRAINT_SHARE * (1 + abs(left) + abs(right) + abs(trial.solved.x).sum()):
            yield f"the model's price is {trial.price}, where its equality reads {float(left):g} == {float(right):g}"


def no_equilibrium(trial):
    if trial.status == "no_equilibrium" and trial.judge.equilibria:
        yield f"solve says that there is none, but {shown(trial.judge.equilibria[0])} is one"


def infeasible(trial):
    if trial.status == "infeasible" and trial.judge.feasible_points:
        yield f"solve says infeasible, but {shown(trial.judge.feasible_points[0])} is feasible"


def unbounded_player(trial):
    for player in trial.game.players:
        if trial.solved is not None and trial.solved.unbounded_player == player.name:
            for x in trial.judge.feasible_points:
                if not measure.is_unbounded(trial.game, player, x):
                    yield f"{player.name} is called unbounded, but its payoff is bounded at {shown(x)}"
                    break


def complete(trial):
    for x in trial.judge.equilibria:
        if _is_missing(trial, x):
            yield f"the list of {len(trial.listed.equilibria)} is called complete, but lacks {shown(x)}"


def feasibility(trial):
    for answer in trial.checks:
        if answer.result.is_feasible:
            if violation := measure.violation(trial.game, answer.x):
                yield f"{answer} is called feasible, but it {violation}"
        elif measure.is_playable(trial.game, answer.x) and not measure.is_on_a_domain_edge(trial.game, answer.x):
            yield f"{answer} is feasible, but is said to have {answer.result.violations}"


def deviates(trial):
    for answer in trial.checks:
        if any(np.array_equal(answer.x, x) for x in trial.judge.equilibria):
            for report in answer.result.players:
                if report.deviates:
                    yield f"{answer} is an equilibrium, but {report.name} is said to gain {report.regret:.3g}"


def agreement(trial):
    """The three calls never contradict each other. A check that merely lacks a proof contradicts nothing."""
    claimed = trial.equilibria_claimed()
    if trial.status in ("no_equilibrium", "infeasible") and claimed:
        yield f"solve says {trial.status}, but {claimed[0]} is called an equilibrium"
    for answer in claimed:
        # A check also passes points that are merely near an equilibrium, so only an empty list contradicts it.
        if _is_missing(trial, answer.x) and (answer.returned or not trial.listed.equilibria):
            yield f"{answer} is called an equilibrium, but the complete list lacks it"
    for answer in trial.checks:
        is_rejected = not answer.result.is_feasible or any(report.deviates for report in answer.result.players)
        if is_rejected and any(other.returned and np.array_equal(other.x, answer.x) for other in claimed):
            yield f"{answer} is rejected, though it was returned as an equilibrium"
        if trial.status == "infeasible" and answer.result.is_feasible:
            yield f"solve says infeasible, but {answer} is called feasible"


def exception(trial):
    yield from trial.exceptions


def _is_missing(trial, x):
    if trial.listed is None or not trial.listed.complete:
        return False
    return not any(is_near(trial.game, x, result.x, SAME_POINT) for result in trial.listed.equilibria)


CLAIMS = [
    exception,
    equilibrium,
    local_equilibrium,
    price,
    no_equilibrium,
    infeasible,
    unbounded_player,
    complete,
    feasibility,
    deviates,
    agreement,
    best.best_point,
    best.is_optimal,
    mixtures.mixed_equilibrium,
    mixtures.mixed_denial,
    player_claims.payoff,
    player_claims.regret,
    player_claims.regret_bound,
    player_claims.multipliers,
    player_claims.variational,
]


def false_claims(trial):
    """The first false claim of each kind, by the kind's name."""
    with np.errstate(all="ignore"):
        found = {claim.__name__: next(claim(trial), None) for claim in CLAIMS}
    return {kind: fault for kind, fault in found.items() if fault}
