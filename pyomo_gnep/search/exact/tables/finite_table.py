"""The exact search of a small finite game with any cost functions, by going through its table of payoffs.

A profile is one strategy for each player. The table is never stored, but is worked out in slices:

1. Take a slice of the profiles of all players but the one who has the most strategies.
2. Complete each of them with that player's best responses.
3. Let each other player strike out the profiles at which it is not playing a best response.

Every value carries a bound on its rounding error, and a profile is struck out only for a gain well beyond that. The few
profiles that remain are certified by the driver. `finite_table` is a source: a generator of test points, which yields
None to let the other sources run.
"""

from math import prod

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.expressions.rounded import Rounded
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.search.candidates import Candidate, Exhausted, Points
from pyomo_gnep.search.state import Search
from pyomo_gnep.thresholds import ROUNDING_ERROR, TABLE_GAIN_MARGIN

# About this many payoffs are worked out at once.
PAYOFFS_PER_SLICE = 100_000


def finite_table(search: Search) -> Points:
    """Offer every profile that may be an equilibrium. That proves the list complete, unless a payoff overflowed."""
    strategy_sets = search.traits.strategy_sets
    assert strategy_sets is not None
    table = _PayoffTable(search, strategy_sets)
    counts = [Y.shape[1] for Y in strategy_sets]
    largest, *others = np.argsort(counts, kind="stable")[::-1].tolist()
    shape = [1 if k == largest else count for k, count in enumerate(counts)]
    step = max(PAYOFFS_PER_SLICE // counts[largest], 1)
    for first in range(0, prod(shape), step):
        profiles = np.array(np.unravel_index(np.arange(first, min(first + step, prod(shape))), shape))
        responses, columns = np.nonzero(table.best_responses(largest, profiles))
        profiles = profiles[:, columns]
        profiles[largest] = responses
        if search.found.incumbent is None and len(columns):
            # This gives the result some point to report, should there be no equilibrium.
            yield Candidate(table.points(profiles)[:, 0], is_polished=True)
        for k in others:
            profiles = profiles[:, table.plays_best_response(k, profiles)]
        for x in table.points(profiles).T:
            yield Candidate(x, is_polished=True, is_claimed_unless_refuted=True)
        yield None
    yield Exhausted(variational_only=False, is_conclusive=not table.has_overflowed)


class _PayoffTable:
    """Works out parts of the table on demand.

    Each strategy set has the player's strategies as columns. A profile is a column of indices into those sets.
    """

    def __init__(self, search: Search, strategy_sets: list[Array]) -> None:
        self._search, self._game, self._strategy_sets = search, search.game, strategy_sets
        self._A = dense(search.game.constraints.A)
        self.has_overflowed = False

    def points(self, profiles: Array) -> Array:
        """Return the values of the game's variables, with a column for each profile."""
        return np.vstack([Y[:, chosen] for Y, chosen in zip(self._strategy_sets, profiles)])

    def plays_best_response(self, k: int, profiles: Array) -> Array:
        """Test, for each profile, whether player k's strategy in it may be a best response."""
        # Profiles that differ only in player k's strategy share one evaluation.
        rivals = profiles.copy()
        rivals[k] = 0
        rivals, position = np.unique(rivals, axis=1, return_inverse=True)
        position = position.ravel()
        step = max(PAYOFFS_PER_SLICE // self._strategy_sets[k].shape[1], 1)
        is_kept = np.zeros(len(position), bool)
        for first in range(0, rivals.shape[1], step):
            self._search.clock.check()
            in_slice = (position >= first) & (position < first + step)
            is_best = self.best_responses(k, rivals[:, first : first + step])
            is_kept[in_slice] = is_best[profiles[k, in_slice], position[in_slice] - first]
        return is_kept

    def best_responses(self, k: int, profiles: Array) -> Array:
        """Return a mask, by strategy of player k and by profile, of the strategies that may be best responses.

        Such a strategy is feasible within a wide margin, and no strategy that is feasible within rounding error is
        clearly better.
        """
        game, own, Y = self._game, self._game.slices[k], self._strategy_sets[k]
        X = self.points(profiles)
        X[own] = 0.0
        constraints = game.constraints_of(k)
        costs, nonlinear = self._evaluate(k, X)
        A = self._A[constraints[constraints < len(self._A)]]
        linear = Rounded(
            (A[:, own] @ Y)[:, :, None] + (A @ X)[:, None],
            ROUNDING_ERROR * ((np.abs(A[:, own]) @ np.abs(Y))[:, :, None] + (np.abs(A) @ np.abs(X))[:, None]),
        )
        lower, upper, m = game.constraints.lower[constraints], game.constraints.upper[constraints], len(A)

        def is_feasible(margin: float) -> Array:
            return _satisfy(linear, lower[:m], upper[:m], margin) & _satisfy(nonlinear, lower[m:], upper[m:], margin)

        error = TABLE_GAIN_MARGIN * np.where(np.isnan(costs.error), np.inf, costs.error)
        best_cost = np.fmin.reduce(np.where(is_feasible(1.0), costs.value + error, np.inf), axis=0)
        return is_feasible(TABLE_GAIN_MARGIN) & np.isfinite(costs.value) & (costs.value - error <= best_cost)

    def _evaluate(self, k: int, X: Array) -> tuple[Rounded, Rounded]:
        """Return player k's cost and its nonlinear constraints, for each of its strategies against each column of X.

        The player's own entries of X must be zero. The cost may leave out terms that its strategy does not change.
        """
        oracles, clock = self._search.certifier.oracles, self._search.clock
        own, Y = self._game.slices[k], self._strategy_sets[k]
        player = oracles[k].player
        entries = Y.shape[1] * X.shape[1]
        if isinstance(player, QuadraticPlayer):
            clock.work += 200 + entries / 40
            M, d = self._game.quadratic.M.dense()[own], self._game.quadratic.d[own, None]
            size = np.abs(Y)
            value = (Y * (player.Q @ Y)).sum(axis=0)[:, None] / 2 + Y.T @ (M @ X + d)
            terms = (size * (abs(player.Q) @ size)).sum(axis=0)[:, None] + size.T @ (np.abs(M) @ np.abs(X) + np.abs(d))
            empty = np.zeros((0, *value.shape))
            return Rounded(value, ROUNDING_ERROR * terms), Rounded(empty, empty)
        # A nonlinear player sees its rivals through parameters that are linear in their variables.
        formulas, matrix = oracles.formulas(k)
        clock.work += formulas.tape.instruction_count * (10 + entries / 100)
        parameters = Rounded((matrix @ X)[:, None], ROUNDING_ERROR * (abs(matrix) @ np.abs(X))[:, None])
        cost_terms, nonlinear, has_overflowed = formulas.rounded(Rounded(Y[:, :, None]), parameters)
        self.has_overflowed |= has_overflowed
        return Rounded(cost_terms.value.sum(axis=0), cost_terms.error.sum(axis=0)), nonlinear


def _satisfy(values: Rounded, lower: Array, upper: Array, margin: float) -> Array:
    """Test whether all constraints, which lie along the first axis, hold within `margin` times their errors."""
    value, tol = values.value.T, margin * values.error.T
    return ((value >= lower - tol) & (value <= upper + tol)).all(axis=-1).T
