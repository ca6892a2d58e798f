"""With quadratic costs, a player sees only the means of its rivals' mixtures."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.lazy_casadi import Compiled, ca
from pyomo_gnep.algebra.matrices import MAX_DENSE_VARIABLES, Array, Jacobian, Matrix, assemble, dense, entries
from pyomo_gnep.certify.certifier import Certifier
from pyomo_gnep.expressions.symbolic import casadi_matrix
from pyomo_gnep.games.costs import Costs
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.nonlinear_costs import NonlinearCosts
from pyomo_gnep.games.quadratic_costs import QuadraticCosts
from pyomo_gnep.search.state import Search

from .expectation import Expectation, TooLarge
from .mixtures import Mixture


class QuadraticExpectation(Expectation):
    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._judges: dict[int, Certifier] = {}

    @cached_property
    def _blocks(self) -> tuple[Matrix, Matrix]:
        """The players' own Hessians, and the rest of M."""
        M, owner = self.game.quadratic.M, self.game.owner
        rows, columns, values = entries(M.direct if M.left is None else M.direct + M.left @ M.right)
        is_own, shape = owner[rows] == owner[columns], (self.game.n, self.game.n)
        own, cross = (assemble(rows[so], columns[so], values[so], shape, M.is_dense) for so in (is_own, ~is_own))
        return own, cross

    def among(self, samples: Sequence[Array]) -> Costs:
        if sum(map(len, samples)) > MAX_DENSE_VARIABLES:
            raise TooLarge
        (Q, C), first = self._blocks, np.concatenate([sample[0] for sample in samples])
        # As steps from each player's first strategy, so that what all of them share leaves no rounding error.
        steps = dense(sparse.block_diag([sample - sample[0] for sample in samples]))
        d = steps @ self.game.costs.gradient(first) + ((steps @ Q) * steps).sum(axis=1) / 2
        return QuadraticCosts(Jacobian(steps @ C @ steps.T), d, [len(sample) for sample in samples])

    def of_atoms(self, counts: tuple[int, ...]) -> Costs:
        return _AtomCosts(self.game, *self._blocks, counts)

    def view(self, k: int, y: Array, mixtures: Sequence[Mixture]) -> tuple[Certifier, Array]:
        game, search = self.game, self.search
        if k not in self._judges:
            own = game.constraints_of(k)
            own = own[~(game.is_shared | game.depends_on_rivals)[own]]
            # A rival's mean is continuous, even where its strategies are integral.
            alone = replace(game.restrict(own, np.full(len(own), k)), integer=game.integer & (game.owner == k))
            self._judges[k] = Certifier(alone, search.options, search.clock, search.certifier.reading, only_player=k)
        return self._judges[k], np.concatenate([y if j == k else mix.mean for j, mix in enumerate(mixtures)])

    def payoffs(self, mixtures: Sequence[Mixture]) -> Array:
        """The value at the means, and for each player what its spread adds."""
        judge, means = self.search.certifier, np.concatenate([mixture.mean for mixture in mixtures])
        at_means = judge.payoffs_at(means)
        expected = at_means.copy()
        for own, mixture in zip(self.game.slices, mixtures):
            for atom, probability in zip(mixture.atoms, mixture.probabilities) if len(mixture) > 1 else ():
                x = means.copy()
                x[own] = atom
                expected += probability * (judge.payoffs_at(x) - at_means)
        return expected


class _AtomCosts(NonlinearCosts):
    """The variables are the atoms y, and then their probabilities p. The means are `gather @ (p[atom] * y)`."""

    def __init__(self, game: Game, Q: Matrix, C: Matrix, counts: tuple[int, ...]) -> None:
        slices = [own for own, count in zip(game.slices, counts) for _ in range(count)]
        origin = np.concatenate([np.arange(game.n)[own] for own in slices])
        sizes = [own.stop - own.start for own in slices]
        if len(origin) + len(sizes) > MAX_DENSE_VARIABLES:
            raise TooLarge
        super().__init__(self._formulas, np.zeros((0, len(origin) + len(sizes))), [*sizes, *counts], as_dense=True)
        self._atom = np.repeat(np.arange(len(sizes)), sizes)
        self._members = 1.0 * (self._atom == np.arange(len(sizes))[:, None])
        self._Q = dense(Q[origin][:, origin]) * (self._atom[:, None] == self._atom)
        self._C, self._d = dense(C[origin][:, origin]), game.quadratic.d[origin]

    def gradient(self, x: Array) -> Array:
        y, p = np.split(x, [len(self._atom)])
        own, linear = self._Q @ y, self._C @ (p[self._atom] * y) + self._d
        return np.r_[own + linear, self._members @ (y * (own / 2 + linear))]

    def jacobian(self, x: Array) -> Jacobian:
        y, p = np.split(x, [len(self._atom)])
        linear = np.hstack([self._C * p[self._atom], (self._C * y) @ self._members.T])
        of_costs = (self._members * y) @ linear
        of_costs[:, : len(y)] += self._members * self.gradient(x)[: len(y)]
        linear[:, : len(y)] += self._Q
        return Jacobian(np.vstack([linear, of_costs]))

    def _formulas(self) -> Compiled:
        x, atoms = ca.SX.sym("x", len(self.owner)), len(self._members)
        y, p = ca.vertsplit(x, [0, len(self._atom), len(self.owner)])
        slopes = casadi_matrix(self._Q) @ y / 2 + casadi_matrix(self._C) @ (p[self._atom.tolist()] * y) + self._d
        costs = casadi_matrix(self._members) @ (y * slopes)
        choosers = 1.0 * (self.owner[-atoms:] == np.arange(atoms, len(self.sizes))[:, None])
        moved = ca.densify(ca.vertcat(costs, casadi_matrix(choosers) @ (p * costs)))
        return ca.Function("costs", [x], [moved, ca.SX.zeros(len(self.sizes))])
