"""Converts the findings of a search, or of a check, into the public result classes.

The search and the certifier work in the *rescaled game*, where every player minimises, and variables, costs and
constraints are divided by powers of two. Results are in the user's units, senses, names and order. A *verdict* is the
certifier's record of one point: its violations, each player's gain from deviating alone, and a proved bound on it.

Adding 0.0 to a value, as is done throughout, turns −0 into 0.
"""

from collections import Counter
from dataclasses import replace
from itertools import compress, pairwise

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Matrix, entries
from pyomo_gnep.certify.certifier import Certifier
from pyomo_gnep.certify.duals import constraint_duals, in_user_units
from pyomo_gnep.certify.multipliers import MultiplierEstimator
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.clock import Clock
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.scaling import condition_units
from pyomo_gnep.modeling.values.origin import origin
from pyomo_gnep.names import join_names
from pyomo_gnep.responses.routes.direct.kkt_point import KKTPoint
from pyomo_gnep.results import (
    Certificate,
    Equilibria,
    GameResult,
    MarketResult,
    MarketResults,
    PlayerResult,
    Players,
    Status,
    StopReason,
)
from pyomo_gnep.search.driver import Driver
from pyomo_gnep.search.findings import CheckedPoint, Findings
from pyomo_gnep.search.state import Search
from pyomo_gnep.thresholds import ACTIVE_TOL

from .messages import equilibria_message, reasons_uncertified, solve_message, tolerance_note

# Measuring the regrets of the returned point gets at least this long, even past the time limit.
MIN_REPORT_SECONDS = 0.3
# It gets at most this long, even if more time is left.
MAX_REPORT_SECONDS = 5.0
# With these statuses, the point is an equilibrium of the kind that was asked for.
EQUILIBRIUM_STATUSES = (Status.equilibrium, Status.local_equilibrium)


def report_seconds(remaining: float) -> float:
    """Return the time allowed for completing a result, when this much of the time limit remains."""
    return max(min(remaining, MAX_REPORT_SECONDS), MIN_REPORT_SECONDS)


def solve_result(game: Game, driver: Driver, stop: StopReason) -> GameResult:
    """Return the result of a search for one equilibrium, after measuring the regrets of its best point in full."""
    search, clock, found = driver.search, driver.search.clock, driver.search.found
    clock.allow(report_seconds(clock.remaining))
    driver.finalise()
    status = status_of(found)
    if status == Status.uncertified and found.best is not None and not search.traits.accepts_local_optima:
        clock.allow(report_seconds(clock.remaining))
        search.certifier.find_local_optima(found.best.verdict)
    return game_result(game, search, stop, status, found.best)


def unread_result(clock: Clock, equilibrium: str) -> GameResult:
    """Return the result of a solve whose time ran out while its model was being read."""
    return GameResult(
        status=Status.not_found,
        message="Time ran out while the model was being read. Raise time_limit.",
        x=None,
        regret=np.inf,
        players=Players(),
        variational=False,
        stop_reason=StopReason.time_limit,
        source=None,
        history=[],
        seconds=clock.elapsed,
        equilibrium=equilibrium,
        _reading_seconds=clock.seconds_by_stage["reading"],
    )


def equilibria_result(game: Game, driver: Driver, stop: StopReason) -> Equilibria:
    """Return the result of a search for all equilibria, which are sorted lexicographically."""
    search, found = driver.search, driver.search.found
    search.clock.allow(max(search.clock.remaining, MIN_REPORT_SECONDS))
    ordered = sorted(found.equilibria, key=lambda point: np.round(point.verdict.x[game.labels.order], 9).tolist())
    results = [game_result(game, search, stop, _equilibrium_status(point), point) for point in ordered]
    complete = found.is_proved and found.uncertified is None and not found.has_continuum
    # No search lists all local equilibria, but in a convex game they are the global ones.
    complete &= not search.traits.accepts_local_optima or search.traits.is_convex
    return Equilibria(results, complete, found.has_continuum, stop, equilibria_message(search, stop, complete))


def status_of(found: Findings) -> Status:
    """Return the status that the findings of a search justify."""
    if found.equilibria:
        return _equilibrium_status(found.equilibria[0])
    if found.conflict is not None and found.best is None:
        return Status.infeasible
    if found.unbounded_ray is not None or found.is_complete:
        return Status.no_equilibrium
    return Status.not_found if found.uncertified is None else Status.uncertified


def _equilibrium_status(point: CheckedPoint) -> Status:
    return Status.equilibrium if point.verdict.is_equilibrium else Status.local_equilibrium


def certificate(game: Game, certifier: Certifier, verdict: Verdict, weights: Array, point: Array) -> Certificate:
    """Return the result of checking `point`, which is in the game's order and the user's units.

    `weights` are the players' weights on the multipliers of shared constraints at a variational equilibrium.
    """
    multipliers, variational = None, False
    if verdict.is_equilibrium:
        variational = certifier.is_variational(verdict, weights)
        multipliers = _player_multipliers(certifier, verdict, weights, variational)
    players = _player_results(certifier, verdict, multipliers)
    x = point[game.labels.order]
    if verdict.overflows:
        overflows = [violation for violation in verdict.violations if violation.endswith("overflows")]
        advice = f"An exponential is too large to work out: {join_names(overflows)}. Use larger units in it."
        others = [violation for violation in verdict.violations if violation not in overflows]
        return Certificate(False, x, np.inf, players, others, False, advice, _market_results(verdict))
    notes = (
        reasons_uncertified(verdict)
        if not verdict.is_equilibrium and not verdict.is_refuted
        else tolerance_note(verdict)
    )
    markets, model_origin = _market_results(verdict), origin(certifier.reading, point)
    return Certificate(
        verdict.is_equilibrium,
        x,
        verdict.regret,
        players,
        verdict.violations,
        variational,
        notes,
        markets,
        _origin=model_origin,
    )


def game_result(game: Game, search: Search, stop: StopReason, status: Status, best: CheckedPoint | None) -> GameResult:
    """Return a result with this status for the point `best`, or one without a point if that is None."""
    found, unbounded = search.found, None
    if status == Status.no_equilibrium and found.unbounded_ray is not None and found.unbounded_ray.is_unbounded:
        unbounded = game.labels.players[found.unbounded_ray.player]
    without_point = GameResult(
        status=status,
        message=solve_message(search, stop, status, best),
        x=None,
        regret=np.inf,
        players=Players(),
        variational=False,
        stop_reason=stop,
        source=None,
        history=found.history,
        seconds=search.clock.elapsed,
        equilibrium=search.options.equilibrium,
        unbounded_player=unbounded,
        conflict=list(found.conflict or ()) if status == Status.infeasible else [],
        _reading_seconds=search.clock.seconds_by_stage.get("reading", 0.0),
        _certifying_seconds=search.clock.seconds_by_stage.get("certifying", 0.0),
    )
    if best is None:
        return without_point
    verdict, multipliers, by_constraint = best.verdict, None, {}
    if status in (*EQUILIBRIUM_STATUSES, Status.uncertified):
        multipliers = _player_multipliers(search.certifier, verdict, search.weights, best.variational)
    if multipliers is not None:
        by_constraint = constraint_duals(search.game, multipliers, search.request.rosen_weights, best.variational)
    markets = _market_results(verdict)
    model_origin = origin(search.certifier.reading, verdict.x * search.game.units.variables)
    if search.certifier.reading is not None and status in (*EQUILIBRIUM_STATUSES, Status.uncertified):
        model_origin = replace(model_origin, reduced_costs=_reduced_costs(search.game, verdict, multipliers))
    return replace(
        without_point,
        x=(verdict.x * search.game.units.variables)[game.labels.order] + 0.0,
        regret=verdict.regret,
        players=_player_results(search.certifier, verdict, multipliers),
        variational=best.variational and status in EQUILIBRIUM_STATUSES,
        source=best.source,
        prices=by_constraint | {market.name: market.price for market in markets},
        markets=markets,
        _origin=model_origin,
        seconds=search.clock.elapsed,
    )


def _player_multipliers(certifier: Certifier, verdict: Verdict, weights: Array, variational: bool) -> Matrix | None:
    """Return a matrix of multipliers, by player and constraint, in the user's units and senses.

    Each is the change in the player's payoff for a unit rise of the constraint's limit. The result is None if there are
    no constraints, no continuous variables or no time, or if the KKT conditions do not hold.
    """
    game = certifier.game
    if not game.incidence.sum() or game.integer.all() or certifier.clock.expired:
        return None
    estimator = certifier.model_multipliers(verdict)
    common = estimator.common_multipliers(weights) if variational else None
    scaled = estimator.player_multipliers() if common is None else game.player_multipliers(common, weights)
    if scaled is None and game.integer.any():
        # At a nonconvex kink no multiplier fits both sides, so those of the side that the point is on are reported.
        scaled = MultiplierEstimator(game, verdict, certifier.clock).player_multipliers()
    return None if scaled is None else in_user_units(game, scaled)


def _reduced_costs(game: Game, verdict: Verdict, multipliers: Matrix | None) -> Array:
    """Return each variable's reduced cost in the user's units and senses, or NaN where a multiplier is unknown.

    It is the derivative of the owner's objective f_k in the bound at which the variable x_i lies, and is
    ∂f_k/∂x_i − Σ_j λ_kj·∂g_j/∂x_i. It is zero for a continuous variable that is not at a bound.
    """
    x, units = verdict.x, game.units
    reduced = (game.labels.signs * units.costs)[game.owner] * verdict.gradient
    near = ACTIVE_TOL * verdict.tolerance.size
    is_at_bound = game.integer | (x <= game.lb + near) | (x >= game.ub - near)
    if len(game.constraints) and is_at_bound.any():
        rows, columns, derivatives = entries(game.constraints.jacobian(x))
        by_entry = (
            (game.incidence if multipliers is None else multipliers)[game.owner[columns], rows] if len(rows) else rows
        )
        terms = np.where(by_entry != 0, np.nan if multipliers is None else by_entry * derivatives, 0.0)
        reduced -= np.bincount(columns, terms * units.constraints[rows], game.n)
    return np.where(is_at_bound, reduced / units.variables, 0.0) + 0.0


def _multipliers_by_name(game: Game, multipliers: Matrix) -> list[dict[str, float]]:
    """Return a dictionary for each player, with the multiplier of each constraint that applies to it."""
    players, constraints, _ = entries(game.incidence)
    names = np.array(game.labels.constraints, object)[constraints].tolist()
    values = (multipliers[players, constraints] + 0.0).tolist()
    ends = np.searchsorted(players, np.arange(game.players + 1)).tolist()
    by_player = []
    for start, end in pairwise(ends):
        by_name = dict(zip(names[start:end], values[start:end]))
        if len(by_name) < end - start:
            # The several constraints that stand for one set or complementarity condition are not the user's.
            by_name = {name: by_name[name] for name, count in Counter(names[start:end]).items() if count == 1}
        by_player.append(by_name)
    return by_player


def _market_results(verdict: Verdict) -> MarketResults:
    """Return each market's price and imbalance.

    A market is a price with a complementarity condition, and is stored as a last player whose gradient is the
    imbalance. Where one condition was split into two markets of the same name, the second holds the user's price.
    """
    game, labels, units = verdict.tolerance.game, verdict.tolerance.game.labels, verdict.tolerance.game.units
    unit, names = condition_units(game), labels.players[game.optimising_players :]
    columns = (
        (verdict.x * units.variables)[game.prices] + 0.0,
        labels.signs[game.optimising_players :] * verdict.gradient[game.prices] * unit + 0.0,
        verdict.tolerance.clearing_tol * unit,
    )
    uncleared = {names[market] for market in verdict.uncleared}
    by_name = {
        name: MarketResult(name, variable, price, imbalance, tolerance, name not in uncleared)
        for name, variable, price, imbalance, tolerance in zip(
            names, labels.variables[game.prices], *(column.tolist() for column in columns)
        )
    }
    return MarketResults(list(by_name.values())[: len(by_name) - game.markets.state_count])


def _player_results(certifier: Certifier, verdict: Verdict, multipliers: Matrix | None) -> Players:
    """Return each optimising player's result, without the auxiliary variables that the user did not declare."""
    game, labels, units = certifier.game, certifier.game.labels, certifier.game.units
    x, payoffs = verdict.x * units.variables + 0.0, (certifier.payoffs(verdict) + 0.0).tolist()
    if verdict.overflows:
        payoffs = np.where(np.isfinite(payoffs), payoffs, np.nan).tolist()
    # Regrets are not computed at an infeasible point, but a check does compute them where a market does not clear.
    has_regrets = not verdict.violations or bool(verdict.uncleared)
    regrets = np.where(verdict.is_known & has_regrets, verdict.gains * units.costs, np.inf).tolist()
    bounds, tolerances = (verdict.bounds * units.costs).tolist(), (verdict.tolerances * units.costs).tolist()
    by_player = [{} for _ in game.slices] if multipliers is None else _multipliers_by_name(game, multipliers)
    players, deviators = [], set(verdict.deviators)
    for k, own in enumerate(game.slices[: game.optimising_players]):
        response, is_declared = verdict.responses.get(k), labels.is_declared[own]
        # A player without a stored response was certified by its KKT residual, with no solve.
        proof = KKTPoint.proof if response is None else response.proof
        player = PlayerResult(
            name=labels.players[k],
            variables=list(compress(labels.variables[own], is_declared)),
            x=x[own][is_declared],
            payoff=payoffs[k],
            regret=regrets[k],
            regret_bound=bounds[k],
            tolerance=tolerances[k],
            best_response=(x[own] if response is None else response.y * units.variables[own])[is_declared],
            deviates=k in deviators,
            proof=proof if bounds[k] < np.inf or (response is not None and response.ray is not None) else "",
            multipliers=by_player[k],
        )
        players.append(player)
    return Players(players)
