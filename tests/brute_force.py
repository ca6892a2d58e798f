"""A judge for tiny games on [-1, 1]^n with constraints A x <= b. It shares no code with the package."""

from itertools import combinations, product

import numpy as np

from pyomo_gnep import QuadraticGame


def random_game(seed, sizes, rows, whole):
    """With `whole`, small integer coefficients make ties, singular faces and continua common."""
    rng = np.random.default_rng(seed)
    n = sum(sizes)

    def draw(*shape):
        return rng.integers(-2, 3, shape).astype(float) if whole else rng.normal(size=shape)

    b = rng.integers(0, 2, rows).astype(float) if whole else rng.uniform(0, 1, rows)
    return QuadraticGame(sizes, draw(n, n), draw(n) * rng.integers(0, 2), lb=-1, ub=1, A=draw(rows, n), b=b)


def _constraints(game):
    identity = np.eye(game.n)
    return np.vstack([identity, -identity, game.A]), np.r_[np.ones(2 * game.n), game.b]


def regrets(game, points):
    """The largest gain at each row of `points`, from the stationary points of every active set."""
    A, b = _constraints(game)
    slack = b - points @ A.T
    gains = np.zeros(len(points))
    for own in game.slices:
        Q, F = game.M[own, own], (points @ game.M.T + game.d)[:, own]
        size, mine = len(Q), np.flatnonzero(A[:, own].any(axis=1))
        for count in range(size + 1):
            for active in map(list, combinations(mine, count)):
                system = np.block([[Q, A[active, own].T], [A[active, own], np.zeros((count, count))]])
                steps = (np.hstack([-F, slack[:, active]]) @ np.linalg.pinv(system).T)[:, :size]
                feasible = (steps @ A[:, own].T <= np.maximum(slack, 0) + 1e-10).all(axis=1)
                gains = np.maximum(gains, feasible * -((F + steps @ Q / 2) * steps).sum(axis=1))
    return np.where((slack >= -1e-8).all(axis=1), gains, np.inf)


def some_equilibria(game, steps=6):
    """The equilibria on a grid and among the solutions of every active set. For a generic box game, all of them."""
    A, b = _constraints(game)
    points = list(product(np.linspace(-1, 1, 2 * steps + 1), repeat=game.n)) if game.n <= 4 else []
    choices = [[[], [i], [game.n + i]] for i in range(game.n)] + [[[], [2 * game.n + r]] for r in range(len(game.b))]
    for choice in product(*choices):
        active = sum(choice, [])
        system = np.block([[game.M, A[active].T], [A[active], np.zeros((len(active),) * 2)]])
        points.append(np.linalg.lstsq(system, np.r_[-game.d, b[active]], rcond=None)[0][: game.n])
    points = np.array(points)
    points = points[(points @ A.T <= b + 1e-10).all(axis=1)]
    return np.unique(np.round(points[regrets(game, points) < 1e-11], 9) + 0.0, axis=0)
