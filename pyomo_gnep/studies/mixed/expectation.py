"""Expected costs when the players draw their strategies independently, in the forms that the mixed search needs.

A *mixture* is a mixed strategy with a finite support, and its *atoms* are the pure strategies in that support. The
search needs expected costs to solve a sampled finite game, to polish atoms by Newton's method, and to certify an atom.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.certify.certifier import Certifier
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.games.costs import Costs
from pyomo_gnep.search.state import Search

from .mixtures import Mixture


class TooLarge(Exception):
    """The expected costs would be too large to build, as when one term couples many players who all mix."""


class Expectation(ABC):
    """The expected costs of one search's game. There is a subclass for quadratic costs and one for all others."""

    def __init__(self, search: Search) -> None:
        self.search, self.game = search, search.game

    @abstractmethod
    def finite_game_costs(self, samples: Sequence[Array]) -> Costs:
        """Return the costs of the finite game in which player k mixes over the rows of `samples[k]`.

        Its variables are the probabilities. This may raise `TooLarge`.
        """

    @abstractmethod
    def atom_game_costs(self, counts: tuple[int, ...]) -> Costs:
        """Return the costs of a game in which both the atoms and their probabilities are variables.

        Player k's mixture has `counts[k]` atoms. First each atom is a player, who minimises its expected cost against
        the rivals' mixtures. Then each mixture's vector of probabilities is a player, who minimises the mean of its
        atoms' costs. This may raise `TooLarge`.
        """

    @abstractmethod
    def against_mixtures(self, k: int, y: Array, mixtures: Sequence[Mixture]) -> tuple[Certifier, Array]:
        """Return a certifier of player k alone, and the point of its game at which k plays y against the mixtures."""

    @abstractmethod
    def payoffs(self, mixtures: Sequence[Mixture]) -> Array:
        """Return each player's expected objective value, with all its terms, in the user's units and senses."""

    def check_quickly(self, k: int, y: Array, mixtures: Sequence[Mixture]) -> tuple[Certifier, Verdict]:
        """Check player k's strategy y against the mixtures, by the quick best-response methods only.

        Returns the certifier and its verdict (its record of the gain and the proved bound), which the costly methods
        can then complete.
        """
        certifier, x = self.against_mixtures(k, y, mixtures)
        verdict = certifier.check_feasibility(x)
        certifier.run_quick_routes(verdict)
        return certifier, verdict
