"""Source: keep a sample of each player's strategies, solve that finite game, and add each player's best response.

This is the sample generation of Carvalho, Lodi and Pedroso (2022), also known as the double oracle. With continuous
variables it would converge only in the limit, so each answer also gets a Newton finish.
"""

from collections.abc import Generator

import numpy as np

from pyomo_gnep.algebra.matrices import Array, group_max
from pyomo_gnep.clock import MS
from pyomo_gnep.games.costs import Costs
from pyomo_gnep.games.game import Game, Labels
from pyomo_gnep.games.normal_form import on_simplices
from pyomo_gnep.options import Options
from pyomo_gnep.search.candidates import Points
from pyomo_gnep.search.driver import Driver
from pyomo_gnep.search.first_order.homotopy import homotopy
from pyomo_gnep.search.first_order.lemke_howson import lemke_howson
from pyomo_gnep.search.source import Source
from pyomo_gnep.search.state import Request, Search
from pyomo_gnep.thresholds import SOLVE_ERROR

from .expectation import Expectation, TooLarge
from .mixtures import Mixture
from .nonlinear import NonlinearExpectation
from .polish import polished_mixtures
from .quadratic import QuadraticExpectation
from .verdict import MixedVerdict, full_verdict, quick_verdict

MOST_SAMPLED = 60  # strategies of one player; past it, those that have waited longest go
FINITE_WORK = 2000 * MS  # for one finite game
NEARLY_SOLVED, LAST_WORK = 1e-8, 10 * MS  # a regret in it, and the work that follows: near twins can hide the rest
STALLS = 3  # rounds in a row that add no strategy; the sample is then cut down, since a very costly one blurs the rest
MOST_STALLS = 12
DOUBTS = 3  # profiles that nothing refutes and nothing proves, before the search gives up

FINITE_SOURCES = [
    Source("pivoting", lemke_howson, lambda g: g.is_bimatrix, 16),
    Source("homotopy", homotopy, lambda g: True, 1, 2 * MS),
]


class Sampling:
    def __init__(self, search: Search) -> None:
        self._search = search
        self.expectation: Expectation = (
            QuadraticExpectation if search.game.costs.is_quadratic else NonlinearExpectation
        )(search)
        self.best: MixedVerdict | None = None  # an equilibrium, or else one that nothing refutes, or the least regret
        self.is_too_large = False
        self._samples: list[list[Array]] = []  # the strategies that were played last come first
        self._doubts = 0

    @property
    def has_ended(self) -> bool:
        return self._doubts >= DOUBTS or (self.best is not None and self.best.is_equilibrium)

    def points(self, search: Search) -> Points:
        """It offers the driver nothing, and only takes its turns."""
        start = search.start if search.feasible_point is None else search.feasible_point
        mixtures = [Mixture(start[None, own], np.ones(1)) for own in search.game.slices]
        self._samples, stalls = [[] for _ in mixtures], 0
        try:
            self._weigh(mixtures)
            while stalls < MOST_STALLS and not self.has_ended:
                mixtures = yield from self._solved(mixtures)
                polished = None if search.traits.is_integer else polished_mixtures(self.expectation, mixtures)
                has_grown = polished is not None and self._weigh(polished)
                yield None
                if not self.has_ended:
                    has_grown |= self._weigh(mixtures)
                stalls = 0 if has_grown else stalls + 1
                if stalls == STALLS:
                    self._samples = [sample[: len(mix) + 1] for sample, mix in zip(self._samples, mixtures)]
                yield None
        except TooLarge:
            self.is_too_large = True

    def _weigh(self, mixtures: list[Mixture]) -> bool:
        """Judge the profile, and sample its atoms and the responses to it. False if none of them is new."""
        verdict = quick_verdict(self.expectation, mixtures)
        if not verdict.is_refuted:
            verdict = full_verdict(self.expectation, mixtures, stop_at_deviation=True)
            self._doubts += not verdict.is_refuted
        if self.best is None or _merit(verdict) > _merit(self.best):
            self.best = verdict
        has_grown = False
        for k, (mixture, atoms) in enumerate(zip(mixtures, verdict.atoms)):
            responses = [atom.response for atom in atoms if atom.verdict.deviators]
            is_playable = not any(atom.verdict.violations for atom in atoms) or not self._samples[k]
            for y in [*(mixture.atoms if is_playable else ()), *responses]:
                assert y is not None
                others = [other for other in self._samples[k] if not np.allclose(other, y, SOLVE_ERROR, SOLVE_ERROR)]
                has_grown |= len(others) == len(self._samples[k])
                self._samples[k] = [y, *others][: max(MOST_SAMPLED, 2 * len(mixture))]
        return has_grown

    def _solved(self, latest: list[Mixture]) -> Generator[None, None, list[Mixture]]:
        """An equilibrium of the finite game, or else the best that was found in the time."""
        (samples, costs), clock = self._finite_costs(latest), self._search.clock
        game, options = _finite_game(costs), Options(seed=int(self._search.rng.integers(2**31)))
        finite = Search(Request(game, options, np.ones(game.players), None, wants_all=False), clock)
        until = clock.work + FINITE_WORK
        for reason in Driver(finite).steps([source for source in FINITE_SOURCES if source.takes(finite.traits)]):
            if finite.found.least_regret < NEARLY_SOLVED:
                until = min(until, clock.work + LAST_WORK)
            if reason is not None or clock.work > until:
                break
            yield None
        if (best := finite.found.best) is None:
            return latest
        return [Mixture.of(sample, best.verdict.x[own]) for sample, own in zip(samples, game.slices)]

    def _finite_costs(self, latest: list[Mixture]) -> tuple[list[Array], Costs]:
        """Where the tables would be too large, the largest sample loses the strategy that has waited longest."""
        while True:
            samples = [np.array(sample) for sample in self._samples]
            try:
                return samples, self.expectation.among(samples)
            except TooLarge:
                spare = [len(sample) - len(mixture) for sample, mixture in zip(samples, latest)]
                if max(spare) <= 0:
                    raise
                self._samples[int(np.argmax(spare))].pop()


def _finite_game(costs: Costs) -> Game:
    """With each player's costs differing by about 1."""
    n, count = len(costs.owner), len(costs.sizes)
    centre, ones, names = 1 / np.array(costs.sizes)[costs.owner], np.ones(n), [""] * n
    spread = group_max(costs.owner, np.abs(costs.gradient(centre)) + costs.jacobian(centre).row_max(ones), count)
    labels = Labels(names[:count], names, names[:count], np.ones(count), np.arange(n))
    return on_simplices(costs.rescaled(ones, np.where(spread > 0, spread, 1.0)), labels)


def _merit(verdict: MixedVerdict) -> tuple[bool, bool, float]:
    return verdict.is_equilibrium, verdict.is_measured and not verdict.is_refuted, -verdict.regret
