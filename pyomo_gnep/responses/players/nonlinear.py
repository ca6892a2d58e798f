"""A player with a nonlinear cost f(y, p) or nonlinear constraints c(y, p).

Here y is the player's strategy, and the parameters p (`problem.rivals`) are linear functions of its rivals' variables.
The cost is kept as a sum of terms. A gain f(problem.y) − f(y) is computed term by term, so that a large term which does
not change adds no rounding error. `clock.work` counts effort deterministically, in nominal microseconds; here it is
charged by the length of the formulas' tape, the straight-line program that evaluates them.
"""

from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Matrix, stack
from pyomo_gnep.algebra.projection import projection_step
from pyomo_gnep.clock import WORK_PER_MILLISECOND, Clock
from pyomo_gnep.errors import OutOfTime, Unsupported
from pyomo_gnep.expressions.curvature import CurvatureForm
from pyomo_gnep.expressions.formulas import Formulas, IndicatorConstraint
from pyomo_gnep.expressions.rounded import Rounded, decrease
from pyomo_gnep.responses.kkt_residual import residual_bound
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.subsolvers.ipopt import NonlinearProgram
from pyomo_gnep.thresholds import PROJECTION_TOL, ROUNDING_ERROR

from .base import Player

# The convexity analysis stores a number for each variable at each operation, and is skipped beyond this many.
MAX_CURVATURE_FORM_ENTRIES = 10_000_000
# CasADi takes about this long for each instruction of each sweep, to write out the derivatives that Ipopt needs.
IPOPT_SETUP_SECONDS_PER_DERIVATIVE_STEP = 1e-6
# An evaluation of the cost that takes more work than this is not begun once time has run out.
MIN_TIMED_EVALUATION_WORK = 10 * WORK_PER_MILLISECOND
# The effect of each term of the cost is measured by this many random moves, each taken in both directions.
TERM_EFFECT_PROBES = 2
# A strategy gets this many Newton steps towards the constraints. At a double root, each only halves the distance.
MAX_CONSTRAINT_PROJECTION_STEPS = 20


class NonlinearPlayer(Player):
    """A player whose cost and nonlinear constraints are given by `formulas`, in a game of `player_count` players."""

    def __init__(
        self, formulas: Formulas, A: Matrix, lb: Array, ub: Array, integer: Array, clock: Clock, player_count: int
    ) -> None:
        super().__init__(A, lb, ub, integer, clock)
        self.formulas, self.player_count = formulas, player_count
        # This is the last result of `curvature_forms`, after a key for the rivals and the bounds that it holds for.
        self._cached_forms: tuple[bytes, list[CurvatureForm] | None] | None = None
        self._program: NonlinearProgram | None = None
        self._original = self  # A copy with fixed integers refers here to the player that it came from.

    @property
    def has_nonlinear_constraints(self) -> bool:
        return bool(self.formulas.constraint_count)

    def costs(self, problem: Problem, Y: Array) -> Array:
        work = self.formulas.tape.instruction_count * (2 + Y.shape[1] / 200)
        if work > MIN_TIMED_EVALUATION_WORK and self.clock.expired:
            raise OutOfTime
        self.clock.work += work
        costs = self.formulas.values(Y, problem.rivals.value)[0].sum(axis=0)
        return np.where(np.isfinite(costs), costs, np.nan)

    def constraint_values(self, problem: Problem, Y: Array) -> Array:
        if not self.has_nonlinear_constraints:
            return self.A @ Y
        if Y.shape[1] == 1:
            return np.vstack([self.A @ Y, self.formulas.constraints_at(Y[:, 0], problem.rivals.value)[:, None]])
        return np.vstack([self.A @ Y, self.formulas.values(Y, problem.rivals.value)[1]])

    def gain(self, problem: Problem, y: Array) -> float:
        before, after = (self.formulas.terms_at(point, problem.rivals.value) for point in (problem.y, y))
        if not np.isfinite(after.sum()):
            return np.nan
        return float((before - after).sum()) if np.isfinite(before.sum()) else np.inf

    def gain_with_error(self, problem: Problem, y: Array) -> Rounded:
        terms = self.formulas.rounded(Rounded(np.column_stack([problem.y, y])), problem.rivals)[0]
        self.clock.work += 10 * self.formulas.tape.instruction_count
        gain = decrease(terms[:, 0], terms[:, 1])
        return Rounded(float(gain.value), float(gain.error))

    def deviation(self, problem: Problem, y: Array) -> Response | None:
        """Also project y onto the nonlinear constraints by Newton's method, so that no gain comes from violating them.

        A violation within the tolerance can matter. Violating y² ≤ 0 by 1e-9 allows a move of 3e-5, and with a
        multiplier of 1e90 any violation is the entire gain. The result is None if the gain still depends on one.
        """
        found = super().deviation(problem, y)
        for _ in range(MAX_CONSTRAINT_PROJECTION_STEPS if self.has_nonlinear_constraints else 0):
            if found is None:
                return None
            step = self._projection_step(problem, found.y, ROUNDING_ERROR)
            if (np.abs(step) <= PROJECTION_TOL * problem.accuracy.size).all():
                if not self._gains_from_violation(problem, found):
                    return found
                step = self._projection_step(problem, found.y, 0.0)
            found = super().deviation(problem, found.y + step)
        return None if found is not None and self._gains_from_violation(problem, found) else found

    def _gains_from_violation(self, problem: Problem, found: Response) -> bool:
        """Test whether a significant gain can come entirely from violating the constraints."""
        is_significant = self.has_nonlinear_constraints and problem.accuracy.bound_tol < found.gain < np.inf
        return is_significant and self.gain_from_violations(problem, found.y) > found.gain

    def _projection_step(self, problem: Problem, y: Array, share: float) -> Array:
        """Return the step Σ_j (limit_j − c_j) ∇c_j / ‖∇c_j‖² in the continuous variables.

        The sum is over the nonlinear constraints that y violates by more than share · (1 + |c_j|).
        """
        values, linear_count = self.formulas.constraints_at(y, problem.rivals.value), self.linear_count
        shortfall = np.clip(values, problem.lower[linear_count:], problem.upper[linear_count:]) - values
        is_violated = np.abs(shortfall) > share * (1 + np.abs(values))
        if not is_violated.any():
            return np.zeros(len(y))
        jacobian = self.formulas.constraint_jacobian(y, problem.rivals.value)
        return projection_step(jacobian, np.where(is_violated, shortfall, 0.0), ~self.integer)

    def smallest_term_effect(self, problem: Problem, unit: float) -> float:
        """Measure each written term by random moves. Their sum counts too, since z + |z| cancels on one side."""
        steps = problem.accuracy.size * np.random.default_rng(0).uniform(
            -1.0, 1.0, (TERM_EFFECT_PROBES, len(problem.y))
        )
        points = np.clip(problem.y + np.r_[steps, -steps], self.lb, self.ub)
        before, *after = (self.formulas.terms_at(y, problem.rivals.value) for y in (problem.y, *points))
        term_changes = np.fmax.reduce(np.abs(after - before))
        sum_changes = np.abs((after - before).sum(axis=1))
        effects = np.r_[
            term_changes[term_changes > ROUNDING_ERROR * np.abs(before)],
            sum_changes[sum_changes > ROUNDING_ERROR * np.abs(before).sum()],
        ]
        return float(effects.min(initial=np.inf))

    def with_integers_fixed(self, values: Array) -> "NonlinearPlayer":
        lb, ub = np.where(self.integer, values, self.lb), np.where(self.integer, values, self.ub)
        fixed = NonlinearPlayer(self.formulas, self.A, lb, ub, np.zeros(len(lb), bool), self.clock, self.player_count)
        fixed._original = self._original
        return fixed

    def curvature_forms(self, problem: Problem) -> list[CurvatureForm] | None:
        """Analyse the cost, and then each nonlinear constraint, by the composition rules for convex functions.

        The rivals are fixed. None means that the formulas are too large, or use an operation that the rules lack.
        """
        lb, ub = self.box(problem)
        key = problem.rivals.value.tobytes() + lb.tobytes() + ub.tobytes()
        if self._cached_forms is None or self._cached_forms[0] != key:
            is_small = len(lb) * max(self.formulas.tape.instruction_count, len(lb)) <= MAX_CURVATURE_FORM_ENTRIES
            self.clock.work += 20 * self.formulas.tape.instruction_count * is_small
            try:
                forms = self.formulas.curvature_forms(lb, ub, problem.rivals.value) if is_small else None
            except Unsupported:
                forms = None
            self._cached_forms = key, forms
        return self._cached_forms[1]

    def is_convex_at(self, problem: Problem) -> bool:
        """Test whether the composition rules show the cost and the constraints to be convex, for these rivals."""
        forms = self.curvature_forms(problem)
        if forms is None or not forms[0].is_convex():
            return False
        constraints = zip(forms[1:], problem.lower[self.linear_count :], problem.upper[self.linear_count :])
        return all(form.is_convex_between(lower, upper) for form, lower, upper in constraints)

    def derivatives(self, problem: Problem, y: Array) -> tuple[Array, Matrix]:
        p = problem.rivals.value
        return self.formulas.gradient(y, p), stack([self.A, self.formulas.constraint_jacobian(y, p)])

    def constraints_depending_on(self, is_marked: Array) -> Array:
        """Return a mask of the constraints that depend on any of the marked variables."""
        rows, columns = self.formulas.constraint_sparsity
        nonlinear = np.bincount(rows, is_marked[columns], self.formulas.constraint_count)
        return np.r_[abs(self.A) @ is_marked, nonlinear] > 0

    def hessian(self, problem: Problem, y: Array, multipliers: Array) -> Matrix:
        return self.formulas.lagrangian_hessian(y, problem.rivals.value, multipliers[self.linear_count :])

    def residual_bound(self, problem: Problem, at: Response, multipliers: Array) -> float:
        """Bound what the player can still gain from the strategy `at.y` with its integers fixed, by weak duality.

        With r as the gradient of the Lagrangian, the bound is max(−r'δ) over the steps δ within the bounds, plus
        Σ_j |λ_j| · slack_j. It holds only if the Lagrangian stays above its tangent plane, which the caller must show.
        """
        gradient, G = self.derivatives(problem, at.y)
        if not np.isfinite(gradient.sum() + G.sum()):
            return np.inf
        values = self.constraint_values(problem, at.y[:, None])[:, 0]
        # If a constraint defines the payoff, its gradient at the optimum is what is left of terms that cancel. The
        # Lagrangian's curvature then gives the size of those terms.
        curvature: Array | float = 0.0
        if multipliers[self.linear_count :].any():
            curvature = np.nan_to_num(abs(self.hessian(problem, at.y, multipliers)) @ problem.accuracy.size)
        box, modulus = self.bounds_with_integers_fixed(problem, at.y), np.zeros(len(at.y))
        return residual_bound(problem, at, gradient, G, values, multipliers, box, modulus, curvature)

    @cached_property
    def split_indicators(self) -> tuple[Formulas, list[IndicatorConstraint]]:
        """The formulas without the constraints that are linear once a few binaries are fixed, and those constraints."""
        return self.formulas.split_indicators(self.integer & (self.lb == 0) & (self.ub == 1))

    @property
    def program(self) -> NonlinearProgram | None:
        """The player's problem for Ipopt, or None if there is too little time to build it.

        It is built once, and is shared with the copies that have fixed integers.
        """
        original = self._original
        if original._program is None and self.clock.allows(
            IPOPT_SETUP_SECONDS_PER_DERIVATIVE_STEP * self.formulas.second_derivative_steps
        ):
            original._program = NonlinearProgram(*self.formulas.weighted_program(self.A), self.clock)
        return original._program
