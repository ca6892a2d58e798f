"""A rigorous lower bound on a problem's cost over a box, by weak duality and Taylor's theorem.

For any multipliers λ, the Lagrangian L(y) = f(y) + Σ λ_i·(g_i(y) − limit_i) is at most f(y) at a feasible y, if each
limit is the upper one where λ_i > 0 and the lower one where λ_i < 0. For any centre c in the box, and d = y − c,

    L(y) = L(c) + ∇L(c)'d + ½·d'Hd    for some H within the enclosure of ∇²L over the box.

So the centre and the multipliers need not be trusted: poor ones only give a poor bound.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from flint import arb

from .functions import Box, Evaluation, Function, NotSmooth, accumulate, combination
from .intervals import HALF, INFINITY, ONE, ZERO, Interval, Undefined
from .problem import ABSENT_BOUND, Constraint

CONSTANT = -1  # the index of the entry 1 in z = (1, d)
Matrix = dict[int, dict[int, Interval]]


@dataclass(eq=False)
class Radius:
    """Where a variable has no bound, a loss that stays below `allowed` out to ±`size` is counted only that far.

    That is so only for a gradient within `gradient_error(j)`, which is what is left where its terms cancel.
    """

    size: float
    allowed: float
    gradient_error: Callable[[int], float] = lambda _: 0.0
    is_used: bool = False


def lagrangian(cost: Function, multipliers: dict[Constraint, float]) -> Function:
    parts = [(ONE, cost)]
    for constraint, multiplier in multipliers.items():
        limit = constraint.limits.high if multiplier > 0 else constraint.limits.low
        if multiplier and math.isfinite(multiplier) and limit.is_finite():
            parts += [(Interval(multiplier), constraint.function), (Interval(-multiplier), Function(Interval(limit)))]
    return combination(parts)


def lower_bound(
    function: Function, box: Box, centre: list[float], equalities: list[Constraint], radius: Radius, target: arb
) -> arb:
    """Bound a function over the points of the box that meet the linear equalities. It stops at the target."""
    on_box = Evaluation(box)
    best = on_box.value(function).low
    point = [Interval(min(max(arb(x), side.low), side.high)) for x, side in zip(centre, box)]
    at_centre = Evaluation(point)
    try:
        value, gradient = at_centre.value(function), at_centre.derivatives(function)[0]
        hessian = on_box.derivatives(function)[1]
    except (NotSmooth, Undefined):
        return best
    for is_reduced in (False, True):
        if best >= target:
            break
        form = Quadratic(value, gradient, hessian, box, point, radius)
        if is_reduced:
            form.substitute([{CONSTANT: at_centre.value(e.function) - e.limits} | _linear(e) for e in equalities])
        form.use_active_bounds()
        if is_reduced:
            form.complete_squares()
        best = max(best, form.separable_bound())
    return best


def _linear(constraint: Constraint) -> dict[int, Interval]:
    return {j: weight for j, weight in constraint.function.terms.items() if isinstance(j, int)}


class Quadratic:
    """½·z'Qz with z = (1, d), for a symmetric interval matrix Q. No step raises its minimum over the box."""

    def __init__(
        self,
        value: Interval,
        gradient: dict[int, Interval],
        hessian: dict[tuple[int, int], Interval],
        box: Box,
        centre: Box,
        radius: Radius,
    ) -> None:
        self.box, self.centre, self.radius = box, centre, radius
        self.steps = {j: side - x for j, (side, x) in enumerate(zip(box, centre)) if side.low < side.high}
        self.Q: Matrix = defaultdict(dict, {CONSTANT: {CONSTANT: value + value}})
        for j in gradient.keys() & self.steps.keys():
            self.Q[j][CONSTANT] = self.Q[CONSTANT][j] = gradient[j]
        for (i, j), entry in hessian.items():
            if i in self.steps and j in self.steps and not entry.is_zero():
                self.Q[i][j] = entry

    def _remove(self, k: int) -> tuple[Interval, dict[int, Interval]]:
        """Take out row and column k, and return the diagonal entry and the others."""
        row = self.Q.pop(k, {})
        diagonal = row.pop(k, ZERO)
        for j in row:
            del self.Q[j][k]
        return diagonal, row

    def _add_outer_product(self, weight: Interval, u: dict[int, Interval], v: dict[int, Interval]) -> None:
        for i, entry in u.items() if v and not weight.is_zero() else ():
            accumulate(self.Q[i], v.items(), weight * entry)

    def _slack(self, j: int) -> arb:
        return min(-self.steps[j].low, self.steps[j].high)

    def substitute(self, equalities: list[dict[int, Interval]]) -> None:
        """Solve each a'z = 0 for the variable that is farthest from its bounds, and substitute d_k = s'z."""
        while equalities:
            a = {j: entry for j, entry in equalities.pop().items() if j == CONSTANT or j in self.steps}
            pivots = [j for j in a if j != CONSTANT and not a[j].has_zero()]
            if pivots:
                k = max(pivots, key=lambda j: float(self._slack(j) * a[j].magnitude()))
                factor = -ONE / a.pop(k)
                s = {j: factor * entry for j, entry in a.items()}
                diagonal, row = self._remove(k)
                for weight, u, v in ((ONE, s, row), (ONE, row, s), (diagonal, s, s)):
                    self._add_outer_product(weight, u, v)
                for other in equalities:
                    if k in other:
                        accumulate(other, s.items(), other.pop(k))

    def use_active_bounds(self) -> None:
        """Turn a gradient that points out of the box into curvature: g·d ≥ (g/w)·d² for g ≥ 0 and 0 ≤ d ≤ w."""
        for j, g in list(self.Q[CONSTANT].items()):
            step = self.steps.get(j)
            is_active = step and ((step.low == 0 and g.low > 0) or (step.high == 0 and g.high < 0))
            if is_active and self.Q[j].keys() - {CONSTANT}:
                del self.Q[j][CONSTANT], self.Q[CONSTANT][j]
                least = min(abs(g.low), abs(g.high))
                accumulate(self.Q[j], [(j, Interval(2 * least / self.steps[j].magnitude()))])

    def complete_squares(self) -> None:
        """Minimise over each variable whose pivot h is positive: ½·h·d² + d·(r'z) ≥ −(r'z)²/(2h)."""
        for k in sorted(self.steps, key=lambda j: -float(self._slack(j))):
            pivot = self.Q[k].get(k, ZERO).low
            if pivot > 0 and self.Q[k].keys() - {k, CONSTANT}:
                _, row = self._remove(k)
                g = row.get(CONSTANT, ZERO)
                # With little curvature, the bounds hold the linear term better than the square does.
                if g.magnitude() > 2 * pivot * min(self.steps[k].magnitude(), arb(self.radius.size)):
                    loss = Interval(2 * self._least(k, row.pop(CONSTANT), arb(0)))
                    accumulate(self.Q[CONSTANT], [(CONSTANT, loss)])
                self._add_outer_product(Interval(-1 / pivot), row, row)

    def separable_bound(self) -> arb:
        """Drop the cross terms by |d_i·d_j| ≤ ½·(d_i²·w_j/w_i + d_j²·w_i/w_j), where w are the widths."""
        total = HALF * self.Q[CONSTANT][CONSTANT]
        for i, step in self.steps.items():
            row = self.Q.get(i, {})
            crossed = sum(row[j].magnitude() * self.steps[j].magnitude() for j in row.keys() - {i, CONSTANT})
            curvature = Interval(row.get(i, ZERO).low - crossed / step.magnitude()).low
            total += Interval(self._least(i, row.get(CONSTANT, ZERO), curvature))
        return total.low

    def _least(self, j: int, g: Interval, h: arb) -> arb:
        """Bound g·d + ½·h·d² over the steps of variable j."""
        least, side, radius = _least_of_parabola(g, h, self.steps[j]), self.box[j], self.radius
        if least < -radius.allowed and side.magnitude() >= ABSENT_BOUND:
            low = side.low if side.low > -ABSENT_BOUND else min(self.centre[j].low, arb(-radius.size))
            high = side.high if side.high < ABSENT_BOUND else max(self.centre[j].low, arb(radius.size))
            steps = Interval(low, high) - self.centre[j]
            # Negative curvature is charged by itself, since no gradient outweighs it for ever.
            nearby = Interval(_least_of_parabola(g, max(h, arb(0)), steps) + _least_of_parabola(ZERO, h, steps)).low
            downhill = max(-g.low if side.high >= ABSENT_BOUND else 0, g.high if side.low <= -ABSENT_BOUND else 0)
            if nearby >= -radius.allowed and downhill <= radius.gradient_error(j):
                radius.is_used = True
                return nearby
        return least


def _least_of_parabola(g: Interval, h: arb, steps: Interval) -> arb:
    """Bound g·d + ½·h·d² on an interval that contains 0. On each side of 0, the worst g is one of its ends."""
    if not (g.is_finite() and h.is_finite()):
        return -INFINITY
    least = arb(0)
    for slope, length in ((g.low, steps.high), (-g.high, -steps.low)):
        if h > 0 and not -slope >= h * length:
            least = min(least, Interval(-(min(slope, arb(0)) ** 2) / (2 * h)).low)
        else:
            least = min(least, Interval(slope * length + h * length * length / 2).low)
    return least
