"""Source: the Lemke-Howson algorithm, for two players who mix over finite sets of strategies.

With positive payoff tables, the equilibria are the nonzero complementary pairs in x ≥ 0, B'x ≤ 1 and y ≥ 0, Ay ≤ 1.
Dropping one label at the origin starts a path to one. The shortest of the paths is far shorter than the typical one,
so every label is tried with a limit that grows.
"""

from itertools import count

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.games.structure import cost_tables
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.state import Search

from .tableau import PERTURBATION, PIVOT, Tableau

FIRST_LIMIT = 8  # pivots; among many labels, one often has a path this short
GROWTH = 4  # of the limit; each round repeats the pivots of the last, which wastes a third at most
CHECK_EVERY = 256  # pivots between looks at the clock


def lemke_howson(search: Search) -> Points:
    game, vertices = search.game, search.traits.simplex_vertices
    assert vertices is not None
    costs = [table.costs for table in cost_tables(game, vertices)]
    row_replies, column_replies = costs[0].argmin(axis=0), costs[1].argmin(axis=0)
    mutual = np.flatnonzero(column_replies[row_replies] == np.arange(len(row_replies)))
    if len(mutual):
        column = mutual[0]
        pure = np.zeros(game.n)
        pure[[row_replies[column], game.sizes[0] + column]] = 1.0
        yield Candidate(vertices * pure, is_polished=True)
    for table in costs:
        # Shifting a column changes no best reply. The payoffs, which are minus these entries, end up in [1, 2].
        table -= table.max(axis=0)
        table /= -table.min() or 1.0
        table -= 1.0
    paths = _Paths(costs, search)
    labels = search.rng.permutation(game.n).tolist()
    for level in count():
        unfinished = []
        for label in labels:
            mixed = paths.follow(label, FIRST_LIMIT * GROWTH**level)
            if mixed is None:
                unfinished.append(label)
            yield None if mixed is None else Candidate(vertices * mixed)
        if not unfinished:
            return
        labels = unfinished


class _Paths:
    """Side k holds the slacks of player k's strategies, in terms of the rival's probabilities."""

    def __init__(self, tables: list[Array], search: Search) -> None:
        self._clock, self._slices = search.clock, search.game.slices
        self._tableaus = [Tableau(table) for table in tables]
        self._values = [1 + PERTURBATION * search.rng.random(len(table)) for table in tables]
        self._labels = [list(range(own.start, own.stop)) for own in self._slices]

    def follow(self, missing: int, limit: int) -> Array | None:
        """Both players' probabilities at the end of the path, or None if it is longer than the limit."""
        values = [start.copy() for start in self._values]
        basic = [labels.copy() for labels in self._labels]
        moved: list[dict[int, int]] = [{}, {}]  # the column of each nonbasic label that has changed its place
        for tableau in self._tableaus:
            tableau.restart()
        entering = missing
        side = 1 if missing < self._slices[0].stop else 0  # a probability is a column on the rival's side
        offsets = self._slices[1].start, 0  # the label of each side's first column
        for pivots in range(1, limit + 1):
            j = moved[side].get(entering, entering - offsets[side])
            column = self._tableaus[side].column(j)
            i = int((column / values[side]).argmin())
            if not column[i] < -PIVOT:
                break
            step = -values[side][i] / column[i]
            values[side] += step * column
            values[side][i] = step
            self._tableaus[side].exchange(i, j, column)
            entering, basic[side][i] = basic[side][i], entering
            moved[side][entering] = j
            if entering == missing:
                return self._probabilities(basic, values)
            side = 1 - side
            if not pivots % CHECK_EVERY:
                self._clock.check()
        self._clock.work += 20 + pivots * (10 + len(column) / 50)
        return None

    def _probabilities(self, basic: list[list[int]], values: list[Array]) -> Array | None:
        mixed = np.zeros(self._slices[1].stop)
        for side, rival in enumerate(self._slices[::-1]):
            everything = np.zeros(len(mixed))
            everything[basic[side]] = values[side]
            mixed[rival] = np.maximum(everything[rival], 0.0) / everything[rival].sum()
        return mixed if np.isfinite(mixed).all() else None
