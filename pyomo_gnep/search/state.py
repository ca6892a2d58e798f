"""What the driver and its sources share during one solve."""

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

Part = TypeVar("Part")

REACHES = (0.3, 1.0, 1.0, 4.0, 30.0)  # of a random point from the start, in the start's own sizes
WEIGHT_SPREADS = (0.1, 2.0)  # of the logarithms of random weights


@dataclass(frozen=True, eq=False)
class Request:
    """All that defines a search. It pickles, so that a worker can set up the same one."""

    game: Game  # rescaled
    options: Options
    rosen_weights: Array  # at a variational equilibrium player k pays λ / rosen_weights[k], in its own units
    alpha: Array | None
    wants_all: bool
    upper_objective: UpperObjective | None = None  # with one, all are wanted that could be the best

    def for_workers(self) -> "Request":
        return replace(self, options=replace(self.options, executor=None, tee=False, logfile=None))


class Search:
    """The game, with the judge, the clock, the random numbers and the findings of one search."""

    def __init__(
        self, request: Request, clock: Clock, reading: Reading | None = None, pool: "Pool[Search] | None" = None
    ) -> None:
        self.request, self.game, self.options = request, request.game, request.options
        self.clock, self.pool = clock, pool
        spread = None if pool is None else partial(_responses_on_workers, pool)
        self.certifier = Certifier(self.game, self.options, clock, reading, spread)
        self.traits = traits_of(
            self.game, self.options, request.wants_all, self.certifier.oracles, request.upper_objective
        )
        self.rng = np.random.default_rng(self.options.seed)
        self.weights = multiplier_weights(self.game, request.rosen_weights)
        self.found = Findings(self.game.integer, self.game.labels.is_declared)
        self.ranking = None if request.upper_objective is None else Ranking(request.upper_objective)
        self._parts: dict[Hashable, object] = {}

    def shared(self, make: Callable[..., Part], *arguments: Hashable) -> Part:
        """`make(self, *arguments)`, made on first use and then shared by all who ask for it."""
        key = make, arguments
        if key not in self._parts:
            self._parts[key] = make(self, *arguments)
        return cast(Part, self._parts[key])

    @cached_property
    def start(self) -> Array:
        return starting_point(self.game)

    @cached_property
    def feasible_point(self) -> Array | None:
        """A feasible point, if one was found. Raises `Infeasible` if it is proved that there is none."""
        return feasible_point(self.game, self.clock) if self.found.incumbent is None else self.found.incumbent.verdict.x

    def random_point(self) -> Array:
        return self.random_points(1)[:, 0]

    def random_points(self, count: int) -> Array:
        """Columns within the bounds, usually near the start where a bound is absent or far away."""
        game = self.game
        reach = np.maximum(2.0, np.abs(self.start)) * self.rng.choice(REACHES, (count, 1))
        low = np.maximum(game.lb, self.start - np.minimum(reach, self.certifier.tolerances.span))
        high = np.maximum(np.minimum(game.ub, self.start + np.minimum(reach, self.certifier.tolerances.span)), low)
        return np.ascontiguousarray(game.clip(self.rng.uniform(low - game.integer / 2, high + game.integer / 2)).T)

    def random_weights(self) -> Array:
        """The variational weights or, where other equilibria will do, often some others."""
        if not self.traits.allows_nonvariational or self.rng.random() < 0.5:
            return self.weights
        weights = np.exp(self.rng.normal(scale=self.rng.choice(WEIGHT_SPREADS), size=self.game.players))
        return weights / weights.max()


def _responses_on_workers(pool: Pool[Search], problems: list[tuple[int, Problem]]) -> dict[int, Response | None]:
    """The answers that arrive. The judge works out the others itself."""
    tasks = [task for k, problem in problems if (task := pool.submit(_respond, (k, problem), problem.seconds))]
    answers: dict[int, Response | None] = {}
    while tasks and not pool.clock.expired:
        answers |= {task.arguments[0]: answer for task, answer in pool.collect(tasks) if answer is not None}
    return answers


def _respond(search: Search, k: int, problem: Problem) -> Response | None:
    return search.certifier.oracles.respond(k, problem)
