"""Sample generation for mixed equilibria (Carvalho, Lodi and Pedroso, 2022), also known as the double oracle.

Each player has a sample of pure strategies. A round has three steps:

1. Find a mixed equilibrium of the finite game on the samples. The strategies that it plays are called its atoms.
2. Polish the atoms and their probabilities by Newton's method, since with continuous variables the samples alone would
   converge only in the limit.
3. Check the polished and the unpolished profile in the full game, and add each profitable deviation to its sample.

The rounds end at a certified equilibrium, or when they stop adding strategies. Budgets are in *work*, a deterministic
count of effort in nominal time.
"""

from collections.abc import Generator

import numpy as np

from pyomo_gnep.algebra.matrices import Array, group_max
from pyomo_gnep.clock import WORK_PER_MILLISECOND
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

# A player's sample holds up to this many strategies, or twice its support. The least recently used are dropped.
MAX_SAMPLED_STRATEGIES = 60
# One finite game gets this much work.
MAX_FINITE_GAME_WORK = 2000 * WORK_PER_MILLISECOND
# Below this regret a finite game is nearly solved. Almost equal strategies can keep the regret from falling further.
FINITE_GAME_SMALL_REGRET = 1e-8
# A nearly solved game gets only this much more work.
FINITE_GAME_FINAL_WORK = 10 * WORK_PER_MILLISECOND
# After this many successive rounds without a new strategy, the samples are cut down to about the supports. One very
# costly strategy can make the differences between the others too small to resolve.
STALLS_BEFORE_SAMPLE_RESET = 3
# After this many such rounds, the sampling gives up.
MAX_SAMPLING_STALLS = 12
# It also gives up after this many profiles that could be neither refuted nor certified.
MAX_UNCERTIFIED_PROFILES = 3

# The finite game is solved by Lemke-Howson pivoting if it is a bimatrix game, and by a homotopy in any case.
FINITE_GAME_SOURCES = [
    Source("pivoting", lemke_howson, lambda traits: traits.is_bimatrix, 16),
    Source("homotopy", homotopy, lambda traits: True, 1, 2 * WORK_PER_MILLISECOND),
]


class Sampling:
    """The state of the sample generation: each player's sample, and the best profile of mixtures so far."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self.expectation: Expectation = (
            QuadraticExpectation if search.game.costs.is_quadratic else NonlinearExpectation
        )(search)
        self.best: MixedVerdict | None = None  # The best profile so far, by `_merit`.
        self.is_too_large = False  # Whether the sampling ended because the expected costs could not be built.
        self._samples: list[list[Array]] = []  # The most recently used strategies come first.
        self._unrefuted_profiles = 0

    @property
    def has_ended(self) -> bool:
        return self._unrefuted_profiles >= MAX_UNCERTIFIED_PROFILES or (
            self.best is not None and self.best.is_equilibrium
        )

    def points(self, search: Search) -> Points:
        """Run the rounds as one of the search's sources. It yields no test points, only None to let the others run."""
        start = search.start if search.feasible_point is None else search.feasible_point
        mixtures = [Mixture(start[None, own], np.ones(1)) for own in search.game.slices]
        self._samples, stalls = [[] for _ in mixtures], 0
        try:
            self._check_and_extend(mixtures)
            while stalls < MAX_SAMPLING_STALLS and not self.has_ended:
                mixtures = yield from self._solve_finite_game(mixtures)
                polished = None if search.traits.is_integer else polished_mixtures(self.expectation, mixtures)
                has_grown = polished is not None and self._check_and_extend(polished)
                yield None
                if not self.has_ended:
                    has_grown |= self._check_and_extend(mixtures)
                stalls = 0 if has_grown else stalls + 1
                if stalls == STALLS_BEFORE_SAMPLE_RESET:
                    self._samples = [sample[: len(mixture) + 1] for sample, mixture in zip(self._samples, mixtures)]
                yield None
        except TooLarge:
            self.is_too_large = True

    def _check_and_extend(self, mixtures: list[Mixture]) -> bool:
        """Check the profile, and add its atoms and the deviations from it to the samples. Return whether any is new."""
        verdict = quick_verdict(self.expectation, mixtures)
        if not verdict.is_refuted:
            verdict = full_verdict(self.expectation, mixtures, stop_at_deviation=True)
            self._unrefuted_profiles += not verdict.is_refuted
        if self.best is None or _merit(verdict) > _merit(self.best):
            self.best = verdict
        has_grown = False
        for k, (mixture, atoms) in enumerate(zip(mixtures, verdict.atoms)):
            responses = [atom.response for atom in atoms if atom.verdict.deviators]
            # Infeasible atoms are sampled only if the sample would otherwise be empty.
            keeps_atoms = not any(atom.verdict.violations for atom in atoms) or not self._samples[k]
            for y in [*(mixture.atoms if keeps_atoms else ()), *responses]:
                assert y is not None
                others = [other for other in self._samples[k] if not np.allclose(other, y, SOLVE_ERROR, SOLVE_ERROR)]
                has_grown |= len(others) == len(self._samples[k])
                self._samples[k] = [y, *others][: max(MAX_SAMPLED_STRATEGIES, 2 * len(mixture))]
        return has_grown

    def _solve_finite_game(self, latest: list[Mixture]) -> Generator[None, None, list[Mixture]]:
        """Return an equilibrium of the finite game, or else the profile of least regret, or else `latest`."""
        (samples, costs), clock = self._finite_costs(latest), self._search.clock
        game, options = _finite_game(costs), Options(seed=int(self._search.rng.integers(2**31)))
        finite = Search(Request(game, options, np.ones(game.players), None, wants_all=False), clock)
        work_limit = clock.work + MAX_FINITE_GAME_WORK
        for reason in Driver(finite).steps([source for source in FINITE_GAME_SOURCES if source.takes(finite.traits)]):
            if finite.found.least_regret < FINITE_GAME_SMALL_REGRET:
                work_limit = min(work_limit, clock.work + FINITE_GAME_FINAL_WORK)
            if reason is not None or clock.work > work_limit:
                break
            yield None
        if (best := finite.found.best) is None:
            return latest
        return [Mixture.from_weights(sample, best.verdict.x[own]) for sample, own in zip(samples, game.slices)]

    def _finite_costs(self, latest: list[Mixture]) -> tuple[list[Array], Costs]:
        """Return the samples and the costs of their finite game.

        While that game is too large, the sample with the most strategies outside its support in `latest` loses its
        least recently used one.
        """
        while True:
            samples = [np.array(sample) for sample in self._samples]
            try:
                return samples, self.expectation.finite_game_costs(samples)
            except TooLarge:
                unused = [len(sample) - len(mixture) for sample, mixture in zip(samples, latest)]
                if max(unused) <= 0:
                    raise
                self._samples[int(np.argmax(unused))].pop()


def _finite_game(costs: Costs) -> Game:
    """Return the game on probability simplices, with each player's costs scaled to differ by about 1."""
    n, count = len(costs.owner), len(costs.sizes)
    centre, ones, names = 1 / np.array(costs.sizes)[costs.owner], np.ones(n), [""] * n
    spread = group_max(costs.owner, np.abs(costs.gradient(centre)) + costs.jacobian(centre).row_max(ones), count)
    labels = Labels(names[:count], names, names[:count], np.ones(count), np.arange(n))
    return on_simplices(costs.rescaled(ones, np.where(spread > 0, spread, 1.0)), labels)


def _merit(verdict: MixedVerdict) -> tuple[bool, bool, float]:
    """Return a key that ranks equilibria first, then profiles that nothing refutes, and then lower regrets."""
    return verdict.is_equilibrium, verdict.is_measured and not verdict.is_refuted, -verdict.regret
