"""The players' first-order conditions, F(x) + E(x)'λ = 0 up to the bounds, and their Newton systems."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pyomo_gnep.algebra.matrices import Array, Jacobian, Matrix, norm
from pyomo_gnep.algebra.sparse_systems import sparse_solver
from pyomo_gnep.clock import Clock
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.rows import SHARED

REGULARISATION = 1e-11  # makes singular faces and dependent rows solvable; repeated steps remove its error
DENSE_PER_VARIABLE = 3  # unknowns; a larger system is mostly the rows' diagonal block, and is factored as sparse
DENSE_ANYWAY = 500  # further unknowns, since a small dense factorisation is quicker whatever its zeros

Solver = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Residuals:
    stationarity: Array  # F + E'λ
    values: Array  # of the rows
    G: Matrix
    E: Matrix

    @property
    def is_defined(self) -> bool:
        return bool(np.isfinite(self.stationarity.sum() + self.values.sum()))


class Conditions:
    def __init__(self, game: Game, weights: Array, clock: Clock) -> None:
        self.game, self.weights, self.clock = game, weights, clock
        self._E = game.price_matrix(game.rows.A, weights) if game.rows.curved is None else None

    def at(self, x: Array, prices: Array) -> Residuals:
        game = self.game
        G = game.rows.jacobian(x)
        E = game.price_matrix(G, self.weights) if self._E is None else self._E
        self.clock.work += 50 + game.n / 10
        return Residuals(game.costs.gradient(x) + prices @ E, game.rows.values(x), G, E)

    def jacobian(self, x: Array, prices: Array) -> Jacobian:
        """Of F + E'λ, in x."""
        game, curved = self.game, self.game.rows.curved
        J = game.costs.jacobian(x)
        if curved is None:
            return J
        rows = curved.mentions[0] + game.rows.A.shape[0]
        player = game.owner[curved.mentions[1]]
        binds = (game.rows.owner[rows] == SHARED) | (game.rows.owner[rows] == player)
        paid_share = np.where(game.is_shared[rows], self.weights[player], binds.astype(float))
        return J + curved.hessian(x, prices[rows] * paid_share, J.is_dense)

    def solver(
        self, J: Jacobian, at: Residuals, free: Array, rows: Array, on_x: Array, on_rows: Array, damping: float = 1.0
    ) -> Solver | None:
        """Factor [[J + diag(on_x), E'], [G, −diag(on_rows)]] on these variables and rows. None if it is singular."""
        self.clock.check()
        size = len(free) + len(rows)
        flatness = self._flatness(J, free)
        diagonal = np.concatenate([on_x + damping * flatness * REGULARISATION, -on_rows - REGULARISATION])
        if not size:
            return lambda side: side
        if not J.is_dense or size > DENSE_PER_VARIABLE * self.game.n + DENSE_ANYWAY:
            return self._sparse_solver(J, at, free, rows, diagonal)
        return self._dense_solver(J, at, free, rows, diagonal)

    def _flatness(self, J: Jacobian, free: Array) -> Array:
        """Beside a penalty, or far from where it was scaled, a cost can be flatter than the regularisation."""
        curvature = np.abs(J.diagonal())
        largest = norm(curvature) or 1.0
        flatness = np.minimum(np.where(curvature > 0, curvature, largest), 1.0)[free]
        if self.game.is_linear_quadratic:
            flatness[curvature[free] == 0] = 1.0
        return flatness

    def _dense_solver(self, J: Jacobian, at: Residuals, free: Array, rows: Array, diagonal: Array) -> Solver | None:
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

    def _sparse_solver(self, J: Jacobian, at: Residuals, free: Array, rows: Array, diagonal: Array) -> Solver | None:
        G = sparse.csr_array(at.G)[rows][:, free]
        E = G if at.E is at.G else sparse.csr_array(at.E)[rows][:, free]
        blocks = [[sparse.csr_array(J.direct)[free][:, free], E.T], [G, None]]
        aggregates = 0
        if J.left is not None:
            # Each aggregate becomes an unknown with its own equation, which keeps the system sparse.
            aggregates = J.right.shape[0]
            blocks = [[*blocks[0], J.left[free]], [*blocks[1], None], [J.right[:, free], None, None]]
        matrix = sparse.block_array(blocks, format="csr") + sparse.diags_array(np.r_[diagonal, -np.ones(aggregates)])
        solve = sparse_solver(matrix, self.clock)
        if solve is None:
            return None
        return lambda side: solve(np.concatenate([side, np.zeros(aggregates)]))[: len(side)]
