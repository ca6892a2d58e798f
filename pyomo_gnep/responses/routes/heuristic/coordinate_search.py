"""A heuristic best response for a small nonlinear player, by a global search along each coordinate in turn.

With the other variables fixed, the cost is evaluated on a grid over the variable's feasible range. The grid has evenly
spaced points, and points at geometrically growing distances from the current value and from each end, so that it
covers every scale and an unbounded range. The best grid point is then refined: by finer grids for an integer, and by
bisection on the sign of the derivative for a continuous variable. The result is a good strategy, with no proof.
"""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, is_dense
from pyomo_gnep.responses.players.base import Player, better
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import Route

# Each variable costs a grid and a bisection.
MAX_COORDINATE_SEARCH_VARIABLES = 12
# After this many sweeps over the variables, local solves take over.
MAX_COORDINATE_SWEEPS = 3
# This many points are spread evenly over a finite range.
COORDINATE_GRID_POINTS = 129
# The grid also has points at these distances from the current value and from each end, in units of the variable's size.
COORDINATE_GRID_OFFSETS = np.geomspace(1e-6, 1e9, 61)
# This many bisections are enough to reach neighbouring doubles.
MAX_COORDINATE_BISECTIONS = 80


class CoordinateSearch(Route[NonlinearPlayer]):
    """Cyclic coordinate search, for a nonlinear player with few free variables."""

    @staticmethod
    def takes(player: Player) -> bool:
        return (
            isinstance(player, NonlinearPlayer)
            and is_dense(player.A)
            and (player.lb < player.ub).sum() <= MAX_COORDINATE_SEARCH_VARIABLES
        )

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player, found = self.player, None
        free = np.flatnonzero(player.lb < player.ub).tolist()
        for start in problem.starts[:2] or (problem.y,):
            y = player.clip(start)
            for _ in range(MAX_COORDINATE_SWEEPS if len(free) > 1 else 1):
                before = y.copy()
                for i in free:
                    y[i] = self._best_value(problem, y, i)
                if (y == before).all():
                    break
            found = better(found, player.deviation(problem, y))
        # Constraints can block every move of a single variable, and then a failure to lower the cost says nothing.
        is_informative = found is not None and (found.gain > 0 or player.is_on_box or len(free) == 1)
        return found if is_informative else None

    def _best_value(self, problem: Problem, y: Array, i: int) -> float:
        """Return the best value found for variable i with the others as in y, or y[i] if none is feasible."""
        low, high = self._feasible_range(problem, y, i)
        if low >= high:
            return low if low == high else y[i]
        current = min(max(y[i], low), high)
        offsets = COORDINATE_GRID_OFFSETS * max(problem.accuracy.size[i], abs(current))
        even = np.linspace(low, high, COORDINATE_GRID_POINTS) if high - low < np.inf else np.zeros(0)
        grid: Array = np.r_[
            current, even, current - offsets, current + offsets, low, low + offsets, high, high - offsets
        ]
        while True:
            grid = np.round(grid) if self.player.integer[i] else grid
            grid = np.unique(grid[(grid >= low) & (grid <= high) & np.isfinite(grid)])
            costs = self._costs(problem, y, i, grid)
            if np.isinf(costs).all():
                return y[i]
            # Among equal costs, take the point nearest to the current value.
            j = int(np.lexsort((np.abs(grid - current), costs))[0])
            left, right = grid[max(j - 1, 0)], grid[min(j + 1, len(grid) - 1)]
            if not self.player.integer[i]:
                return self._bisect(problem, y, i, left, grid[j], right)
            # An integer is settled once its neighbours on the grid are the next integers, or the next doubles.
            if max(grid[j] - left, right - grid[j]) <= max(1, 2 * np.spacing(abs(grid[j]))):
                return float(grid[j])
            grid = np.r_[grid[j], np.linspace(left, right, COORDINATE_GRID_POINTS)]

    def _feasible_range(self, problem: Problem, y: Array, i: int) -> tuple[float, float]:
        """Return the interval that the bounds and linear constraints leave variable i, with the others as in y."""
        player = self.player
        rows = np.flatnonzero(player.A[:, i])
        other_terms = np.delete(player.A[rows], i, axis=1) @ np.delete(y, i)
        ends = (np.array([problem.lower[rows], problem.upper[rows]]) - other_terms) / player.A[rows, i]
        return ends.min(axis=0).max(initial=player.lb[i]), ends.max(axis=0).min(initial=player.ub[i])

    def _costs(self, problem: Problem, y: Array, i: int, values: Array) -> Array:
        """Return the cost at each of these values of variable i. It is infinite where undefined or infeasible."""
        player, Y = self.player, np.repeat(y[:, None], len(values), axis=1)
        Y[i] = values
        costs = np.nan_to_num(player.costs(problem, Y), nan=np.inf)
        if player.has_nonlinear_constraints:
            return np.where(player.satisfies_constraints(problem, Y), costs, np.inf)
        return costs

    def _bisect(self, problem: Problem, y: Array, i: int, left: float, middle: float, right: float) -> float:
        """Refine the best grid point `middle` towards whichever of its neighbours lies downhill.

        Bisection on the sign of the derivative finds a kink, or the end of a domain, as exactly as a smooth minimum.
        """
        player, point = self.player, y.copy()

        def derivative(value: float) -> float:
            """Return the derivative of the cost at this value, or NaN if it violates a nonlinear constraint."""
            point[i] = value
            if player.has_nonlinear_constraints and not player.satisfies_constraints(problem, point[:, None], 0.0)[0]:
                return np.nan
            return float(player.formulas.gradient(point, problem.rivals.value)[i])

        at_middle = derivative(middle)
        if not abs(at_middle) > 0:
            return middle
        # The cost still falls at `near`. At `far` it may rise or be undefined.
        near, far = middle, right if at_middle < 0 else left
        for _ in range(MAX_COORDINATE_BISECTIONS):
            between = (near + far) / 2
            if between in (near, far):
                break
            player.clock.work += 10
            if derivative(between) * at_middle > 0:
                near = between
            else:
                far = between
        costs = self._costs(problem, y, i, np.array([near, far, middle]))
        # Near a smooth minimum the costs differ by rounding error only, and the derivative is the better guide.
        costs[2] += 64 * np.spacing(abs(costs[2]))
        return (near, far, middle)[int(costs.argmin())]
