"""The table that says which sources suit a game, and how the work is shared among them.

A source is a generator of test points, such as an interior-point method or a branch-and-bound search. The sources run
in turns, and the driver certifies their points. Work is a deterministic count of effort, in nominal microseconds. The
next turn always goes to the source for which

    delay + (work that it has done) / share

is least, and a tie goes to the earlier entry. The choice of sources depends only on the `Traits` of the game and of the
request. Among those, `is_auto` says that the user left the method open, and `is_dc` that the user asked for the
difference-of-convex (D.C.) method alone, which minimises a Nikaido-Isoda gap function.
"""

from collections.abc import Callable
from functools import partial

from pyomo_gnep.algebra.matrices import MAX_DENSE_VARIABLES
from pyomo_gnep.clock import WORK_PER_MILLISECOND
from pyomo_gnep.search.dc.local_search import with_local_search
from pyomo_gnep.search.dc.perturbations import perturbations
from pyomo_gnep.search.dynamics.batched_multistart import batched_multistart
from pyomo_gnep.search.dynamics.gauss_seidel import best_responses
from pyomo_gnep.search.dynamics.improvement_path import improvement_path, market_paths
from pyomo_gnep.search.dynamics.regret_descent import regret_descent
from pyomo_gnep.search.dynamics.relaxation import rounded_relaxation
from pyomo_gnep.search.exact.active_set.best_first import best_first
from pyomo_gnep.search.exact.active_set.tree_search import exact_search
from pyomo_gnep.search.exact.intervals.search import interval_search
from pyomo_gnep.search.exact.master.branch_and_cut import branch_and_cut
from pyomo_gnep.search.exact.master.cutting_planes import cutting_planes
from pyomo_gnep.search.exact.tables.finite_table import finite_table
from pyomo_gnep.search.exact.tables.pure_profiles import pure_profiles
from pyomo_gnep.search.first_order.homotopy import homotopy
from pyomo_gnep.search.first_order.interior_point import interior_points, interior_restarts
from pyomo_gnep.search.first_order.lemke import lemke
from pyomo_gnep.search.first_order.lemke_howson import lemke_howson
from pyomo_gnep.search.first_order.smoothing import smoothing_newton
from pyomo_gnep.search.first_order.splitting import splitting

from .candidates import Points
from .parts import by_parts
from .source import RUN_FIRST, RUN_TO_END, Source
from .starts import feasible_start, given_start, restarts
from .state import Search
from .traits import MAX_AUTO_DC_VARIABLES, Traits
from .workers import restarts_on_workers

# Splitting is tried from this many variables on. Below that, the interior-point method is as quick.
MIN_SPLITTING_VARIABLES = 40
# Pivoting takes at most this many variables and constraints, since its tableau is dense.
MAX_PIVOTING_SIZE = 1500
# The batched multistart is fast only where responses come from a table of faces: for players of up to this size.
MAX_FAST_MULTISTART_PLAYER_SIZE = 13
# A continuous game gets a master problem up to this many variables. Past that, one node takes longer than the search.
MAX_CONTINUOUS_MASTER_VARIABLES = 200


def sources(traits: Traits) -> list[Source]:
    """Return, for each generator of points, the first entry of the schedule that suits the game."""
    chosen: dict[object, Source] = {}
    for source in SCHEDULE:
        if source.points not in chosen and source.takes(traits):
            chosen[source.points] = source
    return list(chosen.values())


def repeatable_sources(traits: Traits) -> list[Source]:
    """Return the chosen sources that workers can repeat under other seeds."""
    return [source for source in sources(traits) if source.is_repeatable]


def _suits_pure_profiles(t: Traits) -> bool:
    """Test for payoff tables. A bimatrix game is left to pivoting, which looks for a pure equilibrium itself."""
    return t.is_auto and t.is_normal_form and not t.is_bimatrix


def _suits_start(t: Traits) -> bool:
    """Test whether to certify the starting point: the user gave it, or the game is small and nonconvex, or empty."""
    return not t.is_dc and (t.has_start or not (t.is_convex or t.is_large) or not t.variables)


def _suits_start_by_dc(t: Traits) -> bool:
    """Test whether to open with the D.C. local search, because the user asked for it or named its subsolver."""
    return t.is_dc or (t.is_auto and t.names_subsolver and t.has_gap)


def _suits_first_order(t: Traits) -> bool:
    """Test whether to begin with the KKT conditions. In a nonconvex quadratic game they seldom give an equilibrium."""
    is_promising = t.is_convex or t.accepts_local_optima or not t.is_linear_quadratic
    return t.is_auto and t.is_continuous and not t.is_normal_form and is_promising


def _suits_smoothing(t: Traits) -> bool:
    return _suits_first_order(t) and not t.is_linear_quadratic


def _suits_splitting(t: Traits) -> bool:
    is_large_and_dense = t.is_dense and t.variables >= MIN_SPLITTING_VARIABLES
    return _suits_first_order(t) and t.is_linear_quadratic and t.has_common_set and is_large_and_dense


def _suits_relaxation(t: Traits) -> bool:
    is_reformulated = not t.has_essential_integers and t.is_linear_quadratic and not t.is_single_player
    needs_common_multipliers = not t.has_essential_integers and t.has_shared_constraints
    return t.is_auto and not t.is_continuous and (t.has_markets or is_reformulated or needs_common_multipliers)


def _suits_quadratic_restarts(t: Traits) -> bool:
    return t.is_auto and not t.is_integer and t.is_linear_quadratic


def _suits_pivoting(t: Traits) -> bool:
    return t.is_auto and t.is_linear_quadratic and t.is_continuous and t.size <= MAX_PIVOTING_SIZE


def _suits_responses(t: Traits) -> bool:
    """Test whether best responses alone can lead to an equilibrium. They never move a market's price."""
    return t.is_auto and not t.has_markets


def _suits_integer_responses(t: Traits) -> bool:
    return _suits_responses(t) and t.is_integer and not t.wants_all


def _suits_multistart(t: Traits) -> bool:
    """Test whether to run best-response dynamics from many starts at once."""
    return _suits_responses(t) and t.is_linear_quadratic and not t.is_convex and t.size <= MAX_DENSE_VARIABLES


def _favours_multistart(t: Traits) -> bool:
    """Test whether the batched multistart is fast, in a game that is too large for an exact search."""
    has_small_players = t.largest_player <= MAX_FAST_MULTISTART_PLAYER_SIZE
    return _suits_multistart(t) and not t.is_decidable and not t.is_binary and has_small_players


def _suits_binary_multistart(t: Traits) -> bool:
    return _suits_multistart(t) and t.is_binary and not t.wants_all


def _suits_gap_function(t: Traits) -> bool:
    """Test whether the D.C. method joins the other sources without being asked for."""
    return t.is_auto and t.has_gap and t.variables <= MAX_AUTO_DC_VARIABLES


def _suits_variational_tree(t: Traits) -> bool:
    """Test whether the active-set tree of the variational equilibria holds every equilibrium that is wanted."""
    return t.is_auto and t.suits_active_set_tree and not t.allows_nonvariational and not t.is_integer


def _suits_full_tree(t: Traits) -> bool:
    """Test whether equilibria that are not variational count too, so that a proof needs the full tree."""
    return t.is_auto and t.suits_active_set_tree and t.allows_nonvariational and not t.is_integer


def _suits_variational_shortcut(t: Traits) -> bool:
    """Test whether one equilibrium will do, so that the far smaller variational tree is worth searching as well."""
    return _suits_full_tree(t) and not t.wants_all


def _favours_variational_shortcut(t: Traits) -> bool:
    return _suits_variational_shortcut(t) and t.favours_active_set_tree


def _suits_integer_tree(t: Traits) -> bool:
    """Test whether the tree suits an integer game. It halves a few wide ranges, and leaves binaries to SCIP."""
    return t.is_auto and t.suits_active_set_tree and t.is_integer and (t.has_markets or not t.is_binary)


def _suits_best_first(t: Traits) -> bool:
    return t.has_quadratic_upper_objective and (
        _suits_variational_tree(t) or _suits_full_tree(t) or _suits_integer_tree(t)
    )


def _suits_intervals(t: Traits) -> bool:
    """Test whether the game has only a few variables, and the active-set tree may fail to decide it."""
    has_nonquadratic_objective = t.has_upper_objective and not t.has_quadratic_upper_objective
    is_beyond_tree = (
        not t.suits_active_set_tree or not t.is_continuous or t.is_ill_conditioned or has_nonquadratic_objective
    )
    return t.is_auto and t.suits_interval_search and is_beyond_tree


def _suits_intervals_as_backup(t: Traits) -> bool:
    """Test whether the interval search suits a game that a table or the tree will probably decide first."""
    return _suits_intervals(t) and (t.is_small_finite_game or t.suits_active_set_tree)


def _suits_master(t: Traits) -> bool:
    """Test whether to search an integer or nonlinear game by a master problem on SCIP, for lack of a better method."""
    is_beyond_tree = not (t.is_continuous and t.is_linear_quadratic)
    is_tractable = not t.is_normal_form and (
        not t.is_continuous or (t.variables <= MAX_CONTINUOUS_MASTER_VARIABLES and not t.has_large_costs)
    )
    return (
        _suits_responses(t)
        and is_beyond_tree
        and not _suits_intervals(t)
        and not t.is_small_finite_game
        and is_tractable
    )


def _suits_branch_and_cut(t: Traits) -> bool:
    return _suits_master(t) and t.has_few_values and (t.is_linear_quadratic or t.is_binary)


def _suits_cutting_planes(t: Traits) -> bool:
    return _suits_master(t) and not _suits_branch_and_cut(t)


_Generator = Callable[[Search], Points]
_Condition = Callable[[Traits], bool]


def _opening(name: str, points: _Generator, suits: _Condition) -> Source:
    """Return an entry that runs to its end before the turns begin."""
    return Source(name, points, suits, RUN_TO_END, RUN_FIRST)


def _heuristic(name: str, points: _Generator, suits: _Condition, share: float = 1.0, delay: float = 0.0) -> Source:
    """Return an entry whose runs are independent, so that workers can repeat it under other seeds."""
    return Source(name, points, suits, share, delay, is_repeatable=True)


def _exact(name: str, points: _Generator, suits: _Condition, share: float, delay: float = 0.0) -> Source:
    """Return an entry that can be expected to end with a proof, so that a list of equilibria waits for it."""
    return Source(name, points, suits, share, delay, is_exact=True)


# Each generator is made once, since `sources` recognises the entries of one generator by identity.
_dc_start = with_local_search(given_start)
_dc_responses = with_local_search(best_responses)
_dc_restarts = with_local_search(restarts)
_dc_perturbations = with_local_search(perturbations)
_variational_tree = partial(exact_search, variational=True)
_full_tree = partial(exact_search, variational=False)
_worker_restarts = partial(restarts_on_workers, choose=repeatable_sources)
_independent_parts = partial(by_parts, choose=sources)

# An entry gives the name that results report, the generator, the games that it suits, its share and its delay.
# Where a generator has several entries, only the first that suits the game counts.
SCHEDULE = [
    # These run first, each to its end.
    _exact("payoff table", pure_profiles, _suits_pure_profiles, RUN_TO_END, RUN_FIRST),
    _opening("local search", _dc_start, _suits_start_by_dc),
    _opening("best responses", improvement_path, lambda t: t.is_auto and t.has_costly_responses),
    _opening("start", given_start, _suits_start),
    _opening("splitting", splitting, _suits_splitting),
    _opening("interior point", interior_points, _suits_first_order),
    _opening("smoothing", smoothing_newton, lambda t: _suits_smoothing(t) and t.has_markets),
    _opening("best responses", improvement_path, lambda t: t.is_auto and t.is_single_player),
    _opening("relaxation", rounded_relaxation, _suits_relaxation),
    # In a bimatrix game, pivoting gets a head start. Zero-sum games have long pivoting paths, but they are monotone,
    # so the interior-point method follows.
    Source("pivoting", lemke_howson, lambda t: t.is_auto and t.is_bimatrix, 16, -5 * WORK_PER_MILLISECOND),
    Source("interior point", interior_points, lambda t: t.is_auto and t.is_bimatrix, RUN_TO_END),
    Source("feasible point", feasible_start, lambda t: t.is_dc, RUN_TO_END, 20 * WORK_PER_MILLISECOND),
    Source("feasible point", feasible_start, lambda t: True, RUN_TO_END),
    # These heuristics can find equilibria, but cannot show that there are no others. The name "crowd" is the one that
    # results report for the batched multistart best response.
    Source("smoothing", smoothing_newton, _suits_smoothing, 1, 20 * WORK_PER_MILLISECOND),
    _heuristic("homotopy", homotopy, lambda t: t.is_auto and t.has_payoff_tensors and t.is_continuous, 30),
    Source("best responses", _dc_responses, lambda t: t.is_dc and t.has_optimising_players),
    _heuristic(
        "best responses", best_responses, lambda t: _suits_responses(t) and t.is_convex, 0.1, 20 * WORK_PER_MILLISECOND
    ),
    _heuristic("best responses", best_responses, _suits_integer_responses, 1.5),
    _heuristic("best responses", best_responses, lambda t: _suits_responses(t) and t.is_linear_quadratic, 0.5),
    _heuristic("best responses", best_responses, _suits_responses),
    _heuristic("best responses", market_paths, lambda t: t.is_auto and t.has_markets and not t.is_convex),
    _heuristic("pivoting", lemke, lambda t: _suits_pivoting(t) and t.is_convex, 4),
    _heuristic("pivoting", lemke, _suits_pivoting, 0.05, 50 * WORK_PER_MILLISECOND),
    _heuristic("crowd", batched_multistart, _favours_multistart, 12, 5 * WORK_PER_MILLISECOND),
    _heuristic("crowd", batched_multistart, _suits_binary_multistart, 3, 10 * WORK_PER_MILLISECOND),
    _heuristic("crowd", batched_multistart, _suits_multistart, 0.3, 5 * WORK_PER_MILLISECOND),
    _heuristic("interior point", interior_restarts, _suits_quadratic_restarts, 0.1, 20 * WORK_PER_MILLISECOND),
    _heuristic(
        "interior point", interior_restarts, lambda t: t.is_auto and t.has_payoff_tensors, 1, 100 * WORK_PER_MILLISECOND
    ),
    _heuristic("interior point", interior_restarts, lambda t: t.is_auto and not t.is_integer),
    _heuristic("restarts", _dc_restarts, lambda t: t.is_dc),
    _heuristic("restarts", _dc_restarts, _suits_gap_function, 0.05, 100 * WORK_PER_MILLISECOND),
    _heuristic("perturbations", _dc_perturbations, lambda t: t.is_dc),
    _heuristic("perturbations", _dc_perturbations, _suits_gap_function, 0.05, 100 * WORK_PER_MILLISECOND),
    # These searches can end with a proof.
    _exact(
        "parts",
        _independent_parts,
        lambda t: t.is_auto and not t.suits_interval_search and not t.is_normal_form,
        30,
        20 * WORK_PER_MILLISECOND,
    ),
    _exact("parts", _independent_parts, lambda t: t.is_auto and not t.is_normal_form, 10, 50 * WORK_PER_MILLISECOND),
    _exact("branch and bound", best_first, lambda t: _suits_best_first(t) and t.is_convex, 48),
    _exact("branch and bound", best_first, _suits_best_first, 4),
    _exact("exact search", _variational_tree, lambda t: _suits_variational_tree(t) and t.wants_all, 16),
    _exact(
        "exact search",
        _variational_tree,
        lambda t: _suits_variational_tree(t) and t.favours_active_set_tree,
        4,
        10 * WORK_PER_MILLISECOND,
    ),
    _exact("exact search", _variational_tree, _suits_variational_tree, 0.1, 10 * WORK_PER_MILLISECOND),
    _exact("exact search", _variational_tree, _favours_variational_shortcut, 2, 10 * WORK_PER_MILLISECOND),
    _exact("exact search", _variational_tree, _suits_variational_shortcut, 0.05, 10 * WORK_PER_MILLISECOND),
    _exact("exact search", _full_tree, lambda t: _suits_full_tree(t) and t.wants_all, 8),
    _exact(
        "exact search",
        _full_tree,
        lambda t: _suits_full_tree(t) and t.favours_active_set_tree,
        2,
        20 * WORK_PER_MILLISECOND,
    ),
    _exact("exact search", _full_tree, _suits_full_tree, 0.05, 20 * WORK_PER_MILLISECOND),
    _exact(
        "exact search", _full_tree, lambda t: _suits_integer_tree(t) and t.is_decidable, 8, 10 * WORK_PER_MILLISECOND
    ),
    _exact("exact search", _full_tree, _suits_integer_tree, 0.5, 50 * WORK_PER_MILLISECOND),
    _exact("payoff table", finite_table, lambda t: t.is_auto and t.is_small_finite_game, 16),
    _exact("interval search", interval_search, _suits_intervals_as_backup, 5, 100 * WORK_PER_MILLISECOND),
    _exact(
        "interval search",
        interval_search,
        lambda t: _suits_intervals(t) and t.has_upper_objective,
        12,
        10 * WORK_PER_MILLISECOND,
    ),
    _exact("interval search", interval_search, _suits_intervals, 5, 25 * WORK_PER_MILLISECOND),
    _exact(
        "branch and cut",
        branch_and_cut,
        lambda t: _suits_branch_and_cut(t) and t.favours_active_set_tree,
        1,
        100 * WORK_PER_MILLISECOND,
    ),
    _exact("branch and cut", branch_and_cut, _suits_branch_and_cut, 6, 10 * WORK_PER_MILLISECOND),
    _exact("cutting planes", cutting_planes, lambda t: _suits_cutting_planes(t) and t.is_integer and t.wants_all, 4),
    _exact(
        "cutting planes",
        cutting_planes,
        lambda t: _suits_cutting_planes(t) and t.is_integer,
        4,
        10 * WORK_PER_MILLISECOND,
    ),
    Source("cutting planes", cutting_planes, _suits_cutting_planes, 1, 100 * WORK_PER_MILLISECOND),
    # These are the last resorts.
    Source(
        "regret descent",
        regret_descent,
        lambda t: _suits_responses(t) and not t.is_integer,
        0.05,
        100 * WORK_PER_MILLISECOND,
    ),
    Source(
        "restarts on workers",
        _worker_restarts,
        lambda t: t.has_executor and t.variables > 0,
        1,
        20 * WORK_PER_MILLISECOND,
    ),
]
