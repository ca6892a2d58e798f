"""The record of what the certifier knows about one point.

A player's gain, or regret, is how much its cost falls when it alone deviates. For each player, the verdict holds the
largest gain that was found and an upper bound on every gain. The point is *refuted* if it is infeasible or some gain
exceeds its tolerance, and *proved* if every bound is within its tolerance. It may be neither.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.expressions.rounded import Rounded
from pyomo_gnep.responses.problem import Accuracy, Response
from pyomo_gnep.thresholds import CONSTRAINT_TOL, EXACT_CLEARING, EXACT_REGRET, FEASIBILITY_TOL

from .point_tolerance import PointTolerance


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Lagrange multipliers that a search proposes with a point. They are checked before they prove anything.

    Player k's multiplier on constraint j is `weights[k] * values[j]` if j is shared, and otherwise `values[j]`.
    """

    values: Array
    weights: Array


@dataclass(eq=False)
class Verdict:
    """The findings at the point x. Unless stated otherwise, they refer to the game as rescaled to be of order 1.

    Attributes:
        gradient: Each player's gradient in its own variables, stacked.
        violations: The reasons why the point is infeasible, as phrases for the user.
        overflows: Whether the only violations are payoffs that overflow, so that the point may yet be feasible.
        responses: The best response that was found for each player who needed a solve.
        deviators: The players whose gains refute the point.
        is_local_equilibrium: Whether each player is proved optimal or is among the local optima.
        local_optima: The players who are at strict local optima, if that was tested.
        uncleared: The markets whose complementarity conditions fail. Each is also among the violations.
        payoffs: The values of the user's own objectives in the user's units, once they have been evaluated.
        gains: For each player, the largest gain that was found.
        rounding: For each player, the rounding error in that gain.
        bounds: For each player, a proved upper bound on every gain, or infinity.
        allowed: For each player, the value that its bound must not exceed.
        is_known: For each player, whether a search for a gain succeeded or a bound made it unnecessary.
        is_examined: For each player, whether the verdict is about it, and does not only take it as a rival.
    """

    x: Array
    gradient: Array
    constraint_values: Array
    tolerance: PointTolerance
    violations: list[str]
    multipliers: Multipliers | None = None
    overflows: bool = False
    responses: dict[int, Response] = field(default_factory=dict)
    deviators: list[int] = field(default_factory=list)
    is_equilibrium: bool = False
    is_local_equilibrium: bool = False
    local_optima: list[int] = field(default_factory=list)
    uncleared: list[int] = field(default_factory=list)
    payoffs: Array | None = None

    def __post_init__(self) -> None:
        players = self.tolerance.game.players
        self.gains = np.zeros(players)
        self.rounding = np.zeros(players)
        self.bounds = np.full(players, np.inf)
        self.allowed = self.tolerance.tol * self.tolerance.objective_scale
        self.is_known = np.zeros(players, bool)
        self.is_examined = np.ones(players, bool)
        # Markets are held as the last players. They have no gain: one that does not clear makes the point infeasible.
        markets = slice(self.tolerance.game.optimising_players, None)
        self.bounds[markets], self.is_known[markets] = 0.0, True

    def record_gain(self, k: int, response: Response, gain: Rounded, accuracy: Accuracy) -> None:
        """Enter the gain of player k's response. It refutes the point if it exceeds its allowance plus its error.

        Otherwise the player's bound must be within `accuracy.bound_tol`, which the point determines, plus that error.
        """
        if np.isnan(gain.value):
            return
        self.gains[k] = max(gain.value, 0.0)
        self.rounding[k] = self.tolerance.gain_rounding_error(k, response.y, gain)
        self.bounds[k] = max(self.bounds[k], self.gains[k])
        allowed = self.tolerance.allowance(k, response.y, accuracy) + self.rounding[k]
        if gain.value > allowed:
            self.allowed[k] = allowed
            # The bound must cover the gain's error, which beside a large penalty can show in the fourth digit.
            self.bounds[k] += self.rounding[k]
            if k not in self.deviators:
                self.deviators.append(k)
        elif k not in self.deviators:
            self.allowed[k] = max(self.allowed[k], allowed, accuracy.bound_tol + self.rounding[k])

    def restrict_to(self, players: list[int]) -> None:
        """Treat every player but these as proved to have no gain."""
        game, unresolved = self.tolerance.game, self.tolerance.below_resolution
        is_other = ~np.isin(np.arange(game.players), players)
        self.bounds[is_other], self.is_known[is_other], self.is_examined = 0.0, True, ~is_other
        self.tolerance = replace(self.tolerance, below_resolution=unresolved[~is_other[game.owner[unresolved]]])

    def copy_players_from(self, other: "Verdict", players: list[int]) -> None:
        """Replace what is known about these players by what another verdict at the same point says of them."""
        self.gains[players], self.rounding[players] = other.gains[players], other.rounding[players]
        self.bounds[players], self.allowed[players] = other.bounds[players], other.allowed[players]
        self.responses.update(other.responses)
        self.deviators += other.deviators
        self.add_unresolved(other.tolerance.below_resolution)

    def add_unresolved(self, variables: Array) -> None:
        """Record that rounding error can hide a gain in these variables."""
        unresolved = np.union1d(self.tolerance.below_resolution, variables)
        self.tolerance = replace(self.tolerance, below_resolution=unresolved)

    def add_uncleared(self, markets: Iterable[int]) -> None:
        """Record that these markets do not clear, which makes the point infeasible."""
        game, known = self.tolerance.game, set(self.uncleared)
        added = [market for market in markets if market not in known]
        self.uncleared += added
        first_state = len(game.markets) - game.markets.state_count
        self.violations += dict.fromkeys(
            game.labels.players[game.optimising_players + market]
            + (" does not clear" if market < first_state else " is violated")
            for market in added
        )

    def record_bound(self, k: int, bound: float, proof: str) -> None:
        """Replace what is known about player k by a rigorous bound that is within its tolerance."""
        game, unresolved = self.tolerance.game, self.tolerance.below_resolution
        self.responses[k] = Response(self.x[game.slices[k]], 0.0, bound, proof)
        self.gains[k], self.bounds[k], self.allowed[k] = 0.0, bound, self.tolerances[k]
        self.tolerance = replace(self.tolerance, below_resolution=unresolved[game.owner[unresolved] != k])

    @property
    def tolerances(self) -> Array:
        """The regret that each player is allowed, which covers rounding error too unless it deviates."""
        tolerances = np.maximum(self.allowed, self.tolerance.hidden_gains)
        tolerances[self.deviators] = self.allowed[self.deviators]
        return tolerances

    @property
    def is_proved(self) -> bool:
        """Whether every player's bound is within its tolerance, and rounding error cannot hide a gain."""
        return bool((self.bounds <= self.allowed).all()) and not len(self.tolerance.below_resolution)

    @property
    def is_refuted(self) -> bool:
        return bool(self.violations or self.deviators)

    @property
    def are_deviators_locally_optimal(self) -> bool:
        return set(self.deviators) <= set(self.local_optima)

    @property
    def are_gains_known(self) -> bool:
        """Whether every player's search succeeded, and either a gain was found or rounding error cannot hide one."""
        return bool(self.is_known.all()) and not (len(self.tolerance.below_resolution) and not self.deviators)

    @property
    def found_regret(self) -> float:
        """The largest gain that was found, in the user's units."""
        return float((self.gains * self.tolerance.game.units.costs).max())

    @property
    def regret(self) -> float:
        """The largest gain in the user's units, or infinity if the point is infeasible or some gain is unknown."""
        return self.found_regret if self.are_gains_known and not self.violations else np.inf

    @property
    def relative_gain(self) -> float:
        """The largest gain beyond rounding error, as a share of its player's scale."""
        return self.tolerance.largest_relative_gain(self.gains - self.rounding)

    @cached_property
    def is_exact(self) -> bool:
        """Whether the point is an equilibrium to full precision, and not merely within the tolerances."""
        if not self.is_equilibrium or self.relative_gain > EXACT_REGRET:
            return False
        if len(self.tolerance.uncleared_markets(self.gradient, EXACT_CLEARING)):
            return False
        share = FEASIBILITY_TOL / CONSTRAINT_TOL
        return not len(self.tolerance.violated_constraints(self.constraint_values, share, minimum=FEASIBILITY_TOL))
