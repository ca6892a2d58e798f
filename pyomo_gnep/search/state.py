"""What the driver and its sources share during one solve."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..certify.feasibility import feasible_point
from ..certify.judge import Judge
from ..certify.prices import has_common_prices
from ..certify.verdict import Prices
from ..clock import Clock
from ..game import Game
from ..matrices import Array
from ..modeling.reader import Reading
from ..options import Options
from ..responses.quadratic_player import QuadraticPlayer
from ..scaling import starting_point
from .findings import Findings


@dataclass(frozen=True, eq=False)
class Candidate:
    """A test point."""

    x: Array
    prices: Prices | None = None
    finished: bool = False  # already at full precision, so the Newton finish is skipped
    as_it_is: bool = False  # finished only if it passes: the local search has its own Newton finish
    vouched: bool = False  # an exact search took it for an equilibrium; if the driver does not, the proof is void
    unless_refuted: bool = False  # the same, but the driver may also refute it
    gap: float | None = None  # marks an iterate of the local search, which is recorded and not judged


@dataclass(frozen=True)
class Exhausted:
    """The last word of an exact search: every equilibrium of its kind has been offered, unless it left a doubt."""

    variational_only: bool
    decided: bool


Points = Iterator[Candidate | Exhausted | None]  # None hands control back to the driver


@dataclass(frozen=True)
class Source:
    name: str
    points: Callable[["Search"], Points]
    share: float = 1.0  # of the work, relative to the other sources
    delay: float = 0.0  # work that a source with share 1 does before this one starts
    is_exact: bool = False  # it may end with a proof


def price_weights(game: Game, rosen_weights: Array) -> Array:
    """The weights of `Game.price_matrix` under which a rescaled game's prices are common in the user's units."""
    if not game.is_shared.any():
        return np.ones(game.players)
    weights = 1 / (rosen_weights * game.units.costs)
    return weights / weights.max()


class Search:
    """The rescaled game, with the judge, the clock and the random numbers of one search."""

    def __init__(
        self,
        game: Game,
        options: Options,
        weights: Array,
        alpha: Array | None,
        clock: Clock,
        wants_all: bool,
        reading: Reading | None = None,
    ) -> None:
        """`weights` are Rosen's: at a variational equilibrium player k pays λ / weights[k] in its own units."""
        self.game, self.options, self.alpha, self.clock = game, options, alpha, clock
        self.rosen_weights = weights
        self.judge = Judge(game, options.tol, clock, reading)
        self.rng = np.random.default_rng(options.seed)
        self.has_shared_rows = bool(game.is_shared.any())
        self.weights = price_weights(game, weights)
        self.has_common_prices = has_common_prices(game)
        self.wants_all = wants_all
        self.found = Findings(game.integer)
        self.local: Any = None  # see `local.local_search`
        self.spread_tree: Callable[..., Points] | None = None  # explores an exact search's tree on an executor

    @property
    def allows_other_prices(self) -> bool:
        return self.has_shared_rows and self.options.equilibrium == "any"

    @cached_property
    def is_convex(self) -> bool:
        """Whether every player is known to be convex, so that the first-order conditions suffice."""
        game, convex = self.game, self.judge.responders.convexity[0]
        if convex.all() or not game.is_linear_quadratic:
            return bool(convex.all())
        players = (self.judge.responders[k].player for k in np.flatnonzero(~convex).tolist())
        return all(isinstance(player, QuadraticPlayer) and player.is_convex for player in players)

    @cached_property
    def start(self) -> Array:
        return starting_point(self.game)

    @cached_property
    def anchor(self) -> Array | None:
        """A feasible point, if one was found. Raises `Infeasible` if it is proved that there is none."""
        return feasible_point(self.game, self.clock) if self.found.incumbent is None else self.found.incumbent.verdict.x

    def random_point(self) -> Array:
        return self.random_points(1)[:, 0]

    def random_points(self, count: int) -> Array:
        """Columns within the bounds, usually near the start where a bound is absent or far away."""
        game = self.game
        reach = np.maximum(2.0, np.abs(self.start)) * self.rng.choice([0.3, 1.0, 1.0, 4.0, 30.0], (count, 1))
        low = np.maximum(game.lb, self.start - np.minimum(reach, self.judge.gauge.span))
        high = np.maximum(np.minimum(game.ub, self.start + np.minimum(reach, self.judge.gauge.span)), low)
        return np.ascontiguousarray(game.clip(self.rng.uniform(low - game.integer / 2, high + game.integer / 2)).T)

    def random_weights(self) -> Array:
        """The variational weights or, where other equilibria will do, often some others."""
        if not self.allows_other_prices or self.rng.random() < 0.5:
            return self.weights
        weights = np.exp(self.rng.normal(scale=self.rng.choice([0.1, 2.0]), size=self.game.players))
        return weights / weights.max()
