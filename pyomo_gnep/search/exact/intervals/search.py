"""The exact search of any game in a few variables, by interval arithmetic on boxes of points.

A box is narrowed, or dropped, where it is shown to hold no equilibrium that is wanted:

- it violates a constraint, or some player can lower its cost throughout it (players.py);
- a market cannot clear in it (markets.py);
- the best equilibrium is sought, and no point of the box can improve on the best one so far (objective.py).

The other boxes are split, those of least regret first, until they lie at equilibria that are already listed. The regret
is the most that a player can lower its cost by deviating alone. If no box is left, the list is complete.

`interval_search` is a source: a generator of test points, which yields None to let the other sources run. The driver
certifies and polishes those points, and lists the equilibria among them in `search.found`.
"""

from collections.abc import Generator, Iterator

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.boxes import Boxes
from pyomo_gnep.search.candidates import Candidate, Exhausted, Points
from pyomo_gnep.search.state import Search
from pyomo_gnep.thresholds import DISTINCT_TOL, FEASIBILITY_TOL, INTERVAL_ZERO, UNPOLISHED_COPY_DISTANCE

from .markets import MarketTest
from .objective import ObjectiveTest
from .players import MIN_RELATIVE_BOX_WIDTH, PlayerTest

# A side of a box is split into this many pieces.
PIECES_PER_SIDE = 4
# This many boxes are split in one step.
BOXES_PER_STEP = 64
# Up to this many pieces cost no more than one, so a step with so few splits each side into twice as many.
SMALL_STEP_PIECES = 200
# In the choice of a side, being wider by a factor e, or an integer's, is worth this share of the pieces that survive.
WIDE_SIDE_PREFERENCE = 0.03
# The search gives up when more boxes than this are open, since it then seldom ends.
MAX_OPEN_BOXES = 100_000
# It also gives up when more boxes than this have shrunk to points without a decision, as on a continuum of equilibria.
MAX_UNDECIDED_BOXES = 100
# A box that survives to this relative width lacks the right deviation, so the costly best-response methods are run.
GLOBAL_RESPONSE_BOX_WIDTH = 1e-4
# The centre of the most promising box is offered once in this many steps.
STEPS_PER_OFFERED_CENTRE = 3


def interval_search(search: Search) -> Points:
    """Run the search, unless the game has a function that interval arithmetic does not cover."""
    try:
        yield from _IntervalSearch(search).points()
    except Unsupported:
        return


class _IntervalSearch:
    """The tests that narrow boxes, and the record of the boxes that none of them could decide."""

    def __init__(self, search: Search) -> None:
        game = search.game
        self._search, self._game, self._A = search, game, dense(game.constraints.A)
        self._players = [PlayerTest(search, k) for k in range(game.optimising_players) if game.sizes[k]]
        self._markets = [MarketTest(search, market) for market in range(len(game.markets))]
        self._objective = None if search.ranking is None else ObjectiveTest(search, search.ranking)
        self._retried_centres: set[bytes] = set()
        self._undecided_count = 0

    def points(self) -> Points:
        """Work through a stack of open boxes. A search that gives up ends without yielding `Exhausted`."""
        game, found = self._game, self._search.found
        stack, steps = Boxes.from_bounds(game.lb, game.ub, game.integer).split_until(PIECES_PER_SIDE, BOXES_PER_STEP), 0
        while len(stack):
            will_not_end = found.has_continuum if self._objective is None else self._objective.has_stalled
            if len(stack) > MAX_OPEN_BOXES or self._undecided_count > MAX_UNDECIDED_BOXES or will_not_end:
                return
            stack, boxes = stack[:-BOXES_PER_STEP], self._split(stack[-BOXES_PER_STEP:])
            boxes = boxes[~self._are_listed(boxes)]
            if len(boxes) and steps % STEPS_PER_OFFERED_CENTRE == 0:
                yield from self._offer_centre(boxes[-1:])
            boxes = yield from self._remove_points(boxes)
            stack, steps = stack.joined(boxes), steps + 1
            yield None
        yield Exhausted(variational_only=False, is_conclusive=not self._undecided_count)

    def _split(self, boxes: Boxes) -> Boxes:
        """Try a split across each side of each box, and choose the one of which the fewest pieces survive the tests.

        Return the surviving pieces of the chosen splits, with those of least estimated regret last.
        """
        game, linear = self._game, len(self._A)
        is_worth_splitting = boxes.widths > np.minimum(DISTINCT_TOL, boxes.widths.max(axis=0) / 2)
        is_worth_splitting[0] |= ~is_worth_splitting.any(axis=0)
        # Each trial is a pair of a side and a box, and `trial` says from which of them each piece came.
        sides, parents = np.nonzero(is_worth_splitting)
        count = PIECES_PER_SIDE if len(sides) * PIECES_PER_SIDE > SMALL_STEP_PIECES else 2 * PIECES_PER_SIDE
        pieces, trial = boxes[parents].cut(sides, count)
        pieces_made = np.bincount(trial, minlength=len(sides))

        lower, upper = game.constraints.lower[:linear], game.constraints.upper[:linear]
        pieces, regrets = pieces.tightened(self._A, lower, upper), np.zeros(len(pieces))
        kept = pieces.is_nonempty
        for narrow in (test.narrow for test in (self._objective, *self._markets, *self._players) if test is not None):
            pieces, trial, regrets = pieces[kept], trial[kept], regrets[kept]
            if not len(pieces):
                return pieces
            pieces, gains, kept = narrow(pieces)
            regrets = np.fmax(regrets, gains)
        pieces, trial, regrets = pieces[kept], trial[kept], regrets[kept]

        # Among splits of which the same share survives, the one across the widest side wins.
        scores = np.full(boxes.low.shape, np.inf)
        surviving_share = np.bincount(trial, minlength=len(sides)) / np.maximum(pieces_made, 1)
        log_widths = np.log(np.clip(boxes.widths[sides, parents], FEASIBILITY_TOL, 1.0))
        scores[sides, parents] = surviving_share - WIDE_SIDE_PREFERENCE * log_widths
        scores[sides, parents] -= WIDE_SIDE_PREFERENCE * game.integer[sides]
        is_chosen = (scores.argmin(axis=0)[parents] == sides)[trial]
        return pieces[is_chosen][np.argsort(-regrets[is_chosen], kind="stable")]

    def _remove_points(self, boxes: Boxes) -> Generator[Candidate, None, Boxes]:
        """Offer the boxes that are single points, and return those that stay open.

        A box that has just become too narrow to split stays open once more, since a new deviation may rule it out. The
        second time it is dropped, and counts as undecided unless it lies at a listed equilibrium.
        """
        is_point = (boxes.low == boxes.high).all(axis=0)
        yield from (Candidate(x, is_polished=True, is_claimed_unless_refuted=True) for x in boxes.low.T[is_point])
        is_open = ~is_point
        tiny = np.flatnonzero(boxes.is_narrower(MIN_RELATIVE_BOX_WIDTH, INTERVAL_ZERO) & ~is_point)
        if len(tiny):
            yield from self._offer_centre(boxes[tiny[-1:]])
        for j in tiny.tolist():
            # In single precision, a tiny box and its pieces have the same centre.
            key = np.float32(boxes.centre[:, j]).tobytes()
            is_open[j] = key not in self._retried_centres
            self._undecided_count += int(not is_open[j] and not self._are_listed(boxes[j : j + 1])[0])
        self._retried_centres.update(np.float32(x).tobytes() for x in boxes.centre.T[tiny])
        return boxes[is_open]

    def _are_listed(self, boxes: Boxes) -> Array:
        """Test, for each box, whether all of its points count as copies of an equilibrium that is already listed."""
        listed = boxes.is_narrower(DISTINCT_TOL / 2)
        for j in np.flatnonzero(listed).tolist():
            # The half-width of the box takes up the remaining quarter of the tolerance.
            listed[j] = self._search.found.near(boxes.centre[:, j], 0.75 * DISTINCT_TOL).any()
        return listed

    def _offer_centre(self, box: Boxes) -> Iterator[Candidate]:
        """Offer the centre of one box, and store the players' responses there as deviations for later tests."""
        yield Candidate(box.centre[:, 0])
        certifier, found = self._search.certifier, self._search.found
        verdict = certifier.certify(box.centre[:, 0], prove=False)
        if box.is_narrower(GLOBAL_RESPONSE_BOX_WIDTH)[0] and not found.near(verdict.x, UNPOLISHED_COPY_DISTANCE).any():
            certifier.run_costly_routes(verdict)
        for k, response in verdict.responses.items():
            for player in self._players:
                if player.k == k:
                    player.store_response(response.y)
