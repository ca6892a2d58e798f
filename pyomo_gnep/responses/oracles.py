"""Splits a game into its players' optimisation problems, and keeps an oracle for each player.

An oracle finds one player's best response by trying its routes (methods of solution) in order. What does not depend on
the point, such as the player's matrices and formulas, is built once and cached here. What does depend on it, such as
the constraint limits that the rivals leave, goes into a `Problem`.

A game lists its linear constraints first, and so does each player.
"""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from pyomo.common.gc_manager import PauseGC
from scipy import sparse

from pyomo_gnep.algebra.matrices import MAX_DENSE_ENTRIES, Array, Matrix, dense, rescale
from pyomo_gnep.clock import Clock
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.formulas import Formulas
from pyomo_gnep.expressions.player_functions import Offsets
from pyomo_gnep.expressions.rounded import Rounded
from pyomo_gnep.games.game import CacheKey, Game
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.proofs.separable import SeparableLagrangians
from pyomo_gnep.thresholds import ROUNDING_ERROR

from .kkt_residual import player_convexity_moduli
from .oracle import Oracle
from .problem import Accuracy, Problem, Response

# Games with equal matrices have the same key, and so share the result of `player_convexity_moduli`.
_modulus_cache: WeakKeyDictionary[CacheKey, tuple[Array, Array]] = WeakKeyDictionary()
# A quadratic player has no parameters, since its rivals enter only through its gradient and its constraints' limits.
_NO_RIVAL_PARAMETERS = Rounded(np.zeros(0), np.zeros(0))


class Oracles:
    """The oracles of a game's players. `oracles[k]` is player k's, and is built on first use."""

    def __init__(self, game: Game, clock: Clock, global_solver: str) -> None:
        self.game, self._clock, self._global_solver = game, clock, global_solver
        self._oracles: dict[int, Oracle] = {}
        self._formulas: dict[tuple[int, bool], tuple[Formulas, Matrix, Offsets | None]] = {}
        self._constraint_indices: dict[int, Array] = {}
        self._rival_coefficients: dict[int, Matrix] = {}

    @cached_property
    def convexity(self) -> tuple[Array, Array]:
        """A mask of the players whose problems are convex quadratic programs, and μ with their Hessians ⪰ diag(μ).

        Linear programs count, and so do the last players that stand for markets, who have no cost.
        """
        game, is_market = self.game, np.arange(self.game.players) >= self.game.optimising_players
        if not game.costs.is_quadratic:
            return is_market | (game.costs.is_multilinear & self._is_continuous), np.zeros(game.n)
        is_convex, modulus = self._convex_costs
        if game.constraints.nonlinear is not None:
            is_convex = is_convex & (game.incidence[:, game.constraints.A.shape[0] :].sum(axis=1) == 0)
        return is_convex | is_market, modulus * is_convex[game.owner]

    @cached_property
    def _convex_costs(self) -> tuple[Array, Array]:
        """A mask of the continuous players whose quadratic costs are convex, and the modulus μ of all the costs."""
        if self.game.cache_key not in _modulus_cache:
            _modulus_cache[self.game.cache_key] = player_convexity_moduli(self.game)
        is_convex, modulus = _modulus_cache[self.game.cache_key]
        return is_convex & self._is_continuous, modulus

    @cached_property
    def _is_continuous(self) -> Array:
        return np.bincount(self.game.owner, self.game.integer, self.game.players) == 0

    def lagrangians_above_tangents(
        self, x: Array, multipliers: Matrix, residual: Array, tolerated_gradient: Array, is_tested: Array
    ) -> Array:
        """Test which of the marked players have separable Lagrangians that stay above their tangent planes at x.

        `multipliers` has a row for each player, and `residual` stacks the gradients of their Lagrangians.
        """
        game = self.game
        is_tested = is_tested & (self._convex_costs[0] if game.costs.is_quadratic else self._is_continuous)
        if not is_tested.any() or self._lagrangians is None:
            return np.zeros(game.players, bool)
        factors, box = self._lagrangian_factors(multipliers), (game.lb, game.ub)
        return self._lagrangians.is_above_tangent(x, box, factors, residual, tolerated_gradient, is_tested)

    def _lagrangian_factors(self, multipliers: Matrix) -> Matrix:
        """Return [I, Λ], whose row k weights the costs and then the nonlinear constraints in player k's Lagrangian."""
        nonlinear = sparse.csr_array(multipliers)[:, self.game.constraints.A.shape[0] :]
        return sparse.hstack([sparse.eye_array(self.game.players), nonlinear], format="csr")

    @cached_property
    def _lagrangians(self) -> SeparableLagrangians | None:
        with PauseGC():  # Each garbage collection would traverse the user's entire model.
            return self._build_lagrangians()

    def _build_lagrangians(self) -> SeparableLagrangians | None:
        """Split the costs and the nonlinear constraints into terms. Return None if an operation is not supported."""
        game = self.game
        try:
            terms = game.costs.term_families()
            if game.constraints.nonlinear is not None:
                terms = terms.followed_by(game.constraints.nonlinear.term_families())
        except Unsupported:
            return None
        incidence = self._lagrangian_factors(game.incidence)
        return SeparableLagrangians(terms, incidence, game.owner, game.lb < game.ub, self._clock)

    def constraints_of(self, k: int) -> Array:
        """Return the indices of the constraints that apply to player k."""
        if k not in self._constraint_indices:
            self._constraint_indices[k] = self.game.constraints_of(k)
        return self._constraint_indices[k]

    def formulas(self, k: int) -> tuple[Formulas, Matrix]:
        """Return player k's cost and nonlinear constraints as formulas in its strategy and in parameters p.

        The second member is the matrix P with p = P x, through which the rivals enter.
        """
        return self._player_formulas(k, is_condensed=False)[:2]

    def _player_formulas(self, k: int, is_condensed: bool) -> tuple[Formulas, Matrix, Offsets | None]:
        """Return the same, with the function that adds to P x if the rivals' nonlinear terms may be parameters too."""
        key = k, is_condensed and self.game.costs.is_large
        if key not in self._formulas:
            game, own, indices = self.game, self.game.slices[k], self.constraints_of(k)
            linear_count = game.constraints.A.shape[0]
            nonlinear = indices[indices >= linear_count] - linear_count
            constraints = (
                game.constraints.nonlinear.player_function(nonlinear, own)
                if game.constraints.nonlinear and len(nonlinear)
                else None
            )
            cost = game.costs.condensed_player_function(k, own) if key[1] else game.costs.player_function(k, own)
            formulas, parameter_matrix = Formulas.from_player_functions(cost, constraints)
            self._formulas[key] = formulas, dense(parameter_matrix) if game.is_dense else parameter_matrix, cost.offsets
        return self._formulas[key]

    def __getitem__(self, k: int) -> Oracle:
        if k not in self._oracles:
            self._oracles[k] = Oracle(self._build_player(k))
        return self._oracles[k]

    def _build_player(self, k: int) -> Player:
        """Return player k as a quadratic program if it is one for fixed rivals, and otherwise as a nonlinear one."""
        game, own, indices = self.game, self.game.slices[k], self.constraints_of(k)
        linear = indices[indices < game.constraints.A.shape[0]]
        A, domain = game.constraints.A[linear][:, own], (game.lb[own], game.ub[own], game.integer[own])
        if not (game.costs.is_quadratic or game.costs.is_multilinear) or len(linear) < len(indices):
            A = dense(A) if game.sizes[k] * len(linear) <= MAX_DENSE_ENTRIES else A
            return NonlinearPlayer(
                self._player_formulas(k, is_condensed=True)[0], A, *domain, self._clock, game.players
            )
        Q = game.quadratic.M.block(own) if game.costs.is_quadratic else sparse.csr_array((game.sizes[k],) * 2)
        if game.sizes[k] * (game.sizes[k] + len(indices)) <= MAX_DENSE_ENTRIES:
            Q, A = dense(Q), dense(A)
        limits = game.constraints.lower[indices], game.constraints.upper[indices]
        return QuadraticPlayer(Q, A, limits, *domain, self._clock, game.players)

    def problem(
        self, k: int, x: Rounded, gradient: Array, values: Array, feasibility_tol: Array, accuracy: Accuracy
    ) -> Problem:
        """Return player k's problem at x, given the stacked gradients and the constraints' values there.

        The rivals' terms in the linear constraints are moved into the limits. A limit that x violates by no more than
        its feasibility tolerance is moved to x, so that the player's current strategy is feasible.
        """
        player, indices, own = self[k].player, self.constraints_of(k), self.game.slices[k]
        lower, upper, y = self.game.constraints.lower[indices], self.game.constraints.upper[indices], x.value[own]
        if len(indices):
            current, linear_count, is_equality = values[indices], player.linear_count, lower == upper
            is_near = np.abs(current - np.clip(current, lower, upper)) <= feasibility_tol[indices]
            if player.integer.any():
                # Shifting Σs = z even slightly could leave no strategy with z = 0, so equalities stay as they are.
                is_near &= ~is_equality
                rival_terms, error = self._rival_terms(k, x.value)
            else:
                rival_terms, error = current[:linear_count] - player.A @ y, np.zeros(linear_count)
            lower = np.where(is_near & (is_equality | (current < lower)), current, lower)
            upper = np.where(is_near & (is_equality | (current > upper)), current, upper)
            lower[:linear_count] -= rival_terms + error
            upper[:linear_count] -= rival_terms - error
        rivals = _NO_RIVAL_PARAMETERS
        if isinstance(player, NonlinearPlayer):
            _, parameter_matrix, offsets = self._player_formulas(k, is_condensed=True)
            rivals = Rounded(parameter_matrix @ x.value, abs(parameter_matrix) @ x.error)
            if offsets is not None:
                added = offsets(x.value)
                rivals.value[: len(added.value)] += added.value
                rivals.error[: len(added.value)] += added.error
        return Problem(y, gradient[own], lower, upper, accuracy, rivals, solver=self._global_solver)

    def _rival_terms(self, k: int, x: Array) -> tuple[Array, Array]:
        """Return the rivals' part of each of player k's linear constraints, and the error that widens its limits.

        Without that, a capacity of 1.3 − 1.2 might exclude an item of size 0.1. Only constraints on the player's
        integers are widened, and no equality that also has a continuous variable to absorb the error.
        """
        game, player, linear = self.game, self[k].player, self.constraints_of(k)[: self[k].player.linear_count]
        if k not in self._rival_coefficients:
            self._rival_coefficients[k] = rescale(game.constraints.A[linear], None, 1.0 * (game.owner != k))
        abs_A = abs(player.A)
        has_integers, has_continuous = abs_A @ player.integer > 0, abs_A @ ~player.integer > 0
        is_equality = game.constraints.lower[linear] == game.constraints.upper[linear]
        error = 2 * ROUNDING_ERROR * (abs(self._rival_coefficients[k]) @ np.abs(x))
        return self._rival_coefficients[k] @ x, np.where(has_integers & ~(is_equality & has_continuous), error, 0.0)

    def respond(self, k: int, problem: Problem) -> Response | None:
        """Return the best response that player k's oracle finds, or None if it finds no feasible strategy."""
        if not len(problem.y):
            return Response(problem.y, 0.0, 0.0, "closed form")
        response = self[k].respond(problem)
        return None if response is None or response.is_infeasible or np.isnan(response.gain) else response
