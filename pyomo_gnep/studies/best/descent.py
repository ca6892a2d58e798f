"""Projected gradient descent of the upper-level objective f over the set of equilibria.

This is a source (a generator of test points) in the search for the best equilibrium. It helps where equilibria can move
continuously: with a leader's decisions, or along a continuum. It proves nothing. Each iteration has three steps:

1. Predict: project −t ∇f / ‖∇f‖∞ onto the players' linearised KKT conditions, by a quadratic program.
2. Correct: return to a KKT point by Newton's method, and accept it if f has fallen and no player is found to gain.
3. Choose the next step length t from the curvature of f along the step, as in Barzilai and Borwein's method.

A weakly active constraint (one with a zero multiplier) may either stay active or become inactive, so the set of KKT
points has several pieces there. The descent tries a few of them before it stops.
"""

from itertools import count

import numpy as np
from scipy import sparse

from pyomo_gnep.algebra.matrices import Array, dense, max_norm
from pyomo_gnep.clock import WORK_PER_MILLISECOND
from pyomo_gnep.games.game import Game
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.first_order.kkt import KKTSystem
from pyomo_gnep.search.first_order.newton import newton_polish
from pyomo_gnep.search.state import Search
from pyomo_gnep.studies.primal_dual import bounds_and_limits, kkt_system_of, multipliers_at
from pyomo_gnep.subsolvers.piqp import solve_sparse
from pyomo_gnep.thresholds import EXACT_REGRET, FEASIBILITY_TOL, SOLVE_ERROR

# Results give this as the `source` of a point that the descent found.
DESCENT_SOURCE_NAME = "descent"
# One descent takes at most this many iterations.
MAX_UPPER_DESCENT_STEPS = 200
# The iterate is offered for certification once in this many iterations, in case time runs out.
UPPER_DESCENT_OFFER_INTERVAL = 25
# This is the first step length t, in the rescaled game, whose variables are of order 1.
UPPER_DESCENT_FIRST_LENGTH = 0.1
# The curvature of f may lengthen or shorten the next step by at most this factor.
UPPER_DESCENT_GROWTH = 10.0
# After a rejected step, the length is multiplied by at most this.
UPPER_DESCENT_SHRINKAGE = 0.4
# A step must promise this share of the optimality gap, which locates a smooth optimum to about six digits.
MIN_PREDICTED_DECREASE = 1e-6
# A constraint with a smaller relative slack is active, and a smaller multiplier is zero.
UPPER_DESCENT_ACTIVE_TOL = 1e-8
# The multipliers should move freely in the projection, but its solver needs this much curvature in them.
MULTIPLIER_STEP_REGULARISATION = 1e-9
# A projected step below this share of the step length is the solver's error.
MIN_PROJECTED_STEP = 1e-7
# A limit that is more than this many step lengths away is dropped from the projection, as it only troubles the solver.
MAX_PROJECTION_LIMIT = 1e6
# At most this many Newton steps move the decisions into the leader's own constraints.
MAX_LEADER_PROJECTION_STEPS = 20
# In successive trials at one point, each weakly active constraint stays active with these probabilities.
STAY_ACTIVE_PROBABILITIES = (0.0, 1.0, 0.5, 0.5)
# The descent stops once that many choices of the active set have promised no decrease.
MAX_ACTIVE_SET_TRIALS = len(STAY_ACTIVE_PROBABILITIES)


def descents_from_best(search: Search) -> Points:
    """Descend from each new best equilibrium, unless the descent itself has just ended there."""
    assert search.ranking is not None
    last_end = None
    while True:
        if (best := search.ranking.best) is not last_end and best is not None:
            yield from descend(search, best.verdict.x)
            new_best = search.ranking.best
            last_end = new_best if new_best and new_best.source == DESCENT_SOURCE_NAME else best
        search.clock.work += WORK_PER_MILLISECOND / 10
        yield None


def _kkt_system(search: Search) -> KKTSystem:
    return kkt_system_of(search.game, None if search.traits.allows_nonvariational else search.weights, search.clock)


def descend(search: Search, x: Array) -> Points:
    """Descend from the equilibrium x, and yield some iterates and the last. Yielding None lets other sources run."""
    assert search.ranking is not None
    game, objective, kkt = search.game, search.ranking.upper_objective, search.shared(_kkt_system)
    weights = None if search.traits.allows_nonvariational else search.weights
    if (multipliers := multipliers_at(game, search.certifier.check_feasibility(x), weights, search.clock)) is None:
        return
    value, length, failures = objective.value(x), UPPER_DESCENT_FIRST_LENGTH, 0
    for step in count(1):
        gradient = objective.gradient(x)
        if step > MAX_UPPER_DESCENT_STEPS or failures == MAX_ACTIVE_SET_TRIALS or not gradient.any():
            break
        yield candidate_with_multipliers(search, x) if step % UPPER_DESCENT_OFFER_INTERVAL == 0 else None
        linearised = _LinearisedKKT(kkt, x, multipliers)
        stays_active = search.rng.random(len(linearised.is_weakly_active)) < STAY_ACTIVE_PROBABILITIES[failures]
        dx, d_multipliers = linearised.step(gradient / max_norm(gradient), length, stays_active)
        predicted = -gradient @ dx
        is_negligible = predicted <= MIN_PREDICTED_DECREASE * objective.optimality_gap(x)
        if is_negligible or max_norm(dx) <= MIN_PROJECTED_STEP * length:
            failures = failures + 1 if linearised.is_weakly_active.any() else MAX_ACTIVE_SET_TRIALS
            continue
        corrected = newton_polish(kkt, project_onto_leader_constraints(game, x + dx), multipliers + d_multipliers)
        if corrected is None or corrected.multipliers is None or not _passes_quick_checks(search, corrected.x):
            length = UPPER_DESCENT_SHRINKAGE * min(length, max_norm(gradient) * (dx @ dx) / predicted)
            continue
        # The parabola through the two values has the curvature c = 2 (predicted − decrease) / dx'dx, so t = ‖∇f‖∞ / c.
        decrease = value - objective.value(corrected.x)
        spectral_length = (
            max_norm(gradient) * (dx @ dx) / (2 * (predicted - decrease)) if decrease < predicted else np.inf
        )
        if decrease > 0:
            x, multipliers, value, failures = corrected.x, corrected.multipliers.values, value - decrease, 0
            length = min(
                spectral_length * max_norm(objective.gradient(x)) / max_norm(gradient), UPPER_DESCENT_GROWTH * length
            )
        else:
            length = min(max(spectral_length, length / UPPER_DESCENT_GROWTH), UPPER_DESCENT_SHRINKAGE * length)
    yield candidate_with_multipliers(search, x)


def candidate_with_multipliers(search: Search, x: Array) -> Candidate:
    """Return x as a polished test point, with common multipliers if those can certify many players at once."""
    verdict = search.certifier.check_feasibility(x)
    search.certifier.estimate_multipliers(verdict, search.weights)
    return Candidate(x, verdict.multipliers, is_polished=True)


def _passes_quick_checks(search: Search, x: Array) -> bool:
    """Test that x is feasible and, in a nonconvex game, that the quick best-response methods find no gain.

    The KKT conditions do not rule out that a nonconvex player gains by a distant move.
    """
    verdict = search.certifier.check_feasibility(x)
    if not search.traits.is_convex:
        search.certifier.estimate_multipliers(verdict, search.weights)
        search.certifier.run_quick_routes(verdict, cutoff=0.0)
    violated = verdict.tolerance.violated_constraints(verdict.constraint_values, 0.0, minimum=FEASIBILITY_TOL)
    return not len(violated) and not verdict.is_refuted and verdict.relative_gain <= EXACT_REGRET


def project_onto_leader_constraints(game: Game, x: Array) -> Array:
    """Return x with its continuous decisions moved into the constraints that apply to no follower.

    Each step is the least-norm Newton step on the violated constraints. The result may still be infeasible.
    """
    x, is_leader_constraint = x.copy(), game.incidence.sum(axis=0) == 0
    for _ in range(MAX_LEADER_PROJECTION_STEPS if game.has_leader and is_leader_constraint.any() else 0):
        values = game.constraints.values(x)
        correction = (np.clip(values, game.constraints.lower, game.constraints.upper) - values) * is_leader_constraint
        violated = np.flatnonzero(np.abs(correction) > SOLVE_ERROR)
        G = dense(game.constraints.jacobian(x)[violated])
        if not len(violated) or not np.isfinite(G).all() or not np.isfinite(correction[violated]).all():
            break
        can_move = game.is_decision & ~game.integer & np.where(correction[violated] @ G > 0, x < game.ub, x > game.lb)
        x = game.clip(x + np.linalg.lstsq(G * can_move, correction[violated], rcond=None)[0])
    return x


class _LinearisedKKT:
    """The KKT conditions F + E'λ + ν = 0, linearised at a point.

    F stacks the players' gradients, E'λ is the constraints' term, and ν holds the multipliers of the bounds. Each array
    has an entry for each variable, and then one for each constraint. `_slack` and `_is_active` are pairs of such
    arrays, for the lower and the upper limits.
    """

    def __init__(self, kkt: KKTSystem, x: Array, multipliers: Array) -> None:
        game, residuals = kkt.game, kkt.at(x, multipliers)
        self._kkt, self._residuals, self._J = kkt, residuals, kkt.jacobian(x, multipliers)
        values, (lower, upper) = np.r_[x, residuals.values], bounds_and_limits(game)
        self._slack = np.minimum(lower - values, 0.0), np.maximum(upper - values, 0.0)
        # The multipliers (ν, λ) are positive at an upper limit, and negative at a lower one.
        self._multipliers = np.nan_to_num(np.r_[-residuals.stationarity, multipliers])
        # The leader's bounds and constraints only restrict the step: they have no multipliers. Nor has the bound of a
        # market's price, unless it is part of the market's complementarity condition.
        has_multiplier = np.tile(np.r_[~game.is_decision, game.incidence.sum(axis=0) > 0], (2, 1))
        has_multiplier[:, game.prices] = game.markets.complements_lower, game.markets.complements_upper
        self._is_active = has_multiplier & (np.abs(self._slack) <= UPPER_DESCENT_ACTIVE_TOL * (1 + np.abs(values)))
        self._is_active[:, : game.n] |= game.integer  # An integer is fixed, as if both of its bounds were active.
        is_active_inequality = self._is_active[0] ^ self._is_active[1]
        self.is_weakly_active = is_active_inequality & (np.abs(self._multipliers) <= UPPER_DESCENT_ACTIVE_TOL)

    def step(self, direction: Array, length: float, stays_active: Array) -> tuple[Array, Array]:
        """Return the step (dx, dλ) in the linearised conditions whose dx is nearest to −length · direction.

        An active constraint stays at its limit, and its multiplier may change but keeps its sign. An inactive one stays
        feasible, and its multiplier does not change. `stays_active` says which weakly active ones count as active. The
        step is zero if the quadratic program fails.
        """
        residuals, J, n, m = self._residuals, self._J, len(direction), len(self._residuals.values)
        at_lower, at_upper = self._is_active & (stays_active | ~self.is_weakly_active)
        min_primal, max_primal = (np.where(at_lower | at_upper, 0.0, slack) for slack in self._slack)
        min_dual = np.where(at_lower, -np.inf, np.minimum(-self._multipliers, 0.0) * at_upper)
        max_dual = np.where(at_upper, np.inf, np.maximum(-self._multipliers, 0.0) * at_lower)
        # With J = direct + left @ right, the unknowns are dx, dλ and the aggregates s = right @ dx, which keep the
        # matrix sparse. Its three block rows are dν = −J dx − E'dλ, the constraints' change G dx, and right @ dx − s.
        left, right = (np.zeros((n, 0)), np.zeros((0, n))) if J.left is None else (J.left, J.right)
        aggregates = np.zeros(right.shape[0])
        blocks = [
            [-J.direct, -residuals.E.T, -left],
            [residuals.G, None, None],
            [right, None, -sparse.eye_array(len(aggregates))],
        ]
        A = sparse.block_array([[b if b is None else sparse.csr_array(b) for b in row] for row in blocks], format="csr")
        A.data = np.nan_to_num(A.data, posinf=0.0, neginf=0.0)  # A derivative can be infinite, as for √x at 0.
        limits = np.r_[min_dual[:n], min_primal[n:], aggregates], np.r_[max_dual[:n], max_primal[n:], aggregates]
        bounds = (
            np.r_[min_primal[:n], min_dual[n:], aggregates - np.inf],
            np.r_[max_primal[:n], max_dual[n:], aggregates + np.inf],
        )
        Q = sparse.diags_array(np.r_[np.ones(n), np.full(m + len(aggregates), MULTIPLIER_STEP_REGULARISATION)])
        # The program is solved in units of the step length.
        lower, upper, lb, ub = (
            np.where(np.abs(v) < MAX_PROJECTION_LIMIT * length, v / length, v * np.inf) for v in (*limits, *bounds)
        )
        self._kkt.clock.work += 2 * WORK_PER_MILLISECOND
        solution = solve_sparse(
            Q, np.r_[direction, np.zeros(m), aggregates], A, (lower, upper, lb, ub), self._kkt.clock
        )
        change = np.zeros(n + m) if solution is None else length * solution.x
        return np.clip(change[:n], min_primal[:n], max_primal[:n]), change[n : n + m]
