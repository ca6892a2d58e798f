"""Expected costs in a game with quadratic costs, where a player's choice depends only on its rivals' means.

The players' gradients are F(x) = Mx + d. Split M into its diagonal blocks Q and the rest C. Up to terms that player k
cannot change, the expected cost of its pure strategy y is

    ½ y'Q_k y + y'(Cm + d)_k,

where m stacks the means of the mixed strategies. An *atom* is a pure strategy in the support of one.
"""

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
    """The expected costs of a quadratic game, in closed form."""

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._certifiers: dict[int, Certifier] = {}

    @cached_property
    def _blocks(self) -> tuple[Matrix, Matrix]:
        """The pair (Q, C): the block diagonal of the players' own Hessians, and the rest of M."""
        M, owner = self.game.quadratic.M, self.game.owner
        rows, columns, values = entries(M.direct if M.left is None else M.direct + M.left @ M.right)
        is_own, shape = owner[rows] == owner[columns], (self.game.n, self.game.n)
        own = assemble(rows[is_own], columns[is_own], values[is_own], shape, M.is_dense)
        cross = assemble(rows[~is_own], columns[~is_own], values[~is_own], shape, M.is_dense)
        return own, cross

    def finite_game_costs(self, samples: Sequence[Array]) -> Costs:
        if sum(map(len, samples)) > MAX_DENSE_VARIABLES:
            raise TooLarge
        (Q, C), first = self._blocks, np.concatenate([sample[0] for sample in samples])
        # Strategies are written as steps from the player's first one, so that their common part adds no rounding error.
        steps = dense(sparse.block_diag([sample - sample[0] for sample in samples]))
        d = steps @ self.game.costs.gradient(first) + ((steps @ Q) * steps).sum(axis=1) / 2
        return QuadraticCosts(Jacobian(steps @ C @ steps.T), d, [len(sample) for sample in samples])

    def atom_game_costs(self, counts: tuple[int, ...]) -> Costs:
        return _AtomCosts(self.game, *self._blocks, counts)

    def against_mixtures(self, k: int, y: Array, mixtures: Sequence[Mixture]) -> tuple[Certifier, Array]:
        """Return a certifier of player k under its own constraints, and the point with the rivals at their means."""
        game, search = self.game, self.search
        if k not in self._certifiers:
            own = game.constraints_of(k)
            own = own[~(game.is_shared | game.depends_on_rivals)[own]]
            # A rival's mean is continuous, even where its strategies are integral.
            alone = replace(game.restrict(own, np.full(len(own), k)), integer=game.integer & (game.owner == k))
            self._certifiers[k] = Certifier(
                alone, search.options, search.clock, search.certifier.reading, only_player=k
            )
        return self._certifiers[k], np.concatenate(
            [y if j == k else mixture.mean for j, mixture in enumerate(mixtures)]
        )

    def payoffs(self, mixtures: Sequence[Mixture]) -> Array:
        """Return the payoffs at the means, plus the effect of each player's variance about its mean.

        This is exact, since the payoffs are quadratic and the players draw independently.
        """
        certifier, means = self.search.certifier, np.concatenate([mixture.mean for mixture in mixtures])
        at_means = certifier.payoffs_at(means)
        expected = at_means.copy()
        for own, mixture in zip(self.game.slices, mixtures):
            for atom, probability in zip(mixture.atoms, mixture.probabilities) if len(mixture) > 1 else ():
                x = means.copy()
                x[own] = atom
                expected += probability * (certifier.payoffs_at(x) - at_means)
        return expected


class _AtomCosts(NonlinearCosts):
    """The costs of `Expectation.atom_game_costs`, with their derivatives in closed form.

    The variables are all the atoms y, and then their probabilities p. The mean m is bilinear in them, which makes the
    costs cubic. The gradient in an atom is Qy + Cm + d, and the gradient in its probability is the atom's cost.
    """

    def __init__(self, game: Game, Q: Matrix, C: Matrix, counts: tuple[int, ...]) -> None:
        slices = [own for own, count in zip(game.slices, counts) for _ in range(count)]
        origin = np.concatenate([np.arange(game.n)[own] for own in slices])
        sizes = [own.stop - own.start for own in slices]
        if len(origin) + len(sizes) > MAX_DENSE_VARIABLES:
            raise TooLarge
        super().__init__(
            self._symbolic_costs, np.zeros((0, len(origin) + len(sizes))), [*sizes, *counts], as_dense=True
        )
        # `_atom_of` gives the atom of each entry of y, and `_sum_by_atom` adds up the entries of each atom.
        self._atom_of = np.repeat(np.arange(len(sizes)), sizes)
        self._sum_by_atom = 1.0 * (self._atom_of == np.arange(len(sizes))[:, None])
        self._Q = dense(Q[origin][:, origin]) * (self._atom_of[:, None] == self._atom_of)
        self._C, self._d = dense(C[origin][:, origin]), game.quadratic.d[origin]

    def gradient(self, x: Array) -> Array:
        y, p = np.split(x, [len(self._atom_of)])
        own, linear = self._Q @ y, self._C @ (p[self._atom_of] * y) + self._d
        return np.r_[own + linear, self._sum_by_atom @ (y * (own / 2 + linear))]

    def jacobian(self, x: Array) -> Jacobian:
        y, p = np.split(x, [len(self._atom_of)])
        gradient_rows = np.hstack([self._C * p[self._atom_of], (self._C * y) @ self._sum_by_atom.T])
        cost_rows = (self._sum_by_atom * y) @ gradient_rows
        cost_rows[:, : len(y)] += self._sum_by_atom * self.gradient(x)[: len(y)]
        gradient_rows[:, : len(y)] += self._Q
        return Jacobian(np.vstack([gradient_rows, cost_rows]))

    def _symbolic_costs(self) -> Compiled:
        """Return the same costs as a CasADi function, which the base class builds only if it needs one."""
        x, n_atoms = ca.SX.sym("x", len(self.owner)), len(self._sum_by_atom)
        y, p = ca.vertsplit(x, [0, len(self._atom_of), len(self.owner)])
        coefficients = (
            casadi_matrix(self._Q) @ y / 2 + casadi_matrix(self._C) @ (p[self._atom_of.tolist()] * y) + self._d
        )
        costs = casadi_matrix(self._sum_by_atom) @ (y * coefficients)
        sum_by_mixture = 1.0 * (self.owner[-n_atoms:] == np.arange(n_atoms, len(self.sizes))[:, None])
        all_costs = ca.densify(ca.vertcat(costs, casadi_matrix(sum_by_mixture) @ (p * costs)))
        return ca.Function("costs", [x], [all_costs, ca.SX.zeros(len(self.sizes))])
