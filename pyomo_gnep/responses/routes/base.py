"""The protocol of a route to a best response."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, Protocol, TypeVar

from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.problem import Problem, Response

Kind = TypeVar("Kind", bound=Player)


class OracleProtocol(Protocol):
    """What a route may ask of the other routes."""

    player: Player

    def respond(self, problem: Problem) -> Response | None: ...

    def find(self, problem: Problem) -> Response | None:
        """The best that the routes which only find can reach from `problem.starts`."""

    def for_player(self, player: Player) -> "OracleProtocol":
        """The routes of a simpler player, to which a route has reduced its own."""


class Route(ABC, Generic[Kind]):
    """One way to a best response. It is made once for each player that it takes, and may keep work between points."""

    proof: ClassVar[str] = ""  # as the user reads it; empty for a route that only finds
    is_costly: ClassVar[bool] = False  # then it runs only when the problem grants it seconds

    def __init__(self, player: Kind, table: OracleProtocol) -> None:
        self.player, self.oracle = player, table

    @staticmethod
    @abstractmethod
    def takes(player: Player) -> bool: ...

    @abstractmethod
    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        """`best` is what the routes before have found. None means that this one has nothing to add."""
