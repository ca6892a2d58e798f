"""The goal as the objective of the integer master, which then skips whatever cannot beat the best equilibrium."""

from math import gcd, prod

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.games.game import Game
from pyomo_gnep.games.upper_objective import UpperObjective
from pyomo_gnep.thresholds import MASTER_BOUND_SLACK, SOLVE_ERROR

from .deviation_cuts import PRODUCTS_PER_VARIABLE
from .integer_master import IntegerMaster

DECIMALS = 1000  # coefficients in whole thousandths leave steps between the goal's values


class IntegerObjective:
    """Raises `Unsupported` if the goal is no short polynomial. The master then lists every equilibrium."""

    def __init__(self, game: Game, master: IntegerMaster, goal: UpperObjective) -> None:
        if not goal.is_linear and not game.is_binary:
            raise Unsupported
        terms = {monomial: value for monomial, value in goal.costs.as_polynomials(game.lb, game.ub)[0].items() if value}
        terms.pop((), None)
        products = [monomial for monomial in terms if len(monomial) > 1]
        if not terms or len(master.not_lifted(products)) > PRODUCTS_PER_VARIABLE * game.n:
            raise Unsupported
        self._constant = goal.value(game.lb) - sum(value * prod(game.lb[list(m)]) for m, value in terms.items())
        if not np.isfinite(self._constant):
            raise Unsupported
        self._step = _common_step(np.array(list(terms.values())))
        self._unit, kept, least = master.legible(terms)
        self._least = self._constant + self._unit * (
            least - MASTER_BOUND_SLACK
        )  # the goal is at least this + unit · objective
        master.lift(master.not_lifted(products))
        master.program.set_objective(master.linear(kept))
        self._program = master.program
        self.floor = np.inf  # of the points that have been skipped

    def skip_from(self, cutoff: float) -> None:
        if not cutoff < self.floor:
            return
        self.floor = self._next_value(cutoff)
        self._program.set_cutoff((self.floor - self._step - self._least) / self._unit)

    def _next_value(self, value: float) -> float:
        """The least that the goal can take from there on."""
        return self._constant + self._step * np.ceil((value - self._constant) / self._step) if self._step else value

    def bound(self, objective: float) -> float:
        return min(self._next_value(self._least + self._unit * objective), self.floor)


def _common_step(coefficients: Array) -> float:
    whole = np.round(DECIMALS * coefficients)
    is_whole = np.allclose(whole, DECIMALS * coefficients, rtol=SOLVE_ERROR, atol=0.0)
    return gcd(*map(int, whole)) / DECIMALS if is_whole else 0.0
