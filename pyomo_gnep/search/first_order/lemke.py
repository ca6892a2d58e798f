"""Lemke's complementary pivoting on the KKT conditions of a linear-quadratic game, which gives the search test points.

The players' gradients in their own variables are F = Mx + d. The constraints Ax have the multipliers λ, which enter
the gradients as E'λ, where E is A with each player's columns weighted. The KKT conditions are a mixed linear
complementarity problem. Its primal variables are v = (x, Ax), each between its limits. Their duals are

    w = (F + E'λ, −λ),

each nonnegative if its primal variable is at the lower limit, nonpositive at the upper one, and otherwise zero.

At any vertex of the feasible set, adding t·e to the duals gives them the right signs for a large t, where e is the
covering vector. Complementary pivots then follow a path until t falls to zero. If the players share one bounded
feasible set, the path always gets there. Its length varies widely with the vertex and with e, so both are random, and a
long path is abandoned for another.
"""

from collections.abc import Generator

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.certify.verdict import Multipliers
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.state import Search
from pyomo_gnep.subsolvers.highs import LinearProgram

from .tableau import DEGENERACY_PERTURBATION, MIN_COMPLEMENTARY_PIVOT, Tableau, luby_sequence

# A variable with no bound at all gets bounds of this size, so that the feasible set has a vertex.
LEMKE_ARTIFICIAL_BOUND = 1e4
# A path lets the rest of the search run each time that it has taken this many pivots.
LEMKE_PIVOTS_PER_TURN = 200
# The shortest limit on the length of a path is this many pivots for each variable and constraint.
LEMKE_PIVOTS_PER_VARIABLE = 10
# The costs of the LP that chooses the starting vertex get noise of this standard deviation, so that the paths differ.
LEMKE_VERTEX_COST_NOISE = 0.3
# The first path and this many more seek a variational equilibrium. Later ones may weight the multipliers at random.
LEMKE_VARIATIONAL_RESTARTS = 10
# The magnitudes of the covering vector's entries are drawn from this range.
COVERING_VECTOR_RANGE = (0.5, 1.5)
# The next path starts near the point of least t. That point is updated whenever t falls below this share of its value.
LEMKE_PROGRESS_RATIO = 0.9


def lemke(search: Search) -> Points:
    """Follow one path after another, with limits on their lengths from Luby's sequence, and yield their ends."""
    game = search.game
    is_unbounded = np.isinf(game.lb) & np.isinf(game.ub)
    lb = np.where(is_unbounded, -LEMKE_ARTIFICIAL_BOUND, game.lb)
    ub = np.where(is_unbounded, LEMKE_ARTIFICIAL_BOUND, game.ub)
    lower, upper = np.concatenate([lb, game.constraints.lower]), np.concatenate([ub, game.constraints.upper])
    program = LinearProgram(game.constraints.A, game.constraints.lower, game.constraints.upper, lb, ub, search.clock)
    guess = search.start
    for attempt, max_pivots in enumerate(luby_sequence(LEMKE_PIVOTS_PER_VARIABLE * len(lower))):
        cost = game.costs.gradient(guess) + search.rng.normal(scale=LEMKE_VERTEX_COST_NOISE, size=game.n)
        # The cost must rise towards an infinite bound, or the LP could be unbounded.
        cost = np.select([np.isinf(ub), np.isinf(lb)], [np.abs(cost), -np.abs(cost)], cost)
        vertex = program.minimise(cost)
        if vertex is None:
            return
        weights = search.random_weights() if attempt > LEMKE_VARIATIONAL_RESTARTS else search.weights
        v = np.concatenate([vertex.x, game.constraints.A @ vertex.x])
        try:
            path = _LemkePath(search, weights, v, program.basis(), lower, upper)
        except np.linalg.LinAlgError:
            yield None
            continue
        end = yield from path.follow(max_pivots)
        yield end
        guess = path.point_of_least_t[: game.n]


class _LemkePath:
    """The path from the vertex v, whose basic entries `is_basic` marks. `lower` and `upper` are the limits of v.

    The variables are numbered through v, then w, and then t. In the tableau, each basic variable has a row and each
    nonbasic one a column. At the start, w_i is basic exactly where v_i is not.
    """

    def __init__(self, search: Search, weights: Array, v: Array, is_basic: Array, lower: Array, upper: Array) -> None:
        game, rng = search.game, search.rng
        self._clock = search.clock
        self._weights = weights
        self._n = game.n
        self._lower, self._upper = lower.tolist(), upper.tolist()
        n, size = game.n, len(v)

        # The equations are v_columns @ v + w_columns @ w + (d, 0) = 0. Solve them for the basic variables.
        A, E = dense(game.constraints.A), dense(game.multiplier_matrix(game.constraints.A, weights))
        v_columns = np.block([[game.quadratic.M.dense(), np.zeros((n, size - n))], [A, -np.eye(size - n)]])
        w_columns = -np.block([[np.eye(n), E.T], [np.zeros((size - n, size))]])
        at_upper = np.abs(v - upper) < np.abs(v - lower)
        v = np.where(is_basic, v, np.where(at_upper, upper, lower))
        nonbasic_columns = np.where(is_basic, w_columns, v_columns)
        basic_columns = np.where(is_basic, v_columns, w_columns)
        constant = np.concatenate([game.quadratic.d, np.zeros(size - n)])
        constant = constant + nonbasic_columns @ np.where(is_basic, 0.0, v)
        T = -np.linalg.solve(basic_columns, np.column_stack([nonbasic_columns, constant]))
        self._clock.work += 500 + size**3 / 10_000

        index = np.arange(size)
        self._basic = np.where(is_basic, index, index + size).tolist()
        nonbasic = [*np.where(is_basic, index + size, index).tolist(), 2 * size]
        self._column_of = {variable: j for j, variable in enumerate(nonbasic)}
        # This has an entry for every variable, which is valid while the variable is nonbasic.
        self._nonbasic_values = np.concatenate([np.where(is_basic, 0.0, v), np.zeros(size + 1)])
        self._at_upper = at_upper.tolist()
        # This is the sign that each dual must have. The dual of an equality or a fixed variable may have either.
        sign = np.where(lower == upper, 0.0, np.where(at_upper, -1.0, 1.0))
        self._basic_lower = np.where(is_basic, lower, np.where(sign > 0, 0.0, -np.inf))
        self._basic_upper = np.where(is_basic, upper, np.where(sign < 0, 0.0, np.inf))

        # The last column of T holds the basic values, and is then reused as the column of t. That starts so large
        # that every dual has the right sign.
        values = T[:, -1] + sign * DEGENERACY_PERTURBATION * rng.uniform(1, 2, size)
        covering = np.where(is_basic, 0.0, sign) * rng.uniform(COVERING_VECTOR_RANGE[0], COVERING_VECTOR_RANGE[1], size)
        T[:, -1] = covering
        t = 1 + np.max(-values[covering != 0] / covering[covering != 0], initial=0.0)
        self._nonbasic_values[-1] = t
        self._basic_values = values + t * covering
        self._tableau = Tableau(T)
        self.point_of_least_t = v

    def follow(self, max_pivots: int) -> Generator[None, None, Candidate | None]:
        """Pivot until t is zero, and return that solution. Return None at an unbounded ray or after `max_pivots`.

        The generator yields None from time to time, to let the rest of the search run.
        """
        values, basic_lower, basic_upper = self._basic_values, self._basic_lower, self._basic_upper
        basic, nonbasic_values = self._basic, self._nonbasic_values
        size = len(values)
        t_index = 2 * size
        least_t, t_row = np.inf, -1
        entering, direction = t_index, -1.0
        for pivots in range(1, max_pivots + 1):
            # The ratio test finds how far the entering variable can move before it or a basic one meets a limit.
            j = self._column_of[entering]
            column = self._tableau.column(j)
            rate = column if direction > 0 else -column
            ratios = (np.where(rate > 0, basic_upper, basic_lower) - values) / rate
            ratios[np.abs(rate) <= MIN_COMPLEMENTARY_PIVOT] = np.inf
            i = int(ratios.argmin())
            low, high = self._limits(entering)
            own_distance = high - nonbasic_values[entering] if direction > 0 else nonbasic_values[entering] - low
            step = min(max(ratios[i], 0.0), own_distance)
            if not step < np.inf:
                return None
            values += step * rate
            if own_distance <= ratios[i]:
                # The entering variable moves to its other limit, and the basis stays as it is.
                leaving, leaves_at_upper = entering, direction > 0
                nonbasic_values[leaving] = high if leaves_at_upper else low
            else:
                leaving, leaves_at_upper = basic[i], rate[i] > 0
                nonbasic_values[leaving] = basic_upper[i] if leaves_at_upper else basic_lower[i]
                basic[i] = entering
                basic_lower[i], basic_upper[i] = low, high
                values[i] = nonbasic_values[entering] + direction * step
                self._column_of[leaving] = j
                self._tableau.exchange(i, j, column)
                if entering == t_index:
                    t_row = i
            if leaving == t_index:
                solution = self._all_values()
                return Candidate(solution[: self._n], Multipliers(-solution[size + self._n : -1], self._weights))
            if values[t_row] < LEMKE_PROGRESS_RATIO * least_t:
                least_t = values[t_row]
                self.point_of_least_t = self._all_values()
            # The complement of the variable that left enters next, and moves away from its limit.
            if leaving < size:
                self._at_upper[leaving] = leaves_at_upper
            entering = (leaving + size) % (2 * size)
            direction = -1.0 if self._at_upper[leaving % size] else 1.0
            if not pivots % LEMKE_PIVOTS_PER_TURN:
                self._clock.work += LEMKE_PIVOTS_PER_TURN * (15 + size / 15)
                yield None
        return None

    def _limits(self, variable: int) -> tuple[float, float]:
        """Return the range of the variable with this number. A dual's depends on the limit that its primal is at."""
        size = len(self._basic_values)
        if variable < size:
            return self._lower[variable], self._upper[variable]
        if variable == 2 * size:
            return 0.0, np.inf
        if self._lower[variable - size] == self._upper[variable - size]:
            return -np.inf, np.inf
        return (-np.inf, 0.0) if self._at_upper[variable - size] else (0.0, np.inf)

    def _all_values(self) -> Array:
        """Return the current (v, w, t)."""
        values = self._nonbasic_values.copy()
        values[self._basic] = self._basic_values
        return values
