"""Source: a small finite game is decided from its table of payoffs, whatever its functions.

The table is never stored. For a slice of the others' profiles, the player with the most strategies keeps only its best
responses; each other player then strikes out the profiles that it would leave. The judge gets the few that remain.
"""

from math import prod

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.expressions.rounded import Rounded
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.search.candidates import Candidate, Exhausted, Points
from pyomo_gnep.search.state import Search
from pyomo_gnep.thresholds import ROUNDING_ERROR, TABLE_GAIN_MARGIN

SLICE = 100_000  # payoffs that are worked out at once


def finite_table(search: Search) -> Points:
    sets = search.traits.strategy_sets
    assert sets is not None
    table = _Table(search, sets)
    counts = [Y.shape[1] for Y in sets]
    lead, *others = np.argsort(counts, kind="stable")[::-1].tolist()
    shape = [1 if k == lead else count for k, count in enumerate(counts)]
    step = max(SLICE // counts[lead], 1)
    for first in range(0, prod(shape), step):
        profiles = np.array(np.unravel_index(np.arange(first, min(first + step, prod(shape))), shape))
        choices, kept = np.nonzero(table.best_responses(lead, profiles))
        profiles = profiles[:, kept]
        profiles[lead] = choices
        if search.found.incumbent is None and len(kept):
            yield Candidate(table.points(profiles)[:, 0], is_polished=True)
        for k in others:
            profiles = profiles[:, table.stays(k, profiles)]
        for x in table.points(profiles).T:
            yield Candidate(x, is_polished=True, is_claimed_unless_refuted=True)
        yield None
    yield Exhausted(variational_only=False, decided=not table.has_overflowed)


class _Table:
    """A profile is a column with the position of each player's strategy."""

    def __init__(self, search: Search, sets: list[Array]) -> None:
        self._search, self._game, self._sets = search, search.game, sets
        self._A = dense(search.game.constraints.A)
        self.has_overflowed = False

    def points(self, profiles: Array) -> Array:
        return np.vstack([Y[:, chosen] for Y, chosen in zip(self._sets, profiles)])

    def stays(self, k: int, profiles: Array) -> Array:
        rivals = profiles.copy()
        rivals[k] = 0
        rivals, position = np.unique(rivals, axis=1, return_inverse=True)
        position = position.ravel()
        step = max(SLICE // self._sets[k].shape[1], 1)
        stays = np.zeros(len(position), bool)
        for first in range(0, rivals.shape[1], step):
            self._search.clock.check()
            here = (position >= first) & (position < first + step)
            is_best = self.best_responses(k, rivals[:, first : first + step])
            stays[here] = is_best[profiles[k, here], position[here] - first]
        return stays

    def best_responses(self, k: int, profiles: Array) -> Array:
        """By strategy and profile: whether it may be feasible, and no other strategy is clearly better."""
        game, own, Y = self._game, self._game.slices[k], self._sets[k]
        X = self.points(profiles)
        X[own] = 0.0
        rows = game.constraints_of(k)
        costs, curved = self._costs(k, X)
        A = self._A[rows[rows < len(self._A)]]
        linear = Rounded(
            (A[:, own] @ Y)[:, :, None] + (A @ X)[:, None],
            ROUNDING_ERROR * ((np.abs(A[:, own]) @ np.abs(Y))[:, :, None] + (np.abs(A) @ np.abs(X))[:, None]),
        )
        lower, upper, m = game.constraints.lower[rows], game.constraints.upper[rows], len(A)

        def is_feasible(errors: float) -> Array:
            return _within(linear, lower[:m], upper[:m], errors) & _within(curved, lower[m:], upper[m:], errors)

        error = TABLE_GAIN_MARGIN * np.where(np.isnan(costs.error), np.inf, costs.error)
        least = np.fmin.reduce(np.where(is_feasible(1.0), costs.value + error, np.inf), axis=0)
        return is_feasible(TABLE_GAIN_MARGIN) & np.isfinite(costs.value) & (costs.value - error <= least)

    def _costs(self, k: int, X: Array) -> tuple[Rounded, Rounded]:
        """And the curved rows, for each strategy against each column of X."""
        responders, clock = self._search.certifier.oracles, self._search.clock
        own, Y = self._game.slices[k], self._sets[k]
        player = responders[k].player
        entries = Y.shape[1] * X.shape[1]
        if isinstance(player, QuadraticPlayer):
            clock.work += 200 + entries / 40
            M, d = self._game.quadratic.M.dense()[own], self._game.quadratic.d[own, None]
            size = np.abs(Y)
            value = (Y * (player.Q @ Y)).sum(axis=0)[:, None] / 2 + Y.T @ (M @ X + d)
            terms = (size * (abs(player.Q) @ size)).sum(axis=0)[:, None] + size.T @ (np.abs(M) @ np.abs(X) + np.abs(d))
            none = np.zeros((0, *value.shape))
            return Rounded(value, ROUNDING_ERROR * terms), Rounded(none, none)
        formulas, matrix = responders.formulas(k)
        clock.work += formulas.tape.steps * (10 + entries / 100)
        rivals = Rounded((matrix @ X)[:, None], ROUNDING_ERROR * (abs(matrix) @ np.abs(X))[:, None])
        parts, rows, is_unsure = formulas.rounded(Rounded(Y[:, :, None]), rivals)
        self.has_overflowed |= is_unsure
        return Rounded(parts.value.sum(axis=0), parts.error.sum(axis=0)), rows


def _within(values: Rounded, lower: Array, upper: Array, errors: float) -> Array:
    """Rows are along the first axis."""
    value, room = values.value.T, errors * values.error.T
    return ((value >= lower - room) & (value <= upper + room)).all(axis=-1).T
