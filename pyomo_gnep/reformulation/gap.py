"""The regularised Nikaido-Isoda gap V of a game, and its split into a difference of convex (D.C.) functions.

The players share a convex feasible set X. F(x) stacks the gradient of each player's cost in its own variables, J is the
Jacobian of F, and B is the block diagonal of J, which holds the players' own Hessians. The regularisation α, one for
each player, makes G = B + diag(α) positive definite. Then

    z(x) = argmin_{z∈X} ½ z'Gz + (F(x) − Gx)'z             the inner problem,
    V(x) = F(x)'(x − z) − ½ (z − x)'G(z − x),              ∇V(x) = F(x) − (J − G)'(z − x).

On X, V is nonnegative. It is zero exactly where x solves the variational inequality of F, a first-order condition.

For quadratic costs, F(x) = Jx + d, and the Hessian of V never exceeds H = J'G⁻¹J + εI. So V = l − φ, where both
l(x) = ½x'Hx + d'x and φ are convex. Linearising φ at y gives a convex majorant of V, whose minimiser has a lower gap:

    x̂(y) = argmin_{x∈X} ½ (x − y)'H(x − y) + ∇V(y)'x       the linearised problem.

Nonlinear costs are linearised in the inner problem, so that B = 0. H is then multiplied by a factor, which backtracking
raises until the majorant holds at the new point.

The method is that of Gompil, Sagaarenchen, Sukhee and Rentsen, "D.C. programming approach to generalized Nash
equilibrium with quadratic objective functions" (2026), who call the linearised problem (PL(y)). The split differs from
theirs, in which φ is not always convex.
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

# This is ε, relative to the diagonal of J'G⁻¹J + G. It keeps H positive definite where J is singular.
QUADRATIC_SPLIT_EPSILON = 1e-6
# With nonlinear costs ε is larger, since J changes away from the point at which H is computed.
NONLINEAR_SPLIT_EPSILON = 0.1
# The default α is this many times the least that makes G positive semidefinite, plus a margin.
DEFAULT_ALPHA_FACTOR = 1.1
# That margin is this share of the typical norm of the player's rows of J. It keeps G well conditioned.
QUADRATIC_ALPHA_MARGIN = 0.25
# With nonlinear costs the margin is larger, since B = 0 leaves α as all of G.
NONLINEAR_ALPHA_MARGIN = 1.0
# The rounding error allowed in a value of V, and the relative one allowed in an eigenvalue of B.
GAP_ROUNDING_ERROR = 10 * SOLVE_ERROR
# H is multiplied by this after a step at whose end V exceeds its majorant.
DC_BACKTRACK_FACTOR = 4
# Backtracking fails after this many tries. By then H has grown 10¹⁸-fold, and the step is lost in rounding error.
MAX_DC_BACKTRACKS = 30
# H is formed as a dense matrix for up to this many variables, and five times as many constraints.
MAX_DENSE_GAP_VARIABLES = 300
# With more nonzeros in J, one solve of a subproblem takes so long that a time limit could not be kept.
MAX_GAP_JACOBIAN_ENTRIES = 3_000_000


class Program(Protocol):
    """A solver of convex programs over X that have one Hessian Q, and differ in their linear terms."""

    def minimise(self, c: Array) -> Array | None:
        """Return the minimiser of ½x'Qx + c'x over X, or None if the solver failed."""


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The quadratic form ½v'Qv, where v is x and then any auxiliary variables, which `links @ v = 0` defines."""

    Q: Matrix
    links: Matrix


@dataclass(frozen=True, eq=False)
class GapPoint:
    """A point x, with the inner problem's solution z(x), the gap V(x) and its gradient."""

    x: Array
    z: Array
    value: float
    gradient: Array


def reason_without_gap(game: Game) -> str | None:
    """Return a phrase that says why the gap cannot be used for this game, or None if it can.

    The gap needs continuous variables, a common feasible set that is proved convex, and a Jacobian of bounded size.
    """
    labels = game.labels
    if game.integer.any():
        return f"{labels.variables[int(game.integer.argmax())]} is an integer variable"
    if not game.has_common_set:
        name = labels.constraints[int(game.depends_on_rivals.argmax())]
        return f"{name} applies to one player and depends on its rivals' variables"
    if game.n**2 > MAX_GAP_JACOBIAN_ENTRIES:
        count = len(game.costs.jacobian(interior_point(game)).sparsity_edges()[0])
        if count > MAX_GAP_JACOBIAN_ENTRIES:
            return f"its costs have {count:,} second derivatives, and the limit is {MAX_GAP_JACOBIAN_ENTRIES:,}"
    if game.constraints.nonlinear is None:
        return None

    # The nonlinear constraints are evaluated on objects that track curvature, by the rules of composition.
    used, first_nonlinear = np.unique(game.constraints.nonlinear.sparsity[1]), game.constraints.A.shape[0]
    if len(used) > MAX_DENSE_VARIABLES:
        return f"its nonlinear constraints have over {MAX_DENSE_VARIABLES:,} variables, too many to be shown convex"
    forms = dict(zip(used.tolist(), CurvatureForm.variables(game.lb[used], game.ub[used])))
    x = [forms.get(i, 0.0) for i in range(game.n)]
    # Adding this turns a constant body into such an object too.
    zero = CurvatureForm((game.lb[used], game.ub[used]), np.zeros(len(used) + 1))
    try:
        bodies = Tape(game.constraints.nonlinear.function).run([x])[0]
    except Unsupported:
        return "its nonlinear constraints are not known to be convex"
    for r, body in enumerate((zero + body for body in bodies), first_nonlinear):
        if not body.is_convex_between(game.constraints.lower[r], game.constraints.upper[r]):
            return f"{labels.constraints[r]} is not known to be convex"
    return None


def require_gap(game: Game) -> None:
    """Raise `ModelError` if the gap cannot be used for this game."""
    if (reason := reason_without_gap(game)) is not None:
        raise ModelError(f"The D.C. method does not apply to this game: {reason}. Solve it with method='auto'.")


def checked_alpha(game: Game, alpha: float | Sequence[float]) -> Array:
    """Return the user's α as an array by player. Raise `ModelError` unless it makes G positive definite.

    The game must be in the user's units. Each market, which is stored as a further player, gets the largest α.
    """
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
    failing = ~(np.isfinite(values) & (values > least * (1 + GAP_ROUNDING_ERROR)))
    if failing.any():
        k = int(np.where(failing, least, -1).argmax())
        raise ModelError(
            f"alpha = {values[k]:g} is too small: it must exceed {least[k]:.10g} for the inner problem of "
            f"{game.labels.players[k]} to be strictly convex. Raise it, or leave it out."
        )
    return values


def _least_alpha(game: Game) -> Array:
    """Return max(0, −λmin(B_k)) for each player k. For a very large player, Gershgorin's bound stands in for λmin."""
    if not game.costs.is_quadratic:
        return np.zeros(game.players)
    B = game.costs.curvature(game.start).own_hessian
    eigenvalues = (
        np.linalg.eigvalsh(dense(block)) if block.shape[0] <= MAX_DENSE_VARIABLES else gershgorin_bounds(block)
        for block in (B[own, own] for own in game.slices)
    )
    return np.array([0.0 - values.min(initial=0.0) for values in eigenvalues])


def _default_alpha(game: Game, J: Jacobian) -> Array:
    """Choose α for each player. The margin follows the norms of its rows of J, so any scale of cost will do."""
    squared_norms = (J.direct * J.direct).sum(axis=1)
    if J.left is not None:
        squared_norms = squared_norms + (J.left * J.left) @ (J.right * J.right).sum(axis=1)
    typical_norm = np.sqrt(np.bincount(game.owner, squared_norms, game.players) / np.maximum(game.sizes, 1))
    margin = QUADRATIC_ALPHA_MARGIN if game.costs.is_quadratic else NONLINEAR_ALPHA_MARGIN
    return DEFAULT_ALPHA_FACTOR * _least_alpha(game) + margin * np.where(typical_norm > 0, typical_norm, 1.0)


class Gap:
    """The gap V of a game in which player k's cost is multiplied by `factors[k]`, with H computed at x.

    `alpha` is by player and in the user's units, or None for the default. The attributes `inner` and `linearized` are
    the quadratic parts of the two subproblems, and `times_H` multiplies a vector by H.
    """

    def __init__(self, game: Game, x: Array, alpha: Array | None, factors: Array) -> None:
        self.game, self.is_quadratic = game, game.costs.is_quadratic
        self._factor = factors[game.owner]
        J = game.costs.jacobian(x)
        # A game of moderate size also gets a dense H if over a tenth of J is nonzero.
        is_small = game.n <= MAX_DENSE_GAP_VARIABLES and len(game.constraints) <= 5 * MAX_DENSE_GAP_VARIABLES
        is_dense = is_small or (
            J.is_dense and game.n <= MAX_DENSE_VARIABLES // 2 and 10 * len(entries(J.direct)[0]) > game.n**2
        )
        J = Jacobian(J.dense()) if is_dense else replace(J, direct=sparse.csr_array(J.direct))
        self.alpha = _default_alpha(game, J) if alpha is None else alpha
        # The default α is already in this game's units, and the user's must be converted to them.
        diagonal = (
            self.alpha[game.owner]
            if alpha is None
            else (alpha / game.units.costs)[game.owner] * game.units.variables**2
        )
        G = np.diag(diagonal) if is_dense else sparse.diags_array(diagonal, format="csr")
        self.G = rescale(J.own_blocks(game.owner) + G if self.is_quadratic else G, self._factor, None)
        self.inner = Quadratic(self.G, np.zeros((0, game.n)))
        epsilon = QUADRATIC_SPLIT_EPSILON if self.is_quadratic else NONLINEAR_SPLIT_EPSILON
        split = self._dense_split if is_dense else self._sparse_split
        self.linearized, self.times_H = split(J.rescaled(self._factor, None), epsilon)

    def _dense_split(self, J: Jacobian, epsilon: float) -> tuple[Quadratic, Callable[[Array], Array]]:
        """Return the form ½x'Hx with H as a dense matrix, and a function that multiplies by H."""
        H = J.direct.T @ np.vstack([np.linalg.solve(self.G[own, own], J.direct[own]) for own in self.game.slices])
        H = (H + H.T) / 2 + np.diag(epsilon * (H.diagonal() + self.G.diagonal()))
        return Quadratic(H, np.zeros((0, self.game.n))), H.dot

    def _sparse_split(self, J: Jacobian, epsilon: float) -> tuple[Quadratic, Callable[[Array], Array]]:
        """Return the form ½x'Hx in sparse matrices, and a function that multiplies by H.

        H is dense even where J is sparse. So the form has auxiliary variables u with Gu = Jx, by which x'J'G⁻¹Jx is
        u'Gu. If J is stored as `direct + left @ right`, each long sum in `right @ x` gets an auxiliary variable too.
        """
        G, sums = self.G, 0 if J.left is None else J.right.shape[0]
        shift = epsilon * (J.diagonal() ** 2 / G.diagonal() + G.diagonal())
        Q = sparse.block_diag([sparse.diags_array(shift), G, sparse.csr_array((sums, sums))], format="csr")
        links = (
            [[J.direct, -G]] if J.left is None else [[J.direct, -G, J.left], [J.right, None, -sparse.eye_array(sums)]]
        )
        solve_with_G = definite_solver(G)
        if solve_with_G is None:
            raise ModelError(
                "alpha is too small for the inner problem to be strictly convex. Raise it, or leave it out."
            )
        form = Quadratic(sparse.csr_array(Q), sparse.block_array(links, format="csr"))
        return form, lambda x: solve_with_G(J @ x) @ J + shift * x

    @property
    def linear_term(self) -> Array:
        """The vector d of l(x) = ½x'Hx + d'x, which exists for quadratic costs only."""
        return self.game.quadratic.d * self._factor

    def inner_cost(self, x: Array) -> Array:
        """Return F(x) − Gx, the linear term of the inner problem at x."""
        return self.game.costs.gradient(x) * self._factor - self.G @ x

    def linearized_cost(self, point: GapPoint, hessian_factor: float = 1.0) -> Array:
        """Return the linear term of the linearised problem at this point.

        With `hessian_factor * H` in place of H, the objective is divided by that factor, so that its Hessian stays H.
        """
        return point.gradient / hessian_factor - self.times_H(point.x)

    def at(self, x: Array, inner: Program) -> GapPoint | None:
        """Evaluate the gap at x by solving the inner problem. Return None if F is undefined or the solver fails."""
        F = self.game.costs.gradient(x) * self._factor
        z = inner.minimise(F - self.G @ x) if np.isfinite(F).all() else None
        if z is None:
            return None
        step = z - x
        G_step = self.G @ step
        gradient = F + G_step - (step * self._factor) @ self.game.costs.jacobian(x)
        return GapPoint(x, z, float(-step @ (F + G_step / 2)), gradient)

    def majorant(self, point: GapPoint, x: Array, hessian_factor: float = 1.0) -> float:
        """Return l(x) − φ(y) − ∇φ(y)'(x − y) at y = point.x, the convex upper bound on V(x) from linearising φ."""
        step = x - point.x
        return float(point.value + step @ (point.gradient + hessian_factor * self.times_H(step) / 2))

    def step(
        self, point: GapPoint, inner: Program, linearized: Program, hessian_factor: float = 1.0
    ) -> tuple[GapPoint, float] | None:
        """Take one descent step by solving the linearised problem at this point.

        Returns the new point and the factor on H that it needed, or None if a solver or the backtracking failed.
        """
        for _ in range(MAX_DC_BACKTRACKS):
            x = linearized.minimise(self.linearized_cost(point, hessian_factor))
            if x is None:
                return None
            new_point = self.at(x, inner)
            if new_point is not None and (
                self.is_quadratic or new_point.value <= self.majorant(point, x, hessian_factor) + GAP_ROUNDING_ERROR
            ):
                return new_point, hessian_factor
            if self.is_quadratic:
                return None
            hessian_factor *= DC_BACKTRACK_FACTOR
        return None
