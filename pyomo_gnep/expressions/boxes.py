"""Many boxes at once: splitting them, narrowing them to linear rows, and bounding a sum of terms over each."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..matrices import Array
from ..precision import FARTHEST, ROUNDING
from .enclosures import Domain, Enclosure
from .intervals import Intervals


@dataclass(frozen=True, eq=False)
class Boxes:
    """A column for each box. An integer variable has whole ends."""

    low: Array
    high: Array
    integer: Array

    @staticmethod
    def whole(lb: Array, ub: Array, integer: Array) -> "Boxes":
        return Boxes(np.maximum(lb, -FARTHEST)[:, None], np.minimum(ub, FARTHEST)[:, None], integer)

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

    def is_narrower(self, share: float) -> Array:
        """Which boxes hold one choice of the integers, and this share of each other variable's size."""
        allowed = share * np.maximum(np.abs(self.centre), 1.0) * ~self.integer[:, None]
        return (self.high - self.low <= allowed).all(axis=0)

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

    def split(self, parts: int) -> "Boxes":
        """Cut each box across its widest side. A side that spans magnitudes is cut evenly in asinh(x)."""
        length = self.high - self.low
        width = length / np.maximum(np.maximum(np.abs(self.low), np.abs(self.high)), 1.0)
        width = np.where(self.integer[:, None] & (length > 0) & (length < parts), np.inf, width)
        start, span = np.arcsinh(self.low), np.arcsinh(self.high) - np.arcsinh(self.low)
        side, each = np.where(span > 1, np.maximum(width, span), width).argmax(axis=0), np.arange(len(self))
        low, high, start, span = (array[side, each] for array in (self.low, self.high, start, span))
        whole, shares = self.integer[side], np.linspace(0, 1, parts + 1)[:, None]
        is_long = (span > 1) & ~(whole & (high - low < parts))
        edges = np.clip(np.where(is_long, np.sinh(start + span * shares), low + (high - low) * shares), low, high)
        edges[0], edges[-1] = low, high
        lows, highs = np.where(whole, np.ceil(edges), edges)[:-1], np.where(whole, np.ceil(edges) - 1, edges)[1:]
        highs[-1] = high
        kept = np.where(whole, lows <= highs, lows < highs)
        kept[0] |= low == high
        parents = np.nonzero(kept)[1]
        children = Boxes(self.low[:, parents], self.high[:, parents], self.integer)
        children.low[side[parents], np.arange(len(parents))] = lows[kept]
        children.high[side[parents], np.arange(len(parents))] = highs[kept]
        return children

    def within(self, A: Array, lower: Array, upper: Array) -> "Boxes":
        """The parts that can meet `lower <= Ax <= upper`, to rounding error."""
        low, high = self.low.copy(), self.high.copy()
        sides = [(a, b) for rows, limits in ((A, upper), (-A, -lower)) for a, b in zip(rows, limits) if b < np.inf]
        for row, limit in sides:
            terms = np.minimum(row[:, None] * low, row[:, None] * high)
            for i in np.flatnonzero(row).tolist():
                others = np.delete(terms, i, axis=0)
                end = (limit - others.sum(axis=0) + ROUNDING * (abs(limit) + np.abs(others).sum(axis=0))) / row[i]
                if row[i] > 0:
                    high[i] = np.minimum(high[i], np.floor(end) if self.integer[i] else end)
                else:
                    low[i] = np.maximum(low[i], np.ceil(end) if self.integer[i] else end)
        return Boxes(low, high, self.integer)[(low <= high).all(axis=0)]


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
            error = np.where(length > 0, (term.slopes.high - term.slopes.low) * length, 0.0).sum(axis=0) / 4
            linear = (term.domain <= Domain.EDGE) & (error < term.range.high - term.range.low)
            constant += Intervals.of(np.where(linear, term.centre.low, term.range.low))
            slopes += Intervals(np.where(linear, term.slopes.low, 0.0), np.where(linear, term.slopes.high, 0.0))
        return Minorant(constant.low, slopes)

    def plus(self, other: "Minorant", weight: Array) -> "Minorant":
        constant = Intervals.of(self.constant) + Intervals.of(other.constant) * weight
        return Minorant(constant.low, self.slopes + other.slopes * weight)

    def least(self, boxes: Boxes) -> Array:
        return self.constant + (self.slopes * boxes.offsets).low.sum(axis=0)


def least_sum(terms: Sequence[Enclosure], minorant: Minorant, boxes: Boxes) -> Array:
    """The better of two lower bounds on a sum: by its minorant, and by the ranges of its terms."""
    return np.fmax(minorant.least(boxes), sum((term.range for term in terms), Intervals.of(0.0)).low)


def unblocked(rows: Sequence[Enclosure], lower: Array, upper: Array, boxes: Boxes) -> tuple[Array, Array]:
    """For each variable and box: whether no row can stop it from falling, and whether none can stop it from rising."""
    can_fall, can_rise = np.ones((2, *boxes.low.shape), bool)
    for row, low, high in zip(rows, lower, upper):
        at_lower, at_upper = row.range.low < low, row.range.high > high
        rises, falls = row.slopes.high > 0, row.slopes.low < 0
        undefined = (row.domain > Domain.INSIDE) & (rises | falls)
        can_fall &= ~((at_lower & rises) | (at_upper & falls) | undefined)
        can_rise &= ~((at_lower & falls) | (at_upper & rises) | undefined)
    return can_fall, can_rise


def can_meet(rows: Sequence[Enclosure], lower: Array, upper: Array, boxes: Boxes) -> Array:
    """The boxes that are not shown to break a row."""
    possible = domain_of(rows, boxes) < Domain.NOWHERE
    for row, low, high in zip(rows, lower, upper):
        possible &= (row.range.high >= low) & (row.range.low <= high)
    return possible


def domain_of(terms: Sequence[Enclosure], boxes: Boxes) -> Array:
    return np.max([np.zeros(len(boxes), int), *(np.broadcast_to(term.domain, len(boxes)) for term in terms)], axis=0)
