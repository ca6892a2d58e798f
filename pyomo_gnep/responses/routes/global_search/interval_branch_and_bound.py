"""The global best response of a player with a few variables and any functions, by interval branch and bound.

The variables may be continuous or integer, and need no bounds. The search is breadth first, and each level treats all
boxes as one array:

1. Split each box, and narrow it to the linear constraints.
2. Evaluate the centres, and keep the best feasible one as the incumbent.
3. Bound the cost over each box from below: by its terms' ranges, by their mean-value forms, and by adding a multiple of
   a constraint that may be active (expressions/boxes.py).
4. Discard the boxes that are infeasible, or cannot beat the incumbent by more than the target gap.
5. Where the cost is monotone in a variable and no constraint blocks the move, shrink the box to its downhill face.

A missing bound is replaced by INTERVAL_INFINITY. Beyond that, only a few points are tried.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.boxes import (
    Boxes,
    combined_domain,
    free_directions,
    lower_bound_of_sum,
    may_be_feasible,
    violation_terms,
)
from pyomo_gnep.expressions.enclosures import Domain, Enclosure
from pyomo_gnep.expressions.formulas import Formulas
from pyomo_gnep.expressions.intervals import Intervals
from pyomo_gnep.expressions.rounded import Rounded
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import OracleProtocol, Route
from pyomo_gnep.thresholds import (
    FAR_GAIN_MARGIN,
    FAR_SAMPLE_DISTANCES,
    INTERVAL_ZERO,
    ROUNDING_ERROR,
    ROUTE_GAP_SHARE,
    SOLVE_ERROR,
)

# The player may have this many free variables besides its binaries.
MAX_INTERVAL_RESPONSE_VARIABLES = 4
# It may have this many binaries, each of which doubles the number of boxes once.
MAX_INTERVAL_RESPONSE_BINARIES = 6
# Each split cuts a box into this many parts.
RESPONSE_BOX_PARTS = 4
# Fewer boxes than this cost no more to evaluate than one, so they are split again at once.
MIN_RESPONSE_BOXES = 48
# A search that grows past this many boxes seldom ends.
MAX_RESPONSE_BOXES = 30_000
# This many levels are enough to narrow a few variables from INTERVAL_INFINITY to INTERVAL_ZERO.
MAX_RESPONSE_LEVELS = 200
# A local search runs once in this many levels, since centres seldom lie on an active constraint or a penalty's minimum.
LEVELS_PER_LOCAL_SEARCH = 4
# This is reported when the search runs out of boxes, levels or time.
OPEN_INTERVAL_GAP_MESSAGE = "interval arithmetic could not close the gap"


class IntervalBranchAndBound(Route[Player]):
    """Interval branch and bound, for a player with few variables and no nonlinear equality."""

    proof = "interval branch and bound"
    is_costly = True

    @staticmethod
    def takes(player: Player) -> bool:
        width = player.ub - player.lb
        binaries = int((player.integer & (width == 1)).sum())
        others = (width > 0).sum() - binaries
        return binaries <= MAX_INTERVAL_RESPONSE_BINARIES and others <= MAX_INTERVAL_RESPONSE_VARIABLES

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        linear = self.player.linear_count
        # No box has its centre on a nonlinear equality, and SCIP does well on such problems.
        if (problem.lower[linear:] == problem.upper[linear:]).any():
            return None
        if isinstance(self.player, QuadraticPlayer):
            # The formula of a quadratic cost takes the current strategy and the gradient there as its parameters.
            parameters = np.r_[problem.y, problem.gradient]
            problem = replace(problem, rivals=Rounded(parameters, np.zeros(len(parameters))))
        search = _BoxSearch(self._nonlinear_player, problem, self.oracle)
        try:
            # Half of the time is left for the routes that follow.
            with self.player.clock.at_most(problem.seconds / 2):
                gap = search.run(None if best is None or best.is_infeasible else best.y)
        except Unsupported:
            return None
        if search.incumbent is None:
            return problem.infeasible(self.proof) if gap == 0 else None
        if (far := self._better_far_point(problem, search.incumbent)) is not None:
            return far
        found = self.player.deviation(problem, search.incumbent)
        return found and (found.proved(self.proof, gap) if gap < np.inf else found.unproved(OPEN_INTERVAL_GAP_MESSAGE))

    def _better_far_point(self, problem: Problem, y: Array) -> Response | None:
        """Return a strategy beyond the boxes that is clearly cheaper than y, or None if the samples show none.

        For example, 1000·x − x^1.05 turns negative only at 1e60. Each sample moves one unbounded variable of y.
        """
        player, samples = self._nonlinear_player, []
        for bounds, sign in ((player.ub, 1.0), (player.lb, -1.0)):
            for i in np.flatnonzero(np.isinf(bounds)).tolist():
                samples += [np.where(np.arange(len(y)) == i, sign * distance, y) for distance in FAR_SAMPLE_DISTANCES]
        if not samples:
            return None
        Y = np.column_stack(samples)
        is_feasible = player.satisfies_constraints(problem, Y)
        is_cheaper = player.costs(problem, Y) < player.costs(problem, y[:, None])
        for far in Y.T[is_feasible & is_cheaper]:
            gain = player.gain_with_error(replace(problem, y=y), far)
            if gain.value > FAR_GAIN_MARGIN * gain.error + problem.accuracy.bound_tol:
                return self.player.deviation(problem, far)
        return None

    @cached_property
    def _nonlinear_player(self) -> NonlinearPlayer:
        """The player with its cost as a formula, which can be evaluated on intervals."""
        player = self.player
        if isinstance(player, NonlinearPlayer):
            return player
        assert isinstance(player, QuadraticPlayer)
        domain = player.lb, player.ub, player.integer
        return NonlinearPlayer(Formulas.from_quadratic(player.Q), dense(player.A), *domain, player.clock, 1)


class _BoxSearch:
    """One run of the branch and bound. `incumbent` is the best feasible strategy so far, or None."""

    def __init__(self, player: NonlinearPlayer, problem: Problem, oracle: OracleProtocol) -> None:
        self._player, self._problem, self._oracle = player, problem, oracle
        self._rivals = [Enclosure.constant(value, len(player.lb)) for value in problem.rivals.value[:, None]]
        tol = SOLVE_ERROR * np.maximum(np.abs([problem.lower, problem.upper]), 1.0)
        self._relaxed_limits = problem.lower - tol[0], problem.upper + tol[1]
        self.incumbent: Array | None = None
        self._incumbent_cost = Intervals.of(np.inf)
        self._incumbent_gain = 0.0

    def run(self, known: Array | None) -> float:
        """Search, and return how far the minimum can lie below the incumbent's cost.

        That gap is infinite if the search gives up, and zero if every box is infeasible. The first incumbent is the
        better of the current strategy and `known`, if either is feasible.
        """
        player, problem, linear = self._player, self._problem, self._player.linear_count
        starts = player.clip(np.column_stack([problem.y, problem.y if known is None else known]))
        self._evaluate(Boxes(starts, starts, player.integer))
        boxes = player.bounding_box(problem)
        closed_bound = np.inf  # The least lower bound of any box that was discarded.
        for level in range(1, MAX_RESPONSE_LEVELS):
            boxes = boxes.split_until(RESPONSE_BOX_PARTS, MIN_RESPONSE_BOXES)
            boxes = boxes.feasible_parts(dense(player.A), problem.lower[:linear], problem.upper[:linear])
            if not len(boxes):
                break
            terms, constraints = self._evaluate(boxes)
            bounds = self._lower_bounds(terms, constraints, boxes)
            if level % LEVELS_PER_LOCAL_SEARCH == 0 and (len(player.lb) > 1 or not player.is_on_box):
                self._local_search(boxes.centre[:, bounds.argmin()])
            may_improve = bounds < self._incumbent_cost.low - self._target_gap
            is_open = may_improve & ~boxes.is_narrower(ROUNDING_ERROR, INTERVAL_ZERO)
            closed_bound = min(closed_bound, bounds[~is_open].min(initial=np.inf))
            boxes = self._downhill_faces(terms, constraints, boxes)[is_open]
            if len(boxes) * RESPONSE_BOX_PARTS > MAX_RESPONSE_BOXES or player.clock.expired:
                return np.inf
        if len(boxes):
            return np.inf
        return 0.0 if closed_bound == np.inf else float(self._incumbent_cost.low - closed_bound)

    @property
    def _target_gap(self) -> float:
        """The gap that may be left. It is zero where only integers move, since any decrease then refutes the point."""
        if self._player.integer.all():
            return 0.0
        accuracy = self._problem.accuracy
        return ROUTE_GAP_SHARE * max(accuracy.allowance, accuracy.tol * self._incumbent_gain)

    def _evaluate(self, boxes: Boxes) -> tuple[list[Enclosure], list[Enclosure]]:
        """Update the incumbent from the centres. Return enclosures of the cost's terms and of the constraints."""
        player, problem = self._player, self._problem
        player.clock.work += player.formulas.tape.instruction_count * (40 + len(boxes) * len(player.lb) / 10)
        terms, nonlinear_constraints = player.formulas.enclosures(boxes.variables(), self._rivals)
        costs = sum((term.centre for term in terms), Intervals.of(np.zeros(len(boxes))))
        is_better = player.satisfies_constraints(problem, boxes.centre) & (costs.high < self._incumbent_cost.high)
        # If the cost is undefined in a part of a box, it may be undefined at the centre.
        if (is_better & (combined_domain(terms, boxes) > Domain.EDGE)).any():
            is_better &= ~np.isnan(player.costs(problem, boxes.centre))
        if is_better.any():
            j = int(np.where(is_better, costs.high, np.inf).argmin())
            gain = player.gain(problem, boxes.centre[:, j])
            if not np.isnan(gain):
                self.incumbent, self._incumbent_cost = boxes.centre[:, j], costs[j]
                self._incumbent_gain = gain if gain < np.inf else 0.0
        return terms, boxes.linear_enclosures(dense(player.A)) + nonlinear_constraints

    def _local_search(self, start: Array) -> None:
        """Run the player's heuristics from this point, and update the incumbent from their result."""
        found = self._oracle.find(replace(self._problem, starts=(start,)))
        if found is not None:
            self._evaluate(Boxes(found.y[:, None], found.y[:, None], self._player.integer))

    def _lower_bounds(self, terms: list[Enclosure], constraints: list[Enclosure], boxes: Boxes) -> Array:
        """Return a lower bound on the cost over each box. It is infinite if the box holds no strategy."""
        violations = violation_terms(constraints, self._problem.lower, self._problem.upper)
        bounds = lower_bound_of_sum(terms, violations, boxes)
        may_be_defined = combined_domain(terms, boxes) < Domain.NOWHERE
        return np.where(may_be_feasible(constraints, *self._relaxed_limits, boxes) & may_be_defined, bounds, np.inf)

    def _downhill_faces(self, terms: list[Enclosure], constraints: list[Enclosure], boxes: Boxes) -> Boxes:
        """Fix each variable at its cheaper end, wherever the cost is monotone in it and nothing blocks it."""
        gradient = sum((term.gradient for term in terms), Intervals.of(0.0))
        can_fall, can_rise = free_directions(constraints, *self._relaxed_limits, boxes)
        is_defined = combined_domain(terms, boxes) <= Domain.EDGE
        falls = is_defined & can_fall & (gradient.low >= 0)
        rises = is_defined & can_rise & (gradient.high <= 0) & ~falls
        return Boxes(np.where(rises, boxes.high, boxes.low), np.where(falls, boxes.low, boxes.high), boxes.integer)
