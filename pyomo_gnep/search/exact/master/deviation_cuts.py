"""The cuts of branch and cut: at an equilibrium of an integer game, no feasible deviation lowers a player's cost.

The fall in the cost is the deviation's gain, and there are two kinds of deviation:

- A *step* s moves a player from wherever it is. With quadratic costs, whose gradients are Mx + d, its gain
  −s'(Mx + d) − s'Ms/2 is linear in the point x. The cut holds wherever the step is feasible.
- A *strategy* y replaces all of player k's variables. Its gain θ_k(x) − θ_k(y, x_−k) is linear in products of binaries.
  It gives a cut only if it is feasible whatever the rivals do.

Steps are the stronger kind where the constraints are loose or the ranges are wide, and strategies where the constraints
are tight. The second kind, and the idea of ordering items in advance, are those of Dragotto and Scatamacchia (2023).

A polynomial is a dictionary from monomials to coefficients, and a monomial is a tuple of the indices of its variables.
"""

from collections import defaultdict

import numpy as np

from pyomo_gnep.algebra.activity import activity_range
from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.expressions.polynomials import Polynomial, difference, substituted
from pyomo_gnep.games.game import Game
from pyomo_gnep.thresholds import MASTER_MIN_GAIN

from .integer_master import IntegerMaster

# With more products than this for each variable, their constraints slow the master more than their cuts help.
MAX_PRODUCTS_PER_VARIABLE = 10
# At each point, this many steps in two variables are added for each player who would deviate.
PAIR_STEPS_PER_POINT = 12
# Pairs of a player's variables are examined only if it has at most this many.
MAX_PAIRED_VARIABLES = 500


class DeviationCuts:
    """Adds the cuts of deviations to a master problem.

    `costs` holds each player's cost as a polynomial in binaries. It may be None if the costs are quadratic.
    """

    def __init__(self, game: Game, master: IntegerMaster, costs: list[Polynomial] | None) -> None:
        self._game, self._master, self._costs = game, master, costs
        self._max_magnitudes = np.maximum(-game.lb, game.ub)
        products = [monomial for cost in costs or () for monomial in cost if len(monomial) > 1]
        if game.costs.is_quadratic and len(products) > MAX_PRODUCTS_PER_VARIABLE * game.n:
            self._costs = None  # Only steps give cuts then, and they need no products.
        else:
            master.lift(products)
        # Where the costs are not quadratic, entry [k][i] holds the terms of player k's cost that depend on x_i.
        self._terms_with: list[dict[int, Polynomial]] = [defaultdict(dict) for _ in costs or ()]
        for terms_with, cost in zip(self._terms_with, [] if game.costs.is_quadratic else costs or []):
            for monomial, value in cost.items():
                for i in monomial:
                    terms_with[i][monomial] = value

    def add_initial_cuts(self, k: int) -> None:
        """Add the cuts of all of player k's unit steps, and of the swaps of two items that always gain."""
        game = self._game
        for i in np.flatnonzero((game.owner == k) & (game.lb < game.ub)).tolist():
            for sign in (1.0, -1.0):
                self._add_step_cut(k, sign * (np.arange(game.n) == i))
        if game.costs.is_quadratic and game.sizes[k] <= MAX_PAIRED_VARIABLES:
            self._add_dominance_cuts(k)

    def add_cuts_at(self, x: Array, k: int, y: Array) -> None:
        """Add the cuts for a point x from which player k would move to y: the step, the strategy and the best pairs."""
        game, own = self._game, self._game.slices[k]
        moved = x.copy()
        moved[own] = y
        self._add_step_cut(k, moved - x)
        if self._costs is not None and self._is_always_feasible(k, moved):
            cost, strategy = self._costs[k], dict(zip(range(own.start, own.stop), y.tolist()))
            gain = difference(cost, substituted(cost, strategy))
            self._master.forbid_gain(gain, MASTER_MIN_GAIN * sum(map(abs, cost.values())), [])
        if game.costs.is_quadratic and game.sizes[k] <= MAX_PAIRED_VARIABLES:
            for step in self._best_pair_steps(x, k):
                self._add_step_cut(k, step)

    def _add_step_cut(self, k: int, step: Array) -> None:
        if (literals := self._master.blocking_literals(k, step)) is not None:
            gain = self._quadratic_gain(step) if self._game.costs.is_quadratic else self._polynomial_gain(k, step)
            self._master.forbid_gain(*gain, literals)

    def _quadratic_gain(self, step: Array) -> tuple[Polynomial, float]:
        """Return the gain of a step under quadratic costs, and a bound on its rounding error.

        Where the step crosses a variable's whole range, it can start from one value only, and that is substituted.
        """
        game, costs = self._game, self._game.quadratic
        coefficients = -(step @ costs.M)
        is_known = np.abs(step) == game.ub - game.lb
        start = np.where(step < 0, game.ub, game.lb) * is_known
        gain: Polynomial = {(i,): coefficients[i] for i in np.flatnonzero(coefficients * ~is_known).tolist()}
        gain[()] = float(coefficients @ (start + step / 2) - step @ costs.d)
        magnitude = (np.abs(step) @ abs(costs.M)) @ (2 * self._max_magnitudes) + np.abs(step) @ np.abs(costs.d)
        return gain, MASTER_MIN_GAIN * float(magnitude)

    def _polynomial_gain(self, k: int, step: Array) -> tuple[Polynomial, float]:
        """Return the gain of a step that flips some of player k's binaries, and a bound on its rounding error."""
        moved = np.flatnonzero(step).tolist()
        terms = {monomial: value for i in moved for monomial, value in self._terms_with[k][i].items()}
        before = substituted(terms, {i: float(step[i] < 0) for i in moved})
        after = substituted(terms, {i: float(step[i] > 0) for i in moved})
        return difference(before, after), MASTER_MIN_GAIN * sum(map(abs, terms.values()))

    def _is_always_feasible(self, k: int, x: Array) -> bool:
        """Test whether player k's strategy in x satisfies its coupled constraints, whatever the rivals do."""
        game, constraints = self._game, self._game.constraints_of(k)
        coupled = constraints[(game.is_shared | game.depends_on_rivals)[constraints]]
        low, high = activity_range(game.constraints.A[coupled], *np.where(game.owner == k, x, [game.lb, game.ub]))
        return bool(((game.constraints.lower[coupled] <= low) & (high <= game.constraints.upper[coupled])).all())

    def _best_pair_steps(self, x: Array, k: int) -> list[Array]:
        """Return the feasible steps from x that gain most, among those that move two of player k's variables by one."""
        game, own, constraints = self._game, self._game.slices[k], self._game.constraints_of(k)
        # A unit move is a variable of the player with a sign.
        can_rise, can_fall = np.flatnonzero((x < game.ub)[own]), np.flatnonzero((x > game.lb)[own])
        variables, signs = np.r_[can_rise, can_fall], np.repeat([1.0, -1.0], [len(can_rise), len(can_fall)])
        # The moves i and j together gain what they gain singly, less the signed entry Q_ij of the Hessian.
        Q = dense(game.quadratic.M.block(own))[np.ix_(variables, variables)] * signs * signs[:, None]
        single_gains = -signs * game.costs.gradient(x)[own][variables] - Q.diagonal() / 2
        gains = np.triu(single_gains + single_gains[:, None] - Q, 1) * (variables != variables[:, None])

        values = (game.constraints.A @ x)[constraints]
        changes = dense(game.constraints.A[constraints][:, own])[:, variables] * signs
        limits = game.constraints.lower[constraints], game.constraints.upper[constraints]
        first, second = np.nonzero(gains > 0)
        for value, change, lower, upper in zip(values, changes, *limits):
            after = value + change[first] + change[second]
            is_feasible = (lower <= after) & (after <= upper)
            first, second = first[is_feasible], second[is_feasible]
        best = np.argsort(-gains[first, second], kind="stable")[:PAIR_STEPS_PER_POINT]
        return [np.bincount(own.start + variables[pair], signs[pair], game.n) for pair in np.c_[first, second][best]]

    def _add_dominance_cuts(self, k: int) -> None:
        """Require that player k takes an item only if it also takes each item that dominates it.

        An item is a variable with two values, and is taken at the upper one. It dominates another if it always costs
        less and uses no more of any constraint, so that swapping the two would be feasible and would gain.
        """
        game, costs = self._game, self._game.quadratic
        items, constraints = np.flatnonzero((game.owner == k) & (game.ub - game.lb == 1)), game.constraints_of(k)
        coupling = np.array([(np.arange(game.n) == i) @ costs.M for i in items]).reshape(len(items), game.n)
        Q = coupling[:, items]
        coupling[np.arange(len(items)), items] = 0.0
        # Enclose the cost of taking each item, over all values of the other variables.
        min_coupling, max_coupling = activity_range(coupling, game.lb, game.ub)
        own_cost = costs.d[items] + Q.diagonal() * (game.lb[items] + 0.5)
        sizes = np.abs(coupling) @ (np.abs(game.lb) + np.abs(game.ub))
        error = MASTER_MIN_GAIN * (sizes + np.abs(costs.d[items]) + np.abs(Q.diagonal()) * self._max_magnitudes[items])
        min_cost, max_cost = own_cost + min_coupling - error, own_cost + max_coupling + error

        dominates = max_cost[:, None] < min_cost
        limits = game.constraints.lower[constraints], game.constraints.upper[constraints]
        for row, lower, upper in zip(dense(game.constraints.A[constraints][:, items]), *limits):
            dominates &= ((row[:, None] <= row) | (upper == np.inf)) & ((row[:, None] >= row) | (lower == -np.inf))
        # Dominance is transitive, so a pair with a third item between them needs no cut.
        is_implied = (1.0 * dominates) @ dominates > 0
        for better, worse in items[np.argwhere(dominates & ~is_implied)].tolist():
            self._master.require_implication(worse, better)
