"""One player's best-response problem at a point, and the answer to it.

The player minimises its cost f with its rivals fixed. From its current strategy y₀, the *gain* of a strategy y is
f(y₀) − f(y). A *route* is one method of finding a best response. It returns a feasible strategy with its gain and, if
it can prove one, an optimality gap, so that

    gain  ≤  the largest gain of any feasible strategy  ≤  gain + gap  =  bound.
"""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.expressions.rounded import Rounded


@dataclass(frozen=True, eq=False)
class Accuracy:
    """How tightly a player's gain must be bounded, and how well its data are known. certify/tolerance.py computes it.

    Attributes:
        tol: The user's relative tolerance.
        allowance: The gain that is tolerated, which is `tol` times the size of the payoff.
        bound_scale: The scale of a bound, which must be accurate to `tol` times this. It is the size of the payoff, or
            a substitute where that is zero.
        zero_payoff_allowance: Where the payoff vanishes, the gain of a move too short to count. Elsewhere it is zero.
        size: For each variable, the typical magnitude against which its moves are measured.
        gradient_error: For each variable, the error that the data and the rivals' values leave in the gradient.
        curvature: For each variable, how much its entry of the gradient changes when all move by their sizes. With H
            as the Hessian, this is |H| @ size.
    """

    tol: float
    allowance: float
    bound_scale: float
    zero_payoff_allowance: float
    size: Array
    gradient_error: Array
    curvature: Array

    @property
    def unit(self) -> float:
        """The positive number by which the cost is divided before it goes to a subsolver."""
        return self.bound_scale or 1.0

    @property
    def bound_tol(self) -> float:
        """The optimality gap that a proof may leave."""
        return max(self.tol * self.bound_scale, self.zero_payoff_allowance)


@dataclass(frozen=True, eq=False)
class Response:
    """A feasible strategy y with its gain, and what is proved about every other strategy.

    Attributes:
        gain: The fall in the cost on moving to y. It is +∞ for an unbounded problem, and −∞ for an infeasible one.
        gap: The proved limit on how much more any other strategy gains, or infinity if there is no proof.
        proof: The name of the route that proved the gap, as the user reads it, or an empty string.
        ray: A feasible direction in which the cost falls without bound, if one was found.
        is_unverified: Whether the bound comes from an external solver and still awaits certify/cross_check.py.
        reason_unproved: Why a route that was tried gave no proof, as a phrase for the user.
    """

    y: Array
    gain: float
    gap: float = np.inf
    proof: str = ""
    ray: Array | None = None
    is_unverified: bool = False
    reason_unproved: str = ""

    @property
    def bound(self) -> float:
        """The upper bound on the gain of every feasible strategy."""
        return self.gain + self.gap

    @property
    def is_infeasible(self) -> bool:
        """Whether this says that the player has no feasible strategy."""
        return self.gain == -np.inf

    def proved(self, proof: str, gap: float = 0.0) -> "Response":
        """Return this response with a proof of the gap, or unchanged if the gap is infinite or NaN."""
        return replace(self, proof=proof, gap=max(gap, 0.0)) if gap < np.inf else self

    def unproved(self, reason: str) -> "Response":
        """Return only the strategy and its gain, with the reason why there is no proof."""
        return Response(self.y, self.gain, reason_unproved=reason)


@dataclass(frozen=True, eq=False)
class Problem:
    """The data of a player's problem that depend on the point. A `Player` holds its other data.

    Attributes:
        y: The player's current strategy.
        gradient: The gradient of its cost at y.
        lower, upper: The limits of its constraints, less the rivals' terms in the linear ones.
        rivals: The parameters through which the rivals enter a nonlinear player's formulas.
        multipliers: A guess at the constraints' multipliers.
        seconds: The time for the costly routes. Zero asks for a quick answer, which is proved only if that is cheap.
        known: The response that the quick routes have found already, so that the heuristics need not run again.
        starts: Starting points for the heuristics, which by default choose their own.
        solver: The name of the user's global solver, if it replaces the bundled ones.
        skips_global_solvers: Whether a local optimum is enough, so that no external global solver is worth its time.
    """

    y: Array
    gradient: Array
    lower: Array
    upper: Array
    accuracy: Accuracy
    rivals: Rounded
    multipliers: Array | None = None
    seconds: float = 0.0
    known: Response | None = None
    starts: tuple[Array, ...] = ()
    solver: str = ""
    skips_global_solvers: bool = False

    def restricted(self, variables: Array, constraints: Array, share: float, seconds: float) -> "Problem":
        """Return an independent part of a quadratic program, which gets this share of the tolerances on the gain."""
        full = self.accuracy
        accuracy = Accuracy(
            tol=full.tol,
            allowance=share * full.allowance,
            bound_scale=share * full.bound_scale,
            zero_payoff_allowance=share * full.zero_payoff_allowance,
            size=full.size[variables],
            gradient_error=full.gradient_error[variables],
            curvature=full.curvature[variables],
        )
        limits = self.lower[constraints], self.upper[constraints]
        part = Problem(self.y[variables], self.gradient[variables], *limits, accuracy, self.rivals, seconds=seconds)
        return replace(part, solver=self.solver, skips_global_solvers=self.skips_global_solvers)

    def is_settled_by(self, response: Response) -> bool:
        """Test whether a proof gives the largest gain accurately (a small gap) or makes it negligible."""
        accuracy = self.accuracy
        if not response.proof or np.isinf(response.gain):
            return bool(response.proof)
        return min(response.gap, response.bound) <= max(accuracy.bound_tol, accuracy.tol * response.gain)

    def contradiction_margin(self, response: Response | None) -> float:
        """Return how far a bound may fall below this response's gain before it counts as contradicted."""
        gain = response.gain if response is not None and np.isfinite(response.gain) else 0.0
        return max(self.accuracy.bound_tol, self.accuracy.tol * abs(gain)) / 2

    def tolerated_gradient(self, at: Response) -> Array:
        """Return, by variable, the gradient at `at.y` that would gain the entire tolerance over the variable's size."""
        accuracy = self.accuracy
        # `bound_tol` is not used here, since beside an active penalty its scale can be far above the payoff.
        tolerated_gain = max(accuracy.allowance, accuracy.zero_payoff_allowance, accuracy.tol * at.gain)
        return tolerated_gain / np.maximum(accuracy.size, np.abs(at.y))

    def infeasible(self, proof: str) -> Response:
        """Return the response which says that the player is proved to have no feasible strategy."""
        return Response(self.y, -np.inf, 0.0, proof)


def joined_proof(kind: str, responses: list[Response]) -> str:
    """Name a proof by subproblems after the routes that solved the feasible ones: "cases: closed form, enumeration"."""
    routes = {
        route
        for response in responses
        if not response.is_infeasible
        for route in response.proof.split(": ")[-1].split(", ")
    }
    return f"{kind}: {', '.join(sorted(routes))}"


def merged(first: Response | None, second: Response | None, margin: float) -> Response | None:
    """Combine two responses to one problem into the better strategy with the lower valid bound.

    A bound is contradicted, and is dropped, if it lies more than `margin` below the better strategy's gain.
    """
    if first is None or second is None:
        return first or second
    best = first if first.gain > second.gain else second
    valid = [response for response in (second, first) if response.proof and response.bound >= best.gain - margin]
    if not valid:
        contradicted = "a solver's bound was below a gain that was found" if first.proof or second.proof else ""
        return best.unproved(contradicted or second.reason_unproved or first.reason_unproved)
    # A verified bound that is tight enough is preferred even to a lower bound that is unverified.
    is_enough = [not response.is_unverified and response.bound <= best.gain + 2 * margin for response in valid]
    candidates = list(compress(valid, is_enough)) or valid
    tightest = min(candidates, key=lambda response: (response.bound, response.is_unverified))
    if tightest is best:
        return best
    return replace(tightest, y=best.y, gain=best.gain, gap=max(tightest.bound - best.gain, 0.0))
