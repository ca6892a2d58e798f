"""What a solve, a check and an enumeration return. Everything is in the user's names, units and order."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum
from functools import singledispatch
from typing import Any, Protocol

from .algebra.matrices import Array


class Report(Protocol):
    def text(self) -> str: ...

    def html(self) -> str: ...


@singledispatch
def report(answer: object) -> Report:
    """How an answer is shown. reports/tables.py registers a table for each kind."""
    raise TypeError(f"A {type(answer).__name__} has no report.")


class _Reported:
    """Prints as its report, and renders as it in a notebook."""

    def __str__(self) -> str:
        return report(self).text()

    def _repr_html_(self) -> str:
        return report(self).html()


class _Text(str, Enum):
    def __str__(self) -> str:
        return str(self.value)


class Status(_Text):
    """What is known about the point."""

    equilibrium = "equilibrium"
    no_equilibrium = "no_equilibrium"
    uncertified = "uncertified"
    not_found = "not_found"
    infeasible = "infeasible"


class StopReason(_Text):
    """Why the search stopped."""

    solved = "solved"
    proved = "proved"
    exhausted = "exhausted"
    time_limit = "time_limit"
    interrupted = "interrupted"


@dataclass(frozen=True, eq=False)
class PlayerResult:
    name: str
    variables: list[str]
    x: Array
    payoff: float  # the value of the player's objective, in its own sense
    regret: float  # the largest gain found by deviating; infinite, without `deviates`, where it is unknown
    regret_bound: float  # a proved bound on any gain; infinite without a proof
    tolerance: float  # the regret allowed
    best_response: Array
    deviates: bool
    proof: str
    multipliers: dict[str, float]  # by constraint: the change in the payoff for a unit rise of its limit


class Players(tuple[PlayerResult, ...]):
    """The players in order. One can also be looked up by its name or its Block."""

    def __getitem__(self, key: Any) -> Any:
        name = getattr(key, "name", key)
        return dict(self.items())[name] if isinstance(name, str) else super().__getitem__(key)

    def __contains__(self, key: object) -> bool:
        return getattr(key, "name", key) in self.keys()

    def keys(self) -> list[str]:
        return [player.name for player in self]

    def values(self) -> list[PlayerResult]:
        return list(self)

    def items(self) -> list[tuple[str, PlayerResult]]:
        return [(player.name, player) for player in self]


@dataclass(frozen=True, eq=False)
class Step:
    """A point that the search visited: an iterate of the local search with its gap, or a new best with its regret."""

    seconds: float
    source: str
    gap: float | None
    regret: float | None
    x: Array | None  # kept for small games only


@dataclass(frozen=True, eq=False, repr=False)
class GameResult(_Reported):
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
    equilibrium: str  # the kind that was asked for, which a claim of no_equilibrium covers
    prices: dict[str, float] = field(default_factory=dict)
    unbounded_player: str | None = None
    conflict: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<GameResult: {self.status}, regret {self.regret:.3g}, {len(self.players)} players>"


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(_Reported):
    """The verdict of `check_equilibrium`."""

    is_equilibrium: bool
    x: Array
    regret: float  # infinite at a point that is not feasible
    players: Players
    violations: list[str]
    variational: bool
    message: str = ""  # why a point that is not refuted is not certified, or the ε of a loose tol

    @property
    def is_feasible(self) -> bool:
        return not self.violations

    def __bool__(self) -> bool:
        return self.is_equilibrium

    def __repr__(self) -> str:
        return f"<Certificate: is_equilibrium={self.is_equilibrium}, regret {self.regret:.3g}>"


@dataclass(frozen=True, eq=False, repr=False)
class Equilibria(_Reported):
    """The answer of `find_equilibria`."""

    equilibria: list[GameResult]
    complete: bool  # proved that there is no other
    continuum: bool  # some of the list stand for a continuum of equilibria
    stop_reason: StopReason
    message: str

    def __iter__(self) -> Iterator[GameResult]:
        return iter(self.equilibria)

    def __len__(self) -> int:
        return len(self.equilibria)

    def __repr__(self) -> str:
        return f"<Equilibria: {len(self)} found, complete={self.complete}, continuum={self.continuum}>"
