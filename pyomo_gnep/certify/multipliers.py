"""Estimates the Lagrange multipliers at an equilibrium, and tests whether the equilibrium is variational.

Let F stack each player's gradient in its own variables. The players' stationarity conditions are

    r = F + E'λ,     r_i = 0,  except that r_i may be positive at a lower bound and negative at an upper bound.

E is the constraints' Jacobian, restricted to the players to whom each constraint applies. λ_j may be positive only at
the constraint's upper limit, and negative only at its lower limit. Integers are fixed, and have no condition.

In general each player has its own multiplier on a shared constraint. At a variational (or normalised) equilibrium,
player k's is weights[k] · λ_j for one common λ_j, and E then includes those weights.
"""

from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.duality import Range
from pyomo_gnep.algebra.matrices import Array, Matrix, assemble, entries, rescale, row_max, stack
from pyomo_gnep.clock import Clock
from pyomo_gnep.games.game import Game
from pyomo_gnep.subsolvers.highs import LinearProgram
from pyomo_gnep.thresholds import ACTIVE_TOL, FEASIBILITY_TOL, INFINITE_GRADIENT, SOLVE_ERROR, STATIONARITY_TOL

from .tangent_cone import TangentCone
from .verdict import Verdict

# A search's multipliers are fitted again if their terms in a condition exceed its other terms by this factor.
MAX_MULTIPLIER_TERM_RATIO = 1e6


class MultiplierEstimator:
    """Solves the stationarity conditions for λ at the point of a verdict, the certifier's record of that point.

    Each variable's residual is compared with the terms of its own condition, so that a large term elsewhere cannot
    hide a wrong multiplier. Given a `cone`, the multipliers are those of the user's model, as tangent_cone.py explains.
    """

    def __init__(self, game: Game, verdict: Verdict, clock: Clock, cone: TangentCone | None = None) -> None:
        self._game, self._verdict, self._clock, self._cone = game, verdict, clock, cone
        x, tolerance, constraints = verdict.x, verdict.tolerance, game.constraints
        is_infinite = np.isinf(verdict.gradient)
        self._F = np.where(is_infinite, np.sign(verdict.gradient) * INFINITE_GRADIENT, tolerance.gradient)
        # The point is known only to a relative accuracy, which the curvature turns into an error in F. So the curvature
        # counts among a condition's terms, up to the gradient that would change the payoff by its own scale.
        payoff_scale = np.maximum(tolerance.bound_scale, tolerance.zero_payoff_allowance)[game.owner]
        curvature_term = np.fmin(tolerance.curvature, payoff_scale / tolerance.size)
        self._term_sizes = np.abs(self._F) + curvature_term + tolerance.gradient_error / STATIONARITY_TOL
        self._jacobian = constraints.jacobian(x)
        self._multiplier_range = _multiplier_range(
            verdict.constraint_values, constraints.lower, constraints.upper, tolerance.feasibility_tol, False
        )
        # A condition that contains no multiplier says nothing about them, and a kink may keep it from holding.
        has_multiplier = self.active @ abs(game.multiplier_matrix(self._jacobian, np.ones(game.players))) > 0
        # The residual r_i is the multiplier of the constraint −ub_i ≤ −x_i ≤ −lb_i.
        is_exempt = game.integer | ~has_multiplier
        self._residual_range = _multiplier_range(-x, -game.ub, -game.lb, ACTIVE_TOL * tolerance.size, is_exempt)
        self._is_undefined = bool((np.isnan(verdict.gradient) & has_multiplier & ~game.integer).any())

    def common_multipliers(self, weights: Array) -> Array | None:
        """Return one multiplier for each constraint, common to its players up to these weights, or None if none fit."""
        E, proposed = self._game.multiplier_matrix(self._jacobian, weights), self._verdict.multipliers
        guess = np.clip(0.0 if proposed is None else proposed.values, *self._multiplier_range)
        if self._cone is not None or not self._is_stationary(E, guess, FEASIBILITY_TOL):
            return self._fit(E, np.arange(len(guess)))
        # Where a constraint and a bound both fix a variable, as 0 ≤ q ≤ M·z does at z = 0, the multipliers are
        # unbounded, and a search may return huge ones.
        limit = MAX_MULTIPLIER_TERM_RATIO * np.maximum(self._term_sizes, self._typical_term_sizes)
        is_huge = (np.abs(guess) @ abs(E) > limit).any()
        fitted = self._fit(E, np.arange(len(guess))) if is_huge else None
        return guess if fitted is None else fitted

    @property
    def active(self) -> Array:
        """A mask of the constraints that are at a limit, within their feasibility tolerances."""
        return self._multiplier_range[0] < self._multiplier_range[1]

    def player_multipliers(self) -> Matrix | None:
        """Return a matrix with player k's own multiplier on constraint j at (k, j), or None if none fit."""
        players, constraints, E = per_player_multiplier_matrix(self._game, self._jacobian)
        multipliers = self._fit(E, constraints)
        if multipliers is None:
            return None
        return assemble(players, constraints, multipliers, self._game.incidence.shape, self._game.is_dense)

    def any_multipliers(self) -> Matrix | None:
        """Return a matrix as `player_multipliers` does, but prefer the search's multipliers, which are more precise."""
        proposed = self._verdict.multipliers
        if proposed is not None or not self.active.any():
            weights = np.ones(self._game.players) if proposed is None else proposed.weights
            guess = np.clip(0.0 if proposed is None else proposed.values, *self._multiplier_range)
            if self._is_stationary(self._game.multiplier_matrix(self._jacobian, weights), guess, FEASIBILITY_TOL):
                return self._game.player_multipliers(guess, weights)
        return self.player_multipliers()

    @cached_property
    def _typical_term_sizes(self) -> Array:
        """For each variable, the geometric mean of the positive term sizes in its owner's conditions.

        That gives a scale to a condition with no terms of its own, such as that of a costless flow or a final state.
        """
        game, is_positive = self._game, self._term_sizes > 0
        count = np.maximum(np.bincount(game.owner, is_positive, game.players), 1)
        logarithms = np.bincount(game.owner[is_positive], np.log(self._term_sizes[is_positive]), game.players)
        return np.exp(logarithms / count)[game.owner]

    def _is_stationary(self, E: Matrix, multipliers: Array, share: float, residuals: Range | None = None) -> bool:
        """Test whether each condition is violated by at most share · (its terms + |E|'|λ|), plus the error in F."""
        residual = self._F + multipliers @ E
        violation = np.abs(residual - np.clip(residual, *(residuals or self._residual_range)))
        allowed = share * (self._term_sizes + np.abs(multipliers) @ abs(E)) + self._verdict.tolerance.gradient_error
        allowed += SOLVE_ERROR * self._typical_term_sizes * (self._term_sizes == 0)
        return not self._is_undefined and bool((violation <= allowed).all())

    def _fit(self, E: Matrix, constraints: Array) -> Array | None:
        """Return a multiplier for each row of E, which belongs to the constraint of this index, or None if none fit."""
        lower, upper = (end[constraints] for end in self._multiplier_range)
        if self._cone is None:
            return self._least_violation(E, (lower, upper), self._residual_range)
        is_replaced, is_fixed, normals = self._cone.is_replaced[constraints], self._cone.is_fixed, self._cone.normals
        count, kept = normals.shape[0], np.flatnonzero(~is_replaced)
        model_E = stack([E[kept], normals])
        signs = np.r_[lower[kept], np.zeros(count)], np.r_[upper[kept], np.full(count, np.inf)]
        low, high = self._residual_range
        fitted = self._least_violation(
            model_E, signs, (np.where(is_fixed, -np.inf, low), np.where(is_fixed, np.inf, high))
        )
        if fitted is None:
            return None
        # The replaced constraints then get multipliers that leave the same residuals, which are the reduced costs.
        lower[kept] = upper[kept] = fitted[: len(kept)]
        residual, is_free = self._F + fitted @ model_E, is_fixed | (np.isinf(low) & np.isinf(high))
        return self._least_violation(
            E, (lower, upper), (np.where(is_free, low, residual), np.where(is_free, high, residual))
        )

    def _least_violation(self, E: Matrix, multiplier_range: Range, residual_range: Range) -> Array | None:
        """Return the multipliers that violate the conditions least, or None if some violation remains too large.

        With W as the diagonal matrix that divides each condition by the size of its terms, the linear program is

            minimise Σ_i (p_i + q_i)   over λ within its range, and p, q ≥ 0,
            such that F + E'λ + W⁻¹(p − q) is within the range of the residuals.
        """
        is_positive, typical = self._term_sizes > 0, self._typical_term_sizes
        weight = 1 / np.maximum(self._term_sizes, np.where(is_positive, STATIONARITY_TOL * typical, typical))
        weighted, F = rescale(E, None, weight), self._F * weight
        # Each multiplier is scaled so that its largest coefficient is 1.
        scale = row_max(weighted)
        scale[scale == 0] = 1.0
        rows, columns, values = entries(rescale(weighted, 1 / scale, None))
        m, n = E.shape
        each = np.arange(n)
        A = assemble(
            np.r_[columns, each, each],
            np.r_[rows, m + each, m + n + each],
            np.r_[values, np.ones(n), -np.ones(n)],
            (n, m + 2 * n),
            as_dense=False,
        )
        limits = residual_range[0] * weight - F, residual_range[1] * weight - F
        lower, upper = multiplier_range
        bounds = np.r_[lower * scale, np.zeros(2 * n)], np.r_[upper * scale, np.full(2 * n, np.inf)]
        solution = LinearProgram(A, *limits, *bounds, self._clock).minimise(np.r_[np.zeros(m), np.ones(2 * n)])
        if solution is None:
            return None
        multipliers = solution.x[:m] / scale
        return multipliers if self._is_stationary(E, multipliers, STATIONARITY_TOL, residual_range) else None


def multiplier_weights(game: Game, rosen_weights: Array) -> Array:
    """Convert Rosen's weights r_k, which refer to the user's units, to the weights in E for the rescaled game.

    Player k's weight is proportional to 1 / (r_k · the unit of its cost), and the largest is 1.
    """
    if not game.is_shared.any():
        return np.ones(game.players)
    weights = 1 / (rosen_weights * game.units.costs)
    # The last players stand for markets. No constraint applies to them, so they must not set the largest weight.
    weights[game.optimising_players :] = weights[: game.optimising_players].max()
    return weights / weights.max()


def can_be_variational(game: Game) -> bool:
    """Test whether no shared constraint depends on an integer variable. One that does has no multiplier."""
    if not game.integer.any():
        return True
    rows, columns = game.constraints.sparsity
    return not (game.is_shared[rows] & game.integer[columns]).any()


def _multiplier_range(
    values: Array, lower: Array, upper: Array, active_tol: Array, is_unrestricted: Array | bool
) -> tuple[Array, Array]:
    """Return the ends of each multiplier's range. It may be negative at the lower limit, and positive at the upper."""
    at_lower = (values <= lower + active_tol) | is_unrestricted
    at_upper = (values >= upper - active_tol) | is_unrestricted
    return np.where(at_lower, -np.inf, 0.0), np.where(at_upper, np.inf, 0.0)


def per_player_multiplier_matrix(game: Game, jacobian: Matrix) -> tuple[Array, Array, Matrix]:
    """Build the matrix E with a separate multiplier for each pair of a player and a constraint that applies to it.

    Returns each pair's player, each pair's constraint, and E, which has a row for each pair.
    """
    players, constraints, _ = entries(game.incidence)
    keys = players * len(game.constraints) + constraints
    order = np.argsort(keys)
    players, constraints, keys = players[order], constraints[order], keys[order]
    rows, columns, values = entries(jacobian)
    entry_keys = game.owner[columns] * len(game.constraints) + rows
    is_kept = np.isin(entry_keys, keys)
    pairs = np.searchsorted(keys, entry_keys[is_kept])
    return players, constraints, assemble(pairs, columns[is_kept], values[is_kept], (len(keys), game.n), game.is_dense)
