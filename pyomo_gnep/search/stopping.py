"""The rule for stopping a search."""

from pyomo_gnep.clock import MS, Clock
from pyomo_gnep.results import StopReason

from .state import Search

PATIENCE = 300 * MS  # spent looking for a variational or a more precise equilibrium once another is known
CONVEX_PATIENCE = 3000 * MS  # the same where a variational one is likely to exist
DOUBT = 2000 * MS  # spent looking for a certificate once a point without one is known, or for a further equilibrium
DRY_SPELL = 3  # a list that cannot be proved complete ends at this multiple of the work that its last entry took
MOST_REPRESENTATIVES = 200  # of a list that will not be complete


def cause_of_end(clock: Clock) -> StopReason:
    """Of a search that has neither found nor proved what was asked."""
    if not clock.expired:
        return StopReason.exhausted
    return StopReason.interrupted if clock.interrupted else StopReason.time_limit


def reason_to_stop(search: Search, can_decide: bool, has_ended: bool = False) -> StopReason | None:
    """None to go on. `can_decide` says that an exact search is still running, and `has_ended` that no source is."""
    found, traits, clock = search.found, search.traits, search.clock
    if search.ranking is not None and found.equilibria:
        if search.ranking.is_optimal:
            return StopReason.solved
        if has_ended:
            return cause_of_end(clock)
        has_dried_up = not can_decide and clock.work >= DRY_SPELL * search.ranking.record_work + 2 * PATIENCE
        return StopReason.exhausted if has_dried_up else None
    wants_one = not traits.wants_all or traits.has_upper_objective
    # A proof about the equilibria leaves the local ones, for which the search goes on.
    is_local = traits.is_local and not traits.is_convex and found.conflict is None
    has_looked = wants_one if found.equilibria else clock.work >= found.proved_work + DOUBT
    if found.is_proved and (not is_local or has_looked or has_ended):
        return StopReason.solved if wants_one and found.equilibria else StopReason.proved
    if has_ended and clock.expired:
        return cause_of_end(clock)

    if not found.equilibria:
        has_doubted_enough = (
            wants_one and found.uncertified is not None and clock.work >= found.uncertified.work + DOUBT
        )
        return StopReason.exhausted if has_doubted_enough else None

    latest = found.equilibria[-1]
    if wants_one:
        is_precise = latest.verdict.is_exact or (latest.verdict.is_local_equilibrium and not latest.verdict.deviators)
        is_final = is_precise and (latest.variational or not traits.can_be_variational)
        patience = CONVEX_PATIENCE if traits.is_convex and not latest.variational else PATIENCE
        has_waited = (
            found.has_exhausted and (is_precise or not can_decide)
        ) or clock.work >= found.first_work + patience
        return StopReason.solved if is_final or has_waited else None

    if can_decide and not found.has_continuum:
        return None
    has_dried_up = not can_decide and clock.work >= DRY_SPELL * latest.work + DOUBT
    has_waited = has_dried_up or (found.has_exhausted and not is_local)
    return StopReason.exhausted if has_waited or len(found.equilibria) >= MOST_REPRESENTATIVES else None
