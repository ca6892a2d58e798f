"""The regularised Nikaido-Isoda gap V, and its split into a difference of convex functions.

With G = B + diag(α) positive definite and J the Jacobian of F:

    z(x) = argmin_{z∈X} ½ z'Gz + (F(x) − Gx)'z             the inner problem
    V(x) = F(x)'(x − z) − ½ (z − x)'G(z − x),              ∇V(x) = F(x) − (J − G)'(z − x)
    x̂(y) = argmin_{x∈X} ½ (x − y)'H(x − y) + ∇V(y)'x       the linearised problem, (PL(y))

For quadratic costs the Hessian of V never exceeds H = J'G⁻¹J + εI, so φ(x) = ½x'Hx + d'x − V(x) is convex.
Nonlinear costs are linearised in the inner problem, so B = 0, and H is multiplied up until the step descends.

H is dense even where J is sparse. In a large game (PL) therefore has further variables u with Gu = Jx, so that
x'J'G⁻¹Jx = u'Gu, and one for each aggregate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.definiteness import gershgorin_bounds
from pyomo_gnep.algebra.matrices import MAX_DENSE_VARIABLES, Array, Jacobian, Matrix, dense, entries, rescale
from pyomo_gnep.algebra.sparse_systems import definite_solver
from pyomo_gnep.errors import ModelError, Unsupported
from pyomo_gnep.expressions.curvature import CurvatureForm
from pyomo_gnep.expressions.tape import Tape
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.scaling import interior_point
from pyomo_gnep.thresholds import SOLVE_ERROR

EPSILON = 1e-6  # ε, relative to the diagonal of J'G⁻¹J + G; it keeps H positive definite where J is singular
NONLINEAR_EPSILON = 0.1  # larger, since J changes away from the point at which H is set
ALPHA_FACTOR = 1.1  # the default α is this many times the least that makes G semidefinite, plus a margin
ALPHA_MARGIN = 0.25  # of the size of the player's rows of J; it keeps G well conditioned
NONLINEAR_ALPHA_MARGIN = 1.0  # larger, since B = 0 leaves α as all of G
SLACK = 10 * SOLVE_ERROR  # the rounding error in an eigenvalue (relative) or in a value of V
STIFFENING = 4  # multiplies H after a step that does not descend
BACKTRACKS = 30  # by then H has grown 10¹⁸-fold, and the step is lost in rounding
MAX_DENSE_GAP_VARIABLES = 300  # variables, and five times as many rows; a larger game gets the sparse form
MOST_ENTRIES = 3_000_000  # in J; a subproblem with more cannot be solved in a time that a limit could bound


class Program(Protocol):
    def minimise(self, c: Array) -> Array | None:
        """argmin ½x'Qx + c'x over X, for the program's own Q; None if the solver failed."""


@dataclass(frozen=True, eq=False)
class Quadratic:
    """½v'Qv, where v is x and then any further variables, which `links @ v = 0` defines."""

    Q: Matrix
    links: Matrix


@dataclass(frozen=True, eq=False)
class GapPoint:
    x: Array
    z: Array
    value: float
    gradient: Array


def reason_without_gap(game: Game) -> str | None:
    """Why the game has no gap function that can be held, if it has none."""
    labels = game.labels
    if game.integer.any():
        return f"{labels.variables[int(game.integer.argmax())]} is an integer variable"
    if not game.has_common_set:
        return f"{labels.constraints[int(game.depends_on_rivals.argmax())]} binds one player and mentions its rivals"
    if (
        game.n**2 > MOST_ENTRIES
        and (count := len(game.costs.jacobian(interior_point(game)).sparsity_edges()[0])) > MOST_ENTRIES
    ):
        return f"its costs have {count:,} second derivatives, and the limit is {MOST_ENTRIES:,}"
    if game.constraints.nonlinear is None:
        return None

    mentioned, first = np.unique(game.constraints.nonlinear.sparsity[1]), game.constraints.A.shape[0]
    if len(mentioned) > MAX_DENSE_VARIABLES:
        return f"its nonlinear constraints mention over {MAX_DENSE_VARIABLES:,} variables, too many to be shown convex"
    shapes = dict(zip(mentioned.tolist(), CurvatureForm.variables(game.lb[mentioned], game.ub[mentioned])))
    x = [shapes.get(i, 0.0) for i in range(game.n)]
    zero = CurvatureForm((game.lb[mentioned], game.ub[mentioned]), np.zeros(len(mentioned) + 1))
    try:
        bodies = Tape(game.constraints.nonlinear.function).run([x])[0]
    except Unsupported:
        return "its nonlinear constraints are not known to be convex"
    for r, body in enumerate((zero + body for body in bodies), first):
        if not body.is_convex_between(game.constraints.lower[r], game.constraints.upper[r]):
            return f"{labels.constraints[r]} is not known to be convex"
    return None


def require_gap(game: Game) -> None:
    if (reason := reason_without_gap(game)) is not None:
        raise ModelError(f"The D.C. method does not apply to this game: {reason}. Solve it with method='auto'.")


def checked_alpha(game: Game, alpha: float | Sequence[float]) -> Array:
    """The user's α for each player of a game in the user's units, refused unless it makes G positive definite."""
    values = np.asarray(alpha, float)
    if values.shape == (game.optimising_players,) and game.optimising_players:
        values = np.r_[values, np.full(len(game.markets), values.max())]
    if values.shape not in ((), (game.players,)):
        raise ModelError(
            f"alpha has {values.size} entries. Give one number, or one for each of {game.optimising_players} players."
        )
    if game.costs.is_quadratic and max(game.sizes) > MAX_DENSE_VARIABLES:
        raise ModelError(
            f"alpha cannot be checked for a player with over {MAX_DENSE_VARIABLES:,} variables. Leave it out."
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
    """max(0, −λmin(B_k)) for each player; for a very large one, Gershgorin's bound on that."""
    if not game.costs.is_quadratic:
        return np.zeros(game.players)
    B = game.costs.curvature(game.start).own_hessian
    least = (
        np.linalg.eigvalsh(dense(block)) if block.shape[0] <= MAX_DENSE_VARIABLES else gershgorin_bounds(block)
        for block in (B[own, own] for own in game.slices)
    )
    return np.array([0.0 - values.min(initial=0.0) for values in least])


def _default_alpha(game: Game, J: Jacobian) -> Array:
    """The margin follows the size of each player's rows, so objectives of any scale are treated alike."""
    squares = (J.direct * J.direct).sum(axis=1)
    if J.left is not None:
        squares = squares + (J.left * J.left) @ (J.right * J.right).sum(axis=1)
    size = np.sqrt(np.bincount(game.owner, squares, game.players) / np.maximum(game.sizes, 1))
    margin = ALPHA_MARGIN if game.costs.is_quadratic else NONLINEAR_ALPHA_MARGIN
    return ALPHA_FACTOR * _least_alpha(game) + margin * np.where(size > 0, size, 1.0)


class Gap:
    def __init__(self, game: Game, x: Array, alpha: Array | None, factors: Array) -> None:
        """Player k's cost counts `factors[k]` times. `alpha` is by player, in the user's units. H is set at x."""
        self.game, self.is_quadratic = game, game.costs.is_quadratic
        self._factor = factors[game.owner]
        J = game.costs.jacobian(x)
        is_small = game.n <= MAX_DENSE_GAP_VARIABLES and len(game.constraints) <= 5 * MAX_DENSE_GAP_VARIABLES
        is_dense = is_small or (
            J.is_dense and game.n <= MAX_DENSE_VARIABLES // 2 and 10 * len(entries(J.direct)[0]) > game.n**2
        )
        J = Jacobian(J.dense()) if is_dense else replace(J, direct=sparse.csr_array(J.direct))
        self.alpha = _default_alpha(game, J) if alpha is None else alpha
        diagonal = (
            self.alpha[game.owner]
            if alpha is None
            else (alpha / game.units.costs)[game.owner] * game.units.variables**2
        )
        G = np.diag(diagonal) if is_dense else sparse.diags_array(diagonal, format="csr")
        self.G = rescale(J.own_blocks(game.owner) + G if self.is_quadratic else G, self._factor, None)
        self.inner = Quadratic(self.G, np.zeros((0, game.n)))
        epsilon = EPSILON if self.is_quadratic else NONLINEAR_EPSILON
        split = self._dense_split if is_dense else self._sparse_split
        self.linearized, self.times_H = split(J.rescaled(self._factor, None), epsilon)

    def _dense_split(self, J: Jacobian, epsilon: float) -> tuple[Quadratic, Callable[[Array], Array]]:
        H = J.direct.T @ np.vstack([np.linalg.solve(self.G[own, own], J.direct[own]) for own in self.game.slices])
        H = (H + H.T) / 2 + np.diag(epsilon * (H.diagonal() + self.G.diagonal()))
        return Quadratic(H, np.zeros((0, self.game.n))), H.dot

    def _sparse_split(self, J: Jacobian, epsilon: float) -> tuple[Quadratic, Callable[[Array], Array]]:
        G, count = self.G, 0 if J.left is None else J.right.shape[0]
        shift = epsilon * (J.diagonal() ** 2 / G.diagonal() + G.diagonal())
        Q = sparse.block_diag([sparse.diags_array(shift), G, sparse.csr_array((count, count))], format="csr")
        links = (
            [[J.direct, -G]] if J.left is None else [[J.direct, -G, J.left], [J.right, None, -sparse.eye_array(count)]]
        )
        solve = definite_solver(G)
        if solve is None:
            raise ModelError(
                "alpha is too small for the inner problem to be strictly convex. Raise it, or leave it out."
            )
        return Quadratic(
            sparse.csr_array(Q), sparse.block_array(links, format="csr")
        ), lambda x: solve(J @ x) @ J + shift * x

    @property
    def linear_term(self) -> Array:
        """The d of l(x) = ½x'Hx + d'x."""
        return self.game.quadratic.d * self._factor

    def inner_cost(self, x: Array) -> Array:
        return self.game.costs.gradient(x) * self._factor - self.G @ x

    def linearized_cost(self, point: GapPoint, stiffness: float = 1.0) -> Array:
        """The linear term of (PL) with `stiffness * H`, divided through by the stiffness."""
        return point.gradient / stiffness - self.times_H(point.x)

    def at(self, x: Array, inner: Program) -> GapPoint | None:
        """None where the costs are undefined or the solver fails."""
        F = self.game.costs.gradient(x) * self._factor
        z = inner.minimise(F - self.G @ x) if np.isfinite(F).all() else None
        if z is None:
            return None
        step = z - x
        pull = self.G @ step
        gradient = F + pull - (step * self._factor) @ self.game.costs.jacobian(x)
        return GapPoint(x, z, float(-step @ (F + pull / 2)), gradient)

    def majorant(self, point: GapPoint, x: Array, stiffness: float = 1.0) -> float:
        """l(x) − φ(y) − ∇φ(y)'(x − y) at y = point.x: the convex upper bound on V(x) that (PL(y)) minimises."""
        step = x - point.x
        return float(point.value + step @ (point.gradient + stiffness * self.times_H(step) / 2))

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
