"""The best response of a nonlinear player whose problem is a quadratic program once the rivals are fixed.

The program is recognised in one of two ways:

- The constraints are linear, and each nonlinear term of the cost depends on one integer with two values, as in a
  congestion game. Such a term equals its secant, so the cost is linear.
- With the rivals' values put in, composition rules (expressions/curvature.py) find a quadratic cost and affine
  constraints.

The program goes to the oracle of a quadratic player, which picks the method that suits it. The gain of its answer,
which is the decrease in cost, is then measured again on the player's own formulas.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_gnep.algebra.matrices import ALWAYS_DENSE_VARIABLES, Array, Matrix, assemble, dense
from pyomo_gnep.expressions.evaluator import Evaluator
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import OracleProtocol, Route
from pyomo_gnep.thresholds import CANCELLATION_MOVE, PARALLEL_CONSTRAINT_DIGITS, ROUNDING_ERROR, SOLVE_ERROR


class _Program(NamedTuple):
    """A quadratic program at one point. The oracle's player holds its matrices."""

    oracle: OracleProtocol
    gradient: Array
    lower: Array
    upper: Array


class QuadraticReduction(Route[NonlinearPlayer]):
    """The reduction of a nonlinear player to a quadratic one."""

    proof = "that of the quadratic program"
    _cached_oracle: tuple[bytes, OracleProtocol] | None = None

    @staticmethod
    def takes(player: Player) -> bool:
        return isinstance(player, NonlinearPlayer)

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        y = self.player.clip(problem.y)
        program = self._linear_program(problem, y) or self._quadratic_program(problem, y)
        if program is None:
            return None
        oracle, gradient, lower, upper = program
        response = oracle.respond(
            replace(problem, y=y, gradient=gradient, lower=lower, upper=upper, multipliers=None, known=None)
        )
        if response is None or np.isinf(response.gain):
            return response
        # The composition rules simplify x/x, so the strategy may be one at which the true cost is undefined.
        gain = self.player.gain(problem, response.y)
        if np.isnan(gain):
            return None
        # If the program gains more than the player does, it has lost a term to rounding, and only its bound holds.
        excess = response.gain - gain if response.gain - gain > problem.contradiction_margin(response) else 0.0
        return replace(response, gain=gain, gap=response.gap + excess)

    @cached_property
    def _linear_coefficients(self) -> Evaluator | None:
        """The function that gives the cost's coefficients, or None unless the problem is linear on its strategies."""
        player = self.player
        if player.has_nonlinear_constraints or not player.integer.any():
            return None
        return player.formulas.linear_coefficients(player.integer & (player.ub - player.lb <= 1))

    def _linear_program(self, problem: Problem, y: Array) -> _Program | None:
        """Return the problem with secants for its nonlinear terms, or None if they would not be exact.

        For a player with thousands of binaries, this is far quicker than the composition rules.
        """
        player = self.player
        if self._linear_coefficients is None:
            return None
        low, high = np.where(np.isfinite([player.lb, player.ub]), [player.lb, player.ub], y)
        gradient = self._linear_coefficients(low, problem.rivals.value, high)
        if not np.isfinite(gradient).all():
            return None
        Q = assemble([], [], [], (len(y), len(y)), as_dense=len(y) <= ALWAYS_DENSE_VARIABLES)
        oracle = self._oracle_for(b"linear", Q, player.A, problem.lower, problem.upper)
        return _Program(oracle, gradient, problem.lower, problem.upper)

    def _quadratic_program(self, problem: Problem, y: Array) -> _Program | None:
        """Return the program that the composition rules find, or None if there is none that is safe to use."""
        player = self.player
        forms = player.curvature_forms(problem)
        if forms is None:
            return None
        cost, *constraints = forms
        if not cost.is_quadratic or not all(constraint.is_affine for constraint in constraints):
            return None
        Q = cost.hessian()
        # Once expanded, a penalty such as 1e12·(x − y)² can hide the better of two minima. A convex cost has only one.
        move = np.minimum(CANCELLATION_MOVE * np.maximum(problem.accuracy.size, 1.0), player.ub - player.lb)
        if ROUNDING_ERROR * move @ np.abs(Q) @ move > problem.accuracy.bound_tol and not cost.is_convex():
            return None
        # An affine form holds its coefficients and then its constant.
        A = np.vstack([dense(player.A), *(constraint.affine[:-1] for constraint in constraints)])
        constants = np.r_[np.zeros(len(player.A)), [constraint.affine[-1] for constraint in constraints]]
        # Each new row is scaled so that its largest entry is 1. The linear constraints are scaled already.
        scale = np.where(A.any(axis=1), np.abs(A).max(axis=1, initial=0.0), 1.0)
        scale[: len(player.A)] = 1.0
        A, lower, upper = A / scale[:, None], (problem.lower - constants) / scale, (problem.upper - constants) / scale
        # If a constraint has become a constant and is violated, the problem is left to the other routes.
        if ((lower > 0) | (upper < 0))[~A.any(axis=1)].any():
            return None
        if player.has_nonlinear_constraints:
            A, lower, upper = _merge_parallel_constraints(A, lower, upper)
        oracle = self._oracle_for(Q.tobytes() + A.tobytes(), Q, A, lower, upper)
        return _Program(oracle, cost.gradient(y), lower, upper)

    def _oracle_for(self, key: bytes, Q: Matrix, A: Matrix, lower: Array, upper: Array) -> OracleProtocol:
        """Return the oracle of this program. `key` identifies its matrices.

        The last oracle is reused while the key is the same, and the same limits are infinite or equal.
        """
        player, key = self.player, key + np.isinf([lower, upper]).tobytes() + (lower == upper).tobytes()
        if self._cached_oracle is None or self._cached_oracle[0] != key:
            reduced = QuadraticPlayer(
                Q, A, (lower, upper), player.lb, player.ub, player.integer, player.clock, player.player_count
            )
            self._cached_oracle = key, self.oracle.for_player(reduced)
        return self._cached_oracle[1]


def _merge_parallel_constraints(A: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Return `A, lower, upper` without zero rows, and with each set of parallel constraints as one.

    Fixing an indicator variable can leave both g ≥ 0 and g ≤ 0, which become an equality here.
    """
    A, lower, upper = (part[A.any(axis=1)] for part in (A, lower, upper))
    if len(A) < 2:
        return A, lower, upper
    # Rows are parallel if they agree once each is divided by its first nonzero. Adding 0.0 turns −0.0 into 0.0.
    leading = A[np.arange(len(A)), (A != 0).argmax(axis=1)]
    mantissas, exponents = np.frexp(A / leading[:, None])
    directions = np.ldexp(mantissas.round(PARALLEL_CONSTRAINT_DIGITS), exponents) + 0.0
    _, first, group = np.unique(directions, axis=0, return_index=True, return_inverse=True)
    group = group.ravel()
    # Each row's limits are scaled to the first row of its group, and intersected. A negative factor swaps them.
    limits = np.sort(np.array([lower, upper]) * (leading[first][group] / leading), axis=0)
    low, high = np.full(len(first), -np.inf), np.full(len(first), np.inf)
    np.maximum.at(low, group, limits[0])
    np.minimum.at(high, group, limits[1])
    is_equality = np.isfinite(low) & (np.abs(high - low) <= SOLVE_ERROR * (1 + np.abs(low)))
    return A[first], low, np.where(is_equality, low, high)
