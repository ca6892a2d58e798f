"""One player's problem at a point, and the answer to it."""

from dataclasses import dataclass

import numpy as np

from ..matrices import Array
from .convex import signed, slacks, step_gains
from .tolerance import SMALLEST_SHARE

FLAT = 1e-9  # after a solve, a slope below this share of the terms that make it up counts as zero
GAP = 0.2  # the share of the tolerance that a global solver may leave between its point and its bound


@dataclass(frozen=True, eq=False)
class Problem:
    """The player stands at `y`, where its cost has this slope, and its rows must stay within these limits."""

    y: Array
    slope: Array
    lower: Array
    upper: Array
    move: Array
    effect: Array  # of that move on the cost, variable by variable
    scale: float
    tol: float
    seconds: float = 0.0  # for a global solver; zero asks for a quick answer, proved only if that is cheap

    @property
    def unit(self) -> float:
        return self.scale or 1.0

    @property
    def flat(self) -> Array:
        """For each variable, the slope that is rounding error. An idle penalty on another variable barely raises it."""
        return FLAT * np.clip(self.effect, SMALLEST_SHARE * self.unit, self.unit) / self.move


@dataclass(frozen=True, eq=False)
class Response:
    """A feasible strategy with its gain, and a proved bound on any gain: infinite if there is no proof."""

    y: Array
    gain: float
    bound: float = np.inf
    proof: str = ""
    ray: Array | None = None  # a feasible direction in which the cost falls without bound

    @property
    def is_proved(self) -> bool:
        return bool(self.proof)


def convex_bound(
    problem: Problem,
    y: Array,
    slope: Array,
    A: Array,
    values: Array,
    prices: Array,
    box: tuple[Array, Array],
    modulus: Array,
) -> float:
    """How much a convex player can still gain from y, where its rows have the values and the Jacobian A."""
    prices = signed(prices, problem.lower, problem.upper)
    residual = slope + prices @ A
    paid = np.abs(prices) @ abs(A)
    flat = np.minimum(np.maximum(problem.flat, FLAT * paid), FLAT * problem.unit / np.maximum(problem.move, np.abs(y)))
    if (1e-16 * paid > flat).any():
        return np.inf  # prices this large drown the residual in rounding error
    steps = step_gains(residual, modulus, y - box[0], box[1] - y, np.where(np.isfinite(flat), flat, 0.0))
    return float(steps.sum() + np.abs(prices) @ slacks(prices, values, problem.lower, problem.upper))


def meets_rows(problem: Problem, values: Array, tolerance: Array | float) -> bool:
    room = tolerance * (1 + np.abs(values))
    return bool(((values >= problem.lower - room) & (values <= problem.upper + room)).all())


def tightened_box(A: Array, lower: Array, upper: Array, lb: Array, ub: Array) -> tuple[Array, Array]:
    """The bounds, with the rows that mention one variable folded in."""
    rows = np.flatnonzero((A != 0).sum(axis=1) == 1)
    if not len(rows):
        return lb, ub
    columns = np.abs(A[rows]).argmax(axis=1)
    ends = lower[rows] / A[rows, columns], upper[rows] / A[rows, columns]
    lb, ub = lb.copy(), ub.copy()
    np.maximum.at(lb, columns, np.minimum(*ends))
    np.minimum.at(ub, columns, np.maximum(*ends))
    return lb, ub
