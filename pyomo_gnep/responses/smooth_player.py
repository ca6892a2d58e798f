"""A player with a nonlinear cost or nonlinear rows."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..clock import Clock
from ..errors import Unsupported
from ..expressions.curvature import Shape
from ..expressions.rounded import Rounded, fall
from ..matrices import DENSE_LIMIT, Array
from ..subsolvers.ipopt import NonlinearProgram
from ..subsolvers.linear import Solution
from .convexity import convex_gap
from .newton_steps import MOST_VARIABLES, newton_steps
from .player import Player
from .problem import Problem, Response

if TYPE_CHECKING:
    from ..expressions.formulas import Formulas

NEAR_BOUND = 1e-7
PENALTY = 1e3  # a slope of this many times the cost's unit


class SmoothPlayer(Player):
    def __init__(
        self, formulas: "Formulas", A: Array, lb: Array, ub: Array, integer: Array, clock: Clock, players: int
    ) -> None:
        super().__init__(A, lb, ub, integer, clock)
        self.formulas, self.players = formulas, players
        self._shapes: tuple[bytes, list[Shape] | None] | None = None
        self._original = self

    @property
    def has_curved_rows(self) -> bool:
        return bool(self.formulas.row_count)

    def costs(self, problem: Problem, Y: Array) -> Array:
        self.clock.work += self.formulas.tape.steps * (2 + Y.shape[1] / 200)
        costs = self.formulas.values(Y, problem.rivals.value)[0].sum(axis=0)
        return np.where(np.isfinite(costs), costs, np.nan)

    def row_values(self, problem: Problem, Y: Array) -> Array:
        if not self.has_curved_rows:
            return self.A @ Y
        if Y.shape[1] == 1:
            return np.vstack([self.A @ Y, self.formulas.rows_at(Y[:, 0], problem.rivals.value)[:, None]])
        return np.vstack([self.A @ Y, self.formulas.values(Y, problem.rivals.value)[1]])

    def gain(self, problem: Problem, y: Array) -> float:
        now, then = (self.formulas.terms_at(point, problem.rivals.value) for point in (problem.y, y))
        if not np.isfinite(then.sum()):
            return np.nan
        return float((now - then).sum()) if np.isfinite(now.sum()) else np.inf

    def measured_gain(self, problem: Problem, y: Array) -> Rounded:
        terms = self.formulas.rounded(Rounded(np.column_stack([problem.y, y])), problem.rivals)[0]
        self.clock.work += 10 * self.formulas.tape.steps
        gain = fall(terms[:, 0], terms[:, 1])
        return Rounded(float(gain.value), float(gain.error))

    def holding(self, values: Array) -> "SmoothPlayer":
        lb, ub = np.where(self.integer, values, self.lb), np.where(self.integer, values, self.ub)
        held = SmoothPlayer(self.formulas, self.A, lb, ub, np.zeros(len(lb), bool), self.clock, self.players)
        held._original = self._original
        return held

    def shapes(self, problem: Problem) -> list[Shape] | None:
        """The cost and the curved rows as functions of y, where the rules of curvature can follow them."""
        lb, ub = self.box(problem)
        key = problem.rivals.value.tobytes() + lb.tobytes() + ub.tobytes()
        if self._shapes is None or self._shapes[0] != key:
            self.clock.work += 20 * self.formulas.tape.steps
            try:
                shapes = self.formulas.shapes(lb, ub, problem.rivals.value) if len(lb) <= DENSE_LIMIT else None
            except Unsupported:
                shapes = None
            self._shapes = key, shapes
        return self._shapes[1]

    def is_convex_at(self, problem: Problem) -> bool:
        """Whether it is shown to be convex, against these rivals."""
        shapes = self.shapes(problem)
        if shapes is None or not shapes[0].is_convex():
            return False
        limits = zip(shapes[1:], problem.lower[len(self.A) :], problem.upper[len(self.A) :])
        return all(row.is_convex_between(lower, upper) for row, lower, upper in limits)

    def convex_gap(self, problem: Problem, at: Response, prices: Array) -> float:
        slopes = self.formulas.slopes(at.y, problem.rivals.value)
        if not np.isfinite(slopes).all():
            return np.inf
        rows = np.vstack([self.A, slopes[1:]]), self.row_values(problem, at.y[:, None])[:, 0]
        return convex_gap(problem, at, slopes[0], *rows, prices, (self.lb, self.ub), np.zeros(len(at.y)))

    @cached_property
    def _program(self) -> NonlinearProgram:
        return NonlinearProgram(*self.formulas.weighted_program(self.A), self.clock)

    def descend(self, problem: Problem, start: Array) -> tuple[Response | None, Solution | None]:
        """Where a local solve ends with the integers held, and its solution if it converged."""
        if (self.lb < self.ub).sum() <= MOST_VARIABLES:
            solution = newton_steps(self, problem, self.clip(start))
            if solution is not None:
                return self.deviation(problem, solution.x), solution
        return self.descend_by_ipopt(problem, start)

    def descend_by_ipopt(self, problem: Problem, start: Array) -> tuple[Response | None, Solution | None]:
        y, program, accuracy = self.clip(start), self._original._program, problem.accuracy
        unit, is_held = max(accuracy.unit, accuracy.tol * float(accuracy.size @ accuracy.bend)), self.integer
        parameters = np.r_[problem.rivals.value, 1 / unit]
        while True:
            limits = problem.lower, problem.upper, np.where(is_held, y, self.lb), np.where(is_held, y, self.ub)
            solution = program.minimise(y, parameters, limits)
            # Ipopt stays a little inside the bounds and scales the cost by its steepest slope. Under a penalty the
            # first is costly and the second hides the other variables, so the penalised ones are held at their bounds.
            y, slopes = program.last, self.formulas.slopes(program.last, problem.rivals.value)[0]
            bound = np.where(slopes > 0, self.lb, self.ub)
            is_pressed = (np.abs(y - bound) < NEAR_BOUND) & (np.abs(slopes) > PENALTY * unit) & (y != bound) & ~is_held
            if not is_pressed.any() or self.clock.expired:
                return self.deviation(problem, y), solution and Solution(y, solution.prices * unit)
            y, is_held = np.where(is_pressed, bound, y), is_held | is_pressed
