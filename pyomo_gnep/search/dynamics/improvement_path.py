"""Source: follow the deviations that the judge finds, one at a time, for games whose best responses are costly.

After each move the continuous variables are solved for together, so the play need not creep towards them. Every
response then either moves a player's integers or is a part of the proof. In a game with a potential the path ends.
"""

from collections import Counter

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.first_order.monotone import first_order_point
from pyomo_gnep.search.state import Search

from .gauss_seidel import REVISITS, first_sweep

MOVES = 100  # for each player; a longer path is left to the sources that restart


def improvement_path(search: Search) -> Points:
    yield from _path_from(search, search.start.copy())


def market_paths(search: Search) -> Points:
    """Taking turns would never move a price, so a game with markets is played along such paths instead."""
    yield from improvement_path(search)
    while True:
        yield from _path_from(search, search.random_point())


def _path_from(search: Search, x: Array) -> Points:
    game, found = search.game, search.found
    yield from first_sweep(search, x)
    visits: Counter[bytes] = Counter()
    for _ in range(MOVES * game.optimising_players):
        found.latest = None
        yield from _offer(search, x)
        verdict = found.latest
        if verdict is None or not verdict.deviators:
            return
        k = verdict.deviators[0]
        x = verdict.x.copy()
        x[game.slices[k]] = verdict.responses[k].y
        search.certifier.first_player = (k + 1) % game.players
        visits[faces := game.faces(x).tobytes()] += 1
        if visits[faces] > REVISITS or not np.isfinite(verdict.gains[k]):
            return


def _offer(search: Search, x: Array) -> Points:
    """The point with its continuous variables solved for or, if that fails, as it is."""
    solved = None if search.game.players == 1 or search.traits.is_integer else first_order_point(search, x)
    if solved is not None:
        yield Candidate(solved.x, solved.multipliers, is_polished=True, stop_at_first_gain=True)
    if search.found.latest is None or search.found.latest.violations:
        yield Candidate(x, is_polished=search.game.is_linear_quadratic, stop_at_first_gain=True)
