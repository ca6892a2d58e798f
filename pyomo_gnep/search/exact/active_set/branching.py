"""Splits nodes of the exact search: the integers' ranges first, and then the states of the rows and the variables."""

import numpy as np

from pyomo_gnep.algebra.definiteness import spectrum
from pyomo_gnep.algebra.matrices import Array, dense, null_space
from pyomo_gnep.thresholds import LP_ERROR, TREE_NEGATIVE_CURVATURE, TREE_RANK_TOL

from .nodes import INACTIVE, LOWER, OPEN, UPPER, Nodes
from .relaxation import Relaxation

VIOLATION = LP_ERROR  # a point that is this near to complementarity, or to an integer, has reached it

# The order of branching, which affects only the size of the tree.
OPEN_INFLUENCE = 1e-3  # what a variable that is still open counts for, beside a decided one
LEAST_INFLUENCE = 1e-6  # so that the violation ranks the variables on which nothing depends
INFLUENCE_POWER = 0.6  # against the violation's 1
LEAST_VIOLATION, MOST_VIOLATION = 0.05, 1e3  # so that the influence still counts at either extreme
CONCAVE_PRIORITY = 3.0  # such a variable usually has two branches, not three
ROW_PRIORITY = 1e9  # above that of any variable
NARROW = 3  # an integer's range
WIDEST = 1e3  # a wider range of an integer is split at the node's point, and not in the middle

CHOICES = np.array([LOWER, UPPER, INACTIVE], np.int8)


class Branching:
    def __init__(self, relaxation: Relaxation, nonconvex: list[int], follows_points: bool = False) -> None:
        """`follows_points` splits where a node's point is violated, if anywhere, so that a bound there must rise."""
        self._follows_points = follows_points
        self._relaxation, self._game = relaxation, relaxation.game
        self._M, self._G = self._game.quadratic.M.dense(), dense(self._game.constraints.A)
        self._influence = np.abs(self._M)
        self._rows_priced = 1.0 * (relaxation.priced_row[:, None] == np.arange(len(self._G)))
        # For each player who is not convex: its variables and rows, and the verdicts on their states so far.
        binds = dense(self._game.incidence) > 0
        self._concerns = {k: np.r_[self._game.owner == k, binds[k]] for k in nonconvex if self._game.sizes[k]}
        self._second_order: dict[int, dict[bytes, bool]] = {k: {} for k in nonconvex}

    def children(self, nodes: Nodes, points: Array) -> tuple[Nodes, Array]:
        """With the nearest to each node's point last; and which of the points meet all first-order conditions."""
        has_choice = np.asarray((self._game.integer & (nodes.lb < nodes.ub)).any(axis=1))
        if self._follows_points:
            # Halving a wide range would repeat the choice of the states in each half.
            is_narrow = (self._game.integer & (nodes.lb < nodes.ub) & (nodes.ub - nodes.lb <= NARROW)).any(axis=1)
            has_choice &= is_narrow | ~(nodes.states == OPEN).any(axis=1)
        is_met, parts = np.zeros(len(nodes), bool), []
        if has_choice.any():
            parts.append(self._halves(nodes[has_choice], points[has_choice, : self._game.n]))
        if not has_choice.all():
            children, is_met[~has_choice] = self._by_states(nodes[~has_choice], points[~has_choice])
            parts.append(children)
        return Nodes.joined(parts), is_met

    def _halves(self, nodes: Nodes, x: Array) -> Nodes:
        """Halve the range that moves the slopes most."""
        game, each = self._game, np.arange(len(nodes))
        width = nodes.ub - nodes.lb
        score = np.minimum(width, WIDEST) * (self._influence.sum(axis=0) + LEAST_INFLUENCE)
        i = np.where(game.integer & (width > 0), score, -1).argmax(axis=1)
        lb, ub, value = nodes.lb[each, i], nodes.ub[each, i], x[each, i]
        cut = np.clip(np.floor(np.where(ub - lb < WIDEST, (lb + ub) / 2, value + VIOLATION)), lb, ub - 1)
        children = nodes[np.repeat(each, 2)]
        is_below_nearer = value - cut < 0.5
        children.ub[2 * each + is_below_nearer, i] = cut
        children.lb[2 * each + ~is_below_nearer, i] = cut + 1
        return children

    def _by_states(self, nodes: Nodes, points: Array) -> tuple[Nodes, Array]:
        distances = self._distances(points)
        violations = np.where(nodes.states == OPEN, distances.min(axis=0), 0.0)
        chosen = self._choose(nodes, violations)
        distances = distances[:, np.arange(len(nodes)), chosen].T
        order = np.argsort(-distances, axis=1, kind="stable")
        which, rank = np.nonzero(np.isfinite(np.take_along_axis(distances, order, axis=1)))
        children, changed, states = nodes[which], chosen[which], CHOICES[order[which, rank]]
        children.states[np.arange(len(which)), changed] = states
        is_kept = states != INACTIVE
        is_kept[~is_kept] = self._meet_second_order(children.states[~is_kept], changed[~is_kept])
        return children[is_kept], violations.max(axis=1) <= VIOLATION

    def _distances(self, points: Array) -> Array:
        """How far each variable and row is from each of the choices, which is infinite if it cannot take that one."""
        relaxation, n = self._relaxation, self._game.n
        x, prices, slopes, rows = np.split(points, np.cumsum([n, len(self._rows_priced), n]), axis=1)
        values, residual = np.hstack([x, rows]), slopes * relaxation.slope_size + self._game.quadratic.d
        down = np.hstack([np.maximum(residual, 0), np.maximum(-prices, 0) @ self._rows_priced])
        up = np.hstack([np.maximum(-residual, 0), np.maximum(prices, 0) @ self._rows_priced])
        inactive = down + up
        inactive[:, :n] += np.where(
            relaxation.unrestricted & (relaxation.curvature < -TREE_NEGATIVE_CURVATURE), np.inf, 0.0
        )
        return np.array([values - relaxation.lower + up, relaxation.upper - values + down, inactive])

    def _choose(self, nodes: Nodes, violations: Array) -> Array:
        """Rows first. Then a variable with few branches, far from complementarity, that the decided ones depend on."""
        n = self._game.n
        influence = (OPEN_INFLUENCE + (nodes.states[:, :n] != OPEN)) @ self._influence + LEAST_INFLUENCE
        priority = np.minimum(violations, MOST_VIOLATION) + LEAST_VIOLATION
        priority[:, :n] *= influence**INFLUENCE_POWER * np.where(self._relaxation.curvature < 0, CONCAVE_PRIORITY, 1.0)
        priority[:, n:] += ROW_PRIORITY
        if self._follows_points:
            priority = np.where(violations > VIOLATION, 2 * ROW_PRIORITY + violations, priority)
        return np.asarray(np.where(nodes.states == OPEN, priority, -1.0).argmax(axis=1))

    def _meet_second_order(self, states: Array, changed: Array) -> Array:
        """False where a player's Hessian has a negative direction that only inactive constraints could block."""
        meets, is_inactive = np.ones(len(states), bool), states == INACTIVE
        for k, is_concerned in self._concerns.items():
            affected = np.nonzero(is_concerned[changed])[0]
            faces = np.ascontiguousarray(is_inactive[affected][:, is_concerned])
            known, keys = self._second_order[k], faces.view(f"S{faces.shape[1]}").ravel().tolist()
            for key, face in ((key, faces[j]) for j, key in enumerate(keys) if key not in known):
                known[key] = self._curves_upwards(k, *np.split(face, [self._game.sizes[k]]))
            meets[affected] &= np.array([known[key] for key in keys], bool)
        return meets

    def _curves_upwards(self, k: int, is_free: Array, is_slack: Array) -> bool:
        own, rows = self._game.slices[k], self._game.constraints_of(k)
        Q = self._M[own, own][is_free][:, is_free]
        within = null_space(self._G[rows[~is_slack], own][:, is_free], TREE_RANK_TOL)
        data_error = TREE_NEGATIVE_CURVATURE * max(np.abs(Q).max(initial=0.0), 1.0)
        return bool(spectrum(Q, within, data_error).is_semidefinite)
