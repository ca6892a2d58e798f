"""The players' joint KKT conditions: their residuals, and the linear systems of Newton's method on them.

F(x) stacks the gradient of each player's cost in its own variables. The constraints are lower ≤ g(x) ≤ upper, with the
Jacobian G and one multiplier λ each. In a variable that is strictly within its bounds, stationarity is

    F(x) + E(x)'λ = 0.

E is G, with each entry weighted by how the constraint applies to the player k who owns the variable: by `weights[k]` if
the constraint is shared, by 1 if it is the player's own, and by 0 if it is a rival's. With J as the Jacobian of
F + E'λ in x, a Newton step solves a system with the matrix

    [ J + D_x    E'  ]
    [ G        −D_g  ]

for some diagonal D_x and D_g. It is not symmetric in general. A small regularisation is added to both diagonals.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pyomo_gnep.algebra.block_matrices import Block, BlockPattern
from pyomo_gnep.algebra.matrices import Array, Jacobian, Matrix, assemble, entries, is_dense, max_norm
from pyomo_gnep.algebra.sparse_systems import LinearSolver, direct_solver, gmres_solver
from pyomo_gnep.clock import Clock
from pyomo_gnep.games.game import CacheKey, Game

# This on the diagonal copes with a singular J and with dependent constraints. Repeated steps remove its error.
KKT_REGULARISATION = 1e-11
# A system with more unknowns per variable is mostly the constraints' diagonal block, and is factored as sparse.
MAX_DENSE_KKT_UNKNOWNS_PER_VARIABLE = 3
# This many further unknowns are allowed, since a small dense factorisation is quicker whatever its zeros.
EXTRA_DENSE_KKT_UNKNOWNS = 500

# The pattern of each game's sparse system, which is kept for as long as the game is.
_patterns: WeakKeyDictionary[CacheKey, BlockPattern] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Residuals:
    """The terms of the KKT conditions at one point (x, λ)."""

    stationarity: Array  # F + E'λ.
    values: Array  # g(x).
    G: Matrix
    E: Matrix

    @property
    def is_defined(self) -> bool:
        return bool(np.isfinite(self.stationarity.sum() + self.values.sum()))


def _clearing_constraint_entries(game: Game) -> Matrix:
    """Return entries of E that pair each equality which applies to no player with a variable that has no condition.

    This happens when a market is written as a player without a cost, who owns the prices and whose constraints clear
    the market in the other players' variables. Such a constraint's multiplier enters no condition, and the price's
    condition is 0 = 0. An entry of 1 turns that into λ = 0, which keeps Newton's system nonsingular.
    """
    rows, columns = game.constraints.sparsity
    is_constrained = np.bincount(columns, game.incidence[game.owner[columns], rows], game.n) > 0
    # A derivative that is zero at a random point is taken to be zero everywhere.
    x = game.clip(np.random.default_rng(0).uniform(1, 2, game.n))
    variables = np.flatnonzero(
        (game.costs.gradient(x) == 0) & ~is_constrained & ~game.integer & ~game.is_price & (game.lb < game.ub)
    )
    equalities = np.flatnonzero((game.incidence.sum(axis=0) == 0) & (game.constraints.lower == game.constraints.upper))
    count = min(len(variables), len(equalities))
    return assemble(equalities[:count], variables[:count], np.ones(count), game.constraints.A.shape, game.is_dense)


def _price_normalisation_entries(game: Game) -> Matrix | None:
    """Return entries of E for the constraints in market prices alone, such as Σp = 1, or None if there are none.

    Such a constraint applies to no player. Its multiplier is put into the markets' clearing conditions, so that the
    system has as many unknowns as equations. By Walras's law it comes out as zero. If it does not, the markets do not
    clear, and the certifier rejects the point.
    """
    rows, columns, values = entries(game.constraints.A)
    is_kept = game.is_price[columns] & (game.incidence.sum(axis=0) == 0)[rows]
    shape = len(game.constraints), game.n
    return assemble(rows[is_kept], columns[is_kept], values[is_kept], shape, game.is_dense) if is_kept.any() else None


class KKTSystem:
    """A game's KKT conditions, in which player k has the multiplier `weights[k] * λ` on each shared constraint."""

    def __init__(self, game: Game, weights: Array, clock: Clock) -> None:
        self.game, self.weights, self.clock = game, weights, clock
        is_linear = game.constraints.nonlinear is None
        self._constant_E = game.multiplier_matrix(game.constraints.A, weights) if is_linear else None
        if self._constant_E is not None and not game.has_common_set:
            self._constant_E = self._constant_E + _clearing_constraint_entries(game)
        self._normalisation_entries = _price_normalisation_entries(game) if len(game.markets) else None

    def at(self, x: Array, multipliers: Array) -> Residuals:
        game = self.game
        G = game.constraints.jacobian(x)
        E = game.multiplier_matrix(G, self.weights) if self._constant_E is None else self._constant_E
        E = E if self._normalisation_entries is None else E + self._normalisation_entries
        self.clock.work += 50 + game.n / 10
        return Residuals(game.costs.gradient(x) + multipliers @ E, game.constraints.values(x), G, E)

    def jacobian(self, x: Array, multipliers: Array) -> Jacobian:
        """Return J, the Jacobian of F + E'λ in x."""
        J = self.game.costs.jacobian(x)
        if self.game.constraints.nonlinear is None:
            return J
        return J + self.game.constraint_curvature(x, multipliers, self.weights, J.is_dense)

    def solver(
        self,
        J: Jacobian,
        residuals: Residuals,
        free: Array,
        constraints: Array,
        D_x: Array,
        D_g: Array,
        damping: float = 1.0,
    ) -> LinearSolver | None:
        """Factor the Newton matrix, and return a function that solves a system with it, or None if it is singular.

        The matrix is restricted to the variables and the constraints at the indices `free` and `constraints`, for which
        D_x and D_g give the diagonals. `damping` multiplies the regularisation of the variables.
        """
        self.clock.check()
        size = len(free) + len(constraints)
        scale = self._regularisation_scale(J, free)
        diagonal = np.concatenate([D_x + damping * scale * KKT_REGULARISATION, -D_g - KKT_REGULARISATION])
        if not size:
            return lambda rhs: rhs
        if not J.is_dense or size > MAX_DENSE_KKT_UNKNOWNS_PER_VARIABLE * self.game.n + EXTRA_DENSE_KKT_UNKNOWNS:
            return self._sparse_solver(J, residuals, free, constraints, diagonal, damping)
        return self._dense_solver(J, residuals, free, constraints, diagonal)

    def _regularisation_scale(self, J: Jacobian, free: Array) -> Array:
        """Return a factor of at most 1 for each free variable, which keeps its regularisation below its curvature.

        Beside a large penalty term, or far from the point at which the game was scaled, a cost's curvature can be
        smaller than the regularisation.
        """
        curvature = np.abs(J.diagonal())
        largest = max_norm(curvature) or 1.0
        scale = np.minimum(np.where(curvature > 0, curvature, largest), 1.0)[free]
        if self.game.is_linear_quadratic:
            scale[curvature[free] == 0] = 1.0
        return scale

    def _dense_solver(
        self, J: Jacobian, residuals: Residuals, free: Array, constraints: Array, diagonal: Array
    ) -> LinearSolver | None:
        """Factor the matrix by dense LU, with `diagonal` added to it."""
        n, size = len(free), len(diagonal)
        self.clock.work += 100 + size**2 / 100 + size**3 / 40_000
        matrix = np.zeros((size, size))
        are_all_free = n == self.game.n
        matrix[:n, :n] = J.direct if are_all_free else J.direct[free][:, free]
        G = residuals.G[constraints] if are_all_free else residuals.G[constraints][:, free]
        E = G if residuals.E is residuals.G else residuals.E[constraints][:, free]
        matrix[n:, :n], matrix[:n, n:] = G, E.T
        matrix.flat[:: size + 1] += diagonal
        # LAPACK stores by columns, so factoring the transpose saves a copy.
        factors, pivots, singular = lapack.dgetrf(matrix.T, overwrite_a=True)
        return None if singular else lambda rhs: lapack.dgetrs(factors, pivots, rhs, trans=1)[0]

    def _sparse_solver(
        self, J: Jacobian, residuals: Residuals, free: Array, constraints: Array, diagonal: Array, damping: float
    ) -> LinearSolver | None:
        """Factor the matrix by sparse LU, with `diagonal` added to it. If that would cost too much, use GMRES."""
        n, m, blocks = self.game.n, len(self.game.constraints), self._blocks(J, residuals)
        aggregates = n + m + np.arange(0 if J.left is None else J.left.shape[1])
        pattern = _patterns.get(self.game.cache_key)
        if pattern is None or not pattern.fits(blocks):
            pattern = _patterns[self.game.cache_key] = BlockPattern(blocks, n + m + len(aggregates), pattern)
        kept = np.concatenate([free, n + constraints, aggregates])
        matrix, order = pattern.submatrix(blocks, kept, np.concatenate([diagonal, -np.ones(len(aggregates))]))
        pivot_sizes = np.repeat([damping, -1.0, 0.0], [len(free), len(constraints), len(aggregates)])[order]
        solve = (
            direct_solver(matrix, pivot_sizes, self.clock)
            if pattern.elimination.is_cheap_to_factor
            else gmres_solver(matrix, self.clock)
        )
        if solve is None:
            return None

        def solve_unordered(rhs: Array) -> Array:
            solution = np.empty(len(kept))
            solution[order] = solve(np.concatenate([rhs, np.zeros(len(aggregates))])[order])
            return solution[: len(rhs)]

        return solve_unordered

    def _blocks(self, J: Jacobian, residuals: Residuals) -> list[Block]:
        """Return the blocks of [[J, E'], [G, 0]] on all variables and constraints.

        J may be stored as `direct + left @ right`, where each row of `right` is an aggregate: a long linear sum, such
        as a market's total. Each aggregate becomes an unknown with its own equation, which keeps the system sparse.
        The caller adds the −1 on the diagonal of that equation.
        """
        n, m = self.game.n, len(self.game.constraints)
        direct, G, E = (sparse.csr_array(M) if is_dense(M) else M.tocsr() for M in (J.direct, residuals.G, residuals.E))
        blocks = [Block(direct, 0, 0), Block(G, n, 0), Block(E, 0, n, is_transposed=True)]
        return (
            blocks if J.left is None else [*blocks, Block(J.left.tocsr(), 0, n + m), Block(J.right.tocsr(), n + m, 0)]
        )
