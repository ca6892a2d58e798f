"""The verdict on a mixed profile: every atom must be a best response to the rivals' mixtures."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.certify.verdict import Verdict

from .expectation import Expectation
from .mixtures import Mixture


@dataclass(frozen=True, eq=False)
class AtomVerdict:
    """In the game that its judge sees, where the player is number `k`."""

    verdict: Verdict
    k: int

    @property
    def figures(self) -> Array:
        """The gain that was found, its bound and the tolerance, in the user's units."""
        verdict, k = self.verdict, self.k
        gain = verdict.gains[k] if verdict.is_known[k] and not verdict.violations else np.inf
        return np.array([gain, verdict.bounds[k], verdict.allowed[k]]) * verdict.tolerance.game.units.costs[k]

    @property
    def response(self) -> Array | None:
        response = self.verdict.responses.get(self.k)
        return None if response is None else response.y


@dataclass(eq=False)
class MixedVerdict:
    mixtures: Sequence[Mixture]
    atoms: list[list[AtomVerdict]]  # by player; after a quick look, only the likeliest
    violations: list[str] = field(default_factory=list)  # that the user's model finds
    is_complete: bool = False

    @property
    def _verdicts(self) -> list[Verdict]:
        return [atom.verdict for own in self.atoms for atom in own]

    @property
    def is_refuted(self) -> bool:
        return bool(self.violations) or any(verdict.is_refuted for verdict in self._verdicts)

    @property
    def is_measured(self) -> bool:
        return all(verdict.is_measured for verdict in self._verdicts)

    @property
    def is_equilibrium(self) -> bool:
        return self.is_complete and not self.violations and all(verdict.is_equilibrium for verdict in self._verdicts)

    @property
    def regret(self) -> float:
        """Of the worst atom that was looked at."""
        return np.inf if self.violations else max(atom.figures[0] for own in self.atoms for atom in own)


def quick_verdict(expectation: Expectation, mixtures: Sequence[Mixture]) -> MixedVerdict:
    atoms = []
    for k, mixture in enumerate(mixtures):
        judge, verdict = expectation.examined(k, mixture.atoms[mixture.probabilities.argmax()], mixtures)
        assert judge.only_player is not None
        atoms.append([AtomVerdict(verdict, judge.only_player)])
    return MixedVerdict(mixtures, atoms)


def full_verdict(expectation: Expectation, mixtures: Sequence[Mixture], stop_at_deviation: bool) -> MixedVerdict:
    whole = MixedVerdict(mixtures, [[] for _ in mixtures])
    for k, mixture in enumerate(mixtures):
        for y in mixture.atoms:
            judge, verdict = expectation.examined(k, y, mixtures)
            assert judge.only_player is not None
            if whole.atoms[k] and not verdict.bounds[judge.only_player] <= verdict.allowed[judge.only_player]:
                judge.adopt(verdict, judge.only_player, whole.atoms[k][0].verdict.responses.get(judge.only_player))
            whole.atoms[k].append(AtomVerdict(verdict, judge.only_player))
            if not (stop_at_deviation and whole.is_refuted):
                judge.run_costly_routes(verdict, stop_at_deviation)
            # The Newton finish can settle far out, where a player who outbids the others for ever gains little.
            if verdict.is_equilibrium and judge.tolerances.is_diverging(verdict.tolerance, judge.only_player):
                whole.violations.append(f"{expectation.game.labels.players[k]} would move on")
    whole.is_complete = True
    if not whole.is_refuted:
        whole.violations += _model_flaws(expectation, mixtures)
    return whole


def _model_flaws(expectation: Expectation, mixtures: Sequence[Mixture]) -> list[str]:
    """The last word is the user's model, on profiles that between them hold every atom."""
    flaws = []
    for position in range(max(map(len, mixtures))):
        x = np.concatenate([mixture.atoms[position % len(mixture)] for mixture in mixtures])
        flaws += expectation.search.certifier.violations_at(x)
    return flaws
