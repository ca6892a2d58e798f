"""Source: the followers' answers to decisions from all over the leader's range."""

from collections.abc import Generator, Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.clock import MS
from pyomo_gnep.search.candidates import Points
from pyomo_gnep.search.driver import Driver
from pyomo_gnep.search.first_order.kkt import KKTSystem
from pyomo_gnep.search.first_order.newton import MAX_ACTIVE_SETS, newton_polish
from pyomo_gnep.search.schedule import sources
from pyomo_gnep.search.state import Search

from .descent import descend, priced, within_own_rows

FIRST_EFFORT, EFFORT_GROWTH = 200 * MS, 1.5  # on one setting, which grows while no setting has had an answer
DESCEND_EVERY = 4  # settings; the best one is descended from in any case
NEARBY_EVERY = 3  # settings; one of them is then drawn near the best
FRUITLESS = 24  # settings for each decision, after which no more are tried
ENDLESS = 100.0  # of a decision's present size; it stands for a missing bound
DECADES = 4  # by which a setting may be drawn in towards another


def spread(lb: Array, ub: Array, integer: Array, start: Array) -> Iterator[Array]:
    """The start, the two corners, and then settings that fill the range evenly. Every other one is drawn in to zero."""
    start = np.clip(np.nan_to_num(start), lb, ub)
    reach = ENDLESS * np.maximum(np.abs(start), 1.0)
    low, high = np.where(np.isfinite(lb), lb, start - reach), np.where(np.isfinite(ub), ub, start + reach)
    yield from (np.where(integer, np.round(start), start), low, high)
    # Multiples of the roots of primes are evenly spread, and unrelated to each other.
    primes = (p for p in count(2) if all(p % q for q in range(2, int(p**0.5) + 1)))
    strides, origin = np.sqrt([next(primes) for _ in range(len(lb) + 1)]), np.clip(0.0, low, high)
    for index in count(1):
        *shares, depth = index * strides % 1
        values = low - integer / 2 + shares * (high - low + integer)
        values = origin + (values - origin) * 10 ** (-DECADES * depth * (index % 2 == 0))
        yield np.clip(np.where(integer, np.round(values), values), low, high)


def other_decisions(search: Search) -> Points:
    game, ranking, is_decision = search.game, search.ranking, search.game.is_decision
    assert ranking is not None
    effort, tried, last_gain, record = FIRST_EFFORT, set(), 0, np.inf
    domain = (values[is_decision] for values in (game.lb, game.ub, game.integer, game.start))
    for index, values in enumerate(spread(*domain)):
        if ranking.record < record:
            last_gain, record = index, ranking.record
        if ranking.best is not None and index > last_gain + FRUITLESS * len(values):
            return
        x = (search.start if ranking.best is None else ranking.best.verdict.x).copy()
        share = 10 ** -search.rng.uniform(0, DECADES / 2) if ranking.best and index % NEARBY_EVERY == 1 else 1.0
        x[is_decision] += share * (values - x[is_decision])
        x = within_own_rows(game, game.clip(x))
        search.clock.work += MS
        yield None
        if x[is_decision].tobytes() in tried and ranking.best is not None:
            continue
        tried.add(x[is_decision].tobytes())
        answer = yield from _followers(search, x, effort)
        effort *= EFFORT_GROWTH if answer is None and ranking.best is None else 1.0
        if answer is not None:
            yield priced(search, answer)
            yield from descend(search, answer) if index % DESCEND_EVERY == 0 else ()


def _followers(search: Search, x: Array, effort: float) -> Generator[None, None, Array | None]:
    """An equilibrium under the decisions in x."""
    game, judge = search.game, search.certifier
    near = newton_polish(KKTSystem(game, search.weights, search.clock), x, max_active_sets=2 * MAX_ACTIVE_SETS)
    if near is not None and not judge.certify(near.x, near.multipliers, cutoff=0.0, prove=False).is_refuted:
        return near.x
    lb, ub = np.where(game.is_decision, x, [game.lb, game.ub])
    held = replace(game, lb=lb, ub=ub, start=x if search.found.equilibria else np.clip(game.start, lb, ub))
    inner = Search(
        replace(search.request.for_workers(), game=held, wants_all=False, upper_objective=None), search.clock
    )
    steps = Driver(inner).steps(sources(inner.traits))
    while effort > 0 and not inner.found.equilibria:
        before = search.clock.work
        if next(steps) is not None:
            break
        effort -= search.clock.work - before
        yield None
    return inner.found.equilibria[0].verdict.x if inner.found.equilibria else None
