"""One player's problem at a point, and the answer to it."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.expressions.rounded import Rounded


@dataclass(frozen=True, eq=False)
class Accuracy:
    """How well a player's gain must be bounded, and how well its data are known. certify/tolerance.py sets it."""

    tol: float
    allowance: float  # the gain that would be excused
    bound_scale: float  # a solver's bound is taken to `tol` of this
    zero_payoff_allowance: float  # where the payoff vanishes, the effect of a move too short to count
    size: Array  # of each variable
    gradient_error: Array
    curvature: Array  # how much each slope changes when the player's variables move by their sizes

    @property
    def unit(self) -> float:
        """For the cost that a subsolver is given."""
        return self.bound_scale or 1.0

    @property
    def bound_tol(self) -> float:
        return max(self.tol * self.bound_scale, self.zero_payoff_allowance)


@dataclass(frozen=True, eq=False)
class Response:
    """A feasible strategy, its gain, and by how much any other is proved to exceed that at most."""

    y: Array
    gain: float
    gap: float = np.inf
    proof: str = ""
    ray: Array | None = None  # a feasible direction in which the cost falls without bound
    is_unverified: bool = False  # the bound is a solver's word, which certify/challenge.py must test
    reason_unproved: str = ""  # why a route that was tried gave no proof

    @property
    def bound(self) -> float:
        return self.gain + self.gap

    @property
    def is_infeasible(self) -> bool:
        """Whether this says that the player has no feasible strategy."""
        return self.gain == -np.inf

    def proved(self, proof: str, gap: float = 0.0) -> "Response":
        return replace(self, proof=proof, gap=max(gap, 0.0)) if gap < np.inf else self

    def unproved(self, doubt: str) -> "Response":
        return Response(self.y, self.gain, reason_unproved=doubt)


@dataclass(frozen=True, eq=False)
class Problem:
    """The player stands at `y`, where its cost has this slope, and its rows must stay within these limits."""

    y: Array
    gradient: Array
    lower: Array
    upper: Array
    accuracy: Accuracy
    rivals: Rounded  # what a nonlinear player's formulas need to know of the others
    multipliers: Array | None = None  # a guess at the multipliers
    seconds: float = 0.0  # for the costly routes; zero asks for a quick answer, proved only if that is cheap
    known: Response | None = None  # from the quick routes, which then need not search again
    starts: tuple[Array, ...] = ()  # for the routes that only find; by default they choose their own
    solver: str = ""  # the user's global solver, in place of the bundled ones
    skips_global_solvers: bool = False  # a local optimum will do, so no global solver is worth its time

    def restricted(self, own: Array, rows: Array, share: float, seconds: float) -> "Problem":
        """An independent part of a quadratic program, with its share of the tolerance."""
        whole = self.accuracy
        scales = share * whole.allowance, share * whole.bound_scale, share * whole.zero_payoff_allowance
        accuracy = Accuracy(whole.tol, *scales, whole.size[own], whole.gradient_error[own], whole.curvature[own])
        limits = self.lower[rows], self.upper[rows]
        part = Problem(self.y[own], self.gradient[own], *limits, accuracy, self.rivals, seconds=seconds)
        return replace(part, solver=self.solver, skips_global_solvers=self.skips_global_solvers)

    def is_settled_by(self, response: Response) -> bool:
        """Whether the gain is pinned down, or is shown to be too small to matter."""
        accuracy = self.accuracy
        if not response.proof or np.isinf(response.gain):
            return bool(response.proof)
        return min(response.gap, response.bound) <= max(accuracy.bound_tol, accuracy.tol * response.gain)

    def contradiction_margin(self, response: Response | None) -> float:
        """By how much a bound may fall short of this response's gain without being wrong."""
        gain = response.gain if response is not None and np.isfinite(response.gain) else 0.0
        return max(self.accuracy.bound_tol, self.accuracy.tol * abs(gain)) / 2

    def tolerated_gradient(self, at: Response) -> Array:
        """By variable, the slope at this response that would gain the whole tolerance over the variable's size."""
        accuracy = self.accuracy
        # Not the largest bound: beside an active penalty, its scale can be far above the payoff.
        unnoticed = max(accuracy.allowance, accuracy.zero_payoff_allowance, accuracy.tol * at.gain)
        return unnoticed / np.maximum(accuracy.size, np.abs(at.y))

    def infeasible(self, proof: str) -> Response:
        return Response(self.y, -np.inf, 0.0, proof)


def joined_proof(kind: str, answers: list[Response]) -> str:
    """Of a route that has split its problem."""
    routes = {
        route for answer in answers if not answer.is_infeasible for route in answer.proof.split(": ")[-1].split(", ")
    }
    return f"{kind}: {', '.join(sorted(routes))}"


def merged(first: Response | None, second: Response | None, error: float) -> Response | None:
    """The better strategy, with the lower of the bounds that it does not exceed by more than the error."""
    if first is None or second is None:
        return first or second
    best = first if first.gain > second.gain else second
    sound = [answer for answer in (second, first) if answer.proof and answer.bound >= best.gain - error]
    if not sound:
        contradicted = "a solver's bound was below a gain that was found" if first.proof or second.proof else ""
        return best.unproved(contradicted or second.reason_unproved or first.reason_unproved)
    # A solver's word is needed only where our own bound is too loose.
    is_enough = [not answer.is_unverified and answer.bound <= best.gain + 2 * error for answer in sound]
    tightest = min(list(compress(sound, is_enough)) or sound, key=lambda answer: (answer.bound, answer.is_unverified))
    if tightest is best:
        return best
    return replace(tightest, y=best.y, gain=best.gain, gap=max(tightest.bound - best.gain, 0.0))
