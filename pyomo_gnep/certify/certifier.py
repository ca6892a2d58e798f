"""Decides whether a point is an equilibrium: whether it is feasible, and no player can gain by deviating alone.

A player's gain is the fall in its cost. A route is one method of finding a best response, and may also prove an upper
bound on the gain. A player's oracle tries its routes in order. The steps run from cheap to costly, and each adds to a
`Verdict`, the record of what is known about the point:

1. Check the bounds, the constraints and the markets (prices paired with complementarity conditions).
2. Bound the gains of the convex players together, from their KKT residuals (residual_bounds.py).
3. Run each other player's quick routes, which refute most points.
4. Run the costly routes, which are global searches, for each player whose gain is still open. A bound that comes from
   an external solver counts only after a cross-check (cross_check.py).
5. Try ball arithmetic on the user's expressions where a proof is in doubt (high_precision.py).
6. If every bound is within its tolerance, check the point on the user's original model (original_model.py).

The game is rescaled: its variables, costs and constraints are of order 1, and every player minimises.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.clock import Clock
from pyomo_gnep.errors import OutOfTime
from pyomo_gnep.expressions.rounded import Rounded
from pyomo_gnep.games.game import Game
from pyomo_gnep.modeling.reading.reader import Reading, unexpanded_costs
from pyomo_gnep.options import Options
from pyomo_gnep.responses.oracles import Oracles
from pyomo_gnep.responses.problem import Problem, Response, merged
from pyomo_gnep.responses.proofs.second_order import is_strict_local_optimum
from pyomo_gnep.thresholds import CONSTRAINT_TOL, FEASIBILITY_TOL, LARGE_VALUE, UNBOUNDED_RANGE

from .cross_check import cross_checked
from .high_precision import HIGH_PRECISION_PROOF, high_precision_bounds
from .multipliers import MultiplierEstimator, can_be_variational
from .original_model import OriginalModelCheck
from .point_tolerance import PointTolerance
from .residual_bounds import MIN_JOINTLY_BOUNDED_PLAYERS, bound_gains_by_residuals
from .resolution import doubtful_variables
from .tangent_cone import tangent_cone
from .tolerance import Tolerances
from .verdict import Multipliers, Verdict

# Where a local optimum is enough, a player who is at one gets only this many seconds for a global proof.
LOCAL_OPTIMUM_PROOF_SECONDS = 0.5
# In that case the global proofs at one point get this share of the remaining time, since another point may need none.
LOCAL_EQUILIBRIUM_PROOF_SHARE = 0.2

# A function that takes pairs of a player and its problem, and returns the responses of some or all of those players.
ParallelSolver = Callable[[list[tuple[int, Problem]]], dict[int, Response | None]]


Method = TypeVar("Method", bound=Callable[..., Any])


def _timed(method: Method) -> Method:
    """Count the time of one of the certifier's methods towards the result's `timings`."""

    @wraps(method)
    def timed(certifier: "Certifier", *arguments: Any, **keywords: Any) -> Any:
        with certifier.clock.timing("certifying"):
            return method(certifier, *arguments, **keywords)

    return cast(Method, timed)


class Certifier:
    """Certifies or refutes points of one rescaled game.

    `reading` links the game to the Pyomo model that it was read from, if any. `solve_in_parallel` runs several players'
    costly routes side by side. With `only_player`, the other players are not certified and only serve as its rivals.
    """

    def __init__(
        self,
        game: Game,
        options: Options,
        clock: Clock,
        reading: Reading | None = None,
        solve_in_parallel: ParallelSolver | None = None,
        only_player: int | None = None,
    ) -> None:
        self.game, self.clock, self.reading, self.only_player = game, clock, reading, only_player
        self.tolerances = Tolerances(game, options.tol)
        self.oracles = Oracles(game, clock, options.global_solver or "")
        self._options, self._solve_in_parallel = options, solve_in_parallel
        self.has_misread_model = False  # At some point, the user's payoffs differed from the game's.
        self.first_player = 0  # The quick routes start with this player, who is usually the last one that deviated.

    def certify(
        self, x: Array, multipliers: Multipliers | None = None, cutoff: float = np.inf, prove: bool = True
    ) -> Verdict:
        """Return the verdict on x. The costly routes run only with `prove`, and only if the quick ones find no gain.

        The quick routes stop once a deviation gains at least `cutoff`, in the user's units.
        """
        verdict = self.check_feasibility(x, multipliers)
        self.run_quick_routes(verdict, cutoff)
        if prove and not verdict.is_refuted:
            self.run_costly_routes(verdict, stop_at_deviation=True)
        return verdict

    @_timed
    def check_feasibility(
        self, point: Array, multipliers: Multipliers | None = None, check_markets: bool = True, repair: bool = True
    ) -> Verdict:
        """Return a new verdict that covers feasibility alone, after the point is moved onto what it nearly meets."""
        game, labels = self.game, self.game.labels
        self.clock.work += 300 + game.n
        x, outside = self.tolerances.snapped(point)
        F, values = game.costs.gradient(x), game.constraints.values(x)
        tolerance = self.tolerances.at(x, F)
        moved = self.tolerances.repaired(tolerance, values) if repair else x
        moved = self.tolerances.with_prices_at_bounds(moved, F, tolerance) if len(game.markets) else moved
        if moved is not x and (moved != x).any():
            x, F, values = moved, game.costs.gradient(moved), game.constraints.values(moved)
            tolerance = self.tolerances.at(x, F)
        violations = [f"{labels.variables[i]} is outside its domain" for i in outside.tolist()]
        violations += [f"{labels.constraints[r]} is violated" for r in tolerance.violated_constraints(values).tolist()]
        undefined = game.costs.undefined_players(x, F).tolist()
        overflows = bool(undefined) and not violations and game.costs.overflows(x)
        failure = "overflows" if overflows else "is undefined"
        violations += [f"the payoff of {labels.players[k]} {failure}" for k in undefined]
        verdict = Verdict(x, F, values, tolerance, violations, multipliers, overflows=overflows)
        if self.only_player is not None:
            verdict.restrict_to([self.only_player])
        verdict.add_uncleared(tolerance.uncleared_markets(F).tolist() if check_markets else ())
        return verdict

    def estimate_multipliers(self, verdict: Verdict, weights: Array) -> None:
        """Fit multipliers to the verdict's point if there are many players. One LP may then save a solve for each."""
        if self.game.players >= MIN_JOINTLY_BOUNDED_PLAYERS and len(self.game.constraints) and not verdict.violations:
            multipliers = MultiplierEstimator(self.game, verdict, self.clock).common_multipliers(weights)
            verdict.multipliers = None if multipliers is None else Multipliers(multipliers, weights)

    def model_multipliers(self, verdict: Verdict) -> MultiplierEstimator:
        """Return an estimator of the multipliers of the user's model, which do not depend on its reformulation."""
        return MultiplierEstimator(self.game, verdict, self.clock, tangent_cone(self.reading, self.tolerances, verdict))

    def is_variational(self, verdict: Verdict, weights: Array) -> bool:
        """Test whether the players have a common multiplier, up to these weights, on each active shared constraint."""
        is_shared = self.game.is_shared
        if not is_shared.any() or not can_be_variational(self.game):
            return not is_shared.any()
        estimator = self.model_multipliers(verdict)
        return not (is_shared & estimator.active).any() or estimator.common_multipliers(weights) is not None

    @_timed
    def run_quick_routes(self, verdict: Verdict, cutoff: float = np.inf) -> None:
        """Seek each player's best response by the quick routes, until time runs out or a deviation gains `cutoff`."""
        if verdict.violations:
            return
        if not verdict.responses:
            bound_gains_by_residuals(self.oracles, verdict)
        for k in sorted(np.flatnonzero(~verdict.is_known).tolist(), key=lambda k: k < self.first_player):
            if self.clock.expired:
                return
            self._run_oracle(verdict, k, self._quick_problem(verdict, k))
            if verdict.deviators and verdict.gains[k] * self.game.units.costs[k] >= cutoff:
                self.first_player = k
                return

    @_timed
    def run_costly_routes(self, verdict: Verdict, stop_at_deviation: bool = False) -> None:
        """Run the costly routes for each player whose gain is still open, and decide `verdict.is_equilibrium`."""
        if verdict.violations:
            return
        # Recording a solver's bound again, now with time granted, cross-checks it.
        for k, response in list(verdict.responses.items()):
            if response.is_unverified and not self.clock.expired:
                with suppress(OutOfTime):
                    self._record_response(verdict, k, self._costly_problem(verdict, k), response)
        is_open = (verdict.bounds > verdict.allowed) & np.isfinite(verdict.gains)
        pending = [k for k in np.flatnonzero(is_open).tolist() if not self._has_accurate_gain(verdict, k)]
        solved: dict[int, Response | None] = {}
        if self._solve_in_parallel is not None and len(pending) > 1 and not self.clock.expired:
            solved = self._solve_in_parallel([(k, self._costly_problem(verdict, k)) for k in pending])
        for k in pending:
            if k in solved:
                self._record_response(verdict, k, self._costly_problem(verdict, k), solved[k])
            elif not self.clock.expired:
                self._run_oracle(verdict, k, self._costly_problem(verdict, k))
            if stop_at_deviation and verdict.deviators:
                break
        self._raise_precision(verdict)
        if verdict.is_proved and not verdict.deviators:
            self._try_exact_equalities(verdict)
            self._check_original_model(verdict)
        elif not stop_at_deviation:
            self._measure_on_original_model(verdict)
        verdict.is_equilibrium = verdict.is_proved and not verdict.is_refuted

    def reuse_proof(self, verdict: Verdict, k: int, response: Response | None) -> None:
        """Reuse a best response that was proved against the same rivals, but from another strategy of player k.

        The best response and its optimality gap stay the same, so only the gain is computed again.
        """
        if response is None or not response.proof or response.is_unverified or verdict.violations:
            return
        problem = self._quick_problem(verdict, k)
        if np.isfinite(response.gain + (gain := self.oracles[k].player.gain(problem, response.y))):
            self._record_response(verdict, k, problem, replace(response, gain=gain))

    def certify_locally(self, x: Array, multipliers: Multipliers | None, cutoff: float) -> Verdict:
        """Return the verdict on x as `certify` does, and also decide whether x is a local equilibrium.

        For that, a player at a strict local optimum needs no global proof, and may even gain by a distant deviation.
        """
        verdict = self.check_feasibility(x, multipliers)
        self.find_local_optima(verdict)
        self.run_quick_routes(verdict, np.inf if len(verdict.local_optima) == self.game.players else cutoff)
        if verdict.violations or not verdict.are_deviators_locally_optimal:
            return verdict
        self.run_quick_routes(verdict)  # The cutoff may have left some players out.
        if verdict.are_deviators_locally_optimal:
            # A player with integers has no local test, so a global proof is needed at any point.
            share = 1.0 if self.game.integer.any() else LOCAL_EQUILIBRIUM_PROOF_SHARE
            with self.clock.at_most(self.clock.remaining * share):
                self.run_costly_routes(verdict)
        is_optimal = (verdict.bounds <= verdict.allowed) & ~np.isin(np.arange(self.game.players), verdict.deviators)
        is_optimal[verdict.local_optima] = True
        if not is_optimal.all() or verdict.is_equilibrium:
            return verdict
        verdict.add_unresolved(self._doubtful_variables(verdict))
        if not len(verdict.tolerance.below_resolution):
            self._check_original_model(verdict)
            verdict.is_local_equilibrium = not verdict.violations and verdict.are_deviators_locally_optimal
        return verdict

    @_timed
    def find_local_optima(self, verdict: Verdict) -> None:
        """Add to the verdict each player without a global proof who meets the second-order sufficient condition."""
        if verdict.violations:
            return
        multipliers = MultiplierEstimator(self.game, verdict, self.clock).any_multipliers()
        if multipliers is None:
            return
        for k in np.flatnonzero(~(verdict.bounds <= verdict.allowed)).tolist():
            own_multipliers = dense(multipliers[[k]])[0, self.oracles.constraints_of(k)]
            self.clock.work += 3000
            if not self.clock.expired and is_strict_local_optimum(
                self.oracles[k].player, self._quick_problem(verdict, k), own_multipliers
            ):
                verdict.local_optima.append(k)

    def _raise_precision(self, verdict: Verdict) -> None:
        """At a point that nothing refutes, repeat each proof that rounding error leaves in doubt.

        It is made first on the costs as the user wrote them, with no products expanded, and then in ball arithmetic.
        """
        if verdict.is_refuted:
            return
        # An expanded penalty inflates every scale but the payoff itself, so the user's unit limits those here.
        scale = np.maximum(verdict.tolerance.objective_scale, 1 / self.game.units.costs)
        if len(doubtful := self._doubtful_variables(verdict, self.tolerances.tol * scale)):
            if self._unexpanded_certifier is None:
                verdict.add_unresolved(self._doubtful_variables(verdict))
            else:
                players = np.unique(self.game.owner[doubtful]).tolist()
                verdict.copy_players_from(self._unexpanded_certifier.certify_players(verdict, players), players)
        if not verdict.is_refuted and not verdict.is_proved:
            self._prove_in_ball_arithmetic(verdict)

    def _doubtful_variables(self, verdict: Verdict, max_allowed: Array | float = np.inf) -> Array:
        """Return the variables in which rounding error could hide a gain from a route that has bounded it."""
        is_bounded = np.isfinite(verdict.bounds)
        is_bounded[verdict.local_optima] = True
        tolerance = verdict.tolerance
        # Only a player who needed a solve, and does not deviate, has had the substitute for a zero payoff entered.
        allowed = np.maximum(verdict.allowed, tolerance.tol * tolerance.bound_scale)
        solved = [k for k in verdict.responses if k not in verdict.deviators]
        allowed[solved] = verdict.allowed[solved]
        allowed = np.where(is_bounded & verdict.is_examined, np.minimum(allowed, max_allowed), np.inf)
        return doubtful_variables(tolerance, self.tolerances.span, allowed)

    def certify_players(self, other: Verdict, players: list[int]) -> Verdict:
        """Return a verdict on these players alone, at the point of another certifier's verdict."""
        verdict = self.check_feasibility(other.x, other.multipliers, check_markets=False, repair=False)
        verdict.restrict_to(players)
        self.run_quick_routes(verdict)
        self.run_costly_routes(verdict)
        return verdict

    def _prove_in_ball_arithmetic(self, verdict: Verdict) -> None:
        """Bound the gains of the players whose bounds are finite but too loose, or in doubt.

        A practically unbounded variable that is far out stays in doubt, since there every point is within a relative
        tolerance.
        """
        unresolved = verdict.tolerance.below_resolution
        if self.reading is None:
            return
        is_far = np.abs(verdict.x[unresolved]) > LARGE_VALUE
        if (
            not np.isfinite(verdict.bounds).all()
            or (is_far & (self.tolerances.span[unresolved] > UNBOUNDED_RANGE)).any()
        ):
            return
        if players := np.union1d(
            np.flatnonzero(verdict.bounds > verdict.allowed), self.game.owner[unresolved]
        ).tolist():
            for k, bound in high_precision_bounds(self.reading, verdict, players, self.clock).items():
                verdict.record_bound(k, bound, HIGH_PRECISION_PROOF)

    def _try_exact_equalities(self, verdict: Verdict) -> None:
        """Look for a gain from meeting exactly those equalities that the point meets only within their tolerances.

        The proofs shift such an equality to pass through the point, and so cannot see that gain.
        """
        game, tolerance = self.game, verdict.tolerance
        inexact = tolerance.violated_constraints(verdict.constraint_values, FEASIBILITY_TOL / CONSTRAINT_TOL)
        inexact = inexact[game.constraints.lower[inexact] == game.constraints.upper[inexact]]
        if not len(inexact):
            return
        feasibility_tol = tolerance.feasibility_tol.copy()
        feasibility_tol[inexact] = 0.0
        strict = replace(tolerance, feasibility_tol=feasibility_tol)
        for k in np.flatnonzero(game.incidence[:, inexact].sum(axis=1)).tolist():
            problem = self.problem(k, verdict.x, verdict.gradient, verdict.constraint_values, strict)
            with suppress(OutOfTime):
                response = self.oracles.respond(k, problem)
                if response is not None and response.gain > tolerance.allowance(k, response.y, problem.accuracy):
                    verdict.responses[k] = response.unproved("")
                    self._record_gain(verdict, k, problem, response, self._gain_with_error(k, problem, response))

    def _check_original_model(self, verdict: Verdict) -> None:
        """Evaluate the user's model, which may find the point infeasible or show a gain that expanding it has lost."""
        if self.reading is None:
            return
        if self.only_player is None:
            model = OriginalModelCheck(self.reading, verdict.tolerance)
            verdict.violations += model.violations()
            self.has_misread_model |= bool(verdict.violations) and model.is_misread
            verdict.add_uncleared(model.uncleared())
            verdict.payoffs = model.payoffs
        self._measure_on_original_model(verdict)

    def _measure_on_original_model(self, verdict: Verdict) -> None:
        """Measure on the user's expressions each gain whose rounding error, as beside an expanded penalty, matters."""
        if self.reading is None or verdict.violations:
            return
        model, tolerance = OriginalModelCheck(self.reading, verdict.tolerance), verdict.tolerance
        for k, response in verdict.responses.items():
            if (response.y == verdict.x[self.game.slices[k]]).all():
                continue
            if k not in verdict.deviators:
                problem = self._quick_problem(verdict, k)
                if response.gain + verdict.rounding[k] > tolerance.allowance(k, response.y, problem.accuracy):
                    self._record_gain(verdict, k, problem, response, model.gain(k, response.y))
            elif verdict.rounding[k] > tolerance.tol * verdict.gains[k]:
                gain = model.gain(k, response.y)
                if gain.error < abs(gain.value - verdict.gains[k]) <= verdict.rounding[k]:
                    verdict.gains[k] = gain.value

    @cached_property
    def _unexpanded_certifier(self) -> "Certifier | None":
        """A certifier for the game with products such as (x − y)² left unexpanded, or None if it has none."""
        if self.reading is None or not self.game.costs.is_quadratic:
            return None
        costs, units = unexpanded_costs(self.reading), self.game.units
        if costs.is_quadratic:
            return None
        game = replace(self.game, costs=costs.rescaled(units.variables, units.costs))
        return Certifier(game, self._options, self.clock)

    def payoffs(self, verdict: Verdict) -> Array:
        return self.payoffs_at(verdict.x) if verdict.payoffs is None else verdict.payoffs

    def payoffs_at(self, x: Array) -> Array:
        """Return the payoffs in the user's units and signs. A model's own expressions give them most accurately."""
        if self.reading is None:
            return self.game.labels.signs * self.game.costs.values(x) * self.game.units.costs
        return OriginalModelCheck(self.reading, self.tolerances.at(x, self.game.costs.gradient(x))).payoffs

    def violations_at(self, x: Array) -> list[str]:
        """Return the reasons why x is infeasible in the game or, if there are none, in the user's model."""
        verdict = self.check_feasibility(x)
        return verdict.violations or (
            [] if self.reading is None else OriginalModelCheck(self.reading, verdict.tolerance).violations()
        )

    def problem(self, k: int, x: Array, gradient: Array, values: Array, tolerance: PointTolerance) -> Problem:
        """Return player k's problem at x, where the constraints have these values. `tolerance` may be from nearby."""
        point = Rounded(x, tolerance.x.error)
        return self.oracles.problem(k, point, gradient, values, tolerance.feasibility_tol, tolerance.accuracy(k))

    def _quick_problem(self, verdict: Verdict, k: int) -> Problem:
        """Return player k's problem at the verdict's point, with its multipliers and no time for the costly routes."""
        tolerance = verdict.tolerance
        problem = self.problem(k, verdict.x, verdict.gradient, verdict.constraint_values, tolerance)
        if tolerance.has_substitute_scale(k):
            effect = self.oracles[k].player.smallest_term_effect(problem, 1 / self.game.units.costs[k])
            problem = replace(problem, accuracy=tolerance.accuracy(k, effect))
        if verdict.multipliers is None or not len(problem.lower):
            return problem
        own = self.oracles.constraints_of(k)
        weights = np.where(self.game.is_shared[own], verdict.multipliers.weights[k], 1.0)
        return replace(problem, multipliers=verdict.multipliers.values[own] * weights)

    def _costly_problem(self, verdict: Verdict, k: int) -> Problem:
        """Return player k's problem with half of the remaining time. If the proof fails, other points need the rest."""
        problem = self._quick_problem(verdict, k)
        problem = replace(problem, seconds=self.clock.remaining / 2, known=verdict.responses.get(k))
        if k in verdict.local_optima:
            return replace(problem, seconds=LOCAL_OPTIMUM_PROOF_SECONDS, skips_global_solvers=True)
        return problem

    def _has_accurate_gain(self, verdict: Verdict, k: int) -> bool:
        """Test whether player k refutes the point with a gain that is proved to be within `tol` of its largest."""
        response = verdict.responses.get(k)
        return (
            k in verdict.deviators
            and response is not None
            and not response.is_unverified
            and response.gap <= self.tolerances.tol * response.gain
        )

    def _run_oracle(self, verdict: Verdict, k: int, problem: Problem) -> None:
        with suppress(OutOfTime):
            self._record_response(verdict, k, problem, self.oracles.respond(k, problem))

    def _record_response(self, verdict: Verdict, k: int, problem: Problem, response: Response | None) -> None:
        """Merge a response with player k's earlier one, and enter its gain and its bound in the verdict."""
        if response is None:
            return
        if response.is_unverified and problem.seconds:
            response = cross_checked(self.oracles[k], problem, response)
        response = merged(verdict.responses.get(k), response, problem.contradiction_margin(response))
        assert response is not None
        gain = self._gain_with_error(k, problem, response)
        is_worse_than_staying = gain.value < -problem.contradiction_margin(None) - gain.error and not response.proof
        if np.isnan(gain.value) or is_worse_than_staying:
            return  # The search has failed, so it says nothing about the gain.
        verdict.responses[k], verdict.is_known[k] = response, True
        verdict.bounds[k] = max(response.bound, 0.0) if response.proof and not response.is_unverified else np.inf
        self._record_gain(verdict, k, problem, response, gain)

    def _gain_with_error(self, k: int, problem: Problem, response: Response) -> Rounded:
        """Return the response's gain with a bound on its error. The value is NaN if the cost is undefined there."""
        if not 0 < abs(response.gain) < np.inf:
            return Rounded(response.gain)
        measured = self.oracles[k].player.gain_with_error(problem, response.y)
        return Rounded(np.nan if np.isnan(measured.value) else response.gain, measured.error)

    def _record_gain(self, verdict: Verdict, k: int, problem: Problem, response: Response, gain: Rounded) -> None:
        """Enter a gain in the verdict, less what can come from violating the constraints."""
        if 0 < gain.value < np.inf:
            deduction = self.oracles[k].player.gain_from_violations(problem, response.y)
            gain = Rounded(max(gain.value - deduction, 0.0), gain.error)
        verdict.record_gain(k, response, gain, problem.accuracy)
