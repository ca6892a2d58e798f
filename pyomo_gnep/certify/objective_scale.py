"""The size of each player's payoff, of which the user's tolerance `tol` is a share.

A gain (the fall in a player's cost when it deviates alone) is tolerated up to `tol` times this size, so a size that is
too large would let a false equilibrium pass. Hence the parts of a payoff that its player cannot change are left out:
added constants, terms in the rivals' variables alone, and terms that its equality constraints keep constant.

F stacks each player's gradient in its own variables, J is the Jacobian of F, and s holds the variables' typical sizes.
"""

from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Matrix, rescale
from pyomo_gnep.games.costs import Curvature
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.scaling import interior_point
from pyomo_gnep.thresholds import DEFAULT_TOL, LARGE_VALUE, MAX_PAYOFF_TO_VARIATION, UNBOUNDED_RANGE


class ObjectiveScales:
    """Measures the payoffs at the points of one game. `span` is the width of each variable's feasible range."""

    def __init__(self, game: Game, tol: float, span: Array) -> None:
        self._game, self._tol, self._span = game, tol, span

    def payoff_sizes(self, x: Array, F: Array, size: Array) -> tuple[Array, Array]:
        """Return, for each player, the size of the part of its payoff that it can change and of its entire payoff.

        The first is min(|terms in its own variables|, |terms in any variable|). For a player with equality constraints
        of its own, it is at most a multiple of what a typical move along them changes:

            MAX_PAYOFF_TO_VARIATION · Σ_i (|P F(x)|_i + |P F(z)|_i) s_i.

        Here P removes the components along the equalities' normals, and z is an arbitrary point.
        """
        game = self._game
        own_terms, varying_terms = game.costs.own_and_varying(x, F)
        changeable = np.minimum(np.abs(own_terms), np.abs(varying_terms))
        if self._equality_normals is not None:
            # A constant in a table of payoffs is multiplied by probabilities that add up to one, so it seems to vary.
            effects = (np.abs(self._along_equalities(F)) + self._typical_gradient) * size
            variation = MAX_PAYOFF_TO_VARIATION * sum_by_player(game, effects)
            has_equalities = sum_by_player(game, abs(self._equality_normals).sum(axis=0)) > 0
            changeable = np.where(has_equalities, np.fmin(changeable, variation), changeable)
        return np.where(np.isfinite(changeable), changeable, 0.0), np.abs(varying_terms + game.costs.offsets)

    def adjusted(self, payoffs: Array, x: Array, F: Array, second_order: Curvature) -> Array:
        """Return the payoffs' sizes, corrected in two cases where they mislead.

        1. Far from the origin, the expansion x² − 2xy of (x − y)² is huge although the gains are not. So if a quadratic
           player has a practically unbounded variable beyond L = LARGE_VALUE, its payoff counts only up to what a move
           of length L changes, Σ_i (L |F_i| + L² |J_ii|).
        2. A zero-sum game can have the value 0, which would allow no ε in an ε-equilibrium. So for a `tol` above the
           default, a payoff below `tol` times its bilinear terms, Σ |x_i| (|J| |x|)_i over the i with J_ii = 0, is
           replaced by that sum.
        """
        game, diagonal = self._game, second_order.diagonal
        is_far = (np.abs(x) > LARGE_VALUE) & (self._span > UNBOUNDED_RANGE)
        if is_far.any() and game.costs.is_quadratic:
            cap = sum_by_player(game, LARGE_VALUE * np.abs(F) + LARGE_VALUE**2 * np.abs(diagonal))
            payoffs = np.where(sum_by_player(game, is_far) > 0, np.minimum(payoffs, cap), payoffs)
        if self._tol <= DEFAULT_TOL:
            return payoffs
        bilinear_terms = sum_by_player(game, np.abs(x) * (second_order.abs_jacobian @ np.abs(x)) * (diagonal == 0))
        return np.where(payoffs < self._tol * bilinear_terms, bilinear_terms, payoffs)

    @cached_property
    def _equality_normals(self) -> Matrix | None:
        """The unit normals of the linear equalities that involve a single player, as rows. None if there are none."""
        game, linear_count = self._game, self._game.constraints.A.shape[0]
        is_own = (game.constraints.lower == game.constraints.upper) & ~game.is_shared & ~game.depends_on_rivals
        if not is_own[:linear_count].any():
            return None
        A = game.constraints.A[is_own[:linear_count]]
        return rescale(A, 1 / np.sqrt(np.maximum((A * A).sum(axis=1), np.finfo(float).tiny)), None)

    def _along_equalities(self, gradient: Array) -> Array:
        """Return (I − N'N) g for the unit normals N. That is g projected on their null space if they are orthogonal."""
        return gradient - (self._equality_normals @ gradient) @ self._equality_normals

    @cached_property
    def _typical_gradient(self) -> Array:
        """The size of F along the equalities at an arbitrary point, since at a mixed equilibrium it vanishes."""
        x = interior_point(self._game) * np.random.default_rng(0).uniform(0.5, 1.0, self._game.n)
        gradient = np.abs(self._along_equalities(self._game.costs.gradient(x)))
        return np.where(np.isnan(gradient), np.inf, gradient)


def sum_by_player(game: Game, values: Array) -> Array:
    """Add up, for each player, the entries that belong to its variables."""
    return np.bincount(game.owner, values, game.players)


def least_positive(groups: Array, values: Array, count: int) -> Array:
    """Return the least positive value in each of `count` groups, or zero for a group that has none."""
    least = np.full(count, np.inf)
    np.minimum.at(least, groups[values > 0], values[values > 0])
    return np.where(np.isfinite(least), least, 0.0)
