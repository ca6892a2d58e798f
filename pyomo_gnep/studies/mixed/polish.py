"""The Newton finish of a mixed profile, which moves the atoms as well as their probabilities.

A sample holds a continuous strategy only roughly, and then mixes two neighbours in its place. Those are merged first.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_gnep.algebra.matrices import MAX_DENSE_VARIABLES, Array, assemble, dense, max_norm
from pyomo_gnep.games.constraints import Constraints
from pyomo_gnep.games.game import Game, Labels
from pyomo_gnep.search.first_order.kkt import KKTSystem
from pyomo_gnep.search.first_order.newton import newton_polish
from pyomo_gnep.thresholds import ACTIVE_TOL

from .expectation import Expectation
from .mixtures import Mixture, with_copies

NEIGHBOURS = 0.02  # of a variable's size in the rescaled game; atoms this close are one, whatever the cost between
PROBES = (0.5, 0.13, 0.29, 0.79)  # of the way between two atoms; irregular, since a third may lie half way


def polished_mixtures(expectation: Expectation, mixtures: Sequence[Mixture]) -> list[Mixture] | None:
    """None if Newton's method fails."""
    merged = [_merged(expectation, k, mixtures) for k in range(len(mixtures))]
    counts = tuple(map(len, merged))
    game = _game_of_atoms(expectation, counts)
    x = np.concatenate([*(mixture.atoms.ravel() for mixture in merged), *(m.probabilities for m in merged)])
    end = newton_polish(KKTSystem(game, np.ones(game.players), expectation.search.clock), x, _prices(game, x))
    if end is None:
        return None
    parts, ends = [end.x[own] for own in game.slices], np.cumsum(counts).tolist()
    return [
        Mixture.of(np.array(parts[last - count : last]), weights)
        for count, last, weights in zip(counts, ends, parts[ends[-1] :])
    ]


def _prices(game: Game, x: Array) -> Array | None:
    """By least squares. Newton's method needs them from the start only where they give the rows their curvature."""
    if game.constraints.nonlinear is None or game.n > MAX_DENSE_VARIABLES:
        return None
    values, is_free = game.constraints.values(x), ~game.integer & (game.lb < x) & (x < game.ub)
    is_active = np.minimum(values - game.constraints.lower, game.constraints.upper - values) <= ACTIVE_TOL * (
        1 + np.abs(values)
    )
    slopes, prices = np.nan_to_num(game.costs.gradient(x)[is_free]), np.zeros(len(values))
    prices[is_active] = np.linalg.lstsq(
        dense(game.constraints.jacobian(x))[is_active][:, is_free].T, -slopes, rcond=None
    )[0]
    return prices


def _merged(expectation: Expectation, k: int, mixtures: Sequence[Mixture]) -> Mixture:
    """Two atoms become their mean if the way between them is feasible, and its cost stays below the chord."""
    game, own = expectation.game, expectation.game.slices[k]

    def cost(y: Array) -> float:
        judge, x = expectation.view(k, y, mixtures)
        rows, costs = judge.game.constraints, judge.game.costs
        values = rows.values(x)[rows.A.shape[0] :] if rows.nonlinear else np.zeros(0)  # a mean meets the linear rows
        is_feasible = ((rows.lower[rows.A.shape[0] :] <= values) & (values <= rows.upper[rows.A.shape[0] :])).all()
        return float(costs.own_and_varying(x, costs.gradient(x))[0][judge.only_player]) if is_feasible else np.nan

    def is_convex_between(first: Array, second: Array) -> bool:
        ends = cost(first), cost(second)
        return all(cost(first + t * (second - first)) <= ends[0] + t * (ends[1] - ends[0]) for t in PROBES)

    span = np.maximum(expectation.search.certifier.tolerances.span[own], 1.0)
    atoms: list[Array] = []
    weights: list[float] = []
    for y, p in zip(mixtures[k].atoms, mixtures[k].probabilities.tolist()):
        for a, (other, q) in enumerate(zip(atoms, weights)):
            if (y != other)[game.integer[own]].any():
                continue
            is_close = max_norm((y - other) / np.clip(np.abs(y), 1.0, span)) < NEIGHBOURS
            if is_close or is_convex_between(other, y):
                atoms[a], weights[a] = other + p / (p + q) * (y - other), p + q
                break
        else:
            atoms.append(y)
            weights.append(p)
    return Mixture(np.array(atoms), np.array(weights))


def _game_of_atoms(expectation: Expectation, counts: tuple[int, ...]) -> Game:
    """Its first-order conditions say that each atom is stationary, and that a player's atoms cost the same."""
    game, costs, atoms = expectation.game, expectation.of_atoms(counts), sum(counts)
    players, n = np.repeat(np.arange(game.players), counts), len(costs.owner)
    origin = np.concatenate([np.arange(game.n)[game.slices[k]] for k in players])
    totals = assemble(players, np.arange(n - atoms, n), np.ones(atoms), (game.players, n), game.is_dense)
    ones, names = np.ones(game.players), [""] * n
    rows = Constraints(totals, ones, ones, atoms + np.arange(game.players))
    labels = Labels(names[: len(costs.sizes)], names, names[: game.players], np.ones(len(costs.sizes)), np.arange(n))
    lb, ub = np.r_[game.lb[origin], np.zeros(atoms)], np.r_[game.ub[origin], np.full(atoms, np.inf)]
    integer = np.r_[game.integer[origin], np.zeros(atoms, bool)]
    bare = Game(costs.sizes, costs, lb, ub, integer, rows, labels, np.full(n, np.nan))
    return with_copies(game, bare, [(k, atom) for atom, k in enumerate(players.tolist())])
