"""The results of `find_mixed_equilibrium` and `optimize_equilibrium`, in the user's names, units and order."""

import math
from dataclasses import dataclass, field

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.names import ByName

from .equilibria import GameResult, Origin, Reported, Status, StopReason


@dataclass(frozen=True, eq=False)
class MixedPlayer:
    """One player's part of a `MixedResult`.

    Attributes
    ----------
    name : str
    variables : list of str
        The names of the player's free variables.
    support : ndarray
        The strategies that it plays, one in each row, the likeliest first.
    probabilities : ndarray
        Their probabilities, which are positive and add up to one.
    payoff : float
        The expected value of the player's whole objective, in its own sense.
    regret : float
        The largest expected gain found by leaving a strategy of the support. Infinite where it is unknown.
    regret_bound : float
        A proved bound on any such gain. Infinite without a proof.
    tolerance : float
        The regret allowed.
    best_response : ndarray
        The best strategy found against the others' mixtures.
    deviates : bool
        Whether the player would leave some strategy of its support.
    proof : str
        How the bound was shown. Empty without one.

    Examples
    --------
    >>> pursuit = pyomo_gnep.QuadraticGame([1, 1], M=[[2, -2], [2, -2]], d=[0, 0], lb=0, ub=1)
    >>> evader = pyomo_gnep.find_mixed_equilibrium(pursuit).players[1]
    >>> print(sorted(evader.support[:, 0].tolist()), evader.probabilities.round(6))
    [0.0, 1.0] [0.5 0.5]
    """

    name: str
    variables: list[str]
    support: Array
    probabilities: Array
    payoff: float
    regret: float
    regret_bound: float
    tolerance: float
    best_response: Array
    deviates: bool
    proof: str


class MixedPlayers(ByName[MixedPlayer]):
    """The players' mixed strategies, in order and by name."""


@dataclass(frozen=True, eq=False, repr=False)
class MixedResult(Reported):
    """The answer of `find_mixed_equilibrium`, which prints as a table.

    Attributes
    ----------
    status : Status
        What is known about the mixtures.
    message : str
        The same, as a sentence.
    regret : float
        The largest of the players' regrets, in the objectives' own units.
    players : tuple of MixedPlayer
        Indexed by position, name or Block. Empty if no feasible strategies were found.
    stop_reason : StopReason
        Why the search stopped.
    seconds : float
        The time taken.

    Examples
    --------
    >>> pursuit = pyomo_gnep.QuadraticGame([1, 1], M=[[2, -2], [2, -2]], d=[0, 0], lb=0, ub=1)
    >>> result = pyomo_gnep.find_mixed_equilibrium(pursuit)
    >>> print(result.status, result.players[0].support.round(6))
    equilibrium [[0.5]]
    """

    status: Status
    message: str
    regret: float
    players: MixedPlayers
    stop_reason: StopReason
    seconds: float
    _origin: Origin = field(default=Origin(), kw_only=True)

    def __repr__(self) -> str:
        return f"<MixedResult: {self.status}, regret {self.regret:.3g}, {len(self.players)} players>"


@dataclass(frozen=True, eq=False, repr=False)
class BestResult(GameResult):
    """The answer of `optimize_equilibrium`: a `GameResult` whose point, if it has one, is a certified equilibrium.

    Attributes
    ----------
    objective : float or None
        The objective's value at the point. None without a point.
    bound : float
        It is proved that no equilibrium is better than this. Infinite without a proof.
    is_optimal : bool
        Whether the bound is within `tol` of the objective.
    decisions : dict of str to float
        The leader's decisions, by name.

    Examples
    --------
    Two players who want to meet anywhere in [0, 1].

    >>> m = pyomo_gnep.QuadraticGame([1, 1], M=[[2, -2], [-2, 2]], d=[0, 0], lb=0, ub=1).to_pyomo()
    >>> best = pyomo_gnep.optimize_equilibrium(m, m.player[0].x[0], pyo.maximize)
    >>> round(best.objective, 6), round(best.bound, 6), best.is_optimal
    (1.0, 1.0, True)
    """

    objective: float | None = None
    bound: float = math.nan
    is_optimal: bool = False
    decisions: dict[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<BestResult: {self.status}, objective {self.objective}, is_optimal={self.is_optimal}>"
