"""Source: clear the markets with the integers relaxed, and round.

Price takers have an equilibrium just where the relaxation to their convex hulls has a solution with whole values.
"""

from dataclasses import replace

import numpy as np

from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.state import Search

from .interior import CENTRAL_MARGIN, interior_path
from .kkt import KKTSystem


def relaxed_markets(search: Search) -> Points:
    game = search.game
    relaxed = replace(game, integer=np.zeros(game.n, bool))
    end = yield from interior_path(KKTSystem(relaxed, search.weights, search.clock), search.start, CENTRAL_MARGIN)
    if end is not None:
        yield Candidate(game.clip(end.x), end.multipliers, stop_at_first_gain=True)
