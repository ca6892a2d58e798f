"""What a result says in words: what is known, why no more is, and what the user can do."""

from collections import defaultdict

import numpy as np

from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.names import listing
from pyomo_gnep.results import Status, StopReason
from pyomo_gnep.search.findings import Found
from pyomo_gnep.search.state import Search
from pyomo_gnep.studies.mixed.mixtures import coupling
from pyomo_gnep.thresholds import DEFAULT_TOL, INTERVAL_INFINITY


def solve_message(search: Search, stop: StopReason, status: Status, best: Found | None) -> str:
    found = search.found
    if status in (Status.equilibrium, Status.local_equilibrium) and best is not None:
        kind = " It is variational." if best.variational else " It is not variational."
        claim = tolerance_note(best.verdict) or _local_claim(best.verdict) or "No player can gain by deviating."
        if search.traits.has_markets:
            claim = (
                f"Every market clears. {claim}" if search.traits.has_optimising_players else "Every condition holds."
            )
        return claim + kind if search.traits.has_shared_constraints else claim
    if status == Status.infeasible:
        return _infeasible(found.conflict or [])
    if status == Status.uncertified and best is not None:
        advice = _local_advice(best.verdict, search.traits.is_local)
        return f"No gain was found. {reasons_uncertified(best.verdict)} {advice}".strip()
    if status == Status.not_found:
        return f"No {_kind(search)}equilibrium was found. {stopped(stop)} {_about(search, best)}{_mixing(search)}"
    if found.unbounded_ray is not None:
        name = listing([search.game.labels.players[found.unbounded_ray.player]])
        if found.unbounded_ray.is_unbounded:
            return f"The problem of {name} is unbounded whatever the others do, so there is no equilibrium."
        return f"Whatever the others do, {name} gains by going further for ever, so there is no equilibrium."
    if _kind(search) == "variational ":
        return "It is proved that there is no variational equilibrium. The claim does not cover other kinds."
    claim = f"It is proved that there is no {_kind(search)}equilibrium{_reach(search)}."
    return f"{claim} {_about(search, best)}{_mixing(search)}"


def _mixing(search: Search) -> str:
    if search.options.pure:
        return " There is a mixed one: leave out pure=True, or --pure."
    if search.traits.is_convex or search.traits.is_single_player or coupling(search.game) is not None:
        return ""
    return " For one in mixed strategies, call find_mixed_equilibrium, or pass --mixed."


def _local_claim(verdict: Verdict) -> str:
    if verdict.is_equilibrium:
        return ""
    names = verdict.tolerance.game.labels.players
    only = [names[k] for k in verdict.local_optima if k in verdict.deviators or verdict.bounds[k] > verdict.allowed[k]]
    claim = f"No player can gain by a small move. Only a strict local optimum is shown for {listing(only)}."
    leaving = listing([names[k] for k in verdict.deviators])
    return f"{claim} A distant move would pay for {leaving}." if verdict.deviators else claim


def _local_advice(verdict: Verdict, is_asked: bool) -> str:
    if not verdict.local_optima:
        return ""
    names = listing([verdict.tolerance.game.labels.players[k] for k in verdict.local_optima])
    return f"A strict local optimum is shown for {names}" + ("." if is_asked else ', which proof="local" accepts.')


def _reach(search: Search) -> str:
    """Interval arithmetic, which decides nonlinear games, stops there."""
    game = search.game
    is_cut_off = not game.is_linear_quadratic and np.isinf(game.ub - game.lb).any()
    return f" with values below {INTERVAL_INFINITY:g}" if is_cut_off else ""


def listing_message(search: Search, stop: StopReason, complete: bool) -> str:
    found, count = search.found, len(search.found.equilibria)
    if found.conflict is not None:
        return _infeasible(found.conflict)
    message = f"Found {count} {_kind(search)}equilibri{'um' if count == 1 else 'a'}"
    if local := sum(not point.verdict.is_equilibrium for point in found.equilibria):
        message += f" ({local} only local)"
    if search.options.tol > DEFAULT_TOL:
        message += f" to within tol={search.options.tol:g} (ε-equilibria)"
    if found.has_continuum:
        return f"{message}. The game has a continuum of equilibria, and these are representatives."
    ending = ", and proved that there is no other." if complete else f"; there may be more. {stopped(stop)}"
    return message + ending + ("" if count or found.unbounded_ray else _mixing(search))


def tolerance_note(verdict: Verdict) -> str:
    """For an equilibrium under a tolerance that is looser than the default."""
    if not verdict.is_equilibrium or verdict.tolerance.tol <= DEFAULT_TOL:
        return ""
    most = (verdict.bounds * verdict.tolerance.game.units.costs).max()
    return f"This is an ε-equilibrium for tol={verdict.tolerance.tol:g}: no player can gain more than {most:.3g}."


def reasons_uncertified(verdict: Verdict) -> str:
    """Why a point that nothing refutes is not certified."""
    labels, sentences = verdict.tolerance.game.labels, []
    by_reason = defaultdict(list)
    for k in np.flatnonzero(verdict.is_known & (verdict.bounds > verdict.allowed)).tolist():
        response = verdict.responses.get(k)
        by_reason[response.reason_unproved if response else ""].append(labels.players[k])
    for reason, names in by_reason.items():
        cause = reason or "no search could finish in the time that it had. Raise time_limit, or tighten the bounds"
        sentences.append(f"No bound within the tolerance could be proved for {listing(names)}: {cause}.")
    return " ".join(filter(None, [*sentences, _too_large(verdict), _unknown(verdict)]))


def no_derivative(verdict: Verdict) -> str:
    """Of a point that is not certified."""
    if not verdict.is_refuted:
        return f"The model's point cannot be certified as an equilibrium. {reasons_uncertified(verdict)}"
    names = [verdict.tolerance.game.labels.players[k] for k in verdict.deviators]
    cause = listing(verdict.violations) or f"{listing(names)} would deviate"
    return f"The model's point is not an equilibrium: {cause}. Solve the model first."


def _too_large(verdict: Verdict) -> str:
    names = [verdict.tolerance.game.labels.variables[i] for i in verdict.tolerance.below_resolution.tolist()]
    if not names:
        return ""
    return (
        f"Rounding error can hide a gain in {listing(names)}, whose values or effects are too large. Rescale the model."
    )


def _kind(search: Search) -> str:
    """Of the equilibria that were sought, as a word that precedes them."""
    if search.options.pure:
        return "pure "
    return "variational " if search.traits.has_shared_constraints and not search.traits.allows_nonvariational else ""


def _about(search: Search, best: Found | None) -> str:
    if best is None and search.traits.has_markets:
        return "No point was seen at which every market clears."
    if best is None:
        return "No feasible point was found either."
    return _unknown(best.verdict) or f"This is the point of least regret seen. {_too_large(best.verdict)}".strip()


def _unknown(verdict: Verdict) -> str:
    names = [verdict.tolerance.game.labels.players[k] for k in np.flatnonzero(~verdict.is_known).tolist()]
    if not names:
        return ""
    return f"The point is feasible, but the regret of {listing(names)} is unknown: no search for a gain succeeded."


def _infeasible(conflict: list[str]) -> str:
    return f"No point meets the constraints. These conflict: {listing(conflict, 12)}."


def stopped(stop: StopReason) -> str:
    causes = {StopReason.time_limit: "Time ran out.", StopReason.interrupted: "The search was interrupted."}
    return causes.get(stop, "The search had nothing more to try.")
