"""A player with a nonlinear cost or nonlinear rows."""

from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Matrix, rescale, stack
from pyomo_gnep.clock import Clock
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.curvature import CurvatureForm
from pyomo_gnep.expressions.formulas import Formulas, IndicatorConstraint
from pyomo_gnep.expressions.rounded import Rounded, decrease
from pyomo_gnep.responses.kkt_residual import residual_bound
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.subsolvers.ipopt import NonlinearProgram
from pyomo_gnep.thresholds import PROJECTION_TOL, ROUNDING_ERROR

from .base import Player

SHAPE_ENTRIES = 10_000_000  # each step of the rules of curvature holds a number for each variable
PROBES = 2  # moves, each taken both ways, that show what a term can do
MOST_RETREATS = 20  # each halves the distance to a flat row


class NonlinearPlayer(Player):
    def __init__(
        self, formulas: Formulas, A: Matrix, lb: Array, ub: Array, integer: Array, clock: Clock, players: int
    ) -> None:
        super().__init__(A, lb, ub, integer, clock)
        self.formulas, self.player_count = formulas, players
        self._shapes: tuple[bytes, list[CurvatureForm] | None] | None = None
        self._original = self

    @property
    def has_nonlinear_constraints(self) -> bool:
        return bool(self.formulas.constraint_count)

    def costs(self, problem: Problem, Y: Array) -> Array:
        self.clock.work += self.formulas.tape.steps * (2 + Y.shape[1] / 200)
        costs = self.formulas.values(Y, problem.rivals.value)[0].sum(axis=0)
        return np.where(np.isfinite(costs), costs, np.nan)

    def constraint_values(self, problem: Problem, Y: Array) -> Array:
        if not self.has_nonlinear_constraints:
            return self.A @ Y
        if Y.shape[1] == 1:
            return np.vstack([self.A @ Y, self.formulas.constraints_at(Y[:, 0], problem.rivals.value)[:, None]])
        return np.vstack([self.A @ Y, self.formulas.values(Y, problem.rivals.value)[1]])

    def gain(self, problem: Problem, y: Array) -> float:
        now, then = (self.formulas.terms_at(point, problem.rivals.value) for point in (problem.y, y))
        if not np.isfinite(then.sum()):
            return np.nan
        return float((now - then).sum()) if np.isfinite(now.sum()) else np.inf

    def measured_gain(self, problem: Problem, y: Array) -> Rounded:
        terms = self.formulas.rounded(Rounded(np.column_stack([problem.y, y])), problem.rivals)[0]
        self.clock.work += 10 * self.formulas.tape.steps
        gain = decrease(terms[:, 0], terms[:, 1])
        return Rounded(float(gain.value), float(gain.error))

    def deviation(self, problem: Problem, y: Array) -> Response | None:
        """Newton's method takes back what missing a curved row by a hair has bought.

        On a flat row such as y² ≤ 0 that is a step of 3e-5. Beside a price of 1e90 it is the whole gain.
        """
        found = super().deviation(problem, y)
        for _ in range(MOST_RETREATS if self.has_nonlinear_constraints else 0):
            if found is None:
                return None
            step = self._step_to_curved_rows(problem, found.y, ROUNDING_ERROR)
            if (np.abs(step) <= PROJECTION_TOL * problem.accuracy.size).all():
                if not self._is_bought(problem, found):
                    return found
                step = self._step_to_curved_rows(problem, found.y, 0.0)
            found = super().deviation(problem, found.y + step)
        return None if found is not None and self._is_bought(problem, found) else found

    def _is_bought(self, problem: Problem, found: Response) -> bool:
        """Whether the step back to the curved rows would cost much of a gain that counts."""
        if not self.has_nonlinear_constraints or not problem.accuracy.bound_tol < found.gain < np.inf:
            return False
        step = self._step_to_curved_rows(problem, found.y, 0.0)
        return bool(np.nan_to_num(self.formulas.gradient(found.y, problem.rivals.value)) @ step > found.gain / 10)

    def _step_to_curved_rows(self, problem: Problem, y: Array, share: float) -> Array:
        """Along the slopes of those that y misses by more than this share."""
        values, linear = self.formulas.constraints_at(y, problem.rivals.value), self.linear_count
        shortfall = np.clip(values, problem.lower[linear:], problem.upper[linear:]) - values
        is_missed = np.abs(shortfall) > share * (1 + np.abs(values))
        if not is_missed.any():
            return np.zeros(len(y))
        slopes = rescale(
            self.formulas.constraint_jacobian(y, problem.rivals.value)[is_missed], None, 1.0 * ~self.integer
        )
        lengths = (slopes * slopes).sum(axis=1)
        has_direction = np.isfinite(lengths) & (lengths > 0)
        return shortfall[is_missed][has_direction] / lengths[has_direction] @ slopes[has_direction]

    def smallest_term_effect(self, problem: Problem, unit: float) -> float:
        """Among the terms as they are written, and their sum, in which z + |z| cancels on one side."""
        step = problem.accuracy.size * np.random.default_rng(0).uniform(-1.0, 1.0, (PROBES, len(problem.y)))
        points = np.clip(problem.y + np.r_[step, -step], self.lb, self.ub)
        now, *moved = (self.formulas.terms_at(y, problem.rivals.value) for y in (problem.y, *points))
        terms, sums = np.fmax.reduce(np.abs(moved - now)), np.abs((moved - now).sum(axis=1))
        effects = np.r_[terms[terms > ROUNDING_ERROR * np.abs(now)], sums[sums > ROUNDING_ERROR * np.abs(now).sum()]]
        return float(effects.min(initial=np.inf))

    def with_integers_fixed(self, values: Array) -> "NonlinearPlayer":
        lb, ub = np.where(self.integer, values, self.lb), np.where(self.integer, values, self.ub)
        held = NonlinearPlayer(self.formulas, self.A, lb, ub, np.zeros(len(lb), bool), self.clock, self.player_count)
        held._original = self._original
        return held

    def curvature_forms(self, problem: Problem) -> list[CurvatureForm] | None:
        """The cost and the curved rows as functions of y, where the rules of curvature can follow them."""
        lb, ub = self.box(problem)
        key = problem.rivals.value.tobytes() + lb.tobytes() + ub.tobytes()
        if self._shapes is None or self._shapes[0] != key:
            is_small = len(lb) * max(self.formulas.tape.steps, len(lb)) <= SHAPE_ENTRIES
            self.clock.work += 20 * self.formulas.tape.steps * is_small
            try:
                shapes = self.formulas.curvature_forms(lb, ub, problem.rivals.value) if is_small else None
            except Unsupported:
                shapes = None
            self._shapes = key, shapes
        return self._shapes[1]

    def is_convex_at(self, problem: Problem) -> bool:
        """Whether it is shown to be convex, against these rivals."""
        shapes = self.curvature_forms(problem)
        if shapes is None or not shapes[0].is_convex():
            return False
        limits = zip(shapes[1:], problem.lower[self.linear_count :], problem.upper[self.linear_count :])
        return all(row.is_convex_between(lower, upper) for row, lower, upper in limits)

    def derivatives(self, problem: Problem, y: Array) -> tuple[Array, Matrix]:
        p = problem.rivals.value
        return self.formulas.gradient(y, p), stack([self.A, self.formulas.constraint_jacobian(y, p)])

    def constraints_depending_on(self, is_movable: Array) -> Array:
        """Which rows mention any of these variables."""
        rows, columns = self.formulas.constraint_sparsity
        curved = np.bincount(rows, is_movable[columns], self.formulas.constraint_count)
        return np.r_[abs(self.A) @ is_movable, curved] > 0

    def hessian(self, problem: Problem, y: Array, prices: Array) -> Matrix:
        return self.formulas.lagrangian_hessian(y, problem.rivals.value, prices[self.linear_count :])

    def residual_bound(self, problem: Problem, at: Response, prices: Array) -> float:
        """What the player can still gain, if its Lagrangian stays above its tangent at this strategy."""
        slope, G = self.derivatives(problem, at.y)
        if not np.isfinite(slope.sum() + G.sum()):
            return np.inf
        values = self.constraint_values(problem, at.y[:, None])[:, 0]
        # The slope of a row that holds the payoff is itself what is left of terms that cancel.
        is_priced = prices[self.linear_count :].any()
        bend = np.nan_to_num(abs(self.hessian(problem, at.y, prices)) @ problem.accuracy.size) if is_priced else 0.0
        return residual_bound(
            problem,
            at,
            slope,
            G,
            values,
            prices,
            self.bounds_with_integers_fixed(problem, at.y),
            np.zeros(len(at.y)),
            bend,
        )

    @cached_property
    def split_indicators(self) -> tuple[Formulas, list[IndicatorConstraint]]:
        return self.formulas.split_indicators(self.integer & (self.lb == 0) & (self.ub == 1))

    @property
    def program(self) -> NonlinearProgram:
        """Ipopt's, which the player shares with its cases."""
        return self._original._program

    @cached_property
    def _program(self) -> NonlinearProgram:
        return NonlinearProgram(*self.formulas.weighted_program(self.A), self.clock)
