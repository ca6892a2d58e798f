"""Expected costs in a game with nonlinear costs, by averaging each term over the rivals on which it depends.

A *mixture* is a mixed strategy with a finite support, and its *atoms* are the pure strategies in that support. If a
term f of player k's cost depends on the rivals j in R, whose atoms z_j[a] have the probabilities p_j[a], then

    E f(y, ·) = Σ_a (Π_{j∈R} p_j[a_j]) f(y, (z_j[a_j])_{j∈R}),

summed over all choices a of one atom for each rival. That sum grows exponentially with R, so the terms are grouped by
their own sets R. A term that is affine in the rivals needs only their means, however many they are.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from pyomo_gnep.algebra.lazy_casadi import Compiled, Symbolic, ca
from pyomo_gnep.algebra.matrices import ALWAYS_DENSE_VARIABLES, Array
from pyomo_gnep.certify.certifier import Certifier
from pyomo_gnep.expressions.evaluator import Evaluator
from pyomo_gnep.expressions.symbolic import additive_terms, casadi_matrix, column, total
from pyomo_gnep.games.costs import Costs
from pyomo_gnep.games.game import Game, Labels, Units
from pyomo_gnep.games.graph_costs import GraphCosts
from pyomo_gnep.games.nonlinear_costs import NonlinearCosts
from pyomo_gnep.games.table_costs import Table, TableCosts
from pyomo_gnep.search.state import Search

from .expectation import Expectation, TooLarge
from .mixtures import Mixture, no_constraints, with_copied_constraints

# One cost table of the finite game holds at most this many profiles.
MAX_EXPECTATION_TABLE_SIZE = 100_000
# The expectation of one group of terms takes at most this many CasADi instructions.
MAX_EXPECTATION_INSTRUCTIONS = 200_000
# The cache of certifiers, one for each player and sizes of the rivals' supports, is emptied at this size.
MAX_CACHED_MIXED_CERTIFIERS = 200
# In a cost table, an undefined cost is replaced by this multiple of the table's range.
UNDEFINED_COST_PENALTY = 10.0

SymbolicMixture = tuple[list[Symbolic], list[Symbolic]]  # The atoms and their probabilities.


@dataclass(frozen=True, eq=False)
class _TermGroup:
    """A sum of terms of one cost: those that are nonlinear in one set of rivals, or all that are affine in rivals."""

    rivals: tuple[int, ...]
    is_affine: bool
    value: Evaluator  # The sum, as a function of all the players' variables.


class NonlinearExpectation(Expectation):
    """The expected costs of a nonlinear game, as tables of values and as CasADi expressions."""

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._certifiers: dict[tuple[int, ...], Certifier] = {}
        self._atom_costs: dict[tuple[int, ...], Costs] = {}

    @cached_property
    def _groups(self) -> list[list[list[_TermGroup]]]:
        """The groups of terms. `[0][k]` holds those that depend on player k's variables, and `[1][k]` its others."""
        costs, x = self.game.costs, ca.SX.sym("x", self.game.n)
        assert isinstance(costs, NonlinearCosts | GraphCosts)
        outputs = costs.symbolic.function(casadi_matrix(costs.symbolic.lift) @ x)
        return [[self._group_terms(k, cost, x) for k, cost in enumerate(ca.vertsplit(output))] for output in outputs]

    def _group_terms(self, k: int, cost: Symbolic, x: Symbolic) -> list[_TermGroup]:
        """Split a cost of player k into its additive terms, and group them by the rivals on which they depend."""
        self.search.clock.check()
        owner, terms = self.game.owner, additive_terms(cost)
        stacked, rivals_of = column(terms), [set[int]() for _ in terms]
        for term, variable in zip(*ca.jacobian_sparsity(stacked, x).get_triplet()):
            rivals_of[term] |= {int(owner[variable])} - {k}
        others = x[np.flatnonzero(owner != k).tolist(), 0]
        is_nonlinear = ca.which_depends(stacked, others, 2, True) if others.numel() else [False] * len(terms)
        terms_by_rivals: dict[tuple[int, ...] | None, list[int]] = defaultdict(list)
        for term, rivals in enumerate(rivals_of):
            terms_by_rivals[tuple(sorted(rivals)) if is_nonlinear[term] else None].append(term)
        return [
            _TermGroup(
                tuple(sorted(set().union(*(rivals_of[term] for term in members)))),
                key is None,
                Evaluator([x], ca.densify(total(terms[term] for term in members))),
            )
            for key, members in terms_by_rivals.items()
        ]

    def finite_game_costs(self, samples: Sequence[Array]) -> Costs:
        """Return each player's cost as a sum of tables, each of which has axes for only the rivals that it needs."""
        tables = []
        for k, groups in enumerate(self._groups[0]):
            for group in groups if len(samples[k]) > 1 else ():
                mixing = tuple(j for j in group.rivals if len(samples[j]) > 1)
                if not group.is_affine:
                    tables.append(Table(k, mixing, self._cost_table(group, samples, (k, *mixing))))
                    continue
                # An affine group is additive over the rivals, so it needs only one two-player table for each.
                base = self._cost_table(group, samples, (k,))
                tables.append(Table(k, (), base))
                tables += [Table(k, (j,), self._cost_table(group, samples, (k, j)) - base[:, None]) for j in mixing]
        return TableCosts(
            [Table(t.player, t.rivals, _finite_table(t.costs)) for t in tables], [len(s) for s in samples]
        )

    def _cost_table(self, group: _TermGroup, samples: Sequence[Array], players: tuple[int, ...]) -> Array:
        """Tabulate the group, with an axis for each of these players' samples. The others play their first strategy."""
        shape, clock = [len(samples[j]) for j in players], self.search.clock
        if prod(shape) > MAX_EXPECTATION_TABLE_SIZE:
            raise TooLarge
        clock.check()
        clock.work += prod(shape) * (3 + group.value.function.n_instructions() / 200)
        points = np.tile(np.concatenate([sample[0] for sample in samples]), (prod(shape), 1))
        for j, chosen in zip(players, np.indices(shape).reshape(len(shape), -1)):
            points[:, self.game.slices[j]] = samples[j][chosen]
        return np.array([group.value(point)[0] for point in points]).reshape(shape)

    def _expected_cost(
        self, groups: list[_TermGroup], k: int, y: Symbolic, mixtures: list[SymbolicMixture]
    ) -> Symbolic:
        """Return an expression for the expected sum of these groups, when player k plays y against the mixtures."""
        means = [
            sum((p * atom for atom, p in zip(*mixture)), ca.SX.zeros(len(self.game.lb[own])))
            for mixture, own in zip(mixtures, self.game.slices)
        ]
        terms = []
        for group in groups:
            mixing = [] if group.is_affine else group.rivals
            function: Compiled = group.value.function
            if prod(len(mixtures[j][0]) for j in mixing) * function.n_instructions() > MAX_EXPECTATION_INSTRUCTIONS:
                raise TooLarge
            for profile in product(*(zip(*mixtures[j]) for j in mixing)):
                chosen = {j: atom for j, (atom, _) in zip(mixing, profile)} | {k: y}
                point = ca.vcat([chosen.get(j, mean) for j, mean in enumerate(means)])
                terms.append(prod(p for _, p in profile) * function(point))
        self.search.clock.check()
        self.search.clock.work += 100 * len(terms)
        return total(terms)

    def _symbolic_mixtures(self, counts: Sequence[int]) -> list[SymbolicMixture]:
        return [
            ([ca.SX.sym("y", size) for _ in range(count)], [ca.SX.sym("p") for _ in range(count)])
            for size, count in zip(self.game.sizes, counts)
        ]

    def atom_game_costs(self, counts: tuple[int, ...]) -> Costs:
        """Build the costs as CasADi expressions, once for each tuple of support sizes."""
        if counts not in self._atom_costs:
            mixtures = self._symbolic_mixtures(counts)
            costs = [
                [self._expected_cost(groups, k, atom, mixtures) for atom in mixtures[k][0]]
                for k, groups in enumerate(self._groups[0])
            ]
            means = [total(p * cost for p, cost in zip(mixture[1], own)) for mixture, own in zip(mixtures, costs)]
            x = ca.vcat([symbol for part in (0, 1) for mixture in mixtures for symbol in mixture[part]])
            all_costs = column([cost for own in costs for cost in own] + means)
            sizes = [*np.repeat(self.game.sizes, counts).tolist(), *counts]
            function = ca.Function("costs", [x], [all_costs, ca.SX.zeros(len(sizes))])
            self._atom_costs[counts] = NonlinearCosts(
                function, np.zeros((0, x.numel())), sizes, x.numel() <= ALWAYS_DENSE_VARIABLES
            )
            self.search.clock.work += 20 * function.n_instructions()
        return self._atom_costs[counts]

    def against_mixtures(self, k: int, y: Array, mixtures: Sequence[Mixture]) -> tuple[Certifier, Array]:
        """Return the certifier of `_game_against`, and the point that holds y and the rivals' mixtures.

        The mixtures are variables of that game, so one certifier serves all mixtures with the same numbers of atoms.
        """
        counts = tuple(0 if j == k else len(mixture) for j, mixture in enumerate(mixtures))
        if counts not in self._certifiers:
            self._certifiers = self._certifiers if len(self._certifiers) < MAX_CACHED_MIXED_CERTIFIERS else {}
            self._certifiers[counts] = Certifier(
                self._game_against(k, counts), self.search.options, self.search.clock, only_player=0
            )
        rivals = [mixture for j, mixture in enumerate(mixtures) if j != k]
        rival_data = [
            np.r_[mixture.atoms.ravel(), mixture.probabilities if len(mixture) > 1 else []] for mixture in rivals
        ]
        return self._certifiers[counts], np.concatenate([y, *rival_data])

    def _game_against(self, k: int, counts: tuple[int, ...]) -> Game:
        """Return a game of two players: player k with its expected cost, and a dummy with no cost.

        The dummy's variables are the `counts[j]` atoms of each rival j, and their probabilities if there are several.
        """
        game, own, y = self.game, self.game.slices[k], ca.SX.sym("y", self.game.sizes[k])
        mixtures = [
            (atoms, [ca.SX(1.0)] if len(atoms) == 1 else probabilities)
            for atoms, probabilities in self._symbolic_mixtures(counts)
        ]
        x = ca.vcat([y, *(symbol for atoms, p in mixtures for symbol in atoms + (p if len(p) > 1 else []))])
        outputs = [column([self._expected_cost(groups[k], k, y, mixtures), ca.SX(0.0)]) for groups in self._groups]
        n, n_dummy, as_dense = x.numel(), x.numel() - y.numel(), x.numel() <= ALWAYS_DENSE_VARIABLES
        offsets = np.r_[np.broadcast_to(game.costs.offsets, game.players)[k], 0.0]
        costs = NonlinearCosts(
            ca.Function("costs", [x], outputs), np.zeros((0, n)), [y.numel(), n_dummy], as_dense, offsets
        )
        self.search.clock.work += 5000 + 20 * costs.function.n_instructions()

        def padded(values: Array, fill: float) -> Array:
            return np.r_[values[own], np.full(n_dummy, fill)]

        labels = Labels(
            [game.labels.players[k], "the rivals"],
            [*game.labels.variables[own], *["a rival's mixture"] * n_dummy],
            [],
            np.r_[game.labels.signs[k], 1.0],
            np.flatnonzero(game.labels.is_declared[own]),
        )
        units = Units(padded(game.units.variables, 1.0), np.r_[game.units.costs[k], 1.0], np.zeros(0))
        domain = padded(game.lb, -np.inf), padded(game.ub, np.inf), padded(game.integer, 0.0) > 0
        unconstrained = Game(
            costs.sizes, costs, *domain, no_constraints(n, as_dense), labels, np.full(n, np.nan), units
        )
        return with_copied_constraints(game, unconstrained, [(k, 0)])

    def payoffs(self, mixtures: Sequence[Mixture]) -> Array:
        def payoff(k: int, y: Array) -> float:
            certifier, x = self.against_mixtures(k, y, mixtures)
            return float(certifier.payoffs_at(x)[0])

        return np.array([m.probabilities @ [payoff(k, y) for y in m.atoms] for k, m in enumerate(mixtures)])


def _finite_table(costs: Array) -> Array:
    """Shift each column of a table to a minimum of zero, and replace its undefined costs by a penalty.

    The first axis is the player's own strategy, so the shift changes no best response.
    """
    costs = np.where(np.isfinite(costs), costs, np.nan)
    costs = costs - np.fmin.reduce(costs, axis=0)
    return np.where(np.isnan(costs), UNDEFINED_COST_PENALTY * max(np.nan_to_num(costs).max(), 1.0), costs)
