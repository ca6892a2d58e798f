"""The protocol of a route to a best response."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, Protocol, TypeVar

from pyomo_gnep.algebra.matrices import Array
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


class BatchedResponse(Protocol):
    """A quadratic player's best responses to many linear terms at once, over a fixed feasible set, with no proof."""

    size: int  # The number of table entries, to which the work for each response is proportional.

    def minimisers(self, c: Array) -> Array:
        """Return a minimiser of ½y'Qy + c'y for each column of c."""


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

    @classmethod
    def batched_response(cls, player: Player, constraint_units: Array) -> BatchedResponse | None:
        """Return this route's way to solve a batch of the player's problems, or None if it has none that suits.

        Multiplying the player's constraints by `constraint_units` restores the coefficients that the user wrote.
        """
        return None
