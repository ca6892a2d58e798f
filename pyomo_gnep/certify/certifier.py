"""Gives the verdict on a point: feasibility, and each player's regret with a proved bound."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_gnep.algebra.duality import active_limits, dual_bound, feasible_changes, feasible_steps, sign_feasible
from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.clock import Clock
from pyomo_gnep.errors import OutOfTime
from pyomo_gnep.expressions.rounded import Rounded
from pyomo_gnep.games.game import Game
from pyomo_gnep.modeling.reading.reader import Reading, unexpanded_costs
from pyomo_gnep.options import Options
from pyomo_gnep.responses.kkt_residual import zero_residual_tol
from pyomo_gnep.responses.oracles import Oracles
from pyomo_gnep.responses.problem import Problem, Response, merged
from pyomo_gnep.responses.proofs.second_order import is_strict_local_optimum
from pyomo_gnep.thresholds import CONSTRAINT_TOL, FEASIBILITY_TOL, ZERO_RESIDUAL_SHARE

from .cross_check import cross_checked
from .multipliers import MultiplierEstimator
from .original_model import OriginalModelCheck
from .tolerance import PointTolerance, Tolerances
from .verdict import Multipliers, Verdict

LOCAL_SECONDS = 0.5  # for our own global routes, where a local optimum would do
LOCAL_SHARE = 0.2  # of the time, for global proofs at one point, where another point may need none
MANY_PLAYERS = 12  # nonlinear ones; from here on it is quicker to examine them together

Spread = Callable[[list[tuple[int, Problem]]], dict[int, Response | None]]


class Certifier:
    """Judges points of one rescaled game. If that was read from a model, the model has the last word."""

    def __init__(
        self,
        game: Game,
        options: Options,
        clock: Clock,
        reading: Reading | None = None,
        spread: Spread | None = None,
        only_player: int | None = None,
    ) -> None:
        """`spread` runs the costly routes side by side. It may return only some of the responses.

        With a `subject`, only that player is judged, and the other variables merely describe what it plays against.
        """
        self.game, self.clock, self.reading, self.only_player = game, clock, reading, only_player
        self.tolerances, self.oracles = Tolerances(game, options.tol), Oracles(game, clock, options.global_solver or "")
        self._options, self._spread = options, spread
        self.first_player = 0  # usually the last player who deviated

    def certify(
        self, x: Array, prices: Multipliers | None = None, cutoff: float = np.inf, prove: bool = True
    ) -> Verdict:
        """Cheap rejections come first. Work stops once a deviation gains `cutoff`, in the user's units, or more."""
        verdict = self.check_feasibility(x, prices)
        self.run_quick_routes(verdict, cutoff)
        if prove and not verdict.is_refuted:
            self.run_costly_routes(verdict, stop_at_deviation=True)
        return verdict

    def check_feasibility(self, point: Array, prices: Multipliers | None = None, check_markets: bool = True) -> Verdict:
        """A verdict on feasibility alone. That includes the markets, unless `clears` leaves them for later."""
        game, labels = self.game, self.game.labels
        self.clock.work += 300 + game.n
        x, outside = self.tolerances.snapped(point)
        F, values = game.costs.gradient(x), game.constraints.values(x)
        tolerance = self.tolerances.at(x, F)
        if len(game.markets) and ((rested := self.tolerances.with_prices_at_bounds(x, F, tolerance)) != x).any():
            x, F, values = rested, game.costs.gradient(rested), game.constraints.values(rested)
            tolerance = self.tolerances.at(x, F)
        flaws = [f"{labels.variables[i]} is outside its domain" for i in outside.tolist()]
        flaws += [f"{labels.constraints[r]} is violated" for r in tolerance.violated_constraints(values).tolist()]
        undefined = game.costs.undefined(x, F).tolist()
        overflows = bool(undefined) and not flaws and game.costs.overflows(x)
        flaws += [
            f"the payoff of {labels.players[k]} {'overflows' if overflows else 'is undefined'}" for k in undefined
        ]
        verdict = Verdict(x, F, values, tolerance, flaws, prices, overflows=overflows)
        if self.only_player is not None:
            verdict.restrict_to([self.only_player])
        verdict.add_uncleared(tolerance.uncleared(F).tolist() if check_markets else ())
        return verdict

    def estimate_multipliers(self, verdict: Verdict, weights: Array) -> None:
        """One linear program, which may save a solve for each of many players."""
        if self.game.players >= MANY_PLAYERS and len(self.game.constraints) and not verdict.violations:
            prices = MultiplierEstimator(self.game, verdict, self.clock).common_multipliers(weights)
            verdict.multipliers = None if prices is None else Multipliers(prices, weights)

    def run_quick_routes(self, verdict: Verdict, cutoff: float = np.inf) -> None:
        """Find each player's best response by the quick routes, for as long as there is time."""
        if verdict.violations:
            return
        if not verdict.responses:
            self._bound_by_residuals(verdict)
        for k in sorted(np.flatnonzero(~verdict.is_known).tolist(), key=lambda k: k < self.first_player):
            if self.clock.expired:
                return
            self._ask(verdict, k, self._problem_at(verdict, k))
            if verdict.deviators and verdict.gains[k] * self.game.units.costs[k] >= cutoff:
                self.first_player = k
                return

    def run_costly_routes(self, verdict: Verdict, stop_at_deviation: bool = False) -> None:
        """Run the costly routes for each player whose gain is not yet settled, and give the verdict."""
        if verdict.violations:
            return
        for k, response in list(verdict.responses.items()):
            if response.is_unverified and not self.clock.expired:
                with suppress(OutOfTime):
                    self._record(verdict, k, self._proof_problem(verdict, k), response)
        is_open = (verdict.bounds > verdict.allowed) & np.isfinite(verdict.gains)
        waiting = [k for k in np.flatnonzero(is_open).tolist() if not self._is_pinned_down(verdict, k)]
        solved: dict[int, Response | None] = {}
        if self._spread is not None and len(waiting) > 1 and not self.clock.expired:
            solved = self._spread([(k, self._proof_problem(verdict, k)) for k in waiting])
        for k in waiting:
            if k in solved:
                self._record(verdict, k, self._proof_problem(verdict, k), solved[k])
            elif not self.clock.expired:
                self._ask(verdict, k, self._proof_problem(verdict, k))
            if stop_at_deviation and verdict.deviators:
                break
        if verdict.is_proved and not verdict.deviators:
            self._try_exact_equalities(verdict)
            self._consult_model(verdict)
            self._judge_as_written(verdict)
        elif not stop_at_deviation:
            self._sharpen_gains(verdict)
        verdict.is_equilibrium = verdict.is_proved and not verdict.is_refuted

    def adopt(self, verdict: Verdict, k: int, response: Response | None) -> None:
        """Take over a proof that was made against the same rivals, where the player stood elsewhere."""
        if response is None or not response.proof or response.is_unverified or verdict.violations:
            return
        problem = self._problem_at(verdict, k)
        if np.isfinite(response.gain + (gain := self.oracles[k].player.gain(problem, response.y))):
            self._record(verdict, k, problem, replace(response, gain=gain))

    def certify_locally(self, x: Array, prices: Multipliers | None, cutoff: float) -> Verdict:
        """As `judge`, where a player who is at a strict local optimum needs no proof, and may have a distant gain."""
        verdict = self.check_feasibility(x, prices)
        self.find_local_optima(verdict)
        self.run_quick_routes(verdict, np.inf if len(verdict.local_optima) == self.game.players else cutoff)
        if verdict.violations or not set(verdict.deviators) <= set(verdict.local_optima):
            return verdict
        self.run_quick_routes(verdict)
        if set(verdict.deviators) <= set(verdict.local_optima):
            with self.clock.at_most(self.clock.remaining * (1.0 if self.game.integer.any() else LOCAL_SHARE)):
                self.run_costly_routes(verdict)
        is_met = (verdict.bounds <= verdict.allowed) & ~np.isin(np.arange(self.game.players), verdict.deviators)
        is_met[verdict.local_optima] = True
        if is_met.all() and not verdict.is_equilibrium and not len(verdict.tolerance.below_resolution):
            self._consult_model(verdict)
            verdict.is_local_equilibrium = not verdict.violations and set(verdict.deviators) <= set(
                verdict.local_optima
            )
        return verdict

    def find_local_optima(self, verdict: Verdict) -> None:
        """Among the players who are not yet proved."""
        if verdict.violations:
            return
        multipliers = MultiplierEstimator(self.game, verdict, self.clock).any_multipliers()
        if multipliers is None:
            return
        for k in np.flatnonzero(~(verdict.bounds <= verdict.allowed)).tolist():
            prices = dense(multipliers[[k]])[0, self.oracles.constraints_of(k)]
            self.clock.work += 3000
            if not self.clock.expired and is_strict_local_optimum(
                self.oracles[k].player, self._problem_at(verdict, k), prices
            ):
                verdict.local_optima.append(k)

    def _try_exact_equalities(self, verdict: Verdict) -> None:
        """An equality that is missed within its room was moved to the point. Meeting it may be worth more than that."""
        game, tolerance = self.game, verdict.tolerance
        missed = tolerance.violated_constraints(verdict.constraint_values, FEASIBILITY_TOL / CONSTRAINT_TOL)
        missed = missed[game.constraints.lower[missed] == game.constraints.upper[missed]]
        if not len(missed):
            return
        room = tolerance.feasibility_tol.copy()
        room[missed] = 0.0
        for k in np.flatnonzero(game.incidence[:, missed].sum(axis=1)).tolist():
            problem = self.problem(
                k, verdict.x, verdict.gradient, verdict.constraint_values, replace(tolerance, feasibility_tol=room)
            )
            with suppress(OutOfTime):
                response = self.oracles.respond(k, problem)
                if response is not None and response.gain > verdict.allowed[k]:
                    verdict.responses[k] = response.unproved("")
                    self._weigh(verdict, k, response, self._measured(verdict, k, problem, response))

    def _consult_model(self, verdict: Verdict) -> None:
        """The model may find the point infeasible, or see a gain that was lost in multiplying its terms out."""
        if self.reading is None:
            return
        model, tolerance = OriginalModelCheck(self.reading, verdict.tolerance), verdict.tolerance
        if self.only_player is None:
            verdict.violations += model.violations()
            verdict.add_uncleared(model.uncleared())
            verdict.payoffs = model.payoffs
        for k, response in verdict.responses.items():
            is_doubtful = response.gain + verdict.rounding[k] > tolerance.allowance(k, response.y)
            has_moved = (response.y != verdict.x[self.game.slices[k]]).any()
            if is_doubtful and has_moved and k not in verdict.deviators and not verdict.violations:
                self._weigh(verdict, k, response, model.gain(k, response.y))

    def _judge_as_written(self, verdict: Verdict) -> None:
        """A proof that rounding error swamps in the multiplied-out costs is made again, on the written ones."""
        if self.reading is None or verdict.is_refuted or not self.game.costs.is_quadratic:
            return
        swamped = self.tolerances.players_with_cancellation(
            verdict.tolerance, self.oracles.cost_modulus, self.payoffs(verdict)
        )
        swamped = [k for k in swamped if self.only_player in (None, k)]
        if not swamped or self._written is None:
            return
        second = self._written.check_feasibility(verdict.x, verdict.multipliers, check_markets=False)
        second.restrict_to(swamped)
        self._written.run_quick_routes(second)
        self._written.run_costly_routes(second)
        verdict.copy_players_from(second, swamped)

    @cached_property
    def _written(self) -> "Certifier | None":
        """None if nothing was multiplied out."""
        assert self.reading is not None
        costs, units = unexpanded_costs(self.reading), self.game.units
        if costs.is_quadratic:
            return None
        return Certifier(
            replace(self.game, costs=costs.rescaled(units.variables, units.costs)), self._options, self.clock
        )

    def _sharpen_gains(self, verdict: Verdict) -> None:
        """A stiff penalty that is multiplied out blurs the figure of a gain, which the model gives as written."""
        blurred = [k for k in verdict.deviators if verdict.rounding[k] > self.tolerances.tol * verdict.gains[k]]
        if self.reading is None or not blurred:
            return
        model = OriginalModelCheck(self.reading, verdict.tolerance)
        for k in blurred:
            gain = model.gain(k, verdict.responses[k].y)
            if gain.error < abs(gain.value - verdict.gains[k]) <= verdict.rounding[k]:
                verdict.gains[k] = gain.value

    def payoffs(self, verdict: Verdict) -> Array:
        return self.payoffs_at(verdict.x) if verdict.payoffs is None else verdict.payoffs

    def payoffs_at(self, x: Array) -> Array:
        """In the user's units and senses. A model gives them itself, since its terms are not multiplied out."""
        if self.reading is None:
            return self.game.labels.signs * self.game.costs.values(x) * self.game.units.costs
        return OriginalModelCheck(self.reading, self.tolerances.at(x, self.game.costs.gradient(x))).payoffs

    def violations_at(self, x: Array) -> list[str]:
        """Why the point is not feasible, by the game or by the user's model."""
        verdict = self.check_feasibility(x)
        return verdict.violations or (
            [] if self.reading is None else OriginalModelCheck(self.reading, verdict.tolerance).violations()
        )

    def problem(self, k: int, x: Array, F: Array, values: Array, tolerance: PointTolerance) -> Problem:
        """The tolerance may be that of a point nearby."""
        point = Rounded(x, tolerance.x.error)
        return self.oracles.problem(k, point, F, values, tolerance.feasibility_tol, tolerance.accuracy(k))

    def _problem_at(self, verdict: Verdict, k: int) -> Problem:
        tolerance = verdict.tolerance
        problem = self.problem(k, verdict.x, verdict.gradient, verdict.constraint_values, tolerance)
        if tolerance.has_substitute_scale(k):
            weakest = self.oracles[k].player.smallest_term_effect(problem, 1 / self.game.units.costs[k])
            problem = replace(problem, accuracy=tolerance.accuracy(k, weakest))
        if verdict.multipliers is None or not len(problem.lower):
            return problem
        rows = self.oracles.constraints_of(k)
        weights = np.where(self.game.is_shared[rows], verdict.multipliers.weights[k], 1.0)
        return replace(problem, multipliers=verdict.multipliers.values[rows] * weights)

    def _proof_problem(self, verdict: Verdict, k: int) -> Problem:
        """Half of the time is kept back, in case the proof fails and another point is needed."""
        problem = replace(
            self._problem_at(verdict, k), seconds=self.clock.remaining / 2, known=verdict.responses.get(k)
        )
        return (
            replace(problem, seconds=LOCAL_SECONDS, skips_global_solvers=True) if k in verdict.local_optima else problem
        )

    def _is_pinned_down(self, verdict: Verdict, k: int) -> bool:
        response = verdict.responses.get(k)
        return (
            k in verdict.deviators
            and response is not None
            and not response.is_unverified
            and response.gap <= self.tolerances.tol * response.gain
        )

    def _ask(self, verdict: Verdict, k: int, problem: Problem) -> None:
        with suppress(OutOfTime):
            self._record(verdict, k, problem, self.oracles.respond(k, problem))

    def _record(self, verdict: Verdict, k: int, problem: Problem, response: Response | None) -> None:
        if response is None:
            return
        if response.is_unverified and problem.seconds:
            response = cross_checked(self.oracles[k], problem, response)
        response = merged(verdict.responses.get(k), response, problem.contradiction_margin(response))
        assert response is not None
        gain = self._measured(verdict, k, problem, response)
        is_worse_than_staying = gain.value < -problem.contradiction_margin(None) - gain.error and not response.proof
        if np.isnan(gain.value) or is_worse_than_staying:
            return  # the search has failed
        verdict.responses[k], verdict.is_known[k] = response, True
        verdict.bounds[k] = max(response.bound, 0.0) if response.proof and not response.is_unverified else np.inf
        self._weigh(verdict, k, response, gain)
        is_tight = np.isfinite(verdict.bounds[k]) and response.gap <= problem.accuracy.bound_tol
        if is_tight and k not in verdict.deviators:
            verdict.allowed[k] = max(verdict.allowed[k], verdict.bounds[k])

    def _measured(self, verdict: Verdict, k: int, problem: Problem, response: Response) -> Rounded:
        """The gain, with its rounding error and what a solver's excess over a row can be worth. NaN if undefined."""
        if not 0 < abs(response.gain) < np.inf:
            return Rounded(response.gain)
        player, accuracy = self.oracles[k].player, problem.accuracy
        traced = player.measured_gain(problem, response.y)
        error = traced.error
        if response.gain > 0 and not player.satisfies_constraints(problem, response.y[:, None], share=0.0)[0]:
            slopes = np.where(response.y != problem.y, verdict.tolerance.gradient[self.game.slices[k]], 0.0)
            error += min(FEASIBILITY_TOL * np.abs(slopes) @ accuracy.size, accuracy.bound_tol)
        return Rounded(np.nan if np.isnan(traced.value) else response.gain, error)

    def _weigh(self, verdict: Verdict, k: int, response: Response, gain: Rounded) -> None:
        """A gain that was found is judged by itself."""
        if np.isnan(gain.value):
            return
        tolerance = verdict.tolerance
        verdict.gains[k], verdict.rounding[k] = max(gain.value, 0.0), tolerance.rounding(k, response.y, gain)
        verdict.bounds[k] = max(verdict.bounds[k], verdict.gains[k])
        allowed = tolerance.allowance(k, response.y) + verdict.rounding[k]
        if gain.value > allowed:
            verdict.allowed[k] = allowed
            verdict.bounds[k] += verdict.rounding[k]  # beside a stiff penalty, that shows in the fourth digit
            if k not in verdict.deviators:
                verdict.deviators.append(k)
        else:
            verdict.allowed[k] = max(verdict.allowed[k], verdict.gains[k])

    def _bound_by_residuals(self, verdict: Verdict) -> None:
        """Settle, all at once, the convex quadratic or separable players whose KKT conditions hold."""
        game, x, F, tolerance = self.game, verdict.x, verdict.gradient, verdict.tolerance
        convex, modulus = self.oracles.convexity
        is_large = not game.is_linear_quadratic and (game.players >= MANY_PLAYERS or not game.is_dense)
        if not game.optimising_players or (not convex[: game.optimising_players].any() and not is_large):
            return
        constraints = game.constraints
        changes = feasible_changes(verdict.constraint_values, constraints.lower, constraints.upper)
        multipliers, weights = np.zeros(len(constraints)), np.ones(game.players)
        E, multiplier_terms = np.zeros((0, game.n)), np.zeros(game.n)
        if verdict.multipliers is not None and len(constraints):
            multipliers, weights = sign_feasible(verdict.multipliers.values, *changes), verdict.multipliers.weights
            is_active = np.abs(active_limits(multipliers, changes)) <= tolerance.feasibility_tol
            multipliers = np.where(is_active, multipliers, 0.0)
            E = game.multiplier_matrix(constraints.jacobian(x), weights)
            multiplier_terms = np.abs(multipliers) @ abs(E)
            if is_large and constraints.nonlinear is not None:
                curvature = game.constraint_curvature(x, multipliers, weights, game.is_dense)
                multiplier_terms = multiplier_terms + abs(curvature) @ tolerance.size
        tolerated = np.maximum(verdict.allowed, tolerance.zero_payoff_allowance)[game.owner] / tolerance.size
        zero_tol = zero_residual_tol(F, tolerance.gradient_error, tolerance.curvature, multiplier_terms, tolerated)
        # Without multipliers, the constraints are left out, and the bound holds over the variables' bounds alone.
        used = E.shape[0]
        steps, changes = feasible_steps(x, game.lb, game.ub), (changes[0][:used], changes[1][:used])
        bound = dual_bound(F, E, multipliers[:used], steps, changes, modulus, zero_tol)
        bounds = np.bincount(game.owner, bound.variable_terms, game.players)
        if used:
            bounds = bounds + game.player_multipliers(bound.constraint_terms, weights).sum(axis=1)
        settled = bounds <= ZERO_RESIDUAL_SHARE * verdict.allowed
        settled[game.optimising_players :] = False
        if is_large:
            with suppress(OutOfTime):
                by_player, asked = game.player_multipliers(multipliers, weights), settled & ~convex
                convex = convex | self.oracles.lagrangians_above_tangents(
                    x, by_player, bound.residual, tolerated, asked
                )
        settled &= convex
        verdict.bounds[settled], verdict.is_known[settled] = bounds[settled], True
