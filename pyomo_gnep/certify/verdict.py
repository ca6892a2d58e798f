"""What is known about one point."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.responses.problem import Response
from pyomo_gnep.thresholds import CONSTRAINT_TOL, EXACT_CLEARING, EXACT_REGRET, FEASIBILITY_TOL

from .tolerance import PointTolerance


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Multipliers from a search, in the sense of `Game.price_matrix`. They are checked before they prove anything."""

    values: Array
    weights: Array


@dataclass(eq=False)
class Verdict:
    """In the rescaled game. The arrays have an entry for each player."""

    x: Array
    gradient: Array
    constraint_values: Array
    tolerance: PointTolerance
    violations: list[str]  # why the point is not feasible
    multipliers: Multipliers | None = None
    overflows: bool = False  # the flaws are only that payoffs could not be worked out
    responses: dict[int, Response] = field(default_factory=dict)  # for the players who took a solve
    deviators: list[int] = field(default_factory=list)
    is_equilibrium: bool = False
    is_local_equilibrium: bool = False  # each player is proved, or is among the local optima
    local_optima: list[int] = field(default_factory=list)  # players at strict ones, if that was asked
    uncleared: list[int] = field(default_factory=list)  # markets, each of which is among the flaws
    payoffs: Array | None = None  # from the user's own expressions, in the user's units

    def __post_init__(self) -> None:
        players = self.tolerance.game.players
        self.gains = np.zeros(players)  # the largest found
        self.rounding = np.zeros(players)  # the error in those
        self.bounds = np.full(players, np.inf)  # proved, on any gain
        self.allowed = self.tolerance.tol * self.tolerance.objective_scale  # what the bounds must not exceed
        self.is_known = np.zeros(players, bool)  # whether a search for a gain succeeded
        markets = slice(
            self.tolerance.game.optimising_players, None
        )  # they have no gain: a point is flawed unless they clear
        self.bounds[markets], self.is_known[markets] = 0.0, True

    def restrict_to(self, subjects: list[int]) -> None:
        """Take every other player as settled."""
        game, drowned = self.tolerance.game, self.tolerance.below_resolution
        others = ~np.isin(np.arange(game.players), subjects)
        self.bounds[others], self.is_known[others] = 0.0, True
        self.tolerance = replace(self.tolerance, below_resolution=drowned[~others[game.owner[drowned]]])

    def copy_players_from(self, other: "Verdict", players: list[int]) -> None:
        """What another verdict at the same point says of these players, in place of what this one did."""
        self.gains[players], self.rounding[players] = other.gains[players], other.rounding[players]
        self.bounds[players], self.allowed[players] = other.bounds[players], other.allowed[players]
        self.responses.update(other.responses)
        self.deviators += other.deviators
        self.tolerance = replace(
            self.tolerance,
            below_resolution=np.union1d(self.tolerance.below_resolution, other.tolerance.below_resolution),
        )

    def add_uncleared(self, markets: Iterable[int]) -> None:
        game, known = self.tolerance.game, set(self.uncleared)
        added = [market for market in markets if market not in known]
        self.uncleared += added
        self.violations += dict.fromkeys(
            f"{game.labels.players[game.optimising_players + market]} does not clear" for market in added
        )

    @property
    def is_proved(self) -> bool:
        """Whether every player's bound is low enough."""
        return bool((self.bounds <= self.allowed).all()) and not len(self.tolerance.below_resolution)

    @property
    def is_refuted(self) -> bool:
        return bool(self.violations or self.deviators)

    @property
    def is_measured(self) -> bool:
        """Whether every player's search succeeded, and was not blinded by rounding error."""
        return bool(self.is_known.all()) and not (len(self.tolerance.below_resolution) and not self.deviators)

    @property
    def found_regret(self) -> float:
        """The largest gain that was found, in the user's units."""
        return float((self.gains * self.tolerance.game.units.costs).max())

    @property
    def regret(self) -> float:
        """The same, but infinite where the point is not feasible or some player's gain is unknown."""
        return self.found_regret if self.is_measured and not self.violations else np.inf

    @property
    def relative_gain(self) -> float:
        return self.tolerance.relative(self.gains - self.rounding)

    @cached_property
    def is_exact(self) -> bool:
        """An equilibrium to full precision, and not merely within the tolerance."""
        if not self.is_equilibrium or self.relative_gain > EXACT_REGRET:
            return False
        if len(self.tolerance.uncleared(self.gradient, EXACT_CLEARING)):
            return False
        return not len(
            self.tolerance.violated_constraints(
                self.constraint_values, FEASIBILITY_TOL / CONSTRAINT_TOL, minimum=FEASIBILITY_TOL
            )
        )
