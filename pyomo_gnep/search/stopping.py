"""The rule for stopping a search."""

from ..results import StopReason
from .schedule import MS
from .state import Search

PATIENCE = 300 * MS  # spent looking for a variational or a more precise equilibrium once another is known
CONVEX_PATIENCE = 3000 * MS  # the same where a variational one is likely to exist
DOUBT = 2000 * MS  # spent looking for a certificate once a point without one is known, or for a further equilibrium
MOST_REPRESENTATIVES = 200  # of a list that will not be complete


def reason_to_stop(search: Search, can_decide: bool) -> StopReason | None:
    """None to go on. `can_decide` says whether an exact search is still running."""
    found, work = search.found, search.clock.work
    if not found.equilibria:
        if found.is_proved:
            return StopReason.proved
        has_waited = found.uncertified is not None and work >= found.uncertified.work + DOUBT
        return StopReason.exhausted if has_waited and not search.wants_all else None
    latest = found.equilibria[-1]
    if not search.wants_all:
        is_final = latest.verdict.is_exact and (latest.variational or not search.has_common_prices)
        patience = CONVEX_PATIENCE if search.is_convex and not latest.variational else PATIENCE
        has_waited = found.has_exhausted or work >= found.first_work + patience
        return StopReason.solved if is_final or has_waited else None
    if found.is_proved:
        return StopReason.proved
    if can_decide and not found.has_continuum:
        return None
    is_enough = len(found.equilibria) >= MOST_REPRESENTATIVES
    has_waited = found.has_exhausted or (not can_decide and work >= 3 * latest.work + DOUBT)
    return StopReason.exhausted if is_enough or has_waited else None
