"""The pipeline: model, game, search, certificate, result, model."""

import logging
from collections.abc import Mapping
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import numpy as np

from .algebra.matrices import Array
from .algebra.numerics import numerics
from .certify.judge import Judge
from .certify.prices import has_common_prices, price_weights
from .certify.tolerance import with_fixed_errors_allowed
from .clock import Clock
from .errors import ModelError
from .games.game import Game
from .games.scaling import normalise
from .modeling.loading import check_defined_values, load
from .modeling.reader import Reading, read
from .options import Options
from .reformulation.gap import checked_alpha, require_gap
from .reports import outcome
from .reports.log import Log
from .results import Certificate, Equilibria, GameResult, Status, StopReason
from .search.driver import Driver
from .search.pool import Pool
from .search.schedule import sources
from .search.state import Request, Search

logger = logging.getLogger("pyomo_gnep")


def solve(game_or_model: Any, **options: Any) -> GameResult:
    """Search for one equilibrium of a Pyomo model or a game. A model receives the point. See docs/results.md."""
    return solve_and_read(game_or_model, Options.parse(options))[0]


def solve_and_read(game_or_model: Any, options: Options) -> tuple[GameResult, Reading | None]:
    clock = Clock(options.time_limit)
    with numerics(), Log(options) as log:
        game, reading = read(game_or_model)
        result = outcome.solve_result(game, *_search(game, reading, options, clock, log, wants_all=False))
        log.write(f"{result.status}: {result.message}")
    if reading is not None and options.load_solutions and result.x is not None:
        if result.status != Status.equilibrium:
            logger.warning(
                "Loading a point that is not a certified equilibrium (%s). %s", result.status, result.message
            )
        load(game_or_model, reading, result)
    return result, reading


def find_equilibria(game_or_model: Any, **options: Any) -> Equilibria:
    """List distinct, certified equilibria. It takes the options of `solve`, and leaves a model as it is."""
    parsed = Options.parse(options)
    clock = Clock(parsed.time_limit)
    with numerics(), Log(parsed) as log:
        game, reading = read(game_or_model)
        found = outcome.all_results(game, *_search(game, reading, parsed, clock, log, wants_all=True))
        log.write(found.message)
    return found


def check_equilibrium(
    game_or_model: Any, x: Any = None, *, tol: float | None = None, time_limit: float | None = None
) -> Certificate:
    """Judge the point x, in declaration order, or a model's current values. The model is left as it is."""
    options = Options.parse({"tol": tol, "time_limit": time_limit})
    clock = Clock(options.time_limit)
    with numerics():
        game, reading = read(game_or_model)
        point = _current_point(game, reading) if x is None else game.from_user_order(x)
        scaled = _prepared(game)
        judge = Judge(scaled, options.tol, clock, reading)
        verdict = judge.begin(point / scaled.units.variables)
        if x is None and reading is not None:
            verdict.flaws += check_defined_values(reading, point)
        judge.examine(verdict)
        # Once a point is refuted, a global solver only sharpens the figures.
        with clock.at_most(outcome.REPORT_SECONDS if verdict.deviators else options.time_limit):
            judge.complete(verdict)
        return outcome.certificate(game, judge, verdict, price_weights(scaled, np.ones(game.players)), point)


def _prepared(game: Game) -> Game:
    return with_fixed_errors_allowed(normalise(game))


def _search(
    game: Game, reading: Reading | None, options: Options, clock: Clock, log: Log, wants_all: bool
) -> tuple[Driver, StopReason]:
    if options.method == "dc":
        require_gap(game)
    alpha = None if options.alpha is None else checked_alpha(game, options.alpha)
    request = Request(_prepared(game), options, _weights(game, options), alpha, wants_all)
    if options.equilibrium == "variational" and not has_common_prices(request.game):
        raise ModelError(
            "A shared constraint mentions integer variables, so it has no price, and no equilibrium is variational. "
            "Solve with equilibrium='any' and without weights."
        )
    with ExitStack() as stack:
        pool = None
        if options.executor is not None:
            pool = stack.enter_context(closing(Pool(options.executor, partial(Search, request.for_workers()), clock)))
        search = Search(request, clock, reading, pool)
        driver, chosen = Driver(search, log), sources(search.traits)
        log.begin(game, [source.name for source in chosen])
        stack.enter_context(clock.stopped_by_ctrl_c())
        return driver, driver.run(chosen)


def _weights(game: Game, options: Options) -> Array:
    weights, names = options.weights, list(game.labels.players)
    if isinstance(weights, Mapping):
        if unknown := [name for name in weights if name not in names]:
            raise ModelError(f"weights names {unknown[0]!r}, which is not a player. Use names such as {names[0]!r}.")
        return np.array([weights.get(name, 1.0) for name in names])
    if weights is not None and len(weights) != len(names):
        raise ModelError(f"weights has {len(weights)} entries. Give one for each of the {len(names)} players.")
    return np.ones(len(names)) if weights is None else np.array(weights)


def _current_point(game: Game, reading: Reading | None) -> Array:
    if reading is None:
        raise ModelError("A game holds no point. Pass one: check_equilibrium(game, x).")
    for variable in reading.variables:
        if variable.value is None:
            raise ModelError(f"The variable {variable.name} has no value. Give it one, or solve the model first.")
    return np.array([variable.value for variable in reading.variables], float)
