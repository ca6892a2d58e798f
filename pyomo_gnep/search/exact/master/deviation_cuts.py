"""The cuts that a deviation gives in a bounded integer game.

A *step* moves a player from wherever it stands, and with quadratic costs its gain is linear in the point. A *strategy*
replaces all of the player's variables, and its gain is linear in products of them. Steps are the stronger kind where
the rows are loose or the ranges are wide, and strategies where the rows are tight. The second kind, and the idea of
ordering items in advance, are those of Dragotto and Scatamacchia (2023).
"""

from collections import defaultdict

import numpy as np

from pyomo_gnep.algebra.activity import activity_range
from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.expressions.polynomials import Polynomial, difference, substituted
from pyomo_gnep.games.game import Game
from pyomo_gnep.thresholds import MASTER_MIN_GAIN

from .integer_master import IntegerMaster

PRODUCTS_PER_VARIABLE = 10  # with more, their rows slow the master more than their cuts help
PAIRS = 12  # steps in two variables that are added at each point, for each player who would move
MOST_PAIRED = 500  # variables of one player


class DeviationCuts:
    def __init__(self, game: Game, master: IntegerMaster, costs: list[Polynomial] | None) -> None:
        """`costs` are those of a game in binaries, and are needed unless it is quadratic."""
        self._game, self._master, self._costs = game, master, costs
        self._reach = np.maximum(-game.lb, game.ub)
        products = [monomial for cost in costs or () for monomial in cost if len(monomial) > 1]
        if game.costs.is_quadratic and len(products) > PRODUCTS_PER_VARIABLE * game.n:
            self._costs = None
        else:
            master.lift(products)
        # For each player and each of its variables, the terms that hold it.
        self._terms: list[dict[int, Polynomial]] = [defaultdict(dict) for _ in costs or ()]
        for terms, cost in zip(self._terms, [] if game.costs.is_quadratic else costs or []):
            for monomial, value in cost.items():
                for i in monomial:
                    terms[i][monomial] = value

    def add_first(self, k: int) -> None:
        """All unit steps, and the swaps that always pay."""
        game = self._game
        for i in np.flatnonzero((game.owner == k) & (game.lb < game.ub)).tolist():
            for sign in (1.0, -1.0):
                self._add_step(k, sign * (np.arange(game.n) == i))
        if game.costs.is_quadratic and game.sizes[k] <= MOST_PAIRED:
            self._order_items(k)

    def add_at(self, x: Array, k: int, y: Array) -> None:
        """Where the player would move to y."""
        game, own = self._game, self._game.slices[k]
        moved = x.copy()
        moved[own] = y
        self._add_step(k, moved - x)
        if self._costs is not None and self._is_always_feasible(k, moved):
            values = dict(zip(range(own.start, own.stop), y.tolist()))
            cost = self._costs[k]
            self._master.forbid(
                difference(cost, substituted(cost, values)), MASTER_MIN_GAIN * sum(map(abs, cost.values())), []
            )
        if game.costs.is_quadratic and game.sizes[k] <= MOST_PAIRED:
            for step in self._best_pairs(x, k):
                self._add_step(k, step)

    def _add_step(self, k: int, step: Array) -> None:
        if (escapes := self._master.escapes(k, step)) is not None:
            gain = self._quadratic_gain(step) if self._game.costs.is_quadratic else self._polynomial_gain(k, step)
            self._master.forbid(*gain, escapes)

    def _quadratic_gain(self, step: Array) -> tuple[Polynomial, float]:
        """With its error. Variables that the step can leave from one value only are put in."""
        game, costs = self._game, self._game.quadratic
        slopes = -(step @ costs.M)
        is_known = np.abs(step) == game.ub - game.lb
        start = np.where(step < 0, game.ub, game.lb) * is_known
        gain: Polynomial = {(i,): slopes[i] for i in np.flatnonzero(slopes * ~is_known).tolist()}
        gain[()] = float(slopes @ (start + step / 2) - step @ costs.d)
        return gain, MASTER_MIN_GAIN * float(
            (np.abs(step) @ abs(costs.M)) @ (2 * self._reach) + np.abs(step) @ np.abs(costs.d)
        )

    def _polynomial_gain(self, k: int, step: Array) -> tuple[Polynomial, float]:
        moved = np.flatnonzero(step).tolist()
        terms = {monomial: value for i in moved for monomial, value in self._terms[k][i].items()}
        before, after = (substituted(terms, {i: float(sign * step[i] > 0) for i in moved}) for sign in (-1, 1))
        return difference(before, after), MASTER_MIN_GAIN * sum(map(abs, terms.values()))

    def _is_always_feasible(self, k: int, moved: Array) -> bool:
        """Whether the player's strategy in this point meets its rows whatever the rivals do."""
        game, rows = self._game, self._game.constraints_of(k)
        rows = rows[(game.is_shared | game.depends_on_rivals)[rows]]
        least, most = activity_range(game.constraints.A[rows], *np.where(game.owner == k, moved, [game.lb, game.ub]))
        return bool(((game.constraints.lower[rows] <= least) & (most <= game.constraints.upper[rows])).all())

    def _best_pairs(self, x: Array, k: int) -> list[Array]:
        """The feasible steps by one in two variables that gain most."""
        game, own, rows = self._game, self._game.slices[k], self._game.constraints_of(k)
        can_rise, can_fall = np.flatnonzero((x < game.ub)[own]), np.flatnonzero((x > game.lb)[own])
        places, signs = np.r_[can_rise, can_fall], np.repeat([1.0, -1.0], [len(can_rise), len(can_fall)])
        Q = dense(game.quadratic.M.block(own))[np.ix_(places, places)] * signs * signs[:, None]
        single = -signs * game.costs.gradient(x)[own][places] - Q.diagonal() / 2
        gains = np.triu(single + single[:, None] - Q, 1) * (places != places[:, None])
        values, changes = (game.constraints.A @ x)[rows], dense(game.constraints.A[rows][:, own])[:, places] * signs
        first, second = np.nonzero(gains > 0)
        for value, change, lower, upper in zip(
            values, changes, game.constraints.lower[rows], game.constraints.upper[rows]
        ):
            after = value + change[first] + change[second]
            first, second = (index[(lower <= after) & (after <= upper)] for index in (first, second))
        best = np.argsort(-gains[first, second], kind="stable")[:PAIRS]
        return [np.bincount(own.start + places[pair], signs[pair], game.n) for pair in np.c_[first, second][best]]

    def _order_items(self, k: int) -> None:
        """An item that takes no more of any row than another, and is always worth more, is chosen first."""
        game, costs = self._game, self._game.quadratic
        items, rows = np.flatnonzero((game.owner == k) & (game.ub - game.lb == 1)), game.constraints_of(k)
        slopes = np.array([(np.arange(game.n) == i) @ costs.M for i in items]).reshape(len(items), game.n)
        Q = slopes[:, items]
        slopes[np.arange(len(items)), items] = 0.0
        # What it costs to take each item, at least and at most, with the others as they may be.
        least, most = activity_range(slopes, game.lb, game.ub)
        alone = costs.d[items] + Q.diagonal() * (game.lb[items] + 0.5)
        sizes = np.abs(slopes) @ (np.abs(game.lb) + np.abs(game.ub))
        error = MASTER_MIN_GAIN * (sizes + np.abs(costs.d[items]) + np.abs(Q.diagonal()) * self._reach[items])
        least, most = alone + least - error, alone + most + error
        is_better = most[:, None] < least
        for row, lower, upper in zip(
            dense(game.constraints.A[rows][:, items]), game.constraints.lower[rows], game.constraints.upper[rows]
        ):
            is_better &= ((row[:, None] <= row) | (upper == np.inf)) & ((row[:, None] >= row) | (lower == -np.inf))
        is_implied = (1.0 * is_better) @ is_better > 0
        for better, worse in items[np.argwhere(is_better & ~is_implied)].tolist():
            self._master.require_order(worse, better)
