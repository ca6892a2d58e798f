"""Global minimisation of a nonlinear cost in a few variables over a box, by interval branch and bound.

A box is bounded below by the better of its plain enclosure and the mean-value form f(c) + ∇f(box)'(box − c). This is
quicker than SCIP in so few dimensions, and it can search an unbounded range.
"""

import numpy as np

from ..clock import Clock
from ..errors import Unsupported
from ..expressions.intervals import FARTHEST, Intervals
from ..expressions.tape import Tape
from ..matrices import Array

PARTS = 8  # of each box, at each level
LEVELS = 60
MOST_BOXES = 20_000


def bisect(tape: Tape, p: Array, lb: Array, ub: Array, start: Array, gap: float, clock: Clock) -> tuple[Array, float]:
    """The best point found, and how far below its cost the minimum can be: infinite if that was not shown.

    `tape` maps (y, p) to the cost and its gradient.
    """

    def enclose(low: Array, high: Array) -> list[Intervals]:
        (cost,), gradient = tape.run([[Intervals(*ends, 0.0) for ends in zip(low, high)], p.tolist()])
        return [Intervals.of(term) + np.zeros(low.shape[1]) for term in (cost, *gradient)]

    low, high = np.maximum(lb, -FARTHEST)[:, None], np.minimum(ub, FARTHEST)[:, None]
    best, least, floor = start, np.inf, np.inf
    try:
        least = float(np.nan_to_num(enclose(start[:, None], start[:, None])[0].high[0], nan=np.inf))
        for _ in range(LEVELS):
            low, high = _split(low, high)
            cost, *gradient = enclose(low, high)
            # Where the cost is monotone, the corner downhill is the best point and gives an exact bound.
            slopes = np.array([(term.low, term.high) for term in gradient])
            centre = np.where(slopes[:, 0] >= 0, low, np.where(slopes[:, 1] <= 0, high, (low + high) / 2))
            at_centre = enclose(centre, centre)[0]
            values = np.where(np.isnan(at_centre.high), np.inf, at_centre.high)
            if values.min() < least:
                best, least = centre[:, values.argmin()].copy(), float(values.min())
            mean_value = sum(
                (term * Intervals(*ends) for term, *ends in zip(gradient, low - centre, high - centre)), at_centre
            )
            bounds = np.where(np.isnan(cost.low), np.inf, np.fmax(cost.low, mean_value.low))
            open_boxes = bounds < least - gap
            floor = min(floor, bounds[~open_boxes].min(initial=np.inf))
            low, high = low[:, open_boxes], high[:, open_boxes]
            clock.work += tape.steps * (50 + len(bounds) / 20)
            if not low.size:
                return best, max(least - floor, 0.0)
            if low.shape[1] * PARTS > MOST_BOXES or clock.expired:
                break
    except Unsupported:
        pass
    return best, np.inf


def _split(low: Array, high: Array) -> tuple[Array, Array]:
    """Cut each box across its widest side, evenly in asinh(y), which is logarithmic far from zero."""
    start, width = np.arcsinh(low), np.arcsinh(high) - np.arcsinh(low)
    widest = np.arange(len(low))[:, None] == width.argmax(axis=0)
    edges = [low, *(np.clip(np.sinh(start + width * part / PARTS), low, high) for part in range(1, PARTS)), high]
    return np.hstack([np.where(widest, edge, low) for edge in edges[:-1]]), np.hstack(
        [np.where(widest, edge, high) for edge in edges[1:]]
    )
