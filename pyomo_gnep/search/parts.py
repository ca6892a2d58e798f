"""A source of test points that splits a game into independent parts, such as separate periods, and solves each.

Two parts are independent if no constraint and no term of a cost links their variables. Each player's cost is then a
sum over the parts, so the equilibria of the game are the Cartesian product of the parts' equilibria. If the best
equilibrium is sought, and the upper-level objective that ranks them is such a sum too, it combines the best of each.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.certify.feasibility import Infeasible
from pyomo_gnep.games.parts import independent_parts, part_of
from pyomo_gnep.games.upper_objective import UpperObjective

from .candidates import Candidate, Exhausted, Points
from .driver import Driver
from .source import Source
from .state import Search
from .traits import Traits

# At most this many combinations of the parts' equilibria are listed.
MAX_PART_COMBINATIONS = 2000
# Each part gets this share of the upper-level objective's relative tolerance, since the parts' values may cancel.
PART_OBJECTIVE_TOL_SHARE = 0.1


def by_parts(search: Search, choose: Callable[[Traits], list[Source]]) -> Points:
    """Search each part with the sources that `choose` picks for it, and yield the combinations of their points.

    The parts take turns, so that one which is hard cannot hide another that has no equilibrium.
    """
    objective = search.request.upper_objective
    if objective is not None and (separable := independent_parts(search.game, objective.costs)):
        parts = [_Part(search, variables, choose, objective) for variables in separable]
    else:
        parts = [_Part(search, variables, choose) for variables in search.traits.parts]
    if not parts:
        return
    running = list(parts)
    while running:
        for part in list(running):
            if next(part.steps, None) is None:
                yield None
                continue
            running.remove(part)
            found = part.search.found
            if found.conflict is not None:
                raise Infeasible(found.conflict)
            if found.is_complete and not found.equilibria:
                # This part is proved to have no equilibrium, so neither has the game.
                yield Exhausted(variational_only=False, is_conclusive=True)
                return
    yield from _combinations(search, parts) if parts[0].search.ranking is None else _best_of_each(search, parts)


def _best_of_each(search: Search, parts: "list[_Part]") -> Points:
    """Yield the point that combines each part's best equilibrium. Its optimality gap is the sum of the parts' gaps."""
    x, total_gap = search.start.copy(), 0.0
    for part in parts:
        ranking = part.search.ranking
        if ranking is None or ranking.best is None:
            return
        x[part.variables] = ranking.best.verdict.x
        total_gap = total_gap + ranking.value - ranking.bound
    yield Candidate(x, is_polished=True)
    assert search.ranking is not None
    if total_gap < np.inf:
        search.ranking.raise_bound(search.ranking.upper_objective.value(x) - total_gap)


def _combinations(search: Search, parts: "list[_Part]") -> Points:
    """Yield each combination of the parts' equilibria, and then `Exhausted` if every part's list is complete.

    A part without a known equilibrium contributes its best point.
    """
    findings = [part.search.found for part in parts]
    choices = [found.equilibria or ([found.best] if found.best else []) for found in findings]
    for count, chosen in enumerate(product(*choices)):
        if count == MAX_PART_COMBINATIONS:
            return
        x = search.start.copy()
        for part, point in zip(parts, chosen):
            x[part.variables] = point.verdict.x
        yield Candidate(x, is_polished=True, is_claimed=search.traits.wants_all)
    search.found.has_continuum |= any(found.has_continuum for found in findings)
    is_complete = (found.is_complete and found.uncertified is None and not found.has_continuum for found in findings)
    if search.traits.wants_all and all(is_complete):
        yield Exhausted(variational_only=False, is_conclusive=True)


class _Part:
    """The search of the sub-game in these variables, which shares the clock of the parent search.

    Each `next(steps)` advances it by one turn, and gives a reason to stop or None.
    """

    def __init__(
        self,
        parent: Search,
        variables: Array,
        choose: Callable[[Traits], list[Source]],
        objective: UpperObjective | None = None,
    ) -> None:
        game, players = part_of(parent.game, variables, parent.start), np.unique(parent.game.owner[variables])
        request = parent.request.for_workers()
        alpha = None if request.alpha is None else request.alpha[players]
        objective = objective and objective.restricted(variables, parent.start, game.is_dense, PART_OBJECTIVE_TOL_SHARE)
        request = replace(
            request, game=game, rosen_weights=request.rosen_weights[players], alpha=alpha, upper_objective=objective
        )
        self.variables, self.search = variables, Search(request, parent.clock)
        self.steps = Driver(self.search).steps(choose(self.search.traits))
