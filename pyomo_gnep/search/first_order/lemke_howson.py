"""The Lemke-Howson algorithm, which finds mixed equilibria of a bimatrix game as test points for the search.

With positive payoff matrices A and B, the equilibria are, up to normalisation, the nonzero pairs (x, y) with

    x ≥ 0,  B'x ≤ 1,     y ≥ 0,  Ay ≤ 1,

in which each strategy has a zero weight or a zero slack. A strategy's weight and slack both carry its index as their
label. Dropping one label at the origin starts a path of complementary pivots that ends at such a pair. The shortest of
the paths is far shorter than the typical one, so every label is tried, with a limit on the length that grows in rounds.
"""

from itertools import count

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.games.structure import cost_tables
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.state import Search

from .tableau import DEGENERACY_PERTURBATION, MIN_COMPLEMENTARY_PIVOT, Tableau

# A path may take this many pivots in the first round. Among many labels, one often has a path this short.
FIRST_LEMKE_HOWSON_PIVOT_LIMIT = 8
# The limit grows by this factor each round. A round repeats the pivots of the last, which wastes a third at most.
LEMKE_HOWSON_LIMIT_GROWTH = 4
# The time limit is checked once in this many pivots.
LEMKE_HOWSON_PIVOTS_PER_TIME_CHECK = 256


def lemke_howson(search: Search) -> Points:
    """Yield a pure equilibrium if there is one, and then the end of each label's path, the shorter paths first."""
    # A variable is its strategy's probability times the entry of `vertices`.
    game, vertices = search.game, search.traits.simplex_vertices
    assert vertices is not None
    # Each player's table has a row for each of its own strategies, and a column for each of its rival's.
    costs = [table.costs for table in cost_tables(game, vertices)]
    first_responses, second_responses = costs[0].argmin(axis=0), costs[1].argmin(axis=0)
    mutual = np.flatnonzero(second_responses[first_responses] == np.arange(len(first_responses)))
    if len(mutual):
        second_strategy = mutual[0]
        pure = np.zeros(game.n)
        pure[[first_responses[second_strategy], game.sizes[0] + second_strategy]] = 1.0
        yield Candidate(vertices * pure, is_polished=True)
    for table in costs:
        # Shifting a column changes no best response. The payoffs, which are minus these entries, end up in [1, 2].
        table -= table.max(axis=0)
        table /= -table.min() or 1.0
        table -= 1.0
    paths = _LemkeHowsonPaths(costs, search)
    labels = search.rng.permutation(game.n).tolist()
    for round_number in count():
        remaining = []
        for label in labels:
            mixed = paths.follow(label, FIRST_LEMKE_HOWSON_PIVOT_LIMIT * LEMKE_HOWSON_LIMIT_GROWTH**round_number)
            if mixed is None:
                remaining.append(label)
            yield None if mixed is None else Candidate(vertices * mixed)
        if not remaining:
            return
        labels = remaining


class _LemkeHowsonPaths:
    """The two tableaux of a bimatrix game, from which the path of any label can be followed.

    At the origin, tableau k gives the slacks of player k's strategies as 1 + tables[k] @ (the rival's weights).
    """

    def __init__(self, tables: list[Array], search: Search) -> None:
        self._clock, self._slices = search.clock, search.game.slices
        self._tableaux = [Tableau(table) for table in tables]
        self._initial_values = [1 + DEGENERACY_PERTURBATION * search.rng.random(len(table)) for table in tables]
        self._initial_basis = [list(range(own.start, own.stop)) for own in self._slices]

    def follow(self, dropped_label: int, max_pivots: int) -> Array | None:
        """Return both players' probabilities at the end of the label's path, or None if it is too long or fails."""
        values = [initial.copy() for initial in self._initial_values]
        basic = [labels.copy() for labels in self._initial_basis]
        # In each tableau, a label that has left the basis has its column here. Any other is at label − first label.
        moved_columns: list[dict[int, int]] = [{}, {}]
        for tableau in self._tableaux:
            tableau.restart()
        entering = dropped_label
        # A player's weights are the columns of its rival's tableau.
        k = 1 if dropped_label < self._slices[0].stop else 0
        first_labels = self._slices[1].start, 0
        for pivots in range(1, max_pivots + 1):
            j = moved_columns[k].get(entering, entering - first_labels[k])
            column = self._tableaux[k].column(j)
            # The basic values are positive, so the most negative quotient wins the ratio test.
            i = int((column / values[k]).argmin())
            if not column[i] < -MIN_COMPLEMENTARY_PIVOT:
                break
            step = -values[k][i] / column[i]
            values[k] += step * column
            values[k][i] = step
            self._tableaux[k].exchange(i, j, column)
            # The label that leaves this basis enters the other one next.
            entering, basic[k][i] = basic[k][i], entering
            moved_columns[k][entering] = j
            if entering == dropped_label:
                return self._probabilities(basic, values)
            k = 1 - k
            if not pivots % LEMKE_HOWSON_PIVOTS_PER_TIME_CHECK:
                self._clock.check()
        self._clock.work += 20 + pivots * (10 + len(column) / 50)
        return None

    def _probabilities(self, basic: list[list[int]], values: list[Array]) -> Array | None:
        """Normalise the basic weights to probabilities. Return None if that fails, as it does at the origin."""
        mixed = np.zeros(self._slices[1].stop)
        for k, rival in enumerate(self._slices[::-1]):
            by_label = np.zeros(len(mixed))
            by_label[basic[k]] = values[k]
            mixed[rival] = np.maximum(by_label[rival], 0.0) / by_label[rival].sum()
        return mixed if np.isfinite(mixed).all() else None
