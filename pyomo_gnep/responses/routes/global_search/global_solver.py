"""The base of the best-response methods that call an external global solver: HiGHS, SCIP or one that the user names.

The solver minimises the change in the player's cost from its current strategy. Minus that change is the gain, so the
solver's dual bound gives an upper bound on the gain. Nothing that it returns is taken as it stands:

- Its point is feasible only to its own tolerances, so the point is repaired, and its gain is measured here.
- Its bound is dropped if it is below a gain that was found, or is too coarse to resolve the gains of integer moves.
- A bound that remains is marked as unverified, and proves nothing until certify/cross_check.py has failed to beat it.

A solver's tolerances are absolute, so the cost is divided by an objective scale, which is about the size of the payoff.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.responses.players.base import Player, better
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import PlayerType, Route
from pyomo_gnep.subsolvers.solution import GlobalOutcome
from pyomo_gnep.thresholds import (
    INTEGER_SOLVER_GAP,
    MAX_PENALTY_COEFFICIENT,
    MIP_FEASIBILITY_TOL,
    ROUNDING_ERROR,
    ROUTE_GAP_SHARE,
    SOLVE_ERROR,
    UNREPAIRED_GAIN_MARGIN,
    VANISHING_PAYOFF,
)

# If rounding a solver's point violates a constraint by more than this, the point relied on a fractional integer.
ROUNDED_POINT_TOL = 100 * MIP_FEASIBILITY_TOL
# This is reported when a solver's gap could hide the gain of an integer move.
COARSE_BOUND_MESSAGE = (
    "{}'s tolerances are too coarse for the gains of integer moves beside such a payoff. Use smaller coefficients"
)
# This is reported when the problem cannot be written for the solver.
UNSUPPORTED_TERM_MESSAGE = "{} cannot take one of its functions or numbers. Rewrite that term, or use fewer variables"


class GlobalSolverRoute(Route[PlayerType]):
    """A route through an external solver. A subclass runs the solver, and this class checks what it returns."""

    solver: ClassVar[str]  # The solver's name, for messages.
    _last_solve: tuple[Problem, Response] | None = None

    @abstractmethod
    def should_run(self, problem: Problem, best: Response | None) -> bool:
        """Test whether the solver is worth calling, given what the earlier routes found.

        Even with no time for a proof, it is called where no other route can be expected to find a gain.
        """

    @abstractmethod
    def outcome(self, problem: Problem, best: Response | None) -> GlobalOutcome:
        """Run the solver. Return its point and its lower bound on the change in cost, in the rescaled game's units."""

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        if problem.skips_global_solvers or not self.should_run(problem, best):
            return None
        cached = self._cached_response(problem)
        if cached is not None and (problem.is_settled_by(cached) or not problem.seconds):
            return cached
        # Only the strategies found so far are passed on, without their bounds.
        best = better(best and best.unproved(best.reason_unproved), cached and cached.unproved(cached.reason_unproved))
        try:
            problem, response = self._solve(problem, best)
        except Unsupported:
            message = UNSUPPORTED_TERM_MESSAGE.format(problem.solver or self.solver)
            return best and best.unproved(best.reason_unproved or message)
        self._last_solve = (problem, response) if response is not None and np.isfinite(response.gain) else None
        return response

    def _solve(self, problem: Problem, best: Response | None) -> tuple[Problem, Response | None]:
        """Choose an objective scale and solve. Return the problem with the scale that was used, and the response."""
        # Where the payoff vanishes, as with every plant off, its size says nothing about the gain. So a scale of 1 is
        # tried first, and its answer stands if the gain turns out to be large enough for that scale.
        if problem.accuracy.unit < VANISHING_PAYOFF and not (best is not None and best.gain > VANISHING_PAYOFF):
            coarse = _with_objective_scale(problem, 1.0)
            found = self._checked_response(coarse, best, self.outcome(coarse, best))
            if found is not None and abs(found.gain) * self._max_scale_ratio >= 1:
                return coarse, found
            best = better(best, None if found is None or found.is_infeasible else found.unproved(""))
        # A gain need be known only to `tol` of itself, which may be far coarser than `tol` of the payoff.
        if best is not None and problem.accuracy.unit < best.gain < np.inf:
            problem = _with_objective_scale(problem, best.gain)
        return problem, self._checked_response(problem, best, self.outcome(problem, best))

    def _cached_response(self, problem: Problem) -> Response | None:
        """Return the last solve's response if the rivals have not changed the problem since, and otherwise None.

        In this way the last responses of a run of best-response dynamics also serve as its proof.
        """
        if self._last_solve is None:
            return None
        player = self.player
        previous, response = self._last_solve
        limits, previous_limits = np.r_[problem.lower, problem.upper], np.r_[previous.lower, previous.upper]
        if not np.allclose(limits, previous_limits, SOLVE_ERROR, SOLVE_ERROR):
            return None
        if isinstance(player, QuadraticPlayer):
            # This is the change in the gradient that the player's own move does not explain.
            change = problem.gradient - previous.gradient - player.Q @ (problem.y - previous.y)
            magnitudes = np.abs(problem.gradient) + abs(player.Q) @ (np.abs(problem.y) + np.abs(previous.y))
            if (np.abs(change) > problem.accuracy.gradient_error + ROUNDING_ERROR * magnitudes).any():
                return None
        elif (problem.rivals.value != previous.rivals.value).any():
            return None
        found = player.deviation(problem, response.y)
        if found is None or not np.isfinite(found.gain):
            return None
        # The bound was accurate to a share of the payoff as it was then, which may have been far larger.
        is_precise = previous.accuracy.unit <= self._max_scale_ratio * problem.accuracy.unit
        if (
            not response.proof
            or not is_precise
            or (self.is_integer_linear and self._is_too_coarse(problem, response.gap, found))
        ):
            return found.unproved(response.reason_unproved)
        return replace(response, y=found.y, gain=found.gain)

    @property
    def _max_scale_ratio(self) -> float:
        """The factor by which a solve's objective scale may exceed the payoff before the solver's tolerances matter."""
        return 2.0

    def _checked_response(self, problem: Problem, best: Response | None, outcome: GlobalOutcome) -> Response | None:
        """Return the better of `best` and the solver's repaired point, with the solver's bound if that is credible."""
        player, accuracy, solver = self.player, problem.accuracy, problem.solver or self.solver
        proof = f"{solver}'s dual bound"
        if outcome.bound == np.inf:
            return replace(problem.infeasible(proof), is_unverified=True)
        found = better(best, self.repaired(problem, outcome.x))
        reports_gain = -outcome.value > UNREPAIRED_GAIN_MARGIN * max(accuracy.bound_tol, accuracy.tol * accuracy.unit)
        current = player.deviation(problem, problem.y)
        if reports_gain and (found is None or (found.gain <= 0 and current)):
            # A gain that is lost in the repair does not show that there is none.
            return best and best.unproved(f"{solver} saw a gain at a point that could not be made feasible")
        if np.isfinite(outcome.bound) and (found is None or found.gain < 0):
            found = better(found, current)
        if found is None or found.is_infeasible:
            return None
        if not np.isfinite(outcome.bound) or np.isinf(found.gain):
            return found.unproved(outcome.reason_unproved or found.reason_unproved)
        gap = -outcome.bound - found.gain
        if gap < -problem.contradiction_margin(found):
            return found.unproved(f"{solver}'s bound was below a gain that was found")
        if self.is_integer_linear and self._is_too_coarse(problem, gap, found):
            return found.unproved(COARSE_BOUND_MESSAGE.format(solver))
        # A solver that has closed its gap has done so only to its own tolerances.
        min_gap = 0.0 if self.is_integer_linear else ROUTE_GAP_SHARE * accuracy.tol * accuracy.bound_scale
        return replace(found.proved(proof, max(gap, min_gap)), is_unverified=True)

    @property
    def is_integer_linear(self) -> bool:
        """True if the player's problem is a linear program in integers alone."""
        player = self.player
        return isinstance(player, QuadraticPlayer) and not player.nonzeros and bool(player.integer.all())

    @staticmethod
    def _is_too_coarse(problem: Problem, gap: float, found: Response) -> bool:
        """Test whether no gain was found, but the gap is wide enough to hide one by an integer move."""
        return min(gap, gap + found.gain) > INTEGER_SOLVER_GAP * problem.accuracy.unit > abs(found.gain)

    def repaired(self, problem: Problem, x: Array | None) -> Response | None:
        """Return a feasible strategy near the solver's point x, or None if none is found.

        The point is feasible and optimal only to the solver's tolerances. So its integers are rounded and fixed, and
        the heuristics polish its continuous variables.
        """
        if x is None:
            return None
        # Multiplied by a big-M, an integer of 1e-7 may do the work of a 1. So if rounding to the nearest integers
        # violates a constraint, rounding the other way is tried too.
        player, nearest = self.player, np.round(x)
        other_way = np.where(player.integer, nearest + np.sign(x - nearest) * (np.abs(x - nearest) > SOLVE_ERROR), x)
        is_feasible = player.satisfies_constraints(problem, player.clip(x)[:, None], ROUNDED_POINT_TOL)[0]
        polished = self.oracle.find(replace(problem, starts=(x,) if is_feasible else (x, other_way)))
        return better(polished, player.deviation(problem, x))


def _with_objective_scale(problem: Problem, scale: float) -> Problem:
    return replace(problem, accuracy=replace(problem.accuracy, bound_scale=scale))


def linear_costs(player: QuadraticPlayer, problem: Problem) -> tuple[Array, float]:
    """Return c and a constant, such that moving to y changes the cost by at least c'y + ½y'Qy − constant.

    The two are equal, except that rounding error in c is set to zero and very large coefficients may be reduced.
    """
    c = problem.gradient - player.Q @ problem.y
    c = np.where(np.abs(c) <= problem.accuracy.gradient_error, 0.0, c)
    if player.deviation(problem, problem.y) is not None:
        # Lowering the cost of leaving an active bound only relaxes the problem, and brings a penalty into range.
        max_coefficient = MAX_PENALTY_COEFFICIENT * problem.accuracy.unit
        min_c = np.where(problem.y == player.ub, -max_coefficient, -np.inf)
        max_c = np.where(problem.y == player.lb, max_coefficient, np.inf)
        c = np.clip(c, min_c, max_c)
    return c, float(problem.y @ (c + player.Q @ problem.y / 2))


def objective_scale(player: Player, problem: Problem) -> float:
    """Return the number by which the cost is divided for a solver.

    An infeasible strategy, such as a start at zero, says nothing about the payoff's size, so its scale is at least 1.
    """
    is_feasible = player.deviation(problem, problem.y) is not None
    return problem.accuracy.unit if is_feasible else max(problem.accuracy.unit, 1.0)
