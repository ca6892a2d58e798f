"""Best responses of a player with a nonlinear cost or nonlinear rows.

A local solve proves a regret only where convexity has been shown. Otherwise it supplies a deviation, and the bound
comes from interval arithmetic or SCIP.
"""

from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from ..clock import Clock
from ..errors import Unsupported
from ..expressions.curvature import Shape
from ..expressions.smooth import Evaluator, OwnView, quadratic_view
from ..expressions.symbolic import casadi_matrix
from ..expressions.tape import Tape
from ..game import Game, QuadraticCosts
from ..matrices import DENSE_LIMIT, Array, dense
from ..subsolvers.ipopt import NonlinearProgram
from ..subsolvers.scip import GlobalProgram
from .bisection import bisect
from .problem import GAP, Problem, Response, convex_bound, meets_rows, tightened_box
from .quadratic import QuadraticPlayer, bounded_by_scip

BISECTION_LIMIT = 3  # variables
EXTRA_STARTS = 3  # for a player who is not shown to be convex


def player_views(game: Game, player: int) -> tuple[OwnView, OwnView | None]:
    """The player's cost, and the curved rows that bind it if there are any."""
    own, costs = game.slices[player], game.costs
    cost = quadratic_view(costs.M, costs.d, own) if isinstance(costs, QuadraticCosts) else costs.own_view(player, own)
    curved = game.rows_of(player) - game.rows.A.shape[0]
    curved = curved[curved >= 0]
    return cost, game.rows.curved.own_view(curved, own) if game.rows.curved and len(curved) else None


class SmoothPlayer:
    """The player's rows are the linear ones, `A @ y`, and then the curved ones."""

    def __init__(self, game: Game, player: int, A: Array, clock: Clock) -> None:
        own = game.slices[player]
        self.A, self.lb, self.ub, self.integer = dense(A), game.lb[own], game.ub[own], game.integer[own]
        self._clock, self._players = clock, game.players
        self._views = [view for view in player_views(game, player) if view is not None]
        self._y = y = ca.SX.sym("y", len(self.lb))
        parameters = [ca.SX.sym("p", view.rivals.shape[0]) for view in self._views]
        self._cost, *curved = (view.function(y, p) for view, p in zip(self._views, parameters))
        self._p, curved_rows = ca.vertcat(*parameters), ca.vertcat(ca.SX(0, 1), *curved)
        self._rows = ca.densify(ca.vertcat(casadi_matrix(self.A) @ y, curved_rows))
        self._tape = Tape(ca.Function("player", [y, self._p], [ca.densify(self._cost), ca.densify(curved_rows)]))
        outputs = ca.densify(ca.vertcat(self._cost, self._rows))
        self._values = Evaluator([y, self._p], outputs)
        self._slopes = Evaluator([y, self._p], ca.densify(ca.jacobian(outputs, y).T))
        self._quadratic: tuple[bytes, QuadraticPlayer] | None = None
        self._has_kinks = self._tape.has_kinks  # where Ipopt is not to be relied on
        self.is_isolated = not self._p.shape[0]

    def respond(self, problem: Problem, x: Array, prices: Array | None) -> Response | None:
        """None if no feasible strategy was found. `prices` are a guess at the player's multipliers."""
        p = np.concatenate([view.rivals @ x for view in self._views])
        self._clock.work += 500
        shapes = self._shapes(problem, p)
        if shapes is not None and shapes[0].is_quadratic and all(row.is_affine for row in shapes[1:]):
            return self._as_quadratic(problem, shapes)
        convex = shapes is not None and not self.integer.any() and self._is_convex(problem, shapes)
        if convex and prices is not None:
            bound = self._convex_bound(problem, p, problem.y, prices)
            if bound <= 1e-3 * problem.tol * problem.scale:
                return Response(problem.y, 0.0, bound, "KKT residual")
        best = self._by_bisection(problem, p) if not convex or self._has_kinks else None
        if best is None or not best.is_proved:
            found = self._by_ipopt(problem, p, convex)
            best = found if found is not None and found.is_proved else _better(best, found)
        if (best is not None and best.is_proved) or not (problem.seconds or self.integer.any() or self._has_kinks):
            return best
        return self._by_scip(problem, p, best)

    def _shapes(self, problem: Problem, p: Array) -> list[Shape] | None:
        """The cost and the curved rows as functions of y."""
        if len(self.lb) > DENSE_LIMIT:
            return None
        linear = len(self.A)
        y = Shape.variables(*tightened_box(self.A, problem.lower[:linear], problem.upper[:linear], self.lb, self.ub))
        try:
            cost, rows = self._tape.run([y, p.tolist()])
            return [0.0 * y[0] + output for output in cost + rows]
        except Unsupported:
            return None

    def _is_convex(self, problem: Problem, shapes: list[Shape]) -> bool:
        limits = zip(shapes[1:], problem.lower[len(self.A) :], problem.upper[len(self.A) :])
        return shapes[0].is_convex() and all(row.is_convex_between(lower, upper) for row, lower, upper in limits)

    def _as_quadratic(self, problem: Problem, shapes: list[Shape]) -> Response | None:
        Q = shapes[0].hessian()
        A = np.vstack([self.A, *(row.affine[:-1] for row in shapes[1:])])
        constants = np.r_[np.zeros(len(self.A)), [row.affine[-1] for row in shapes[1:]]]
        size = np.where(A.any(axis=1), np.abs(A).max(axis=1, initial=0.0), 1.0)
        A, lower, upper = A / size[:, None], (problem.lower - constants) / size, (problem.upper - constants) / size
        key = Q.tobytes() + A.tobytes()
        if self._quadratic is None or self._quadratic[0] != key:
            self._quadratic = (
                key,
                QuadraticPlayer(Q, A, lower, upper, self.lb, self.ub, self.integer, self._clock, self._players),
            )
        return self._quadratic[1].respond(replace(problem, lower=lower, upper=upper))

    def _convex_bound(self, problem: Problem, p: Array, y: Array, prices: Array) -> float:
        slopes = self._slopes(y, p).reshape(-1, len(y))
        if not np.isfinite(slopes).all():
            return np.inf
        values = self._values(y, p)[1:]
        return convex_bound(problem, y, slopes[0], slopes[1:], values, prices, (self.lb, self.ub), np.zeros(len(y)))

    def _deviation(self, problem: Problem, p: Array, y: Array) -> Response | None:
        """The strategy with its gain, if it is feasible and its cost is defined."""
        y = np.clip(np.where(self.integer, np.round(y), y), self.lb, self.ub)
        values = self._values(y, p)
        if not values[0] < np.inf or not meets_rows(problem, values[1:], 1e-9):
            return None
        now = self._values(problem.y, p)[0]
        return Response(y, float(now - values[0]) if np.isfinite(now) else np.inf)

    @cached_property
    def _gradient_tape(self) -> Tape:
        outputs = [ca.densify(self._cost), ca.densify(ca.gradient(self._cost, self._y))]
        return Tape(ca.Function("slopes", [self._y, self._p], outputs))

    def _by_bisection(self, problem: Problem, p: Array) -> Response | None:
        is_box = len(problem.lower) == len(self.A) and ((self.A != 0).sum(axis=1) <= 1).all()
        if not is_box or self.integer.any() or len(self.lb) > (BISECTION_LIMIT if problem.seconds else 1):
            return None
        lb, ub = tightened_box(self.A, problem.lower, problem.upper, self.lb, self.ub)
        gap = GAP * problem.tol * problem.scale
        y, rest = bisect(self._gradient_tape, p, lb, np.maximum(ub, lb), np.clip(problem.y, lb, ub), gap, self._clock)
        found = self._deviation(problem, p, y)
        if found is None or np.isinf(rest):
            return found
        return Response(found.y, found.gain, max(found.gain + rest, 0.0), "interval branch and bound")

    @cached_property
    def _program(self) -> NonlinearProgram:
        weight = ca.SX.sym("weight")
        return NonlinearProgram(self._y, ca.vertcat(self._p, weight), weight * self._cost, self._rows, self._clock)

    def _by_ipopt(self, problem: Problem, p: Array, convex: bool) -> Response | None:
        """The best of a few local solves."""
        shifts = np.random.default_rng(0).uniform(-2, 2, (0 if convex else EXTRA_STARTS, len(self.lb)))
        best = self._deviation(problem, p, problem.y)
        for start in (problem.y, *(problem.y + problem.move * shifts * ~self.integer)):
            self._clock.check()
            found, prices = self._descend(problem, p, start)
            if convex and found is not None and prices is not None:
                rest = self._convex_bound(problem, p, found.y, prices)
                if rest <= GAP * problem.tol * max(problem.scale, found.gain):
                    return Response(found.y, found.gain, max(found.gain + rest, 0.0), "convex duality")
            best = _better(best, found)
        return best

    def _descend(self, problem: Problem, p: Array, start: Array) -> tuple[Response | None, Array | None]:
        """Where Ipopt ends with the integers held, and its multipliers if it converged."""
        if self.integer.all():
            return self._deviation(problem, p, start), None
        lb, ub = np.where(self.integer, np.round(start), self.lb), np.where(self.integer, np.round(start), self.ub)
        limits = (problem.lower, problem.upper, lb, ub)
        solution = self._program.minimise(np.clip(start, lb, ub), np.r_[p, 1 / problem.unit], limits)
        prices = None if solution is None else solution.prices * problem.unit
        return self._deviation(problem, p, self._program.last), prices

    def _by_scip(self, problem: Problem, p: Array, best: Response | None) -> Response | None:
        program = GlobalProgram(self.lb, self.ub, self.integer, feasibility=1e-7)
        now = float(np.nan_to_num(self._values(problem.y, p)[0], posinf=0.0, neginf=0.0))
        try:
            (cost,), curved = self._tape.run([program.x, p.tolist()], program.apply)
            program.require(program.products(self.A, program.x) + curved, problem.lower, problem.upper)
            change = (cost - now) * (1 / problem.unit)
            if best is not None and best.gain >= 0:
                program.confine(change)
            outcome = program.best_response(program.bounding(change), GAP * problem.tol, problem.seconds, self._clock)
        except Unsupported:
            return best
        if outcome.x is not None:
            # SCIP's point meets the rows only to its own tolerance.
            best = _better(best, self._deviation(problem, p, outcome.x) or self._descend(problem, p, outcome.x)[0])
        return None if best is None else bounded_by_scip(problem, best, outcome.bound)


def _better(first: Response | None, second: Response | None) -> Response | None:
    return second if first is None or (second is not None and second.gain > first.gain) else first
