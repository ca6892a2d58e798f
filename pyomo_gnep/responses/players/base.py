"""The interface to one player's optimisation problem: its feasible set, and its cost at given strategies.

With its rivals fixed, the player chooses its strategy y to

    minimise f(y)   subject to   lower ≤ (A y, c(y)) ≤ upper,   lb ≤ y ≤ ub,   y_i integral where `integer` is set.

The linear constraints A y come before any nonlinear ones c(y). A `Player` holds what is the same at every point of the
game. A `Problem` holds the rest: the current strategy `problem.y`, the limits, and the rivals' effect on f and c. The
*gain* of a strategy y is f(problem.y) − f(y). An argument Y is a matrix with one strategy in each column.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Matrix, dense, rescale
from pyomo_gnep.algebra.projection import projection_step
from pyomo_gnep.clock import Clock
from pyomo_gnep.expressions.boxes import Boxes
from pyomo_gnep.expressions.rounded import Rounded
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.subsolvers.highs import LinearProgram
from pyomo_gnep.thresholds import FEASIBILITY_TOL, REPAIR_MARGIN, ROUNDING_ERROR

from .singleton_constraints import SingletonConstraints

# Fixing one variable can fix another through a constraint. Such chains are followed for this many steps.
MAX_VARIABLE_FIXING_ROUNDS = 6


class Player(ABC):
    """One player's bounds, integrality and linear constraints. Subclasses add the cost and nonlinear constraints."""

    def __init__(self, A: Matrix, lb: Array, ub: Array, integer: Array, clock: Clock) -> None:
        self.A, self.lb, self.ub, self.integer, self.clock = A, lb, ub, integer, clock
        self.linear_count: int = A.shape[0]

    @abstractmethod
    def costs(self, problem: Problem, Y: Array) -> Array:
        """Return the cost of each strategy up to a common constant, or NaN where it is undefined."""

    @abstractmethod
    def gain(self, problem: Problem, y: Array) -> float:
        """Return the gain of y. It is NaN if the cost is undefined at y, and infinite if only at `problem.y`."""

    @abstractmethod
    def gain_with_error(self, problem: Problem, y: Array) -> Rounded:
        """Return the gain of y with a bound on its rounding error."""

    @abstractmethod
    def derivatives(self, problem: Problem, y: Array) -> tuple[Array, Matrix]:
        """Return the gradient of the cost and the Jacobian of all the constraints."""

    @abstractmethod
    def hessian(self, problem: Problem, y: Array, multipliers: Array) -> Matrix:
        """Return the Hessian of the Lagrangian."""

    @abstractmethod
    def smallest_term_effect(self, problem: Problem, unit: float) -> float:
        """Return the least nonzero change in any part of the cost when the variables move by their typical sizes.

        This gives a scale for the cost that no large penalty term inflates. `unit` replaces a change that is unknown.
        """

    @abstractmethod
    def with_integers_fixed(self, values: Array) -> "Player":
        """Return the continuous player that results from fixing each integer at its entry of `values`."""

    def constraint_values(self, problem: Problem, Y: Array) -> Array:
        return self.A @ Y

    @property
    def has_nonlinear_constraints(self) -> bool:
        return False

    @cached_property
    def is_on_box(self) -> bool:
        """Whether the feasible set is a box, because each constraint is linear with at most one free variable."""
        return not self.has_nonlinear_constraints and self._singletons.covers_all_constraints

    @cached_property
    def _singletons(self) -> SingletonConstraints:
        """The linear constraints that have exactly one free variable."""
        return SingletonConstraints(self.A, self.lb < self.ub)

    @cached_property
    def _variable_bounds(self) -> SingletonConstraints:
        """The linear constraints that are bounds once the integers are fixed, as q ≤ M·z is."""
        return SingletonConstraints(self.A, (self.lb < self.ub) & ~self.integer)

    @cached_property
    def _continuous_part(self) -> tuple[Matrix, Array]:
        """The matrix C that keeps only A's free continuous columns, and min(Σ_i |C_ji|, 1) for each row j."""
        C = rescale(self.A, None, 1.0 * ((self.lb < self.ub) & ~self.integer))
        return C, np.minimum(abs(C).sum(axis=1), 1.0)[:, None]

    def satisfies_constraints(self, problem: Problem, Y: Array, share: float = FEASIBILITY_TOL) -> Array:
        """Test which strategies meet the constraints, apart from the bounds and integrality.

        With C as the free continuous columns of A, linear constraint j may be violated by

            share · (min(Σ_i |C_ji|, 1) + |C y|_j)  +  ROUNDING_ERROR · (|A| |y|)_j.

        So an integer term, such as a big-M, gets only its rounding error. A nonlinear constraint may be violated by
        share · (1 + |c(y)|), or only by rounding error if every variable is an integer.
        """
        if not len(problem.lower):
            return np.ones(Y.shape[1], bool)
        values, (C, min_scale) = self.constraint_values(problem, Y), self._continuous_part
        allowed = share * (min_scale + np.abs(C @ Y)) + ROUNDING_ERROR * (abs(self.A) @ np.abs(Y))
        abs_c = np.abs(values[len(allowed) :])
        allowed = np.vstack([allowed, 8 * ROUNDING_ERROR * abs_c if self.integer.all() else share * (1 + abs_c)])
        allowed = np.where(np.isfinite(allowed), allowed, 0.0)  # An overflow excuses no violation.
        is_met = (values >= problem.lower[:, None] - allowed) & (values <= problem.upper[:, None] + allowed)
        return np.asarray(is_met.all(axis=0))

    def gain_from_violations(self, problem: Problem, y: Array) -> float:
        """Return how much of y's gain can come from violating the constraints, as a solver's strategy slightly does.

        That is REPAIR_MARGIN · |∇f|'|δ|, where δ is Newton's step from y towards the constraints.
        """
        values = self.constraint_values(problem, y[:, None])[:, 0]
        shortfall = np.nan_to_num(np.clip(values, problem.lower, problem.upper) - values)
        if not shortfall.any():
            return 0.0
        gradient, jacobian = self.derivatives(problem, y)
        step = projection_step(jacobian, shortfall, ~self.integer & (self.lb < y) & (y < self.ub))
        return REPAIR_MARGIN * float(np.abs(np.nan_to_num(gradient, posinf=0.0, neginf=0.0)) @ np.abs(step))

    def clip(self, Y: Array) -> Array:
        """Return the nearest strategies that meet the bounds and integrality."""
        return np.minimum(np.maximum(np.where(self.integer, np.round(Y.T), Y.T), self.lb), self.ub).T

    def deviation(self, problem: Problem, y: Array) -> Response | None:
        """Clip y to the bounds and return it with its gain, or None if it is infeasible or its cost is undefined."""
        y = self.clip(y)
        if self._variable_bounds:
            # If the cost contains √q, even the 1e-9 by which a solver violates q ≤ M·z at z = 0 would show as a gain.
            y = self.clip(np.clip(y, *self._variable_bounds.bounds(y, problem.lower, problem.upper, self.lb, self.ub)))
        if not np.isfinite(y).all() or not self.satisfies_constraints(problem, y[:, None])[0]:
            return None
        gain = self.gain(problem, y)
        return Response(y, gain) if gain > -np.inf else None

    def best_of(self, problem: Problem, Y: Array) -> Response | None:
        """Return the cheapest feasible one of these strategies with its gain, or None if there is none."""
        Y = self.clip(Y)
        costs = np.where(self.satisfies_constraints(problem, Y), self.costs(problem, Y), np.nan)
        return None if np.isnan(costs).all() else self.deviation(problem, Y[:, np.nanargmin(costs)])

    def box(self, problem: Problem) -> tuple[Array, Array]:
        """Return lb and ub, tightened by the linear constraints that have one free variable, and by integrality."""
        fixed_values = np.where(self.lb == self.ub, self.lb, 0.0)
        lb, ub = self._singletons.bounds(fixed_values, problem.lower, problem.upper, self.lb, self.ub)
        if self.integer.any():
            lb = np.where(self.integer, np.ceil(lb - ROUNDING_ERROR * np.abs(lb)), lb)
            ub = np.where(self.integer, np.floor(ub + ROUNDING_ERROR * np.abs(ub)), ub)
        return lb, ub

    def bounds_with_integers_fixed(self, problem: Problem, y: Array) -> tuple[Array, Array]:
        """Return lb and ub with the integers fixed as in y, and so too each variable that is then left a single value.

        For example, 0 ≤ q ≤ M·z fixes q at z = 0. If q stayed free, an interior-point solver would have no interior.
        """
        lb, ub = np.where(self.integer, y, self.lb), np.where(self.integer, y, self.ub)
        for _ in range(MAX_VARIABLE_FIXING_ROUNDS if self.linear_count and (lb == ub).any() else 0):
            singletons = SingletonConstraints(self.A, lb < ub)
            low, high = singletons.bounds(np.where(lb == ub, lb, 0.0), problem.lower, problem.upper, lb, ub)
            is_newly_fixed = (lb < ub) & (np.abs(high - low) <= ROUNDING_ERROR * np.abs(low)) & np.isfinite(low)
            if not is_newly_fixed.any():
                break
            value = np.clip(low, lb, ub)
            lb, ub = np.where(is_newly_fixed, value, lb), np.where(is_newly_fixed, value, ub)
        return lb, ub

    def is_proved_infeasible(self, problem: Problem) -> bool:
        """Test whether a checked Farkas certificate shows that the linear constraints and the bounds conflict."""
        count = self.linear_count
        program = LinearProgram(self.A, problem.lower[:count], problem.upper[:count], self.lb, self.ub, self.clock)
        return program.minimise() is None and program.farkas_certificate is not None

    def bounding_box(self, problem: Problem) -> Boxes:
        """Return one box around all strategies that meet the linear constraints, or no box if those conflict."""
        count = self.linear_count
        lower, upper = problem.lower[:count], problem.upper[:count]
        # An equality must not rule out integer values at which the continuous variables meet it to solver accuracy.
        slack = FEASIBILITY_TOL * self._continuous_part[1][:, 0] * (lower == upper) * self.integer.any()
        return Boxes.from_bounds(self.lb, self.ub, self.integer).feasible_parts(
            dense(self.A), lower - slack, upper + slack
        )


def better(first: Response | None, second: Response | None) -> Response | None:
    """Return the response with the larger gain, or the first if they are equal. None loses to any response."""
    return second if first is None or (second is not None and second.gain > first.gain) else first
