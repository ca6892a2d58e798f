"""The tests by which one player rules boxes out of the interval search.

No point of a box is an equilibrium if any of these holds:

1. The player's cost is undefined throughout the box, or one of its constraints is violated throughout.
2. One strategy y is feasible against every point of the box, and lowers the player's cost at each. Candidates for y are
   compared at the centre, and interval arithmetic then checks the best one.
3. A partial derivative of the cost keeps one sign on the box, and no constraint blocks a move downhill. Then only the
   downhill face remains. That face goes too if the variable is continuous and can move on beyond it.

An `Enclosure` holds a function's range, central value and gradient over each box. The cost is enclosed term by term, as
a function of the player's own variables and of parameters that are linear in the rivals' variables.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.expressions.boxes import (
    Boxes,
    combined_domain,
    free_directions,
    lower_bound_of_sum,
    may_be_feasible,
    violation_terms,
)
from pyomo_gnep.expressions.enclosures import Domain, Enclosure
from pyomo_gnep.expressions.intervals import Intervals
from pyomo_gnep.search.state import Search
from pyomo_gnep.thresholds import (
    FEASIBILITY_TOL,
    INTERVAL_INFINITY,
    INTERVAL_SEARCH_MARGIN,
    ROUNDING_ERROR,
    SOLVE_ERROR,
)

# Boxes are split down to this relative width, since no Newton step finds an equilibrium at a kink.
MIN_RELATIVE_BOX_WIDTH = SOLVE_ERROR / 10
# A grid of about this many strategies is tried as deviations in every box.
DEVIATION_GRID_SIZE = 64
# So are this many of the player's latest best responses.
MAX_STORED_RESPONSES = 32
# So are the points at these multiples of a box's width from its centre, along each of the player's variables.
DEVIATION_STEP_WIDTHS = (1.0, 4.0, 32.0)


class PlayerTest:
    """Narrows boxes to the points from which player k may have no reason to deviate."""

    def __init__(self, search: Search, k: int) -> None:
        game = self._game = search.game
        self.k, self._own, self._clock = k, game.slices[k], search.clock
        self._lb, self._ub, self._integer = game.lb[self._own], game.ub[self._own], game.integer[self._own]
        self._formulas, parameter_matrix = search.certifier.oracles.formulas(k)
        self._parameter_matrix = dense(parameter_matrix)

        # The player's linear constraints come first, and its nonlinear ones follow.
        constraints = game.constraints_of(k)
        self._A = dense(game.constraints.A[constraints[constraints < game.constraints.A.shape[0]]])
        is_nonlinear_in = np.zeros((len(game.constraints), game.n), bool)
        is_nonlinear_in[game.constraints.sparsity] = game.constraints.sparsity[0] >= game.constraints.A.shape[0]
        self._is_nonlinear_in = is_nonlinear_in[constraints]
        lower, upper = game.constraints.lower[constraints], game.constraints.upper[constraints]
        tol = _feasibility_tolerances(self._A, lower, upper)
        self._limits = lower, upper
        self._relaxed_limits = lower - tol, upper + tol
        self._tightened_limits = lower + 2 * tol, upper - 2 * tol
        # A continuous deviation gets no tolerance on a nonlinear constraint. Where that is flat, a tiny violation
        # would allow a long step.
        deviation_limits = self._relaxed_limits if self._integer.all() else self._limits
        self._nonlinear_deviation_limits = [limits[len(self._A) :] for limits in deviation_limits]
        lowest, highest = (limits[: len(self._A)] for limits in self._relaxed_limits)
        nonlinear_lower, nonlinear_upper = self._nonlinear_deviation_limits
        self._deviation_limits = np.r_[lowest, nonlinear_lower], np.r_[highest, nonlinear_upper]

        # Strategies are stored as columns.
        cells = Boxes.from_bounds(self._lb, self._ub, self._integer).split_until(2, DEVIATION_GRID_SIZE)
        self._grid = np.hstack([cells.low, cells.high[:, -1:]])
        self._responses = np.zeros((len(self._lb), 0))

    def store_response(self, y: Array) -> None:
        self._responses = np.column_stack([self._responses[:, 1 - MAX_STORED_RESPONSES :], y])

    def narrow(self, boxes: Boxes) -> tuple[Boxes, Array, Array]:
        """Return the narrowed boxes, an estimate of the player's gain in each, and a mask of those that survive."""
        self._clock.work += self._formulas.tape.instruction_count * (150 + len(boxes) * (self._game.n / 20 + 0.5))
        parameters = boxes.linear_enclosures(self._parameter_matrix)
        terms, nonlinear = self._formulas.enclosures(boxes.variables()[self._own], parameters)
        constraints, domain = boxes.linear_enclosures(self._A) + nonlinear, combined_domain(terms, boxes)
        kept = (domain < Domain.NOWHERE) & may_be_feasible(constraints, *self._relaxed_limits, boxes)
        Y, gains = self._best_deviations(boxes)
        kept &= ~((gains > 0) & self._gains_throughout(boxes, Y, terms, constraints, parameters))
        narrowed, is_dropped = self._monotonicity_test(boxes, terms, constraints, domain)
        return narrowed, gains, kept & ~is_dropped

    def _monotonicity_test(
        self, boxes: Boxes, terms: list[Enclosure], constraints: list[Enclosure], domain: Array
    ) -> tuple[Boxes, Array]:
        """Return the boxes reduced to their downhill faces, and a mask of those where the descent goes on beyond."""
        game = self._game
        gradient = sum((term.gradient for term in terms), Intervals.of(np.zeros(boxes.low.shape)))
        variable_sizes = np.where(game.integer[:, None], 1.0, np.maximum(np.abs(boxes.centre), 1.0))
        margin = INTERVAL_SEARCH_MARGIN * _min_total_magnitude(terms) / variable_sizes
        is_tested = (game.owner == self.k)[:, None] & (domain <= Domain.EDGE)
        prefers_lower, prefers_higher = is_tested & (gradient.low > margin), is_tested & (gradient.high < -margin)

        can_fall, can_rise = free_directions(constraints, *self._deviation_limits, boxes)
        low = np.where(prefers_higher & can_rise, boxes.high, boxes.low)
        high = np.where(prefers_lower & can_fall, boxes.low, boxes.high)

        # A step out of the box needs strictly inactive constraints, and a cost that is defined around the box.
        can_fall, can_rise = free_directions(constraints, *self._tightened_limits, boxes, self._is_nonlinear_in)
        leaves_below = prefers_lower & can_fall & (boxes.low > game.lb[:, None])
        leaves_above = prefers_higher & can_rise & (boxes.high < game.ub[:, None])
        leaves_box = ((leaves_below | leaves_above) & ~game.integer[:, None]).any(axis=0) & (domain == Domain.INSIDE)
        return Boxes(low, high, game.integer), leaves_box

    def _best_deviations(self, boxes: Boxes) -> tuple[Array, Array]:
        """Return a column for each box with the candidate strategy that is best at its centre, and the gains there.

        A candidate must satisfy the linear constraints throughout the box. The gain is zero where none is feasible.
        """
        own, each, size = self._own, np.arange(len(boxes)), len(self._lb)
        centre, width = boxes.centre[own, None], np.maximum(boxes.high - boxes.low, boxes.integer[:, None])[own, None]
        min_width = MIN_RELATIVE_BOX_WIDTH * np.maximum(np.abs(centre), 1.0) * ~self._integer[:, None, None]
        width = np.maximum(width, min_width)
        moves = np.hstack([sign * step * np.eye(size) for step in DEVIATION_STEP_WIDTHS for sign in (1, -1)])
        stored = np.hstack([self._grid, self._responses])[:, :, None].repeat(len(boxes), axis=2)
        # The axes of Y are the variable, the strategy and the box. Strategy 0 is the centre, and no candidate.
        Y = np.concatenate([centre, centre + moves[:, :, None] * width, stored], axis=1)
        Y = np.clip(Y.T, np.maximum(self._lb, -2 * INTERVAL_INFINITY), np.minimum(self._ub, 2 * INTERVAL_INFINITY)).T
        Y[:, 1:], is_feasible = self._repair_linear_constraints(Y[:, 1:], boxes)
        terms, nonlinear = self._formulas.values(Y, (self._parameter_matrix @ boxes.centre)[:, None])
        lower, upper = self._nonlinear_deviation_limits
        is_feasible &= ((lower[:, None, None] <= nonlinear) & (nonlinear <= upper[:, None, None]))[:, 1:].all(axis=0)
        costs = terms.sum(axis=0)
        candidate_costs = np.where(is_feasible & np.isfinite(costs[1:]), costs[1:], np.inf)
        best = candidate_costs.argmin(axis=0)
        gains = np.where(np.isfinite(costs[0]), costs[0], np.inf) - candidate_costs[best, each]
        return Y[:, 1 + best, each], np.where(np.isfinite(candidate_costs[best, each]), gains, 0.0)

    def _repair_linear_constraints(self, Y: Array, boxes: Boxes) -> tuple[Array, Array]:
        """Move the strategies until they satisfy the linear constraints, wherever in the box the rivals are.

        Each constraint is repaired by its last variable, a continuous one if it has any. Return the strategies, and a
        mask, by strategy and box, of those that then satisfy all constraints.
        """
        own, is_feasible = self._own, np.ones(Y.shape[1:], bool)
        rivals_A = self._A.copy()
        rivals_A[:, own] = 0.0
        rival_terms = Intervals.image(rivals_A, boxes.low, boxes.high)
        full_lower, full_upper = (limits[: len(rivals_A), None] for limits in self._limits)
        # These limits on the player's own terms hold against the worst case of the rivals' terms.
        lower, upper = (full_lower - rival_terms.low).astype(float), (full_upper - rival_terms.high).astype(float)
        lower_error = ROUNDING_ERROR * np.abs(rival_terms.low).astype(float)
        upper_error = ROUNDING_ERROR * np.abs(rival_terms.high).astype(float)
        # The second pass removes the first one's rounding error.
        for r, row in 2 * list(enumerate(self._A[:, own])):
            continuous = np.flatnonzero((row != 0) & ~self._integer)
            i = continuous[-1] if len(continuous) else np.flatnonzero(row)[-1]
            values = np.tensordot(row, Y, 1)
            shift = (np.clip(values, lower[r] + lower_error[r], upper[r] - upper_error[r]) - values) / row[i]
            integral_shift = np.sign(shift) * np.ceil(np.abs(shift) - FEASIBILITY_TOL)
            Y[i] = np.clip(Y[i] + (integral_shift if self._integer[i] else shift), self._lb[i], self._ub[i])
        for r, row in enumerate(self._A[:, own]):
            # The tolerance is purely relative. An absolute one would let a player whose variables are all zero gain
            # by a violation, and such a player has no terms beside which that gain would be negligible.
            values, error = np.tensordot(row, Y, 1), 2 * ROUNDING_ERROR * np.tensordot(np.abs(row), np.abs(Y), 1)
            is_feasible &= (values + error >= lower[r] - lower_error[r]) & (values - error <= upper[r] + upper_error[r])
        return Y, is_feasible

    def _gains_throughout(
        self, boxes: Boxes, Y: Array, terms: list[Enclosure], constraints: list[Enclosure], parameters: list[Enclosure]
    ) -> Array:
        """Test, for each box, whether its column of Y is feasible and lowers the cost at each feasible point of it."""
        new_terms, nonlinear = self._formulas.enclosures([Enclosure.constant(y, self._game.n) for y in Y], parameters)
        is_feasible = combined_domain(new_terms + nonlinear, boxes) <= Domain.EDGE
        for constraint, lower, upper in zip(nonlinear, *self._nonlinear_deviation_limits):
            is_feasible &= (constraint.range.low >= lower) & (constraint.range.high <= upper)
        # Subtracting term by term cancels the rivals' common effect. A penalty term stays apart from its new value,
        # so that the bound can replace it by a tangent.
        decreases = [old - new for old, new in zip(terms, new_terms) if old.penalty is None]
        decreases += [term for old, new in zip(terms, new_terms) if old.penalty is not None for term in (old, -new)]
        min_gain = lower_bound_of_sum(decreases, violation_terms(constraints, *self._relaxed_limits), boxes)
        return is_feasible & (min_gain > INTERVAL_SEARCH_MARGIN * _min_total_magnitude(terms + new_terms))


def _feasibility_tolerances(A: Array, lower: Array, upper: Array) -> Array:
    """Return the violation that each constraint is allowed. The first ones are linear, with the coefficients A.

    It is tiny, since a box may shrink to a face with this violation, and the certifier must accept the points there.
    """
    limits = np.abs([lower, upper])
    min_coefficient = np.ones(len(lower))
    min_coefficient[: len(A)] = np.where(A != 0, np.abs(A), 1.0).min(axis=1, initial=1.0)
    return ROUNDING_ERROR * np.where(np.isfinite(limits), limits, 0.0).max(axis=0) + SOLVE_ERROR * min_coefficient


def _min_total_magnitude(terms: Sequence[Enclosure]) -> Array:
    """Return a lower bound on Σ|term| over each box, raised so that a margin taken from it cannot underflow to zero."""
    return sum((term.range.magnitude.low for term in terms), np.array(np.finfo(float).tiny / INTERVAL_SEARCH_MARGIN))
