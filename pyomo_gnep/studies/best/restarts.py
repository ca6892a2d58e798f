"""Multistart over a leader's decisions, as a source (a generator of test points) for the best equilibrium.

Each restart takes decisions from a low-discrepancy sequence over the leader's range, fixes them, and searches for an
equilibrium of the followers. Some restarts go on with a local descent of the upper-level objective.
"""

from collections.abc import Generator, Iterator
from dataclasses import replace
from itertools import count, product

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.clock import WORK_PER_MILLISECOND
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.driver import Driver
from pyomo_gnep.search.first_order.kkt import KKTSystem
from pyomo_gnep.search.first_order.newton import MAX_POLISH_ACTIVE_SETS, newton_polish
from pyomo_gnep.search.schedule import sources
from pyomo_gnep.search.state import Search
from pyomo_gnep.studies.primal_dual import multipliers_at

from .descent import candidate_with_multipliers, descend, project_onto_leader_constraints

# The followers' search at one sample gets this much work, which is a deterministic count of nominal time.
FOLLOWER_SEARCH_WORK = 200 * WORK_PER_MILLISECOND
# That budget grows by this factor after each failure, until a first equilibrium is found.
FOLLOWER_SEARCH_WORK_GROWTH = 1.5
# One restart in this many ends with a descent. Each new best equilibrium gets one in any case.
RESTART_DESCENT_INTERVAL = 4
# One sample in this many is contracted towards the best decisions so far.
NEARBY_RESTART_INTERVAL = 3
# The restarts end after this many samples for each decision without an improvement.
MAX_RESTARTS_WITHOUT_IMPROVEMENT = 24
# Where a decision has no bound, samples lie within this multiple of its starting value's size from that value.
UNBOUNDED_DECISION_RADIUS = 100.0
# A sample is contracted towards zero by up to this many powers of ten, and towards the best one by half as many.
DECISION_CONTRACTION_DECADES = 4
# The search without derivatives ends at this step in the rescaled decisions.
MIN_DECISION_STEP = 1e-6


def decision_samples(lb: Array, ub: Array, integer: Array, start: Array) -> Iterator[Array]:
    """Yield the start, the lowest and the highest corner, and then an infinite sequence that fills the box evenly.

    Every other sample is contracted towards zero, so that small values are tried even in a wide range.
    """
    start = np.clip(np.nan_to_num(start), lb, ub)
    radius = UNBOUNDED_DECISION_RADIUS * np.maximum(np.abs(start), 1.0)
    low, high = np.where(np.isfinite(lb), lb, start - radius), np.where(np.isfinite(ub), ub, start + radius)
    yield from (np.where(integer, np.round(start), start), low, high)
    # This is a Kronecker sequence: the fractional parts of multiples of √2, √3, √5, … are jointly equidistributed.
    primes = (p for p in count(2) if all(p % q for q in range(2, int(p**0.5) + 1)))
    increments, origin = np.sqrt([next(primes) for _ in range(len(lb) + 1)]), np.clip(0.0, low, high)
    for index in count(1):
        *fractions, contraction = index * increments % 1
        values = low - integer / 2 + fractions * (high - low + integer)
        values = origin + (values - origin) * 10 ** (-DECISION_CONTRACTION_DECADES * contraction * (index % 2 == 0))
        yield np.clip(np.where(integer, np.round(values), values), low, high)


def decision_restarts(search: Search) -> Points:
    """Yield the followers' equilibria at sampled decisions, until the best value stops improving."""
    game, ranking, is_decision = search.game, search.ranking, search.game.is_decision
    assert ranking is not None
    work_budget, tried, last_improvement, record = FOLLOWER_SEARCH_WORK, set(), 0, np.inf
    domain = (values[is_decision] for values in (game.lb, game.ub, game.integer, game.start))
    for index, values in enumerate(decision_samples(*domain)):
        if ranking.last_improved_value < record:
            yield from _compass_search(search, work_budget)
            last_improvement, record = index, ranking.last_improved_value
        if ranking.best is not None and index > last_improvement + MAX_RESTARTS_WITHOUT_IMPROVEMENT * len(values):
            return
        x = (search.start if ranking.best is None else ranking.best.verdict.x).copy()
        share = (
            10 ** -search.rng.uniform(0, DECISION_CONTRACTION_DECADES / 2)
            if ranking.best and index % NEARBY_RESTART_INTERVAL == 1
            else 1.0
        )
        x[is_decision] += share * (values - x[is_decision])
        x = project_onto_leader_constraints(game, game.clip(x))
        search.clock.work += WORK_PER_MILLISECOND
        yield None
        if x[is_decision].tobytes() in tried and ranking.best is not None:
            continue
        tried.add(x[is_decision].tobytes())
        equilibrium = yield from _followers_equilibrium(search, x, work_budget)
        work_budget *= FOLLOWER_SEARCH_WORK_GROWTH if equilibrium is None and ranking.best is None else 1.0
        if equilibrium is not None:
            yield candidate_with_multipliers(search, equilibrium)
            yield from descend(search, equilibrium) if index % RESTART_DESCENT_INTERVAL == 0 else ()


def _compass_search(search: Search, work_budget: float) -> Points:
    """Improve the best decisions without derivatives, if the followers have no multipliers there.

    A constraint such as y² ≤ 0 has none, and the descent needs them. Each decision is moved up and down in turn, and
    the step is halved when no move helps.
    """
    game, ranking, step = search.game, search.ranking, 1.0
    assert ranking is not None and ranking.best is not None
    x, value = ranking.best.verdict.x, ranking.upper_objective.value
    if multipliers_at(game, ranking.best.verdict, None, search.clock) is not None:
        return
    while step > MIN_DECISION_STEP:
        before = x
        for i, sign in product(np.flatnonzero(game.is_decision & ~game.integer), (1, -1)):
            trial = project_onto_leader_constraints(game, game.clip(x + sign * step * (np.arange(game.n) == i)))
            equilibrium = yield from _followers_equilibrium(search, trial, work_budget)
            if equilibrium is not None and value(equilibrium) < value(x):
                x = equilibrium
                yield candidate_with_multipliers(search, x)
        step = step / 2 if x is before else step


def _followers_equilibrium(search: Search, x: Array, work_budget: float) -> Generator[None, None, Array | None]:
    """Return an equilibrium of the followers at the decisions in x, or None if none is found within the budget.

    Newton's method from x is tried first. Its point, or x if it fails, is returned if no quick check refutes it.
    Otherwise a full search runs on the game with the decisions fixed. The generator yields None between its steps, so
    that other sources can run.
    """
    game, certifier = search.game, search.certifier
    polished = newton_polish(
        KKTSystem(game, search.weights, search.clock), x, max_active_sets=2 * MAX_POLISH_ACTIVE_SETS
    )
    point = polished or Candidate(x)
    if not certifier.certify(point.x, point.multipliers, cutoff=0.0, prove=False).is_refuted:
        return point.x
    lb, ub = np.where(game.is_decision, x, [game.lb, game.ub])
    fixed_game = replace(game, lb=lb, ub=ub, start=x if search.found.equilibria else np.clip(game.start, lb, ub))
    inner = Search(
        replace(search.request.for_workers(), game=fixed_game, wants_all=False, upper_objective=None), search.clock
    )
    steps = Driver(inner).steps(sources(inner.traits))
    while work_budget > 0 and not inner.found.equilibria:
        before = search.clock.work
        if next(steps) is not None:
            break
        work_budget -= search.clock.work - before
        yield None
    return inner.found.equilibria[0].verdict.x if inner.found.equilibria else None
