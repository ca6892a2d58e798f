"""Strong monotonicity: once the integers are chosen, the first-order conditions have one solution at most."""

import numpy as np

from pyomo_gnep.algebra.matrices import DENSE_LIMIT, Array, dense, norm, null_space
from pyomo_gnep.search.candidates import Candidate
from pyomo_gnep.search.state import Search

from .interior import interior_run
from .kkt import Conditions
from .newton import newton_finish


def is_strongly_monotone(search: Search) -> bool:
    """In the continuous variables, along the equalities. The claim covers equilibria with common prices."""
    game = search.game
    if not game.is_linear_quadratic or not game.has_common_set or game.n > DENSE_LIMIT:
        return False
    moving = ~game.integer & (game.lb < game.ub)
    within = null_space(dense(game.rows.A[game.rows.lower == game.rows.upper])[:, moving], 1e-14)
    M = game.quadratic.M.dense()[moving][:, moving]
    # Without shared rows the players' costs may be weighted at will, so try the user's scale as well.
    for factors in [1 / search.weights] + ([] if search.traits.has_shared_rows else [game.units.costs]):
        weighted = M * factors[game.owner[moving], None]
        if np.linalg.eigvalsh(within.T @ (weighted + weighted.T) @ within).min(initial=np.inf) > 1e-9 * norm(weighted):
            return True
    return False


def first_order_point(search: Search, x: Array) -> Candidate | None:
    """A solution with the integers of x, to full precision; None if none was found."""
    found = newton_finish(Conditions(search.game, search.weights, search.clock), x)
    for point in () if found else interior_run(search, x, search.weights, 1.0):
        found = point if isinstance(point, Candidate) and point.finished else None
    return found
