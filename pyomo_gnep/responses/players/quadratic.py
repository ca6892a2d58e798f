"""A player with a quadratic cost and linear rows."""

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
from pyomo_gnep.thresholds import MACHINE_EPSILON, ROUNDING_ERROR

from .base import Player
from .face_table import FaceTable, TooManyFaces

MAX_FACE_TABLE_VARIABLES = 40  # with more, even listing the faces takes too long
MOST_FACES = 6000  # that are examined; past it, branching is quicker than the list
MOST_CONVEX_FACES = 500  # where only integers, or nothing, make the problem hard, other routes are quicker much sooner
MAX_TABLE_ENTRIES = 2_000_000  # numbers in one player's table of faces
MAX_TOTAL_TABLE_ENTRIES = 30_000_000  # of all players together: 240 MB
LARGEST_BLOCK = 30  # variables that a Hessian ties together; tangents approximate a larger block poorly
LONGEST_RAY = 1e12  # a gain that shows no sooner is reported from here


class QuadraticPlayer(Player):
    """Minimises slope'δ + ½δ'Qδ, where δ = y − problem.y.

    Of `limits`, those of its rows, only which are finite and which are equal matters.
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
        players: int,
    ) -> None:
        super().__init__(A, lb, ub, integer, clock)
        self.Q, self.limits, self.player_count = Q, limits, players
        self.nonzeros = np.count_nonzero(Q) if is_dense(Q) else Q.count_nonzero()

    def costs(self, problem: Problem, Y: Array) -> Array:
        steps = Y - problem.y[:, None]
        return np.einsum("ip,ip->p", steps, self.Q @ steps / 2 + problem.gradient[:, None])

    def gain(self, problem: Problem, y: Array) -> float:
        step = y - problem.y
        return float(-step @ (problem.gradient + self.Q @ step / 2))

    def measured_gain(self, problem: Problem, y: Array) -> Rounded:
        step = np.abs(y - problem.y)
        own_terms = abs(self.Q) @ (np.abs(problem.y) + step)
        slope_error = (
            problem.accuracy.gradient_error + ROUNDING_ERROR * np.abs(problem.gradient) + MACHINE_EPSILON * own_terms
        )
        return Rounded(self.gain(problem, y), float(step @ slope_error))

    def derivatives(self, problem: Problem, y: Array) -> tuple[Array, Matrix]:
        return problem.gradient + self.Q @ (y - problem.y), self.A

    def hessian(self, problem: Problem, y: Array, prices: Array) -> Matrix:
        return self.Q

    def smallest_term_effect(self, problem: Problem, unit: float) -> float:
        """Along each variable, and along the principal axes of those that the cost ties together."""
        accuracy, tied = problem.accuracy, self._tied
        slopes, errors = problem.gradient * accuracy.size, accuracy.gradient_error * accuracy.size
        alone = np.maximum(np.abs(slopes) * (np.abs(slopes) > errors), accuracy.curvature * accuracy.size)
        weakest = float(alone[alone > 0].min(initial=np.inf))
        if not 0 < len(tied) <= MAX_EIGENVALUE_ORDER:
            return min(weakest, unit) if len(tied) else weakest
        size = accuracy.size[tied]
        curvatures, axes = np.linalg.eigh(dense(self.Q[tied][:, tied]) * size * size[:, None])
        effects = np.maximum(np.abs(curvatures), np.abs(slopes[tied] @ axes))
        noise = len(tied) * ROUNDING_ERROR * np.abs(curvatures).max() + errors[tied].sum()
        return float(np.where(effects > noise, effects, max(noise, unit)).min(initial=weakest))

    @cached_property
    def _tied(self) -> Array:
        rows, columns, _ = entries(self.Q)
        is_movable = self.lb < self.ub
        return np.unique(rows[(rows != columns) & is_movable[rows] & is_movable[columns]])

    def with_integers_fixed(self, values: Array) -> "QuadraticPlayer":
        lb, ub = np.where(self.integer, values, self.lb), np.where(self.integer, values, self.ub)
        return QuadraticPlayer(
            self.Q, self.A, self.limits, lb, ub, np.zeros(len(lb), bool), self.clock, self.player_count
        )

    def curvatures(self, rays: Array) -> tuple[Array, Array]:
        """Along each column, with the rounding error."""
        sizes = (np.abs(rays) * (abs(self.Q) @ np.abs(rays))).sum(axis=0)
        return (rays * (self.Q @ rays)).sum(axis=0), 4 * ROUNDING_ERROR * sizes

    def is_flat_along(self, ray: Array) -> bool:
        curvature, error = self.curvatures(ray[:, None])
        return bool(curvature[0] <= error[0])

    def unbounded_response(self, problem: Problem, y: Array, ray: Array) -> Response:
        """A strategy far enough along a ray of unbounded gain to show a clear gain."""
        length = 1.0
        while self.gain(problem, y + length * ray) < problem.accuracy.unit and length < LONGEST_RAY:
            length *= 2
        return Response(y + length * ray, np.inf, 0.0, "unbounded direction", ray)

    @cached_property
    def convexified(self) -> tuple[Matrix, Array] | None:
        """A semidefinite matrix that agrees with Q along the equalities, and its modulus."""
        if (modulus := matrix_modulus(self.Q)) is not None:
            return self.Q, modulus
        equal, fixed = self.limits[0] == self.limits[1], self.lb == self.ub
        if not (equal.any() or fixed.any()) or len(fixed) > MAX_DENSE_VARIABLES // 2:
            return None
        within = null_space(np.vstack([dense(self.A[equal]), np.eye(len(fixed))[fixed]]))
        if not spectrum(dense(self.Q), within).is_semidefinite:
            return None
        curvatures, axes = np.linalg.eigh(within.T @ dense(self.Q) @ within)
        factor = within @ axes * np.sqrt(np.maximum(curvatures, 0.0))
        return factor @ factor.T, np.zeros(len(fixed))

    @cached_property
    def hessian_factor(self) -> Matrix | None:
        """A sparse R with Q = R'R, where Q is convex and falls into small blocks."""
        rows, columns, _ = entries(self.Q)
        label, parts = connected_components(len(self.lb), rows, columns), [sparse.csr_array((0, len(self.lb)))]
        sizes, diagonal = np.bincount(label), self.Q.diagonal()
        if sizes.max(initial=0) > LARGEST_BLOCK or (diagonal < 0).any():
            return None
        alone = np.flatnonzero((sizes[label] == 1) & (diagonal > 0))
        parts.append(assemble(np.arange(len(alone)), alone, np.sqrt(diagonal[alone]), (len(alone), len(label)), False))
        for members in (np.flatnonzero(label == one) for one in np.flatnonzero(sizes > 1)):
            if not diagonal[members].all():
                return None
            root = np.sqrt(diagonal[members])
            scaled = dense(self.Q[members][:, members]) / root / root[:, None]
            curvatures, axes = np.linalg.eigh(scaled)
            noise = ROUNDING_ERROR * len(members) * curvatures[-1]  # This is the error in the factor's entries too.
            if not spectrum(scaled, data_error=noise).is_semidefinite:
                return None
            block = (axes * np.sqrt(np.abs(curvatures))).T[curvatures > noise]
            inside, places, values = entries(np.where(np.abs(block) > noise, block * root, 0.0))
            parts.append(assemble(inside, members[places], values, (len(block), len(label)), as_dense=False))
        return stack(parts)

    @property
    def is_convex(self) -> bool:
        return not self.integer.any() and self.convexified is not None

    @cached_property
    def faces(self) -> FaceTable | None:
        return self.face_table(*self.limits, self.lb, self.ub, self.integer)

    def face_table(self, lower: Array, upper: Array, lb: Array, ub: Array, integer: Array) -> FaceTable | None:
        if len(lb) > MAX_FACE_TABLE_VARIABLES:
            return None
        most = min(MAX_TABLE_ENTRIES, MAX_TOTAL_TABLE_ENTRIES // self.player_count)
        most_faces = (
            MOST_CONVEX_FACES
            if self.is_convex or (self.integer.any() and self.hessian_factor is not None)
            else MOST_FACES
        )
        try:
            table = FaceTable(dense(self.Q), dense(self.A), (lower, upper, lb, ub), integer, most, most_faces)
        except (TooManyFaces, np.linalg.LinAlgError):
            return None
        self.clock.work += 50 * table.examined
        return table
