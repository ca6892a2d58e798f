"""Route, which only finds: search the whole range of each variable in turn, on a grid that is then refined."""

import numpy as np

from pyomo_gnep.algebra.matrices import Array, is_dense
from pyomo_gnep.responses.players.base import Player, better
from pyomo_gnep.responses.players.nonlinear import NonlinearPlayer
from pyomo_gnep.responses.problem import Problem, Response
from pyomo_gnep.responses.routes.base import Route

MOST_VARIABLES = 12  # each costs a grid and a bisection
SWEEPS = 3  # local solves take over from there
GRID = 129  # points, evenly spread over a finite range
OFFSETS = np.geomspace(1e-6, 1e9, 61)  # from the point and from each end, in units of the variable's size
BISECTIONS = 80  # enough to reach neighbouring doubles


class CoordinateSearch(Route[NonlinearPlayer]):
    @staticmethod
    def takes(player: Player) -> bool:
        return (
            isinstance(player, NonlinearPlayer)
            and is_dense(player.A)
            and (player.lb < player.ub).sum() <= MOST_VARIABLES
        )

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player, found = self.player, None
        movable = np.flatnonzero(player.lb < player.ub).tolist()
        for start in problem.starts[:2] or (problem.y,):
            y = player.clip(start)
            for _ in range(SWEEPS if len(movable) > 1 else 1):
                before = y.copy()
                for i in movable:
                    y[i] = self._best_value(problem, y, i)
                if (y == before).all():
                    break
            found = better(found, player.deviation(problem, y))
        # Rows can stop every move of a single variable, and then finding no gain says nothing.
        is_telling = found is not None and (found.gain > 0 or player.is_on_box or len(movable) == 1)
        return found if is_telling else None

    def _best_value(self, problem: Problem, y: Array, i: int) -> float:
        low, high = self._range(problem, y, i)
        if low >= high:
            return low if low == high else y[i]
        here = min(max(y[i], low), high)
        offsets = OFFSETS * max(problem.accuracy.size[i], abs(here))
        even = np.linspace(low, high, GRID) if high - low < np.inf else np.zeros(0)
        values: Array = np.r_[here, even, here - offsets, here + offsets, low, low + offsets, high, high - offsets]
        while True:
            values = np.round(values) if self.player.integer[i] else values
            values = np.unique(values[(values >= low) & (values <= high) & np.isfinite(values)])
            costs = self._costs(problem, y, i, values)
            if np.isinf(costs).all():
                return y[i]
            # Among equal costs, the nearest to where the player stands.
            j = int(np.lexsort((np.abs(values - here), costs))[0])
            left, right = values[max(j - 1, 0)], values[min(j + 1, len(values) - 1)]
            if not self.player.integer[i]:
                return self._refined(problem, y, i, left, values[j], right)
            if max(values[j] - left, right - values[j]) <= max(1, 2 * np.spacing(abs(values[j]))):
                return float(values[j])
            values = np.r_[values[j], np.linspace(left, right, GRID)]

    def _range(self, problem: Problem, y: Array, i: int) -> tuple[float, float]:
        """What the linear rows leave this variable, with the others where they are."""
        player = self.player
        rows = np.flatnonzero(player.A[:, i])
        others = np.delete(player.A[rows], i, axis=1) @ np.delete(y, i)
        ends = (np.array([problem.lower[rows], problem.upper[rows]]) - others) / player.A[rows, i]
        return ends.min(axis=0).max(initial=player.lb[i]), ends.max(axis=0).min(initial=player.ub[i])

    def _costs(self, problem: Problem, y: Array, i: int, values: Array) -> Array:
        player, Y = self.player, np.repeat(y[:, None], len(values), axis=1)
        Y[i] = values
        costs = np.nan_to_num(player.costs(problem, Y), nan=np.inf)
        return (
            np.where(player.satisfies_constraints(problem, Y), costs, np.inf)
            if player.has_nonlinear_constraints
            else costs
        )

    def _refined(self, problem: Problem, y: Array, i: int, left: float, middle: float, right: float) -> float:
        """Bisect on the sign of the slope, which finds a kink or a domain's end as exactly as a smooth minimum."""
        player, point = self.player, y.copy()

        def slope(value: float) -> float:
            point[i] = value
            if (
                player.has_nonlinear_constraints
                and not player.satisfies_constraints(problem, point[:, None], share=0.0)[0]
            ):
                return np.nan
            return float(player.formulas.gradient(point, problem.rivals.value)[i])

        at_middle = slope(middle)
        if not abs(at_middle) > 0:
            return middle
        inside, outside = middle, right if at_middle < 0 else left
        for _ in range(BISECTIONS):
            between = (inside + outside) / 2
            if between in (inside, outside):
                break
            player.clock.work += 10
            if slope(between) * at_middle > 0:
                inside = between
            else:
                outside = between
        costs = self._costs(problem, y, i, np.array([inside, outside, middle]))
        # Near a smooth minimum the costs differ by rounding error only, and the slope is the better guide.
        costs[2] += 64 * np.spacing(abs(costs[2]))
        return (inside, outside, middle)[int(costs.argmin())]
