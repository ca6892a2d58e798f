"""Checks an answer, in the form of its JSON, against a Pyomo model."""

import math
from collections.abc import Collection
from functools import cache
from typing import Any

from flint import ctx
from pyomo.core.base.block import BlockData

from pyomo_gnep.names import ByName

from .branching import Search
from .expressions import Unsupported
from .functions import combination, derivative_size
from .intervals import Interval, Undefined
from .lower_bounds import Radius
from .model import Model
from .nonexistence import why_unproved
from .point import ROUNDING_SHARE, Mismatch, Point
from .problem import Problem
from .report import PlayerVerification, Verification

# The bits of a ball. A rounding error of 2^-512 is still negligible when it is multiplied by the square of HORIZON.
PRECISION = 512
# No tolerance is below this share of its floor, so that the balls' own radii cannot fail an exact answer.
BALL_ERROR = 1e-30
# A small gradient in a variable without a bound is counted out to this multiple of the point's largest value.
RADIUS_MULTIPLE = 100.0
# It is small if it gains no more there than this share of the objective's terms.
RADIUS_GAIN_SHARE = 1e-11
# It must also be below this share of its own terms, so that the units make no difference.
RADIUS_GRADIENT_SHARE = 1e-9
# Up to this `tol`, a player with integers alone may gain only by rounding error.
STRICT_TOL = 1e-6


@ctx.workprec(PRECISION)
def check(
    model: BlockData, answer: dict[str, Any], tol: float, deadline: float, only: Collection[str] = ()
) -> Verification:
    """Prove that the answer's point is an equilibrium or, if that is its status, that there is none.

    If `only` names some players, the others' gains are not checked.
    """
    try:
        point = Point(Model(model), answer)
        if answer["status"] in ("infeasible", "no_equilibrium"):
            reason = why_unproved(point, answer, deadline)
            return Verification(not reason, answer["status"], unchecked={answer["status"]: reason} if reason else {})
        if answer.get("x") is None:
            return Verification(False, unchecked={"equilibrium": "the answer has no point"})
        violations = point.violations(tol)
        names = [] if violations else only or answer["players"]
        players = [check_player(point, name, answer["players"][name], tol, deadline) for name in names]
    except Mismatch as error:
        return Verification(False, violations=[f"the answer does not fit the model: {error}"])
    except (Undefined, ZeroDivisionError):
        return Verification(False, violations=["an expression is undefined at the point"])
    except (Unsupported, RecursionError) as error:
        return Verification(False, unchecked={"model": str(error)})
    unchecked = {player.name: player.reason for player in players if player.reason}
    if answer["status"] != "equilibrium":
        unchecked["status"] = f"the answer is {answer['status']}, and so claims no equilibrium"
    return Verification(not violations and not unchecked, "equilibrium", ByName(players), violations, unchecked)


def check_player(point: Point, name: str, stored: dict[str, Any], tol: float, deadline: float) -> PlayerVerification:
    """Bound the player's gain, by searching its own variables and those that equalities define implicitly."""
    objective, problem = point.model.objectives[name], Problem()
    own = point.owned[name] | point.defined - point.definitions.keys()
    moving = [key for key in point.variables if key in own]
    read = point.reader(moving, problem)
    sign = Interval(int(objective.sense))
    problem.cost = combination([(sign, read(objective.expr))])
    point.add_requirements(point.requirements_of(name, own), read, include_point=True)
    cost = sign * point.at_point(objective.expr).constant
    if not cost.is_finite():
        raise Undefined

    payoff, term_sizes = point.objective_sizes(name, read)
    is_discrete = tol <= STRICT_TOL and not any(point.variables[key].is_continuous() for key in own)
    # A payoff of zero still gets a tolerance, which a penalty cannot widen.
    floor = min([ROUNDING_SHARE * sum(term_sizes), *(tol * size for size in term_sizes)])
    tolerance = max(0.0 if is_discrete else tol * payoff, floor)
    # The answer's own tolerance can only tighten the check.
    if stored.get("tolerance") is not None:
        tolerance = min(tolerance, max(stored["tolerance"], BALL_ERROR * floor))

    # A stored multiplier is the payoff's derivative with respect to the limit.
    duals = stored.get("multipliers") or {}
    multipliers = {c: -objective.sense * (duals.get(c.name) or 0.0) for c in problem.constraints}
    weighted = [(1.0, problem.cost), *((multiplier, c.function) for c, multiplier in multipliers.items() if multiplier)]

    @cache
    def gradient_error(j: int) -> float:
        as_written = point.objective_derivative_size(name, moving[j]) if j < len(moving) else 0.0
        return RADIUS_GRADIENT_SHARE * (as_written + derivative_size(weighted, problem.start, j))

    allowed = min(tolerance, RADIUS_GAIN_SHARE * sum(term_sizes))
    radius = Radius(RADIUS_MULTIPLE * point.largest, allowed, gradient_error)
    least, reason = Search(problem, (cost - Interval(tolerance)).high, radius, deadline).run(multipliers)
    bound = max(Interval(cost.high - min(least, cost.high)).floats()[1], 0.0)
    if reason and "dual bound" in stored.get("proof", ""):
        reason += f", and {stored['proof']} cannot be checked"
    return PlayerVerification(name, bound, tolerance, radius.size if radius.is_used else math.inf, reason)
