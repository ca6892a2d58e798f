"""Route: interval branch and bound, over a few continuous or integer variables, with or without bounds.

A box is bounded below by its terms' ranges, by their mean-value forms, and by adding a multiple of each row that may
be active in it. Where the cost is monotone in a variable, the box shrinks to its face downhill.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.boxes import (
    Boxes,
    domain_of,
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

MOST_VARIABLES = 4  # that can move, binaries aside
MOST_BINARIES = 6  # each doubles the boxes once
PARTS = 4  # of a box at each cut
FEW_BOXES = 48  # so few cost no more than one, so they are split again at once
MOST_BOXES = 30_000  # a search that grows past this seldom ends
LEVELS = 200  # enough to go from FARTHEST to NEAREST in a few variables
POLISH_EVERY = 4  # levels; the centres of boxes seldom lie on an active row or in a narrow valley
TOO_MANY = "interval arithmetic could not close the gap"


class IntervalBranchAndBound(Route[Player]):
    proof = "interval branch and bound"
    is_costly = True

    @staticmethod
    def takes(player: Player) -> bool:
        length = player.ub - player.lb
        binaries = int((player.integer & (length == 1)).sum())
        return binaries <= MOST_BINARIES and (length > 0).sum() - binaries <= MOST_VARIABLES

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        linear = self.player.linear_count
        if (problem.lower[linear:] == problem.upper[linear:]).any():
            return None  # no box has its centre on a curved equality, and SCIP does well on them
        if isinstance(self.player, QuadraticPlayer):
            origin_and_slope = np.r_[problem.y, problem.gradient]
            problem = replace(problem, rivals=Rounded(origin_and_slope, np.zeros(len(origin_and_slope))))
        search = _Search(self._smooth, problem, self.oracle)
        try:
            with self.player.clock.at_most(problem.seconds / 2):
                gap = search.run(None if best is None or best.is_infeasible else best.y)
        except Unsupported:
            return None
        if search.y is None:
            return problem.infeasible(self.proof) if gap == 0 else None
        if (far := self._beyond_farthest(problem, search.y)) is not None:
            return far
        found = self.player.deviation(problem, search.y)
        return found and (found.proved(self.proof, gap) if gap < np.inf else found.unproved(TOO_MANY))

    def _beyond_farthest(self, problem: Problem, y: Array) -> Response | None:
        """A gain that only begins past the boxes, as that of x^1.05 over 1000·x does."""
        player, trials = self._smooth, []
        for ends, sign in ((player.ub, 1.0), (player.lb, -1.0)):
            for i in np.flatnonzero(np.isinf(ends)).tolist():
                trials += [np.where(np.arange(len(y)) == i, sign * distance, y) for distance in FAR_SAMPLE_DISTANCES]
        if not trials:
            return None
        Y = np.column_stack(trials)
        is_better = player.satisfies_constraints(problem, Y) & (
            player.costs(problem, Y) < player.costs(problem, y[:, None])
        )
        for far in Y.T[is_better]:
            gain = player.measured_gain(replace(problem, y=y), far)
            if gain.value > FAR_GAIN_MARGIN * gain.error + problem.accuracy.bound_tol:
                return self.player.deviation(problem, far)
        return None

    @cached_property
    def _smooth(self) -> NonlinearPlayer:
        player = self.player
        if isinstance(player, NonlinearPlayer):
            return player
        assert isinstance(player, QuadraticPlayer)

        domain = player.lb, player.ub, player.integer
        return NonlinearPlayer(Formulas.from_quadratic(player.Q), dense(player.A), *domain, player.clock, 1)


class _Search:
    def __init__(self, player: NonlinearPlayer, problem: Problem, table: OracleProtocol) -> None:
        self._player, self._problem, self._table = player, problem, table
        self._rivals = [Enclosure.constant(value, len(player.lb)) for value in problem.rivals.value[:, None]]
        room = SOLVE_ERROR * np.maximum(np.abs([problem.lower, problem.upper]), 1.0)
        self._limits = problem.lower - room[0], problem.upper + room[1]
        self.y: Array | None = None  # the best strategy
        self._cost = Intervals.of(np.inf)
        self._gain = 0.0

    def run(self, known: Array | None) -> float:
        """Returns how far below the best strategy's cost the minimum can be: zero if there is no strategy."""
        player, problem, linear = self._player, self._problem, self._player.linear_count
        starts = player.clip(np.column_stack([problem.y, problem.y if known is None else known]))
        self._try(Boxes(starts, starts, player.integer))
        boxes, floor = player.bounding_box(problem), np.inf
        for level in range(1, LEVELS):
            boxes = boxes.refined(PARTS, FEW_BOXES).within(
                dense(player.A), problem.lower[:linear], problem.upper[:linear]
            )
            if not len(boxes):
                break
            terms, rows = self._try(boxes)
            bounds = self._lower_bounds(terms, rows, boxes)
            if level % POLISH_EVERY == 0 and (len(player.lb) > 1 or not player.is_on_box):
                self._polish(boxes.centre[:, bounds.argmin()])
            is_open = (bounds < self._cost.low - self._target) & ~boxes.is_narrower(ROUNDING_ERROR, INTERVAL_ZERO)
            floor = min(floor, bounds[~is_open].min(initial=np.inf))
            boxes = self._downhill(terms, rows, boxes)[is_open]
            if len(boxes) * PARTS > MOST_BOXES or player.clock.expired:
                return np.inf
        if len(boxes):
            return np.inf
        return 0.0 if floor == np.inf else float(self._cost.low - floor)

    @property
    def _target(self) -> float:
        """Any gain refutes where only integers move, so there the search is exact."""
        accuracy = self._problem.accuracy
        return (
            0.0 if self._player.integer.all() else ROUTE_GAP_SHARE * max(accuracy.allowance, accuracy.tol * self._gain)
        )

    def _try(self, boxes: Boxes) -> tuple[list[Enclosure], list[Enclosure]]:
        """Keep the best centre. Returns the terms and the rows over the boxes."""
        player, problem = self._player, self._problem
        player.clock.work += player.formulas.tape.steps * (40 + len(boxes) * len(player.lb) / 10)
        terms, curved = player.formulas.enclosures(boxes.variables(), self._rivals)
        at_centres = sum((term.centre for term in terms), Intervals.of(np.zeros(len(boxes))))
        usable = player.satisfies_constraints(problem, boxes.centre) & (at_centres.high < self._cost.high)
        if (usable & (domain_of(terms, boxes) > Domain.EDGE)).any():
            usable &= ~np.isnan(player.costs(problem, boxes.centre))
        if usable.any():
            j = int(np.where(usable, at_centres.high, np.inf).argmin())
            gain = player.gain(problem, boxes.centre[:, j])
            if not np.isnan(gain):
                self.y, self._cost, self._gain = boxes.centre[:, j], at_centres[j], gain if gain < np.inf else 0.0
        return terms, boxes.images(dense(player.A)) + curved

    def _polish(self, start: Array) -> None:
        found = self._table.find(replace(self._problem, starts=(start,)))
        if found is not None:
            self._try(Boxes(found.y[:, None], found.y[:, None], self._player.integer))

    def _lower_bounds(self, terms: list[Enclosure], rows: list[Enclosure], boxes: Boxes) -> Array:
        bounds = lower_bound_of_sum(terms, violation_terms(rows, self._problem.lower, self._problem.upper), boxes)
        possible = may_be_feasible(rows, *self._limits, boxes) & (domain_of(terms, boxes) < Domain.NOWHERE)
        return np.where(possible, bounds, np.inf)

    def _downhill(self, terms: list[Enclosure], rows: list[Enclosure], boxes: Boxes) -> Boxes:
        slopes = sum((term.gradient for term in terms), Intervals.of(0.0))
        can_fall, can_rise = free_directions(rows, *self._limits, boxes)
        defined = domain_of(terms, boxes) <= Domain.EDGE
        falls = defined & can_fall & (slopes.low >= 0)
        rises = defined & can_rise & (slopes.high <= 0) & ~falls
        return Boxes(np.where(rises, boxes.high, boxes.low), np.where(falls, boxes.low, boxes.high), boxes.integer)
