"""The players of a game as the routes see them, and their problems at a point."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from pyomo.common.gc_manager import PauseGC
from scipy import sparse

from pyomo_gnep.algebra.matrices import MAX_DENSE_ENTRIES, Array, Matrix, dense, rescale
from pyomo_gnep.clock import Clock
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.formulas import Formulas
from pyomo_gnep.expressions.rounded import Rounded
from pyomo_gnep.expressions.tape import Tape
from pyomo_gnep.expressions.terms import Node, Terms
from pyomo_gnep.games.game import CacheKey, Game
from pyomo_gnep.games.nonlinear_costs import NonlinearCosts
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.proofs.separable import Separable
from pyomo_gnep.thresholds import ROUNDING_ERROR

from .kkt_residual import game_modulus
from .oracle import Oracle
from .problem import Accuracy, Problem, Response

_moduli: WeakKeyDictionary[CacheKey, tuple[Array, Array]] = WeakKeyDictionary()
_NO_RIVALS = Rounded(np.zeros(0), np.zeros(0))


class Oracles:
    """Keeps what has been worked out about each player."""

    def __init__(self, game: Game, clock: Clock, global_solver: str) -> None:
        self.game, self._clock, self._global_solver = game, clock, global_solver
        self._responders: dict[int, Oracle] = {}
        self._formulas: dict[int, tuple[Formulas, Matrix]] = {}
        self._rows: dict[int, Array] = {}
        self._rivals_rows: dict[int, Matrix] = {}

    @cached_property
    def convexity(self) -> tuple[Array, Array]:
        """Which players are convex quadratics over linear rows, and their moduli. A market counts as one."""
        game, is_market = self.game, np.arange(self.game.players) >= self.game.optimising_players
        if not game.costs.is_quadratic:
            return is_market | (game.costs.is_multilinear & self._is_continuous), np.zeros(game.n)
        convex, modulus = self._convex_costs
        if game.constraints.nonlinear is not None:
            convex = convex & (game.incidence[:, game.constraints.A.shape[0] :].sum(axis=1) == 0)
        return convex | is_market, modulus * convex[game.owner]

    @property
    def cost_modulus(self) -> Array:
        """Of quadratic costs alone, whatever the players' rows and integers."""
        return self._convex_costs[1]

    @cached_property
    def _convex_costs(self) -> tuple[Array, Array]:
        if self.game.cache_key not in _moduli:
            _moduli[self.game.cache_key] = game_modulus(self.game)
        convex, modulus = _moduli[self.game.cache_key]
        return convex & self._is_continuous, modulus

    @cached_property
    def _is_continuous(self) -> Array:
        return np.bincount(self.game.owner, self.game.integer, self.game.players) == 0

    def lagrangians_above_tangents(
        self, x: Array, multipliers: Matrix, residual: Array, affordable: Array, asked: Array
    ) -> Array:
        """Which of these players have separable Lagrangians that stay above their tangents at x."""
        game = self.game
        asked = asked & (self._convex_costs[0] if game.costs.is_quadratic else self._is_continuous)
        if not asked.any() or self._separable is None:
            return np.zeros(game.players, bool)
        factors = self._with_costs(multipliers)
        return self._separable.is_above_tangent(x, (game.lb, game.ub), factors, residual, affordable, asked)

    def _with_costs(self, by_row: Matrix) -> Matrix:
        """For each player, 1 for its own cost and then its entries for the curved rows."""
        on_curved = sparse.csr_array(by_row)[:, self.game.constraints.A.shape[0] :]
        return sparse.hstack([sparse.eye_array(self.game.players), on_curved], format="csr")

    @cached_property
    def _separable(self) -> Separable | None:
        with PauseGC():  # each collection would walk the user's whole model
            return self._read_terms()

    def _read_terms(self) -> Separable | None:
        game = self.game
        lift = game.costs.lift if isinstance(game.costs, NonlinearCosts) else sparse.eye_array(game.n, format="csr")
        z = [Node("input", index) for index in range(lift.shape[0])]
        try:
            costs = (
                Tape(game.costs.own_terms).run([z])[0]
                if isinstance(game.costs, NonlinearCosts)
                else [0.0] * game.players
            )
            rows = Tape(game.constraints.nonlinear.function).run([z])[0] if game.constraints.nonlinear else []
        except Unsupported:
            return None
        terms = Terms([*costs, *rows], len(z))
        return Separable(terms, self._with_costs(game.incidence), lift, game.owner, game.lb < game.ub, self._clock)

    def constraints_of(self, k: int) -> Array:
        """Those that bind the player."""
        if k not in self._rows:
            self._rows[k] = self.game.constraints_of(k)
        return self._rows[k]

    def formulas(self, k: int) -> tuple[Formulas, Matrix]:
        """The player's formulas, and the matrix that gives their parameters from the whole point."""
        if k not in self._formulas:
            game, own = self.game, self.game.slices[k]
            curved = (
                self.constraints_of(k)[self.constraints_of(k) >= game.constraints.A.shape[0]]
                - game.constraints.A.shape[0]
            )
            rows = (
                game.constraints.nonlinear.player_function(curved, own)
                if game.constraints.nonlinear and len(curved)
                else None
            )
            cost = game.costs.player_function(k, own)
            formulas, rivals = Formulas.from_player_functions(cost, rows)
            self._formulas[k] = formulas, dense(rivals) if game.is_dense else rivals
        return self._formulas[k]

    def __getitem__(self, k: int) -> Oracle:
        if k not in self._responders:
            self._responders[k] = Oracle(self._player(k))
        return self._responders[k]

    def _player(self, k: int) -> Player:
        game, own, rows = self.game, self.game.slices[k], self.constraints_of(k)
        linear = rows[rows < game.constraints.A.shape[0]]
        A, domain = game.constraints.A[linear][:, own], (game.lb[own], game.ub[own], game.integer[own])
        if not (game.costs.is_quadratic or game.costs.is_multilinear) or len(linear) < len(rows):
            A = dense(A) if game.sizes[k] * len(linear) <= MAX_DENSE_ENTRIES else A
            return NonlinearPlayer(self.formulas(k)[0], A, *domain, self._clock, game.players)
        Q = game.quadratic.M.block(own) if game.costs.is_quadratic else sparse.csr_array((game.sizes[k],) * 2)
        if game.sizes[k] * (game.sizes[k] + len(rows)) <= MAX_DENSE_ENTRIES:
            Q, A = dense(Q), dense(A)
        return QuadraticPlayer(
            Q, A, (game.constraints.lower[rows], game.constraints.upper[rows]), *domain, self._clock, game.players
        )

    def problem(self, k: int, x: Rounded, slopes: Array, values: Array, room: Array, accuracy: Accuracy) -> Problem:
        """An inequality that is missed by no more than its room is relaxed, so that the player can stay where it is."""
        player, rows, own = self[k].player, self.constraints_of(k), self.game.slices[k]
        lower, upper, y = self.game.constraints.lower[rows], self.game.constraints.upper[rows], x.value[own]
        if len(rows):
            now, linear, is_equality = values[rows], player.linear_count, lower == upper
            is_near = np.abs(now - np.clip(now, lower, upper)) <= room[rows]
            if player.integer.any():
                # Moving Σs = z by a hair would leave no strategy with z = 0, so equalities stay as they are.
                is_near &= ~is_equality
                used, error = self._used_by_rivals(k, x.value)
            else:
                used, error = now[:linear] - player.A @ y, np.zeros(linear)
            lower = np.where(is_near & (is_equality | (now < lower)), now, lower)
            upper = np.where(is_near & (is_equality | (now > upper)), now, upper)
            lower[:linear] -= used + error
            upper[:linear] -= used - error
        rivals = _NO_RIVALS
        if isinstance(player, NonlinearPlayer):
            matrix = self.formulas(k)[1]
            rivals = Rounded(matrix @ x.value, abs(matrix) @ x.error)
        return Problem(y, slopes[own], lower, upper, accuracy, rivals, solver=self._global_solver)

    def _used_by_rivals(self, k: int, x: Array) -> tuple[Array, Array]:
        """Of each linear row, with the rounding error by which 1.3 − 1.2 might keep out an item of size 0.1."""
        game, player, linear = self.game, self[k].player, self.constraints_of(k)[: self[k].player.linear_count]
        if k not in self._rivals_rows:
            self._rivals_rows[k] = rescale(game.constraints.A[linear], None, 1.0 * (game.owner != k))
        sizes = abs(player.A)
        has_integers, has_others = sizes @ player.integer > 0, sizes @ ~player.integer > 0
        is_equality = game.constraints.lower[linear] == game.constraints.upper[linear]
        error = 2 * ROUNDING_ERROR * (abs(self._rivals_rows[k]) @ np.abs(x))
        return self._rivals_rows[k] @ x, np.where(has_integers & ~(is_equality & has_others), error, 0.0)

    def respond(self, k: int, problem: Problem) -> Response | None:
        """None if no strategy was found."""
        if not len(problem.y):
            return Response(problem.y, 0.0, 0.0, "closed form")
        response = self[k].respond(problem)
        return None if response is None or response.is_infeasible or np.isnan(response.gain) else response
