"""Shows that separable Lagrangians are least at a point, for any number of players at once.

Suppose that each nonlinear term depends on its player's variables through one linear function t, such as a variable
or a firm's total. The Lagrangian is then a linear function plus Σ φ(t). If no φ falls below its tangent at the point,
the residual bound of convexity.py holds, whether or not the φ are convex. That is a question in one dimension, which
intervals settle: ψ = φ − tangent must not fall below its value at the point, on either side.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.activity import activity_range
from pyomo_gnep.algebra.matrices import Array, Matrix, assemble, entries, owned_entries_of_product, rescale
from pyomo_gnep.clock import Clock
from pyomo_gnep.expressions.intervals import Intervals
from pyomo_gnep.expressions.jets import Jet, evaluate
from pyomo_gnep.expressions.terms import Family, Terms
from pyomo_gnep.thresholds import (
    FAR_SAMPLE_DISTANCES,
    INTERVAL_INFINITY,
    PARALLEL_FORM_DIGITS,
    ROUNDING_ERROR,
    SOLVE_ERROR,
    ZERO_RESIDUAL_SHARE,
)

ROUNDS = 14  # of splitting; half of them may go to reaching FARTHEST
MOST_OPEN = 300  # intervals of one direction; a search that grows past this seldom ends
MOST_PAIRS = 300_000  # of an interval and a term, at once; bounds the memory
FIRST_PAIRS = MOST_PAIRS // 30  # in one batch of directions, which leaves room for splitting


@dataclass(frozen=True, eq=False)
class _Group:
    """Terms of one family with the same moving leaves, sorted by direction. Each leaf is slope·t + the rest."""

    family: Family
    members: Array
    players: Array
    directions: Array
    slopes: Array


class Separable:
    def __init__(self, terms: Terms, users: Matrix, lift: Matrix, owner: Array, movable: Array, clock: Clock) -> None:
        """`users` marks the functions in each player's Lagrangian. They depend on z = lift @ x."""
        self._terms, self._lift, self._clock = terms, lift, clock
        self._moves = rescale(lift, None, 1.0 * movable)
        self._owner, self._players = owner, users.shape[0]
        self._sums: dict[tuple[bytes, bytes], int] = {}  # directions in several variables, by columns and weights
        self._groups: list[_Group] = []
        players, outputs, _ = entries(users)
        self._tangled = [(players[terms.is_left_out[outputs]], outputs[terms.is_left_out[outputs]])]
        for family in terms.families:
            self._gather(family, *self._pairs(family, sparse.csr_array(users.T)))
        sums = [(np.frombuffer(columns, int), np.frombuffer(weights)) for columns, weights in self._sums]
        self._columns = np.concatenate([np.arange(len(owner)), *(columns for columns, _ in sums)])
        self._weights = np.concatenate([np.ones(len(owner)), *(weights for _, weights in sums)])
        lengths = np.r_[np.ones(len(owner), int), np.array([len(columns) for columns, _ in sums], int)]
        self._direction = np.repeat(np.arange(len(lengths)), lengths)
        self._forms = assemble(
            self._direction, self._columns, self._weights, (len(lengths), len(owner)), as_dense=False
        )
        self._direction_owner = owner[self._columns[np.cumsum(lengths) - 1]]

    def _pairs(self, family: Family, users: Matrix) -> tuple[Array, Array]:
        """Each term with each player who may move it. Of a shared row's many players, few move any one term."""
        counts = np.diff(users.indptr)[family.outputs]
        single, shared = np.flatnonzero(counts == 1), np.flatnonzero(counts > 1)
        members, players = single, users.indices[users.indptr[family.outputs[single]]]
        if len(shared):
            slots, columns, _ = entries(abs(self._terms.affine[family.leaves[shared].ravel()]) @ abs(self._moves))
            keys = np.unique(shared[slots // family.leaves.shape[1]] * self._players + self._owner[columns])
            members, players = np.r_[members, keys // self._players], np.r_[players, keys % self._players]
        return members, players

    def _gather(self, family: Family, members: Array, players: Array) -> None:
        width = family.leaves.shape[1]
        leaves = self._terms.affine[family.leaves[members].ravel()]
        own = owned_entries_of_product(leaves, np.repeat(players, width), self._moves, self._owner)
        own.eliminate_zeros()
        own.sort_indices()
        counts, first = np.diff(own.indptr), own.indptr[:-1]
        slopes, directions = np.zeros(len(counts)), np.full(len(counts), -1)
        slopes[counts > 0], directions[counts > 0] = own.data[first[counts > 0]], own.indices[first[counts > 0]]
        for slot in np.flatnonzero(counts > 1).tolist():
            stored = slice(first[slot], first[slot] + counts[slot])
            fractions, exponents = np.frexp(own.data[stored] / slopes[slot])
            key = (
                own.indices[stored].astype(int).tobytes(),
                np.ldexp(fractions.round(PARALLEL_FORM_DIGITS), exponents).tobytes(),
            )
            directions[slot] = len(self._owner) + self._sums.setdefault(key, len(self._sums))
        self._group(family, members, players, slopes.reshape(-1, width), directions.reshape(-1, width))

    def _group(self, family: Family, members: Array, players: Array, slopes: Array, directions: Array) -> None:
        direction = directions.max(axis=1)
        is_tangled = ((directions >= 0) & (directions != direction[:, None])).any(axis=1)
        self._tangled.append((players[is_tangled], family.outputs[members[is_tangled]]))
        kinds = (slopes != 0) @ (1 << np.arange(slopes.shape[1])) * ~is_tangled
        for kind in np.unique(kinds[kinds != 0]):
            chosen = np.flatnonzero(kinds == kind)
            chosen = chosen[np.argsort(direction[chosen], kind="stable")]
            self._groups.append(_Group(family, members[chosen], players[chosen], direction[chosen], slopes[chosen]))

    def is_above_tangent(
        self, x: Array, box: tuple[Array, Array], factors: Matrix, residual: Array, affordable: Array, asked: Array
    ) -> Array:
        """For each player k that is asked about, who counts function j `factors[k, j]` times.

        `affordable` is the slope, by variable, that would gain the whole tolerance over the variable's size.
        """
        is_least = asked.copy()
        for players, outputs in self._tangled:
            if len(players):
                is_least[players[factors[players, outputs] != 0]] = False
        if not is_least.any():
            return is_least
        t, (low, high) = self._forms @ x, activity_range(self._forms, *box)
        z, terms = self._lift @ x, self._terms
        values, sizes = terms.affine @ z + terms.constants, abs(terms.affine) @ np.abs(z) + np.abs(terms.constants)
        parts = [_Part(group, factors, is_least, values, sizes, t) for group in self._groups]
        flat = np.full(len(t), np.inf)
        np.minimum.at(flat, self._direction, ZERO_RESIDUAL_SHARE * affordable[self._columns] / np.abs(self._weights))
        lines = _Lines([part for part in parts if len(part.directions)], t, residual, flat, self._clock)
        failed = lines.falling(low, high, self._direction_owner)
        is_least[self._direction_owner[failed]] = False
        return is_least


class _Part:
    """The terms of a group that count, with the rivals put in."""

    def __init__(self, group: _Group, factors: Matrix, asked: Array, values: Array, sizes: Array, t: Array) -> None:
        family = group.family
        weights = factors[group.players, family.outputs[group.members]] * family.weights[group.members]
        kept = asked[group.players] & (weights != 0)
        members = group.members[kept]
        self._pattern, self._numbers, self._weights = family.pattern, family.numbers[members], weights[kept]
        self.directions, self._slopes = group.directions[kept], group.slopes[kept]
        self._rests = values[family.leaves[members]] - self._slopes * t[self.directions, None]
        self._errors = 2 * ROUNDING_ERROR * sizes[family.leaves[members]]

    def over(self, directions: Array, low: Array, high: Array) -> tuple[Array, Jet]:
        """Each term over each interval in its direction, with the position of that interval."""
        first = np.searchsorted(self.directions, directions)
        counts = np.searchsorted(self.directions, directions, side="right") - first
        positions = np.repeat(np.arange(len(directions)), counts)
        rows = np.arange(len(positions)) + np.repeat(first - np.cumsum(counts) + counts, counts)
        leaves = []
        for slope, rest, error in zip(self._slopes[rows].T, self._rests[rows].T, self._errors[rows].T):
            if not slope.any():
                leaves.append(Jet(Intervals.of(rest)))
                continue
            ends = slope * np.array([low[positions], high[positions]]) + rest
            ends[np.abs(ends) <= error] = 0.0  # a total less its own part must not come out below zero
            leaves.append(Jet(Intervals(ends.min(axis=0), ends.max(axis=0)), Intervals.of(slope)))
        term = evaluate(self._pattern, iter(leaves), iter(self._numbers[rows].T))
        return positions, term * Jet(Intervals.of(self._weights[rows]))


class _Lines:
    """The functions ψ, one for each direction."""

    def __init__(self, parts: list[_Part], t: Array, residual: Array, flat: Array, clock: Clock) -> None:
        self._parts, self._t, self._flat, self._clock = parts, t, flat, clock
        self._counts = sum((np.bincount(part.directions, minlength=len(t)) for part in parts), np.zeros(len(t), int))
        self._residual = np.r_[residual, np.zeros(len(t) - len(residual))]

    def _over(self, directions: Array, start: Array, end: Array) -> Jet:
        """The sums φ."""
        count, low, high = len(directions), np.minimum(start, end), np.maximum(start, end)
        sums, flags = np.zeros((3, 2, count)), np.zeros((2, count), bool)
        for part in self._parts:
            self._clock.check()
            if np.isin(directions, part.directions).any():
                positions, term = part.over(directions, low, high)
                self._clock.work += 1000 + 2 * len(positions)
                for total, ranges in zip(sums, (term.value, term.first, term.second)):
                    if ranges is not None:
                        total += [np.bincount(positions, ends, count) for ends in (ranges.low, ranges.high)]
                for flag, is_set in zip(flags, (term.may_be_discontinuous, term.may_reach_domain_edge)):
                    flag[positions[np.broadcast_to(is_set, positions.shape)]] = True
        value, slope, bend = (Intervals(*total) for total in sums)
        return Jet(value, slope, bend, *flags)

    def falling(self, low: Array, high: Array, owner: Array) -> Array:
        """Directions in which ψ may fall within these ranges: at least one of each player who has any."""
        t, used = self._t, np.flatnonzero(self._counts)
        directions, far = np.r_[used, used], np.r_[low[used], high[used]]
        whole = self._over(used, low[used], high[used])
        assert whole.second is not None
        is_convex = (whole.second.low >= 0) & ~np.asarray(whole.may_be_discontinuous)
        is_open = ~np.tile(is_convex, 2) & (far != t[directions])
        directions, far = directions[is_open], far[is_open]
        if not len(directions):
            return directions
        self._set_tangents(np.unique(directions))
        batch = np.cumsum(self._counts[directions]) // FIRST_PAIRS
        return np.concatenate(
            [self._search(directions[batch == one], far[batch == one], owner) for one in np.unique(batch)]
        )

    def _search(self, directions: Array, far: Array, owner: Array) -> Array:
        """From the point to the far end in each of these directions. Returns those in which ψ may fall."""
        t, near, failed = self._t, self._t[directions], [directions[:0]]
        for _ in range(ROUNDS):
            if not len(directions):
                break
            directions, near, far = self._split(directions, near, far)
            if self._counts[directions].sum() > MOST_PAIRS:
                break
            holds, falls = self._test(directions, near, far)
            is_crowded = np.bincount(directions[~holds], minlength=len(t))[directions] > MOST_OPEN
            failed.append(directions[falls | is_crowded])
            is_open = ~holds & ~np.isin(owner[directions], owner[failed[-1]])
            directions, near, far = directions[is_open], near[is_open], far[is_open]
        return np.concatenate([*failed, directions])

    def _set_tangents(self, directions: Array) -> None:
        """Along a variable, ψ is the Lagrangian itself, so a slope that presses on a bound works in its favour.

        Its linear part is the residual less φ's slope. At a kink, or beside a steep root, that is known only roughly.
        """
        here = self._over(directions, self._t[directions], self._t[directions])
        assert here.first is not None
        self._level, self._tilt, self._doubt = np.zeros((3, len(self._t)))
        tilt = self._residual[directions] - (here.first.low + here.first.high) / 2
        doubt = 2 * (here.first.high - here.first.low) + SOLVE_ERROR * np.abs(self._residual[directions])
        is_blurred = ~(doubt <= self._flat[directions])
        self._level[directions], self._doubt[directions] = here.value.high, np.where(is_blurred, doubt, 0.0)
        self._tilt[directions] = np.where(~is_blurred & (np.abs(tilt) <= doubt), 0.0, tilt)

    def _split(self, directions: Array, near: Array, far: Array) -> tuple[Array, Array, Array]:
        """In four, with the parts growing outwards if the interval is long. Past FARTHEST, into samples."""
        sign, length = np.sign(far - near), np.abs(far - near)
        size = np.maximum(np.abs(near - self._t[directions]), np.maximum(np.abs(self._t[directions]), 1.0))
        steps = np.minimum(np.array([[0.25], [0.5], [0.75]]) * length, [size / 2, 2 * size, 16 * size**2])
        edges = np.vstack([near, near + sign * steps, far])
        is_beyond = np.abs(near) >= INTERVAL_INFINITY
        samples = (
            (FAR_SAMPLE_DISTANCES[:, None] * sign[is_beyond])
            .clip(-np.abs(far[is_beyond]), np.abs(far[is_beyond]))
            .ravel()
        )
        return (
            np.r_[np.tile(directions[~is_beyond], 4), np.tile(directions[is_beyond], len(FAR_SAMPLE_DISTANCES))],
            np.r_[edges[:-1, ~is_beyond].ravel(), samples],
            np.r_[edges[1:, ~is_beyond].ravel(), samples],
        )

    def _test(self, directions: Array, near: Array, far: Array) -> tuple[Array, Array]:
        """Whether ψ keeps its level over each interval if it does so up to there, and whether it is seen to fall."""
        t, level, sign = self._t[directions], self._level[directions], np.sign(far - near)
        tilt = self._tilt[directions] - sign * self._doubt[directions]
        over, start = self._over(directions, near, far), self._over(directions, near, near)
        assert over.first is not None and over.second is not None and start.first is not None
        steps = Intervals(np.minimum(near, far) - t, np.maximum(near, far) - t)
        is_above = (over.value + steps * tilt).low >= level
        is_first = near == t
        falls = ((start.value + (near - t) * tilt).high < level - SOLVE_ERROR * np.abs(level)) & ~is_first
        # At the point itself the slope is the residual, which the caller's bound has paid for.
        first_slope = np.where(
            is_first, np.maximum(sign * self._residual[directions], 0.0), ((start.first + tilt) * sign).low
        )
        sag = np.where(over.second.low >= 0, 0.0, over.second.low * np.abs(far - near))
        rises = (((over.first + tilt) * sign).low >= 0) | (first_slope + sag >= 0)
        is_continuous = ~np.asarray(over.may_be_discontinuous) & (is_first | ~np.asarray(start.may_reach_domain_edge))
        is_sample = (near == far) & (np.abs(near) >= INTERVAL_INFINITY)
        return is_above | (rises & is_continuous & (near != far)) | (is_sample & ~falls), falls
