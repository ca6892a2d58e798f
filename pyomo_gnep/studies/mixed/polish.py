"""Newton's method on a profile of mixed strategies, which moves the atoms as well as their probabilities.

An atom is a pure strategy in a player's support. At a mixed equilibrium, each atom is a KKT point of its player's
expected cost, and all of a player's atoms cost the same. These are the KKT conditions of an auxiliary game, to which
the usual Newton method applies. Integer variables stay fixed.

A finite sample holds a continuous strategy only roughly, and mixes two neighbours in its place. Such neighbours would
converge to one point and make the system singular, so they are merged first.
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
from .mixtures import Mixture, with_copied_constraints

# Two atoms within this share of each variable's size are merged, whatever the cost between them.
ATOM_MERGE_DISTANCE = 0.02
# The cost is compared with the chord at these fractions of a segment. They are irregular, as an atom may lie half way.
CHORD_TEST_POSITIONS = (0.5, 0.13, 0.29, 0.79)


def polished_mixtures(expectation: Expectation, mixtures: Sequence[Mixture]) -> list[Mixture] | None:
    """Return the profile that Newton's method reaches from these mixtures, or None if it fails."""
    merged = [_merge_atoms(expectation, k, mixtures) for k in range(len(mixtures))]
    counts = tuple(map(len, merged))
    game = _atom_game(expectation, counts)
    x = np.concatenate([*(mixture.atoms.ravel() for mixture in merged), *(m.probabilities for m in merged)])
    kkt = KKTSystem(game, np.ones(game.players), expectation.search.clock)
    polished = newton_polish(kkt, x, _initial_multipliers(game, x))
    if polished is None:
        return None
    parts, ends = [polished.x[own] for own in game.slices], np.cumsum(counts).tolist()
    return [
        Mixture.from_weights(np.array(parts[last - count : last]), weights)
        for count, last, weights in zip(counts, ends, parts[ends[-1] :])
    ]


def _initial_multipliers(game: Game, x: Array) -> Array | None:
    """Estimate the active constraints' multipliers by least squares on the stationarity conditions.

    Newton's method needs an estimate only for the curvature of nonlinear constraints. Without any, or in a game too
    large for dense algebra, the result is None.
    """
    if game.constraints.nonlinear is None or game.n > MAX_DENSE_VARIABLES:
        return None
    values, is_free = game.constraints.values(x), ~game.integer & (game.lb < x) & (x < game.ub)
    slack = np.minimum(values - game.constraints.lower, game.constraints.upper - values)
    is_active = slack <= ACTIVE_TOL * (1 + np.abs(values))
    gradient, multipliers = np.nan_to_num(game.costs.gradient(x)[is_free]), np.zeros(len(values))
    G = dense(game.constraints.jacobian(x))[is_active][:, is_free]
    multipliers[is_active] = np.linalg.lstsq(G.T, -gradient, rcond=None)[0]
    return multipliers


def _merge_atoms(expectation: Expectation, k: int, mixtures: Sequence[Mixture]) -> Mixture:
    """Return player k's mixture, with neighbouring atoms replaced by their weighted mean.

    Two atoms with the same integer values are neighbours if they are very close, or if the segment between them is
    feasible and the expected cost on it stays below the chord.
    """
    game, own = expectation.game, expectation.game.slices[k]

    def cost(y: Array) -> float:
        """Return the expected cost of y, or NaN if y violates a nonlinear constraint. A mean meets the linear ones."""
        certifier, x = expectation.against_mixtures(k, y, mixtures)
        constraints, costs = certifier.game.constraints, certifier.game.costs
        n_linear = constraints.A.shape[0]
        values = constraints.values(x)[n_linear:] if constraints.nonlinear else np.zeros(0)
        is_feasible = ((constraints.lower[n_linear:] <= values) & (values <= constraints.upper[n_linear:])).all()
        return float(costs.own_and_varying(x, costs.gradient(x))[0][certifier.only_player]) if is_feasible else np.nan

    def is_convex_between(first: Array, second: Array) -> bool:
        ends = cost(first), cost(second)
        return all(
            cost(first + t * (second - first)) <= ends[0] + t * (ends[1] - ends[0]) for t in CHORD_TEST_POSITIONS
        )

    span = np.maximum(expectation.search.certifier.tolerances.span[own], 1.0)
    atoms: list[Array] = []
    weights: list[float] = []
    for y, p in zip(mixtures[k].atoms, mixtures[k].probabilities.tolist()):
        for a, (other, q) in enumerate(zip(atoms, weights)):
            if (y != other)[game.integer[own]].any():
                continue
            is_close = max_norm((y - other) / np.clip(np.abs(y), 1.0, span)) < ATOM_MERGE_DISTANCE
            if is_close or is_convex_between(other, y):
                atoms[a], weights[a] = other + p / (p + q) * (y - other), p + q
                break
        else:
            atoms.append(y)
            weights.append(p)
    return Mixture(np.array(atoms), np.array(weights))


def _atom_game(expectation: Expectation, counts: tuple[int, ...]) -> Game:
    """Return the auxiliary game for mixtures with these numbers of atoms.

    Each atom is a player, with a copy of its owner's bounds and constraints. Each mixture's probabilities then form one
    more player, on a simplex, whose KKT conditions make the costs of its atoms equal.
    """
    game, costs, n_atoms = expectation.game, expectation.atom_game_costs(counts), sum(counts)
    players, n = np.repeat(np.arange(game.players), counts), len(costs.owner)
    origin = np.concatenate([np.arange(game.n)[game.slices[k]] for k in players])
    probability_sums = assemble(players, np.arange(n - n_atoms, n), np.ones(n_atoms), (game.players, n), game.is_dense)
    ones, names = np.ones(game.players), [""] * n
    constraints = Constraints(probability_sums, ones, ones, n_atoms + np.arange(game.players))
    labels = Labels(names[: len(costs.sizes)], names, names[: game.players], np.ones(len(costs.sizes)), np.arange(n))
    lb, ub = np.r_[game.lb[origin], np.zeros(n_atoms)], np.r_[game.ub[origin], np.full(n_atoms, np.inf)]
    integer = np.r_[game.integer[origin], np.zeros(n_atoms, bool)]
    without_copies = Game(costs.sizes, costs, lb, ub, integer, constraints, labels, np.full(n, np.nan))
    return with_copied_constraints(game, without_copies, [(k, atom) for atom, k in enumerate(players.tolist())])
