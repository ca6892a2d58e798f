"""The regularised Nikaido-Isoda gap V, and its split into a difference of convex functions.

With G = B + diag(α) positive definite and J the Jacobian of F:

    z(x) = argmin_{z∈X} ½ z'Gz + (F(x) − Gx)'z             the inner problem
    V(x) = F(x)'(x − z) − ½ (z − x)'G(z − x),              ∇V(x) = F(x) − (J − G)'(z − x)
    x̂(y) = argmin_{x∈X} ½ (x − y)'H(x − y) + ∇V(y)'x       the linearised problem, (PL(y))

For quadratic costs the Hessian of V never exceeds H = J'G⁻¹J + εI, so φ(x) = ½x'Hx + d'x − V(x) is convex.
Nonlinear costs are linearised in the inner problem, so B = 0, and H is multiplied up until the step descends.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pyomo_gnep.algebra.matrices import DENSE_LIMIT, Array, dense
from pyomo_gnep.algebra.precision import SOLVE_ERROR
from pyomo_gnep.errors import ModelError, Unsupported
from pyomo_gnep.expressions.curvature import Shape
from pyomo_gnep.expressions.tape import Tape
from pyomo_gnep.games.game import Game

EPSILON = 1e-6  # ε, relative to the diagonal of J'G⁻¹J + G; it keeps H positive definite where J is singular
NONLINEAR_EPSILON = 0.1  # larger, since J changes away from the point at which H is set
ALPHA_FACTOR = 1.1  # the default α is this many times the least that makes G semidefinite, plus a margin
ALPHA_MARGIN = 0.25  # of the size of the player's rows of J; it keeps G well conditioned
NONLINEAR_ALPHA_MARGIN = 1.0  # larger, since B = 0 leaves α as all of G
SLACK = 10 * SOLVE_ERROR  # the rounding error in an eigenvalue (relative) or in a value of V
STIFFENING = 4  # multiplies H after a step that does not descend
BACKTRACKS = 30  # by then H has grown 10¹⁸-fold, and the step is lost in rounding
GAP_LIMIT = 1000  # variables; the factorisations are dense, and cannot be interrupted
GAP_ROW_LIMIT = 5 * GAP_LIMIT  # the constraints are held dense too


class Program(Protocol):
    def minimise(self, c: Array) -> Array | None:
        """argmin ½x'Qx + c'x over X, for the program's own Q; None if the solver failed."""


@dataclass(frozen=True, eq=False)
class GapPoint:
    x: Array
    z: Array
    value: float
    gradient: Array


def obstacle(game: Game) -> str | None:
    """Why the game has no gap function that can be held, if it has none."""
    labels = game.labels
    if game.integer.any():
        return f"{labels.variables[int(game.integer.argmax())]} is an integer variable"
    if not game.has_common_set:
        return f"{labels.rows[int(game.mentions_rivals.argmax())]} binds one player and mentions its rivals"
    if game.n > GAP_LIMIT or len(game.rows) > GAP_ROW_LIMIT:
        return (
            f"it has {game.n:,} variables and {len(game.rows):,} constraints, "
            f"and the limit of its dense matrices is {GAP_LIMIT:,} variables and {GAP_ROW_LIMIT:,} constraints"
        )
    if game.rows.curved is None:
        return None

    x, first = Shape.variables(game.lb, game.ub), game.rows.A.shape[0]
    try:
        bodies = Tape(game.rows.curved.function).run([x])[0]
    except Unsupported:
        return "its nonlinear constraints are not known to be convex"
    for r, body in enumerate((0.0 * x[0] + body for body in bodies), first):
        if not body.is_convex_between(game.rows.lower[r], game.rows.upper[r]):
            return f"{labels.rows[r]} is not known to be convex"
    return None


def require_gap(game: Game) -> None:
    if (reason := obstacle(game)) is not None:
        raise ModelError(f"The D.C. method does not apply to this game: {reason}. Solve it with method='auto'.")


def checked_alpha(game: Game, alpha: float | Sequence[float]) -> Array:
    """The user's α for each player of a game in the user's units, refused unless it makes G positive definite."""
    values = np.asarray(alpha, float)
    if values.shape not in ((), (game.players,)):
        raise ModelError(
            f"alpha has {values.size} entries. Give one number, or one for each of {game.players} players."
        )
    values, least = np.broadcast_to(values, game.players), _least_alpha(game)
    failing = ~(np.isfinite(values) & (values > least * (1 + SLACK)))
    if failing.any():
        k = int(np.where(failing, least, -1).argmax())
        raise ModelError(
            f"alpha = {values[k]:g} is too small: it must exceed {least[k]:.10g} for the inner problem of "
            f"{game.labels.players[k]} to be strictly convex. Raise it, or leave it out."
        )
    return values


def _least_alpha(game: Game) -> Array:
    """max(0, −λmin(B_k)) for each player."""
    if not game.costs.is_quadratic:
        return np.zeros(game.players)
    if max(game.sizes) > DENSE_LIMIT:
        raise ModelError(f"alpha cannot be checked for a player with over {DENSE_LIMIT:,} variables. Leave it out.")
    blocks = (dense(game.quadratic.M.block(own)) for own in game.slices)
    return np.array([0.0 - np.linalg.eigvalsh(block).min(initial=0.0) for block in blocks])


class Gap:
    def __init__(self, game: Game, x: Array, alpha: Array | None, factors: Array) -> None:
        """Player k's cost counts `factors[k]` times. `alpha` is by player, in the user's units. H is set at x."""
        self.game = game
        self._factor = factors[game.owner]
        J = game.costs.jacobian(x).dense()
        self.is_quadratic = game.costs.is_quadratic
        if alpha is None:
            # The margin follows the size of each player's rows, so objectives of any scale are treated alike.
            size = np.array([np.sqrt((J[own] ** 2).sum(axis=1).mean()) if J[own].size else 0.0 for own in game.slices])
            size = np.where(size > 0, size, 1.0)
            margin = ALPHA_MARGIN if self.is_quadratic else NONLINEAR_ALPHA_MARGIN
            self.alpha = ALPHA_FACTOR * _least_alpha(game) + margin * size
            diagonal = self.alpha[game.owner]
        else:
            self.alpha = alpha
            diagonal = (alpha / game.units.costs)[game.owner] * game.units.variables**2
        own_blocks = np.where(game.owner[:, None] == game.owner, J, 0.0) if self.is_quadratic else 0.0
        self.G = (own_blocks + np.diag(diagonal)) * self._factor[:, None]
        J = J * self._factor[:, None]
        H = J.T @ np.vstack([np.linalg.solve(self.G[own, own], J[own]) for own in game.slices])
        epsilon = EPSILON if self.is_quadratic else NONLINEAR_EPSILON
        self.H = (H + H.T) / 2 + np.diag(epsilon * (H.diagonal() + self.G.diagonal()))

    @property
    def linear_term(self) -> Array:
        """The d of l(x) = ½x'Hx + d'x."""
        return self.game.quadratic.d * self._factor

    def inner_cost(self, x: Array) -> Array:
        return self.game.costs.gradient(x) * self._factor - self.G @ x

    def linearized_cost(self, point: GapPoint, stiffness: float = 1.0) -> Array:
        """The linear term of (PL) with `stiffness * H`, divided through by the stiffness."""
        return point.gradient / stiffness - self.H @ point.x

    def at(self, x: Array, inner: Program) -> GapPoint | None:
        """None where the costs are undefined or the solver fails."""
        F = self.game.costs.gradient(x) * self._factor
        z = inner.minimise(F - self.G @ x) if np.isfinite(F).all() else None
        if z is None:
            return None
        step = z - x
        pull = self.G @ step
        gradient = F + pull - (step * self._factor) @ self.game.costs.jacobian(x).dense()
        return GapPoint(x, z, float(-step @ (F + pull / 2)), gradient)

    def majorant(self, point: GapPoint, x: Array, stiffness: float = 1.0) -> float:
        """l(x) − φ(y) − ∇φ(y)'(x − y) at y = point.x: the convex upper bound on V(x) that (PL(y)) minimises."""
        step = x - point.x
        return float(point.value + step @ (point.gradient + stiffness * self.H @ step / 2))

    def step(
        self, point: GapPoint, inner: Program, linearized: Program, stiffness: float = 1.0
    ) -> tuple[GapPoint, float] | None:
        """One iteration of Algorithm 1, and the stiffness that it took."""
        for _ in range(BACKTRACKS):
            x = linearized.minimise(self.linearized_cost(point, stiffness))
            if x is None:
                return None
            after = self.at(x, inner)
            if after is not None and (self.is_quadratic or after.value <= self.majorant(point, x, stiffness) + SLACK):
                return after, stiffness
            if self.is_quadratic:
                return None
            stiffness *= STIFFENING
        return None
