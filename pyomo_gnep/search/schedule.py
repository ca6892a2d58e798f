"""Which sources suit a game, and how the work is shared among them: one table."""

from functools import partial

from pyomo_gnep.algebra.matrices import MAX_DENSE_VARIABLES
from pyomo_gnep.clock import MS
from pyomo_gnep.search.dc.local import with_local_search
from pyomo_gnep.search.dc.perturbations import perturbations
from pyomo_gnep.search.dynamics.batched_multistart import batched_multistart
from pyomo_gnep.search.dynamics.gauss_seidel import best_responses
from pyomo_gnep.search.dynamics.improvement_path import improvement_path, market_paths
from pyomo_gnep.search.dynamics.regret_descent import regret_descent
from pyomo_gnep.search.exact.active_set.best_first import best_first
from pyomo_gnep.search.exact.active_set.tree_search import exact_search
from pyomo_gnep.search.exact.intervals.search import interval_search
from pyomo_gnep.search.exact.master.branch_and_cut import branch_and_cut
from pyomo_gnep.search.exact.master.cutting_planes import cutting_planes
from pyomo_gnep.search.exact.tables.finite_table import finite_table
from pyomo_gnep.search.exact.tables.pure_profiles import pure_profiles
from pyomo_gnep.search.first_order.homotopy import homotopy
from pyomo_gnep.search.first_order.interior import interior_points, interior_restarts
from pyomo_gnep.search.first_order.lemke import lemke
from pyomo_gnep.search.first_order.lemke_howson import lemke_howson
from pyomo_gnep.search.first_order.relaxation import relaxed_markets
from pyomo_gnep.search.first_order.splitting import splitting

from .parts import by_parts
from .source import OPENING, RUN_TO_END, Source
from .starts import feasible_start, given_start, restarts
from .traits import GAP_LIMIT, Traits
from .workers import restarts_on_workers

SPLITTING_FROM = 40  # variables; below this the interior-point method is as quick
PIVOT_LIMIT = 1500  # variables and rows; the tableau is dense
CROWD_SIZE = 13  # variables of one player; the crowd is fast only where responses come from a table of faces
MASTER_LIMIT = 200  # variables of a continuous game; past it one node of the master takes longer than the search


def sources(traits: Traits) -> list[Source]:
    """For each way to make points, the first row that takes the game."""
    chosen: dict[object, Source] = {}
    for source in SCHEDULE:
        if source.points not in chosen and source.takes(traits):
            chosen[source.points] = source
    return list(chosen.values())


def repeatable_sources(traits: Traits) -> list[Source]:
    return [source for source in sources(traits) if source.is_repeatable]


def _suits_scan(g: Traits) -> bool:
    """Pivoting has its own look for a pure equilibrium."""
    return g.is_auto and g.is_normal_form and not g.is_bimatrix


def _suits_start(g: Traits) -> bool:
    return not g.is_dc and (g.has_start or not (g.is_convex or g.is_large) or not g.variables)


def _suits_first_order(g: Traits) -> bool:
    """A first-order point of a nonconvex quadratic game is seldom an equilibrium."""
    suffices = g.is_convex or g.is_local or not g.is_linear_quadratic
    return g.is_auto and g.is_continuous and not g.is_normal_form and suffices


def _suits_splitting(g: Traits) -> bool:
    is_large_and_dense = g.is_dense and g.variables >= SPLITTING_FROM
    return _suits_first_order(g) and g.is_linear_quadratic and g.has_common_set and is_large_and_dense


def _suits_pivoting(g: Traits) -> bool:
    return g.is_auto and g.is_linear_quadratic and g.is_continuous and g.size <= PIVOT_LIMIT


def _is_played(g: Traits) -> bool:
    """Whether the players' responses alone can lead to an equilibrium: they never move a market's price."""
    return g.is_auto and not g.has_markets


def _suits_crowd(g: Traits) -> bool:
    return _is_played(g) and g.is_linear_quadratic and not g.is_convex and g.size <= MAX_DENSE_VARIABLES


def _crowd_leads(g: Traits) -> bool:
    return _suits_crowd(g) and not g.is_decidable and not g.is_binary and g.largest_player <= CROWD_SIZE


def _suits_gap(g: Traits) -> bool:
    return g.is_auto and g.has_gap and g.variables <= GAP_LIMIT


def _one_tree(g: Traits) -> bool:
    return g.is_auto and g.has_tree and not g.allows_nonvariational and not g.is_integer


def _two_trees(g: Traits) -> bool:
    """The tree of variational equilibria is far smaller, so one equilibrium is sought there too."""
    return g.is_auto and g.has_tree and g.allows_nonvariational and not g.is_integer


def _integer_tree(g: Traits) -> bool:
    """Halving ranges suits a few wide ones, and binaries are left to branch and cut."""
    return g.is_auto and g.has_tree and g.is_integer and (g.has_markets or not g.is_binary)


def _suits_bounding(g: Traits) -> bool:
    return g.has_quadratic_upper_objective and (_one_tree(g) or _two_trees(g) or _integer_tree(g))


def _suits_boxes(g: Traits) -> bool:
    is_beyond_tree = (
        not g.has_tree
        or not g.is_continuous
        or g.is_ill_conditioned
        or (g.has_upper_objective and not g.has_quadratic_upper_objective)
    )
    return g.is_auto and g.is_tiny and is_beyond_tree


def _suits_master(g: Traits) -> bool:
    is_beyond_tree = not (g.is_continuous and g.is_linear_quadratic)
    is_affordable = not g.is_normal_form and (not g.is_continuous or g.variables <= MASTER_LIMIT)
    return _is_played(g) and is_beyond_tree and not _suits_boxes(g) and not g.has_table and is_affordable


def _suits_branch_and_cut(g: Traits) -> bool:
    return _suits_master(g) and g.has_few_values and (g.is_linear_quadratic or g.is_binary)


def _suits_cuts(g: Traits) -> bool:
    return _suits_master(g) and not _suits_branch_and_cut(g)


_dc_start, _dc_responses = with_local_search(given_start), with_local_search(best_responses)
_dc_restarts, _dc_perturbations = with_local_search(restarts), with_local_search(perturbations)
_common_tree, _full_tree = partial(exact_search, variational=True), partial(exact_search, variational=False)
_workers = partial(restarts_on_workers, choose=repeatable_sources)
_parts = partial(by_parts, choose=sources)
_heuristic, _exact = partial(Source, is_repeatable=True), partial(Source, is_exact=True)

# Each row: the name, the points, which games it takes, its share of the work, its delay. Ties go to the earlier row.
SCHEDULE = [
    # The opening: each of these runs to its end.
    _exact("payoff table", pure_profiles, _suits_scan, RUN_TO_END, OPENING),
    Source(
        "local search",
        _dc_start,
        lambda g: g.is_dc or (g.is_auto and g.names_subsolver and g.has_gap),
        RUN_TO_END,
        OPENING,
    ),
    Source("best responses", improvement_path, lambda g: g.is_auto and g.has_costly_responses, RUN_TO_END, OPENING),
    Source("start", given_start, _suits_start, RUN_TO_END, OPENING),
    Source("splitting", splitting, _suits_splitting, RUN_TO_END, OPENING),
    Source("interior point", interior_points, _suits_first_order, RUN_TO_END, OPENING),
    Source("best responses", improvement_path, lambda g: g.is_auto and g.is_single_player, RUN_TO_END, OPENING),
    Source(
        "relaxation",
        relaxed_markets,
        lambda g: g.is_auto and g.has_markets and not g.is_continuous,
        RUN_TO_END,
        OPENING,
    ),
    # A bimatrix game gets a head start of pivots. Zero-sum games have long paths, but they are monotone.
    Source("pivoting", lemke_howson, lambda g: g.is_auto and g.is_bimatrix, 16, -5 * MS),
    Source("interior point", interior_points, lambda g: g.is_auto and g.is_bimatrix, RUN_TO_END),
    Source("feasible point", feasible_start, lambda g: g.is_dc, RUN_TO_END, 20 * MS),
    Source("feasible point", feasible_start, lambda g: True, RUN_TO_END),
    # Heuristics.
    _heuristic("homotopy", homotopy, lambda g: g.is_auto and g.has_tensors and g.is_continuous, 30),
    Source("best responses", _dc_responses, lambda g: g.is_dc and g.has_optimising_players),
    _heuristic("best responses", best_responses, lambda g: _is_played(g) and g.is_convex, 0.1, 20 * MS),
    _heuristic("best responses", best_responses, lambda g: _is_played(g) and g.is_integer and not g.wants_all, 1.5),
    _heuristic("best responses", best_responses, lambda g: _is_played(g) and g.is_linear_quadratic, 0.5),
    _heuristic("best responses", best_responses, _is_played),
    _heuristic("best responses", market_paths, lambda g: g.is_auto and g.has_markets and not g.is_convex),
    _heuristic("pivoting", lemke, lambda g: _suits_pivoting(g) and g.is_convex, 4),
    _heuristic("pivoting", lemke, _suits_pivoting, 0.05, 50 * MS),
    _heuristic("crowd", batched_multistart, _crowd_leads, 12, 5 * MS),
    _heuristic("crowd", batched_multistart, lambda g: _suits_crowd(g) and g.is_binary and not g.wants_all, 3, 10 * MS),
    _heuristic("crowd", batched_multistart, _suits_crowd, 0.3, 5 * MS),
    _heuristic(
        "interior point",
        interior_restarts,
        lambda g: g.is_auto and not g.is_integer and g.is_linear_quadratic,
        0.1,
        20 * MS,
    ),
    _heuristic("interior point", interior_restarts, lambda g: g.is_auto and g.has_tensors, 1, 100 * MS),
    _heuristic("interior point", interior_restarts, lambda g: g.is_auto and not g.is_integer),
    _heuristic("restarts", _dc_restarts, lambda g: g.is_dc),
    _heuristic("restarts", _dc_restarts, _suits_gap, 0.05, 100 * MS),
    _heuristic("perturbations", _dc_perturbations, lambda g: g.is_dc),
    _heuristic("perturbations", _dc_perturbations, _suits_gap, 0.05, 100 * MS),
    # Searches that can end with a proof.
    _exact("parts", _parts, lambda g: g.is_auto and not g.is_tiny and not g.is_normal_form, 30, 20 * MS),
    _exact("parts", _parts, lambda g: g.is_auto and not g.is_normal_form, 10, 50 * MS),
    _exact("branch and bound", best_first, lambda g: _suits_bounding(g) and g.is_convex, 48),
    _exact("branch and bound", best_first, _suits_bounding, 4),
    _exact("exact search", _common_tree, lambda g: _one_tree(g) and g.wants_all, 16),
    _exact("exact search", _common_tree, lambda g: _one_tree(g) and g.favours_tree, 4, 10 * MS),
    _exact("exact search", _common_tree, _one_tree, 0.1, 10 * MS),
    _exact("exact search", _common_tree, lambda g: _two_trees(g) and g.favours_tree and not g.wants_all, 2, 10 * MS),
    _exact("exact search", _common_tree, lambda g: _two_trees(g) and not g.wants_all, 0.05, 10 * MS),
    _exact("exact search", _full_tree, lambda g: _two_trees(g) and g.wants_all, 8),
    _exact("exact search", _full_tree, lambda g: _two_trees(g) and g.favours_tree, 2, 20 * MS),
    _exact("exact search", _full_tree, _two_trees, 0.05, 20 * MS),
    _exact("exact search", _full_tree, lambda g: _integer_tree(g) and g.is_decidable, 8, 10 * MS),
    _exact("exact search", _full_tree, _integer_tree, 0.5, 50 * MS),
    _exact("payoff table", finite_table, lambda g: g.is_auto and g.has_table, 16),
    _exact("interval search", interval_search, lambda g: _suits_boxes(g) and (g.has_table or g.has_tree), 5, 100 * MS),
    _exact("interval search", interval_search, lambda g: _suits_boxes(g) and g.has_upper_objective, 12, 10 * MS),
    _exact("interval search", interval_search, _suits_boxes, 5, 25 * MS),
    _exact("branch and cut", branch_and_cut, lambda g: _suits_branch_and_cut(g) and g.favours_tree, 1, 100 * MS),
    _exact("branch and cut", branch_and_cut, _suits_branch_and_cut, 6, 10 * MS),
    _exact("cutting planes", cutting_planes, lambda g: _suits_cuts(g) and g.is_integer and g.wants_all, 4),
    _exact("cutting planes", cutting_planes, lambda g: _suits_cuts(g) and g.is_integer, 4, 10 * MS),
    Source("cutting planes", cutting_planes, _suits_cuts, 1, 100 * MS),
    # Last resorts.
    Source("regret descent", regret_descent, lambda g: _is_played(g) and not g.is_integer, 0.05, 100 * MS),
    Source("restarts on workers", _workers, lambda g: g.has_executor and g.variables > 0, 1, 20 * MS),
]
