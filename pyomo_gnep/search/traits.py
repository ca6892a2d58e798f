"""The traits of a game and of the request, worked out once. The schedule chooses the sources by these alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.certify.multipliers import can_be_variational
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.parts import independent_parts
from pyomo_gnep.games.structure import simplex_vertices, strategy_sets
from pyomo_gnep.games.table_costs import TableCosts
from pyomo_gnep.games.upper_objective import UpperObjective
from pyomo_gnep.options import Options
from pyomo_gnep.reformulation.gap import reason_without_gap
from pyomo_gnep.responses.oracles import Oracles
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer

DECIDABLE = 32  # variables; up to here the exact search of a nonconvex game can be expected to finish
TREE_LIMIT = 300  # variables and rows; past it one node of the exact search costs too much
GAP_LIMIT = 300  # variables; past it the D.C. search runs only when it is asked for
FEW_VARIABLES = 6  # that can move, binaries aside; the number of boxes grows exponentially with them
FEW_BINARIES = 4  # each doubles them once
FEW_VALUES = 64  # of an integer that the master of branch and cut spells out in binaries
FEW_INTEGERS = 6  # of one player; more usually need a solver
STIFF = 1e6  # a term this many times another in one first-order condition is more than a linear program resolves


@dataclass(frozen=True, eq=False)
class Traits:
    # What was asked for.
    is_auto: bool  # there is something to search, by any method
    is_dc: bool  # or by the D.C. method alone
    names_subsolver: bool
    wants_all: bool
    has_upper_objective: bool  # the best of them is sought
    has_quadratic_upper_objective: bool
    allows_nonvariational: bool  # equilibria that are not variational exist as a kind, and will do
    has_executor: bool
    is_local: bool  # strict local optima will do
    # The game's size.
    variables: int
    size: int  # variables and rows
    largest_player: int
    is_dense: bool
    is_large: bool  # measuring every player's regret takes long
    # Its kind.
    is_linear_quadratic: bool
    is_convex: bool  # every player is known to be, so that the first-order conditions suffice
    is_continuous: bool
    is_integer: bool
    has_few_values: bool  # every variable is an integer with a short range, and the rows are linear
    is_binary: bool
    has_costly_responses: bool  # some player has too many integers to list, beside its continuous variables
    is_single_player: bool  # there is one player
    has_markets: bool
    has_optimising_players: bool  # a complementarity problem has markets alone
    is_tiny: bool  # for a search over boxes
    is_ill_conditioned: bool
    has_start: bool
    has_gap: bool
    has_tree: bool
    has_shared_constraints: bool
    has_common_set: bool
    can_be_variational: bool
    has_tensors: bool  # it came from the payoff tables of three players or more
    simplex_vertices: Array | None  # of a bimatrix game
    strategy_sets: list[Array] | None  # of a small finite game
    find_parts: Callable[[], list[Array]]

    @cached_property
    def parts(self) -> list[Array]:
        """The variables of each independent part. Finding them takes time, so it waits until they are needed."""
        return self.find_parts()

    @property
    def is_bimatrix(self) -> bool:
        return self.simplex_vertices is not None and self.is_continuous

    @property
    def is_normal_form(self) -> bool:
        return self.simplex_vertices is not None or self.has_tensors

    @property
    def has_table(self) -> bool:
        return self.strategy_sets is not None

    @property
    def is_decidable(self) -> bool:
        return self.variables <= DECIDABLE

    @property
    def favours_tree(self) -> bool:
        """Whether the exact search of a linear-quadratic game is the best use of the time."""
        is_promising = self.wants_all or (self.is_decidable and not self.is_convex)
        return self.is_auto and self.has_tree and is_promising and not self.is_binary


def traits_of(
    game: Game, options: Options, wants_all: bool, responders: Oracles, goal: UpperObjective | None
) -> Traits:
    size, has_shared_rows, is_tiny = game.n + len(game.constraints), bool(game.is_shared.any()), _is_tiny(game)
    is_integer, names_subsolver = bool(game.integer.all()), options.subsolver != "auto"
    vertices, has_tensors = simplex_vertices(game), isinstance(game.costs, TableCosts)
    tables = strategy_sets(game) if game.n and vertices is None and not has_tensors else None
    values = game.ub - game.lb + 1
    has_many_integers = np.bincount(game.owner, game.integer & (game.lb < game.ub), game.players).max() > FEW_INTEGERS
    return Traits(
        is_auto=game.n > 0 and options.method == "auto",
        is_dc=game.n > 0 and options.method == "dc",
        names_subsolver=names_subsolver,
        wants_all=wants_all,
        has_upper_objective=goal is not None,
        has_quadratic_upper_objective=goal is not None and goal.costs.is_quadratic,
        allows_nonvariational=has_shared_rows and options.equilibrium == "any",
        has_executor=options.executor is not None,
        is_local=options.proof == "local",
        variables=game.n,
        size=size,
        largest_player=max(game.sizes),
        is_dense=game.is_dense,
        is_large=not game.is_dense,
        is_linear_quadratic=game.is_linear_quadratic,
        is_convex=_is_convex(game, responders),
        is_continuous=not game.integer.any(),
        is_integer=is_integer,
        has_few_values=is_integer and bool((values <= FEW_VALUES).all()) and game.constraints.nonlinear is None,
        is_binary=is_integer and bool((values <= 2).all()),
        has_costly_responses=has_many_integers and (game.players == 1 or not is_integer),
        is_single_player=game.players == game.optimising_players == 1,
        has_markets=len(game.markets) > 0,
        has_optimising_players=game.optimising_players > 0,
        is_tiny=is_tiny,
        is_ill_conditioned=is_tiny and game.is_linear_quadratic and _is_stiff(game),
        has_start=not np.isnan(game.start).all(),
        has_gap=(names_subsolver or game.n <= GAP_LIMIT) and reason_without_gap(game) is None,
        has_tree=game.is_linear_quadratic and tables is None and size <= TREE_LIMIT,
        has_shared_constraints=has_shared_rows,
        has_common_set=game.has_common_set,
        can_be_variational=can_be_variational(game),
        has_tensors=has_tensors,
        simplex_vertices=vertices,
        strategy_sets=tables,
        find_parts=partial(independent_parts, game),
    )


def _is_convex(game: Game, responders: Oracles) -> bool:
    """A player who is not convex as a whole may be so along its equalities."""
    convex = responders.convexity[0]
    if convex.all() or not game.is_linear_quadratic:
        return bool(convex.all())
    players = (responders[k].player for k in np.flatnonzero(~convex).tolist())
    return all(isinstance(player, QuadraticPlayer) and player.is_convex for player in players)


def _is_tiny(game: Game) -> bool:
    length = game.ub - game.lb
    binaries = int((game.integer & (length == 1)).sum())
    return game.is_dense and binaries <= FEW_BINARIES and 0 < (length > 0).sum() <= FEW_VARIABLES + binaries


def _is_stiff(game: Game) -> bool:
    terms = np.abs(np.column_stack([game.quadratic.M.dense(), game.quadratic.d]))
    return bool(((terms > 0) & (STIFF * terms < terms.max(axis=1, keepdims=True))).any())
