"""Turns what the driver and the judge found, in the rescaled game, into results in the user's terms."""

from collections import Counter
from dataclasses import replace
from itertools import compress, pairwise

import numpy as np

from pyomo_gnep.algebra.matrices import Array, Matrix, entries, rescale
from pyomo_gnep.certify.certifier import Certifier
from pyomo_gnep.certify.multipliers import MultiplierEstimator, is_variational
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.scaling import condition_units
from pyomo_gnep.modeling.values.origin import origin
from pyomo_gnep.names import listing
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
from pyomo_gnep.search.findings import Findings, Found
from pyomo_gnep.search.state import Search

from .messages import listing_message, reasons_uncertified, solve_message, tolerance_note

OVERTIME = 0.3  # seconds past the limit, to measure the regrets of the point that is returned
STANDING = (Status.equilibrium, Status.local_equilibrium)
REPORT_SECONDS = 5.0  # the most that is spent on that within the limit


def solve_result(game: Game, driver: Driver, stop: StopReason) -> GameResult:
    search, clock, found = driver.search, driver.search.clock, driver.search.found
    clock.allow(max(min(clock.remaining, REPORT_SECONDS), OVERTIME))
    driver.finalise()
    status = status_of(found)
    if status == Status.uncertified and found.best is not None and not search.traits.is_local:
        clock.allow(max(min(clock.remaining, REPORT_SECONDS), OVERTIME))
        search.certifier.find_local_optima(found.best.verdict)
    return game_result(game, search, stop, status, found.best)


def all_results(game: Game, driver: Driver, stop: StopReason) -> Equilibria:
    search, found = driver.search, driver.search.found
    search.clock.allow(max(search.clock.remaining, OVERTIME))
    ordered = sorted(found.equilibria, key=lambda point: np.round(point.verdict.x[game.labels.order], 9).tolist())
    results = [game_result(game, search, stop, _status_of(point), point) for point in ordered]
    complete = found.is_proved and found.uncertified is None and not found.has_continuum
    complete &= not search.traits.is_local or search.traits.is_convex  # no search lists the local ones in full
    return Equilibria(results, complete, found.has_continuum, stop, listing_message(search, stop, complete))


def status_of(found: Findings) -> Status:
    if found.equilibria:
        return _status_of(found.equilibria[0])
    if found.conflict is not None and found.best is None:
        return Status.infeasible
    if found.unbounded_ray is not None or found.is_complete:
        return Status.no_equilibrium
    return Status.not_found if found.uncertified is None else Status.uncertified


def _status_of(point: Found) -> Status:
    return Status.equilibrium if point.verdict.is_equilibrium else Status.local_equilibrium


def certificate(game: Game, judge: Certifier, verdict: Verdict, weights: Array, point: Array) -> Certificate:
    multipliers, variational = None, False
    if verdict.is_equilibrium:
        variational = is_variational(judge.game, verdict, weights, judge.clock)
        multipliers = _multipliers(judge, verdict, weights, variational)
    players = _players(judge, verdict, multipliers)
    x = point[game.labels.order]
    if verdict.overflows:
        overflows = [flaw for flaw in verdict.violations if flaw.endswith("overflows")]
        advice = f"An exponential is too large to work out: {listing(overflows)}. Use larger units in it."
        others = [flaw for flaw in verdict.violations if flaw not in overflows]
        return Certificate(False, x, np.inf, players, others, False, advice, _markets(verdict))
    notes = (
        reasons_uncertified(verdict)
        if not verdict.is_equilibrium and not verdict.is_refuted
        else tolerance_note(verdict)
    )
    markets, known = _markets(verdict), origin(judge.reading, point)
    return Certificate(
        verdict.is_equilibrium,
        x,
        verdict.regret,
        players,
        verdict.violations,
        variational,
        notes,
        markets,
        _origin=known,
    )


def game_result(game: Game, search: Search, stop: StopReason, status: Status, best: Found | None) -> GameResult:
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
    )
    if best is None:
        return without_point
    verdict, multipliers, prices = best.verdict, None, {}
    if status in (*STANDING, Status.uncertified):
        multipliers = _multipliers(search.certifier, verdict, search.weights, best.variational)
    if multipliers is not None:
        prices = _prices(search.game, multipliers, search.request.rosen_weights, best.variational)
    markets = _markets(verdict)
    return replace(
        without_point,
        x=(verdict.x * search.game.units.variables)[game.labels.order] + 0.0,
        regret=verdict.regret,
        players=_players(search.certifier, verdict, multipliers),
        variational=best.variational and status in STANDING,
        source=best.source,
        prices=prices | {market.name: market.price for market in markets},
        markets=markets,
        _origin=origin(search.certifier.reading, verdict.x * search.game.units.variables),
        seconds=search.clock.elapsed,
    )


def _multipliers(judge: Certifier, verdict: Verdict, weights: Array, variational: bool) -> Matrix | None:
    """By player and row: the change in the player's payoff for a unit rise of the row's limit."""
    game = judge.game
    if not game.incidence.sum() or game.integer.all() or judge.clock.expired:
        return None
    conditions = MultiplierEstimator(game, verdict, judge.clock)
    prices = conditions.common_multipliers(weights) if variational else None
    scaled = conditions.player_multipliers() if prices is None else game.player_multipliers(prices, weights)
    return (
        None if scaled is None else rescale(scaled, -game.labels.signs * game.units.costs, 1 / game.units.constraints)
    )


def _prices(game: Game, multipliers: Matrix, weights: Array, variational: bool) -> dict[str, float]:
    """One number for each row that has one. A shared row's is as for a minimiser, unless all its players maximise."""
    players = game.incidence.sum(axis=0)
    signs = np.where(-game.labels.signs @ game.incidence == players, -1.0, 1.0)
    common = signs * ((game.labels.signs * weights) @ multipliers) / np.maximum(players, 1)
    prices = np.where(game.is_shared, common, multipliers.sum(axis=0)) + 0.0
    listings = Counter(game.labels.constraints)  # a constraint that is given to several players has a price for each
    priced = ~game.is_shared | variational | (abs(multipliers).sum(axis=0) == 0)
    return {
        name: price
        for name, price, kept in zip(game.labels.constraints, prices.tolist(), priced)
        if kept and listings[name] == 1
    }


def _by_player(game: Game, multipliers: Matrix) -> list[dict[str, float]]:
    """For each row that binds the player."""
    players, rows, _ = entries(game.incidence)
    names, values = (
        np.array(game.labels.constraints, object)[rows].tolist(),
        (multipliers[players, rows] + 0.0).tolist(),
    )
    ends = np.searchsorted(players, np.arange(game.players + 1)).tolist()
    return [dict(zip(names[start:end], values[start:end])) for start, end in pairwise(ends)]


def _markets(verdict: Verdict) -> MarketResults:
    """Where one condition has become two markets, the second has its price."""
    game, labels, units = verdict.tolerance.game, verdict.tolerance.game.labels, verdict.tolerance.game.units
    unit, names = condition_units(game), labels.players[game.optimising_players :]
    figures = (
        (verdict.x * units.variables)[game.prices] + 0.0,
        labels.signs[game.optimising_players :] * verdict.gradient[game.prices] * unit + 0.0,
        verdict.tolerance.clearing_tol * unit,
    )
    uncleared = {names[market] for market in verdict.uncleared}
    by_name = {
        name: MarketResult(name, variable, price, imbalance, tolerance, name not in uncleared)
        for name, variable, price, imbalance, tolerance in zip(
            names, labels.variables[game.prices], *(column.tolist() for column in figures)
        )
    }
    return MarketResults(by_name.values())


def _players(judge: Certifier, verdict: Verdict, multipliers: Matrix | None) -> Players:
    game, labels, units = judge.game, judge.game.labels, judge.game.units
    x, payoffs = verdict.x * units.variables + 0.0, (judge.payoffs(verdict) + 0.0).tolist()
    if verdict.overflows:
        payoffs = np.where(np.isfinite(payoffs), payoffs, np.nan).tolist()
    is_judged = not verdict.violations or bool(verdict.uncleared)
    regrets = np.where(verdict.is_known & is_judged, verdict.gains * units.costs, np.inf).tolist()
    bounds, tolerances = (verdict.bounds * units.costs).tolist(), (verdict.allowed * units.costs).tolist()
    by_player = [{} for _ in game.slices] if multipliers is None else _by_player(game, multipliers)
    players, deviators = [], set(verdict.deviators)
    for k, own in enumerate(game.slices[: game.optimising_players]):
        response, shown = verdict.responses.get(k), labels.is_declared[own]
        route = KKTPoint.proof if response is None else response.proof
        player = PlayerResult(
            name=labels.players[k],
            variables=list(compress(labels.variables[own], shown)),
            x=x[own][shown],
            payoff=payoffs[k],
            regret=regrets[k],
            regret_bound=bounds[k],
            tolerance=tolerances[k],
            best_response=(x[own] if response is None else response.y * units.variables[own])[shown],
            deviates=k in deviators,
            proof=route if bounds[k] < np.inf or (response is not None and response.ray is not None) else "",
            multipliers=by_player[k],
        )
        players.append(player)
    return Players(players)
