"""What a persistent solver keeps between the solves of one model."""

from dataclasses import dataclass

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.games.game import Game
from pyomo_gnep.modeling.parameters.parametric import Parametric
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.first_order.kkt import KKTSystem
from pyomo_gnep.search.first_order.newton import MAX_ACTIVE_SETS, newton_polish
from pyomo_gnep.search.source import OPENING, RUN_TO_END, Source
from pyomo_gnep.search.state import Search


@dataclass(frozen=True, eq=False)
class _Answer:
    """In the user's units, since each solve chooses its own."""

    x: Array
    prices: Array | None
    variables: list[int]  # the ids of the declared ones
    rows: list[str]
    left_in_model: Array


class Memory:
    def __init__(self, model: BlockData) -> None:
        self.model, self._parametric = model, Parametric(model)
        self._last: _Answer | None = None
        self.game: Game | None = None  # rescaled, from the last solve that chose its units

    def read(self) -> tuple[Game, Reading]:
        reading = self._parametric.reading()
        return reading.game, reading

    def sources(self, reading: Reading) -> list[Source]:
        """The last answer comes first, unless the user has since given the variables other values to start from."""
        last = self._last
        if last is None or last.variables != _declared(reading) or len(last.x) != reading.game.n:
            return []
        if not np.array_equal(_values(reading), last.left_in_model, equal_nan=True):
            return []
        return [Source("last answer", self._points, lambda _: True, RUN_TO_END, OPENING)]

    def _points(self, search: Search) -> Points:
        game, last = search.game, self._last
        assert last is not None
        x = game.clip(last.x / game.units.variables)
        has_prices = last.prices is not None and last.rows == game.labels.constraints
        prices = last.prices * _price_units(search) if has_prices else None
        conditions = KKTSystem(game, search.weights, search.clock)
        finished = None if search.traits.is_integer else newton_polish(conditions, x, prices, 2 * MAX_ACTIVE_SETS)
        if finished is not None or not search.traits.is_convex:
            yield finished or Candidate(x, stop_at_first_gain=True)

    def note(self, search: Search, reading: Reading) -> None:
        """After a solve, and after its point has been loaded."""
        if self.game is None or search.game.units is not self.game.units:
            self.game = search.game
        if not search.found.equilibria:
            return
        verdict, game = search.found.equilibria[0].verdict, search.game
        prices = None if verdict.multipliers is None else verdict.multipliers.values / _price_units(search)
        x = verdict.x * game.units.variables
        self._last = _Answer(x, prices, _declared(reading), list(game.labels.constraints), _values(reading))


def _declared(reading: Reading) -> list[int]:
    return [id(reading.variables[column]) for column in reading.game.labels.order.tolist()]


def _values(reading: Reading) -> Array:
    return np.array([reading.variables[column].value for column in reading.game.labels.order.tolist()], float)


def _price_units(search: Search) -> Array:
    """Of each row's price in the rescaled game, for one in the user's units."""
    game = search.game
    paying = (game.units.costs * search.weights) @ game.incidence / np.maximum(game.incidence.sum(axis=0), 1)
    return np.asarray(game.units.constraints / np.where(paying > 0, paying, 1.0))
