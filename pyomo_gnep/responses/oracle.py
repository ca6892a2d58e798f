"""A player's oracle, which finds its best response and bounds its gain by trying a table of methods in order.

The gain of a strategy is how much the player's cost falls if it alone moves there. Each method is a *route*, which may
find a strategy and may prove an upper bound on the gain of every strategy. The oracle keeps the best strategy and the
tightest bound so far. It stops once the two meet within the tolerance, or the bound shows that no gain matters.
"""

from typing import Any

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.responses.players.base import Player, better
from pyomo_gnep.responses.routes.base import BatchedResponse, Route
from pyomo_gnep.responses.routes.direct.cases import Cases
from pyomo_gnep.responses.routes.direct.convex_nonlinear import ConvexNonlinear
from pyomo_gnep.responses.routes.direct.convex_quadratic import ConvexQuadratic
from pyomo_gnep.responses.routes.direct.enumeration import Enumeration, QuadraticEnumeration
from pyomo_gnep.responses.routes.direct.face_enumeration import FaceEnumeration
from pyomo_gnep.responses.routes.direct.independent_parts import IndependentParts
from pyomo_gnep.responses.routes.direct.kkt_point import KKTPoint
from pyomo_gnep.responses.routes.direct.knapsack import Knapsack
from pyomo_gnep.responses.routes.direct.linear_relaxation import LinearRelaxation
from pyomo_gnep.responses.routes.direct.quadratic_reduction import QuadraticReduction
from pyomo_gnep.responses.routes.direct.separable_quadratic import SeparableQuadratic
from pyomo_gnep.responses.routes.direct.simplex import Simplex
from pyomo_gnep.responses.routes.global_search.box_branch_and_bound import BoxBranchAndBound
from pyomo_gnep.responses.routes.global_search.highs import Highs
from pyomo_gnep.responses.routes.global_search.interval_branch_and_bound import IntervalBranchAndBound
from pyomo_gnep.responses.routes.global_search.lagrangian_duality import LagrangianDuality
from pyomo_gnep.responses.routes.global_search.named_solver import NamedSolver
from pyomo_gnep.responses.routes.global_search.scip import Scip
from pyomo_gnep.responses.routes.heuristic.box_descent import BoxDescent
from pyomo_gnep.responses.routes.heuristic.coordinate_search import CoordinateSearch
from pyomo_gnep.responses.routes.heuristic.multistart import Multistart
from pyomo_gnep.responses.routes.heuristic.proximal import ProximalSteps

from .problem import Problem, Response, merged

ROUTES: tuple[type[Route[Any]], ...] = (
    # These routes use the structure of a problem to solve it exactly and quickly.
    SeparableQuadratic,
    Simplex,
    Knapsack,
    QuadraticEnumeration,
    Enumeration,
    QuadraticReduction,
    KKTPoint,
    ConvexQuadratic,
    ConvexNonlinear,
    LinearRelaxation,
    FaceEnumeration,
    Cases,
    IndependentParts,
    # These heuristics prove nothing, but they refute most test points at little cost.
    CoordinateSearch,
    BoxDescent,
    ProximalSteps,
    Multistart,
    # These search globally. The external solvers come last, because their bounds are not our own arithmetic.
    BoxBranchAndBound,
    IntervalBranchAndBound,
    LagrangianDuality,
    Highs,
    Scip,
    NamedSolver,
)


class Oracle:
    """The routes of one player. Each is built when it is first needed, and is then kept."""

    def __init__(self, player: Player) -> None:
        self.player = player
        self._routes: dict[type, Route[Any] | None] = {}

    def for_player(self, player: Player) -> "Oracle":
        """Return a new oracle, for a route that has reduced its problem to another and cannot import this class."""
        return Oracle(player)

    def respond(self, problem: Problem) -> Response | None:
        """Try the routes until one settles the gain. Return None if all fail, which leaves the gain unknown.

        The costly routes run only if the problem grants time. The heuristics are skipped if it has a known response.
        """
        self.player.clock.work += 50
        best = problem.known
        for route_class in ROUTES:
            if (route_class.is_costly and not problem.seconds) or (problem.known is not None and not route_class.proof):
                continue
            if (route := self._route(route_class)) is not None:
                best = merged(best, route.respond(problem, best), problem.contradiction_margin(best))
                if best is not None and problem.is_settled_by(best):
                    break
        return best

    def find(self, problem: Problem) -> Response | None:
        """Return the best strategy that the heuristics find from `problem.starts`, or None if they find none."""
        best = None
        for route_class in ROUTES:
            if not route_class.proof and (route := self._route(route_class)) is not None:
                best = better(best, route.respond(problem, best))
        return best

    def batched_response(self, constraint_units: Array) -> BatchedResponse | None:
        """Return the first batched response that a route offers for this player, or None if no route does."""
        for route_class in ROUTES:
            if (batched := route_class.batched_response(self.player, constraint_units)) is not None:
                return batched
        return None

    def _route(self, route_class: type[Route[Any]]) -> Route[Any] | None:
        """Return the player's instance of this route, or None if the route does not apply to it."""
        if route_class not in self._routes:
            self._routes[route_class] = route_class(self.player, self) if route_class.takes(self.player) else None
        return self._routes[route_class]
