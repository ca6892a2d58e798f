"""What a persistent solver keeps between the solves of one model: its reading of the model and the last equilibrium.

The next solve updates the reading where it can, instead of translating the Pyomo model again. It first tries Newton's
method on the new KKT conditions, from the last equilibrium and its multipliers.
"""

from dataclasses import dataclass

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.certify.duals import multiplier_scale
from pyomo_gnep.games.game import Game
from pyomo_gnep.modeling.parameters.parametric import ParametricModel
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.first_order.kkt import KKTSystem
from pyomo_gnep.search.first_order.newton import MAX_POLISH_ACTIVE_SETS, newton_polish
from pyomo_gnep.search.source import RUN_FIRST, RUN_TO_END, Source
from pyomo_gnep.search.state import Search


@dataclass(frozen=True, eq=False)
class _LastEquilibrium:
    """An equilibrium in the user's units, since each solve may rescale the game differently."""

    x: Array
    multipliers: Array | None
    variable_ids: list[int]  # The `id` of each Pyomo variable, in declaration order.
    constraint_names: list[str]
    model_values: Array  # The values that the solve left in those variables.


class Memory:
    """The state that a persistent solver keeps for one model."""

    def __init__(self, model: BlockData) -> None:
        self.model, self._parametric = model, ParametricModel(model)
        self._last: _LastEquilibrium | None = None
        self.game: Game | None = None  # The last rescaled game with new units, which later solves may reuse.
        self._latest_game: Game | None = None

    def read(self) -> tuple[Game, Reading]:
        """Return the game and the reading for the model's present data."""
        with PauseGC():  # Each garbage collection would traverse the user's entire model.
            reading = self._parametric.reading()
        return reading.game, reading

    def sources(self, reading: Reading) -> list[Source]:
        """Return the warm start as a source (a generator of test points) that runs before all others.

        The list is empty if there is no last equilibrium, if the model has other variables now, or if the user has
        since given them other values to start from.
        """
        last = self._last
        if last is None or last.variable_ids != _variable_ids(reading) or len(last.x) != reading.game.n:
            return []
        if not np.array_equal(_model_values(reading), last.model_values, equal_nan=True):
            return []
        return [Source("last answer", self._warm_start, lambda _: True, RUN_TO_END, RUN_FIRST)]

    def _warm_start(self, search: Search) -> Points:
        """Yield the point that Newton's method reaches from the last equilibrium.

        Where Newton's method fails or does not apply, a nonconvex game gets the last equilibrium itself.
        """
        game, last = search.game, self._last
        assert last is not None
        x = game.clip(last.x / game.units.variables)
        has_multipliers = last.multipliers is not None and last.constraint_names == game.labels.constraints
        multipliers = last.multipliers * multiplier_scale(game, search.weights) if has_multipliers else None
        kkt = KKTSystem(game, search.weights, search.clock)
        polished = None if search.traits.is_integer else newton_polish(kkt, x, multipliers, 2 * MAX_POLISH_ACTIVE_SETS)
        if polished is not None or not search.traits.is_convex:
            yield polished or Candidate(x, stop_at_first_gain=True)

    def remember(self, search: Search, reading: Reading) -> None:
        """Keep the outcome of a solve. Call this after its point has been loaded into the model."""
        previous, self._latest_game = self._latest_game or search.game, search.game
        if self.game is None or search.game.units is not self.game.units:
            self.game = search.game
        elif search.game.cache_key is not self.game.cache_key and search.game.reuse_caches(previous):
            self.game = None  # The matrices have settled at new values, whose results are worth keeping.
        if not search.found.equilibria:
            return
        verdict, game = search.found.equilibria[0].verdict, search.game
        scale = multiplier_scale(game, search.weights)
        multipliers = None if verdict.multipliers is None else verdict.multipliers.values / scale
        x = verdict.x * game.units.variables
        self._last = _LastEquilibrium(
            x, multipliers, _variable_ids(reading), list(game.labels.constraints), _model_values(reading)
        )


def _variable_ids(reading: Reading) -> list[int]:
    return [id(reading.variables[column]) for column in reading.game.labels.order.tolist()]


def _model_values(reading: Reading) -> Array:
    return np.array([reading.variables[column].value for column in reading.game.labels.order.tolist()], float)
