"""The pipeline: model, game, search, certificate, result, model."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core.base.block import BlockData

from .algebra.matrices import Array
from .algebra.numerics import numerics
from .certify.judge import Judge
from .certify.prices import has_common_prices, price_weights
from .certify.tolerance import with_fixed_errors_allowed
from .clock import Clock
from .errors import ModelError
from .games.game import Game
from .games.normal_form import in_pure_strategies, with_floors_apart
from .games.scaling import normalise
from .modeling.evaluation import completed
from .modeling.loading import check_defined_values, load
from .modeling.reader import Reading, read
from .options import Options, lists_options
from .reformulation.gap import checked_alpha, require_gap
from .reports import outcome
from .reports.log import Log
from .reports.mixed_outcome import mixed_result
from .reports.tables import listing
from .results import Certificate, Equilibria, GameResult, StopReason
from .search.driver import Driver
from .search.pool import Pool
from .search.schedule import sources
from .search.state import Request, Search
from .studies.mixed.sampling import Sampling
from .studies.mixed.search import mixed_sources, require_mixable, run_mixed
from .study_results import MixedResult

logger = logging.getLogger("pyomo_gnep")


@lists_options
def solve(game_or_model: Game | BlockData, **options: object) -> GameResult:
    """Search for one equilibrium, and certify it.

    Parameters
    ----------
    game_or_model : Pyomo model or game
        A model receives the point, with a warning if that is not a certified equilibrium.
    **options
        Those below. None stands for the default.

    Returns
    -------
    GameResult
        Its `status` says what is known. Finding no equilibrium raises nothing.

    Other Parameters
    ----------------
    {options}

    Raises
    ------
    ModelError
        If the model cannot be read as a game, or does not suit the options.
    ValueError
        If an option is unknown or has a bad value.

    Examples
    --------
    >>> duopoly = pyomo_gnep.QuadraticGame([1, 1], M=[[2, 1], [1, 2]], d=[-9, -9], lb=0)
    >>> result = pyomo_gnep.solve(duopoly, time_limit=30)
    >>> print(result.status, result.x.round(6))
    equilibrium [3. 3.]
    """
    return solve_and_read(game_or_model, Options.parse(options))[0]


def solve_and_read(game_or_model: Game | BlockData, options: Options) -> tuple[GameResult, Reading | None]:
    clock = Clock(options.time_limit)
    with numerics(), Log(options) as log:
        game, reading = read(game_or_model)
        driver, reason = _search(game, reading, options, clock, log, wants_all=False)
        result = outcome.solve_result(game, driver, reason)
        log.write(f"{result.status}: {result.message}")
    if reading is not None and options.load_solutions and result.x is not None:
        if result.status not in outcome.STANDING:
            logger.warning(
                "Loading a point that is not a certified equilibrium (%s). %s", result.status, result.message
            )
        load(game_or_model, reading, result)
    return result, reading


@lists_options
def find_equilibria(game_or_model: Game | BlockData, **options: object) -> Equilibria:
    """List distinct, certified equilibria.

    Parameters
    ----------
    game_or_model : Pyomo model or game
        A model is left as it is, whatever `load_solutions` says.
    **options
        Those below, as for `solve`. None stands for the default.

    Returns
    -------
    Equilibria
        Its `complete` is true only with a proof that there is no other.

    Other Parameters
    ----------------
    {options}

    Raises
    ------
    ModelError, ValueError
        As for `solve`.

    Examples
    --------
    >>> game = pyomo_gnep.QuadraticGame.from_bimatrix([[3, 0], [0, 2]], [[2, 0], [0, 3]])
    >>> found = pyomo_gnep.find_equilibria(game)
    >>> len(found), found.complete
    (3, True)
    """
    parsed = Options.parse(options)
    clock = Clock(parsed.time_limit)
    with numerics(), Log(parsed) as log:
        game, reading = read(game_or_model)
        driver, reason = _search(game, reading, parsed, clock, log, wants_all=True)
        found = outcome.all_results(game, driver, reason)
        log.write(found.message)
    return found


@lists_options
def find_mixed_equilibrium(game_or_model: Game | BlockData, **options: object) -> MixedResult:
    """Search for an equilibrium in which each player draws from a few strategies, and certify it.

    Parameters
    ----------
    game_or_model : Pyomo model or game
        No constraint may couple its players. A model is left as it is.
    **options
        Those below, as for `solve`, but not `pure`, `proof` or `method`. None stands for the default.

    Returns
    -------
    MixedResult
        Its `status` says what is known. A pure equilibrium is returned as one with a single strategy for each player.

    Other Parameters
    ----------------
    {options}

    Raises
    ------
    ModelError, ValueError
        As for `solve`, and if a constraint or a market couples the players.

    Examples
    --------
    One player chases another along [0, 1].

    >>> pursuit = pyomo_gnep.QuadraticGame([1, 1], M=[[2, -2], [2, -2]], d=[0, 0], lb=0, ub=1)
    >>> result = pyomo_gnep.find_mixed_equilibrium(pursuit)
    >>> print(result.status, [len(player.support) for player in result.players])
    equilibrium [1, 2]
    """
    parsed = Options.parse(options)
    clock = Clock(parsed.time_limit)
    with numerics(), Log(parsed) as log:
        game, reading = read(game_or_model)
        require_mixable(game, parsed)
        with _driver(game, reading, replace(parsed, equilibrium="any", weights=None), clock, log) as driver:
            sampling = Sampling(driver.search)
            chosen = mixed_sources(driver.search.traits, sampling)
            log.begin(game, [source.name for source in chosen])
            reason = run_mixed(driver, chosen, sampling)
        result = mixed_result(game, driver, sampling, reason)
        log.write(f"{result.status}: {result.message}")
    return result


def check_equilibrium(
    game_or_model: Game | BlockData,
    x: ArrayLike | None = None,
    *,
    tol: float | None = None,
    time_limit: float | None = None,
    global_solver: str | None = None,
) -> Certificate:
    """Judge whether a point is an equilibrium.

    Parameters
    ----------
    game_or_model : Pyomo model or game
        A model is left as it is.
    x : array_like, optional
        The players' free variables and the markets' prices, in declaration order. By default, a model's current values.
    tol, time_limit, global_solver : optional
        As for `solve`.

    Returns
    -------
    Certificate
        True only for a certified equilibrium.

    Raises
    ------
    ModelError
        If there is no point, or it has the wrong length.

    Examples
    --------
    >>> duopoly = pyomo_gnep.QuadraticGame([1, 1], M=[[2, 1], [1, 2]], d=[-9, -9], lb=0)
    >>> pyomo_gnep.check_equilibrium(duopoly, [3, 3]).is_equilibrium
    True
    >>> round(pyomo_gnep.check_equilibrium(duopoly, [1, 1]).regret, 6)
    9.0
    """
    options = Options.parse({"tol": tol, "time_limit": time_limit, "global_solver": global_solver})
    clock = Clock(options.time_limit)
    with numerics():
        game, reading = read(game_or_model)
        point = game.from_user_order(_current_point(game, reading) if x is None else x)
        point = point if reading is None else completed(reading, point)
        scaled = _prepared(game)
        judge, weights = Judge(scaled, options, clock, reading), price_weights(scaled, np.ones(game.players))
        verdict = judge.begin(point / scaled.units.variables, clears=False)  # the regrets are of use either way
        if x is None and reading is not None:
            verdict.flaws += check_defined_values(reading, point)
        judge.guess_prices(verdict, weights)
        judge.examine(verdict)
        # Once a point is refuted, a global solver only sharpens the figures.
        with clock.at_most(outcome.REPORT_SECONDS if verdict.deviators else options.time_limit):
            judge.complete(verdict)
        verdict.add_uncleared(verdict.tolerance.uncleared(verdict.gradient).tolist())
        verdict.is_equilibrium &= not verdict.uncleared
        return outcome.certificate(game, judge, verdict, weights, point)


def _prepared(game: Game) -> Game:
    return with_fixed_errors_allowed(normalise(with_floors_apart(game)))


def _search(
    game: Game, reading: Reading | None, options: Options, clock: Clock, log: Log, wants_all: bool
) -> tuple[Driver, StopReason]:
    with _driver(game, reading, options, clock, log, wants_all) as driver:
        chosen = sources(driver.search.traits)
        log.begin(game, [source.name for source in chosen])
        return driver, driver.run(chosen)


@contextmanager
def _driver(
    game: Game, reading: Reading | None, options: Options, clock: Clock, log: Log, wants_all: bool = False
) -> Iterator[Driver]:
    game = in_pure_strategies(game) if options.pure else game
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
            start_worker = partial(Search, request.for_workers())
            pool = stack.enter_context(closing(Pool(options.executor, start_worker, clock)))
        driver = Driver(Search(request, clock, reading, pool), log)
        stack.enter_context(clock.stopped_by_ctrl_c())
        yield driver


def _weights(game: Game, options: Options) -> Array:
    weights, names = options.weights, list(game.labels.players[: game.choosers])
    if isinstance(weights, Mapping):
        if unknown := [name for name in weights if name not in names]:
            raise ModelError(f"weights names {unknown[0]!r}, which is not a player. The players are {listing(names)}.")
        weights = [weights.get(name, 1.0) for name in names]
    if weights is not None and len(weights) != len(names):
        raise ModelError(f"weights has {len(weights)} entries. Give one for each of the {len(names)} players.")
    return np.ones(game.players) if weights is None else np.r_[weights, np.ones(len(game.markets))]


def _current_point(game: Game, reading: Reading | None) -> Array:
    if reading is None:
        raise ModelError("A game holds no point. Pass one: check_equilibrium(game, x).")
    declared = [reading.variables[column] for column in game.labels.order.tolist()]
    for variable in declared:
        if variable.value is None:
            raise ModelError(f"The variable {variable.name} has no value. Give it one, or solve the model first.")
    return np.array([variable.value for variable in declared], float)
