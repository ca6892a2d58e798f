"""What every route may ask of a player: its strategy set, and its cost at given strategies."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Matrix, dense, rescale
from pyomo_gnep.clock import Clock
from pyomo_gnep.expressions.boxes import Boxes
from pyomo_gnep.expressions.rounded import Rounded
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.subsolvers.highs import LinearProgram
from pyomo_gnep.thresholds import FEASIBILITY_TOL, ROUNDING_ERROR

from .singleton_constraints import SingletonConstraints

PINNING_ROUNDS = 6  # each follows a chain of rows one step further


class Player(ABC):
    """Its rows are the linear ones, `A @ y`, and then any curved ones. Each column of a matrix Y is a strategy."""

    def __init__(self, A: Matrix, lb: Array, ub: Array, integer: Array, clock: Clock) -> None:
        self.A, self.lb, self.ub, self.integer, self.clock = A, lb, ub, integer, clock
        self.linear_count: int = A.shape[0]

    @abstractmethod
    def costs(self, problem: Problem, Y: Array) -> Array:
        """Up to a constant, and NaN where undefined."""

    @abstractmethod
    def gain(self, problem: Problem, y: Array) -> float:
        """NaN if the cost is undefined at y, and infinite if it is undefined only where the player stands."""

    @abstractmethod
    def measured_gain(self, problem: Problem, y: Array) -> Rounded:
        """The gain with its rounding error."""

    @abstractmethod
    def derivatives(self, problem: Problem, y: Array) -> tuple[Array, Matrix]:
        """Of the cost, and of all rows."""

    @abstractmethod
    def hessian(self, problem: Problem, y: Array, prices: Array) -> Matrix:
        """Of the Lagrangian."""

    @abstractmethod
    def smallest_term_effect(self, problem: Problem, unit: float) -> float:
        """The least that any part of the cost changes by, over the variables' sizes. `unit` stands for one unknown."""

    @abstractmethod
    def with_integers_fixed(self, values: Array) -> "Player":
        """The same player with its integers held at these values, as continuous variables."""

    def constraint_values(self, problem: Problem, Y: Array) -> Array:
        return self.A @ Y

    @property
    def has_nonlinear_constraints(self) -> bool:
        return False

    @cached_property
    def is_on_box(self) -> bool:
        """Whether each row is only a bound on one variable."""
        return not self.has_nonlinear_constraints and self._bound_rows.are_all

    @cached_property
    def _bound_rows(self) -> SingletonConstraints:
        return SingletonConstraints(self.A, self.lb < self.ub)

    @cached_property
    def _switched_rows(self) -> SingletonConstraints:
        return SingletonConstraints(self.A, (self.lb < self.ub) & ~self.integer)

    @cached_property
    def _continuous_part(self) -> tuple[Matrix, Array]:
        part = rescale(self.A, None, 1.0 * ((self.lb < self.ub) & ~self.integer))
        return part, np.minimum(abs(part).sum(axis=1), 1.0)[:, None]

    def satisfies_constraints(self, problem: Problem, Y: Array, share: float = FEASIBILITY_TOL) -> Array:
        """The share is of a row's continuous terms. Its integer terms, such as a big-M, allow only rounding error."""
        if not len(problem.lower):
            return np.ones(Y.shape[1], bool)
        values, (continuous, least) = self.constraint_values(problem, Y), self._continuous_part
        room = share * (least + np.abs(continuous @ Y)) + ROUNDING_ERROR * (abs(self.A) @ np.abs(Y))
        curved = np.abs(values[len(room) :])
        room = np.vstack([room, 8 * ROUNDING_ERROR * curved if self.integer.all() else share * (1 + curved)])
        room = np.where(np.isfinite(room), room, 0.0)  # an overflow excuses nothing
        is_met = (values >= problem.lower[:, None] - room) & (values <= problem.upper[:, None] + room)
        return np.asarray(is_met.all(axis=0))

    def clip(self, Y: Array) -> Array:
        """The nearest strategies that meet the bounds and integrality."""
        return np.minimum(np.maximum(np.where(self.integer, np.round(Y.T), Y.T), self.lb), self.ub).T

    def deviation(self, problem: Problem, y: Array) -> Response | None:
        """The strategy with its gain, if it is feasible and its cost is defined."""
        y = self.clip(y)
        if self._switched_rows:
            # Under a root, even the 1e-9 by which a solver exceeds q ≤ M·z at z = 0 would be a gain.
            y = self.clip(np.clip(y, *self._switched_rows.bounds(y, problem.lower, problem.upper, self.lb, self.ub)))
        if not np.isfinite(y).all() or not self.satisfies_constraints(problem, y[:, None])[0]:
            return None
        gain = self.gain(problem, y)
        return Response(y, gain) if gain > -np.inf else None

    def best_of(self, problem: Problem, Y: Array) -> Response | None:
        Y = self.clip(Y)
        costs = np.where(self.satisfies_constraints(problem, Y), self.costs(problem, Y), np.nan)
        return None if np.isnan(costs).all() else self.deviation(problem, Y[:, np.nanargmin(costs)])

    def box(self, problem: Problem) -> tuple[Array, Array]:
        """The bounds, with the linear rows that mention one movable variable folded in."""
        held = np.where(self.lb == self.ub, self.lb, 0.0)
        lb, ub = self._bound_rows.bounds(held, problem.lower, problem.upper, self.lb, self.ub)
        if self.integer.any():
            lb = np.where(self.integer, np.ceil(lb - ROUNDING_ERROR * np.abs(lb)), lb)
            ub = np.where(self.integer, np.floor(ub + ROUNDING_ERROR * np.abs(ub)), ub)
        return lb, ub

    def bounds_with_integers_fixed(self, problem: Problem, y: Array) -> tuple[Array, Array]:
        """The bounds with the integers held as in y, and with each variable that the rows then pin down held too.

        A plant that is switched off leaves such variables. They give an interior-point solver no interior.
        """
        lb, ub = np.where(self.integer, y, self.lb), np.where(self.integer, y, self.ub)
        for _ in range(PINNING_ROUNDS if self.linear_count and (lb == ub).any() else 0):
            rows = SingletonConstraints(self.A, lb < ub)
            low, high = rows.bounds(np.where(lb == ub, lb, 0.0), problem.lower, problem.upper, lb, ub)
            is_pinned = (lb < ub) & (np.abs(high - low) <= ROUNDING_ERROR * np.abs(low)) & np.isfinite(low)
            if not is_pinned.any():
                break
            value = np.clip(low, lb, ub)
            lb, ub = np.where(is_pinned, value, lb), np.where(is_pinned, value, ub)
        return lb, ub

    def is_proved_infeasible(self, problem: Problem) -> bool:
        """Whether the linear rows are proved to leave no strategy."""
        linear = self.linear_count
        program = LinearProgram(self.A, problem.lower[:linear], problem.upper[:linear], self.lb, self.ub, self.clock)
        return program.minimise() is None and program.farkas_certificate is not None

    def bounding_box(self, problem: Problem) -> Boxes:
        """One box that holds every strategy which meets the linear rows; or none, if they are shown to conflict."""
        linear = self.linear_count
        lower, upper = problem.lower[:linear], problem.upper[:linear]
        # No choice of the integers is ruled out by an equality that continuous variables meet as well as a solver can.
        room = FEASIBILITY_TOL * self._continuous_part[1][:, 0] * (lower == upper) * self.integer.any()
        return Boxes.from_bounds(self.lb, self.ub, self.integer).within(dense(self.A), lower - room, upper + room)


def better(first: Response | None, second: Response | None) -> Response | None:
    return second if first is None or (second is not None and second.gain > first.gain) else first
