"""The public functions that find one equilibrium, list equilibria, and check a given point.

A solve reads the Pyomo model as a `Game`, rescales it so that its data are of order 1, and runs a search whose test
points are each checked by a certifier. The outcome is converted back to the user's names and units, and loaded into the
model. A check runs the certifier alone.
"""

import logging

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from pyomo_gnep.algebra.matrices import Array, max_norm
from pyomo_gnep.algebra.numerics import numerical_settings
from pyomo_gnep.certify.certifier import Certifier
from pyomo_gnep.certify.multipliers import multiplier_weights
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.clock import MAX_OVERRUN_SECONDS, Clock
from pyomo_gnep.errors import OutOfTime
from pyomo_gnep.games.game import Game
from pyomo_gnep.modeling.reading.reader import Reading, read
from pyomo_gnep.modeling.values.loading import load
from pyomo_gnep.modeling.values.points import GivenPoint, given_point
from pyomo_gnep.options import Options, documents_options
from pyomo_gnep.reports import outcome
from pyomo_gnep.reports.log import Log
from pyomo_gnep.results import Certificate, Equilibria, GameResult, StopReason
from pyomo_gnep.search.driver import Driver
from pyomo_gnep.search.launch import rescaled_game, rosen_weights, smaller_sizes, start_search
from pyomo_gnep.search.schedule import sources
from pyomo_gnep.studies.persistence import Memory

logger = logging.getLogger("pyomo_gnep")


@documents_options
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


def solve_and_read(
    game_or_model: Game | BlockData, options: Options, memory: Memory | None = None
) -> tuple[GameResult, Reading | None]:
    """Run `solve`, and return the result with the reading of the model, which is None if none was read.

    The reading maps the game back to Pyomo's components. A persistent solver passes its `memory` of earlier solves.
    """
    clock = Clock(options.time_limit)
    with numerical_settings(), Log(options) as log:
        try:
            game, reading = _read_in_time(game_or_model, options.method == "auto", clock, memory)
        except OutOfTime:
            return outcome.unread_result(clock, options.equilibrium), None
        driver, reason = _search(game, reading, options, clock, log, wants_all=False, memory=memory)
        with PauseGC():  # Each garbage collection would traverse the user's entire model.
            result = outcome.solve_result(game, driver, reason)
        log.write(f"{result.status}: {result.message}")
    if reading is not None and options.load_solutions and result.x is not None:
        if result.status not in outcome.EQUILIBRIUM_STATUSES:
            logger.warning(
                "Loading a point that is not a certified equilibrium (%s). %s", result.status, result.message
            )
        load(reading, result)
    if memory and reading:
        memory.remember(driver.search, reading)
    return result, reading


@documents_options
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
    with numerical_settings(), Log(parsed) as log:
        try:
            game, reading = _read_in_time(game_or_model, False, clock)
        except OutOfTime:
            unread = outcome.unread_result(clock, parsed.equilibrium)
            return Equilibria([], False, False, unread.stop_reason, unread.message)
        driver, reason = _search(game, reading, parsed, clock, log, wants_all=True)
        found = outcome.equilibria_result(game, driver, reason)
        log.write(found.message)
    return found


def check_equilibrium(
    game_or_model: Game | BlockData,
    x: GivenPoint = None,
    *,
    tol: float | None = None,
    time_limit: float | None = None,
    global_solver: str | None = None,
) -> Certificate:
    """Check whether a point is an equilibrium.

    Parameters
    ----------
    game_or_model : Pyomo model or game
        A model is left as it is.
    x : array_like or mapping, optional
        The players' free variables and the markets' prices: in declaration order, or by name, or by Var in a
        ComponentMap. A model's current values stand for those that are not given.
    tol, time_limit, global_solver : optional
        As for `solve`.

    Returns
    -------
    Certificate
        True only for a certified equilibrium.

    Raises
    ------
    ModelError
        If there is no point, or it has the wrong length or an unknown name.

    Examples
    --------
    >>> duopoly = pyomo_gnep.QuadraticGame([1, 1], M=[[2, 1], [1, 2]], d=[-9, -9], lb=0)
    >>> pyomo_gnep.check_equilibrium(duopoly, [3, 3]).is_equilibrium
    True
    >>> round(pyomo_gnep.check_equilibrium(duopoly, [1, 1]).regret, 6)
    9.0
    """
    options = Options.parse({"tol": tol, "time_limit": time_limit, "global_solver": global_solver})
    with numerical_settings():
        game, reading = read(game_or_model, keeps_states=True)
        return outcome.certificate(game, *certify_point(game, reading, x, options))


def certify_point(
    game: Game, reading: Reading | None, x: GivenPoint, options: Options
) -> tuple[Certifier, Verdict, Array, Array]:
    """Check a user's point in full, with every player's regret.

    Returns the certifier, its verdict (its record of violations, gains and proved bounds), the players' weights on the
    multipliers of shared constraints, and the point in the game's order and the user's units.
    """
    clock = Clock(options.time_limit)
    point, disagreements = given_point(game, reading, x)
    scaled = rescaled_game(game)
    certifier = Certifier(scaled, options, clock, reading)
    weights = multiplier_weights(scaled, rosen_weights(game, options))

    def check(repair: bool) -> Verdict:
        # The markets are checked last, since the regrets are of use even where a market does not clear.
        verdict = certifier.check_feasibility(point / scaled.units.variables, check_markets=False, repair=repair)
        verdict.violations += disagreements
        certifier.estimate_multipliers(verdict, weights)
        certifier.run_quick_routes(verdict)
        # Once a point is refuted, a global solver only makes the regrets more precise.
        with clock.at_most(outcome.MAX_REPORT_SECONDS if verdict.deviators else options.time_limit):
            certifier.run_costly_routes(verdict)
        return verdict

    def needs_repair(verdict: Verdict) -> bool:
        return bool((certifier.tolerances.repaired(verdict.tolerance, verdict.constraint_values) != verdict.x).any())

    with clock.stopped_by_ctrl_c():
        # The point must stand as it was given and, if it profits from missing a constraint, once it is repaired.
        verdict = check(repair=False)
        if not verdict.is_refuted and needs_repair(verdict):
            second, values = check(repair=True), scaled.costs.values
            # The figures stay those of the given point, unless its payoffs are far from any that is feasible.
            if not second.is_equilibrium or max_norm(values(second.x) - values(verdict.x)) > options.tol:
                verdict = second
    if clock.interrupted:
        raise KeyboardInterrupt  # An incomplete check would read as "not an equilibrium".
    verdict.add_uncleared(verdict.tolerance.uncleared_markets(verdict.gradient).tolist())
    verdict.is_equilibrium &= not verdict.uncleared
    return certifier, verdict, weights, point


def _read_in_time(
    game_or_model: Game | BlockData, keeps_states: bool, clock: Clock, memory: Memory | None = None
) -> tuple[Game, Reading | None]:
    """Read the game, or raise `OutOfTime`. Reading may overrun a little, so that even a limit of zero gives a point."""
    with clock.timing("reading"):
        if memory is not None:
            return memory.read()
        return read(game_or_model, keeps_states, Clock(clock.remaining + MAX_OVERRUN_SECONDS))


def _search(
    game: Game,
    reading: Reading | None,
    options: Options,
    clock: Clock,
    log: Log,
    wants_all: bool,
    memory: Memory | None = None,
) -> tuple[Driver, StopReason]:
    """Search for one equilibrium or for all. Return the driver, which holds the findings, and why it stopped."""

    def run(max_sizes: Array | float) -> tuple[Driver, StopReason]:
        previous = memory.game if memory else None
        with start_search(
            game, reading, options, clock, log, wants_all, previous=previous, max_sizes=max_sizes
        ) as driver:
            chosen = (memory.sources(reading) if memory and reading else []) + sources(driver.search.traits)
            log.begin(game, [source.name for source in chosen])
            return driver, driver.run(chosen)

    first, reason = run(np.inf)
    found = first.search.found
    if not (wants_all and found.is_complete) or (sizes := smaller_sizes(first.search)) is None:
        return first, reason
    second, reason = run(sizes)
    if len(second.search.found.equilibria) >= len(found.equilibria):
        return second, reason
    found.is_complete = False
    return first, reason if clock.expired else StopReason.exhausted
