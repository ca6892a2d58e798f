"""The rule that decides when a search for equilibria stops.

A search stops at once when it has what was asked for: one precise equilibrium, a complete list, the best equilibrium
with a matching bound, or a proof that there is none. If it has something weaker, it goes on for a limited amount of
work, which is its deterministic measure of effort in nominal microseconds. If it has nothing, only the time limit or
the end of its sources of test points stops it.

An exact search is a source that enumerates the equilibria, and so can end with a proof. An uncertified point is one at
which no player was found to gain by deviating, but that could not be proved.
"""

from pyomo_gnep.clock import WORK_PER_MILLISECOND, Clock
from pyomo_gnep.results import StopReason

from .state import Search

# Once an equilibrium is known, this much work goes into finding a variational or a more precise one.
BETTER_EQUILIBRIUM_WORK = 300 * WORK_PER_MILLISECOND
# A convex game is likely to have a variational equilibrium, so the search for one gets this much work instead.
CONVEX_VARIATIONAL_WORK = 3000 * WORK_PER_MILLISECOND
# This much work goes into finding a certified equilibrium after an uncertified point, or a further equilibrium.
FURTHER_SEARCH_WORK = 2000 * WORK_PER_MILLISECOND
# Without an exact search, the work may grow to this multiple of what it was at the last success, plus an allowance.
STAGNATION_WORK_FACTOR = 3
# A list that cannot be proved complete, as of a continuum, ends at this many equilibria.
MAX_INCOMPLETE_LIST_LENGTH = 200


def cause_of_end(clock: Clock) -> StopReason:
    """Return why a search ended that has neither found nor proved what was asked."""
    if not clock.expired:
        return StopReason.exhausted
    return StopReason.interrupted if clock.interrupted else StopReason.time_limit


def reason_to_stop(search: Search, is_exact_search_running: bool, has_ended: bool = False) -> StopReason | None:
    """Return the reason to stop now, or None to go on. `has_ended` says that no source will run again."""
    found, traits, clock = search.found, search.traits, search.clock

    # The best equilibrium is sought, and some equilibrium is known.
    if search.ranking is not None and found.equilibria:
        if search.ranking.is_optimal:
            return StopReason.solved
        if has_ended:
            return cause_of_end(clock)
        work_limit = STAGNATION_WORK_FACTOR * search.ranking.work_at_last_improvement + 2 * BETTER_EQUILIBRIUM_WORK
        has_stagnated = not is_exact_search_running and clock.work >= work_limit
        return StopReason.exhausted if has_stagnated else None

    # A proof that there is no further equilibrium says nothing of local ones, for which the search goes on a while.
    wants_one = not traits.wants_all or traits.has_upper_objective
    seeks_local = traits.accepts_local_optima and not traits.is_convex and found.conflict is None
    has_sought_local = wants_one if found.equilibria else clock.work >= found.work_at_proof + FURTHER_SEARCH_WORK
    if found.is_proved and (not seeks_local or has_sought_local or has_ended):
        return StopReason.solved if wants_one and found.equilibria else StopReason.proved
    if has_ended and clock.expired:
        return cause_of_end(clock)

    # No equilibrium is known. If one would do, the search settles for an uncertified point after a while.
    if not found.equilibria:
        accepts_uncertified = (
            wants_one and found.uncertified is not None and clock.work >= found.uncertified.work + FURTHER_SEARCH_WORK
        )
        return StopReason.exhausted if accepts_uncertified else None

    # One equilibrium is sought and known. A better one is sought for a while, unless it is precise and variational.
    latest = found.equilibria[-1]
    if wants_one:
        is_precise = latest.verdict.is_exact or (latest.verdict.is_local_equilibrium and not latest.verdict.deviators)
        is_final = is_precise and (latest.variational or not traits.can_be_variational)
        extra_work = CONVEX_VARIATIONAL_WORK if traits.is_convex and not latest.variational else BETTER_EQUILIBRIUM_WORK
        is_futile = found.has_exact_search_ended and (is_precise or not is_exact_search_running)
        has_waited = clock.work >= found.work_at_first_equilibrium + extra_work
        return StopReason.solved if is_final or is_futile or has_waited else None

    # All equilibria are sought. The search goes on for as long as the list may yet be proved complete.
    if is_exact_search_running and not found.has_continuum:
        return None
    work_limit = STAGNATION_WORK_FACTOR * latest.work + FURTHER_SEARCH_WORK
    has_stagnated = not is_exact_search_running and clock.work >= work_limit
    is_futile = has_stagnated or (found.has_exact_search_ended and not seeks_local)
    return StopReason.exhausted if is_futile or len(found.equilibria) >= MAX_INCOMPLETE_LIST_LENGTH else None
