"""With nonlinear costs, each term is averaged over the profiles of the rivals that it mentions.

A term that is affine in the rivals needs only their means, however many they are.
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
from pyomo_gnep.games.nonlinear_costs import NonlinearCosts
from pyomo_gnep.games.table_costs import Table, TableCosts
from pyomo_gnep.search.state import Search

from .expectation import Expectation, TooLarge
from .mixtures import Mixture, no_rows, with_copies

MOST_PROFILES = 100_000  # in one table
MOST_STEPS = 200_000  # of the formula of one expected cost
MOST_VIEWS = 200  # that are kept
UNDEFINED = 10.0  # times the spread of a table; what a strategy costs in it where its payoff is undefined

SymbolicMixture = tuple[list[Symbolic], list[Symbolic]]  # the atoms and their probabilities


@dataclass(frozen=True, eq=False)
class _Group:
    """The terms of a cost that mention the same rivals, as a function of the whole point."""

    rivals: tuple[int, ...]
    is_affine: bool
    value: Evaluator


class NonlinearExpectation(Expectation):
    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._judges: dict[tuple[int, ...], Certifier] = {}
        self._atom_costs: dict[tuple[int, ...], Costs] = {}

    @cached_property
    def _groups(self) -> list[list[list[_Group]]]:
        """For the terms that each player moves, and for the rest."""
        costs, x = self.game.costs, ca.SX.sym("x", self.game.n)
        assert isinstance(costs, NonlinearCosts)
        outputs = costs.function(casadi_matrix(costs.lift) @ x)
        return [[self._grouped(k, cost, x) for k, cost in enumerate(ca.vertsplit(output))] for output in outputs]

    def _grouped(self, k: int, cost: Symbolic, x: Symbolic) -> list[_Group]:
        self.search.clock.check()
        owner, terms = self.game.owner, additive_terms(cost)
        stacked, mentioned = column(terms), [set[int]() for _ in terms]
        for term, variable in zip(*ca.jacobian_sparsity(stacked, x).get_triplet()):
            mentioned[term] |= {int(owner[variable])} - {k}
        others = x[np.flatnonzero(owner != k).tolist(), 0]
        is_curved = ca.which_depends(stacked, others, 2, True) if others.numel() else [False] * len(terms)
        alike: dict[tuple[int, ...] | None, list[int]] = defaultdict(list)
        for term, rivals in enumerate(mentioned):
            alike[tuple(sorted(rivals)) if is_curved[term] else None].append(term)
        return [
            _Group(
                tuple(sorted(set().union(*(mentioned[term] for term in members)))),
                key is None,
                Evaluator([x], ca.densify(total(terms[term] for term in members))),
            )
            for key, members in alike.items()
        ]

    def among(self, samples: Sequence[Array]) -> Costs:
        tables = []
        for k, groups in enumerate(self._groups[0]):
            for group in groups if len(samples[k]) > 1 else ():
                mixing = tuple(j for j in group.rivals if len(samples[j]) > 1)
                if not group.is_affine:
                    tables.append(Table(k, mixing, self._values(group, samples, (k, *mixing))))
                    continue
                alone = self._values(group, samples, (k,))
                tables.append(Table(k, (), alone))
                tables += [Table(k, (j,), self._values(group, samples, (k, j)) - alone[:, None]) for j in mixing]
        return TableCosts([Table(t.player, t.rivals, _tamed(t.costs)) for t in tables], [len(s) for s in samples])

    def _values(self, group: _Group, samples: Sequence[Array], players: tuple[int, ...]) -> Array:
        """With an axis for each of these players. The others play their first strategies."""
        shape, clock = [len(samples[j]) for j in players], self.search.clock
        if prod(shape) > MOST_PROFILES:
            raise TooLarge
        clock.check()
        clock.work += prod(shape) * (3 + group.value.function.n_instructions() / 200)
        points = np.tile(np.concatenate([sample[0] for sample in samples]), (prod(shape), 1))
        for j, chosen in zip(players, np.indices(shape).reshape(len(shape), -1)):
            points[:, self.game.slices[j]] = samples[j][chosen]
        return np.array([group.value(point)[0] for point in points]).reshape(shape)

    def _expected(self, groups: list[_Group], k: int, y: Symbolic, mixtures: list[SymbolicMixture]) -> Symbolic:
        means = [
            sum((p * atom for atom, p in zip(*mixture)), ca.SX.zeros(len(self.game.lb[own])))
            for mixture, own in zip(mixtures, self.game.slices)
        ]
        terms = []
        for group in groups:
            mixing = [] if group.is_affine else group.rivals
            function: Compiled = group.value.function
            if prod(len(mixtures[j][0]) for j in mixing) * function.n_instructions() > MOST_STEPS:
                raise TooLarge
            for profile in product(*(zip(*mixtures[j]) for j in mixing)):
                chosen = {j: atom for j, (atom, _) in zip(mixing, profile)} | {k: y}
                point = ca.vcat([chosen.get(j, mean) for j, mean in enumerate(means)])
                terms.append(prod(p for _, p in profile) * function(point))
        self.search.clock.check()
        self.search.clock.work += 100 * len(terms)
        return total(terms)

    def _symbolic(self, counts: Sequence[int]) -> list[SymbolicMixture]:
        return [
            ([ca.SX.sym("y", size) for _ in range(count)], [ca.SX.sym("p") for _ in range(count)])
            for size, count in zip(self.game.sizes, counts)
        ]

    def of_atoms(self, counts: tuple[int, ...]) -> Costs:
        if counts not in self._atom_costs:
            mixtures = self._symbolic(counts)
            costs = [
                [self._expected(groups, k, atom, mixtures) for atom in mixtures[k][0]]
                for k, groups in enumerate(self._groups[0])
            ]
            means = [total(p * cost for p, cost in zip(mixture[1], own)) for mixture, own in zip(mixtures, costs)]
            x = ca.vcat([symbol for part in (0, 1) for mixture in mixtures for symbol in mixture[part]])
            moved = column([cost for own in costs for cost in own] + means)
            sizes = [*np.repeat(self.game.sizes, counts).tolist(), *counts]
            function = ca.Function("costs", [x], [moved, ca.SX.zeros(len(sizes))])
            self._atom_costs[counts] = NonlinearCosts(
                function, np.zeros((0, x.numel())), sizes, x.numel() <= ALWAYS_DENSE_VARIABLES
            )
            self.search.clock.work += 20 * function.n_instructions()
        return self._atom_costs[counts]

    def view(self, k: int, y: Array, mixtures: Sequence[Mixture]) -> tuple[Certifier, Array]:
        """In a game of two: the player, and a dummy who holds the rivals' atoms and probabilities."""
        counts = tuple(0 if j == k else len(mixture) for j, mixture in enumerate(mixtures))
        if counts not in self._judges:
            self._judges = self._judges if len(self._judges) < MOST_VIEWS else {}
            self._judges[counts] = Certifier(
                self._game_against(k, counts), self.search.options, self.search.clock, only_player=0
            )
        rivals = [mixture for j, mixture in enumerate(mixtures) if j != k]
        known = [np.r_[mixture.atoms.ravel(), mixture.probabilities if len(mixture) > 1 else []] for mixture in rivals]
        return self._judges[counts], np.concatenate([y, *known])

    def _game_against(self, k: int, counts: tuple[int, ...]) -> Game:
        game, own, y = self.game, self.game.slices[k], ca.SX.sym("y", self.game.sizes[k])
        mixtures = [(atoms, [ca.SX(1.0)] if len(atoms) == 1 else chances) for atoms, chances in self._symbolic(counts)]
        x = ca.vcat([y, *(symbol for atoms, p in mixtures for symbol in atoms + (p if len(p) > 1 else []))])
        outputs = [column([self._expected(groups[k], k, y, mixtures), ca.SX(0.0)]) for groups in self._groups]
        n, count, as_dense = x.numel(), x.numel() - y.numel(), x.numel() <= ALWAYS_DENSE_VARIABLES
        offsets = np.r_[np.broadcast_to(game.costs.offsets, game.players)[k], 0.0]
        costs = NonlinearCosts(
            ca.Function("costs", [x], outputs), np.zeros((0, n)), [y.numel(), count], as_dense, offsets
        )
        self.search.clock.work += 5000 + 20 * costs.function.n_instructions()

        def padded(values: Array, fill: float) -> Array:
            return np.r_[values[own], np.full(count, fill)]

        labels = Labels(
            [game.labels.players[k], "the rivals"],
            [*game.labels.variables[own], *["a rival's mixture"] * count],
            [],
            np.r_[game.labels.signs[k], 1.0],
            np.flatnonzero(game.labels.is_declared[own]),
        )
        units = Units(padded(game.units.variables, 1.0), np.r_[game.units.costs[k], 1.0], np.zeros(0))
        domain = padded(game.lb, -np.inf), padded(game.ub, np.inf), padded(game.integer, 0.0) > 0
        alone = Game(costs.sizes, costs, *domain, no_rows(n, as_dense), labels, np.full(n, np.nan), units)
        return with_copies(game, alone, [(k, 0)])

    def payoffs(self, mixtures: Sequence[Mixture]) -> Array:
        def payoff(k: int, y: Array) -> float:
            judge, x = self.view(k, y, mixtures)
            return float(judge.payoffs_at(x)[0])

        return np.array([m.probabilities @ [payoff(k, y) for y in m.atoms] for k, m in enumerate(mixtures)])


def _tamed(costs: Array) -> Array:
    """With the least of each column at zero, and a strategy ruled out where its cost is undefined."""
    costs = np.where(np.isfinite(costs), costs, np.nan)
    costs = costs - np.fmin.reduce(costs, axis=0)
    return np.where(np.isnan(costs), UNDEFINED * max(np.nan_to_num(costs).max(), 1.0), costs)
