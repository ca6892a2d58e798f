"""A mixed strategy with a finite support, and the games in which mixing makes sense."""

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
    atoms: Array  # a strategy in each row
    probabilities: Array

    @classmethod
    def of(cls, atoms: Array, weights: Array) -> "Mixture":
        """Without the strategies that are not played."""
        return cls(atoms[weights > 0], weights[weights > 0] / weights[weights > 0].sum())

    def __len__(self) -> int:
        return len(self.atoms)

    @property
    def mean(self) -> Array:
        """Exact where the strategies agree."""
        return self.atoms[0] + self.probabilities @ (self.atoms - self.atoms[0])


def coupling(game: Game) -> str | None:
    """The name of a constraint or a market through which a player's choices depend on the others."""
    if len(game.markets):
        return game.labels.players[game.optimising_players]
    is_coupling = _links_players(game) & ~_always_holds(game)
    return game.labels.constraints[int(is_coupling.argmax())] if is_coupling.any() else None


def _links_players(game: Game) -> Array:
    return np.asarray(game.is_shared | game.depends_on_rivals)


def _always_holds(game: Game) -> Array:
    """Which rows are met by any strategies, as the bound of a price is when the capacities are small."""
    rows, linear = game.constraints, game.constraints.A.shape[0]
    is_own = np.flatnonzero(~_links_players(game)[:linear])
    lb, ub = rows.selected(is_own).implied_bounds(game.owner, game.lb, game.ub)
    least, most = rows.value_range(lb, ub)
    if rows.nonlinear is not None and (links := np.flatnonzero(_links_players(game)[linear:])).size:
        box = Boxes.from_bounds(lb, ub, game.integer)
        with suppress(Unsupported):
            bodies = Tape(rows.nonlinear.selected(links).function).run([list(map(Intervals, box.low, box.high))])[0]
            for row, body in zip(linear + links, bodies):
                least[row], most[row] = (body, body) if isinstance(body, float) else (body.low[0], body.high[0])
    return np.asarray((rows.lower <= least) & (most <= rows.upper))


def with_copies(game: Game, into: Game, copies: list[tuple[int, int]]) -> Game:
    """`into`, with more rows: for each pair, the first player's own rows in `game` bind the second in `into`."""
    linear, is_own = game.constraints.A.shape[0], ~_links_players(game)
    x = ca.SX.sym("x", into.n) if game.constraints.nonlinear else None
    triplets, bodies = [], []
    straight: list[tuple[int, int]] = []  # each row's origin and its owner
    curved: list[tuple[int, int]] = []
    for k, owner in copies:
        rows, own = game.constraints_of(k)[is_own[game.constraints_of(k)]], game.slices[k]
        positions, columns, values = entries(game.constraints.A[rows[rows < linear]][:, own])
        triplets.append([len(straight) + positions, into.slices[owner].start + columns, values])
        straight += [(row, owner) for row in rows[rows < linear].tolist()]
        curved += [(row, owner) for row in rows[rows >= linear].tolist()]
        if game.constraints.nonlinear and x is not None and (rows >= linear).any():
            chosen = game.constraints.nonlinear.selected(rows[rows >= linear] - linear, np.arange(game.n)[own])
            bodies.append(chosen.function(x[into.slices[owner]]))
    origins, owners = np.array(straight + curved, int).reshape(-1, 2).T
    before = entries(into.constraints.A)
    positions, columns, values = (np.concatenate(part) for part in zip(*triplets))
    positions, columns, values = (
        np.r_[before[0], len(into.constraints) + positions],
        np.r_[before[1], columns],
        np.r_[before[2], values],
    )
    together = Constraints(
        assemble(positions, columns, values, (len(into.constraints) + len(straight), into.n), into.is_dense),
        np.r_[into.constraints.lower, game.constraints.lower[origins]],
        np.r_[into.constraints.upper, game.constraints.upper[origins]],
        np.r_[into.constraints.owner, owners],
        NonlinearConstraints(ca.Function("rows", [x], [ca.vcat(bodies)])) if bodies else None,
        np.r_[
            np.zeros(len(into.constraints)),
            np.broadcast_to(game.constraints.fixed_term_size, len(game.constraints))[origins],
        ],
    )
    labels = replace(
        into.labels, constraints=[*into.labels.constraints, *(game.labels.constraints[r] for r in origins)]
    )
    units = replace(into.units, constraints=np.r_[into.units.constraints, game.units.constraints[origins]])
    return replace(into, constraints=together, labels=labels, rescaling=units)


def no_rows(n: int, as_dense: bool) -> Constraints:
    return Constraints(assemble([], [], [], (0, n), as_dense), np.zeros(0), np.zeros(0), np.zeros(0, int))
