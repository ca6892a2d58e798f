"""Mixed strategies with finite supports, and the handling of constraints in games that allow mixing.

Mixing makes sense only if each player's feasible set is independent of the others' strategies. Otherwise a strategy
could be feasible against one draw and not against the next.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyomo_gnep.algebra.lazy_casadi import ca
from pyomo_gnep.algebra.matrices import Array, assemble, entries
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.boxes import Boxes
from pyomo_gnep.expressions.intervals import Intervals
from pyomo_gnep.expressions.tape import Tape
from pyomo_gnep.games.constraints import Constraints
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.nonlinear_constraints import NonlinearConstraints


@dataclass(frozen=True, eq=False)
class Mixture:
    """One player's mixed strategy: a few pure strategies, called its atoms, with their probabilities."""

    atoms: Array  # Each row is a pure strategy.
    probabilities: Array

    @classmethod
    def from_weights(cls, atoms: Array, weights: Array) -> "Mixture":
        """Return the mixture of the atoms with positive weights, which are normalised to sum to one."""
        return cls(atoms[weights > 0], weights[weights > 0] / weights[weights > 0].sum())

    def __len__(self) -> int:
        return len(self.atoms)

    @property
    def mean(self) -> Array:
        """The expected strategy, summed as differences so that it is exact in variables where the atoms agree."""
        return self.atoms[0] + self.probabilities @ (self.atoms - self.atoms[0])


def coupling_name(game: Game) -> str | None:
    """Return the name of a market or a constraint that couples the players' feasible sets, or None if none does."""
    if len(game.markets):
        return game.labels.players[game.optimising_players]
    is_coupling = _couples_players(game) & ~_always_holds(game)
    return game.labels.constraints[int(is_coupling.argmax())] if is_coupling.any() else None


def _couples_players(game: Game) -> Array:
    """Return the mask of the constraints that are shared, or that depend on a rival's variables."""
    return np.asarray(game.is_shared | game.depends_on_rivals)


def _always_holds(game: Game) -> Array:
    """Return the mask of the constraints that hold throughout a bounding box of the players' own feasible sets.

    Such a constraint couples nobody. An example is a price's lower bound when the firms' capacities are small.
    """
    constraints, n_linear = game.constraints, game.constraints.A.shape[0]
    own = np.flatnonzero(~_couples_players(game)[:n_linear])
    lb, ub = constraints.selected(own).implied_bounds(game.owner, game.lb, game.ub)
    min_values, max_values = constraints.value_range(lb, ub)
    if constraints.nonlinear is not None and (coupling := np.flatnonzero(_couples_players(game)[n_linear:])).size:
        box = Boxes.from_bounds(lb, ub, game.integer)
        with suppress(Unsupported):
            bodies = Tape(constraints.nonlinear.selected(coupling).function).run(
                [list(map(Intervals, box.low, box.high))]
            )[0]
            for index, body in zip(n_linear + coupling, bodies):
                min_values[index], max_values[index] = (
                    (body, body) if isinstance(body, float) else (body.low[0], body.high[0])
                )
    return np.asarray((constraints.lower <= min_values) & (max_values <= constraints.upper))


def with_copied_constraints(game: Game, target: Game, copies: list[tuple[int, int]]) -> Game:
    """Return `target` with copies of some of `game`'s constraints added.

    For each pair (k, owner) in `copies`, the constraints of player k that couple no players are imposed on the
    variables of player `owner` in `target`. The existing constraints of `target` must be linear.
    """
    n_linear, is_own = game.constraints.A.shape[0], ~_couples_players(game)
    x = ca.SX.sym("x", target.n) if game.constraints.nonlinear else None
    triplets, bodies = [], []
    # Each copy is listed as the index of its original and the owner of the copy.
    linear_copies: list[tuple[int, int]] = []
    nonlinear_copies: list[tuple[int, int]] = []
    for k, owner in copies:
        indices, own = game.constraints_of(k)[is_own[game.constraints_of(k)]], game.slices[k]
        positions, columns, values = entries(game.constraints.A[indices[indices < n_linear]][:, own])
        triplets.append([len(linear_copies) + positions, target.slices[owner].start + columns, values])
        linear_copies += [(index, owner) for index in indices[indices < n_linear].tolist()]
        nonlinear_copies += [(index, owner) for index in indices[indices >= n_linear].tolist()]
        if game.constraints.nonlinear and x is not None and (indices >= n_linear).any():
            chosen = game.constraints.nonlinear.selected(
                indices[indices >= n_linear] - n_linear, np.arange(game.n)[own]
            )
            bodies.append(chosen.function(x[target.slices[owner]]))
    origins, owners = np.array(linear_copies + nonlinear_copies, int).reshape(-1, 2).T
    existing = entries(target.constraints.A)
    positions, columns, values = (np.concatenate(part) for part in zip(*triplets))
    positions = np.r_[existing[0], len(target.constraints) + positions]
    columns = np.r_[existing[1], columns]
    values = np.r_[existing[2], values]
    combined = Constraints(
        assemble(positions, columns, values, (len(target.constraints) + len(linear_copies), target.n), target.is_dense),
        np.r_[target.constraints.lower, game.constraints.lower[origins]],
        np.r_[target.constraints.upper, game.constraints.upper[origins]],
        np.r_[target.constraints.owner, owners],
        NonlinearConstraints(ca.Function("rows", [x], [ca.vcat(bodies)])) if bodies else None,
        np.r_[
            np.zeros(len(target.constraints)),
            np.broadcast_to(game.constraints.fixed_term_size, len(game.constraints))[origins],
        ],
    )
    labels = replace(
        target.labels, constraints=[*target.labels.constraints, *(game.labels.constraints[r] for r in origins)]
    )
    units = replace(target.units, constraints=np.r_[target.units.constraints, game.units.constraints[origins]])
    return replace(target, constraints=combined, labels=labels, rescaling=units)


def no_constraints(n: int, as_dense: bool) -> Constraints:
    return Constraints(assemble([], [], [], (0, n), as_dense), np.zeros(0), np.zeros(0), np.zeros(0, int))
