"""The setting up of a search: the options are checked against the game, which is rescaled and given to a driver.

In the rescaled game, the variables, costs and constraints are divided by powers of two so that they are of order 1.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from functools import partial

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.certify.multipliers import can_be_variational
from pyomo_gnep.certify.tolerance import with_fixed_variable_errors_absorbed
from pyomo_gnep.clock import Clock
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.normal_form import in_pure_strategies, with_constants_separated
from pyomo_gnep.games.scaling import in_previous_units, normalise
from pyomo_gnep.games.upper_objective import UpperObjective
from pyomo_gnep.modeling.reading.reader import Reading
from pyomo_gnep.names import join_names
from pyomo_gnep.options import Options
from pyomo_gnep.reformulation.gap import checked_alpha, require_gap
from pyomo_gnep.thresholds import MIN_RESOLVED_VALUE

from .driver import Driver, Observer
from .pool import Pool
from .state import Request, Search


def rescaled_game(game: Game, previous: Game | None = None, max_sizes: Array | float = np.inf) -> Game:
    """Return the game as the search and the certifier see it.

    `previous` is the rescaled game of an earlier solve of the same model. Its units are reused if they still fit.
    Otherwise no unit exceeds its entry of `max_sizes`.
    """
    game = with_constants_separated(game)
    return with_fixed_variable_errors_absorbed(
        (previous and in_previous_units(game, previous)) or normalise(game, max_sizes)
    )


@contextmanager
def start_search(
    game: Game,
    reading: Reading | None,
    options: Options,
    clock: Clock,
    observer: Observer,
    wants_all: bool = False,
    upper_objective: UpperObjective | None = None,
    previous: Game | None = None,
    max_sizes: Array | float = np.inf,
) -> Iterator[Driver]:
    """Provide a driver that is ready to search the game, and cancel its workers' tasks on exit.

    `reading` links the game to the Pyomo model that it was read from, if any. `wants_all` asks for every equilibrium,
    and `upper_objective` for the one that minimises it. The last two are as in `rescaled_game`. Within the
    context, Ctrl-C ends the search as the time limit would.
    """
    game = in_pure_strategies(game) if options.pure else game
    if options.method == "dc":
        require_gap(game)
    alpha = None if options.alpha is None else checked_alpha(game, options.alpha)
    scaled = rescaled_game(game, previous, max_sizes)
    upper_objective = upper_objective and upper_objective.rescaled(scaled.units.variables)
    request = Request(scaled, options, rosen_weights(game, options), alpha, wants_all, upper_objective)
    if options.equilibrium == "variational" and not can_be_variational(scaled):
        raise ModelError(
            "A shared constraint depends on integer variables, so it has no multiplier, and no equilibrium is "
            "variational. Solve with equilibrium='any' and without weights."
        )
    with ExitStack() as stack:
        pool = None
        if options.executor is not None:
            make_worker_search = partial(Search, request.for_workers())
            pool = stack.enter_context(closing(Pool(options.executor, make_worker_search, clock)))
        driver = Driver(Search(request, clock, reading, pool), observer)
        stack.enter_context(clock.stopped_by_ctrl_c())
        yield driver


def smaller_sizes(search: Search) -> Array | None:
    """Return each variable's largest size in the equilibria found, where that is far below its unit, or else infinity.

    The result is None if there is no such variable. Otherwise a bound that is never reached has set a unit, and the
    search's tolerances were too coarse for it. The search should then be repeated in units of these sizes.
    """
    game, sizes = search.game, [point.verdict.tolerance.size for point in search.found.equilibria if point.is_polished]
    largest = np.max(sizes, axis=0) if sizes else np.ones(game.n)
    is_small = (largest > 0) & (largest < MIN_RESOLVED_VALUE) & game.labels.is_essential & ~game.integer
    return np.where(is_small, largest * game.units.variables, np.inf) if is_small.any() else None


def rosen_weights(game: Game, options: Options) -> Array:
    """Return the option `weights` as an array r by player, with 1 wherever the user gave none.

    At Rosen's normalised equilibrium, player k has the multiplier λ / r[k] on each shared constraint. A leader and
    the markets, which are stored as the last players, take no weight from the user.
    """
    weights, names = options.weights, list(game.labels.players[: game.optimising_players - game.has_leader])
    if isinstance(weights, Mapping):
        if unknown := [name for name in weights if name not in names]:
            raise ModelError(
                f"weights names {unknown[0]!r}, which is not a player. The players are {join_names(names)}."
            )
        weights = [weights.get(name, 1.0) for name in names]
    if weights is not None and len(weights) != len(names):
        raise ModelError(f"weights has {len(weights)} entries. Give one for each of the {len(names)} players.")
    return np.ones(game.players) if weights is None else np.r_[weights, np.ones(game.players - len(names))]
