"""Which sources suit a game, and how the work is shared among them."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..game import Game
from ..matrices import DENSE_LIMIT
from ..reformulation.gap import obstacle
from .crowd import crowd
from .descent import regret_descent
from .finite_table import finite_table, strategy_sets
from .interior import interior_points, interior_restarts
from .interval_search import interval_search, is_small
from .lemke import lemke
from .lemke_howson import lemke_howson, simplex_vertices
from .local import with_local_search
from .perturbations import perturbations
from .responses import best_responses
from .splitting import splitting
from .starts import feasible_start, given_start, restarts
from .state import Points, Search, Source
from .tree import exact_search

MS = 1000.0  # a nominal millisecond of work
FIRST = np.inf  # the share of a source that runs to its end before the others start
DECIDABLE = 24  # variables; up to here the exact search gets most of the work
SPLITTING_FROM = 40  # variables
CROWD_SIZE = 13  # variables of one player
TREE_LIMIT = 300  # variables and rows
MASTER_LIMIT = 200  # variables
AUTO_DC_LIMIT = 300  # variables
PIVOT_LIMIT = 1500  # variables and rows
STIFF = 1e6
DESCENT = Source("regret descent", regret_descent, 0.05, 100 * MS)


def sources(search: Search) -> list[Source]:
    """The sources, in the order in which they get their first turn."""
    feasible = Source("feasible point", feasible_start, FIRST)
    if not search.game.n:
        return [Source("start", given_start, FIRST), feasible]
    dc_start = Source("local search", with_local_search(given_start), FIRST)
    if search.options.method == "dc":
        responses = Source("best responses", with_local_search(best_responses))
        return [dc_start, responses, *_dc_sources(1.0, 0.0), *_later(20 * MS, [feasible])]
    opening = [dc_start] if search.options.subsolver != "auto" and obstacle(search.game) is None else []
    if not np.isnan(search.game.start).all() or not search.is_convex:
        opening.append(Source("start", given_start, FIRST))
    interior = Source("interior point", interior_points, FIRST)
    if simplex_vertices(search.game) is not None:
        # Zero-sum games have long paths, and they are monotone.
        return [
            *opening,
            Source("pivoting", lemke_howson, 16.0),
            *_later(5 * MS, [interior, feasible, *_general(search)]),
        ]
    if not search.game.integer.any() and (search.is_convex or not search.game.is_linear_quadratic):
        if _suits_splitting(search):
            opening.append(Source("splitting", splitting, FIRST))
        opening.append(interior)
    return [*opening, *_later(1.0, [feasible, *_general(search)])]


def heuristics(search: Search) -> list[Source]:
    """The sources whose runs are independent, so that workers can repeat them under other seeds."""
    game, convex = search.game, search.is_convex
    if search.options.method == "dc":
        return _dc_sources(1.0, 0.0)
    continuous, quadratic = not game.integer.any(), game.is_linear_quadratic
    chosen = [
        Source(
            "best responses", best_responses, 0.1 if convex else 0.5 if quadratic else 1.0, 20 * MS if convex else 0.0
        )
    ]
    if quadratic and continuous and game.n + len(game.rows) <= PIVOT_LIMIT:
        chosen.append(Source("pivoting", lemke, *((4.0, 0.0) if convex else (0.05, 50 * MS))))
    if quadratic and not convex and game.n + len(game.rows) <= DENSE_LIMIT:
        # The crowd is fast only where responses come from a table.
        leads = game.n > DECIDABLE and max(game.sizes) <= CROWD_SIZE
        chosen.append(Source("crowd", crowd, 12.0 if leads else 0.3, 5 * MS))
    if not game.integer.all():
        chosen.append(Source("interior point", interior_restarts, *((0.1, 20 * MS) if quadratic else (1.0, 0.0))))
    if game.n <= AUTO_DC_LIMIT and obstacle(game) is None:
        chosen += _dc_sources(0.05, 100 * MS)
    return chosen


def favours_tree(search: Search) -> bool:
    """Whether the exact search of a linear-quadratic game is the best use of the time."""
    small_and_hard = search.game.n <= DECIDABLE and not search.is_convex
    return search.options.method == "auto" and _has_tree(search) and (search.wants_all or small_and_hard)


def _suits_splitting(search: Search) -> bool:
    game = search.game
    return game.is_linear_quadratic and game.is_dense and game.has_common_set and game.n >= SPLITTING_FROM


def _is_stiff(game: Game) -> bool:
    """Whether a penalty dwarfs the other terms of some first-order condition, beyond what a linear program resolves."""
    terms = np.abs(np.column_stack([game.quadratic.M.dense(), game.quadratic.d]))
    return bool(((terms > 0) & (STIFF * terms < terms.max(axis=1, keepdims=True))).any())


def _has_tree(search: Search) -> bool:
    game = search.game
    is_finite = game.integer.all() and np.isfinite(game.ub - game.lb).all()
    return game.is_linear_quadratic and not is_finite and game.n + len(game.rows) <= TREE_LIMIT


def _general(search: Search) -> list[Source]:
    game = search.game
    share = 16.0 if search.wants_all else 4.0 if favours_tree(search) else 0.1
    delay = 0.0 if search.wants_all else 10 * MS
    exact = []
    if _has_tree(search):
        both = search.allows_other_prices
        if not (both and search.wants_all):
            tree = partial(exact_search, variational=True)
            exact.append(Source("exact search", tree, share / (1 + both), delay, is_exact=True))
        if both:
            tree = partial(exact_search, variational=False)
            exact.append(Source("exact search", tree, share / 2, 2 * delay, is_exact=True))
    sets = strategy_sets(game)
    if sets is not None:
        exact.append(Source("payoff table", partial(finite_table, sets=sets), 16.0, is_exact=True))
    if is_small(game) and (not _has_tree(search) or game.integer.any() or _is_stiff(game)):
        is_second = sets is not None or _has_tree(search)
        exact.append(Source("interval search", interval_search, 5.0, (100 if is_second else 25) * MS, is_exact=True))
    elif sets is None and (game.integer.any() or not game.is_linear_quadratic) and game.n <= MASTER_LIMIT:
        share, delay = (4.0, delay) if game.integer.all() else (1.0, 100 * MS)
        exact.append(Source("cutting planes", _cutting_planes, share, delay, is_exact=bool(game.integer.all())))
    return heuristics(search) + exact + [DESCENT] * (not game.integer.all())


def _cutting_planes(search: Search) -> Points:
    from .cuts import cutting_planes

    return cutting_planes(search)


def _dc_sources(share: float, delay: float) -> list[Source]:
    return [
        Source("restarts", with_local_search(restarts), share, delay),
        Source("perturbations", with_local_search(perturbations), share, delay),
    ]


def _later(delay: float, chosen: list[Source]) -> list[Source]:
    return [replace(source, delay=source.delay + delay) for source in chosen]
