"""The goal in the interval search: a box goes if no point of it can beat the best equilibrium."""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.clock import MS
from pyomo_gnep.expressions.boxes import Boxes, lower_bound_of_sum, violation_terms
from pyomo_gnep.expressions.formulas import Formulas
from pyomo_gnep.search.ranking import Ranking
from pyomo_gnep.search.state import Search

PATIENCE = 2000 * MS  # after the last improvement; along a continuum the boxes may never get narrow enough


class IntervalObjective:
    def __init__(self, search: Search, ranking: Ranking) -> None:
        self._search, self._game, self._ranking = search, search.game, ranking
        self._formulas, rivals = Formulas.from_player_functions(
            ranking.upper_objective.costs.player_function(0, slice(0, search.game.n)), None
        )
        self._rivals, self._A = dense(rivals), dense(search.game.constraints.A)

    @property
    def has_had_its_turn(self) -> bool:
        return self._ranking.best is not None and self._search.clock.work > self._ranking.record_work + PATIENCE

    def narrow(self, boxes: Boxes) -> tuple[Boxes, Array, Array]:
        """As for a player."""
        ranking, rows, nothing = self._ranking, self._game.constraints, np.zeros(len(boxes))
        if ranking.best is None:
            return boxes, nothing, nothing == 0
        self._search.clock.work += self._formulas.tape.steps * (150 + len(boxes) * (self._game.n / 20 + 0.5))
        terms, _ = self._formulas.enclosures(boxes.variables(), boxes.images(self._rivals))
        excesses = violation_terms(boxes.images(self._A), rows.lower[: len(self._A)], rows.upper[: len(self._A)])
        bounds = lower_bound_of_sum(terms, excesses, boxes).astype(float) + ranking.upper_objective.constant(
            ranking.best.verdict.x
        )
        return boxes, nothing, ~ranking.prunes(bounds)
