"""Source: lowers the goal along the equilibria, where a leader or a continuum lets them move.

Each step projects the goal's gradient on the linearised first-order conditions, whose solutions are the sensitivities.
Newton's method then returns to an equilibrium. Where a constraint is active without a price, both sides are tried.
"""

from itertools import count

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.matrices import Array, dense, max_norm
from pyomo_gnep.clock import MS
from pyomo_gnep.games.game import Game
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.first_order.kkt import KKTSystem
from pyomo_gnep.search.first_order.newton import newton_polish
from pyomo_gnep.search.state import Search
from pyomo_gnep.studies.primal_dual import kkt_system_of, limits_of, multipliers_at
from pyomo_gnep.subsolvers.piqp import solve_sparse
from pyomo_gnep.thresholds import EXACT_REGRET, FEASIBILITY_TOL, SOLVE_ERROR

NAME = "descent"
STEPS = 200
OFFER_EVERY = 25  # steps, in case time runs out
FIRST_LENGTH = 0.1  # of the first step, in the rescaled game
GROWTH, SHRINKING = 10.0, 0.4  # the most that a step's length is multiplied by, after a success and after a failure
SETTLED = 1e-6  # of the gap; this leaves a smooth optimum's place right to about six digits
AT_LIMIT = 1e-8  # a constraint with less room is active, and one with a smaller price has none
PRICE_STIFFNESS = 1e-9  # multipliers move freely, but a program needs some curvature
STATIONARY = 1e-7  # of the length; a shorter step is the program's error
FAR = 1e6  # lengths; a limit that is further away only troubles the solver
PROJECTIONS = 20
SIDES = 4  # choices of the sides that are tried before a point counts as the lowest


def descents(search: Search) -> Points:
    """From each new best equilibrium."""
    assert search.ranking is not None
    left = None
    while True:
        if (best := search.ranking.best) is not left and best is not None:
            yield from descend(search, best.verdict.x)
            left = search.ranking.best if search.ranking.best and search.ranking.best.source == NAME else best
        search.clock.work += MS / 10
        yield None


def _conditions(search: Search) -> KKTSystem:
    return kkt_system_of(search.game, None if search.traits.allows_nonvariational else search.weights, search.clock)


def descend(search: Search, x: Array) -> Points:
    assert search.ranking is not None
    game, goal, conditions = search.game, search.ranking.upper_objective, search.shared(_conditions)
    weights = None if search.traits.allows_nonvariational else search.weights
    if (prices := multipliers_at(game, search.certifier.check_feasibility(x), weights, search.clock)) is None:
        return
    value, length, failures = goal.value(x), FIRST_LENGTH, 0
    for step in count(1):
        slopes = goal.gradient(x)
        if step > STEPS or failures == SIDES or not slopes.any():
            break
        yield priced(search, x) if step % OFFER_EVERY == 0 else None
        piece = _Piece(conditions, x, prices)
        holds = search.rng.random(len(piece.is_idle)) < (0.0, 1.0, 0.5, 0.5)[failures]
        dx, change = piece.step(slopes / max_norm(slopes), length, holds)
        if (expected := -slopes @ dx) <= SETTLED * goal.optimality_gap(x) or max_norm(dx) <= STATIONARY * length:
            failures = failures + 1 if piece.is_idle.any() else SIDES
            continue
        point = newton_polish(conditions, within_own_rows(game, x + dx), prices + change)
        if point is None or point.multipliers is None or not _stands(search, point.x):
            length = SHRINKING * min(length, max_norm(slopes) * (dx @ dx) / expected)
            continue
        # The parabola through the two values gives the next length, as in Barzilai and Borwein's method.
        fall = value - goal.value(point.x)
        suited = max_norm(slopes) * (dx @ dx) / (2 * (expected - fall)) if fall < expected else np.inf
        if fall > 0:
            x, prices, value, failures = point.x, point.multipliers.values, value - fall, 0
            length = min(suited * max_norm(goal.gradient(x)) / max_norm(slopes), GROWTH * length)
        else:
            length = min(max(suited, length / GROWTH), SHRINKING * length)
    yield priced(search, x)


def priced(search: Search, x: Array) -> Candidate:
    """With common prices, many players are judged at once."""
    verdict = search.certifier.check_feasibility(x)
    search.certifier.estimate_multipliers(verdict, search.weights)
    return Candidate(x, verdict.multipliers, is_polished=True)


def _stands(search: Search, x: Array) -> bool:
    """The first-order conditions do not show that a player who is not convex would jump."""
    verdict = search.certifier.check_feasibility(x)
    if not search.traits.is_convex:
        search.certifier.estimate_multipliers(verdict, search.weights)
        search.certifier.run_quick_routes(verdict, cutoff=0.0)
    is_inside = not len(verdict.tolerance.violated_constraints(verdict.constraint_values, 0.0, minimum=FEASIBILITY_TOL))
    return is_inside and not verdict.is_refuted and verdict.relative_gain <= EXACT_REGRET


def within_own_rows(game: Game, x: Array) -> Array:
    """The point, with the decisions moved by Newton's method into the constraints that bind no follower."""
    x, is_own = x.copy(), game.incidence.sum(axis=0) == 0
    for _ in range(PROJECTIONS if game.has_leader and is_own.any() else 0):
        values = game.constraints.values(x)
        miss = (np.clip(values, game.constraints.lower, game.constraints.upper) - values) * is_own
        rows = np.flatnonzero(np.abs(miss) > SOLVE_ERROR)
        G = dense(game.constraints.jacobian(x)[rows])
        if not len(rows) or not np.isfinite(G).all() or not np.isfinite(miss[rows]).all():
            break
        can_move = game.is_decision & ~game.integer & np.where(miss[rows] @ G > 0, x < game.ub, x > game.lb)
        x = game.clip(x + np.linalg.lstsq(G * can_move, miss[rows], rcond=None)[0])
    return x


class _Piece:
    """The conditions, linearised. An array lists the variables and then the rows."""

    def __init__(self, conditions: KKTSystem, x: Array, prices: Array) -> None:
        game, at = conditions.game, conditions.at(x, prices)
        self._conditions, self._at, self._J = conditions, at, conditions.jacobian(x, prices)
        here, (lower, upper) = np.r_[x, at.values], limits_of(game)
        self._room = np.minimum(lower - here, 0.0), np.maximum(upper - here, 0.0)
        self._push = np.nan_to_num(np.r_[-at.stationarity, prices])  # positive at an upper limit
        rests = np.tile(np.r_[~game.is_decision, game.incidence.sum(axis=0) > 0], (2, 1))
        rests[:, game.prices] = game.markets.complements_lower, game.markets.complements_upper
        self._is_at = rests & (np.abs(self._room) <= AT_LIMIT * (1 + np.abs(here)))
        self._is_at[:, : game.n] |= game.integer
        self.is_idle = (self._is_at[0] ^ self._is_at[1]) & (np.abs(self._push) <= AT_LIMIT)

    def step(self, pull: Array, length: float, holds: Array) -> tuple[Array, Array]:
        """The changes of x and λ with x nearest to −length·pull. `holds` says which idle constraints stay active."""
        at, J, n, m = self._at, self._J, len(pull), len(self._at.values)
        at_lower, at_upper = self._is_at & (holds | ~self.is_idle)
        low, high = (np.where(at_lower | at_upper, 0.0, room) for room in self._room)
        least = np.where(at_lower, -np.inf, np.minimum(-self._push, 0.0) * at_upper)
        most = np.where(at_upper, np.inf, np.maximum(-self._push, 0.0) * at_lower)
        left, right = (np.zeros((n, 0)), np.zeros((0, n))) if J.left is None else (J.left, J.right)
        sums = np.zeros(right.shape[0])
        blocks = [[-J.direct, -at.E.T, -left], [at.G, None, None], [right, None, -sparse.eye_array(len(sums))]]
        A = sparse.block_array([[b if b is None else sparse.csr_array(b) for b in row] for row in blocks], format="csr")
        A.data = np.nan_to_num(A.data, posinf=0.0, neginf=0.0)  # at a bound, as of √x at 0
        rows = np.r_[least[:n], low[n:], sums], np.r_[most[:n], high[n:], sums]
        bounds = np.r_[low[:n], least[n:], sums - np.inf], np.r_[high[:n], most[n:], sums + np.inf]
        Q = sparse.diags_array(np.r_[np.ones(n), np.full(m + len(sums), PRICE_STIFFNESS)])
        lower, upper, lb, ub = (np.where(np.abs(v) < FAR * length, v / length, v * np.inf) for v in (*rows, *bounds))
        self._conditions.clock.work += 2 * MS
        solution = solve_sparse(Q, np.r_[pull, np.zeros(m), sums], A, (lower, upper, lb, ub), self._conditions.clock)
        change = np.zeros(n + m) if solution is None else length * solution.x
        return np.clip(change[:n], low[:n], high[:n]), change[n : n + m]
