"""The state of one search for equilibria, which its driver shares with the sources that generate test points.

The search works on the rescaled game, in which every player minimises, and the variables, costs and constraints are
divided by powers of two so that they are of order 1.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar, cast

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.certify.certifier import Certifier
from pyomo_gnep.certify.feasibility import feasible_point
from pyomo_gnep.certify.multipliers import multiplier_weights
from pyomo_gnep.clock import Clock
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.scaling import starting_point
from pyomo_gnep.games.upper_objective import UpperObjective
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.options import Options
from pyomo_gnep.responses.problem import Problem, Response

from .findings import Findings
from .pool import Pool
from .ranking import Ranking
from .traits import traits_of

Shared = TypeVar("Shared")

# A random point lies within one of these multiples of max(|start|, 2) from the start. Each entry is equally likely.
RANDOM_POINT_RADII = (0.3, 1.0, 1.0, 4.0, 30.0)
# The logarithms of random weights have one of these standard deviations.
RANDOM_WEIGHT_LOG_DEVIATIONS = (0.1, 2.0)


@dataclass(frozen=True, eq=False)
class Request:
    """All that defines a search. It can be pickled, so that a parallel worker can set up the same search."""

    # The rescaled game.
    game: Game
    options: Options
    # At a variational equilibrium, player k's multiplier is λ / rosen_weights[k], in the user's units.
    rosen_weights: Array
    # The regularisation of the Nikaido-Isoda gap for each player, if the user chose it.
    alpha: Array | None
    # Every equilibrium is sought, and not just one.
    wants_all: bool
    # If this is given, only those equilibria are sought that could minimise it.
    upper_objective: UpperObjective | None = None

    def for_workers(self) -> "Request":
        """Return the request without the executor and the log, for a worker or a nested search."""
        return replace(self, options=replace(self.options, executor=None, tee=False, logfile=None))


class Search:
    """The game of one search, with its certifier, clock, random numbers and findings.

    `reading` links the game to the Pyomo model that it was read from, if any. `pool` holds the parallel workers.
    """

    def __init__(
        self, request: Request, clock: Clock, reading: Reading | None = None, pool: "Pool[Search] | None" = None
    ) -> None:
        self.request, self.game, self.options = request, request.game, request.options
        self.clock, self.pool = clock, pool
        respond_in_parallel = None if pool is None else partial(_responses_on_workers, pool)
        self.certifier = Certifier(self.game, self.options, clock, reading, respond_in_parallel)
        self.traits = traits_of(
            self.game, self.options, request.wants_all, self.certifier.oracles, request.upper_objective
        )
        self.rng = np.random.default_rng(self.options.seed)
        # At a variational equilibrium of the rescaled game, player k's multiplier is weights[k] · λ.
        self.weights = multiplier_weights(self.game, request.rosen_weights)
        self.found = Findings(
            self.game.integer, self.game.labels.is_essential | self.game.is_decision | self.game.is_price
        )
        self.ranking = None if request.upper_objective is None else Ranking(request.upper_objective)
        self._shared_objects: dict[Hashable, object] = {}

    def shared(self, make: Callable[..., Shared], *arguments: Hashable) -> Shared:
        """Return `make(self, *arguments)`, which is built on first use and cached, so that sources can share it."""
        key = make, arguments
        if key not in self._shared_objects:
            self._shared_objects[key] = make(self, *arguments)
        return cast(Shared, self._shared_objects[key])

    @cached_property
    def start(self) -> Array:
        return starting_point(self.game)

    @cached_property
    def feasible_point(self) -> Array | None:
        """A feasible point, or None if none was found. Raises `Infeasible` if it is proved that there is none."""
        return feasible_point(self.game, self.clock) if self.found.incumbent is None else self.found.incumbent.verdict.x

    def random_point(self) -> Array:
        return self.random_points(1)[:, 0]

    def random_points(self, count: int) -> Array:
        """Return random points as columns. Each is uniform on a box of random radius about the start, within bounds."""
        game = self.game
        radius = np.maximum(2.0, np.abs(self.start)) * self.rng.choice(RANDOM_POINT_RADII, (count, 1))
        radius = np.minimum(radius, self.certifier.tolerances.span)
        low = np.maximum(game.lb, self.start - radius)
        high = np.maximum(np.minimum(game.ub, self.start + radius), low)
        # An integer's interval is widened by ½ at each end, so that rounding makes its extreme values no less likely.
        return np.ascontiguousarray(game.clip(self.rng.uniform(low - game.integer / 2, high + game.integer / 2)).T)

    def random_weights(self) -> Array:
        """Return weights for the players' multipliers on the shared constraints.

        If equilibria that are not variational are accepted, half of the calls give random weights, which lead to such
        equilibria. All other calls give the variational weights.
        """
        if not self.traits.allows_nonvariational or self.rng.random() < 0.5:
            return self.weights
        weights = np.exp(self.rng.normal(scale=self.rng.choice(RANDOM_WEIGHT_LOG_DEVIATIONS), size=self.game.players))
        return weights / weights.max()


def _responses_on_workers(pool: Pool[Search], problems: list[tuple[int, Problem]]) -> dict[int, Response | None]:
    """Solve the players' best-response problems in parallel, and return the responses that arrive, by player.

    The certifier computes the missing ones itself.
    """
    tasks = [task for k, problem in problems if (task := pool.submit(_respond, (k, problem), problem.seconds))]
    responses: dict[int, Response | None] = {}
    while tasks and not pool.clock.expired:
        responses |= {task.arguments[0]: response for task, response in pool.collect(tasks) if response is not None}
    return responses


def _respond(search: Search, k: int, problem: Problem) -> Response | None:
    """Compute player k's best response. This runs on a worker."""
    return search.certifier.oracles.respond(k, problem)
