"""Shows that separable Lagrangians stay above their tangent planes at a point, for any number of players at once.

Suppose that each nonlinear term depends on its player's variables through one *linear form* t = w'x, such as a single
variable or a firm's total output. The Lagrangian is then a linear function plus Σ φ(t), with one φ for each form. If no
φ falls below its tangent at the point's value t₀, the bound on the player's gain in responses/kkt_residual.py holds,
whether or not the φ are convex. That is a question in one dimension: with

    ψ(t) = φ(t) + (r − φ'(t₀)) · (t − t₀),

it must be shown that ψ(t) ≥ ψ(t₀) on both sides of t₀. If the form is a single variable, r is its entry of the
Lagrangian's gradient, so that a gradient which pushes it against a bound helps. For other forms, r = 0. Interval
arithmetic settles the question, on intervals that are split until each passes `_TangentTest._test_intervals`.

Terms with the same expression tree, such as all the a·log(b'x + c), form a *family* and are evaluated together. The
*leaves* of a term are the affine functions at the bottom of its tree. A `Jet` holds intervals that enclose a function's
value and its first two derivatives.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.activity import activity_range
from pyomo_gnep.algebra.matrices import Array, Matrix, assemble, entries, owned_entries_of_product, rescale
from pyomo_gnep.clock import Clock
from pyomo_gnep.expressions.intervals import Intervals
from pyomo_gnep.expressions.jets import Jet, evaluate_pattern
from pyomo_gnep.expressions.terms import Family, TermFamilies
from pyomo_gnep.thresholds import (
    FAR_SAMPLE_DISTANCES,
    INTERVAL_INFINITY,
    PARALLEL_FORM_DIGITS,
    ROUNDING_ERROR,
    SOLVE_ERROR,
    ZERO_RESIDUAL_SHARE,
)

# The intervals are split at most this many times. Half of the rounds may be needed just to reach INTERVAL_INFINITY.
MAX_TANGENT_TEST_ROUNDS = 14
# A form fails once it has more unsettled intervals than this, since such a search seldom ends.
MAX_OPEN_INTERVALS_PER_FORM = 300
# To bound the memory, at most this many pairs of an interval and a term are evaluated at once.
MAX_INTERVAL_TERM_PAIRS = 300_000
# A batch of forms starts with about this many such pairs, so that its intervals can still be split.
INITIAL_INTERVAL_TERM_PAIRS = MAX_INTERVAL_TERM_PAIRS // 30


@dataclass(frozen=True, eq=False)
class _TermGroup:
    """Terms of one family in which the same leaves depend on the player's variables, sorted by their linear forms.

    Each array has a row for each pair of a term and a player.
    """

    family: Family
    members: Array  # These are the terms' positions in the family.
    players: Array
    forms: Array
    coefficients: Array  # Each leaf is its coefficient times t, plus a part that the player cannot change.


class SeparableLagrangians:
    """The nonlinear terms of the players' Lagrangians, grouped by the linear form that each depends on.

    `terms` holds the terms of the costs and constraints. `incidence[k, j]` is nonzero
    if function j is in player k's Lagrangian. `owner` gives each variable's player, and `is_free` marks the variables
    that are not fixed. Form i is x_i itself for i < len(x), and the forms in several variables follow.
    """

    def __init__(self, terms: TermFamilies, incidence: Matrix, owner: Array, is_free: Array, clock: Clock) -> None:
        self._terms, self._clock = terms, clock
        self._free_lift = rescale(terms.lift, None, 1.0 * is_free)
        self._owner, self._player_count = owner, incidence.shape[0]
        # This numbers the forms in several variables. A key holds the bytes of a form's columns and of its weights.
        self._multivariate_forms: dict[tuple[bytes, bytes], int] = {}
        self._groups: list[_TermGroup] = []
        # These arrays pair a player with a function that has a term which is not shown to depend on a single form.
        players, functions, _ = entries(incidence)
        self._inseparable = [(players[terms.is_left_out[functions]], functions[terms.is_left_out[functions]])]
        for family in terms.families:
            self._add_family(family, *self._term_player_pairs(family, sparse.csr_array(incidence.T)))

        # The matrix W, with t = W x, is kept both by its entries and assembled.
        forms = [(np.frombuffer(columns, int), np.frombuffer(weights)) for columns, weights in self._multivariate_forms]
        self._columns = np.concatenate([np.arange(len(owner)), *(columns for columns, _ in forms)])
        self._weights = np.concatenate([np.ones(len(owner)), *(weights for _, weights in forms)])
        lengths = np.r_[np.ones(len(owner), int), np.array([len(columns) for columns, _ in forms], int)]
        self._rows = np.repeat(np.arange(len(lengths)), lengths)
        self._W = assemble(self._rows, self._columns, self._weights, (len(lengths), len(owner)), as_dense=False)
        self._form_owner = owner[self._columns[np.cumsum(lengths) - 1]]

    def _term_player_pairs(self, family: Family, players_by_function: Matrix) -> tuple[Array, Array]:
        """Pair each term of the family with each player who may change it. Return the pairs' terms and their players.

        A shared constraint has many players, but few of them change any one term, so those are found from its leaves.
        """
        counts = np.diff(players_by_function.indptr)[family.outputs]
        single, shared = np.flatnonzero(counts == 1), np.flatnonzero(counts > 1)
        members, players = single, players_by_function.indices[players_by_function.indptr[family.outputs[single]]]
        if len(shared):
            leaves, columns, _ = entries(abs(self._terms.affine[family.leaves[shared].ravel()]) @ abs(self._free_lift))
            keys = np.unique(shared[leaves // family.leaves.shape[1]] * self._player_count + self._owner[columns])
            members, players = np.r_[members, keys // self._player_count], np.r_[players, keys % self._player_count]
        return members, players

    def _add_family(self, family: Family, members: Array, players: Array) -> None:
        """Write each leaf's dependence on its player's variables as a coefficient times a form, and group the terms.

        A form is scaled so that its first weight is 1. A leaf that the player cannot change gets the form −1.
        """
        width = family.leaves.shape[1]
        leaves = self._terms.affine[family.leaves[members].ravel()]
        own = owned_entries_of_product(leaves, np.repeat(players, width), self._free_lift, self._owner)
        own.eliminate_zeros()
        own.sort_indices()
        counts, first = np.diff(own.indptr), own.indptr[:-1]
        coefficients, forms = np.zeros(len(counts)), np.full(len(counts), -1)
        coefficients[counts > 0], forms[counts > 0] = own.data[first[counts > 0]], own.indices[first[counts > 0]]
        for leaf in np.flatnonzero(counts > 1).tolist():
            stored = slice(first[leaf], first[leaf] + counts[leaf])
            # The weights are rounded, so that forms which are proportional up to rounding error get the same key.
            mantissas, exponents = np.frexp(own.data[stored] / coefficients[leaf])
            key = (
                own.indices[stored].astype(int).tobytes(),
                np.ldexp(mantissas.round(PARALLEL_FORM_DIGITS), exponents).tobytes(),
            )
            forms[leaf] = len(self._owner) + self._multivariate_forms.setdefault(key, len(self._multivariate_forms))
        self._add_groups(family, members, players, coefficients.reshape(-1, width), forms.reshape(-1, width))

    def _add_groups(
        self, family: Family, members: Array, players: Array, coefficients: Array, leaf_forms: Array
    ) -> None:
        """Mark the terms whose leaves have different forms as inseparable, and group the rest by which leaves vary."""
        forms = leaf_forms.max(axis=1)
        is_inseparable = ((leaf_forms >= 0) & (leaf_forms != forms[:, None])).any(axis=1)
        self._inseparable.append((players[is_inseparable], family.outputs[members[is_inseparable]]))
        # Bit j of a term's mask is set if its leaf j varies.
        masks = (coefficients != 0) @ (1 << np.arange(coefficients.shape[1])) * ~is_inseparable
        for mask in np.unique(masks[masks != 0]):
            chosen = np.flatnonzero(masks == mask)
            chosen = chosen[np.argsort(forms[chosen], kind="stable")]
            self._groups.append(
                _TermGroup(family, members[chosen], players[chosen], forms[chosen], coefficients[chosen])
            )

    def is_above_tangent(
        self,
        x: Array,
        box: tuple[Array, Array],
        factors: Matrix,
        residual: Array,
        tolerated_gradient: Array,
        is_tested: Array,
    ) -> Array:
        """Test for which of the marked players the Lagrangian stays above its tangent plane at x, throughout the box.

        Player k's Lagrangian has `factors[k, j]` times function j, and `residual` stacks the Lagrangians' gradients.
        `tolerated_gradient` is, by variable, the gradient that would gain the entire tolerance over its typical size.
        """
        passes = is_tested.copy()
        for players, functions in self._inseparable:
            if len(players):
                passes[players[factors[players, functions] != 0]] = False
        if not passes.any():
            return passes
        t, (low, high) = self._W @ x, activity_range(self._W, *box)
        z, terms = self._terms.lift @ x, self._terms
        leaf_values = terms.affine @ z + terms.constants
        leaf_sizes = abs(terms.affine) @ np.abs(z) + np.abs(terms.constants)
        groups = [_UnivariateTerms(group, factors, passes, leaf_values, leaf_sizes, t) for group in self._groups]
        # A derivative along a form is negligible if it is so for each of the form's variables.
        zero_tol = np.full(len(t), np.inf)
        np.minimum.at(
            zero_tol, self._rows, ZERO_RESIDUAL_SHARE * tolerated_gradient[self._columns] / np.abs(self._weights)
        )
        test = _TangentTest([group for group in groups if len(group.forms)], t, residual, zero_tol, self._clock)
        failed = test.failing_forms(low, high, self._form_owner)
        passes[self._form_owner[failed]] = False
        return passes


class _UnivariateTerms:
    """A group's terms as functions of t alone: the rivals are fixed, and each term has its weight in the Lagrangian.

    Terms of zero weight, and those of players who are not tested, are left out.
    """

    def __init__(
        self, group: _TermGroup, factors: Matrix, is_tested: Array, leaf_values: Array, leaf_sizes: Array, t: Array
    ) -> None:
        family = group.family
        weights = factors[group.players, family.outputs[group.members]] * family.weights[group.members]
        is_kept = is_tested[group.players] & (weights != 0)
        members = group.members[is_kept]
        self._pattern, self._numbers, self._weights = family.pattern, family.numbers[members], weights[is_kept]
        self.forms, self._coefficients = group.forms[is_kept], group.coefficients[is_kept]
        # Each leaf is coefficient · t + offset, up to this rounding error.
        self._offsets = leaf_values[family.leaves[members]] - self._coefficients * t[self.forms, None]
        self._errors = 2 * ROUNDING_ERROR * leaf_sizes[family.leaves[members]]

    def enclose(self, forms: Array, low: Array, high: Array) -> tuple[Array, Jet]:
        """Enclose every term in the form `forms[j]` over the interval from `low[j]` to `high[j]`, for each j.

        Returns j for each pair of an interval and a term, and the enclosures of those pairs.
        """
        first = np.searchsorted(self.forms, forms)
        counts = np.searchsorted(self.forms, forms, side="right") - first
        intervals = np.repeat(np.arange(len(forms)), counts)
        rows = np.arange(len(intervals)) + np.repeat(first - np.cumsum(counts) + counts, counts)
        leaves = []
        for coefficient, offset, error in zip(self._coefficients[rows].T, self._offsets[rows].T, self._errors[rows].T):
            if not coefficient.any():
                leaves.append(Jet(Intervals.of(offset)))
                continue
            ends = coefficient * np.array([low[intervals], high[intervals]]) + offset
            # Rounding must not make a total less the player's own part negative, which could leave a term's domain.
            ends[np.abs(ends) <= error] = 0.0
            leaves.append(Jet(Intervals(ends.min(axis=0), ends.max(axis=0)), Intervals.of(coefficient)))
        term = evaluate_pattern(self._pattern, iter(leaves), iter(self._numbers[rows].T))
        return intervals, term * Jet(Intervals.of(self._weights[rows]))


class _TangentTest:
    """Tests whether ψ(t) ≥ ψ(t₀) for each form, by splitting intervals.

    A batch of intervals is three arrays: each one's form, its end `near` to t₀, and its end `far` from t₀.
    """

    def __init__(
        self, groups: list[_UnivariateTerms], t0: Array, residual: Array, zero_tol: Array, clock: Clock
    ) -> None:
        self._groups, self._t0, self._zero_tol, self._clock = groups, t0, zero_tol, clock
        self._term_counts = sum(
            (np.bincount(group.forms, minlength=len(t0)) for group in groups), np.zeros(len(t0), int)
        )
        self._residual = np.r_[residual, np.zeros(len(t0) - len(residual))]

    def _enclose(self, forms: Array, start: Array, end: Array) -> Jet:
        """Enclose φ, the sum of a form's terms, and its first two derivatives over each interval."""
        count, low, high = len(forms), np.minimum(start, end), np.maximum(start, end)
        sums, flags = np.zeros((3, 2, count)), np.zeros((2, count), bool)
        for group in self._groups:
            self._clock.check()
            if np.isin(forms, group.forms).any():
                intervals, term = group.enclose(forms, low, high)
                self._clock.work += 1000 + 2 * len(intervals)
                for total, ranges in zip(sums, (term.value, term.first, term.second)):
                    if ranges is not None:
                        total += [np.bincount(intervals, ends, count) for ends in (ranges.low, ranges.high)]
                for flag, is_set in zip(flags, (term.may_be_discontinuous, term.may_reach_domain_edge)):
                    flag[intervals[np.broadcast_to(is_set, intervals.shape)]] = True
        value, first, second = (Intervals(*total) for total in sums)
        return Jet(value, first, second, *flags)

    def failing_forms(self, low: Array, high: Array, owner: Array) -> Array:
        """Return forms for which ψ may fall below ψ(t₀) between `low` and `high`.

        One failure decides a player, so the result has at least one form of each player who fails, but maybe not all.
        """
        t0, used = self._t0, np.flatnonzero(self._term_counts)
        forms, far = np.r_[used, used], np.r_[low[used], high[used]]
        # A φ that is convex over its entire range needs no search.
        overall = self._enclose(used, low[used], high[used])
        assert overall.second is not None
        is_convex = (overall.second.low >= 0) & ~np.asarray(overall.may_be_discontinuous)
        is_open = ~np.tile(is_convex, 2) & (far != t0[forms])
        forms, far = forms[is_open], far[is_open]
        if not len(forms):
            return forms
        self._set_tangents(np.unique(forms))
        batch = np.cumsum(self._term_counts[forms]) // INITIAL_INTERVAL_TERM_PAIRS
        return np.concatenate([self._search(forms[batch == j], far[batch == j], owner) for j in np.unique(batch)])

    def _search(self, forms: Array, far: Array, owner: Array) -> Array:
        """Split and test the interval from t₀ to `far` of each form. Return the forms that fail or stay unsettled."""
        t0, near, failed = self._t0, self._t0[forms], [forms[:0]]
        for _ in range(MAX_TANGENT_TEST_ROUNDS):
            if not len(forms):
                break
            forms, near, far = self._split(forms, near, far)
            if self._term_counts[forms].sum() > MAX_INTERVAL_TERM_PAIRS:
                break
            passes, falls = self._test_intervals(forms, near, far)
            has_too_many = np.bincount(forms[~passes], minlength=len(t0))[forms] > MAX_OPEN_INTERVALS_PER_FORM
            failed.append(forms[falls | has_too_many])
            is_open = ~passes & ~np.isin(owner[forms], owner[failed[-1]])
            forms, near, far = forms[is_open], near[is_open], far[is_open]
        return np.concatenate([*failed, forms])

    def _set_tangents(self, forms: Array) -> None:
        """Store, for each of these forms, ψ(t₀) and the linear coefficient r − φ'(t₀) of ψ, with that one's error.

        At a kink, or where a root is nearly vertical, φ'(t₀) is known only roughly. An error above `zero_tol` is kept,
        and counts against ψ on both sides. A smaller one is dropped, and a coefficient within it is set to zero.
        """
        at_t0 = self._enclose(forms, self._t0[forms], self._t0[forms])
        assert at_t0.first is not None
        self._level, self._linear_coefficient, self._coefficient_error = np.zeros((3, len(self._t0)))
        coefficient = self._residual[forms] - (at_t0.first.low + at_t0.first.high) / 2
        error = 2 * (at_t0.first.high - at_t0.first.low) + SOLVE_ERROR * np.abs(self._residual[forms])
        is_uncertain = ~(error <= self._zero_tol[forms])
        self._level[forms], self._coefficient_error[forms] = at_t0.value.high, np.where(is_uncertain, error, 0.0)
        self._linear_coefficient[forms] = np.where(~is_uncertain & (np.abs(coefficient) <= error), 0.0, coefficient)

    def _split(self, forms: Array, near: Array, far: Array) -> tuple[Array, Array, Array]:
        """Split each interval in four, and return the new batch.

        The parts of a short interval are equal, and those of a long one grow outwards. An interval that starts beyond
        INTERVAL_INFINITY is replaced by a few sample points.
        """
        sign, length = np.sign(far - near), np.abs(far - near)
        size = np.maximum(np.abs(near - self._t0[forms]), np.maximum(np.abs(self._t0[forms]), 1.0))
        steps = np.minimum(np.array([[0.25], [0.5], [0.75]]) * length, [size / 2, 2 * size, 16 * size**2])
        edges = np.vstack([near, near + sign * steps, far])
        is_beyond = np.abs(near) >= INTERVAL_INFINITY
        limit = np.abs(far[is_beyond])
        samples = (FAR_SAMPLE_DISTANCES[:, None] * sign[is_beyond]).clip(-limit, limit).ravel()
        return (
            np.r_[np.tile(forms[~is_beyond], 4), np.tile(forms[is_beyond], len(FAR_SAMPLE_DISTANCES))],
            np.r_[edges[:-1, ~is_beyond].ravel(), samples],
            np.r_[edges[1:, ~is_beyond].ravel(), samples],
        )

    def _test_intervals(self, forms: Array, near: Array, far: Array) -> tuple[Array, Array]:
        """Return a mask of the intervals that pass, and one of those where ψ(near) is certainly below ψ(t₀).

        An interval passes if ψ ≥ ψ(t₀) on it, given that this holds from t₀ up to `near`. With σ = ±1 as the direction
        away from t₀, any of these shows it:

        1. The enclosure of ψ over the interval is at least ψ(t₀).
        2. ψ is continuous, and the enclosure of σψ' is nonnegative.
        3. ψ is continuous, and σψ'(near) + min(0, inf φ'') · |far − near| ≥ 0, so that again σψ' ≥ 0 throughout.

        A sample point beyond INTERVAL_INFINITY passes unless ψ is certainly lower there.
        """
        t0, level, sign = self._t0[forms], self._level[forms], np.sign(far - near)
        linear = self._linear_coefficient[forms] - sign * self._coefficient_error[forms]
        over, at_near = self._enclose(forms, near, far), self._enclose(forms, near, near)
        assert over.first is not None and over.second is not None and at_near.first is not None
        steps = Intervals(np.minimum(near, far) - t0, np.maximum(near, far) - t0)
        is_above = (over.value + steps * linear).low >= level
        starts_at_t0 = near == t0
        falls = ((at_near.value + (near - t0) * linear).high < level - SOLVE_ERROR * np.abs(level)) & ~starts_at_t0
        # At t₀ itself ψ' is the residual. If that points downhill, the caller's bound already accounts for it.
        near_derivative = np.where(
            starts_at_t0, np.maximum(sign * self._residual[forms], 0.0), ((at_near.first + linear) * sign).low
        )
        least_change = np.where(over.second.low >= 0, 0.0, over.second.low * np.abs(far - near))
        rises = (((over.first + linear) * sign).low >= 0) | (near_derivative + least_change >= 0)
        is_continuous = ~np.asarray(over.may_be_discontinuous) & (
            starts_at_t0 | ~np.asarray(at_near.may_reach_domain_edge)
        )
        is_sample = (near == far) & (np.abs(near) >= INTERVAL_INFINITY)
        return is_above | (rises & is_continuous & (near != far)) | (is_sample & ~falls), falls
