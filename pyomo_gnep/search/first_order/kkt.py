"""The players' first-order conditions, F(x) + E(x)'λ = 0 up to the bounds, and their Newton systems."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pyomo_gnep.algebra.matrices import Array, Jacobian, Matrix, assemble, entries, max_norm
from pyomo_gnep.algebra.sparse_systems import EliminationOrder, LinearSolver, direct_solver, gmres_solver
from pyomo_gnep.clock import Clock
from pyomo_gnep.games.game import CacheKey, Game

REGULARISATION = 1e-11  # makes singular faces and dependent rows solvable; repeated steps remove its error
DENSE_PER_VARIABLE = 3  # unknowns; a larger system is mostly the rows' diagonal block, and is factored as sparse
DENSE_ANYWAY = 500  # further unknowns, since a small dense factorisation is quicker whatever its zeros
GROWTH = 1.05  # derivatives that were zero at one point may have added this much to a pattern before it is ordered anew

_eliminations: WeakKeyDictionary[CacheKey, EliminationOrder] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Residuals:
    stationarity: Array  # F + E'λ
    values: Array  # of the rows
    G: Matrix
    E: Matrix

    @property
    def is_defined(self) -> bool:
        return bool(np.isfinite(self.stationarity.sum() + self.values.sum()))


def _slack_prices(game: Game) -> Matrix:
    """Pairs each equality that binds nobody with a variable whose owner is indifferent to it.

    That is how a market is written as a block: its prices must clear rows in the others' variables. The row has no
    multiplier, and the price has no condition. Letting the one be the other's keeps Newton's system regular.
    """
    rows, columns = game.constraints.sparsity
    is_bound = np.bincount(columns, game.incidence[game.owner[columns], rows], game.n) > 0
    x = game.clip(np.random.default_rng(0).uniform(1, 2, game.n))
    idle = np.flatnonzero(
        (game.costs.gradient(x) == 0) & ~is_bound & ~game.integer & ~game.is_price & (game.lb < game.ub)
    )
    loose = np.flatnonzero((game.incidence.sum(axis=0) == 0) & (game.constraints.lower == game.constraints.upper))
    count = min(len(idle), len(loose))
    return assemble(loose[:count], idle[:count], np.ones(count), game.constraints.A.shape, game.is_dense)


def _normalising_prices(game: Game) -> Matrix | None:
    """A row in market prices alone, such as Σp = 1, gets a multiplier in their conditions, to square the system.

    By Walras's law it comes out as zero. If it does not, the markets do not clear, which the judge will see.
    """
    rows, columns, values = entries(game.constraints.A)
    is_kept = game.is_price[columns] & (game.incidence.sum(axis=0) == 0)[rows]
    shape = len(game.constraints), game.n
    return assemble(rows[is_kept], columns[is_kept], values[is_kept], shape, game.is_dense) if is_kept.any() else None


class KKTSystem:
    def __init__(self, game: Game, weights: Array, clock: Clock) -> None:
        self.game, self.weights, self.clock = game, weights, clock
        self._E = game.multiplier_matrix(game.constraints.A, weights) if game.constraints.nonlinear is None else None
        if self._E is not None and not game.has_common_set:
            self._E = self._E + _slack_prices(game)
        self._normalising = _normalising_prices(game) if len(game.markets) else None
        self._constant_matrix: tuple[Matrix, EliminationOrder] | None = None

    def at(self, x: Array, prices: Array) -> Residuals:
        game = self.game
        G = game.constraints.jacobian(x)
        E = game.multiplier_matrix(G, self.weights) if self._E is None else self._E
        E = E if self._normalising is None else E + self._normalising
        self.clock.work += 50 + game.n / 10
        return Residuals(game.costs.gradient(x) + prices @ E, game.constraints.values(x), G, E)

    def jacobian(self, x: Array, prices: Array) -> Jacobian:
        """Of F + E'λ, in x."""
        J = self.game.costs.jacobian(x)
        return (
            J
            if self.game.constraints.nonlinear is None
            else J + self.game.constraint_curvature(x, prices, self.weights, J.is_dense)
        )

    def solver(
        self, J: Jacobian, at: Residuals, free: Array, rows: Array, on_x: Array, on_rows: Array, damping: float = 1.0
    ) -> LinearSolver | None:
        """Factor [[J + diag(on_x), E'], [G, −diag(on_rows)]] on these variables and rows. None if it is singular."""
        self.clock.check()
        size = len(free) + len(rows)
        flatness = self._flatness(J, free)
        diagonal = np.concatenate([on_x + damping * flatness * REGULARISATION, -on_rows - REGULARISATION])
        if not size:
            return lambda side: side
        if not J.is_dense or size > DENSE_PER_VARIABLE * self.game.n + DENSE_ANYWAY:
            return self._sparse_solver(J, at, free, rows, diagonal, damping)
        return self._dense_solver(J, at, free, rows, diagonal)

    def _flatness(self, J: Jacobian, free: Array) -> Array:
        """Beside a penalty, or far from where it was scaled, a cost can be flatter than the regularisation."""
        curvature = np.abs(J.diagonal())
        largest = max_norm(curvature) or 1.0
        flatness = np.minimum(np.where(curvature > 0, curvature, largest), 1.0)[free]
        if self.game.is_linear_quadratic:
            flatness[curvature[free] == 0] = 1.0
        return flatness

    def _dense_solver(
        self, J: Jacobian, at: Residuals, free: Array, rows: Array, diagonal: Array
    ) -> LinearSolver | None:
        n, size = len(free), len(diagonal)
        self.clock.work += 100 + size**2 / 100 + size**3 / 40_000
        matrix = np.zeros((size, size))
        everything = n == self.game.n
        matrix[:n, :n] = J.direct if everything else J.direct[free][:, free]
        G = at.G[rows] if everything else at.G[rows][:, free]
        E = G if at.E is at.G else at.E[rows][:, free]
        matrix[n:, :n], matrix[:n, n:] = G, E.T
        matrix.flat[:: size + 1] += diagonal
        # LAPACK reads this array as its transpose, which saves a copy.
        factor, pivots, singular = lapack.dgetrf(matrix.T, overwrite_a=True)
        return None if singular else lambda side: lapack.dgetrs(factor, pivots, side, trans=1)[0]

    def _sparse_solver(
        self, J: Jacobian, at: Residuals, free: Array, rows: Array, diagonal: Array, damping: float
    ) -> LinearSolver | None:
        whole, elimination = self._sparse_matrix(J, at)
        n, m = self.game.n, len(self.game.constraints)
        aggregates = np.arange(n + m, whole.shape[0])
        positions = elimination.position[np.r_[free, n + rows, aggregates]]
        order = np.argsort(positions)
        kept, back = positions[order], np.argsort(order)[: len(diagonal)]
        part = whole if len(kept) == whole.shape[0] else whole[:, kept][kept]
        matrix = part + sparse.diags_array(np.r_[diagonal, -np.ones(len(aggregates))][order], format="csc")
        sizes = np.r_[np.full(len(free), damping), -np.ones(len(rows)), np.zeros(len(aggregates))][order]
        solve = (
            direct_solver(matrix, sizes, self.clock)
            if elimination.is_cheap_to_factor
            else gmres_solver(matrix, self.clock)
        )
        if solve is None:
            return None
        return lambda side: solve(np.concatenate([side, np.zeros(len(aggregates))])[order])[back]

    def _sparse_matrix(self, J: Jacobian, at: Residuals) -> tuple[Matrix, EliminationOrder]:
        """On all variables and rows, in the order of elimination."""
        if self._constant_matrix is not None:
            return self._constant_matrix
        blocks = [[sparse.csr_array(J.direct), sparse.csr_array(at.E).T], [sparse.csr_array(at.G), None]]
        if J.left is not None:
            # Each aggregate becomes an unknown with its own equation, which keeps the system sparse.
            blocks = [[*blocks[0], J.left], [*blocks[1], None], [J.right, None, None]]
        matrix = sparse.block_array(blocks, format="csr")
        elimination = _eliminations.get(self.game.cache_key)
        if elimination is None or matrix.nnz > GROWTH * elimination.entries:
            elimination = _eliminations[self.game.cache_key] = EliminationOrder(matrix)
        ordered = matrix[elimination.order].tocsc()[:, elimination.order], elimination
        if self.game.is_linear_quadratic:
            self._constant_matrix = ordered
        return ordered
