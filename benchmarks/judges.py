"""Independent judges, for the benchmarks and the tests. None uses the package's search or certificate.

A function named `*_regret` gives the largest gain of any player, and infinity at a point that is not feasible.
"""

from itertools import combinations, product

import numpy as np
import pyscipopt
from scipy.optimize import linprog

FEASIBLE = 1e-6


def _free_sets(Q):
    """Where a generic minimiser over a box can be off the bounds."""
    subsets = (list(free) for count in range(len(Q) + 1) for free in combinations(range(len(Q)), count))
    return [free for free in subsets if (np.linalg.eigvalsh(Q[free][:, free]) > 0).all()]


def _stationary_points(M, d, free):
    """For every way to put the other variables on their bounds; as rows."""
    held = np.setdiff1d(np.arange(len(d)), free)
    points = np.zeros((2 ** len(held), len(d)))
    points[:, held] = (np.arange(len(points))[:, None] >> np.arange(len(held)) & 1) * 2.0 - 1
    points[:, free] = -np.linalg.solve(M[free][:, free], M[free] @ points.T + d[free, None]).T
    return points[(np.abs(points) <= 1).all(axis=1)]


def box_minimum(Q, c):
    points = np.vstack([_stationary_points(Q, c, free) for free in _free_sets(Q)])
    values = ((points @ Q / 2 + c) * points).sum(axis=1)
    return points[values.argmin()], values.min()


def is_feasible(game, x):
    return x is not None and np.abs(x).max() <= 1 + FEASIBLE and (game.A @ x <= game.b + FEASIBLE).all()


def nonconvex_regret(game, x):
    """By enumeration on a box, and by SCIP where there are constraints."""
    if not is_feasible(game, x):
        return np.inf
    gains = []
    for own in game.slices:
        Q = game.M[own, own]
        c = game.M[own] @ x + game.d[own] - Q @ x[own]
        room = np.maximum(game.b - game.A @ x, 0) + game.A[:, own] @ x[own]
        least = _scip_minimum(Q, c, game.A[:, own], room) if len(room) else box_minimum(Q, c)[1]
        gains.append(x[own] @ (Q @ x[own] / 2 + c) - least)
    return max(gains)


def _scip_minimum(Q, c, A, b):
    model = pyscipopt.Model()
    model.hideOutput()
    y, value = model.addMatrixVar(len(c), lb=-1, ub=1), model.addVar(lb=None)
    model.addMatrixCons(A @ y <= b)
    model.addCons(pyscipopt.quicksum(y * (Q @ y / 2 + c)) <= value)
    model.setObjective(value)
    model.optimize()
    return model.getDualbound()


def box_equilibria(game):
    """All equilibria of a generic game without constraints."""
    found = []
    for faces in product(*(_free_sets(game.M[own, own]) for own in game.slices)):
        points = _stationary_points(
            game.M, game.d, [own.start + i for own, face in zip(game.slices, faces) for i in face]
        )
        pushed_out = ((points @ game.M.T + game.d) * points <= 1e-9).all(axis=1)
        found += [x for x in points[pushed_out] if nonconvex_regret(game, x) < 1e-9]
    return found


def variational_gap(game, x):
    """max F(x)'(x − y) over the feasible set, which bounds the sum of the regrets of convex players."""
    if not is_feasible(game, x):
        return np.inf
    F = game.M @ x + game.d
    return F @ x - linprog(F, A_ub=game.A, b_ub=game.b, bounds=(-1, 1)).fun


def normal_form_regret(payoffs, point):
    """`payoffs[k]` has an axis for each player, and the point lists their probabilities in turn."""
    mixes = np.split(np.asarray(point), np.cumsum(payoffs[0].shape)[:-1])
    if any(mix.min() < -1e-9 or abs(mix.sum() - 1) > 1e-8 for mix in mixes):
        return np.inf
    gains = []
    for k, table in enumerate(payoffs):
        values = np.moveaxis(table, k, 0)
        for mix in reversed(mixes[:k] + mixes[k + 1 :]):
            values = values @ mix
        gains.append(values.max() - values @ mixes[k])
    return max(gains)


def mixed_box_regret(game, players):
    """A quadratic cost depends on the rivals' mixtures through their means."""
    means, gains = np.concatenate([player.probabilities @ player.support for player in players]), []
    for own, player in zip(game.slices, players):
        if np.abs(player.support).max() > 1 or not _is_distribution(player.probabilities):
            return np.inf
        Q = game.M[own, own]
        c = game.M[own] @ means + game.d[own] - Q @ means[own]
        gains.append(((player.support @ Q / 2 + c) * player.support).sum(axis=1).max() - box_minimum(Q, c)[1])
    return max(gains)


def _is_distribution(probabilities):
    return probabilities.min() >= 0 and abs(probabilities.sum() - 1) < 1e-9


def knapsack_regret(data, supports, probabilities):
    """Of a mixed profile, by the textbook table over the total weight."""
    (profit, effect, weight, capacity), gains = data, []
    means = np.array([p @ support for p, support in zip(probabilities, supports)])
    for k, support in enumerate(supports):
        is_binary = np.isin(support, (0, 1)).all()
        if not is_binary or (support @ weight[k]).max() > capacity[k] or not _is_distribution(probabilities[k]):
            return np.inf
        values, zero = profit[k] + (effect[k] * means).sum(axis=0), np.abs(weight[k]).sum()
        best = np.where(np.arange(2 * zero + 1) == zero, 0.0, -np.inf)
        for value, size in zip(values, weight[k]):
            best = np.maximum(best, np.roll(best, size) + value)
        gains.append(best[: zero + capacity[k] + 1].max() - (support @ values).min())
    return max(gains)


def cournot_regret(costs, q):
    firms = len(q)
    if q.min() < 0 or q.max() > 10 or q.sum() > 4 * firms + FEASIBLE:
        return np.inf
    slope, bend = 20 - costs - (q.sum() - q) / firms, 1 + 1 / firms
    best = np.clip(slope / (2 * bend), 0, np.minimum(10, q + max(4 * firms - q.sum(), 0)))
    return ((slope - bend * (best + q)) * (best - q)).max()


def ring_regret(choke, cost, x):
    q = x.reshape(len(cost), 10)
    market = (np.arange(len(cost))[:, None] + np.arange(10)) % len(cost)
    sold = np.bincount(market.ravel(), x)
    if q.min() < 0 or sold.max() > 15 + FEASIBLE or q.sum(axis=1).max() > 18 + FEASIBLE:
        return np.inf
    slope, room = (choke - sold)[market] + q - cost[:, None], q + np.maximum(15 - sold, 0)[market]
    # Bisect on each firm's value of capacity.
    low, high = np.zeros((len(q), 1)), np.full((len(q), 1), 100.0)
    for _ in range(70):
        middle = (low + high) / 2
        over = np.clip((slope - middle) / 2, 0, room).sum(axis=1, keepdims=True) > 18
        low, high = np.where(over, middle, low), np.where(over, high, middle)
    best = np.clip((slope - high) / 2, 0, room)
    return ((slope - best - q) * (best - q)).sum(axis=1).max()
