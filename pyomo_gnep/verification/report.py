"""What `verify` returns."""

import math
from dataclasses import dataclass, field

from pyomo_gnep.names import ByName, printable

# A printed verification has at most this many lines of each kind.
MAX_VERIFICATION_LINES = 12


@dataclass(frozen=True, eq=False)
class PlayerVerification:
    """One player's part of a `Verification`.

    Attributes
    ----------
    name : str
    regret_bound : float
        A rigorous bound on the gain of any feasible deviation within `radius`. It may be infinite.
    tolerance : float
        The gain allowed: the checker's own tolerance, or the answer's if that is less.
    radius : float
        The bound covers deviations in which no variable without a bound exceeds this size. It is infinite unless a
        small gradient remains in such a variable.
    reason : str
        Why the bound is not within the tolerance. Empty if it is.

    Examples
    --------
    >>> duopoly = pyomo_gnep.QuadraticGame([1, 1], M=[[2, 1], [1, 2]], d=[-9, -9], lb=0)
    >>> player = pyomo_gnep.verify(duopoly, pyomo_gnep.check_equilibrium(duopoly, [1, 1])).players[0]
    >>> round(player.regret_bound, 6), player.reason
    (9.0, 'a feasible point seems to be better')
    """

    name: str
    regret_bound: float
    tolerance: float
    radius: float
    reason: str


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """The answer of `verify`. It is true if `is_verified` is.

    Attributes
    ----------
    is_verified : bool
        Whether `claim` is proved.
    claim : str
        "no_equilibrium" or "infeasible", if that is the result's status. Otherwise "equilibrium", of its point.
    players : tuple of PlayerVerification
        Indexed by position, name or Block. Empty without a feasible point.
    violations : list of str
        What the point fails to meet, or how the result fails to fit the model.
    unchecked : dict of str to str
        What was not proved, with the reason: a player, or a further claim of the result such as "variational".

    Examples
    --------
    >>> duopoly = pyomo_gnep.QuadraticGame([1, 1], M=[[2, 1], [1, 2]], d=[-9, -9], lb=0)
    >>> verification = pyomo_gnep.verify(duopoly, pyomo_gnep.solve(duopoly))
    >>> bool(verification), verification.claim, verification.unchecked
    (True, 'equilibrium', {})
    """

    is_verified: bool
    claim: str = "equilibrium"
    players: ByName[PlayerVerification] = field(default_factory=ByName)
    violations: list[str] = field(default_factory=list)
    unchecked: dict[str, str] = field(default_factory=dict)

    @property
    def regret_bound(self) -> dict[str, float]:
        """Each player's `regret_bound`, by name."""
        return {player.name: player.regret_bound for player in self.players}

    def __bool__(self) -> bool:
        return self.is_verified

    def __repr__(self) -> str:
        return f"<Verification: {self.claim}, is_verified={self.is_verified}>"

    def __str__(self) -> str:
        lines = [f"{'verified' if self.is_verified else 'not verified'}: {self.claim}"]
        unchecked = [f"Unchecked: {printable(name)}: {reason}." for name, reason in self.unchecked.items()]
        for group in ([_describe(p) for p in self.players], [f"Refused: {v}." for v in self.violations], unchecked):
            lines += ["".join(c if c.isprintable() else " " for c in line) for line in group[:MAX_VERIFICATION_LINES]]
            if len(group) > MAX_VERIFICATION_LINES:
                lines.append(f"... and {len(group) - MAX_VERIFICATION_LINES} more")
        return "\n".join(lines)


def _describe(player: PlayerVerification) -> str:
    within = f" within a radius of {player.radius:.3g}" if player.radius < math.inf else ""
    return (
        f"{printable(player.name)} gains at most {player.regret_bound:.2g}{within}; {player.tolerance:.2g} is allowed."
    )
