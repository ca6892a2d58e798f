"""One Gauss-Seidel sweep: in random order, each player moves to its best response to the others' latest strategies.

The loop serves a single point, and a batch of points that are the columns of a matrix. The responses come from the
player's oracle, which tries its routes (methods of finding a best response) in order. For a batch, a route that solves
all columns at once is used if the player has one. Otherwise the player responds point by point.

Effort is counted in `clock.work`, a deterministic estimate in microseconds. A sweep is a generator, which yields None
now and then so that the search can share its time among its other methods.
"""

from collections.abc import Callable, Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.certify.certifier import Certifier
from pyomo_gnep.certify.tolerance import PointTolerance
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.search.state import Search

# Best-response dynamics are taken to diverge once a variable is this large.
DYNAMICS_DIVERGENCE_LIMIT = 1e9
# This is the estimated work of one response by a player that has no batched route.
POINTWISE_RESPONSE_WORK = 5000.0


class SweepResult(NamedTuple):
    """The responses of one sweep, and the distance by which they would move each point."""

    responses: Array  # Every player's response before damping, in the shape of x.
    residual: Array  # For each point, the 1-norm of the undamped steps. It is zero at a fixed point.


def sweep(
    search: Search,
    x: Array,
    respond: Callable[[int], Array],
    damping: Array | float | None = None,
    turns_per_yield: float = np.inf,
    work_per_yield: float = np.inf,
) -> Generator[None, None, SweepResult]:
    """Let every optimising player respond once, in random order, and update x in place.

    `respond(k)` returns player k's response y_k to x as it then is. The update is x_k ← x_k + damping·(y_k − x_k), or
    exactly y_k if `damping` is None. The sweep yields after the given number of turns, and after the given work.
    """
    game, clock = search.game, search.clock
    responses, residual = x.copy(), np.zeros(x.shape[1:])
    next_yield = clock.work + work_per_yield
    for turn, k in enumerate(search.rng.permutation(game.optimising_players).tolist(), 1):
        own = game.slices[k]
        responses[own] = respond(k)
        step = responses[own] - x[own]
        residual += np.abs(step).sum(axis=0)
        if damping is None:
            x[own] = responses[own]
        else:
            x[own] += step * damping
        if turn % turns_per_yield == 0 or clock.work > next_yield:
            next_yield = clock.work + work_per_yield
            yield None
    return SweepResult(responses, residual)


def respond_at_point(
    certifier: Certifier, k: int, x: Array, gradient: Array, tolerance: PointTolerance, seconds: float = 0.0
) -> tuple[Problem, Response | None]:
    """Return player k's problem at x, and its best response, which is None if no strategy was found.

    `gradient` holds the derivative of each player's cost in its own variables. With `seconds`, the costly routes may
    run too, to prove that the response is optimal.
    """
    problem = certifier.problem(k, x, gradient, certifier.game.constraints.values(x), tolerance)
    return problem, certifier.oracles.respond(k, replace(problem, seconds=seconds) if seconds else problem)


class BatchResponder:
    """The best responses of one quadratic player to a batch of points."""

    def __init__(self, certifier: Certifier, k: int) -> None:
        game, oracle = certifier.game, certifier.oracles[k]
        assert isinstance(oracle.player, QuadraticPlayer)
        self._certifier, self._k, self._player = certifier, k, oracle.player
        self._own = game.slices[k]
        # A batched route needs the player's feasible set to be the same at every point.
        constraints = certifier.oracles.constraints_of(k)
        has_fixed_set = not len(constraints) or not game.depends_on_rivals[constraints].any()
        self._batched = oracle.batched_response(game.units.constraints[constraints]) if has_fixed_set else None
        if self._batched is not None:
            self.work_per_point = 1 + self._batched.size / 2000
        else:
            self.work_per_point = POINTWISE_RESPONSE_WORK
            # These responses prove nothing, so the tolerances of one point serve for all.
            origin = game.clip(np.zeros(game.n))
            self._tolerance = certifier.tolerances.at(origin, game.costs.gradient(origin))

    def respond(self, x: Array, gradients: Array) -> Array:
        """Return a response to each column of x, given the gradient of the player's cost there, also as a column."""
        if self._batched is None:
            return self._respond_point_by_point(x, gradients)
        player = self._player
        self._certifier.clock.work += 50 + self.work_per_point * x.shape[1]
        responses = self._batched.minimisers(gradients - player.Q @ x[self._own])
        return np.clip(responses, player.lb[:, None], player.ub[:, None])

    def _respond_point_by_point(self, x: Array, gradients: Array) -> Array:
        """Ask the oracle about each column in turn. Where it finds no strategy, the player keeps its own."""
        responses, gradient = x[self._own].copy(), np.zeros(len(x))
        for column, point in enumerate(x.T):
            gradient[self._own] = gradients[:, column]
            _, response = respond_at_point(self._certifier, self._k, point, gradient, self._tolerance)
            if response is not None:
                responses[:, column] = response.y
        return responses
