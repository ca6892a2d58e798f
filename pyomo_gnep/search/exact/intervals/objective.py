"""The test by which an upper-level objective rules boxes out of the interval search.

Where the equilibrium that minimises that objective is sought, `Ranking` keeps the best one so far. A box is dropped if
interval arithmetic shows that no point of it which satisfies the linear constraints can improve on that one.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.clock import WORK_PER_MILLISECOND
from pyomo_gnep.expressions.boxes import Boxes, lower_bound_of_sum, violation_terms
from pyomo_gnep.expressions.formulas import Formulas
from pyomo_gnep.search.ranking import Ranking
from pyomo_gnep.search.state import Search

# The interval search gives up after this much work (in nominal microseconds) with no better equilibrium. Along a
# continuum of equilibria, its boxes may never get narrow enough to be pruned.
MAX_INTERVAL_STALL_WORK = 2000 * WORK_PER_MILLISECOND


class ObjectiveTest:
    """Drops the boxes that cannot hold a better equilibrium than the best one so far."""

    def __init__(self, search: Search, ranking: Ranking) -> None:
        self._search, self._game, self._ranking = search, search.game, ranking
        # The objective is held as the cost of a single player who owns every variable.
        objective = ranking.upper_objective.costs.player_function(0, slice(0, search.game.n))
        self._formulas, parameter_matrix = Formulas.from_player_functions(objective, None)
        self._parameter_matrix, self._A = dense(parameter_matrix), dense(search.game.constraints.A)

    @property
    def has_stalled(self) -> bool:
        """Test whether an equilibrium is known, and no better one has been found for a long time."""
        ranking = self._ranking
        return (
            ranking.best is not None
            and self._search.clock.work > ranking.work_at_last_improvement + MAX_INTERVAL_STALL_WORK
        )

    def narrow(self, boxes: Boxes) -> tuple[Boxes, Array, Array]:
        """Return the boxes as they are, zeros in place of a player's gains, and a mask of the boxes that survive."""
        ranking, constraints, no_gains = self._ranking, self._game.constraints, np.zeros(len(boxes))
        if ranking.best is None:
            return boxes, no_gains, np.ones(len(boxes), bool)
        self._search.clock.work += self._formulas.tape.instruction_count * (
            150 + len(boxes) * (self._game.n / 20 + 0.5)
        )
        terms, _ = self._formulas.enclosures(boxes.variables(), boxes.linear_enclosures(self._parameter_matrix))
        linear = len(self._A)
        violations = violation_terms(
            boxes.linear_enclosures(self._A), constraints.lower[:linear], constraints.upper[:linear]
        )
        bounds = lower_bound_of_sum(terms, violations, boxes).astype(float)
        # The terms leave out the objective's constant, which is measured at a point where it is known to be defined.
        constant = ranking.upper_objective.constant(ranking.best.verdict.x)
        return boxes, no_gains, ~ranking.prunes(bounds + constant)
