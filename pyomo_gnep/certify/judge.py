"""The verdict on a point: feasibility, and each player's regret with a proved bound."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..clock import Clock
from ..errors import OutOfTime
from ..game import Game, QuadraticCosts
from ..matrices import DENSE_LIMIT, Array, dense, norm
from ..scaling import spans
from .convex import game_modulus, signed, slacks, step_gains
from .problem import Problem, Response
from .quadratic import QuadraticPlayer
from .tolerance import SMALLEST_SHARE, Scales, broken_rows, explained_size, measure

ROUNDING = 1e-12  # relative; the most by which a bound may be missed, or a residual be called zero
INTEGRALITY = 1e-6
RESIDUAL_SHARE = 1e-2  # of the tolerance, for a bound that takes no solve
DROWNING = 1e9
EXACT = 1e-10


@dataclass(frozen=True, eq=False)
class Prices:
    """Multipliers from a search, in the sense of `Game.price_matrix`. They are checked before they prove anything."""

    rows: Array
    weights: Array


@dataclass(eq=False)
class Verdict:
    x: Array
    gradient: Array
    row_values: Array
    flaws: list[str]  # why the point is not feasible
    gains: Array  # the largest gain found for each player
    bounds: Array  # proved upper bounds on the gains
    scales: Scales
    prices: Prices | None = None
    responses: dict[int, Response] = field(default_factory=dict)  # for the players who took a solve
    deviators: list[int] = field(default_factory=list)
    is_equilibrium: bool = False

    @property
    def is_refuted(self) -> bool:
        return bool(self.flaws or self.deviators)

    @property
    def is_exact(self) -> bool:
        """An equilibrium to full precision, and not merely within the tolerance."""
        return self.is_equilibrium and self.relative_gain <= EXACT

    @property
    def relative_gain(self) -> float:
        return float((self.gains / np.maximum(self.scales.player, 1e-300)).max())


Spread = Callable[[list[tuple[int, Problem, Array]]], dict[int, Response | None]]


class Judge:
    """Judges points of one rescaled game, keeping what it has worked out about each player."""

    def __init__(self, game: Game, tol: float, clock: Clock) -> None:
        self.game, self.tol, self.clock = game, tol, clock
        self.spread: Spread | None = None  # runs global solves side by side; it may return only some of them
        self._players: dict[int, tuple[Any, Array]] = {}
        self._suspect = 0  # the last player who deviated is asked first

    @cached_property
    def span(self) -> Array:
        return spans(self.game)

    @cached_property
    def convexity(self) -> tuple[Array, Array]:
        """Which players are convex quadratics over linear rows, and their moduli."""
        game = self.game
        if not isinstance(game.costs, QuadraticCosts):
            return np.zeros(game.players, bool), np.zeros(game.n)
        convex, modulus = game_modulus(game)
        if game.rows.curved is not None:
            convex &= game.binds[:, game.rows.A.shape[0] :].sum(axis=1) == 0
        return convex & (np.bincount(game.owner, game.integer, game.players) == 0), modulus

    def regret(self, verdict: Verdict) -> float:
        """In the user's units."""
        return np.inf if verdict.flaws else float((verdict.gains * self.game.units.costs).max())

    def judge(self, x: Array, prices: Prices | None = None, cutoff: float = np.inf, prove: bool = True) -> Verdict:
        """Cheap rejections come first. Work stops once a deviation gains `cutoff`, in the user's units, or more."""
        verdict = self.begin(x, prices)
        self.examine(verdict, cutoff)
        if prove and not verdict.is_refuted:
            self.complete(verdict, stop_at_deviation=True)
        return verdict

    def examine(self, verdict: Verdict, cutoff: float = np.inf) -> None:
        """Find each player's best response by the routes that need no global solver."""
        if verdict.flaws:
            return
        self._bound_convex_players(verdict)
        for k in sorted(np.flatnonzero(np.isinf(verdict.bounds)).tolist(), key=lambda k: k != self._suspect):
            self.clock.check()
            self._record(verdict, k, self.respond(k, self._problem_at(verdict, k), verdict.x, verdict.prices))
            if verdict.deviators and verdict.gains[k] * self.game.units.costs[k] >= cutoff:
                self._suspect = k
                return

    def complete(self, verdict: Verdict, stop_at_deviation: bool = False) -> None:
        """Run a global solver for each player whose regret has no proof yet, and give the verdict."""
        if verdict.flaws:
            return
        waiting = np.flatnonzero(np.isinf(verdict.bounds) & np.isfinite(verdict.gains)).tolist()
        solved: dict[int, Response | None] = {}
        # Half of the time is kept back, in case a proof fails and another point is needed.
        if self.spread is not None and len(waiting) > 1:
            solved = self.spread(
                [(k, self._problem_at(verdict, k, self.clock.remaining / 2), verdict.x) for k in waiting]
            )
        for k in waiting:
            if k not in solved and not self.clock.expired:
                with suppress(OutOfTime):
                    solved[k] = self.respond(k, self._problem_at(verdict, k, self.clock.remaining / 2), verdict.x)
            self._record(verdict, k, solved.get(k))
            if stop_at_deviation and verdict.deviators:
                break
        verdict.is_equilibrium = not verdict.deviators and bool(
            (verdict.bounds <= self.tol * verdict.scales.player).all()
        )

    def _problem_at(self, verdict: Verdict, k: int, seconds: float = 0.0) -> Problem:
        return self.problem(k, verdict.x, verdict.gradient, verdict.row_values, verdict.scales, seconds)

    def player(self, k: int) -> tuple[Any, Array]:
        """The player's solver, and the rows that bind it."""
        if k not in self._players:
            game, own = self.game, self.game.slices[k]
            rows = game.rows_of(k)
            linear = rows[rows < game.rows.A.shape[0]]
            A = game.rows.A[linear][:, own]
            if isinstance(game.costs, QuadraticCosts) and len(linear) == len(rows):
                Q = game.costs.M.block(own)
                if game.sizes[k] * (game.sizes[k] + len(rows)) <= 100 * DENSE_LIMIT:
                    Q, A = dense(Q), dense(A)
                limits = game.rows.lower[rows], game.rows.upper[rows], game.lb[own], game.ub[own]
                solver: Any = QuadraticPlayer(Q, A, *limits, game.integer[own], self.clock, game.players)
            else:
                from .smooth import SmoothPlayer

                solver = SmoothPlayer(game, k, A, self.clock)
            self._players[k] = solver, rows
        return self._players[k]

    def problem(self, k: int, x: Array, F: Array, values: Array, scales: Scales, seconds: float = 0.0) -> Problem:
        solver, rows = self.player(k)
        own = self.game.slices[k]
        lower, upper, now = self.game.rows.lower[rows], self.game.rows.upper[rows], values[rows]
        if len(rows):
            # A row that is met only to tolerance is moved to where the player stands, so that staying is feasible.
            near = np.abs(now - np.clip(now, lower, upper)) <= 1e-5 * (1 + np.abs(now))
            equal = lower == upper
            lower, upper = (
                np.where(near & (equal | (now < lower)), now, lower),
                np.where(near & (equal | (now > upper)), now, upper),
            )
            linear = solver.A.shape[0]
            rivals = now[:linear] - solver.A @ x[own]
            lower[:linear] -= rivals
            upper[:linear] -= rivals
        sizes = scales.move[own], scales.variable[own], float(scales.player[k])
        return Problem(x[own], F[own], lower, upper, *sizes, self.tol, seconds)

    def respond(self, k: int, problem: Problem, x: Array, prices: Prices | None = None) -> Response | None:
        solver, rows = self.player(k)
        if not len(problem.y):
            return Response(problem.y, 0.0, 0.0, "closed form")
        if isinstance(solver, QuadraticPlayer):
            return solver.respond(problem)
        if prices is None:
            return solver.respond(problem, x, np.zeros(len(rows)))
        return solver.respond(problem, x, prices.rows[rows] * np.where(self.game.is_shared[rows], prices.weights[k], 1))

    def measure(self, x: Array, F: Array) -> Scales:
        return measure(self.game, self.span, self.convexity[0], x, np.where(np.isfinite(F), F, 0.0))

    def begin(self, point: Array, prices: Prices | None = None) -> Verdict:
        """A verdict on feasibility alone."""
        game, labels = self.game, self.game.labels
        self.clock.work += 200 + game.n
        x = game.clip(point)
        allowed = np.where(
            game.integer & (game.lb <= np.round(point)) & (np.round(point) <= game.ub), INTEGRALITY, ROUNDING
        )
        outside = ~(np.abs(x - point) <= allowed * np.where(game.integer, 1.0, 1 + np.abs(x))) | (game.lb > game.ub)
        F, values = game.costs.gradient(x), game.rows.values(x)
        scales = self.measure(x, F)
        flaws = [f"{labels.variables[i]} is outside its domain" for i in np.flatnonzero(outside).tolist()]
        flaws += [f"{labels.rows[r]} is violated" for r in broken_rows(game, x, values, scales.move)]
        if not isinstance(game.costs, QuadraticCosts):
            undefined = np.flatnonzero(~np.isfinite(game.costs.values(x, game.slices))).tolist()
            flaws += [f"the payoff of {labels.players[k]} is undefined" for k in undefined]
        elif not np.isfinite(F).all() or (
            norm(x) > DROWNING and norm(x) > DROWNING * explained_size(game, self.span, x)
        ):
            flaws.append("the values are so large that rounding error drowns the data")
        return Verdict(x, F, values, flaws, np.zeros(game.players), np.full(game.players, np.inf), scales, prices)

    def _bound_convex_players(self, verdict: Verdict) -> None:
        """Settle, all at once, the convex players whose KKT residual is at the level of rounding."""
        game, x, F, scales = self.game, verdict.x, verdict.gradient, verdict.scales
        convex, modulus = self.convexity
        if not convex.any():
            return
        whole = scales.player[game.owner]
        flat = np.nan_to_num(ROUNDING * np.clip(scales.variable, 1e-2 * whole, whole) / scales.move, posinf=0.0)
        residual, slack = F, np.zeros(game.players)
        if verdict.prices is not None and len(game.rows):
            prices = signed(verdict.prices.rows, game.rows.lower, game.rows.upper)
            room = slacks(prices, verdict.row_values, game.rows.lower, game.rows.upper)
            prices = np.where(room <= 1e-9 * (1 + np.abs(verdict.row_values)), prices, 0.0)
            E = game.price_matrix(game.rows.jacobian(x), verdict.prices.weights)
            drowned = 1e-16 * (np.abs(prices) @ abs(E)) > np.where(game.lb < game.ub, flat, np.inf)
            residual = np.where(drowned, np.inf, F + prices @ E)
            slack = game.multipliers(np.abs(prices), verdict.prices.weights) @ room
        steps = step_gains(residual, modulus, x - game.lb, game.ub - x, flat)
        doubtful = steps > SMALLEST_SHARE * self.tol * np.maximum(scales.variable, SMALLEST_SHARE * whole)
        bounds = np.bincount(game.owner, np.where(doubtful, np.inf, steps), game.players) + slack
        settled = convex & (bounds <= RESIDUAL_SHARE * self.tol * scales.player)
        verdict.bounds[settled] = bounds[settled]

    def _record(self, verdict: Verdict, k: int, response: Response | None) -> None:
        if response is None or np.isnan(response.gain) or np.isnan(response.bound):
            return
        known = verdict.responses.get(k)
        if known is not None and known.gain > response.gain:
            # A bound below a gain that has been seen is wrong, and proves nothing.
            sound = known.gain <= response.bound + self.tol * verdict.scales.player[k] / 2
            response = (
                Response(known.y, known.gain, max(response.bound, known.gain), response.proof) if sound else known
            )
        verdict.responses[k] = response
        verdict.gains[k] = max(response.gain, 0.0)
        verdict.bounds[k] = response.bound if response.is_proved else np.inf
        if k not in verdict.deviators and self.exceeds(verdict, k, self.tol):
            verdict.deviators.append(k)

    def exceeds(self, verdict: Verdict, k: int, tol: float) -> bool:
        """Whether the player's response gains more than this share of the scale of its move."""
        own, response = self.game.slices[k], verdict.responses[k]
        return response.gain > tol * verdict.scales.of_deviation(k, own, response.y - verdict.x[own])
