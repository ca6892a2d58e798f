"""Seeded families of random games. The array families live on the box [-1, 1]^n."""

import numpy as np
import pyomo.environ as pyo

from pyomo_gnep import QuadraticGame

from .judges import box_minimum


def _draw(players, size, rng, coupling, rows, convex):
    n = players * size
    M = rng.normal(size=(n, n)) * coupling / np.sqrt(players - 1)
    d, A = rng.normal(size=n), rng.random((rows, n))
    for start in range(0, n, size):
        S = rng.normal(size=(size, size))
        M[start : start + size, start : start + size] = S @ S.T / size if convex else (S + S.T) / 2
    return QuadraticGame([size] * players, M, d, lb=-1, ub=1, A=A, b=np.zeros(rows))


def rebuilt(game, **changes):
    """A new game from the arrays of this one."""
    arrays = {name: getattr(game, name) for name in ("sizes", "M", "d", "lb", "ub", "A", "b")}
    return QuadraticGame(**(arrays | changes))


def nonconvex(players, size, seed, rows=0):
    """Indefinite own Hessians. About a third of these have no equilibrium."""
    return _draw(players, size, np.random.default_rng(seed), 1.0, rows, convex=False)


def planted(players, size, seed, rows=0):
    """A nonconvex game that is shifted to have an equilibrium with the multiplier 1/2 on each shared constraint."""
    game = _draw(players, size, np.random.default_rng(seed), 0.5, rows, convex=False)
    priced = game.d + game.A.sum(axis=0) / 2
    x = np.concatenate([box_minimum(game.M[own, own], priced[own])[0] for own in game.slices])
    rivals = np.where(game.owner[:, None] == game.owner, 0.0, game.M)
    return rebuilt(game, d=game.d - rivals @ x, b=game.A @ x)


def nonmonotone(players, size, seed):
    """Convex players, coupled so strongly that gradient methods cycle, with five shared constraints."""
    return _draw(players, size, np.random.default_rng(seed), 1.0, 5, convex=True)


def monotone(players, size, seed):
    """Strongly monotone, with n/2 shared constraints."""
    rng = np.random.default_rng(seed)
    game = _draw(players, size, rng, 1.0, 0, convex=True)
    shift = 0.5 - np.linalg.eigvalsh(game.M + game.M.T)[0] / 2
    A = rng.normal(size=(game.n // 2, game.n))
    return rebuilt(game, M=game.M + shift * np.eye(game.n), d=10 * game.d, A=A, b=rng.uniform(0.1, 1, len(A)))


def knapsack_data(players, items, seed, signed=False):
    """Profits, what each rival adds by taking the same item, weights and capacities.

    The ranges are those of Dragotto and Scatamacchia (2023) or, with weights of either sign, of Carvalho et al. (2022).
    """
    rng = np.random.default_rng(seed)
    profit = rng.integers(*((-50, 51) if signed else (1, 101)), (players, items))
    weight = rng.integers(-100 if signed else 1, 101, (players, items))
    effect = rng.integers(-100, 101, (players, players, items)) * (1 - np.eye(players, dtype=int))[:, :, None]
    return profit, effect, weight, np.maximum(weight.sum(axis=1) * (2, 5, 8)[seed % 3] // 10, 0)


def knapsack(profit, effect, weight, capacity):
    m = pyo.ConcreteModel()
    m.player = pyo.Block(range(len(profit)))
    for player in m.player.values():
        player.x = pyo.Var(range(profit.shape[1]), within=pyo.Binary)
    x = np.array([list(player.x.values()) for player in m.player.values()])
    for k, player in m.player.items():
        player.room = pyo.Constraint(expr=weight[k] @ x[k] <= capacity[k])
        player.payoff = pyo.Objective(expr=(profit[k] + (effect[k] * x).sum(axis=0)) @ x[k], sense=pyo.maximize)
    return m


def on_lattice(game, reach=5):
    """An array game with whole variables from -reach to reach."""
    m = rebuilt(game, lb=-reach, ub=reach, d=reach * game.d / 2, b=reach * (game.b + 0.5)).to_pyomo()
    for variable in m.component_data_objects(pyo.Var):
        variable.domain = pyo.Integers
    return m


def payoff_tables(shape, seed, has_pure=None):
    """Uniform random ones; on request, the first draw that has a pure equilibrium, or that has none."""
    rng = np.random.default_rng(seed)
    while True:
        tables = rng.random((len(shape), *shape))
        is_stable = np.all([table == table.max(axis=k, keepdims=True) for k, table in enumerate(tables)], axis=0)
        if has_pure in (None, is_stable.any()):
            return list(tables)


def nfg_text(tables):
    shape, payoffs = tables[0].shape, np.array([table.ravel(order="F") for table in tables]).T.ravel()
    names = " ".join(f'"p{k}"' for k in range(len(shape)))
    return f'NFG 1 R "" {{ {names} }} {{ {" ".join(map(str, shape))} }} ' + " ".join(map(repr, payoffs.tolist()))


def unit_costs(firms, seed):
    return np.random.default_rng(seed).uniform(1, 5, firms)


def cournot(firms, seed):
    """One market with a cap. The total is a named Expression, so the model grows linearly."""
    m = pyo.ConcreteModel()
    m.firm = pyo.Block(range(firms))
    for firm in m.firm.values():
        firm.q = pyo.Var(bounds=(0, 10))
    m.total = pyo.Expression(expr=sum(firm.q for firm in m.firm.values()))
    m.cap = pyo.Constraint(expr=m.total <= 4 * firms)
    for firm, cost in zip(m.firm.values(), unit_costs(firms, seed).tolist()):
        firm.profit = pyo.Objective(expr=(20 - m.total / firms - cost) * firm.q - firm.q**2, sense=pyo.maximize)
    return m


def ring_data(firms, seed):
    """Each market's choke price and each firm's cost."""
    rng = np.random.default_rng(seed)
    return rng.uniform(15, 25, firms), rng.uniform(1, 5, firms)


def ring(firms, seed):
    """As many capped markets as firms, on a ring. Each firm sells in the ten that follow it."""
    choke, cost = (values.tolist() for values in ring_data(firms, seed))
    m = pyo.ConcreteModel()
    m.firm = pyo.Block(range(firms))
    for firm in m.firm.values():
        firm.q = pyo.Var(range(10), bounds=(0, None))
        firm.capacity = pyo.Constraint(expr=sum(firm.q.values()) <= 18)
    m.sold = pyo.Expression(range(firms), rule=lambda m, j: sum(m.firm[(j - t) % firms].q[t] for t in range(10)))
    m.cap = pyo.Constraint(range(firms), rule=lambda m, j: m.sold[j] <= 15)
    for i, firm in m.firm.items():
        markets = [(i + t) % firms for t in range(10)]
        profit = sum((choke[j] - m.sold[j] - cost[i]) * q for j, q in zip(markets, firm.q.values()))
        firm.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m
