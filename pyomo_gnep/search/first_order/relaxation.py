"""A test point for a game with markets and integer variables: solve its continuous relaxation, and round.

A market is a price paired with a complementarity condition, such as that supply covers demand. Players who take the
prices as given have an equilibrium exactly if the game on the convex hulls of their feasible sets has an integral one.
Dropping integrality only approximates those hulls, so the rounded point is a guess, which the certifier then checks.
"""

from dataclasses import replace

import numpy as np

from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.state import Search

from .interior_point import CENTRAL_MARGIN, interior_path
from .kkt import KKTSystem


def relaxed_markets(search: Search) -> Points:
    """Solve the relaxed game's KKT conditions by the interior-point method, and yield the rounded solution."""
    game = search.game
    relaxed = replace(game, integer=np.zeros(game.n, bool))
    end = yield from interior_path(KKTSystem(relaxed, search.weights, search.clock), search.start, CENTRAL_MARGIN)
    if end is not None:
        yield Candidate(game.clip(end.x), end.multipliers, stop_at_first_gain=True)
