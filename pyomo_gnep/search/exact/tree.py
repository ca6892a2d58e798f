"""The tree of the exact search of a linear-quadratic game, which branches on the active set.

A node fixes some bounds and rows as active, at a named limit, or as strictly inactive with zero multipliers. What is
left of the first-order conditions is a linear program, with no big-M. Every equilibrium lies in the leaf of its own
active set, so a node may be dropped when

- the program is infeasible, by a Farkas certificate that is checked;
- a player's Hessian has a negative direction that only inactive constraints could block (the second-order condition);
- a variable that no row restricts would gain by jumping to its other bound, or an integer by a unit step.

A leaf is a polyhedron of first-order points, and cells.py settles it with best-response cuts. Where monotonicity
leaves one point for each choice of the integers, that point is solved for directly.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense, null_space, row_max
from pyomo_gnep.certify.prices import separate_prices
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.scaling import implied_bounds
from pyomo_gnep.search.candidates import Candidate
from pyomo_gnep.search.first_order.monotone import first_order_point, is_strongly_monotone
from pyomo_gnep.search.state import Search
from pyomo_gnep.subsolvers.highs import LinearProgram

from .cells import LP_ERROR, Cells, Cut, Doubts

OPEN, LOWER, UPPER, INACTIVE, FIXED = range(5)
VIOLATION = LP_ERROR  # an LP's point that is this near to complementarity, or to an integer, has reached it
NEGATIVE = 1e-9  # an eigenvalue below minus this, relative to the Hessian, rules a face out
CUT_SLACK = 100 * LP_ERROR  # on the slope that rules out a jump or a step, so that no tie is cut off
DEPENDENT = 1e-14  # a singular value of the blocking rows; one that is kept in doubt only spares a face

# The order of branching, which affects only the size of the tree.
OPEN_INFLUENCE = 1e-3  # what a variable that is still open counts for, beside a decided one
LEAST_INFLUENCE = 1e-6  # so that the violation ranks the variables on which nothing depends
LEAST_VIOLATION, MOST_VIOLATION = 0.5, 1e3  # so that the influence still counts at either extreme
CONCAVE_PRIORITY = 3.0  # such a variable usually has two branches, not three
ROW_PRIORITY = 1e9  # above that of any variable


@dataclass(frozen=True, eq=False)
class Node:
    states: Array  # of the variables, and then the rows
    lb: Array
    ub: Array  # the bounds, narrowed for the integers
    cuts: tuple[Cut, ...] = ()


class Tree:
    def __init__(self, search: Search, variational: bool) -> None:
        """A variational tree has one multiplier for each row; the other kind, one for each player and row."""
        game = self._game = search.game
        self.variational = variational
        self.doubts = Doubts()
        G = dense(game.rows.A)
        if variational:
            self._priced_row = np.arange(len(G))
            E = dense(game.price_matrix(G, search.weights))
        else:
            _, self._priced_row, E = separate_prices(game, G)
        self._M, self._G = game.quadratic.M.dense(), G
        conditions = np.hstack([self._M, dense(E).T])
        self._size = np.where(conditions.any(axis=1), row_max(conditions), 1.0)
        matrix = np.vstack([conditions / self._size[:, None], np.hstack([G, np.zeros((len(G), E.shape[0]))])])

        ub = _needed_upper_bounds(game)
        self._lower, self._upper = np.r_[game.lb, game.rows.lower], np.r_[ub, game.rows.upper]
        unpriced = np.r_[game.integer, game.binds.sum(axis=0) == 0]
        endless = np.isinf(self._lower) & np.isinf(self._upper)
        states = np.select([unpriced | (self._lower == self._upper), endless], [FIXED, INACTIVE], OPEN)
        self.root = Node(states.astype(np.int8), game.lb, ub)

        self._curvature = self._M.diagonal() * ~game.is_price  # a market has no second-order condition
        self._rests = [np.ones(len(states), bool), np.ones(len(states), bool)]
        self._rests[0][game.prices], self._rests[1][game.prices] = game.markets.rests_low, game.markets.rests_high
        self._influence = np.abs(self._M)
        self._unrestricted = ~dense(E).any(axis=0)
        # A concave variable stays at a bound only if its slope there outweighs the curvature up to the other.
        jump = np.where(self._unrestricted & (self._curvature < 0), -self._curvature * (game.ub - game.lb) / 2, 0.0)
        self._least_multiplier = np.where(np.isfinite(jump), np.maximum(jump - CUT_SLACK, 0.0), 0.0)
        self._nonconvex = np.flatnonzero(~search.judge.responders.convexity[0]).tolist()
        self._second_order: dict[tuple[int, bytes], bool] = {}
        lower, upper, lb, ub = self._limits(self.root)
        self._program = LinearProgram(matrix, lower, upper, lb, ub, search.clock)
        self._cells = Cells(search, self._program, self.doubts)
        self._search, self._clock = search, search.clock
        # Newton's method lets a condition push against any bound, so its point may be no solution where one is hard.
        is_hard = (np.isfinite([self._lower, self._upper]) & ~np.array(self._rests)).any()
        self._is_monotone = variational and not is_hard and is_strongly_monotone(search)

    def visit(self, stack: list[Node]) -> list[Candidate]:
        """Replace the last node by its children, and return the points met on the way."""
        node = stack.pop()
        program = self._program
        self._clock.work += 100
        program.keep_rows(len(node.states))
        lower, upper, lb, ub = self._limits(node)
        program.set_limits(lower, upper, lb, ub)
        integers_chosen = (node.lb == node.ub)[self._game.integer].all()
        if integers_chosen and not (node.states == OPEN).any():
            parts, points = self._cells.settle(node.cuts)
            stack += [replace(node, cuts=cuts) for cuts in parts]
            return points
        solution = program.minimise()
        if solution is None and program.conflict is not None:
            return []
        # Where the solver failed, branching goes on without its guidance.
        point = np.zeros(program.A.shape[1]) if solution is None else solution.x
        if self._is_monotone and integers_chosen and (node.states == self.root.states).all():
            only = first_order_point(self._search, np.clip(point[: self._game.n], node.lb, node.ub))
            if only is not None:
                return [self._cells.settle_point(only)]
        children, violation = self._branch(node, point)
        stack += children
        return [Candidate(point[: self._game.n])] if solution is not None and violation <= VIOLATION else []

    def _limits(self, node: Node) -> tuple[Array, Array, Array, Array]:
        """Of the program's rows, which are the slopes and then the game's rows, and of its columns (x, λ)."""
        game, states, n = self._game, node.states, self._game.n
        lower, upper = np.concatenate([node.lb, self._lower[n:]]), np.concatenate([node.ub, self._upper[n:]])
        at_lower, at_upper = states == LOWER, states == UPPER
        unsure, fixed = states == OPEN, states == FIXED
        pushes_down = np.where((at_lower | fixed | (unsure & (lower > -np.inf))) & self._rests[0], np.inf, 0.0)
        pushes_up = np.where((at_upper | fixed | (unsure & (upper < np.inf))) & self._rests[1], np.inf, 0.0)
        lower, upper = np.where(at_upper, upper, lower), np.where(at_lower, lower, upper)
        least = np.where(at_lower[:n], self._least_multiplier, -pushes_up[:n])
        most = np.where(at_upper[:n], -self._least_multiplier, pushes_down[:n])
        if game.integer.any():
            stepping = game.integer & self._unrestricted
            can_rise = stepping & ((node.ub < game.ub) | np.isinf(game.ub))
            can_fall = stepping & ((node.lb > game.lb) | np.isinf(game.lb))
            least = np.where(can_rise, -self._curvature / 2 - CUT_SLACK, least)
            most = np.where(can_fall, self._curvature / 2 + CUT_SLACK, most)
        d = game.quadratic.d
        return (
            np.concatenate([(least - d) / self._size, lower[n:]]),
            np.concatenate([(most - d) / self._size, upper[n:]]),
            np.concatenate([lower[:n], -pushes_down[n:][self._priced_row]]),
            np.concatenate([upper[:n], pushes_up[n:][self._priced_row]]),
        )

    def _branch(self, node: Node, point: Array) -> tuple[list[Node], float]:
        """The children, with the one nearest to the point last, and how far the point is from complementarity."""
        unsettled = self._game.integer & (node.lb < node.ub)
        if unsettled.any():
            return _halves(node, point[: self._game.n], unsettled), np.inf
        distances = self._distances(point)
        violations = np.minimum(np.minimum(distances[LOWER], distances[UPPER]), distances[INACTIVE])
        j = self._choose(node, violations)
        children = []
        for state in sorted(distances, key=lambda state: -distances[state][j]):
            states = node.states.copy()
            states[j] = state
            if np.isfinite(distances[state][j]) and (state != INACTIVE or self._meets_second_order(states, j)):
                children.append(replace(node, states=states))
        return children, float(violations[node.states == OPEN].max())

    def _distances(self, point: Array) -> dict[int, Array]:
        """How far each variable and row is from each state, which is infinite if it cannot take that state."""
        n, rows = self._game.n, len(self._G)
        x, prices = point[:n], point[n:]
        values = np.concatenate([x, self._G @ x])
        residual = self._program.A[:n] @ point * self._size + self._game.quadratic.d
        down = np.concatenate([np.maximum(residual, 0), np.bincount(self._priced_row, np.maximum(-prices, 0), rows)])
        up = np.concatenate([np.maximum(-residual, 0), np.bincount(self._priced_row, np.maximum(prices, 0), rows)])
        inactive = down + up
        inactive[:n] += np.where(self._unrestricted & (self._curvature < -NEGATIVE), np.inf, 0.0)
        return {LOWER: values - self._lower + up, UPPER: self._upper - values + down, INACTIVE: inactive}

    def _choose(self, node: Node, violations: Array) -> int:
        """Rows first. Then a variable with few branches, far from complementarity, that the decided ones depend on."""
        n = self._game.n
        decided = (node.states[:n] != OPEN).astype(float)
        influence = (OPEN_INFLUENCE + decided) @ self._influence + LEAST_INFLUENCE
        priority = np.minimum(violations, MOST_VIOLATION) + LEAST_VIOLATION
        priority[:n] *= influence * np.where(self._curvature < 0, CONCAVE_PRIORITY, 1.0)
        priority[n:] += ROW_PRIORITY
        return int(np.where(node.states == OPEN, priority, -1.0).argmax())

    def _meets_second_order(self, states: Array, changed: int) -> bool:
        game, n = self._game, self._game.n
        for k in self._nonconvex:
            is_affected = game.owner[changed] == k if changed < n else game.binds[k, changed - n]
            if not is_affected:
                continue
            own, rows = game.slices[k], game.rows_of(k)
            free, blocking = states[own] == INACTIVE, states[n + rows] != INACTIVE
            key = k, free.tobytes() + blocking.tobytes()
            if key not in self._second_order:
                Q = self._M[own, own][free][:, free]
                within = null_space(self._G[rows[blocking], own][:, free], DEPENDENT)
                least = np.linalg.eigvalsh(within.T @ Q @ within).min(initial=0.0)
                self._second_order[key] = least >= -NEGATIVE * max(np.abs(Q).max(initial=0.0), 1.0)
            if not self._second_order[key]:
                return False
        return True


def _needed_upper_bounds(game: Game) -> Array:
    """An upper bound that the rows and the lower bounds imply would only double the leaves."""
    _, implied = implied_bounds(game.rows, game.owner, game.lb, np.full(game.n, np.inf))
    redundant = ~game.integer & ~game.is_price & (implied <= game.ub) & (game.lb < game.ub)
    return np.where(redundant, np.inf, game.ub)


def _halves(node: Node, x: Array, unsettled: Array) -> list[Node]:
    """Split the range of the most fractional integer. The half that is nearer to x comes last."""
    i = int(np.where(unsettled, np.abs(x - np.round(x)), -1).argmax())
    cut = np.clip(np.floor(x[i] + VIOLATION), node.lb[i], node.ub[i] - 1)
    which = np.arange(len(x)) == i
    above = replace(node, lb=np.where(which, cut + 1, node.lb))
    below = replace(node, ub=np.where(which, cut, node.ub))
    return [above, below] if x[i] - cut < 0.5 else [below, above]
