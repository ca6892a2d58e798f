"""Gives the master problem of branch and cut the upper-level objective, by which the best equilibrium is chosen.

SCIP then skips the points that cannot improve on the best equilibrium so far, and its dual bound holds for the rest.
The upper-level objective f must be linear, or a short polynomial in binaries. The master minimises a scaled copy g
without the tiny terms, for which

    f(x)  ≥  offset + scale·g(x).

If all coefficients of f are multiples of one spacing, then so are the differences between its values at integer points.
Bounds and cutoffs are then rounded up to the next value that f can take.
"""

from math import gcd, prod

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.upper_objective import UpperObjective
from pyomo_gnep.thresholds import MASTER_BOUND_SLACK, SOLVE_ERROR

from .deviation_cuts import MAX_PRODUCTS_PER_VARIABLE
from .integer_master import IntegerMaster

# A common spacing is sought among the fractions with this denominator, which covers data with three decimals.
OBJECTIVE_SPACING_DENOMINATOR = 1000


class MasterObjective:
    """Sets the master's objective, and converts bounds and cutoffs between it and the upper-level objective.

    Raises `Unsupported` if that is not of the form above. The master then lists every equilibrium.
    """

    def __init__(self, game: Game, master: IntegerMaster, objective: UpperObjective) -> None:
        if not objective.is_linear and not game.is_binary:
            raise Unsupported
        polynomial = objective.costs.as_polynomials(game.lb, game.ub)[0]
        terms = {monomial: value for monomial, value in polynomial.items() if monomial and value}
        products = [monomial for monomial in terms if len(monomial) > 1]
        if not terms or len(master.not_lifted(products)) > MAX_PRODUCTS_PER_VARIABLE * game.n:
            raise Unsupported
        self._constant = objective.value(game.lb) - sum(value * prod(game.lb[list(m)]) for m, value in terms.items())
        if not np.isfinite(self._constant):
            raise Unsupported
        self._spacing = _common_spacing(np.array(list(terms.values())))
        self._scale, kept, min_dropped = master.clean_coefficients(terms)
        self._offset = self._constant + self._scale * (min_dropped - MASTER_BOUND_SLACK)
        master.lift(master.not_lifted(products))
        master.program.set_objective(master.linearised(kept))
        self._program = master.program
        self.cutoff = np.inf  # At every point that SCIP has skipped, f is at least this.

    def lower_cutoff(self, cutoff: float) -> None:
        """Let SCIP skip the points at which f is at least this value, if it is below the present cutoff."""
        if not cutoff < self.cutoff:
            return
        self.cutoff = self._round_up(cutoff)
        # The offset has a slack, so f exceeds cutoff − spacing at a skipped point, and its next value is the cutoff.
        self._program.set_cutoff((self.cutoff - self._spacing - self._offset) / self._scale)

    def _round_up(self, value: float) -> float:
        """Return the least value from this one on that the spacing allows f to take."""
        if not self._spacing:
            return value
        return self._constant + self._spacing * np.ceil((value - self._constant) / self._spacing)

    def lower_bound(self, master_bound: float) -> float:
        """Convert SCIP's dual bound on g to a bound on f, at all points of the master that it has not yet reached."""
        return min(self._round_up(self._offset + self._scale * master_bound), self.cutoff)


def _common_spacing(coefficients: Array) -> float:
    """Return the greatest common divisor of coefficients that are short decimals, or zero if they are not."""
    numerators = np.round(OBJECTIVE_SPACING_DENOMINATOR * coefficients)
    is_integral = np.allclose(numerators, OBJECTIVE_SPACING_DENOMINATOR * coefficients, rtol=SOLVE_ERROR, atol=0.0)
    return gcd(*map(int, numerators)) / OBJECTIVE_SPACING_DENOMINATOR if is_integral else 0.0
