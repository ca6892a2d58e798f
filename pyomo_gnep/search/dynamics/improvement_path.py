"""Improvement paths, as a source of test points for games whose best responses are costly.

After one Gauss-Seidel sweep, a path repeats these steps:

1. Solve the joint first-order conditions for the continuous variables, with the integers fixed.
2. Yield the point to the certifier, which stops at the first player who gains by deviating.
3. Move that player to its deviation.

Step 1 spares the many responses by which the continuous variables would creep to their limit. So each response either
moves a player's integers, or is a part of the proof that the point is an equilibrium. In a game with a potential,
the path ends.
"""

from collections import Counter

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.first_order.monotone import first_order_point
from pyomo_gnep.search.state import Search

from .gauss_seidel import MAX_FACE_VISITS, first_sweep

# A longer path is abandoned, and the game is left to the methods that restart.
MAX_PATH_MOVES_PER_PLAYER = 100


def improvement_path(search: Search) -> Points:
    """Yield the points of one path from the starting point."""
    yield from _path_from(search, search.start.copy())


def market_paths(search: Search) -> Points:
    """Yield the points of a path from the starting point, and then of paths from random points without end.

    This replaces Gauss-Seidel restarts in a game with markets. No player's response moves a market's price, but the
    first-order conditions include market clearing, so step 1 does.
    """
    yield from improvement_path(search)
    while True:
        yield from _path_from(search, search.random_point())


def _path_from(search: Search, x: Array) -> Points:
    """Follow a path until no deviation is found, a gain is infinite, or it cycles through its integers and bounds."""
    game, found = search.game, search.found
    yield from first_sweep(search, x)
    visits: Counter[bytes] = Counter()
    for _ in range(MAX_PATH_MOVES_PER_PLAYER * game.optimising_players):
        # The search checks each candidate before it resumes this generator, and leaves the result in `found.latest`.
        found.latest_verdict = None
        yield from _candidates_at(search, x)
        verdict = found.latest_verdict
        if verdict is None or not verdict.deviators:
            return
        k = verdict.deviators[0]
        x = verdict.x.copy()
        x[game.slices[k]] = verdict.responses[k].y
        # The player who has just moved is the least likely to gain, so it is checked last.
        search.certifier.first_player = (k + 1) % game.players
        visits[face := game.faces(x).tobytes()] += 1
        if visits[face] > MAX_FACE_VISITS or not np.isfinite(verdict.gains[k]):
            return


def _candidates_at(search: Search, x: Array) -> Points:
    """Yield x with its continuous variables solved for. If that gives no feasible point, yield x as it is."""
    solved = None if search.game.players == 1 or search.traits.is_integer else first_order_point(search, x)
    if solved is not None:
        yield Candidate(solved.x, solved.multipliers, is_polished=True, stop_at_first_gain=True)
    if search.found.latest_verdict is None or search.found.latest_verdict.violations:
        yield Candidate(x, is_polished=search.game.is_linear_quadratic, stop_at_first_gain=True)
