"""The properties of a game and of the user's request by which the search chooses its sources of test points.

They are computed once, and the schedule of sources looks at nothing else. Some of them name a method:

- The *D.C. method* minimises the Nikaido-Isoda gap function, written as a difference of convex functions.
- The *tree* is the search that branches on the active sets of a linear-quadratic game, with an LP at each node.
- The *interval search* bisects boxes of points, and drops those in which some player gains throughout.

A *market* is a price paired with a complementarity condition. It is stored as a player who does not optimise.
"""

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

# The tree of a nonconvex game with up to this many variables can be expected to end.
MAX_DECIDABLE_VARIABLES = 32
# With more variables and constraints than this, one node of the tree costs too much.
MAX_TREE_GAME_SIZE = 300
# With more variables than this, the D.C. method runs only when it is asked for.
MAX_AUTO_DC_VARIABLES = 300
# The interval search takes this many variables that are neither fixed nor binary. Its boxes grow exponentially in them.
MAX_INTERVAL_SEARCH_VARIABLES = 6
# It takes this many binaries besides, each of which only doubles the number of boxes.
MAX_INTERVAL_SEARCH_BINARIES = 4
# Branch and cut writes an integer variable in binaries if it has at most this many values.
MAX_BINARISED_INTEGER_VALUES = 64
# The best response of a player with more integer variables than this usually needs a mixed-integer solver.
MAX_CHEAP_RESPONSE_INTEGERS = 6
# An LP cannot resolve a first-order condition in which one coefficient is more than this many times another.
ILL_CONDITIONED_COEFFICIENT_RATIO = 1e6


@dataclass(frozen=True, eq=False)
class Traits:
    """The properties of one search."""

    # ---- The request ----

    # The option `method` is "auto", which allows every source, or "dc". Both are False if there are no variables.
    is_auto: bool
    is_dc: bool
    # The user chose the solver for the D.C. method's subproblems.
    names_subsolver: bool
    # Every equilibrium is sought, and not just one.
    wants_all: bool
    # The equilibrium that minimises an upper-level objective is sought.
    has_upper_objective: bool
    has_quadratic_upper_objective: bool
    # There are shared constraints, and equilibria at which the players' multipliers on them differ are accepted.
    allows_nonvariational: bool
    # Parallel workers are available.
    has_executor: bool
    # A point at which each player is at a strict local optimum is accepted.
    accepts_local_optima: bool

    # ---- The game's size ----

    variables: int
    # The number of variables plus the number of constraints.
    size: int
    # The largest number of variables that one player owns.
    largest_player: int
    # The game's matrices are stored as dense arrays.
    is_dense: bool
    # Computing every player's best response takes long.
    is_large: bool
    # The costs have too many nonlinear terms for a global solver.
    has_large_costs: bool
    # There are so few variables that the interval search applies.
    suits_interval_search: bool

    # ---- The game's kind ----

    # The costs are quadratic and the constraints linear.
    is_linear_quadratic: bool
    # Every player's problem is known to be convex, so that the first-order conditions are sufficient.
    is_convex: bool
    # Every variable is continuous, every one is an integer, or every one is an integer with at most two values.
    is_continuous: bool
    is_integer: bool
    is_binary: bool
    # Every variable is an integer with a short range, and the constraints are linear.
    has_few_values: bool
    # Some integer variable is the user's own, and not part of a reformulation.
    has_essential_integers: bool
    # Some player has too many integers to enumerate, and the game has continuous variables too or only that player.
    has_costly_responses: bool
    # There is one player and no market, so that the game is an optimisation problem.
    is_single_player: bool
    has_markets: bool
    # This is False for a complementarity problem, which has markets alone.
    has_optimising_players: bool
    # The game is tiny and linear-quadratic, and its coefficients differ too widely for the tree's LPs.
    is_ill_conditioned: bool
    # The user gave some variable an initial value.
    has_start: bool
    # The game has a Nikaido-Isoda gap function, and is small enough for the D.C. method or names a subsolver for it.
    has_gap: bool
    # The tree applies.
    suits_active_set_tree: bool
    has_shared_constraints: bool
    # All players have one feasible set: no constraint applies to one player alone and depends on its rivals.
    has_common_set: bool
    # No shared constraint depends on an integer variable, so that each has a multiplier.
    can_be_variational: bool
    # The game came from the payoff tables of three players or more.
    has_payoff_tensors: bool
    # In a bimatrix game, the value that each variable takes when its strategy is played alone. Otherwise None.
    simplex_vertices: Array | None
    # In a small finite game, a matrix for each player with its strategies as columns. Otherwise None.
    strategy_sets: list[Array] | None
    # The function that computes `parts`.
    find_parts: Callable[[], list[Array]]

    @cached_property
    def parts(self) -> list[Array]:
        """The variables of each independent sub-game. Finding them takes time, so it waits until they are needed."""
        return self.find_parts()

    @property
    def is_bimatrix(self) -> bool:
        """True for a finite game of two players in mixed strategies."""
        return self.simplex_vertices is not None and self.is_continuous

    @property
    def is_normal_form(self) -> bool:
        """True for a game given by payoff tables, in pure or mixed strategies."""
        return self.simplex_vertices is not None or self.has_payoff_tensors

    @property
    def is_small_finite_game(self) -> bool:
        """True for an integer game so small that its payoffs can be tabulated."""
        return self.strategy_sets is not None

    @property
    def is_decidable(self) -> bool:
        """True if the game is so small that the tree can be expected to end."""
        return self.variables <= MAX_DECIDABLE_VARIABLES

    @property
    def favours_active_set_tree(self) -> bool:
        """True if the tree is the best use of the time."""
        is_promising = self.wants_all or (self.is_decidable and not self.is_convex)
        return self.is_auto and self.suits_active_set_tree and is_promising and not self.is_binary


def traits_of(
    game: Game, options: Options, wants_all: bool, oracles: Oracles, upper_objective: UpperObjective | None
) -> Traits:
    """Compute the traits. `oracles` are the players' best-response solvers, which know whose problem is convex."""
    size = game.n + len(game.constraints)
    has_shared_constraints = bool(game.is_shared.any())
    is_tiny = _is_tiny(game)
    is_integer = bool(game.integer.all())
    names_subsolver = options.subsolver != "auto"
    vertices = simplex_vertices(game)
    has_tensors = isinstance(game.costs, TableCosts)
    strategies = strategy_sets(game) if game.n and vertices is None and not has_tensors else None
    value_counts = game.ub - game.lb + 1
    has_short_ranges = bool((value_counts <= MAX_BINARISED_INTEGER_VALUES).all())
    integers_by_player = np.bincount(game.owner, game.integer & (game.lb < game.ub), game.players)
    has_many_integers = integers_by_player.max() > MAX_CHEAP_RESPONSE_INTEGERS
    return Traits(
        is_auto=game.n > 0 and options.method == "auto",
        is_dc=game.n > 0 and options.method == "dc",
        names_subsolver=names_subsolver,
        wants_all=wants_all,
        has_upper_objective=upper_objective is not None,
        has_quadratic_upper_objective=upper_objective is not None and upper_objective.costs.is_quadratic,
        allows_nonvariational=has_shared_constraints and options.equilibrium == "any",
        has_executor=options.executor is not None,
        accepts_local_optima=options.proof == "local",
        variables=game.n,
        size=size,
        largest_player=max(game.sizes),
        is_dense=game.is_dense,
        is_large=not game.is_dense or game.costs.is_large,
        has_large_costs=game.costs.is_large,
        suits_interval_search=is_tiny,
        is_linear_quadratic=game.is_linear_quadratic,
        is_convex=_is_convex(game, oracles),
        is_continuous=not game.integer.any(),
        is_integer=is_integer,
        has_essential_integers=bool((game.integer & game.labels.is_essential).any()),
        is_binary=is_integer and bool((value_counts <= 2).all()),
        has_few_values=is_integer and has_short_ranges and game.constraints.nonlinear is None,
        has_costly_responses=has_many_integers and (game.players == 1 or not is_integer),
        is_single_player=game.players == game.optimising_players == 1,
        has_markets=len(game.markets) > 0,
        has_optimising_players=game.optimising_players > 0,
        is_ill_conditioned=is_tiny and game.is_linear_quadratic and _is_ill_conditioned(game),
        has_start=not np.isnan(game.start).all(),
        has_gap=(names_subsolver or game.n <= MAX_AUTO_DC_VARIABLES) and reason_without_gap(game) is None,
        suits_active_set_tree=game.is_linear_quadratic and strategies is None and size <= MAX_TREE_GAME_SIZE,
        has_shared_constraints=has_shared_constraints,
        has_common_set=game.has_common_set,
        can_be_variational=can_be_variational(game),
        has_payoff_tensors=has_tensors,
        simplex_vertices=vertices,
        strategy_sets=strategies,
        find_parts=partial(independent_parts, game),
    )


def _is_convex(game: Game, oracles: Oracles) -> bool:
    """Test whether every player is known to be convex. A quadratic cost need be so only along the equalities."""
    convex = oracles.convexity[0]
    if convex.all() or not game.is_linear_quadratic:
        return bool(convex.all())
    players = (oracles[k].player for k in np.flatnonzero(~convex).tolist())
    return all(isinstance(player, QuadraticPlayer) and player.is_convex for player in players)


def _is_tiny(game: Game) -> bool:
    """Test whether so few variables can move that the interval search applies."""
    width = game.ub - game.lb
    binaries = int((game.integer & (width == 1)).sum())
    return (
        game.is_dense
        and binaries <= MAX_INTERVAL_SEARCH_BINARIES
        and 0 < (width > 0).sum() <= MAX_INTERVAL_SEARCH_VARIABLES + binaries
    )


def _is_ill_conditioned(game: Game) -> bool:
    """Test whether a component of the cost gradients Mx + d has nonzero coefficients of very different sizes."""
    sizes = np.abs(np.column_stack([game.quadratic.M.dense(), game.quadratic.d]))
    return bool(((sizes > 0) & (ILL_CONDITIONED_COEFFICIENT_RATIO * sizes < sizes.max(axis=1, keepdims=True))).any())
