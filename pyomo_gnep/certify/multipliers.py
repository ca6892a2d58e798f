"""The multipliers at an equilibrium, and whether the players put one price on each shared row."""

from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Matrix, assemble, entries, rescale, row_max
from pyomo_gnep.clock import Clock
from pyomo_gnep.games.game import Game
from pyomo_gnep.subsolvers.highs import LinearProgram
from pyomo_gnep.thresholds import ACTIVE_TOL, FEASIBILITY_TOL, INFINITE_GRADIENT, SOLVE_ERROR, STATIONARITY_TOL

from .verdict import Verdict

WILD = 1e6  # times the other terms of a condition


class MultiplierEstimator:
    """The conditions F + E'λ = 0, up to the bounds, at the point of a verdict. Integers are held where they are.

    Each variable's condition is measured by itself, so that a large term elsewhere cannot hide a wrong price.
    """

    def __init__(self, game: Game, verdict: Verdict, clock: Clock) -> None:
        self._game, self._verdict, self._clock = game, verdict, clock
        x, tolerance = verdict.x, verdict.tolerance
        self._F = np.where(
            np.isinf(verdict.gradient), np.sign(verdict.gradient) * INFINITE_GRADIENT, tolerance.gradient
        )
        # The point itself is known only so well, which its curvature turns into an error in the slope.
        imprecision = np.fmin(
            tolerance.curvature,
            np.maximum(tolerance.bound_scale, tolerance.zero_payoff_allowance)[game.owner] / tolerance.size,
        )
        self._terms = np.abs(self._F) + imprecision + tolerance.gradient_error / STATIONARITY_TOL
        self._G = game.constraints.jacobian(x)
        self._price_limits = _signs(
            verdict.constraint_values, game.constraints.lower, game.constraints.upper, tolerance.feasibility_tol, False
        )
        # A condition that no price enters says nothing about the prices, and a kink may keep it from holding.
        is_priced = self.active @ abs(game.multiplier_matrix(self._G, np.ones(game.players))) > 0
        self._residual_limits = _signs(-x, -game.ub, -game.lb, ACTIVE_TOL * tolerance.size, game.integer | ~is_priced)
        self._is_undefined = bool((np.isnan(verdict.gradient) & is_priced & ~game.integer).any())

    def common_multipliers(self, weights: Array) -> Array | None:
        """Prices in the sense of `Game.price_matrix`, if there are any for these weights."""
        E, hint = self._game.multiplier_matrix(self._G, weights), self._verdict.multipliers
        guess = np.clip(0.0 if hint is None else hint.values, *self._price_limits)
        if not self._holds(E, guess, FEASIBILITY_TOL):
            return self._fit(E, *self._price_limits)
        # Where a row and a bound both hold a variable, as a big-M does at zero, a search may leave any price at all.
        is_wild = (np.abs(guess) @ abs(E) > WILD * np.maximum(self._terms, self._usual_terms)).any()
        fitted = self._fit(E, *self._price_limits) if is_wild else None
        return guess if fitted is None else fitted

    @property
    def active(self) -> Array:
        return self._price_limits[0] < self._price_limits[1]

    def player_multipliers(self) -> Matrix | None:
        """A multiplier for each player and each row that binds it."""
        players, rows, E = per_player_multiplier_matrix(self._game, self._G)
        prices = self._fit(E, *(limit[rows] for limit in self._price_limits))
        return (
            None if prices is None else assemble(players, rows, prices, self._game.incidence.shape, self._game.is_dense)
        )

    def any_multipliers(self) -> Matrix | None:
        """Those that came with the point if they hold, since a search gives them more precisely."""
        hint = self._verdict.multipliers
        if hint is not None or not self.active.any():
            weights = np.ones(self._game.players) if hint is None else hint.weights
            guess = np.clip(0.0 if hint is None else hint.values, *self._price_limits)
            if self._holds(self._game.multiplier_matrix(self._G, weights), guess, FEASIBILITY_TOL):
                return self._game.player_multipliers(guess, weights)
        return self.player_multipliers()

    @cached_property
    def _usual_terms(self) -> Array:
        """By variable, the geometric mean over its owner's conditions.

        That measures a condition with no terms of its own, as of a flow through a node or of a final state.
        """
        game, positive = self._game, self._terms > 0
        count = np.maximum(np.bincount(game.owner, positive, game.players), 1)
        logarithms = np.bincount(game.owner[positive], np.log(self._terms[positive]), game.players)
        return np.exp(logarithms / count)[game.owner]

    def _holds(self, E: Matrix, prices: Array, share: float) -> bool:
        residual = self._F + prices @ E
        missed = np.abs(residual - np.clip(residual, *self._residual_limits))
        allowed = share * (self._terms + np.abs(prices) @ abs(E)) + self._verdict.tolerance.gradient_error
        allowed += SOLVE_ERROR * self._usual_terms * (self._terms == 0)
        return not self._is_undefined and bool((missed <= allowed).all())

    def _fit(self, E: Matrix, lower: Array, upper: Array) -> Array | None:
        """The prices with the least total residual, if each residual is small."""
        positive, usual = self._terms > 0, self._usual_terms
        weight = 1 / np.maximum(self._terms, np.where(positive, STATIONARITY_TOL * usual, usual))
        weighted, F = rescale(E, None, weight), self._F * weight
        size = row_max(weighted)
        size[size == 0] = 1.0
        rows, columns, values = entries(rescale(weighted, 1 / size, None))
        m, n = E.shape
        each = np.arange(n)
        A = assemble(
            np.r_[columns, each, each], np.r_[rows, m + each, m + n + each], np.r_[values, np.ones(n), -np.ones(n)],
            (n, m + 2 * n), as_dense=False,
        )  # fmt: skip
        limits = self._residual_limits[0] - F, self._residual_limits[1] - F
        bounds = np.r_[lower, np.zeros(2 * n)], np.r_[upper, np.full(2 * n, np.inf)]
        solution = LinearProgram(A, *limits, *bounds, self._clock).minimise(np.r_[np.zeros(m), np.ones(2 * n)])
        if solution is None:
            return None
        prices = solution.x[:m] / size
        return prices if self._holds(E, prices, STATIONARITY_TOL) else None


def multiplier_weights(game: Game, rosen_weights: Array) -> Array:
    """The weights of `Game.price_matrix` under which a rescaled game's prices are common in the user's units."""
    if not game.is_shared.any():
        return np.ones(game.players)
    weights = 1 / (rosen_weights * game.units.costs)
    weights[game.optimising_players :] = weights[: game.optimising_players].max()
    return weights / weights.max()


def can_be_variational(game: Game) -> bool:
    """A shared row over integer variables has no price."""
    if not game.integer.any():
        return True
    rows, columns = game.constraints.sparsity
    return not (game.is_shared[rows] & game.integer[columns]).any()


def is_variational(game: Game, verdict: Verdict, weights: Array, clock: Clock) -> bool:
    if not game.is_shared.any() or not can_be_variational(game):
        return not game.is_shared.any()
    conditions = MultiplierEstimator(game, verdict, clock)
    return not (game.is_shared & conditions.active).any() or conditions.common_multipliers(weights) is not None


def _signs(values: Array, lower: Array, upper: Array, room: Array, free: Array | bool) -> tuple[Array, Array]:
    """The range of a multiplier: it may be negative only at the lower limit, and positive only at the upper."""
    at_lower, at_upper = (values <= lower + room) | free, (values >= upper - room) | free
    return np.where(at_lower, -np.inf, 0.0), np.where(at_upper, np.inf, 0.0)


def per_player_multiplier_matrix(game: Game, jacobian: Matrix) -> tuple[Array, Array, Matrix]:
    """The pairs of a player and a row that binds it, and the matrix E for one multiplier on each pair."""
    players, rows, _ = entries(game.incidence)
    keys = players * len(game.constraints) + rows
    order = np.argsort(keys)
    players, rows, keys = players[order], rows[order], keys[order]
    entry_rows, columns, values = entries(jacobian)
    entry_keys = game.owner[columns] * len(game.constraints) + entry_rows
    kept = np.isin(entry_keys, keys)
    pairs = np.searchsorted(keys, entry_keys[kept])
    return players, rows, assemble(pairs, columns[kept], values[kept], (len(keys), game.n), game.is_dense)
