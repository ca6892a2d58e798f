"""Source: a path from a random prior to an equilibrium of a finite game.

At time t each strategy's probability x and excess cost z = t·cost − v satisfy x·z = (1 − t)²·prior, where v makes the
player's probabilities add up to one. At t = 0 that is the prior, and at t = 1 an equilibrium. For almost every prior
one smooth path joins the two (compare Herings and Peeters, 2001). It is followed by its length, since t may fall on
the way. The unknowns are s = x − z, v and t, all of which stay bounded.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from pyomo_gnep.algebra.matrices import Array, dense, max_norm
from pyomo_gnep.certify.verdict import Multipliers
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.state import Search

PRIOR_SPREADS = (0.3, 1.0, 3.0)  # of the logarithms; the first is used first, and wide ones reach other equilibria
STEEPNESS = 10.0  # multiplies the costs, whose differences shrink as the rivals mix
FIRST_STEP, SHORTEST_STEP = 0.1, 1e-10
MOST_STEPS = 3000  # of one path
APPROACH = 0.75  # of the time that is left; the most that one step may take
CORRECTIONS = 6  # of one step, with one factorisation
FAR_OFF, CONTRACTION = 0.1, 0.6  # the most for the first correction, and for each later one against the last
ON_PATH = 1e-2  # of the time that is left
FIRST_OFFER, OFFER_SHRINKING, LAST_OFFER = 2e-2, 0.3, 1e-7  # of the time that is left


def homotopy(search: Search) -> Points:
    spread = PRIOR_SPREADS[0]
    while True:
        yield from _Path(search, np.exp(search.rng.normal(scale=spread, size=search.game.n))).points()
        yield None  # a path can fail at its first step, and the driver must still get its turn
        spread = search.rng.choice(PRIOR_SPREADS)


class _Path:
    """A point w is (s, v, t)."""

    def __init__(self, search: Search, prior: Array) -> None:
        self._search, game = search, search.game
        self._game, self._members = game, 1.0 * (game.owner == np.arange(game.players)[:, None])
        self._prior = prior / (self._members @ prior)[game.owner]
        # A player's own block is diagonal, so the strategies of the one with most are eliminated first.
        is_lead = np.r_[game.owner == np.argmax(game.sizes), np.zeros(game.players + 1, bool)]
        self._lead, self._rest = np.flatnonzero(is_lead), np.flatnonzero(~is_lead)

    def points(self) -> Points:
        due = FIRST_OFFER
        for w in self._steps():
            if 1 - w[-1] > due:
                yield None
                continue
            due = OFFER_SHRINKING * (1 - w[-1])
            values = w[self._game.n : -1] / (STEEPNESS * w[-1])
            yield Candidate(np.maximum(w[: self._game.n], 0.0), Multipliers(-values, self._search.weights))
            if due < LAST_OFFER:
                return

    def _steps(self) -> Iterator[Array]:
        w = np.r_[self._prior - 1, -np.ones(self._game.players), 0.0]
        tangent, length, self._orientation = np.eye(1, len(w), len(w) - 1)[0], 0.0, 0.0
        for _ in range(MOST_STEPS):
            length = min(length, APPROACH * (1 - w[-1]) / tangent[-1]) if tangent[-1] > 0 else length
            step = self._corrected(w + length * tangent, tangent)
            if step is None:
                length /= 2
            else:
                w, tangent, difficulty = step
                length = length / max(np.sqrt(2 * difficulty), 0.5) or FIRST_STEP
            if length < SHORTEST_STEP or w[-1] < -FAR_OFF:
                return
            yield w

    def _corrected(self, w: Array, tangent: Array) -> tuple[Array, Array, float] | None:
        """The point on the path, the tangent there, and how near the step came to failing. None if it did."""
        lead, rest = self._lead, self._rest
        residual, x, costs = self._residual(w)
        diagonal, columns, rows = self._derivative(w, x, costs, tangent)
        weighted = rows[:, lead] / diagonal
        factors, pivots, _ = lapack.dgetrf(columns[rest] - weighted @ columns[lead])
        self._search.clock.work += 300 + 20 * self._game.players**2 + columns.size / 20 + len(rest) ** 3 / 40_000
        # The determinant keeps its sign along the path, so a change of it shows a jump to another.
        orientation = np.prod(np.sign(factors.diagonal())) * (-1) ** np.count_nonzero(pivots != np.arange(len(rest)))
        self._orientation = self._orientation or orientation
        if orientation != self._orientation:
            return None

        def solved(side: Array) -> Array:
            answer = np.empty(len(w))
            answer[rest] = lapack.dgetrs(factors, pivots, side[rest] - weighted @ side[lead])[0]
            answer[lead] = (side[lead] - columns[lead] @ answer[rest]) / diagonal
            return answer

        difficulty, allowed = 0.0, FAR_OFF
        for _ in range(CORRECTIONS):
            change = solved(residual)
            w, size = w - change, max_norm(change)
            if not (size < allowed and w[-1] < 1):
                return None
            difficulty, allowed = max(difficulty, size / allowed), CONTRACTION * size
            if size < ON_PATH * (1 - w[-1]):
                turned = solved(np.eye(1, len(w), len(w) - 1)[0])
                return w, turned / np.linalg.norm(turned), difficulty
            residual = self._residual(w)[0]
        return None

    def _residual(self, w: Array) -> tuple[Array, Array, Array]:
        """With a last zero for the step along the tangent; and the probabilities and the costs."""
        s, v, t = w[: self._game.n], w[self._game.n : -1], w[-1]
        x = _positive_root(s, (1 - t) ** 2 * self._prior)
        costs = STEEPNESS * self._game.costs.gradient(x)
        return np.concatenate([t * costs - v[self._game.owner] - (x - s), self._members @ x - 1, [0.0]]), x, costs

    def _derivative(self, w: Array, x: Array, costs: Array, tangent: Array) -> tuple[Array, Array, Array]:
        """Of the residual, with the tangent as a last row: the lead's diagonal, and the other columns and rows."""
        n, t, members = self._game.n, w[-1], self._members
        z, others = _positive_root(-w[:n], (1 - t) ** 2 * self._prior), self._rest[self._rest < n]
        by_s, by_t = x / (x + z), -2 * (1 - t) * self._prior / (x + z)  # of x
        J, count = t * STEEPNESS * self._game.costs.jacobian(x).direct, len(others)
        columns, rows = np.zeros((len(w), len(self._rest))), np.zeros((len(self._rest), n))
        columns[:n, :count] = dense(J[:, others]) * by_s[others]
        columns[others, np.arange(count)] += (z / (x + z))[others]
        columns[:n, count:-1], columns[:n, -1] = -members.T, costs + J @ by_t - by_t
        columns[n:-1, :count], columns[n:-1, -1] = (members * by_s)[:, others], members @ by_t
        columns[-1] = tangent[self._rest]
        rows[:count], rows[count:-1], rows[-1] = dense(J[others]) * by_s, members * by_s, tangent[:n]
        return (z / (x + z))[self._lead], columns, rows


def _positive_root(s: Array, product: Array) -> Array:
    """The x with x·(x − s) = product, worked out so that nothing cancels."""
    larger = (np.abs(s) + np.sqrt(s * s + 4 * product)) / 2
    return np.where(s > 0, larger, product / larger)
