"""The exact search of a bounded integer game with linear constraints, in one branch-and-cut tree on SCIP.

SCIP searches a master problem that every equilibrium satisfies (integer_master.py). Each integral point that it reaches
is certified and then excluded, and the deviations that refute the point become cuts (deviation_cuts.py). So when the
tree is exhausted, it has reached every equilibrium. That claim rests on SCIP, and is cross-checked (cross_check.py).

Where the best equilibrium is sought, the upper-level objective becomes the master's (integer_objective.py).
`branch_and_cut` is a source: a generator of test points, which yields None to let the other sources run.
"""

from contextlib import closing, suppress

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.polynomials import Polynomial
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.state import Search

from .cross_check import cross_check_and_end
from .cutting_planes import MASTER_BUILD_WORK, cutting_planes
from .deviation_cuts import DeviationCuts
from .integer_master import IntegerMaster
from .integer_objective import MasterObjective

# SCIP searches this many nodes before the other sources get a turn.
BRANCH_AND_CUT_NODES_PER_TURN = 50


def branch_and_cut(search: Search) -> Points:
    """Run the search. If the costs are not short polynomials, or SCIP goes wrong, fall back on the cutting planes."""
    game = search.game
    # The work is charged in advance, so that the other sources run before the master is built.
    search.clock.work += MASTER_BUILD_WORK * game.n
    yield None
    try:
        costs = game.costs.as_polynomials(game.lb, game.ub) if game.is_binary else None
        if costs is not None or game.costs.is_quadratic:
            with closing(_BranchAndCut(search, costs)) as tree:
                yield from tree.points()
            return
    except Unsupported:
        pass
    yield from cutting_planes(search)


class _BranchAndCut:
    """One run of SCIP on the master problem, with the callback that certifies its points and cuts them off."""

    def __init__(self, search: Search, costs: list[Polynomial] | None) -> None:
        self._search, self._master = search, IntegerMaster(search.game, self._cut_off)
        self._cuts = DeviationCuts(search.game, self._master, costs)
        self._reached: set[bytes] = set()
        self._pending: list[Candidate] = []  # The callback cannot yield, so its points wait here until SCIP pauses.
        self._objective: MasterObjective | None = None
        if search.ranking is not None:
            with suppress(Unsupported):
                self._objective = MasterObjective(search.game, self._master, search.ranking.upper_objective)

    def close(self) -> None:
        self._master.program.close()

    def points(self) -> Points:
        """Add the initial cuts, and then advance SCIP by a few nodes at a time until it ends or fails."""
        search, program, objective, ranking = self._search, self._master.program, self._objective, self._search.ranking
        for k in range(search.game.players):
            self._cuts.add_initial_cuts(k)
            yield None
        while True:
            if objective and ranking:
                objective.lower_cutoff(ranking.cutoff)
            bound = program.advance(BRANCH_AND_CUT_NODES_PER_TURN, search.clock)
            yield from self._pending
            self._pending.clear()
            if bound == np.inf:  # The tree is exhausted.
                cutoff = objective.cutoff if objective else np.inf
                yield from cross_check_and_end(search, self._reached, objective_cutoff=cutoff)
            elif objective and ranking and not search.found.is_contradicted:
                ranking.raise_bound(objective.lower_bound(bound))
            if bound == np.inf or not program.can_resume:
                return
            yield None

    def _cut_off(self, x: Array) -> None:
        """Certify an integral point that SCIP has reached, exclude it, and add the cuts of the deviations from it."""
        search = self._search
        search.clock.check()
        if x.tobytes() in self._reached or (search.game.clip(x) != x).any():
            raise Unsupported  # SCIP has gone wrong: the point was excluded before, or is out of bounds.
        self._reached.add(x.tobytes())
        self._master.exclude(x)
        verdict = search.certifier.certify(x)
        search.clock.work += 30 * search.game.n
        for k in verdict.deviators:
            self._cuts.add_cuts_at(x, k, verdict.responses[k].y)
        if not verdict.is_refuted or verdict.regret < search.found.least_regret:
            self._pending.append(Candidate(x, is_polished=True, is_claimed_unless_refuted=True))
        if not verdict.is_refuted:
            self._master.program.pause()  # One equilibrium may be all that the driver wants.
