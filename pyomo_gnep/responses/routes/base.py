"""The interface of a route, which is one method of finding a player's best response to its rivals' strategies.

A route returns a `Response`: a feasible strategy and its gain, which is how much the player's cost falls by moving
there. A route that proves optimality also gives the gap, by which the gain of any other strategy can exceed that.
A player's oracle (responses/oracle.py) tries its routes in order until the gap is small enough.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, Protocol, TypeVar

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.responses.players.base import Player
from pyomo_gnep.responses.problem import Problem, Response

PlayerType = TypeVar("PlayerType", bound=Player)


class OracleProtocol(Protocol):
    """The part of an oracle that a route may use to call on the other routes."""

    player: Player

    def respond(self, problem: Problem) -> Response | None:
        """Return the best strategy and the tightest bound of all routes, or None if they find no strategy."""

    def find(self, problem: Problem) -> Response | None:
        """Return the best strategy that the heuristics find from `problem.starts`, or None if they find none."""

    def for_player(self, player: Player) -> "OracleProtocol":
        """Return the oracle of a simpler player, to which a route has reduced its own."""


class BatchedResponse(Protocol):
    """A quadratic player's best responses to many linear terms at once, over a fixed feasible set, with no proof."""

    size: int  # The number of table entries, to which the work for each response is proportional.

    def minimisers(self, c: Array) -> Array:
        """Return a minimiser of ½y'Qy + c'y for each column of c."""


class Route(ABC, Generic[PlayerType]):
    """One method of finding a best response. An instance serves one player, and may keep results between points."""

    proof: ClassVar[str] = ""  # The name of its proof, as the user reads it. A heuristic has none.
    is_costly: ClassVar[bool] = False  # A costly route runs only when `problem.seconds` is positive.

    def __init__(self, player: PlayerType, oracle: OracleProtocol) -> None:
        self.player, self.oracle = player, oracle

    @staticmethod
    @abstractmethod
    def takes(player: Player) -> bool:
        """Test whether this route applies to the player, from its structure alone."""

    @abstractmethod
    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        """Return a response, or None if this route has nothing to add. `best` is what the earlier routes found."""

    @classmethod
    def batched_response(cls, player: Player, constraint_units: Array) -> BatchedResponse | None:
        """Return this route's way to solve a batch of the player's problems, or None if it has none that suits.

        Multiplying the player's constraints by `constraint_units` restores the coefficients that the user wrote.
        """
        return None
