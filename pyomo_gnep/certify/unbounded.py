"""A short proof that there is no equilibrium: some player has no best response, whatever the others do."""

from dataclasses import dataclass

import numpy as np

from pyomo_gnep.algebra.duality import dual_bound, sign_feasible
from pyomo_gnep.algebra.matrices import Array, entries
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.boxes import Boxes, domain_of
from pyomo_gnep.expressions.enclosures import Domain, Enclosure
from pyomo_gnep.expressions.intervals import Intervals
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.subsolvers.highs import LinearProgram
from pyomo_gnep.thresholds import FEASIBILITY_TOL, UNBOUNDED_RAY_DISTANCES

from .certifier import Certifier
from .verdict import Verdict

MOST_VARIABLES = 200  # of a nonlinear player


@dataclass(frozen=True)
class UnboundedRay:
    """A player who can always do better by going further."""

    player: int
    is_unbounded: bool  # or else its payoff may only approach a limit


def find_unbounded_ray(judge: Certifier, verdict: Verdict) -> UnboundedRay | None:
    """Among the deviators of the verdict."""
    for k in verdict.deviators:
        player, ray = judge.oracles[k].player, verdict.responses[k].ray
        if isinstance(player, QuadraticPlayer):
            if ray is not None and _falls_everywhere(judge, k, player, ray):
                return UnboundedRay(k, is_unbounded=True)
        elif ray is not None and _is_isolated(judge, k):
            return UnboundedRay(k, is_unbounded=True)
        elif (found := _never_stationary(judge, k)) is not None:
            return found
    return None


def _is_isolated(judge: Certifier, k: int) -> bool:
    game, rows = judge.game, judge.oracles.constraints_of(k)
    has_rivals = abs(judge.oracles.formulas(k)[1]).sum() > 0
    return not has_rivals and not (game.is_shared | game.depends_on_rivals)[rows].any()


def _falls_everywhere(judge: Certifier, k: int, player: QuadraticPlayer, ray: Array) -> bool:
    curvature, error = player.curvatures(ray[:, None])
    if curvature[0] < -error[0]:
        return True
    # The cost is linear along the ray. Its slope there is linear in x, so maximise it over the feasible set.
    game, own, linear = judge.game, judge.game.slices[k], judge.game.constraints.A.shape[0]
    M, d, A = game.quadratic.M, game.quadratic.d, game.constraints.A
    slope = ray @ M.direct[own] + (0.0 if M.left is None else ray @ M.left[own] @ M.right)
    lower, upper, size = game.constraints.lower[:linear], game.constraints.upper[:linear], np.abs(slope).max() or 1.0
    steepest = LinearProgram(A, lower, upper, game.lb, game.ub, judge.clock).minimise(-slope / size)
    if steepest is None:
        return False
    # The solver's prices bound that maximum, however well it solved.
    prices = sign_feasible(steepest.multipliers * size, lower, upper)
    zero_tol = FEASIBILITY_TOL * (np.abs(prices) @ abs(A))
    bound = dual_bound(-slope, A, prices, (game.lb, game.ub), (lower, upper), zero_tol=zero_tol)
    constants = ray * d[own]
    return bool(bound.total + constants.sum() < -FEASIBILITY_TOL * (bound.magnitude + np.abs(constants).sum()))


def _never_stationary(judge: Certifier, k: int) -> UnboundedRay | None:
    """Whether the cost is defined and falls, at every point, in a direction that nothing blocks."""
    game, own = judge.game, judge.game.slices[k]
    can_rise, can_fall = np.isinf(game.ub[own]), np.isinf(game.lb[own])
    if not (can_rise | can_fall).any() or game.sizes[k] > MOST_VARIABLES:
        return None
    rows = judge.oracles.constraints_of(k)
    linear = rows[rows < game.constraints.A.shape[0]]
    positions, columns, slopes = entries(game.constraints.A[linear][:, own])
    has_lower, has_upper = (
        np.isfinite(game.constraints.lower[linear])[positions],
        np.isfinite(game.constraints.upper[linear])[positions],
    )
    can_rise[columns[np.where(slopes > 0, has_upper, has_lower)]] = False
    can_fall[columns[np.where(slopes > 0, has_lower, has_upper)]] = False
    try:
        everywhere = _slopes(judge, k, Boxes.from_bounds(game.lb[own], game.ub[own], game.integer[own]))
    except Unsupported:
        return None
    if everywhere is None:
        return None
    rises, falls = can_rise & (everywhere.high[:, 0] < 0), can_fall & (everywhere.low[:, 0] > 0)
    for i in np.flatnonzero(rises | falls).tolist():
        paces = _paces(judge, k, i, 1.0 if rises[i] else -1.0)
        if (paces >= 0).all():
            return UnboundedRay(k, is_unbounded=bool(paces[1] >= paces[0] / 2 > 0))  # as a logarithm, or faster
    return None


def _paces(judge: Certifier, k: int, i: int, sign: float) -> Array:
    """The least fall of the cost for a relative step outwards, at each of the distances; negative if it may rise."""
    game, own = judge.game, judge.game.slices[k]
    far = Boxes.from_bounds(game.lb[own], game.ub[own], game.integer[own])[np.zeros(len(UNBOUNDED_RAY_DISTANCES), int)]
    far.low[i] = far.high[i] = sign * UNBOUNDED_RAY_DISTANCES
    slopes = _slopes(judge, k, far)
    if slopes is None:
        return np.full(len(UNBOUNDED_RAY_DISTANCES), -1.0)
    return -(slopes.high[i] if sign > 0 else -slopes.low[i]) * UNBOUNDED_RAY_DISTANCES


def _slopes(judge: Certifier, k: int, boxes: Boxes) -> Intervals | None:
    """Against any rivals; infinite both ways for a variable in a curved row. None unless the cost is defined."""
    game, (formulas, matrix) = judge.game, judge.oracles.formulas(k)
    rivals = Intervals.image(matrix, game.lb[:, None], game.ub[:, None])
    constants = [Enclosure.affine(rivals[j], rivals[j], np.zeros(len(boxes.low))) for j in range(matrix.shape[0])]
    terms, rows = formulas.enclosures(boxes.variables(), constants)
    if (domain_of(terms, boxes) > Domain.EDGE).any():
        return None
    slopes = sum((term.gradient for term in terms), Intervals.of(np.zeros(boxes.low.shape)))
    for row in rows:
        is_mentioned = row.gradient.magnitude.high > 0
        slopes = Intervals(np.where(is_mentioned, -np.inf, slopes.low), np.where(is_mentioned, np.inf, slopes.high))
    return slopes
