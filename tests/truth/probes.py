"""The points on which `check_equilibrium` is tried, besides the solver's point and the judge's equilibria."""

import numpy as np

from . import measure
from .arithmetic import PLAIN


def probes(judge, anchors):
    """Labelled points. The anchors are equilibria, or points that were claimed to be."""
    game, rng = judge.game, judge.rng
    feasible = judge.feasible_points
    corner = game.lower + game.span * rng.integers(0, 2, len(game.span))
    anywhere = feasible[rng.integers(len(feasible))] if feasible else game.clipped(game.span * rng.random(len(corner)))
    anchor = anchors[rng.integers(len(anchors))] if anchors else anywhere
    yield "near miss", game.clipped(_nudged(game, rng, anchor))
    yield ("corner", corner) if rng.random() < 0.5 else ("random point", anywhere)
    if game.constraints:
        yield from _across_a_constraint(game, rng, anchor)
    elif rng.random() < 0.2:
        yield "off the domain", _off_the_domain(game, rng, anchor)
    else:
        yield "near miss", game.clipped(_nudged(game, rng, anchor))


def _nudged(game, rng, x):
    """A unit step or a small shift of one variable, or of all of a player's, which follows a flat direction."""
    x, i = x.copy(), rng.integers(len(x))
    step = 1 if game.integer[i] else game.span[i] * 10 ** rng.uniform(-4, -1)
    step *= 1 if x[i] <= game.lower[i] else -1 if x[i] >= game.upper[i] else rng.choice([-1, 1])
    owner = next(player for player in game.players if game.variables[i] in player.variables)
    x[game.columns(owner) if rng.random() < 0.3 else i] += step
    return x


def _off_the_domain(game, rng, x):
    x, i = x.copy(), rng.integers(len(x))
    x[i] = x[i] + 0.01 if game.integer[i] else game.lower[i] - 1e-5
    return x


def _across_a_constraint(game, rng, x):
    """A point that breaks a constraint a little, or by what a big-M would hide."""
    constraint = game.constraints[rng.integers(len(game.constraints))]
    gradient = measure.constraint_gradient(game, constraint, x).astype(float) * (
        -1 if constraint.relation == ">=" else 1
    )
    is_switch = (
        game.integer & (game.span == 1) & (abs(gradient) >= 10 * abs(gradient[gradient != 0]).min(initial=np.inf))
    )
    if is_switch.any():
        # Turn the switch so that the constraint bites: outright, or to within the tolerance on integrality.
        leak = rng.choice([0, 5e-7])
        x = np.where(is_switch, np.where(gradient > 0, 1 - leak, leak), x)
        if measure.violation(game, x):
            yield "behind a big-M", x
            return
    columns = np.flatnonzero((gradient != 0) & ~is_switch)
    if len(columns):
        i, x = rng.choice(columns), x.copy()
        difference = float(constraint.difference.at(measure.symbols(game, game.rounded(x)), PLAIN))
        edge = x[i] - difference / gradient[i] * (-1 if constraint.relation == ">=" else 1)
        if game.integer[i]:
            x[i] = np.floor(edge) + 1 if gradient[i] > 0 else np.ceil(edge) - 1
        else:
            x[i] = edge + np.sign(gradient[i]) * max(1, abs(edge)) * 10 ** rng.uniform(-5, -2)
        yield "across a constraint", np.clip(x, game.lower, game.upper)
