"""Derives bounds on a player's variables that every best response meets.

A global solver needs finite bounds to prove optimality, and tighter bounds allow smaller big-M coefficients. Some come
from the constraints. Others come from the cost: if the current strategy y₀ is feasible, every best response lies in the
level set {y : f(y) ≤ f(y₀)}. Most bounds are rounded outwards generously, so that rounding error cuts nothing off.
"""

import numpy as np

from pyomo_gnep.algebra.definiteness import spectrum
from pyomo_gnep.algebra.matrices import Array, dense, entries
from pyomo_gnep.expressions.boxes import Boxes, may_be_feasible
from pyomo_gnep.expressions.enclosures import Enclosure
from pyomo_gnep.games.constraints import SHARED, Constraints
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.players.quadratic import QuadraticPlayer
from pyomo_gnep.responses.problem import Problem
from pyomo_gnep.thresholds import INTERVAL_INFINITY, SOLVER_MAX_VALUE

# Upper bounds that come from the cost are propagated through the constraints this many times.
UPPER_BOUND_PROPAGATION_PASSES = 2
# Missing bounds are sought by interval arithmetic, or from the inverse Hessian, only for up to this many variables.
MAX_BOUND_DERIVATION_VARIABLES = 60


def best_response_bounds(player: Player, problem: Problem) -> tuple[Array, Array]:
    """Return lb and ub, tightened where the constraints or the cost imply it."""
    cost_ub = player.ub
    has_level_set = isinstance(player, QuadraticPlayer) and player.deviation(problem, problem.y) is not None
    if isinstance(player, QuadraticPlayer) and has_level_set:
        cost_ub = _propagate_upper_bounds(
            player, problem, np.minimum(cost_ub, _separable_upper_bounds(player, problem))
        )
    if len(player.lb) > MAX_BOUND_DERIVATION_VARIABLES or (player.ub - player.lb <= SOLVER_MAX_VALUE).all():
        return player.lb, cost_ub
    box = player.bounding_box(problem)
    if not len(box):
        return player.lb, player.ub
    if isinstance(player, NonlinearPlayer) and player.has_nonlinear_constraints:
        box = _without_infeasible_tails(box, player, problem)
    lb, ub = box.low[:, 0], np.minimum(box.high[:, 0], cost_ub)
    if isinstance(player, QuadraticPlayer) and has_level_set:
        low, high = _ellipsoid_bounds(dense(player.Q), problem)
        lb, ub = np.maximum(lb, np.floor(low)), np.minimum(ub, np.ceil(high))
    # A derived bound beyond the solvers' numerical range is of no use, so the original one is kept.
    return np.where(lb > -SOLVER_MAX_VALUE, lb, player.lb), np.where(ub < SOLVER_MAX_VALUE, ub, player.ub)


def _separable_upper_bounds(player: QuadraticPlayer, problem: Problem) -> Array:
    """Return upper bounds on the level set of f(y) = c'y + ½ y'Qy, if no term Q_ij y_i y_j can be negative.

    Then f(y) ≥ Σ_i p_i(y_i), where p_i(t) = c_i t + ½ Q_ii t². Let m_i minimise p_i within its bounds. In the level
    set, no p_i exceeds its minimum by more than S = f(y₀) − Σ_i p_i(m_i), and so

        y_i − m_i  ≤  min(√(2S / Q_ii),  S / |p_i'(m_i)|).
    """
    rows, columns, values = entries(player.Q)
    diagonal, c = player.Q.diagonal(), problem.gradient - player.Q @ problem.y
    lb, ub = player.lb, player.ub
    if ((rows != columns) & ((values < 0) | (lb[rows] < 0))).any() or (diagonal < 0).any():
        return ub
    minimiser = np.clip(np.where(diagonal > 0, -c / diagonal, np.where(c < 0, np.inf, -np.inf)), lb, ub)
    minimiser = np.where((diagonal == 0) & (c == 0), problem.y, minimiser)
    surplus = problem.y @ (c + player.Q @ problem.y / 2) - minimiser @ (c + diagonal * minimiser / 2)
    radius = np.fmin(np.sqrt(2 * surplus / diagonal), surplus / np.abs(c + diagonal * minimiser))
    derived = np.ceil(minimiser + 2 * radius + 1)
    return np.where(derived < SOLVER_MAX_VALUE, derived, ub)


def _propagate_upper_bounds(player: QuadraticPlayer, problem: Problem, ub: Array) -> Array:
    """Tighten the upper bounds through the linear constraints.

    That reaches variables with no cost of their own. For example, a bound on the stock implies one on the orders.
    """
    constraints = Constraints(player.A, problem.lower, problem.upper, np.full(player.linear_count, SHARED))
    for _ in range(UPPER_BOUND_PROPAGATION_PASSES if (ub < player.ub).any() else 0):
        implied = constraints.implied_bounds(np.zeros(len(ub), int), player.lb, ub)[1]
        ub = np.minimum(ub, np.ceil(implied + np.abs(implied) + 1))
    return ub


def _ellipsoid_bounds(Q: Array, problem: Problem) -> tuple[Array, Array]:
    """Return lower and upper bounds on the level set, which are infinite unless Q is safely positive definite.

    With g as the gradient at y₀, the level set is an ellipsoid with the centre y₀ − Q⁻¹g. Its half-width along variable
    i is √(g'Q⁻¹g · (Q⁻¹)_ii).
    """
    eigenvalues = spectrum(Q).values
    if eigenvalues[0] <= eigenvalues[-1] / SOLVER_MAX_VALUE:
        return np.full(len(Q), -np.inf), np.full(len(Q), np.inf)
    inverse = np.linalg.inv(Q)
    centre = problem.y - inverse @ problem.gradient
    radius = 1 + np.sqrt(problem.gradient @ inverse @ problem.gradient * inverse.diagonal())
    return centre - radius, centre + radius


def _without_infeasible_tails(box: Boxes, player: NonlinearPlayer, problem: Problem) -> Boxes:
    """Shrink the box where interval arithmetic shows that the nonlinear constraints cannot hold far out.

    Each huge or missing upper bound becomes the least R among 1, 4, …, 4¹¹ for which y_i ≥ R is infeasible, if there is
    one. Lower bounds are treated likewise.
    """
    n, linear_count, cutoffs = len(player.lb), player.linear_count, 4.0 ** np.arange(12)
    rivals = [Enclosure.constant(value, n) for value in problem.rivals.value[:, None]]
    low, high = box.low.copy(), box.high.copy()
    for ends, sign in ((high, 1.0), (low, -1.0)):
        for i in np.flatnonzero(sign * ends[:, 0] > SOLVER_MAX_VALUE).tolist():
            tails = Boxes(low.repeat(len(cutoffs), axis=1), high.repeat(len(cutoffs), axis=1), player.integer)
            far_ends = np.full(len(cutoffs), sign * INTERVAL_INFINITY)
            tails.low[i], tails.high[i] = np.sort([sign * cutoffs, far_ends], axis=0)
            values = player.formulas.enclosures(tails.variables(), rivals)[1]
            is_infeasible = ~may_be_feasible(values, problem.lower[linear_count:], problem.upper[linear_count:], tails)
            if is_infeasible.any():
                ends[i] = sign * cutoffs[is_infeasible.argmax()]
    return Boxes(low, high, player.integer) if (low <= high).all() else box
