"""The pipeline: model, game, search, certificate, result, model."""

import logging
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from . import outcome
from .certify.judge import Judge
from .certify.tolerance import with_fixed_errors_allowed
from .clock import Clock
from .errors import ModelError
from .game import Game
from .log import Log
from .matrices import Array
from .modeling.loading import check_defined_values, load
from .modeling.reader import Reading, read_model
from .numerics import numerics
from .options import Options
from .reformulation.gap import checked_alpha, require_gap
from .results import Certificate, Equilibria, GameResult, Status, StopReason
from .scaling import normalise
from .search.driver import Driver
from .search.schedule import sources
from .search.state import Search, price_weights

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


def read(game_or_model: Any) -> tuple[Game, Reading | None]:
    if isinstance(game_or_model, Game):
        return game_or_model, None
    reading = read_model(game_or_model)
    return reading.game, reading


def _prepared(game: Game) -> Game:
    return with_fixed_errors_allowed(normalise(game))


def _search(
    game: Game, reading: Reading | None, options: Options, clock: Clock, log: Log, wants_all: bool
) -> tuple[Driver, StopReason]:
    if options.method == "dc":
        require_gap(game)
    alpha = None if options.alpha is None else checked_alpha(game, options.alpha)
    search = Search(_prepared(game), options, _weights(game, options), alpha, clock, wants_all, reading)
    if options.equilibrium == "variational" and not search.has_common_prices:
        raise ModelError(
            "A shared constraint mentions integer variables, so it has no price, and no equilibrium is variational. "
            "Solve with equilibrium='any' and without weights."
        )
    log.begin(game)
    driver = Driver(search, log)
    with ExitStack() as stack:
        stack.enter_context(clock.stopped_by_ctrl_c())
        chosen = sources(search)
        if options.executor is not None:
            from .search.parallel import Workers

            chosen += stack.enter_context(Workers(search, options.executor)).sources()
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
