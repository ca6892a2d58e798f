"""Shows that a nonlinear player's Lagrangian stays above its tangent plane, so that its KKT residual bounds every gain.

Let L = f + λ'c be the Lagrangian of the cost f, and r its gradient at the strategy y. If L(y + δ) ≥ L(y) + r'δ within
the bounds, then by weak duality the gain of every feasible step δ is

    f(y) − f(y + δ)  ≤  −r'δ + Σ_j |λ_j| · slack_j.

No constraint need be convex by itself, and one with a zero multiplier does not count at all. So this covers an
objective that a constraint defines, a cost that is accumulated in a state variable, and an inactive nonconvex
constraint. There are three arguments:

- The composition rules for convex functions show that L is convex.
- L is separable, and interval arithmetic settles each one-dimensional part (separable.py).
- The cost is a ratio N/D, and the second argument applies to N − tD, where t is the cost at y (Dinkelbach, 1967).
"""

from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.duality import sign_feasible
from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.fractions import most_common_divisor, range_over_box, times_divisor
from pyomo_gnep.expressions.recorded import GraphNode, compiled
from pyomo_gnep.expressions.terms import TermFamilies
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.thresholds import MAX_DENOMINATOR_RATIO

from .separable import SeparableLagrangians


def is_convex(player: NonlinearPlayer, problem: Problem, multipliers: Array) -> bool:
    """Test whether the composition rules show the Lagrangian with these multipliers to be convex."""
    forms = player.curvature_forms(problem)
    if forms is None:
        return False
    nonlinear_multipliers = sign_feasible(multipliers, problem.lower, problem.upper)[player.linear_count :].tolist()
    weighted = (form * multiplier for form, multiplier in zip(forms[1:], nonlinear_multipliers) if multiplier)
    return bool(reduce(add, weighted, forms[0]).is_convex())


def separable_bound(player: NonlinearPlayer, problem: Problem, at: Response, multipliers: Array, gap: float) -> float:
    """Bound what the player can still gain from `at.y` by the second or third argument, or return infinity.

    `gap` is the maximum, over the bounds, of the right-hand side of the inequality above.
    """
    try:
        return _separable_bound(player, problem, at, sign_feasible(multipliers, problem.lower, problem.upper), gap)
    except (Unsupported, RecursionError):
        return np.inf


def _separable_bound(player: NonlinearPlayer, problem: Problem, at: Response, multipliers: Array, gap: float) -> float:
    """Return `gap` if the Lagrangian stays above its tangent plane, and otherwise try the argument for a ratio.

    For a denominator D, the function h(z) = (f(z) − f(y)) · D(z)/D(y) is zero at y, with the same gradient as f there.
    If the Lagrangian with h in place of f stays above its tangent plane, then −h(z) ≤ gap for every feasible z. Hence

        f(y) − f(z)  ≤  gap / min_z (D(z)/D(y)),    provided that this minimum over the bounds is positive.
    """
    y, box, n, rivals = at.y, player.box(problem), len(at.y), problem.rivals.value
    is_free = box[0] < box[1]
    inputs = [GraphNode("input", i) if is_free[i] else value for i, value in enumerate(y.tolist())]
    player.clock.work += 3000 + 10 * player.formulas.tape.instruction_count
    cost_terms, constraints = player.formulas.tape.run([inputs, rivals.tolist()])
    cost = reduce(add, cost_terms, GraphNode("sum", 0.0))
    gradient, G = player.derivatives(problem, y)
    factors, residual = np.r_[1.0, multipliers[player.linear_count :]][None], gradient + multipliers @ G

    def is_above_tangent(objective: GraphNode) -> bool:
        # The test takes a game. This one has a single player, who owns every variable and uses every function.
        terms = TermFamilies.of(compiled([objective, *constraints], sparse.csr_array((0, n))))
        lagrangian = SeparableLagrangians(terms, np.ones(factors.shape), np.zeros(n, int), is_free, player.clock)
        tolerated = problem.tolerated_gradient(at)
        return bool(lagrangian.is_above_tangent(y, box, factors, residual, tolerated, np.ones(1, bool))[0])

    if is_above_tangent(cost):
        return gap
    denominator = most_common_divisor(cost)
    if denominator is None:
        return np.inf
    denominator_at_y = float(range_over_box(denominator, y, y, {}).high)
    min_ratio = float((range_over_box(denominator, *box, {}) * (1 / denominator_at_y)).low) if denominator_at_y else 0.0
    if not min_ratio * MAX_DENOMINATOR_RATIO > 1:
        return np.inf
    cost_at_y = float(player.formulas.terms_at(y, rivals).sum())
    h = times_divisor(cost - cost_at_y, denominator) * (1 / denominator_at_y)
    return gap / min_ratio if is_above_tangent(h) else np.inf
