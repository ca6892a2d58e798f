"""A test for strong monotonicity, and the solution of the KKT conditions with the integer variables fixed.

In a linear-quadratic game, the players' gradients in their own variables are F(x) = Mx + d. Let W be a diagonal matrix
of positive weights, one for each player. WF is strongly monotone on the feasible set if WM + M'W is positive definite
on the null space of the equality constraints. The variational inequality then has at most one solution. So for each
choice of the integers, one KKT point is the only candidate for a variational equilibrium, which is one at which the
players have common multipliers on the shared constraints.
"""

from pyomo_gnep.algebra.definiteness import spectrum
from pyomo_gnep.algebra.matrices import MAX_DENSE_VARIABLES, Array, dense, max_norm, null_space
from pyomo_gnep.search.candidates import Candidate
from pyomo_gnep.search.state import Search
from pyomo_gnep.thresholds import MONOTONE_MIN_EIGENVALUE

from .interior_point import CENTRAL_MARGIN, interior_run
from .kkt import KKTSystem
from .newton import newton_polish


def is_strongly_monotone(search: Search) -> bool:
    """Test whether the game is proved strongly monotone in its continuous variables, along the equality constraints."""
    game = search.game
    if not game.is_linear_quadratic or not game.has_common_set or game.n > MAX_DENSE_VARIABLES:
        return False
    is_free = ~game.integer & (game.lb < game.ub)
    equalities = dense(game.constraints.A[game.constraints.lower == game.constraints.upper])
    # If rounding error adds a direction to this basis, the test only becomes harder to pass.
    null_basis = null_space(equalities[:, is_free])
    M = game.quadratic.M.dense()[is_free][:, is_free]
    weightings = [1 / search.weights]
    if not search.traits.has_shared_constraints:
        # The weights then do not affect the equilibria, so those that restore the user's units are tried as well.
        weightings.append(game.units.costs)
    for weights in weightings:
        weighted = M * weights[game.owner[is_free], None]
        if spectrum(weighted + weighted.T, null_basis, MONOTONE_MIN_EIGENVALUE * max_norm(weighted)).is_definite:
            return True
    return False


def first_order_point(search: Search, x: Array) -> Candidate | None:
    """Return a KKT point with the integer values of x, at full precision, or None if none was found.

    Newton's method is tried first, and then the interior-point method.
    """
    polished = newton_polish(KKTSystem(search.game, search.weights, search.clock), x)
    if polished is not None:
        return polished
    *_, end = interior_run(search, x, search.weights, CENTRAL_MARGIN)
    return end if isinstance(end, Candidate) and end.is_polished else None
