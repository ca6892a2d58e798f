"""Route: a nonlinear player whose problem is a quadratic program once the rivals are fixed."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.matrices import ALWAYS_DENSE_VARIABLES, Array, Matrix, assemble, dense
from pyomo_gnep.expressions.coupling_terms import has_dominant_coupling
from pyomo_gnep.expressions.curvature import CurvatureForm
from pyomo_gnep.expressions.evaluator import Evaluator
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Accuracy, Problem, Response
from pyomo_gnep.responses.routes.base import OracleProtocol, Route
from pyomo_gnep.thresholds import CONVEX_CANCELLATION_MARGIN, PARALLEL_CONSTRAINT_DIGITS, ROUNDING_ERROR, SOLVE_ERROR

_Program = tuple[OracleProtocol, Array, Array, Array]  # its routes, its slope, and the limits of its rows


class QuadraticReduction(Route[NonlinearPlayer]):
    proof = "that of the quadratic program"
    _kept: tuple[bytes, OracleProtocol] | None = None

    @staticmethod
    def takes(player: Player) -> bool:
        return isinstance(player, NonlinearPlayer)

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        y = self.player.clip(problem.y)
        program = self._as_linear(problem, y) or self._by_shapes(problem, y)
        if program is None:
            return None
        table, slope, lower, upper = program
        response = table.respond(
            replace(problem, y=y, gradient=slope, lower=lower, upper=upper, multipliers=None, known=None)
        )
        if response is None or np.isinf(response.gain):
            return response
        # The rules of curvature simplify x/x, so the strategy may be one at which the true cost is undefined.
        gain = self.player.gain(problem, response.y)
        if np.isnan(gain):
            return None
        # If the program gains more than the player does, it has lost a term to rounding, and only its bound holds.
        lost = response.gain - gain if response.gain - gain > problem.contradiction_margin(response) else 0.0
        return replace(response, gain=gain, gap=response.gap + lost)

    @cached_property
    def _linear_slopes(self) -> Evaluator | None:
        player = self.player
        if player.has_nonlinear_constraints or not player.integer.any():
            return None
        return player.formulas.linear_coefficients(player.integer & (player.ub - player.lb <= 1))

    def _as_linear(self, problem: Problem, y: Array) -> _Program | None:
        """Far quicker than the rules of curvature, for a player with thousands of binaries."""
        player = self.player
        if self._linear_slopes is None:
            return None
        low, high = np.where(np.isfinite([player.lb, player.ub]), [player.lb, player.ub], y)
        slope = self._linear_slopes(low, problem.rivals.value, high)
        if not np.isfinite(slope).all():
            return None
        Q = assemble([], [], [], (len(y), len(y)), as_dense=len(y) <= ALWAYS_DENSE_VARIABLES)
        return self._table(b"linear", Q, player.A, problem.lower, problem.upper), slope, problem.lower, problem.upper

    def _by_shapes(self, problem: Problem, y: Array) -> _Program | None:
        player = self.player
        shapes = player.curvature_forms(problem)
        if shapes is None or not shapes[0].is_quadratic or not all(row.is_affine for row in shapes[1:]):
            return None
        if _is_swamped(problem.accuracy, shapes[0]):
            return None
        Q, A = shapes[0].hessian(), np.vstack([dense(player.A), *(row.affine[:-1] for row in shapes[1:])])
        constants = np.r_[np.zeros(len(player.A)), [row.affine[-1] for row in shapes[1:]]]
        size = np.where(A.any(axis=1), np.abs(A).max(axis=1, initial=0.0), 1.0)
        size[: len(player.A)] = 1.0
        A, lower, upper = A / size[:, None], (problem.lower - constants) / size, (problem.upper - constants) / size
        if ((lower > 0) | (upper < 0))[~A.any(axis=1)].any():
            return None
        if player.has_nonlinear_constraints:
            A, lower, upper = _merged(A, lower, upper)
        return self._table(Q.tobytes() + A.tobytes(), Q, A, lower, upper), shapes[0].gradient(y), lower, upper

    def _table(self, key: bytes, Q: Matrix, A: Matrix, lower: Array, upper: Array) -> OracleProtocol:
        """The routes are kept for as long as the program's matrices stay the same."""
        player, key = self.player, key + np.isinf([lower, upper]).tobytes() + (lower == upper).tobytes()
        if self._kept is None or self._kept[0] != key:
            reduced = QuadraticPlayer(
                Q, A, (lower, upper), player.lb, player.ub, player.integer, player.clock, player.player_count
            )
            self._kept = key, self.oracle.for_player(reduced)
        return self._kept[1]


def _is_swamped(accuracy: Accuracy, cost: CurvatureForm) -> bool:
    """Multiplied out, a stiff penalty can hide the better of two optima, and at worst the curvature of its valley."""
    error = ROUNDING_ERROR * accuracy.curvature @ accuracy.size
    if error > CONVEX_CANCELLATION_MARGIN * accuracy.bound_tol > 0:
        return True
    return (error > accuracy.bound_tol or has_dominant_coupling(cost.products)) and not cost.is_convex()


def _merged(A: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Without empty rows, and with parallel ones as one. A switch that is set leaves g ≥ 0 and g ≤ 0: an equality."""
    A, lower, upper = (part[A.any(axis=1)] for part in (A, lower, upper))
    if len(A) < 2:
        return A, lower, upper
    leading = A[np.arange(len(A)), (A != 0).argmax(axis=1)]
    fractions, exponents = np.frexp(A / leading[:, None])
    directions = np.ldexp(fractions.round(PARALLEL_CONSTRAINT_DIGITS), exponents) + 0.0
    _, first, group = np.unique(directions, axis=0, return_index=True, return_inverse=True)
    group = group.ravel()
    ends = np.sort(np.array([lower, upper]) * (leading[first][group] / leading), axis=0)
    low, high = np.full(len(first), -np.inf), np.full(len(first), np.inf)
    np.maximum.at(low, group, ends[0])
    np.minimum.at(high, group, ends[1])
    is_equality = np.isfinite(low) & (np.abs(high - low) <= SOLVE_ERROR * (1 + np.abs(low)))
    return A[first], low, np.where(is_equality, low, high)
