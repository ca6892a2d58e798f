"""What is feasible, and what is a gain. All of the judge's thresholds for an equilibrium are here.

Doubt goes to the package both ways: its points get a tolerance, and the judge's own must be feasible outright.
Payoffs are in the game's units, before a player's scale, sign and constant.
"""

from dataclasses import dataclass

import numpy as np

from .arithmetic import PLAIN, Rounded
from .formula import Formula

PAYOFF_SHARE = 2e-6  # the gain allowed where there are continuous variables
CONSTRAINT_SHARE = 2e-6  # the violation allowed, as a share of a constraint's continuous terms
LEAST_STEP = 1e-7  # where the payoff vanishes, a smaller share of the variables' size is no deviation
INTEGRALITY = 1e-6
CHECKED_BOUND = 1e-11  # a point that is checked may pass a bound by this share; one that is returned may not
LAST_BITS = 4e-16  # what putting a point on a constraint in doubles leaves
TINY, HUGE = 1e-280, 1e280  # beyond these a double, once scaled, cannot hold a value


def symbols(game, points):
    return dict(zip(game.variables, np.asarray(points, np.longdouble).T))


def symbols_near(game, x, player, points):
    """As `symbols`, but quicker to compute with, for points that differ from x only in the player's strategy."""
    return symbols(game, x) | dict(zip(player.variables, points[:, game.columns(player)].astype(np.longdouble).T))


def with_errors(values):
    return {variable: Rounded(value) for variable, value in values.items()}


def payoff(player, values):
    return sum(term.at(values, PLAIN) for term in player.terms)


def rounded_payoff(game, player, x):
    values = with_errors(symbols(game, x))
    return sum(term.at(values, Rounded) for term in player.terms)


def holds(constraints, values):
    """Where all of the constraints hold outright."""
    result = np.True_
    for constraint in constraints:
        left = constraint.left.at(values, PLAIN)
        right = constraint.right.at(values, PLAIN) if isinstance(constraint.right, Formula) else constraint.right
        result = result & (constraint.excess(left - right) <= LAST_BITS * abs(left))
    return result


def available_payoff(game, player, values):
    """The payoff, or minus infinity where it is undefined or one of the player's constraints is broken."""
    value = payoff(player, values)
    return np.where(
        np.isfinite(value)
        & holds([constraint for constraint in game.constraints if constraint.applies_to(player)], values),
        value,
        -np.inf,
    )


def is_playable(game, points):
    """Where a point is feasible outright, and every payoff is defined and fits a double."""
    values = symbols(game, points)
    result = np.all(points == game.clipped(points), axis=-1) & holds(game.constraints, values)
    for player in game.players:
        result = result & (abs(payoff(player, values)) < HUGE)
    return result


def is_on_a_domain_edge(game, x):
    """Whether a sum taken in another order could leave a payoff undefined. Sums of halves are exact."""
    nudged = game.clipped(np.where(x % 0.5, x * (1 + 1e-9), x))
    return not all(np.isfinite(payoff(player, symbols(game, nudged))) for player in game.players)


def is_unbounded(game, player, x):
    return player.growth is not None and player.growth.at(symbols(game, x), PLAIN) > 0


def constraint_gradient(game, constraint, x):
    """Central differences, which are exact for the linear and quadratic constraints of the grammar."""
    steps = np.diag(np.maximum(1, abs(x)))
    above, below = (constraint.difference.at(symbols(game, x + side * steps), PLAIN) for side in (1, -1))
    return (above - below) / (2 * steps.diagonal())


def constraint_size(game, constraint, x):
    """The size of the constraint's continuous terms. Integers are data here, so a big-M adds nothing."""
    return (abs(constraint_gradient(game, constraint, x)) * np.maximum(1, abs(x)))[~game.integer].sum()


def violation(game, x, player=None, returned=False, constraint_share=CONSTRAINT_SHARE):
    """Why x is not feasible beyond doubt, or None. With a player, only what applies to that player counts."""
    if not np.isfinite(x).all():
        return "is not finite"
    if (abs(x - game.rounded(x)) > INTEGRALITY).any():
        return "is not whole"
    x = game.rounded(x)
    if (abs(x - game.clipped(x)) > (0 if returned else CHECKED_BOUND) * np.maximum(1, abs(x))).any():
        return "breaks a bound"
    values = with_errors(symbols(game, x))
    for constraint in game.constraints:
        if player is None or constraint.applies_to(player):
            difference = constraint.difference.at(values, Rounded)
            excess = constraint.excess(difference.value)
            if excess > 0:
                size = constraint_size(game, constraint, x)
                # The full rounding error of a big-M would hide a violation by continuous terms.
                if excess > (constraint_share * size + difference.error / 1000 if size else difference.error):
                    return f"breaks {constraint.name} by {float(excess):.3g}"
    return None


def undefined_payoff(game, x):
    """The first player whose payoff is undefined at x, or None."""
    if not holds([constraint for constraint in game.constraints if constraint.implied], symbols(game, x)):
        return None  # just past a price's domain its equality still holds to the tolerance of a constraint
    return next((p for p in game.players if not np.isfinite(rounded_payoff(game, p, game.clipped(x)).value)), None)


@dataclass
class Gains:
    """What one player gains by each of some deviations."""

    points: np.ndarray
    gain: np.ndarray
    noise: np.ndarray  # rounding error in the terms that change
    allowed: np.ndarray  # the most that an equilibrium may leave
    payoff: float  # before deviating

    def refutation(self):
        """The position of the largest gain that is beyond what is allowed, or None."""
        firm = self.gain > self.allowed
        return np.where(firm, self.gain, -np.inf).argmax() if firm.any() else None


def gains(game, player, x, points):
    here, there = with_errors(symbols(game, x)), with_errors(symbols_near(game, x, player, points))
    moves = points != x
    gain, noise = np.zeros((2, len(points)), np.longdouble)
    before = Rounded(0)
    for term in player.terms:  # term by term, so that a large one that stays cannot round a small gain away
        old, new = term.at(here, Rounded), term.at(there, Rounded)
        is_touched = moves[:, [variable in term.variables for variable in game.variables]].any(axis=1)
        is_idle = (old.value == 0) & (new.value == 0)
        gain += new.value - old.value
        noise += np.where(is_touched & ~is_idle, old.error + new.error, 0)
        before += old
    allowed = noise + TINY
    if not game.integer.all():
        # Nothing in a model tells the constant that was added to a payoff from those that were in it already.
        merged = sum(term.constant for term in player.terms) if player.constant else 0
        allowed += PAYOFF_SHARE * max(abs(before.value), abs(before.value - merged))
        own = game.columns(player)
        is_short = abs(points - x).max(axis=1) < LEAST_STEP * max(1, *abs(x[own]))
        is_short &= ~moves[:, game.integer].any(axis=1)
        allowed[is_short & _vanishes(before, gain)] = np.inf
    # Under a root, the last bits by which a deviation may pass a constraint are a gain of their own.
    is_hair = (moves & (abs(points - x) < 100 * LAST_BITS * game.span)).any(axis=1)
    for constraint in (
        (constraint for constraint in game.constraints if constraint.applies_to(player)) if is_hair.any() else ()
    ):
        excess = constraint.excess(constraint.difference.at(symbols_near(game, x, player, points), PLAIN))
        allowed[is_hair & (excess > 0)] = np.inf
    return Gains(points, gain, noise, allowed, before.value)


def _vanishes(before, gain):
    """Whether the payoff is near zero, or is a small remainder of its terms."""
    terms = before.error / Rounded(1).error
    return np.minimum(abs(before.value), abs(before.value + gain)) <= max(1e-3, 0.05 * terms)
