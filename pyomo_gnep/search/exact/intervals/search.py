"""Source: the exact search of a game in a few variables of any kind, by interval arithmetic on boxes of points.

A box is dropped when it breaks a row, when some player's cost falls throughout it in a direction that nothing blocks,
or when one deviation is feasible and gains throughout it. The other boxes are split, those of least regret first,
until they lie at equilibria that are already listed.
"""

from collections.abc import Generator, Iterator, Sequence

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
from pyomo_gnep.expressions.intervals import Intervals
from pyomo_gnep.search.candidates import Candidate, Exhausted, Points
from pyomo_gnep.search.state import Search
from pyomo_gnep.thresholds import (
    DISTINCT_TOL,
    FEASIBILITY_TOL,
    INTERVAL_INFINITY,
    INTERVAL_SEARCH_MARGIN,
    INTERVAL_ZERO,
    ROUNDING_ERROR,
    SOLVE_ERROR,
    UNPOLISHED_COPY_DISTANCE,
)

from .markets import IntervalMarket
from .objective import IntervalObjective

PARTS = 4  # of a box at each cut
BATCH = 64  # boxes that are split in one step
FEW_BOXES = 200  # so few cost no more than one, so they are cut finer
TIE = 0.03  # of the share that a cut leaves, for each factor e by which its side is narrow
MOST_BOXES = 100_000  # waiting; a search that grows past this seldom ends
MOST_STUCK = 100  # boxes that are points and cannot be settled, as on a continuum of equilibria
GRID = 64  # strategies that every player has in store as deviations
MOST_RESPONSES = 32  # and the latest of its best responses
STEPS = (1.0, 4.0, 32.0)  # further deviations lie this many widths from a box's centre
TINY = SOLVE_ERROR / 10  # relative; a kink is found by no Newton step, only by boxes this narrow
NARROW = 1e-4  # relative; a box that survives to this width lacks the right deviation
OFFER_EVERY = 3  # steps


def interval_search(search: Search) -> Points:
    try:
        yield from _Search(search).points()
    except Unsupported:
        return


class _Search:
    def __init__(self, search: Search) -> None:
        game = search.game
        self._search, self._game, self._A = search, game, dense(game.constraints.A)
        self._players = [_Player(search, k) for k in range(game.optimising_players) if game.sizes[k]]
        self._markets = [IntervalMarket(search, market) for market in range(len(game.markets))]
        self._goal = None if search.ranking is None else IntervalObjective(search, search.ranking)
        self._retried: set[bytes] = set()
        self._stuck = 0

    def points(self) -> Points:
        game, found = self._game, self._search.found
        waiting, steps = Boxes.from_bounds(game.lb, game.ub, game.integer).refined(PARTS, BATCH), 0
        while len(waiting):
            is_hopeless = found.has_continuum if self._goal is None else self._goal.has_had_its_turn
            if len(waiting) > MOST_BOXES or self._stuck > MOST_STUCK or is_hopeless:
                return
            waiting, boxes = waiting[:-BATCH], self._divide(waiting[-BATCH:])
            boxes = boxes[~self._are_listed(boxes)]
            if len(boxes) and steps % OFFER_EVERY == 0:
                yield from self._learn_from(boxes[-1:])
            boxes = yield from self._settle_points(boxes)
            waiting, steps = waiting.joined(boxes), steps + 1
            yield None
        yield Exhausted(variational_only=False, decided=not self._stuck)

    def _divide(self, boxes: Boxes) -> Boxes:
        """Try a cut across each side of each box, and take the one that leaves least. The calmest parts come last."""
        game, linear = self._game, len(self._A)
        is_worth = boxes.widths > np.minimum(DISTINCT_TOL, boxes.widths.max(axis=0) / 2)
        is_worth[0] |= ~is_worth.any(axis=0)
        sides, parents = np.nonzero(is_worth)
        count = PARTS if len(sides) * PARTS > FEW_BOXES else 2 * PARTS
        parts, trial = boxes[parents].cut(sides, count)
        made = np.bincount(trial, minlength=len(sides))
        lower, upper = game.constraints.lower[:linear], game.constraints.upper[:linear]
        parts, regrets = parts.narrowed(self._A, lower, upper), np.zeros(len(parts))
        kept = parts.is_nonempty
        for narrow in (one.narrow for one in (self._goal, *self._markets, *self._players) if one is not None):
            parts, trial, regrets = parts[kept], trial[kept], regrets[kept]
            if not len(parts):
                return parts
            parts, gains, kept = narrow(parts)
            regrets = np.fmax(regrets, gains)
        parts, trial, regrets = parts[kept], trial[kept], regrets[kept]
        # Among cuts that leave the same share, the one across the widest side.
        scores = np.full(boxes.low.shape, np.inf)
        left = np.bincount(trial, minlength=len(sides)) / np.maximum(made, 1)
        scores[sides, parents] = left - TIE * np.log(np.clip(boxes.widths[sides, parents], FEASIBILITY_TOL, 1.0))
        scores[sides, parents] -= TIE * game.integer[sides]
        chosen = (scores.argmin(axis=0)[parents] == sides)[trial]
        return parts[chosen][np.argsort(-regrets[chosen], kind="stable")]

    def _settle_points(self, boxes: Boxes) -> Generator[Candidate, None, Boxes]:
        """Returns the boxes that are still to be examined. One that has just become tiny gets a second look."""
        is_point = (boxes.low == boxes.high).all(axis=0)
        yield from (Candidate(x, is_polished=True, is_claimed_unless_refuted=True) for x in boxes.low.T[is_point])
        is_open, tiny = ~is_point, np.flatnonzero(boxes.is_narrower(TINY, INTERVAL_ZERO) & ~is_point)
        if len(tiny):
            yield from self._learn_from(boxes[tiny[-1:]])
        for j in tiny.tolist():
            key = np.float32(boxes.centre[:, j]).tobytes()
            is_open[j] = key not in self._retried
            self._stuck += int(not is_open[j] and not self._are_listed(boxes[j : j + 1])[0])
        self._retried.update(np.float32(x).tobytes() for x in boxes.centre.T[tiny])
        return boxes[is_open]

    def _are_listed(self, boxes: Boxes) -> Array:
        listed = boxes.is_narrower(DISTINCT_TOL / 2)
        for j in np.flatnonzero(listed).tolist():
            listed[j] = self._search.found.near(boxes.centre[:, j], 0.75 * DISTINCT_TOL).any()
        return listed

    def _learn_from(self, box: Boxes) -> Iterator[Candidate]:
        """Offer its centre, and keep the responses there. A narrow box may need one that only a proof finds."""
        yield Candidate(box.centre[:, 0])
        verdict = self._search.certifier.certify(box.centre[:, 0], prove=False)
        if box.is_narrower(NARROW)[0] and not self._search.found.near(verdict.x, UNPOLISHED_COPY_DISTANCE).any():
            self._search.certifier.run_costly_routes(verdict)
        for k, response in verdict.responses.items():
            for player in self._players:
                if player.k == k:
                    player.remember(response.y)


class _Player:
    def __init__(self, search: Search, k: int) -> None:
        game = self._game = search.game
        self.k, self._own, self._clock = k, game.slices[k], search.clock
        self._formulas, rivals = search.certifier.oracles.formulas(k)
        rows = game.constraints_of(k)
        self._rivals, self._A = dense(rivals), dense(game.constraints.A[rows[rows < game.constraints.A.shape[0]]])
        lower, upper = game.constraints.lower[rows], game.constraints.upper[rows]
        self._limits, room = (lower, upper), _room(self._A, lower, upper)
        self._wide = lower - room, upper + room
        self._tight = lower + 2 * room, upper - 2 * room
        self._lb, self._ub, self._integer = game.lb[self._own], game.ub[self._own], game.integer[self._own]
        # A continuous deviation gets no room on a curved row: where that is flat, a hair would buy a real step.
        self._curved = [limits[len(self._A) :] for limits in (self._wide if self._integer.all() else self._limits)]
        cells = Boxes.from_bounds(self._lb, self._ub, self._integer).refined(2, GRID)
        self._grid, self._responses = np.hstack([cells.low, cells.high[:, -1:]]), np.zeros((len(self._lb), 0))

    def remember(self, y: Array) -> None:
        self._responses = np.column_stack([self._responses[:, 1 - MOST_RESPONSES :], y])

    def narrow(self, boxes: Boxes) -> tuple[Boxes, Array, Array]:
        """The boxes less what the player would leave, a guess at its regret in each, and which are left at all."""
        self._clock.work += self._formulas.tape.steps * (150 + len(boxes) * (self._game.n / 20 + 0.5))
        rivals = boxes.images(self._rivals)
        terms, curved = self._formulas.enclosures(boxes.variables()[self._own], rivals)
        rows, domain = boxes.images(self._A) + curved, domain_of(terms, boxes)
        kept = (domain < Domain.NOWHERE) & may_be_feasible(rows, *self._wide, boxes)
        Y, gains = self._deviations(boxes)
        kept &= ~((gains > 0) & self._gains_throughout(boxes, Y, terms, rows, rivals))
        narrowed, is_left = self._downhill(boxes, terms, rows, domain)
        return narrowed, gains, kept & ~is_left

    def _downhill(
        self, boxes: Boxes, terms: list[Enclosure], rows: list[Enclosure], domain: Array
    ) -> tuple[Boxes, Array]:
        """Where the cost falls throughout a box, only its face downhill remains; and not that, if the way goes on."""
        game = self._game
        slopes = sum((term.gradient for term in terms), Intervals.of(np.zeros(boxes.low.shape)))
        least = (
            INTERVAL_SEARCH_MARGIN
            * _size(terms)
            / np.where(game.integer[:, None], 1.0, np.maximum(np.abs(boxes.centre), 1.0))
        )
        movable = (game.owner == self.k)[:, None] & (domain <= Domain.EDGE)
        falls, rises = movable & (slopes.low > least), movable & (slopes.high < -least)
        can_fall, can_rise = free_directions(rows, *self._wide, boxes)
        narrowed = Boxes(
            np.where(rises & can_rise, boxes.high, boxes.low),
            np.where(falls & can_fall, boxes.low, boxes.high),
            game.integer,
        )
        can_fall, can_rise = free_directions(rows, *self._tight, boxes)
        goes_on = (falls & can_fall & (boxes.low > game.lb[:, None])) | (
            rises & can_rise & (boxes.high < game.ub[:, None])
        )
        return narrowed, (goes_on & ~game.integer[:, None]).any(axis=0) & (domain == Domain.INSIDE)

    def _deviations(self, boxes: Boxes) -> tuple[Array, Array]:
        """For each box, the best of some strategies that the linear rows allow throughout, and its central gain."""
        own, each, size = self._own, np.arange(len(boxes)), len(self._lb)
        centre, width = boxes.centre[own, None], np.maximum(boxes.high - boxes.low, boxes.integer[:, None])[own, None]
        width = np.maximum(width, TINY * np.maximum(np.abs(centre), 1.0) * ~self._integer[:, None, None])
        moves = np.hstack([sign * step * np.eye(size) for step in STEPS for sign in (1, -1)])[:, :, None]
        stored = np.hstack([self._grid, self._responses])[:, :, None].repeat(len(boxes), axis=2)
        Y = np.concatenate([centre, centre + moves * width, stored], axis=1)
        Y = np.clip(Y.T, np.maximum(self._lb, -2 * INTERVAL_INFINITY), np.minimum(self._ub, 2 * INTERVAL_INFINITY)).T
        Y[:, 1:], is_allowed = self._within_linear_rows(Y[:, 1:], boxes)
        terms, curved = self._formulas.values(Y, (self._rivals @ boxes.centre)[:, None])
        lower, upper = self._curved
        is_allowed &= ((lower[:, None, None] <= curved) & (curved <= upper[:, None, None]))[:, 1:].all(axis=0)
        costs = terms.sum(axis=0)
        trials = np.where(is_allowed & np.isfinite(costs[1:]), costs[1:], np.inf)
        best = trials.argmin(axis=0)
        gains = np.where(np.isfinite(costs[0]), costs[0], np.inf) - trials[best, each]
        return Y[:, 1 + best, each], np.where(np.isfinite(trials[best, each]), gains, 0.0)

    def _within_linear_rows(self, Y: Array, boxes: Boxes) -> tuple[Array, Array]:
        """Pull each strategy, by its last variable in each row, to where the rivals can never make it break the row."""
        own, is_allowed = self._own, np.ones(Y.shape[1:], bool)
        others = self._A.copy()
        others[:, own] = 0.0
        used = Intervals.image(others, boxes.low, boxes.high)
        least, most = (limits[: len(others), None] for limits in self._limits)
        lower, upper = (least - used.low).astype(float), (most - used.high).astype(float)
        below, above = (ROUNDING_ERROR * np.abs(end).astype(float) for end in (used.low, used.high))
        # The second pass removes the first one's rounding error.
        for r, row in 2 * list(enumerate(self._A[:, own])):
            candidates = np.flatnonzero((row != 0) & ~self._integer)
            i = candidates[-1] if len(candidates) else np.flatnonzero(row)[-1]
            values = np.tensordot(row, Y, 1)
            shift = (np.clip(values, lower[r] + below[r], upper[r] - above[r]) - values) / row[i]
            whole = np.sign(shift) * np.ceil(np.abs(shift) - FEASIBILITY_TOL)
            Y[i] = np.clip(Y[i] + (whole if self._integer[i] else shift), self._lb[i], self._ub[i])
        for r, row in enumerate(self._A[:, own]):
            # Any absolute room would be a gain for a firm that stays out, and so has no terms to measure it by.
            values, error = np.tensordot(row, Y, 1), 2 * ROUNDING_ERROR * np.tensordot(np.abs(row), np.abs(Y), 1)
            is_allowed &= (values + error >= lower[r] - below[r]) & (values - error <= upper[r] + above[r])
        return Y, is_allowed

    def _gains_throughout(
        self, boxes: Boxes, Y: Array, terms: list[Enclosure], rows: list[Enclosure], rivals: list[Enclosure]
    ) -> Array:
        after, curved = self._formulas.enclosures([Enclosure.constant(y, self._game.n) for y in Y], rivals)
        is_available = domain_of(after + curved, boxes) <= Domain.EDGE
        for row, lower, upper in zip(curved, *self._curved):
            is_available &= (row.range.low >= lower) & (row.range.high <= upper)
        falls = [before - then for before, then in zip(terms, after) if before.penalty is None]
        falls += [part for before, then in zip(terms, after) if before.penalty is not None for part in (before, -then)]
        return is_available & (
            lower_bound_of_sum(falls, violation_terms(rows, *self._wide), boxes)
            > INTERVAL_SEARCH_MARGIN * _size(terms + after)
        )


def _room(A: Array, lower: Array, upper: Array) -> Array:
    """For each row, linear ones first. A box may shrink to a face this far out, which the judge must accept."""
    limits = np.abs([lower, upper])
    least_slope = np.ones(len(lower))
    least_slope[: len(A)] = np.where(A != 0, np.abs(A), 1.0).min(axis=1, initial=1.0)
    return ROUNDING_ERROR * np.where(np.isfinite(limits), limits, 0.0).max(axis=0) + SOLVE_ERROR * least_slope


def _size(terms: Sequence[Enclosure]) -> Array:
    """The least that the terms' sizes add up to in each box, and never so little that a double takes it for zero."""
    return sum((term.range.magnitude.low for term in terms), np.array(np.finfo(float).tiny / INTERVAL_SEARCH_MARGIN))
