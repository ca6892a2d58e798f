"""Route: a nonlinear player whose problem is a quadratic program once the rivals are fixed."""

from dataclasses import replace

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.algebra.precision import SOLVE_ERROR

from .player import Player
from .problem import Problem, Response
from .quadratic_player import QuadraticPlayer
from .route import Route, Table
from .smooth_player import SmoothPlayer

DIGITS = 14  # to which two rows must be proportional


class Reduction(Route[SmoothPlayer]):
    proof = "that of the quadratic program"
    _kept: tuple[bytes, Table] | None = None

    @staticmethod
    def takes(player: Player) -> bool:
        return isinstance(player, SmoothPlayer)

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player = self.player
        shapes = player.shapes(problem)
        if shapes is None or not shapes[0].is_quadratic or not all(row.is_affine for row in shapes[1:]):
            return None
        Q, A = shapes[0].hessian(), np.vstack([dense(player.A), *(row.affine[:-1] for row in shapes[1:])])
        constants = np.r_[np.zeros(len(player.A)), [row.affine[-1] for row in shapes[1:]]]
        size = np.where(A.any(axis=1), np.abs(A).max(axis=1, initial=0.0), 1.0)
        size[: len(player.A)] = 1.0
        A, lower, upper = A / size[:, None], (problem.lower - constants) / size, (problem.upper - constants) / size
        if ((lower > 0) | (upper < 0))[~A.any(axis=1)].any():
            return None
        if player.has_curved_rows:
            A, lower, upper = _merged(A, lower, upper)
        key = Q.tobytes() + A.tobytes() + np.isinf([lower, upper]).tobytes() + (lower == upper).tobytes()
        if self._kept is None or self._kept[0] != key:
            domain = player.lb, player.ub, player.integer
            self._kept = (
                key,
                self.table.of(QuadraticPlayer(Q, A, (lower, upper), *domain, player.clock, player.players)),
            )
        y = player.clip(problem.y)
        reduced = replace(problem, y=y, slope=shapes[0].gradient(y), lower=lower, upper=upper, prices=None, known=None)
        response = self._kept[1].respond(reduced)
        if response is None or np.isinf(response.gain):
            return response
        # The rules of curvature simplify x/x, so the strategy may be one at which the true cost is undefined.
        gain = player.gain(problem, response.y)
        return None if np.isnan(gain) else replace(response, gain=gain)


def _merged(A: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Without empty rows, and with parallel ones as one. A switch that is set leaves g ≥ 0 and g ≤ 0: an equality."""
    A, lower, upper = (part[A.any(axis=1)] for part in (A, lower, upper))
    if len(A) < 2:
        return A, lower, upper
    leading = A[np.arange(len(A)), (A != 0).argmax(axis=1)]
    fractions, exponents = np.frexp(A / leading[:, None])
    directions = np.ldexp(fractions.round(DIGITS), exponents) + 0.0
    _, first, group = np.unique(directions, axis=0, return_index=True, return_inverse=True)
    group = group.ravel()
    ends = np.sort(np.array([lower, upper]) * (leading[first][group] / leading), axis=0)
    low, high = np.full(len(first), -np.inf), np.full(len(first), np.inf)
    np.maximum.at(low, group, ends[0])
    np.minimum.at(high, group, ends[1])
    is_equality = np.isfinite(low) & (np.abs(high - low) <= SOLVE_ERROR * (1 + np.abs(low)))
    return A[first], low, np.where(is_equality, low, high)
