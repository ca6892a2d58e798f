"""The branching rule of the active-set tree, which enumerates the KKT points of a linear-quadratic game.

A node is first split on the ranges of its integers. After that, one open constraint or variable gives up to three
children: it is at its lower limit, at its upper limit, or inactive. The last child is dropped if it fails the
second-order necessary condition, that each player's Hessian is positive semidefinite along the directions which only
inactive bounds and constraints could block.

Each node comes with a point of its relaxation, laid out as in relaxation.py: (x, λ, scaled Mx + E'λ, Gx), where Mx + d
stacks the players' gradients and Gx holds the constraints. The point guides the choice, and the order of the children.
The constants below affect only the size of the tree, and which points are offered early.
"""

import numpy as np

from pyomo_gnep.algebra.definiteness import spectrum
from pyomo_gnep.algebra.matrices import Array, dense, null_space
from pyomo_gnep.thresholds import LP_ERROR, TREE_NEGATIVE_CURVATURE, TREE_RANK_TOL

from .nodes import STATE_INACTIVE, STATE_LOWER, STATE_OPEN, STATE_UPPER, Nodes
from .relaxation import Relaxation

# A point that is this near to complementarity, or to an integer, has reached it.
BRANCHING_TOL = LP_ERROR
# A variable's influence is its weight in the stationarity conditions. Those of open variables count for this share.
OPEN_CONDITION_WEIGHT = 1e-3
# This is added to each influence, so that the variables on which nothing depends are still ranked.
MIN_BRANCHING_INFLUENCE = 1e-6
# A variable's priority is its violation of complementarity, times its influence to this power.
INFLUENCE_EXPONENT = 0.6
# This is added to each violation, so that the influence still counts where there is none.
MIN_BRANCHING_VIOLATION = 0.05
# Violations are capped here, so that the influence still counts where they are huge.
MAX_BRANCHING_VIOLATION = 1e3
# A concave variable's priority is multiplied by this, since it usually has two children and not three.
CONCAVE_PRIORITY_FACTOR = 3.0
# This is added to a constraint's priority, which puts it above that of any variable.
CONSTRAINT_PRIORITY = 1e9
# Where the most violated condition is taken first, only an integer with a range this narrow is split before it.
MAX_EARLY_SPLIT_RANGE = 3
# An integer's range of this width or more is split at the node's point, and not in the middle.
MAX_BISECTED_RANGE = 1e3

# These are the states that an open variable or constraint can get, in the order of `Branching._distances`.
CHILD_STATES = np.array([STATE_LOWER, STATE_UPPER, STATE_INACTIVE], np.int8)


class Branching:
    """Splits batches of nodes into their children.

    With `most_violated_first`, a node is split where its point violates complementarity most. No child then holds that
    point, so a lower bound that is attained there can rise.
    """

    def __init__(self, relaxation: Relaxation, nonconvex_players: list[int], most_violated_first: bool) -> None:
        game = self._game = relaxation.game
        self._relaxation, self._most_violated_first = relaxation, most_violated_first
        self._M, self._G = game.quadratic.M.dense(), dense(game.constraints.A)
        self._abs_M = np.abs(self._M)
        # A product with this matrix adds up the multipliers of each constraint.
        self._sum_by_constraint = 1.0 * (relaxation.constraint_of_multiplier[:, None] == np.arange(len(self._G)))
        # For each nonconvex player, a mask picks its variables and its constraints out of a node's states.
        applies = dense(game.incidence) > 0
        self._player_masks = {k: np.r_[game.owner == k, applies[k]] for k in nonconvex_players if game.sizes[k]}
        self._second_order_cache: dict[int, dict[bytes, bool]] = {k: {} for k in nonconvex_players}

    def children(self, nodes: Nodes, points: Array) -> tuple[Nodes, Array]:
        """Return the children of all nodes, and a mask of the nodes whose points satisfy complementarity.

        Among siblings, the one that is nearest to the parent's point comes last, so that it is visited first.
        """
        is_free_integer = self._game.integer & (nodes.lb < nodes.ub)
        splits_integer = np.asarray(is_free_integer.any(axis=1))
        if self._most_violated_first:
            # Halving a wide range first would repeat the choice of the states in each half.
            has_narrow_range = (is_free_integer & (nodes.ub - nodes.lb <= MAX_EARLY_SPLIT_RANGE)).any(axis=1)
            splits_integer &= has_narrow_range | ~(nodes.states == STATE_OPEN).any(axis=1)
        is_complementary, batches = np.zeros(len(nodes), bool), []
        if splits_integer.any():
            batches.append(self._branch_on_integers(nodes[splits_integer], points[splits_integer, : self._game.n]))
        if not splits_integer.all():
            others = ~splits_integer
            children, is_complementary[others] = self._branch_on_states(nodes[others], points[others])
            batches.append(children)
        return Nodes.joined(batches), is_complementary

    def _branch_on_integers(self, nodes: Nodes, x: Array) -> Nodes:
        """In each node, split the range of the integer over which the players' gradients change most."""
        game, each = self._game, np.arange(len(nodes))
        width = nodes.ub - nodes.lb
        score = np.minimum(width, MAX_BISECTED_RANGE) * (self._abs_M.sum(axis=0) + MIN_BRANCHING_INFLUENCE)
        i = np.where(game.integer & (width > 0), score, -1).argmax(axis=1)
        lb, ub, value = nodes.lb[each, i], nodes.ub[each, i], x[each, i]
        split = np.where(ub - lb < MAX_BISECTED_RANGE, (lb + ub) / 2, value + BRANCHING_TOL)
        split = np.clip(np.floor(split), lb, ub - 1)
        children = nodes[np.repeat(each, 2)]
        is_below_nearer = value - split < 0.5
        children.ub[2 * each + is_below_nearer, i] = split
        children.lb[2 * each + ~is_below_nearer, i] = split + 1
        return children

    def _branch_on_states(self, nodes: Nodes, points: Array) -> tuple[Nodes, Array]:
        """In each node, give one open variable or constraint every state that it can take. Return as `children`."""
        distances = self._distances(points)
        violations = np.where(nodes.states == STATE_OPEN, distances.min(axis=0), 0.0)
        chosen = self._choose(nodes, violations)
        distances = distances[:, np.arange(len(nodes)), chosen].T
        order = np.argsort(-distances, axis=1, kind="stable")
        parents, rank = np.nonzero(np.isfinite(np.take_along_axis(distances, order, axis=1)))
        children, changed, states = nodes[parents], chosen[parents], CHILD_STATES[order[parents, rank]]
        children.states[np.arange(len(parents)), changed] = states
        # Only the inactive state adds directions, so only it can make the second-order condition fail.
        is_kept = states != STATE_INACTIVE
        is_kept[~is_kept] = self._satisfy_second_order(children.states[~is_kept], changed[~is_kept])
        return children[is_kept], violations.max(axis=1) <= BRANCHING_TOL

    def _distances(self, points: Array) -> Array:
        """Return how far the points are from each child state, by state, by node, and by variable or constraint.

        A distance adds the slack and the multipliers that the state sets to zero. It is infinite if the state is
        impossible: the limit is infinite, or a concave variable would have its minimum strictly between its bounds.
        """
        relaxation, n = self._relaxation, self._game.n
        sections = np.cumsum([n, len(self._sum_by_constraint), n])
        x, multipliers, stationarity, constraint_values = np.split(points, sections, axis=1)
        values = np.hstack([x, constraint_values])
        residual = stationarity * relaxation.row_scale + self._game.quadratic.d
        lower_multipliers = np.hstack([np.maximum(residual, 0), np.maximum(-multipliers, 0) @ self._sum_by_constraint])
        upper_multipliers = np.hstack([np.maximum(-residual, 0), np.maximum(multipliers, 0) @ self._sum_by_constraint])
        to_lower = values - relaxation.lower + upper_multipliers
        to_upper = relaxation.upper - values + lower_multipliers
        to_inactive = lower_multipliers + upper_multipliers
        must_be_at_bound = relaxation.has_only_bounds & (relaxation.curvature < -TREE_NEGATIVE_CURVATURE)
        to_inactive[:, :n] += np.where(must_be_at_bound, np.inf, 0.0)
        return np.array([to_lower, to_upper, to_inactive])

    def _choose(self, nodes: Nodes, violations: Array) -> Array:
        """Return, for each node, the position of the open variable or constraint to branch on.

        Constraints come first. A variable is preferred if it has few children, is far from complementarity, and has a
        large weight in the stationarity conditions of the variables whose states are chosen.
        """
        n = self._game.n
        condition_weights = OPEN_CONDITION_WEIGHT + (nodes.states[:, :n] != STATE_OPEN)
        influence = condition_weights @ self._abs_M + MIN_BRANCHING_INFLUENCE
        concave_factor = np.where(self._relaxation.curvature < 0, CONCAVE_PRIORITY_FACTOR, 1.0)
        priority = np.minimum(violations, MAX_BRANCHING_VIOLATION) + MIN_BRANCHING_VIOLATION
        priority[:, :n] *= influence**INFLUENCE_EXPONENT * concave_factor
        priority[:, n:] += CONSTRAINT_PRIORITY
        if self._most_violated_first:
            priority = np.where(violations > BRANCHING_TOL, 2 * CONSTRAINT_PRIORITY + violations, priority)
        return np.asarray(np.where(nodes.states == STATE_OPEN, priority, -1.0).argmax(axis=1))

    def _satisfy_second_order(self, states: Array, changed: Array) -> Array:
        """Test the second-order condition in each node, for the players whom the state at `changed` concerns."""
        holds, is_inactive = np.ones(len(states), bool), states == STATE_INACTIVE
        for k, mask in self._player_masks.items():
            affected = np.nonzero(mask[changed])[0]
            faces = np.ascontiguousarray(is_inactive[affected][:, mask])
            # The test depends only on what is inactive, so each row of `faces`, read as bytes, is a key to the cache.
            cache, keys = self._second_order_cache[k], faces.view(f"S{faces.shape[1]}").ravel().tolist()
            for key, face in zip(keys, faces):
                if key not in cache:
                    cache[key] = self._is_convex_on_face(k, *np.split(face, [self._game.sizes[k]]))
            holds[affected] &= np.array([cache[key] for key in keys], bool)
        return holds

    def _is_convex_on_face(self, k: int, is_free: Array, is_inactive: Array) -> bool:
        """Test whether player k's Hessian is semidefinite in its free variables, along its constraints.

        Constraints that are known to be inactive do not restrict the directions. All the others may be active.
        """
        own, constraints = self._game.slices[k], self._game.constraints_of(k)
        Q = self._M[own, own][is_free][:, is_free]
        directions = null_space(self._G[constraints[~is_inactive], own][:, is_free], TREE_RANK_TOL)
        data_error = TREE_NEGATIVE_CURVATURE * max(np.abs(Q).max(initial=0.0), 1.0)
        return bool(spectrum(Q, directions, data_error).is_semidefinite)
