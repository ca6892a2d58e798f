"""The certificate of a profile of mixed strategies.

The profile is an equilibrium if every atom (a pure strategy in a player's support) is a best response to the rivals'
mixtures. So each atom gets the usual verdict, which is the certifier's record of its feasibility, of the gain that was
found by deviating from it, and of a proved bound on that gain.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.certify.verdict import Verdict

from .expectation import Expectation
from .mixtures import Mixture


@dataclass(frozen=True, eq=False)
class AtomVerdict:
    """The verdict on one atom. The player has the index `k` in the game that this verdict refers to."""

    verdict: Verdict
    k: int

    @property
    def gain_bound_tolerance(self) -> Array:
        """The gain that was found (infinite if unknown), its proved bound and its tolerance, in the user's units."""
        verdict, k = self.verdict, self.k
        gain = verdict.gains[k] if verdict.is_known[k] and not verdict.violations else np.inf
        return np.array([gain, verdict.bounds[k], verdict.allowed[k]]) * verdict.tolerance.game.units.costs[k]

    @property
    def response(self) -> Array | None:
        """The best strategy that was found against the rivals' mixtures, if a search for one was made."""
        response = self.verdict.responses.get(self.k)
        return None if response is None else response.y


@dataclass(eq=False)
class MixedVerdict:
    """The verdict on a profile of mixtures, which combines those on its atoms."""

    mixtures: Sequence[Mixture]
    atoms: list[list[AtomVerdict]]  # One list for each player. `quick_verdict` checks only the likeliest atom.
    violations: list[str] = field(default_factory=list)  # Failures found by the checks that follow the atoms' own.
    is_complete: bool = False  # Whether every atom has been checked.

    @property
    def _verdicts(self) -> list[Verdict]:
        return [atom.verdict for own in self.atoms for atom in own]

    @property
    def is_refuted(self) -> bool:
        return bool(self.violations) or any(verdict.is_refuted for verdict in self._verdicts)

    @property
    def is_measured(self) -> bool:
        """Whether the gain is known at every atom that was checked."""
        return all(verdict.are_gains_known for verdict in self._verdicts)

    @property
    def is_equilibrium(self) -> bool:
        return self.is_complete and not self.violations and all(verdict.is_equilibrium for verdict in self._verdicts)

    @property
    def regret(self) -> float:
        """The largest gain over the atoms that were checked, or infinity after a violation."""
        return np.inf if self.violations else max(atom.gain_bound_tolerance[0] for own in self.atoms for atom in own)


def quick_verdict(expectation: Expectation, mixtures: Sequence[Mixture]) -> MixedVerdict:
    """Check each player's likeliest atom by the quick best-response methods. This can refute, but not certify."""
    atoms = []
    for k, mixture in enumerate(mixtures):
        certifier, verdict = expectation.check_quickly(k, mixture.atoms[mixture.probabilities.argmax()], mixtures)
        assert certifier.only_player is not None
        atoms.append([AtomVerdict(verdict, certifier.only_player)])
    return MixedVerdict(mixtures, atoms)


def full_verdict(expectation: Expectation, mixtures: Sequence[Mixture], stop_at_deviation: bool) -> MixedVerdict:
    """Check every atom, with proofs. With `stop_at_deviation`, no proof is tried once the profile is refuted."""
    result = MixedVerdict(mixtures, [[] for _ in mixtures])
    for k, mixture in enumerate(mixtures):
        for y in mixture.atoms:
            certifier, verdict = expectation.check_quickly(k, y, mixtures)
            assert certifier.only_player is not None
            # All of a player's atoms face the same rivals, so the first one's best response and proof serve the rest.
            if result.atoms[k] and not verdict.bounds[certifier.only_player] <= verdict.allowed[certifier.only_player]:
                certifier.reuse_proof(
                    verdict, certifier.only_player, result.atoms[k][0].verdict.responses.get(certifier.only_player)
                )
            result.atoms[k].append(AtomVerdict(verdict, certifier.only_player))
            if not (stop_at_deviation and result.is_refuted):
                certifier.run_costly_routes(verdict, stop_at_deviation)
            # Where players outbid each other for ever, Newton's method can stop far out, where gains look small.
            if verdict.is_equilibrium and certifier.tolerances.is_diverging(verdict.tolerance, certifier.only_player):
                result.violations.append(f"{expectation.game.labels.players[k]} would move on")
    result.is_complete = True
    if not result.is_refuted:
        result.violations += _model_violations(expectation, mixtures)
    return result


def _model_violations(expectation: Expectation, mixtures: Sequence[Mixture]) -> list[str]:
    """Return the violations that the user's original model shows, on pure profiles that together hold every atom."""
    violations = []
    for position in range(max(map(len, mixtures))):
        x = np.concatenate([mixture.atoms[position % len(mixture)] for mixture in mixtures])
        violations += expectation.search.certifier.violations_at(x)
    return violations
