"""Many boxes at once: splitting them, narrowing them to linear rows, and bounding a sum of terms over each."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.activity import tighten_bounds
from pyomo_gnep.algebra.matrices import Array, entries
from pyomo_gnep.thresholds import FEASIBILITY_TOL, INTERVAL_INFINITY, INTERVAL_ZERO, ROUNDING_ERROR

from .enclosures import Domain, Enclosure
from .intervals import Intervals


@dataclass(frozen=True, eq=False)
class Boxes:
    """A column for each box. An integer variable has whole ends."""

    low: Array
    high: Array
    integer: Array

    @staticmethod
    def from_bounds(lb: Array, ub: Array, integer: Array) -> "Boxes":
        return Boxes(np.maximum(lb, -INTERVAL_INFINITY)[:, None], np.minimum(ub, INTERVAL_INFINITY)[:, None], integer)

    def __len__(self) -> int:
        return int(self.low.shape[1])

    def __getitem__(self, chosen: Array | slice) -> "Boxes":
        return Boxes(self.low[:, chosen], self.high[:, chosen], self.integer)

    def joined(self, other: "Boxes") -> "Boxes":
        return Boxes(np.hstack([self.low, other.low]), np.hstack([self.high, other.high]), self.integer)

    @cached_property
    def centre(self) -> Array:
        middle = self.low + (self.high - self.low) / 2
        return np.where(self.integer[:, None], np.floor(middle), middle)

    @cached_property
    def offsets(self) -> Intervals:
        return Intervals(self.low, self.high) - Intervals.of(self.centre)

    @property
    def is_nonempty(self) -> Array:
        """Which boxes do not have their ends crossed."""
        return np.asarray((self.low <= self.high).all(axis=0))

    def is_narrower(self, share: float, unit: float = 1.0) -> Array:
        """Which boxes hold one choice of the integers, and this share of each other variable's size."""
        allowed = share * np.maximum(np.abs(self.centre), unit) * ~self.integer[:, None]
        return np.asarray((self.high - self.low <= allowed).all(axis=0))

    def lattice(self, most: int) -> Array | None:
        """The points of one box or none, where each continuous variable has one value. None if there are too many."""
        if not len(self):
            return self.low
        counts = np.where(self.integer, self.high[:, 0] - self.low[:, 0] + 1, 1.0)
        if counts.prod() > most:
            return None
        strides = np.cumprod(counts[::-1])[::-1] / counts
        return self.low + np.arange(counts.prod()) // strides[:, None] % counts[:, None]

    def images(self, matrix: Array) -> list[Enclosure]:
        """Each row of `matrix @ x`."""
        ranges, centres = (
            Intervals.image(matrix, self.low, self.high),
            Intervals.image(matrix, self.centre, self.centre),
        )
        return [Enclosure.affine(ranges[r], centres[r], row) for r, row in enumerate(matrix)]

    def variables(self) -> list[Enclosure]:
        sides = zip(self.low, self.high, self.centre, np.eye(len(self.low)))
        return [Enclosure.affine(Intervals(low, high), Intervals.of(middle), axis) for low, high, middle, axis in sides]

    def refined(self, parts: int, fewest: int) -> "Boxes":
        """Split once, and again while there are few boxes and that makes more."""
        before, boxes = self, self.split(parts)
        while len(before) < len(boxes) < fewest:
            before, boxes = boxes, boxes.split(parts)
        return boxes

    @cached_property
    def _unit(self) -> Array:
        """A tiny box that is still open may hold a singularity at zero, around which all magnitudes look alike."""
        return np.where(self.is_narrower(FEASIBILITY_TOL), INTERVAL_ZERO, 1.0)

    @cached_property
    def _spans(self) -> Array:
        return np.arcsinh(self.high / self._unit) - np.arcsinh(self.low / self._unit)

    @cached_property
    def widths(self) -> Array:
        """Each side beside its variable's size or, where it spans magnitudes, by their number."""
        width = (self.high - self.low) / np.maximum(np.maximum(np.abs(self.low), np.abs(self.high)), self._unit)
        return np.where(self._spans > 1, np.maximum(width, self._spans), width)

    def split(self, parts: int) -> "Boxes":
        """Across each box's widest side, but first across any integer that has few values."""
        length = self.high - self.low
        is_few = self.integer[:, None] & (length > 0) & (length < parts)
        return self.cut(np.where(is_few, np.inf, self.widths).argmax(axis=0), parts)[0]

    def cut(self, side: Array, parts: int) -> tuple["Boxes", Array]:
        """The parts, and the box that each came from. A side that spans magnitudes is cut evenly in asinh(x)."""
        unit, each = self._unit, np.arange(len(self))
        start, span = np.arcsinh(self.low / unit), self._spans
        low, high, start, span = (array[side, each] for array in (self.low, self.high, start, span))
        whole, shares = self.integer[side], np.linspace(0, 1, parts + 1)[:, None]
        is_long = (span > 1) & ~(whole & (high - low < parts))
        edges = np.clip(
            np.where(is_long, unit * np.sinh(start + span * shares), low + (high - low) * shares), low, high
        )
        edges[0], edges[-1] = low, high
        lows, highs = np.where(whole, np.ceil(edges), edges)[:-1], np.where(whole, np.ceil(edges) - 1, edges)[1:]
        highs[-1] = high
        kept = np.where(whole, lows <= highs, lows < highs)
        kept[0] |= low == high
        parents = np.nonzero(kept)[1]
        children = Boxes(self.low[:, parents], self.high[:, parents], self.integer)
        children.low[side[parents], np.arange(len(parents))] = lows[kept]
        children.high[side[parents], np.arange(len(parents))] = highs[kept]
        is_zero = np.maximum(-children.low, children.high) <= INTERVAL_ZERO
        children.low[is_zero] = children.high[is_zero] = 0.0
        return children, parents

    def within(self, A: Array, lower: Array, upper: Array) -> "Boxes":
        """The parts that can meet `lower <= Ax <= upper`, to rounding error."""
        boxes = self.narrowed(A, lower, upper)
        return boxes[boxes.is_nonempty]

    def narrowed(self, A: Array, lower: Array, upper: Array) -> "Boxes":
        """The same, but a box with no such part stays in its place, with its ends crossed."""
        low, high = self.low.copy(), self.high.copy()
        for row, limit in zip(np.vstack([A, -A]), np.concatenate([upper, -lower])):
            if limit < np.inf:
                low, high = tighten_bounds(entries(row[None]), limit[None], low, high, rounding=ROUNDING_ERROR)
                low[self.integer], high[self.integer] = np.ceil(low[self.integer]), np.floor(high[self.integer])
        return Boxes(low, high, self.integer)


@dataclass(frozen=True, eq=False)
class Minorant:
    """Over each box, a function is at least `constant + slopes'(x − centre)` for some choice of the slopes."""

    constant: Array
    slopes: Intervals

    @staticmethod
    def of(terms: Sequence[Enclosure], boxes: Boxes) -> "Minorant":
        """Each term enters by its mean-value form or, where that is looser, by its range."""
        constant, slopes = Intervals.of(np.zeros(len(boxes))), Intervals.of(np.zeros(boxes.low.shape))
        length = boxes.high - boxes.low
        for term in terms:
            error = np.where(length > 0, (term.gradient.high - term.gradient.low) * length, 0.0).sum(axis=0) / 4
            linear = (term.domain <= Domain.EDGE) & (error < term.range.high - term.range.low)
            constant += Intervals.of(np.where(linear, term.centre.low, term.range.low))
            slopes += Intervals(np.where(linear, term.gradient.low, 0.0), np.where(linear, term.gradient.high, 0.0))
        return Minorant(constant.low, slopes)

    def plus(self, other: "Minorant") -> "Minorant":
        return Minorant((Intervals.of(self.constant) + other.constant).low, self.slopes + other.slopes)

    def plus_multiple(self, z: Enclosure, factor: Array, constant: Array | float = 0.0) -> "Minorant":
        """Add factor·z + constant, where z is defined throughout the box."""
        usable = np.isfinite(factor) & (z.domain <= Domain.EDGE)
        factor, constant = np.where(usable, factor, 0.0), np.where(usable, constant, 0.0)
        return self.plus(Minorant((z.centre * factor + constant).low, z.gradient * factor))

    def cancelling(self, z: Enclosure) -> Array:
        """For each variable, the multiple of z that cancels its slope. One of these gives the best bound."""
        return -(self.slopes.low + self.slopes.high) / (z.gradient.low + z.gradient.high)

    def least(self, boxes: Boxes) -> Array:
        return self.constant + (self.slopes * boxes.offsets).low.sum(axis=0)


def lower_bound_of_sum(terms: Sequence[Enclosure], excesses: Sequence[Enclosure], boxes: Boxes) -> Array:
    """A lower bound on a sum over each box, where each excess is at most zero.

    It is the best of several: by the terms' ranges, by their minorants, with a multiple of one excess added, and with
    one penalty replaced by a tangent. The last two follow an optimum along a row or a narrow valley.
    """
    penalties = [term for term in terms if term.penalty is not None and (term.penalty.z.range.magnitude.low == 0).any()]
    rest = Minorant.of([term for term in terms if term not in penalties], boxes)
    whole = rest.plus(Minorant.of(penalties, boxes)) if penalties else rest
    bounds = [whole.least(boxes), sum((term.range for term in terms), Intervals.of(np.zeros(len(boxes)))).low]
    for term in penalties:
        assert term.penalty is not None
        others, z = rest.plus(Minorant.of([other for other in penalties if other is not term], boxes)), term.penalty.z
        for slopes in others.cancelling(z)[z.gradient.magnitude.high.any(axis=1)]:
            bounds.append(others.plus_multiple(z, *term.penalty.tangents(slopes)).least(boxes))
    for excess in (excess for excess in excesses if (excess.range.high > 0).any()):
        for prices in whole.cancelling(excess)[excess.gradient.magnitude.high.any(axis=1)]:
            bounds.append(whole.plus_multiple(excess, np.maximum(prices, 0.0)).least(boxes))
    return np.nan_to_num(np.fmax.reduce(bounds), nan=-np.inf, posinf=np.inf, neginf=-np.inf)


def violation_terms(rows: Sequence[Enclosure], lower: Array, upper: Array) -> list[Enclosure]:
    over = [row - limit for row, limit in zip(rows, upper.tolist()) if limit < np.inf]
    return over + [limit - row for row, limit in zip(rows, lower.tolist()) if limit > -np.inf]


def free_directions(rows: Sequence[Enclosure], lower: Array, upper: Array, boxes: Boxes) -> tuple[Array, Array]:
    """For each variable and box: whether no row can stop it from falling, and whether none can stop it from rising."""
    can_fall, can_rise = np.ones((2, *boxes.low.shape), bool)
    for row, low, high in zip(rows, lower, upper):
        at_lower, at_upper = row.range.low < low, row.range.high > high
        rises, falls = row.gradient.high > 0, row.gradient.low < 0
        undefined = (row.domain > Domain.INSIDE) & (rises | falls)
        can_fall &= ~((at_lower & rises) | (at_upper & falls) | undefined)
        can_rise &= ~((at_lower & falls) | (at_upper & rises) | undefined)
    return can_fall, can_rise


def may_be_feasible(rows: Sequence[Enclosure], lower: Array, upper: Array, boxes: Boxes) -> Array:
    """The boxes that are not shown to break a row."""
    possible = domain_of(rows, boxes) < Domain.NOWHERE
    for row, low, high in zip(rows, lower, upper):
        possible &= (row.range.high >= low) & (row.range.low <= high)
    return possible


def domain_of(terms: Sequence[Enclosure], boxes: Boxes) -> Array:
    return np.max([np.zeros(len(boxes), int), *(np.broadcast_to(term.domain, len(boxes)) for term in terms)], axis=0)
