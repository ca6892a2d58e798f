"""Route: SCIP. Its points are repaired and measured here, and its bound counts only within its trusted range."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_gnep.algebra.matrices import DENSE_LIMIT, Array, dense, entries
from pyomo_gnep.algebra.precision import FARTHEST, FEASIBILITY, SOLVE_ERROR
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.boxes import Boxes, can_meet
from pyomo_gnep.expressions.enclosures import Enclosure
from pyomo_gnep.subsolvers.scip import TOLERANCE, GlobalProgram, Outcome, Term
from pyomo_gnep.subsolvers.scip_range import LARGEST_VALUE

from .intervals import IntervalBranching
from .player import Player, better
from .problem import GAP, Problem, Response
from .quadratic_player import QuadraticPlayer
from .route import Route
from .smooth_player import SmoothPlayer

SMALL = 60  # variables; up to here missing bounds are sought by intervals or from the Hessian
MAGNIFICATION = 1e3  # of a linear cost over integers, where any gain refutes: SCIP's tolerances are absolute
WHOLE_GAP = 10 * FEASIBILITY  # of the payoff; the most that its bound may then leave open
STEEPEST = 1e4  # times the payoff, for a unit move; a penalty that is idle at this rate is idle at any higher one
DOUBTFUL = 100 * TOLERANCE  # a rounded point that misses a row by more relied on an integer that was not whole
SUSPICIOUS = 100.0  # times the tolerance; a smaller gain that SCIP reports may be its own slack in the rows
UNRESOLVED = "SCIP's tolerances are too coarse for whole-number gains beside such a payoff. Use smaller coefficients"
UNREADABLE = "SCIP cannot take one of its functions or numbers. Rewrite that term, or use fewer variables"


class Scip(Route[Player]):
    proof = "SCIP's dual bound"

    @staticmethod
    def takes(player: Player) -> bool:
        return True

    def respond(self, problem: Problem, best: Response | None) -> Response | None:
        player, accuracy = self.player, problem.accuracy
        if not problem.seconds and not self._is_the_only_search(best):
            return None
        # Where only integers move, any gain refutes the point.
        gap = 0.0 if player.integer.all() else GAP * accuracy.tol
        unit = accuracy.unit / MAGNIFICATION if self._is_whole_and_linear else accuracy.unit
        try:
            program, objective = self._program(problem, unit)
            outcome = program.best_response(objective, gap, problem.seconds, player.clock)
        except Unsupported:
            return best and best.unproved(best.doubt or UNREADABLE)
        if outcome.bound == np.inf:
            return replace(problem.no_strategy(self.proof), is_trusted=True)
        repaired = self._repaired(problem, outcome)
        found = better(best and best.unproved(best.doubt), repaired)
        has_seen_gain = -outcome.value * unit > SUSPICIOUS * max(accuracy.largest_bound, accuracy.tol * accuracy.unit)
        if has_seen_gain and (found is None or found.gain <= 0):
            return None  # SCIP saw a gain that did not survive the repair, which is not the same as seeing none
        if found is None or (np.isfinite(outcome.bound) and found.gain < 0):
            found = better(found, player.deviation(problem, problem.y) if np.isfinite(outcome.bound) else None)
        if found is None or found.is_empty:
            return None
        if not np.isfinite(outcome.bound) or np.isinf(found.gain):
            return found.unproved(program.doubt or found.doubt)
        gap = -outcome.bound * unit - found.gain
        if gap < -problem.error(found):
            return found.unproved("SCIP's bound was below a gain that was found")
        if self._is_whole_and_linear and min(gap, gap + found.gain) > WHOLE_GAP * accuracy.unit > found.gain:
            return found.unproved(UNRESOLVED)
        return replace(found.proved(self.proof, gap), is_trusted=True)

    @property
    def _is_whole_and_linear(self) -> bool:
        player = self.player
        return isinstance(player, QuadraticPlayer) and not player.nonzeros and bool(player.integer.all())

    def _is_the_only_search(self, best: Response | None) -> bool:
        """Without time for a proof, SCIP is still asked where the other routes cannot be expected to find a gain."""
        player = self.player
        if isinstance(player, SmoothPlayer):
            is_rough = player.integer.any() or player.formulas.has_kinks
            return is_rough and (best is None or not IntervalBranching.takes(player))
        return bool(player.integer.any()) or (best is None and len(player.lb) > DENSE_LIMIT // 2)

    def _repaired(self, problem: Problem, outcome: Outcome) -> Response | None:
        """SCIP's point meets the rows, and is optimal, only to its own tolerance: hold its integers and polish it."""
        if outcome.x is None:
            return None
        # Behind a big-M, an integer that is within SCIP's tolerance of a value may be doing the work of the next one.
        x, nearest = outcome.x, np.round(outcome.x)
        further = np.where(self.player.integer, nearest + np.sign(x - nearest) * (np.abs(x - nearest) > SOLVE_ERROR), x)
        is_in_doubt = not self.player.meets_rows(problem, self.player.clip(x)[:, None], DOUBTFUL)[0]
        polished = self.table.find(replace(problem, starts=(x, further) if is_in_doubt else (x,)))
        return better(polished, self.player.deviation(problem, outcome.x))

    def _program(self, problem: Problem, unit: float) -> tuple[GlobalProgram, Term]:
        """With the change of cost, in this unit, as its objective."""
        player, linear = self.player, self.player.linear_rows
        program = GlobalProgram(*self._bounds(problem), player.integer, is_fine=self._is_whole_and_linear)
        program.require_linear(player.A, problem.lower[:linear], problem.upper[:linear])
        if isinstance(player, QuadraticPlayer):
            return program, _quadratic_change(program, player, problem, unit)
        assert isinstance(player, SmoothPlayer)
        terms, curved = program.replay(player.formulas.tape, [program.x, problem.rivals.value.tolist()])
        program.require(curved, problem.lower[linear:], problem.upper[linear:])
        now = player.formulas.terms_at(problem.y, problem.rivals.value).sum()
        change = (sum(terms, 0.0) - (float(now) if np.isfinite(now) else 0.0)) * (1 / unit)
        if player.deviation(problem, problem.y) is not None:
            program.confine(change)
        return program, program.bounding(change)

    def _bounds(self, problem: Problem) -> tuple[Array, Array]:
        """The bounds, with missing ones supplied where the rows or the cost imply them."""
        player = self.player
        if (player.ub - player.lb <= LARGEST_VALUE).all():
            return player.lb, player.ub
        ceiling = player.ub
        can_stay = isinstance(player, QuadraticPlayer) and player.deviation(problem, problem.y) is not None
        if isinstance(player, QuadraticPlayer) and can_stay:
            ceiling = np.where(np.isinf(ceiling), _affordable(player, problem), ceiling)
        if len(player.lb) > SMALL:
            return player.lb, ceiling
        hull = player.hull(problem)
        if not len(hull):
            return player.lb, player.ub
        if isinstance(player, SmoothPlayer) and player.has_curved_rows:
            hull = _shaved(hull, player, problem)
        lb, ub = hull.low[:, 0], np.minimum(hull.high[:, 0], ceiling)
        if isinstance(player, QuadraticPlayer) and can_stay:
            low, high = _level_set(dense(player.Q), problem)
            lb, ub = np.maximum(lb, np.floor(low)), np.minimum(ub, np.ceil(high))
        return np.where(lb > -LARGEST_VALUE, lb, player.lb), np.where(ub < LARGEST_VALUE, ub, player.ub)


def _quadratic_change(program: GlobalProgram, player: QuadraticPlayer, problem: Problem, unit: float) -> Term:
    y, Q = program.x, player.Q
    c = problem.slope - Q @ problem.y
    c = np.where(np.abs(c) <= problem.accuracy.slope_error, 0.0, c)
    # Lowering the price of leaving a bound at which the player stands relaxes the problem, and tames an idle penalty.
    steepest = STEEPEST * problem.accuracy.unit
    c = (
        np.clip(
            c, np.where(problem.y == player.ub, -steepest, -np.inf), np.where(problem.y == player.lb, steepest, np.inf)
        )
        / unit
    )
    change = program.products(c[None], y)[0] - float(problem.y @ (c + Q @ problem.y / 2 / unit))
    # A bound for each independent part of the Hessian gives far tighter cuts than one for their sum.
    part_of = csgraph.connected_components(sparse.csr_array(Q), directed=False)[1].tolist()
    parts = defaultdict(list)
    for i, j, value in zip(*(part.tolist() for part in entries(Q / (2 * unit)))):
        parts[part_of[i]].append(value * y[i] * y[j])
    # Each bound may be off by SCIP's tolerance, so each is magnified until the errors add up to one.
    count = float(len(parts))
    return change + sum(program.bounding(count * program.scip.quicksum(terms)) / count for terms in parts.values())


def _affordable(player: QuadraticPlayer, problem: Problem) -> Array:
    """How large each variable can be in a strategy that does not lose, where no product of two can lower the cost.

    The cost is then at least a sum of parabolas, and none can exceed its own minimum by more than the whole does now.
    """
    rows, columns, values = entries(player.Q)
    curvature, c, (lb, ub) = player.Q.diagonal(), problem.slope - player.Q @ problem.y, (player.lb, player.ub)
    if ((rows != columns) & ((values < 0) | (lb[rows] < 0))).any() or (curvature < 0).any():
        return ub
    lowest = np.clip(np.where(curvature > 0, -c / curvature, np.where(c < 0, np.inf, -np.inf)), lb, ub)
    lowest = np.where((curvature == 0) & (c == 0), problem.y, lowest)
    spare = problem.y @ (c + player.Q @ problem.y / 2) - lowest @ (c + curvature * lowest / 2)
    reach = np.fmin(np.sqrt(2 * spare / curvature), spare / np.abs(c + curvature * lowest))
    ceiling = np.ceil(lowest + 2 * reach + 1)  # generous, so that rounding error cuts nothing off
    return np.where(ceiling < LARGEST_VALUE, ceiling, ub)


def _level_set(Q: Array, problem: Problem) -> tuple[Array, Array]:
    """A box around the strategies that do not lose, which for a definite Hessian form an ellipsoid."""
    curvatures = np.linalg.eigvalsh(Q)
    if curvatures[0] <= curvatures[-1] / LARGEST_VALUE:
        return np.full(len(Q), -np.inf), np.full(len(Q), np.inf)
    inverse = np.linalg.inv(Q)
    centre = problem.y - inverse @ problem.slope
    radius = 1 + np.sqrt(problem.slope @ inverse @ problem.slope * inverse.diagonal())
    return centre - radius, centre + radius


def _shaved(hull: Boxes, player: SmoothPlayer, problem: Problem) -> Boxes:
    """Cut off the far part of each variable's range where intervals show that the curved rows cannot hold."""
    n, linear, reaches = len(player.lb), player.linear_rows, 4.0 ** np.arange(12)
    rivals = [Enclosure.constant(value, n) for value in problem.rivals.value[:, None]]
    low, high = hull.low.copy(), hull.high.copy()
    for ends, sign in ((high, 1.0), (low, -1.0)):
        for i in np.flatnonzero(sign * ends[:, 0] > LARGEST_VALUE).tolist():
            tails = Boxes(low.repeat(len(reaches), axis=1), high.repeat(len(reaches), axis=1), player.integer)
            tails.low[i], tails.high[i] = np.sort([sign * reaches, np.full(len(reaches), sign * FARTHEST)], axis=0)
            rows = player.formulas.enclosures(tails.variables(), rivals)[1]
            broken = ~can_meet(rows, problem.lower[linear:], problem.upper[linear:], tails)
            if broken.any():
                ends[i] = sign * reaches[broken.argmax()]
    return Boxes(low, high, player.integer) if (low <= high).all() else hull
