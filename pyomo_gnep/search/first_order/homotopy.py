"""A homotopy method that finds mixed equilibria of a finite game, as test points for the search.

Let x_i be the probability of strategy i, and c_i(x) its expected cost against the rivals' mixtures. For a time t in
[0, 1], define the excess cost z_i = t·c_i(x) − v_k, where k is the player who owns the strategy. The homotopy is

    x_i · z_i = (1 − t)² · prior_i,     x > 0,     each player's probabilities add up to 1,

and the last equations determine v. At t = 0 the solution is the prior, a random mixed profile. At t = 1 these are the
complementarity conditions of an equilibrium. For almost every prior, one smooth path joins the two (compare Herings and
Peeters, 2001).

The unknowns are w = (s, v, t) with s = x − z, all of which stay bounded. Both x and z follow from s and t, as roots of
a quadratic. Since t may fall on the way, the path is followed by its arc length: a predictor step along the tangent,
and then corrector steps of the chord method, orthogonal to the tangent.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from pyomo_gnep.algebra.matrices import Array, dense, max_norm
from pyomo_gnep.certify.verdict import Multipliers
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.state import Search

# The logarithms of a prior have one of these standard deviations. The larger ones lead to other equilibria.
PRIOR_LOG_DEVIATIONS = (0.3, 1.0, 3.0)
# The costs are multiplied by this, because their differences shrink as the rivals mix.
HOMOTOPY_COST_FACTOR = 10.0

# The first predictor step has this length.
FIRST_PREDICTOR_STEP = 0.1
# A path is abandoned if the predictor step must be shorter than this.
MIN_PREDICTOR_STEP = 1e-10
# A path is abandoned after this many predictor steps.
MAX_PREDICTOR_STEPS = 3000
# A path is abandoned if it turns back and t falls below this.
MIN_HOMOTOPY_TIME = -0.1
# A predictor step may cover at most this share of 1 − t.
MAX_REMAINING_TIME_SHARE = 0.75

# One predictor step is followed by at most this many corrector steps, which share a factorisation.
MAX_CORRECTOR_STEPS = 6
# The first corrector step must be shorter than this.
MAX_FIRST_CORRECTION = 0.1
# Each later one must be shorter than this share of the one before.
MAX_CORRECTION_RATIO = 0.6
# The corrector has converged once its step is shorter than this share of 1 − t.
CORRECTOR_TOL = 1e-2

# The first test point is yielded once 1 − t has fallen to this.
FIRST_CANDIDATE_TIME_LEFT = 2e-2
# Another is yielded each time that 1 − t has fallen to this share of its value at the last one.
CANDIDATE_TIME_LEFT_RATIO = 0.3
# The path ends when the next test point would need 1 − t below this.
MIN_CANDIDATE_TIME_LEFT = 1e-7


def homotopy(search: Search) -> Points:
    """Follow paths from one random prior after another, and yield the points near their ends."""
    deviation = PRIOR_LOG_DEVIATIONS[0]
    while True:
        yield from _HomotopyPath(search, np.exp(search.rng.normal(scale=deviation, size=search.game.n))).points()
        # A path can fail at its first step, and the rest of the search must still get its turn.
        yield None
        deviation = search.rng.choice(PRIOR_LOG_DEVIATIONS)


class _HomotopyPath:
    """The path from one prior, which is given as positive weights. A point on the path is w = (s, v, t)."""

    def __init__(self, search: Search, prior: Array) -> None:
        self._search, game = search, search.game
        self._game = game
        # The entry (k, i) is 1 if player k owns strategy i.
        self._ownership = 1.0 * (game.owner == np.arange(game.players)[:, None])
        self._prior = prior / (self._ownership @ prior)[game.owner]
        # A strategy's cost does not depend on its owner's probabilities, so a player's own block of the Jacobian is
        # diagonal. The largest such block is eliminated, and only its Schur complement is factored.
        is_eliminated = np.r_[game.owner == np.argmax(game.sizes), np.zeros(game.players + 1, bool)]
        self._eliminated, self._kept = np.flatnonzero(is_eliminated), np.flatnonzero(~is_eliminated)
        # The sign of the Jacobian's determinant along this path, or zero until it is known.
        self._orientation = 0.0

    def points(self) -> Points:
        """Follow the path, and yield test points ever closer to t = 1, for Newton's method to polish."""
        time_left_wanted = FIRST_CANDIDATE_TIME_LEFT
        for w in self._steps():
            if 1 - w[-1] > time_left_wanted:
                yield None
                continue
            time_left_wanted = CANDIDATE_TIME_LEFT_RATIO * (1 - w[-1])
            # As z tends to zero on the support, v/t tends to each player's expected cost, and max(s, 0) to x.
            expected_costs = w[self._game.n : -1] / (HOMOTOPY_COST_FACTOR * w[-1])
            yield Candidate(np.maximum(w[: self._game.n], 0.0), Multipliers(-expected_costs, self._search.weights))
            if time_left_wanted < MIN_CANDIDATE_TIME_LEFT:
                return

    def _steps(self) -> Iterator[Array]:
        """Yield the current point w after each attempt at a predictor-corrector step."""
        w = np.r_[self._prior - 1, -np.ones(self._game.players), 0.0]
        # The first step has length zero, and serves only to find the tangent and the orientation.
        tangent, length = np.eye(1, len(w), len(w) - 1)[0], 0.0
        for _ in range(MAX_PREDICTOR_STEPS):
            length = min(length, MAX_REMAINING_TIME_SHARE * (1 - w[-1]) / tangent[-1]) if tangent[-1] > 0 else length
            corrected = self._correct(w + length * tangent, tangent)
            if corrected is None:
                length /= 2
            else:
                w, tangent, difficulty = corrected
                # The difficulty grows as the square of the length. Aim for ½, and at most double the length.
                length = length / max(np.sqrt(2 * difficulty), 0.5) or FIRST_PREDICTOR_STEP
            if length < MIN_PREDICTOR_STEP or w[-1] < MIN_HOMOTOPY_TIME:
                return
            yield w

    def _correct(self, w: Array, tangent: Array) -> tuple[Array, Array, float] | None:
        """Move a predicted point back to the path, or return None if that fails.

        Returns the point, the unit tangent there, and the difficulty of the step, which is the largest ratio of a
        correction to its limit.
        """
        eliminated, kept = self._eliminated, self._kept
        residual, x, costs = self._residual(w)
        diagonal, columns, rows = self._jacobian(w, x, costs, tangent)
        scaled_rows = rows[:, eliminated] / diagonal
        factors, pivots, _ = lapack.dgetrf(columns[kept] - scaled_rows @ columns[eliminated])
        self._search.clock.work += 300 + 20 * self._game.players**2 + columns.size / 20 + len(kept) ** 3 / 40_000
        # The determinant keeps its sign along a path, so a change of sign shows a jump to another path.
        orientation = np.prod(np.sign(factors.diagonal())) * (-1) ** np.count_nonzero(pivots != np.arange(len(kept)))
        self._orientation = self._orientation or orientation
        if orientation != self._orientation:
            return None

        def solve(rhs: Array) -> Array:
            solution = np.empty(len(w))
            solution[kept] = lapack.dgetrs(factors, pivots, rhs[kept] - scaled_rows @ rhs[eliminated])[0]
            solution[eliminated] = (rhs[eliminated] - columns[eliminated] @ solution[kept]) / diagonal
            return solution

        difficulty, size_limit = 0.0, MAX_FIRST_CORRECTION
        for _ in range(MAX_CORRECTOR_STEPS):
            correction = solve(residual)
            w, size = w - correction, max_norm(correction)
            if not (size < size_limit and w[-1] < 1):
                return None
            difficulty, size_limit = max(difficulty, size / size_limit), MAX_CORRECTION_RATIO * size
            if size < CORRECTOR_TOL * (1 - w[-1]):
                # The new tangent is a null vector of the equations, and has a positive product with the old one.
                new_tangent = solve(np.eye(1, len(w), len(w) - 1)[0])
                return w, new_tangent / np.linalg.norm(new_tangent), difficulty
            residual = self._residual(w)[0]
        return None

    def _residual(self, w: Array) -> tuple[Array, Array, Array]:
        """Return the residual at w, the probabilities x, and the scaled costs c(x).

        The residual is t·c − v − z for each strategy, Σx − 1 for each player, and a last zero, which keeps the
        correction orthogonal to the tangent.
        """
        s, v, t = w[: self._game.n], w[self._game.n : -1], w[-1]
        x = _positive_root(s, (1 - t) ** 2 * self._prior)
        costs = HOMOTOPY_COST_FACTOR * self._game.costs.gradient(x)
        return np.concatenate([t * costs - v[self._game.owner] - (x - s), self._ownership @ x - 1, [0.0]]), x, costs

    def _jacobian(self, w: Array, x: Array, costs: Array, tangent: Array) -> tuple[Array, Array, Array]:
        """Return the Jacobian of the residual in w, with the tangent as its last row, in three parts.

        They are the diagonal of the eliminated block, the kept columns in full, and the kept rows in the columns of s.
        Of those rows, only the entries in the eliminated columns are used.
        """
        n, t, ownership = self._game.n, w[-1], self._ownership
        z = _positive_root(-w[:n], (1 - t) ** 2 * self._prior)
        dx_ds = x / (x + z)
        dx_dt = -2 * (1 - t) * self._prior / (x + z)
        J = t * HOMOTOPY_COST_FACTOR * self._game.costs.jacobian(x).direct
        kept_strategies = self._kept[self._kept < n]
        count = len(kept_strategies)

        # Since z = x − s, its derivatives are dz/ds = −z/(x + z) and dz/dt = dx/dt.
        columns = np.zeros((len(w), len(self._kept)))
        columns[:n, :count] = dense(J[:, kept_strategies]) * dx_ds[kept_strategies]
        columns[kept_strategies, np.arange(count)] += (z / (x + z))[kept_strategies]
        columns[:n, count:-1] = -ownership.T
        columns[:n, -1] = costs + J @ dx_dt - dx_dt
        columns[n:-1, :count] = (ownership * dx_ds)[:, kept_strategies]
        columns[n:-1, -1] = ownership @ dx_dt
        columns[-1] = tangent[self._kept]

        rows = np.zeros((len(self._kept), n))
        rows[:count] = dense(J[kept_strategies]) * dx_ds
        rows[count:-1] = ownership * dx_ds
        rows[-1] = tangent[:n]
        return (z / (x + z))[self._eliminated], columns, rows


def _positive_root(s: Array, product: Array) -> Array:
    """Return the positive x with x·(x − s) = product, by a formula that is free of cancellation."""
    larger = (np.abs(s) + np.sqrt(s * s + 4 * product)) / 2
    return np.where(s > 0, larger, product / larger)
