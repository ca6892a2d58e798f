"""The players of a game as the routes see them, and their problems at a point."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from pyomo.common.gc_manager import PauseGC
from scipy import sparse

from pyomo_gnep.algebra.matrices import DENSE_ENTRIES, Array, Matrix, dense, rescale
from pyomo_gnep.clock import Clock
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.formulas import Formulas
from pyomo_gnep.expressions.rounded import Rounded
from pyomo_gnep.expressions.tape import Tape
from pyomo_gnep.expressions.terms import Node, Terms
from pyomo_gnep.games.game import Game, Shape
from pyomo_gnep.games.smooth_costs import SmoothCosts
from pyomo_gnep.thresholds import ROUNDING_ERROR

from .convexity import game_modulus
from .player import Player
from .problem import Accuracy, Problem, Response
from .quadratic_player import QuadraticPlayer
from .separable import Separable
from .smooth_player import SmoothPlayer
from .table import Responder

_moduli: WeakKeyDictionary[Shape, tuple[Array, Array]] = WeakKeyDictionary()
_NO_RIVALS = Rounded(np.zeros(0), np.zeros(0))


class Responders:
    """Keeps what has been worked out about each player."""

    def __init__(self, game: Game, clock: Clock, global_solver: str) -> None:
        self.game, self._clock, self._global_solver = game, clock, global_solver
        self._responders: dict[int, Responder] = {}
        self._formulas: dict[int, tuple[Formulas, Matrix]] = {}
        self._rows: dict[int, Array] = {}
        self._rivals_rows: dict[int, Matrix] = {}

    @cached_property
    def convexity(self) -> tuple[Array, Array]:
        """Which players are convex quadratics over linear rows, and their moduli. A market counts as one."""
        game, is_market = self.game, np.arange(self.game.players) >= self.game.choosers
        if not game.costs.is_quadratic:
            return is_market | (game.costs.is_linear_for_each & self._is_continuous), np.zeros(game.n)
        convex, modulus = self._convex_costs
        if game.rows.curved is not None:
            convex = convex & (game.binds[:, game.rows.A.shape[0] :].sum(axis=1) == 0)
        return convex | is_market, modulus * convex[game.owner]

    @property
    def cost_modulus(self) -> Array:
        """Of quadratic costs alone, whatever the players' rows and integers."""
        return self._convex_costs[1]

    @cached_property
    def _convex_costs(self) -> tuple[Array, Array]:
        if self.game.shape not in _moduli:
            _moduli[self.game.shape] = game_modulus(self.game)
        convex, modulus = _moduli[self.game.shape]
        return convex & self._is_continuous, modulus

    @cached_property
    def _is_continuous(self) -> Array:
        return np.bincount(self.game.owner, self.game.integer, self.game.players) == 0

    def above_tangents(self, x: Array, multipliers: Matrix, residual: Array, affordable: Array, asked: Array) -> Array:
        """Which of these players have separable Lagrangians that stay above their tangents at x."""
        game = self.game
        asked = asked & (self._convex_costs[0] if game.costs.is_quadratic else self._is_continuous)
        if not asked.any() or self._separable is None:
            return np.zeros(game.players, bool)
        factors = self._with_costs(multipliers)
        return self._separable.is_least(x, (game.lb, game.ub), factors, residual, affordable, asked)

    def _with_costs(self, by_row: Matrix) -> Matrix:
        """For each player, 1 for its own cost and then its entries for the curved rows."""
        on_curved = sparse.csr_array(by_row)[:, self.game.rows.A.shape[0] :]
        return sparse.hstack([sparse.eye_array(self.game.players), on_curved], format="csr")

    @cached_property
    def _separable(self) -> Separable | None:
        with PauseGC():  # each collection would walk the user's whole model
            return self._read_terms()

    def _read_terms(self) -> Separable | None:
        game = self.game
        lift = game.costs.lift if isinstance(game.costs, SmoothCosts) else sparse.eye_array(game.n, format="csr")
        z = [Node("input", index) for index in range(lift.shape[0])]
        try:
            costs = Tape(game.costs.moved).run([z])[0] if isinstance(game.costs, SmoothCosts) else [0.0] * game.players
            rows = Tape(game.rows.curved.function).run([z])[0] if game.rows.curved else []
        except Unsupported:
            return None
        terms = Terms([*costs, *rows], len(z))
        return Separable(terms, self._with_costs(game.binds), lift, game.owner, game.lb < game.ub, self._clock)

    def rows(self, k: int) -> Array:
        """Those that bind the player."""
        if k not in self._rows:
            self._rows[k] = self.game.rows_of(k)
        return self._rows[k]

    def formulas(self, k: int) -> tuple[Formulas, Matrix]:
        """The player's formulas, and the matrix that gives their parameters from the whole point."""
        if k not in self._formulas:
            game, own = self.game, self.game.slices[k]
            curved = self.rows(k)[self.rows(k) >= game.rows.A.shape[0]] - game.rows.A.shape[0]
            rows = game.rows.curved.own_view(curved, own) if game.rows.curved and len(curved) else None
            cost = game.costs.own_view(k, own)
            formulas, rivals = Formulas.from_views(cost, rows)
            self._formulas[k] = formulas, dense(rivals) if game.is_dense else rivals
        return self._formulas[k]

    def __getitem__(self, k: int) -> Responder:
        if k not in self._responders:
            self._responders[k] = Responder(self._player(k))
        return self._responders[k]

    def _player(self, k: int) -> Player:
        game, own, rows = self.game, self.game.slices[k], self.rows(k)
        linear = rows[rows < game.rows.A.shape[0]]
        A, domain = game.rows.A[linear][:, own], (game.lb[own], game.ub[own], game.integer[own])
        if not (game.costs.is_quadratic or game.costs.is_linear_for_each) or len(linear) < len(rows):
            A = dense(A) if game.sizes[k] * len(linear) <= DENSE_ENTRIES else A
            return SmoothPlayer(self.formulas(k)[0], A, *domain, self._clock, game.players)
        Q = game.quadratic.M.block(own) if game.costs.is_quadratic else sparse.csr_array((game.sizes[k],) * 2)
        if game.sizes[k] * (game.sizes[k] + len(rows)) <= DENSE_ENTRIES:
            Q, A = dense(Q), dense(A)
        return QuadraticPlayer(Q, A, (game.rows.lower[rows], game.rows.upper[rows]), *domain, self._clock, game.players)

    def problem(self, k: int, x: Rounded, slopes: Array, values: Array, room: Array, accuracy: Accuracy) -> Problem:
        """An inequality that is missed by no more than its room is relaxed, so that the player can stay where it is."""
        player, rows, own = self[k].player, self.rows(k), self.game.slices[k]
        lower, upper, y = self.game.rows.lower[rows], self.game.rows.upper[rows], x.value[own]
        if len(rows):
            now, linear, is_equality = values[rows], player.linear_rows, lower == upper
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
        if isinstance(player, SmoothPlayer):
            matrix = self.formulas(k)[1]
            rivals = Rounded(matrix @ x.value, abs(matrix) @ x.error)
        return Problem(y, slopes[own], lower, upper, accuracy, rivals, solver=self._global_solver)

    def _used_by_rivals(self, k: int, x: Array) -> tuple[Array, Array]:
        """Of each linear row, with the rounding error by which 1.3 − 1.2 might keep out an item of size 0.1."""
        game, player, linear = self.game, self[k].player, self.rows(k)[: self[k].player.linear_rows]
        if k not in self._rivals_rows:
            self._rivals_rows[k] = rescale(game.rows.A[linear], None, 1.0 * (game.owner != k))
        sizes = abs(player.A)
        has_integers, has_others = sizes @ player.integer > 0, sizes @ ~player.integer > 0
        is_equality = game.rows.lower[linear] == game.rows.upper[linear]
        error = 2 * ROUNDING_ERROR * (abs(self._rivals_rows[k]) @ np.abs(x))
        return self._rivals_rows[k] @ x, np.where(has_integers & ~(is_equality & has_others), error, 0.0)

    def respond(self, k: int, problem: Problem) -> Response | None:
        """None if no strategy was found."""
        if not len(problem.y):
            return Response(problem.y, 0.0, 0.0, "closed form")
        response = self[k].respond(problem)
        return None if response is None or response.is_empty or np.isnan(response.gain) else response
