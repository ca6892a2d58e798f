"""Weak duality: if a player's Lagrangian stays above its tangent at a point, the residual there bounds every gain.

No row need be convex by itself, and one with no price does not count at all. So this covers an objective variable, a
cost that is carried as a state, and a nonconvex row that is slack. Three arguments can show it:

- the rules of curvature show that the Lagrangian is convex;
- it is separable, and intervals settle each part (separable.py);
- the cost is N/D, and N − tD is separable, where t is the cost at the point (Dinkelbach, 1967).
"""

from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.duality import sign_feasible
from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.fractions import commonest_divisor, range_over_box, times_divisor
from pyomo_gnep.expressions.terms import Node, Terms
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.thresholds import MAX_DENOMINATOR_RATIO

from .separable import Separable


def is_convex(player: NonlinearPlayer, problem: Problem, prices: Array) -> bool:
    shapes = player.curvature_forms(problem)
    if shapes is None:
        return False
    on_curved = sign_feasible(prices, problem.lower, problem.upper)[player.linear_count :].tolist()
    priced = (row * price for row, price in zip(shapes[1:], on_curved) if price)
    return bool(reduce(add, priced, shapes[0]).is_convex())


def separable_bound(player: NonlinearPlayer, problem: Problem, at: Response, prices: Array, gap: float) -> float:
    """The bound that follows from the residual's `gap` at this strategy. Infinite if none is shown."""
    try:
        return _separable_gap(player, problem, at, sign_feasible(prices, problem.lower, problem.upper), gap)
    except (Unsupported, RecursionError):
        return np.inf


def _separable_gap(player: NonlinearPlayer, problem: Problem, at: Response, prices: Array, gap: float) -> float:
    y, box, n, p = at.y, player.box(problem), len(at.y), problem.rivals.value
    is_movable = box[0] < box[1]
    inputs = [Node("input", i) if is_movable[i] else value for i, value in enumerate(y.tolist())]
    player.clock.work += 3000 + 10 * player.formulas.tape.steps
    terms, rows = player.formulas.tape.run([inputs, p.tolist()])
    cost = reduce(add, terms, Node("sum", 0.0))
    slope, G = player.derivatives(problem, y)
    factors, residual = np.r_[1.0, prices[player.linear_count :]][None], slope + prices @ G

    def is_least(function: Node) -> bool:
        parts = Terms([function, *rows], n)
        lagrangian = Separable(
            parts, np.ones(factors.shape), sparse.eye_array(n, format="csr"), np.zeros(n, int), is_movable, player.clock
        )
        return bool(
            lagrangian.is_above_tangent(y, box, factors, residual, problem.tolerated_gradient(at), np.ones(1, bool))[0]
        )

    if is_least(cost):
        return gap
    divisor = commonest_divisor(cost)
    if divisor is None:
        return np.inf
    here = float(range_over_box(divisor, y, y, {}).high)
    least_share = float((range_over_box(divisor, *box, {}) * (1 / here)).low) if here else 0.0
    if not least_share * MAX_DENOMINATOR_RATIO > 1:
        return np.inf
    level = float(player.formulas.terms_at(y, p).sum())
    return gap / least_share if is_least(times_divisor(cost - level, divisor) * (1 / here)) else np.inf
