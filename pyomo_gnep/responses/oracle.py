"""The routes to a best response, in the order in which they are tried."""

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
    # Exact and quick.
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
    # These only find.
    CoordinateSearch,
    BoxDescent,
    ProximalSteps,
    Multistart,
    # Global searches. The solvers come last, because their bounds are not our own arithmetic.
    BoxBranchAndBound,
    IntervalBranchAndBound,
    LagrangianDuality,
    Highs,
    Scip,
    NamedSolver,
)


class Oracle:
    """One player's routes."""

    def __init__(self, player: Player) -> None:
        self.player = player
        self._routes: dict[type, Route[Any] | None] = {}

    def for_player(self, player: Player) -> "Oracle":
        return Oracle(player)

    def respond(self, problem: Problem) -> Response | None:
        """Try the routes until one settles the gain. None if no search succeeded, which leaves the gain unknown."""
        self.player.clock.work += 50
        best = problem.known
        for kind in ROUTES:
            if (kind.is_costly and not problem.seconds) or (problem.known is not None and not kind.proof):
                continue
            if (route := self._route(kind)) is not None:
                best = merged(best, route.respond(problem, best), problem.contradiction_margin(best))
                if best is not None and problem.is_settled_by(best):
                    break
        return best

    def find(self, problem: Problem) -> Response | None:
        best = None
        for kind in ROUTES:
            if not kind.proof and (route := self._route(kind)) is not None:
                best = better(best, route.respond(problem, best))
        return best

    def batched_response(self, constraint_units: Array) -> BatchedResponse | None:
        """Return the first batched response that a route offers for this player, or None if no route does."""
        for kind in ROUTES:
            if (batched := kind.batched_response(self.player, constraint_units)) is not None:
                return batched
        return None

    def _route(self, kind: type[Route[Any]]) -> Route[Any] | None:
        if kind not in self._routes:
            self._routes[kind] = kind(self.player, self) if kind.takes(self.player) else None
        return self._routes[kind]
