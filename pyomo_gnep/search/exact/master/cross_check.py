"""Cross-checks SCIP's claim that a master problem has no point left, before that counts as a proof.

A master problem is a relaxation that every equilibrium satisfies, so it must have reached each of them before it
becomes infeasible. Best-response dynamics are run from random starts, as an independent way to find equilibria. If any
known equilibrium was never reached by the master, SCIP has erred, and no claim is made.
"""

from itertools import islice

import numpy as np

from pyomo_gnep.search.candidates import Exhausted, Points
from pyomo_gnep.search.dynamics.gauss_seidel import gauss_seidel
from pyomo_gnep.search.state import Search

# The dynamics are run from this many starts.
CROSS_CHECK_STARTS = 8
# Each run is cut off after this many steps, since it converges soon if it ever does.
CROSS_CHECK_STEPS = 12


def cross_check_and_end(
    search: Search, reached: set[bytes], is_rigorous: bool = True, objective_cutoff: float = np.inf
) -> Points:
    """Offer the points of the dynamics, and then report that the search has ended, with or without a proof.

    `reached` holds the integer variables of each point that the master reached, as bytes. `is_rigorous` is false if
    a cut may have removed an equilibrium. The master skipped the points at which the upper-level objective, by which
    the best equilibrium is chosen, is `objective_cutoff` or more.
    """
    for _ in range(CROSS_CHECK_STARTS if is_rigorous else 0):
        yield from islice(gauss_seidel(search, search.random_point()), CROSS_CHECK_STEPS)
    known = [found.verdict.x for found in search.found.equilibria]
    if ranking := search.ranking:
        known = [x for x in known if ranking.upper_objective.value(x) < objective_cutoff - ranking.gap]
    # Adding zero turns −0.0 into 0.0, which has other bytes.
    has_reached_all = reached.issuperset((x[search.game.integer] + 0.0).tobytes() for x in known)
    yield Exhausted(
        variational_only=False, is_conclusive=is_rigorous and has_reached_all, objective_cutoff=objective_cutoff
    )
