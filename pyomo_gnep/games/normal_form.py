"""Games in which each player mixes over a finite list of strategies."""

import math
from collections import Counter

import numpy as np

from pyomo_gnep.algebra.late_casadi import ca
from pyomo_gnep.algebra.matrices import Array

from .arrays import BIMATRIX_LIMIT, QuadraticGame, StandaloneGame
from .game import Labels
from .rows import SHARED, Rows
from .smooth_costs import SmoothCosts

PLAYER_LIMIT = 16  # a table has an axis for each player, and grows exponentially with them
PAYOFF_LIMIT = 100_000  # for three players or more, whose expected payoffs are polynomials


def size_problem(counts: list[int]) -> str | None:
    """Why a game with these numbers of strategies cannot be held, if it cannot."""
    if min(counts) < 1:
        return "a player has no strategy"
    if len(counts) > PLAYER_LIMIT:
        return f"the game has {len(counts)} players; the limit is {PLAYER_LIMIT}"
    if sum(counts) > BIMATRIX_LIMIT:
        return f"the game has {sum(counts):,} strategies in all; the limit is {BIMATRIX_LIMIT:,}"
    if len(counts) > 2 and (payoffs := len(counts) * math.prod(counts)) > PAYOFF_LIMIT:
        return f"the game has {payoffs:,} payoffs; the limit for three players or more is {PAYOFF_LIMIT:,}"
    return None


def normal_form_game(payoffs: list[Array], players: list[str], strategies: list[list[str]]) -> StandaloneGame:
    """`payoffs[k]` has one axis for each player. Names may be empty or repeated."""
    players = _distinct(players, "player ")
    variables = [f"{player}.{name}" for player, names in zip(players, strategies) for name in _distinct(names, "")]
    rows = [f"{player}.total" for player in players]
    labels = Labels(players, variables, rows, -np.ones(len(players)), np.arange(len(variables)))
    game = QuadraticGame.from_bimatrix(*payoffs) if len(players) == 2 else _multilinear(payoffs, labels)
    game.labels = labels
    return game


def _distinct(names: list[str], prefix: str) -> list[str]:
    names = [name.strip() or f"{prefix}{position}" for position, name in enumerate(names, 1)]
    while max((counts := Counter(names)).values()) > 1:
        names = [f"{name} ({position})" if counts[name] > 1 else name for position, name in enumerate(names, 1)]
    return names


def _multilinear(payoffs: list[Array], labels: Labels) -> StandaloneGame:
    sizes = list(payoffs[0].shape)
    n, count = sum(sizes), len(sizes)
    x = ca.SX.sym("x", n)
    mixes = ca.vertsplit(x, [0, *np.cumsum(sizes).tolist()])

    def expected(table: Array) -> ca.SX:
        value = ca.SX(ca.DM(table.ravel(order="F")))
        for mix in mixes[::-1]:
            value = ca.reshape(value, -1, mix.shape[0]) @ mix
        return value

    # What a player gets whatever it does is set apart, so that a large constant cannot hide a regret.
    floors = [table.min(axis=k, keepdims=True) for k, table in enumerate(payoffs)]
    moved = ca.vertcat(*(expected(floor - table) for floor, table in zip(floors, payoffs)))
    rest = ca.vertcat(*(expected(-np.broadcast_to(floor, sizes)) for floor in floors))
    function = ca.Function("costs", [x], [ca.densify(moved), ca.densify(rest)])
    costs = SmoothCosts(function, np.zeros((0, n)), sizes, True)
    totals = np.repeat(np.eye(count), sizes, axis=1)
    rows = Rows(totals, np.ones(count), np.ones(count), np.full(count, SHARED))
    return StandaloneGame(
        sizes,
        costs,
        lb=np.zeros(n),
        ub=np.ones(n),
        integer=np.zeros(n, bool),
        rows=rows,
        labels=labels,
        start=np.full(n, np.nan),
    )
