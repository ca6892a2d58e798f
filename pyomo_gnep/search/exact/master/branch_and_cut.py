"""Source: the exact search of a bounded integer game with linear rows, in one tree on SCIP.

The judge weighs each whole point that the tree reaches. The point is then excluded, and the deviations that refute it
become cuts. A tree that runs out has therefore met every equilibrium. As for cuts.py, that is SCIP's word.
"""

from contextlib import closing, suppress

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.polynomials import Polynomial
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.state import Search

from .cutting_planes import BUILDING_WORK, cross_checked_end, cutting_planes
from .deviation_cuts import DeviationCuts
from .integer_master import IntegerMaster
from .integer_objective import IntegerObjective

NODES = 50  # between returns to the driver


def branch_and_cut(search: Search) -> Points:
    """A game whose costs cannot be written as short polynomials is left to the cutting planes."""
    game = search.game
    search.clock.work += BUILDING_WORK * game.n  # paid in advance, so that the other sources have their turn first
    yield None
    try:
        costs = game.costs.as_polynomials(game.lb, game.ub) if game.is_binary else None
        if costs is not None or game.costs.is_quadratic:
            with closing(_Tree(search, costs)) as tree:
                yield from tree.points()
            return
    except Unsupported:
        pass
    yield from cutting_planes(search)


class _Tree:
    def __init__(self, search: Search, costs: list[Polynomial] | None) -> None:
        self._search, self._master = search, IntegerMaster(search.game, self._cut_off)
        self._cuts = DeviationCuts(search.game, self._master, costs)
        self._met: set[bytes] = set()
        self._offers: list[Candidate] = []
        self._goal: IntegerObjective | None = None
        if search.ranking is not None:
            with suppress(Unsupported):
                self._goal = IntegerObjective(search.game, self._master, search.ranking.upper_objective)

    def close(self) -> None:
        self._master.program.close()

    def points(self) -> Points:
        search, program, goal, ranking = self._search, self._master.program, self._goal, self._search.ranking
        for k in range(search.game.players):
            self._cuts.add_first(k)
            yield None
        while True:
            if goal and ranking:
                goal.skip_from(ranking.cutoff)
            bound = program.advance(NODES, search.clock)
            yield from self._offers
            self._offers.clear()
            if bound == np.inf:
                yield from cross_checked_end(search, self._met, floor=goal.floor if goal else np.inf)
            elif goal and ranking and not search.found.is_contradicted:
                ranking.raise_bound(goal.bound(bound))
            if bound == np.inf or not program.can_resume:
                return
            yield None

    def _cut_off(self, x: Array) -> None:
        search = self._search
        search.clock.check()
        if x.tobytes() in self._met or (search.game.clip(x) != x).any():
            raise Unsupported  # SCIP has gone wrong
        self._met.add(x.tobytes())
        self._master.exclude(x)
        verdict = search.certifier.certify(x)
        search.clock.work += 30 * search.game.n
        for k in verdict.deviators:
            self._cuts.add_at(x, k, verdict.responses[k].y)
        if not verdict.is_refuted or verdict.regret < search.found.least_regret:
            self._offers.append(Candidate(x, is_polished=True, is_claimed_unless_refuted=True))
        if not verdict.is_refuted:
            self._master.program.pause()
