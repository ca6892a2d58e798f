"""What the routes through a global solver share. Its point is repaired and measured here, and its bound is doubted."""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.responses.players.base import Player, better
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import Kind, Route
from pyomo_gnep.subsolvers.solution import GlobalOutcome
from pyomo_gnep.thresholds import (
    INTEGER_SOLVER_GAP,
    MAX_PENALTY_COEFFICIENT,
    MIP_FEASIBILITY_TOL,
    ROUNDING_ERROR,
    ROUTE_GAP_SHARE,
    SOLVE_ERROR,
    UNREPAIRED_GAIN_MARGIN,
)

MAGNIFICATION = 1e3  # of a cost whose bound must be fine: a solver's tolerances are absolute
DOUBTFUL = (
    100 * MIP_FEASIBILITY_TOL
)  # a rounded point that misses a row by more relied on an integer that was not whole
VANISHING = 1e-4  # of the game's unit of cost; a smaller payoff is a poor guide to what can be gained
UNRESOLVED = "{}'s tolerances are too coarse for whole-number gains beside such a payoff. Use smaller coefficients"
UNREADABLE = "{} cannot take one of its functions or numbers. Rewrite that term, or use fewer variables"


class GlobalSolverRoute(Route[Kind]):
    solver: ClassVar[str]
    _last: tuple[Problem, Response] | None = None

    @abstractmethod
    def should_run(self, problem: Problem, best: Response | None) -> bool:
        """Without time for a proof, a solver is still asked where no other route can be expected to find a gain."""

    @abstractmethod
    def outcome(self, problem: Problem, best: Response | None) -> GlobalOutcome:
        """For the change of cost, in the game's units."""

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        if problem.skips_global_solvers or not self.should_run(problem, best):
            return None
        known = self._recalled(problem)
        if known is not None and (problem.is_settled_by(known) or not problem.seconds):
            return known
        best = better(best and best.unproved(best.reason_unproved), known and known.unproved(known.reason_unproved))
        try:
            problem, response = self._solved(problem, best)
        except Unsupported:
            return best and best.unproved(best.reason_unproved or UNREADABLE.format(problem.solver or self.solver))
        self._last = (problem, response) if response is not None and np.isfinite(response.gain) else None
        return response

    def _solved(self, problem: Problem, best: Response | None) -> tuple[Problem, Response | None]:
        """With the problem as it was put. A gain need be known only to `tol` of itself, which may be far coarser.

        Where the payoff vanishes, as with every plant off, its scale says nothing of the gain, so the game's is tried.
        """
        if problem.accuracy.unit < VANISHING and not (best is not None and best.gain > VANISHING):
            coarse = _with_scale(problem, 1.0)
            found = self._weighed(coarse, best, self.outcome(coarse, best))
            if found is not None and abs(found.gain) * self._magnification >= 1:
                return coarse, found
            best = better(best, None if found is None or found.is_infeasible else found.unproved(""))
        if best is not None and problem.accuracy.unit < best.gain < np.inf:
            problem = _with_scale(problem, best.gain)
        return problem, self._weighed(problem, best, self.outcome(problem, best))

    def _recalled(self, problem: Problem) -> Response | None:
        """The last answer, if the rivals have not moved since. So the last turn of a play is its proof."""
        if self._last is None:
            return None
        (before, response), player = self._last, self.player
        limits, old_limits = np.r_[problem.lower, problem.upper], np.r_[before.lower, before.upper]
        if not np.allclose(limits, old_limits, SOLVE_ERROR, SOLVE_ERROR):
            return None
        if isinstance(player, QuadraticPlayer):
            moved = problem.gradient - before.gradient - player.Q @ (problem.y - before.y)
            terms = np.abs(problem.gradient) + abs(player.Q) @ (np.abs(problem.y) + np.abs(before.y))
            if (np.abs(moved) > problem.accuracy.gradient_error + ROUNDING_ERROR * terms).any():
                return None
        elif (problem.rivals.value != before.rivals.value).any():
            return None
        found = player.deviation(problem, response.y)
        if found is None or not np.isfinite(found.gain):
            return None
        # The bound was good to a share of the payoff as it was then, which may have been far larger.
        is_fine = before.accuracy.unit <= self._magnification * problem.accuracy.unit
        if (
            not response.proof
            or not is_fine
            or (self.is_integer_linear and self._is_unresolved(problem, response.gap, found))
        ):
            return found.unproved(response.reason_unproved)
        return replace(response, y=found.y, gain=found.gain)

    @property
    def _magnification(self) -> float:
        """By how much the payoff may shrink before the solver's tolerances show in it."""
        return 2.0

    def _weighed(self, problem: Problem, best: Response | None, outcome: GlobalOutcome) -> Response | None:
        player, accuracy, solver = self.player, problem.accuracy, problem.solver or self.solver
        proof = f"{solver}'s dual bound"
        if outcome.bound == np.inf:
            return replace(problem.infeasible(proof), is_unverified=True)
        found = better(best, self.repaired(problem, outcome.x))
        has_seen_gain = -outcome.value > UNREPAIRED_GAIN_MARGIN * max(accuracy.bound_tol, accuracy.tol * accuracy.unit)
        can_stay = player.deviation(problem, problem.y)
        if has_seen_gain and (found is None or (found.gain <= 0 and can_stay)):
            # That is not the same as seeing no gain.
            return best and best.unproved(f"{solver} saw a gain at a point that could not be made to meet the rows")
        if np.isfinite(outcome.bound) and (found is None or found.gain < 0):
            found = better(found, can_stay)
        if found is None or found.is_infeasible:
            return None
        if not np.isfinite(outcome.bound) or np.isinf(found.gain):
            return found.unproved(outcome.reason_unproved or found.reason_unproved)
        gap = -outcome.bound - found.gain
        if gap < -problem.contradiction_margin(found):
            return found.unproved(f"{solver}'s bound was below a gain that was found")
        if self.is_integer_linear and self._is_unresolved(problem, gap, found):
            return found.unproved(UNRESOLVED.format(solver))
        # A solver that has closed its gap has done so only to its own tolerances.
        least = 0.0 if self.is_integer_linear else ROUTE_GAP_SHARE * accuracy.tol * accuracy.bound_scale
        return replace(found.proved(proof, max(gap, least)), is_unverified=True)

    @property
    def is_integer_linear(self) -> bool:
        player = self.player
        return isinstance(player, QuadraticPlayer) and not player.nonzeros and bool(player.integer.all())

    @staticmethod
    def _is_unresolved(problem: Problem, gap: float, found: Response) -> bool:
        return min(gap, gap + found.gain) > INTEGER_SOLVER_GAP * problem.accuracy.unit > abs(found.gain)

    def repaired(self, problem: Problem, x: Array | None) -> Response | None:
        """A solver's point meets the rows, and is optimal, only to its tolerance: hold its integers and polish it."""
        if x is None:
            return None
        # Behind a big-M, an integer that is within the tolerance of a value may be doing the work of the next one.
        nearest = np.round(x)
        further = np.where(self.player.integer, nearest + np.sign(x - nearest) * (np.abs(x - nearest) > SOLVE_ERROR), x)
        is_in_doubt = not self.player.satisfies_constraints(problem, self.player.clip(x)[:, None], DOUBTFUL)[0]
        polished = self.oracle.find(replace(problem, starts=(x, further) if is_in_doubt else (x,)))
        return better(polished, self.player.deviation(problem, x))


def _with_scale(problem: Problem, scale: float) -> Problem:
    return replace(problem, accuracy=replace(problem.accuracy, bound_scale=scale))


def linear_costs(player: QuadraticPlayer, problem: Problem) -> tuple[Array, float]:
    """c and a constant, such that the change of cost is c'y + ½y'Qy less that constant, or more."""
    c = problem.gradient - player.Q @ problem.y
    c = np.where(np.abs(c) <= problem.accuracy.gradient_error, 0.0, c)
    if player.deviation(problem, problem.y) is not None:
        # Lowering the price of leaving a bound at which the player stands relaxes the problem, and tames a penalty.
        steepest = MAX_PENALTY_COEFFICIENT * problem.accuracy.unit
        least = np.where(problem.y == player.ub, -steepest, -np.inf)
        c = np.clip(c, least, np.where(problem.y == player.lb, steepest, np.inf))
    return c, float(problem.y @ (c + player.Q @ problem.y / 2))


def cost_unit(player: Player, problem: Problem) -> float:
    """For a solver. A point that is not feasible, such as zero, says nothing of the payoff's size."""
    is_known = player.deviation(problem, problem.y) is not None
    return problem.accuracy.unit if is_known else max(problem.accuracy.unit, 1.0)
