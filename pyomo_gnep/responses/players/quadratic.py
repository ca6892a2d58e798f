"""A player with a quadratic cost and linear constraints.

Let y₀ be the current strategy `problem.y`, g the gradient there and Q the Hessian. A step δ = y − y₀ then has the gain

    f(y₀) − f(y)  =  −g'δ − ½ δ'Qδ.

The rivals change only g and the constraints' limits. So what follows from Q and A alone, such as convexity, a factor of
Q or a table of faces, is computed once and cached.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.definiteness import MAX_EIGENVALUE_ORDER, matrix_modulus, spectrum
from pyomo_gnep.algebra.matrices import (
    MAX_DENSE_VARIABLES,
    Array,
    Matrix,
    assemble,
    connected_components,
    dense,
    entries,
    is_dense,
    null_space,
    stack,
)
from pyomo_gnep.clock import Clock
from pyomo_gnep.expressions.rounded import Rounded
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.thresholds import FEASIBILITY_TOL, MACHINE_EPSILON, ROUNDING_ERROR

from .base import Player
from .face_table import FaceTable, TooManyFaces

# With more variables than this, even listing the faces of the feasible set takes too long.
MAX_FACE_TABLE_VARIABLES = 40
# If more faces than this must be examined, branch and bound is quicker than a table.
MAX_EXAMINED_FACES = 6000
# If the cost is convex, other methods are quicker much sooner.
MAX_EXAMINED_CONVEX_FACES = 500
# One player's table may hold this many numbers.
MAX_TABLE_ENTRIES = 2_000_000
# The tables of all players together may hold this many numbers, which take 240 MB.
MAX_TOTAL_TABLE_ENTRIES = 30_000_000
# A diagonal block of Q is factored only up to this order, since tangent planes approximate a larger one poorly.
MAX_FACTORED_BLOCK_ORDER = 30
# The strategy that is reported on an unbounded ray lies about this far along it at most.
MAX_REPORTED_RAY_LENGTH = 1e12


class QuadraticPlayer(Player):
    """A player whose cost has the constant Hessian Q, in a game of `player_count` players.

    `limits` is the constraints' (lower, upper). It matters only which entries are finite and which are equal, since
    each `Problem` brings the values.
    """

    def __init__(
        self,
        Q: Matrix,
        A: Matrix,
        limits: tuple[Array, Array],
        lb: Array,
        ub: Array,
        integer: Array,
        clock: Clock,
        player_count: int,
    ) -> None:
        super().__init__(A, lb, ub, integer, clock)
        self.Q, self.limits, self.player_count = Q, limits, player_count
        self.nonzeros = np.count_nonzero(Q) if is_dense(Q) else Q.count_nonzero()

    def costs(self, problem: Problem, Y: Array) -> Array:
        steps = Y - problem.y[:, None]
        return np.einsum("ip,ip->p", steps, self.Q @ steps / 2 + problem.gradient[:, None])

    def gain(self, problem: Problem, y: Array) -> float:
        step = y - problem.y
        return float(-step @ (problem.gradient + self.Q @ step / 2))

    def gain_with_error(self, problem: Problem, y: Array) -> Rounded:
        """Return the gain with the error |δ|'e, where e bounds the error in the gradient anywhere along the step."""
        step = np.abs(y - problem.y)
        own_terms = abs(self.Q) @ (np.abs(problem.y) + step)
        gradient_error = (
            problem.accuracy.gradient_error + ROUNDING_ERROR * np.abs(problem.gradient) + MACHINE_EPSILON * own_terms
        )
        return Rounded(self.gain(problem, y), float(step @ gradient_error))

    def derivatives(self, problem: Problem, y: Array) -> tuple[Array, Matrix]:
        return problem.gradient + self.Q @ (y - problem.y), self.A

    def hessian(self, problem: Problem, y: Array, multipliers: Array) -> Matrix:
        return self.Q

    def smallest_term_effect(self, problem: Problem, unit: float) -> float:
        """Measure the cost along each variable, and along each eigenvector of Q among the variables that it couples.

        With each variable in units of its size, the effect along a unit vector v is max(|g'v|, |v'Qv|). A penalty on
        y_i − y_j inflates the effects of both variables, but not that of the direction in which they move together.
        """
        accuracy, coupled = problem.accuracy, self._coupled_variables
        gradient, errors = problem.gradient * accuracy.size, accuracy.gradient_error * accuracy.size
        by_variable = np.maximum(np.abs(gradient) * (np.abs(gradient) > errors), accuracy.curvature * accuracy.size)
        smallest = float(by_variable[by_variable > 0].min(initial=np.inf))
        if not 0 < len(coupled) <= MAX_EIGENVALUE_ORDER:
            return min(smallest, unit) if len(coupled) else smallest
        size = accuracy.size[coupled]
        eigenvalues, eigenvectors = np.linalg.eigh(dense(self.Q[coupled][:, coupled]) * size * size[:, None])
        effects = np.maximum(np.abs(eigenvalues), np.abs(gradient[coupled] @ eigenvectors))
        noise = len(coupled) * ROUNDING_ERROR * np.abs(eigenvalues).max() + errors[coupled].sum()
        return float(np.where(effects > noise, effects, max(noise, unit)).min(initial=smallest))

    @cached_property
    def _coupled_variables(self) -> Array:
        """The free variables that share an off-diagonal entry of Q with another free variable."""
        rows, columns, _ = entries(self.Q)
        is_free = self.lb < self.ub
        return np.unique(rows[(rows != columns) & is_free[rows] & is_free[columns]])

    def with_integers_fixed(self, values: Array) -> "QuadraticPlayer":
        lb, ub = np.where(self.integer, values, self.lb), np.where(self.integer, values, self.ub)
        return QuadraticPlayer(
            self.Q, self.A, self.limits, lb, ub, np.zeros(len(lb), bool), self.clock, self.player_count
        )

    def curvatures(self, rays: Array) -> tuple[Array, Array]:
        """Return the curvature v'Qv along each column v, and a bound on its rounding error."""
        term_sizes = (np.abs(rays) * (abs(self.Q) @ np.abs(rays))).sum(axis=0)
        return (rays * (self.Q @ rays)).sum(axis=0), 4 * ROUNDING_ERROR * term_sizes

    def is_flat_along(self, ray: Array) -> bool:
        """Test whether the curvature along the ray is zero or negative, up to rounding error."""
        curvature, error = self.curvatures(ray[:, None])
        return bool(curvature[0] <= error[0])

    def unbounded_response(self, problem: Problem, y: Array, ray: Array) -> Response | None:
        """Return a response of infinite gain, whose strategy is far enough along the ray from y to gain clearly.

        The result is None if the ray leaves a constraint at any rate that is not small beside that one's own terms. A
        solver's tolerance is absolute, so it overlooks a small coefficient.
        """
        rates, tol = self.A @ ray, FEASIBILITY_TOL * (abs(self.A) @ np.abs(ray))
        if (((rates > tol) & np.isfinite(problem.upper)) | ((rates < -tol) & np.isfinite(problem.lower))).any():
            return None
        length = 1.0
        while self.gain(problem, y + length * ray) < problem.accuracy.unit and length < MAX_REPORTED_RAY_LENGTH:
            length *= 2
        return Response(y + length * ray, np.inf, 0.0, "unbounded direction", ray)

    @cached_property
    def convexified(self) -> tuple[Matrix, Array] | None:
        """A positive semidefinite matrix that agrees with Q on all feasible steps, and μ with that matrix ⪰ diag(μ).

        The matrix is Q itself if that is semidefinite. Otherwise it is Z (Z'QZ) Z', where Z is an orthonormal basis of
        the steps that keep the equalities and the fixed variables. None means that no such matrix was found.
        """
        if (modulus := matrix_modulus(self.Q)) is not None:
            return self.Q, modulus
        is_equality, is_fixed = self.limits[0] == self.limits[1], self.lb == self.ub
        if not (is_equality.any() or is_fixed.any()) or len(is_fixed) > MAX_DENSE_VARIABLES // 2:
            return None
        Z = null_space(np.vstack([dense(self.A[is_equality]), np.eye(len(is_fixed))[is_fixed]]))
        if not spectrum(dense(self.Q), Z).is_semidefinite:
            return None
        eigenvalues, eigenvectors = np.linalg.eigh(Z.T @ dense(self.Q) @ Z)
        factor = Z @ eigenvectors * np.sqrt(np.maximum(eigenvalues, 0.0))
        return factor @ factor.T, np.zeros(len(is_fixed))

    @cached_property
    def hessian_factor(self) -> Matrix | None:
        """A sparse R with Q = R'R, or None unless Q is positive semidefinite and block diagonal with small blocks.

        A block with the diagonal D is scaled to D^(−½) Q D^(−½) = V Λ V', and gives the rows Λ^½ V' D^½.
        """
        rows, columns, _ = entries(self.Q)
        n = len(self.lb)
        block_of, factors = connected_components(n, rows, columns), [sparse.csr_array((0, n))]
        block_sizes, diagonal = np.bincount(block_of), self.Q.diagonal()
        if block_sizes.max(initial=0) > MAX_FACTORED_BLOCK_ORDER or (diagonal < 0).any():
            return None
        single = np.flatnonzero((block_sizes[block_of] == 1) & (diagonal > 0))
        factors.append(assemble(np.arange(len(single)), single, np.sqrt(diagonal[single]), (len(single), n), False))
        for members in (np.flatnonzero(block_of == block) for block in np.flatnonzero(block_sizes > 1)):
            # A zero diagonal entry beside a nonzero off-diagonal one makes the block indefinite.
            if not diagonal[members].all():
                return None
            root = np.sqrt(diagonal[members])
            scaled = dense(self.Q[members][:, members]) / root / root[:, None]
            eigenvalues, eigenvectors = np.linalg.eigh(scaled)
            noise = ROUNDING_ERROR * len(members) * eigenvalues[-1]  # This is the error in the factor's entries too.
            if not spectrum(scaled, data_error=noise).is_semidefinite:
                return None
            factor = (eigenvectors * np.sqrt(np.abs(eigenvalues))).T[eigenvalues > noise]
            factor_rows, factor_columns, values = entries(np.where(np.abs(factor) > noise, factor * root, 0.0))
            factors.append(assemble(factor_rows, members[factor_columns], values, (len(factor), n), as_dense=False))
        return stack(factors)

    @property
    def is_convex(self) -> bool:
        """Whether the player has no integers, and its cost is shown to be convex on its feasible set."""
        return not self.integer.any() and self.convexified is not None

    @cached_property
    def faces(self) -> FaceTable | None:
        """The table of the faces of the player's feasible set that can contain a minimiser, or None if too large."""
        return self.face_table(*self.limits, self.lb, self.ub, self.integer)

    def face_table(self, lower: Array, upper: Array, lb: Array, ub: Array, integer: Array) -> FaceTable | None:
        """Build the table of faces for Q and A with these limits and bounds. Return None if too large or singular."""
        if len(lb) > MAX_FACE_TABLE_VARIABLES:
            return None
        max_entries = min(MAX_TABLE_ENTRIES, MAX_TOTAL_TABLE_ENTRIES // self.player_count)
        has_convex_cost = self.is_convex or (self.integer.any() and self.hessian_factor is not None)
        max_faces = MAX_EXAMINED_CONVEX_FACES if has_convex_cost else MAX_EXAMINED_FACES
        try:
            table = FaceTable(dense(self.Q), dense(self.A), (lower, upper, lb, ub), integer, max_entries, max_faces)
        except (TooManyFaces, np.linalg.LinAlgError):
            return None
        self.clock.work += 50 * table.examined
        return table
