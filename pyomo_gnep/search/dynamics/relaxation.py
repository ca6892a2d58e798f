"""Test points for a game with integer variables: solve its continuous relaxation, and round.

A market is a price paired with a complementarity condition, such as that supply covers demand. Players who take the
prices as given have an equilibrium exactly if the game on the convex hulls of their feasible sets has an integral one.
Likewise a convex `Piecewise` cost needs none of its binaries, and the relaxation gives the variational equilibrium.
Dropping integrality only approximates those hulls, so each point is a guess, which the certifier then checks.
"""

from dataclasses import replace

import numpy as np

from pyomo_gnep.modeling.values.evaluation import with_auxiliary_values
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.first_order.interior_point import CENTRAL_MARGIN, interior_path
from pyomo_gnep.search.first_order.kkt import KKTSystem
from pyomo_gnep.search.state import Search

from .gauss_seidel import first_sweep


def rounded_relaxation(search: Search) -> Points:
    """Solve the relaxed game's KKT conditions by the interior-point method, and yield the rounded solution."""
    game, reading = search.game, search.certifier.reading
    relaxed = replace(game, integer=np.zeros(game.n, bool))
    end = yield from interior_path(KKTSystem(relaxed, search.weights, search.clock), search.start, CENTRAL_MARGIN)
    if end is None:
        return
    x = game.clip(end.x)
    if reading is not None:
        x = game.clip(with_auxiliary_values(reading, x * game.units.variables) / game.units.variables)
    yield Candidate(x.copy(), end.multipliers, stop_at_first_gain=True)
    if not len(game.markets):
        # Rounding may leave a Piecewise's own variables inconsistent. A best response sets them right.
        yield from first_sweep(search, x)
        yield Candidate(x, stop_at_first_gain=True)
