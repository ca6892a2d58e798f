"""Source: a game that falls into independent parts, such as separate markets, is solved part by part.

Each player's cost is a sum over the parts, so the equilibria are the combinations of the parts' equilibria. If a goal
is such a sum too, the best one combines the best of each.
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

MOST_COMBINATIONS = 2000  # that are listed
GOAL_SHARE = 0.1  # of the goal's tolerance for each part, since the parts' values may cancel


def by_parts(search: Search, choose: Callable[[Traits], list[Source]]) -> Points:
    """The parts take turns, so that one which is hard cannot hide another that has no equilibrium."""
    goal = search.request.upper_objective
    if goal is not None and (separable := independent_parts(search.game, goal.costs)):
        parts = [_Part(search, columns, choose, goal) for columns in separable]
    else:
        parts = [_Part(search, columns, choose) for columns in search.traits.parts]
    if not parts:
        return
    waiting = list(parts)
    while waiting:
        for part in list(waiting):
            if next(part.steps, None) is None:
                yield None
                continue
            waiting.remove(part)
            found = part.search.found
            if found.conflict is not None:
                raise Infeasible(found.conflict)
            if found.is_complete and not found.equilibria:
                yield Exhausted(variational_only=False, decided=True)
                return
    yield from _combinations(search, parts) if parts[0].search.ranking is None else _best_of_each(search, parts)


def _best_of_each(search: Search, parts: "list[_Part]") -> Points:
    x, doubt = search.start.copy(), 0.0
    for part in parts:
        ranking = part.search.ranking
        if ranking is None or ranking.best is None:
            return
        x[part.columns], doubt = ranking.best.verdict.x, doubt + ranking.value - ranking.bound
    yield Candidate(x, is_polished=True)
    assert search.ranking is not None
    if doubt < np.inf:
        search.ranking.raise_bound(search.ranking.upper_objective.value(x) - doubt)


def _combinations(search: Search, parts: "list[_Part]") -> Points:
    findings = [part.search.found for part in parts]
    choices = [found.equilibria or ([found.best] if found.best else []) for found in findings]
    for count, chosen in enumerate(product(*choices)):
        if count == MOST_COMBINATIONS:
            return
        x = search.start.copy()
        for part, point in zip(parts, chosen):
            x[part.columns] = point.verdict.x
        yield Candidate(x, is_polished=True, is_claimed=search.traits.wants_all)
    search.found.has_continuum |= any(found.has_continuum for found in findings)
    is_listed = (found.is_complete and found.uncertified is None and not found.has_continuum for found in findings)
    if search.traits.wants_all and all(is_listed):
        yield Exhausted(variational_only=False, decided=True)


class _Part:
    def __init__(
        self,
        whole: Search,
        columns: Array,
        choose: Callable[[Traits], list[Source]],
        goal: UpperObjective | None = None,
    ) -> None:
        game, players = part_of(whole.game, columns, whole.start), np.unique(whole.game.owner[columns])
        request = whole.request.for_workers()
        alpha = None if request.alpha is None else request.alpha[players]
        goal = goal and goal.restricted(columns, whole.start, game.is_dense, GOAL_SHARE)
        request = replace(
            request, game=game, rosen_weights=request.rosen_weights[players], alpha=alpha, upper_objective=goal
        )
        self.columns, self.search = columns, Search(request, whole.clock)
        self.steps = Driver(self.search).steps(choose(self.search.traits))
