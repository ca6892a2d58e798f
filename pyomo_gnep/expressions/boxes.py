"""The operations of interval branch and bound, on many boxes at once: splitting, tightening and lower bounds.

A box is a product of intervals, one for each variable. A function is given by its `Enclosure`, which holds for each box
the range of its values, its value at the centre and the range of its gradient. The searches that use these operations
find one player's best response, or rule out regions in which a small game has no equilibrium.
"""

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
    """A set of boxes `low <= x <= high`. Both arrays have a row for each variable and a column for each box."""

    low: Array
    high: Array
    integer: Array  # This marks the integer variables, whose ends are integral.

    @staticmethod
    def from_bounds(lb: Array, ub: Array, integer: Array) -> "Boxes":
        """Return the single box with these bounds, in which an infinite bound is replaced by a very large one."""
        return Boxes(np.maximum(lb, -INTERVAL_INFINITY)[:, None], np.minimum(ub, INTERVAL_INFINITY)[:, None], integer)

    def __len__(self) -> int:
        return int(self.low.shape[1])

    def __getitem__(self, chosen: Array | slice) -> "Boxes":
        return Boxes(self.low[:, chosen], self.high[:, chosen], self.integer)

    def joined(self, other: "Boxes") -> "Boxes":
        return Boxes(np.hstack([self.low, other.low]), np.hstack([self.high, other.high]), self.integer)

    @cached_property
    def centre(self) -> Array:
        """The midpoint of each box, with the integer variables rounded down."""
        middle = self.low + (self.high - self.low) / 2
        return np.where(self.integer[:, None], np.floor(middle), middle)

    @cached_property
    def offsets(self) -> Intervals:
        """The range of x − centre over each box."""
        return Intervals(self.low, self.high) - Intervals.of(self.centre)

    @property
    def is_nonempty(self) -> Array:
        """Whether each box has `low <= high` in every variable."""
        return np.asarray((self.low <= self.high).all(axis=0))

    def is_narrower(self, share: float, min_size: float = 1.0) -> Array:
        """Test whether each box fixes every integer, and has other widths of at most share·max(|centre|, min_size)."""
        allowed = share * np.maximum(np.abs(self.centre), min_size) * ~self.integer[:, None]
        return np.asarray((self.high - self.low <= allowed).all(axis=0))

    def lattice(self, max_points: int) -> Array | None:
        """Return the integer points of a single box as columns, or None if there are more than `max_points`.

        Each continuous variable must have only one value. If the set holds no box, the result has no columns.
        """
        if not len(self):
            return self.low
        counts = np.where(self.integer, self.high[:, 0] - self.low[:, 0] + 1, 1.0)
        if counts.prod() > max_points:
            return None
        # Point k has the digits of k, in the mixed radix that the counts define.
        strides = np.cumprod(counts[::-1])[::-1] / counts
        return self.low + np.arange(counts.prod()) // strides[:, None] % counts[:, None]

    def linear_enclosures(self, matrix: Array) -> list[Enclosure]:
        """Return an enclosure of each row of `matrix @ x`."""
        ranges = Intervals.image(matrix, self.low, self.high)
        centres = Intervals.image(matrix, self.centre, self.centre)
        return [Enclosure.affine(ranges[r], centres[r], row) for r, row in enumerate(matrix)]

    def variables(self) -> list[Enclosure]:
        """Return an enclosure of each variable, from which those of other functions follow by arithmetic."""
        sides = zip(self.low, self.high, self.centre, np.eye(len(self.low)))
        return [Enclosure.affine(Intervals(low, high), Intervals.of(middle), axis) for low, high, middle, axis in sides]

    def split_until(self, part_count: int, min_boxes: int) -> "Boxes":
        """Split every box once, and then again until there are `min_boxes` or splitting yields no more."""
        previous, boxes = self, self.split(part_count)
        while len(previous) < len(boxes) < min_boxes:
            previous, boxes = boxes, boxes.split(part_count)
        return boxes

    @cached_property
    def _asinh_scale(self) -> Array:
        """The scale s of each box in asinh(x/s), which is linear for |x| < s and logarithmic beyond.

        It is 1 except in a tiny box. One that is still being split may contain a singularity at zero, near which every
        order of magnitude matters as much as the next.
        """
        return np.where(self.is_narrower(FEASIBILITY_TOL), INTERVAL_ZERO, 1.0)

    @cached_property
    def _asinh_widths(self) -> Array:
        """The width of each side in asinh(x/s). A width above 1 means that the side spans orders of magnitude."""
        return np.arcsinh(self.high / self._asinh_scale) - np.arcsinh(self.low / self._asinh_scale)

    @cached_property
    def widths(self) -> Array:
        """The width of each side relative to its variable's size, or its width in asinh if it spans magnitudes."""
        size = np.maximum(np.maximum(np.abs(self.low), np.abs(self.high)), self._asinh_scale)
        width = (self.high - self.low) / size
        return np.where(self._asinh_widths > 1, np.maximum(width, self._asinh_widths), width)

    def split(self, part_count: int) -> "Boxes":
        """Cut each box along its widest side, or along an integer variable that has at most `part_count` values."""
        length = self.high - self.low
        has_few_values = self.integer[:, None] & (length > 0) & (length < part_count)
        return self.cut(np.where(has_few_values, np.inf, self.widths).argmax(axis=0), part_count)[0]

    def cut(self, variable: Array, part_count: int) -> tuple["Boxes", Array]:
        """Cut each box k into parts along variable[k]. Return the parts, and the index of each part's parent box.

        A side that spans orders of magnitude is cut evenly in asinh(x), and any other side evenly in x.
        """
        scale, each = self._asinh_scale, np.arange(len(self))
        low, high = self.low[variable, each], self.high[variable, each]
        asinh_low = np.arcsinh(self.low / scale)[variable, each]
        asinh_width = self._asinh_widths[variable, each]
        is_integer = self.integer[variable]

        # An integer with few values is always cut evenly, which gives each value a part of its own.
        spans_magnitudes = (asinh_width > 1) & ~(is_integer & (high - low < part_count))
        fractions = np.linspace(0, 1, part_count + 1)[:, None]
        asinh_edges = scale * np.sinh(asinh_low + asinh_width * fractions)
        even_edges = low + (high - low) * fractions
        edges = np.clip(np.where(spans_magnitudes, asinh_edges, even_edges), low, high)
        edges[0], edges[-1] = low, high

        # Neighbouring parts share an edge if the variable is continuous, and are disjoint if it is an integer.
        lows = np.where(is_integer, np.ceil(edges), edges)[:-1]
        highs = np.where(is_integer, np.ceil(edges) - 1, edges)[1:]
        highs[-1] = high
        is_kept = np.where(is_integer, lows <= highs, lows < highs)
        is_kept[0] |= low == high  # A side of zero width yields one part.

        parents = np.nonzero(is_kept)[1]
        children = Boxes(self.low[:, parents], self.high[:, parents], self.integer)
        children.low[variable[parents], np.arange(len(parents))] = lows[is_kept]
        children.high[variable[parents], np.arange(len(parents))] = highs[is_kept]
        # A side that is this near to zero becomes zero, so that the splitting around a singularity ends.
        is_zero = np.maximum(-children.low, children.high) <= INTERVAL_ZERO
        children.low[is_zero] = children.high[is_zero] = 0.0
        return children, parents

    def feasible_parts(self, A: Array, lower: Array, upper: Array) -> "Boxes":
        """Tighten the boxes by `lower <= Ax <= upper`, allowing for rounding error, and drop the empty ones."""
        boxes = self.tightened(A, lower, upper)
        return boxes[boxes.is_nonempty]

    def tightened(self, A: Array, lower: Array, upper: Array) -> "Boxes":
        """Tighten the boxes by one pass over `lower <= Ax <= upper`. An empty box is kept, with `low > high`."""
        low, high = self.low.copy(), self.high.copy()
        for row, limit in zip(np.vstack([A, -A]), np.concatenate([upper, -lower])):
            if limit < np.inf:
                low, high = tighten_bounds(entries(row[None]), limit[None], low, high, rounding=ROUNDING_ERROR)
                low[self.integer], high[self.integer] = np.ceil(low[self.integer]), np.floor(high[self.integer])
        return Boxes(low, high, self.integer)


@dataclass(frozen=True, eq=False)
class Minorant:
    """A lower bound on a function: at each x in a box, f(x) ≥ constant + g'(x − centre) for some g in `gradient`."""

    constant: Array
    gradient: Intervals

    @staticmethod
    def of(terms: Sequence[Enclosure], boxes: Boxes) -> "Minorant":
        """Return a minorant of the sum of the terms.

        Each term contributes its mean-value form f(centre) + ∇f(box)'(x − centre). Where that is looser than its range,
        or the term may be undefined, it contributes the lower end of its range instead.
        """
        constant, gradient = Intervals.of(np.zeros(len(boxes))), Intervals.of(np.zeros(boxes.low.shape))
        length = boxes.high - boxes.low
        for term in terms:
            # This is how far the mean-value form may fall below a linear function, at the corners of the box.
            error = np.where(length > 0, (term.gradient.high - term.gradient.low) * length, 0.0).sum(axis=0) / 4
            uses_gradient = (term.domain <= Domain.EDGE) & (error < term.range.high - term.range.low)
            constant += Intervals.of(np.where(uses_gradient, term.centre.low, term.range.low))
            low, high = term.gradient.low, term.gradient.high
            gradient += Intervals(np.where(uses_gradient, low, 0.0), np.where(uses_gradient, high, 0.0))
        return Minorant(constant.low, gradient)

    def plus(self, other: "Minorant") -> "Minorant":
        return Minorant((Intervals.of(self.constant) + other.constant).low, self.gradient + other.gradient)

    def plus_multiple(self, z: Enclosure, factor: Array, constant: Array | float = 0.0) -> "Minorant":
        """Return a minorant of f + factor·z + constant. Nothing is added in a box where z may be undefined."""
        is_usable = np.isfinite(factor) & (z.domain <= Domain.EDGE)
        factor, constant = np.where(is_usable, factor, 0.0), np.where(is_usable, constant, 0.0)
        return self.plus(Minorant((z.centre * factor + constant).low, z.gradient * factor))

    def cancelling_multiples(self, z: Enclosure) -> Array:
        """Return, for each variable and box, the λ for which f + λz has a zero derivative in that variable.

        Derivatives are taken at the middle of their ranges. The bound on f + λz is piecewise linear in λ, with these
        values as its breakpoints, so they are the ones worth trying.
        """
        return -(self.gradient.low + self.gradient.high) / (z.gradient.low + z.gradient.high)

    def minimum(self, boxes: Boxes) -> Array:
        """Return the minorant's least value over each box."""
        return self.constant + (self.gradient * boxes.offsets).low.sum(axis=0)


def lower_bound_of_sum(terms: Sequence[Enclosure], inequalities: Sequence[Enclosure], boxes: Boxes) -> Array:
    """Return a lower bound on the sum of the terms in each box, over the points where every inequality g ≤ 0 holds.

    It is the largest of these bounds:

    1. the sum of the lower ends of the terms' ranges;
    2. the minimum of the sum's minorant;
    3. that minimum with one penalty term, such as w·z², replaced by one of its tangents;
    4. that minimum with λ·g added, for one inequality g and a multiplier λ ≥ 0.

    The last two stay tight near a minimiser at which a steep penalty is zero or a constraint is active.
    """
    # A penalty needs a tangent only if its argument can be zero.
    penalties = [term for term in terms if term.penalty is not None and (term.penalty.z.range.magnitude.low == 0).any()]
    without_penalties = Minorant.of([term for term in terms if term not in penalties], boxes)
    minorant = without_penalties.plus(Minorant.of(penalties, boxes)) if penalties else without_penalties
    total_range = sum((term.range for term in terms), Intervals.of(np.zeros(len(boxes))))
    bounds = [minorant.minimum(boxes), total_range.low]
    for term in penalties:
        assert term.penalty is not None
        z = term.penalty.z
        others = without_penalties.plus(Minorant.of([other for other in penalties if other is not term], boxes))
        for multiples in others.cancelling_multiples(z)[z.gradient.magnitude.high.any(axis=1)]:
            bounds.append(others.plus_multiple(z, *term.penalty.tangents(multiples)).minimum(boxes))
    for g in inequalities:
        if (g.range.high > 0).any():
            for multipliers in minorant.cancelling_multiples(g)[g.gradient.magnitude.high.any(axis=1)]:
                bounds.append(minorant.plus_multiple(g, np.maximum(multipliers, 0.0)).minimum(boxes))
    return np.nan_to_num(np.fmax.reduce(bounds), nan=-np.inf, posinf=np.inf, neginf=-np.inf)


def violation_terms(constraints: Sequence[Enclosure], lower: Array, upper: Array) -> list[Enclosure]:
    """Return the finite limits of `lower <= constraints <= upper` as functions g, each of which must be ≤ 0."""
    above = [body - limit for body, limit in zip(constraints, upper.tolist()) if limit < np.inf]
    return above + [limit - body for body, limit in zip(constraints, lower.tolist()) if limit > -np.inf]


def free_directions(
    constraints: Sequence[Enclosure], lower: Array, upper: Array, boxes: Boxes, is_nonlinear_in: Array | None = None
) -> tuple[Array, Array]:
    """Return two masks by variable and box: whether the variable can fall, and whether it can rise.

    A direction is free if moving along it, anywhere in the box, can neither violate a constraint nor leave its domain.
    For a move out of the box, give `is_nonlinear_in`, a mask by constraint and variable. A gradient that reaches zero
    there may change its sign just outside, as that of y² does at 0.
    """
    can_fall, can_rise = np.ones((2, *boxes.low.shape), bool)
    for r, (body, low, high) in enumerate(zip(constraints, lower, upper)):
        may_be_below, may_be_above = body.range.low < low, body.range.high > high
        may_increase, may_decrease = body.gradient.high > 0, body.gradient.low < 0
        if is_nonlinear_in is not None:
            may_turn = is_nonlinear_in[r, :, None] & (body.gradient.low <= 0) & (body.gradient.high >= 0)
            may_increase, may_decrease = may_increase | may_turn, may_decrease | may_turn
        may_leave_domain = (body.domain > Domain.INSIDE) & (may_increase | may_decrease)
        can_fall &= ~((may_be_below & may_increase) | (may_be_above & may_decrease) | may_leave_domain)
        can_rise &= ~((may_be_below & may_decrease) | (may_be_above & may_increase) | may_leave_domain)
    return can_fall, can_rise


def may_be_feasible(constraints: Sequence[Enclosure], lower: Array, upper: Array, boxes: Boxes) -> Array:
    """Return a mask of the boxes in which no constraint is shown to be violated or undefined throughout."""
    is_possible = combined_domain(constraints, boxes) < Domain.NOWHERE
    for body, low, high in zip(constraints, lower, upper):
        is_possible &= (body.range.high >= low) & (body.range.low <= high)
    return is_possible


def combined_domain(terms: Sequence[Enclosure], boxes: Boxes) -> Array:
    """Return the `Domain` of the terms' sum in each box, which is the worst of the terms' own."""
    return np.max([np.zeros(len(boxes), int), *(np.broadcast_to(term.domain, len(boxes)) for term in terms)], axis=0)
