"""What a solve, a check and an enumeration return. Everything is in the user's names, units and order."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Protocol, SupportsIndex, cast, overload

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.names import ByName

if TYPE_CHECKING:
    from pandas import DataFrame


class Report(Protocol):
    """A formatted answer, as `reports.tables` builds it."""

    def text(self) -> str: ...

    def html(self) -> str: ...


def _reports_module(module: str) -> ModuleType:
    """Import a module of `reports` on first use. It imports these classes, so an earlier import would be circular."""
    return import_module(f"pyomo_gnep.reports.{module}")


Path = tuple[tuple[str, object], ...]  # The name and index of each step from the model down to a component.


class Paths(Mapping[str, Path]):
    """The path of each name, given its block's path, its local name and its index. The mapping is built on demand."""

    def __init__(self, names: list[str], prefixes: list[tuple[Path, str]], indices: list[object]) -> None:
        self._parts = names, prefixes, indices

    @cached_property
    def _by_name(self) -> dict[str, Path]:
        return {name: (*block, (local_name, index)) for name, (block, local_name), index in zip(*self._parts)}

    def __getitem__(self, name: str) -> Path:
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)


@dataclass(frozen=True, eq=False)
class Origin:
    """The structure of a result's Pyomo model. It holds no component, so that it is small and can be pickled."""

    paths: Mapping[str, Path] = field(default_factory=dict)  # By component name. Empty for a game without a model.
    defined: dict[str, float] = field(default_factory=dict)  # The values of the variables that equalities define.
    reduced_costs: Array | None = None  # For each of the game's variables, at a point that no player would leave.


class Reported:
    """A base for answers, which print as a report, render as one in a notebook, and convert to a DataFrame."""

    def __str__(self) -> str:
        return cast(Report, _reports_module("tables").report(self)).text()

    def _repr_html_(self) -> str:
        return cast(Report, _reports_module("tables").report(self)).html()

    def to_dataframe(self, kind: str = "strategies") -> "DataFrame":
        """Return the answer as a DataFrame, in which `index` holds Pyomo's indices. It needs the extra `pandas`.

        Parameters
        ----------
        kind : {"strategies", "players", "prices"}
            A row for each variable, for each player, or for each price and multiplier.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> duopoly = pyomo_gnep.QuadraticGame([1, 1], M=[[2, 1], [1, 2]], d=[-9, -9], lb=0)
        >>> pyomo_gnep.solve(duopoly).to_dataframe("players")["payoff"].round(6).tolist()
        [-9.0, -9.0]
        """
        return _reports_module("records").data_frame(self, kind)


class _StringEnum(str, Enum):
    """An enumeration whose members are strings, and print as their values."""

    def __str__(self) -> str:
        return str(self.value)


class Status(_StringEnum):
    """What is known about the point. Each member is a string.

    Attributes
    ----------
    equilibrium
        The point is feasible, and each regret has a proved bound within the tolerance.
    local_equilibrium
        Only under `proof="local"`: the same, but some players are only shown to be at strict local optima.
    no_equilibrium
        It is proved that there is none of the kind asked for.
    uncertified
        No player was found to gain, but some bound could not be proved.
    not_found
        Time or test points ran out, or some player's search failed.
    infeasible
        No point meets the constraints.

    Examples
    --------
    >>> pyomo_gnep.Status.equilibrium == "equilibrium"
    True
    """

    equilibrium = "equilibrium"
    no_equilibrium = "no_equilibrium"
    uncertified = "uncertified"
    not_found = "not_found"
    infeasible = "infeasible"
    local_equilibrium = "local_equilibrium"


class StopReason(_StringEnum):
    """Why the search stopped. Each member is a string.

    Attributes
    ----------
    solved
        It found what was asked for.
    proved
        It proved that there is nothing more to find.
    exhausted
        It had nothing more to try.
    time_limit
        Time ran out.
    interrupted
        Ctrl-C was pressed.

    Examples
    --------
    >>> print(pyomo_gnep.StopReason.time_limit)
    time_limit
    """

    solved = "solved"
    proved = "proved"
    exhausted = "exhausted"
    time_limit = "time_limit"
    interrupted = "interrupted"


@dataclass(frozen=True, eq=False)
class PlayerResult:
    """One player's part of a result or a certificate.

    Attributes
    ----------
    name : str
    variables : list of str
        The names of the player's free variables.
    x : ndarray
        Their values.
    payoff : float
        The value of the player's objective, in its own sense.
    regret : float
        The largest gain found by deviating. Infinite, without `deviates`, where it is unknown.
    regret_bound : float
        A proved bound on any gain, up to rounding error. Infinite without a proof. Where a variable has no bound and
        a tiny gradient, it covers moves of up to a hundred times that variable's size.
    tolerance : float
        The regret allowed.
    best_response : ndarray
        The best strategy found against the others' strategies.
    deviates : bool
        Whether the player's gain refutes the point.
    proof : str
        How the bound was shown. Empty without one.
    multipliers : dict of str to float
        The Lagrange multipliers by constraint name: the change in the payoff for a unit rise of the constraint's limit.

    Examples
    --------
    >>> duopoly = pyomo_gnep.QuadraticGame([1, 1], M=[[2, 1], [1, 2]], d=[-9, -9], lb=0)
    >>> player = pyomo_gnep.check_equilibrium(duopoly, [1, 1]).players["player[0]"]
    >>> print(player.deviates, player.best_response.round(6))
    True [4.]
    """

    name: str
    variables: list[str]
    x: Array
    payoff: float
    regret: float
    regret_bound: float
    tolerance: float
    best_response: Array
    deviates: bool
    proof: str
    multipliers: dict[str, float]


@dataclass(frozen=True, eq=False)
class MarketResult:
    """One market's part of a result or a certificate.

    Attributes
    ----------
    name : str
        The name of its Complementarity.
    variable : str
        The name of its price.
    price : float
    imbalance : float
        Its condition's slack, such as supply less demand. For an equality, the left side less the right.
    tolerance : float
        The imbalance allowed, unless the price is at a bound at which complementarity permits more.
    clears : bool

    Examples
    --------
    >>> from pyomo.mpec import Complementarity, complements
    >>> m = pyo.ConcreteModel()
    >>> m.price = pyo.Var()
    >>> m.corn = Complementarity(expr=complements(m.price >= 0, 2 * m.price >= 9 - m.price))
    >>> market = pyomo_gnep.solve(m).markets["corn"]
    >>> round(market.price, 6), market.clears
    (3.0, True)
    """

    name: str
    variable: str
    price: float
    imbalance: float
    tolerance: float
    clears: bool


class Players(ByName[PlayerResult]):
    """The players' results, in order and by name."""


class MarketResults(ByName[MarketResult]):
    """The markets' results, in order and by name."""


@dataclass(frozen=True, eq=False)
class Step:
    """A point that the search visited: an iterate of the local search, or a point with a new least regret.

    An iterate has a `gap`, which is the value of the regularised Nikaido-Isoda function. `source` names the method that
    proposed the point.
    """

    seconds: float
    source: str
    gap: float | None
    regret: float | None
    x: Array | None  # The point is kept for small games only.


@dataclass(frozen=True, eq=False, repr=False)
class GameResult(Reported):
    """The answer of `solve`, which prints as a table.

    Attributes
    ----------
    status : Status
        What is known about the point.
    message : str
        The same, as a sentence.
    x : ndarray or None
        The players' free variables and the markets' prices, in declaration order. None without a point.
    regret : float
        The largest of the players' regrets, in the objectives' own units.
    players : tuple of PlayerResult
        Indexed by position, name or Block.
    variational : bool
        Whether the shared constraints have common multipliers, under the weights if any. True if there are none.
    stop_reason : StopReason
        Why the search stopped.
    source : str or None
        The search method that proposed the point.
    history : list of Step
        Each has `seconds`, `source`, `gap`, `regret` and, in a small game, `x`.
    seconds : float
        The time taken.
    equilibrium : str
        The kind that was asked for, which a claim of `no_equilibrium` covers.
    prices : dict of str to float
        The constraints' multipliers and the markets' prices, by name.
    unbounded_player : str or None
        A player whose payoff is unbounded.
    conflict : list of str
        The constraints and bounds that conflict in an infeasible game.
    markets : tuple of MarketResult
        Indexed by position, name or Complementarity.

    Examples
    --------
    >>> duopoly = pyomo_gnep.QuadraticGame([1, 1], M=[[2, 1], [1, 2]], d=[-9, -9], lb=0)
    >>> result = pyomo_gnep.solve(duopoly)
    >>> result.status == "equilibrium", round(result.players[0].payoff, 6)
    (True, -9.0)
    """

    status: Status
    message: str
    x: Array | None
    regret: float
    players: Players
    variational: bool
    stop_reason: StopReason
    source: str | None
    history: list[Step]
    seconds: float
    equilibrium: str
    prices: dict[str, float] = field(default_factory=dict)
    unbounded_player: str | None = None
    conflict: list[str] = field(default_factory=list)
    markets: MarketResults = MarketResults()
    _origin: Origin = field(default=Origin(), kw_only=True)
    _reading_seconds: float = field(default=0.0, kw_only=True)
    _certifying_seconds: float = field(default=0.0, kw_only=True)

    @property
    def timings(self) -> dict[str, float]:
        """The seconds spent in "reading", "searching" and "certifying". Searching is all that the others leave."""
        searching = max(self.seconds - self._reading_seconds - self._certifying_seconds, 0.0)
        return {"reading": self._reading_seconds, "searching": searching, "certifying": self._certifying_seconds}

    def __repr__(self) -> str:
        return f"<GameResult: {self.status}, regret {self.regret:.3g}, {len(self.players)} players>"


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Reported):
    """The answer of `check_equilibrium`, which prints as a table. It is true if `is_equilibrium` is.

    Attributes
    ----------
    is_equilibrium : bool
        Whether the point is feasible, and each regret has a proved bound within the tolerance.
    x : ndarray
        The point, in declaration order.
    regret : float
        The largest of the players' regrets. Infinite at a point that is not feasible.
    players : tuple of PlayerResult
        Indexed by position, name or Block.
    violations : list of str
        What the point fails to meet.
    variational : bool
        Whether the shared constraints have common multipliers.
    message : str
        Why a point that is not refuted is not certified, or the ε of a loose `tol`.
    markets : tuple of MarketResult
        Indexed by position, name or Complementarity. One that does not clear is among the violations.

    Examples
    --------
    >>> duopoly = pyomo_gnep.QuadraticGame([1, 1], M=[[2, 1], [1, 2]], d=[-9, -9], lb=0)
    >>> certificate = pyomo_gnep.check_equilibrium(duopoly, [1, 1])
    >>> bool(certificate), certificate.is_feasible
    (False, True)
    """

    is_equilibrium: bool
    x: Array
    regret: float
    players: Players
    violations: list[str]
    variational: bool
    message: str = ""
    markets: MarketResults = MarketResults()
    _origin: Origin = field(default=Origin(), kw_only=True)

    @property
    def is_feasible(self) -> bool:
        """Whether there are no violations."""
        return not self.violations

    def __bool__(self) -> bool:
        return self.is_equilibrium

    def __repr__(self) -> str:
        return f"<Certificate: is_equilibrium={self.is_equilibrium}, regret {self.regret:.3g}>"


@dataclass(frozen=True, eq=False, repr=False)
class Equilibria(Reported):
    """The answer of `find_equilibria`. It is a sequence of the equilibria, and prints as a table.

    Attributes
    ----------
    equilibria : list of GameResult
        Distinct and certified.
    complete : bool
        Whether it is proved that there is no other.
    continuum : bool
        Whether some members of the list represent a continuum of equilibria.
    stop_reason : StopReason
        Why the search stopped.
    message : str
        What was found, as a sentence.

    Examples
    --------
    >>> game = pyomo_gnep.QuadraticGame.from_bimatrix([[3, 0], [0, 2]], [[2, 0], [0, 3]])
    >>> sorted(round(result.players[0].payoff, 6) for result in pyomo_gnep.find_equilibria(game))
    [1.2, 2.0, 3.0]
    """

    equilibria: list[GameResult]
    complete: bool
    continuum: bool
    stop_reason: StopReason
    message: str

    def __iter__(self) -> Iterator[GameResult]:
        return iter(self.equilibria)

    def __len__(self) -> int:
        return len(self.equilibria)

    @overload
    def __getitem__(self, position: SupportsIndex) -> GameResult: ...

    @overload
    def __getitem__(self, position: slice) -> list[GameResult]: ...

    def __getitem__(self, position: SupportsIndex | slice) -> GameResult | list[GameResult]:
        return self.equilibria[position]

    def __repr__(self) -> str:
        return f"<Equilibria: {len(self)} found, complete={self.complete}, continuum={self.continuum}>"
