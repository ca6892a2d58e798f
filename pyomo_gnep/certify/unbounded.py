"""Proves that there is no equilibrium by showing that some player has no best response, whatever its rivals do.

There are three arguments:

1. A quadratic player has a feasible ray along which its cost falls without bound from every feasible point.
2. A nonlinear player has such a ray at one point, and its problem does not depend on its rivals.
3. Interval arithmetic shows that a partial derivative of a nonlinear player's cost has one strict sign everywhere, and
   no bound or constraint blocks that variable in the downhill direction.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_gnep.algebra.duality import dual_bound, sign_feasible
from pyomo_gnep.algebra.matrices import Array, entries
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.boxes import Boxes, combined_domain
from pyomo_gnep.expressions.enclosures import Domain, Enclosure
from pyomo_gnep.expressions.intervals import Intervals
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.subsolvers.highs import LinearProgram
from pyomo_gnep.thresholds import FEASIBILITY_TOL, UNBOUNDED_RAY_DISTANCES

from .certifier import Certifier
from .verdict import Verdict

# The argument by interval arithmetic is tried only for a player with at most this many variables.
MAX_MONOTONICITY_TEST_VARIABLES = 200


@dataclass(frozen=True)
class UnboundedRay:
    """The finding that a player can always lower its cost by moving further along a ray."""

    player: int
    is_unbounded: bool  # If this is false, the cost may approach a finite limit that it never attains.


def find_unbounded_ray(certifier: Certifier, verdict: Verdict) -> UnboundedRay | None:
    """Try the arguments on each player who gains by deviating from the verdict's point. Return None if all fail."""
    for k in verdict.deviators:
        player, ray = certifier.oracles[k].player, verdict.responses[k].ray
        if isinstance(player, QuadraticPlayer):
            if ray is not None and _descends_from_every_point(certifier, k, player, ray):
                return UnboundedRay(k, is_unbounded=True)
        elif ray is not None and _is_independent_of_rivals(certifier, k):
            return UnboundedRay(k, is_unbounded=True)
        elif (found := _find_monotone_ray(certifier, k)) is not None:
            return found
    return None


def _is_independent_of_rivals(certifier: Certifier, k: int) -> bool:
    """Test whether neither player k's cost nor its constraints depend on another player's variables."""
    game, own_constraints = certifier.game, certifier.oracles.constraints_of(k)
    _, parameter_matrix = certifier.oracles.formulas(k)
    has_parameters = abs(parameter_matrix).sum() > 0
    return not has_parameters and not (game.is_shared | game.depends_on_rivals)[own_constraints].any()


def _descends_from_every_point(certifier: Certifier, k: int, player: QuadraticPlayer, ray: Array) -> bool:
    """Test whether a quadratic cost falls without bound along a feasible ray v, from every feasible point.

    That is so if the curvature v'Qv is negative. If it is zero, the cost changes at the constant rate v'(M x + d),
    where M x + d is the player's gradient at the starting point x. That rate is linear in x, and its maximum over the
    linear constraints must be negative.
    """
    curvature, error = player.curvatures(ray[:, None])
    if curvature[0] < -error[0]:
        return True
    game, own, linear_count = certifier.game, certifier.game.slices[k], certifier.game.constraints.A.shape[0]
    M, d, A = game.quadratic.M, game.quadratic.d, game.constraints.A
    coefficients = ray @ M.direct[own] + (0.0 if M.left is None else ray @ M.left[own] @ M.right)
    lower, upper = game.constraints.lower[:linear_count], game.constraints.upper[:linear_count]
    scale = np.abs(coefficients).max() or 1.0
    solution = LinearProgram(A, lower, upper, game.lb, game.ub, certifier.clock).minimise(-coefficients / scale)
    if solution is None:
        return False
    # By weak duality the solver's multipliers bound the maximum of v'Mx, however accurate they are.
    multipliers = sign_feasible(solution.multipliers * scale, lower, upper)
    zero_tol = FEASIBILITY_TOL * (np.abs(multipliers) @ abs(A))
    bound = dual_bound(-coefficients, A, multipliers, (game.lb, game.ub), (lower, upper), zero_tol=zero_tol)
    constants = ray * d[own]
    return bool(bound.total + constants.sum() < -FEASIBILITY_TOL * (bound.magnitude + np.abs(constants).sum()))


def _find_monotone_ray(certifier: Certifier, k: int) -> UnboundedRay | None:
    """Look for a variable of player k that nothing blocks, and along which its cost is defined and falls everywhere."""
    game, own = certifier.game, certifier.game.slices[k]
    can_rise, can_fall = np.isinf(game.ub[own]), np.isinf(game.lb[own])
    if not (can_rise | can_fall).any() or game.sizes[k] > MAX_MONOTONICITY_TEST_VARIABLES:
        return None
    own_constraints = certifier.oracles.constraints_of(k)
    linear = own_constraints[own_constraints < game.constraints.A.shape[0]]
    rows, columns, coefficients = entries(game.constraints.A[linear][:, own])
    has_lower = np.isfinite(game.constraints.lower[linear])[rows]
    has_upper = np.isfinite(game.constraints.upper[linear])[rows]
    can_rise[columns[np.where(coefficients > 0, has_upper, has_lower)]] = False
    can_fall[columns[np.where(coefficients > 0, has_lower, has_upper)]] = False
    try:
        gradient = _gradient_enclosure(certifier, k, Boxes.from_bounds(game.lb[own], game.ub[own], game.integer[own]))
    except Unsupported:
        return None
    if gradient is None:
        return None
    gains_by_rising, gains_by_falling = can_rise & (gradient.high[:, 0] < 0), can_fall & (gradient.low[:, 0] > 0)
    for i in np.flatnonzero(gains_by_rising | gains_by_falling).tolist():
        # The boxes end at a large finite value, so the sign is also checked at some points beyond it.
        rates = _descent_rates(certifier, k, i, 1.0 if gains_by_rising[i] else -1.0)
        if (rates >= 0).all():
            # The rate of −log x is constant. A cost whose rate does not decay falls as fast, and so has no bound.
            return UnboundedRay(k, is_unbounded=bool(rates[1] >= rates[0] / 2 > 0))
    return None


def _descent_rates(certifier: Certifier, k: int, i: int, sign: float) -> Array:
    """Return a lower bound on −x_i · ∂f/∂x_i at x_i = sign · R, for each R in UNBOUNDED_RAY_DISTANCES.

    That is the rate at which player k's cost f falls with log |x_i|. A negative bound means that the cost may rise.
    """
    game, own = certifier.game, certifier.game.slices[k]
    far = Boxes.from_bounds(game.lb[own], game.ub[own], game.integer[own])[np.zeros(len(UNBOUNDED_RAY_DISTANCES), int)]
    far.low[i] = far.high[i] = sign * UNBOUNDED_RAY_DISTANCES
    gradient = _gradient_enclosure(certifier, k, far)
    if gradient is None:
        return np.full(len(UNBOUNDED_RAY_DISTANCES), -1.0)
    return -(gradient.high[i] if sign > 0 else -gradient.low[i]) * UNBOUNDED_RAY_DISTANCES


def _gradient_enclosure(certifier: Certifier, k: int, boxes: Boxes) -> Intervals | None:
    """Enclose the gradient of player k's cost over each box of its strategies, for all rivals within their bounds.

    A variable in a nonlinear constraint gets (−∞, ∞), since that constraint may block it. None means that the cost may
    be undefined somewhere in a box.
    """
    game, (formulas, parameter_matrix) = certifier.game, certifier.oracles.formulas(k)
    ranges = Intervals.image(parameter_matrix, game.lb[:, None], game.ub[:, None])
    parameters = [
        Enclosure.affine(ranges[j], ranges[j], np.zeros(len(boxes.low))) for j in range(parameter_matrix.shape[0])
    ]
    terms, constraints = formulas.enclosures(boxes.variables(), parameters)
    if (combined_domain(terms, boxes) > Domain.EDGE).any():
        return None
    gradient = sum((term.gradient for term in terms), Intervals.of(np.zeros(boxes.low.shape)))
    for constraint in constraints:
        may_block = constraint.gradient.magnitude.high > 0
        gradient = Intervals(np.where(may_block, -np.inf, gradient.low), np.where(may_block, np.inf, gradient.high))
    return gradient
