"""The routes to a best response, in the order in which they are tried."""

from typing import Any

from .box import BoxBranching, BoxDescent
from .cases import Cases
from .convex_nonlinear import ConvexNonlinear
from .convex_quadratic import ConvexQuadratic
from .coordinates import Coordinates
from .duality import Duality
from .enumeration import Enumeration, QuadraticEnumeration
from .faces import Faces
from .highs import Highs
from .intervals import IntervalBranching
from .knapsack import Knapsack
from .local_solves import LocalSolves
from .named_solver import NamedSolver
from .parts import Parts
from .player import Player, better
from .problem import Problem, Response, merged
from .proximal import ProximalSteps
from .reduction import Reduction
from .residual import Residual
from .route import Route
from .scan import Scan
from .scip import Scip
from .simplex import Simplex
from .whole_vertex import WholeVertex

ROUTES: tuple[type[Route[Any]], ...] = (
    # Exact and quick.
    Coordinates,
    Simplex,
    Knapsack,
    QuadraticEnumeration,
    Enumeration,
    Reduction,
    Residual,
    ConvexQuadratic,
    ConvexNonlinear,
    WholeVertex,
    Faces,
    Cases,
    Parts,
    # These only find.
    Scan,
    BoxDescent,
    ProximalSteps,
    LocalSolves,
    # Global searches. The solvers come last, because their bounds are not our own arithmetic.
    BoxBranching,
    IntervalBranching,
    Duality,
    Highs,
    Scip,
    NamedSolver,
)


class Responder:
    """One player's routes."""

    def __init__(self, player: Player) -> None:
        self.player = player
        self._routes: dict[type, Route[Any] | None] = {}

    def of(self, player: Player) -> "Responder":
        return Responder(player)

    def respond(self, problem: Problem) -> Response | None:
        """Try the routes until one settles the gain. None if no search succeeded, which leaves the gain unknown."""
        self.player.clock.work += 50
        best = problem.known
        for kind in ROUTES:
            if (kind.is_costly and not problem.seconds) or (problem.known is not None and not kind.proof):
                continue
            if (route := self._route(kind)) is not None:
                best = merged(best, route.respond(problem, best), problem.error(best))
                if best is not None and problem.is_settled_by(best):
                    break
        return best

    def find(self, problem: Problem) -> Response | None:
        best = None
        for kind in ROUTES:
            if not kind.proof and (route := self._route(kind)) is not None:
                best = better(best, route.respond(problem, best))
        return best

    def _route(self, kind: type[Route[Any]]) -> Route[Any] | None:
        if kind not in self._routes:
            self._routes[kind] = kind(self.player, self) if kind.takes(self.player) else None
        return self._routes[kind]
