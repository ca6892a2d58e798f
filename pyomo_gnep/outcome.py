"""Turns what the driver and the judge found, in the rescaled game, into results in the user's terms."""

from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np

from .certify.judge import Judge, Verdict
from .certify.prices import FirstOrder, is_variational
from .errors import OutOfTime
from .game import Game
from .matrices import Array, Matrix, entries, rescale
from .results import Certificate, Equilibria, GameResult, PlayerResult, Players, Status, StopReason
from .search.driver import Driver, Found
from .tables import listing

OVERTIME = 0.3  # seconds past the limit, to measure the regrets of the point that is returned
REPORT_SECONDS = 5.0  # the most that is spent on that within the limit


def solve_result(game: Game, driver: Driver, stop: StopReason) -> GameResult:
    search, clock = driver.search, driver.search.clock
    clock.allow(max(min(clock.remaining, REPORT_SECONDS), OVERTIME))
    best = next(iter(driver.equilibria), None) or driver.uncertified or driver.incumbent or _last_resort(driver)
    if driver.equilibria:
        status = Status.equilibrium
    elif driver.conflict is not None and best is None:
        status = Status.infeasible
    elif best is not None and (driver.unbounded is not None or driver.proof is not None):
        status = Status.no_equilibrium
    else:
        status = Status.not_found if driver.uncertified is None else Status.uncertified
    if best is not None and best.verdict.deviators:
        search.judge.complete(best.verdict)
    return _result(game, driver, stop, status, best)


def _last_resort(driver: Driver) -> Found | None:
    """The start, if it is feasible and time ran out before any point had been judged."""
    judge = driver.search.judge
    verdict = judge.begin(driver.search.start)
    with suppress(OutOfTime):
        judge.examine(verdict)
    return None if verdict.flaws else Found(verdict, "start")


def all_results(game: Game, driver: Driver, stop: StopReason) -> Equilibria:
    search = driver.search
    search.clock.allow(max(search.clock.remaining, OVERTIME))
    ordered = sorted(driver.equilibria, key=lambda found: np.round(found.verdict.x[game.labels.order], 9).tolist())
    results = [_result(game, driver, stop, Status.equilibrium, found) for found in ordered]
    proved = driver.proof is not None or driver.unbounded is not None or driver.conflict is not None
    complete = proved and driver.uncertified is None and not search.has_continuum
    kind = "variational " if search.has_shared_rows and not search.allows_other_prices else ""
    message = f"Found {len(results)} {kind}equilibri{'um' if len(results) == 1 else 'a'}"
    if driver.conflict is not None:
        message = _infeasible(driver.conflict)
    elif search.has_continuum:
        message += ". The game has a continuum of equilibria, and these are representatives."
    else:
        message += ", and proved that there is no other." if complete else f"; there may be more. {_stopped(stop)}"
    return Equilibria(results, complete, search.has_continuum, stop, message)


def certificate(game: Game, judge: Judge, verdict: Verdict, weights: Array, point: Array) -> Certificate:
    multipliers, variational = None, False
    if verdict.is_equilibrium:
        variational = is_variational(judge.game, verdict, weights, judge.clock)
        multipliers = _multipliers(judge, verdict, weights, variational)
    players = _players(game, judge, verdict, multipliers)
    x = point[game.labels.order]
    return Certificate(verdict.is_equilibrium, x, judge.regret(verdict), players, verdict.flaws, variational)


def _result(game: Game, driver: Driver, stop: StopReason, status: Status, best: Found | None) -> GameResult:
    search = driver.search
    details: dict[str, Any] = {"x": None, "regret": np.inf, "players": Players(), "variational": False, "source": None}
    if best is not None:
        verdict, stationary = best.verdict, status in (Status.equilibrium, Status.uncertified)
        multipliers = _multipliers(search.judge, verdict, search.weights, best.variational) if stationary else None
        details = {
            "x": (verdict.x * search.game.units.variables)[game.labels.order] + 0.0,
            "regret": search.judge.regret(verdict),
            "players": _players(game, search.judge, verdict, multipliers),
            "variational": best.variational and status == Status.equilibrium,
            "source": best.source,
            "prices": {}
            if multipliers is None
            else _prices(search.game, multipliers, search.rosen_weights, best.variational),
        }
    unbounded = game.labels.players[driver.unbounded] if driver.unbounded is not None else None
    return GameResult(
        status=status,
        message=_message(driver, stop, status, details["players"], details["variational"]),
        stop_reason=stop,
        history=driver.history,
        seconds=search.clock.elapsed,
        equilibrium=search.options.equilibrium,
        unbounded_player=unbounded if status == Status.no_equilibrium else None,
        conflict=driver.conflict or [] if status == Status.infeasible else [],
        **details,
    )


def _multipliers(judge: Judge, verdict: Verdict, weights: Array, variational: bool) -> Matrix | None:
    """By player and row: the change in the player's payoff for a unit rise of the row's limit."""
    game = judge.game
    if not len(game.rows) or game.integer.all() or judge.clock.expired:
        return None
    conditions = FirstOrder(game, verdict, judge.clock)
    prices = conditions.common_prices(weights) if variational else None
    scaled = conditions.own_multipliers() if prices is None else game.multipliers(prices, weights)
    return None if scaled is None else rescale(scaled, -game.labels.signs * game.units.costs, 1 / game.units.rows)


def _prices(game: Game, multipliers: Matrix, weights: Array, variational: bool) -> dict[str, float]:
    """One number for each row that has one. A shared row's is as for a minimiser, unless all its players maximise."""
    players = game.binds.sum(axis=0)
    signs = np.where(-game.labels.signs @ game.binds == players, -1.0, 1.0)
    common = signs * ((game.labels.signs * weights) @ multipliers) / np.maximum(players, 1)
    prices = np.where(game.is_shared, common, multipliers.sum(axis=0)) + 0.0
    listings = Counter(game.labels.rows)  # a constraint that is given to several players has a price for each
    priced = ~game.is_shared | variational | (abs(multipliers).sum(axis=0) == 0)
    return {
        name: price
        for name, price, kept in zip(game.labels.rows, prices.tolist(), priced)
        if kept and listings[name] == 1
    }


def _players(game: Game, judge: Judge, verdict: Verdict, multipliers: Matrix | None) -> Players:
    labels, units = game.labels, judge.game.units
    x = verdict.x * units.variables + 0.0
    payoffs = (labels.signs * game.costs.values(x, game.slices) + 0.0).tolist()
    gains, bounds = (verdict.gains * units.costs).tolist(), (verdict.bounds * units.costs).tolist()
    tolerances = (judge.tol * verdict.scales.player * units.costs).tolist()
    by_player: list[dict[str, float]] = [{} for _ in game.slices]
    if multipliers is not None:
        for matrix, factor in ((judge.game.binds, 0.0), (multipliers, 1.0)):
            for k, row, value in zip(*(part.tolist() for part in entries(matrix))):
                by_player[k][labels.rows[row]] = factor * value
    players = []
    for k, own in enumerate(game.slices):
        response = verdict.responses.get(k)
        best = x[own] if response is None else response.y * units.variables[own]
        proof = response.proof if response is not None else "KKT residual" if np.isfinite(bounds[k]) else ""
        regret = np.inf if verdict.flaws else gains[k]
        measures = payoffs[k], regret, bounds[k], tolerances[k], best, k in verdict.deviators, proof, by_player[k]
        players.append(PlayerResult(labels.players[k], list(labels.variables[own]), x[own], *measures))
    return Players(players)


def _message(driver: Driver, stop: StopReason, status: Status, players: Players, variational: bool) -> str:
    search = driver.search
    only_variational = search.has_shared_rows and not search.allows_other_prices
    if status == Status.equilibrium:
        kind = " It is variational." if variational else " It is not variational."
        return "No player can gain by deviating." + kind * search.has_shared_rows
    if status == Status.infeasible:
        return _infeasible(driver.conflict or [])
    if status == Status.uncertified:
        unproved = listing([player.name for player in players if not player.regret_bound <= player.tolerance])
        return f"No gain was found, but no bound within the tolerance could be proved for {unproved}."
    if status == Status.not_found:
        point = "This is the point of least regret seen." if players else "No feasible point was found either."
        return f"No {'variational ' * only_variational}equilibrium was found. {_stopped(stop)} {point}"
    if driver.unbounded is not None:
        name = listing([search.game.labels.players[driver.unbounded]])
        return f"The problem of {name} is unbounded whatever the others do, so there is no equilibrium."
    if only_variational:
        return "It is proved that there is no variational equilibrium. The claim does not cover other kinds."
    return "It is proved that there is no equilibrium. This is the point of least regret seen."


def _infeasible(conflict: list[str]) -> str:
    return f"No point meets the constraints. These conflict: {listing(conflict, 12)}."


def _stopped(stop: StopReason) -> str:
    causes = {StopReason.time_limit: "Time ran out.", StopReason.interrupted: "The search was interrupted."}
    return causes.get(stop, "The search had nothing more to try.")
