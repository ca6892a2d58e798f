"""Strong monotonicity: once the integers are chosen, the first-order conditions have one solution at most."""

from pyomo_gnep.algebra.definiteness import spectrum
from pyomo_gnep.algebra.matrices import MAX_DENSE_VARIABLES, Array, dense, max_norm, null_space
from pyomo_gnep.search.candidates import Candidate
from pyomo_gnep.search.state import Search
from pyomo_gnep.thresholds import MONOTONE_MIN_EIGENVALUE

from .interior import CENTRAL_MARGIN, interior_run
from .kkt import KKTSystem
from .newton import newton_polish


def is_strongly_monotone(search: Search) -> bool:
    """In the continuous variables, along the equalities. The claim covers equilibria with common prices."""
    game = search.game
    if not game.is_linear_quadratic or not game.has_common_set or game.n > MAX_DENSE_VARIABLES:
        return False
    moving = ~game.integer & (game.lb < game.ub)
    equalities = dense(game.constraints.A[game.constraints.lower == game.constraints.upper])
    within = null_space(equalities[:, moving])  # a direction that is kept in doubt only makes the test harder
    M = game.quadratic.M.dense()[moving][:, moving]
    weightings = [1 / search.weights]
    if not search.traits.has_shared_constraints:
        # The players' costs may then be weighted at will, so try the user's scale as well.
        weightings.append(game.units.costs)
    for factors in weightings:
        weighted = M * factors[game.owner[moving], None]
        if spectrum(weighted + weighted.T, within, MONOTONE_MIN_EIGENVALUE * max_norm(weighted)).is_definite:
            return True
    return False


def first_order_point(search: Search, x: Array) -> Candidate | None:
    """A solution with the integers of x, to full precision; None if none was found."""
    found = newton_polish(KKTSystem(search.game, search.weights, search.clock), x)
    if found is not None:
        return found
    *_, end = interior_run(search, x, search.weights, CENTRAL_MARGIN)
    return end if isinstance(end, Candidate) and end.is_polished else None
