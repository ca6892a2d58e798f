"""Expected costs against independent mixtures, in the three forms that the search needs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.certify.certifier import Certifier
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.games.costs import Costs
from pyomo_gnep.search.state import Search

from .mixtures import Mixture


class TooLarge(Exception):
    """A term ties so many mixing players together that their profiles cannot be listed."""


class Expectation(ABC):
    def __init__(self, search: Search) -> None:
        self.search, self.game = search, search.game

    @abstractmethod
    def among(self, samples: Sequence[Array]) -> Costs:
        """Of the finite game in which each player mixes over the rows of its sample. May raise `TooLarge`."""

    @abstractmethod
    def of_atoms(self, counts: tuple[int, ...]) -> Costs:
        """Of the game whose players are the atoms, and then each mixture's probabilities. May raise `TooLarge`."""

    @abstractmethod
    def view(self, k: int, y: Array, mixtures: Sequence[Mixture]) -> tuple[Certifier, Array]:
        """A judge of this player alone, and the point at which it plays y against the others' mixtures."""

    @abstractmethod
    def payoffs(self, mixtures: Sequence[Mixture]) -> Array:
        """Of the whole objectives, in the user's units and senses."""

    def examined(self, k: int, y: Array, mixtures: Sequence[Mixture]) -> tuple[Certifier, Verdict]:
        """By the quick routes."""
        judge, x = self.view(k, y, mixtures)
        verdict = judge.check_feasibility(x)
        judge.run_quick_routes(verdict)
        return judge, verdict
