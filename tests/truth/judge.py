"""What brute force knows about one game."""

from functools import cached_property

import numpy as np

from . import equilibria, measure
from .deviations import gains_from, gains_nearby


def shown(x):
    return "(" + ", ".join(f"{value:.10g}" for value in x) + ")"


class Judge:
    def __init__(self, game, seed=0):
        self.game, self.rng = game, np.random.default_rng(seed)
        self.equilibria = []
        self._gains = {}

    @cached_property
    def feasible_points(self):
        return [*self.equilibria, *equilibria.feasible_points(self.game, self.rng)]

    def search(self, starts=(), tries=4):
        self.equilibria = equilibria.find(self.game, starts, tries)

    def gains(self, player, x):
        x = self.game.clipped(x)
        key = player, x.tobytes()
        if key not in self._gains:
            self._gains[key] = gains_from(self.game, player, x)
        return self._gains[key]

    def objection(self, x, returned=False, nearby=False, players=None):
        """Why x is not an equilibrium beyond doubt, or None. `nearby` counts short moves only."""
        if violation := measure.violation(self.game, x, returned=returned):
            return f"it {violation}"
        if (player := measure.undefined_payoff(self.game, x)) and player in (players or self.game.players):
            return f"the payoff of {player.name} is undefined"
        for player in players or self.game.players:
            found = gains_nearby(self.game, player, x) if nearby else self.gains(player, x)
            if (best := found.refutation()) is not None:
                gain, payoff = float(found.gain[best]), float(found.payoff)
                return f"{player.name} gains {gain:.3g} on {payoff:.6g} at {shown(found.points[best])}"
        return None

    def hear(self, x, certificate):
        """Give up an equilibrium if the package shows a real gain there: a grid can miss a narrow peak."""
        for player, report in zip(self.game.players, certificate.players):
            if report.deviates and report.best_response is not None:
                point = self.game.moved(x, player, [report.best_response])[0]
                if not measure.violation(self.game, point, player, constraint_share=1e-12):
                    found = measure.gains(self.game, player, x, self.game.clipped(point)[None])
                    if found.gain[0] > min(found.noise[0], 1e-9 * abs(found.payoff)):
                        self.equilibria = [other for other in self.equilibria if not np.array_equal(other, x)]
